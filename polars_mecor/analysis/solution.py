"""What a fit leaves behind."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from polars_mecor.analysis.spread import Spread
from polars_mecor.calibration.interactions import mean_slope
from polars_mecor.calibration.random_error import mean_share
from polars_mecor.cautions import Caution
from polars_mecor.checks.approximation import unexplained_variance
from polars_mecor.checks.strength import Diagnosis
from polars_mecor.checks.testing import Findings
from polars_mecor.contract import ErrorModel
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import evaluate
from polars_mecor.inference.intervals import Estimate
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import diagonal, stack
from polars_mecor.rows.model import Model, Pattern

MOST_CALIBRATIONS = 1024
"""The most patterns for which calibrations are worked out in advance of rows that may have them."""


@dataclass(kw_only=True)
class Details:
    """What a `Fit` reports beyond the coefficients."""

    error_model: Estimate | None
    attenuation: Estimate | None
    """The attenuation factors, one for each diagnosis."""
    calibrated: Mapping[Pattern, Array]
    """The calibrated values as loadings on z measured from 0, by the counts in `slots`. A sensitivity grid has none.

    A loading on an entry that is centred within strata is one on minus its shift alone.
    """
    slots: tuple[int, ...]
    """The slots of a pattern on which the calibrated values depend."""
    typical_error: Mapping[int, Array]
    """The error that a covariate's one calibration is for, by its entry, if its rows differ in precision.

    It is a variance, or a share of one reading's variance.
    """
    spreads: Mapping[int, Spread]
    """Where each numeric covariate's values lie, by its entry. It is empty if that would have cost a pass."""
    residual_sd: Array
    yes_or_no: Array
    """Marks, by (group, entry), the entries of z that are only ever 0 or 1."""
    unexplained: Array | None
    """The true covariates' covariance about their calibrations, with shape (scenario, group, studies, studies)."""


@dataclass(kw_only=True)
class Solution:
    """All that was found, as arrays with leading axes (scenario, group). It holds no rows."""

    model: Model
    coefficients: Mapping[str, Estimate]
    """The corrected coefficients, by kind of inference."""
    naive: Estimate
    rows: Array
    """Each group's number of complete rows."""
    absent: Array
    """Marks the terms that have no coefficient in a group."""
    unbounded: Array
    """Marks the coefficients that are infinite or undefined in fits whose others stand."""
    withheld: Array
    """Marks the coefficients that a subset can't give, though the naive fit may."""
    levels: list[Array]
    """For each factor, which levels each group holds."""
    failed: Array
    reasons: Mapping[tuple[int, int], str]
    """Why some of the failed fits failed, by (scenario, group)."""
    diagnoses: list[Diagnosis]
    findings: Findings
    clusters: Array | None
    """Each group's number of clusters: those with any row, then those with a row of each subset."""
    report: object
    """Whatever else the method has to show."""
    details: Details | None
    cautions: Sequence[Caution]
    other_clusters: Array | None = None
    """With two-way clusters, each group's larger count. `clusters` has the smaller."""
    slope_alone: bool = False
    """Whether the model of the error was assumed, and only its slope was given."""

    def from_slope_alone(self) -> "Solution":
        """Withhold all that rests on the other coefficients of an assumed model, which were fitted as 0.

        A covariate's slope λ gives only β = β* / λ for that covariate. An outcome's gives every β but the intercept.
        """
        terms, outcome = np.arange(self.model.n_terms), self.model.error_in_outcome
        slope = 1 if outcome else self.model.studies[0].entry
        details = self.details
        if details and (error := details.error_model):
            value = np.where(np.arange(error.value.shape[-1]) == slope, error.value, np.nan)
            details = replace(details, error_model=replace(error, value=value), calibrated={}, spreads={})
        withheld = self.withheld | (terms == 0 if outcome else terms != slope)
        return replace(self, withheld=withheld, details=details, slope_alone=True)

    def thinned(self) -> "Solution":
        """Cut the spreads down to a size that doesn't grow with the rows. Solutions can't be joined after that."""
        if self.details is None:
            return self
        spreads = {entry: spread.thinned() for entry, spread in self.details.spreads.items()}
        return replace(self, details=replace(self.details, spreads=spreads))


def details(
    inputs: Inputs,
    error: ErrorModel,
    estimates: Mapping[str, Estimate],
    spreads: Mapping[int, Spread],
    gridded: bool,
) -> Details:
    """Gather what a `Fit` reports beyond the coefficients. `estimates` holds the targets, by name."""
    fit = inputs.without_problems().least_squares
    residual_sd = np.sqrt(fit.dispersion * fit.rows / fit.weight) if inputs.family.linear else np.full(1, np.nan)
    calibrated = {} if gridded or error.calibrated is None else _calibrations(inputs, error)
    return Details(
        error_model=estimates.get("error_model"),
        attenuation=estimates.get("attenuation"),
        calibrated=calibrated,
        slots=error.slots,
        typical_error=dict(_typical_errors(inputs, error)),
        spreads=spreads,
        residual_sd=residual_sd,
        yes_or_no=inputs.totals.two_valued.yes_or_no,
        unexplained=_unexplained(inputs, error),
    )


def _unexplained(inputs: Inputs, error: ErrorModel) -> Array | None:
    """Give the covariance V of the true covariates about their calibrations, if the outcome's mean depends on that.

    Let λ_ab be the slope of covariate a's calibration on the substitute of b. If the substitutes' errors are
    independent, then V_ab = λ_ab V_bb / λ_bb.
    """
    model, family = inputs.model, inputs.family
    if not (error.coefficients and family.intercept) or (family.linear and not model.curve):
        return None
    calibrations = evaluate(error.coefficients)
    calibrations = calibrations.reshape(*calibrations.shape[:-1], len(model.studies), -1)
    slopes = calibrations @ stack([mean_slope(inputs, study, calibrations.shape[-1]) for study in model.studies]).mT
    own = [unexplained_variance(inputs, study, slopes[..., a, a]) for a, study in enumerate(model.studies)]
    covariance = slopes * (np.stack(np.broadcast_arrays(*own), axis=-1).clip(0) / diagonal(slopes))[..., None, :]
    return np.broadcast_to(covariance + covariance.mT, (*inputs.problems.failed.shape, *slopes.shape[-2:])) / 2


def _typical_errors(inputs: Inputs, error: ErrorModel) -> Iterator[tuple[int, Array]]:
    """Give the entry and mean error of each covariate whose rows differ in precision but share one calibration."""
    total = inputs.totals.pooled()
    for study in inputs.model.studies:
        measures = study.measures
        if study.row_sd is not None:
            yield study.entry, total.products[:, study.row_sd, study.row_sd] / total.weight
        elif measures and study.kind == "Replicates" and measures.slot not in error.slots:
            share = mean_share(inputs.totals, measures.slot) if measures.averaged else np.ones_like(total.weight)
            yield study.entry, share


def _calibrations(inputs: Inputs, error: ErrorModel) -> dict[Pattern, Array]:
    """Give the calibrated values as loadings that apply to new rows, for each likely set of counts."""
    assert error.calibrated is not None
    patterns = list(inputs.totals.sums)
    calibrated = {}
    for counts in _likely_counts(patterns, error.slots):
        by_slot = dict(zip(error.slots, counts, strict=True))
        pattern = tuple(by_slot.get(slot, 0) for slot in range(len(patterns[0])))
        loadings = _on_raw_entries(inputs, error.calibrated(pattern))
        calibrated[counts] = loadings.reshape(loadings.shape[-3:])
    return calibrated


def _on_raw_entries(inputs: Inputs, loadings: Array) -> Array:
    """Give each entry the loading of its copy centred within strata too, and move the origins into the intercept."""
    identity = inputs.model.identity
    for view in inputs.totals.layout.views.values():
        loadings = loadings + loadings[..., list(view.centred.values())] @ identity[list(view.centred)]
    return loadings - loadings @ inputs.totals.origin[:, :, None] * identity[0]


def _likely_counts(patterns: Sequence[Pattern], slots: Sequence[int]) -> Iterable[Pattern]:
    """List the counts of 0 or 1 in some slots, from whose calibrations those for any counts follow.

    If there are too many, list those like these patterns, and those with at most one 0.
    """
    if 2 ** len(slots) <= MOST_CALIBRATIONS:
        return product((0, 1), repeat=len(slots))
    nearly_full = {tuple(int(slot != empty) for slot in slots) for empty in (None, *slots)}
    return nearly_full | {tuple(min(pattern[slot], 1) for slot in slots) for pattern in patterns}
