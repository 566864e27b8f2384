"""Newton's method for a batch of log-likelihoods that need not be concave.

A step's length is the root mean square of what it does to the rows' indices, which has no units. Where the likelihood
curves upward in some direction, the step goes uphill by that curvature's size (Nocedal and Wright 2006, section 3.4).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import apply, combine, dot, whiten
from polars_mecor.core.families.separation import Directions

MOST_STEPS = 100
TOLERANCE = 2e-5
"""The last step is taken too, which leaves an error of about its square."""
SURE = 1e-2
"""So short a step is taken even if the likelihood falls, as it may by the error of its quadrature."""
LONGEST = 2.0
FARTHEST = 15.0
FLAT = 1e-10
"""A likelihood that is still rising this far from the start, or with so little curvature, has no maximum."""

CONVERGED, UNBOUNDED, UNFINISHED, SKIPPED = range(4)


@dataclass
class Local:
    """The log-likelihood of each batch member near a point."""

    height: Array
    gradient: Array
    information: Array
    slack: Array | float = 0.0
    """The length of the step that is still due in any parameters that were profiled out."""


@dataclass
class Summit:
    value: Array
    status: Array


def held(first: Local, metric: Array, absent: Array, infinite: Array) -> Array:
    """The absent parameters, and enough of the `infinite` ones, which start far out, to leave no flat direction."""
    if not infinite.any():
        return absent
    return absent | Directions(metric, first.information, absent | ~infinite).held()


def climb(
    local: Callable[[Array, Array], Local],
    start: Array,
    first: Local,
    *,
    metric: Array,
    weight: Array,
    absent: Array,
    restrained: int,
) -> Summit:
    """`local` is given the values and a mask of the members that need it. `first` is what it gives at the start.

    `metric` is as `RowFit.metric`, and `weight` is each member's total. A member whose height is NaN is skipped. The
    last so many parameters are `restrained` by the likelihood itself, so they may go any distance.
    """
    root = np.nan_to_num(whiten(metric / weight[:, None, None], absent)[0])
    unfitted = absent[..., None] * np.eye(start.shape[-1])
    free = np.arange(start.shape[-1]) < start.shape[-1] - restrained

    def newton(here: Local) -> tuple[Array, Array]:
        """The step in whitened coordinates, and the least curvature."""
        curvature = root @ here.information @ root.mT / weight[:, None, None] + unfitted
        values, vectors = np.linalg.eigh(np.nan_to_num(curvature, posinf=0, neginf=0))
        along = combine(apply(root, here.gradient) / weight[:, None], vectors) / np.maximum(abs(values), FLAT / 10)
        step = apply(vectors, along)
        return step / np.maximum(np.linalg.norm(step, axis=-1, keepdims=True) / LONGEST, 1), values[:, 0]

    status = np.where(np.isnan(first.height), SKIPPED, UNFINISHED)
    value, height = start, first.height
    step, least = newton(first)
    settled = np.less(first.slack, TOLERANCE) & (least > 0)
    for _ in range(MOST_STEPS):
        length = np.linalg.norm(step, axis=-1)
        status = np.where((status == UNFINISHED) & settled & (length < TOLERANCE), CONVERGED, status)
        active = status == UNFINISHED
        if not active.any():
            break
        trial = np.where(active[:, None], value + combine(step, root), value)
        here = local(trial, active)
        sound = np.isfinite(here.height + here.information.sum(axis=(1, 2)))
        taken = active & sound & ((here.height >= height) | (length < SURE))
        value, height = np.where(taken[:, None], trial, value), np.where(taken, here.height, height)
        moved = (value - start) * free
        far = dot(moved, apply(metric, moved)) > FARTHEST**2 * weight
        onward, least = newton(here)
        status = np.where(taken & ((abs(least) < FLAT) | far), UNBOUNDED, status)
        step = np.where(taken[:, None], onward, np.where(active[:, None], step / 2, step))
        settled = taken & np.less(here.slack, TOLERANCE) & (least > 0)
    return Summit(np.where((status == CONVERGED)[:, None], value + combine(step, root), value), status)
