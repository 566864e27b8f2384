"""Newton's method for many log-likelihoods at once, which need not be concave.

Where the likelihood curves upward in some direction, the step goes uphill by the size of that curvature (Nocedal and
Wright 2006, section 3.4).

A step's length is the root mean square of what it does to the rows' linear predictors and other indices, so it has no
units. For a step d that is √(d′M d / W), where W is the rows' total weight. The matrix M is called the *metric*.
"""

from collections.abc import Callable

import numpy as np

from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, combine, dot, whiten
from polars_mecor.numerics.newton import CONVERGED, MOST_STEPS, NO_MAXIMUM, SINGULAR, UNFINISHED, Quadratic
from polars_mecor.numerics.separation import Directions
from polars_mecor.numerics.unthreaded import eigh, matmul

CONVERGED_STEP = 2e-5
"""A search has converged when its step is shorter than this. That step is taken too, which leaves about its square."""
ALWAYS_TAKEN_STEP = 1e-2
"""So short a step is taken even if the likelihood falls, as it may by the error of its quadrature."""
LONGEST_STEP = 2.0
"""A longer step is cut to this length, since the quadratic that gave it holds only nearby."""
FARTHEST_MAXIMUM = 15.0
"""A likelihood that is still rising this far from the start has no maximum."""
FLAT_CURVATURE = 1e-10
"""A likelihood with less curvature than this in some direction has no maximum."""


def fixed_parameters(first: Quadratic, metric: Array, absent: Array, infinite: Array) -> Array:
    """Mark the parameters that stay at their start.

    They are the `absent` ones, and enough of the `infinite` ones, which start far out, to leave no flat direction.
    """
    if not infinite.any():
        return absent
    return absent | Directions(metric, first.information, absent | ~infinite).fixed()


def climb(
    quadratic: Callable[[Array, Array], Quadratic],
    start: Array,
    first: Quadratic,
    *,
    metric: Array,
    weight: Array,
    fixed: Array,
    n_finite_last: int,
) -> tuple[Array, Array]:
    """Find each likelihood's maximum. Give its parameters, with shape (fits, parameters), and how its search ended.

    Args:
        quadratic: Approximates the log-likelihoods, given the parameters and a mask of the fits that need it.
        start: The first parameters, with shape (fits, parameters).
        first: The approximation at the start. A fit whose log-likelihood there is NaN is skipped.
        metric: M, with shape (fits, parameters, parameters).
        weight: W, with shape (fits,).
        fixed: Marks the parameters that stay at their start.
        n_finite_last: How many of the last parameters the likelihood itself keeps finite. They may go any distance.
    """
    root = np.nan_to_num(whiten(metric / weight[:, None, None], fixed)[0])
    unrestrained = np.arange(start.shape[-1]) < start.shape[-1] - n_finite_last
    status = np.where(np.isnan(first.log_likelihood), SINGULAR, UNFINISHED)
    value, log_likelihood = start, first.log_likelihood
    step, least_curvature = _uphill(first, root, weight, fixed)
    may_stop = np.less(first.pending, CONVERGED_STEP) & (least_curvature > 0)
    for _ in range(MOST_STEPS):
        length = np.linalg.norm(step, axis=-1)
        status = np.where((status == UNFINISHED) & may_stop & (length < CONVERGED_STEP), CONVERGED, status)
        active = status == UNFINISHED
        if not active.any():
            break

        trial = np.where(active[:, None], value + combine(step, root), value)
        there = quadratic(trial, active)
        finite = np.isfinite(there.log_likelihood + there.information.sum(axis=(1, 2)))
        accepted = active & finite & ((there.log_likelihood >= log_likelihood) | (length < ALWAYS_TAKEN_STEP))
        value = np.where(accepted[:, None], trial, value)
        log_likelihood = np.where(accepted, there.log_likelihood, log_likelihood)

        next_step, least_curvature = _uphill(there, root, weight, fixed)
        travelled = (value - start) * unrestrained
        too_far = dot(travelled, apply(metric, travelled)) > FARTHEST_MAXIMUM**2 * weight
        status = np.where(accepted & ((abs(least_curvature) < FLAT_CURVATURE) | too_far), NO_MAXIMUM, status)
        step = np.where(accepted[:, None], next_step, np.where(active[:, None], step / 2, step))
        may_stop = accepted & np.less(there.pending, CONVERGED_STEP) & (least_curvature > 0)
    return np.where((status == CONVERGED)[:, None], value + combine(step, root), value), status


def _uphill(here: Quadratic, root: Array, weight: Array, fixed: Array) -> tuple[Array, Array]:
    """Give the next step and the least curvature, both in the coordinates in which `root` makes the metric 1.

        step = Σ v v′g / |κ|

    g is the gradient, and the sum is over the information's eigenvectors v and eigenvalues κ. The step has shape (fits,
    parameters), and the least κ (fits,).
    """
    curvature = matmul(matmul(root, here.information), root.mT) / weight[:, None, None] + fixed[..., None] * np.eye(
        root.shape[-1]
    )
    curvatures, axes = eigh(np.nan_to_num(curvature, posinf=0, neginf=0))
    slopes = combine(apply(root, here.gradient) / weight[:, None], axes)
    step = apply(axes, slopes / np.maximum(abs(curvatures), FLAT_CURVATURE / 10))
    excess = np.linalg.norm(step, axis=-1, keepdims=True) / LONGEST_STEP
    return step / np.maximum(excess, 1), curvatures[:, 0]
