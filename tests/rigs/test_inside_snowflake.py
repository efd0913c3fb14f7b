"""The wheel as a zip, in environments that have no DuckDB and the newest sqlglot."""

import json
import re
import subprocess
import sys

import pytest

from tests.rigs.servers import ROOT, python_of
from tests.warehouses.conformance.agreement import analyze, reference, spec_of
from tests.warehouses.conformance.cases import CASES, Case

PRELUDE = """
import importlib.util, json, sys
sys.path.insert(0, "forme_sql.zip")
if importlib.util.find_spec("snowflake.snowpark"):
    import zoneinfo
    zoneinfo.reset_tzpath([])  # a procedure has no zone files but those of its packages
import forme_sql
assert "forme_sql.zip" in forme_sql.__file__
assert not importlib.util.find_spec("duckdb")
options = json.loads(sys.argv[1])
"""
# As Snowflake calls a procedure's handler.
CALL = """
from snowflake.snowpark import Session
session = Session.builder.configs(options).create()
sys._xoptions["snowflake_import_directory"] = "./"
print(run(session))
result = forme_sql.analyze("checkout.yml", connection=session)
assert "common_effect" in result._repr_html_()
assert "checkout" in repr(result)
"""


@pytest.fixture(scope="module")
def stage(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stage")
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "-d", folder]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    [wheel] = folder.glob("*.whl")
    wheel.rename(folder / "forme_sql.zip")
    return folder


@pytest.fixture
def run_in(stage, snowflake, fakesnow_options):
    def run(environment, case, program):
        spec = spec_of(case, snowflake.load) | {"name": "checkout"}
        (stage / "checkout.yml").write_text(json.dumps(spec, default=str))
        command = [python_of(environment), "-I", "-c", PRELUDE + program]
        done = subprocess.run(
            [*command, json.dumps(fakesnow_options)], cwd=stage, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


def figures(rows):
    return sorted(x for row in rows for x in row if x is not None)


def on_duckdb(case):
    estimates = analyze(case, reference()).estimates
    return pytest.approx(figures((row.estimate, row.std_error) for row in estimates), rel=1e-9)


def test_the_manuals_procedure_runs_on_a_snowpark_session(run_in, snowflake):
    manual = (ROOT / "docs" / "warehouses.md").read_text()
    [handler] = re.findall(r"\$\$\n(.*?)\$\$", manual, re.DOTALL)
    snowflake.execute("CREATE SCHEMA IF NOT EXISTS analytics")
    snowflake.execute("USE SCHEMA public")  # since making a schema moves the session into it
    assert "checkout" in run_in("snowpark", Case(), handler + CALL)
    written = snowflake.execute("SELECT estimate, std_error FROM analytics.experiment_results")
    assert figures(written) == on_duckdb(Case())


def test_the_newest_connector(run_in):
    program = """
import snowflake.connector, warnings
assert snowflake.connector.__version__.startswith("5.")
with snowflake.connector.connect(**options) as connection:
    warnings.filterwarnings("error", ".*deprecated")
    result = forme_sql.analyze("checkout.yml", connection, write="by_connector_5", timeout=600)
print(json.dumps([(row.estimate, row.std_error) for row in result.estimates]))
"""
    case = CASES["zoned_events_datetime_exposure"]
    assert figures(json.loads(run_in("connector5", case, program))) == on_duckdb(case)
