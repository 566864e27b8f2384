"""Newton's method for a batch of concave log-likelihoods."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import apply, diagonal, dot, invert
from polars_mecor.core.stages.inputs import Inputs
from polars_mecor.errors import listed

MOST_STEPS = 100
TOLERANCE = 1e-8
"""On the root mean square change in the linear predictor, which has no units."""
FLAT = 1e-9
"""The share of its first curvature at which a likelihood that is still rising has no maximum."""

CONVERGED, SINGULAR, SEPARATED, UNFINISHED = range(4)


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
    """Marks the terms that a separated fit sends to infinity."""


def maximise(local: Callable[[Array], Local], start: Array, absent: Array, skip: Array) -> Maximum:
    """Each step calls `local` once, and is halved if it lowers the likelihood. The last call is at the maximum."""
    first = local(start)
    value, height = start, first.log_likelihood
    inverse, singular = invert(first.information, absent)
    step = apply(inverse, first.gradient)
    status = np.where(skip | singular, SINGULAR, UNFINISHED)
    halved = np.zeros(len(start), bool)
    for _ in range(MOST_STEPS):
        small = dot(step, apply(first.information, step)) <= TOLERANCE**2 * first.curvature
        status = np.where((status == UNFINISHED) & small & ~halved, CONVERGED, status)
        active = status == UNFINISHED
        if not active.any():
            break
        trial = np.where(active[:, None], value + step, value)
        here = local(trial)
        halved = active & ~(here.log_likelihood >= height - 1e-10 * (abs(height) + first.curvature))
        taken = active & ~halved
        value, height = np.where(taken[:, None], trial, value), np.where(taken, here.log_likelihood, height)
        found, singular = invert(here.information, absent)
        flat = dot(step, apply(here.information, step)) < FLAT * dot(step, apply(first.information, step))
        status = np.where(taken & (flat | singular), SEPARATED, status)
        taken &= status == UNFINISHED
        inverse = np.where(taken[:, None, None], found, inverse)
        step = np.where(taken[:, None], apply(found, here.gradient), np.where(halved[:, None], step / 2, step))
    reach = abs(step) * np.sqrt(abs(diagonal(first.information))) * (np.arange(step.shape[-1]) > 0)
    runaway = reach >= 0.1 * reach.max(axis=-1, keepdims=True)
    return Maximum(np.where((status == CONVERGED)[:, None], value + step, value), inverse, status, runaway)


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


def report(inputs: Inputs, status: Array, runaway: Array) -> None:
    """Flag the fits that found no maximum."""
    name = inputs.model.outcome_name

    def separated(_: int, member: int) -> str:
        terms = listed(np.compress(runaway[member], inputs.model.terms).tolist())
        return (
            f"Separation: {terms} predicts {name!r} perfectly in some rows, so a coefficient is infinite. "
            "Merge rare levels, or remove the term."
        )

    inputs.problems.flag(status == SEPARATED, separated)
    inputs.problems.flag(
        status == SINGULAR,
        f"The terms are constant or collinear among the rows at risk of {name!r}. Remove any term that is constant "
        "within strata, and check that there are more events than terms.",
    )
    inputs.problems.flag(
        status == UNFINISHED,
        f"The fit of {name!r} did not converge in {MOST_STEPS} steps. Look for extreme values and for near separation.",
    )
