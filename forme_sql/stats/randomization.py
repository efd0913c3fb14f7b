"""Checks of the whole experiment: the groups' sizes, and when their units entered.

The equations are in docs/mathematics.md#checks.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from forme_sql.design import Design
from forme_sql.formula import Array
from forme_sql.stats.findings import EVERY_VERDICT, Finding, PValueCheck, Severity
from forme_sql.stats.linalg import ratio

# Groups that enter closer together than this, in days, differ by a delay in logging at most.
_LEAST_GAP = 10 / (24 * 60)
# A variant that makes units more active brings their first rows forward, but by less than this
# many standard deviations. A ramp from 10% to 50% moves them by 0.8.
_LEAST_GAP_OF_FIRST_ROWS = 0.3
# Where fewer of the units than this have a row, as in a table of orders, a first row is an outcome.
_MOST_UNITS = 0.8
RAMP_ADVICE = (
    "Analyse only the units that first entered while the shares were the same, by selecting them "
    "in `query`."
)


class EntryTimes(NamedTuple):
    """Moments of the day on which each unit entered. The arrays are (G,)."""

    units: Array
    sums: Array
    squares: Array
    # Otherwise they are the times of units' first rows, which a variant can change.
    are_exposures: bool


def _shares(design: Design) -> Array:
    shares = np.array([group.share for group in design.groups], dtype=float)
    return np.asarray(shares / shares.sum())


@np.errstate(all="ignore")
def p_sample_ratio(design: Design, units: Array) -> Array:
    """(S,): Pearson's test of the groups' sizes (S, G) against their shares."""
    expected = units.sum(axis=-1, keepdims=True) * _shares(design)
    statistic = ((units - expected) ** 2 / expected).sum(axis=-1)
    return np.asarray(special.chdtrc(len(design.groups) - 1, statistic))


def check_sample_ratio(design: Design, units: Array) -> Finding:
    """`units` is (G,)."""
    found, shares = units / max(units.sum(), 1), _shares(design)
    worst = int(np.argmax(np.abs(found - shares)))
    test = PValueCheck(
        "sample_ratio",
        "The groups' sizes match their shares.",
        f"Group {design.groups[worst].name!r} has {found[worst]:.2%} of the units, not "
        f"{shares[worst]:.2%}. If one unequal split was meant throughout, state each group's "
        "`share` under `groups`. If the shares were ramped up, do not state their average, which "
        "would hide a bias. Otherwise find where units are lost.",
    )
    return test.judge(p_sample_ratio(design, units[None])[0]).voiding(*EVERY_VERDICT)


@np.errstate(all="ignore")
def check_entry_times(design: Design, entry: EntryTimes, units: int) -> Finding:
    """An analysis of variance of entry times. Groups differ in them where the shares changed.

    `units` counts all that are analysed, whether or not their time of entry is known.
    """
    filled = entry.units > 0
    means, total = ratio(entry.sums, entry.units), entry.units.sum()
    early, late = np.nanargmin(np.where(filled, means, np.nan)), np.where(filled, means, -np.inf)
    gap = late.max() - means[early]
    between = (entry.units * (means - entry.sums.sum() / total) ** 2).sum()
    freedom = filled.sum() - 1, total - filled.sum()
    variance = np.maximum((entry.squares - means * entry.sums).sum(), 0) / freedom[1]
    p_value = special.fdtrc(*freedom, between / freedom[0] / variance)
    test = PValueCheck(
        "entry_times",
        "The groups' units entered at the same times.",
        f"Units of group {design.groups[int(late.argmax())].name!r} entered {gap:.2g} days later, "
        f"on average, than those of {design.groups[early].name!r}. That happens when the shares "
        f"change, as in a ramp, and it biases the comparison. {RAMP_ADVICE}",
    )
    finding = test.judge(p_value if gap > _LEAST_GAP else 1)
    is_wide = gap > _LEAST_GAP_OF_FIRST_ROWS * np.sqrt(variance) and total > _MOST_UNITS * units
    if entry.are_exposures or is_wide or finding.severity <= Severity.NONE:
        return finding.voiding(*EVERY_VERDICT)
    doubt = "These are the times of first rows, which the variant can move too. To tell, add"
    return replace(finding, message=f"{finding.message} {doubt} `assignments.time`.")
