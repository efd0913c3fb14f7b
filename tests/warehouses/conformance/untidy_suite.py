"""Data as it really comes, where the statement itself must get it right, given `engine`."""

from datetime import UTC, datetime, timedelta
from statistics import fmean

import pytest

import forme_sql
from forme_sql import FormeError
from forme_sql.warehouses.base import QueryOptions
from forme_sql.warehouses.connect import connect
from tests.warehouses.engines import Table

UNITS = range(60)
START, END = datetime(2026, 5, 4), datetime(2026, 5, 11)
WEEK = {"name": "week", "start": START, "end": END}
ARMS = ("old", "new")


def arm(unit):
    return ARMS[unit % 2]


def exposed(unit):
    return START + timedelta(days=unit // 2 % 5, hours=9 + unit // 2 % 7, minutes=unit // 2)


def amount(unit):
    """Two units in three buy nothing."""
    return None if unit % 3 else 10.0 + unit


def exposures(kind="TIMESTAMP", more=(), time=exposed):
    rows = [(f"u{u}", arm(u), time(u)) for u in UNITS]
    return Table({"id": "TEXT", "arm": "TEXT", "seen": kind}, [*rows, *more])


def orders(time, kind="TIMESTAMP", more=()):
    """The last ten units have no row at all."""
    rows = [(f"u{u}", time(u), amount(u)) for u in UNITS[:50]]
    return Table({"id": "TEXT", "ts": kind, "x": "DOUBLE"}, [*rows, *more])


def per_unit(value=lambda x: x):
    return [
        fmean(value(amount(u)) if amount(u) and u < 50 else 0 for u in UNITS if arm(u) == each)
        for each in ARMS
    ]


def spec_for(engine, events, assignments, event_keys=(), assignment_keys=(), **keys):
    return {
        "unit": "id",
        "control": "old",
        "dialect": "duckdb",
        "events": {"table": engine.load(events), "time": "ts", **dict(event_keys)},
        "assignments": {"table": engine.load(assignments), "variant": "arm", "time": "seen"}
        | dict(assignment_keys),
        "periods": [WEEK],
        "metrics": {"m": "SUM(x) / UNITS()"},
    } | keys


def run(engine, *tables, as_of=None, **keys):
    return forme_sql.analyze(spec_for(engine, *tables, **keys), engine.connection, as_of=as_of)


def values(result, metric="m", period="week"):
    return [c.value for c in result.cells if (c.metric, c.period) == (metric, period)]


def check(result, name):
    return next((each for each in result.checks if each.check == name), None)


def soon_after(unit):
    return exposed(unit) + timedelta(minutes=20)


def in_utc(time):
    return lambda unit: time(unit).replace(tzinfo=UTC)


class TestUntidyData:
    @pytest.mark.parametrize("dialect", ["duckdb", "snowflake"])
    def test_a_cap_keeps_a_missing_value_missing(self, engine, dialect):
        metrics = {
            "unreached": ("SUM(LEAST(SUM(x), 500)) / UNITS()", per_unit()),
            "reached": ("SUM(LEAST(30, SUM(x))) / UNITS()", per_unit(lambda x: min(x, 30))),
            "of_rows": ("SUM(LEAST(x, 3 * 10)) / UNITS()", per_unit(lambda x: min(x, 30))),
            "floor": ("SUM(GREATEST(x, -5)) / UNITS()", per_unit()),
            "both": (
                "SUM(GREATEST(LEAST(x, 30), 20)) / UNITS()",
                per_unit(lambda x: sorted([20, x, 30])[1]),
            ),
        }
        sql = {name: text for name, (text, _) in metrics.items()}
        result = run(engine, orders(soon_after), exposures(), metrics=sql, dialect=dialect)
        for name, (_, expected) in metrics.items():
            assert values(result, name) == pytest.approx(expected), name

    def test_only_rows_that_assign_a_variant_in_time_count(self, engine):
        shipped = [(f"u{u}", "new", END + timedelta(hours=u)) for u in [*UNITS, 99]]
        unassigned_yet = [(f"u{u}", None, START) for u in UNITS]
        before = [(f"u{u}", exposed(u) - timedelta(hours=2), 1000.0) for u in UNITS[:10]]
        events, log = orders(soon_after, more=before), exposures(more=shipped + unassigned_yet)
        result = run(engine, events, log)
        assert values(result) == pytest.approx(per_unit())
        assert result.units.excluded == {"exposed_too_late": 1}
        assert result.units.rows_left_out == {"before_exposure": 10}
        longer = [WEEK | {"end": END + timedelta(days=7)}]
        so_far = run(engine, events, log, periods=longer, as_of=END.date())
        assert values(so_far) == pytest.approx(per_unit())

    def test_a_baseline_ends_at_the_units_exposure(self, engine):
        """The file says that the experiment starts on the 6th, and exposures began on the 4th."""
        middle = START + timedelta(days=2)
        periods = [
            {
                "name": "before",
                "start": START - timedelta(days=7),
                "end": middle,
                "role": "baseline",
            },
            WEEK | {"start": middle},
        ]
        earlier = [(f"u{u}", START - timedelta(hours=u + 1), float(u)) for u in UNITS]
        result = run(engine, orders(soon_after, more=earlier), exposures(), periods=periods)
        assert values(result, period="before") == pytest.approx([29, 30])
        cut = sum(soon_after(u) < middle for u in UNITS[:50])
        assert result.units.rows_left_out == {"baseline_after_exposure": cut}
        assert check(result, "baseline_overlap").status == "warning"

    def test_days_stored_as_midnight_keep_the_day_of_exposure(self, engine):
        tables = orders(lambda u: exposed(u).replace(hour=0, minute=0)), exposures()
        found = run(engine, *tables)
        assert values(found) == pytest.approx(per_unit())
        assert check(found, "clocks").status == "warning"
        stated = run(engine, *tables, event_keys={"time_format": "date"})
        assert (values(stated), check(stated, "clocks")) == (pytest.approx(per_unit()), None)

    def test_stored_moments_of_such_days_fail_a_check(self, engine):
        later = [(f"u{u}", END - timedelta(days=1), float(u)) for u in UNITS]
        events = orders(lambda u: exposed(u).replace(hour=0, minute=0), more=later)
        spec = spec_for(engine, events, exposures())
        with connect(engine.connection, QueryOptions()) as warehouse:
            moments = warehouse.run(forme_sql.to_sql(spec, connection=engine.connection))
        rows = [dict(zip(moments.columns, row, strict=True)) for row in moments.rows]
        failure = check(forme_sql.fit(spec, rows), "clocks")
        assert (failure.status, "`time_format: date`" in failure.message) == ("failed", True)

    def test_zone_less_utc_events_against_zoned_exposures(self, engine):
        later = [(f"u{u}", END - timedelta(hours=9, minutes=u), 0.01 * (u % 2)) for u in (58, 59)]
        tables = orders(soon_after, more=later), exposures("TIMESTAMPTZ", time=in_utc(exposed))
        unsure = run(engine, *tables, timezone="Europe/Paris")
        assert check(unsure, "clocks").status == "failed"
        assert "`timezone: UTC`" in check(unsure, "clocks").message
        sure = run(engine, *tables, timezone="Europe/Paris", event_keys={"timezone": "UTC"})
        assert values(sure) == pytest.approx([per_unit()[0], per_unit()[1] + 0.01 / 30])
        assert check(sure, "clocks") is None

    def test_sources_in_two_zones(self, engine):
        """Tokyo is nine hours ahead of UTC, so these orders follow their exposures."""
        before = [(f"u{u}", exposed(u) - timedelta(minutes=20), 1000.0) for u in UNITS]
        in_tokyo = exposures(time=lambda u: exposed(u) + timedelta(hours=9))
        keys = {"assignment_keys": {"timezone": "Asia/Tokyo"}}
        result = run(engine, orders(soon_after, more=before), in_tokyo, **keys)
        assert values(result) == pytest.approx(per_unit())

    @pytest.mark.parametrize("stated", [{"ts": "timestamptz"}, {"ts": "date"}, {"id": "integer"}])
    def test_a_stated_kind_that_contradicts_the_real_one_is_refused(self, engine, stated):
        with pytest.raises(FormeError, match=r"events\.columns\..*the warehouse holds"):
            run(engine, orders(soon_after), exposures(), event_keys={"columns": stated})

    def test_groups_that_entered_at_different_times_get_no_verdict(self, engine):
        def ramped(unit):
            return START + timedelta(days=3 * (unit % 2), hours=unit)

        events = orders(lambda u: END - timedelta(minutes=u + 1))
        result = run(engine, events, exposures(time=ramped))
        assert "entered 3 days later" in check(result, "entry_times").message
        assert result.decisions[0].verdict == "inconclusive"
        assert check(run(engine, events, exposures()), "entry_times").status == "passed"

    @pytest.mark.parametrize("groups", [{}, {name: {"variants": name} for name in ARMS}])
    def test_stray_labels_are_left_out_counted_and_named(self, engine, groups):
        strays = [("u70", "undefined", START), ("u71", "old", START), ("u71", "OLD", START)]
        result = run(engine, orders(soon_after), exposures(more=strays), groups=groups)
        assert values(result) == pytest.approx(per_unit())
        assert result.units.excluded == {"unknown_variant": 2}
        named = check(result, "unknown_labels")
        assert (named.status, "'undefined'" in named.message, "'OLD'" in named.message) == (
            "warning",
            True,
            True,
        )
