"""What a distribution with its canonical link provides."""

from typing import Protocol

from polars_mecor.core.algebra.arrays import Array

TINY = 1e-100


class Link(Protocol):
    binary: bool

    def predictor(self, mean: Array) -> Array:
        """The linear predictor that gives this mean."""

    def at(self, outcome: Array, predictor: Array) -> tuple[Array, Array, Array]:
        """Each row's log-likelihood, residual and variance."""
