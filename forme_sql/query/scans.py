"""What the statement reads from each source: units, periods, labels, segments and filters."""

from dataclasses import dataclass, field
from datetime import date, datetime

from sqlglot import exp

from forme_sql.errors import FormeError
from forme_sql.query.dialects import Dialect, Sql
from forme_sql.query.parsing import at_key, parse_condition
from forme_sql.query.sources import BoundSource, Sources, kind_of
from forme_sql.query.times import (
    Clock,
    Frame,
    as_label,
    common_frame,
    log,
    named_periods,
    ranges,
    start_of,
    zone_doubt,
)
from forme_sql.spec.model import Spec

# Past this, a double cannot tell neighbouring integers apart.
_LAST_EXACT_INTEGER = 2**53


@dataclass
class Scan:
    source: Sql
    unit: Sql
    label: Sql | None = None
    periods: list[Sql] = field(default_factory=list)  # the first that holds names a row's period
    filters: list[Sql] = field(default_factory=list)
    segments: dict[int, Sql] = field(default_factory=dict)
    left_out: dict[str, int] = field(default_factory=dict)  # why rows may be, and its number


@dataclass(frozen=True)
class Exposure:
    time: Sql
    last: Sql | None  # a unit first exposed from here on is left out
    comparable_time: Sql
    # Whether to look for daily rows that pass for times, and for times in another zone.
    checks_clocks: bool
    zone_doubt: int | None


@dataclass(frozen=True)
class Timing:
    """A unit's times in seconds, for the checks of when units entered and of the clocks."""

    event_time: Sql
    entry: Sql
    first_row: Sql
    last_row_before: Sql
    origin: int  # near the entry times, so that their squares keep their digits


class Scans:
    def __init__(self, spec: Spec, sources: Sources, written_in: Dialect, as_of: date | None):
        self.spec, self.sources, self.written_in, self.as_of = spec, sources, written_in, as_of
        self.dialect = sources.events.dialect
        self.unmatchable_unit: Sql | None = None
        self.exposure: Exposure | None = None
        self.timing: Timing | None = None
        event_unit, *assigned_unit = self._units()
        self.events = self._scan(sources.events, event_unit, spec.events.where)
        self.assignments: Scan | None = None
        if spec.assignments and sources.assignments:
            where = spec.assignments.where
            self.assignments = self._scan(sources.assignments, assigned_unit[0], where)
        self._place_events()
        self._read_labels()
        self._read_segments()

    def _scan(self, source: BoundSource, unit: exp.Expr, where: str | None) -> Scan:
        with at_key(self.spec, source.name):
            scan = Scan(self.dialect.sql(source.node, pretty=True), self.dialect.sql(unit))
        scan.filters = read_filters(self.spec, source, where, self.written_in)
        return scan

    def _column(self, source: BoundSource, key: str, name: str) -> exp.Column:
        with at_key(self.spec, *([key] if name is self.spec.unit else [source.name, key])):
            return source.column(name)

    def _units(self) -> list[exp.Expr]:
        """Each source's unit id, in one type, so that distinct ids never meet in the join."""
        spec, sources = self.spec, self.sources
        columns = [self._column(sources.events, "unit", spec.unit)]
        if spec.assignments and sources.assignments:
            name = spec.assignments.unit or spec.unit
            columns.append(self._column(sources.assignments, "unit", name))
        kinds = {kind_of(column) for column in columns}
        unit_id = exp.column("unit_id")
        if len(columns) > 1 and (len(kinds) > 1 or None in kinds):
            if None not in kinds:
                # As text, `007` and `7.0` would miss the integer 7 without a word.
                padded = exp.or_(unit_id.like("0_%"), unit_id.like("%.%"))
                self.unmatchable_unit = self.dialect.sql(padded)
            return [_blank_as_null(exp.cast(column, "TEXT")) for column in columns]
        if kinds == {"float"}:
            self.unmatchable_unit = self.dialect.sql(exp.Abs(this=unit_id) >= _LAST_EXACT_INTEGER)
        return [_blank_as_null(column) if kinds == {"text"} else column for column in columns]

    def _place_events(self) -> None:
        spec, events, sql = self.spec, self.events, self.dialect.sql
        if self.as_of and not spec.events.time:
            raise FormeError("An as-of date needs `events.time`, to tell which rows came before.")
        placed: list[exp.Expr]
        if spec.events.time:
            with at_key(spec, "events", "time"):
                clock = Clock(spec, self.sources.events, spec.events.time)
            ends = [clock.node < clock.literal(p.end) for p in spec.periods if p.end]
            known = exp.not_(clock.node.is_(exp.Null()))
            events.periods = [sql(condition) for condition in ends] or [sql(known)]
            placed, unplaced = self._within_periods(clock), clock.node.is_(exp.Null())
            self._follow_exposure(clock)
            always_placed = self.sources.events.is_never_null(clock.node)
        elif spec.events.period:
            column = self._column(self.sources.events, "period", spec.events.period)
            placed = named_periods(column, [period.name for period in spec.periods])
            events.periods = [sql(condition) for condition in placed]
            is_text = kind_of(column) in ("text", None)
            unplaced = (as_label(column) if is_text else column).is_(exp.Null())
            always_placed = not is_text and self.sources.events.is_never_null(column)
        else:
            return
        if not always_placed:
            # Rows with no time are read too, to be counted.
            events.left_out = {"missing_time": -1, **events.left_out}
            placed = placed and [*placed, unplaced]
        if placed:
            events.filters.insert(0, self.dialect.operand(exp.or_(*placed)))

    def _within_periods(self, clock: Clock) -> list[exp.Expr]:
        stretches = ranges(self.spec, self.as_of)
        if not stretches:
            raise FormeError(f"No period had begun before {self.as_of}. Give a later as-of date.")
        bounds = [
            [
                *([clock.node >= clock.literal(start)] if start else []),
                *([clock.node < clock.literal(end)] if end else []),
            ]
            for start, end in stretches
        ]
        return [exp.and_(*each) for each in bounds if each]

    def _follow_exposure(self, event_clock: Clock) -> None:
        spec, sql = self.spec, self.dialect.sql
        if not (spec.assignments and spec.assignments.time and self.sources.assignments):
            # A ramp leaves the shares unequal, and then first rows are the best sign of it.
            if len(set(spec.shares.values())) > 1:
                self._time_units(
                    event_clock, Frame(event_clock.kind, event_clock.zone), "first_row"
                )
            return
        with at_key(spec, "assignments", "time"):
            clock = Clock(spec, self.sources.assignments, spec.assignments.time)
        ends = [spec.local(p.end) for p in spec.periods if p.end and p.role == "experiment"][-1:]
        ends += [start_of(spec, self.as_of)] if self.as_of else []
        frame = common_frame(event_clock, clock)
        last = sql(clock.literal(min(ends))) if ends else None
        self.exposure = Exposure(
            sql(clock.node),
            last,
            sql(clock.as_kind(*frame)),
            checks_clocks=frame.kind != "date",
            zone_doubt=zone_doubt(event_clock, clock),
        )
        self._time_units(event_clock, frame, "counts_from")
        self.events.left_out["before_exposure"] = -3
        if spec.experiment_periods[0] > 0:
            self.events.left_out["baseline_after_exposure"] = -4

    def _time_units(self, event_clock: Clock, frame: Frame, entry: str) -> None:
        def seconds(column: str) -> Sql:
            return self.dialect.sql(frame.seconds(exp.column(column), self.dialect))

        start = self.spec.periods[0].start if self.spec.periods else None
        self.timing = Timing(
            self.dialect.sql(event_clock.as_kind(*frame)),
            seconds(entry),
            seconds("first_row"),
            seconds("last_row_before"),
            origin=int(self.spec.local(start or datetime(2026, 1, 1)).timestamp()),
        )

    def _read_labels(self) -> None:
        spec, sql = self.spec, self.dialect.sql
        if spec.events.variant:
            column = self._column(self.sources.events, "variant", spec.events.variant)
            self.events.label = sql(as_label(column))
            self.events.left_out["missing_variant"] = -2
        if not (spec.assignments and self.assignments and (source := self.sources.assignments)):
            return
        key = "group" if spec.assignments.group else "variant"
        # A history's assignments only list its units.
        if name := getattr(spec.assignments, key):
            self.assignments.label = sql(as_label(self._column(source, key, name)))
        if spec.assignments.period:
            column = self._column(source, "period", spec.assignments.period)
            conditions = named_periods(column, [period.name for period in spec.periods])
            self.assignments.periods = [sql(condition) for condition in conditions]

    def _read_segments(self) -> None:
        for number, name in enumerate(self.spec.segments, start=1):
            scan, source = self.events, self.sources.events
            if self.assignments and (assignments := self.sources.assignments):
                if assignments.has(name):
                    scan, source = self.assignments, assignments
                elif assignments.columns is None and not source.has(name):
                    log.warning(
                        f"Assuming that the segment {name!r} is a column of `events`. To settle "
                        f"it, add `columns: {{{name}: text}}` under `events` or `assignments`."
                    )
            with at_key(self.spec, "segments", number - 1):
                scan.segments[number] = self.dialect.sql(as_label(source.column(name)))


def read_filters(
    spec: Spec, source: BoundSource, where: str | None, written_in: Dialect
) -> list[Sql]:
    """A source's `where` as SQL, in a list; empty if it has none."""
    if not where:
        return []
    with at_key(spec, source.name, "where"):
        condition = source.bind(parse_condition(where, written_in), written_in)
        return [source.dialect.operand(condition)]


def _blank_as_null(text: exp.Expr) -> exp.Expr:
    return exp.Nullif(this=text, expression=exp.Literal.string(""))
