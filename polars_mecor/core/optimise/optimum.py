"""What both step rules are given, and what they find. Every array has a leading axis for the batch."""

from dataclasses import dataclass

import numpy as np

from polars_mecor.core.algebra.arrays import Array

MOST_STEPS = 100

# How a search ended.
CONVERGED = 0
SINGULAR = 1
"""It could not start: the terms are collinear, or the batch member had failed already."""
NO_MAXIMUM = 2
"""The likelihood rises for ever, and no coefficient can be trusted."""
UNFINISHED = 3
"""It had not converged after `MOST_STEPS`."""
PARTLY_INFINITE = 4
"""Some coefficients are infinite, as for a level with no events, and the others have converged."""


@dataclass
class Quadratic:
    """The quadratic approximation to a log-likelihood at one point."""

    log_likelihood: Array
    gradient: Array
    information: Array
    """Minus the matrix of second derivatives."""
    curvature: Array | float = 1.0
    """The information in the linear predictor, summed over the rows. It turns a step's length into a mean."""
    pending: Array | float = 0.0
    """For a profile likelihood, the length of the step that is still due in the parameters that were profiled out."""


@dataclass
class Optimum:
    """Where a search ended, and how."""

    value: Array
    inverse: Array
    """The inverse of the information there."""
    status: Array
    runaway: Array
    """Marks the coefficients that tend to infinity."""
    fixed: Array
    """Marks enough of those to leave the others a maximum. They stay where they are, and `inverse` leaves them out."""

    @classmethod
    def finite(cls, value: Array, inverse: Array, status: Array) -> "Optimum":
        """Make an optimum at which no coefficient is marked as infinite."""
        return cls(value, inverse, status, np.zeros(value.shape, bool), np.zeros(value.shape, bool))

    @property
    def stands(self) -> Array:
        """Mark the batch members whose finite coefficients can be used."""
        return np.asarray((self.status == CONVERGED) | (self.status == PARTLY_INFINITE))


def infinite(value: Array, runaway: Array) -> Array:
    """Replace the coefficients that are marked as `runaway` by infinities of the same sign."""
    return np.where(runaway, np.copysign(np.inf, value), value)
