"""The distribution of a t statistic, found by dealing buckets of units to the groups anew.

On skewed data, and most of all at unequal shares, that distribution is lopsided, and a t interval
misses mostly on one side. The equations are in docs/mathematics.md#permuted-buckets.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import special

from forme_sql.design import ModelName
from forme_sql.formula import Array
from forme_sql.stats.fitter import Fitter
from forme_sql.stats.inference import Z_GRID
from forme_sql.stats.linalg import Index, Mask, ratio

DEALS = 4_000
# There are enough buckets for the smallest group to have this many, within these bounds.
_IN_SMALLEST_GROUP, _FEWEST, _MOST = 10, 100, 1_000
# With fewer in some group, the deals are too few to tell a tail.
_FEWEST_IN_A_GROUP = 5
# Buckets stand for each other only while their sizes are within this factor, group to group.
_UNEVEN = 2
# The deals take memory in proportion to the square of the groups.
_MOST_GROUPS = 16


def buckets_by_share(shares: Sequence[float]) -> list[int]:
    total = min(max(_IN_SMALLEST_GROUP / min(shares), _FEWEST), _MOST)
    return [max(round(total * share), 1) for share in shares]


def can_permute(fitter: Fitter) -> Mask:
    """(S,)."""
    moments = fitter.moments
    units = moments.units.sum(axis=2)
    counts = np.bincount(moments.bucket_groups, minlength=units.shape[1])
    if moments.buckets is None or counts.min() < _FEWEST_IN_A_GROUP or len(counts) > _MOST_GROUPS:
        return np.zeros(len(units), dtype=bool)
    sizes = units / counts
    return np.asarray(sizes.max(axis=1) < _UNEVEN * sizes.min(axis=1))


@np.errstate(all="ignore")
def null_quantiles(fitter: Fitter, name: ModelName, slices: Mask) -> Array:
    """(S, E, Z): each term's t statistic at the quantiles of `Z_GRID`; NaN outside of `slices`.

    For normal data they are about `Z_GRID` itself. For revenue with a tenth of the units treated,
    the one at -1.96 may be -3.5, and the one at 1.96 only 1.5.
    """
    model, moments = fitter.models[name], fitter.moments
    found = np.full((len(slices), len(model.terms), len(Z_GRID)), np.nan)
    if not slices.any() or moments.buckets is None:
        return found
    regression, windows = fitter.regression(name, "robust")
    groups, names = np.array(moments.bucket_groups), [g.name for g in fitter.design.groups]
    # In the order of the groups' names, so that it does not matter which variant is the control.
    ranks = np.argsort(np.argsort(names))
    order = np.argsort(ranks[groups], kind="stable")
    deals = _deals(tuple(ranks[groups[order]].tolist()))
    for s in np.flatnonzero(slices):
        influence = regression.influence[s][np.argsort(ranks)]
        slopes = fitter.measured.gradients[s][:, windows]
        statistics = _t_statistics(
            moments.buckets[s, order], groups[order], slopes, influence, deals
        )
        found[s] = np.sort(statistics, axis=0)[(special.ndtr(Z_GRID) * DEALS).astype(int)].T
    return found


def _t_statistics(
    gram: Array, groups: Index, slopes: Array, influence: Array, deals: Array
) -> Array:
    """(deals, E), from each bucket's moments and group.

    Args:
        slopes: (G, C, V), of each group's cells in its variables.
        influence: (G, E, C), of each group's cells on the terms.
    """
    totals = np.eye(len(slopes))[groups].T @ gram[:, -1]
    means = ratio(totals[:, :-1], totals[:, -1:])
    # A unit's residuals are taken about its own group's cells, which takes the effect out.
    to_residuals = np.concatenate([slopes, -slopes @ means[..., None]], axis=-1)
    # (G, B, E, V + 1): what a bucket's units would add to each term, were it dealt to a group.
    adds = (influence[:, None] @ to_residuals)[:, groups]
    products = adds @ gram
    units = np.broadcast_to(gram[:, -1, -1:], (*adds.shape[:2], 1))
    dealt = deals @ np.concatenate([units, products[..., -1], (products * adds).sum(axis=-1)], -1)
    units, (sums, squares) = dealt[..., :1], np.split(dealt[..., 1:], 2, axis=-1)
    variances = ((squares - sums**2 / units) / (units - 1) / units).sum(axis=0)
    return np.asarray(
        np.nan_to_num((sums / units).sum(axis=0) / np.sqrt(variances), posinf=0, neginf=0)
    )


@lru_cache(maxsize=2)
def _deals(groups: tuple[int, ...]) -> Array:
    """(G, deals, B): 1 where a bucket falls to a group."""
    # Unlike Generator, RandomState gives the same numbers in every NumPy release.
    order = np.random.RandomState(0).rand(DEALS, len(groups)).argsort(axis=1)
    return np.asarray(np.array(groups)[order] == np.arange(max(groups) + 1)[:, None, None], float)
