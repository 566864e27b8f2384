"""Fit the outcome on calibrated values whose formula differs between patterns, as when people's replicates do."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from polars_mecor.calibration.calibrate import Calibrations
from polars_mecor.contract import Correction
from polars_mecor.fitting.quantities import Component, Values
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, combine, join
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.model import Pattern

Guesses: TypeAlias = Callable[[Values], Callable[[Pattern], Array]]
"""Gives, for each pattern, the calibrated values as variables: shape (..., studies, entries)."""


@dataclass(kw_only=True)
class Refit(Correction):
    """A correction that is a fit of the outcome on calibrated values. The two fields are of its first scenario."""

    design: Callable[[Pattern], Array]
    """Gives the terms with calibrated values, as variables."""
    fit: Component
    """Their coefficients, with the calibration taken as known."""


def refit(calibrations: Calibrations, guesses: Guesses, slots: tuple[int, ...]) -> Refit:
    """Fit the outcome on the calibrated values, which depend on the given `slots` of a pattern.

    The fit solves Σ w x r = 0, where a row has the weight w, the residual r and the terms x = A z. The loadings A have
    shape (terms, entries). When the calibration moves them by dA, the coefficients β move by

        dβ = I⁻¹ Σ w (dA z r + x (∂r/∂η) β′ dA z),

    where I is the information and η the linear predictor. The quantity carries that term, so its derivatives are exact.
    """
    inputs = calibrations.inputs
    calibrated = guesses(Values())
    by_pattern = {pattern: with_interactions(calibrations, calibrated(pattern)) for pattern in inputs.totals.sums}
    fits = [_CalibratedFit(calibrations, by_pattern, scenario) for scenario in range(inputs.model.n_scenarios)]

    def coefficients(at: Values) -> Array:
        values = [at[fit.outcome.coefficients] for fit in fits]
        moved_guesses = guesses(at)  # Even when nothing has moved, this tells `at` which components they rest on.
        if at.perturbed:
            for pattern in by_pattern:
                moved = with_interactions(calibrations, moved_guesses(pattern))
                values = [value + fit.change(pattern, moved) for value, fit in zip(values, fits, strict=True)]
        if len(values) == 1:
            return values[0]
        return join([value if value.ndim > 2 else value[None] for value in values], axis=-3)

    correction = calibrations.correction(coefficients, calibrated, slots)
    return Refit(**vars(correction), design=fits[0].design, fit=fits[0].outcome.coefficients)


class _CalibratedFit:
    """One scenario's fit of the outcome, with calibrated values in place of the terms that hold error."""

    def __init__(self, calibrations: Calibrations, calibrated: Mapping[Pattern, Array], scenario: int) -> None:
        inputs, model = calibrations.inputs, calibrations.inputs.model
        self._scenario = scenario
        self._prone = [*model.prone, *model.interactions]
        self._selector = np.eye(model.n_terms)[self._prone]
        error_free = inputs.terms * (1 - self._selector.sum(axis=0))[:, None]
        # An impossible assumption mustn't fail the group's other scenarios, so the terms as measured stand in.
        failed = (inputs.problems.failed[scenario] & ~inputs.problems.all_failed)[:, None, None]
        self._calibrated: dict[Pattern, Array] = {}
        for pattern, variables in calibrated.items():
            in_scenario = _of_scenario(variables, scenario).reshape(variables.shape[-3:])
            self._calibrated[pattern] = np.where(failed, inputs.terms[self._prone], in_scenario)
        self.design = lambda pattern: error_free + self._selector.T @ self._calibrated[pattern]
        self.outcome = inputs.fit_outcome(self.design, calibrations.centres)

    def change(self, pattern: Pattern, moved: Array) -> Array:
        """Give the change dβ in the coefficients when one pattern's calibrated values become `moved`."""
        outcome = self.outcome
        assert outcome.inverse and outcome.slopes
        shift = _of_scenario(moved, self._scenario) - self._calibrated[pattern]
        slopes = outcome.coefficients.value[:, self._prone]
        residuals, sensitivity = outcome.slopes(pattern)
        equations = matmul(apply(shift, residuals), self._selector) - apply(sensitivity, combine(slopes, shift))
        return apply(outcome.inverse(), equations)


def _of_scenario(variables: Array, scenario: int) -> Array:
    """Take one scenario's variables, keeping that axis. Those that all scenarios share stay as they are."""
    return variables[..., [scenario], :, :, :] if variables.ndim > 3 and variables.shape[-4] > 1 else variables


def with_interactions(calibrations: Calibrations, guesses: Array) -> Array:
    """Append to the calibrated values each one's products with its modifiers, as variables.

    The shape goes from (..., studies, entries) to (..., studies + interactions, entries). With x and s measured from
    their origins x₀ and s₀, the product measured from x₀ s₀ is x s + s₀ x + x₀ s.
    """
    model, origin = calibrations.inputs.model, calibrations.inputs.totals.origin
    rows = [guesses]
    for a, study in enumerate(model.studies):
        guess, centre = guesses[..., a, None, :], calibrations.centres[:, study.entry, None, None]
        for modifier in study.interactions.values():
            shifts = origin[:, modifier, None, None] * guess + centre * model.identity[modifier]
            rows.append(model.layouts[0].times(guess, modifier) + shifts)
    return join(rows, axis=-2)
