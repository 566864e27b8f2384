"""The two estimators of shares: post-stratification on the substitute, and Rogan and Gladen's for a yes or no."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_mecor.methods.shares.counts import NO_CLASS, Counts, add_up, numbered, ratio
from polars_mecor.numerics.arrays import Array

ROUNDING = 1e-12
"""A proportion that is this near to 0 or 1 differs from it only by rounding."""
TOLERATED_BIAS = 0.25
"""Plain post-stratification is kept while H CV² / n is below this, which holds its bias to half a standard error."""


class ClassShares(NamedTuple):
    """What a validation subset shows of a few classes, in the symbols of `PostStrata`."""

    classes: Array
    """Their numbers."""
    is_class: Array
    """yₖ. Shape (line, class)."""
    observed: Array
    """Σ a yₖ / Σ a, or 0 where no row was validated. Shape (post-stratum, class)."""
    expected: Array
    """mₕₖ. Shape (post-stratum, class)."""
    shares: Array
    """pₕₖ. Shape (post-stratum, class)."""
    estimate: Array
    """θₖ. Shape (group, class)."""


class PostStrata:
    """The estimate from a validation subset.

    A post-stratum h holds the rows of one group that have the same cell of `within=` and the same level of the
    substitute. Wₕ is its part of its group's weight. The share of class k is

        θₖ = Σₕ Wₕ pₕₖ,    with Wₕ pₕₖ = Σ a yₖ + (Wₕ − Σ a) mₕₖ    and a = b (Wₕ + λₕ) / (Σ b + λₕ).

    The sums are over the post-stratum's validated rows. yₖ is 1 for those of class k, b is the design weight, scaled so
    that Σ b is Wₕ on average, and a is the final weight. mₕₖ is the share that the rest of the group predicts.

    Usually λₕ is 0. Then Σ a = Wₕ, and pₕₖ is the weighted share of k among the validated rows. But that ratio is
    biased if they are few and their weights unequal: a small sample mostly misses the heavy rows, and the light ones
    stand in for them. Many post-strata average away the noise, and not the bias. A large λₕ gives the difference
    estimator, which has no such bias, whatever m is.

    Attributes:
        of_line: The post-stratum of each line of the counts. Shape (line,).
        group, level: Each post-stratum's group, and its level of the substitute. Shape (post-stratum,), as below.
        named: The class that its level names, or `NO_CLASS`.
        part: Wₕ.
        n_validated: Its number of validated rows.
        seen: Marks the post-strata that have a validated row.
        has_chances: Marks those in which every row's chance is known.
        shrinkage: λₕ.
        total: Σ a.
        adjustment: a / d, or 0 for rows that were not validated. Shape (line,).
        final, final_squares: Σ a and Σ a². Shape (line,).
        squares: Σ a². Shape (group,).
        cluster_size: Σ_units (Σ a)² / Σ a², the typical number of validated rows in a cluster. Shape (group,).
    """

    def __init__(self, counts: Counts) -> None:
        self.counts = counts
        self.of_line, first = numbered(numbered(counts.group, counts.cell)[0], counts.level)
        self.group, self.level = counts.group[first], counts.level[first]
        self.named, self.part = counts.named[self.level], self.by_stratum(counts.part)
        self.n_validated = self.by_stratum(counts.rows * counts.validated)
        self.seen, self.has_chances = self.n_validated > 0, self.by_stratum(counts.chances == 0) == 0

        scale = self._design_scale()[self.of_line] * counts.validated
        base, base_squares = counts.design * scale, counts.design_squares * scale**2
        total = self.by_stratum(base)
        self.shrinkage = self._shrinkage(total, self.by_stratum(base_squares))
        self.adjustment = ratio(self.part + self.shrinkage, total + self.shrinkage)[self.of_line] * scale
        self.final, self.final_squares = counts.design * self.adjustment, counts.design_squares * self.adjustment**2
        self.total, self.squares = self.by_stratum(self.final), counts.by_group(self.final_squares)
        self.cluster_size = ratio(counts.unit_squares(self.final, self.final_squares), self.squares)

        self._cell = numbered(self.group, counts.cell[first])[0]
        self._overall = self._pooled(counts.truth, self.final, self.final)
        named = self.named[self.of_line]
        squares = base_squares * (named != NO_CLASS)  # It is the heavy rows that m stands in for.
        self._error_rates = self._pooled(counts.truth, squares * (counts.truth != named), squares, unless=named)
        self._same_level = numbered(self.group, self.level)[0]

    def _design_scale(self) -> Array:
        """Give b / d. Shape (post-stratum,).

        It is Σ π / (n W), with a sum over all the post-stratum's rows, so that b allows for n rows having been drawn
        where Σ π were expected. If some rows lack their chance, b is made to add up to 1 in the group.
        """
        counts = self.counts
        by_count = ratio(self.by_stratum(counts.chances * counts.scale), self.n_validated)
        by_weight = ratio(np.ones(counts.n_groups), counts.by_group(counts.design * counts.validated))
        return np.where(self.has_chances, by_count, by_weight[self.group])

    def _shrinkage(self, total: Array, squares: Array) -> Array:
        """Give λₕ = Wₕ (H CV² / nₕ − `TOLERATED_BIAS`), or 0 if that is more, from each post-stratum's Σ b and Σ b².

        CV² is the squared coefficient of variation of the weights within a post-stratum, averaged over the group's H
        post-strata. The ratio's bias is of the order CV² / n, and the variance of θₖ of the order CV² / (H n).
        """
        variation = total * (ratio(self.n_validated * squares, total**2, 1.0) - 1)
        variation = ratio(self.by_group(variation), self.by_group(total)) * self.by_group(self.seen)
        return self.part * np.maximum(ratio(variation[self.group], self.n_validated) - TOLERATED_BIAS, 0)

    def _pooled(self, classes: Array, part: Array, whole: Array, unless: Array | None = None) -> Array:
        """Give each class's share in each cell or, if that has no row to go by, in its group. Shape (cell, class).

        It is the sum of the lines' `part` in those `classes`, over that of their `whole`. `unless` names for each line
        a class that it says nothing of.
        """
        counts, found = self.counts, np.zeros(1)
        first = np.unique(self._cell, return_index=True)[1]
        in_cells = replace(counts, group=self._cell[self.of_line], n_groups=len(first))
        for pooled, of_cell in (counts, self.group[first]), (in_cells, np.arange(len(first))):
            total = pooled.by_group(whole)[:, None]
            left = total if unless is None else total - pooled.by_group_and(unless, whole)
            left = np.where(left > ROUNDING * total, left, 0)
            found = ratio(pooled.by_group_and(classes, part)[of_cell], left[of_cell], found)
        return np.asarray(found)

    def of_classes(self, classes: Array) -> ClassShares:
        """Estimate the shares of some classes."""
        is_class = self.counts.truth[:, None] == classes
        found = self.by_stratum(self.final[:, None] * is_class)
        observed, expected = ratio(found, self.total[:, None]), self._expected(classes, found)
        # Without shrinkage Σ a is Wₕ, and rounding must not turn a share of 0 into another.
        left = np.where(self.seen & (self.shrinkage == 0), 0, 1 - self.total / self.part)
        shares = observed + left[:, None] * (expected - observed)
        estimate = np.clip(self.by_group(self.part[:, None] * shares), 0, 1)
        return ClassShares(classes, is_class, observed, expected, shares, estimate)

    def _expected(self, classes: Array, found: Array) -> Array:
        """Give mₕₖ, from the Σ a yₖ that were `found`. Shape (post-stratum, class).

        A level that names a class is expected to err as the others in its cell do, and any other level to be like its
        cell. A post-stratum with no validated row also departs from that as its level does in the group's other cells.
        """
        rates, names, cell = self._error_rates, self.named != NO_CLASS, self._cell
        wrong = rates.sum(axis=1)[cell] - rates[cell, self.named]
        expected = rates[:, classes][cell] / np.maximum(wrong, 1)[:, None]
        expected = np.where(self.named[:, None] == classes, np.maximum(1 - wrong, 0)[:, None], expected)
        expected[~names] = self._overall[:, classes][cell[~names]]

        in_level = np.bincount(self._same_level, self.total)[self._same_level]
        if (likened := ~self.seen & (in_level > 0)).any():
            departure = add_up(found - self.total[:, None] * expected, self._same_level, len(in_level))
            expected[likened] += departure[self._same_level[likened]] / in_level[likened, None]
        return expected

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


@dataclass(frozen=True)
class KnownAccuracy:
    """The accuracy of a yes or no, as it was found elsewhere. Each array has the shape (group,).

    `n_yes` and `n_no` count the true yeses and noes behind the two figures. A count is 0 if its figure is exact.
    """

    sensitivity: Array
    specificity: Array
    n_yes: Array
    n_no: Array

    @classmethod
    def of(cls, tables: Array) -> "KnownAccuracy":
        """Read it from counts of shape (group, label, class). A figure is NaN where its class has no rows."""
        n_no, n_yes = tables.sum(axis=1).T
        return cls(ratio(tables[:, 1, 1], n_yes, np.nan), ratio(tables[:, 0, 0], n_no, np.nan), n_yes, n_no)

    @property
    def youden(self) -> Array:
        """Youden's index, sensitivity + specificity − 1. It is 0 for a guess, and 1 for labels that are never wrong."""
        return np.asarray(self.sensitivity + self.specificity - 1)


def rogan_gladen(flagged: Array, accuracy: KnownAccuracy) -> Array:
    """Estimate the share of true yeses, p = (q + sp − 1) / (se + sp − 1), kept between 0 and 1.

    q is the share that is `flagged` as yes, se is the sensitivity, and sp is the specificity. It solves
    q = p se + (1 − p) (1 − sp). Each has the shape (group,).
    """
    se, sp = accuracy.sensitivity, accuracy.specificity
    return np.clip(ratio(flagged - (1 - sp), se - (1 - sp)), 0, 1)
