"""The confidence limits of shares.

A sandwich interval fails when a class or an error is rare, since it adds up only what the subset happened to show. So
each proportion gets Jeffreys' limits, and the distances to them are added in squares. That is the method of variance
estimates recovery, or MOVER.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from polars_mecor.methods.shares import variance
from polars_mecor.methods.shares.counts import NO_CLASS, Counts, add_up, numbered, ratio
from polars_mecor.methods.shares.estimate import ROUNDING, ClassShares, KnownAccuracy, PostStrata, rogan_gladen
from polars_mecor.numerics.arrays import Array


class Shares(NamedTuple):
    """Estimated shares with their standard errors and limits. Each array has the shape (group, class)."""

    estimate: Array
    std_error: Array
    conf_low: Array
    conf_high: Array

    def blank(self, groups: Array) -> "Shares":
        """Put NaN in place of all the figures of the marked groups."""
        return Shares(*(np.where(groups[:, None], np.nan, each) for each in self))


class Recorded(NamedTuple):
    """The shares that the substitute shows. Each array has the shape (group, class)."""

    share: Array
    variance: Array
    size: Array
    """The effective number of rows, at which to take Jeffreys' limits."""


def jeffreys(share: Array, size: Array, alpha: float) -> tuple[Array, Array]:
    """Give the distances from a `share` p of a `size` n down and up to Jeffreys' limits. The shapes broadcast.

    The limits are the quantiles α / 2 and 1 − α / 2 of Beta(p n + ½, (1 − p) n + ½). They are stretched to hold p, so
    that they reach 0 when p is 0. A size of 0 stands for an exact figure, whose distances are 0.
    """
    # Most cells of a table of many classes are empty, and those of one size have the same limits.
    sizes, places = np.unique(size, return_inverse=True)
    if_empty = special.betaincinv(0.5, sizes + 0.5, 1 - alpha / 2) * (sizes > 0)
    share, size, if_empty = np.broadcast_arrays(share, size, if_empty[places])
    below, above = np.zeros(share.shape), if_empty.copy()
    some = np.nonzero(~(share <= 0) & (size > 0))
    p, n = np.minimum(share[some], 1), size[some]
    below[some] = np.maximum(p - special.betaincinv(p * n + 0.5, (1 - p) * n + 0.5, alpha / 2), 0)
    above[some] = np.maximum(special.betaincinv(p * n + 0.5, (1 - p) * n + 0.5, 1 - alpha / 2) - p, 0)
    return below, above


def few_clusters_discount(counts: Counts, n_units: Array, alpha: float) -> Array:
    """Give (z / t)², by which a sample size shrinks when its variance is estimated from few clusters.

    z and t are the quantiles α / 2 of the normal, and of Student's t with `n_units` − 1 degrees of freedom. Without
    clusters the factor is 1. Shape (group, 1).
    """
    if counts.cluster is None:
        return np.ones((counts.n_groups, 1))
    df = np.maximum(n_units - 1, 1)
    return np.asarray(special.ndtri(alpha / 2) / special.stdtrit(df, alpha / 2))[:, None] ** 2


def recorded_shares(counts: Counts, alpha: float) -> Recorded:
    """Give the weighted share of rows whose substitute names each class, with its variance and effective size.

    The size is never above Kish's for the rows. If no row or every row names a class, nothing shows how alike the rows
    of a cluster are, and each cluster counts as one row.
    """
    named = counts.named[counts.level]
    share = np.minimum(counts.by_group_and(named, counts.part), 1)
    of_share = variance.variance_of_shares(counts, named)
    kish = ratio(np.ones(counts.n_groups), counts.by_group(counts.part_squares))
    size = np.minimum(variance.effective_size(share, of_share, counts.effective_units[:, None]), kish[:, None])
    return Recorded(share, of_share, size * few_clusters_discount(counts, counts.effective_units, alpha))


def naive_shares(counts: Counts, recorded: Recorded, alpha: float) -> Shares:
    """Take the substitute at its word. The shares are NaN in an empty group, and if the substitute names no class."""
    share = recorded.share
    below, above = jeffreys(share, recorded.size, alpha)
    unknown = (counts.by_group(counts.rows) == 0) | (counts.named == NO_CLASS).all()
    return Shares(share, np.sqrt(recorded.variance), share - below, share + above).blank(unknown)


def validated_shares(strata: PostStrata, alpha: float) -> Shares:
    """Give the post-stratified shares with their limits. The figures of a group with no validated row mean nothing.

    For class k the post-strata are pooled: the substitute names k, or it names another class. A level that names no
    class is a pool by itself. MOVER's distance from the estimate to a limit is

        √(Σⱼ (Wⱼ δⱼ)² + z² V).

    Wⱼ is pool j's part of the group, and δⱼ is the distance to Jeffreys' limit for its share of k, at Kish's effective
    size. V is the variance that comes from the Wⱼ, and z is the normal
    quantile. Pooling can hide what matters, so each limit is moved out to the furthest of three:

    1. MOVER's.
    2. Jeffreys' for the whole share, at the size that gives the sandwich variance. This sees clusters, unequal weights,
       and the sum of many small pools.
    3. That of any one post-stratum by itself. This sees a level that was validated much less often than its pool.

    Last, rows in a post-stratum with no validated row may all be of class k, or none may be. The limits allow both.
    """
    counts, squares, leverage = strata.counts, variance.squared_weights(strata), variance.average_leverage(strata)
    discount = few_clusters_discount(counts, variance.effective_validated_units(strata), alpha)

    def of_classes(classes: Array) -> Shares:
        found = strata.of_classes(classes)
        estimate, sandwich = found.estimate, variance.sandwich(strata, found, leverage)
        mover = np.stack([special.ndtri(alpha / 2) ** 2 * sandwich.of_sizes / discount] * 2)
        smoothed = sandwich.of_sizes.copy()
        for group, part, share, pool_squares in _pools(strata, found, squares):
            size = ratio(part**2, pool_squares) / sandwich.design_effect[group]
            for total, distance in zip(mover, jeffreys(share, size * discount[group], alpha), strict=True):
                total += add_up((part * distance) ** 2, group, counts.n_groups)
            smoothed += add_up(part**2 * variance.smoothed_variance(share, size), group, counts.n_groups)
        whole = jeffreys(estimate, variance.effective_size(estimate, sandwich.total, np.zeros(1)) * discount, alpha)
        below, above = np.maximum(np.maximum(np.sqrt(mover), whole), _furthest_alone(strata, found, squares, alpha))

        unseen = strata.unseen[:, None]
        guessed = strata.by_group((strata.part * ~strata.seen)[:, None] * found.shares)
        # A proportion of which nothing is known has a variance of at most a quarter.
        std_error = np.sqrt(np.maximum(sandwich.total, smoothed) + unseen**2 / 4)
        return Shares(estimate, std_error, estimate - below - guessed, estimate + above + (unseen - guessed))

    estimate, std_error, low, high = counts.in_blocks(of_classes)
    estimate = ratio(estimate, estimate.sum(axis=1, keepdims=True))  # Shrinkage may have sent a share below 0.
    return Shares(estimate, std_error, np.clip(low, 0, estimate), np.clip(high, estimate, 1))


def _pools(strata: PostStrata, found: ClassShares, squares: Array) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Pool the post-strata that have a validated row: by naming the class, by naming another, and by any other level.

    Each of the three gives its pools' groups, and their Wⱼ, shares and Σ a², which broadcast to (pool, class).
    """
    part, n_groups = strata.part * strata.seen, strata.counts.n_groups
    names_this = strata.named[:, None] == found.classes
    names_other = (strata.named != NO_CLASS)[:, None] & ~names_this
    rest = np.flatnonzero(strata.named == NO_CLASS)
    pool, first = numbered(strata.group[rest], strata.level[rest])
    kinds: list[tuple[Array | slice, Array, Array, Array]] = [
        (slice(None), names_this, strata.group, np.arange(n_groups)),
        (slice(None), names_other, strata.group, np.arange(n_groups)),
        (rest, np.ones((1, 1)), pool, strata.group[rest][first]),
    ]
    for strata_in, marked, places, group in kinds:
        pooled, parts = partial(add_up, places=places, size=len(group)), part[strata_in, None] * marked
        total = pooled(parts)
        share = np.clip(ratio(pooled(parts * found.shares[strata_in]), total), 0, 1)
        yield group, total, share, pooled(squares[strata_in, None] * marked)


def _furthest_alone(strata: PostStrata, found: ClassShares, squares: Array, alpha: float) -> Array:
    """Give maxₕ Wₕ δₕ, which is how far down and up one post-stratum can move a share. Shape (2, group, class).

    δₕ is the distance to Jeffreys' limit for its observed share at the size Wₕ² / Σ a², and `squares` has its Σ a².
    """
    part = strata.part[:, None]
    moves = part * np.stack(jeffreys(found.observed, ratio(part**2, squares[:, None]), alpha))
    groups, starts = np.unique(strata.group, return_index=True)  # The post-strata are in the order of their groups.
    furthest = np.zeros((2, *found.estimate.shape))
    furthest[:, groups] = np.maximum.reduceat(moves, starts, axis=1)
    return furthest


def shares_from_accuracy(recorded: Recorded, accuracy: KnownAccuracy, alpha: float) -> Shares:
    """Give Rogan and Gladen's shares of noes and yeses, with their limits. The interval holds each share p at which

        |q − p se − (1 − p) fp| ≤ √(δ_q² + p² δ_se² + (1 − p)² δ_fp²).

    q is the share that is flagged, se is the sensitivity, and fp is 1 − specificity. Each δ is the distance to
    Jeffreys' limit on the side that would close the gap. All have the shape (group,).

    If q lies outside [fp, se], it is first moved to the nearer end. Otherwise the interval would shrink to nothing just
    when the accuracy is most in doubt.
    """
    flagged, of_flagged, size = (each[:, 1] for each in recorded)
    se, fp = accuracy.sensitivity, 1 - accuracy.specificity
    q = np.clip(flagged, fp, se)
    se_below, se_above = jeffreys(se, accuracy.n_yes, alpha)
    fp_below, fp_above = jeffreys(fp, accuracy.n_no, alpha)
    q_below, q_above = jeffreys(q, size, alpha)

    def is_too_low(p: Array) -> Array:
        return q - p * se - (1 - p) * fp > np.sqrt(q_below**2 + (p * se_above) ** 2 + ((1 - p) * fp_above) ** 2)

    def is_too_high(p: Array) -> Array:
        return p * se + (1 - p) * fp - q > np.sqrt(q_above**2 + (p * se_below) ** 2 + ((1 - p) * fp_below) ** 2)

    share = rogan_gladen(q, accuracy)
    low, high = last_kept(share, 0.0, is_too_low), last_kept(share, 1.0, is_too_high)
    all_agree = of_flagged < ROUNDING**2
    of_flagged = np.maximum(of_flagged, variance.smoothed_variance(q, size) * all_agree)
    error = variance.rogan_gladen_error(share, of_flagged, accuracy)
    no_and_yes = (1 - share, share), (error, error), (1 - high, low), (1 - low, high)
    return Shares(*map(np.column_stack, no_and_yes))


def last_kept(start: Array, end: float, is_rejected: Callable[[Array], Array]) -> Array:
    """Find by bisection the last share that is not rejected, on the way from the estimate to one end of [0, 1].

    Each side of the test is convex in p, so the rejected shares are one stretch that reaches the end.
    """
    kept, rejected = start, np.full_like(start, end)
    for _ in range(np.finfo(float).nmant):  # Each halving settles one binary digit.
        middle = (kept + rejected) / 2
        out = is_rejected(middle)
        kept, rejected = np.where(out, kept, middle), np.where(out, middle, rejected)
    return np.where(is_rejected(np.full_like(start, end)), kept, end)
