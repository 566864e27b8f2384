"""The likelihood of one group's rows in memory, for a batch of designs or of weights."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.newton import Optimum, Quadratic, maximise
from polars_mecor.numerics.unthreaded import matmul

MOST_LEVERAGE = 0.9
"""A row that all but fixes a coefficient is taken to have this much."""


@dataclass
class RowTerms:
    """Each row's part in the score equations Σ w x r = 0, where w is its weight, x its terms and r its residual.

    `residual` and `curvature` have shape (batch, rows). `score` and `sensitivity` have shape (batch, terms, rows). In a
    generalised linear model with the information v in a row, they are r, v, x r and x v.
    """

    residual: Array
    on_deletion: Array | Callable[[], Array]
    """`score`, or what works it out if it is wanted."""
    sensitivity: Array
    """Minus the derivative of the equations in the row's linear predictor, for a weight of 1."""
    curvature: Array
    """The information in the row's linear predictor, for a weight of 1."""
    score_residual: Callable[[], Array] | None = None
    """Gives the derivative of the equations in the row's weight, where that is not `score`."""
    whole_strata: bool = False
    """Whether clusters hold whole strata. A row is then never deleted from a risk set that stays."""
    through_others: Array | float = 0.0
    """The part of `curvature` that is lost because a row's own risk is in the total of each of its risk sets."""

    @cached_property
    def score(self) -> Array:
        """Give how the equations move when each row is deleted, for each unit of its weight."""
        return self.on_deletion() if callable(self.on_deletion) else self.on_deletion

    def own_curvature(self) -> Array:
        """Give the derivative of each row's mean in its own linear predictor."""
        return self.curvature - self.through_others

    def plain_score(self) -> Array:
        """Give the derivative of the equations in each row's weight."""
        return self.score_residual() if self.score_residual else self.score

    def pearson(self, weight: Array) -> Array:
        """Give Pearson's statistic Σ w r² / v, where v is the `curvature`. Its shape is (batch,)."""
        return np.sum(weight * self.residual**2 / self.curvature, axis=-1, where=self.curvature > 0)

    def leverage(self, weight: Array, inverse: Array, spare: Array | None = None) -> Array:
        """Give each row's leverage h = w s′ I⁻¹ s / v, with shape (batch, rows).

        Here s is its `sensitivity`, v its `curvature`, and I⁻¹ the `inverse` of the information, with shape (batch,
        terms, terms). An array `spare`, shaped like `score`, may be overwritten.
        """
        leverage = weight * np.einsum("...kl,...kl->...l", self.sensitivity, matmul(inverse, self.sensitivity, spare))
        return np.where(self.curvature > 0, leverage / self.curvature, 0)

    def influence(self, weight: Array, inverse: Array, out: Array | None = None) -> Array:
        """Give about what deleting each row would change in the coefficients: w I⁻¹ u / (1 − h).

        Here u is its `score`, h its leverage, and I⁻¹ the `inverse` of the information. With `whole_strata` it is w I⁻¹
        times the `score_residual`. The result has shape (batch, terms, rows), and is put in `out` if that is given.
        """
        if self.whole_strata and self.score_residual:
            score = self.score_residual()
        else:
            score, weight = self.score, weight / (1 - np.minimum(self.leverage(weight, inverse, out), MOST_LEVERAGE))
        influence = matmul(inverse, score, out)
        influence *= weight[:, None]
        return influence


def informative(information: Array, squares: Array) -> Array:
    """Zero the information of terms that have almost none beside their uncentred weighted `squares`.

    A term that is constant in every set of rows leaves only rounding error, which must not pass for information.
    """
    real = np.einsum("bii->bi", information) > 1e-11 * squares
    return information * (real[:, :, None] & real[:, None])


class Likelihood(ABC):
    """The log-likelihood of one group's rows, as a function of the coefficients.

    A design `x` has shape (batch, terms, rows), a `weight` (batch, rows), and the coefficients `value` (batch, terms).
    The batch is of resamples or of simulated designs. That of `x` or of `weight` may be 1.
    """

    @abstractmethod
    def quadratic(self, x: Array, weight: Array, value: Array) -> Quadratic:
        """Approximate the log-likelihood at the coefficients `value`."""

    @abstractmethod
    def row_terms(self, x: Array, weight: Array, value: Array) -> RowTerms:
        """Give each row's part in the score equations at the coefficients `value`."""

    def first_intercept(self, weight: Array) -> Array:
        """Give an intercept that suits a model with no slopes. A family that has none leaves it at 0."""
        return np.zeros(len(weight))

    def start(self, weight: Array, n_terms: int) -> Array:
        """Give the coefficients from which a search starts."""
        return np.nan_to_num(self.first_intercept(weight), posinf=0, neginf=0)[:, None] * np.eye(n_terms)[0]

    def maximise(
        self, x: Array, weight: Array, absent: Array, skip: Array, origin: Array | float, start: Array | None = None
    ) -> Optimum:
        """Fit the model. The last four arguments are those of `newton.maximise`."""
        start = self.start(weight, x.shape[1]) if start is None else start
        return maximise(partial(self.quadratic, x, weight), start, absent, skip, origin)
