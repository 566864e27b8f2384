"""What every likelihood here provides for its rows.

A row's log-likelihood ℓ depends on the parameters through a few *indices*, of which the first moves the linear
predictor. If Gₘ is the gradient of index m, the row's score is Σ ℓₘ Gₘ and its information is −Σ ℓₘₙ Gₘ Gₙ'. The
parameters start with the coefficients of the model's terms.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.estimators.likelihood.averages import Slopes
from polars_mecor.core.families.likelihood import MOST_LEVERAGE
from polars_mecor.core.scan.tiles import Tile


@dataclass
class RowFit:
    """A tile's rows at one value of the parameters. Weights have shape (panes, rows), and are 0 in blank places."""

    slopes: Slopes
    gradients: list[Array]
    """For each index, shape (panes, parameters, rows)."""
    units: list[Array | float]
    """For each index, the square of a change that counts as 1 in it, or infinity if it is to be left out of that."""

    def _combined(self, factors: list[Array]) -> Array:
        total = self.gradients[0] * factors[0][:, None]
        for gradient, factor in zip(self.gradients[1:], factors[1:], strict=True):
            total += gradient * factor[:, None]
        return total

    def score(self) -> Array:
        return self._combined(self.slopes[1])

    def bend(self, index: int) -> Array:
        """How the score moves with an index."""
        return self._combined(self.slopes[2][index])

    def sums(self, weight: Array) -> tuple[Array, Array, Array]:
        """Each pane's log-likelihood, gradient and information."""
        pairs = zip(self.gradients, self.slopes[1], strict=True)
        gradient = sum(each @ (slope * weight)[..., None] for each, slope in pairs)
        bent = (self._combined([slope * weight for slope in each]) for each in self.slopes[2])
        information = sum(bend @ each.mT for bend, each in zip(bent, self.gradients, strict=True))
        return np.vecdot(self.slopes[0], weight), np.asarray(gradient)[..., 0], -np.asarray(information)

    def metric(self, weight: Array) -> Array:
        """M such that d'M d is the sum of squares of what a step d does to the indices."""
        pairs = zip(self.gradients, self.units, strict=True)
        return np.sum([(each * (weight / unit)[:, None]) @ each.mT for each, unit in pairs], axis=0)

    def sensitivity(self, weight: Array) -> Array:
        """How each pane's gradient moves with the error model: shape (panes, parameters, that model's size)."""
        return np.zeros((*self.gradients[0].shape[:2], 0))

    def dispersion(self, weight: Array) -> Array:
        """Of the linear predictor: Σ score², Σ information, and the variance of their difference, whose mean is 0."""
        squared, information = self.slopes[1][0] ** 2 * weight, -self.slopes[2][0][0] * weight
        return np.stack([squared, information, (squared - information) ** 2], axis=1).sum(axis=-1)

    def deletion_weight(self, weight: Array, inverse: Array) -> Array:
        """Each row's weight over one less its leverage, which turns its score into what deleting it would change."""
        parts = (np.einsum("tpl,tpl->tl", inverse @ each, self.bend(m)) for m, each in enumerate(self.gradients))
        leverage = -weight * sum(parts)
        return weight / (1 - np.clip(leverage, 0, MOST_LEVERAGE))


class RowModel(Protocol):
    """A likelihood in one scenario. It may be sent to other machines."""

    def __call__(self, tile: Tile, value: Array, offset: Array | float) -> RowFit:
        """`value` has shape (panes or 1, parameters)."""


def placed(tile: Tile, size: int, places: list[int] | slice, values: Array | float) -> Array:
    """A gradient that is 0 but for some parameters."""
    gradient = np.zeros((len(tile.z), size, tile.z.shape[-1]))
    gradient[:, places] = values
    return gradient
