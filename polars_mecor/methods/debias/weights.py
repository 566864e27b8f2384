"""Raked weights (Deville and Särndal 1992).

A validated row's weight is its starting weight times exp(a′γ), where a holds the indicators of the cells and the row's
scores, and γ makes the subset's totals of a equal the whole sample's. The indicators only rescale each cell, so they
are solved for exactly, and the rest of γ maximises the concave function

    γ′ Σ scores − Σ_cells (the cell's total) × log Σ_rows start × exp(score′γ).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polars_mecor.numerics.arrays import Array, run_starts
from polars_mecor.numerics.linalg import SINGULAR, dot, gram, invert
from polars_mecor.numerics.newton import CONVERGED, Quadratic, maximise
from polars_mecor.numerics.unthreaded import eigh, matmul

MOST_IMBALANCE = 1e-6
"""Raking has failed if the subset's mean scores miss those of all rows by this many standard deviations in all."""


class Cells:
    """The cell of each validated row, numbered from 0. Every cell has a row."""

    def __init__(self, number: Array) -> None:
        self.number = number
        self._order = np.argsort(number, kind="stable")
        self._starts = run_starts(number[self._order])

    def __len__(self) -> int:
        return len(self._starts)

    def sums(self, values: Array) -> Array:
        """Sum values within cells, so that the last axis turns from rows to cells."""
        if len(self) == 1:
            return values.sum(axis=-1, keepdims=True)
        return np.add.reduceat(values.take(self._order, axis=-1), self._starts, axis=-1)

    def weighted_sums(self, values: Array, weight: Array) -> Array:
        """Sum variables within cells, under each of several sets of weights. The shape is (sets, variables, cells)."""
        return matmul(weight, values.T)[..., None] if len(self) == 1 else self.sums(values * weight[:, None])

    def to_rows(self, values: Array) -> Array:
        """Give each row its cell's value, along the last axis. A lone cell's value is left to broadcast."""
        return values if len(self) == 1 else values.take(self.number, axis=-1)


@dataclass
class Margins:
    """What is raked on. A vector of totals has one for each cell, then one for each score."""

    cells: Cells
    scores: Array
    """Shape (scores, rows)."""
    start: Array
    """Each row's sampling weight over its chance of being validated."""
    only: Array | None = None
    """If only some combinations of the scores are raked on, those, with shape (combinations, scores)."""

    @cached_property
    def _basis(self) -> Array:
        """The matrix that whitens the scores within cells, and leaves out any that the subset can't tell apart."""
        if self.only is not None:
            of_some = Margins(self.cells, matmul(self.only, self.scores), self.start)
            return of_some._basis @ self.only if len(self.only) else self.only
        means = self.cells.weighted_sums(self.scores, self.start[None])[0] / self.cells.sums(self.start)
        centred = self.scores - self.cells.to_rows(means)
        share = self.start / self.start.sum()
        root_mean_square = np.sqrt(matmul(self.scores**2, share))
        scale = np.where(root_mean_square > 0, 1 / root_mean_square, 0)
        values, vectors = eigh(gram(centred[None], share[None])[0] * np.outer(scale, scale))
        kept = values > SINGULAR
        return (vectors[:, kept] / np.sqrt(values[kept])).T * scale

    @cached_property
    def _whitened(self) -> Array:
        """The scores in that basis: uncorrelated, and with unit variance within cells."""
        return matmul(self._basis, self.scores)

    def rake(self, start: Array, totals: Array) -> Array:
        """Find the weights start × exp(a′γ) whose totals of the margins a are `totals`, for several resamples at once.

        `totals` has shape (resamples, margins). `start` and the result have shape (resamples, rows), and the result is
        NaN where no γ gives the totals.
        """
        cells, scores = self.cells, self._whitened
        sizes = totals[:, : len(cells)]
        wanted = matmul(totals[:, len(cells) :], self._basis.T)

        def tilted(tilt: Array) -> tuple[Array, Array]:
            """Give the weights at a tilt γ, scaled to the cells' sizes, and the value of the function to maximise."""
            exponent = matmul(tilt, scores)
            largest = exponent.max(axis=-1, keepdims=True)  # It is taken out, so that nothing overflows.
            weight = start * np.exp(exponent - largest)
            cell_sums = np.where(sizes > 0, cells.sums(weight), 1)
            objective = dot(tilt, wanted) - dot(sizes, np.log(cell_sums) + largest)
            return weight * cells.to_rows(sizes / cell_sums), objective

        def quadratic(tilt: Array) -> Quadratic:
            """Expand that function about a tilt. Its gradient is what the subset's totals of the scores still lack."""
            weight, objective = tilted(tilt)
            by_cell = cells.weighted_sums(scores, weight)
            information = gram(scores[None], weight) - matmul(
                by_cell / np.where(sizes > 0, sizes, 1)[:, None], by_cell.mT
            )
            return Quadratic(objective, wanted - by_cell.sum(axis=-1), information, sizes.sum(axis=-1))

        tilt = np.zeros(wanted.shape)
        if len(scores):
            optimum = maximise(quadratic, tilt, np.zeros(len(scores), bool), np.zeros(len(tilt), bool))
            tilt = np.where((optimum.status == CONVERGED)[:, None], optimum.value, np.nan)
        weight = tilted(tilt)[0]
        imbalance = abs(matmul(weight, scores.T) - wanted).sum(axis=-1) / weight.sum(axis=-1)
        return np.where((imbalance < MOST_IMBALANCE)[:, None], weight, np.nan)

    def regress(self, values: Array, weight: Array) -> tuple[Array, Array, Array]:
        """Regress values v, with shape (variables, rows), on the margins a by least squares with weights g.

            B = (Σ g v a′) (Σ g a a′)⁻¹,    e = v − B a,    r = g a′ (Σ g a a′)⁻¹ a

        Give B with shape (variables, margins), the residuals e with shape (variables, rows), and the leverages r with
        shape (rows,). The cells' indicators are handled by centring within cells.
        """
        cells = self.cells
        sizes = cells.sums(weight)
        mean_scores = cells.weighted_sums(self._whitened, weight[None])[0] / sizes
        mean_values = cells.weighted_sums(values, weight[None])[0] / sizes
        centred = self._whitened - cells.to_rows(mean_scores)
        inverse = invert(gram(centred[None], weight[None])[0])[0] if len(centred) else np.zeros((0, 0))
        projection = matmul(inverse, centred)
        slopes = matmul(values * weight, projection.T)
        residuals = values - cells.to_rows(mean_values)
        residuals -= matmul(slopes, centred)
        leverage = weight * (cells.to_rows(1 / sizes) + np.einsum("kl,kl->l", projection, centred))
        return np.hstack([mean_values - slopes @ mean_scores, slopes @ self._basis]), residuals, leverage
