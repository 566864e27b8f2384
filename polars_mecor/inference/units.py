"""Give the totals of a group's resamples, for the bootstrap and the jackknife.

A *unit* is what a resample draws or deletes whole: a row, a cluster, or a random block of either. The totals of
resample r are

    Sᵣ = Σⱼ cᵣⱼ Sⱼ,

where Sⱼ = Σ w z z′ over the rows of unit j, and cᵣⱼ is how often the resample draws it. So many resamples are one
matrix product, of the counts c with shape (resamples, units) and the Sⱼ with shape (units, entries²). `pools.py` draws
the counts.

A small group's rows are held in memory (`HeldUnits`). A large group's are dealt into blocks in one pass (`Blocks`), and
only each block's Sⱼ is kept (`SummedUnits`).
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, TypeAlias

import numpy as np

from polars_mecor.families import gaussian
from polars_mecor.fitting.inputs import Fitter, Inputs
from polars_mecor.fitting.least_squares import LeastSquaresFitter
from polars_mecor.inference.fitted import Fitted
from polars_mecor.inference.pools import HASH_BITS, MOST_BLOCKS, ClusterUnits, Pools, dealt, hashes, pools_of_rows
from polars_mecor.numerics.arrays import BATCH_NUMBERS, Array, pieces
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.chunks import Chunk
from polars_mecor.rows.fingerprints import BIN_BITS, BINS, Copies, fingerprints
from polars_mecor.rows.held import HeldSample
from polars_mecor.rows.model import Layout, Pattern
from polars_mecor.rows.sample import Sample
from polars_mecor.rows.tiles import Tile
from polars_mecor.rows.totals import Sums, Totals, accumulate

MOST_UNBLOCKED_ROWS = 10_000
"""A group with more rows than this is resampled in blocks."""
FEWEST_BLOCKS = 1024
"""A large group has at least this many blocks, however much memory their sums take."""
PASS_NUMBERS = 16_000_000
"""The most numbers gathered in one pass. Groups that need more between them take further passes."""

WorkingRows: TypeAlias = Mapping[Hashable, Callable[[Tile], Tile]]
"""For each fit of the outcome, what turns a tile into its working rows, as `Fitter.working_rows` gives."""
UnitSums: TypeAlias = dict[Hashable, dict[Pattern, Sums]]
"""Each unit's Sⱼ by pattern, as `Sums` whose `products` have shape (units, entries, entries).

Under the key None are those of the rows. Under a key of `WorkingRows` are those of that fit's working rows.
"""


@dataclass
class _Dealer:
    """Gives each row the number of its unit. Group g has `sizes[g]` units, numbered from `starts[g]`."""

    seed: int
    starts: Array
    sizes: Array
    of_cluster: Array | None = None
    """If rows are clustered, each cluster's unit, with shape (clusters,)."""
    by_value: Layout | None = None
    """If set, a row's block is a hash of its values in this layout, and otherwise a hash of its position."""

    def __call__(self, chunk: Chunk) -> tuple[Chunk, Array]:
        """Give the chunk and each row's unit, with shape (rows,).

        Rows that are dealt by value have no clusters, so that column carries the bins in which `Copies` counts them.
        """
        if self.of_cluster is not None:
            return chunk, self.of_cluster[chunk.cluster]
        group = 0 if chunk.group is None else chunk.group
        identities = fingerprints(chunk, self.by_value) if self.by_value else chunk.start + np.arange(len(chunk))
        hashed = hashes(self.seed, identities)
        if self.by_value:
            chunk = replace(chunk, cluster=hashed >> (HASH_BITS - BIN_BITS))
        return chunk, self.starts[group] + dealt(hashed, self.sizes[group])


@dataclass(kw_only=True)
class Blocks:
    """A division of each group of a sample into units, which are clusters or random blocks."""

    sample: Sample
    sizes: Array
    """Each group's number of units, with shape (groups,)."""
    working: WorkingRows
    of_cluster: Array | None
    """Each cluster's unit in its group, with shape (clusters,). None if rows are dealt one by one."""
    seed: int = 0

    def sums(self, groups: Array) -> Iterator[tuple[Array, Array, UnitSums]]:
        """Find each unit's Sⱼ in these groups.

        Rows are dealt by value if few are equal. The groups in which that proves to inflate the variance are dealt
        again, by position, in a second pass.

        Yields:
            For each pass: the groups that it settled, the number of the first unit of every group in the sample, and
            the sums of all the units.
        """
        if self.of_cluster is None and self.sample.lowest.distinct:
            copies = Copies(self.sample.totals, groups)
            starts, sums, binned = self._pass(groups, copies)
            inflated = copies.inflated(binned)
            yield groups[~inflated], starts, sums
            groups = groups[inflated]
        if len(groups):
            yield groups, *self._pass(groups, None)[:2]

    def _pass(self, groups: Array, copies: Copies | None) -> tuple[Array, UnitSums, Array]:
        """Make one pass, and give where each group's units start, their sums, and what `copies` measured.

        Rows are dealt by value if there are `copies` to measure. A group that is not wanted is a single unit.
        """
        sizes = np.where(np.isin(np.arange(len(self.sizes)), groups), self.sizes, 1)
        by_value = self.sample.totals.layout if copies else None
        dealer = _Dealer(self.seed, np.cumsum(sizes) - sizes, sizes, by_value=by_value)
        if self.of_cluster is not None:
            group = self.sample.cluster_group
            dealer.of_cluster = dealer.starts[group] + np.minimum(self.of_cluster, sizes[group] - 1)
        return dealer.starts, *self.sample.scan(partial(_sums, self.working, int(sizes.sum()), copies), dealer)


def _sums(working: WorkingRows, n_units: int, copies: Copies | None, stream: Iterable[Tile]) -> tuple[UnitSums, Array]:
    """Add up each unit's cross-products, of the rows and of their working rows, and fill the bins of any `copies`."""
    sums: UnitSums = {kind: {} for kind in (None, *working)}
    binned = np.zeros(copies.shape if copies else 0)
    for tile in stream:
        for kind, summed in sums.items():
            accumulate(summed, tile if kind is None else working[kind](tile), n_units)
        if copies:
            copies.add(binned, tile)
    return sums, binned


class Units(Protocol):
    """One group's units, from which resamples can be made."""

    pools: Pools
    numbers: int
    """How many numbers one resample takes in memory."""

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
        self.numbers = len(rows) * (1 if fitter.needs_only_totals else len(rows.z))

    def resample(self, counts: Array) -> tuple[Totals, Fitter]:
        rows = self._rows
        sums = {pattern: self._resampled_sums(members, counts) for pattern, members in rows.by_pattern.items()}
        totals = Totals(rows.layout, np.broadcast_to(self._origin, (len(counts), len(rows.z))), sums)
        return totals, self._fitter_for(counts)

    def _resampled_sums(self, members: Array, counts: Array) -> Sums:
        """Sum some rows in each resample. Only the upper triangle of z z' is multiplied out."""
        rows = self._rows
        first, second = self._triangle
        summed = np.zeros((len(counts), len(first) + 2))
        for part in pieces(len(members), BATCH_NUMBERS // len(first)):
            index = members[part]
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
        self._sums: dict[Hashable, dict[Pattern, tuple[slice, Sums]]] = {kind: {} for kind in sums}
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
        self.numbers = sum(sizes)

    def resample(self, counts: Array) -> tuple[Totals, Fitter]:
        origin = np.broadcast_to(self._origin, (len(counts), len(self._origin)))

        def totals(kind: Hashable) -> Totals:
            mixed = {pattern: sums.mix(counts[:, columns]) for pattern, (columns, sums) in self._sums[kind].items()}
            return Totals(self._layout, origin, mixed)

        working = {kind: totals(kind) for kind in self._sums if kind is not None}
        return totals(None), self._fitter.for_summed_rows(self._group, working)


def _passes(groups: Array, numbers: Array) -> list[Array]:
    """Split groups into runs that each fit in memory."""
    pass_of_group = np.cumsum(numbers[groups]) // PASS_NUMBERS
    return [groups[pass_of_group == number] for number in np.unique(pass_of_group)]


def _numbers_in_unit(totals: Totals) -> int:
    """Count the numbers in one unit's cross-products."""
    return len(totals.sums) * len(totals.layout.entries) ** 2


def cluster_sums(sample: Sample, groups: Array, sizes: Array) -> Iterator[tuple[Array, Array, dict[Pattern, Sums]]]:
    """Find each cluster's Sⱼ, in as many passes as memory needs. Group g has room for `sizes[g]` clusters.

    Give, for each pass: its groups, the number of each group's first cluster, and the sums by pattern.
    """
    blocks = Blocks(sample=sample, sizes=sizes, working={}, of_cluster=ClusterUnits.of(sample, None, np.inf).of_cluster)
    for run in _passes(groups, sizes * _numbers_in_unit(sample.totals) * 2):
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
    held = (n_rows[groups] <= MOST_UNBLOCKED_ROWS) | (fitter.rows is not None)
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
    unit_numbers = _numbers_in_unit(totals) * (1 + len(working))
    most = int(np.clip(PASS_NUMBERS // 2 // unit_numbers, FEWEST_BLOCKS, MOST_BLOCKS))
    clusters = None if sample.cluster_group is None else ClusterUnits.of(sample, seed, most)
    sizes, of_cluster = (clusters.sizes, clusters.of_cluster) if clusters else (np.full(totals.batch, most), None)
    blocks = Blocks(sample=sample, sizes=sizes, working=working, of_cluster=of_cluster, seed=seed or 0)
    # Rows that are dealt one by one also need the bins in which `Copies` looks for equal ones.
    bins = BINS * len(totals.layout.resampled_pools(totals.sums)) if of_cluster is None else 0
    for run in _passes(groups, (sizes * unit_numbers + bins) * 2):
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
    """Split n things, each of which takes `cells` numbers in memory, into batches of a modest size."""
    return iter(pieces(n, BATCH_NUMBERS // cells))


def batches(fitted: Fitted, units: Units, n: int) -> Iterator[slice]:
    """Split n resamples into batches, each small enough that its counts and its refit take little memory."""
    return slices(n, max(units.numbers, int(units.pools.sizes.sum()), fitted.refit_numbers))
