"""Three nights of `state`, and daily results, given `client`. Each equals a full run on DuckDB."""

from datetime import UTC

import duckdb
import pandas as pd

import forme_sql
from tests.nightly import live
from tests.warehouses.engines import Table

TABLES = live.make_tables(seed=1, users=60)
TYPES = {
    "orders": {"id": "TEXT", "ts": "TIMESTAMPTZ", "amount": "DOUBLE"},
    "exposures": {"id": "TEXT", "ts": "TIMESTAMPTZ", "arm": "TEXT"},
}
METRICS = {"basket": "AVG(AVG(amount))", "bought_2d": live.WINDOWED["bought_2d"]}


def rows_between(name, after, until):
    rows = TABLES[name].query(f"{after} <= arrives < {until}")
    rows = rows.assign(ts=rows.ts.dt.tz_localize(UTC))[list(TYPES[name])].astype(object)
    return Table(TYPES[name], [[None if pd.isna(x) else x for x in row] for row in rows.values])


def spec(orders="orders", exposures="exposures", **keys):
    return live.spec(
        dialect="duckdb",
        sources={"orders": {"table": orders, "time": "ts"}},
        assignments={"table": exposures, "variant": "arm", "time": "ts"},
        metrics=METRICS,
        covariates=[],
        inference="normal",
        **keys,
    )


def in_full(days, **options):
    with duckdb.connect() as database:
        live.load(database, TABLES, days, "timezone('UTC', ts)")
        return forme_sql.analyze(spec(), database, as_of=live.night(days), **options)


def three_nights(engine):
    names, state, before = (
        {name: engine.new_name(name) for name in TYPES},
        engine.new_name("s"),
        -99,
    )
    for days in (5, 6, 9):
        for name, table in names.items():
            engine.append(table, rows_between(name, before, days), is_new=before < 0)
        found = forme_sql.analyze(
            spec(**names), engine.connection, as_of=live.night(days), state=state
        )
        assert not found.advice
        live.assert_same(found, in_full(days))
        before = days


def each_date(engine, **options):
    names = {name: engine.load(rows_between(name, -99, 6)) for name in TYPES}
    found = forme_sql.analyze(
        spec(**names), engine.connection, as_of=live.night(6), daily=True, **options
    )
    expected = in_full(6, daily=True).daily
    assert list(found.daily) == list(expected)
    for day, rows in expected.items():
        live.assert_same_rows(found.daily[day], rows)
    return found


class TestNightly:
    def test_three_nights(self, client):
        three_nights(client)

    def test_daily_results_are_written(self, client):
        table = client.new_name("results")
        found = each_date(client, write=table)
        dates = client.execute(f"SELECT as_of, COUNT(*) FROM {table}_daily GROUP BY as_of")
        assert {str(d): n for d, n in dates} == {d: len(rows) for d, rows in found.daily.items()}
