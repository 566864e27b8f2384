"""Raked weights (Deville and Särndal 1992).

A validated row's weight is its starting weight times exp(a′γ), where a holds the indicators of the cells and the row's
scores, and γ makes the subset's totals of a equal the whole sample's. The indicators only rescale each cell, so they
are solved for exactly, and the rest of γ maximises the concave function

    γ′ Σ scores − Σ_cells (the cell's total) × log Σ_rows start × exp(score′γ).

Every array leads with an axis for the batch, whose members are groups or else the resamples of one group.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import SINGULAR, apply, dot, fit_rows, gram, invert, outer
from polars_mecor.numerics.newton import CONVERGED, Quadratic, maximise
from polars_mecor.numerics.unthreaded import eigh, matmul

MOST_IMBALANCE = 1e-6
"""Raking has failed if the subset's mean scores miss those of all rows by this many standard deviations in all."""


def through(vectors: Array, matrices: Array) -> Array:
    """Multiply each member's row vector by its group's matrix: (batch, a) by (groups, a, b) gives (batch, b)."""
    return matmul(vectors.reshape(len(matrices), -1, vectors.shape[-1]), matrices).reshape(len(vectors), -1)


class Cells:
    """The cell of each validated row. A group's own cells are numbered from 0, and any beyond those are empty."""

    def __init__(self, labels: Array) -> None:
        """Number the distinct `labels`, of shape (groups, rows), in rising order."""
        order, group = np.argsort(labels, axis=1, kind="stable"), np.arange(len(labels))[:, None]
        ordered = labels[group, order]
        self.of_row, self.number = labels, np.zeros(labels.shape, np.intp)
        self.number[group, order[:, 1:]] = np.cumsum(ordered[:, 1:] != ordered[:, :-1], axis=1)
        self.counts = self.number.max(axis=1) + 1
        """How many cells each group has."""
        self.labels = np.zeros((len(labels), self.counts.max()), labels.dtype)
        """Each cell's label, with shape (groups, cells)."""
        self.labels[group, self.number] = labels

    def __len__(self) -> int:
        return int(self.labels.shape[1])

    def _numbers(self, like: Array) -> Array:
        """Give the rows' numbers, with as many axes as another array."""
        return self.number.reshape(len(self.number), *[1] * (like.ndim - 2), -1)

    def sums(self, values: Array) -> Array:
        """Sum values of shape (batch, ..., rows) within cells, so that the last axis turns from rows to cells."""
        if len(self) == 1:
            return values.sum(axis=-1, keepdims=True)
        first = len(self) * np.arange(values[..., 0].size).reshape(*values.shape[:-1], 1)
        sums = np.bincount((first + self._numbers(values)).ravel(), values.ravel(), first.size * len(self))
        return sums.reshape(*values.shape[:-1], -1)

    def weighted_sums(self, values: Array, weight: Array) -> Array:
        """Sum values of shape (groups, variables, rows) within cells. The shape is (batch, variables, cells)."""
        return through(weight, values.mT)[..., None] if len(self) == 1 else self.sums(values * weight[:, None])

    def means(self, values: Array, weight: Array) -> Array:
        """Give the means that go with `weighted_sums`, with 0 for an empty cell."""
        sizes = self.sums(weight)
        return self.weighted_sums(values, weight) / np.where(sizes > 0, sizes, 1)[:, None]

    def to_rows(self, values: Array) -> Array:
        """Give each row its cell's value, along the last axis. A lone cell's value is left to broadcast."""
        return values if len(self) == 1 else np.take_along_axis(values, self._numbers(values), axis=-1)


@dataclass
class Margins:
    """What is raked on. A vector of totals has one for each cell, then one for each score."""

    cells: Cells
    scores: Array
    """Shape (groups, scores, rows)."""
    start: Array
    """Each row's sampling weight over its chance of being validated, with shape (groups, rows)."""
    only: Array | None = None
    """If only some combinations of the scores are raked on, those, with shape (groups, combinations, scores)."""

    @cached_property
    def _basis(self) -> Array:
        """The matrices that whiten the scores within cells. What the subset can't tell apart gets a row of zeros."""
        if self.only is not None:
            return Margins(self.cells, matmul(self.only, self.scores), self.start)._basis @ self.only
        centred = self.scores - self.cells.to_rows(self.cells.means(self.scores, self.start))
        share = self.start / self.start.sum(axis=1, keepdims=True)
        root_mean_square = np.sqrt(apply(self.scores**2, share))
        scale = np.where(root_mean_square > 0, 1 / root_mean_square, 0)
        values, vectors = eigh(np.nan_to_num(gram(centred, share) * outer(scale, scale)))
        return vectors.mT * outer(np.where(values > SINGULAR, values**-0.5, 0), scale)

    @cached_property
    def _whitened(self) -> Array:
        """The scores in that basis: uncorrelated, and with unit variance within cells."""
        return matmul(self._basis, self.scores)

    @property
    def _unused(self) -> Array:
        """Mark the basis's rows of zeros."""
        return np.asarray(~self._basis.any(axis=-1))

    def rake(self, start: Array, totals: Array) -> Array:
        """Find the weights start × exp(a′γ) whose totals of the margins a are `totals`.

        `totals` has shape (batch, margins). `start` and the result have shape (batch, rows), and the result is NaN
        where no γ gives the totals.
        """
        cells, scores = self.cells, self._whitened
        sizes = totals[:, : len(cells)]
        wanted = through(totals[:, len(cells) :], self._basis.mT)

        def tilted(tilt: Array) -> tuple[Array, Array]:
            """Give the weights at a tilt γ, scaled to the cells' sizes, and the value of the function to maximise."""
            exponent = through(tilt, scores)
            largest = exponent.max(axis=-1, keepdims=True)  # It is taken out, so that nothing overflows.
            weight = start * np.exp(exponent - largest)
            cell_sums = np.where(sizes > 0, cells.sums(weight), 1)
            objective = dot(tilt, wanted) - dot(sizes, np.log(cell_sums) + largest)
            return weight * cells.to_rows(sizes / cell_sums), objective

        def quadratic(tilt: Array) -> Quadratic:
            """Expand that function about a tilt. Its gradient is what the subset's totals of the scores still lack."""
            weight, objective = tilted(tilt)
            by_cell = cells.weighted_sums(scores, weight)
            information = gram(scores, weight) - matmul(by_cell / np.where(sizes > 0, sizes, 1)[:, None], by_cell.mT)
            return Quadratic(objective, wanted - by_cell.sum(axis=-1), information, sizes.sum(axis=-1))

        tilt = np.zeros(wanted.shape)
        if not self._unused.all():
            optimum = maximise(quadratic, tilt, self._unused, np.zeros(len(tilt), bool))
            tilt = np.where((optimum.status == CONVERGED)[:, None], optimum.value, np.nan)
        weight = tilted(tilt)[0]
        imbalance = abs(through(weight, scores.mT) - wanted).sum(axis=-1) / weight.sum(axis=-1)
        return np.where((imbalance < MOST_IMBALANCE)[:, None], weight, np.nan)

    def regress(self, values: Array, weight: Array) -> tuple[Array, Array, Array]:
        """Regress values v, with shape (groups, variables, rows), on the margins a by least squares with weights g.

            B = (Σ g v a′) (Σ g a a′)⁻¹,    e = v − B a,    r = g a′ (Σ g a a′)⁻¹ a

        Give B with shape (groups, variables, margins), the residuals e shaped like v, and the leverages r with shape
        (groups, rows). The cells' indicators are handled by centring within cells.
        """
        cells = self.cells
        mean_scores, mean_values = cells.means(self._whitened, weight), cells.means(values, weight)
        centred = self._whitened - cells.to_rows(mean_scores)
        inverse = invert(gram(centred, weight), self._unused)[0]
        _, slopes, residuals, leverage = fit_rows(values, centred, weight, inverse)
        residuals -= cells.to_rows(mean_values)
        leverage += weight / cells.to_rows(cells.sums(weight))
        return np.dstack([mean_values - matmul(slopes, mean_scores), matmul(slopes, self._basis)]), residuals, leverage
