"""Sum the rows' influences by cluster, and turn each cluster's effect on an estimate into a covariance.

Clusters are compared only within their survey stratum h, which has n of them:

    sandwich:   V = Σ n / (n − 1) (u − ūₕ)(u − ūₕ)′
    jackknife:  V = Σ (n − 1) / n (β₋ − β)(β₋ − β)′

The sums are over clusters. u is the total influence of a cluster's rows, and ūₕ its mean in the stratum. β is the
estimate, and β₋ that without the cluster, whose weight the others of its stratum take up. Without survey strata a
group's clusters are one stratum, nothing is reweighted, and β is the mean of the β₋.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeAlias, TypeVar

import numpy as np

from polars_mecor.inference.intervals import from_changes
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.sample import Sample
from polars_mecor.rows.tiles import Tile


def design_df(sample: Sample) -> Array:
    """Count each group's clusters less its survey strata, of those that hold its rows (Korn and Graubard 1999)."""
    survey = sample.survey
    assert survey is not None and sample.cluster_group is not None
    keys = (sample.cluster_group * len(survey.sizes) + survey.stratum)[sample.occupied]
    strata = keys[np.diff(keys, prepend=-1) > 0]  # They are sorted.
    return np.maximum(sample.n_clusters[0] - np.bincount(strata // len(survey.sizes), minlength=sample.totals.batch), 1)


def alike(counts: Array, groups: Array | None = None) -> Iterator[tuple[Array, Array]]:
    """Batch the groups by their number of members. Give each batch, and its members' places in a list by group.

    The places have shape (groups, members).
    """
    groups = np.flatnonzero(counts) if groups is None else groups
    starts = np.cumsum(counts) - counts
    for count in np.unique(counts[groups]):
        batch = groups[counts[groups] == count]
        yield batch, starts[batch, None] + np.arange(count)


class Clusters:
    """A list, by group, of the clusters that hold its rows. A *place* is an index into that list.

    A survey's other clusters count too. Those of one stratum are all alike, so one place at the group's end stands for
    them all.
    """

    def __init__(self, sample: Sample) -> None:
        assert sample.cluster_group is not None
        survey, n_groups = sample.survey, sample.totals.batch
        cluster = np.flatnonzero(sample.occupied)
        group = sample.cluster_group[cluster]
        copies = np.ones(len(cluster))  # How many clusters each place stands for.
        self._df = None if survey is None else design_df(sample)
        if survey is None:
            stratum, sizes = group, sample.n_clusters[0]
        else:
            keys = group * len(survey.sizes) + survey.stratum[cluster]
            keys, stratum, with_rows = np.unique(keys, return_inverse=True, return_counts=True)
            owner, sizes = keys // len(survey.sizes), survey.sizes[keys % len(survey.sizes)]
            # A stratum with clusters that hold none of the group's rows gets one more place, whose cluster is −1.
            short = np.flatnonzero(with_rows < sizes)
            group = np.concatenate([group, owner[short]])
            order = np.argsort(group, kind="stable")
            cluster = np.concatenate([cluster, np.full(len(short), -1)])[order]
            stratum = np.concatenate([stratum, short])[order]
            copies = np.concatenate([copies, (sizes - with_rows)[short]])[order]
        self._cluster, self._stratum, self._copies = cluster, stratum, copies
        self._stratum_size = sizes[stratum]
        counts = np.bincount(group, minlength=n_groups)
        self._starts = np.cumsum(counts) - counts
        self.counts = counts
        """Each group's number of places in the list."""

    def places(self, group: int) -> Array:
        """Give one group's places in the list, with shape (1, places). Those with rows come first."""
        return (self._starts[group] + np.arange(self.counts[group]))[None]

    def covariance(self, summed: Array, jacobian: Array | None = None) -> tuple[Array, Array]:
        """Give each group's sandwich covariance and degrees of freedom, from u of shape (size, the sample's clusters).

        With a quantity's Jacobian J, of shape (..., groups, its size, size), give those of that quantity, from J u.
        """
        changes = summed.take(self._cluster, axis=1)
        changes[:, self._cluster < 0] = 0
        runs = np.flatnonzero(np.diff(self._stratum, prepend=-1))  # A run of one stratum is quick to add up.
        stratum, lengths = self._stratum[runs], np.diff(runs, append=len(self._stratum))
        for influences in changes:
            totals = np.bincount(stratum, np.add.reduceat(influences, runs))
            influences -= np.repeat(totals[stratum] / self._stratum_size[runs], lengths)
        changes *= np.sqrt(self._copies / (1 - 1 / self._stratum_size))
        shape = (len(self.counts), len(summed)) if jacobian is None else jacobian.shape[:-1]
        covariance, df = np.full(shape + shape[-1:], np.nan), np.ones(shape)
        for groups, index in alike(self.counts):
            by_group = changes.take(index, axis=1).swapaxes(0, 1)
            by_group = by_group if jacobian is None else matmul(jacobian[..., groups, :, :], by_group)
            covariance[..., groups, :, :], df[..., groups, :] = self._from_changes(groups, by_group.mT)
        return covariance, df

    def deletion_weights(self, index: Array) -> Array:
        """Give the weight of each place when each is deleted in turn: shape (groups or 1, deleted, places).

        It is 0 for the deleted one, n / (n − 1) for the others of its survey stratum, and 1 for the rest.
        """
        others = 1 - np.eye(index.shape[1])[None]
        if self._df is None:
            return others
        stratum = self._stratum[index]
        return others * (1 + (stratum[:, :, None] == stratum[:, None]) / (self._stratum_size[index][..., None] - 1))

    def jackknife(self, groups: Array, index: Array, deleted: Array, value: Array) -> tuple[Array, Array]:
        """Give some groups' jackknife covariance and its degrees of freedom.

        `deleted` holds the estimates without each place, with shape (..., groups, deleted, size), and `value` those
        from all the rows.
        """
        centre = deleted.mean(axis=-2) if self._df is None else value
        scale = np.sqrt(self._copies[index] * (1 - 1 / self._stratum_size[index]))
        return self._from_changes(groups, (deleted - centre[..., None, :]) * scale[..., None])

    def _from_changes(self, groups: Array, changes: Array) -> tuple[Array, Array]:
        """Sum the squares of the clusters' changes. In a survey the degrees of freedom are the design's."""
        covariance, df = from_changes(changes)
        return covariance, df if self._df is None else np.broadcast_to(self._df[groups, None], df.shape)


Key = TypeVar("Key")

RowValues: TypeAlias = Callable[[Tile], Array | None]
"""Gives some values for a tile's rows, with shape (stack, values, rows), or None if they are all 0."""


def add_by_cluster(
    functions: Mapping[Key, RowValues], n_clusters: int, tile: Tile, sums: dict[Key, Array], unit: Array | None = None
) -> None:
    """Add each function's values in one tile to its sums, which have shape (values, clusters).

    `unit` may give each cluster another number to be summed under, such as that of its block in a bootstrap.
    """
    assert tile.cluster is not None
    cluster = tile.pick(tile.cluster).ravel()
    if unit is not None:
        cluster = unit[cluster]
    for key, function in functions.items():
        if (values := function(tile)) is not None:
            if key not in sums:
                sums[key] = np.zeros((values.shape[1], n_clusters))
            for place, total in enumerate(sums[key]):
                np.add.at(total, cluster, values[:, place].ravel())


def sum_by_cluster(functions: Mapping[Key, RowValues], n_clusters: int, stream: Iterable[Tile]) -> dict[Key, Array]:
    """Sum each function's values by cluster, as the whole work of a pass."""
    sums: dict[Key, Array] = {}
    for tile in stream:
        add_by_cluster(functions, n_clusters, tile, sums)
    return sums
