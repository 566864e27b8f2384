"""Simulation extrapolation (Cook and Stefanski 1994).

Extra error, λ times the measurement error's covariance Σ, is added to the covariates. The mean estimate β(λ) is traced
for λ ≥ 0, and extrapolated to λ = −1, where there would be no error.

In a linear model the extra error only adds λ Σ to the covariance of the terms. So β(λ) is the regression calibration
for an error covariance of −λ Σ, and needs no simulation.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.extrapolation import Curve, Extrapolant
from polars_mecor.core.algebra.linalg import stack
from polars_mecor.core.estimators.method import Job, Method, Request, linear, nonlinear
from polars_mecor.core.estimators.simex_draws import simulated_curve
from polars_mecor.core.estimators.standard import deattenuated
from polars_mecor.core.families.held import HeldFitter
from polars_mecor.core.measurement.calibration import Calibrations
from polars_mecor.core.measurement.random_error import RandomError
from polars_mecor.core.stages.inputs import Correction, Inputs
from polars_mecor.core.stages.quantities import Quantity, Values, evaluate


def estimate(inputs: Inputs, job: Job) -> Correction:
    options = job.options
    model, naive, origin = inputs.model, inputs.naive, inputs.totals.origin[:, : inputs.model.outcome]
    extrapolant = Extrapolant(options.extrapolant, (0.0, *sorted(options.lambdas)), model.prone[0])
    error = RandomError(inputs, model.studies)
    error.check()
    curve: Quantity
    if isinstance(inputs.fitter, HeldFitter):
        curve = simulated_curve(
            inputs, inputs.fitter, error, extrapolant.lambdas, options.n_sim, options.entropy, options.progress
        )
    else:
        own = np.eye(model.outcome)[model.prone]

        def curve(at: Values) -> Array:
            shrinkage = error.shrinkage(at)
            return stack(
                [deattenuated(at[naive], own + extra * shrinkage, model.prone) for extra in extrapolant.lambdas]
            )

    if extrapolant.kind == "rational":
        inputs.problems.flag(
            np.atleast_2d(extrapolant.has_pole(evaluate(curve))),
            "The rational extrapolant has a pole between λ = −1 and the largest λ, so it gives no estimate. "
            "Use extrapolant='quadratic', or a larger n_sim.",
        )
    calibrations = Calibrations(inputs, error.calibration, origin, [None] * len(model.studies))
    correction = calibrations.correction(lambda at: extrapolant(curve(at), np.array([-1.0]))[..., 0, :], naive)
    points = [inputs.uncentred(partial(_point, curve, level)) for level in range(len(extrapolant.lambdas))]
    return replace(
        correction,
        refittable=inputs.fitter is None,
        curve=lambda: Curve(extrapolant, stack([evaluate(point) for point in points])),
    )


def _point(curve: Quantity, level: int, at: Values) -> Array:
    return curve(at)[..., level, :]


def _objection(request: Request) -> str | None:
    if request.options.extrapolant == "rational" and "several" in request.features:
        return (
            "can't use this extrapolant. A rational curve has one pole, and several error-prone covariates give the "
            "true curve one each. Use extrapolant='quadratic', or regcal, which in a linear model is the exact "
            "extrapolation"
        )
    return None


_CLOSED_FORM = Method(
    name="simex",
    verb="simex",
    title="Simulation extrapolation",
    estimate=estimate,
    covariates=("Replicates", "AssumedVariance"),
    families=linear,
    features=frozenset({"several"}),
    objection=_objection,
    assumes=frozenset({"nondifferential", "exchangeable"}),
    replicates="mean",
)
METHODS = [_CLOSED_FORM, replace(_CLOSED_FORM, families=nonlinear, inference=("sandwich",), simulates=True)]
