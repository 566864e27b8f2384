"""The covariance when clusters, not rows, are independent.

With few clusters, one can have great leverage, and only deleting it shows that. So the covariance is the
delete-one-cluster jackknife, from each cluster's cross-products. With many, the sandwich of the clusters' summed scores
is the same.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.families.held import HeldFitter
from polars_mecor.core.inference.fitted import Fitted
from polars_mecor.core.inference.influence import Clusters, alike
from polars_mecor.core.inference.scores import Scores
from polars_mecor.core.inference.units import FEWEST_BLOCKS, batches, cluster_sums, slices, units_of
from polars_mecor.core.scan.totals import Totals

MOST_DELETED = FEWEST_BLOCKS
MOST_REFITTED_ROWS = 2_000_000
"""For a Cox model, which each deletion refits: the most clusters × rows."""

Deletions: TypeAlias = Iterator[tuple[Array, Array, Mapping[str, Array]]]
"""Some groups, their places among the clusters, and each target's values: shape (scenario, group, deleted, size)."""


def clustered(fitted: Fitted, scores: Scores, names: list[str]) -> dict[str, tuple[Array, Array]]:
    """Each target's covariance, and its variances' degrees of freedom."""
    inputs, sample = fitted.inputs, fitted.samples[0]
    clusters, counts = Clusters(sample), sample.n_clusters[0]
    values = {name: fitted.linearised[name].value for name in names}
    found = {
        name: (np.full(each.shape + each.shape[-1:], np.nan), np.ones(each.shape)) for name, each in values.items()
    }

    exact = ~inputs.problems.lost & (counts <= MOST_DELETED) & fitted.correction.refittable
    if isinstance(inputs.fitter, HeldFitter):
        exact &= counts * inputs.totals.pooled().rows <= MOST_REFITTED_ROWS
    todo = ~inputs.problems.failed
    deletions = _from_sums if inputs.fitter is None else _from_units
    for groups, index, deleted in deletions(fitted, clusters, np.flatnonzero(exact), names):
        # A cluster that alone holds a level or the subset can't be deleted. Such a fit is left to the scores.
        complete = todo[:, groups]
        for name in deleted:
            complete &= np.isfinite(deleted[name]).all(axis=(2, 3))
        # A target that all the clusters together can't give is no fault of one.
        defined = np.all([np.isfinite(values[name][:, groups]).any(axis=(0, 2)) for name in deleted], axis=0)
        fitted.rests_on_one_cluster.update(groups[defined & ~complete.any(axis=0)].tolist())
        todo[:, groups] &= ~complete
        for name, (covariance, df) in found.items():
            own, df[:, groups] = clusters.jackknife(groups, index, deleted[name], values[name][:, groups])
            covariance[:, groups] = np.where(complete[..., None, None], own, np.nan)

    if todo.any():
        assert sample.cluster_group is not None
        summed = fitted.scan(0, partial(scores.by_cluster, len(sample.cluster_group)))
        for name, (covariance, df) in found.items():
            parts = clusters.covariance(summed, scores.jacobian(fitted.linearised[name]))
            covariance[todo], df[todo] = (part[todo] for part in parts)
    return found


def _from_sums(fitted: Fitted, clusters: Clusters, wanted: Array, names: list[str]) -> Deletions:
    """Least squares needs only cross-products, so many groups' deletions are one batch."""
    totals = fitted.inputs.totals
    for some, starts, sums in cluster_sums(fitted.samples[0], wanted, clusters.counts):
        for groups, index in alike(clusters.counts, some):
            count = index.shape[1]
            for batch in slices(len(groups), count * max(count, fitted.cells)):
                own, kept, parts = groups[batch], clusters.kept(index[batch]), []
                theirs = {pattern: each.take(starts[own, None] + np.arange(count)) for pattern, each in sums.items()}
                for deleted in slices(count, fitted.cells):
                    group = np.repeat(own, deleted.stop - deleted.start)
                    left = {pattern: each.mix(kept[:, deleted]) for pattern, each in theirs.items()}
                    samples = [Totals(totals.layout, totals.origin[group], left), *fitted.external(group)]
                    parts.append(fitted.refit(group, samples, None, {}, names))
                yield own, index[batch], _joined(parts, len(own))
        sums.clear()  # To make room for the next pass.


def _from_units(fitted: Fitted, clusters: Clusters, wanted: Array, names: list[str]) -> Deletions:
    """Other families are refitted group by group."""
    starts, held = np.cumsum(clusters.counts) - clusters.counts, fitted.samples[0].n_clusters[0]
    for group, units in units_of(fitted, 0, wanted, seed=None):
        own, index = np.array([group]), starts[group] + np.arange(clusters.counts[group])[None]
        kept, parts = clusters.kept(index)[0, :, : held[group]], []
        for deleted in batches(fitted, units, len(kept)):
            totals, fitter = units.resample(kept[deleted])
            parts.append(fitted.refit(group, [totals, *fitted.external(own)], fitter, {}, names))
        yield own, index, _joined(parts, 1)


def _joined(parts: Sequence[Mapping[str, Array]], n_groups: int) -> dict[str, Array]:
    def split(values: Array) -> Array:
        return values.reshape(len(values), n_groups, values.shape[1] // n_groups, values.shape[2])

    return {name: np.concatenate([split(part[name]) for part in parts], axis=2) for name in parts[0]}
