"""Logistic regression.

    ℓ = y η − log(1 + exp η),    score = y − μ,    information = μ (1 − μ)

Here ℓ is a row's log-likelihood, y its outcome, η its linear predictor, and μ = expit(η) its chance of a yes.
"""

import numpy as np

from polars_mecor.families.family import YesOrNo
from polars_mecor.families.glm import TINY, Glm
from polars_mecor.families.matched import ConditionalLogistic
from polars_mecor.numerics.arrays import Array


class Binomial(YesOrNo, Glm):
    title = "logistic"
    stratified = ConditionalLogistic()

    def link(self, mean: Array) -> Array:
        return np.log(mean / (1 - mean))

    def inverse_link(self, predictor: Array) -> tuple[Array, Array]:
        odds_against = np.exp(np.minimum(-predictor, 700))
        chance = 1 / (1 + odds_against)
        return chance, chance * (chance * odds_against)

    def row_likelihood(self, outcome: Array, predictor: Array) -> tuple[Array, Array, Array]:
        chance, gap, residual, variance = _by_row(outcome, predictor)
        log_likelihood = np.log(chance, out=chance)
        if gap is not None:
            log_likelihood += gap * predictor  # The log-likelihood is linear in the outcome.
        return log_likelihood, residual, variance

    def row_scores(self, outcome: Array, predictor: Array) -> tuple[Array, Array]:
        return _by_row(outcome, predictor)[2:]


def _by_row(outcome: Array, predictor: Array) -> tuple[Array, Array | None, Array, Array]:
    """Give each row's chance of the nearer of 0 and 1, its outcome's gap from that, its residual and its variance.

    The gaps are None unless an outcome is a probability, as a substitute may be.
    """
    # Work with the odds against what was observed, so that a residual near 0 keeps its digits.
    nearest = np.rint(outcome)
    gap = outcome - nearest if (nearest != outcome).any() else None
    sign = 2 * nearest - 1
    odds_against = np.maximum(sign * predictor, -600)
    np.exp(np.negative(odds_against, out=odds_against), out=odds_against)
    chance = 1 / (1 + odds_against)
    chance_against = np.multiply(odds_against, chance, out=odds_against)
    residual = sign * chance_against
    if gap is not None:
        residual += gap
    variance = np.multiply(chance, chance_against, out=chance_against)
    return chance, gap, residual, np.maximum(variance, TINY, out=variance)


FAMILY = Binomial()
