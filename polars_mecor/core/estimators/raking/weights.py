"""Raked weights (Deville and Särndal 1992).

A validated row's weight is its starting weight times exp(a′γ), where a holds the indicators of the cells and the row's
scores, and γ makes the subset's totals of a equal the whole sample's. The indicators only rescale each cell, so they
are solved for exactly, and the rest of γ maximises the concave function

    γ′ Σ scores − Σ_cells (the cell's total) × log Σ_rows start × exp(score′γ).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polars_mecor.core.algebra.arrays import Array, run_starts
from polars_mecor.core.algebra.linalg import SINGULAR, dot, invert
from polars_mecor.core.optimise.newton import maximise
from polars_mecor.core.optimise.optimum import CONVERGED, Quadratic

MOST_IMBALANCE = 1e-6
"""In a mean score, in standard deviations."""


def one_sided(scores: Array) -> Array:
    """Marks the scores that have one sign in the subset, which no weights can balance."""
    return np.asarray((scores > 0).any(axis=1) != (scores < 0).any(axis=1))


class Cells:
    """The cell of each validated row, numbered from 0. Every cell has a row."""

    def __init__(self, number: Array) -> None:
        self.number, self._order = number, np.argsort(number, kind="stable")
        self._starts = run_starts(number[self._order])

    def __len__(self) -> int:
        return len(self._starts)

    def sums(self, values: Array) -> Array:
        """The last axis turns from rows to cells."""
        if len(self) == 1:
            return values.sum(axis=-1, keepdims=True)
        return np.add.reduceat(values.take(self._order, axis=-1), self._starts, axis=-1)

    def spread(self, values: Array) -> Array:
        """The last axis turns from cells to rows, or to what broadcasts to them."""
        return values if len(self) == 1 else values.take(self.number, axis=-1)


@dataclass
class Margins:
    """What is raked on. A vector of totals has one for each cell, then one for each score."""

    cells: Cells
    scores: Array
    """Shape (scores, rows)."""
    start: Array
    """Each row's sampling weight over its chance of being validated."""

    @cached_property
    def _basis(self) -> Array:
        """Mixes the scores to unit variance within cells, and leaves out any that the subset can't tell apart."""
        means = self.cells.sums(self.scores * self.start) / self.cells.sums(self.start)
        centred, share = self.scores - self.cells.spread(means), self.start / self.start.sum()
        size = np.sqrt(self.scores**2 @ share)
        scale = np.where(size > 0, 1 / size, 0)
        values, vectors = np.linalg.eigh((centred * share) @ centred.T * np.outer(scale, scale))
        kept = values > SINGULAR
        return (vectors[:, kept] / np.sqrt(values[kept])).T * scale

    @cached_property
    def _mixed(self) -> Array:
        return self._basis @ self.scores

    def rake(self, start: Array, totals: Array) -> Array:
        """Shape (batch, rows), from a batch of starting weights and of totals. NaN where there are no such weights."""
        cells, mixed = self.cells, self._mixed
        sizes, wanted = totals[:, : len(cells)], totals[:, len(cells) :] @ self._basis.T

        def tilted(tilt: Array) -> tuple[Array, Array]:
            exponent = tilt @ mixed
            largest = exponent.max(axis=-1, keepdims=True)
            weight = start * np.exp(exponent - largest)
            held = np.where(sizes > 0, cells.sums(weight), 1)
            return weight * cells.spread(sizes / held), dot(tilt, wanted) - dot(sizes, np.log(held) + largest)

        def local(tilt: Array) -> Quadratic:
            weight, log_likelihood = tilted(tilt)
            weighted = mixed * weight[:, None]
            by_cell = cells.sums(weighted)
            information = weighted @ mixed.T - (by_cell / np.where(sizes > 0, sizes, 1)[:, None]) @ by_cell.mT
            return Quadratic(log_likelihood, wanted - by_cell.sum(axis=-1), information, sizes.sum(axis=-1))

        tilt = np.zeros(wanted.shape)
        if len(mixed):
            found = maximise(local, tilt, np.zeros(len(mixed), bool), np.zeros(len(tilt), bool))
            tilt = np.where((found.status == CONVERGED)[:, None], found.value, np.nan)
        weight = tilted(tilt)[0]
        imbalance = abs(weight @ mixed.T - wanted).sum(axis=-1) / weight.sum(axis=-1)
        return np.where((imbalance < MOST_IMBALANCE)[:, None], weight, np.nan)

    def regress(self, values: Array, weight: Array) -> tuple[Array, Array, Array]:
        """Of values (variables, rows) on a: the coefficients (variables, totals), the residuals and the leverages."""
        cells, sizes = self.cells, self.cells.sums(weight)
        means, mean_values = (cells.sums(each * weight) / sizes for each in (self._mixed, values))
        centred = self._mixed - cells.spread(means)
        inverse = invert((centred * weight) @ centred.T)[0] if len(centred) else np.zeros((0, 0))
        projection = inverse @ centred
        slopes = (values * weight) @ projection.T
        residuals = values - cells.spread(mean_values) - slopes @ centred
        leverage = weight * (cells.spread(1 / sizes) + (projection * centred).sum(axis=0))
        return np.hstack([mean_values - slopes @ means, slopes @ self._basis]), residuals, leverage
