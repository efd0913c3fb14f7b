"""Moments add, so any split of a history's buckets into groups needs no further scan."""

from dataclasses import replace

import numpy as np

from forme_sql.design import Design
from forme_sql.formula import Array
from forme_sql.moments import Moments
from forme_sql.stats.linalg import Index


def buckets_by_group(design: Design, buckets: int) -> Index:
    ends = np.rint(np.cumsum([group.share for group in design.groups]) * buckets)
    return np.asarray(np.diff(ends, prepend=0), dtype=np.intp)


def deal(counts: Index, splits: int, random: np.random.RandomState) -> Array:
    """(splits, groups, buckets): 1 where a bucket falls to a group, which gets its `counts`."""
    groups = np.arange(len(counts))
    dealt = np.repeat(groups, counts)[random.rand(splits, counts.sum()).argsort(axis=1)]
    return np.asarray(dealt[:, None] == groups[:, None], dtype=np.float64)


def regroup(by_bucket: Moments, member: Array) -> Moments:
    """A slice for each split. The moments of the skewness check are left unknown."""
    splits, groups, buckets = member.shape

    def add_up(values: Array) -> Array:
        added = member.reshape(-1, buckets) @ values.reshape(buckets, -1)
        return added.reshape(splits, groups, *values.shape[2:])

    unknown = np.full((splits, groups, by_bucket.sums.shape[-1]), np.nan)
    return replace(
        by_bucket,
        units=add_up(by_bucket.units),
        present=add_up(by_bucket.present),
        sums=add_up(by_bucket.sums),
        products=add_up(by_bucket.products),
        cubes=unknown,
        peaks=unknown,
        null_cells=add_up(np.where(by_bucket.null_cells, 0.0, 1.0)) == 0,
        remarks=None if by_bucket.remarks is None else add_up(by_bucket.remarks),
        faults=by_bucket.faults * splits,
    )
