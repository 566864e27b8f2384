"""Newton's method, for a batch of concave log-likelihoods at once.

    β ← β + I⁻¹ g

Here β holds the coefficients, g is the gradient of the log-likelihood at β, and I is the information there. A step that
lowers the likelihood is halved. Under separation the likelihood has no maximum, and instead grows flat in some
directions. The search then goes on in the other directions alone, as `separation.py` explains.

Every array has a leading axis for the batch, whose members are separate fits: groups, or resamples.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, diagonal, dot, invert
from polars_mecor.numerics.separation import FLAT, Directions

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
    """The quadratic approximation ℓ(β + s) ≈ ℓ + g′s − s′ I s / 2 to a log-likelihood ℓ near the coefficients β."""

    log_likelihood: Array
    """ℓ, with shape (batch,)."""
    gradient: Array
    """g, with shape (batch, terms)."""
    information: Array
    """I, which is minus the matrix of second derivatives, with shape (batch, terms, terms)."""
    curvature: Array | float = 1.0
    """The information in the linear predictor, summed over the rows. It turns a step's length into a mean."""
    pending: Array | float = 0.0
    """For a profile likelihood, the length of the step that is still due in the parameters that were profiled out."""


@dataclass
class Optimum:
    """Where a search ended, and how."""

    value: Array
    """The coefficients, with shape (batch, terms)."""
    inverse: Array
    """The inverse of the information there, with shape (batch, terms, terms)."""
    status: Array
    """For each batch member, `CONVERGED` or one of the other four codes."""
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
        """Mark the fits that converged, at least in their finite coefficients, and so can be reported."""
        return np.asarray((self.status == CONVERGED) | (self.status == PARTLY_INFINITE))


def infinite(value: Array, runaway: Array) -> Array:
    """Replace the coefficients that are marked as `runaway` by infinities of the same sign."""
    return np.where(runaway, np.copysign(np.inf, value), value)


NEGLIGIBLE_STEP = 1e-8
"""A search has converged when a step would change the linear predictor by less than this, in root mean square."""
STALLED_STEP = 1e-4
"""A looser tolerance, for steps that stop shrinking because a sum upstream rounds anew in each pass over the rows."""


def maximise(
    quadratic: Callable[[Array], Quadratic], start: Array, absent: Array, skip: Array, origin: Array | float = 0.0
) -> Optimum:
    """Find each batch member's maximum.

    Args:
        quadratic: Approximates the log-likelihoods at some coefficients. It is called once for each step, and the last
            call is at the maximum, so a caller may keep what that call summed.
        start: The first coefficients, with shape (batch, terms).
        absent: Marks the coefficients that stay at their start.
        skip: Marks the batch members that are not to be fitted.
        origin: The values from which the terms are measured. It decides whether the intercept is infinite.
    """
    search = _Search(quadratic(start), start, absent, skip)
    for _ in range(MOST_STEPS):
        search.stop_where_converged()
        if not search.active.any():
            break
        search.move(quadratic(search.trial()))
    return search.optimum(origin)


def _squared_length(step: Array, information: Array) -> Array:
    """Give s′ I s for a step s and the information I. For Newton's step it is twice the gain in log-likelihood."""
    return dot(step, apply(information, step))


class _Search:
    """The state of Newton's method: each batch member's best point so far, and the step to be tried from it."""

    def __init__(self, first: Quadratic, start: Array, absent: Array, skip: Array) -> None:
        self._first = first
        self._absent = np.broadcast_to(absent, first.gradient.shape)
        self._value = start
        self._log_likelihood = first.log_likelihood
        self._information = first.information
        self._inverse, singular = invert(first.information, self._absent)
        self._step = apply(self._inverse, first.gradient)
        self._status = np.where(skip | singular, SINGULAR, UNFINISHED)
        self._halved = np.zeros(len(self._status), bool)
        """Marks the members whose last step was rejected."""
        self._flattened = np.zeros(len(self._status), bool)
        """Marks the members whose likelihood has grown flat in some direction."""
        self._escape = np.zeros(self._step.shape)
        """The step along which it grew flat."""

    @property
    def active(self) -> Array:
        """Mark the members that are still searching."""
        return np.asarray(self._status == UNFINISHED)

    def stop_where_converged(self) -> None:
        """End the searches whose next full step is negligible."""
        information = np.where(self._flattened[:, None, None], self._information, self._first.information)
        negligible = _squared_length(self._step, information) <= NEGLIGIBLE_STEP**2 * self._first.curvature
        self._status = np.where(self.active & negligible & ~self._halved, CONVERGED, self._status)

    def trial(self) -> Array:
        """Give the coefficients to try next."""
        return np.where(self.active[:, None], self._value + self._step, self._value)

    def move(self, there: Quadratic) -> None:
        """Accept or reject the trial point, given the likelihood `there`, and choose the next step."""
        length = _squared_length(self._step, self._information)
        close = self._is_close(there, length)
        tolerance = 1e-10 * (abs(self._log_likelihood) + self._first.curvature)
        no_worse = there.log_likelihood >= self._log_likelihood - tolerance
        accepted = self.active & (close | no_worse)
        self._halved = self.active & ~accepted

        self._value = np.where(accepted[:, None], self._value + self._step, self._value)
        self._log_likelihood = np.where(accepted, there.log_likelihood, self._log_likelihood)
        self._information = np.where(accepted[:, None, None], there.information, self._information)
        inverse, singular = invert(self._information, self._absent)
        self._record_flatness(accepted, singular)
        self._inverse = np.where((accepted & ~self._flattened)[:, None, None], inverse, self._inverse)

        self._step = np.where(self._halved[:, None], self._step / 2, self._step)
        self._step = np.where(accepted[:, None], apply(inverse, there.gradient), self._step)
        # So close to the maximum, exact arithmetic would make each step far shorter than the last.
        stalled = close & ~self._flattened & (_squared_length(self._step, self._information) > length / 100)
        self._status = np.where(stalled, CONVERGED, self._status)
        if (flat := accepted & self._flattened).any():
            self._step_past_flat_directions(flat, there.gradient)

    def _is_close(self, there: Quadratic, length: Array) -> Array:
        """Mark the steps that are so short, and change the curvature so little, that only rounding could undo them."""
        steady = abs(_squared_length(self._step, there.information) - length) < 0.01 * length
        short = length <= STALLED_STEP**2 * self._first.curvature
        return np.asarray(self.active & ~self._halved & ~self._flattened & steady & short)

    def _record_flatness(self, accepted: Array, singular: Array) -> None:
        """Record where the step just taken has left the likelihood with almost none of its first curvature."""
        at_first = _squared_length(self._step, self._first.information)
        flat = _squared_length(self._step, self._information) < FLAT * at_first
        self._escape = np.where(self._flattened[:, None], self._escape, self._step)
        self._flattened |= accepted & (flat | singular)

    def _directions(self, members: Array) -> Directions:
        return Directions(self._first.information[members], self._information[members], self._absent[members])

    def _step_past_flat_directions(self, members: Array, gradient: Array) -> None:
        """Step only in the directions that still curve, and give up if there are none."""
        directions = self._directions(members)
        self._step[members], gain = directions.step(gradient[members])
        # A flat direction with much to gain is one that an extreme value swamped at the start.
        little_to_gain = gain < 1e-6 * np.asarray(self._first.curvature)[members]
        self._status[members] = np.where(directions.all_flat | ~little_to_gain, NO_MAXIMUM, UNFINISHED)

    def optimum(self, origin: Array | float) -> Optimum:
        """Take the last, negligible, step, and say which coefficients are infinite."""
        converged = self._status == CONVERGED
        value = np.where(converged[:, None], self._value + self._step, self._value)
        found = Optimum(value, self._inverse, self._status, self._escaping_slopes(), np.zeros(value.shape, bool))
        if (separated := self._flattened & converged).any():
            directions, absent = self._directions(separated), self._absent[separated]
            found.runaway[separated] = directions.unbounded(np.broadcast_to(origin, value.shape)[separated]) & ~absent
            found.fixed[separated] = fixed = directions.fixed()
            found.inverse[separated], singular = invert(self._information[separated], absent | fixed)
            status = np.where(fixed.any(axis=-1), PARTLY_INFINITE, CONVERGED)
            found.status[separated] = np.where(singular, NO_MAXIMUM, status)
        return found

    def _escaping_slopes(self) -> Array:
        """Mark the slopes that make up much of the step along which the likelihood grew flat."""
        size = abs(self._escape) * np.sqrt(abs(diagonal(self._first.information)))
        size[:, :1] = 0
        return np.asarray((size >= 0.1 * size.max(axis=-1, keepdims=True)) & self._flattened[:, None])
