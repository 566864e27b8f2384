"""The variances of shares, and the effective sample sizes of weighted or clustered rows.

The symbols are those of `Counts` and `PostStrata`. A unit is a cluster or, without clusters, a row.
"""

from typing import NamedTuple

import numpy as np

from polars_mecor.methods.shares.counts import Counts, add_up, numbered, ratio
from polars_mecor.methods.shares.estimate import KnownAccuracy, PostStrata
from polars_mecor.numerics.arrays import Array

ROUNDING = 1e-12
"""A proportion that is this near to 0 or 1 differs from it only by rounding."""
LEVERAGE_ROUNDING = 1e-9
"""A leverage that is this near to 1 means that a post-stratum has one validated unit."""


class ShareVariances(NamedTuple):
    """The sandwich variance of post-stratified shares. Each array has the shape (group, class)."""

    total: Array
    of_parts: Array
    """What comes from estimating the Wₕ."""
    design_effect: Array
    """The factor, 1 or more, by which clusters inflate what comes from the validated rows."""


def sandwich(strata: PostStrata) -> ShareVariances:
    """Give the variance of each θₖ, as the sum over units of their squared influences. A row's influence is

        w (pₕₖ − θₖ) / W  +  a (yₖ − pₕₖ).

    The first term comes from estimating the Wₕ: w is the row's sampling weight, and W is its group's total. The second
    comes from estimating the pₕₖ: a is the row's final weight, which is 0 unless it was validated.
    """
    counts = strata.counts
    deviations, residuals = _deviations(counts, strata.shares[strata.of_line]), _residuals(strata)
    of_parts = _sum_of_squares(counts, deviations)
    of_rows = counts.by_group(strata.final_squares[:, None] * residuals**2)
    if counts.cluster is None:
        products = counts.products * counts.scale * strata.adjustment
        covariance = counts.by_group(products[:, None] * deviations * residuals)
        return ShareVariances(np.maximum(of_parts + of_rows + 2 * covariance, 0), of_parts, np.ones_like(of_rows))
    errors = strata.final[:, None] * residuals
    total = counts.cluster_squares(counts.part[:, None] * deviations + errors)
    return ShareVariances(total, of_parts, _design_effect(strata, counts.cluster_squares(errors), of_rows))


def variance_of_mean(counts: Counts, values: Array) -> Array:
    """Give the sandwich variance of m = Σ w v / W, which is n / (n − 1) Σ_units (Σ w (v − m) / W)².

    The `values` v have the shape (line, class), and n is the effective number of units. Shape (group, class).
    """
    return _sum_of_squares(counts, _deviations(counts, values))


def _deviations(counts: Counts, values: Array) -> Array:
    """Give (v − m) √(n / (n − 1)), in the symbols of `variance_of_mean`. Shape (line, class)."""
    inflation = np.sqrt(ratio(counts.effective_units, counts.effective_units - 1, 1.0))
    return np.asarray((values - counts.mean(values)[counts.group]) * inflation[counts.group, None])


def _sum_of_squares(counts: Counts, deviations: Array) -> Array:
    """Give Σ_units (Σ w e / W)², for `deviations` e of shape (line, class). Shape (group, class)."""
    return counts.unit_squares(counts.part[:, None] * deviations, counts.part_squares[:, None] * deviations**2)


def _residuals(strata: PostStrata) -> Array:
    """Give (yₖ − pₕₖ) / √(1 − ℓₕ), where ℓₕ = Σ_units (Σ a)² / Wₕ² is the average leverage. Shape (line, class).

    A post-stratum with one validated unit has no residual of its own, so it is compared with its whole group. Its
    residuals are cut at ½, since a yes or no has a variance of at most ¼.
    """
    counts = strata.counts
    if counts.cluster is None:
        squares = strata.by_stratum(strata.final_squares)
    else:
        unit, first = numbered(strata.of_line, counts.cluster)
        squares = add_up(add_up(strata.final, unit, len(first)) ** 2, strata.of_line[first], len(strata.group))
    free = 1 - ratio(squares, strata.part**2)[strata.of_line, None]
    alone = free < LEVERAGE_ROUNDING
    own = (strata.is_class - strata.shares[strata.of_line]) / np.sqrt(np.where(alone, 1, free))
    borrowed = np.clip(strata.is_class - strata.estimate[counts.group], -0.5, 0.5)
    return np.where(alone, borrowed, own)


def _design_effect(strata: PostStrata, of_clusters: Array, of_rows: Array) -> Array:
    """Give (C + D s) / (R + s), or 1 if that is more. Shape (group, class).

    C and R are the residuals' variances by cluster and by row, each of shape (group, class). A few errors can't show
    whether errors come in clusters, so one more is imagined, of the kind that a whole cluster shares. It adds s, the
    mean of a², to R. To C it adds D s, where D = Σ_clusters (Σ a)² / Σ a². If no error was seen, a cluster then counts
    as one row.
    """
    counts = strata.counts
    squares = strata.by_group(strata.by_stratum(strata.final_squares))
    if_all_alike = ratio(counts.cluster_squares(strata.final), squares)[:, None]
    one_error = ratio(squares, counts.by_group(counts.rows * counts.validated))[:, None]
    return np.maximum(ratio(of_clusters + if_all_alike * one_error, of_rows + one_error), 1)


def rogan_gladen_error(share: Array, flagged_variance: Array, accuracy: KnownAccuracy) -> Array:
    """Give the delta method's standard error of p, √(V_q + p² V_a + (1 − p)² V_b) / (a − b).

    p is the `share` of true yeses, V_q is the variance of the share that is flagged, and V_a and V_b are those of the
    sensitivity a and of b = 1 − specificity. Each has the shape (group,).
    """
    a, b = accuracy.sensitivity, 1 - accuracy.specificity
    variance = (
        flagged_variance
        + share**2 * smoothed_variance(a, accuracy.n_yes)
        + (1 - share) ** 2 * smoothed_variance(b, accuracy.n_no)
    )
    return ratio(np.sqrt(variance), a - b)


def smoothed_variance(share: Array, size: Array) -> Array:
    """Give s (1 − s) / n, with s = (p n + ½) / (n + 1), for a `share` p of a `size` n. The shapes broadcast.

    The half row on each side keeps the variance above 0 when all rows agree. A size of 0 gives 0.
    """
    smoothed = (share * size + 0.5) / (size + 1)
    return ratio(smoothed * (1 - smoothed), size)


def effective_size(share: Array, variance: Array, otherwise: Array) -> Array:
    """Give p (1 − p) / V, the number of independent rows that would give a `share` p the `variance` V.

    Where nothing varies it gives `otherwise`. The shapes broadcast.
    """
    spread = share * (1 - share)
    varies = (spread > ROUNDING) & (variance > ROUNDING**2)
    return ratio(spread, np.where(varies, variance, 0), otherwise)


def effective_validated_units(strata: PostStrata) -> Array:
    """Give Kish's effective number of validated units, (Σ a)² / Σ_units (Σ a)². Shape (group,)."""
    counts = strata.counts
    return ratio(counts.by_group(strata.final) ** 2, counts.unit_squares(strata.final, strata.final_squares))


def squared_weights(strata: PostStrata) -> Array:
    """Give Σ a², or what it was expected to be if that is more. Shape (post-stratum,).

    Kish's effective size is Wₕ² / Σ a². A small subset often misses the few rows with large weights, and then looks
    more precise than it is. Of n validated rows one expects (Σ w² / π)(Σ π) / (n W²), with sums over all the rows.
    """
    counts = strata.counts
    spread = strata.by_stratum(counts.products * counts.scale**2) * strata.by_stratum(counts.chances)
    expected = ratio(spread, strata.by_stratum(counts.rows * counts.validated))
    return np.maximum(strata.by_stratum(strata.final_squares), expected)
