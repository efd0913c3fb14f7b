"""A lift's interval inverts the one test of no effect."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from tests.ordinary.shop import headline, run, treated, verdicts
from tests.stats.helpers import analyze
from validation.units import make_design, per_active, per_assigned

LOWER = {"m": {"sql": "SUM(x) / UNITS()", "better": "lower"}}


def crashes(control, treatment, size=5_000, **keys):
    values = np.full((2, size), np.nan)
    values[0, :control] = values[1, :treatment] = 1
    return run(np.repeat(["C", "T"], size), values, LOWER, **keys)


def test_two_cells_give_fiellers_interval_and_welchs_test():
    rng = np.random.default_rng(0)
    control, treatment = rng.exponential(1, 40), rng.exponential(2, 90)
    result = run(["C"] * 40 + ["T"] * 90, [*control, *treatment])
    welch, lift = stats.ttest_ind(treatment, control, equal_var=False), headline(result)

    def excess(r):
        t = stats.ttest_ind(treatment, (1 + r) * control, equal_var=False).statistic
        return abs(t) - stats.t.ppf(0.975, welch.df)

    assert lift.estimate == pytest.approx(treatment.mean() / control.mean() - 1)
    ends = [optimize.brentq(excess, lift.estimate, far) for far in (-1, 50)]
    assert [lift.ci_low, lift.ci_high] == pytest.approx(ends)
    assert lift.p_value == headline(result, "absolute").p_value == pytest.approx(welch.pvalue)


def test_a_huge_harm_on_a_rare_outcome_is_a_loss_however_often_one_looks():
    result = crashes(10, 900, sequential=True)
    assert verdicts(result) == ["loss"]
    lift = headline(result)
    assert lift.ci_low > 10
    assert lift.ci_high is None or lift.ci_high > lift.estimate


def test_an_interval_that_the_data_does_not_bound_is_shown_as_open():
    result = crashes(10, 900, alpha=1e-4)
    assert [note.code for note in headline(result).note.parts] == ["unbounded"]
    assert "+inf]" in repr(result)
    assert "+inf]" in result.to_html()


@pytest.mark.parametrize("method", ["robust", "paper"])
def test_a_marginal_win_is_a_loss_the_other_way_round(method):
    assert verdicts(crashes(63, 41, method=method)) == ["win"]
    assert verdicts(crashes(41, 63, method=method)) == ["loss"]


def test_the_papers_method_keeps_its_normal_interval():
    lift = headline(crashes(41, 63, method="paper"))
    assert lift.ci_high - lift.estimate == pytest.approx(1.959964 * lift.std_error)
    assert "verdict_is_absolute" in [note.code for note in lift.note.parts]


def test_only_a_metric_that_can_be_negative_falls_by_more_than_all_of_it():
    rng, groups = np.random.default_rng(1), np.repeat(["C", "T"], 100)
    control = rng.normal(10, 1, 100)
    assert headline(run(groups, [*control, 300, 100, *[np.nan] * 98])).ci_low == -1
    assert headline(run(groups, [*control, *rng.normal(1, 30, 100)])).ci_low < -1


def test_a_mean_of_zero_is_zero():
    (decision,) = run(["C"] * 301 + ["T"] * 333, [*[0] * 301, *(np.arange(333) % 7 == 0)]).decisions
    assert decision.control_value == 0


MIRRORED = {"win": "loss", "loss": "win"}


@given(
    sequences=st.sampled_from(["C T", "CC TT", "CT TC", "CC CT TC TT"]),
    baseline=st.booleans(),
    metric=st.sampled_from([per_active, per_assigned]),
    method=st.sampled_from(["robust", "paper", "stratified", "precision"]),
    rate=st.sampled_from([0.03, 0.3, 5]),
    lift=st.sampled_from([-0.5, -0.1, 0, 0.1, 0.3, 3]),
    last_period=st.sampled_from([1, 0.3, 0.01]),
    sequential=st.booleans(),
    seed=st.integers(0, 999),
)
def test_swapping_the_labels_mirrors_every_verdict(
    sequences, baseline, metric, method, rate, lift, last_period, sequential, seed
):
    rng, names = np.random.default_rng(seed), sequences.split()
    groups = rng.integers(len(names), size=900)
    levels = np.r_[[1] * (baseline + len(names[0]) - 1), last_period]
    lifted = np.column_stack([np.zeros((900, int(baseline))), treated(names)[groups]])
    values = rng.poisson(rate * rng.gamma(2, 0.5, (900, 1)) * levels * (1 + lift * lifted))
    values = np.where(rng.random(values.shape) < 0.2, np.nan, values)
    found = []
    for labels in (sequences, sequences.translate(str.maketrans("CT", "TC"))):
        design = make_design(labels, "b" * baseline + "e" * len(names[0]))
        found += analyze(
            design, groups, metric(design, values), method=method, sequential=sequential
        ).decisions
    assert found[1].verdict == MIRRORED.get(found[0].verdict, found[0].verdict)
