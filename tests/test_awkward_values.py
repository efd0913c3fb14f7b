"""Odd types, names and values, each with its right outcome."""

import numpy as np
import pandas as pd
import pytest

import forme_sql
from forme_sql import FormeError
from tests.data import (
    CROSSOVER,
    PARALLEL,
    WEEKS,
    ab_frame,
    ab_spec,
    analyze,
    assert_same_numbers,
    effect,
    make_log,
    make_spec,
    pick,
)

pytestmark = pytest.mark.slow

RANDOM = np.random.default_rng(7)
CONTROL, TREATMENT = RANDOM.normal(10, 2, 40), RANDOM.normal(11, 3, 40)
DIFFERENCE = TREATMENT.mean() - CONTROL.mean()


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        ("INT", "2000000000 + i * i % 97 * 1000000"),
        ("BIGINT", "4000000000 + i * i % 97 * 1000000"),
        ("DECIMAL(18, 2)", "i * i % 97 / 100 + 1234"),
        ("BOOLEAN", "i * i % 7 < 2"),
    ],
)
def test_each_numeric_type_gives_the_result_of_double(duck, kind, value):
    forms = ["AVG(x)", "AVG(SUM(x))", "AVG(MAX(x))", "AVG(x * x)", "AVG(x + x)", "SUM(x) / SUM(i)"]
    spec, results = ab_spec(metrics={form: form for form in forms}), []
    for cast in (f"({value})::{kind}", f"({value})::{kind}::DOUBLE"):
        duck.execute(
            f"CREATE OR REPLACE TABLE events AS SELECT i, i // 2 AS id, {cast} AS x,"
            " IF(i % 4 < 2, 'C', 'T') AS arm FROM range(200) t(i)"
        )
        results.append(forme_sql.analyze(spec, duck))
    assert_same_numbers(*results)


def test_a_sum_of_decimals_is_compared_exactly(duck):
    duck.execute(
        "CREATE TABLE events AS SELECT i AS id, IF(i % 2 = 0, 'C', 'T') AS arm,"
        " x::DECIMAL(9, 2) AS x FROM range(8) t(i), (VALUES (0.1), (0.2), (-0.3)) v(x)"
    )
    result = forme_sql.analyze(ab_spec("AVG(CASE WHEN SUM(x) > 0 THEN 1 ELSE 0 END)"), duck)
    assert [cell.value for cell in result.cells] == [0, 0]


@pytest.mark.parametrize(
    "metric", ["AVG(revenue)", "AVG(MAX(revenue))", "AVG(revenue) - 2 * AVG(views)"]
)
@pytest.mark.parametrize(("groups", "weeks"), [(CROSSOVER, 3), (PARALLEL, 3), (PARALLEL, 2)])
def test_a_huge_offset_changes_no_absolute_effect(metric, groups, weeks):
    events, assignments = make_log(groups)
    events, spec = events[events.week < weeks], make_spec(groups, metrics={"m": metric})
    plain = analyze(spec, events, assignments)
    shifted = analyze(spec, events.assign(revenue=events.revenue + 1e9), assignments)
    for before, after in zip(plain.estimates, shifted.estimates, strict=True):
        if before.scale == "absolute":
            assert after.estimate == pytest.approx(before.estimate, abs=1e-6)
            assert after.std_error == pytest.approx(before.std_error, rel=1e-6)


def test_fit_gives_no_standard_error_where_digits_were_lost(duck):
    duck.register("events", ab_frame(CONTROL + 1e9, TREATMENT + 1e9))
    found = effect(forme_sql.fit(ab_spec(), duck.sql(forme_sql.to_sql(ab_spec()))), "ttest")
    assert found.std_error is None
    assert "forme analyze" in found.note


@pytest.mark.parametrize("bad", ["nan", "inf", "-inf"])
def test_a_value_that_is_not_finite_fails_only_its_own_metrics(duck, bad):
    duck.register("frame", ab_frame(CONTROL, TREATMENT))
    duck.execute(
        f"CREATE TABLE events AS SELECT *, IF(id = 3, '{bad}'::DOUBLE, x) AS cost FROM frame"
    )
    spoilt = [
        "AVG(cost)",
        "AVG(LEAST(SUM(cost), 5))",
        "AVG(MAX(CASE WHEN cost > 9 THEN 1 ELSE 0 END))",
    ]
    guarded = "AVG(CASE WHEN isfinite(cost) THEN cost END)"
    result = forme_sql.analyze(ab_spec(metrics={m: m for m in [*spoilt, "AVG(x)", guarded]}), duck)
    for metric in spoilt:
        found = effect(result, "ttest", metric=metric)
        assert found.estimate is None
        assert "'cost'" in found.note
    assert effect(result, "ttest", metric="AVG(x)").estimate == pytest.approx(DIFFERENCE)
    expected = TREATMENT.mean() - np.delete(CONTROL, 3).mean()
    assert effect(result, "ttest", metric=guarded).estimate == pytest.approx(expected)


def test_a_logarithm_of_zero_fails_only_its_own_metric():
    spec = ab_spec(metrics={"log": "AVG(LN(id))", "mean": "AVG(x)"})
    result = analyze(spec, ab_frame(CONTROL, TREATMENT))
    assert "LN" in effect(result, "ttest", metric="log").note
    assert effect(result, "ttest", metric="mean").estimate == pytest.approx(DIFFERENCE)


def test_thin_segments_have_notes_and_leave_the_rest_alone():
    frame = ab_frame(CONTROL, TREATMENT).assign(shop="big")
    frame.loc[[0, 40], "shop"], frame.loc[1, "shop"], frame.loc[2, "shop"] = "pair", "alone", None
    result = analyze(ab_spec(segments=["shop"]), frame)
    assert effect(result, "ttest").estimate == pytest.approx(DIFFERENCE)
    big = effect(result, "ttest", segment="shop", segment_value="big")
    assert big.estimate == pytest.approx(TREATMENT[1:].mean() - CONTROL[3:].mean())
    for value in ("pair", "alone", "(none)"):
        thin = effect(result, "ttest", segment="shop", segment_value=value)
        assert thin.std_error is None
        assert thin.note


@pytest.mark.parametrize("before", [0.0, None, 5.0])
def test_a_useless_baseline_is_dropped_with_a_note(before):
    frame = ab_frame(CONTROL, TREATMENT).assign(before=pd.array([before] * 80, "Float64"))
    result = analyze(ab_spec({"sql": "AVG(x)", "baseline": "AVG(before)"}), frame)
    cuped = effect(result, "cuped")
    assert cuped.estimate == pytest.approx(DIFFERENCE)
    assert cuped.std_error == pytest.approx(
        ((CONTROL.var(ddof=1) + TREATMENT.var(ddof=1)) / 40) ** 0.5
    )
    assert "baseline" in cuped.note


def test_a_constant_metric_has_a_note():
    found = effect(analyze(ab_spec(), ab_frame([0.1] * 9, [0.1] * 9)), "ttest")
    assert found.p_value is None
    assert found.note


def test_the_second_of_two_identical_periods_is_dropped():
    frame = pd.concat([ab_frame(CONTROL, TREATMENT).assign(p=p) for p in (1, 2)])
    spec = ab_spec(events={"table": "events", "variant": "arm", "period": "p"}, periods=[1, 2])
    found = effect(analyze(spec, frame))
    assert found.estimate == pytest.approx(DIFFERENCE)
    assert found.note


def test_a_lift_keeps_the_effects_sign_on_a_negative_control():
    frame = ab_frame([-11, -9] * 10, [-6, -4] * 10)
    assert effect(analyze(ab_spec(), frame), "ttest", "relative").estimate == pytest.approx(0.5)


def test_there_is_no_lift_on_a_control_of_zero():
    result = analyze(ab_spec(), ab_frame([-1, 1] * 10, [1, 3] * 10))
    assert effect(result, "ttest").estimate == pytest.approx(2)
    assert effect(result, "ttest", "relative").estimate is None
    assert "zero" in effect(result, "ttest", "relative").note


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize(
    ("in_file", "in_data"),
    [
        (("0", "1"), (0, 1)),
        (("0", "1"), (0.0, 1.0)),
        (('"0"', '"1"'), ("0", "1")),
        (("0", "1"), (False, True)),
        (("false", "true"), (False, True)),
        (("false", "true"), ("False", "True")),
        (("off", "on"), ("off", "on")),
        (("off", "on"), (False, True)),
        (("007", "7"), ("007", "7")),
        (("control", "new"), ("control  ", " new")),
        (('"it\'s"', "'say \"b\"'"), ("it's", 'say "b"')),
        (("50%", "'%s'"), ("50%", "%s")),
        (("contrôle", "新"), ("contrôle", "新")),
        (("'a\\'", "'\\n'"), ("a\\", "\\n")),
        (('"\'; DROP TABLE events; --"', "'{{ 7*7 }}'"), ("'; DROP TABLE events; --", "{{ 7*7 }}")),
    ],
    ids=repr,
)
def test_labels_mean_what_they_spell(tmp_path, in_file, in_data, listed):
    control, treatment = in_file
    groups = f"groups:\n  a: {{variants: [{control}]}}\n  b: {{variants: [{treatment}]}}\n"
    path = tmp_path / "experiment.yml"
    path.write_text(
        f"unit: id\ncontrol: {control}\nevents: {{table: events, variant: arm}}\n"
        f"metrics: {{m: AVG(x)}}\n{groups * listed}",
        encoding="utf-8",
    )
    result = analyze(path, ab_frame(CONTROL, TREATMENT, in_data))
    assert effect(result, "ttest").estimate == pytest.approx(DIFFERENCE)


@pytest.mark.parametrize("groups", [None, {"a": {"variants": "control"}, "b": {"variants": "new"}}])
def test_a_label_in_another_case_is_never_a_third_variant(groups):
    frame = ab_frame(CONTROL, TREATMENT, ("control", "new"))
    frame.loc[:19, "arm"] = "Control"
    with pytest.raises(FormeError, match="'Control'"):
        analyze(ab_spec(control="control", groups=groups), frame)


@pytest.mark.parametrize(
    ("unit", "variant", "value"),
    [
        ("userId", "group", "order"),
        ("User ID", "select", "Revenue (USD)"),
        ("unit_id", "label", "period_number"),
        ("events_unit", "status", "row_x"),
        ("a.b", "units", 'say "x"'),
    ],
)
def test_odd_column_names_work(unit, variant, value):
    frame = ab_frame(CONTROL, TREATMENT).set_axis([unit, variant, value], axis=1)
    quoted = '"' + value.replace('"', '""') + '"'
    events = {"table": "events", "variant": variant, "where": f"{quoted} > -100"}
    spec = ab_spec(f"AVG(SUM({quoted}))", unit=unit, events=events)
    assert effect(analyze(spec, frame), "ttest").estimate == pytest.approx(DIFFERENCE)


def test_a_field_of_a_struct_is_a_column(duck):
    duck.register("frame", ab_frame(CONTROL, TREATMENT))
    duck.execute("CREATE TABLE events AS SELECT {'id': id, 'arm': arm, 'x': x} AS e FROM frame")
    events = {"table": "events", "variant": "e.arm"}
    spec = ab_spec("SUM(e.x) / COUNT(DISTINCT e.id)", unit="e.id", events=events)
    assert effect(forme_sql.analyze(spec, duck), "ttest").estimate == pytest.approx(DIFFERENCE)


def test_a_running_experiment_is_analysed_so_far():
    events, assignments = make_log()
    so_far = analyze(make_spec(design="crossover"), events[events.week < 2], assignments)
    first_stage = {name: {"variants": name[0]} for name in CROSSOVER}
    finished = analyze(
        make_spec(periods=WEEKS[:2], groups=CROSSOVER) | {"groups": first_stage},
        events,
        assignments,
    )
    assert so_far.partial
    assert not finished.partial
    assert_same_numbers(so_far, finished)


def test_a_period_with_no_rows_in_the_middle_is_flagged():
    events, assignments = make_log()
    result = analyze(make_spec(), events[events.week != 1], assignments)
    assert "'week1'" in pick(result.checks, check="empty_period", status="warning").message
    assert effect(result, "by_period", period="week1").estimate is None
    assert effect(result, "by_period", period="week2").std_error > 0


def test_two_hundred_metrics_give_two_hundred_results():
    events, assignments = make_log(units=60)
    metrics = {f"m{k}": f"SUM(clicks * {k}) / SUM(views)" for k in range(1, 201)}
    result = analyze(make_spec(metrics=metrics), events, assignments)
    rows = events.merge(assignments).query("bucket == 'TC' and week == 2")
    values = [cell.value for cell in result.cells if (cell.group, cell.period) == ("TC", "week2")]
    assert values == pytest.approx(np.arange(1, 201) * rows.clicks.sum() / rows.views.sum())
    errors = [
        e.std_error for e in result.estimates if (e.model, e.scale) == ("common_effect", "absolute")
    ]
    assert errors == pytest.approx(np.arange(1, 201) * errors[0])


def test_many_rows_a_unit_do_not_fan_out():
    events, assignments = make_log(units=20)
    spec = make_spec(metrics={"m": "AVG(SUM(revenue))"})
    many = pd.concat([events.assign(revenue=events.revenue / 250)] * 250)
    assert_same_numbers(
        analyze(spec, events, assignments), analyze(spec, many, pd.concat([assignments] * 3))
    )
