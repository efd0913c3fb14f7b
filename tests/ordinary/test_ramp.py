"""Shares that changed over time."""

import html

import numpy as np
import pandas as pd
import pytest

from tests.data import analyze, pick
from tests.ordinary import shop
from tests.ordinary.shop import headline, statuses, verdicts

START = pd.Timestamp("2026-05-04")


def ramped(shares, size=6_000):
    """A phase a week. Those who enter early have longer to buy, and no variant has an effect."""
    rng = np.random.default_rng(14)
    day = rng.random(size) * 7 * len(shares)
    phase = (day // 7).astype(int)
    units = shop.assigned(np.where(rng.random(size) < np.array(shares)[phase], "T", "C"))
    units = units.assign(seen=START + pd.to_timedelta(day, unit="D"), phase=phase)
    units["town"] = np.where(rng.random(size) < 0.2 + 0.3 * phase, "a", "b")
    units["x"] = rng.poisson((7 * len(shares) - day) / 6)
    return units


def run(units, shares, metrics=shop.PER_UNIT, **keys):
    starts = [str(START + pd.Timedelta(weeks=i)) for i in range(len(shares))]
    spec = {
        "unit": "id",
        "control": "C",
        "events": {"table": "events", "time": "seen"},
        "assignments": {"table": "assignments", "variant": "arm", "time": "seen"},
        "ramp": [
            {"start": start, "shares": {"C": 1 - share, "T": share}}
            for start, share in zip(starts, shares, strict=True)
        ],
        "metrics": {"m": metrics},
    }
    return analyze(spec | keys, units.query("x > 0")[["id", "seen", "x"]], units)


def by_hand(units):
    """Each phase's difference, averaged by the phases' units."""
    cells = units.groupby(["phase", "arm"]).x.agg(["mean", "var", "size"]).unstack()
    weights = cells["size"].sum(axis=1) / len(units)
    difference = weights @ (cells["mean"]["T"] - cells["mean"]["C"])
    return difference, np.sqrt(weights**2 @ (cells["var"] / cells["size"]).sum(axis=1))


def test_units_are_compared_within_their_phase():
    units = ramped([0.1, 0.3, 0.5])
    result = run(units, [0.1, 0.3, 0.5], segments=["town"])
    for town, some in ((None, units), *units.groupby("town")):
        row = headline(result, "absolute", segment_value=town)
        assert (row.estimate, row.std_error) == pytest.approx(by_hand(some), rel=1e-9)
    assert statuses(result) == {}
    assert "10.0% → 30.0% → 50.0%" in html.unescape(result.to_html())


def test_a_metric_over_buyers_draws_no_false_alarm():
    result = run(ramped([0.1, 0.5]), [0.1, 0.5], "AVG(SUM(x))")
    assert (verdicts(result), statuses(result)) == (["no_clear_effect"], {})


def test_a_phase_with_nothing_to_compare_is_left_out_and_counted():
    units = ramped([0, 0.2, 0.5, 1])
    result = run(units, [0, 0.2, 0.5, 1])
    row, compared = headline(result, "absolute"), units.phase.isin([1, 2])
    assert (row.estimate, row.std_error) == pytest.approx(by_hand(units[compared]), rel=1e-9)
    assert result.units.excluded == {"no_comparison": (~compared).sum()}


def test_the_sample_ratio_is_tested_within_each_phase():
    result = run(ramped([0.2, 0.4]), [0.1, 0.5])
    assert (verdicts(result), statuses(result)) == (["inconclusive"], {"sample_ratio": "failed"})


def test_a_change_that_the_ramp_does_not_list_fails_a_check():
    result = run(ramped([0.1, 0.3, 0.7]), [0.1, 0.5])
    assert pick(result.checks, check="entry_times").status == "failed"


def test_a_phase_that_has_only_just_begun_is_left_out_and_said_to_be():
    units = ramped([0.5, 0.01]).query("phase == 0 or arm == 'C'").sort_values("seen")[:3_020]
    result = run(units, [0.5, 0.01])
    row = headline(result, "absolute")
    assert (row.estimate, row.std_error) == pytest.approx(by_hand(units.query("phase == 0")))
    assert statuses(result) == {"ramp": "warning"}


def test_a_sliver_of_a_phase_with_no_event_is_no_loss():
    units = ramped([0.01, 0.5], 4_000)
    units["x"] = (np.arange(4_000) % 20 == 0) * 1
    units.loc[(units.phase == 0) & (units.arm == "T"), "x"] = 0
    difference, error = by_hand(units)
    assert difference / error < -3
    assert verdicts(run(units, [0.01, 0.5], "COUNT(DISTINCT id) / UNITS()")) == ["no_clear_effect"]


def test_a_share_of_0_leaves_a_small_phase_out():
    units = ramped([0.01, 0.5])
    row = headline(run(units, [0, 0.5]), "absolute")
    assert (row.estimate, row.std_error) == pytest.approx(by_hand(units.query("phase == 1")))


def test_a_percentile_has_the_same_mix_of_phases_in_every_group():
    units = ramped([0.1, 0.5], 12_000)
    units["x"] = np.random.default_rng(1).lognormal(1 - units.phase, 0.3)
    result = run(units, [0.1, 0.5], "PERCENTILE(x, 0.7)")
    for arm, own in units.groupby("arm"):
        weights = own.phase.map(units.phase.value_counts() / own.phase.value_counts())
        below = weights[own.x.sort_values().index].cumsum() / weights.sum()
        wanted = own.x[(below >= 0.7).idxmax()]
        cell = pick(result.cells, group=arm)
        assert cell.value == pytest.approx(wanted, abs=cell.std_error / 2)
