"""Several sources, units' own clocks and ways of storing times, given `engine`."""

from datetime import UTC, datetime, timedelta
from statistics import fmean, variance
from zoneinfo import ZoneInfo

import pytest

import forme_sql
from tests.data import pick
from tests.warehouses.engines import Table

PARIS, DAY, HOUR = ZoneInfo("Europe/Paris"), timedelta(days=1), timedelta(hours=1)
# Summer time begins in between.
START, END = (datetime(2026, *day, tzinfo=PARIS).astimezone(UTC) for day in ((3, 23), (4, 4)))
UNITS = range(40)
SEEN = {u: START + (u * 7 % 40 - 2) * 6 * HOUR + timedelta(minutes=30) for u in UNITS}
# Each unit's rows are at, and one second before, whole days from its exposure.
STEPS = [days * DAY - timedelta(seconds=early) for days in (-3, 0, 2, 4) for early in (0, 1)]
ORDERS = [
    (u, SEEN[u] + step, None if (u + i) % 5 == 0 else float(u % 7 + i))
    for u in UNITS[:34]
    for i, step in enumerate(STEPS)
    if (u * i + u // 3) % 3
]
VISITS = [(u, SEEN[u] + hours * HOUR) for u in UNITS[4:] for hours in range(1, 60, 11 + u % 9)]
# For each way of storing a time: the column's type, the source's keys, and the stored value.
STORED = {
    "zoned": ("TIMESTAMPTZ", {}, lambda t: t),
    "utc": ("TIMESTAMP", {"timezone": "UTC"}, lambda t: t.replace(tzinfo=None)),
    "epoch_s": ("BIGINT", {"time_format": "epoch_s"}, lambda t: int(t.timestamp())),
    "epoch_ms": ("DOUBLE", {"time_format": "epoch_ms"}, lambda t: t.timestamp() * 1000),
    "epoch_us": ("BIGINT", {"time_format": "epoch_us"}, lambda t: int(t.timestamp()) * 10**6),
    "date": ("DATE", {}, lambda t: day_of(t)),
    "digits": ("INTEGER", {"time_format": "yyyymmdd"}, lambda t: int(f"{day_of(t):%Y%m%d}")),
    "text": ("TEXT", {"time_format": "yyyymmdd"}, lambda t: f"{day_of(t):%Y%m%d}"),
}


def day_of(moment):
    return moment.astimezone(PARIS).date()


def source(engine, how, rows, **more):
    kind, keys, stored = STORED[how]
    rows = [(f"u{u}", stored(time), *rest) for u, time, *rest in rows]
    return {
        "table": engine.load(Table({"id": "TEXT", "ts": kind} | more, rows)),
        "time": "ts",
    } | keys


def run(engine, metrics, orders="zoned", exposures="zoned", **keys):
    seen = [(u, SEEN[u], ("old", "new")[u % 2]) for u in UNITS]
    spec = {
        "unit": "id",
        "control": "old",
        "dialect": "duckdb",
        "timezone": "Europe/Paris",
        "sources": {
            "orders": source(engine, orders, ORDERS, x="DOUBLE"),
            "visits": source(engine, "epoch_s", VISITS),
        },
        "assignments": source(engine, exposures, seen, arm="TEXT") | {"variant": "arm"},
        "start": "2026-03-23",
        "end": "2026-04-04",
        "metrics": metrics,
    }
    return forme_sql.analyze(spec | keys, engine.connection)


def spent(unit, low, high, scale=lambda moment: moment):
    return sum(x or 0 for u, time, x in ORDERS if u == unit and low <= scale(time) < high)


def clock(unit):
    return max(SEEN[unit], START)


def assert_cell(result, values, **where):
    cell = pick(result.cells, group="new", **where)
    wanted = fmean(values), (variance(values) / len(values)) ** 0.5
    assert (cell.value, cell.std_error) == pytest.approx(wanted, rel=1e-9)


SPEND = "SUM(orders.x) / UNITS()"
NEW = UNITS[1::2]


class TestRollingEntry:
    @pytest.mark.parametrize(
        ("orders", "exposures"),
        [
            ("zoned", "epoch_ms"),
            ("utc", "epoch_us"),
            ("epoch_s", "zoned"),
            ("epoch_ms", "utc"),
            ("date", "epoch_s"),
            ("digits", "zoned"),
            ("text", "digits"),
        ],
    )
    def test_a_window_and_a_look_back(self, engine, orders, exposures):
        metrics = {"m": {"sql": SPEND, "window": ["2d", "4d"]}}
        with engine.in_zone("America/New_York"):
            result = run(engine, metrics, orders, exposures, lookback="3d")
        scale = day_of if orders in ("date", "digits", "text") else lambda moment: moment
        done = [u for u in NEW if scale(clock(u)) + 4 * DAY <= scale(END)]
        after = [
            spent(u, scale(clock(u)) + 2 * DAY, scale(clock(u)) + 4 * DAY, scale) for u in done
        ]
        before = [spent(u, scale(SEEN[u]) - 3 * DAY, scale(SEEN[u]), scale) for u in done]
        assert len(done) < len(NEW)
        assert_cell(result, after, period="experiment")
        assert_cell(result, before, period="lookback")

    @pytest.mark.parametrize("orders", ["zoned", "date"])
    def test_a_running_experiment_asks_the_warehouse_for_the_time(self, engine, orders):
        metrics = {name: {"sql": SPEND, "window": name} for name in ("2d", "3600d")}
        assert run(engine, metrics, orders, end=None).units.unfinished == {"3600d": len(UNITS)}

    def test_metrics_and_an_ordered_funnel_over_two_sources(self, engine):
        funnel = "SUM(CASE WHEN MIN(visits.ts) < MAX(orders.ts) THEN 1 ELSE 0 END) / UNITS()"
        result = run(engine, {"ratio": "SUM(orders.x) / COUNT(visits.*)", "funnel": funnel})
        orders, visits = (
            {u: [row[1] for row in rows if row[0] == u and clock(u) <= row[1] < END] for u in NEW}
            for rows in (ORDERS, VISITS)
        )
        ratio = sum(spent(u, clock(u), END) for u in NEW) / sum(map(len, visits.values()))
        assert pick(result.cells, metric="ratio", group="new").value == pytest.approx(ratio)
        in_order = [any(v < o for v in visits[u] for o in orders[u]) * 1.0 for u in NEW]
        assert_cell(result, in_order, metric="funnel")

    def test_a_crossover_on_each_units_clock(self, engine):
        periods = [{"name": n, "start": f"{n}d", "end": f"{n + 2}d"} for n in (0, 2)]
        groups = {"old": {"variants": ["old", "new"]}, "new": {"variants": ["new", "old"]}}
        seen = source(
            engine, "zoned", [(u, SEEN[u], ("old", "new")[u % 2]) for u in UNITS], arm="TEXT"
        )
        keys = {"periods": periods, "groups": groups, "assignments": seen | {"group": "arm"}}
        result = run(engine, {"m": SPEND}, **keys)
        for n in (0, 2):
            ends = {u: clock(u) + (n + 2) * DAY for u in NEW}
            values = [spent(u, end - 2 * DAY, end) for u, end in ends.items() if end <= END]
            assert pick(result.cells, group="new", period=str(n)).value == pytest.approx(
                fmean(values)
            )

    def test_a_ramp(self, engine):
        even = {"old": 0.5, "new": 0.5}
        ramp = [{"start": day, "shares": even} for day in ("2026-03-23", "2026-03-26")]
        result = run(engine, {"m": SPEND}, ramp=ramp)
        phases = [[u for u in UNITS if (SEEN[u] < START + 3 * DAY) == early] for early in (0, 1)]
        means = [fmean(spent(u, clock(u), END) for u in phase if u % 2) for phase in phases]
        wanted = fmean(means, list(map(len, phases)))
        assert pick(result.cells, group="new").value == pytest.approx(wanted)
