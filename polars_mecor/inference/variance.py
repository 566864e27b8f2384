"""Give each kind of interval that was asked for."""

from collections.abc import Callable, Mapping

import numpy as np

from polars_mecor.inference import bootstrap, floor
from polars_mecor.inference.delta import delta_covariance, fieller
from polars_mecor.inference.fitted import Fitted
from polars_mecor.inference.intervals import Estimate, wald
from polars_mecor.inference.reach import Reach
from polars_mecor.inference.sandwich import sandwich
from polars_mecor.numerics.linalg import diagonal


class Variance:
    """The uncertainty of an estimate that is a function of fitted components.

    A method whose estimate is not, such as `debias`, overrides the first three. `names` are keys of
    `Fitted.quantities`.
    """

    def sandwich(self, fitted: Fitted, names: list[str]) -> dict[str, Estimate]:
        """Give estimates with the sandwich's intervals."""
        return sandwich(fitted, names)

    def bootstrap(self, fitted: Fitted, names: list[str]) -> dict[str, Estimate]:
        """Give estimates with the bootstrap's intervals."""
        return bootstrap.intervals(fitted, bootstrap.draws(fitted, names))

    def start_floor(self, fitted: Fitted) -> Callable[[], Reach | None]:
        """Start to find the floor of `floor.py`. The result gives it, once the intervals have made their pass."""
        return floor.start_for_calibrations(fitted)

    def estimates(self, fitted: Fitted, wanted: Mapping[str, list[str]]) -> dict[str, dict[str, Estimate]]:
        """Give, for each kind of inference, the estimates that are wanted of it."""
        finish_floor = self.start_floor(fitted)
        found = {kind: self._of_kind(fitted, kind, names) for kind, names in wanted.items()}
        least = finish_floor()
        for kind in {kind for kind in found if "coefficients" in found[kind]} - {"zerovar"}:
            found[kind]["coefficients"] = floor.at_least(found[kind]["coefficients"], least, fitted.options.alpha)
        return found

    def _of_kind(self, fitted: Fitted, kind: str, names: list[str]) -> dict[str, Estimate]:
        if kind == "sandwich":
            return self.sandwich(fitted, names)
        if kind == "bootstrap":
            fitted.failures.clear()
            return self.bootstrap(fitted, names)
        # The zero-variance and Fieller methods are for the coefficients, and leave all else to the delta method.
        return {name: _model_based(fitted, kind if name == "coefficients" else "delta", name) for name in names}


def textbook_naive(fitted: Fitted) -> Estimate:
    """Give the naive fit with the model-based intervals that ordinary regression software reports."""
    inputs, naive = fitted.inputs, fitted.linearised("naive")
    residual_df = inputs.totals.pooled().rows - (~inputs.absent[0]).sum(axis=-1)
    df = residual_df[:, None] if inputs.family.estimates_dispersion else np.inf
    return wald(naive.value, delta_covariance(inputs, naive), fitted.options.alpha, df)


def _model_based(fitted: Fitted, kind: str, name: str) -> Estimate:
    """Give an estimate with the delta method's interval, or one of its two variants'."""
    if kind == "fieller":
        return _fieller_estimate(fitted)
    quantity = fitted.linearised(name)
    known = fitted.linearised("error_model").components if kind == "zerovar" else []
    uncertain = [component for component in quantity.components if component not in known]
    return wald(quantity.value, delta_covariance(fitted.inputs, quantity, uncertain), fitted.options.alpha)


def _fieller_estimate(fitted: Fitted) -> Estimate:
    """Give Fieller's intervals, for the coefficients that are a naive one over the attenuation factor."""
    inputs, model = fitted.inputs, fitted.inputs.model
    naive, attenuation = fitted.linearised("naive"), fitted.linearised("attenuation")
    naive_variance = diagonal(delta_covariance(inputs, naive))
    attenuation_variance = diagonal(delta_covariance(inputs, attenuation))
    limits = fieller(naive.value, naive_variance, attenuation.value, attenuation_variance, fitted.options.alpha)
    terms = np.arange(model.n_terms)
    is_ratio = terms > 0 if model.error_in_outcome else terms == model.prone[0]
    low, high = (np.where(is_ratio, limit, np.nan) for limit in limits)
    return Estimate(fitted.linearised("coefficients").value, low, high)
