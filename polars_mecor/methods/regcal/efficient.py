"""Efficient regression calibration and method of moments (Spiegelman, Carroll and Kipnis 2001; Keogh et al. 2016).

The standard estimate β_S is pooled with an internal one β_I, from the subset's unbiased measures alone, by the inverses
of their delta-method covariances:

    β = β_S + Σ_S (Σ_S + Σ_I)⁻¹ (β_I − β_S).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from polars_mecor.calibration.calibrate import calibrate, deattenuated
from polars_mecor.contract import Correction, Job, Method, linear
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Linearised, Quantity
from polars_mecor.inference.delta import delta_covariance
from polars_mecor.inference.fitted import Fitted
from polars_mecor.inference.intervals import Estimate
from polars_mecor.inference.sandwich import sandwich
from polars_mecor.inference.variance import Variance
from polars_mecor.methods.mle.two_models import TwoModels
from polars_mecor.numerics.linalg import apply, invert
from polars_mecor.rows.model import Pattern


@dataclass
class PooledVariance(Variance):
    """A sandwich that deletes each row of a small subset in turn.

    The pooling weights are estimated from the subset. Scores take them as known, and so miss how much one row of a
    small subset moves them.
    """

    subset: Sequence[Pattern]

    def sandwich(self, fitted: Fitted, names: list[str]) -> dict[str, Estimate]:
        return sandwich(fitted, names, deleted=self.subset)


def estimate(inputs: Inputs, job: Job) -> Correction:
    """Pool standard regression calibration with an estimate from the subset's unbiased measures alone."""
    model, study = inputs.model, inputs.model.studies[0]
    measures, identity = study.measures, model.identity
    assert measures is not None
    calibrations, naive = calibrate(inputs), inputs.naive

    def corrected(internal: Quantity) -> Correction:
        both = pooled(inputs, lambda at: deattenuated(at[naive], calibrations.rows(at), model.prone), internal)
        return replace(calibrations.correction(both), variance=PooledVariance(inputs.subset(study, 1)))

    if study.kind == "Calibration" and job.options.internal == "mle":
        return corrected(TwoModels(inputs, study).coefficients)
    design = np.where(np.arange(model.n_terms)[:, None] == study.entry, identity[measures.first], inputs.terms)
    direct = inputs.regress(identity[model.outcome], design, model.corrected_terms, subset=(study, 1))
    if study.kind == "Validation":
        return corrected(lambda at: at[direct])
    # The first measure has random error of its own, which its later replicates calibrate.
    repeats = inputs.regress(measures.later(identity), design, model.corrected_terms, subset=(study, 2))
    return corrected(lambda at: deattenuated(at[direct], at[repeats][..., None, :], model.prone))


def pooled(inputs: Inputs, standard: Quantity, internal: Quantity) -> Quantity:
    """Weight two estimates by the inverses of their delta-method covariances."""
    standard_covariance, internal_covariance = (
        delta_covariance(inputs, Linearised(quantity, inputs.problems.failed.shape))[0]
        for quantity in (standard, internal)
    )
    inverse, singular = invert(standard_covariance + internal_covariance, inputs.absent[0])
    inputs.problems.flag(singular, "The standard and internal estimates can't be pooled. Use method='standard'.")
    internal_weight = standard_covariance @ inverse

    return lambda at: standard(at) + apply(internal_weight, internal(at) - standard(at))


_OF_VALIDATION = Method(
    name="efficient",
    verb="regcal",
    title="Efficient regression calibration",
    estimate=estimate,
    covariates=("Validation",),
    families=linear,
    assumes=frozenset({"nondifferential", "representative"}),
)
METHODS = [
    _OF_VALIDATION,
    replace(_OF_VALIDATION, covariates=("Calibration",), pools=True),
]
