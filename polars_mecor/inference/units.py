"""The units that resampling draws or deletes: rows, clusters, or random blocks of either.

A resample is a vector of counts, one for each unit, so the cross-products of many resamples are one matrix product.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from polars_mecor.families import gaussian
from polars_mecor.fitting.inputs import Fitter, Inputs
from polars_mecor.fitting.least_squares import LeastSquaresFitter
from polars_mecor.inference.blocks import Blocks, UnitSums
from polars_mecor.inference.fitted import Fitted
from polars_mecor.inference.pools import MOST_BLOCKS, ClusterUnits, Pools, pools_of_rows
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.fingerprints import BINS
from polars_mecor.rows.held import HeldSample
from polars_mecor.rows.model import Pattern
from polars_mecor.rows.sample import Sample
from polars_mecor.rows.totals import Sums, Totals

MOST_ROWS = 10_000
"""A group with more rows than this is resampled in blocks."""
FEWEST_BLOCKS = 1024
"""A large group has at least this many blocks, however much memory their sums take."""
PASS_CELLS = 16_000_000
"""The most numbers gathered in one pass. Groups that need more between them take further passes."""
DRAW_CELLS = 1_000_000
"""The most numbers in one array for a batch of resamples."""


class Units(Protocol):
    """One group's units, in pools that are resampled apart."""

    pools: Pools
    cells: int
    """How many numbers one resample takes."""

    def resample(self, counts: Array) -> tuple[Totals, Fitter]:
        """Give the totals and the fitter of some resamples, from their counts with shape (resamples, units)."""


class HeldUnits:
    """Units that are rows in memory, or clusters of them."""

    def __init__(
        self, inputs: Inputs, fitter: Fitter, rows: HeldSample, origin: Array, pools: Pools, unit: Array
    ) -> None:
        """Take one group's rows, with each one's `unit`."""
        self._rows, self._origin = rows, origin
        self.pools, self._unit = pools, unit
        self._fitter_for = fitter.for_reweighted_rows(inputs, rows, self._unit)
        self._triangle = np.triu_indices(len(rows.z))
        self.cells = len(rows) * (1 if fitter.needs_only_totals else len(rows.z))

    def resample(self, counts: Array) -> tuple[Totals, Fitter]:
        rows = self._rows
        sums = {pattern: self._resampled_sums(members, counts) for pattern, members in rows.by_pattern.items()}
        totals = Totals(rows.layout, np.broadcast_to(self._origin, (len(counts), len(rows.z))), sums)
        return totals, self._fitter_for(counts)

    def _resampled_sums(self, members: Array, counts: Array) -> Sums:
        """Sum some rows in each resample. Only the upper triangle of z z' is multiplied out."""
        rows = self._rows
        first, second = self._triangle
        step = max(DRAW_CELLS // len(first), 1)
        summed = np.zeros((len(counts), len(first) + 2))
        for start in range(0, len(members), step):
            index = members[start : start + step]
            z, weight = rows.z[:, index], rows.weight[index]
            summands = np.vstack([z[first] * z[second] * weight, np.ones(len(index)), weight**2])
            summed += matmul(counts.take(self._unit[index], axis=1), summands.T)
        place = np.zeros((len(rows.z), len(rows.z)), np.intp)
        place[first, second] = place[second, first] = np.arange(len(first))
        return Sums(products=summed[:, place], rows=summed[:, -2], squared_weights=summed[:, -1])


class SummedUnits:
    """Units that are blocks or clusters, known only by their cross-products."""

    def __init__(
        self,
        sample: Sample,
        group: int,
        sums: UnitSums,
        fitter: Fitter,
        pools: Pools | None,
    ) -> None:
        """A survey's `pools` are given. Any others are made of the units that hold rows."""
        self._layout, self._origin = sample.totals.layout, sample.totals.origin[group]
        self._group, self._fitter = group, fitter
        self._sums: dict[bool | None, dict[Pattern, tuple[slice, Sums]]] = {kind: {} for kind in sums}
        """By kind and pattern: the columns of the counts that belong to its pool, and those units' sums."""
        # A cluster is drawn whole, so it can't belong to one pool.
        clustered = sample.cluster_group is not None
        patterns_by_pool = [sorted(sums[None])] if clustered else self._layout.resampled_pools(sums[None])
        sizes: list[int] = []
        for pool in patterns_by_pool:
            kept = np.flatnonzero(sum(sums[None][pattern].rows for pattern in pool))
            columns = slice(sum(sizes), sum(sizes) + len(kept))
            sizes.append(len(kept))
            index = slice(len(kept)) if len(kept) and kept[-1] < len(kept) else kept  # A slice copies nothing.
            for kind, patterns in sums.items():
                self._sums[kind] |= {pattern: (columns, patterns[pattern].take(index)) for pattern in pool}
        self.pools = pools or Pools(np.array([size for size in sizes if size]))
        self.cells = sum(sizes)

    def resample(self, counts: Array) -> tuple[Totals, Fitter]:
        origin = np.broadcast_to(self._origin, (len(counts), len(self._origin)))

        def totals(kind: bool | None) -> Totals:
            mixed = {pattern: sums.mix(counts[:, columns]) for pattern, (columns, sums) in self._sums[kind].items()}
            return Totals(self._layout, origin, mixed)

        working = {kind: totals(kind) for kind in self._sums if kind is not None}
        return totals(None), self._fitter.for_summed_rows(self._group, working)


def _passes(groups: Array, cells: Array) -> list[Array]:
    """Split groups into runs that each fit in memory."""
    pass_of_group = np.cumsum(cells[groups]) // PASS_CELLS
    return [groups[pass_of_group == number] for number in np.unique(pass_of_group)]


def _cells_of_unit(totals: Totals) -> int:
    """Count the numbers in one unit's cross-products."""
    return len(totals.sums) * len(totals.layout.entries) ** 2


def cluster_sums(sample: Sample, groups: Array, sizes: Array) -> Iterator[tuple[Array, Array, dict[Pattern, Sums]]]:
    """Sum each cluster's cross-products, in as many passes as memory needs. Group g has `sizes[g]` places.

    Give, for each pass: its groups, where each group's clusters start, and their sums.
    """
    blocks = Blocks(sample=sample, sizes=sizes, working={}, of_cluster=ClusterUnits.of(sample, None, np.inf).of_cluster)
    for run in _passes(groups, sizes * _cells_of_unit(sample.totals) * 2):
        yield from ((done, starts, sums[None]) for done, starts, sums in blocks.sums(run))


def units_of(fitted: Fitted, number: int, groups: Array, seed: int | None) -> Iterator[tuple[int, Units]]:
    """Give some groups of a sample, each with its units: rows in memory if it is small, and otherwise sums.

    Without a seed, up to `FEWEST_BLOCKS` clusters are sure to stay apart.
    """
    sample, inputs, totals = fitted.samples[number], fitted.inputs, fitted.samples[number].totals
    # No model of the outcome is fitted to an external sample, so only its totals are resampled.
    fitter = LeastSquaresFitter(gaussian.FAMILY, sample) if number else inputs.fitter
    n_rows = totals.pooled().rows
    clusters = None if sample.cluster_group is None else ClusterUnits.of(sample, seed, np.inf)
    held = (n_rows[groups] <= MOST_ROWS) | (fitter.rows is not None)
    for run in _passes(groups[held], n_rows * (len(totals.layout.entries) + 4) * 2):
        rows = fitter.rows
        if rows is None:
            wanted = np.isin(np.arange(totals.batch), run)
            rows = HeldSample.gather(sample, None if number else inputs.model, canonical=True, wanted=wanted)
        for group in run.tolist():
            own = rows.take(rows.span(group))
            pools, unit = (clusters.pools(group), clusters.of_cluster[own.cluster]) if clusters else pools_of_rows(own)
            yield group, HeldUnits(inputs, fitter, own, totals.origin[group], pools, unit)
    if not held.all():
        yield from _summed_units(sample, groups[~held], fitter, seed)


def _summed_units(sample: Sample, groups: Array, fitter: Fitter, seed: int | None) -> Iterator[tuple[int, Units]]:
    """Give some large groups, each with units that are summed as the rows stream past."""
    working = fitter.working_rows()
    totals = sample.totals
    unit_cells = _cells_of_unit(totals) * (1 + len(working))
    most = int(np.clip(PASS_CELLS // 2 // unit_cells, FEWEST_BLOCKS, MOST_BLOCKS))
    clusters = None if sample.cluster_group is None else ClusterUnits.of(sample, seed, most)
    sizes, of_cluster = (clusters.sizes, clusters.of_cluster) if clusters else (np.full(totals.batch, most), None)
    blocks = Blocks(sample=sample, sizes=sizes, working=working, of_cluster=of_cluster, seed=seed or 0)
    # Rows that are dealt one by one also need the bins in which `Copies` looks for equal ones.
    bins = BINS * len(totals.layout.resampled_pools(totals.sums)) if of_cluster is None else 0
    for run in _passes(groups, (sizes * unit_cells + bins) * 2):
        for done, starts, sums in blocks.sums(run):
            for group in done.tolist():
                span = slice(starts[group], starts[group] + sizes[group])
                parts = {
                    kind: {pattern: total.take(span) for pattern, total in patterns.items()}
                    for kind, patterns in sums.items()
                }
                pools = clusters.pools(group) if clusters and sample.survey else None
                yield group, SummedUnits(sample, group, parts, fitter, pools)


def slices(n: int, cells: int) -> Iterator[slice]:
    """Split n things, each of so many numbers, into batches of a modest size."""
    step = max(DRAW_CELLS // cells, 1)
    return (slice(start, min(start + step, n)) for start in range(0, n, step))


def batches(fitted: Fitted, units: Units, n: int) -> Iterator[slice]:
    """Split n resamples into batches, each small enough that its counts and its refit take little memory."""
    return slices(n, max(units.cells, int(units.pools.sizes.sum()), fitted.cells))
