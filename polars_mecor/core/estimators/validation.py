"""Validation regression calibration (Carroll, Ruppert, Stefanski and Crainiceanu 2006).

The outcome is fitted on the reference where it is observed, and on the calibrated value elsewhere.
"""

from collections.abc import Callable

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.measurement.calibration import calibrate
from polars_mecor.core.measurement.refit import refit
from polars_mecor.core.model import Stratum
from polars_mecor.core.stages.inputs import Correction, Data
from polars_mecor.core.stages.quantities import Values


def estimate(data: Data) -> Correction:
    calibrations = calibrate(data)
    measures = [study.measures for study in data.model.studies if study.measures]
    slots = tuple(each.slot for each in measures)
    references = data.model.unit[[each.first for each in measures]]

    def guesses(at: Values) -> Callable[[Stratum], Array]:
        calibrated = calibrations.loadings(at)
        return lambda stratum: np.where(np.take(stratum, slots)[:, None] > 0, references, calibrated)

    return refit(calibrations, guesses, slots)
