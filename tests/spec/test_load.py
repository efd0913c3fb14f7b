import json

import jsonschema
import pytest
import yaml
from click.testing import CliRunner

from forme_sql import FormeError
from forme_sql.cli import main
from forme_sql.spec.load import load
from forme_sql.spec.rules import check_analysable

TEXT = """\
unit: user_id
control: off
events: {table: events, time: ts}
assignments: {table: assignments, group: bucket}
groups:
  a: {variants: [on, off], share: 0.25}
  b: {variants: [off, on]}
periods:
  - {name: 01, start: 2026-03-02, end: 2026-03-09}
  - {name: é, start: 2026-03-09, end: 2026-03-16}
metrics:
  revenue: AVG(SUM(revenue))
  latency: {sql: AVG(ms), better: lower}
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "button.yml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_the_file_means_what_it_spells_however_it_is_saved(path, encoding, newline):
    path.write_text(TEXT, encoding=encoding, newline=newline)
    spec = load(path)
    assert (spec.name, spec.control) == ("button", "off")
    assert spec.sequences == {"a": ("on", "off"), "b": ("off", "on")}
    assert [period.name for period in spec.periods] == ["01", "é"]
    assert spec.shares == {"a": 0.25, "b": 0.75}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("metrics:", "metrcs:", r"line 11, metrcs: unknown key 'metrcs'. Did you mean 'metrics'"),
        ("time: ts", "tme: ts", r"line 3, events\.tme: .*Did you mean 'time'"),
        ("better: lower", "better: less", r"line 13, metrics\.latency\.better: .*'lower'.*'less'"),
        ("AVG(ms)", "AVG(LEAST(ms, 5))", "put quotes around a value that holds a comma"),
        ("latency:", "revenue:", r"line 13, metrics\.revenue: 'revenue' is repeated from line 12"),
        ("unit: user_id\n", "", "unit: this key is missing"),
        ("control: off\n", "", "control: this key is missing"),
        ("control: off", "control: of", r"line 2, control: .*Did you mean 'off'"),
        ("control: off", "control: [a]", "line 2, control: expected text"),
        ("start: 2026-03-09", "start: 2026-03-08", r"line 10, periods\[2\]: .*no overlap"),
        ("end: 2026-03-16", "end: 2026-03-01", r"line 10, periods\[2\]: .*not after its start"),
        ("end: 2026-03-16", "end: 16/03/2026", r"line 10, periods\[2\]\.end: .*not a date"),
        (", end: 2026-03-16", "", "needs a `start` and an `end`"),
        ("name: é", "name: 01", "'01' is repeated"),
        ("name: é", "role: baseline, name: é", "must come before"),
        ("[on, off]", "[on, off, on]", r"groups\.a\.variants: there are 3 variants for 2"),
        ("[on, off]", "[On, off]", "differ only in case"),
        ("[off, on]}", "[off, on], share: 0.5}", "add up to 0.75"),
        ("0.25", "25", r"groups\.a\.share: .*less than or equal to 1"),
        ("table: events", "table: events, file: e.csv", "exactly one of table, query and file"),
        ("time: ts", "time: ts, period: p", "not both"),
        ("time: ts", "time: ts, variant: v", "or an `assignments` block, not both"),
        ("group: bucket", "variant: v", "swaps variants"),
        ("unit:", "timezone: Europe/Pariss\nunit:", "Did you mean 'Europe/Paris'"),
        ("unit:", "alpha: 5\nunit:", "line 1, alpha"),
        ("  revenue", "\trevenue", "line 12: this is not valid YAML"),
        ("unit: user_id", "unit: {{ x }}", "put quotes around"),
        ("unit: user_id", "unit: *nowhere", "no anchor"),
        ("metrics:", "---\nmetrics:", "several YAML documents"),
    ],
)
def test_a_mistake_is_named_with_its_line_and_key(path, old, new, message):
    path.write_text(TEXT.replace(old, new, 1), encoding="utf-8")
    with pytest.raises(FormeError, match=message):
        check_analysable(load(path))


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"", "forme init"), (b"id,arm\n1,a\n", "forme init"), (b"name: caf\xe9", "line 1.*UTF-8")],
)
def test_what_is_no_experiment_file_is_refused(path, content, message):
    path.write_bytes(content)
    with pytest.raises(FormeError, match=message):
        load(path)


def test_anchors_and_merges_work(path):
    text = TEXT.replace("latency: {", "latency: &slow {") + "  p50: {<<: *slow, sql: AVG(p50)}\n"
    path.write_text(text, encoding="utf-8")
    assert load(path).metrics["p50"].model_dump(exclude_defaults=True) == {
        "sql": "AVG(p50)",
        "better": "lower",
    }


def test_the_json_schema_takes_what_we_take():
    schema = json.loads(CliRunner().invoke(main, ["schema"]).stdout)
    document = json.loads(json.dumps(yaml.safe_load(TEXT), default=str))
    jsonschema.validate(document, schema)
    jsonschema.validate(document | {"periods": [1, 2], "segments": "country"}, schema)
    for wrong in ({"metrcs": {}}, {"method": "bayes"}, {"events": {"tabel": "e"}}):
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate(document | wrong, schema)
