"""A nightly run in a process of its own, which prints its cells.

As a program: python -m tests.warehouses.nights URL SPEC_JSON STATE AS_OF [KILL_AT]
"""

import json
import os
import signal
import subprocess
import sys
from itertools import count
from pathlib import Path

import forme_sql
from forme_sql.warehouses.duckdb import DuckDB
from forme_sql.warehouses.postgres import Postgres


def run_nights(url, spec, state, *runs):
    """Start a process for each (as_of, kill_at), all at once. Returns statuses and outputs."""
    command = [sys.executable, "-m", __spec__.name, str(url), json.dumps(spec), state]
    root = Path(__file__).parents[2]
    started = [
        subprocess.Popen([*command, *map(str, run)], cwd=root, stdout=subprocess.PIPE)
        for run in runs
    ]
    return [(process.communicate()[0], process.returncode)[::-1] for process in started]


def die_after(writes):
    """Kill this process just after its nth INSERT or DELETE, which it has not yet committed."""
    numbers = count(1)
    for driver in (DuckDB, Postgres):

        def execute(self, statement, plain=driver._execute):
            found = plain(self, statement)
            if statement.startswith(("INSERT", "DELETE")) and next(numbers) == writes:
                os.kill(os.getpid(), signal.SIGKILL)
            return found

        driver._execute = execute


if __name__ == "__main__":
    url, spec, state, as_of, *kill_at = sys.argv[1:]
    if kill_at:
        die_after(int(kill_at[0]))
    result = forme_sql.analyze(json.loads(spec), url, as_of=as_of, state=state)
    print(json.dumps(result.cells))
