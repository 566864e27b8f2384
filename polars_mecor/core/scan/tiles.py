"""Cut chunks of rows into tiles, each of one pattern and made of cache-sized panes, ready for matrix products."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from polars_mecor.core.algebra.arrays import Array, run_starts
from polars_mecor.core.model import Layout, Pattern
from polars_mecor.core.scan.chunks import Chunk
from polars_mecor.core.scan.panes import Packing, packed, picked, runs, spans

TILE_CELLS = 260_000
"""A tile and what is made from it stay in the cache, and are small enough for the allocator to use again."""


@dataclass
class Tile:
    """A stack of panes. A pane holds rows of one unit (a group, cluster or random block), and zeros elsewhere."""

    pattern: Pattern
    z: Array
    """Shape (panes, entries, rows), less the group's origin."""
    group: Array
    unit: Array
    size: Array
    """The number of real rows in each pane."""
    places: Array | slice
    """Where its rows came from in their chunk."""
    weight: Array | None
    cluster: Array | None
    """The chunk's clusters, to `pick` from."""

    @property
    def real_weight(self) -> Array:
        """Each row's weight, or 1, and 0 in the blank places."""
        return self.z[:, 0] if self.weight is None else self.z[:, 0] * self.weight

    def pick(self, by_row: Array) -> Array:
        """From an array whose last axis is the chunk's rows, these rows: that axis becomes (panes, rows)."""
        return picked(by_row, self.places).reshape(*by_row.shape[:-1], len(self.z), -1)

    def from_table(self, by_row: Array) -> Array:
        """Look these rows up in a table of shape (values, the chunk's rows). Blank places get 0."""
        return self.pick(by_row).transpose(1, 0, 2) * self.z[:, :1]

    def own(self, by_group: Array) -> Array:
        """Each pane's part of an array that has a leading axis of groups."""
        return by_group if len(by_group) == 1 else by_group[self.group]

    def add_to(self, summed: Array, by_pane: Array) -> None:
        """Add each pane's value to its unit's total."""
        if self.unit[0] == self.unit[-1]:
            summed[self.unit[0]] += by_pane.sum(axis=0)
            return
        starts = run_starts(self.unit)
        if len(starts) < len(by_pane):
            # As np.add.reduceat, which on a stack of matrices is ten times slower.
            adder = csr_array((np.ones(len(by_pane)), np.arange(len(by_pane)), np.append(starts, len(by_pane))))
            by_pane = (adder @ by_pane.reshape(len(by_pane), -1)).reshape(-1, *by_pane.shape[1:])
        first, last = self.unit[0], self.unit[-1]
        summed[slice(first, last + 1) if last - first < len(starts) else self.unit[starts]] += by_pane


@contextmanager
def tiling() -> Iterator[None]:
    """The settings for a pass over tiles. A group that fails runs on in NaN, so NumPy is told not to warn."""
    with np.errstate(all="ignore"):
        np.setbufsize(512)  # NumPy copies rows that are shorter than its buffer. `errstate` puts the size back.
        yield


def tiles(chunk: Chunk, layout: Layout, origin: Array, unit: Array | None = None) -> Iterator[Tile]:
    """Tile a chunk by `unit`, which must nest within the groups and by default is the group."""
    unit = chunk.group if unit is None else unit
    capacity = max(TILE_CELLS // len(layout.entries), 2048)
    if unit is None and chunk.bulk is not None:
        yield from _bulk_first(chunk, layout, origin, capacity, *chunk.bulk)
        return
    for pattern, rows in chunk.patterns():
        # A unit's rows are scattered through the chunk, and a larger tile picks several from each line of the cache.
        # Each pane's cross-products take room too.
        most_panes = 2 * capacity // len(layout.entries)
        for panes in runs(rows, capacity) if unit is None else packed(rows, unit.take(rows), 2 * capacity, most_panes):
            yield _tile(chunk, pattern, panes, _shifted(chunk, layout, origin, pattern, panes))


def blank(pattern: Pattern, entries: int) -> Tile:
    """A tile with no rows."""
    zero = np.zeros(1, np.intp)
    return Tile(pattern, np.zeros((1, entries, 1)), zero, zero, zero, zero, None, zero)


def _bulk_first(
    chunk: Chunk, layout: Layout, origin: Array, capacity: int, pattern: Pattern, others: Array
) -> Iterator[Tile]:
    """Move the other rows out of the bulk's tiles while those are in the cache, then tile them as their own chunk."""
    columns, done = np.empty((len(layout.stored), len(others))), 0
    for panes in spans(len(chunk), others, capacity):
        z = _shifted(chunk, layout, origin, pattern, panes)
        moved = panes.blank[: len(others) - done]  # The last blanks are past the last row.
        for column, j in zip(columns, layout.stored, strict=True):
            if layout.entries[j].observed(pattern):
                z[j].take(moved, mode="clip", out=column[done : done + len(moved)])
        done += len(moved)
        yield _tile(chunk, pattern, panes, z)
    if not len(others):
        return
    for place, j in enumerate(layout.stored):
        if not layout.entries[j].observed(pattern):
            np.subtract(picked(chunk.columns[place], others), origin[0, j], out=columns[place])
    weight = None if chunk.weight is None else chunk.weight[others]
    rest = Chunk(list(columns), [picked(counts, others) for counts in chunk.counts], None, chunk.cluster, weight)
    for tile in tiles(rest, layout, np.zeros_like(origin)):
        tile.places = picked(others, tile.places)
        yield tile


def _shifted(chunk: Chunk, layout: Layout, origin: Array, pattern: Pattern, panes: Packing) -> Array:
    """Shape (entries, places): the rows, less their groups' origins. Blank places hold anything."""
    shift = origin[0] if chunk.group is None else origin[panes.groups(chunk.group)].T[:, :, None]
    z, places = np.empty((len(layout.entries), len(panes.size) * panes.length)), panes.places
    z[0] = 1
    for j, column in zip(layout.stored, chunk.columns, strict=True):
        if not layout.entries[j].observed(pattern):
            z[j] = 0
        elif isinstance(places, slice):
            np.subtract(values := column[places], shift[j], out=z[j, : len(values)])
        else:
            by_pane = np.asarray(column, float).take(places, mode="clip", out=z[j]).reshape(-1, panes.length)
            by_pane -= shift[j]
    for (a, b), j in layout.products.items():
        np.multiply(z[a], z[b], out=z[j])
    return z


def _tile(chunk: Chunk, pattern: Pattern, panes: Packing, z: Array) -> Tile:
    for entry in z:
        entry[panes.blank] = 0
    weight = None if chunk.weight is None else picked(chunk.weight, panes.places).reshape(-1, panes.length)
    stacked = z.reshape(len(z), -1, panes.length).transpose(1, 0, 2)
    return Tile(
        pattern, stacked, panes.groups(chunk.group), panes.unit, panes.size, panes.places, weight, chunk.cluster
    )
