"""Which moments the statement takes, in which order and under which names.

It follows from the experiment file alone, never from column types, so that `fit` can work it out
again with no connection. Stored moments rely on it: to change it is to change `FORMAT`. Only a
statement that runs at once is shaped by the data too, and its fingerprint says so.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from forme_sql import limits
from forme_sql.formula import Apply, Mean
from forme_sql.moments import Centring, Window
from forme_sql.query.components import Component, Pieces
from forme_sql.query.dialects import Dialect
from forme_sql.query.fingerprint import fingerprint
from forme_sql.query.growth import UNITS
from forme_sql.query.metrics import CompiledMetric, compile_metric
from forme_sql.query.parsing import at_key
from forme_sql.spec.model import Spec

FORMAT = 2
# An index that stands for "not taken".
ABSENT = -1

Indices = NDArray[np.intp]
MomentKind = Literal["total", "product", "cube", "peak", "known"]


class Span(NamedTuple):
    """The periods whose rows a window reads, as indices into the timeline."""

    suffix: str
    periods: tuple[int, ...]


class Variable(NamedTuple):
    component: Component
    span: Span

    @property
    def name(self) -> str:
        return f"{self.component.name}_{self.span.suffix}"


@dataclass(frozen=True, eq=False)
class Centred:
    """`variable - sum(slope * other) - intercept`."""

    name: str
    variable: Variable
    slopes: tuple[tuple[float, Variable], ...]
    intercept: float


class Moment(NamedTuple):
    kind: MomentKind  # `known` counts the units whose value is not NULL
    factors: tuple[str, ...]

    @property
    def name(self) -> str:
        return (
            "_x_".join(self.factors) if self.kind == "product" else f"{self.kind}_{self.factors[0]}"
        )


@dataclass(frozen=True)
class MetricLayout:
    """Where one metric's moments stand, as indices into `Layout.moments`."""

    windows: tuple[Window, ...]
    present: Indices  # (W,)
    sums: Indices  # (V,)
    products: Indices  # (V, V)
    cubes: Indices  # (V,)
    peaks: Indices  # (V,)
    witnesses: tuple[list[int], ...]  # for each window
    probes: dict[str, list[int]]  # by column
    centring: Centring | None


@dataclass
class Layout:
    spec: Spec
    written_in: Dialect
    centrings: Mapping[str, Centring] = field(default_factory=dict)
    never_null: frozenset[str] = frozenset()
    short_names: bool = False

    def __post_init__(self) -> None:
        # A join to assignments gathers the rows by unit anyway.
        plain = len(self.spec.timeline) == 1 and not self.spec.assignments
        one_row = self.spec.events.one_row_per_unit and plain
        self.pieces = Pieces(self.written_in, self.short_names, one_row, self.never_null)
        self.fingerprint = fingerprint(self.spec, bool(self.centrings or self.never_null))
        self.moments: dict[Moment, int] = {}
        # Each variable, with the metric that first asked for it.
        self.variables: dict[Variable, str] = {}
        self.probe_only: set[Variable] = set()
        self.numeric_probes: set[Component] = set()
        self.centred: list[Centred] = []
        self.periods = [Span(f"p{i + 1}", (i,)) for i in range(len(self.spec.timeline))]
        self.whole = self._span("whole", self.spec.experiment_periods)
        self.every_row = self._span("all", tuple(range(len(self.periods))))
        share_present = Apply("divide", (Mean(0), UNITS))
        presence = CompiledMetric(share_present, (self.pieces.present,), (), {})
        self.presence = self._place("", self._period_windows(presence))
        readings = {name: self._windows(name) for name in self.spec.metrics}
        self.metrics = {name: self._place(name, each) for name, each in readings.items()}
        for name, each in readings.items():
            self.metrics[name].probes.update(self._probes(name, each))

    def _span(self, suffix: str, periods: tuple[int, ...]) -> Span:
        return self.periods[periods[0]] if len(periods) == 1 else Span(suffix, periods)

    def _period_windows(self, metric: CompiledMetric) -> list["_Reading"]:
        timeline = enumerate(self.spec.timeline)
        return [_Reading(period.role, i, metric, self.periods[i]) for i, period in timeline]

    def _windows(self, name: str) -> list["_Reading"]:
        spec, metric = self.spec, self.spec.metrics[name]
        with at_key(spec, "metrics", name):
            compiled = compile_metric(metric.sql, spec.unit, self.pieces)
        readings = self._period_windows(compiled)
        if metric.baseline:
            with at_key(spec, "metrics", name, "baseline"):
                baseline = compile_metric(metric.baseline, spec.unit, self.pieces)
            readings.insert(0, _Reading("baseline", None, baseline, self.whole))
        swaps = any(len(set(sequence)) > 1 for sequence in spec.sequences.values())
        if len(self.whole.periods) > 1 and not swaps:
            readings.append(_Reading("whole", None, compiled, self.whole))
        return readings

    def _place(self, name: str, readings: list["_Reading"]) -> MetricLayout:
        windows, roles = [], []
        variables: list[Variable] = []
        for role, period, metric, span in readings:
            indices = range(len(variables), len(variables) + len(metric.components))
            windows.append(Window(role, period, metric.formula, tuple(indices)))
            variables += [Variable(component, span) for component in metric.components]
            roles += [role] * len(indices)
        self._check_size(len(variables) * (len(variables) + 1) // 2)
        self._need(name, variables)
        stored = self._centre(name, variables)
        names = [variable.name for variable in stored]
        sums = np.array([self._take("total", each) for each in names])
        products = np.full((len(stored), len(stored)), ABSENT)
        for i, j in combinations_with_replacement(range(len(stored)), 2):
            if roles[j] == "whole" and roles[i] in ("experiment", "washout"):
                continue
            if self._is_one_where(stored[i], stored[j]):
                index = sums[j]
            elif self._is_one_where(stored[j], stored[i]):
                index = sums[i]
            else:
                index = self._take("product", *self._in_order(names[i], names[j]))
            products[i, j] = products[j, i] = index
        shaped = [
            role == "experiment" and not variable.component.indicator
            for role, variable in zip(roles, variables, strict=True)
        ]
        cubes, peaks = (
            np.array([self._take(kind, n) if shaped[i] else ABSENT for i, n in enumerate(names)])
            for kind in ("cube", "peak")
        )
        return MetricLayout(
            windows=tuple(windows),
            present=np.array([self._of("total", name, self.pieces.present, r) for r in readings]),
            sums=sums,
            products=products,
            cubes=cubes,
            peaks=peaks,
            witnesses=tuple(
                [
                    self._of("total" if w.indicator else "known", name, w, r)
                    for w in r.metric.witnesses
                ]
                for r in readings
            ),
            probes={},
            centring=self.centrings.get(name),
        )

    def _centre(self, name: str, variables: list[Variable]) -> list[Variable | Centred]:
        stored: list[Variable | Centred] = list(variables)
        if (centring := self.centrings.get(name)) is None:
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
        if isinstance(flag, Centred) or isinstance(other, Centred) or flag.span != other.span:
            return False
        same_value = flag.component.value is other.component.value
        return flag.component is self.pieces.present or (flag.component.indicator and same_value)

    def _in_order(self, first: str, second: str) -> tuple[str, str]:
        taken = Moment("product", (second, first)) in self.moments
        return (second, first) if taken else (first, second)

    def _need(self, name: str, variables: Iterable[Variable]) -> None:
        for variable in variables:
            self.variables.setdefault(variable, name)

    def _of(self, kind: MomentKind, name: str, component: Component, reading: "_Reading") -> int:
        variable = Variable(component, reading.span)
        self._need(name, [variable])
        return self._take(kind, variable.name)

    def _probes(self, name: str, readings: list["_Reading"]) -> dict[str, list[int]]:
        """Each column's sums by window where some metric takes them, else one sum of all rows."""
        wanted: dict[str, list[Variable]] = {}
        for reading in readings:
            self.numeric_probes |= reading.metric.numeric_probes
            for column, component in reading.metric.probes.items():
                wanted.setdefault(column, []).append(Variable(component, reading.span))
        for column, variables in wanted.items():
            if not all(variable in self.variables for variable in variables):
                wanted[column] = [Variable(variables[0].component, self.every_row)]
                self.probe_only.update(v for v in wanted[column] if v not in self.variables)
                self._need(name, wanted[column])
        return {
            column: [self._take("total", variable.name) for variable in variables]
            for column, variables in wanted.items()
        }

    def _take(self, kind: MomentKind, *factors: str) -> int:
        return self.moments.setdefault(Moment(kind, factors), len(self.moments))

    def _check_size(self, more: int) -> None:
        if len(self.moments) + more > limits.MOMENTS:
            raise self.spec.origin.error(
                ("metrics",),
                f"{len(self.spec.metrics):,} metrics over {len(self.periods)} periods pass the "
                f"limit of {limits.MOMENTS:,} moments, which grow with the square of the periods. "
                "Split the metrics over several experiment files.",
            )


class _Reading(NamedTuple):
    role: Literal["baseline", "experiment", "washout", "whole"]
    period: int | None
    metric: CompiledMetric
    span: Span
