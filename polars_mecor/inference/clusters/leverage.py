"""The leverage of clusters on a regression.

Let d be a row's weighted terms, transformed so that Σ d d′ over all rows is the identity. A cluster's leverage is the
matrix H = Σ d d′ over its own rows. Deleting it moves the coefficients by (I − H)⁻¹ times its summed scores. So summing
is as good as deleting if H is small. If H has an eigenvalue of 1, some coefficient can't be estimated without that
cluster.

A matrix for each cluster would be costly, so one pass sums only its trace and its part along the cluster's mean.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from polars_mecor.fitting.components import Regression
from polars_mecor.fitting.quantities import Component
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import diagonal
from polars_mecor.numerics.unthreaded import eigh, matmul
from polars_mecor.rows.chunks import places
from polars_mecor.rows.sample import Scan
from polars_mecor.rows.tiles import Tile

WHOLE = 1 - 1e-7
"""A leverage above this is 1 but for rounding."""
MOST_CELLS = 8_000_000
"""The most numbers that are kept for the leverage matrices of one regression."""


def row_leverages(regression: Component, detailed: bool, tile: Tile) -> Array | None:
    """Give what `Leverages` needs of each row: its leverage h = d′d, and if `detailed` then h², its weight w and √w d.

    The shape is (stack, 1, rows), or (stack, 3 + terms, rows) if `detailed`.
    """
    if not detailed and regression in tile.leverages:
        return tile.leverages[regression][:, None]
    if (whitened := regression.whitened_design(tile)) is None:
        return None
    design, root = whitened
    leverage = np.einsum("tkl,tkl->tl", design, design)[:, None]
    if not detailed:
        return leverage
    return np.concatenate([leverage, leverage**2, root[:, None] ** 2, design * root[:, None]], axis=1)


@dataclass
class Leverages:
    """The sums of `row_leverages`, with shape (values, clusters), and the group of each cluster."""

    sums: Array
    group: Array

    @property
    def trace(self) -> Array:
        """Give the trace of each cluster's H."""
        return self.sums[0]

    def of_rows(self) -> Array:
        """Give Σ h² / Σ h, the leverage of a typical row of each cluster, for which the scores already allow."""
        return np.nan_to_num(self.sums[1] / self.trace)

    def of_clusters(self) -> Array:
        """Give about the largest eigenvalue of each cluster's H, as the larger of two guesses.

            |Σ √w d|² / Σ w    or    trace(H) − (p − 1) s

        The first is H along the cluster's mean, which is right if terms are constant within clusters. The second shows
        a term that varies in only a few clusters: p is the number of terms, and s the cluster's share of the weight.
        """
        weight, totals = self.sums[2], self.sums[3:]
        along_mean = np.nan_to_num((totals**2).sum(axis=0) / weight)
        share = np.nan_to_num(weight / np.bincount(self.group, weight)[self.group])
        n_terms = np.bincount(self.group, self.trace)[self.group]
        return np.maximum(along_mean, self.trace - (n_terms - 1) * share)


def terms_on_one_cluster(
    scan: Scan, regression: Regression, leverages: Leverages, wanted: Array
) -> Iterator[tuple[int, Array]]:
    """Find, in the `wanted` groups, each cluster without which a regression can't be fitted.

    Give its group, and mark the coefficients that rest on it. Only a cluster whose trace is at least 1 can be such,
    and if there is none, no pass is made.
    """
    assert regression.root is not None
    suspects = np.flatnonzero((leverages.trace > WHOLE) & (wanted & regression.usable)[leverages.group])
    if not len(suspects):
        return
    n_terms = regression.value.shape[-1]
    suspects = suspects[np.argsort(-leverages.trace[suspects])[: MOST_CELLS // n_terms**2]]
    numbers = np.full(len(leverages.group), -1)
    numbers[suspects] = np.arange(len(suspects))
    matrices = scan(partial(leverage_matrices, regression, numbers))
    values, vectors = eigh(np.nan_to_num(matrices))
    for number, axis in np.argwhere(values > WHOLE).tolist():
        group = int(leverages.group[suspects[number]])
        # The share of each coefficient's variance that lies along the direction that rests on the cluster.
        share = (vectors[number, :, axis] @ regression.root[group]) ** 2 / diagonal(regression.inverse)[group]
        yield group, share > 1e-6


def leverage_matrices(regression: Regression, numbers: Array, stream: Iterable[Tile]) -> Array:
    """Sum H for the clusters whose `numbers` are 0 or more, in that order: shape (those clusters, terms, terms)."""
    n_terms = regression.value.shape[-1]
    matrices = np.zeros((numbers.max() + 1, n_terms, n_terms))
    for tile in stream:
        assert tile.cluster is not None
        own = numbers[tile.pick(tile.cluster)]
        if (chosen := own >= 0).any() and (whitened := regression.whitened_design(tile)) is not None:
            rows = whitened[0].transpose(0, 2, 1)[chosen]
            for number, some in places(own[chosen]):
                matrices[number] += matmul(rows[some].T, rows[some])
    return matrices


def distinct_designs(components: Iterable[Component]) -> Mapping[int, Regression]:
    """Choose, among the main sample's checked regressions, the widest for each set of rows. Number them from 0."""
    widest: dict[frozenset[object], Regression] = {}
    for each in components:
        if isinstance(each, Regression) and each.names and not each.sample:
            rows = frozenset(each.fitted)
            if rows not in widest or len(each.names) > len(widest[rows].names):
                widest[rows] = each
    return dict(enumerate(widest.values()))
