"""Weight one group's subset so that it stands for all its rows, and resample it by changing those weights.

The rows were drawn from a population (phase one), and the subset from the rows (phase two). Each phase has resamples
of its own, in which a weight w becomes w (1 + √v (c − 1)), for a random count c with mean and variance 1. For a row
with the chance π of being validated, v is π in phase one and 1 − π in phase two. No weight becomes 0.
"""

from collections.abc import Callable, Iterator

import numpy as np
import polars as pl
from scipy.sparse import csr_array

from polars_mecor.errors import MecorError
from polars_mecor.inference.pools import MOST_BLOCKS, Pools, dealt, hashes
from polars_mecor.numerics.arrays import Array
from polars_mecor.rows.subset import scaled_to_totals

SPREAD = 0.9
"""Phase one is resampled as if its largest v were this, so that quantiles move too, and is then scaled back."""


def _numbered(keys: Array) -> Array:
    return np.unique(keys, return_inverse=True)[1]


def _counts(unit: Array, pool: Array, seed: int, stream: int) -> Callable[[], Array]:
    """Make a function that resamples units within their pools, and gives the count of each row's unit."""
    place = _numbered(pool * (unit.max() + 1) + unit)
    sizes = np.bincount(pool[np.unique(place, return_index=True)[1]])
    draw = Pools(sizes, np.arange(sizes.sum())).counts(seed, 0, stream)
    return lambda: draw(1)[0, place]


def _pools(cell: Array, unit: Array) -> Array:
    """Give each row's pool. That is its cell, but cells with one unit show no variance, and so are merged."""
    sizes = np.bincount(np.unique([cell, unit], axis=1)[0])
    lone = np.flatnonzero(sizes == 1)
    merged = np.argsort(sizes, kind="stable")[:2] if len(lone) == 1 else lone
    return _numbered(np.where(np.isin(cell, merged), -1, cell))


class Resampler:
    """One group's subset. Arrays have an entry for each of its n rows, unless they are said to be of all rows."""

    def __init__(self, design: pl.DataFrame, subset: Array, seed: int) -> None:
        """`design` is that of `StatisticRows`, for all the group's rows. `subset` has the validated rows' places."""
        self.seed, self._subset, self._sampling = seed, subset, design["weight"].to_numpy()
        self._all_cells = _numbered(design["cell"].to_numpy())
        cell, n_rows = self._all_cells[subset], np.bincount(self._all_cells)
        if empty := len(n_rows) - len(np.unique(cell)):
            raise MecorError(
                f"No row is validated in {empty:,} of the cells of within=, so nothing stands for those rows. Merge "
                "such a cell with one that was sampled at the same rate, or validate some of its rows."
            )
        chance = _given_chances(design, subset) if "chance" in design else (np.bincount(cell) / n_rows)[cell]
        totals = np.bincount(self._all_cells, self._sampling)
        self.weight = scaled_to_totals(self._sampling[subset] / chance, cell, totals)
        """The sampling weight over the chance, scaled to the total of all rows in each cell."""
        self.chance = np.minimum(chance, self._sampling[subset] / self.weight) if "chance" in design else chance

        self._clusters = _numbered(design["cluster"].to_numpy()) if "cluster" in design else np.arange(design.height)
        self.unit = _numbered(self._clusters[subset]) if "cluster" in design else np.arange(len(subset))
        """The row's cluster or, with no clusters, a number of its own."""
        self.n_units = self.unit.max() + 1
        n_parts = np.unique([cell, self.unit], axis=1).shape[1]  # A unit has a part in each cell that it reaches.
        self.whole = np.isin(self._clusters, self._clusters[subset]).sum() == len(subset) and n_parts == self.n_units
        """Whether units were validated whole, each in one cell."""
        self._pool = _pools(cell, self.unit if self.whole else np.arange(len(subset)))
        self.together = 1.0 if self.whole or n_parts == len(n_rows) else self._together()
        squares = np.bincount(self.unit, self.weight) ** 2
        free = (self.n_units if self.whole else len(subset)) - self._pool.max() - 2
        self.df = max(min(squares.sum() ** 2 / (squares**2).sum() - 1, free), 1)
        """Satterthwaite's degrees of freedom, if the units differed only in their weights."""

    def _together(self) -> float:
        """Estimate r = πᵢⱼ / (πᵢ πⱼ), where πᵢⱼ is the chance that two rows of one cluster are both validated.

        It is 1 if rows were drawn singly, 1 / f if they were drawn within a share f of the clusters, and below 1 if
        each cluster gave a set number. Five pairs are added to both sides, in case there are hardly any.
        """
        in_all = (np.bincount(self._clusters, self._sampling) ** 2).sum() - (self._sampling**2).sum()
        in_subset = (np.bincount(self.unit, self.weight) ** 2).sum() - (self.weight**2).sum()
        added = 10 * np.mean(self.weight**2)
        return (in_subset + added) / (in_all + added)

    def phase_two(self) -> Iterator[Array]:
        """Give the weights of endless resamples, which vary as other subsets of the same rows would.

        If clusters were split, a share f of them is drawn and then rows: v = 1 − f, and then (f − π) / (2 − f), so that
        the two factors' product has the variance 1 − π.
        """
        rows, totals = np.arange(len(self.unit)), np.bincount(self._pool, self.weight)
        f = self.chance if self.whole else np.clip(1 / self.together, self.chance, 1)
        stages = [(np.sqrt(1 - f), _counts(self.unit, self._pool * self.whole, self.seed, 1))]
        if not self.whole:
            stages.append((np.sqrt((f - self.chance) / (2 - f)), _counts(rows, self._pool, self.seed, 2)))
        while True:
            factors = [1 + root * (draw() - 1) for root, draw in stages]
            yield scaled_to_totals(self.weight * np.prod(factors, axis=0), self._pool, totals)

    def phase_one(self) -> Iterator[Array]:
        """Give the weights of endless resamples, which vary as other rows would. See `first_variance`."""
        if self.whole:
            root, generator = np.sqrt(SPREAD * self.chance / self.chance.max()), np.random.default_rng(self.seed)
            while True:
                weight = self.weight * (1 + root * (generator.poisson(1, self.n_units)[self.unit] - 1))
                yield weight * self.weight.sum() / weight.sum()
        # All the clusters are resampled, since those with no validated row still change the cells' totals.
        block = self._clusters
        if block.max() >= MOST_BLOCKS:
            block = dealt(hashes(self.seed, block), np.array(MOST_BLOCKS))
        pool_of_cell = self._pool[np.unique(self._all_cells[self._subset], return_index=True)[1]]
        totals = csr_array((self._sampling, (pool_of_cell[self._all_cells], block)))
        draw = _counts(np.arange(totals.shape[1]), np.zeros(totals.shape[1], int), self.seed, 3)
        while True:
            factor = 1 + np.sqrt(SPREAD) * (draw() - 1)
            weight = scaled_to_totals(self.weight * factor[block[self._subset]], self._pool, totals @ factor)
            yield weight * self.weight.sum() / weight.sum()

    def first_variance(self, first: float, second: float, n_draws: int) -> float:
        """Give the variance that a statistic of all rows' true values would have, from those in each phase's resamples.

        If clusters were split, their resamples show the variance V of both phases, so phase two's V₂ is taken off:

            V₁ = (V − V₂) / min(r, 1),    for the r of `_together`.

        The difference rests on the pairs of validated rows that share a cluster, and on the draws. It is never taken
        to be less than the standard error that those give it.
        """
        if self.whole:
            return first / SPREAD * self.chance.max()
        both, squares = first / SPREAD, self.weight**2 / (self.weight**2).sum()
        pairs = ((np.bincount(self.unit, squares) ** 2).sum() - (squares**2).sum()) / max(self.together, 1) ** 2
        least = second * np.sqrt(2 * pairs + 4 / n_draws)
        return min(max(both - second, least) / min(self.together, 1), max(both, least))


def _given_chances(design: pl.DataFrame, subset: Array) -> Array:
    """Give the validated rows' chances, or refuse them."""
    chance = design["chance"].to_numpy()[subset]
    if lacking := np.isnan(chance).sum():
        raise MecorError(f"probability= is missing in {lacking:,} validated rows. Give each of them its chance.")
    if len(subset) < design.height:
        return chance
    if np.log(chance).sum() < np.log(1e-3):
        raise MecorError(
            "Every row is validated, so probability= has no rows for the subset to stand for. Add the other rows, or "
            "give 1 / chance as weights= in its place."
        )
    return np.ones(len(subset))
