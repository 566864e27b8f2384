"""The units that resampling draws or deletes: rows, clusters, or random blocks of either.

A resample is a vector of counts, one for each unit, so the cross-products of many resamples are one matrix product.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.families import gaussian
from polars_mecor.core.fitting.least_squares import LeastSquaresFitter
from polars_mecor.core.inference.blocks import Blocks, UnitSums, cluster_blocks, cluster_ranks
from polars_mecor.core.inference.fitted import Fitted
from polars_mecor.core.inference.pools import MOST_BLOCKS, Pooling, Pools
from polars_mecor.core.model import Pattern
from polars_mecor.core.scan.fingerprints import BINS
from polars_mecor.core.scan.held import HeldSample
from polars_mecor.core.scan.sample import Sample
from polars_mecor.core.scan.totals import Sums, Totals
from polars_mecor.core.stages.inputs import Fitter, Inputs

MOST_ROWS = 10_000
"""A group with more rows than this is resampled in blocks."""
FEWEST_BLOCKS = 1024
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
        """From counts with shape (resamples, units)."""


class HeldUnits:
    """Rows in memory, or clusters of them."""

    def __init__(self, inputs: Inputs, fitter: Fitter, rows: HeldSample, origin: Array, pooling: Pooling) -> None:
        self._rows, self._origin = rows, origin
        self.pools, self._unit = pooling.of(rows)
        self._fitter_for = fitter.for_reweighted_rows(inputs, rows, self._unit)
        self.cells = len(rows) * (1 if fitter.needs_only_totals else len(rows.z))

    def resample(self, counts: Array) -> tuple[Totals, Fitter]:
        rows, entries = self._rows, len(self._rows.z)
        upper = np.triu_indices(entries)
        place = np.zeros((entries, entries), np.intp)
        place[upper] = place[upper[::-1]] = np.arange(len(upper[0]))
        step = max(DRAW_CELLS // len(upper[0]), 1)
        sums = {}
        for pattern, members in rows.by_pattern.items():
            summed = np.zeros((len(counts), len(upper[0]) + 2))
            for index in (members[start : start + step] for start in range(0, len(members), step)):
                z, weight = rows.z[:, index], rows.weight[index]
                each = np.vstack([z[upper[0]] * z[upper[1]] * weight, np.ones(len(index)), weight**2])
                summed += counts.take(self._unit[index], axis=1) @ each.T
            sums[pattern] = Sums(summed[:, place], summed[:, -2], summed[:, -1])
        totals = Totals(rows.layout, np.broadcast_to(self._origin, (len(counts), entries)), sums)
        return totals, self._fitter_for(counts)


class SummedUnits:
    """Blocks or clusters, known only by their cross-products."""

    def __init__(
        self,
        sample: Sample,
        group: int,
        sums: UnitSums,
        fitter: Fitter,
        pools: Pools | None,
    ) -> None:
        """A survey's `pools` are given."""
        self._layout, self._origin = sample.totals.layout, sample.totals.origin[group]
        self._group, self._fitter = group, fitter
        self._sums: dict[bool | None, dict[Pattern, tuple[slice, Sums]]] = {kind: {} for kind in sums}
        sizes: list[int] = []
        # A cluster is drawn whole, so it can't belong to one pool.
        for pool in self._layout.resampled_pools(sums[None]) if sample.cluster_group is None else [sorted(sums[None])]:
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
        totals = {
            kind: Totals(
                self._layout, origin, {each: sums.mix(counts[:, columns]) for each, (columns, sums) in patterns.items()}
            )
            for kind, patterns in self._sums.items()
        }
        working = {kind: each for kind, each in totals.items() if kind is not None}
        return totals[None], self._fitter.for_summed_rows(self._group, working)


def _survey_units(sample: Sample, unit: Array) -> tuple[Array, list[Array]]:
    """From each cluster's unit in the design: its unit in its group, and each group's units in the design."""
    assert sample.cluster_group is not None
    keys = sample.cluster_group * (n_units := unit.max() + 1) + unit
    present = np.unique(keys[sample.occupied])
    starts = np.searchsorted(present, np.arange(sample.totals.batch) * n_units)
    return np.searchsorted(present, keys) - starts[sample.cluster_group], np.split(present % n_units, starts[1:])


def _passes(groups: Array, cells: Array) -> list[Array]:
    """Split groups into runs that each fit in memory."""
    turn = np.cumsum(cells[groups]) // PASS_CELLS
    return [groups[turn == each] for each in np.unique(turn)]


def cluster_sums(sample: Sample, groups: Array, sizes: Array) -> Iterator[tuple[Array, Array, dict[Pattern, Sums]]]:
    """Pass by pass: some groups, where each group's clusters start, and their sums. Group g has `sizes[g]` places."""
    each = len(sample.totals.sums) * len(sample.totals.layout.entries) ** 2
    blocks = Blocks(sample=sample, sizes=sizes, working={}, of_cluster=cluster_ranks(sample))
    for some in _passes(groups, sizes * each * 2):
        yield from ((done, starts, sums[None]) for done, starts, sums in blocks.sums(some))


def units_of(fitted: Fitted, number: int, groups: Array, seed: int | None) -> Iterator[tuple[int, Units]]:
    """The units of some groups of a sample. Without a seed, up to `FEWEST_BLOCKS` clusters are sure to stay apart."""
    sample, inputs, totals = fitted.samples[number], fitted.inputs, fitted.samples[number].totals
    # No model of the outcome is fitted to an external sample, so only its totals are resampled.
    fitter = LeastSquaresFitter(gaussian.FAMILY, sample) if number else inputs.fitter
    n_rows, pooling = totals.pooled().rows, Pooling(sample, seed)
    held = (n_rows[groups] <= MOST_ROWS) | (fitter.rows is not None)
    for some in _passes(groups[held], n_rows * (len(totals.layout.entries) + 4) * 2):
        rows = fitter.rows
        if rows is None:
            wanted = np.isin(np.arange(totals.batch), some)
            rows = HeldSample.gather(sample, None if number else inputs.model, canonical=True, wanted=wanted)
        for group in some.tolist():
            yield group, HeldUnits(inputs, fitter, rows.take(rows.span(group)), totals.origin[group], pooling)
    if not held.all():
        yield from _summed_units(sample, groups[~held], fitter, pooling, seed or 0)


def _summed_units(
    sample: Sample, groups: Array, fitter: Fitter, pooling: Pooling, seed: int
) -> Iterator[tuple[int, Units]]:
    working = fitter.working_rows()
    totals = sample.totals
    each = len(totals.sums) * len(totals.layout.entries) ** 2 * (1 + len(working))
    sizes = np.full(totals.batch, np.clip(PASS_CELLS // 2 // each, FEWEST_BLOCKS, MOST_BLOCKS))
    of_cluster, present = None, list[Array]()
    if pooling.unit is not None:
        of_cluster, present = _survey_units(sample, pooling.unit)
        sizes = np.array([len(units) for units in present])
    elif sample.cluster_group is not None:
        sizes = np.minimum(sizes, sample.n_clusters[0])
        of_cluster = cluster_blocks(sample, sizes, seed)
    blocks = Blocks(sample=sample, sizes=sizes, working=working, of_cluster=of_cluster, seed=seed)
    bins = BINS * len(totals.layout.resampled_pools(totals.sums)) * (of_cluster is None)
    for some in _passes(groups, (sizes * each + bins) * 2):
        for done, starts, sums in blocks.sums(some):
            for group in done.tolist():
                own = slice(starts[group], starts[group] + sizes[group])
                parts = {
                    kind: {pattern: total.take(own) for pattern, total in patterns.items()}
                    for kind, patterns in sums.items()
                }
                pools = Pools(pooling.sizes, present[group]) if present else None
                yield group, SummedUnits(sample, group, parts, fitter, pools)


def slices(n: int, cells: int) -> Iterator[slice]:
    """Split n things, each of so many numbers, into batches of a modest size."""
    step = max(DRAW_CELLS // cells, 1)
    return (slice(start, min(start + step, n)) for start in range(0, n, step))


def batches(fitted: Fitted, units: Units, n: int) -> Iterator[slice]:
    """Split n resamples into batches."""
    return slices(n, max(units.cells, int(units.pools.sizes.sum()), fitted.cells))
