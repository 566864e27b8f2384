"""Simulation extrapolation (Cook and Stefanski 1994).

Extra error, λ times the measurement error's covariance Σ, is added to the covariates. The mean estimate β(λ) is traced
for λ ≥ 0, and extrapolated to λ = −1, where there would be no error.

In a linear model the extra error only adds λ Σ to the covariance of the terms. So β(λ) is the regression calibration
for an error covariance of −λ Σ, and needs no simulation.

- The estimator: `estimate`, with `simulation.py` for the other families, and `extrapolants.py` for the curves. The
  default curve needs the rate at which error attenuates the coefficients, which `attenuation.py` gives them.
- Its uncertainty: the shared kinds of `inference/`, since the extrapolated value is a function of the fits at each λ.
- Its refusals are here. Its warnings are the shared tests of `checks/`, and one of a poor extrapolant in
  `results/cautions.py`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from polars_mecor.calibration.calibrate import Calibrations
from polars_mecor.calibration.random_error import MOST_SHRINKAGE, RandomError
from polars_mecor.contract import Correction, Job, Method, Request, linear, nonlinear
from polars_mecor.errors import listed
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Quantity, Values, evaluate
from polars_mecor.methods.simex.attenuation import weighted_shrinkage
from polars_mecor.methods.simex.extrapolants import Extrapolant, SimexCurve, attenuated, largest_eigenvalue
from polars_mecor.methods.simex.simulation import simulated_curve
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import dot, stack
from polars_mecor.options import Options

Trace: TypeAlias = Callable[[Inputs, RandomError, Sequence[float], Options], Quantity]
"""Finds the estimates at each λ, from 0."""


def _exact_curve(inputs: Inputs, error: RandomError, lambdas: Sequence[float], options: Options) -> Quantity:
    """Give a linear model's estimates at each λ, with trailing axes (lambdas, terms)."""

    def curve(at: Values) -> Array:
        shrinkage = error.shrinkage(at)
        return stack([attenuated(at[inputs.naive], shrinkage, inputs.model.prone, extra) for extra in lambdas])

    return curve


def estimate(trace: Trace, inputs: Inputs, job: Job) -> Correction:
    """Trace the estimates over the amounts of extra error, and extrapolate them to no error."""
    options = job.options
    model = inputs.model
    inputs.check_naive_fit()
    extrapolant = Extrapolant(options.extrapolant, (0.0, *sorted(options.lambdas)), model.prone)
    error = RandomError(inputs, model.studies)
    error.check()
    shrinkage = error.shrinkage if inputs.family.linear else weighted_shrinkage(inputs, error)
    if extrapolant.kind == "deattenuated":
        largest = largest_eigenvalue(evaluate(shrinkage)[..., model.prone])
        inputs.problems.flag(
            np.broadcast_to(largest >= MOST_SHRINKAGE, inputs.problems.failed.shape),
            f"So large an error in {listed(study.substitute for study in model.studies)} leaves the true values no "
            f"variance among the rows that the {inputs.family.title} model compares. Check the replicates, or assume a "
            "smaller error.",
        )
    curve = trace(inputs, error, extrapolant.lambdas, options)
    if extrapolant.kind == "rational":
        inputs.problems.flag(
            np.atleast_2d(extrapolant.has_pole(evaluate(curve))),
            "The rational extrapolant has a pole between lambda = -1 and the largest lambda, so it gives no estimate. "
            "Leave extrapolant= out, or use a larger n_sim.",
        )
    origin = inputs.totals.origin[:, : model.n_terms]
    calibrations = Calibrations(inputs, error.calibration, origin, [None] * len(model.studies))
    correction = calibrations.correction(lambda at: extrapolant(curve(at), shrinkage(at), np.array([-1.0]))[..., 0, :])

    def report() -> SimexCurve:
        """Give the curve in the user's units, in which only the intercept differs."""
        points = [inputs.uncentred(partial(_point, curve, level)) for level in range(len(extrapolant.lambdas))]
        columns = evaluate(shrinkage).copy()
        columns[..., 0] -= dot(columns, origin[:, None])
        return SimexCurve(extrapolant, stack([evaluate(point) for point in points]), columns)

    return replace(correction, report=report)


def _point(curve: Quantity, level: int, at: Values) -> Array:
    """Give the curve's estimates at one of the λ, by its place among them."""
    return curve(at)[..., level, :]


def _objection(request: Request) -> str | None:
    """Refuse the rational extrapolant for several error-prone covariates."""
    if request.options.extrapolant == "rational" and "several" in request.features:
        return (
            "can't use this extrapolant. A rational curve has one pole, and several error-prone covariates give the "
            "true curve one each. Leave extrapolant= out: the default takes several"
        )
    return None


_CLOSED_FORM = Method(
    name="simex",
    verb="simex",
    title="Simulation extrapolation",
    estimate=partial(estimate, _exact_curve),
    covariates=("Replicates", "AssumedVariance"),
    families=linear,
    features=frozenset({"several"}),
    objection=_objection,
    assumes=frozenset({"nondifferential", "exchangeable"}),
    replicates="mean",
)
_SIMULATED = replace(
    _CLOSED_FORM,
    estimate=partial(estimate, simulated_curve),
    families=nonlinear,
    inference=("sandwich",),
    simulates=True,
    costly=True,
)
METHODS = [_CLOSED_FORM, _SIMULATED]
