"""From the derivatives of a row's log-likelihood to its score and information.

A row's log-likelihood ℓ depends on the parameters only through a few numbers, its *indices*. The first is the linear
predictor, and another may be that predictor's variance. Let Gₘ be the gradient of index m in the parameters, and ℓₘ and
ℓₘₙ the derivatives of ℓ in the indices. Then the row has

    the score Σₘ ℓₘ Gₘ,    the information −Σₘₙ ℓₘₙ Gₘ Gₙ′.

The parameters start with the coefficients of the model's terms. Rows arrive in blocks (`Tile`), stacked in sub-blocks
of one group each, so a value for each row has shape (sub-blocks, rows).
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from polars_mecor.families.likelihood import MOST_LEVERAGE
from polars_mecor.methods.mle.quadrature import RowDerivatives
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import dot, gram
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.tiles import Tile


@dataclass
class RowFit:
    """A block of rows at one value of the parameters. The methods' weights are 0 where a sub-block is padded."""

    derivatives: RowDerivatives
    gradients: list[Array]
    """Gₘ for each index, with shape (sub-blocks, parameters, rows)."""
    units: list[Array | float]
    """For each index, the square of a change that counts as 1 in a step's length. Infinity leaves the index out."""

    def _combined(self, factors: list[Array]) -> Array:
        """Give Σ factorₘ Gₘ over the indices, for each row."""
        total = self.gradients[0] * factors[0][:, None]
        for gradient, factor in zip(self.gradients[1:], factors[1:], strict=True):
            total += gradient * factor[:, None]
        return total

    def score(self) -> Array:
        """Give each row's score, with shape (sub-blocks, parameters, rows)."""
        return self._combined(self.derivatives.first)

    def score_derivative(self, index: int) -> Array:
        """Give Σₙ ℓₘₙ Gₙ, the derivative of each row's score in index m. The shape is that of `score`."""
        return self._combined(self.derivatives.second[index])

    def sums(self, weight: Array) -> tuple[Array, Array, Array]:
        """Give each sub-block's weighted sums of the rows' log-likelihoods, scores and informations."""
        log_likelihood, first, second = self.derivatives
        gradient = sum(matmul(g, (slope * weight)[..., None]) for g, slope in zip(self.gradients, first, strict=True))
        hessian = sum(
            matmul(self._combined([curvature * weight for curvature in row]), g.mT)
            for g, row in zip(self.gradients, second, strict=True)
        )
        return dot(log_likelihood, weight), np.asarray(gradient)[..., 0], -np.asarray(hessian)

    def metric(self, weight: Array) -> Array:
        """Give M = Σ w Σₘ Gₘ Gₘ′ / unitₘ, with shape (sub-blocks, parameters, parameters), where w is a row's weight.

        Then d′M d is the sum of squares of what a step d does to the indices.
        """
        pairs = zip(self.gradients, self.units, strict=True)
        return np.sum([gram(g, weight / unit) for g, unit in pairs], axis=0)

    def sensitivity(self, weight: Array) -> Array:
        """Give how the gradient moves with the error model α, with shape (sub-blocks, parameters, len(α))."""
        return np.zeros((*self.gradients[0].shape[:2], 0))

    def dispersion(self, weight: Array) -> Array:
        """Give Σ r², Σ i and Σ (r² − i)², which test the outcome's variance. The shape is (sub-blocks, 3).

        In the linear predictor, r² is a row's squared score and i its information, each times its weight. If the model
        is right, r² − i has a mean of 0.
        """
        squared = self.derivatives.first[0] ** 2 * weight
        information = -self.derivatives.second[0][0] * weight
        return np.stack([squared, information, (squared - information) ** 2], axis=1).sum(axis=-1)

    def deletion_weight(self, weight: Array, inverse: Array) -> Array:
        """Give each row's w / (1 − h), which turns I⁻¹ × its score into the effect of deleting it.

        w is its weight, and its leverage is h = w trace(I⁻¹ × its information). I⁻¹ is the `inverse` of the total
        information.
        """
        parts = (
            np.einsum("tpl,tpl->tl", matmul(inverse, g), self.score_derivative(m)) for m, g in enumerate(self.gradients)
        )
        leverage = -weight * sum(parts)
        return weight / (1 - np.clip(leverage, 0, MOST_LEVERAGE))


class RowModel(Protocol):
    """A likelihood in one scenario. It may be sent to other machines."""

    def __call__(self, tile: Tile, value: Array, offset: Array | float) -> RowFit:
        """Work out a block's likelihood at the parameters `value`, which has shape (sub-blocks or 1, parameters)."""


def placed(tile: Tile, size: int, places: list[int] | slice, values: Array | float) -> Array:
    """Make each row's gradient in `size` parameters: the `values` in some places, and 0 in the others."""
    gradient = np.zeros((len(tile.z), size, tile.z.shape[-1]))
    gradient[:, places] = values
    return gradient
