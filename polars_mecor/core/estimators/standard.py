"""Standard regression calibration (Rosner, Spiegelman and Willett 1990; Nab et al. 2021).

The naive coefficients are β* = β Λ. The matrix Λ is the identity, but for the row of each error-prone covariate, which
holds its calibration. So β = β* Λ⁻¹, which is also the fit of the outcome on the calibrated values.
"""

from collections.abc import Sequence

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import combine, solve
from polars_mecor.core.estimators.method import Job, Method
from polars_mecor.core.measurement.calibration import calibrate
from polars_mecor.core.stages.inputs import Correction, Inputs


def deattenuated(naive: Array, calibration: Array, prone: Sequence[int]) -> Array:
    """β* Λ⁻¹, from the rows of Λ that belong to the error-prone terms."""
    attenuation = calibration[..., prone]
    slopes = solve(attenuation.mT, naive[..., prone, None])[..., 0]
    own = np.eye(naive.shape[-1])[prone]
    return (naive - combine(slopes, calibration)) * (1 - own.sum(axis=0)) + slopes @ own


def estimate(inputs: Inputs, job: Job) -> Correction:
    calibrations, naive = calibrate(inputs), inputs.naive
    return calibrations.correction(lambda at: deattenuated(at[naive], calibrations.rows(at), inputs.model.prone), naive)


METHODS = [
    Method(
        name="standard",
        verb="regcal",
        title="Standard regression calibration",
        estimate=estimate,
        covariates=("Validation", "Replicates", "Calibration", "External", "AssumedModel", "AssumedVariance"),
        features=frozenset({"several", "selection", "interaction", "auxiliary"}),
        inference=("sandwich", "delta", "zerovar", "fieller", "bootstrap"),
        assumes=frozenset({"nondifferential", "representative", "small effect"}),
    )
]
