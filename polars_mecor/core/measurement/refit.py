"""Fit the outcome on calibrated values whose formula differs between strata."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import apply, combine
from polars_mecor.core.measurement.calibration import Calibrations
from polars_mecor.core.model import Stratum
from polars_mecor.core.stages.inputs import Correction
from polars_mecor.core.stages.quantities import Values

Guesses: TypeAlias = Callable[[Values], Callable[[Stratum], Array]]
"""In each stratum, the calibrated values as variables: shape (..., studies, entries)."""


def refit(calibrations: Calibrations, guesses: Guesses, slots: tuple[int, ...]) -> Correction:
    """The fit solves Σ x r = 0, where x = A z and r is the residual. When the calibration moves A, β moves by

        dβ = I⁻¹ Σ (dA z r + x (∂r/∂η) β' dA z),

    where I is the information and η the linear predictor. The formula carries that term, so its derivatives are exact.
    """
    data = calibrations.data
    prone, strata = data.model.prone, list(data.moments.sums)
    own = np.eye(data.model.outcome)[prone]
    others = data.terms * (1 - own.sum(axis=0))[:, None]
    calibrated = guesses(Values())
    fitted: Mapping[Stratum, Array] = {stratum: calibrated(stratum) for stratum in strata}
    outcome = data.fit_outcome(lambda stratum: others + own.T @ fitted[stratum])
    slopes = outcome.coefficients.value[:, prone]

    def coefficients(at: Values) -> Array:
        value, moved = at[outcome.coefficients], guesses(at)
        if not at.perturbed:
            return value
        assert outcome.inverse and outcome.slopes
        for stratum in strata:
            change = moved(stratum) - fitted[stratum]
            residuals, sensitivity = outcome.slopes(stratum)
            equations = apply(change, residuals) @ own - apply(sensitivity, combine(slopes, change))
            value = value + apply(outcome.inverse(), equations)
        return value

    return calibrations.correction(coefficients, outcome.coefficients, calibrated, slots)
