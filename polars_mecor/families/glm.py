"""Generalised linear models: families in which each row's likelihood depends only on its own linear predictor η.

To add one, subclass `Glm` in a new file of this folder, as `poisson.py` does, and name an instance `FAMILY`. It is then
fitted by Fisher scoring, in passes over rows of any number, by `regcal`, `simex` and `debias`.
"""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from polars_mecor.families.family import Family
from polars_mecor.families.likelihood import Likelihood, RowTerms
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, combine, gram
from polars_mecor.numerics.newton import Quadratic
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.held import HeldSample
from polars_mecor.rows.model import Model

TINY = 1e-100
"""The least information that a row may have, since working residuals divide by it."""


class Glm(Family):
    """A distribution with a link."""

    @abstractmethod
    def link(self, mean: Array) -> Array:
        """Give the linear predictor at which the outcome has this mean."""

    @abstractmethod
    def inverse_link(self, predictor: Array) -> tuple[Array, Array]:
        """Give the outcome's mean at this linear predictor, and the mean's derivative in it."""

    @abstractmethod
    def row_likelihood(self, outcome: Array, predictor: Array) -> tuple[Array, Array, Array]:
        """Give each row's log-likelihood ℓ, its score ∂ℓ/∂η and its information −E ∂²ℓ/∂η², at a dispersion of 1.

        Under a canonical link the score is the residual y − μ, and the information is the variance of y. All three
        have the shape of `predictor`. Some rows may be blanks that pad a batch, with an outcome and a predictor of 0.
        They get no weight, but their values must be finite, so leave out of ℓ any term that is free of η.
        """

    def row_scores(self, outcome: Array, predictor: Array) -> tuple[Array, Array]:
        """Give just each row's score and information."""
        return self.row_likelihood(outcome, predictor)[1:]

    def likelihood(self, model: Model, rows: HeldSample) -> Likelihood:
        return GlmLikelihood(self, rows.z[model.outcome], 0.0 if model.offset is None else rows.z[model.offset])


@dataclass
class GlmLikelihood(Likelihood):
    """The likelihood of independent rows in memory."""

    family: Glm
    outcome: Array
    offset: Array | float

    def first_intercept(self, weight: Array) -> Array:
        """Give link(ȳ) − ō, from the weighted means of the outcome and of the offset."""
        total = weight.sum(axis=-1)
        return self.family.link(matmul(weight, self.outcome) / total) - (weight * self.offset).sum(axis=-1) / total

    def quadratic(self, x: Array, weight: Array, value: Array) -> Quadratic:
        """Give Σ w ℓ, the gradient Σ w x u and the information Σ w v x x′.

        A row has the weight w and the terms x. `Glm.row_likelihood` gives its ℓ, its score u and its information v.
        """
        log_likelihood, score, curvature = self.family.row_likelihood(self.outcome, combine(value, x) + self.offset)
        information = gram(x, weight * curvature)
        return Quadratic(
            log_likelihood=np.sum(weight * log_likelihood, axis=-1),
            gradient=apply(x, weight * score),
            information=information,
            curvature=information[:, 0, 0],
        )

    def row_terms(self, x: Array, weight: Array, value: Array) -> RowTerms:
        residual, curvature = self.family.row_scores(self.outcome, combine(value, x) + self.offset)
        return RowTerms(residual, x * residual[:, None], x * curvature[:, None], curvature)
