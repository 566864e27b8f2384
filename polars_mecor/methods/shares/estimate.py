"""The two estimators of shares: post-stratification on the substitute, and Rogan and Gladen's for a yes or no."""

from dataclasses import dataclass

import numpy as np

from polars_mecor.methods.shares.counts import Counts, add_up, numbered, ratio
from polars_mecor.numerics.arrays import Array


class PostStrata:
    """The estimate from a validation subset.

    A post-stratum h holds the rows of one group that have the same cell of `within=` and the same level of the
    substitute. The share of class k is

        θₖ = Σₕ Wₕ pₕₖ = Σ a yₖ,    with a = Wₕ d / Σₕ d.

    Wₕ is the post-stratum's part of its group's weight, and pₕₖ is the share of k among its validated rows. The second
    sum is over the validated rows: yₖ is 1 for those of class k, d is the design weight, and a is the final weight.

    Attributes:
        of_line: The post-stratum of each line of the counts. Shape (line,).
        group, level: Each post-stratum's group, and its level of the substitute. Shape (post-stratum,).
        part: Wₕ. Shape (post-stratum,).
        seen: Marks the post-strata that have a validated row. Shape (post-stratum,).
        adjustment: a / d, or 0 for rows that were not validated. Shape (line,).
        final, final_squares: Σ a and Σ a². Shape (line,).
        is_class: yₖ. Shape (line, class).
        found: Wₕ pₕₖ, or 0 where no row was validated. Shape (post-stratum, class).
        shares: pₕₖ, or a guess at it where no row was validated. Shape (post-stratum, class).
        estimate: θₖ. Shape (group, class).
    """

    def __init__(self, counts: Counts) -> None:
        self.counts = counts
        self.of_line, first = numbered(numbered(counts.group, counts.cell)[0], counts.level)
        self.group, self.level = counts.group[first], counts.level[first]
        self.part = self.by_stratum(counts.part)

        design = self.by_stratum(counts.design * counts.validated)
        self.seen = design > 0
        self.adjustment = ratio(self.part, design)[self.of_line] * counts.validated
        self.final, self.final_squares = counts.design * self.adjustment, counts.design_squares * self.adjustment**2

        self.is_class = counts.truth[:, None] == np.arange(counts.names_class.shape[1])
        self.found = self.by_stratum(self.final[:, None] * self.is_class)
        self.shares = np.where(self.seen[:, None], ratio(self.found, self.part[:, None]), self._guesses())
        self.estimate = np.clip(self.by_group(self.part[:, None] * self.shares), 0, 1)

    def by_stratum(self, values: Array) -> Array:
        """Add up values of shape (line, ...) in each post-stratum."""
        return add_up(values, self.of_line, len(self.group))

    def by_group(self, values: Array) -> Array:
        """Add up values of shape (post-stratum, ...) in each group."""
        return add_up(values, self.group, self.counts.n_groups)

    @property
    def unseen(self) -> Array:
        """Σ Wₕ over the post-strata that have no validated row. Shape (group,)."""
        return self.by_group(self.part * ~self.seen)

    def _guesses(self) -> Array:
        """Guess pₕₖ in the post-strata that have no validated row. No limit depends on the guess being right.

        The first choice is the same level in the group's other cells, the second is to take the level at its word, and
        the last is the rest of the group.
        """
        in_group = self.by_group(self.found)[self.group]
        guess = ratio(in_group, in_group.sum(axis=1, keepdims=True))
        named = self.counts.names_class[self.level]
        guess = np.where(named.any(axis=1, keepdims=True), named, guess)
        same, first = numbered(self.group, self.level)
        in_level = add_up(self.found, same, len(first))[same]
        return ratio(in_level, in_level.sum(axis=1, keepdims=True), guess)


@dataclass(frozen=True)
class KnownAccuracy:
    """The accuracy of a yes or no, as it was found elsewhere. Each array has the shape (group,).

    `n_yes` and `n_no` count the true yeses and noes behind the two figures. A count is 0 if its figure is exact.
    """

    sensitivity: Array
    specificity: Array
    n_yes: Array
    n_no: Array

    @property
    def youden(self) -> Array:
        """Youden's index, sensitivity + specificity − 1. It is 0 for a guess, and 1 for labels that are never wrong."""
        return np.asarray(self.sensitivity + self.specificity - 1)


def rogan_gladen(flagged: Array, accuracy: KnownAccuracy) -> Array:
    """Estimate the share of true yeses, p = (q − b) / (a − b), kept between 0 and 1.

    q is the share that is `flagged` as yes, a is the sensitivity, and b is 1 − specificity. It solves
    q = p a + (1 − p) b. Each has the shape (group,).
    """
    a, b = accuracy.sensitivity, 1 - accuracy.specificity
    return np.clip(ratio(flagged - b, a - b), 0, 1)
