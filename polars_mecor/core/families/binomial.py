"""Logistic regression."""

import numpy as np
from scipy.special import expit

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.families.glm import TINY, Glm
from polars_mecor.core.families.matched import ConditionalLogistic
from polars_mecor.core.families.yes_or_no import YesOrNo


class Binomial(YesOrNo, Glm):
    title = "logistic"
    stratified = ConditionalLogistic()

    def link(self, mean: Array) -> Array:
        return np.log(mean / (1 - mean))

    def inverse_link(self, predictor: Array) -> tuple[Array, Array]:
        return expit(predictor), expit(predictor) * expit(-predictor)

    def row_likelihood(self, outcome: Array, predictor: Array) -> tuple[Array, Array, Array]:
        # Work with the odds against what was observed, so that a residual near 0 keeps its digits.
        nearest = np.rint(outcome)
        sign = 2 * nearest - 1
        odds_against = np.exp(np.minimum(-sign * predictor, 600))
        chance = 1 / (1 + odds_against)
        chance_against = odds_against * chance
        log_likelihood = np.log(chance)
        residual = sign * chance_against
        if (nearest != outcome).any():
            # A substitute may be a probability, and the log-likelihood is linear in the outcome.
            log_likelihood = log_likelihood + (outcome - nearest) * predictor
            residual = residual + (outcome - nearest)
        return log_likelihood, residual, np.maximum(chance * chance_against, TINY)


FAMILY = Binomial()
