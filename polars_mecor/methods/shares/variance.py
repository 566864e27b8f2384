"""The variances of shares, and the effective sample sizes of weighted or clustered rows.

Here `strata` are always *post-strata*: the rows of one group, cell of `within=` and level of the substitute. A *unit*
is a cluster or, without clusters, a row. The symbols are those of `Counts` and `PostStrata`:

    h, k    a post-stratum, and a class
    w, W    a row's sampling weight, and its group's total
    Wₕ      a post-stratum's part of its group's weight
    yₖ      1 if a validated row is of class k, and otherwise 0
    b, a    a validated row's design weight, and its final weight
    mₕₖ     the share of class k that the rest of the group predicts in h, and λₕ the pull towards it
    pₕₖ, θₖ the estimated share of class k in h, and in the whole group
    e, c    a validated row's residual, and the mean of a e that is taken from it
    se, sp  a known sensitivity and specificity
"""

from typing import NamedTuple

import numpy as np

from polars_mecor.methods.shares.counts import NO_CLASS, Counts, add_up, numbered, ratio
from polars_mecor.methods.shares.estimate import ROUNDING, ClassShares, KnownAccuracy, PostStrata
from polars_mecor.numerics.arrays import Array

LEVERAGE_ROUNDING = 1e-9
"""A leverage that is this near to 1 means that a post-stratum has one validated unit."""


class ShareVariances(NamedTuple):
    """The sandwich variance of post-stratified shares. Each array broadcasts to the shape (group, class)."""

    total: Array
    of_sizes: Array
    """What comes from estimating the post-strata's sizes Wₕ."""
    design_effect: Array
    """The factor, 1 or more, by which clusters inflate what comes from the validated rows."""


def sandwich(strata: PostStrata, found: ClassShares, leverage: Array) -> ShareVariances:
    """Give the variance of each θₖ, as the sum over units of their squared influences. A row's influence is

        w (pₕₖ − θₖ) / W  +  a e − c.

    The first term comes from estimating the Wₕ: w is the row's sampling weight, and W is its group's total. The second
    comes from estimating the pₕₖ, and is 0 unless the row was validated: a is its final weight, and e and c are those
    of `_residuals`. The `leverage` is that of `average_leverage`.
    """
    counts = strata.counts
    deviations = _deviations(counts, found.shares[strata.of_line])
    of_sizes = _sum_of_squares(counts, deviations)
    residuals, centre = _residuals(strata, found, leverage)
    of_rows = counts.by_group(strata.final_squares[:, None] * residuals**2)
    of_rows = np.maximum(of_rows - strata.by_group(strata.n_validated[:, None] * centre**2), 0)
    if counts.cluster is None:
        products = (counts.products * counts.scale * strata.adjustment)[:, None] * residuals
        products -= (counts.part * counts.validated)[:, None] * centre[strata.of_line]
        covariance = counts.by_group(products * deviations)
        return ShareVariances(
            np.maximum(of_sizes + of_rows + 2 * covariance, 0), of_sizes, np.ones((counts.n_groups, 1))
        )
    errors = strata.final[:, None] * residuals - (counts.rows * counts.validated)[:, None] * centre[strata.of_line]
    total = counts.cluster_squares(counts.part[:, None] * deviations + errors)
    return ShareVariances(total, of_sizes, _design_effect(strata, counts.cluster_squares(errors), of_rows))


def variance_of_mean(counts: Counts, values: Array) -> Array:
    """Give the sandwich variance of m = Σ w v / W, which is n / (n − 1) Σ_units (Σ w (v − m) / W)².

    The `values` v have the shape (line, class), and n is the effective number of units. Shape (group, class).
    """
    return _sum_of_squares(counts, _deviations(counts, values))


def variance_of_shares(counts: Counts, classes: Array) -> Array:
    """Give `variance_of_mean` for the indicator of each class, from each line's class. Shape (group, class).

    Σ_units (u − m U)² = Σ u² − 2 m Σ u U + m² Σ U², where U is a unit's part of its group and u its part in the class.
    """
    if counts.cluster is None:
        squares = products = counts.part_squares
    else:
        pair = numbered(counts.cluster, classes - NO_CLASS)[0]
        squares, products = (counts.part * np.bincount(each, counts.part)[each] for each in (pair, counts.cluster))
    share, own, mixed = (counts.by_group_and(classes, each) for each in (counts.part, squares, products))
    units = counts.effective_units[:, None]
    total = own - 2 * share * mixed + ratio(share**2, units)
    return np.where(total > ROUNDING * own, total, 0) * ratio(units, units - 1, 1.0)


def _deviations(counts: Counts, values: Array) -> Array:
    """Give (v − m) √(n / (n − 1)), in the symbols of `variance_of_mean`. Shape (line, class)."""
    inflation = np.sqrt(ratio(counts.effective_units, counts.effective_units - 1, 1.0))
    return np.asarray((values - counts.mean(values)[counts.group]) * inflation[counts.group, None])


def _sum_of_squares(counts: Counts, deviations: Array) -> Array:
    """Give Σ_units (Σ w δ / W)², for `deviations` δ of shape (line, class). Shape (group, class)."""
    return counts.unit_squares(counts.part[:, None] * deviations, counts.part_squares[:, None] * deviations**2)


def average_leverage(strata: PostStrata) -> Array:
    """Give ℓₕ = Σ_units (Σ a)² / (Σ a (Wₕ + λₕ)). Shape (post-stratum,).

    Where the influences are centred, it is at least the leverage of a plain mean of the validated rows.
    """
    counts, rows = strata.counts, strata.counts.rows * strata.counts.validated
    if counts.cluster is None:
        squares, row_squares = strata.by_stratum(strata.final_squares), strata.n_validated
    else:
        unit, first = numbered(strata.of_line, counts.cluster)
        totals = add_up(np.column_stack([strata.final, rows]), unit, len(first))
        squares, row_squares = add_up(totals**2, strata.of_line[first], len(strata.group)).T
    of_mean = ratio(row_squares, strata.n_validated**2) * _centred(strata)
    return np.maximum(ratio(squares, strata.total * (strata.part + strata.shrinkage)), of_mean)


def _centred(strata: PostStrata) -> Array:
    """Mark the post-strata whose weights allow for the number of rows drawn, and whose a e don't add up to 0 anyway."""
    return np.asarray(strata.has_chances & (strata.shrinkage > 0))


def _residuals(strata: PostStrata, found: ClassShares, leverage: Array) -> tuple[Array, Array]:
    """Give e = (yₖ − fₕₖ) / √(1 − ℓₕ), of shape (line, class), and c, of shape (post-stratum, class).

    fₕₖ = (Σ b yₖ + λₕ mₕₖ) / (Σ b + λₕ) is the fitted share, and ℓₕ the average `leverage`. c is the mean of a e over
    the validated rows if they are `_centred`, and otherwise 0.

    A post-stratum with one validated unit has no residual of its own, so it is compared with its whole group. Its
    residuals are cut at ½, since a yes or no has a variance of at most ¼.
    """
    alone = leverage > 1 - LEVERAGE_ROUNDING
    inflation = 1 / np.sqrt(np.where(alone, 1, 1 - leverage))
    pull = (strata.shrinkage > 0) * (1 - strata.total / (strata.part + strata.shrinkage))
    misfit = pull[:, None] * (found.observed - found.expected)
    residuals = (found.is_class - (found.observed - misfit)[strata.of_line]) * inflation[strata.of_line, None]
    lone = alone[strata.of_line]
    residuals[lone] = np.clip(found.is_class[lone] - found.estimate[strata.counts.group[lone]], -0.5, 0.5)
    mean_weight = ratio(strata.total, strata.n_validated) * (_centred(strata) & ~alone)
    return residuals, (mean_weight * inflation)[:, None] * misfit


def _design_effect(strata: PostStrata, of_clusters: Array, of_rows: Array) -> Array:
    """Give (C + D s) / (R + s), or 1 if that is more. Shape (group, class).

    C and R are the residuals' variances by cluster and by row, each of shape (group, class). A few errors can't show
    whether errors come in clusters, so one more is imagined, of the kind that a whole cluster shares. It adds s, the
    mean of a², to R. To C it adds D s, where D = Σ_clusters (Σ a)² / Σ a². If no error was seen, a cluster then counts
    as one row.
    """
    one_error = ratio(strata.squares, strata.by_group(strata.n_validated))[:, None]
    return np.maximum(ratio(of_clusters + strata.cluster_size[:, None] * one_error, of_rows + one_error), 1)


def rogan_gladen_error(share: Array, flagged_variance: Array, accuracy: KnownAccuracy) -> Array:
    """Give the delta method's standard error of p, √(V_q + p² V_se + (1 − p)² V_sp) / (se + sp − 1).

    p is the `share` of true yeses, V_q is the variance of the share that is flagged, and V_se and V_sp are those of the
    sensitivity and the specificity. Each has the shape (group,).
    """
    variance = (
        flagged_variance
        + share**2 * smoothed_variance(accuracy.sensitivity, accuracy.n_yes)
        + (1 - share) ** 2 * smoothed_variance(accuracy.specificity, accuracy.n_no)
    )
    return ratio(np.sqrt(variance), accuracy.youden)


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
    return ratio(strata.by_group(strata.total) ** 2, strata.squares * strata.cluster_size)


def squared_weights(strata: PostStrata) -> Array:
    """Give Σ a² for weights that add up to Wₕ, or what it was expected to be if that is more. Shape (post-stratum,).

    Kish's effective size is Wₕ² / Σ a². A small subset often misses the few rows with large weights, and then looks
    more precise than it is. Of n validated rows one expects (Σ w² / π)(Σ π) / (n W²), with sums over all the rows.
    """
    counts = strata.counts
    spread = strata.by_stratum(counts.products * counts.scale**2) * strata.by_stratum(counts.chances)
    expected = ratio(spread, strata.n_validated)
    return np.maximum(strata.by_stratum(strata.final_squares) * ratio(strata.part, strata.total) ** 2, expected)
