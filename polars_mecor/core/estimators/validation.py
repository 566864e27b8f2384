"""Validation regression calibration (Carroll, Ruppert, Stefanski and Crainiceanu 2006).

The outcome is fitted on the reference where it is observed, and on the calibrated value elsewhere.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.estimators.method import Job, Method
from polars_mecor.core.measurement.calibration import calibrate
from polars_mecor.core.measurement.refit import refit
from polars_mecor.core.model import Pattern
from polars_mecor.core.stages.inputs import Correction, Inputs
from polars_mecor.core.stages.quantities import Values


def estimate(inputs: Inputs, job: Job) -> Correction:
    calibrations = calibrate(inputs)
    measures = [study.measures for study in inputs.model.studies if study.measures]
    slots = tuple(each.slot for each in measures)
    references = inputs.model.identity[[each.first for each in measures]]

    def guesses(at: Values) -> Callable[[Pattern], Array]:
        calibrated = calibrations.loadings(at)
        return lambda pattern: np.where(np.take(pattern, slots)[:, None] > 0, references, calibrated)

    differ = any(len({pattern[slot] for slot in slots}) > 1 for pattern in inputs.totals.sums)
    caution = (
        "The validation subsets differ. method='validation' then mixes true values of one covariate with calibrated "
        "values of another, which is biased if the two are correlated. method='standard' has no such bias."
    )
    borrowed = (
        "Few validated rows share a stratum{groups}. method='validation' then compares true values with calibrated "
        "ones that miss their stratum's own mean, which is biased towards no effect. Use method='standard'."
    )
    cautions = [
        (np.array([differ]), caution),
        *((view.borrowed, borrowed) for view in inputs.totals.layout.views.values()),
    ]
    return replace(refit(calibrations, guesses, slots), cautions=cautions)


METHODS = [
    Method(
        name="validation",
        verb="regcal",
        title="Validation regression calibration",
        estimate=estimate,
        covariates=("Validation",),
        features=frozenset({"several", "interaction", "auxiliary"}),
        inference=("sandwich", "delta", "zerovar", "bootstrap"),
        assumes=frozenset({"nondifferential", "representative", "small effect"}),
    )
]
