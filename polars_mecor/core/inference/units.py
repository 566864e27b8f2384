"""The units that resampling draws or deletes: rows, clusters, or random blocks of either.

A resample is a vector of counts, one for each unit, so the cross-products of many resamples are one matrix product.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.families import gaussian
from polars_mecor.core.families.family import Family
from polars_mecor.core.families.glm import OneStep, StreamedFitter, Working
from polars_mecor.core.families.held import HeldFitter, Reweighted, likelihood_of
from polars_mecor.core.inference.fitted import Fitted
from polars_mecor.core.inference.pools import MOST_BLOCKS, Pooling, Pools
from polars_mecor.core.model import Layout, Pattern
from polars_mecor.core.scan.chunks import Chunk
from polars_mecor.core.scan.fingerprints import fingerprints, scrambled
from polars_mecor.core.scan.held import HeldSample
from polars_mecor.core.scan.sample import Sample
from polars_mecor.core.scan.tiles import Tile
from polars_mecor.core.scan.totals import Sums, Totals, accumulate
from polars_mecor.core.stages.inputs import Fitter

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

    def resample(self, counts: Array) -> tuple[Totals, Fitter | None]:
        """From counts with shape (resamples, units)."""


class HeldUnits:
    """Rows in memory, or clusters of them."""

    def __init__(self, fitted: Fitted, family: Family, rows: HeldSample, origin: Array, pooling: Pooling) -> None:
        self._rows, self._origin, self._family = rows, origin, family
        self._likelihood = None if family.linear else likelihood_of(family, fitted.inputs.model, rows)
        self.pools, self._unit = pooling.of(rows)
        self.cells = len(rows) * (1 if self._likelihood is None else len(rows.z))

    def resample(self, counts: Array) -> tuple[Totals, Fitter | None]:
        rows, entries = self._rows, len(self._rows.z)
        upper = np.triu_indices(entries)
        place = np.zeros((entries, entries), np.intp)
        place[upper] = place[upper[::-1]] = np.arange(len(upper[0]))
        step = max(DRAW_CELLS // len(upper[0]), 1)
        sums = {}
        for pattern, members in rows.members.items():
            summed = np.zeros((len(counts), len(upper[0]) + 2))
            for index in (members[start : start + step] for start in range(0, len(members), step)):
                z, weight = rows.z[:, index], rows.weight[index]
                each = np.vstack([z[upper[0]] * z[upper[1]] * weight, np.ones(len(index)), weight**2])
                summed += counts.take(self._unit[index], axis=1) @ each.T
            sums[pattern] = Sums(summed[:, place], summed[:, -2], summed[:, -1])
        totals = Totals(rows.layout, np.broadcast_to(self._origin, (len(counts), entries)), sums)
        if self._likelihood is None:
            return totals, None
        return totals, Reweighted(self._family, rows, self._likelihood, counts.take(self._unit, axis=1) * rows.weight)


class SummedUnits:
    """Blocks or clusters, known only by their cross-products."""

    def __init__(
        self,
        sample: Sample,
        group: int,
        sums: dict[bool | None, dict[Pattern, Sums]],
        working: dict[bool, Working],
        pools: Pools | None,
    ) -> None:
        """`sums[None]` are of the rows, and the others of each fit's working rows. A survey's `pools` are given."""
        self._layout, self._origin = sample.totals.layout, sample.totals.origin[group]
        self._group, self._working = group, working
        self._sums: dict[bool | None, dict[Pattern, tuple[slice, Sums]]] = {kind: {} for kind in sums}
        sizes: list[int] = []
        # A cluster is drawn whole, so it can't belong to one pool.
        for pool in self._layout.resampled_pools(sums[None]) if sample.cluster_group is None else [sorted(sums[None])]:
            kept = np.flatnonzero(sum(sums[None][pattern].rows for pattern in pool))
            columns = slice(sum(sizes), sum(sizes) + len(kept))
            sizes.append(len(kept))
            for kind, patterns in sums.items():
                self._sums[kind] |= {pattern: (columns, patterns[pattern].take(kept)) for pattern in pool}
        self.pools = pools or Pools(np.array([size for size in sizes if size]))
        self.cells = sum(sizes)

    def resample(self, counts: Array) -> tuple[Totals, Fitter | None]:
        origin = np.broadcast_to(self._origin, (len(counts), len(self._origin)))
        totals = {
            kind: Totals(
                self._layout, origin, {each: sums.mix(counts[:, columns]) for each, (columns, sums) in patterns.items()}
            )
            for kind, patterns in self._sums.items()
        }
        steps = {kind: totals[kind] for kind in self._working}
        return totals[None], OneStep(self._group, self._working, steps) if steps else None


def _deal(seed: int, values: Array, sizes: Array) -> Array:
    """Put each value at random into one of so many blocks."""
    key = np.random.SeedSequence([seed, 2]).generate_state(1, np.uint64)
    return (scrambled(values, key) >> np.uint64(33)).astype(np.intp) * sizes >> 31


@dataclass
class _Dealer:
    """Numbers each row's unit. Group g has `sizes[g]` units, from `starts[g]`."""

    seed: int
    starts: Array
    sizes: Array
    of_cluster: Array | None
    by_value: Layout | None = None
    """If set, rows are dealt by their values, and otherwise by their positions."""

    def __call__(self, chunk: Chunk) -> Array:
        if self.of_cluster is not None:
            return self.of_cluster[chunk.cluster]
        group = 0 if chunk.group is None else chunk.group
        names = fingerprints(chunk, self.by_value) if self.by_value else chunk.start + np.arange(len(chunk))
        return self.starts[group] + _deal(self.seed, names, self.sizes[group])


def _ranks(sample: Sample) -> Array:
    """Each cluster's place among those that hold its group's rows."""
    counts = sample.n_clusters[0]
    return np.maximum(np.cumsum(sample.occupied) - 1 - (np.cumsum(counts) - counts)[sample.cluster_group], 0)


def _dealer(sample: Sample, sizes: Array, seed: int, ranks: Array | None = None) -> _Dealer:
    """`ranks` gives each cluster's unit in its group, if that is settled. A group with one unit has all rows in it."""
    starts, group = np.cumsum(sizes) - sizes, sample.cluster_group
    if group is None:
        return _Dealer(seed, starts, sizes, None, sample.totals.layout if sample.lowest.distinct else None)
    if ranks is None:
        ranks = _ranks(sample)
        ranks = np.where(sample.n_clusters[0, group] <= sizes[group], ranks, _deal(seed, ranks, sizes[group]))
    return _Dealer(seed, starts, sizes, starts[group] + np.minimum(ranks, sizes[group] - 1))


def _survey_units(sample: Sample, unit: Array) -> tuple[Array, list[Array]]:
    """From each cluster's unit in the design: its unit in its group, and each group's units in the design."""
    assert sample.cluster_group is not None
    keys = sample.cluster_group * (n_units := unit.max() + 1) + unit
    present = np.unique(keys[sample.occupied])
    starts = np.searchsorted(present, np.arange(sample.totals.batch) * n_units)
    return np.searchsorted(present, keys) - starts[sample.cluster_group], np.split(present % n_units, starts[1:])


def _unit_sums(
    working: dict[bool, Working], n_units: int, stream: Iterable[Tile]
) -> dict[bool | None, dict[Pattern, Sums]]:
    sums: dict[bool | None, dict[Pattern, Sums]] = {kind: {} for kind in (None, *working)}
    for tile in stream:
        for kind, summed in sums.items():
            accumulate(summed, tile if kind is None else working[kind](tile)[0], n_units)
    return sums


def _passes(groups: Array, cells: Array) -> list[Array]:
    """Split groups into runs that each fit in memory."""
    turn = np.cumsum(cells[groups]) // PASS_CELLS
    return [groups[turn == each] for each in np.unique(turn)]


def _only(groups: Array, sizes: Array) -> Array:
    """The sizes of some groups, and 1 for the others."""
    return np.where(np.isin(np.arange(len(sizes)), groups), sizes, 1)


def cluster_sums(sample: Sample, groups: Array, sizes: Array) -> Iterator[tuple[Array, Array, dict[Pattern, Sums]]]:
    """Pass by pass: some groups, where each group's clusters start, and their sums. Group g has `sizes[g]` places."""
    each = len(sample.totals.sums) * len(sample.totals.layout.entries) ** 2
    for some in _passes(groups, sizes * each * 2):
        dealer = _dealer(sample, _only(some, sizes), 0, _ranks(sample))
        yield some, dealer.starts, sample.scan(partial(_unit_sums, {}, int(dealer.sizes.sum())), dealer)[None]


def units_of(fitted: Fitted, number: int, groups: Array, seed: int | None) -> Iterator[tuple[int, Units]]:
    """The units of some groups of a sample. Without a seed, up to `FEWEST_BLOCKS` clusters are sure to stay apart."""
    sample, fitter = fitted.samples[number], None if number else fitted.inputs.fitter
    totals, clustered = sample.totals, sample.cluster_group is not None
    family, model = (gaussian.FAMILY, None) if number else (fitted.family, fitted.inputs.model)
    entries, n_rows = len(totals.layout.entries), totals.pooled().rows
    held = (n_rows[groups] <= MOST_ROWS) | isinstance(fitter, HeldFitter)
    pooling = Pooling(sample, seed)

    for some in _passes(groups[held], n_rows * (entries + 4) * 2):
        if isinstance(fitter, HeldFitter):
            rows = fitter.rows
        else:
            rows = HeldSample.gather(sample, model, canonical=True, wanted=np.isin(np.arange(totals.batch), some))
        for group in some.tolist():
            yield group, HeldUnits(fitted, family, rows.take(rows.span(group)), totals.origin[group], pooling)
    if held.all():
        return

    working = dict(fitter.working) if isinstance(fitter, StreamedFitter) else {}
    each = len(totals.sums) * entries**2 * (1 + len(working))
    blocks = np.full(totals.batch, np.clip(PASS_CELLS // 2 // each, FEWEST_BLOCKS, MOST_BLOCKS))
    blocks = np.minimum(blocks, sample.n_clusters[0]) if clustered else blocks
    ranks, present = None, list[Array]()
    if pooling.unit is not None:
        ranks, present = _survey_units(sample, pooling.unit)
        blocks = np.array([len(units) for units in present])
    for some in _passes(groups[~held], blocks * each * 2):
        dealer = _dealer(sample, _only(some, blocks), seed or 0, ranks)
        sums = sample.scan(partial(_unit_sums, working, int(dealer.sizes.sum())), dealer)
        for group in some.tolist():
            own = slice(dealer.starts[group], dealer.starts[group] + blocks[group])
            parts = {
                kind: {pattern: total.take(own) for pattern, total in patterns.items()}
                for kind, patterns in sums.items()
            }
            pools = Pools(pooling.sizes, present[group]) if present else None
            yield group, SummedUnits(sample, group, parts, working, pools)


def slices(n: int, cells: int) -> Iterator[slice]:
    """Split n things, each of so many numbers, into batches of a modest size."""
    step = max(DRAW_CELLS // cells, 1)
    return (slice(start, min(start + step, n)) for start in range(0, n, step))


def batches(fitted: Fitted, units: Units, n: int) -> Iterator[slice]:
    """Split n resamples into batches."""
    return slices(n, max(units.cells, int(units.pools.sizes.sum()), fitted.cells))
