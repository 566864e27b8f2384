"""The shares of three or more classes, from the confusion matrix of a separate labelled set.

C[l, j] is the share of the label l among the labelled set's nⱼ rows of class j, and q has the labels' shares in the
main data. If the errors are the same in both, q = C p. So the classes' shares are p = A q, with A = C⁻¹. That is, pₖ is
the mean of the score A[k, label], whose mean is 1 in class k and 0 in any other.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from polars_mecor.methods.shares.counts import Counts, ratio
from polars_mecor.methods.shares.intervals import Recorded, Shares, few_clusters_discount, last_kept
from polars_mecor.methods.shares.variance import variance_of_mean
from polars_mecor.numerics.arrays import Array

RIDGE = 1e-7
"""C is moved this far towards the identity, so that it has an inverse even if two classes are labelled just alike."""
ADDED_ROWS = 2
"""Variances are taken with this many right and as many wrong rows added, so that few errors don't pass for none."""


@dataclass(frozen=True)
class Confusion:
    """The labelled set's counts. Groups that have the same labelled rows share a table."""

    tables: Array
    """Shape (table, label, class)."""
    of_group: Array
    """Each group's table. Shape (group,)."""

    @property
    def sizes(self) -> Array:
        """nⱼ. Shape (group, class)."""
        return np.asarray(self.tables.sum(axis=1)[self.of_group])


class Inverted(NamedTuple):
    """The shares, and the signs that they can't be trusted. Each array has the shape (group, class)."""

    shares: Shares
    below_zero: Array
    """How many standard errors A q lies below 0."""
    blur: Array
    """maxⱼ z² (vₖₖ + vₖⱼ). From 1 up, the labelled set doesn't show that class k is labelled unlike every other."""


def inverted(counts: Counts, recorded: Recorded, confusion: Confusion, alpha: float) -> Inverted:
    """Estimate the shares, with limits like Fieller's. The interval of class k holds each share t at which

        (pₖ − t)² ≤ z² (vₖ + t² vₖₖ + (1 − t)² Σⱼ rⱼ² vₖⱼ).

    z is the normal quantile. vₖ is the variance of the mean score in the main data, and vₖⱼ is that in the labelled
    rows of class j. The sum is over the other classes, and rⱼ is class j's part of them. rⱼ² takes in the variance of
    pⱼ, so that a class whose share is in doubt is not taken to be absent.

    A pₖ outside [0, 1] is first moved to the nearer end. The estimates are the possible shares that best fit q.
    """
    identity, z_squared = np.eye(counts.n_classes), ndtri(alpha / 2) ** 2
    sizes = confusion.tables.sum(axis=1, keepdims=True)
    matrices = (1 - RIDGE) * ratio(confusion.tables, sizes, identity) + RIDGE * identity
    inverses = np.linalg.inv(matrices)
    label, table = counts.named[counts.level], confusion.of_group[counts.group]
    (sandwich,) = counts.in_blocks(lambda k: [variance_of_mean(counts, inverses[table[:, None], k, label[:, None]])])
    sandwich /= few_clusters_discount(counts, counts.effective_units, alpha)

    found = np.empty((7, *recorded.share.shape))
    for number, (matrix, scores) in enumerate(zip(matrices, inverses, strict=True)):
        groups = confusion.of_group == number
        q = recorded.share[groups]
        raw = q @ scores.T
        estimate = np.array([p if p.min() >= 0 else _nearest(matrix, each) for p, each in zip(raw, q, strict=True)])
        of_main = np.maximum(sandwich[groups], _main_variances(scores, q, recorded.size[groups]))
        own, others = _labelled_variances(scores, matrix, sizes[number, 0])
        variance = of_main + estimate**2 * own + estimate**2 @ others.T
        # A share of which nothing is known has a variance of at most a quarter.
        variance = np.minimum(variance, 1 / 4)
        most = others.max(axis=1)
        of_others = np.minimum(ratio((estimate**2 + variance) @ others.T, (1 - estimate) ** 2, np.inf), most)
        found[:, groups] = np.broadcast_arrays(raw, estimate, variance, of_main, own, of_others, most)
    raw, estimate, variance, of_main, own, of_others, most = found
    centre = np.clip(raw, 0, 1)

    def is_rejected(t: Array) -> Array:
        return np.asarray((centre - t) ** 2 > z_squared * (of_main + t**2 * own + (1 - t) ** 2 * of_others))

    estimate = ratio(estimate, estimate.sum(axis=1, keepdims=True))
    low, high = last_kept(centre, 0.0, is_rejected), last_kept(centre, 1.0, is_rejected)
    shares = Shares(estimate, np.sqrt(variance), np.minimum(low, estimate), np.maximum(high, estimate))
    return Inverted(shares, ratio(-raw, np.sqrt(of_main + of_others)), z_squared * (own + most))


def _nearest(matrix: Array, labels: Array) -> Array:
    """Find the shares p ≥ 0 that bring C p nearest to the labels' shares q, in squares, and scale them to add to 1."""
    from scipy.optimize import nnls  # It would add a quarter to the package's time to import.

    shares = nnls(matrix, labels)[0]
    return ratio(shares, shares.sum())


def _main_variances(scores: Array, labels: Array, size: Array) -> Array:
    """Give vₖ, as if rows labelled k and rows labelled otherwise were added. Shape (group, k).

    A rare label may miss the heavy rows or the clusters that would show its design effect. So its effective `size` is
    at most the harmonic mean of all the labels' sizes, weighted by their shares.
    """
    size = np.minimum(size, ratio(np.ones(1), ratio(labels, size).sum(axis=1, keepdims=True)))
    means = [labels @ each.T for each in (scores, scores**2)]
    return _smoothed_variance(means, [_own_and_other(each) for each in (scores, scores**2)], size)


def _labelled_variances(scores: Array, matrix: Array, sizes: Array) -> tuple[Array, Array]:
    """Give vₖₖ, of shape (k,), and vₖⱼ, of shape (k, j) with 0 on the diagonal.

    The wrong rows that are added to class j are labelled k, which moves pₖ most. Those of k have any other label.
    """
    means, added = [each @ matrix for each in (scores, scores**2)], []
    for each in scores, scores**2:
        added.append((each + each.diagonal()[:, None]) / 2)
        np.fill_diagonal(added[-1], _own_and_other(each))
    variances = _smoothed_variance(means, added, sizes)
    return variances.diagonal(), variances * (1 - np.eye(len(sizes)))


def _own_and_other(values: Array) -> Array:
    """Give the mean of values[k, label], if half of the labels are k and the rest are any other. Shape (k,)."""
    own = values.diagonal()
    return np.asarray((own + (values.sum(axis=1) - own) / (len(own) - 1)) / 2)


def _smoothed_variance(means: list[Array], added: list[Array], size: Array) -> Array:
    """Give the variance of a mean of `size` scores, from the mean and mean square of those and of added ones."""
    weight = size / (size + 2 * ADDED_ROWS)
    mean, square = (weight * seen + (1 - weight) * more for seen, more in zip(means, added, strict=True))
    return ratio(np.maximum(square - mean**2, 0), size)
