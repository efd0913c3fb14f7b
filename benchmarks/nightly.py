"""Night 28 of a 28-day test with a 28-day look-back, and all 28 dates at once."""

import shutil
import statistics
from collections.abc import Iterator
from datetime import date, timedelta
from functools import partial
from pathlib import Path

import duckdb
import sqlglot
from sqlglot import exp

import forme_sql
from benchmarks.data import Spec, absolute_effect, uniform
from benchmarks.ordinary import EXPERIMENT, make_events
from benchmarks.timing import Figure, medians, require_close, seconds, times_as_long
from forme_sql.warehouses.base import QueryOptions, Rows
from forme_sql.warehouses.duckdb import DuckDB

ROWS, START = 30_000_000, date(2026, 3, 2)
TEST: Spec = EXPERIMENT | {"periods": [], "start": START, "end": "2026-03-30", "lookback": "28d"}


def make_tables(database: duckdb.DuckDBPyConnection, scale: float, rows_a_unit: int) -> None:
    """Eight weeks of events. Half of the users enter the experiment, evenly over the last four."""
    users = int(ROWS * scale) // max(rows_a_unit, 100)
    make_events(database, users, users * rows_a_unit, first="2026-02-02", days=56)
    database.execute(f"""
        CREATE TABLE exposures AS SELECT
          'user-' || i AS user_id, IF({uniform("i", 30)} < 0.5, 'control', 'new') AS variant,
          TIMESTAMP '2026-03-02' + to_seconds(floor({uniform("i", 31)} * 28 * 86400)) AS exposed_at
        FROM range(0, {users}, 2) AS t(i)
    """)


def nightly(folder: Path, scale: float) -> Iterator[Figure]:
    for rows_a_unit in (100, 1_000):
        yield from _night_28(folder, scale, rows_a_unit)


def _night_28(folder: Path, scale: float, rows_a_unit: int) -> Iterator[Figure]:
    before, tonight = folder / f"night_27_{rows_a_unit}.duckdb", folder / "night_28.duckdb"
    with duckdb.connect(before) as database:
        make_tables(database, scale, rows_a_unit)
        database.execute("ALTER TABLE exposures RENAME TO all_exposures")
        earlier = []
        # The last nights are run in turn, so that the state is as a nightly job leaves it.
        for night in (26, 27, 28):
            day = START + timedelta(days=night)
            known = f"FROM all_exposures WHERE exposed_at < '{day}'"
            database.execute(f"CREATE OR REPLACE TABLE exposures AS {known}")
            if night < 28:
                run = partial(forme_sql.analyze, TEST, database, as_of=day, state="state")
                earlier.append(seconds(run))
    times = []
    for _ in range(3):
        shutil.copy(before, tonight)
        with duckdb.connect(tonight) as database:
            run = partial(forme_sql.analyze, TEST, database, as_of=day)
            full = run()  # which brings the events into memory, for both
            times.append([seconds(partial(run, state="state")), seconds(run)])
            kept = run(state="state")
    ours, theirs = (absolute_effect(each, "revenue", "cuped").estimate for each in (kept, full))
    require_close("revenue", ours or 0, theirs or 1, 1e-9)
    work = f"night 28 with `--state`, {rows_a_unit:,} rows a unit"
    night_28, in_full = map(statistics.median, zip(*times, strict=True))
    yield times_as_long(work, "a full run", night_28, in_full)
    yield times_as_long("building that state from nothing", "a full run", earlier[0], in_full)
    yield _rows_read(before, work, day)


def _rows_read(path: Path, work: str, day: date) -> Figure:
    counts = []
    with duckdb.connect(path) as database:
        for state in ("state", None):
            warehouse = _Counting(database, QueryOptions())
            forme_sql.analyze(TEST, warehouse, as_of=day, state=state)
            counts.append(warehouse.rows)
    detail = "{:,} against {:,}".format(*counts)
    return Figure(work, "a full run", f"{counts[0] / counts[1]:.1%} of the event rows", detail)


class _Counting(DuckDB):
    """Before each statement, counts the rows that its scan of the events lets through."""

    rows = 0

    def run(self, select: str) -> Rows:
        is_ours = "forme_events_scan" in select
        scans = sqlglot.parse_one(select, "duckdb").find_all(exp.CTE) if is_ours else ()
        for scan in (each.this for each in scans if each.alias == "forme_events_scan"):
            if scan.find(exp.Table).name == "events":
                self.rows += super().run(f"SELECT COUNT(*) FROM ({scan.sql('duckdb')})").rows[0][0]
        return super().run(select)


def daily(folder: Path, scale: float) -> Iterator[Figure]:
    for rows_a_unit in (100, 10):
        with duckdb.connect(folder / f"daily_{rows_a_unit}.duckdb") as database:
            make_tables(database, scale, rows_a_unit)
            times = medians(
                lambda: forme_sql.analyze(TEST, database, daily=True),
                lambda: forme_sql.analyze(TEST, database),
                runs=3,
            )
        yield times_as_long(
            f"28 dates with `--daily`, {rows_a_unit} rows a unit", "one analysis", *times
        )
