"""Validation regression calibration (Carroll, Ruppert, Stefanski and Crainiceanu 2006).

The outcome is fitted on the reference where it is observed, and on the calibrated value elsewhere.
"""

from collections.abc import Callable

import numpy as np

from polars_mecor.calibration.calibrate import calibrate
from polars_mecor.calibration.refit import refit
from polars_mecor.contract import Correction, Job, Method
from polars_mecor.errors import FragileEstimateWarning
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Values
from polars_mecor.numerics.arrays import Array
from polars_mecor.rows.model import Pattern


def estimate(inputs: Inputs, job: Job) -> Correction:
    """Fit the outcome on each row's reference or, where it has none, on its calibrated value."""
    calibrations = calibrate(inputs)
    measures = [study.measures for study in inputs.model.studies if study.measures]
    slots = tuple(each.slot for each in measures)
    references = inputs.model.identity[[each.first for each in measures]]

    def guesses(at: Values) -> Callable[[Pattern], Array]:
        calibrated = calibrations.loadings(at)
        return lambda pattern: np.where(np.take(pattern, slots)[:, None] > 0, references, calibrated)

    _warn_of_mixing(inputs, slots)
    return refit(calibrations, guesses, slots)


def _warn_of_mixing(inputs: Inputs, slots: tuple[int, ...]) -> None:
    """Warn where true and calibrated values are mixed in a way that biases the fit."""
    partly_validated = [pattern for pattern in inputs.totals.sums if len({pattern[slot] for slot in slots}) > 1]
    inputs.problems.warn(
        FragileEstimateWarning,
        inputs.totals.pooled(partly_validated).rows > 0,
        "The validation subsets differ{groups}. method='validation' then mixes true values of one covariate with "
        "calibrated values of another, which is biased if the two are correlated. method='standard' has no such bias.",
    )
    for view in inputs.totals.layout.views.values():
        inputs.problems.warn(
            FragileEstimateWarning,
            view.borrowed,
            "Few validated rows share a stratum{groups}. method='validation' then compares true values with calibrated "
            "ones that miss their stratum's own mean, which is biased towards no effect. Use method='standard'.",
        )


METHOD = Method(
    name="validation",
    verb="regcal",
    title="Validation regression calibration",
    estimate=estimate,
    covariates=("Validation",),
    features=frozenset({"several", "interaction", "auxiliary"}),
    inference=("sandwich", "delta", "zerovar", "bootstrap"),
    assumes=frozenset({"nondifferential", "representative", "small effect"}),
)
