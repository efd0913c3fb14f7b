"""Results to write, and writers in processes of their own.

As a program: python -m tests.warehouses.writes URL TABLE EXPERIMENT VALUE [KILL_AT]
"""

import os
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

from forme_sql.results.rows import Cell, Check, Decision, Estimate
from forme_sql.warehouses import result_tables, statements
from forme_sql.warehouses.base import QueryOptions
from forme_sql.warehouses.connect import connect
from forme_sql.warehouses.result_tables import write_result

SUFFIXES = ("", "_checks", "_cells", "_decisions")


def result(experiment="checkout", as_of="2026-03-23", value=0.5, metrics=("a", "b"), checks=True):
    """One row a metric in each table, with `value` in one column of each."""
    return SimpleNamespace(
        experiment=experiment,
        as_of=as_of,
        design="ab",
        method="robust",
        correction="none",
        alpha=0.05,
        sequential=False,
        partial=False,
        recommendations=[],
        daily=None,
        estimates=[
            Estimate(
                *(metric, None, None, "new", "ttest", "effect", None, "absolute"),
                *(value, 0.1, None, 0.3, 0.7, 1e-300, 1e-300, True, None),
            )
            for metric in metrics
        ],
        checks=[
            Check("presence", m, None, None, value, True, "Fine.", "passed")
            for m in metrics
            if checks
        ],
        cells=[Cell(m, None, None, "A", None, "new", 10, value, 0.1, None) for m in metrics],
        decisions=[
            Decision(m, "new", "higher", "ttest", "Why.", "win", value, None) for m in metrics
        ],
    )


def write(connection, table, result):
    with connect(connection, QueryOptions(result.experiment), writable=True) as warehouse:
        return write_result(warehouse, table, result)


def as_format_1():
    """Inside this, tables are made and written as they were before checks had a status."""

    def earlier(tables):
        return {p: {n: k for n, k in each.items() if n != "status"} for p, each in tables.items()}

    layouts = {
        name: earlier(getattr(result_tables, name)) for name in ("_COLUMNS", "TABLE_COLUMNS")
    }
    return patch.multiple(result_tables, FORMAT=1, **layouts)


def stored(engine, table):
    """Each table's rows, as sorted (experiment, as-of date, metric, value)."""
    tables = []
    for suffix, value in zip(
        SUFFIXES, ("estimate", "p_value", "value", "control_value"), strict=True
    ):
        rows = engine.execute(f"SELECT experiment, as_of, metric, {value} FROM {table}{suffix}")
        tables.append(sorted((name, str(day), metric, x) for name, day, metric, x in rows))
    return tables


def rows_of(*results):
    """What `stored` should find in a table after these results were written."""
    return sorted(
        (each.experiment, each.as_of, row.metric, row.estimate)
        for each in results
        for row in each.estimates
    )


def run_writers(url, table, *writers):
    """Start a process for each, let them all go at once, and return their exit statuses."""
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", __name__, str(url), table, *map(str, arguments)],
            cwd=Path(__file__).parents[2],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        for arguments in writers
    ]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        process.stdin.close()
        process.stdout.close()
    return [process.wait(60) for process in processes]


def main(url, table, experiment, value, kill_at=None):
    replace = statements.replace

    def until_killed(*arguments):
        for number, statement in enumerate(replace(*arguments), 1):
            yield statement
            if str(number) == kill_at:
                os.kill(os.getpid(), signal.SIGKILL)

    statements.replace = until_killed
    print("ready", flush=True)
    sys.stdin.read()
    write(url, table, result(experiment, value=float(value)))


if __name__ == "__main__":
    main(*sys.argv[1:])
