"""The experiments that every engine must agree on.

Each is the one experiment of `data.py` in another form, so that its right cells are known.
"""

from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from types import SimpleNamespace
from zoneinfo import ZoneInfo

from tests.warehouses.conformance import data
from tests.warehouses.engines import Table

AB = {"A": ["old"], "B": ["new"]}
SWAP = {"A": ["old", "new"], "B": ["new", "old"]}
FEW = {sql: data.METRICS[sql] for sql in list(data.METRICS)[:2]}
NEW_YORK = ZoneInfo("America/New_York")


@dataclass(frozen=True)
class Case:
    groups: dict = field(default_factory=SWAP.copy)
    weeks: tuple = ("week1", "week2")
    metrics: dict = field(default_factory=FEW.copy)  # SQL, and its value in Python if that is known
    events: Table = field(default_factory=data.events)
    assignments: Table | bool = True  # True for the plain one
    event_keys: dict = field(default_factory=lambda: {"time": "ts"})
    assignment_keys: dict = field(default_factory=lambda: {"group": "bucket"})
    keys: dict = field(default_factory=dict)
    counted: list = field(default_factory=data.EVENTS.copy)  # the rows behind the right cells
    excluded: dict = field(default_factory=dict)
    zones: tuple = (None,)  # of the connection; None leaves it as it is


DESIGNS = {
    "ab": Case(AB, ("week1",)),
    "cuped": Case(AB, ("before", "week1"), keys={"method": "paper"}),
    "parallel": Case({"A": ["old", "old"], "B": ["new", "new"]}, keys={"method": "precision"}),
    "crossover": Case(weeks=("before", "week1", "week2"), keys={"method": "stratified"}),
    "rerandomized": Case(SWAP | {"C": ["old", "old"], "D": ["new", "new"]}),
    "custom": Case(
        {"A": ["old", "old", "old"], "B": ["new", "next", "old"], "C": ["next", "old", "new"]},
        ("week1", "week2", "week3"),
    ),
}


def _variant(row, labels=("old", "new")):
    return labels[(row.user_id + (row.week == "week2")) % 2]


def _labelled(kind, values, labels):
    """Variants from a column of this type, which holds `values` where the file says `labels`."""
    return Case(
        {"A": list(labels), "B": list(labels[::-1])},
        events=data.events(arm=(kind, lambda row: _variant(row, values))),
        assignments=False,
        event_keys={"time": "ts", "variant": "arm"},
    )


_AWKWARD = ('it\'s 100% \\ "é"', "'; DROP TABLE x; -- ${user.name} {{ 7*7 }} %s :a $$")
_UNIT_WEEKS = [
    SimpleNamespace(user_id=unit, week=week) for unit in data.UNITS for week in ("week1", "week2")
]
_PLAIN = data.assignments(SWAP)
_FIRST_ROWS = list({row.user_id: row for row in data.EVENTS if row.week == "week1"}.values())

ASSIGNMENTS = {
    "variant_by_unit": Case(
        {"A": ["old", "old"], "B": ["new", "new"]},
        assignments=data.assignments(["old", "new"], id=("BIGINT", lambda row: row.user_id)),
        assignment_keys={"variant": "bucket", "unit": "id", "where": "id > 0"},
    ),
    "variant_by_period": Case(
        assignments=data.table(
            _UNIT_WEEKS, {"user_id": "BIGINT", "week": "TEXT"}, arm=("TEXT", _variant)
        ),
        assignment_keys={"variant": "arm", "period": "week"},
    ),
    "missing_variants": replace(
        _labelled("TEXT", ("old", "new"), ("old", "new")),
        events=data.events(
            arm=("TEXT", lambda row: _variant(row) if row.clicks else None if row.bought else ""),
        ),
        weeks=("week1",),
        groups=AB,
        metrics=dict(list(FEW.items())[:1]),
        counted=[row for row in data.EVENTS if row.clicks],
        excluded={
            "missing_variant": len(
                {row.user_id for row in data.EVENTS if row.week == "week1"}
                - {row.user_id for row in data.EVENTS if row.week == "week1" and row.clicks}
            )
        },
    ),
    "period_column": Case(event_keys={"period": "week"}),
    "one_row_per_unit": Case(
        AB,
        ("week1",),
        events=data.events(_FIRST_ROWS),
        event_keys={"time": "ts", "one_row_per_unit": True},
        counted=_FIRST_ROWS,
    ),
    "segments": Case(
        assignments=data.assignments(SWAP, tier=("INTEGER", lambda row: row.user_id % 3 or None)),
        event_keys={"time": "ts", "where": "clicks < 4 OR bought"},
        keys={"segments": ["tier", "device"]},
        counted=[row for row in data.EVENTS if row.clicks < 4 or row.bought],
    ),
    "untidy": Case(
        events=data.events(
            data.EVENTS
            + [
                data.changed(_FIRST_ROWS[0], **change)
                for change in ({"user_id": 901}, {"user_id": 903}, {"user_id": None}, {"ts": None})
            ]
        ),
        assignments=Table(
            _PLAIN.types, [*_PLAIN.rows * 2, (901, "A"), (901, "B"), (902, "stray"), (904, None)]
        ),
        excluded={
            "conflicting_variants": 1,
            "unknown_group": 1,
            "unassigned": 1,
            "missing_variant": 1,
            "missing_unit": 1,
        },
    ),
}

LABELS = {
    "awkward_labels": _labelled("TEXT", _AWKWARD, _AWKWARD),
    "padded_labels": _labelled("TEXT", ("off  ", " on"), ("off", "on")),
    "integer_labels": _labelled("INTEGER", (0, 1), ("0", "1")),
    "float_labels": _labelled("DOUBLE", (0.0, 1.0), ("0", "1")),
    "boolean_labels": _labelled("BOOLEAN", (False, True), ("off", "on")),
}

# Each turns a time on the experiment's own clock into a column of one kind.
_CLOCKS = {
    "date": ("DATE", datetime.date),
    "datetime": ("TIMESTAMP", lambda time: time),
    "zoned": ("TIMESTAMPTZ", lambda time: time.replace(tzinfo=NEW_YORK).astimezone(UTC)),
}
_ZONES = ("America/Los_Angeles", "Asia/Kolkata")


def _timed(clock):
    kind, convert = _CLOCKS[clock]
    return Case(
        weeks=("before", "week1", "week2"),
        metrics=dict(list(FEW.items())[:1]),
        events=data.events(ts=(kind, lambda row: convert(row.ts))),
        keys={"timezone": NEW_YORK.key},
        zones=_ZONES,
    )


def _exposure(unit):
    return datetime(2026, 3, 8, 22) + timedelta(days=unit % 5, hours=unit % 4)


def _exposed(event_clock, exposure_clock):
    kind, convert = _CLOCKS[exposure_clock]
    grain = datetime.date if "date" in (event_clock, exposure_clock) else lambda time: time
    on_time = data.assignments(SWAP, seen=(kind, lambda row: convert(_exposure(row.user_id))))
    return replace(
        _timed(event_clock),
        assignments=Table(
            on_time.types, [*on_time.rows, (901, "A", convert(datetime(2026, 3, 23)))]
        ),
        assignment_keys={"group": "bucket", "time": "seen"},
        counted=[
            row
            for row in data.EVENTS
            if (row.week == "before") != (grain(row.ts) >= grain(_exposure(row.user_id)))
        ],
        excluded={"exposed_too_late": 1},
        zones=_ZONES[:1],
    )


TIMES = {f"{clock}_column": _timed(clock) for clock in _CLOCKS}
EXPOSURES = {
    f"{event}_events_{exposure}_exposure": _exposed(event, exposure)
    for event, exposure in [
        ("zoned", "zoned"),
        ("date", "zoned"),
        ("zoned", "datetime"),
        ("datetime", "date"),
    ]
}


def _scaled(factor, name="clicks"):
    return lambda rows, units: factor * sum(getattr(row, name) or 0 for row in rows) / units


def _ids(event_ids, assigned_ids):
    def column(kind, convert):
        return kind, lambda row: convert(row.user_id)

    return Case(
        events=data.events(user_id=column(*event_ids)),
        assignments=data.assignments(SWAP, user_id=column(*assigned_ids)),
    )


_HUGE = ("BIGINT", lambda unit: 2**60 + unit)
_PADDED = ("TEXT", lambda unit: "0" * (unit % 3) + str(unit // 3))

TYPES = {
    "numeric_types": Case(
        AB,
        ("week1",),
        events=data.events(
            int32=("INTEGER", lambda row: row.clicks * 500_000_000),
            int64=("BIGINT", lambda row: row.clicks * 4_000_000_000),
            cents=("DECIMAL(18,2)", lambda row: row.clicks * Decimal("0.07")),
            single=("FLOAT", lambda row: row.revenue),
        ),
        metrics={
            "SUM(int32) / UNITS()": _scaled(5e8),
            "SUM(int32 + int32) / UNITS()": _scaled(1e9),
            "SUM(int64 * 4000000000) / UNITS()": _scaled(1.6e19),
            "SUM(cents) / UNITS()": _scaled(0.07),
            "SUM(cents / 3) / UNITS()": _scaled(0.07 / 3),
            "SUM(CASE WHEN bought THEN 1.0 ELSE 0.0 END) / UNITS()": _scaled(1, "bought"),
            "SUM(single) / UNITS()": _scaled(1, "revenue"),
            "SUM(bought) / UNITS()": _scaled(1, "bought"),
        },
    ),
    "integer_and_text_ids": _ids(_HUGE, ("TEXT", lambda unit: str(2**60 + unit))),
    "ids_past_2_53": _ids(_HUGE, _HUGE),
    "ids_with_leading_zeros": _ids(_PADDED, _PADDED),
}

CASES = {
    **DESIGNS,
    "every_metric_form": Case(AB, ("before", "week1"), data.METRICS),
    **ASSIGNMENTS,
    **LABELS,
    **TIMES,
    **EXPOSURES,
    **TYPES,
}


def many_ratios(count):
    """Ratios that share no component."""

    def value(n):
        return lambda rows, _: (
            sum(row.clicks + n for row in rows) / sum(row.views + n for row in rows if row.views)
        )

    return {f"SUM(clicks + {n}) / SUM(views + {n})": value(n) for n in range(count)}
