"""Store one of everything that a user can keep. This runs under an earlier release's code."""

import json
import sys
from pathlib import Path

import duckdb
from click.testing import CliRunner

import forme_sql
from forme_sql.cli import main

release = Path(sys.argv[1])
assert Path(forme_sql.__file__).is_relative_to(release), forme_sql.__file__
connection = duckdb.connect("shop.duckdb")
for spec in sorted(Path().glob("*.yml")):
    name = spec.stem
    connection.execute(
        f"CREATE TABLE {name}_kept AS {forme_sql.to_sql(spec, connection=connection)}"
    )
    result = forme_sql.analyze(spec, connection, as_of="2030-01-01")
    Path(f"{name}.json").write_text(result.to_json())
    forme_sql.analyze(spec, connection, as_of="2026-03-20", write="results")
    assert CliRunner().invoke(main, ["dbt", str(spec), "--out", "models"]).exit_code == 0
ids = [*range(100), *(f"user-{i}" for i in range(100))]
groups = [forme_sql.assign("crossover.yml", each) for each in ids]
Path("assigned.txt").write_text(json.dumps(list(zip(ids, groups, strict=True))))
Path("assign.sql").write_text(CliRunner().invoke(main, ["assign", "crossover.yml"]).stdout)
connection.close()
