"""Efficient regression calibration and method of moments (Spiegelman, Carroll and Kipnis 2001; Keogh et al. 2016).

The standard estimate β_S is pooled with an internal one β_I, from the subset's unbiased measures alone, by the inverses
of their delta-method covariances:

    β = β_S + Σ_S (Σ_S + Σ_I)⁻¹ (β_I − β_S).
"""

from dataclasses import replace
from functools import partial

import numpy as np

from polars_mecor.core.algebra.linalg import apply, invert
from polars_mecor.core.estimators.method import Job, Method, linear
from polars_mecor.core.estimators.mle import TwoModels
from polars_mecor.core.estimators.moments import ErrorModel
from polars_mecor.core.estimators.standard import deattenuated
from polars_mecor.core.inference.delta import delta_covariance
from polars_mecor.core.measurement.calibration import calibrate
from polars_mecor.core.stages.correction import Correction
from polars_mecor.core.stages.inputs import Inputs
from polars_mecor.core.stages.quantities import Linearised, Quantity


def of_outcome(inputs: Inputs, job: Job) -> Correction:
    """Pool the method of moments with the subset's own fit of the unbiased outcome on the terms."""
    model, study = inputs.model, inputs.model.studies[0]
    assert study.measures is not None
    error = ErrorModel(inputs)
    direct = inputs.regress(partial(study.measures.mean, model.identity), inputs.terms, model.terms, subset=(study, 1))
    correction = error.correction(_pooled(inputs, error.coefficients, lambda at: at[direct]))
    return replace(correction, jackknifed=direct.patterns)


def of_covariate(inputs: Inputs, job: Job) -> Correction:
    """Pool standard regression calibration with an estimate from the subset's unbiased measures alone."""
    model, study = inputs.model, inputs.model.studies[0]
    measures, identity = study.measures, model.identity
    assert measures is not None
    calibrations, naive = calibrate(inputs), inputs.naive

    def corrected(internal: Quantity) -> Correction:
        pooled = _pooled(inputs, lambda at: deattenuated(at[naive], calibrations.rows(at), model.prone), internal)
        return replace(calibrations.correction(pooled, naive), jackknifed=inputs.subset(study, 1))

    if study.kind == "Calibration" and job.options.internal == "mle":
        return corrected(TwoModels(inputs, study).coefficients)
    design = np.where(np.arange(model.n_terms)[:, None] == study.entry, identity[measures.first], inputs.terms)
    direct = inputs.regress(identity[model.outcome], design, model.corrected_terms, subset=(study, 1))
    if study.kind == "Validation":
        return corrected(lambda at: at[direct])
    # The first measure has random error of its own, which its later replicates calibrate.
    repeats = inputs.regress(measures.later(identity), design, model.corrected_terms, subset=(study, 2))
    return corrected(lambda at: deattenuated(at[direct], at[repeats][..., None, :], model.prone))


def _pooled(inputs: Inputs, standard: Quantity, internal: Quantity) -> Quantity:
    """Weight two estimates by the inverses of their delta-method covariances."""
    standard_covariance, internal_covariance = (
        delta_covariance(inputs, Linearised(quantity, inputs.problems.failed.shape))[0]
        for quantity in (standard, internal)
    )
    inverse, singular = invert(standard_covariance + internal_covariance, inputs.absent[0])
    inputs.problems.flag(singular, "The standard and internal estimates can't be pooled. Use method='standard'.")
    internal_weight = standard_covariance @ inverse

    return lambda at: standard(at) + apply(internal_weight, internal(at) - standard(at))


_OF_COVARIATE = Method(
    name="efficient",
    verb="regcal",
    title="Efficient regression calibration",
    estimate=of_covariate,
    covariates=("Validation",),
    families=linear,
    assumes=frozenset({"nondifferential", "representative"}),
)
METHODS = [
    _OF_COVARIATE,
    replace(_OF_COVARIATE, covariates=("Calibration",), pools=True),
    Method(
        name="efficient",
        verb="moments",
        title="Efficient method of moments",
        estimate=of_outcome,
        outcomes=("Validation", "Calibration"),
        families=linear,
        features=frozenset({"differential"}),
        assumes=frozenset({"nondifferential", "representative"}),
    ),
]
