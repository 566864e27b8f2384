"""Where each error-prone covariate's values lie: the default span of its curve, and the limits of what data support."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from polars_mecor.contract import ErrorModel
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.inference.fitted import Fitted
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.quantiles import MOST_BINS, Histogram
from polars_mecor.rows.model import ErrorProne, Pattern
from polars_mecor.rows.sample import note_all
from polars_mecor.rows.tiles import Tile

FEWER_BINS = 2048
"""The bins that are kept of more rows than a histogram can count exactly. They are enough for a chart, and quick."""
KEPT_SHARES = np.linspace(0, 1, 41)
"""The quantiles that a `Fit` keeps in place of the values: one at every 2.5%."""


@dataclass(frozen=True)
class Spread:
    """A covariate's calibrated values or, if the method has none, its references or else its substitutes."""

    histogram: Histogram
    """The values of all groups together."""
    low: Array
    """Each group's least value."""
    high: Array

    def __add__(self, other: "Spread") -> "Spread":
        return Spread(self.histogram + other.histogram, np.fmin(self.low, other.low), np.fmax(self.high, other.high))

    def thinned(self) -> "Spread":
        """Keep a few quantiles alone, which have those same quantiles in their turn."""
        if not len(self.histogram.bins):
            return self
        return replace(self, histogram=Histogram.of(self.histogram.quantiles(KEPT_SHARES)))


def start_spreads(
    fitted: Fitted, variables: Mapping[int, Mapping[Pattern, Array]], *, needed: bool
) -> Callable[[], Mapping[int, Any]]:
    """Start to find the spreads of some variables, by their keys, beside the next pass. Call the result after it.

    If there is no such pass and the rows are not in memory, one is made only if they are `needed`.
    """
    if not variables:
        return dict
    most = FEWER_BINS if fitted.inputs.totals.pooled().rows.sum() > MOST_BINS else None
    note = partial(_add, variables, _root_weights(fitted), most, fitted.inputs.problems.all_failed)
    finish = fitted.beside_next_pass(0, note)

    def spreads() -> dict[int, Spread]:
        found: Mapping[int, Any] = finish(True) or (fitted.scan(0, partial(note_all, note)) if needed else {})
        return {key: seen.spread() for key, seen in found.items()}

    return spreads


def true_values(inputs: Inputs, error: ErrorModel, study: ErrorProne) -> dict[Pattern, Array]:
    """Give a covariate's values as a variable of shape (groups, entries), in the patterns that have one."""
    model, calibrated = inputs.model, error.calibrated
    totals, measures = inputs.totals, study.measures
    if calibrated and not inputs.family.absorbs:
        place, shape = model.studies.index(study), (-1, *totals.origin.shape)
        by_scenario = {pattern: calibrated(pattern)[..., place, :] + 0 * totals.origin for pattern in totals.sums}
        # Of a grid's scenarios, take the first that could be fitted.
        first = inputs.problems.failed.argmin(axis=0), np.arange(totals.batch)
        return {
            pattern: np.broadcast_to(each.reshape(shape), (model.n_scenarios, *shape[1:]))[first]
            for pattern, each in by_scenario.items()
        }
    if measures and study.is_internal and study.kind != "Replicates":
        return dict.fromkeys(totals.patterns(measures.slot), totals.uncentred(measures.first))
    return dict.fromkeys(totals.sums, totals.uncentred(study.entry))


def _root_weights(fitted: Fitted) -> dict[Pattern, Array] | None:
    """Give 1 / √chance as a variable in each pattern, if the values are true ones in a subset with unequal chances."""
    model, totals = fitted.inputs.model, fitted.inputs.totals
    design = fitted.inputs.design(model.studies[0])
    if model.truth is None or design.selection is None:
        return None
    return {pattern: design.weighted(model.identity[None, :1], pattern)[:, 0] for pattern in totals.sums}


@dataclass
class _Seen:
    """One variable's values so far. They wait until they are many, or every small tile would cost a histogram."""

    n_groups: int
    most: int | None
    counted: list[Spread] = field(default_factory=list)
    waiting: list[tuple[Array, Array, Array | None]] = field(default_factory=list)
    """Each tile's values, its panes' groups and any weights. A value is NaN in a place that is left out."""
    n_waiting: int = 0

    def __add__(self, other: "_Seen") -> "_Seen":
        return _Seen(self.n_groups, self.most, [self.spread() + other.spread()])

    def add(self, values: Array, group: Array, weight: Array | None) -> None:
        self.waiting.append((values, group, weight))
        self.n_waiting += values.size
        if self.n_waiting > MOST_BINS:
            self.spread()

    def spread(self) -> Spread:
        """Count the values that are waiting, and give the spread of all."""
        if self.waiting:
            by_tile, groups, weights = zip(*self.waiting, strict=True)
            values = np.concatenate(by_tile, axis=None)
            lengths = np.repeat([each.shape[1] for each in by_tile], [len(each) for each in by_tile])
            low, high = np.full((2, self.n_groups), np.nan)
            for found, extreme in ((low, np.fmin), (high, np.fmax)):
                extreme.at(found, np.concatenate(groups), extreme.reduceat(values, lengths.cumsum() - lengths))
            seen = np.isfinite(values)
            if weights[0] is None:
                histogram = Histogram.of(values[seen], most=self.most)
            else:
                histogram = Histogram.weighted(values[seen], np.concatenate(weights, axis=None)[seen], self.most)
            self.counted, self.waiting, self.n_waiting = [sum(self.counted, Spread(histogram, low, high))], [], 0
        return self.counted[0]


def _add(
    variables: Mapping[int, Mapping[Pattern, Array]],
    root_weights: Mapping[Pattern, Array] | None,
    most: int | None,
    failed: Array,
    tile: Tile,
    seen: dict[int, Any],
) -> None:
    """Add a tile's values of each variable to those `seen`, leaving out the groups that `failed`."""
    real = (tile.z[:, 0] > 0) & ~failed[tile.group, None]
    for entry, by_pattern in variables.items():
        if tile.pattern in by_pattern:
            values = np.where(real, tile.value(by_pattern[tile.pattern]), np.nan)
            weight = None if root_weights is None else tile.value(root_weights[tile.pattern]) ** 2
            seen.setdefault(entry, _Seen(len(failed), most)).add(values, tile.group, weight)
