"""What a fit leaves behind."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np

from polars_mecor.cautions import Caution
from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.extrapolation import SimexCurve
from polars_mecor.core.assumptions.testing import Findings
from polars_mecor.core.diagnostics import Diagnosis
from polars_mecor.core.inference.intervals import Estimate
from polars_mecor.core.measurement.random_error import mean_share
from polars_mecor.core.model import Model, Pattern
from polars_mecor.core.stages.correction import Correction
from polars_mecor.core.stages.inputs import Inputs

MOST_CALIBRATIONS = 1024
USUAL_REPLICATES = 20


@dataclass(kw_only=True)
class Details:
    """What a `Fit` reports beyond the coefficients."""

    error_model: Estimate | None
    attenuation: Estimate | None
    """One for each diagnosis."""
    calibrated: Mapping[Pattern, Array]
    """By the counts in `slots`: the calibrated values as loadings on z, uncentred. Empty under a sensitivity grid.

    A loading on an entry that is centred within strata is one on minus its shift alone.
    """
    slots: tuple[int, ...]
    typical_error: Mapping[int, Array]
    """By its entry, for a covariate whose rows differ in precision and share one calibration: the error that this
    calibration is for, as a variance or as a share of one reading's."""
    residual_sd: Array
    report: object
    """As `Correction.report`."""


@dataclass(kw_only=True)
class Solution:
    """All that was found, as arrays with leading axes (scenario, group). It holds no rows."""

    model: Model
    coefficients: Mapping[str, Estimate]
    """By kind of inference."""
    naive: Estimate
    rows: Array
    absent: Array
    unbounded: Array
    """As `Problems.unbounded`."""
    withheld: Array | bool
    """As `Correction.withheld`."""
    levels: list[Array]
    """For each factor, which levels each group holds."""
    failed: Array
    reasons: Mapping[tuple[int, int], str]
    """Why some of the failed fits failed."""
    diagnoses: list[Diagnosis]
    findings: Findings
    clusters: Array | None
    """As `Sample.n_clusters`."""
    curve: SimexCurve | None
    details: Details | None
    cautions: Sequence[Caution]


def details(inputs: Inputs, correction: Correction, found: Mapping[str, Estimate], gridded: bool) -> Details:
    fit = inputs.without_problems().least_squares
    residual_sd = np.sqrt(fit.dispersion * fit.rows / fit.weight) if inputs.family.linear else np.full(1, np.nan)
    calibrated = {} if gridded or correction.calibrated is None else _calibrations(inputs, correction)
    return Details(
        error_model=found.get("error_model"),
        attenuation=found.get("attenuation"),
        calibrated=calibrated,
        slots=correction.slots,
        typical_error=dict(_typical_errors(inputs, correction)),
        residual_sd=residual_sd,
        report=correction.report() if correction.report else None,
    )


def _typical_errors(inputs: Inputs, correction: Correction) -> Iterator[tuple[int, Array]]:
    total = inputs.totals.pooled()
    for study in inputs.model.studies:
        measures = study.measures
        if study.row_sd is not None:
            yield study.entry, total.products[:, study.row_sd, study.row_sd] / total.weight
        elif measures and study.kind == "Replicates" and measures.slot not in correction.slots:
            share = mean_share(inputs.totals, measures.slot) if measures.averaged else np.ones_like(total.weight)
            yield study.entry, share


def _calibrations(inputs: Inputs, correction: Correction) -> dict[Pattern, Array]:
    patterns, slots = list(inputs.totals.sums), correction.slots
    assert correction.calibrated is not None
    calibrated = {}
    for counts in _likely_counts(patterns, slots):
        by_slot = dict(zip(slots, counts, strict=True))
        loadings = correction.calibrated(tuple(by_slot.get(slot, 0) for slot in range(len(patterns[0]))))
        for view in inputs.totals.layout.views.values():
            loadings = loadings + loadings[..., list(view.centred.values())] @ inputs.model.identity[list(view.centred)]
        loadings = loadings - loadings @ inputs.totals.origin[:, :, None] * inputs.model.identity[0]
        calibrated[counts] = loadings.reshape(loadings.shape[-3:])
    return calibrated


def _likely_counts(patterns: Sequence[Pattern], slots: Sequence[int]) -> Iterable[Pattern]:
    """Other rows may have counts that these didn't, so cover all up to the largest and more, if that is practical."""
    largest = [max(1, *(pattern[slot] for pattern in patterns)) for slot in slots]
    if len(largest) == 1 and largest[0] > 1:
        largest = [max(largest[0], USUAL_REPLICATES)]
    if prod(most + 1 for most in largest) <= MOST_CALIBRATIONS:
        return product(*(range(most + 1) for most in largest))
    return {tuple(pattern[slot] for slot in slots) for pattern in patterns}
