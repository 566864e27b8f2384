"""Run each kind of inference that was asked for."""

import numpy as np

from polars_mecor.core.algebra.linalg import diagonal
from polars_mecor.core.inference.bootstrap import bootstrap
from polars_mecor.core.inference.delta import delta_covariance, fieller
from polars_mecor.core.inference.fitted import Fitted
from polars_mecor.core.inference.intervals import Estimate, percentile, wald
from polars_mecor.core.inference.sandwich import sandwich
from polars_mecor.core.stages.inputs import Correction
from polars_mecor.core.stages.quantities import Linearised


def infer(fitted: Fitted, correction: Correction, *, by_design: bool) -> dict[str, dict[str, Estimate]]:
    """Each kind's estimates. The first also serves the error model. Under a design, the sandwich serves the naive."""
    kinds = fitted.options.inference
    wanted: dict[str, list[str]] = {kind: ["coefficients"] for kind in kinds}
    wanted[kinds[0]] = [name for name in fitted.linearised if name != "naive"]
    if by_design:
        wanted.setdefault("sandwich", []).append("naive")
    return {kind: _estimates(fitted, correction, kind, names) for kind, names in wanted.items()}


def textbook_naive(fitted: Fitted) -> Estimate:
    inputs, naive = fitted.inputs, fitted.linearised["naive"]
    df = inputs.least_squares.df[:, None] if inputs.fitter is None else np.inf
    return wald(naive.value, delta_covariance(inputs, naive), fitted.options.alpha, df)


def _estimates(fitted: Fitted, correction: Correction, kind: str, names: list[str]) -> dict[str, Estimate]:
    inputs, quantities, alpha = fitted.inputs, fitted.linearised, fitted.options.alpha
    if kind == "sandwich":
        return sandwich(fitted, names, alpha)
    if kind == "bootstrap":
        draws = bootstrap(fitted, names)
        return {name: percentile(quantities[name].value, draws[name], alpha) for name in names}

    def model_based(name: str) -> Estimate:
        """The zero-variance and Fieller methods are for the coefficients, and leave all else to the delta method."""
        if (kind, name) == ("fieller", "coefficients"):
            return _ratios(fitted, correction)
        uncertain = [correction.outcome_fit] if (kind, name) == ("zerovar", "coefficients") else None
        return wald(quantities[name].value, delta_covariance(inputs, quantities[name], uncertain), alpha)

    return {name: model_based(name) for name in names}


def _ratios(fitted: Fitted, correction: Correction) -> Estimate:
    """Fieller's intervals, for the coefficients that are a naive one over the attenuation factor."""
    inputs, model = fitted.inputs, fitted.inputs.model
    ratio = fitted.linearised["naive"], Linearised(correction.strengths[0].attenuation, inputs.problems.failed.shape)
    naive, slope = ((each.value, diagonal(delta_covariance(inputs, each))) for each in ratio)
    terms = np.arange(model.outcome)
    defined = terms > 0 if model.error_in_outcome else terms == model.prone[0]
    low, high = (np.where(defined, limit, np.nan) for limit in fieller(*naive, *slope, fitted.options.alpha))
    return Estimate(fitted.linearised["coefficients"].value, low, high)
