"""The conformance suite, given the `engine` fixture."""

import statistics
from dataclasses import replace
from datetime import UTC, date, datetime
from unittest.mock import patch

import pytest

import forme_sql
from forme_sql.sql.dialects import get_dialect
from forme_sql.warehouses.base import QueryOptions
from forme_sql.warehouses.connect import connect
from tests.warehouses.conformance import data
from tests.warehouses.conformance.agreement import (
    analyze,
    assert_same,
    check,
    in_zone,
    reference,
    spec_of,
)
from tests.warehouses.conformance.cases import AB, CASES, DESIGNS, Case
from tests.warehouses.engines import Table

KINDS = {
    "INTEGER": "integer",
    "DATE": "date",
    "TIMESTAMP": "datetime",
    "TIMESTAMPTZ": "timestamptz",
    "BOOLEAN": "boolean",
}


class TestConformance:
    @pytest.mark.parametrize("name", CASES)
    def test_analyze(self, engine, name):
        result = check(CASES[name], engine)
        assert name not in DESIGNS or result.design == name

    @pytest.mark.parametrize(
        ("name", "stated"),
        [
            ("crossover", False),
            ("awkward_labels", False),
            ("date_column", True),
            ("zoned_column", False),
            ("zoned_events_datetime_exposure", True),
            ("numeric_types", True),
        ],
    )
    def test_sql_with_no_connection_and_then_fit(self, engine, name, stated):
        case = CASES[name]
        spec = spec_of(case, engine.load)
        for source in ("events", "assignments") if stated else ():
            types = getattr(getattr(case, source), "types", {})
            spec[source]["columns"] = {c: KINDS[kind] for c, kind in types.items() if kind in KINDS}
        sql = forme_sql.to_sql(spec, dialect=engine.dialect)
        with (
            in_zone(engine, case.zones[0]),
            connect(engine.connection, QueryOptions()) as warehouse,
        ):
            moments = warehouse.run(sql)
        rows = [dict(zip(moments.columns, row, strict=True)) for row in moments.rows]
        assert_same(forme_sql.fit(spec, rows), analyze(case, reference()))

    def test_groups_inferred_from_a_query_with_a_baseline_expression(self, engine):
        def run(engine):
            spec = spec_of(CASES["awkward_labels"], engine.load)
            query = f"SELECT * FROM {spec['events']['table']} WHERE week = 'week1' -- one week"
            spec |= {
                "events": {"query": query, "variant": "arm"},
                "metrics": {"clicks": {"sql": "AVG(SUM(clicks))", "baseline": "AVG(SUM(views))"}},
                "groups": {},
                "periods": [],
            }
            return forme_sql.analyze(spec, engine.connection)

        result = run(engine)
        assert result.design == "cuped"
        assert_same(result, run(reference()))

    def test_a_median_within_a_unit(self, engine):
        case = Case(AB, ("week1",), {"AVG(MEDIAN(revenue))": data.per_unit(statistics.median)})
        if engine.dialect == "bigquery":
            with pytest.raises(forme_sql.FormeError, match="bigquery has no exact MEDIAN"):
                analyze(case, engine)
        else:
            check(case, engine)

    def test_as_of(self, engine):
        counted = [row for row in data.EVENTS if row.ts < datetime(2026, 3, 20)]
        case = replace(CASES["zoned_column"], counted=counted, zones=("Asia/Kolkata",))
        assert check(case, engine, as_of=date(2026, 3, 20)).partial

    def test_an_hour_that_the_connections_zone_repeats(self, engine):
        """Los Angeles has 01:30 twice on this day: at 08:30 and at 09:30 UTC."""
        at = [datetime(2026, 11, 1, hour, 30) for hour in (8, 9)]
        case = Case(
            AB,
            metrics={"AVG(COUNT(*))": None},
            events=Table(
                {"user_id": "BIGINT", "ts": "TIMESTAMPTZ"},
                [(unit, time.replace(tzinfo=UTC)) for unit in data.UNITS for time in at],
            ),
            assignments=data.assignments(
                AB, seen=("TIMESTAMP", lambda _: datetime(2026, 11, 1, 9))
            ),
            assignment_keys={"group": "bucket", "time": "seen"},
            keys={"periods": []},
        )
        with engine.in_zone("America/Los_Angeles"):
            assert [cell.value for cell in analyze(case, engine).cells] == [1, 1]

    def test_moments_dealt_over_several_rows(self, engine):
        """What a narrow warehouse does with many metrics, here at a size that is quick."""
        narrow = replace(get_dialect(engine.dialect), max_stored_columns=10)
        case = CASES["segments"]
        with patch("forme_sql.sources.opening.get_dialect", return_value=narrow):
            result = analyze(case, engine)
        assert "forme_parts" in result.query.sql
        assert_same(result, analyze(case, reference()))

    def test_200_metrics(self, engine):
        def value(n):
            return lambda rows, units: sum(row.clicks + n for row in rows) / units

        metrics = {f"SUM(clicks + {n}) / UNITS()": value(n) for n in range(200)}
        assert len(check(Case(AB, ("week1",), metrics), engine).decisions) == 200
