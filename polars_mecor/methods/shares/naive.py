"""Averages over all the rows, of which the uncorrected shares are the simplest."""

import numpy as np

from polars_mecor.methods.shares import limits
from polars_mecor.methods.shares.counts import Counts, Shares, ratio
from polars_mecor.numerics.arrays import Array


class AllRows:
    """Each line's part of its group's weight, from which means over all the rows and their variances are found."""

    def __init__(self, counts: Counts) -> None:
        self.counts = counts
        total = counts.by_group(counts.weight)
        self.scale = ratio(np.ones_like(total), total)[counts.group]
        """For each line, what turns a weight into a part of its group's total."""
        self.part = counts.weight * self.scale
        self.squares = counts.weight_squares * self.scale**2
        concentration = limits.unit_squares(counts, self.part, self.squares)
        self.n_units = ratio(np.ones_like(total), concentration)
        """Kish's effective number of independent units in each group."""
        self._inflation = np.sqrt(ratio(self.n_units, self.n_units - 1, 1.0))

    def mean(self, values: Array) -> Array:
        """Average values by (line, class) in each group."""
        return np.clip(self.counts.by_group(self.part[:, None] * values), 0, 1)

    def deviations(self, values: Array) -> Array:
        """Subtract each group's mean, and scale up by √(n / (n − 1)) for having estimated it."""
        group = self.counts.group
        return np.asarray((values - self.mean(values)[group]) * self._inflation[group, None])

    def variance(self, values: Array) -> Array:
        """Give the sandwich variance of each group's mean."""
        deviations = self.deviations(values)
        return limits.unit_squares(self.counts, self.part[:, None] * deviations, self.squares[:, None] * deviations**2)


def recorded(counts: Counts, alpha: float) -> tuple[Array, Array, Array]:
    """Give, by (group, class), the share that the substitute shows, its variance, and the size for its limits.

    The size is never above Kish's for the rows. If no row or every row names a class, nothing shows how alike the rows
    of a cluster are, and each cluster counts as one row.
    """
    rows = AllRows(counts)
    named = counts.names_class[counts.level].astype(float)
    share, variance = rows.mean(named), rows.variance(named)
    kish = ratio(np.ones(counts.n_groups), counts.by_group(rows.squares))
    size = np.minimum(limits.effective_size(share, variance, rows.n_units[:, None]), kish[:, None])
    return share, variance, size * limits.few_clusters_discount(counts, rows.n_units, alpha)


def naive_shares(counts: Counts, alpha: float) -> Shares:
    """Take the substitute at its word. The shares are NaN in an empty group, and if the substitute names no class."""
    share, variance, size = recorded(counts, alpha)
    below, above = limits.jeffreys(share, size, alpha)
    unknown = (counts.by_group(counts.rows) == 0) | (not counts.names_class.any())
    return Shares(share, np.sqrt(variance), share - below, share + above).blank(unknown)
