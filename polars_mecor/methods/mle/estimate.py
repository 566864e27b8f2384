"""The estimator of `mle`, in two steps (Gong and Samaniego 1981).

First the model of the error is estimated, or assumed. Then, with that held fixed, the coefficients β maximise

    Σ w log ∫ f(y | x, Z; β) p(x | the row's measurements, Z) dx,

over rows with sampling weight w, outcome y, error-free terms Z and true values x. `continuous.py` and
`misclassified.py` give the exact form for each kind of x.
"""

from dataclasses import replace

import numpy as np

from polars_mecor.contract import Correction, Job
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.methods.mle import checks, continuous, cox, glm, misclassified, normality
from polars_mecor.methods.mle.objective import OUTCOME_MODELS, LikelihoodFit, Objective
from polars_mecor.methods.mle.variance import with_error_model
from polars_mecor.numerics.newton import CONVERGED, MOST_STEPS, NO_MAXIMUM
from polars_mecor.progress import bar


def estimate(inputs: Inputs, job: Job, from_means: checks.FromMeans | None = None) -> Correction:
    """Set up the likelihood that suits the studies, and maximise it. Counts are checked against `from_means`."""
    family, outcome = inputs.family, OUTCOME_MODELS[type(inputs.family)]
    inputs.check_model()
    inputs.check_events()
    has_accuracy = inputs.model.studies[0].sensitivity is not None
    objective = (misclassified if has_accuracy else continuous).objective(inputs, outcome)
    if inputs.problems.failed.all():
        # There is nothing to maximise, and any coefficients will do, since none will be shown.
        return objective.correction(lambda at: at[inputs.least_squares])

    absent = objective.absent | ((np.arange(objective.start.shape[-1]) == 0) & (not family.intercept))
    objective = replace(objective, start=np.where(absent, 0, objective.start), absent=absent)
    with bar(False if inputs.resampled else job.options.progress, "Likelihood", "steps", None) as advance:
        maximum, component = (cox if family.survival else glm).maximise(inputs, objective, advance)
    _flag_failures(inputs, objective, maximum)
    coefficients = with_error_model(inputs, objective, maximum, component)

    if not family.linear:
        checks.warn_of_two_values(inputs)
    if objective.true_values and not (family.linear or inputs.resampled):
        # True values that aren't normal would fail the tests of the counts too.
        explained = normality.warn_if_not_normal(inputs, objective.true_values, job, maximum)
        if outcome.may_be_overdispersed:
            checks.warn_of_counts(inputs, job, maximum, coefficients, from_means, explained)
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
