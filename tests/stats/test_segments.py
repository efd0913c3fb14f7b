import numpy as np
import pytest
from scipy import stats

from tests.stats.helpers import analyze, effect, one, simulate
from validation.units import make_design, per_active, treated

AB, CROSSOVER = make_design("C T"), make_design("CT TC", "bee")


@pytest.mark.parametrize("method", ["robust", "paper", "stratified", "precision"])
def test_each_value_is_the_analysis_of_its_units_alone(method):
    groups, values = simulate(CROSSOVER, 1200, lift=1, absent=0.3)
    labels = np.random.default_rng(1).choice(3, len(groups), p=[0.8, 0.17, 0.03])
    units = per_active(CROSSOVER, values)
    found = analyze(CROSSOVER, groups, units, labels, method=method)
    for label in range(3):
        rows = np.flatnonzero(labels == label)
        alone = analyze(CROSSOVER, groups[rows], units.take(rows), method=method)
        for scale in ("absolute", "relative"):
            row = effect(found, "common_effect", scale, segment_value=str(label))
            expected = effect(alone, "common_effect", scale)
            assert (row.estimate, row.std_error) == pytest.approx(
                (expected.estimate, expected.std_error)
            )


def test_segment_effects_is_the_test_of_an_interaction():
    groups, values = simulate(AB, 3000, lift=1)
    labels = np.arange(6000) % 2
    values[(groups == 1) & (labels == 1)] += 0.2
    parts = [values[(groups == g) & (labels == v), 0] for g in (0, 1) for v in (0, 1)]
    interaction = np.dot([1, -1, -1, 1], [part.mean() for part in parts])
    z = interaction / np.sqrt(sum(stats.sem(part) ** 2 for part in parts))
    check = one(analyze(AB, groups, per_active(AB, values), labels).checks, check="segment_effects")
    assert check.p_value == pytest.approx(2 * stats.norm.sf(abs(z)), rel=5e-3)


def test_a_value_that_the_variant_changes_is_caught():
    groups, values = simulate(AB, 500)
    labels = np.r_[np.arange(500) < 250, np.arange(500) < 330]
    check = one(analyze(AB, groups, per_active(AB, values), labels).checks, check="segment_balance")
    expected = stats.chi2_contingency([[250, 250], [330, 170]], correction=False).pvalue
    assert check.p_value == pytest.approx(expected, rel=1e-9, abs=0)
    assert check.status == "warning"


def test_2000_values_with_thin_ones_among_them():
    groups, values = simulate(CROSSOVER, 16_000, lift=1)
    labels = np.arange(32_000) % 1998 + 2
    labels[0], labels[1:6] = 0, 1
    values += 8 * treated(CROSSOVER)[groups] * (labels < 100)[:, None]
    found = analyze(CROSSOVER, groups, per_active(CROSSOVER, values), labels)
    rows = [r for r in found.estimates if r.segment and r.headline and r.scale == "absolute"]
    assert [row.estimate for row in rows[:2]] == [None, None]
    assert all("No estimate" in row.note for row in rows[:2])
    covered = [row.ci_low < 1 < row.ci_high for row in rows[100:]]
    assert len(covered) == 1900
    assert np.mean(covered) == pytest.approx(0.95, abs=0.015)
    assert one(found.checks, check="segment_effects").status == "warning"


def test_many_thin_values_at_unequal_shares_raise_no_false_alarm():
    design, rng = make_design("C T", shares=(0.1, 0.9)), np.random.default_rng(0)
    groups, values = (rng.random(20_000) > 0.1).astype(int), rng.normal(size=(20_000, 1))
    found = analyze(design, groups, per_active(design, values), np.arange(20_000) % 500)
    assert one(found.checks, check="segment_effects").p_value > 0.01
