"""How strong is the calibration? These figures go into `diagnostics()`, and a weak one gets a warning."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polars_mecor.calibration.random_error import RandomError
from polars_mecor.calibration.replicates import Replicated
from polars_mecor.contract import WEAK_F, Strength
from polars_mecor.errors import WeakCalibrationWarning
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import evaluate
from polars_mecor.inference.intervals import Estimate
from polars_mecor.numerics.arrays import Array
from polars_mecor.rows.model import ErrorProne


@dataclass
class Diagnosis:
    """The figures on one error-prone variable. Arrays have a value for each group, and NaN where there is none."""

    study: ErrorProne
    label: str
    validated: Array
    """The number of rows in its subset."""
    f_statistic: Array
    """The F statistic of the substitute's relation to the true value."""
    partial_r2: Array
    between: Array
    """The replicates' variance between people."""
    within: Array
    """The replicates' variance within a person."""


def diagnoses(
    inputs: Inputs, strengths: Sequence[Strength], robust: Estimate | None, detailed: bool
) -> list[Diagnosis]:
    """Diagnose each error-prone variable, and warn of those whose calibration is weak.

    `robust` holds the attenuation factors with their sandwich variances, if the F statistics must use those. The
    variances of replicates are left out unless the fit is `detailed`.
    """
    results = []
    for place, strength in enumerate(strengths):
        study, f = strength.study, strength.f_statistic
        validated = between = within = np.full(1, np.nan)
        if measures := study.measures:
            totals = inputs.samples[study.sample]
            validated = totals.pooled(inputs.design(study).patterns).rows
            if detailed and measures.sum_of_squares is not None and totals.patterns(measures.slot, 2):
                between, within = _variances(inputs, study)
        if robust is not None:
            f = np.where(np.isnan(f), f, robust.statistic[0, :, place] ** 2)
        _warn_if_weak(inputs, strength.label, np.full(inputs.totals.batch, f))
        results.append(Diagnosis(study, strength.label, validated, f, strength.partial_r2, between, within))
    return results


def _warn_if_weak(inputs: Inputs, label: str, f: Array) -> None:
    """Warn of a substitute that says too little of the true value for a symmetric interval."""

    def words(_: int, group: int) -> str:
        return (
            f"The calibration of {label!r} is weak{{groups}}: F = {f[group]:.1f}, below {WEAK_F}. The "
            "correction divides by an uncertain slope, so a symmetric interval can mislead. Measure more rows, or "
            "report the bootstrap or the Fieller interval (inference='fieller', for the standard method in a linear "
            "model with one error-prone variable and a simple random sample)."
        )

    inputs.problems.warn(WeakCalibrationWarning, f < WEAK_F, words, topic=f"weak {label}")


def _variances(inputs: Inputs, study: ErrorProne) -> tuple[Array, Array]:
    """Estimate the variances of replicates, between and within people.

    A lone replicate is enough for some fits, so a failure here gives NaN and is not flagged.
    """
    quiet = inputs.without_problems()
    true = Replicated(quiet, RandomError(quiet, [study]))
    unknown = quiet.problems.all_failed | bool(study.measures and study.measures.selection)
    between, within = (
        np.where(unknown, np.nan, evaluate(variance)[:, 0, 0]) for variance in (true.covariance, true.error.covariance)
    )
    return between, within
