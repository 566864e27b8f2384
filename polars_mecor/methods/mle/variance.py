"""The variance of `mle`, which allows for the error model that was estimated first (Gong and Samaniego 1981).

A row moves the coefficients β directly, and also by moving the error model's parameters α:

    dβ = I⁻¹ w s / (1 − h)  +  I⁻¹ (∂U / ∂α) dα.

Here s is the row's score, w its weight and h its leverage. U is the sum of the weighted scores, and I the information.
`glm.py` and `cox.py` find the first part, and this file adds the second. `inference/` then makes the sandwich from the
rows' dβ, or the delta method's variance from I⁻¹ and the covariance of α.
"""

import numpy as np

from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Component, Quantity, Values, evaluate
from polars_mecor.methods.mle.objective import LikelihoodFit, Objective
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply


def with_error_model(inputs: Inputs, objective: Objective, maximum: LikelihoodFit, component: Component) -> Quantity:
    """Give the coefficients as the function β + I⁻¹ (∂U / ∂α) (α − α̂), for inference to differentiate.

    α̂ is the estimated error model. ∂U / ∂α has shape (scenario, batch, parameters, len(α)), and the result (scenario,
    batch, terms).

    `component` stands for β, and knows each row's direct influence on it. Its value and covariance are filled in here,
    with one scenario's terms after another's.
    """
    n_scenarios, batch = maximum.status.shape
    n_terms = inputs.model.n_terms
    component.value = maximum.value[..., :n_terms].transpose(1, 0, 2).reshape(batch, -1)
    component.patterns = dict.fromkeys(inputs.totals.sums)
    block_diagonal = np.einsum("sbij,st->bsitj", maximum.covariance[..., :n_terms, :n_terms], np.eye(n_scenarios))
    component.covariance = block_diagonal.reshape(batch, n_scenarios * n_terms, -1)

    error_model = objective.error_model
    slopes = maximum.inverse[..., :n_terms, :] @ maximum.sensitivity
    estimated = 0 if error_model is None else evaluate(error_model)

    def coefficients(at: Values) -> Array:
        stacked = at[component].reshape(*at[component].shape[:-1], n_scenarios, n_terms)
        # A value that is being differentiated already has an axis for scenarios, of length 1, which is dropped.
        value = (stacked if stacked.ndim == 3 else stacked[:, 0]).swapaxes(-2, -3)
        return value if error_model is None else value + apply(slopes, error_model(at) - estimated)

    return coefficients
