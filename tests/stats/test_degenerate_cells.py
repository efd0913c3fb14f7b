"""What cannot be estimated is None with a note, and harms nothing else."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.stats.helpers import analyze, effect, one, simulate
from tests.stats.oracle import gls
from validation.units import make_design, per_active, per_assigned

AB, CUPED, PARALLEL = make_design("C T"), make_design("C T", "be"), make_design("CC TT")
METHODS = ["robust", "paper", "stratified", "precision"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("baseline", [0.0, 7.0, np.nan])
def test_a_useless_baseline_is_left_out(baseline, method):
    groups, values = simulate(CUPED, 100, lift=1)
    values[:, 0] = baseline
    row = effect(analyze(CUPED, groups, per_active(CUPED, values), method=method), "cuped")
    (estimate,), covariance = gls(groups, values[:, 1:], ["0 1"])
    assert (row.estimate, row.std_error**2) == pytest.approx((estimate, covariance[0, 0]))
    assert "Left out: period 'p0'" in row.note


@pytest.mark.parametrize("method", METHODS)
def test_two_identical_periods_count_once(method):
    groups, values = simulate(PARALLEL, 100, lift=1)
    values[:, 1] = values[:, 0]
    found = analyze(PARALLEL, groups, per_active(PARALLEL, values), method=method)
    row, ((estimate,), covariance) = (
        effect(found, "common_effect"),
        gls(groups, values[:, :1], ["0 1"]),
    )
    assert (row.estimate, row.std_error**2) == pytest.approx((estimate, covariance[0, 0]))
    assert "adds nothing" in row.note


def test_an_empty_cell_leaves_the_other_periods():
    design = make_design("CT TC")
    groups, values = simulate(design, 100, lift=1)
    values[groups == 0, 1] = np.nan
    found = analyze(design, groups, per_active(design, values))
    expected = values[100:, 0].mean() - values[:100, 0].mean()
    assert effect(found, "common_effect").estimate == pytest.approx(expected)
    assert effect(found, "by_period", period="p1").estimate is None
    assert one(found.cells, group="CT", period="p1").note == "No unit has a row."


@pytest.mark.parametrize("size", [0, 1])
def test_a_group_of_no_unit_or_one_leaves_the_other_treatment(size):
    design = make_design("C T U")
    groups, values = simulate(design, [50, 50, size], lift=1)
    found = analyze(design, groups, per_active(design, values))
    expected = values[50:100].mean() - values[:50].mean()
    assert effect(found, "ttest", variant="T").estimate == pytest.approx(expected)
    assert "No estimate" in effect(found, "ttest", variant="U").note
    assert one(found.decisions, variant="U").verdict == "no_estimate"


def test_a_constant_metric_has_an_effect_and_no_standard_error():
    groups = np.repeat([0, 1], 50)
    row = effect(analyze(AB, groups, per_active(AB, 3.0 + groups[:, None])), "ttest")
    assert (row.estimate, row.std_error, row.p_value) == (pytest.approx(1), None, None)
    assert "constant" in row.note


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("control", "lift"), [(-10, 0.5), (0, None)])
def test_a_lift_keeps_its_sign_and_needs_a_control_mean_away_from_zero(control, lift, method):
    groups, noise = np.repeat([0, 1], 50), np.resize([-1.0, 1.0], 100)
    units = per_active(AB, (control + 5 * groups + noise)[:, None])
    row = effect(analyze(AB, groups, units, method=method), "ttest", "relative")
    assert row.estimate == pytest.approx(lift)
    assert lift or "not clearly away from zero" in row.note


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1), (0, 1e-60), (0, 1e60)])
def test_extreme_scales_change_nothing(shift, scale, method):
    design = make_design("CT TC", "bee")
    groups, values = simulate(design, 600, lift=1, absent=0.3)
    plain, moved = (
        effect(analyze(design, groups, per_active(design, each), method=method), "common_effect")
        for each in (values, values * scale + shift)
    )
    assert (moved.estimate / scale, moved.std_error / scale) == pytest.approx(
        (plain.estimate, plain.std_error), rel=1e-6
    )


def test_lost_digits_give_no_standard_error_where_there_is_no_second_scan():
    groups, values = simulate(AB, 500, mean=1e9)
    row = effect(analyze(AB, groups, per_active(AB, values), rescan=False), "ttest")
    assert row.std_error is None
    assert "rounding hides its spread" in row.note


DESIGNS = [CUPED, PARALLEL, make_design("CT TC", "bewe"), make_design("CC CT TC TU", "bee")]


@settings(max_examples=40)
@given(
    design=st.sampled_from(DESIGNS),
    method=st.sampled_from(METHODS),
    metric=st.sampled_from([per_active, per_assigned]),
    pool=st.lists(st.sampled_from([np.nan, 0, 0.1, 1, 2, -3, 1e6]), min_size=1, max_size=5),
    size=st.integers(1, 60),
    seed=st.integers(0, 1000),
)
def test_any_few_units_give_numbers_or_notes(design, method, metric, pool, size, seed):
    rng = np.random.default_rng(seed)
    groups = rng.integers(len(design.groups), size=size)
    units = metric(design, rng.choice(np.array(pool, float), (size, len(design.periods))))
    found = analyze(design, groups, units, rng.integers(3, size=size), method=method)
    rows = *found.estimates, *found.cells, *found.checks, *found.decisions
    assert all(math.isfinite(field) for row in rows for field in row if isinstance(field, float))
    for row in found.estimates:
        if None in (row.std_error, row.ci_low, row.ci_high):
            assert row.note
        else:
            # An estimate may be past -100% where its interval cannot be.
            floor = -1 if row.scale == "relative" and row.ci_low == -1 else -math.inf
            assert row.ci_low <= max(row.estimate, floor) <= row.ci_high
