"""Shares from a validation subset, by post-stratifying on the substitute.

A sandwich interval fails when a class or an error is rare, since it adds up only what the subset happened to show. So
for class k the post-strata are gathered into pools: the substitute names k, or it names another class. A level that
names no class is a pool by itself. Each pool gets Jeffreys' limits at Kish's effective size, and the distances to them
are added in squares, with the variance that comes from the pools' sizes. That is the method of variance estimates
recovery, or MOVER.

Pooling can hide what matters, so each limit is moved out to the furthest of three:

1. MOVER's.
2. Jeffreys' for the whole share, at the size that gives the sandwich variance. This sees clusters, unequal weights,
   and the sum of many small pools.
3. That of any one post-stratum by itself. This sees a level that was validated much less often than its pool.

Last, rows in a post-stratum with no validated row may all be of class k, or none of them may be. The limits allow both.
"""

import numpy as np
from scipy import special

from polars_mecor.methods.shares import limits
from polars_mecor.methods.shares.counts import Shares, ratio
from polars_mecor.methods.shares.strata import PostStrata
from polars_mecor.numerics.arrays import Array


def validated_shares(strata: PostStrata, alpha: float) -> Shares:
    """Estimate each group's shares. The figures of a group with no validated row mean nothing."""
    estimate, variances = strata.estimate, strata.variances()
    discount = limits.few_clusters_discount(strata.counts, strata.n_units, alpha)

    part = _pooled(strata, (strata.part * strata.seen)[:, None])
    share = ratio(_pooled(strata, strata.found), part)
    size = ratio(part**2, _pooled(strata, strata.squares[:, None])) / variances.clustering
    from_parts = special.ndtri(alpha / 2) ** 2 * variances.of_parts / discount
    mover = [
        np.sqrt(((part * distance) ** 2).sum(axis=0) + from_parts)
        for distance in limits.jeffreys(share, size * discount, alpha)
    ]
    whole_size = limits.effective_size(estimate, variances.total, np.zeros(1))
    whole = limits.jeffreys(estimate, whole_size * discount, alpha)
    below, above = np.maximum(np.maximum(mover, whole), _furthest_alone(strata, alpha))

    unseen = (strata.part * ~strata.seen)[:, None]
    guessed, unknown = strata.by_group(unseen * strata.shares), strata.by_group(unseen)
    low, high = estimate - below - guessed, estimate + above + (unknown - guessed)

    smoothed = (part**2 * limits.smoothed_variance(share, size)).sum(axis=0) + variances.of_parts
    # A proportion of which nothing is known has a variance of at most a quarter.
    variance = np.maximum(variances.total, smoothed) + unknown**2 / 4
    return Shares(estimate, np.sqrt(variance), np.clip(low, 0, estimate), np.clip(high, estimate, 1))


def _pooled(strata: PostStrata, values: Array) -> Array:
    """Add up values by (post-stratum, class) in each class's pools. The result has the axes (pool, group, class)."""
    names_class = strata.counts.names_class
    names_this = names_class[strata.level]
    names_other = names_this.any(axis=1, keepdims=True) & ~names_this
    pools = [strata.by_group(values * names_this), strata.by_group(values * names_other)]
    for level in np.flatnonzero(~names_class.any(axis=1)):
        pools.append(strata.by_group(values * (strata.level == level)[:, None]))
    return np.stack(np.broadcast_arrays(*pools))


def _furthest_alone(strata: PostStrata, alpha: float) -> Array:
    """Find how far down and up any one post-stratum can move a share, by (direction, group, class)."""
    part = strata.part[:, None]
    distances = limits.jeffreys(strata.shares, ratio(part**2, strata.squares[:, None]), alpha)
    furthest = np.zeros((2, *strata.estimate.shape))
    for found, distance in zip(furthest, distances, strict=True):
        np.maximum.at(found, strata.group, part * distance)
    return furthest
