import math
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import forme_sql
from forme_sql import FormeError
from tests.data import WEEKS, analyze, effect, make_log, make_spec, pick
from tests.planning.histories import BASELINE, exact_history, history_spec
from validation import power

SD1, SD2, RHO = 3.0, 2.0, 0.6
TWO = np.array([[SD1**2, RHO * SD1 * SD2], [RHO * SD1 * SD2, SD2**2]])
THREE = np.array([[16, 6, 3], [6, *TWO[0]], [3, *TWO[1]]])
REACH = stats.norm.ppf(0.975) + stats.norm.ppf(0.8)


def plan(events, spec=None, **options):
    return forme_sql.plan(spec or history_spec(), tables={"events": events}, **options)


def units(found, metric="m"):
    return {row.design: row.units for row in found.designs if row.metric == metric}


def papers_variances(covariance):
    """Of the effect in a period, with one unit in each of two groups."""
    (v1, c), (_, v2) = covariance
    both = 2 * (v1 * v2 - c**2)
    return {
        "ab": 2 * (v1 + v2 + 2 * c) / 4,
        "parallel": both / (v1 + v2 - 2 * c),
        "crossover": both / (v1 + v2 + 2 * c),
    }


def by_hand(covariance, shares, carryover=False):
    """Units × the variance of each treatment's effect, from Fisher's information."""
    treatments = sorted(set("".join(shares)) - {"C"})
    information = 0
    for sequence, share in shares.items():
        effects = [[variant == t for t in treatments] for variant in sequence]
        carried = [[sequence[max(p - 1, 0) : p + 1] == "TC"] for p in range(len(sequence))]
        slopes = np.hstack([effects, np.eye(len(sequence)), *[carried] * carryover])
        information = information + share * slopes.T @ np.linalg.inv(covariance) @ slopes
    return np.diag(np.linalg.inv(information))[: len(treatments)]


def sized(unit_variance, delta=0.2):
    return math.ceil(REACH**2 * unit_variance / delta**2)


@pytest.mark.parametrize("method", ["robust", "paper", "stratified", "precision"])
@pytest.mark.parametrize(("mde", "scale"), [("0.01%", "relative"), (0.001, "absolute")])
def test_sizes_are_the_papers_closed_forms(method, mde, scale):
    """So small an effect needs a hundred million units, so each size is checked to 8 digits."""
    found = plan(exact_history(TWO), mde=mde, scale=scale, method=method)
    variances = {design: 2 * each for design, each in papers_variances(TWO).items()}
    four = dict.fromkeys(["CC", "CT", "TC", "TT"], 0.25)
    variances["rerandomized"] = by_hand(TWO, four)[0]
    variances["rerandomized_carryover"] = by_hand(TWO, four, carryover=True)[0]
    assert units(found) == {d: sized(v, 0.001) for d, v in variances.items()} | {"cuped": None}
    for design, variance in variances.items():
        traffic = pick(found.designs, design=design).relative_traffic
        assert traffic == pytest.approx(variance / variances["ab"], rel=1e-9)
    assert "role: baseline" in pick(found.designs, design="cuped").note
    assert found.metrics == [("m", pytest.approx(RHO), None)]


def test_a_baseline_leaves_each_design_the_conditional_covariance():
    found = plan(exact_history(THREE), history_spec([BASELINE, 2, 3]), mde="2%")
    left = papers_variances(TWO - np.outer(THREE[0, 1:], THREE[0, 1:]) / THREE[0, 0])
    expected = left | {"ab": papers_variances(TWO)["ab"], "cuped": left["ab"]}
    assert units(found).items() >= {d: sized(2 * v) for d, v in expected.items()}.items()
    assert found.metrics == [("m", pytest.approx(RHO), pytest.approx(6 / (4 * SD1)))]


def test_one_period_plans_a_t_test_and_cuped_from_a_baseline_expression():
    wide = exact_history(TWO).pivot(index="id", columns="p", values="x").add_prefix("x")
    metrics = {"m": {"sql": "AVG(x2)", "baseline": "AVG(x1)"}, "plain": "AVG(x2)"}
    spec = {"unit": "id", "events": {"table": "events"}, "metrics": metrics}
    found = plan(wide.reset_index(), spec, mde=0.02)
    assert (
        list(units(found).values())
        == [sized(4 * SD2**2), sized(4 * SD2**2 * (1 - RHO**2))] + [None] * 4
    )
    assert units(found, "plain")["cuped"] is None
    assert "two or more periods" in pick(found.designs, metric="m", design="crossover").note


def test_a_wash_out_is_no_second_period():
    found = plan(exact_history(TWO), history_spec([1, {"name": 2, "role": "washout"}]), mde="2%")
    assert list(units(found).values()) == [sized(4 * SD1**2)] + [None] * 5


def test_with_many_treatments_rerandomizing_beats_rotating():
    assert plan(exact_history(TWO), mde="2%", shares=[1 / 16] * 16).recommended == "rerandomized"


def test_unequal_shares_and_several_treatments():
    found = units(plan(exact_history(TWO), mde="2%", shares="60%,30%,10%"))
    assert found["ab"] == sized(TWO.mean() * (1 / 0.6 + 1 / 0.1))
    assert found["crossover"] == sized(by_hand(TWO, {"CA": 0.6, "AB": 0.3, "BC": 0.1}).max())


@pytest.mark.parametrize(
    ("shares", "design"),
    [
        ({"TC": 0.2, "CT": 0.8}, "crossover"),
        ({"CC": 0.1, "CT": 0.4, "TC": 0.4, "TT": 0.1}, "rerandomized"),
        ({"CC": 0.7, "CT": 0.3}, "custom"),
        ({"TT": 0.1, "CC": 0.9}, "parallel"),
    ],
)
def test_the_files_own_groups_are_planned_as_they_stand(shares, design):
    groups = {name: {"variants": list(name), "share": share} for name, share in shares.items()}
    found = plan(exact_history(TWO), history_spec(groups=groups, control="C"), mde="2%")
    assert units(found)[design] == sized(by_hand(TWO, shares)[0])


def test_it_solves_for_power_and_for_the_effect():
    events, error = exact_history(TWO), (2 * papers_variances(TWO)["crossover"] / 500) ** 0.5
    found = pick(plan(events, mde="-2%", units=500).designs, design="crossover")
    assert found.power == pytest.approx(stats.norm.cdf(0.2 / error - stats.norm.ppf(0.975)))
    found = plan(events, history_spec(alpha=0.01), units=500, power="90%")
    expected = (stats.norm.ppf(0.995) + stats.norm.ppf(0.9)) * error / 10
    assert pick(found.designs, design="crossover").mde == pytest.approx(expected)
    assert units(plan(events))["ab"] == events.id.nunique()


def test_a_correction_and_sequential_tests_need_more():
    events, variance = exact_history(TWO), 2 * papers_variances(TWO)["ab"]
    metrics = {"m": "AVG(SUM(x))", "n": "AVG(x)"}
    reach = stats.norm.isf(0.05 / 4) + stats.norm.ppf(0.8)
    found = plan(events, history_spec(correction="holm", metrics=metrics), mde="2%")
    assert units(found)["ab"] == math.ceil(reach**2 * variance / 0.2**2)

    def shortfall(n):
        critical = ((1 + 500 / n) * math.log((1 + n / 500) / 0.05**2)) ** 0.5
        return stats.norm.cdf(0.2 * (n / variance) ** 0.5 - critical) - 0.8

    found = plan(events, history_spec(sequential=True), mde="2%")
    assert units(found)["ab"] == math.ceil(optimize.brentq(shortfall, 10, 1e6))


@pytest.mark.parametrize("metric", ["AVG(SUM(x))", "SUM(x) / COUNT(*)"])
def test_a_mean_that_dwarfs_its_spread_gives_the_same_plan(metric):
    spec = history_spec(metrics={"m": metric})
    found = plan(exact_history(TWO, mean=1e9), spec, mde=0.2, scale="absolute")
    assert units(found)["crossover"] == sized(2 * papers_variances(TWO)["crossover"])


def test_a_metric_near_zero_is_planned_on_the_absolute_scale_alone():
    events = exact_history(TWO, mean=0)
    with pytest.raises(FormeError, match="m: The metric is not clearly away from zero"):
        plan(events, mde="2%")
    found = plan(events, mde=0.2, scale="absolute")
    assert units(found)["ab"] == sized(2 * papers_variances(TWO)["ab"])


def test_one_bad_metric_leaves_the_others():
    events = exact_history(TWO).assign(bad=lambda e: np.where(e.id == 3, np.inf, e.x), one=1)
    metrics = {"flat": "AVG(one)", "m": "AVG(SUM(x))", "bad": "AVG(bad)"}
    metrics["rare"] = "AVG(CASE WHEN id < 4 THEN x END)"
    metrics["once"] = "AVG(CASE WHEN p = 1 THEN x END)"
    found = plan(events, history_spec(metrics=metrics), mde="2%")
    notes = {row.metric: row.note for row in found.designs if row.design == "crossover"}
    assert notes.pop("m") is None
    for note, words in zip(notes.values(), ["constant", "infinity", "Too few", "'2'"], strict=True):
        assert words in note
    assert "NaN," not in found.to_json() and found.to_html()


def test_an_experiment_serves_as_a_history_of_its_assigned_units():
    events, assignments = make_log(units=600, rows_a_week=0.7)
    assignments = assignments[assignments.user_id > 100]
    spec = make_spec(metrics={"m": "SUM(revenue) / UNITS()"}, segments=["country"])
    tables = {"events": events, "assignments": assignments}
    found = forme_sql.plan(spec, tables=tables, mde="2%")
    totals = events[events.week > 0].groupby("user_id").revenue.sum()
    totals = totals.reindex(assignments.user_id, fill_value=0)
    assert found.history_units == 500
    assert units(found)["ab"] == sized(4 * totals.var(), 0.02 * totals.mean())
    present = events[events.user_id > 100].groupby("week").user_id.nunique()
    assert [cell.units for cell in found.cells] == present.tolist()
    assert any("variants are ignored" in note for note in found.notes)


@pytest.mark.parametrize("method", ["robust", "stratified", "precision"])
def test_the_planned_error_is_the_one_that_analyze_finds(method):
    events, _ = make_log(["CC"], units=3_000, rows_a_week=0.8)
    events["variant"] = np.where((events.user_id + events.week) % 2, "C", "T")
    source = {"table": "events", "time": "ts", "variant": "variant"}
    spec = make_spec(events=source, assignments=None, method=method)
    found = pick(plan(events, spec).designs, design="crossover")
    error = effect(analyze(spec, events), scale="relative").std_error
    assert found.mde / REACH == pytest.approx(error, rel=0.05)


def test_experiments_of_the_planned_size_reach_their_power():
    (table,) = power.study(150, power.CASES[1:2], history=10_000)
    assert len(table.rows) == 6 and not table.misses
    assert np.mean([float(row[2].strip("%")) for row in table.rows]) == pytest.approx(80, abs=4)


@pytest.mark.parametrize(
    ("covariance", "periods", "design", "words"),
    [
        (TWO, [1, 2], "crossover", "Do not swap if the change is visible"),
        (np.eye(2), [1, 2], "ab", "would save too little"),
        (np.eye(3) + 9, [BASELINE, 2, 3], "crossover", "Then run `cuped`"),
        (np.diag([1.0, 9]), [1, 2], "parallel", "would save too little"),
        (TWO, [BASELINE, 2], "cuped", "64% of the traffic"),
    ],
)
def test_the_recommendation_follows_the_history(covariance, periods, design, words):
    found = plan(exact_history(covariance), history_spec(periods), mde="1%")
    assert found.recommended == design
    assert words in " ".join(found.advice)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mde": "0%"}, "an effect of zero"),
        ({"mde": "two"}, "not a number"),
        ({"mde": float("inf")}, "not a number"),
        ({"mde": 2}, "a lift of 200%"),
        ({"mde": 1e-200}, "No possible number"),
        ({"mde": "2%", "scale": "absolute"}, "the scale is absolute"),
        ({"mde": "2%", "scale": "log"}, "is unknown"),
        ({"mde": "2%", "units": 100, "power": 0.8}, "Leave out the one to find"),
        ({"units": 0}, "whole number from 4"),
        ({"power": 80}, "under 100%"),
        ({"shares": "0.5,0.6"}, "add up to 1.1"),
        ({"shares": [1, 0]}, "at least 0.01%"),
        ({"shares": 0.5}, "for each treatment"),
        ({"shares": [0.05] * 20}, "limit of 16 variants"),
        ({"method": "best"}, "method"),
    ],
)
def test_an_impossible_request_is_refused(options, message):
    with pytest.raises(FormeError, match=message):
        plan(exact_history(TWO), **options)


def test_no_history_is_refused():
    events = exact_history(TWO)
    with pytest.raises(FormeError, match="The moments are empty: no row"):
        plan(events, history_spec([8, 9]))
    with pytest.raises(FormeError, match="There is no history in '3'"):
        plan(events, history_spec([1, 2, 3]))
    with pytest.raises(FormeError, match="there is no metric"):
        plan(events, history_spec(metrics={}))
    running = [*WEEKS[:2], WEEKS[2] | {"end": date.today() + timedelta(days=3)}]
    with pytest.raises(FormeError, match=r"'week2' does not end until .* copy the file"):
        forme_sql.plan(make_spec(periods=running))


def test_a_doubtful_history_is_pointed_out():
    events = exact_history(TWO, size=3_000)
    (note,) = plan(events, mde="2%").notes
    assert "list all units in `assignments`" in note
    cut_short = events[(events.p == 1) | (events.id < 300)]
    whale = pd.concat([events, pd.DataFrame({"id": [-1, -1], "p": [1, 2], "x": 900.0})])
    for rows, mde, words in [
        (cut_short, "1%", "Far fewer units show up in '2'"),
        (whale, "1%", "A few units make much of the spread of m"),
        (events[events.id < 50], "1%", "only 50 units"),
        (events, "0.5%", "has 3,000 units, too few for m"),
        (events, "10%", "allow 1.21 times"),
        (events, "10%", "under 100 units in a group"),
    ]:
        assert words in " ".join(plan(rows, mde=mde).notes)
    notes = plan(events, mde="2%", shares="0.9,0.1").notes
    assert "a crossover treats 90% of units after its swap, not 10%" in " ".join(notes)


def test_real_purchases_need_what_their_spread_says(reference):
    found = forme_sql.plan(reference / "cases" / "retail_crossover.yml", mde="2%")
    rows = pd.read_csv(reference / "data" / "online_retail.csv.gz")
    assigned = pd.read_csv(reference / "data" / "online_retail_groups.csv").unit
    rows = rows[(rows.date >= "2011-04-26") & (rows.date < "2011-08-16")]
    totals = rows.groupby("unit").amount.sum().reindex(assigned, fill_value=0)
    sizes = units(found, "revenue_per_assigned")
    assert sizes["ab"] == sized(4 * totals.var(), 0.02 * totals.mean())
    assert sizes["crossover"] < sizes["rerandomized"] < sizes["parallel"] < sizes["ab"]
