"""Poisson regression, with a log link.

    ℓ = y η − μ,    score = y − μ,    information = μ

Here ℓ is a row's log-likelihood, y its count, η its linear predictor with any offset, and μ = exp(η) its mean.
"""

import numpy as np

from polars_mecor.families.glm import TINY, Glm
from polars_mecor.numerics.arrays import Array
from polars_mecor.rows.rules import Rule


class Poisson(Glm):
    name = "poisson"
    title = "Poisson"
    ratio = "rate"
    outcome_rule = Rule("family='poisson' needs counts, which can't be negative. Set any missing-value code to null.")
    takes_offset = True

    def link(self, mean: Array) -> Array:
        return np.log(mean)

    def inverse_link(self, predictor: Array) -> tuple[Array, Array]:
        return np.exp(predictor), np.exp(predictor)

    def row_likelihood(self, outcome: Array, predictor: Array) -> tuple[Array, Array, Array]:
        mean = np.exp(predictor)
        return outcome * predictor - mean, outcome - mean, np.maximum(mean, TINY)

    def count_events(self, total: Array, size: Array) -> dict[str, Array]:
        return {"events": total}


FAMILY = Poisson()
