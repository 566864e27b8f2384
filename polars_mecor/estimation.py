"""Run one method's estimator on a model, ready for any kind of inference."""

from dataclasses import replace

import numpy as np

from polars_mecor.calibration.fixed_effects import check_variation
from polars_mecor.calibration.shared_readings import warn_of_shared_levels
from polars_mecor.calibration.strata import with_strata
from polars_mecor.cautions import Problems
from polars_mecor.contract import Correction, Job, Method
from polars_mecor.fitting import choose_fitter
from polars_mecor.fitting.empty_cells import aliased_terms
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Quantity
from polars_mecor.inference.clusters.covariance import check_counts
from polars_mecor.inference.fitted import Fitted
from polars_mecor.numerics.linalg import join
from polars_mecor.rows.levels import absent_terms
from polars_mecor.rows.model import Model


def prepare(model: Model, method: Method, job: Job, problems: Problems) -> tuple[Inputs, Job]:
    """Centre the samples within any strata, and gather and check what the estimator is given."""
    centred, samples = with_strata(model, job, method)
    job = replace(job, samples=samples, uncentred=(model, job.samples))
    bootstrapped = "bootstrap" in job.options.inference
    absent = [absent_terms(sample.totals) for sample in samples]
    aliased = aliased_terms(samples[0].totals, absent[0], centred.terms, problems)
    if aliased.any():  # External data for a covariate have the same terms, and may be pooled over the groups.
        same_terms = 1 if centred.error_in_outcome else len(absent)
        absent[:same_terms] = [
            each | (aliased if len(each) == len(aliased) else aliased.all(axis=0)) for each in absent[:same_terms]
        ]
    inputs = Inputs(
        model=centred,
        family=job.family,
        samples=[sample.totals for sample in samples],
        absent=absent,
        problems=problems,
        fitter=choose_fitter(job.family, centred, samples[0], simulated=method.simulates, resampled=bootstrapped),
    )
    _check(inputs, job)
    return inputs, job


def _check(inputs: Inputs, job: Job) -> None:
    """Flag the faults that no method could get past, before a calibration is blamed for them."""
    inputs.problems.flag(inputs.totals.pooled().rows == 0, "There are no complete rows.")
    for study in inputs.model.studies:
        inputs.design(study).check(inputs.problems)
    check_counts(inputs, job.samples[0])
    if inputs.fitter.rows is not None:
        inputs.family.check_rows(inputs.model, inputs.fitter.rows, inputs.problems)
    if inputs.family.absorbs:
        check_variation(inputs)
    else:
        warn_of_shared_levels(inputs, job.samples[0])
    if inputs.model.layouts[0].views:
        inputs.check_naive_fit()


def _quantities(inputs: Inputs, correction: Correction) -> dict[str, Quantity]:
    """Name the quantities whose uncertainty may be wanted."""
    error = correction.error
    quantities = {"coefficients": correction.coefficients, "naive": correction.naive}
    if error.coefficients:
        quantities["error_model"] = error.coefficients
    if inputs.model.truth is None:
        quantities["attenuation"] = lambda at: join([strength.attenuation(at) for strength in error.strengths])
    return quantities


def as_fitted(inputs: Inputs, correction: Correction, method: Method, job: Job) -> Fitted:
    """Evaluate a correction, ready to be differentiated or fitted again."""
    fitted = Fitted(
        inputs=inputs,
        samples=job.samples,
        options=job.options,
        quantities=_quantities(inputs, correction),
        estimator=lambda resamples: _quantities(resamples, method.estimate(resamples, job)),
        costly=method.costly,
        clustered_by_caller=job.by_design,
    )
    fitted.linearised("naive")  # This fits it, which may find a fault or an unbounded term.
    inputs.problems.flag(
        ~np.isfinite(fitted.linearised("coefficients").value).all(axis=-1),
        "The calibration is singular: the substitutes don't tell the true values apart. Correct fewer covariates.",
    )
    return fitted
