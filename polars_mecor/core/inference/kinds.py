"""Run each kind of inference that was asked for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import diagonal
from polars_mecor.core.inference.delta import delta_covariance, fieller
from polars_mecor.core.inference.fitted import Fitted
from polars_mecor.core.inference.influence import design_df
from polars_mecor.core.inference.intervals import Estimate, percentile, wald, widened
from polars_mecor.core.inference.sandwich import sandwich
from polars_mecor.core.stages.quantities import Linearised

Bootstrap: TypeAlias = Callable[[Fitted, Sequence[str]], dict[str, Array]]


def infer(fitted: Fitted, wanted: Mapping[str, list[str]], draw: Bootstrap) -> dict[str, dict[str, Estimate]]:
    """For each kind, the estimates of the targets that are wanted of it."""
    return {kind: _estimates(fitted, kind, names, draw) for kind, names in wanted.items()}


def textbook_naive(fitted: Fitted) -> Estimate:
    inputs, naive = fitted.inputs, fitted.linearised["naive"]
    df = (inputs.totals.pooled().rows - (~inputs.absent[0]).sum(axis=-1))[:, None] if inputs.fitter is None else np.inf
    return wald(naive.value, delta_covariance(inputs, naive), fitted.options.alpha, df)


def _estimates(fitted: Fitted, kind: str, names: list[str], draw: Bootstrap) -> dict[str, Estimate]:
    inputs, quantities, alpha = fitted.inputs, fitted.linearised, fitted.options.alpha
    if kind == "sandwich":
        if fitted.correction.sandwich is None or "coefficients" not in names:
            return sandwich(fitted, names, alpha)
        covariance, df = fitted.correction.sandwich()
        own = wald(quantities["coefficients"].value, covariance[None], alpha, df[None])
        return sandwich(fitted, [name for name in names if name != "coefficients"], alpha) | {"coefficients": own}
    if kind == "bootstrap":
        fitted.failures.clear()
        draws = draw(fitted, names)
        failure = max(fitted.failures, key=fitted.failures.count, default=None)
        found = {name: percentile(quantities[name].value, draws[name], alpha) for name in names}
        if fitted.samples[0].survey is not None:
            df = design_df(fitted.samples[0])[:, None]
            found = {name: widened(each, alpha, df) for name, each in found.items()}
        return {name: replace(each, failure=failure) for name, each in found.items()}

    assert kind in ("delta", "zerovar", "fieller"), kind

    def model_based(name: str) -> Estimate:
        """The zero-variance and Fieller methods are for the coefficients, and leave all else to the delta method."""
        if (kind, name) == ("fieller", "coefficients"):
            return _ratios(fitted)
        uncertain = [fitted.correction.outcome_fit] if (kind, name) == ("zerovar", "coefficients") else None
        return wald(quantities[name].value, delta_covariance(inputs, quantities[name], uncertain), alpha)

    return {name: model_based(name) for name in names}


def _ratios(fitted: Fitted) -> Estimate:
    """Fieller's intervals, for the coefficients that are a naive one over the attenuation factor."""
    inputs, model = fitted.inputs, fitted.inputs.model
    ratio = (
        fitted.linearised["naive"],
        Linearised(fitted.correction.strengths[0].attenuation, inputs.problems.failed.shape),
    )
    naive, slope = ((each.value, diagonal(delta_covariance(inputs, each))) for each in ratio)
    terms = np.arange(model.outcome)
    defined = terms > 0 if model.error_in_outcome else terms == model.prone[0]
    low, high = (np.where(defined, limit, np.nan) for limit in fieller(*naive, *slope, fitted.options.alpha))
    return Estimate(fitted.linearised["coefficients"].value, low, high)
