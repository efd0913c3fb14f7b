"""Which moments the statement takes, in which order and under which names.

The layout follows from the experiment file alone, never from column types, so that `fit` can work
it out again with no connection. Stored moments rely on it, so an existing file's layout must never
change. Only a statement that runs at once is shaped by the data too, and its fingerprint says so.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Literal, NamedTuple

import numpy as np

from forme_sql import limits
from forme_sql.design import Role
from forme_sql.formula import AllUnits, Apply, Mean
from forme_sql.metrics.compiler import CompiledMetric, compile_metric
from forme_sql.metrics.components import Component, Registry
from forme_sql.moments import Centring, MetricWindow
from forme_sql.spec.model import MetricSpec, Spec
from forme_sql.sql.dialects import Dialect
from forme_sql.sql.parsing import at_key
from forme_sql.statement.fingerprint import fingerprint
from forme_sql.statement.windows import Window, Windows
from forme_sql.stats.linalg import Index

FORMAT = 2
# An index that stands for a moment that is not taken.
ABSENT = -1

# `peak` is the largest absolute value, and `known` counts the units whose value is not NULL.
MomentKind = Literal["total", "product", "cube", "peak", "known"]


class Variable(NamedTuple):
    """One component in one window: a column with a number for each unit."""

    component: Component
    window: Window

    @property
    def name(self) -> str:
        return f"{self.component.name}_{self.window.name}"


@dataclass(frozen=True, eq=False)
class Centred:
    """`variable - sum(slope * other) - intercept`."""

    name: str
    variable: Variable
    slopes: tuple[tuple[float, Variable], ...]
    intercept: float


class Moment(NamedTuple):
    kind: MomentKind
    factors: tuple[str, ...]

    @property
    def name(self) -> str:
        is_product = self.kind == "product"
        return "_x_".join(self.factors) if is_product else f"{self.kind}_{self.factors[0]}"


@dataclass(frozen=True)
class MetricLayout:
    """Where one metric's moments stand, as indices into `Layout.moments`."""

    windows: tuple[MetricWindow, ...]
    present: Index  # (W,)
    sums: Index  # (V,)
    products: Index  # (V, V)
    cubes: Index  # (V,)
    peaks: Index  # (V,)
    null_checks: tuple[list[int], ...]  # for each window; a 0 among them makes the metric NULL
    nan_checks: dict[str, list[int]]  # for each column, its sums
    centring: Centring | None
    has_cap: bool


class _WindowToTake(NamedTuple):
    role: Role | Literal["whole"]
    period: int | None
    metric: CompiledMetric
    window: Window


class Layout:
    """The moments of an experiment.

    Args:
        written_in: The dialect of the metrics' SQL.
        centrings: For a second run, the centre to take some metrics' moments around.
        never_null: For a statement that runs at once, each source's columns that hold no NULL.
        short_names: Number the columns, for a statement that would otherwise be too long.

    For `SUM(x) / UNITS()` in one period, the metric's moments are `total_sum_x_p1`,
    `sum_x_p1_x_sum_x_p1`, and the cube, peak and count of known values of `sum_x_p1`.
    """

    def __init__(
        self,
        spec: Spec,
        written_in: Dialect,
        centrings: Mapping[str, Centring] | None = None,
        never_null: Mapping[str, frozenset[str]] | None = None,
        short_names: bool = False,
    ) -> None:
        self.timeline, self.labelling, self.segments = spec.timeline, spec.labelling, spec.segments
        self.sources, self.assignments = spec.event_blocks, spec.assignments_block
        self.origin, self.written_in, self.short_names = spec.origin, written_in, short_names
        self.windows, self._centrings = Windows(self.timeline), centrings or {}
        # A join to assignments gathers the rows by unit anyway.
        is_plain = len(self.timeline.periods) == 1 and not spec.assignments
        one_row = spec.events.one_row_per_unit and is_plain
        self.registry = Registry(written_in, short_names, one_row, never_null)
        self.fingerprint = fingerprint(spec, bool(centrings) or any((never_null or {}).values()))
        self.moments: dict[Moment, int] = {}
        self.variables: dict[Variable, str] = {}  # each with the metric that first asked for it
        self.only_for_nan_checks: set[Variable] = set()
        self.numeric_nan_checks: set[Component] = set()
        self.centred: list[Centred] = []

        self._present = self.registry.present(tuple(self.sources))
        share_present = Apply("divide", (Mean(0), AllUnits()))
        presence = CompiledMetric(share_present, (self._present,), (), {})
        self.presence = self._place("", self._in_each_period(presence))
        wanted = {name: self._windows_of(name, metric) for name, metric in spec.metrics.items()}
        self.metrics = {name: self._place(name, each) for name, each in wanted.items()}
        # Last, so that a check can use a sum that any of the metrics takes anyway.
        for name, each in wanted.items():
            self.metrics[name].nan_checks.update(self._nan_checks(name, each))

    def _in_each_period(self, metric: CompiledMetric) -> list[_WindowToTake]:
        periods = enumerate(self.timeline.periods)
        return [_WindowToTake(p.role, i, metric, self.windows.periods[i]) for i, p in periods]

    def _windows_of(self, name: str, metric: MetricSpec) -> list[_WindowToTake]:
        (source,), whole = self.sources.values(), self.windows.whole
        with at_key(self.origin, "metrics", name):
            compiled = compile_metric(metric.sql, source.name, source.unit, self.registry)
        wanted = self._in_each_period(compiled)
        if metric.baseline:
            with at_key(self.origin, "metrics", name, "baseline"):
                baseline = compile_metric(metric.baseline, source.name, source.unit, self.registry)
            wanted.insert(0, _WindowToTake("baseline", None, baseline, whole))
        swaps = any(len(set(group.variants)) > 1 for group in self.labelling.groups)
        if len(whole.periods) > 1 and not swaps:
            wanted.append(_WindowToTake("whole", None, compiled, whole))
        return wanted

    def _place(self, name: str, wanted: list[_WindowToTake]) -> MetricLayout:
        windows, roles = [], []
        variables: list[Variable] = []
        for role, period, metric, window in wanted:
            indices = range(len(variables), len(variables) + len(metric.components))
            windows.append(MetricWindow(role, period, metric.formula, tuple(indices)))
            variables += [Variable(component, window) for component in metric.components]
            roles += [role] * len(indices)
        self._check_size(len(variables) * (len(variables) + 1) // 2)
        self._need(name, variables)
        stored = self._centre(name, variables)
        names = [variable.name for variable in stored]
        sums = np.array([self._take("total", each) for each in names])
        products = np.full((len(stored), len(stored)), ABSENT)
        for i, j in combinations_with_replacement(range(len(stored)), 2):
            # No model sets the whole experiment beside one of its own periods.
            if roles[j] == "whole" and roles[i] in ("experiment", "washout"):
                continue
            if self._is_one_where(stored[i], stored[j]):
                index = sums[j]
            elif self._is_one_where(stored[j], stored[i]):
                index = sums[i]
            else:
                index = self._take("product", *self._in_order(names[i], names[j]))
            products[i, j] = products[j, i] = index
        may_be_skewed = [
            role == "experiment" and not variable.component.indicator
            for role, variable in zip(roles, variables, strict=True)
        ]
        cubes, peaks = (
            [self._take(kind, each) if may_be_skewed[i] else ABSENT for i, each in enumerate(names)]
            for kind in ("cube", "peak")
        )
        present = [self._of(name, self._present, each.window) for each in wanted]
        null_checks = tuple(
            [self._of(name, component, each.window) for component in each.metric.null_checks]
            for each in wanted
        )
        return MetricLayout(
            windows=tuple(windows),
            present=np.array(present),
            sums=sums,
            products=products,
            cubes=np.array(cubes),
            peaks=np.array(peaks),
            null_checks=null_checks,
            nan_checks={},
            centring=self._centrings.get(name),
            has_cap=any(each.metric.has_cap for each in wanted),
        )

    def _centre(self, name: str, variables: list[Variable]) -> list[Variable | Centred]:
        stored: list[Variable | Centred] = list(variables)
        if (centring := self._centrings.get(name)) is None:
            return stored
        for i, variable in enumerate(variables):
            pairs = zip(centring.slopes[i].tolist(), variables, strict=True)
            slopes = tuple((slope, other) for slope, other in pairs if slope)
            if slopes or centring.intercepts[i]:
                label = f"centred_{len(self.centred) + 1}"
                self.centred.append(Centred(label, variable, slopes, float(centring.intercepts[i])))
                stored[i] = self.centred[-1]
        return stored

    def _is_one_where(self, flag: Variable | Centred, other: Variable | Centred) -> bool:
        """Whether `flag` is 1 wherever `other` is not 0, so that their product is `other`."""
        if isinstance(flag, Centred) or isinstance(other, Centred) or flag.window != other.window:
            return False
        same_value = flag.component.value is other.component.value
        return flag.component is self._present or (flag.component.indicator and same_value)

    def _in_order(self, first: str, second: str) -> tuple[str, str]:
        taken = Moment("product", (second, first)) in self.moments
        return (second, first) if taken else (first, second)

    def _need(self, name: str, variables: Iterable[Variable]) -> None:
        for variable in variables:
            self.variables.setdefault(variable, name)

    def _of(self, name: str, component: Component, window: Window) -> int:
        """The number of units that have a component in a window."""
        variable = Variable(component, window)
        self._need(name, [variable])
        return self._take("total" if component.indicator else "known", variable.name)

    def _nan_checks(self, name: str, wanted: list[_WindowToTake]) -> dict[str, list[int]]:
        """Each column's sums by window where some metric takes them, else one sum of all rows."""
        by_column: dict[str, list[Variable]] = {}
        for each in wanted:
            self.numeric_nan_checks |= each.metric.numeric_nan_checks
            for column, component in each.metric.nan_checks.items():
                by_column.setdefault(column, []).append(Variable(component, each.window))
        for column, variables in by_column.items():
            if not all(variable in self.variables for variable in variables):
                by_column[column] = [Variable(variables[0].component, self.windows.every_period)]
                self.only_for_nan_checks.update(set(by_column[column]) - self.variables.keys())
                self._need(name, by_column[column])
        return {
            column: [self._take("total", variable.name) for variable in variables]
            for column, variables in by_column.items()
        }

    def _take(self, kind: MomentKind, *factors: str) -> int:
        return self.moments.setdefault(Moment(kind, factors), len(self.moments))

    def _check_size(self, more: int) -> None:
        if len(self.moments) + more > limits.MOMENTS:
            raise self.origin.error(
                ("metrics",),
                f"these metrics over {len(self.timeline.periods)} periods pass the limit of "
                f"{limits.MOMENTS:,} moments, which grow with the square of the periods. Split the "
                "metrics over several experiment files.",
            )
