"""The A/B test that teams run, against its floor: on DuckDB, and on Postgres and Spark."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import duckdb

import forme_sql
from benchmarks.data import FIVE_METRICS, Spec, uniform
from benchmarks.servers import start_postgres, start_spark
from benchmarks.timing import Figure, medians, require_close, times_as_long

USERS, ENROLLED, ROWS = 5_000_000, 1_000_000, 10_000_000
WORK = "A/B with a baseline: text ids, exposure times, NULL revenue, a fifth enrolled"
# The least that any SQL must do: no periods, no exposure times, no checks and no standard errors.
FLOOR = """
    SELECT variant, SUM(n), SUM(revenue), SUM(clicks), SUM(pageviews), SUM(latency_ms)
    FROM (
      SELECT variant, user_id, COUNT(*) AS n, SUM(revenue) AS revenue, SUM(clicks) AS clicks,
        SUM(pageviews) AS pageviews, SUM(latency_ms) AS latency_ms
      FROM events JOIN exposures USING (user_id)
      WHERE event_ts >= TIMESTAMP '2026-03-02 00:00:00'
        AND event_ts < TIMESTAMP '2026-03-30 00:00:00'
      GROUP BY variant, user_id
    ) AS units
    GROUP BY variant
"""
EXPERIMENT: Spec = {
    "unit": "user_id",
    "control": "control",
    "events": {"table": "events", "time": "event_ts"},
    "assignments": {"table": "exposures", "variant": "variant", "time": "exposed_at"},
    "periods": [
        {"name": "before", "start": "2026-03-02", "end": "2026-03-16", "role": "baseline"},
        {"name": "test", "start": "2026-03-16", "end": "2026-03-30"},
    ],
    "metrics": FIVE_METRICS
    | {
        "revenue": "SUM(revenue) / UNITS()",
        "conversion": "COUNT(DISTINCT CASE WHEN revenue > 0 THEN user_id END) / UNITS()",
        "capped_revenue": "SUM(LEAST(SUM(revenue), 500)) / UNITS()",
    },
}


def make_events(
    database: duckdb.DuckDBPyConnection, users: int, rows: int, first: str, days: int
) -> None:
    """In order of time, with revenue on a tenth of them."""
    database.execute(f"""
        CREATE TABLE events AS SELECT
          'user-' || hash(i) % {users} AS user_id,
          TIMESTAMP '{first}' + to_seconds(floor(i / {rows} * {days} * 86400)) AS event_ts,
          IF({uniform("i", 2)} < 0.1, round(-80 * ln({uniform("i", 3)}), 2), NULL) AS revenue,
          floor(3 * {uniform("i", 4)})::INT AS clicks,
          floor(2 + 8 * {uniform("i", 5)})::INT AS pageviews,
          round(100 + 400 * {uniform("i", 6)}, 1) AS latency_ms
        FROM range({rows}) AS t(i)
    """)


def make_tables(database: duckdb.DuckDBPyConnection, scale: float) -> None:
    """Four weeks of events. Users enter over the last two."""
    users = int(USERS * scale)
    make_events(database, users, int(ROWS * scale), first="2026-03-02", days=28)
    database.execute(f"""
        CREATE TABLE exposures AS SELECT
          'user-' || i AS user_id, IF({uniform("i", 30)} < 0.5, 'control', 'new') AS variant,
          TIMESTAMP '2026-03-16' + to_seconds(floor({uniform("i", 31)} * 14 * 86400)) AS exposed_at
        FROM range(0, {users}, {USERS // ENROLLED}) AS t(i)
    """)


def _against_floor(
    where: str, connection: object, run: Callable[[str], Any], runs: int
) -> Iterator[Figure]:
    counted = "WHERE event_ts >= exposed_at AND variant = 'new'"
    ((revenue,),) = run(f"SELECT SUM(revenue) FROM events JOIN exposures USING (user_id) {counted}")
    result = forme_sql.analyze(EXPERIMENT, connection)
    cell = next(c for c in result.cells if (c.metric, c.variant) == ("revenue", "new"))
    total = (cell.value or 0) * result.units.by_group["new"]
    require_close("revenue", total, revenue, 1e-9 * revenue)
    times = medians(
        lambda: forme_sql.analyze(EXPERIMENT, connection), lambda: run(FLOOR), runs=runs
    )
    yield times_as_long(f"{WORK}, on {where}", "the floor", *times)


def ordinary(folder: Path, scale: float) -> Iterator[Figure]:
    with duckdb.connect(folder / "ordinary.duckdb") as database:
        make_tables(database, scale)
        yield from _against_floor("DuckDB", database, lambda sql: database.sql(sql).fetchall(), 7)


def postgres(folder: Path, scale: float) -> Iterator[Figure]:
    import psycopg

    columns = {
        "events": "user_id TEXT, event_ts TIMESTAMP, revenue FLOAT8, clicks INT, pageviews INT, "
        "latency_ms FLOAT8",
        "exposures": "user_id TEXT, variant TEXT, exposed_at TIMESTAMP",
    }
    with start_postgres() as url, psycopg.connect(url, autocommit=True) as connection:
        with duckdb.connect() as database:
            make_tables(database, scale)
            for name, types in columns.items():
                database.execute(f"COPY {name} TO ? (HEADER false)", [str(folder / "rows.csv")])
                connection.execute(f"CREATE UNLOGGED TABLE {name} ({types})")
                with connection.cursor().copy(f"COPY {name} FROM STDIN (FORMAT csv)") as copy:
                    copy.write((folder / "rows.csv").read_bytes())
        connection.execute("VACUUM ANALYZE")
        connection.execute("SET work_mem = '256MB'")
        yield from _against_floor(
            "Postgres", connection, lambda sql: connection.execute(sql).fetchall(), 3
        )


def spark(folder: Path, scale: float) -> Iterator[Figure]:
    with start_spark(folder) as session:
        with duckdb.connect() as database:
            make_tables(database, scale)
            for name in ("events", "exposures"):
                path = str(folder / f"{name}.parquet")
                database.execute(f"COPY {name} TO ?", [path])
                session.read.parquet(path).createTempView(name)
        yield from _against_floor("local Spark", session, lambda sql: session.sql(sql).collect(), 3)
