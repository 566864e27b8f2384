"""Poisson regression."""

from functools import partial

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.families.dense import DenseGlm
from polars_mecor.core.families.family import Family
from polars_mecor.core.families.links import TINY


class Log:
    binary = False

    def predictor(self, mean: Array) -> Array:
        return np.log(mean)

    def at(self, outcome: Array, predictor: Array) -> tuple[Array, Array, Array]:
        mean = np.exp(predictor)
        return outcome * predictor - mean, outcome - mean, np.maximum(mean, TINY)


FAMILY = Family(
    name="poisson",
    title="Poisson",
    ratio="rate",
    outcome="count",
    offset=True,
    link=Log(),
    likelihood=partial(DenseGlm.of, Log()),
)
