"""Maximise the likelihood, and allow for the error model that was estimated before it (Gong and Samaniego 1981).

If the error model α moves, the maximum moves by dβ = I⁻¹ (∂U / ∂α) dα, where U is the score and I the information. The
coefficients carry that term, so every kind of standard error allows for α.
"""

from dataclasses import replace

import numpy as np

from polars_mecor.contract import Correction, Job
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Component, Quantity, Values, evaluate
from polars_mecor.methods.mle import checks, continuous, hazard, recorded, streamed
from polars_mecor.methods.mle.objective import LikelihoodFit, Objective
from polars_mecor.methods.mle.outcomes import OUTCOME_MODELS
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply
from polars_mecor.numerics.newton import CONVERGED, MOST_STEPS, NO_MAXIMUM
from polars_mecor.progress import bar


def estimate(inputs: Inputs, job: Job) -> Correction:
    """Set up the likelihood that suits the studies, and maximise it."""
    family, outcome = inputs.family, OUTCOME_MODELS[type(inputs.family)]
    inputs.check_model()
    inputs.check_events()
    misclassified = inputs.model.studies[0].sensitivity is not None
    objective = (recorded if misclassified else continuous).objective(inputs, outcome)
    if inputs.problems.failed.all():
        # There is nothing to maximise, and any coefficients will do, since none will be shown.
        return objective.correction(lambda at: at[inputs.least_squares])

    absent = objective.absent | ((np.arange(objective.start.shape[-1]) == 0) & (not family.intercept))
    objective = replace(objective, start=np.where(absent, 0, objective.start), absent=absent)
    with bar(False if inputs.resampled else job.options.progress, "Likelihood", "steps", None) as advance:
        maximum, component = (hazard if family.survival else streamed).maximise(inputs, objective, advance)
    _flag_failures(inputs, objective, maximum)
    coefficients = _coefficients(inputs, objective, maximum, component)

    if not family.linear:
        checks.warn_of_two_values(inputs)
    if outcome.may_be_overdispersed and not (inputs.resampled or objective.corrected_score):
        checks.warn_of_counts(inputs, job.samples[0], objective, maximum, coefficients)
    if family.survival and inputs.model.ties == "breslow" and not inputs.resampled:
        checks.warn_of_ties(inputs, maximum)
    if inputs.model.stratum is not None and not inputs.resampled:
        checks.check_strata(inputs, maximum)
    return objective.correction(coefficients)


def _flag_failures(inputs: Inputs, objective: Objective, maximum: LikelihoodFit) -> None:
    """Flag the fits that have no maximum, or that did not reach it."""
    inputs.problems.flag(maximum.status == NO_MAXIMUM, objective.unbounded)
    if objective.undetermined is not None:
        inputs.problems.flag(objective.undetermined(maximum.value) & (maximum.status == CONVERGED), objective.unbounded)
    inputs.problems.flag(
        maximum.status != CONVERGED,
        f"The likelihood of {inputs.model.outcome_name!r} did not converge in {MOST_STEPS} steps. Look for extreme "
        "values, and for an error so large that little is known of the true value.",
    )


def _coefficients(inputs: Inputs, objective: Objective, maximum: LikelihoodFit, component: Component) -> Quantity:
    """Give the coefficients as a quantity that moves with the rows, through `component`, and with the error model.

    This also fills in the component's value and covariance, which hold one scenario after another.
    """
    n_scenarios, batch = maximum.status.shape
    n_terms = inputs.model.n_terms
    component.value = maximum.value[..., :n_terms].transpose(1, 0, 2).reshape(batch, -1)
    component.patterns = list(inputs.totals.sums)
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
