"""Limits for one proportion, and the sample sizes at which to take them when rows are weighted or clustered."""

import numpy as np
from scipy import special

from polars_mecor.methods.shares.counts import Counts, add_up, ratio
from polars_mecor.numerics.arrays import Array

ROUNDING = 1e-12
"""A proportion that is this near to 0 or 1 differs from it only by rounding."""
FEWEST_DF = 1


def jeffreys(share: Array, size: Array, alpha: float) -> tuple[Array, Array]:
    """Give the distances from a proportion down and up to Jeffreys' limits.

    With x = share × size, the limits are quantiles of Beta(x + ½, size − x + ½). They are stretched to hold the
    proportion itself, so that they reach 0 when x is 0.
    """
    share, size = np.broadcast_arrays(np.clip(share, 0, 1), size)
    below, above = np.zeros(share.shape), np.zeros(share.shape)
    some = size > 0
    p, n = share[some], size[some]
    below[some] = p - special.betaincinv(p * n + 0.5, (1 - p) * n + 0.5, alpha / 2)
    above[some] = special.betaincinv(p * n + 0.5, (1 - p) * n + 0.5, 1 - alpha / 2) - p
    return np.maximum(below, 0), np.maximum(above, 0)


def smoothed_variance(share: Array, size: Array) -> Array:
    """Give a proportion's variance with half a row added on each side, so that it is not 0 when all rows agree."""
    smoothed = (share * size + 0.5) / (size + 1)
    return ratio(smoothed * (1 - smoothed), size)


def effective_size(share: Array, variance: Array, otherwise: Array) -> Array:
    """Find how many independent rows would give a proportion this variance. Give `otherwise` if nothing varies."""
    spread = share * (1 - share)
    varies = (spread > ROUNDING) & (variance > ROUNDING**2)
    return ratio(spread, np.where(varies, variance, 0), otherwise)


def unit_squares(counts: Counts, weight: Array, squares: Array) -> Array:
    """Add up in each group the squared weights of its independent units, which are its clusters or else its rows.

    `weight` and `squares` have each line's sum of weights and of their squares.
    """
    if counts.cluster is None:
        return counts.by_group(squares)
    return cluster_squares(counts, weight)


def cluster_squares(counts: Counts, values: Array) -> Array:
    """Add up the lines' values in each cluster, and then the squares of those totals in each group."""
    assert counts.cluster is not None
    group = np.zeros(counts.cluster.max() + 1, np.intp)
    group[counts.cluster] = counts.group
    return add_up(add_up(values, counts.cluster, len(group)) ** 2, group, counts.n_groups)


def few_clusters_discount(counts: Counts, n_units: Array, alpha: float) -> Array:
    """Give (z / t)², by which a sample size shrinks when its variance is estimated from so many clusters.

    The result has the axes (group, 1). Without clusters it is 1.
    """
    if counts.cluster is None:
        return np.ones((counts.n_groups, 1))
    df = np.maximum(n_units - 1, FEWEST_DF)
    return np.asarray(special.ndtri(alpha / 2) / special.stdtrit(df, alpha / 2))[:, None] ** 2
