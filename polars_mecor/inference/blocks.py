"""Deal a sample's rows into units, and sum each unit's cross-products in one pass."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from polars_mecor.inference.pools import HASH_BITS, dealt, hashes
from polars_mecor.numerics.arrays import Array
from polars_mecor.rows.chunks import Chunk
from polars_mecor.rows.fingerprints import BIN_BITS, Copies, fingerprints
from polars_mecor.rows.model import Layout, Pattern
from polars_mecor.rows.sample import Sample
from polars_mecor.rows.tiles import Tile
from polars_mecor.rows.totals import Sums, accumulate

WorkingRows: TypeAlias = Mapping[bool, Callable[[Tile], Tile]]
"""For each fit of the outcome, what turns a tile into its working rows, as `Fitter.working_rows` gives."""
UnitSums: TypeAlias = dict[bool | None, dict[Pattern, Sums]]
"""Each unit's sums by pattern: under None those of the rows, and under a fit's key those of its working rows."""


@dataclass
class _Dealer:
    """Numbers each row's unit. Group g has `sizes[g]` units, from `starts[g]`."""

    seed: int
    starts: Array
    sizes: Array
    of_cluster: Array | None = None
    """If rows are clustered, each cluster's unit."""
    by_value: Layout | None = None
    """If set, rows are dealt by their values, and otherwise by their positions."""

    def __call__(self, chunk: Chunk) -> tuple[Chunk, Array]:
        """Give the chunk and each row's unit. Rows dealt by value get their bins in `Copies` as their clusters."""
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
    """Each group's number of units."""
    working: WorkingRows
    of_cluster: Array | None
    """Each cluster's unit in its group."""
    seed: int = 0

    def sums(self, groups: Array) -> Iterator[tuple[Array, Array, UnitSums]]:
        """Sum the units of these groups. Give, for each pass: its groups, where each one's units start, and the sums.

        Rows are dealt by value if few are equal. The groups in which that proves to inflate the variance are dealt
        again, by position.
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
