"""Newton's method for a batch of concave log-likelihoods."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import apply, diagonal, dot, invert
from polars_mecor.core.families.separation import FLAT, Directions
from polars_mecor.core.stages.inputs import Inputs
from polars_mecor.errors import listed

MOST_STEPS = 100
TOLERANCE = 1e-8
"""On the root mean square change in the linear predictor, which has no units."""
ROUNDING = 1e-4
"""The same, where steps stop shrinking only because a sum upstream rounds anew in each pass over the rows."""

CONVERGED, SINGULAR, SEPARATED, UNFINISHED, UNBOUNDED = range(5)


@dataclass
class Local:
    """A log-likelihood near a point. `curvature` is the total second derivative in the linear predictor."""

    log_likelihood: Array
    gradient: Array
    information: Array
    curvature: Array


@dataclass
class Maximum:
    value: Array
    inverse: Array
    status: Array
    runaway: Array
    """Marks the terms that a separated fit sends to infinity. If it is only `UNBOUNDED`, the other terms stand."""
    held: Array
    """Marks some of those, which `inverse` leaves out. A fit that starts from `value` should take them as absent."""

    @property
    def stands(self) -> Array:
        """Marks the fits with a maximum, but for any infinite terms."""
        return np.asarray((self.status == CONVERGED) | (self.status == UNBOUNDED))


def infinite(value: Array, unbounded: Array) -> Array:
    return np.where(unbounded, np.copysign(np.inf, value), value)


def maximise(
    local: Callable[[Array], Local], start: Array, absent: Array, skip: Array, origin: Array | float = 0.0
) -> Maximum:
    """Each step calls `local` once, and is halved if it lowers the likelihood. The last call is at the maximum.

    Absent terms stay at their start. `origin` is where the terms are measured from.
    """
    first = local(start)
    absent = np.broadcast_to(absent, first.gradient.shape)
    value, height, information = start, first.log_likelihood, first.information
    inverse, singular = invert(information, absent)
    step = apply(inverse, first.gradient)
    status = np.where(skip | singular, SINGULAR, UNFINISHED)
    halved, flattened = np.zeros((2, len(status)), bool)
    escape = np.zeros(step.shape)
    for _ in range(MOST_STEPS):
        metric = np.where(flattened[:, None, None], information, first.information)
        small = dot(step, apply(metric, step)) <= TOLERANCE**2 * first.curvature
        status = np.where((status == UNFINISHED) & small & ~halved, CONVERGED, status)
        active = status == UNFINISHED
        if not active.any():
            break
        trial = np.where(active[:, None], value + step, value)
        here = local(trial)
        size = dot(step, apply(information, step))
        steady = abs(dot(step, apply(here.information, step)) - size) < 0.01 * size
        close = active & ~halved & ~flattened & steady & (size <= ROUNDING**2 * first.curvature)
        halved = active & ~close & ~(here.log_likelihood >= height - 1e-10 * (abs(height) + first.curvature))
        taken = active & ~halved
        value, height = np.where(taken[:, None], trial, value), np.where(taken, here.log_likelihood, height)
        information = np.where(taken[:, None, None], here.information, information)
        found, singular = invert(information, absent)
        flat = dot(step, apply(information, step)) < FLAT * dot(step, apply(first.information, step))
        escape = np.where(flattened[:, None], escape, step)
        flattened |= taken & (flat | singular)
        inverse = np.where((taken & ~flattened)[:, None, None], found, inverse)
        step = np.where(taken[:, None], apply(found, here.gradient), np.where(halved[:, None], step / 2, step))
        # Where the curvature is steady, exact arithmetic would have made this step a hundredth of the last.
        status = np.where(close & ~flattened & (dot(step, apply(information, step)) > size / 100), CONVERGED, status)
        if (some := taken & flattened).any():
            directions = Directions(first.information[some], information[some], absent[some])
            step[some], gain = directions.step(here.gradient[some])
            # A flat direction with much to gain is one that an extreme value swamped at the start.
            status[some] = np.where(directions.all_flat | ~(gain < 1e-6 * first.curvature[some]), SEPARATED, UNFINISHED)
    reach = abs(escape) * np.sqrt(abs(diagonal(first.information))) * (np.arange(step.shape[-1]) > 0)
    runaway = (reach >= 0.1 * reach.max(axis=-1, keepdims=True)) & flattened[:, None]
    held = np.zeros(step.shape, bool)
    value = np.where((status == CONVERGED)[:, None], value + step, value)
    if (some := flattened & (status == CONVERGED)).any():
        directions = Directions(first.information[some], information[some], absent[some])
        runaway[some] = directions.unbounded(np.broadcast_to(origin, step.shape)[some]) & ~absent[some]
        held[some] = directions.held()
        inverse[some], singular = invert(information[some], absent[some] | held[some])
        status[some] = np.where(singular, SEPARATED, np.where(held[some].any(axis=-1), UNBOUNDED, CONVERGED))
    return Maximum(value, inverse, status, runaway, held)


def check_events(inputs: Inputs, binary: bool) -> None:
    """Flag an outcome that is always 0 or, if it is binary, always 1."""
    total, name = inputs.totals.pooled(), inputs.model.outcome_name
    events = total.products[:, 0, inputs.model.outcome]
    inputs.problems.flag(events <= 0, f"There are no events: {name!r} is 0 in every complete row. Check its coding.")
    if binary:
        all_ones = events >= total.weight * (1 - 1e-12)
        inputs.problems.flag(
            all_ones, f"There are no non-events: {name!r} is 1 in every complete row. Check its coding."
        )


def of_levels(inputs: Inputs, runaway: Array) -> Array:
    """Marks the fits in which a level, or a yes or no, runs away. A number alone may just have one extreme value."""
    k, products = inputs.model.outcome, inputs.totals.pooled().products
    # A term's origin is one of its values, so an indicator is 0 and 1, or 0 and −1.
    indicator = np.isclose(diagonal(products)[:, :k], abs(products[:, 0, :k]), rtol=1e-9, atol=0)
    return np.asarray((runaway & indicator)[..., 1:].any(axis=-1))


def report(inputs: Inputs, status: Array, runaway: Array) -> None:
    """Flag the fits that found no maximum, or just the infinite terms, if those are of levels and free of error."""
    name, terms = inputs.model.outcome_name, np.arange(inputs.model.outcome)
    # With an interaction, a slope is that of one level, and the other terms aren't corrected by way of it.
    needed = [study.entry for study in inputs.model.studies if not study.interactions]
    fatal = (runaway & np.isin(terms, needed)).any(axis=-1) | ~of_levels(inputs, runaway)
    fatal |= (runaway | inputs.absent[0] | (terms == 0)).all(axis=-1)
    partly = np.asarray(np.atleast_2d((status == UNBOUNDED) & ~fatal).any(axis=0))
    inputs.problems.unbounded = inputs.problems.unbounded | (runaway & partly[:, None])

    def separated(_: int, member: int) -> str:
        which = listed(np.compress(runaway[member] & (terms > 0), inputs.model.terms).tolist())
        return (
            f"Separation: {which} predicts {name!r} perfectly in some rows, so a coefficient is infinite. "
            "Merge rare levels, or remove the term."
        )

    inputs.problems.flag((status == SEPARATED) | ((status == UNBOUNDED) & fatal), separated)
    inputs.problems.flag(
        status == SINGULAR,
        f"The terms are constant or collinear among the rows at risk of {name!r}. Remove any term that is constant "
        "within strata, and check that there are more events than terms.",
    )
    inputs.problems.flag(
        status == UNFINISHED,
        f"The fit of {name!r} did not converge in {MOST_STEPS} steps. Look for extreme values and for near separation.",
    )
