"""Distributions with their canonical links."""

from typing import Protocol

import numpy as np

from polars_mecor.core.algebra.arrays import Array

TINY = 1e-100


class Link(Protocol):
    binary: bool

    def predictor(self, mean: Array) -> Array:
        """The linear predictor that gives this mean."""

    def at(self, outcome: Array, predictor: Array) -> tuple[Array, Array, Array]:
        """Each row's log-likelihood, residual and variance."""


class Logit:
    binary = True

    def predictor(self, mean: Array) -> Array:
        return np.log(mean / (1 - mean))

    def at(self, outcome: Array, predictor: Array) -> tuple[Array, Array, Array]:
        # Work with the odds against what was observed, so that a residual near 0 keeps its digits.
        sign = 2 * outcome - 1
        odds = np.exp(np.minimum(-sign * predictor, 600))
        observed = 1 / (1 + odds)
        other = odds * observed
        return np.log(observed), sign * other, np.maximum(observed * other, TINY)


class Log:
    binary = False

    def predictor(self, mean: Array) -> Array:
        return np.log(mean)

    def at(self, outcome: Array, predictor: Array) -> tuple[Array, Array, Array]:
        mean = np.exp(predictor)
        return outcome * predictor - mean, outcome - mean, np.maximum(mean, TINY)


LINKS: dict[str, Link] = {"binomial": Logit(), "poisson": Log()}
