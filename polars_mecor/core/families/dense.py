"""Likelihoods of one group's rows in memory, for a batch of designs or of weights."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import apply, combine
from polars_mecor.core.families.links import Link
from polars_mecor.core.families.newton import Local
from polars_mecor.core.model import Model
from polars_mecor.core.scan.held import HeldSample

MOST_LEVERAGE = 0.9
"""A row that all but fixes a coefficient is taken to have this much."""


@dataclass
class RowTerms:
    """Each row's part in the equations Σ weight × x × residual = 0. The last axis is the rows."""

    residual: Array
    score: Array
    """How the equations move when it is deleted, for each unit of its weight."""
    sensitivity: Array
    """Minus how they move with its linear predictor, for a weight of 1."""
    curvature: Array
    score_residual: Callable[[], Array] | None = None
    """The derivative of the equations in its weight, where that is not `score`."""
    whole_strata: bool = False
    """Whether clusters hold whole strata. A row is then never deleted from a risk set that stays."""

    def leverage(self, weight: Array, inverse: Array) -> Array:
        leverage = weight * (self.sensitivity * (inverse @ self.sensitivity)).sum(axis=1)
        return np.where(self.curvature > 0, leverage / self.curvature, 0)

    def influence(self, weight: Array, inverse: Array) -> Array:
        """Nearly what deleting each row would change in the coefficients."""
        if self.whole_strata and self.score_residual:
            return inverse @ self.score_residual() * weight[:, None]
        return (
            inverse @ self.score * (weight / (1 - np.minimum(self.leverage(weight, inverse), MOST_LEVERAGE)))[:, None]
        )


def informative(information: Array, squares: Array) -> Array:
    """A term that is constant in every set of rows leaves only rounding error, which must not pass for information."""
    real = np.einsum("bii->bi", information) > 1e-11 * squares
    return information * (real[:, :, None] & real[:, None])


class Likelihood(Protocol):
    """Designs have shape (batch, terms, rows) and weights (batch, rows). Either batch may be 1."""

    def start(self, weight: Array) -> Array:
        """A first intercept."""

    def local(self, x: Array, weight: Array, value: Array) -> Local: ...

    def row_terms(self, x: Array, weight: Array, value: Array) -> RowTerms: ...


@dataclass
class DenseGlm:
    link: Link
    outcome: Array
    offset: Array | float

    @classmethod
    def of(cls, link: Link, model: Model, rows: HeldSample) -> "DenseGlm":
        return cls(link, rows.z[model.outcome], 0.0 if model.offset is None else rows.z[model.offset])

    def start(self, weight: Array) -> Array:
        total = weight.sum(axis=-1)
        return self.link.predictor(weight @ self.outcome / total) - (weight * self.offset).sum(axis=-1) / total

    def local(self, x: Array, weight: Array, value: Array) -> Local:
        height, residual, variance = self.link.at(self.outcome, combine(value, x) + self.offset)
        information = (x * (weight * variance)[:, None]) @ x.mT
        return Local((weight * height).sum(axis=-1), apply(x, weight * residual), information, information[:, 0, 0])

    def row_terms(self, x: Array, weight: Array, value: Array) -> RowTerms:
        _, residual, variance = self.link.at(self.outcome, combine(value, x) + self.offset)
        return RowTerms(residual, x * residual[:, None], x * variance[:, None], variance)
