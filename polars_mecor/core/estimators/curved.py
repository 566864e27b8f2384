"""Regression calibration for a curve in an error-prone covariate.

The true value is calibrated on a curve in the substitute, m = γ′d, and the outcome is then fitted on a curve in m. A
straight calibration would turn a true line into a curve wherever the exposure is skewed.

The fit solves Σ x r = 0, where x holds the terms and r is the residual. When γ moves, so does each row's m, and with it

    dβ = I⁻¹ Σ (ẋ r + x (∂r/∂η) β′ẋ) d′ dγ,

where ẋ is the derivative of x in m, I the information and η the linear predictor. The estimate carries that term, so
its standard errors allow for the calibration. A resample keeps the rows' m, and moves by that term too.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import apply, combine
from polars_mecor.core.bases.functions import BasisFunction, evaluate
from polars_mecor.core.estimators.method import Job
from polars_mecor.core.families.glm import Glm
from polars_mecor.core.measurement.calibration import Calibrations, calibrate
from polars_mecor.core.model import Model
from polars_mecor.core.scan.tiles import Tile
from polars_mecor.core.stages.correction import Correction
from polars_mecor.core.stages.inputs import Inputs, OutcomeFit
from polars_mecor.core.stages.quantities import Values


@dataclass(frozen=True)
class _Linearisation:
    """How each group's fit moves with its calibrations."""

    calibrations: Array
    """The fitted γ, with shape (groups, studies, predictors)."""
    slopes: Array
    """The derivative of β in γ, with shape (groups, terms, studies × predictors)."""


def estimate(inputs: Inputs, job: Job) -> Correction:
    """Fit the outcome on the curve in the calibrated value, and on any other study's calibrated value."""
    calibrations = calibrate(inputs)
    rows = calibrations.rows(Values())
    design = _design(inputs, rows)
    fit = inputs.fit_outcome(lambda pattern: design)
    whole = _Linearisation(rows, _slopes(inputs, design, fit))
    return replace(_correction(calibrations, fit, whole), of_resamples=partial(_of_resamples, whole))


def _of_resamples(whole: _Linearisation, inputs: Inputs) -> Correction:
    """Calibrate and fit some resamples, in which the calibrated values stay as the whole sample gave them."""
    own = _Linearisation(whole.calibrations[inputs.groups], whole.slopes[inputs.groups])
    design = _design(inputs, own.calibrations)
    return _correction(calibrate(inputs), inputs.fit_outcome(lambda pattern: design), own)


def _design(inputs: Inputs, calibrations: Array) -> Array:
    """Give the corrected terms as variables, with shape (batch, terms, entries)."""
    model = inputs.model
    assert model.curve is not None and model.curved is not None
    design = np.tile(inputs.terms, (inputs.totals.batch, 1, 1))
    design[:, model.prone] = calibrations @ inputs.predictors()
    design[:, model.curved.terms] = model.identity[list(model.curve.columns)]
    return design


def _correction(calibrations: Calibrations, fit: OutcomeFit, linearised: _Linearisation) -> Correction:
    """Give the fit, plus what it gains when the calibrations differ from those that its terms were made with."""
    inputs, model = calibrations.inputs, calibrations.inputs.model
    assert model.curve is not None and model.curved is not None

    def coefficients(at: Values) -> Array:
        moved = calibrations.rows(at) - linearised.calibrations
        return at[fit.coefficients] + apply(linearised.slopes, moved.reshape(*moved.shape[:-2], -1))

    centres = calibrations.centres.copy()
    centres[:, model.curved.terms] = inputs.totals.origin[:, model.curve.columns]
    straight = calibrations.correction(coefficients, fit.coefficients)
    return replace(straight, coefficients=inputs.uncentred(coefficients, centres))


def _slopes(inputs: Inputs, design: Array, fit: OutcomeFit) -> Array:
    """Find the derivative of the coefficients in the calibrations' coefficients, with one pass over the rows."""
    model, layout = inputs.model, inputs.totals.layout
    assert fit.inverse is not None and model.curve is not None
    sums = _Sums(model, model.curve.true, inputs.totals.origin, np.nan_to_num(fit.coefficients.value))
    if inputs.fitter.rows is not None:
        with_entries = sums.of_held_rows(inputs, design)
    else:
        assert isinstance(inputs.family, Glm)
        outcome = layout.centred(model.identity[model.outcome])
        with_entries = inputs.fitter.scan(partial(sums.of_tiles, inputs.family, layout.centred(design), outcome))
    # Within strata, a change of slope turns each stratum's calibration about that stratum's own means.
    by_study = [
        with_entries[:, a] @ layout.centred(inputs.predictors(), None if study.sample else study.subset).T
        for a, study in enumerate(model.studies)
    ]
    return fit.inverse() @ np.concatenate(by_study, axis=-1)


@dataclass
class _Sums:
    """Adds up Σ (ẋ r + x (∂r/∂η) β′ẋ) z′ for each study, with shape (groups, studies, terms, entries)."""

    model: Model
    bends: Sequence[BasisFunction]
    origin: Array
    coefficients: Array

    def _zeros(self) -> Array:
        return np.zeros((len(self.origin), len(self.model.studies), self.model.n_terms, len(self.model.identity)))

    def of_held_rows(self, inputs: Inputs, design: Array) -> Array:
        """Add up the rows that a fitter holds, whose likelihood may link them."""
        total = self._zeros()
        for group, rows, _ in inputs.fitter.members(inputs):
            likelihood, own = inputs.family.likelihood(self.model, rows), np.array([group])
            terms = likelihood.row_terms(design[own] @ rows.z, rows.weight[None], self.coefficients[own])
            total[own] = self._of_panes(
                own, rows.z[None], terms.residual * rows.weight, terms.sensitivity * rows.weight
            )
        return total

    def of_tiles(self, family: Glm, design: Array, outcome: Array, stream: Iterable[Tile]) -> Array:
        """Add up independent rows, given the terms and the outcome as variables."""
        total = self._zeros()
        for tile in stream:
            x, weight = tile.for_panes(design) @ tile.z, tile.real_weight
            predictor = combine(tile.for_panes(self.coefficients), x)
            if self.model.offset is not None:
                predictor += tile.z[:, self.model.offset]
            residual, information = family.row_scores(outcome @ tile.z, predictor)
            x *= (information * weight)[:, None]
            tile.add_to(total, self._of_panes(tile.group, tile.z, residual * weight, x))
        return total

    def _of_panes(self, group: Array, z: Array, residual: Array, sensitivity: Array) -> Array:
        """Add up each pane, given its rows' weighted r and their weighted −x ∂r/∂η."""
        assert self.model.curve is not None and self.model.curve.calibrated is not None
        entry, coefficients = self.model.curve.calibrated, self.coefficients[group]
        by_study = []
        for study in self.model.studies:
            derivatives: list[Array | float] = [1.0]
            if study.bends:
                derivatives += evaluate(self.bends, z[:, entry] + self.origin[group, entry, None], slope=True)
            slope = sum(coefficients[:, [term]] * each for term, each in zip(study.terms, derivatives, strict=True))
            equations = sensitivity * -np.asarray(slope)[:, None]
            for term, derivative in zip(study.terms, derivatives, strict=True):
                equations[:, term] += derivative * residual
            by_study.append(equations @ z.mT)
        return np.stack(by_study, axis=1)
