"""What a raked fit shows beside its estimate: the subset by itself, agreement, and the precision of other subsets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from polars_mecor.inference.floor import at_least
from polars_mecor.inference.intervals import Estimate, wald
from polars_mecor.inference.reach import NORMAL_QUANTILE, Reach
from polars_mecor.methods.debias.calibration import SubsetCalibration, calibration
from polars_mecor.methods.debias.floor import least_reach
from polars_mecor.methods.debias.precision import Forecast, forecasts
from polars_mecor.methods.debias.raked_fit import Subsets
from polars_mecor.methods.debias.two_phase import TwoPhase
from polars_mecor.methods.debias.variance import sandwich
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import diagonal
from polars_mecor.rows.model import ErrorProne

ORIGIN_TOLERANCE = 1e-12
"""The most by which measuring a value from its origin, and adding that back, may have changed it."""


@dataclass(kw_only=True)
class Agreement:
    """A category's substitute against its true value. Arrays have shape (group, true level, substitute's level)."""

    study: ErrorProne
    levels: tuple[str, ...]
    rounded: bool
    """Whether the substitute is a probability, which was cut at one half."""
    counts: Array
    """The numbers of validated rows."""
    shares: Array
    """The share of each true level that the substitute puts at each level, weighted to stand for all rows."""


@dataclass(kw_only=True)
class Report:
    """What a raked fit shows about its validation subset."""

    alone: Estimate
    """The fit to the subset by itself."""
    equivalent: Array
    """Shape (group, terms): how many validated rows would by themselves be as precise as the raked fit."""
    agreements: list[Agreement]
    forecasts: Mapping[int, Forecast]
    calibration: SubsetCalibration | None


def report(phases: TwoPhase, batches: Sequence[Subsets], raked: tuple[Array, Array], least: Reach) -> Report:
    """Fit each group's subset by itself, and compare it with the raked fit.

    The subset's n rows are worth n × (their variance alone) / (the raked variance). `raked` holds the raked fit's
    covariance and degrees of freedom, and `least` the floor for its intervals.
    """
    alone = [part for batch in batches for part in batch.alone.marked(batch.alone.fitted)]
    value = np.full(raked[1].shape, np.nan)
    n_validated = np.full((len(value), 1), np.nan)
    for batch in alone:
        value[batch.groups], n_validated[batch.groups, 0] = batch.value, batch.rows.sizes

    def estimate(covariance: Array, df: Array, least: Reach) -> Estimate:
        alpha = phases.job.options.alpha
        return at_least(wald(value[None], covariance[None], alpha, df[None]), least, alpha)

    by_itself = estimate(*sandwich(phases.inputs.without_problems(), phases, alone), least_reach(phases, alone))
    with_floor = estimate(*raked, least).covariance
    assert with_floor is not None
    variance = diagonal(with_floor[0])
    floor = (least.limits(np.eye(phases.inputs.model.n_terms))[0].max(axis=0)[0] / NORMAL_QUANTILE) ** 2
    fitted = np.isin(np.arange(len(value)), [number for batch in batches for number in batch.groups.tolist()])
    agreements = (_agreement(phases, fitted, study) for study in phases.inputs.model.studies)
    return Report(
        alone=by_itself,
        equivalent=np.where(variance > 0, n_validated * by_itself.std_error[0] ** 2 / variance, np.nan),
        agreements=[agreement for agreement in agreements if agreement],
        forecasts=forecasts(phases, batches, diagonal(raked[0]), np.minimum(floor, variance)),
        calibration=calibration(phases.inputs, phases.job, phases.rows),
    )


def _agreement(phases: TwoPhase, fitted: Array, study: ErrorProne) -> Agreement | None:
    """Tabulate a substitute against its true value, if that is a category or a number that is 0 or 1."""
    assert study.measures is not None
    rows, origin = phases.rows, phases.inputs.totals.origin
    measured, true = (rows.z[j] + origin[rows.group, j] for j in (study.entry, study.measures.first))
    is_chance = (abs(measured - 0.5) <= 0.5 + ORIGIN_TOLERANCE).all()
    if not (study.levels or (study.scale.kind == "yes or no" and is_chance)):
        return None
    levels, nearest = study.levels or ("0", "1"), np.floor(measured + 0.5).astype(np.intp)
    counts, weights = np.zeros((2, len(origin), len(levels), len(levels)))
    for table, values in ((counts, 1.0), (weights, phases.start)):
        np.add.at(table, (rows.group, true.round().astype(np.intp), nearest), values)
        table[~fitted] = np.nan
    rounded = bool((abs(nearest - measured) > ORIGIN_TOLERANCE).any())
    shares = weights / weights.sum(axis=-1, keepdims=True)
    return Agreement(study=study, levels=levels, rounded=rounded, counts=counts, shares=shares)
