"""What a raked fit shows beside its estimate: the subset by itself, agreement, and the precision of other subsets."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import diagonal
from polars_mecor.core.estimators.raking.group import Group
from polars_mecor.core.estimators.raking.phases import TwoPhase
from polars_mecor.core.estimators.raking.precision import Forecast, forecasts
from polars_mecor.core.estimators.raking.variance import sandwich
from polars_mecor.core.inference.intervals import Estimate, wald
from polars_mecor.core.model import ErrorProne


@dataclass(kw_only=True)
class Agreement:
    """A category's substitute against its true value. Arrays have shape (group, true level, substitute's level)."""

    study: ErrorProne
    levels: tuple[str, ...]
    rounded: bool
    """Whether the substitute is a probability, which was cut at one half."""
    counts: Array
    shares: Array
    """Of each true level, weighted to stand for all rows."""


@dataclass(kw_only=True)
class Report:
    alone: Estimate
    """The fit to the subset by itself."""
    equivalent: Array
    """Shape (group, terms): how many validated rows would by themselves be as precise as the raked fit."""
    agreements: list[Agreement]
    forecasts: Mapping[int, Forecast]


def report(phases: TwoPhase, groups: Mapping[int, Group], covariance: Array) -> Report:
    alone = {number: bare for number, group in groups.items() if (bare := group.alone()).fitted}
    value, sizes = np.full(covariance.shape[:2], np.nan), np.full((len(covariance), 1), np.nan)
    for number, group in alone.items():
        value[number], sizes[number] = group.value, len(group.rows)
    own, df = sandwich(phases.inputs.without_problems(), phases, alone)
    found = (_agreement(phases, groups, study) for study in phases.inputs.model.studies)
    return Report(
        alone=wald(value[None], own[None], phases.job.options.alpha, df[None]),
        equivalent=np.where(diagonal(covariance) > 0, sizes * diagonal(own) / diagonal(covariance), np.nan),
        agreements=[each for each in found if each],
        forecasts=forecasts(phases, groups, diagonal(covariance)),
    )


def _agreement(phases: TwoPhase, groups: Mapping[int, Group], study: ErrorProne) -> Agreement | None:
    """None unless it is a category, or a number whose true values are 0 and 1."""
    if (labels := phases.labels(study)) is None:
        return None
    rows, origin, size = phases.rows, phases.inputs.totals.origin, len(labels.levels)
    place = labels.true * size + labels.measured
    counts, weights = np.full((2, len(origin), size, size), np.nan)
    for number, group in groups.items():
        own = place[rows.span(number)]
        counts[number] = np.bincount(own, minlength=size**2).reshape(size, size)
        weights[number] = np.bincount(own, group.margins.start, size**2).reshape(size, size)
    return Agreement(
        study=study,
        levels=labels.levels,
        rounded=labels.rounded,
        counts=counts,
        shares=weights / weights.sum(axis=-1, keepdims=True),
    )
