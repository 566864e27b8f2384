"""A likelihood to maximise, and what maximising it finds. Arrays lead with the axes (scenario, batch)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from polars_mecor.cautions import Words
from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import invert
from polars_mecor.core.algebra.problems import Problems
from polars_mecor.core.estimators.likelihood.rows import RowModel
from polars_mecor.core.optimise.optimum import CONVERGED, NO_MAXIMUM
from polars_mecor.core.stages.correction import Correction
from polars_mecor.core.stages.quantities import Component, Quantity


@dataclass(kw_only=True)
class Objective:
    rows: Sequence[RowModel]
    """One for each scenario."""
    start: Array
    absent: Array
    """Shape (batch, parameters): those that stay at 0."""
    restrained: int = 0
    """How many of the last parameters can't run to infinity."""
    corrected: bool = False
    """Whether it is a corrected score, which assumes nothing of the outcome but its mean."""
    undetermined: Callable[[Array], Array] | None = None
    """Marks the maxima that leave a coefficient with no rows to decide it."""
    error_model: Quantity | None = None
    """What was estimated beforehand, as one vector in the order of `RowFit.sensitivity`."""
    from_means: Quantity | None = None
    """The error-prone terms' coefficients by a method that needs only the outcome's mean to be right."""
    unbounded: Words
    """What to say of a likelihood with no maximum."""
    correction: Callable[[Quantity, Component], Correction]
    """From the centred coefficients, and the component that holds them."""

    def infinite(self, problems: Problems, n_terms: int) -> Array:
        """Marks the coefficients that the naive fit sent to infinity, as for a level with no events."""
        terms = np.broadcast_to(problems.unbounded, (len(self.absent), n_terms))
        return np.pad(terms, [(0, 0), (0, self.absent.shape[1] - n_terms)])


@dataclass(kw_only=True)
class LikelihoodFit:
    value: Array
    status: Array
    inverse: Array
    """Of the information."""
    covariance: Array
    """The same, unless the score is a corrected one."""
    sensitivity: Array
    dispersion: Array
    """These two are sums of `RowFit`'s."""

    @classmethod
    def at(cls, value: Array, status: Array, absent: Array, information: Array, *sums: Array) -> "LikelihoodFit":
        """From the sums at the maximum. All is 0 for a member that has none, so that it spoils no other."""
        inverse, singular = invert(information, np.broadcast_to(absent, value.shape))
        status = np.where((status == CONVERGED) & singular, NO_MAXIMUM, status)
        value, inverse, sensitivity, dispersion = (
            np.where((status == CONVERGED).reshape(status.shape + (1,) * (each.ndim - status.ndim)), each, 0)
            for each in (value, inverse, *sums)
        )
        return cls(
            value=value,
            status=status,
            inverse=inverse,
            covariance=inverse,
            sensitivity=sensitivity,
            dispersion=dispersion,
        )
