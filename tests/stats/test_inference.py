"""Corrections for many comparisons, and always-valid intervals."""

import numpy as np
import pytest
from scipy import integrate, stats

from forme_sql.stats.inference import adjust
from tests.stats.helpers import analyze, effect, simulate
from tests.stats.oracle import with_covariance
from validation.units import make_design, per_active

AB = make_design("C T")


def test_holm_on_a_worked_example():
    adjusted = adjust(np.array([0.04, np.nan, 0.01, 0.03, 0.6, 0.005]), "holm")
    assert adjusted == pytest.approx([0.09, np.nan, 0.04, 0.09, 0.6, 0.025], nan_ok=True)


def test_each_scale_of_the_headline_rows_is_one_family():
    design = make_design("C T U", "be")
    metrics = {}
    for seed in range(6):
        groups, values = simulate(design, 100, seed, lift=0.1 * seed)
        metrics[str(seed)] = per_active(design, values)
    found = analyze(design, groups, metrics, np.arange(300) % 2, correction="bh")
    for scale in ("absolute", "relative"):
        for segment, size in (None, 12), ("s", 24):
            family = [
                r
                for r in found.estimates
                if r.headline and (r.scale, r.segment) == (scale, segment)
            ]
            assert len(family) == size
            expected = stats.false_discovery_control([row.p_value for row in family])
            assert [row.p_adjusted for row in family] == pytest.approx(expected)
    assert all(row.p_adjusted == row.p_value for row in found.estimates if not row.headline)


def shifted(errors, size=1000):
    """An A/B test whose effect is exactly so many standard errors."""
    noise = 1000 + with_covariance([[1]], size)
    values = np.vstack([noise, noise + errors * np.sqrt(2 / size)])
    return np.repeat([0, 1], size), per_active(AB, values)


def test_a_correction_takes_back_a_marginal_win_and_says_so():
    groups, marginal = shifted(2.1)
    metrics = {"marginal": marginal, "nothing": shifted(0)[1]}
    assert analyze(AB, groups, metrics).decisions[0].verdict == "win"
    found = analyze(AB, groups, metrics, correction="holm")
    assert found.decisions[0].verdict == "no_clear_effect"
    assert "may be chance" in effect(found, "ttest", metric="marginal").note


def test_alpha_sets_the_interval():
    row = effect(analyze(AB, *shifted(1), alpha=0.01, method="paper"), "ttest")
    assert (row.ci_high - row.estimate) / row.std_error == pytest.approx(2.5758293)


def test_the_sequential_p_value_is_one_over_the_mixture_likelihood_ratio():
    spread = np.sqrt(2000 / 500)
    mixture, _ = integrate.quad(
        lambda mean: stats.norm.pdf(3.5, mean) * stats.norm.pdf(mean, 0, spread), -20, 20
    )
    row = effect(analyze(AB, *shifted(3.5), sequential=True, method="paper"), "ttest")
    assert row.p_value == pytest.approx(stats.norm.pdf(3.5) / mixture)


@pytest.mark.parametrize("size", [15, 1000])
def test_the_sequential_interval_ends_where_its_p_value_is_alpha(size):
    row = effect(analyze(AB, *shifted(0, size), sequential=True), "ttest")
    edge = analyze(AB, *shifted(row.ci_high / row.std_error, size), sequential=True)
    assert effect(edge, "ttest").p_value == pytest.approx(0.05)
