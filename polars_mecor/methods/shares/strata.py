"""Post-strata: the rows of one group that have the same cell of `within=` and the same level of the substitute.

Class k's share is θₖ = Σₕ Wₕ pₕₖ, where Wₕ is post-stratum h's part of the group, and pₕₖ is the share of k among its
validated rows. A row's influence on θₖ is

    w (pₕₖ − θₖ) / Σ w  +  a (yₖ − pₕₖ),

where yₖ marks its true class, and a = Wₕ d / Σₕ d is its final weight, which is 0 unless it was validated.
"""

from typing import NamedTuple

import numpy as np

from polars_mecor.methods.shares import limits
from polars_mecor.methods.shares.counts import Counts, add_up, numbered, ratio
from polars_mecor.methods.shares.naive import AllRows
from polars_mecor.numerics.arrays import Array

ALONE = 1e-9
"""A leverage that is this near to 1 means that a post-stratum has one validated unit."""


class ShareVariances(NamedTuple):
    """Sandwich variances of the shares, each by (group, class)."""

    total: Array
    of_parts: Array
    """What comes from estimating the Wₕ."""
    clustering: Array
    """The factor, 1 or more, by which clusters inflate what comes from the validated rows."""


class PostStrata:
    """The post-strata of all the groups, and the shares that they give. Attributes have a row for each post-stratum."""

    def __init__(self, counts: Counts) -> None:
        self.counts, self._rows = counts, AllRows(counts)
        self._of_line, first = numbered(numbered(counts.group, counts.cell)[0], counts.level)
        self.group, self.level = counts.group[first], counts.level[first]
        self.part = self._by_stratum(self._rows.part)
        """Wₕ."""
        design = self._by_stratum(counts.design * counts.validated)
        self.seen = design > 0
        """Marks the post-strata that have a validated row."""
        self._scale = ratio(self.part, design)[self._of_line] * counts.validated
        self._final, self._final_squares = counts.design * self._scale, counts.design_squares * self._scale**2
        self._seen_squares = self._by_stratum(self._final_squares)
        self.squares = np.maximum(self._seen_squares, self._expected_squares())
        """Σ a² as it is, or as it was expected to be if that is more. Kish's effective size is Wₕ² / Σ a²."""
        self._is_class = counts.truth[:, None] == np.arange(counts.names_class.shape[1])
        self.found = self._by_stratum(self._final[:, None] * self._is_class)
        """Wₕ pₕₖ, or 0 where no row was validated."""
        self.shares = np.where(self.seen[:, None], ratio(self.found, self.part[:, None]), self._guesses())
        """pₕₖ, or a guess at it where no row was validated."""
        self.estimate = np.clip(self.by_group(self.part[:, None] * self.shares), 0, 1)
        """θₖ, with a row for each group."""

    def _by_stratum(self, values: Array) -> Array:
        """Add up the lines' values in each post-stratum."""
        return add_up(values, self._of_line, len(self.group))

    def by_group(self, values: Array) -> Array:
        """Add up the post-strata's values in each group."""
        return add_up(values, self.group, self.counts.n_groups)

    def _expected_squares(self) -> Array:
        """Find Σ a² to expect of n validated rows, from all the rows: (Σ w² / π)(Σ π) / n, over the group's (Σ w)².

        A small subset often misses the few rows with large weights, and then looks more precise than it is.
        """
        counts = self.counts
        spread = self._by_stratum(counts.products * self._rows.scale**2) * self._by_stratum(counts.chances)
        return ratio(spread, self._by_stratum(counts.rows * counts.validated))

    def _guesses(self) -> Array:
        """Guess the shares in post-strata that have no validated row. No limit depends on the guess being right.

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

    @property
    def n_units(self) -> Array:
        """Kish's effective number of validated clusters in each group, or of validated rows without clusters."""
        squares = limits.unit_squares(self.counts, self._final, self._final_squares)
        return ratio(self.counts.by_group(self._final) ** 2, squares)

    def _leverage(self) -> Array:
        """Give each post-stratum's average leverage, which is 1 over its effective number of validated units."""
        squares = self._seen_squares
        if self.counts.cluster is not None:
            piece, first = numbered(self._of_line, self.counts.cluster)
            squares = add_up(add_up(self._final, piece, len(first)) ** 2, self._of_line[first], len(self.group))
        return ratio(squares, self.part**2)

    def _residuals(self) -> Array:
        """Give yₖ − pₕₖ for each line, scaled up for having estimated pₕₖ.

        A post-stratum with one validated unit has no residual of its own, so it is compared with its whole group. Its
        residuals are cut at ½, since a yes or no has a variance of at most ¼.
        """
        free = 1 - self._leverage()[self._of_line, None]
        alone = free < ALONE
        own = (self._is_class - self.shares[self._of_line]) / np.sqrt(np.where(alone, 1, free))
        borrowed = np.clip(self._is_class - self.estimate[self.counts.group], -0.5, 0.5)
        return np.where(alone, borrowed, own)

    def variances(self) -> ShareVariances:
        """Add up the squared influences of the clusters, or else of the rows."""
        counts, rows = self.counts, self._rows
        fitted, residuals = self.shares[self._of_line], self._residuals()
        deviations, of_parts = rows.deviations(fitted), rows.variance(fitted)
        of_rows = counts.by_group(self._final_squares[:, None] * residuals**2)
        if counts.cluster is None:
            products = counts.products * rows.scale * self._scale
            covariance = counts.by_group(products[:, None] * deviations * residuals)
            return ShareVariances(np.maximum(of_parts + of_rows + 2 * covariance, 0), of_parts, np.ones_like(of_rows))
        errors = self._final[:, None] * residuals
        total = limits.cluster_squares(counts, rows.part[:, None] * deviations + errors)
        return ShareVariances(total, of_parts, self._clustering(limits.cluster_squares(counts, errors), of_rows))

    def _clustering(self, of_clusters: Array, of_rows: Array) -> Array:
        """Compare the residuals' variance by cluster with that by row.

        A few errors can't show whether errors come in clusters. So one more is imagined, of the kind that a whole
        cluster shares. If no error was seen, a cluster then counts as one row.
        """
        squares = self.by_group(self._seen_squares)
        if_all_alike = ratio(limits.cluster_squares(self.counts, self._final), squares)[:, None]
        one_error = ratio(squares, self.counts.by_group(self.counts.rows * self.counts.validated))[:, None]
        return np.maximum(ratio(of_clusters + if_all_alike * one_error, of_rows + one_error), 1)
