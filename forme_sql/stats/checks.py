"""Tests of what the estimates assume, each with its message."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from forme_sql.design import PATTERN_METHODS, Design
from forme_sql.findings import Check, Scale
from forme_sql.formula import Array
from forme_sql.moments import Moments
from forme_sql.stats import strata
from forme_sql.stats.cells import measure
from forme_sql.stats.fitter import Fitter, spread_loadings
from forme_sql.stats.gls import SCALES, Fit, Regression
from forme_sql.stats.inference import p_all_equal, p_all_zero, p_balanced
from forme_sql.stats.models import Model, fullest_model, with_role
from forme_sql.stats.skewness import NO_VERDICT

# A check fails below this p-value, whatever the experiment's alpha.
LEVEL = 0.05
# Below this one, chance is no longer a fair explanation. A check of the randomization voids a
# verdict only here, or one sound experiment in twenty would lose its verdicts to each check.
GRAVE_LEVEL = 0.001
# With control means this many times apart, equal effects and equal lifts are different claims.
UNEVEN = 1.1
LIFTS_ALIKE = "The lift is alike in every period; the absolute effect follows each period's level."


class Wording(NamedTuple):
    check: str
    passed: str
    failed: str

    def judge(self, p_value: float, metric: str | None = None, level: float = LEVEL) -> Check:
        if np.isnan(p_value):
            message = "Not tested: too few units, or nothing varies."
            return Check(self.check, metric, None, None, None, True, message)
        passed = bool(p_value >= level)
        message = self.passed if passed else self.failed
        if self.check in RANDOMIZATION_CHECKS and GRAVE_LEVEL <= p_value < level:
            message += " This may be chance, so the verdict stands."
        return Check(self.check, metric, None, None, float(p_value), passed, message)

    def judge_each(self, p_values: Array, metrics: Sequence[str]) -> list[Check]:
        return [self.judge(p, name) for p, name in zip(p_values, metrics, strict=True)]


PRESENCE = Wording(
    "presence",
    "Units show up equally often in every group.",
    "The variant seems to change who shows up, which biases any metric per active unit. "
    "Divide by UNITS(), with an assignments table: a metric that does so is sound.",
)
BASELINE_BALANCE = Wording(
    "baseline_balance",
    "The groups were alike in the baseline.",
    "The groups already differed in the baseline. Check the assignment, and that the baseline "
    "ends before the experiment starts.",
)
PRESENCE_PATTERNS = Wording(
    "presence_patterns",
    "The groups are alike in which units show up when.",
    "The groups differ in which units show up when, and this method assumes they do not. "
    "Use the method 'robust'.",
)
PATTERN_EFFECTS = Wording(
    "pattern_effects",
    "The effect is alike for frequent and occasional units.",
    "The effect differs between frequent and occasional units, which biases the method "
    "'precision'. Use 'stratified'.",
)
CARRYOVER = Wording(
    "carryover",
    "No effect was seen to linger after a treatment ended.",
    "The effect lingers after a treatment ends. Read the carryover model, which allows for "
    "one period of that; if it may last longer, trust only the first period. A plain crossover "
    "would be biased for this change.",
)
RANDOMIZATION_CHECKS = {
    wording.check for wording in (PRESENCE, BASELINE_BALANCE, PRESENCE_PATTERNS, PATTERN_EFFECTS)
}


def is_grave(check: Check) -> bool:
    """Whether a check's failure casts doubt on the estimates themselves."""
    if check.message.endswith(NO_VERDICT):
        return True
    doubtful = check.check in RANDOMIZATION_CHECKS or check.check == "sample_ratio"
    return doubtful and check.p_value is not None and check.p_value < GRAVE_LEVEL


@np.errstate(all="ignore")
def p_sample_ratio(design: Design, units: Array) -> Array:
    """(S,): Pearson's test of the groups' sizes (S, G) against their shares."""
    expected = units.sum(axis=-1, keepdims=True) * _shares(design)
    statistic = ((units - expected) ** 2 / expected).sum(axis=-1)
    return np.asarray(special.chdtrc(len(design.groups) - 1, statistic))


def _shares(design: Design) -> Array:
    shares = np.array([group.share for group in design.groups], dtype=float)
    return np.asarray(shares / shares.sum())


def check_sample_ratio(design: Design, presence: Moments) -> Check:
    units, shares = presence.units.sum(axis=2), _shares(design)
    found = units[0] / max(units.sum(), 1)
    worst = int(np.argmax(np.abs(found - shares)))
    wording = Wording(
        "sample_ratio",
        "The groups' sizes match their shares.",
        f"Group {design.groups[worst].name!r} has {found[worst]:.2%} of the units, not "
        f"{shares[worst]:.2%}. If that split was meant, state each group's `share` under "
        "`groups`; if not, find where units are lost before trusting any number.",
    )
    return wording.judge(p_sample_ratio(design, units)[0], level=GRAVE_LEVEL)


def p_presence(presence: Moments) -> Array:
    """(S,): test that the share of units with a row is the same in all groups, in each period."""
    columns = np.array(with_role(presence.windows, "experiment", "washout"))
    cells = measure(presence).cells.select(columns)
    # All of one group and none of another is a difference with no variance to test it by.
    stark = (cells.flat & cells.offsets.any(axis=1)).any(axis=-1) & (cells.units.sum(axis=1) > 20)
    return np.where(stark, 0, p_balanced(cells))


def check_presence(presence: Moments) -> Check:
    p_value = p_presence(presence)[0]
    check = PRESENCE.judge(p_value)
    periods = presence.present[..., with_role(presence.windows, "experiment", "washout")]
    if (periods == presence.units[..., None]).all():
        return check._replace(message="Every unit shows up in every period.")
    return check


def p_baseline_balance(fitter: Fitter) -> Array | None:
    baselines = with_role(fitter.moments.windows, "baseline")
    return p_balanced(fitter.measured.cells.select(np.array(baselines))) if baselines else None


def p_carryover(fitter: Fitter) -> Array | None:
    if "carryover" not in fitter.models:
        return None
    terms = fitter.models["carryover"].terms
    carried = [e for e, term in enumerate(terms) if term.kind == "carryover"]
    return p_all_zero(fitter.fit("carryover"), carried)


def p_equal_effects(fitter: Fitter, scale: Scale = "absolute") -> Array | None:
    if "by_period" not in fitter.models:
        return None
    p_values = _p_equal_over_periods(fitter.models["by_period"], fitter.fit("by_period", scale))
    carried = p_carryover(fitter)
    if carried is not None and (carried < LEVEL).any():
        # Carry-over would pass for a change with time, so it is allowed for where it shows.
        model = fullest_model(fitter.design, fitter.moments.windows)
        regression = fitter.regress(model, fitter.method)[0]
        fit = regression.on(scale)
        return np.where(carried < LEVEL, _p_equal_over_periods(model, fit), p_values)
    return p_values


def p_equal_lifts(fitter: Fitter) -> Array:
    """(S,): the same test of relative effects; NaN unless the periods' levels differ notably."""
    levels = np.abs(fitter.fit("by_period").control)
    uneven = np.fmax.reduce(levels, axis=-1) > UNEVEN * np.fmin.reduce(levels, axis=-1)
    # A period with no relative effect would go untested.
    absolute, relative = (fitter.fit("by_period", scale).variances for scale in SCALES)
    uneven &= (np.isfinite(absolute) == np.isfinite(relative)).all(axis=-1)
    p_values = p_equal_effects(fitter, "relative")
    assert p_values is not None
    return np.where(uneven, p_values, np.nan)


def _p_equal_over_periods(model: Model, fit: Fit) -> Array:
    families: dict[str, list[int]] = {}
    for e, term in enumerate(model.terms):
        if term.kind == "effect":
            families.setdefault(term.variant, []).append(e)
    return p_all_equal(fit, list(families.values()))


@np.errstate(all="ignore")
def p_presence_patterns(fitter: Fitter) -> Array:
    """(S,): test that the covariates of `stratified` have the same means in all groups."""
    baselines = with_role(fitter.moments.windows, "baseline")
    return p_balanced(strata.add_covariates(fitter.strata, fitter.measured, baselines))


def p_pattern_effects(fitter: Fitter) -> Array | None:
    """(S,): test that each treatment's effect is the same in every stratum."""
    model = next(
        fitter.models[n] for n in ("common_effect", "cuped", "ttest") if n in fitter.models
    )
    if not fitter.splits(model):
        return None
    cells, _, stratum = fitter.split(model)
    count = stratum.max() + 1
    apart = spread_loadings(model, cells.windows)[..., None] * np.eye(count)[stratum][:, None]
    fit = Regression(cells, apart.reshape(*apart.shape[:2], -1)).absolute()
    return p_all_equal(fit, np.arange(len(model.terms) * count).reshape(-1, count).tolist())


def _equal_effects(fitter: Fitter) -> Wording:
    alike = "The effect is alike in every period."
    if not fitter.design.swaps:
        advice = ". It may be novelty or learning: look at by_period, and run until it settles."
    elif "carryover" in fitter.models:
        advice = ". Read each period's effect, and run until it settles."
    else:
        advice = ", or it carries over. To tell which, add one more period, re-randomized."
        alike += " Carry-over is confounded with such a difference, and has no estimate of its own."
    return Wording("equal_effects", alike, f"The effect differs between periods{advice}")


def _check_equal_effects(fitter: Fitter, names: Sequence[str]) -> list[Check] | None:
    p_values = p_equal_effects(fitter)
    if p_values is None:
        return None
    checks = _equal_effects(fitter).judge_each(p_values, names)
    if (p_values < LEVEL).any():
        # A steady lift on a total moves a part-run or short period less than a full one.
        lifts = p_equal_lifts(fitter)
        for s in np.flatnonzero((p_values < LEVEL) & (lifts >= LEVEL)):
            checks[s] = checks[s]._replace(
                p_value=float(lifts[s]), passed=True, message=LIFTS_ALIKE
            )
    return checks


def check_metrics(fitter: Fitter, names: Sequence[str]) -> list[list[Check]]:
    """The checks of each slice, which is the metric of that name."""

    def run(wording: Wording, p_values: Array | None) -> list[Check] | None:
        return None if p_values is None else wording.judge_each(p_values, names)

    results = [
        run(BASELINE_BALANCE, p_baseline_balance(fitter)),
        _check_equal_effects(fitter, names),
        run(CARRYOVER, p_carryover(fitter)),
    ]
    if fitter.method in PATTERN_METHODS:
        results.append(run(PRESENCE_PATTERNS, p_presence_patterns(fitter)))
    if fitter.method == "precision":
        results.append(run(PATTERN_EFFECTS, p_pattern_effects(fitter)))
    return [[checks[s] for checks in results if checks] for s in range(len(names))]
