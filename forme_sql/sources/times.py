"""A source's time column, and how it is compared with boundaries and with another source's.

Against a boundary the column stays bare, and the boundary becomes a literal of the column's own
kind. So partitions are pruned, and the connection's time zone plays no part.
"""

import logging
from datetime import UTC, datetime, time, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from sqlglot import exp

from forme_sql.columns import ColumnKind
from forme_sql.errors import FormeError
from forme_sql.sources.relation import Relation, kind_of

log = logging.getLogger("forme_sql")

_TYPES: dict[ColumnKind | None, exp.DType] = {
    "date": exp.DType.DATE,
    "datetime": exp.DType.TIMESTAMPNTZ,
    "timestamptz": exp.DType.TIMESTAMPTZ,
}


class Axis(NamedTuple):
    """A way to count time as a number: the microseconds since 1970 on one zone's clocks."""

    zone: str
    whole_days: bool  # a time counts as the midnight before it


class TimeColumn:
    def __init__(self, source: Relation, name: str) -> None:
        self.source, self.name, self.zone = source, name, source.block.zone
        with source.at_key("time"):
            column = source.column(name)
            self.node: exp.Expr = column
            self.kind = kind_of(column)
            self._settle_kind(source.stated_kind(column.name))

    def _settle_kind(self, stated: ColumnKind | None) -> None:
        if self.kind == "text" and stated in _TYPES:
            self.node, self.kind = cast_time(self.node, stated), stated
        if self.kind is None and self.source.dialect.untyped_time == "refused":
            self._assume("holds zone-less times")
            self.kind = "datetime"
        if self.kind is not None and self.kind not in _TYPES:
            fix = (
                f"If it spells ISO times, say so, as in {self._key_for_kind}."
                if self.kind == "text"
                else "Convert it in `query`; a column of period names goes under `period`."
            )
            raise FormeError(
                f"the column {self.name!r} is {self.kind}, not a date or a time. {fix}"
            )

    @property
    def _key_for_kind(self) -> str:
        block = ".".join(map(str, self.source.block.key))
        return f"`{block}.columns: {{{self.name}: date | datetime | timestamptz}}`"

    def _assume(self, what: str) -> None:
        log.warning(f"Assuming that {self.name!r} {what}. To settle it, add {self._key_for_kind}.")

    @property
    def axis(self) -> Axis:
        """The axis on which this column needs no conversion between zones."""
        whole_days = self.kind == "date" or self.source.block.keys.time_format == "date"
        return Axis(
            "UTC" if self.kind == "timestamptz" and not whole_days else self.zone, whole_days
        )

    def literal(self, boundary: datetime) -> exp.Expr:
        local = boundary.astimezone(ZoneInfo(self.zone))
        wall = local.replace(tzinfo=None)
        if self.kind == "date":
            # A date stands for its midnight, which is before any later boundary of that day.
            day = wall.date() + timedelta(days=wall.time() != time())
            return cast_time(exp.Literal.string(day.isoformat()), "date")
        if self.kind == "datetime":
            return cast_time(exp.Literal.string(wall.isoformat(" ")), "datetime")
        if self.kind == "timestamptz":
            return cast_time(exp.Literal.string(local.astimezone(UTC).isoformat(" ")), self.kind)
        if self.source.dialect.untyped_time == "bare" and self.zone == "UTC":
            return exp.Literal.string(wall.isoformat(" ").removesuffix(" 00:00:00"))
        return exp.Literal.string(local.isoformat(" "))

    def between(self, start: datetime | None, end: datetime | None) -> exp.Expr:
        """The condition that a row is from `start` up to, but not including, `end`."""
        bounds = [
            *([self.node >= self.literal(start)] if start else []),
            *([self.node < self.literal(end)] if end else []),
        ]
        return exp.and_(*bounds) if bounds else exp.not_(self.node.is_(exp.Null()))

    def local(self, zone: str) -> exp.Expr:
        """The column as a zone-less time on a zone's clocks."""
        node, dialect = self.node.copy(), self.source.dialect
        if self.kind == "timestamptz":
            return dialect.fill(dialect.local_time, node, zone=zone)
        node = node if self.kind == "datetime" else cast_time(node, "datetime")
        if zone == self.zone:
            return node
        return dialect.fill(dialect.between_zones, node, zone=self.zone, to_zone=zone)

    def micros(self, axis: Axis) -> exp.Expr:
        """The column as a number on an axis."""
        dialect = self.source.dialect
        if self.kind in (None, "timestamptz") and axis == self.axis and not axis.whole_days:
            return dialect.fill(dialect.micros_of_zoned, self.node.copy())
        if not axis.whole_days:
            return dialect.fill(dialect.micros_of_local, self.local(axis.zone))
        day = self.node.copy() if self.kind == "date" else cast_time(self.local(axis.zone), "date")
        return dialect.fill(dialect.micros_of_local, cast_time(day, "datetime"))

    def micros_beside(self, events: "TimeColumn") -> exp.Expr:
        """This column on the axis of a source of events, whose rows it is to be compared with."""
        unknown = next((each for each in (events, self) if each.kind is None), None)
        if unknown is None or events.axis.whole_days:
            return self.micros(events.axis)
        if events.zone != self.zone:
            raise FormeError(
                f"The sources are in different time zones, so the kind of {unknown.name!r} is "
                f"needed. Add {unknown._key_for_kind}, or use --connect."
            )
        unknown._assume("is of the same kind as the time it is compared with")
        dialect, is_local = self.source.dialect, events.kind == "datetime"
        pattern = dialect.micros_of_local if is_local else dialect.micros_of_zoned
        return dialect.fill(pattern, self.node.copy())


def zone_doubt(events: TimeColumn, exposures: TimeColumn) -> int | None:
    """How many seconds too early rows look, beside exposures, if a zone-less time is really UTC.

    None where both times carry a zone, or neither does, or the zone is stated.
    """
    if {events.kind, exposures.kind} != {"datetime", "timestamptz"} or events.axis.whole_days:
        return None
    zoneless = events if events.kind == "datetime" else exposures
    if zoneless.source.block.keys.timezone:
        return None
    offset = max(utc_offsets(zoneless.zone), key=abs)
    return offset if zoneless is events else -offset


def utc_offsets(zone: str) -> set[int]:
    """A zone's distance from UTC in winter and in summer, in seconds."""
    times = (datetime(2026, month, 1, tzinfo=ZoneInfo(zone)) for month in (1, 7))
    return {int((each.utcoffset() or timedelta()).total_seconds()) for each in times}


def cast_time(node: exp.Expr, kind: ColumnKind | None) -> exp.Expr:
    return exp.Cast(this=node, to=_TYPES[kind].into_expr())
