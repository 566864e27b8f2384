"""Clusters that cut across the strata of absorbed fixed effects. A *cell* is the rows of one cluster in one stratum.

Centring within a stratum passes each row's error to the others, so its cells are not independent, whatever their
clusters. A cell with the share s of its stratum keeps 1 − s of its own cluster's effect. With T for a sum of
influences, and D = T / (1 − s) for a cell, the covariance is

    V = Σ_strata T T′ + [Σ_clusters (Σ D)(Σ D)′ − Σ_cells D D′].

That clusters two ways (Cameron, Gelbach and Miller 2011), with the part in brackets, which is between different strata,
restored to its size. It is taken to add no less than nothing to a variance.

Few strata would make the first sum noisy. Then V = Σ_clusters (Σ D)(Σ D)′, with D = T / √(1 − s), as in Bell and
McCaffrey (2002).
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from polars_mecor.inference.clusters.design import Clusters, RowValues, sum_by_cluster
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import diagonal, outer
from polars_mecor.numerics.unthreaded import eigh, matmul
from polars_mecor.rows.chunks import places
from polars_mecor.rows.sample import Sample
from polars_mecor.rows.tiles import Tile

MOST_CELLS_IN_STRATUM = 40
"""A stratum with more equal cells than this changes a standard error by about 1% at most, and is left alone."""
FEWEST_STRATA = 30
"""The fewest strata, of those that are cut, that can serve as clusters."""
LEAST_KEPT = 0.5
"""The least that 1 − s is taken to be. A larger cell's sum is mostly of comparisons within it, which lose nothing."""


@dataclass(frozen=True)
class CutCells:
    """Some cells of the strata that are cut. Arrays have shape (cells,), in the order of `keys`."""

    keys: Array
    """The stratum's number times the number of clusters, plus the cluster's."""
    weight: Array
    share: Array
    """The cell's share s of its stratum's weight."""
    cluster_group: Array
    """Each cluster's group, with shape (clusters,)."""

    @cached_property
    def stratum(self) -> Array:
        return self.keys // len(self.cluster_group)

    @cached_property
    def cluster(self) -> Array:
        return self.keys % len(self.cluster_group)

    def take(self, kept: Array) -> "CutCells":
        return CutCells(self.keys[kept], self.weight[kept], self.share[kept], self.cluster_group)

    def find(self, stratum: Array, cluster: Array) -> Array:
        """Give the places of some rows' cells, or −1 for a row that is in none of these."""
        keys = stratum.astype(np.int64) * len(self.cluster_group) + cluster
        place = self.keys.searchsorted(keys).clip(max=len(self.keys) - 1)
        return np.where(self.keys[place] == keys, place, -1)

    def shares(self, stratum: Array, cluster: Array) -> Array:
        """Give s for some rows' cells. It is 1 in a stratum that is not cut."""
        place = self.find(stratum, cluster)
        return np.where(place < 0, 1, self.share[place])

    def dependent(self) -> "CutCells | None":
        """Give the cells of the strata that have few enough to matter, or None if there are none."""
        kept = np.bincount(self.stratum, self.share**2)[self.stratum] * MOST_CELLS_IN_STRATUM >= 1 - 1e-9
        return self.take(kept) if kept.any() else None

    @property
    def n_labels(self) -> int:
        return len(self.cluster_group) + len(self.keys)

    def labels(self, stratum: Array, cluster: Array) -> Array:
        """Number some rows by their cluster or, if they are in one of the cells, by that, after all the clusters."""
        place = self.find(stratum, cluster)
        return np.where(place < 0, cluster, len(self.cluster_group) + place)

    def sum_by_label(self, functions: Sequence[RowValues], entry: int, stream: Iterable[Tile]) -> Mapping[int, Array]:
        """Sum each function's values by `labels`, as the whole work of a pass. The `entry` numbers the strata."""

        def labelled(tile: Tile) -> Tile:
            assert tile.cluster is not None
            labels = self.labels(tile.z[:, entry], tile.pick(tile.cluster)).ravel()
            return replace(tile, cluster=labels, places=slice(0, len(labels)))

        return sum_by_cluster(dict(enumerate(functions)), self.n_labels, map(labelled, stream))

    def corrected(self, covariance: Array, clusters: Clusters, influences: Array, jacobian: Array) -> Array:
        """Add to a `covariance` by cluster, of shape (scenario, group, size, size), what the strata's centring hid.

        The `influences` are summed by `labels`, with shape (values, labels), and the quantity's `jacobian` in them has
        shape (scenario, group, size, values).
        """
        n_clusters, group = len(self.cluster_group), self.cluster_group[self.cluster]
        whole, of_cells = influences[:, :n_clusters], influences[:, n_clusters:]
        _, first, stratum = np.unique(self.stratum, return_index=True, return_inverse=True)
        two_way = np.bincount(group[first], minlength=covariance.shape[1]) >= FEWEST_STRATA
        restored = of_cells / np.maximum(1 - self.share, LEAST_KEPT) ** np.where(two_way[group], 1, 0.5)
        before, after = (
            clusters.covariance(whole + _sums(self.cluster, each, n_clusters), jacobian)[0]
            for each in (of_cells, restored)
        )
        by_stratum = _squares(_sums(stratum, of_cells, len(first)), group[first], jacobian)
        between = covariance + after - before - _squares(restored, group, jacobian)
        shortfall = np.maximum(-diagonal(between), 0)[..., None] * np.eye(between.shape[-1])
        two_ways = _positive(by_stratum + between + shortfall)
        return np.where(two_way[:, None, None], two_ways, covariance + after - before)


class SampleWithCells(Sample):
    """A sample whose clusters may cut across its strata."""

    cells: CutCells | None = None


def cells_of(sample: Sample) -> CutCells | None:
    """Give the cells of a sample's strata that are cut, if any are."""
    return sample.cells if isinstance(sample, SampleWithCells) else None


def _sums(label: Array, values: Array, n_labels: int) -> Array:
    """Add up values of shape (size, items) by each item's label, to give (size, labels)."""
    return np.asarray(values @ csr_array((np.ones(len(label)), (np.arange(len(label)), label)), (len(label), n_labels)))


def _squares(influences: Array, group: Array, jacobian: Array) -> Array:
    """Give each group's Σ (J u)(J u)′, from influences u of shape (values, items) and each item's group."""
    products = np.zeros((jacobian.shape[1], len(influences), len(influences)))
    for number, own in places(group):
        products[number] = matmul(influences[:, own], influences[:, own].T)
    return jacobian @ products @ jacobian.mT


def _positive(covariance: Array) -> Array:
    """Set the negative eigenvalues of the correlations to 0, and keep the variances."""
    sd = np.sqrt(diagonal(covariance))
    values, vectors = eigh(np.nan_to_num(covariance / outer(sd, sd), posinf=0, neginf=0))
    correlation = vectors * np.maximum(values, 0)[..., None, :] @ vectors.mT
    scale = sd / np.sqrt(np.maximum(diagonal(correlation), 1))
    return correlation * outer(scale, scale)
