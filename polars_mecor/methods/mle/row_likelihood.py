"""From the derivatives of a row's log-likelihood to its score and information.

A row's log-likelihood ℓ depends on the parameters only through a few numbers, its *indices*. The first is the linear
predictor, and another may be that predictor's variance. Let Gₘ be the gradient of index m in the parameters, and ℓₘ and
ℓₘₙ the derivatives of ℓ in the indices. Then the row has

    the score Σₘ ℓₘ Gₘ,    the information −Σₘₙ ℓₘₙ Gₘ Gₙ′.

The parameters start with the coefficients of the model's terms. An index may depend on only a few, so Gₘ is kept only
in their places. Rows arrive in blocks (`Tile`), stacked in sub-blocks of one group each, so a value for each row has
shape (sub-blocks, rows).
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from polars_mecor.families.likelihood import MOST_LEVERAGE
from polars_mecor.methods.mle.quadrature import RowDerivatives
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, combine, dot, gram
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.tiles import Tile


class Gradient(NamedTuple):
    """One index's Gₘ: the places of the parameters on which it depends, and its values (sub-blocks, places, rows)."""

    places: slice | list[int]
    values: Array

    def at(self, value: Array) -> Array:
        """Give an index that is linear in the parameters at their `value`, of shape (sub-blocks, parameters)."""
        return combine(value[:, self.places], self.values)


@dataclass
class RowFit:
    """A block of rows at one value of the parameters. The methods' weights are 0 where a sub-block is padded."""

    derivatives: RowDerivatives
    n_parameters: int
    gradients: list[Gradient]
    units: list[Array | float]
    """For each index, the square of a change that counts as 1 in a step's length. Infinity leaves the index out."""

    def _zeros(self, *last: int) -> Array:
        """Make an array of shape (sub-blocks, parameters, *last)."""
        return np.zeros((len(self.derivatives.log_likelihood), self.n_parameters, *last))

    def _add(self, total: Array, rows: slice | list[int], columns: slice | list[int], block: Array) -> None:
        """Add a block to some rows and columns of a `total` with shape (sub-blocks, parameters, parameters)."""
        every = np.arange(self.n_parameters)
        total[:, every[rows, None], every[columns]] += block

    def combined(self, factors: list[Array]) -> Array:
        """Give each row's Σ factorₘ Gₘ, with shape (sub-blocks, parameters, rows). With the ℓₘ, that is its score."""
        total = self._zeros(factors[0].shape[-1])
        for (places, values), factor in zip(self.gradients, factors, strict=True):
            total[:, places] += values * factor[:, None]
        return total

    def sums(self, weight: Array) -> tuple[Array, Array, Array]:
        """Give each sub-block's weighted sums of the rows' log-likelihoods, scores and informations."""
        log_likelihood, first, second = self.derivatives
        gradient, information = self._zeros(), self._zeros(self.n_parameters)
        for m, (places, values) in enumerate(self.gradients):
            gradient[:, places] += apply(values, first[m] * weight)
            self._add(information, places, places, gram(values, -second[m][m] * weight))
            for n, earlier in enumerate(self.gradients[:m]):
                block = -matmul(values * (second[m][n] * weight)[:, None], earlier.values.mT)
                self._add(information, places, earlier.places, block)
                self._add(information, earlier.places, places, block.mT)
        return dot(log_likelihood, weight), gradient, information

    def metric(self, weight: Array) -> Array:
        """Give M = Σ w Σₘ Gₘ Gₘ′ / unitₘ, with shape (sub-blocks, parameters, parameters), where w is a row's weight.

        Then d′M d is the sum of squares of what a step d does to the indices.
        """
        metric = self._zeros(self.n_parameters)
        for (places, values), unit in zip(self.gradients, self.units, strict=True):
            self._add(metric, places, places, gram(values, weight / unit))
        return metric

    def sensitivity(self, weight: Array) -> Array:
        """Give how the gradient moves with the error model α, with shape (sub-blocks, parameters, len(α))."""
        return self._zeros(0)

    def dispersion(self, weight: Array) -> Array:
        """Give Σ r², Σ i and Σ (r² − i)², which test the outcome's variance. The shape is (sub-blocks, 3).

        In the linear predictor, r² is a row's squared score and i its information, each times its weight. If the model
        is right, r² − i has a mean of 0.
        """
        squared = self.derivatives.first[0] ** 2 * weight
        information = -self.derivatives.second[0][0] * weight
        return np.stack([squared, information, (squared - information) ** 2], axis=1).sum(axis=-1)

    def deletion(self, weight: Array, inverse: Array) -> tuple[Array, Array]:
        """Give each row's I⁻¹ × its score, shaped as in `combined`, and w / (1 − h). Deleting it moves their product.

        w is its weight, and its leverage is h = w trace(I⁻¹ × its information). I⁻¹ is the `inverse` of the total
        information.
        """
        _, first, second = self.derivatives
        step, curvature = self._zeros(weight.shape[-1]), np.zeros(1)
        for m, gradient in enumerate(self.gradients):
            moved = matmul(inverse[..., gradient.places], gradient.values)
            for n, (places, values) in enumerate(self.gradients):
                curvature = curvature + second[m][n] * np.einsum("tpl,tpl->tl", moved[:, places], values)
            moved *= first[m][:, None]
            step += moved
        return step, weight / (1 - np.clip(-weight * curvature, 0, MOST_LEVERAGE))


class RowModel(Protocol):
    """A likelihood in one scenario. It may be sent to other machines."""

    def __call__(self, tile: Tile, value: Array, offset: Array | float) -> RowFit:
        """Work out a block's likelihood at the parameters `value`, which has shape (sub-blocks or 1, parameters)."""
