"""Each ordinary shape of table gets a draft that runs as it is."""

import numpy as np
import pandas as pd
import pytest

import forme_sql
from tests.data import make_log

LOG, UNITS = make_log(units=120, rows_a_week=3)
CROSSOVER = LOG.drop(columns=["week", "session"])
PARALLEL = make_log(["CC", "TT"], units=120)[0].drop(columns=["week", "session"])
WEEKS = [("2026-03-02", "baseline"), ("2026-03-09", "experiment"), ("2026-03-16", "experiment")]


def users(size=60):
    random = np.random.default_rng(1)
    return pd.DataFrame(
        {
            "userId": [f"{i:03}" for i in range(size)],
            "age_group": random.choice(["young", "old"], size),
            "test group": np.resize(["new", "control"], size),
            "signup_date": "2026-01-15",
            "age": random.integers(18, 80, size),
            "Revenue (USD)": random.gamma(2, 5, size).round(2),
            "converted": random.choice(["yes", "no"], size),
            "churned": random.random(size) < 0.4,
        }
    )


def values(result, metric):
    return {(c.period, c.variant): c.value for c in result.cells if c.metric == metric}


def test_one_row_a_unit(draft):
    frame = users()
    drafted = draft(frame)
    spec = drafted.spec
    assert (spec.unit, spec.events.variant, spec.control) == ("userId", "test group", "control")
    assert list(spec.metrics) == ["Revenue (USD)", "converted", "churned"]
    assert spec.metrics["churned"].better == "lower"
    assert "# segments: [age_group]" in drafted.text
    result = drafted.analyze()
    means = frame.assign(converted=frame.converted == "yes").groupby("test group")
    for metric in spec.metrics:
        expected = {(None, variant): mean for variant, mean in means[metric].mean().items()}
        assert values(result, metric) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("after", "before"),
    [("spend", "spend_before"), ("postSpend", "preSpend"), ("after", "before"), ("y", "baseline")],
)
def test_a_column_from_before_is_a_baseline(draft, after, before):
    frame = users()[["userId", "test group", "age", "Revenue (USD)"]]
    drafted = draft(frame.rename(columns={"age": before, "Revenue (USD)": after}))
    assert {n: m.baseline for n, m in drafted.spec.metrics.items()} == {after: f"AVG({before})"}
    assert drafted.analyze().design == "cuped"


@pytest.mark.parametrize(
    ("labels", "control"),
    [([1, 0], "0"), ([True, False], "False"), (["on", "off"], "off"), (["v10", "v9"], "v9")],
)
def test_a_control_that_is_not_called_so_is_a_guess(draft, labels, control):
    drafted = draft(users().assign(**{"test group": np.resize(labels, 60)}))
    assert drafted.spec.control == control
    assert "is the control" in drafted.prose
    assert drafted.analyze().units.analyzed == 60


def test_with_no_id_each_row_is_a_unit(draft):
    drafted = draft(users().drop(columns="userId"))
    assert "each row is taken to be a unit" in drafted.prose
    assert drafted.analyze().units.analyzed == 60


def test_experiments_in_one_table_are_not_pooled(draft):
    drafted = draft(users().assign(experiment_id=["it's"] * 40 + ["other"] * 20))
    assert drafted.analyze().units.analyzed == 40


def test_a_log_has_a_metric_for_each_column(draft):
    log = PARALLEL[PARALLEL.ts >= "2026-03-09"].assign(paid=lambda rows: rows.revenue > 30)
    drafted = draft(log.assign(latency_ms=log.views.where(log.clicks > 0)))
    by_user = log.groupby(["variant", "user_id"])
    totals = log.groupby("variant").sum(numeric_only=True)
    expected = {
        "revenue": by_user.revenue.sum().groupby("variant").mean(),
        "paid": by_user.paid.any().groupby("variant").mean(),
        "latency_ms": log[log.clicks > 0].groupby("variant").views.mean(),
        "click_through": totals.clicks / totals.views,
        "rows_per_unit": by_user.size().groupby("variant").mean(),
    }
    for metric, means in expected.items():
        assert drafted.values(metric) == dict(means)


def test_a_log_of_named_events_with_unix_times(draft):
    log = PARALLEL[PARALLEL.ts >= "2026-03-09"]
    bought = log.revenue > 10
    drafted = draft(
        log[["user_id", "variant"]].assign(
            timestamp=(log.ts - pd.Timestamp(0)) // pd.Timedelta(seconds=1),
            event=np.where(bought, "purchase", "view"),
            amount=log.revenue.where(bought),
        )
    )
    result = drafted.analyze()
    treated = log.assign(bought=bought, amount=log.revenue * bought).query("variant == 'T'")
    by_user = treated.groupby("user_id")
    assert values(result, "purchase")[None, "T"] == pytest.approx(by_user.bought.max().mean())
    assert values(result, "amount")[None, "T"] == pytest.approx(by_user.amount.sum().mean())


@pytest.mark.parametrize("names", [(0, 1, 2), ("pre", "first", "second"), ("w8", "w9", "w10")])
def test_a_period_column(draft, names):
    drafted = draft(LOG.drop(columns="ts").assign(week=LOG.week.map(dict(enumerate(names)))))
    assert drafted.periods == [(str(n), role) for n, (_, role) in zip(names, WEEKS, strict=True)]
    assert drafted.analyze().design == "crossover"


def test_labels_that_spell_sequences_are_groups(draft):
    drafted = draft(LOG.merge(UNITS).drop(columns=["variant", "ts"]))
    assert drafted.spec.sequences == {"CT": ("C", "T"), "TC": ("T", "C")}
    assert drafted.periods == [("0", "baseline"), ("1", "experiment"), ("2", "experiment")]
    assert drafted.analyze().design == "crossover"


def test_a_history_is_drafted_for_a_plan(draft):
    drafted = draft(CROSSOVER.drop(columns="variant"))
    assert drafted.periods == WEEKS
    planned = forme_sql.plan(drafted.path, mde="5%").to_dict()["designs"]
    assert {"ab", "cuped", "crossover"} <= {row["design"] for row in planned}


@pytest.mark.parametrize(
    "columns",
    [
        "user_id, ts::TIMESTAMPTZ AS ts, variant, views",
        "md5(user_id::TEXT)::UUID AS user_id, ts::TEXT AS ts, variant, views",
        "user_id, variant, views, [1] AS tags",
    ],
)
def test_a_table_in_a_warehouse(draft_table, columns):
    log = PARALLEL[PARALLEL.ts >= "2026-03-09"]
    expected = log.groupby(["variant", "user_id"]).views.sum().groupby("variant").mean()
    assert draft_table(log, columns).values("views") == dict(expected)


def test_a_table_with_no_id_has_its_rows_numbered(draft_table):
    drafted = draft_table(LOG, 'variant, revenue AS "end"')
    assert drafted.values("end") == dict(LOG.groupby("variant").revenue.mean())


def test_awkward_names_and_labels_stay_text(draft):
    labels = ["control: #1\n[x]", "'; DROP TABLE t; -- {{ 7*7 }}"]
    names = {"Revenue (USD)": 'a: "b" #c', "churned": "null", "age_group": "x, [y]"}
    frame = users().assign(**{"test group": np.resize(labels, 60)}).rename(columns=names)
    result = draft(frame).analyze()
    assert {(c.metric, c.variant) for c in result.cells} == {
        (metric, label) for metric in ('a: "b" #c', "converted", "null") for label in labels
    }
