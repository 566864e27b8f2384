"""Run each kind of inference that was asked for."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import diagonal
from polars_mecor.core.inference.bootstrap import warn_of_failed_draws
from polars_mecor.core.inference.clusters.design import design_df
from polars_mecor.core.inference.delta import delta_covariance, fieller
from polars_mecor.core.inference.fitted import Fitted
from polars_mecor.core.inference.intervals import Estimate, percentile, wald, widened
from polars_mecor.core.inference.sandwich import sandwich
from polars_mecor.core.inference.unseen import at_least, start_least_covariance
from polars_mecor.core.stages.quantities import Linearised

Bootstrap: TypeAlias = Callable[[Fitted, Sequence[str]], dict[str, Array]]
"""Gives the bootstrap draws of the named targets, with shape (scenario, group, draw, size)."""


def infer(fitted: Fitted, wanted: Mapping[str, list[str]], draw: Bootstrap) -> dict[str, dict[str, Estimate]]:
    """Give, for each kind of inference, the estimates of the targets that are wanted of it."""
    least_covariance = start_least_covariance(fitted)
    found = {kind: _estimates(fitted, kind, names, draw) for kind, names in wanted.items()}
    least = least_covariance()
    for kind in {kind for kind in found if "coefficients" in found[kind]} - {"zerovar"}:
        found[kind]["coefficients"] = at_least(found[kind]["coefficients"], least, fitted.options.alpha)
    return found


def textbook_naive(fitted: Fitted) -> Estimate:
    """Give the naive fit with the model-based intervals that ordinary regression software reports."""
    inputs, naive = fitted.inputs, fitted.linearised["naive"]
    residual_df = inputs.totals.pooled().rows - (~inputs.absent[0]).sum(axis=-1)
    df = residual_df[:, None] if inputs.family.estimates_dispersion else np.inf
    return wald(naive.value, delta_covariance(inputs, naive), fitted.options.alpha, df)


def _sandwich(fitted: Fitted, names: list[str]) -> dict[str, Estimate]:
    """Use the stacked sandwich, except for coefficients whose method has a sandwich of its own."""
    alpha = fitted.options.alpha
    if fitted.correction.sandwich is None or "coefficients" not in names:
        return sandwich(fitted, names, alpha)
    covariance, df = fitted.correction.sandwich()
    coefficients = wald(fitted.linearised["coefficients"].value, covariance[None], alpha, df[None])
    return sandwich(fitted, [name for name in names if name != "coefficients"], alpha) | {"coefficients": coefficients}


def _bootstrap(fitted: Fitted, names: list[str], draw: Bootstrap) -> dict[str, Estimate]:
    """Give percentile intervals, widened for the degrees of freedom of any survey's design or rare level."""
    alpha = fitted.options.alpha
    fitted.failures.clear()
    draws = draw(fitted, names)
    if "coefficients" in names:
        warn_of_failed_draws(fitted, draws["coefficients"])
    estimates = {name: percentile(fitted.linearised[name].value, draws[name], alpha) for name in names}
    df = np.inf if fitted.samples[0].survey is None else design_df(fitted.samples[0])[:, None]
    dfs = dict.fromkeys(names, np.asarray(df)) | {"coefficients": np.minimum(df, fitted.correction.most_df)}
    return {
        name: estimate if np.isinf(dfs[name]).all() else widened(estimate, alpha, dfs[name])
        for name, estimate in estimates.items()
    }


def _estimates(fitted: Fitted, kind: str, names: list[str], draw: Bootstrap) -> dict[str, Estimate]:
    """Give some targets' estimates with one kind of interval."""
    inputs, quantities, alpha = fitted.inputs, fitted.linearised, fitted.options.alpha
    if kind == "sandwich":
        return _sandwich(fitted, names)
    if kind == "bootstrap":
        return _bootstrap(fitted, names, draw)
    assert kind in ("delta", "zerovar", "fieller"), kind

    def model_based(name: str) -> Estimate:
        """The zero-variance and Fieller methods are for the coefficients, and leave all else to the delta method."""
        if (kind, name) == ("fieller", "coefficients"):
            return _fieller_estimate(fitted)
        uncertain = [fitted.correction.outcome_fit] if (kind, name) == ("zerovar", "coefficients") else None
        return wald(quantities[name].value, delta_covariance(inputs, quantities[name], uncertain), alpha)

    return {name: model_based(name) for name in names}


def _fieller_estimate(fitted: Fitted) -> Estimate:
    """Give Fieller's intervals, for the coefficients that are a naive one over the attenuation factor."""
    inputs, model = fitted.inputs, fitted.inputs.model
    naive = fitted.linearised["naive"]
    attenuation = Linearised(fitted.correction.strengths[0].attenuation, inputs.problems.failed.shape)
    naive_variance = diagonal(delta_covariance(inputs, naive))
    attenuation_variance = diagonal(delta_covariance(inputs, attenuation))
    limits = fieller(naive.value, naive_variance, attenuation.value, attenuation_variance, fitted.options.alpha)
    terms = np.arange(model.n_terms)
    is_ratio = terms > 0 if model.error_in_outcome else terms == model.prone[0]
    low, high = (np.where(is_ratio, limit, np.nan) for limit in limits)
    return Estimate(fitted.linearised["coefficients"].value, low, high)
