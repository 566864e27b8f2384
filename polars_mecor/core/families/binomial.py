"""Logistic regression."""

from functools import partial

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.families import matched
from polars_mecor.core.families.dense import DenseGlm
from polars_mecor.core.families.family import Family
from polars_mecor.core.families.links import TINY


class Logit:
    binary = True

    def predictor(self, mean: Array) -> Array:
        return np.log(mean / (1 - mean))

    def at(self, outcome: Array, predictor: Array) -> tuple[Array, Array, Array]:
        # Work with the odds against what was observed, so that a residual near 0 keeps its digits.
        nearest = np.rint(outcome)
        sign = 2 * nearest - 1
        odds = np.exp(np.minimum(-sign * predictor, 600))
        observed = 1 / (1 + odds)
        other = odds * observed
        height, residual = np.log(observed), sign * other
        if (nearest != outcome).any():
            # A substitute may be a probability.
            height, residual = height + (outcome - nearest) * predictor, residual + (outcome - nearest)
        return height, residual, np.maximum(observed * other, TINY)


FAMILY = Family(
    name="binomial",
    title="logistic",
    ratio="odds",
    outcome="binary",
    link=Logit(),
    likelihood=partial(DenseGlm.of, Logit()),
    stratified=matched.FAMILY,
)
