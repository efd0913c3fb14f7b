"""What must hold for any data."""

import duckdb
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import forme_sql
from tests.data import (
    CROSSOVER,
    PARALLEL,
    RERANDOMIZED,
    analyze,
    assert_same_numbers,
    effect,
    make_log,
    make_spec,
    pick,
)

pytestmark = pytest.mark.slow

# Each metric, and the same in plain SQL: the inner aggregates of a unit as u, then the outer.
NESTED = {
    "AVG(SUM(revenue))": ("SUM(revenue)", "AVG(u)"),
    "AVG(MAX(CASE WHEN revenue > 0 THEN 1 ELSE 0 END))": (
        "MAX((revenue > 0) IS TRUE)::INT",
        "AVG(u)",
    ),
    "AVG(LEAST(SUM(revenue), 25))": ("IF(SUM(revenue) > 25, 25, SUM(revenue))", "AVG(u)"),
    "AVG(COUNT(DISTINCT session))": ("COUNT(DISTINCT session)", "AVG(u)"),
    "AVG(COUNT(revenue))": ("COUNT(revenue)", "AVG(u)"),
    "AVG(SUM(clicks) / SUM(views))": ("SUM(clicks) / SUM(views)", "AVG(u)"),
    "AVG(MEDIAN(revenue))": ("MEDIAN(revenue)", "AVG(u)"),
    "AVG(STDDEV(revenue))": ("STDDEV(revenue)", "AVG(u)"),
    "AVG(BOOL_OR(clicks > 2))": ("BOOL_OR(clicks > 2)::INT", "AVG(u)"),
    "AVG(LN(1 + COALESCE(SUM(revenue), 0)))": ("LN(1 + COALESCE(SUM(revenue), 0))", "AVG(u)"),
    "COUNT_IF(COUNT(*) > 1) / COUNT(MIN(ts))": ("COUNT(*)", "COUNT_IF(u > 1) / COUNT(*)"),
    "SUM(MAX(revenue)) / COUNT(DISTINCT user_id)": ("MAX(revenue)", "SUM(u) / COUNT(*)"),
}
PLAIN = [
    "SUM(revenue) / COUNT(DISTINCT user_id)",
    "SUM(revenue) / UNITS()",
    "COALESCE(SUM(revenue), 0) / UNITS()",
    "SUM(clicks) / NULLIF(SUM(views), 0)",
    "AVG(revenue)",
    "100.0 * COUNT(revenue) / COUNT(*)",
    "LN(SUM(revenue) / SUM(views))",
    "LN(SUM(revenue)) - LN(SUM(views))",
    "AVG(revenue) - 2 * AVG(clicks)",
    "SQRT(AVG(clicks * views)) + LOG(AVG(views)) - POWER(AVG(clicks), 2) + EXP(-AVG(views))",
    "SUM(revenue) FILTER (WHERE clicks > 0) / COUNT(*) FILTER (WHERE session = 1)",
    "COUNT(DISTINCT CASE WHEN revenue > 5 THEN user_id END) / COUNT(DISTINCT user_id)",
    "AVG(clicks / views)",
]
EVERY_FORM = {sql: sql for sql in [*NESTED, *PLAIN]}
A_FEW = {sql: sql for sql in ["AVG(SUM(revenue))", *PLAIN[1:4]]}

seeds = st.integers(0, 10_000)
designs = st.sampled_from([CROSSOVER, PARALLEL, RERANDOMIZED])


def log_with_nulls(groups, seed, units=60, nulls=0.2):
    events, assignments = make_log(groups, units, seed)
    random = np.random.default_rng(seed)
    for column in ("revenue", "views"):
        events[column] = events[column].astype("Float64").mask(random.random(len(events)) < nulls)
    return events, assignments


def directly(connection, metric, where, units):
    source = f"(SELECT * FROM events JOIN assignments USING (user_id) WHERE {where})"
    if metric in NESTED:
        inner, metric = NESTED[metric]
        source = f"(SELECT {inner} AS u FROM {source} GROUP BY user_id)"
    (value,) = connection.execute(
        f"SELECT {metric.replace('UNITS()', str(units))} FROM {source}"
    ).fetchone()
    return value if value is not None and np.isfinite(value) else None


@settings(max_examples=4)
@given(designs, seeds, st.sampled_from([0, 0.3, 0.9]))
def test_each_cell_is_the_metrics_own_sql(groups, seed, nulls):
    events, assignments = log_with_nulls(groups, seed, nulls=nulls)
    forms = {k: v for k, v in EVERY_FORM.items() if nulls < 0.5 or not k.startswith("LN")}
    result = analyze(make_spec(groups, metrics=forms), events, assignments)
    assert len(result.cells) == len(forms) * len(groups) * 3
    with duckdb.connect() as connection:
        connection.from_df(events).create("events")
        connection.from_df(assignments).create("assignments")
        for cell in result.cells:
            week = ["before", "week1", "week2"].index(cell.period)
            where = f"bucket = '{cell.group}' AND week = {week}"
            value = directly(connection, cell.metric, where, 60 // len(groups))
            assert cell.value == (value if value is None else pytest.approx(value, rel=1e-9)), cell


def test_the_whole_experiment_is_a_window_of_its_own(duck):
    events, assignments = log_with_nulls(PARALLEL, seed=3)
    result = analyze(make_spec(PARALLEL, metrics=EVERY_FORM), events, assignments)
    duck.register("events", events).register("assignments", assignments)
    for metric in EVERY_FORM:
        control, treated = (
            directly(duck, metric, f"bucket = '{g}' AND week > 0", 30) for g in PARALLEL
        )
        found = effect(result, "ttest", metric=metric)
        assert found.estimate == pytest.approx(treated - control, rel=1e-9, abs=1e-12), metric


def test_a_ratios_standard_error_follows_its_nulls():
    events, assignments = log_with_nulls(CROSSOVER, seed=4, nulls=0.4)
    spec = make_spec(metrics={"m": "SUM(revenue) / SUM(views)"})
    cell = pick(analyze(spec, events, assignments).cells, group="CT", period="week1")
    members = assignments.user_id[assignments.bucket == "CT"]
    sums = events[events.week == 1].groupby("user_id")[["revenue", "views"]].sum()
    x, y = sums.reindex(members, fill_value=0).to_numpy(float).T
    influence = (x - y * x.sum() / y.sum()) / y.mean()
    assert cell.std_error == pytest.approx(influence.std(ddof=1) / len(x) ** 0.5, rel=1e-9)


@settings(max_examples=8)
@given(designs, seeds)
def test_row_order_and_unit_names_do_not_matter(groups, seed):
    frames = log_with_nulls(groups, seed)
    names = np.random.default_rng(seed).permutation(100)
    renamed = [
        frame.sample(frac=1, random_state=seed).assign(
            user_id=lambda f: [f"ü{names[i]}" for i in f.user_id]
        )
        for frame in frames
    ]
    spec = make_spec(groups, metrics=A_FEW)
    assert_same_numbers(analyze(spec, *frames), analyze(spec, *renamed))


@settings(max_examples=8)
@given(designs, seeds, st.integers(1, 59))
def test_moments_of_two_halves_add_up_to_the_whole(groups, seed, split):
    events, assignments = log_with_nulls(groups, seed)
    spec = make_spec(groups, metrics=A_FEW, segments=["country"])
    spec["assignments"]["columns"] = {"country": "text"}
    sql, halves = forme_sql.to_sql(spec), []
    for half in (lambda f: f[f.user_id <= split], lambda f: f[f.user_id > split]):
        with duckdb.connect() as connection:
            connection.register("events", half(events)).register("assignments", half(assignments))
            halves.append(connection.sql(sql).df())
    added, whole = forme_sql.fit(spec, pd.concat(halves)), analyze(spec, events, assignments)
    assert added.units == whole.units
    assert_same_numbers(added, whole, rtol=1e-7)
