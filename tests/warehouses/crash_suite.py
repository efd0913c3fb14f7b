"""Kills and races, given a `database` fixture: a URL, and a function that reads a table there."""

import json
import signal

import forme_sql
from forme_sql.warehouses.base import QueryOptions
from forme_sql.warehouses.connect import connect
from tests.nightly import live
from tests.warehouses.conformance import nightly_suite
from tests.warehouses.engines import Engine
from tests.warehouses.nights import run_nights
from tests.warehouses.writes import result, rows_of, run_writers, write


class TestCrashes:
    def test_a_kill_part_way_leaves_earlier_results_whole(self, database):
        url, table, read = database
        earlier = [result(as_of="2026-03-22", value=0.1), result(value=0.2)]
        for each in earlier:
            write(url, table, each)
        # After the first DELETE, and after the last INSERT.
        for statement in (1, 8):
            assert run_writers(url, table, ("checkout", 0.3, statement)) == [-signal.SIGKILL]
            assert read() == [rows_of(*earlier)] * 4
        write(url, table, result(value=0.4))
        assert read() == [rows_of(earlier[0], result(value=0.4))] * 4

    def test_writers_at_once_lose_and_double_nothing(self, database):
        url, table, read = database
        writers = [("checkout", 0.1), ("checkout", 0.2), ("search", 0.3)]
        assert run_writers(url, table, *writers) == [0, 0, 0]
        search = result("search", value=0.3)
        assert read() in [[rows_of(result(value=value), search)] * 4 for value in (0.1, 0.2)]

    def test_state_survives_kills_and_runs_at_once(self, database):
        url, table, _ = database
        names, state = {name: f"{table}_{name}" for name in nightly_suite.TYPES}, f"{table}_state"
        with connect(url, QueryOptions(), writable=True) as warehouse:
            kinds = Engine(warehouse.dialect, None)
            kinds.spelling = {"DOUBLE": "FLOAT8"}
            for name, own in names.items():
                rows = kinds.select(nightly_suite.rows_between(name, -99, 99))
                warehouse.execute(f"CREATE TABLE {own} AS {rows}")
        spec = nightly_suite.spec(**names)

        def assert_right(*days):
            runs = [(live.night(each),) for each in days]
            for (as_of,), (status, cells) in zip(
                runs, run_nights(url, spec, state, *runs), strict=True
            ):
                assert status == 0
                live.assert_same_rows(
                    json.loads(cells), forme_sql.analyze(spec, url, as_of=as_of).cells
                )

        # Inside the first night's INSERT of pieces, and then inside a later night's DELETE.
        for days, statement, then in ((4, 3, [4]), (5, 2, [7, 7, 8, 6])):
            ((status, _),) = run_nights(url, spec, state, (live.night(days), statement))
            assert status == -signal.SIGKILL
            assert_right(*then)
        found = forme_sql.analyze(spec, url, as_of=live.night(10), state=state)
        assert not found.advice
        live.assert_same(found, forme_sql.analyze(spec, url, as_of=live.night(10)))
