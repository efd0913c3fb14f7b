"""The same data through lme4 and through tea-tasting."""

import statistics
import subprocess
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import duckdb

import forme_sql
from benchmarks.data import Spec, absolute_effect, normal, uniform
from benchmarks.timing import Figure, medians, require_close, times_faster

TWO_WEEKS: Spec = {
    "unit": "user_id",
    "control": "control",
    "events": {"table": "weeks", "period": "week", "variant": "variant"},
    "periods": [1, 2],
    "metrics": {"y": "AVG(SUM(y))"},
}


def make_weeks(database: duckdb.DuckDBPyConnection, scale: float) -> None:
    """A crossover with the variants on its rows, and half of the units missing from each week."""
    database.execute(f"""
        CREATE TABLE weeks AS SELECT
          user_id, week,
          IF(({uniform("user_id", 1)} < 0.5) = (week = 1), 'treatment', 'control') AS variant,
          10 + week + 0.1 * (variant = 'treatment')::INT
            + 4 * {normal("user_id", 2)} + 4 * {normal("2 * user_id + week", 3)} AS y
        FROM range(1, 3) AS w(week), range({int(1_000_000 * scale)}) AS u(user_id)
        WHERE {uniform("2 * user_id + week", 4)} < 0.5
    """)


def lme4(folder: Path, scale: float) -> Iterator[Figure]:
    with duckdb.connect(folder / "weeks.duckdb") as database:
        make_weeks(database, scale)
        database.execute("COPY weeks TO ?", [str(folder / "weeks.csv")])
        command = ["Rscript", str(Path(__file__).with_name("lmer.R")), str(folder / "weeks.csv")]
        printed = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
        effect, std_error, *fits = map(float, printed.split())
        # `precision` estimates what the mixed model does, and costs what the default does.
        for method, tolerance in (("precision", 0.1), ("robust", 2.0)):
            result = forme_sql.analyze(TWO_WEEKS, database, method=method)
            ours = absolute_effect(result, "y", "common_effect").estimate or 0
            require_close(f"the effect under {method}", ours, effect, tolerance * std_error)
        (seconds,) = medians(lambda: forme_sql.analyze(TWO_WEEKS, database), runs=9)
    work = "crossover of 1M units, variants on the rows, no `groups` listed"
    yield times_faster(work, "lme4's `lmer`, the fit alone", seconds, statistics.median(fits))


NAMES = [f"y{k}" for k in range(10)]
CUPED: Spec = {
    "unit": "user_id",
    "control": "0",
    "events": {"table": "users", "variant": "variant", "one_row_per_unit": True},
    "metrics": {y: {"sql": f"AVG({y})", "baseline": f"AVG({y}_before)"} for y in NAMES},
}


def make_users(database: duckdb.DuckDBPyConnection, scale: float) -> None:
    columns = ", ".join(
        f"10 + 2 * {normal('i', 2 * k)} AS {y}_before, 3 + 0.7 * {y}_before"
        f" + 0.01 * variant + {normal('i', 2 * k + 1)} AS {y}"
        for k, y in enumerate(NAMES)
    )
    database.execute(f"""
        CREATE TABLE users AS SELECT
          i AS user_id, ({uniform("i", 99)} < 0.5)::INT AS variant, {columns}
        FROM range({int(5_000_000 * scale)}) AS t(i)
    """)


def tea_tasting(folder: Path, scale: float) -> Iterator[Figure]:
    import ibis
    import tea_tasting as tea

    with duckdb.connect(folder / "users.duckdb") as database:
        make_users(database, scale)
        table = ibis.duckdb.from_connection(database).table("users")
        experiment = tea.Experiment({y: tea.Mean(y, f"{y}_before") for y in NAMES})

        def through_the_statement() -> forme_sql.Result:
            sql = forme_sql.to_sql(CUPED, connection=database)
            return forme_sql.fit(CUPED, database.execute(sql))

        theirs = experiment.analyze(table, 0)
        ways: dict[str, Callable[[], forme_sql.Result]] = {
            "": partial(forme_sql.analyze, CUPED, database),
            ", through the statement of `forme sql`": through_the_statement,
        }
        for way, analyse in ways.items():
            result = analyse()
            for y in NAMES:
                ours = absolute_effect(result, y, "cuped")
                error = ours.std_error or 0
                require_close(y, ours.estimate or 0, theirs[y].effect_size, 0.02 * error)
                their_error = theirs[y].effect_size / theirs[y].statistic
                require_close(f"the standard error of {y}", error, their_error, 0.01 * error)
            times = medians(analyse, lambda: experiment.analyze(table, 0), runs=7)
            work = f"CUPED, 5M units, 10 metrics, `one_row_per_unit`{way}"
            yield times_faster(work, f"tea-tasting {tea.__version__} through Ibis", *times)
