"""Percentiles, caps, covariates and buckets, given `engine`."""

import math

import numpy as np
import pytest

import forme_sql
from tests.data import pick
from tests.warehouses.engines import DuckDBEngine, Table

UNITS = range(80)
ROWS = [
    (
        f"u{u}",
        None if i == 2 else 0.0 if u % 29 == 0 else round(40 * math.sin(u * 7 + i * i) + u, 3),
    )
    for u in UNITS[:74]
    for i in range(1 + u % 5)
]
PEOPLE = [
    (
        f"u{u}",
        "ab"[u % 2],
        None if u % 7 == 0 else u * u % 23,
        ["x", "y'", None][u % 3],
        "pq"[u // 40],
    )
    for u in UNITS
]
TOTALS = np.array([sum(x or 0 for who, x in ROWS if who == f"u{u}") for u in UNITS])


def run(engine, metrics, **keys):
    types = {"id": "TEXT", "arm": "TEXT", "age": "INTEGER", "town": "TEXT", "part": "TEXT"}
    spec = {
        "unit": "id",
        "control": "a",
        "dialect": "duckdb",
        "events": {"table": engine.load(Table({"id": "TEXT", "x": "DOUBLE"}, ROWS))},
        "assignments": {"table": engine.load(Table(types, PEOPLE)), "variant": "arm"},
        "metrics": metrics,
    }
    return forme_sql.analyze(spec | keys, engine.connection)


class TestPercentilesCapsAndCovariates:
    def test_percentiles_over_rows_and_units_in_segments(self, engine):
        metrics = {"low": "PERCENTILE(x, 0.15)", "units": "MEDIAN(SUM(x))"}
        result = run(engine, metrics, segments=["part"])
        for part, units in ((None, UNITS[1:74:2]), ("q", UNITS[41:74:2])):
            rows = [x for who, x in ROWS if int(who[1:]) in units and x is not None]
            wanted = {"low": np.quantile(rows, 0.15), "units": np.median(TOTALS[units])}
            for metric, value in wanted.items():
                cell = pick(result.cells, metric=metric, group="b", segment_value=part)
                assert cell.value == pytest.approx(value, rel=5e-4)

    def test_the_standard_error_of_a_median_over_units(self, engine):
        cell = pick(run(engine, {"m": "MEDIAN(SUM(x))"}).cells, group="b")
        values = TOTALS[1:74:2]
        size, reach = len(values), len(values) / 6 / (len(values) - 1)
        slope = np.diff(np.quantile(values, [0.5 - reach, 0.5 + reach]))[0] * 3
        # The middle one of the 37 counts as half below, and 3 more of the 40 units have no row.
        variance = (size - 1) / 4 / 39 / 40 / (size / 40) ** 2
        assert cell.std_error == pytest.approx(slope * variance**0.5, rel=1e-6)

    def test_permuted_buckets_are_those_of_duckdb(self, engine, duck):
        results = [
            run(each, {"m": "SUM(x * x * x) / UNITS()"}, inference="permutation")
            for each in (engine, DuckDBEngine(duck))
        ]
        here, there = (pick(result.estimates, scale="absolute") for result in results)
        assert here.inference == "permutation"
        assert (here.ci_low, here.p_value) == pytest.approx((there.ci_low, there.p_value))

    def test_a_cap(self, engine):
        cell = pick(run(engine, {"m": {"sql": "SUM(x) / UNITS()", "cap": "p80"}}).cells, group="b")
        cap, own = np.quantile(TOTALS[TOTALS > 0], 0.8), TOTALS[1::2]
        wanted = cap, own.clip(max=cap).mean(), (own > cap).sum()
        assert (cell.cap, cell.value, cell.capped_units) == pytest.approx(wanted, rel=5e-4)

    def test_covariates(self, engine):
        result = run(engine, {"m": "SUM(x) / UNITS()"}, covariates=["age", "town"])
        x = [
            [arm == "b", 1, age or 0, age is None, town == "x", town is None]
            for _, arm, age, town, _ in PEOPLE
        ]
        wanted = np.linalg.lstsq(np.array(x, float), TOTALS, rcond=None)[0][0]
        assert pick(result.estimates, model="cuped", scale="absolute").estimate == pytest.approx(
            wanted, abs=0.5
        )
