"""Fit the outcome on calibrated values whose quantity differs between patterns."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import apply, combine, join
from polars_mecor.core.measurement.calibration import Calibrations
from polars_mecor.core.model import Pattern
from polars_mecor.core.stages.correction import Correction
from polars_mecor.core.stages.inputs import OutcomeFit
from polars_mecor.core.stages.quantities import Values

Guesses: TypeAlias = Callable[[Values], Callable[[Pattern], Array]]
"""In each pattern, the calibrated values as variables: shape (..., studies, entries)."""


def refit(calibrations: Calibrations, guesses: Guesses, slots: tuple[int, ...]) -> Correction:
    """The fit solves Σ x r = 0, where x = A z and r is the residual. When the calibration moves A, β moves by

        dβ = I⁻¹ Σ (dA z r + x (∂r/∂η) β' dA z),

    where I is the information and η the linear predictor. The quantity carries that term, so its derivatives are exact.
    """
    inputs = calibrations.inputs
    model, patterns = inputs.model, list(inputs.totals.sums)
    prone = [*model.prone, *model.interactions]
    own = np.eye(model.n_terms)[prone]
    others = inputs.terms * (1 - own.sum(axis=0))[:, None]
    calibrated = guesses(Values())
    guessed = {pattern: with_interactions(calibrations, calibrated(pattern)) for pattern in patterns}

    def fit(scenario: int) -> tuple[OutcomeFit, dict[Pattern, Array]]:
        # An impossible assumption mustn't fail the group's other scenarios, so the terms as measured stand in.
        failed = (inputs.problems.failed[scenario] & ~inputs.problems.lost)[:, None, None]
        rows = {
            pattern: np.where(failed, inputs.terms[prone], _of_scenario(each, scenario).reshape(each.shape[-3:]))
            for pattern, each in guessed.items()
        }
        return inputs.fit_outcome(lambda pattern: others + own.T @ rows[pattern]), rows

    fits = [fit(scenario) for scenario in range(model.n_scenarios)]

    def coefficients(at: Values) -> Array:
        values, moved = [at[outcome.coefficients] for outcome, _ in fits], guesses(at)
        for pattern in patterns if at.perturbed else ():
            products = with_interactions(calibrations, moved(pattern))
            for scenario, (outcome, rows) in enumerate(fits):
                assert outcome.inverse and outcome.slopes
                change, slopes = _of_scenario(products, scenario) - rows[pattern], outcome.coefficients.value[:, prone]
                residuals, sensitivity = outcome.slopes(pattern)
                equations = apply(change, residuals) @ own - apply(sensitivity, combine(slopes, change))
                values[scenario] = values[scenario] + apply(outcome.inverse(), equations)
        return values[0] if len(values) == 1 else join([each if each.ndim > 2 else each[None] for each in values], -3)

    return calibrations.correction(coefficients, fits[0][0].coefficients, calibrated, slots)


def _of_scenario(variables: Array, scenario: int) -> Array:
    return variables[..., [scenario], :, :, :] if variables.ndim > 3 and variables.shape[-4] > 1 else variables


def with_interactions(calibrations: Calibrations, guesses: Array) -> Array:
    """Follow the calibrated values with each one's products with its modifiers, measured from their centres."""
    model, origin = calibrations.inputs.model, calibrations.inputs.totals.origin
    rows = [guesses]
    for a, study in enumerate(model.studies):
        guess, centre = guesses[..., a, None, :], calibrations.centres[:, study.entry, None, None]
        for modifier in study.interactions.values():
            shifts = origin[:, modifier, None, None] * guess + centre * model.identity[modifier]
            rows.append(model.layouts[0].times(guess, modifier) + shifts)
    return join(rows, axis=-2)
