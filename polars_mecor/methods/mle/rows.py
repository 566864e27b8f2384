"""What every likelihood here provides for its rows.

A row's log-likelihood ℓ depends on the parameters through a few *indices*, of which the first moves the linear
predictor. If Gₘ is the gradient of index m, the row's score is Σ ℓₘ Gₘ and its information is −Σ ℓₘₙ Gₘ Gₙ'. The
parameters start with the coefficients of the model's terms.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from polars_mecor.families.likelihood import MOST_LEVERAGE
from polars_mecor.methods.mle.averages import RowDerivatives
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import dot, gram
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.tiles import Tile


@dataclass
class RowFit:
    """A tile's rows at one value of the parameters. Weights have shape (panes, rows), and are 0 in blank places."""

    derivatives: RowDerivatives
    gradients: list[Array]
    """For each index, shape (panes, parameters, rows)."""
    units: list[Array | float]
    """For each index, the square of a change that counts as 1 in it, or infinity if it is to be left out of that."""

    def _combined(self, factors: list[Array]) -> Array:
        """Give Σ factorₘ Gₘ over the indices, for each row."""
        total = self.gradients[0] * factors[0][:, None]
        for gradient, factor in zip(self.gradients[1:], factors[1:], strict=True):
            total += gradient * factor[:, None]
        return total

    def score(self) -> Array:
        """Give each row's score, with shape (panes, parameters, rows)."""
        return self._combined(self.derivatives.first)

    def score_derivative(self, index: int) -> Array:
        """Give the derivative of each row's score with respect to one index."""
        return self._combined(self.derivatives.second[index])

    def sums(self, weight: Array) -> tuple[Array, Array, Array]:
        """Give each pane's log-likelihood, gradient and information."""
        log_likelihood, first, second = self.derivatives
        gradient = sum(matmul(g, (slope * weight)[..., None]) for g, slope in zip(self.gradients, first, strict=True))
        hessian = sum(
            matmul(self._combined([curvature * weight for curvature in row]), g.mT)
            for g, row in zip(self.gradients, second, strict=True)
        )
        return dot(log_likelihood, weight), np.asarray(gradient)[..., 0], -np.asarray(hessian)

    def metric(self, weight: Array) -> Array:
        """Give the M for which d'M d is the sum of squares of what a step d does to the indices."""
        pairs = zip(self.gradients, self.units, strict=True)
        return np.sum([gram(g, weight / unit) for g, unit in pairs], axis=0)

    def sensitivity(self, weight: Array) -> Array:
        """Give how each pane's gradient moves with the error model: shape (panes, parameters, that model's size)."""
        return np.zeros((*self.gradients[0].shape[:2], 0))

    def dispersion(self, weight: Array) -> Array:
        """Give the sums that test the outcome's variance, with shape (panes, 3).

        They are, in the linear predictor: Σ score², Σ information, and the variance of their difference, whose mean is
        0 if the model is right.
        """
        squared = self.derivatives.first[0] ** 2 * weight
        information = -self.derivatives.second[0][0] * weight
        return np.stack([squared, information, (squared - information) ** 2], axis=1).sum(axis=-1)

    def deletion_weight(self, weight: Array, inverse: Array) -> Array:
        """Give each row's weight over one less its leverage, which turns its score into the effect of deleting it."""
        parts = (
            np.einsum("tpl,tpl->tl", matmul(inverse, g), self.score_derivative(m)) for m, g in enumerate(self.gradients)
        )
        leverage = -weight * sum(parts)
        return weight / (1 - np.clip(leverage, 0, MOST_LEVERAGE))


class RowModel(Protocol):
    """A likelihood in one scenario. It may be sent to other machines."""

    def __call__(self, tile: Tile, value: Array, offset: Array | float) -> RowFit:
        """Work out a tile's likelihood at the parameters `value`, which has shape (panes or 1, parameters)."""


def placed(tile: Tile, size: int, places: list[int] | slice, values: Array | float) -> Array:
    """Make each row's gradient in `size` parameters: the `values` in some places, and 0 in the others."""
    gradient = np.zeros((len(tile.z), size, tile.z.shape[-1]))
    gradient[:, places] = values
    return gradient
