"""The covariance when clusters, not rows, are independent.

With few clusters, one can have great leverage, and only deleting it shows that. So the covariance is the
delete-one-cluster jackknife, from each cluster's cross-products. With many, the sandwich of the clusters' summed scores
is the same.
"""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.families.held import HeldFitter
from polars_mecor.core.inference.fitted import CHECKS, Fitted
from polars_mecor.core.inference.intervals import from_changes
from polars_mecor.core.inference.scores import Scores
from polars_mecor.core.inference.units import FEWEST_BLOCKS, batches, units_of

MOST_DELETED = FEWEST_BLOCKS
MOST_REFITTED_ROWS = 2_000_000
"""For a Cox model, which each deletion refits: the most clusters × rows."""


def clustered(fitted: Fitted, scores: Scores, names: list[str]) -> dict[str, tuple[Array, Array]]:
    """Each target's covariance, and its variances' degrees of freedom."""
    inputs, sample = fitted.inputs, fitted.samples[0]
    counts, wanted = sample.n_clusters[0], ~inputs.problems.lost
    shapes = {name: fitted.linearised[name].value.shape for name in names}
    found = {name: (np.full(shape + shape[-1:], np.nan), np.ones(shape)) for name, shape in shapes.items()}

    def record(name: str, scenario: int, group: int, changes: Array) -> None:
        found[name][0][scenario, group], found[name][1][scenario, group] = from_changes(changes)

    exact = wanted & (counts <= MOST_DELETED) & fitted.correction.refittable
    if isinstance(inputs.fitter, HeldFitter):
        exact &= counts * inputs.totals.pooled().rows <= MOST_REFITTED_ROWS
    todo = ~inputs.problems.failed
    for group, deleted in _deletions(fitted, np.flatnonzero(exact), names):
        # A cluster that alone holds a level or the subset can't be deleted. Such a fit is left to the scores.
        complete = np.all(
            [np.isfinite(values).all(axis=(1, 2)) for name, values in deleted.items() if name != CHECKS], axis=0
        )
        if not complete.any():
            fitted.rests_on_one_cluster.add(group)
        for scenario in np.flatnonzero(complete & todo[:, group]).tolist():
            todo[scenario, group] = False
            for name, values in deleted.items():
                changes = values[scenario] - values[scenario].mean(axis=0)
                record(name, scenario, group, changes * np.sqrt(1 - 1 / counts[group]))

    if todo.any():
        assert sample.cluster_group is not None
        summed = fitted.scan(0, partial(scores.by_cluster, len(sample.cluster_group)))[:, sample.occupied]
        ends = np.cumsum(counts)
        for name in names:
            jacobian = scores.jacobian(fitted.linearised[name])
            for scenario, group in np.argwhere(todo).tolist():
                changes = (jacobian[scenario, group] @ summed[:, ends[group] - counts[group] : ends[group]]).T
                record(name, scenario, group, (changes - changes.mean(axis=0)) / np.sqrt(1 - 1 / counts[group]))
    return found


def _deletions(fitted: Fitted, groups: Array, names: list[str]) -> Iterator[tuple[int, Mapping[str, Array]]]:
    """For each group, the targets without each cluster in turn: shape (scenario, cluster, size)."""
    for group, units in units_of(fitted, 0, groups, seed=0):
        kept, parts = 1 - np.eye(sum(units.pools)), []
        for some in batches(fitted, units, len(kept)):
            totals, fitter = units.resample(kept[some])
            parts.append(fitted.refit(group, [totals, *fitted.inputs.samples[1:]], fitter, {}, names))
        yield group, {name: np.concatenate([part[name] for part in parts], axis=1) for name in names}
