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
from forme_sql.design import Role, Span
from forme_sql.formula import AllUnits, Apply, Mean
from forme_sql.metrics.compiler import CompiledMetric, compile_metric
from forme_sql.metrics.components import Component, Registry
from forme_sql.metrics.scope import Scope, sources_in_use
from forme_sql.moments import Centring, MetricWindow
from forme_sql.spec.model import Spec
from forme_sql.sql.dialects import Dialect
from forme_sql.sql.parsing import at_key
from forme_sql.statement.fingerprint import fingerprint
from forme_sql.statement.windows import Finished, Window, Windows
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
    units: Finished | None = None  # it is 0 or NULL for all others
    tag: str = ""  # tells those units apart in its name

    @property
    def name(self) -> str:
        return f"{self.component.name}_{self.window.name}{self.tag}"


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
    units: int | None  # the count of units whose window has ended; None where all units count
    sources: frozenset[str]
    may_lose_units: bool


class _WindowToTake(NamedTuple):
    role: Role | Literal["whole"]
    period: int | None
    metric: CompiledMetric
    window: Window
    # Where a later period on units' clocks has ended for fewer units than the metric has: those.
    units: Finished | None = None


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
        self.sources = {name: use.block for name, use in sources_in_use(spec, written_in).items()}
        self.assignments = spec.assignments_block
        self.has_windows = any(metric.window for metric in spec.metrics.values())
        self.origin, self.written_in, self.short_names = spec.origin, written_in, short_names
        self.windows, self._centrings = Windows(self.timeline), centrings or {}
        # A join to assignments gathers the rows by unit anyway.
        is_plain = len(self.timeline.periods) == 1 and not spec.assignments
        one_row = is_plain and all(spec.all_sources[name].one_row_per_unit for name in self.sources)
        self.registry = Registry(written_in, short_names, one_row, never_null)
        self.fingerprint = fingerprint(
            spec, self.sources, bool(centrings) or any((never_null or {}).values())
        )
        self._tags: dict[Finished, str] = {}
        self.moments: dict[Moment, int] = {}
        self.variables: dict[Variable, str] = {}  # each with the metric that first asked for it
        self.only_for_nan_checks: set[Variable] = set()
        self.numeric_nan_checks: set[Component] = set()
        self.centred: list[Centred] = []

        self._present = self.registry.present(tuple(self.sources))
        share_present = Apply("divide", (Mean(0), AllUnits()))
        presence = CompiledMetric(
            share_present, (self._present,), (), {}, active_in=tuple(self.sources)
        )
        self.presence = self._place("", self._in_each_period(presence), None)
        wanted = {name: self._windows_of(spec, name) for name in spec.metrics}
        self.metrics = {name: self._place(name, *each) for name, each in wanted.items()}
        # Last, so that a check can use a sum that any of the metrics takes anyway.
        for name, each in wanted.items():
            self.metrics[name].nan_checks.update(self._nan_checks(name, *each))

    def _in_each_period(self, metric: CompiledMetric) -> list[_WindowToTake]:
        periods = enumerate(self.timeline.periods)
        return [_WindowToTake(p.role, i, metric, self.windows.periods[i]) for i, p in periods]

    def _windows_of(self, spec: Spec, name: str) -> tuple[list[_WindowToTake], Finished | None]:
        """A metric's windows, and the units that it counts, where that is not all of them."""
        metric, whole = spec.metrics[name], self.windows.whole
        scope = Scope.of(spec, metric)
        with at_key(self.origin, "metrics", name):
            compiled = compile_metric(metric.sql, scope, self.registry)
        wanted, units = self._in_each_period(compiled), None
        if span := metric.span:
            wanted = [each for each in wanted if each.role == "baseline"]
            wanted += self._narrowed(name, compiled, span)
            units, whole = Finished(span.end, tuple(sorted(compiled.sources))), wanted[-1].window
        else:
            if self.timeline.on_clocks:
                first = self.timeline.experiment[0]
                units = self._having_finished(first)
                for i in range(first + 1, len(wanted)):
                    wanted[i] = wanted[i]._replace(units=self._having_finished(i))
            if len(whole.periods) > 1 and not self.labelling.swaps:
                fewer = wanted[whole.periods[-1]].units
                wanted.append(_WindowToTake("whole", None, compiled, whole, fewer))
        if metric.baseline:
            with at_key(self.origin, "metrics", name, "baseline"):
                baseline = compile_metric(metric.baseline, scope, self.registry)
            wanted.insert(0, _WindowToTake("baseline", None, baseline, whole))
        return wanted, units

    def _having_finished(self, period: int) -> Finished:
        span = self.timeline.periods[period].span
        assert span
        return Finished(span.end, tuple(self.sources))

    def _narrowed(self, name: str, metric: CompiledMetric, span: Span) -> list[_WindowToTake]:
        """A metric's `window` is one cell. Where groups may swap, it has one in each period."""
        labelling, whole = self.labelling, self.windows.whole
        may_swap = labelling.swaps or (labelling.by_period and not labelling.groups)
        if not (may_swap and self.timeline.on_clocks):
            only = whole.periods[0] if len(whole.periods) == 1 else None
            return [_WindowToTake("experiment", only, metric, self.windows.narrowed(whole, span))]
        parts = []
        for i, period in enumerate(self.timeline.periods):
            if period.span and period.span.start < span.end and span.start < period.span.end:
                shared = Span(max(span.start, period.span.start), min(span.end, period.span.end))
                window = self.windows.narrowed(self.windows.periods[i], shared)
                parts.append(_WindowToTake(period.role, i, metric, window))
        if not any(part.role == "experiment" for part in parts):
            raise self.origin.error(
                ("metrics", name, "window"), "no experiment period lies in this window. Move it."
            )
        return parts

    def _variable(self, component: Component, window: Window, units: Finished | None) -> Variable:
        tag = self._tags.setdefault(units, f"u{len(self._tags) + 1}") if units else ""
        return Variable(component, window, units, tag)

    def _place(
        self, name: str, wanted: list[_WindowToTake], units: Finished | None
    ) -> MetricLayout:
        windows, roles, everyone = [], [], self.registry.present(())
        variables: list[Variable] = []
        for role, period, metric, window, fewer in wanted:
            own = [self._variable(each, window, fewer or units) for each in metric.components]
            own += [self._variable(everyone, window, fewer)] if fewer else []
            indices = tuple(range(len(variables), len(variables) + len(own)))
            windows.append(MetricWindow(role, period, metric.formula, indices, bool(fewer)))
            variables += own
            roles += [role] * len(own)
        self._check_size(len(variables) * (len(variables) + 1) // 2)
        self._need(name, variables)
        counted = self._variable(everyone, self.windows.whole, units) if units else None
        stored = self._centre(name, variables, counted)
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

        def count(component: Component, each: _WindowToTake) -> int:
            return self._count(name, self._variable(component, each.window, each.units or units))

        present = [count(self.registry.present(each.metric.active_in), each) for each in wanted]
        null_checks = tuple([count(c, each) for c in each.metric.null_checks] for each in wanted)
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
            units=self._count(name, counted) if counted else None,
            sources=frozenset(source for each in wanted for source in each.metric.sources),
            may_lose_units=any(each.metric.may_lose_units for each in wanted),
        )

    def _centre(
        self, name: str, variables: list[Variable], counted: Variable | None
    ) -> list[Variable | Centred]:
        """`counted` marks the metric's units, where it has only some. The others must stay 0."""
        stored: list[Variable | Centred] = list(variables)
        if (centring := self._centrings.get(name)) is None:
            return stored
        for i, variable in enumerate(variables):
            pairs = zip(centring.slopes[i].tolist(), variables, strict=True)
            slopes = tuple((slope, other) for slope, other in pairs if slope)
            intercept = float(centring.intercepts[i])
            if counted and intercept:
                slopes, intercept = (*slopes, (intercept, counted)), 0.0
            if slopes or intercept:
                label = f"centred_{len(self.centred) + 1}"
                self.centred.append(Centred(label, variable, slopes, intercept))
                stored[i] = self.centred[-1]
        return stored

    def _is_one_where(self, flag: Variable | Centred, other: Variable | Centred) -> bool:
        """Whether `flag` is 1 wherever `other` is not 0, so that their product is `other`."""
        if isinstance(flag, Centred) or isinstance(other, Centred):
            return False
        if (flag.window, flag.units) != (other.window, other.units):
            return False
        marks, value = flag.component, other.component
        if marks.is_presence and value.sources:
            return not marks.sources or value.sources <= marks.sources
        return marks.indicator and marks.value is value.value

    def _in_order(self, first: str, second: str) -> tuple[str, str]:
        taken = Moment("product", (second, first)) in self.moments
        return (second, first) if taken else (first, second)

    def _need(self, name: str, variables: Iterable[Variable]) -> None:
        for variable in variables:
            self.variables.setdefault(variable, name)

    def _count(self, name: str, variable: Variable) -> int:
        """The number of units that have a variable."""
        self._need(name, [variable])
        return self._take("total" if variable.component.indicator else "known", variable.name)

    def _nan_checks(
        self, name: str, wanted: list[_WindowToTake], units: Finished | None
    ) -> dict[str, list[int]]:
        """Each column's sums by window where some metric takes them, else one sum of all rows."""
        by_column: dict[str, list[Variable]] = {}
        for each in wanted:
            self.numeric_nan_checks |= each.metric.numeric_nan_checks
            for column, component in each.metric.nan_checks.items():
                by_column.setdefault(column, []).append(
                    self._variable(component, each.window, each.units or units)
                )
        for column, variables in by_column.items():
            if not all(variable in self.variables for variable in variables):
                if not any(variable.window.span for variable in variables):
                    by_column[column] = [
                        Variable(variables[0].component, self.windows.every_period)
                    ]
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
