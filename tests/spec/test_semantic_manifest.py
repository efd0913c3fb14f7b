"""A manifest that dbt 1.11 wrote. tests/rigs/test_dbt.py has dbt write it afresh."""

import json

import pytest

from forme_sql import FormeError
from forme_sql.spec.load import load
from tests.ordinary import rolling
from tests.spec.semantic import PROJECT, assert_imports

MANIFEST = PROJECT / "semantic_manifest.json"


def without_measures(text):
    """The same in dbt 1.12's layout, whose fields are those of its PydanticMetricTypeParams."""
    manifest = json.loads(text)
    measures = {}
    for model in manifest["semantic_models"]:
        measures |= {each["name"]: (model["name"], each) for each in model["measures"]}
        model["measures"] = []
    for metric in (each for each in manifest["metrics"] if each["type"] == "simple"):
        parameters = metric["type_params"]
        given, (model, measure) = parameters["measure"], measures[parameters["measure"]["name"]]
        kept = ("agg", "agg_params", "agg_time_dimension", "non_additive_dimension")
        how = {"semantic_model": model} | {key: measure[key] for key in kept}
        parameters |= {"measure": None, "input_measures": [], "metric_aggregation_params": how}
        parameters |= {"expr": measure["expr"], "fill_nulls_with": given["fill_nulls_with"]}
        if given["filter"]:
            metric["filter"]["where_filters"] += given["filter"]["where_filters"]
    return json.dumps(manifest)


@pytest.mark.parametrize("layout", [str, without_measures])
def test_its_metrics_equal_their_own_sql(layout, tmp_path):
    assert_imports(layout(MANIFEST.read_text()), tmp_path)


@pytest.mark.parametrize(
    ("metric", "unit", "cause"),
    [
        ("largest", "user_id", "is a max"),
        ("amounts", "user_id", "units may share"),
        ("running", "user_id", "is a cumulative metric"),
        ("growth", "user_id", "shifts 'revenue' in time"),
        ("joined", "user_id", "customer__country.*own columns"),
        ("revenue", "device_id", "one of the entities.*'order', 'customer'"),
    ],
)
def test_the_rest_is_refused_by_name(tmp_path, metric, unit, cause):
    with pytest.raises(FormeError, match=rf"semantic_manifest.json, metrics.{metric}: .*{cause}"):
        load(rolling.experiment(tmp_path, library=str(MANIFEST), metrics=[metric], unit=unit))


@pytest.mark.parametrize(
    "damage", [lambda text: text[:900], lambda text: text.replace('"agg"', '"x"')]
)
def test_a_damaged_manifest_is_refused(tmp_path, damage):
    (tmp_path / "m.json").write_text(damage(MANIFEST.read_text()))
    with pytest.raises(FormeError, match="Run `dbt parse`"):
        load(rolling.experiment(tmp_path, library=str(tmp_path / "m.json"), metrics=["revenue"]))
