"""Fit the outcome on calibrated values whose quantity differs between patterns."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import apply, combine, join
from polars_mecor.core.measurement.calibration import Calibrations
from polars_mecor.core.model import Pattern
from polars_mecor.core.stages.inputs import Correction
from polars_mecor.core.stages.quantities import Values
from polars_mecor.errors import MecorError

Guesses: TypeAlias = Callable[[Values], Callable[[Pattern], Array]]
"""In each pattern, the calibrated values as variables: shape (..., studies, entries)."""


def refit(calibrations: Calibrations, guesses: Guesses, slots: tuple[int, ...]) -> Correction:
    """The fit solves Σ x r = 0, where x = A z and r is the residual. When the calibration moves A, β moves by

        dβ = I⁻¹ Σ (dA z r + x (∂r/∂η) β' dA z),

    where I is the information and η the linear predictor. The quantity carries that term, so its derivatives are exact.
    """
    inputs = calibrations.inputs
    model, patterns = inputs.model, list(inputs.totals.sums)
    prone = [*model.prone, *(term for study in model.studies for term in study.interactions)]
    own = np.eye(model.outcome)[prone]
    others = inputs.terms * (1 - own.sum(axis=0))[:, None]
    if model.n_scenarios > 1:
        raise MecorError(
            "With an interaction the outcome is fitted anew for each assumption, so a sensitivity grid is not "
            "available. Fit each assumed value in turn, or fit each level of the other variable with by=."
        )
    calibrated = guesses(Values())
    fitted = {pattern: _with_products(calibrations, calibrated(pattern)) for pattern in patterns}
    fitted = {pattern: each.reshape(each.shape[-3:]) for pattern, each in fitted.items()}
    outcome = inputs.fit_outcome(lambda pattern: others + own.T @ fitted[pattern])
    slopes = outcome.coefficients.value[:, prone]

    def coefficients(at: Values) -> Array:
        value, moved = at[outcome.coefficients], guesses(at)
        if not at.perturbed:
            return value
        assert outcome.inverse and outcome.slopes
        for pattern in patterns:
            change = _with_products(calibrations, moved(pattern)) - fitted[pattern]
            residuals, sensitivity = outcome.slopes(pattern)
            equations = apply(change, residuals) @ own - apply(sensitivity, combine(slopes, change))
            value = value + apply(outcome.inverse(), equations)
        return value

    return calibrations.correction(coefficients, outcome.coefficients, calibrated, slots)


def _with_products(calibrations: Calibrations, guesses: Array) -> Array:
    """Follow the calibrated values with each one's products with its modifiers, measured from their centres."""
    model, origin = calibrations.inputs.model, calibrations.inputs.totals.origin
    rows = [guesses]
    for a, study in enumerate(model.studies):
        guess, centre = guesses[..., a, None, :], calibrations.centres[:, study.entry, None, None]
        for modifier in study.interactions.values():
            shifts = origin[:, modifier, None, None] * guess + centre * model.identity[modifier]
            rows.append(model.layouts[0].times(guess, modifier) + shifts)
    return join(rows, axis=-2)
