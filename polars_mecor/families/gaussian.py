"""The linear model. A row with outcome y and linear predictor η has the log-likelihood −(y − η)² / 2."""

import numpy as np

from polars_mecor.families.glm import Glm, GlmLikelihood
from polars_mecor.families.likelihood import Likelihood
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, gram, invert
from polars_mecor.numerics.newton import CONVERGED, SINGULAR, Optimum
from polars_mecor.rows.held import HeldSample
from polars_mecor.rows.model import Model


class Gaussian(Glm):
    name = "gaussian"
    title = "linear"
    linear = True
    estimates_dispersion = True

    def link(self, mean: Array) -> Array:
        return mean

    def inverse_link(self, predictor: Array) -> tuple[Array, Array]:
        return predictor, np.ones_like(predictor)

    def row_likelihood(self, outcome: Array, predictor: Array) -> tuple[Array, Array, Array]:
        residual, information = self.row_scores(outcome, predictor)
        return -(residual**2) / 2, residual, information

    def row_scores(self, outcome: Array, predictor: Array) -> tuple[Array, Array]:
        return outcome - predictor, np.broadcast_to(1.0, predictor.shape)

    def likelihood(self, model: Model, rows: HeldSample) -> Likelihood:
        return _SumOfSquares(self, rows.z[model.outcome], 0.0)


class _SumOfSquares(GlmLikelihood):
    """A likelihood whose maximum needs no search: β = (Σ w x x′)⁻¹ Σ w x y, for terms x, outcomes y and weights w."""

    def maximise(
        self, x: Array, weight: Array, absent: Array, skip: Array, origin: Array | float, start: Array | None = None
    ) -> Optimum:
        inverse, singular = invert(gram(x, weight), absent)
        value = apply(inverse, apply(x, weight * self.outcome))
        return Optimum.finite(value, inverse, np.where(skip | singular, SINGULAR, CONVERGED))


class FixedEffects(Gaussian):
    """The linear model with an intercept for each stratum, none of which is estimated."""

    title = "fixed-effects"
    intercept = False
    takes_strata = True
    absorbs = True


FAMILY = Gaussian()
FAMILY.stratified = FixedEffects()
