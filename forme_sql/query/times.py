"""The conditions that place a row in a period.

The time column stays bare and is compared with literals of its own kind, so that partitions are
pruned and the connection's time zone plays no part.
"""

import logging
import re
from datetime import UTC, date, datetime, time, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from sqlglot import exp

from forme_sql.columns import ColumnKind
from forme_sql.errors import FormeError
from forme_sql.query.dialects import Dialect
from forme_sql.query.sources import BoundSource, kind_of
from forme_sql.spec.labels import spellings
from forme_sql.spec.model import Spec

log = logging.getLogger("forme_sql")

_TYPES: dict[ColumnKind | None, exp.DType] = {
    "date": exp.DType.DATE,
    "datetime": exp.DType.TIMESTAMPNTZ,
    "timestamptz": exp.DType.TIMESTAMPTZ,
}


class Clock:
    """A time column, and how to compare it."""

    def __init__(self, spec: Spec, source: BoundSource, name: str) -> None:
        self.spec, self.source, self.name = spec, source, name
        keys = spec.assignments if source.name == "assignments" else spec.events
        self.stated_zone = keys.timezone if keys else None
        self.zone = self.stated_zone or spec.timezone
        self.is_days = bool(keys and keys.time_format == "date")
        column = source.column(name)
        self.node: exp.Expr = column
        self.kind = kind_of(column)
        stated = source.stated_kind(column.name)
        if self.kind == "text" and stated in _TYPES:
            self.node, self.kind = _cast(column, stated), stated
        if self.kind is None and source.dialect.untyped_time == "refused":
            log.warning(self.assumption("holds zone-less times"))
            self.kind = "datetime"
        if self.kind is not None and self.kind not in _TYPES:
            fix = (
                f"If it spells ISO times, say so, as in {self.statement_of_kind}."
                if self.kind == "text"
                else "Convert it in `query`; a column of period names goes under `period`."
            )
            raise FormeError(f"the column {name!r} is {self.kind}, not a date or a time. {fix}")

    @property
    def statement_of_kind(self) -> str:
        return f"`{self.source.name}.columns: {{{self.name}: date | datetime | timestamptz}}`"

    def assumption(self, what: str) -> str:
        return f"Assuming that {self.name!r} {what}. To settle it, add {self.statement_of_kind}."

    def literal(self, boundary: datetime) -> exp.Expr:
        local = self.spec.local(boundary).astimezone(ZoneInfo(self.zone))
        wall = local.replace(tzinfo=None)
        if self.kind == "date":
            # A date stands for its midnight, which is before any later boundary of that day.
            day = wall.date() + timedelta(days=wall.time() != time())
            return _cast(exp.Literal.string(day.isoformat()), "date")
        if self.kind == "datetime":
            return _cast(exp.Literal.string(wall.isoformat(" ")), "datetime")
        if self.kind == "timestamptz":
            return _cast(exp.Literal.string(local.astimezone(UTC).isoformat(" ")), "timestamptz")
        if self.source.dialect.untyped_time == "bare" and self.zone == "UTC":
            return exp.Literal.string(wall.isoformat(" ").removesuffix(" 00:00:00"))
        return exp.Literal.string(local.isoformat(" "))

    def as_kind(self, kind: ColumnKind | None, zone: str | None = None) -> exp.Expr:
        """The column as a coarser kind, or a date as a zone-less time, on the clocks of `zone`."""
        node, dialect, zone = self.node.copy(), self.source.dialect, zone or self.zone
        if self.kind == "timestamptz" and kind != "timestamptz":
            node = dialect.fill(dialect.local_time, node, zone=zone)
        elif self.kind == "datetime" and zone != self.zone:
            node = dialect.fill(dialect.between_zones, node, zone=self.zone, to_zone=zone)
        same = kind in (None, self.kind) or (self.kind, kind) == ("timestamptz", "datetime")
        return node if same else _cast(node, kind)


class Frame(NamedTuple):
    """The kind and zone in which two times are compared."""

    kind: ColumnKind | None
    zone: str

    def seconds(self, node: exp.Expr, dialect: Dialect) -> exp.Expr:
        """Whole seconds since 1970 on the zone's clocks, as a double."""
        if self.kind == "timestamptz":
            node = dialect.fill(dialect.local_time, node, zone=self.zone)
        elif self.kind != "datetime":
            node = _cast(node, "datetime")
        return exp.Floor(this=exp.cast(dialect.fill(dialect.epoch_seconds, node), "DOUBLE"))


def common_frame(event: Clock, exposure: Clock) -> Frame:
    """Rows that have only a date count from the day of exposure."""
    if event.is_days:
        return Frame("date", event.zone)
    if event.kind is None or exposure.kind is None:
        unknown = event if event.kind is None else exposure
        if event.zone != exposure.zone:
            raise FormeError(
                f"The sources are in different time zones, so the kind of {unknown.name!r} is "
                f"needed. Add {unknown.statement_of_kind}, or use --connect."
            )
        log.warning(unknown.assumption("is of the same kind as the time it is compared with"))
        return Frame(None, event.zone)
    kind = event.kind if event.kind in ("date", exposure.kind) else "datetime"
    return Frame(
        kind, exposure.zone if (event.kind, kind) == ("timestamptz", "datetime") else event.zone
    )


def zone_doubt(event: Clock, exposure: Clock) -> int | None:
    """How many seconds too early rows look, beside exposures, if a zone-less time is really UTC.

    None where both times carry a zone, or neither does, or the zone is stated.
    """
    if {event.kind, exposure.kind} != {"datetime", "timestamptz"} or event.is_days:
        return None
    unzoned = event if event.kind == "datetime" else exposure
    if unzoned.stated_zone:
        return None
    offset = max(utc_offsets(unzoned.zone), key=abs)
    return offset if unzoned is event else -offset


def utc_offsets(zone: str) -> set[int]:
    """A zone's distance from UTC in winter and in summer, in seconds."""
    times = (datetime(2026, month, 1, tzinfo=ZoneInfo(zone)) for month in (1, 7))
    return {int((each.utcoffset() or timedelta()).total_seconds()) for each in times}


def ranges(spec: Spec, as_of: date | None) -> list[tuple[datetime | None, datetime | None]]:
    """The periods as unbroken stretches of time, cut off at the start of `as_of`."""
    stretches: list[tuple[datetime | None, datetime | None]] = []
    for period in spec.periods:
        assert period.start and period.end
        start, end = spec.local(period.start), spec.local(period.end)
        if stretches and stretches[-1][1] == start:
            stretches[-1] = stretches[-1][0], end
        else:
            stretches.append((start, end))
    if as_of is None:
        return stretches or [(None, None)]
    cutoff = start_of(spec, as_of)
    return [
        (start, min(end or cutoff, cutoff))
        for start, end in stretches or [(None, None)]
        if start is None or start < cutoff
    ]


def start_of(spec: Spec, day: date) -> datetime:
    return spec.local(datetime.combine(day, time()))


def named_periods(column: exp.Column, names: list[str]) -> list[exp.Expr]:
    """For each name, the condition that a period column holds it."""
    kind = kind_of(column)
    if kind == "integer" and all(re.fullmatch(r"-?(0|[1-9]\d*)", name) for name in names):
        return [column.eq(exp.Literal.number(name)) for name in names]
    if kind in ("date", "datetime") and all(map(_is_date, names)):
        return [column.eq(_cast(exp.Literal.string(name), kind)) for name in names]
    texts: list[list[exp.Expr]] = [
        [exp.Literal.string(text) for text in spellings(name, names)] for name in names
    ]
    label = as_label(column)
    # A row of another period is passed over in silence, so `Week1` must count as `week1`.
    if len({name.lower() for name in names}) == len(names) and any(map(_has_case, names)):
        label = exp.Lower(this=label)
        texts = [[exp.Lower(this=text) for text in each] for each in texts]
    return [label.isin(*each) for each in texts]


def as_label(column: exp.Column) -> exp.Expr:
    """A column of any type as trimmed text, with the empty text as NULL."""
    text = column.copy() if kind_of(column) == "text" else exp.cast(column, "TEXT")
    return exp.Nullif(this=exp.Trim(this=text), expression=exp.Literal.string(""))


def _has_case(name: str) -> bool:
    return name.lower() != name.upper()


def _is_date(name: str) -> bool:
    try:
        return date.fromisoformat(name).isoformat() == name
    except ValueError:
        return False


def _cast(node: exp.Expr, kind: ColumnKind | None) -> exp.Expr:
    return exp.Cast(this=node, to=_TYPES[kind].into_expr())
