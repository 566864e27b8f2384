"""Efficient regression calibration and method of moments (Spiegelman, Carroll and Kipnis 2001; Keogh et al. 2016).

The standard estimate β_S is pooled with an internal one β_I, from the subset's unbiased measures alone, by the inverses
of their delta-method covariances:

    β = β_S + Σ_S (Σ_S + Σ_I)⁻¹ (β_I − β_S).
"""

from dataclasses import replace

import numpy as np

from polars_mecor.core.algebra.linalg import apply, invert
from polars_mecor.core.estimators.mle import Likelihood
from polars_mecor.core.estimators.moments import ErrorModel
from polars_mecor.core.estimators.standard import deattenuated
from polars_mecor.core.inference.delta import delta_covariance
from polars_mecor.core.measurement.calibration import calibrate
from polars_mecor.core.stages.inputs import Correction, Data
from polars_mecor.core.stages.quantities import Formula, Linearised


def estimate(data: Data, internal: str = "mle") -> Correction:
    model, study = data.model, data.model.studies[0]
    measures, unit = study.measures, model.unit
    assert measures is not None
    if model.error_in_outcome:
        error = ErrorModel(data)
        direct = data.regress(lambda stratum: measures.mean(unit, stratum), data.terms, model.terms, subset=(study, 1))
        return error.correction(_pooled(data, error.coefficients, lambda at: at[direct]))

    calibrations, naive = calibrate(data), data.naive

    def corrected(subset_only: Formula) -> Correction:
        pooled = _pooled(data, lambda at: deattenuated(at[naive], calibrations.rows(at), model.prone), subset_only)
        return calibrations.correction(pooled, naive)

    if study.kind == "Calibration" and internal == "mle":
        likelihood = Likelihood(data, study)
        return replace(corrected(likelihood.coefficients), boundary=likelihood.boundary)
    design = np.where(np.arange(model.outcome)[:, None] == study.entry, unit[measures.first], data.terms)
    direct = data.regress(unit[model.outcome], design, model.corrected_terms, subset=(study, 1))
    if study.kind == "Validation":
        return corrected(lambda at: at[direct])
    repeats = data.regress(measures.later(unit), design, model.corrected_terms, subset=(study, 2))
    return corrected(lambda at: deattenuated(at[direct], at[repeats][..., None, :], model.prone))


def _pooled(data: Data, standard: Formula, internal: Formula) -> Formula:
    of_standard, of_internal = (
        delta_covariance(data, Linearised(formula, data.problems.failed.shape))[0] for formula in (standard, internal)
    )
    inverse, singular = invert(of_standard + of_internal, data.absent[0])
    data.problems.flag(singular, "The standard and internal estimates can't be pooled. Use method='standard'.")
    share = of_standard @ inverse

    return lambda at: standard(at) + apply(share, internal(at) - standard(at))
