"""Cut chunks of rows into tiles, on which many small matrix products are one call.

A tile holds rows of one pattern, as an array of shape (stack, entries, rows). Each matrix in the stack is called a
*pane* here. All panes have one length, and are padded with zeros, which add nothing to any sum. The rows of a pane
belong to one *unit*: whatever the pass keeps separate totals for, such as a group, a cluster or a bootstrap's block.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from polars_mecor.numerics.arrays import CACHED_NUMBERS, Array, pieces, run_starts
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.numerics.workspace import reusing_memory, scratch
from polars_mecor.rows.chunks import Chunk, stable_order
from polars_mecor.rows.model import Layout, Pattern

TILE_NUMBERS = CACHED_NUMBERS // 2
"""About the most numbers in a tile, which leaves room in the cache for the several arrays that are made from it."""
LONGEST_PANE = 2000
"""About the most rows in a pane. Short panes stay in the cache."""


class Packing(NamedTuple):
    """Which of a chunk's rows go where in the panes of one tile."""

    places: Array | slice
    """The rows of the chunk, through all the panes. A slice may run a little past the last row."""
    length: int
    """The number of places in a pane."""
    size: Array
    """The number of real rows in each pane."""
    unit: Array
    """The unit whose rows each pane holds."""
    blank: Array
    """The places, counting through all the panes, that hold no row of theirs."""

    def groups(self, by_row: Array | None) -> Array:
        """Give each pane's group, from each row's."""
        return np.zeros(len(self.size), np.intp) if by_row is None else by_row[np.asarray(self.places)[:: self.length]]


def picked(by_row: Array, places: Array | slice) -> Array:
    """Take some places along an array's last axis. Those past its end repeat its last."""
    if isinstance(places, slice):
        if places.stop <= by_row.shape[-1]:
            return by_row[..., places]
        places = np.arange(places.start, places.stop)
    return by_row.take(places, axis=-1, mode="clip")


def spans(n: int, others: Array, capacity: int) -> Iterator[Packing]:
    """Pack all n rows in order, about `capacity` to a tile, and leave the rows in `others` blank."""
    n_tiles = max(round(n / capacity), 1)
    for part in pieces(n, ceil(n / n_tiles / LONGEST_PANE) * LONGEST_PANE):
        start, n_rows = part.start, part.stop - part.start
        if n_rows > 2 * LONGEST_PANE:
            n_panes = ceil(n_rows / LONGEST_PANE)
            length = 8 * ceil(n_rows / n_panes / 8)  # Eight numbers fill a line of the cache.
        else:
            n_panes, length = 1, n_rows
        n_places = n_panes * length
        low, high = others.searchsorted(start), others.searchsorted(start + n_places)
        blank = np.concatenate([others[low:high] - start, np.arange(n_rows, n_places)])
        before = blank.searchsorted(np.arange(0, n_places + 1, length))  # How many blanks precede each pane.
        size = length + before[:-1] - before[1:]
        yield Packing(slice(start, start + n_places), length, size, np.zeros(n_panes, np.intp), blank)


def runs(rows: Array, capacity: int) -> Iterable[Packing]:
    """Pack just these rows in order, about `capacity` to a tile."""
    if len(rows) <= LONGEST_PANE:
        return [Packing(rows, len(rows), np.array([len(rows)]), np.zeros(1, np.intp), rows[:0])]
    return (panes._replace(places=picked(rows, panes.places)) for panes in spans(len(rows), rows[:0], capacity))


def packed(rows: Array, unit: Array, capacity: int, most_panes: int) -> Iterator[Packing]:
    """Sort rows by unit, and give each unit panes of its own. A tile has up to `capacity` places and `most_panes`."""
    rows = rows.take(stable_order(unit))
    counts = np.bincount(unit)
    units = np.flatnonzero(counts)
    counts = counts[units]
    length = _pane_length(counts)
    owner, first, last = _cut_into_panes(counts, length)
    step = max(min(capacity // max(length, 8), most_panes), 1)
    for at in range(0, len(owner), step):
        low, high = first[at : at + step, None], last[at : at + step, None]
        places = low + np.arange(length)
        yield Packing(
            places=rows.take(np.minimum(places, high).ravel()),
            length=length,
            size=(high - low + 1)[:, 0],
            unit=units[owner[at : at + step]],
            blank=np.flatnonzero(places > high),
        )


def _pane_length(counts: Array) -> int:
    """Choose a length that leaves few blanks: the largest unit's rows if units are alike, or else half the mean."""
    mean = counts.mean()
    length = counts.max() if counts.max() <= 1.5 * mean else np.ceil(mean / 2)
    return int(min(length, LONGEST_PANE))


def _cut_into_panes(counts: Array, length: int) -> tuple[Array, Array, Array]:
    """Cut consecutive units with so many rows into panes. Give each pane's unit, first row and last row."""
    ends = np.cumsum(counts)
    n_panes = -(-counts // length)  # This rounds up.
    owner = np.repeat(np.arange(len(counts)), n_panes)
    place_in_unit = np.arange(len(owner)) - (np.cumsum(n_panes) - n_panes)[owner]
    first = (ends - counts)[owner] + place_in_unit * length
    last = np.minimum(first + length, ends[owner]) - 1
    return owner, first, last


@dataclass
class Tile:
    """A stack of matrices, each with rows of one pattern and one unit, and zeros in the places that are left over."""

    pattern: Pattern
    z: Array
    """The rows less their group's origin, with shape (stack, entries, rows)."""
    group: Array
    """Each pane's group."""
    unit: Array
    """Each pane's unit, which is the total that `add_to` adds it to. They are sorted."""
    size: Array
    """The number of real rows in each pane."""
    places: Array | slice
    """Where its rows came from in their chunk."""
    weight: Array | None
    """The rows' weights, with shape (stack, rows), or None if all are 1. A blank place may have any."""
    cluster: Array | None
    """The chunk's clusters, to `pick` from."""

    @cached_property
    def leverages(self) -> dict[object, Array]:
        """The rows' leverages on any regressions whose scores were found. With many terms they are costly."""
        return {}

    @property
    def real_weight(self) -> Array:
        """Give each row's weight, or 1 if there are none, and 0 in the blank places."""
        return self.z[:, 0] if self.weight is None else self.z[:, 0] * self.weight

    def pick(self, by_row: Array) -> Array:
        """Take these rows from an array whose last axis is the chunk's rows. That axis becomes (stack, rows)."""
        return picked(by_row, self.places).reshape(*by_row.shape[:-1], len(self.z), -1)

    def scratch(self, size: int) -> Array:
        """Give an array with no set values and the shape (stack, `size`, rows), for work on this tile.

        Its memory is lent by `numerics/workspace.py`, so don't keep it in a result.
        """
        return scratch(size, len(self.z), self.z.shape[-1]).swapaxes(0, 1)

    def values(self, loadings: Array) -> Array:
        """Evaluate variables with loadings (groups or 1, variables, entries), as (stack, variables, rows)."""
        return matmul(self.for_panes(loadings), self.z, self.scratch(loadings.shape[-2]))

    def value(self, loadings: Array) -> Array:
        """Evaluate one variable, with loadings of shape (groups or 1, entries). The result's is (stack, rows)."""
        return self.values(loadings[:, None])[:, 0]

    def from_table(self, by_row: Array) -> Array:
        """Look these rows up in a table of shape (values, the chunk's rows). Blank places get 0."""
        return self.pick(by_row).transpose(1, 0, 2) * self.z[:, :1]

    def for_panes(self, by_group: Array) -> Array:
        """Give each pane its group's part of an array: from shape (groups, ...) to (stack, ...). A 1 there stays."""
        return by_group if len(by_group) == 1 else by_group[self.group]

    def add_to(self, summed: Array, by_pane: Array) -> None:
        """Add each pane's value, of shape (stack, ...), to its unit's total in `summed`, of shape (units, ...)."""
        if self.unit[0] == self.unit[-1]:
            summed[self.unit[0]] += by_pane.sum(axis=0)
            return
        starts = run_starts(self.unit)
        if len(starts) < len(by_pane):
            # This does the work of np.add.reduceat, which on a stack of matrices is ten times slower.
            adder = csr_array((np.ones(len(by_pane)), np.arange(len(by_pane)), np.append(starts, len(by_pane))))
            by_pane = (adder @ by_pane.reshape(len(by_pane), -1)).reshape(-1, *by_pane.shape[1:])
        first, last = self.unit[0], self.unit[-1]
        consecutive = last - first < len(starts)
        summed[slice(first, last + 1) if consecutive else self.unit[starts]] += by_pane

    def add_by_pattern(self, summed: dict[Pattern, Array], n_units: int, by_pane: Array) -> None:
        """Do as `add_to` does, in the totals of this tile's pattern, which start at zero."""
        if self.pattern not in summed:
            summed[self.pattern] = np.zeros((n_units, *by_pane.shape[1:]))
        self.add_to(summed[self.pattern], by_pane)


@contextmanager
def tiling() -> Iterator[None]:
    """Set NumPy up for a pass over tiles. A group that fails runs on in NaN, so NumPy is told not to warn."""
    with np.errstate(all="ignore"), reusing_memory():
        np.setbufsize(512)  # NumPy copies rows that are shorter than its buffer. `errstate` puts the size back.
        yield


def tiles(chunk: Chunk, layout: Layout, origin: Array, unit: Array | None = None) -> Iterator[Tile]:
    """Tile a chunk by `unit`, which must nest within the groups and by default is the group.

    A small chunk is tiled only once, so a tile's rows are read-only.
    """
    if unit is not None or len(chunk) * len(layout.entries) > CACHED_NUMBERS:
        return _tiles(chunk, layout, origin, chunk.group if unit is None else unit)
    key = id(layout), origin.tobytes()
    if key not in chunk.tiled:
        # The layout is kept too, so that its id stays its own.
        chunk.tiled[key] = layout, list(_tiles(chunk, layout, origin, chunk.group))
    return iter(chunk.tiled[key][1])


def _tiles(chunk: Chunk, layout: Layout, origin: Array, unit: Array | None) -> Iterator[Tile]:
    capacity = max(TILE_NUMBERS // len(layout.entries), 2048)
    if unit is None and len(chunk) > LONGEST_PANE and chunk.bulk is not None:
        yield from _bulk_first(chunk, layout, origin, capacity, *chunk.bulk)
        return
    for pattern, rows in chunk.patterns():
        if unit is None:
            packings = runs(rows, capacity)
        else:
            # A unit's rows are scattered through the chunk, and a larger tile picks several from each line of the
            # cache. Each pane's cross-products take memory too.
            packings = packed(rows, unit.take(rows), 4 * capacity, most_panes=4 * capacity // len(layout.entries))
        for panes in packings:
            yield _tile(chunk, pattern, panes, _shifted(chunk, layout, origin, pattern, panes))


def blank(pattern: Pattern, entries: int) -> Tile:
    """Make a tile with no rows."""
    zero = np.zeros(1, np.intp)
    return Tile(pattern, np.zeros((1, entries, 1)), zero, zero, zero, zero, None, zero)


def _bulk_first(
    chunk: Chunk, layout: Layout, origin: Array, capacity: int, pattern: Pattern, others: Array
) -> Iterator[Tile]:
    """Tile a chunk whose rows mostly have one `pattern`, and then the `others`.

    Copying all rows and blanking a few is faster than picking most of them. The others are copied out of those tiles
    while they are in the cache. Together that saves about a tenth of a whole linear fit.
    """
    columns = scratch(len(layout.entries), len(others))
    n_copied = 0
    for panes in spans(len(chunk), others, capacity):
        z = _shifted(chunk, layout, origin, pattern, panes)
        to_copy = panes.blank[: len(others) - n_copied]  # The last blanks are past the last row.
        columns[:, n_copied : n_copied + len(to_copy)] = z.take(to_copy, axis=1, mode="clip")
        n_copied += len(to_copy)
        yield _tile(chunk, pattern, panes, z)
    if not len(others):
        return

    # The entries that the bulk lacks were not in its tiles, so they come from the chunk itself.
    for place, j in enumerate(layout.stored):
        if not layout.entries[j].observed(pattern):
            np.subtract(picked(chunk.columns[place], others), origin[0, j], out=columns[j])
    weight = None if chunk.weight is None else chunk.weight[others]
    rest = Chunk(
        [columns[j] for j in layout.stored],
        [picked(counts, others) for counts in chunk.counts],
        None,
        chunk.cluster,
        weight,
    )
    for tile in _tiles(rest, layout, np.zeros(origin.shape), None):
        tile.places = picked(others, tile.places)
        yield tile


def _shifted(chunk: Chunk, layout: Layout, origin: Array, pattern: Pattern, panes: Packing) -> Array:
    """Copy the rows less their groups' origins, with shape (entries, places). Blank places may hold anything."""
    shift = origin[0] if chunk.group is None else origin[panes.groups(chunk.group)].T[:, :, None]
    places = panes.places
    z = scratch(len(layout.entries), len(panes.size) * panes.length)
    z[0] = 1
    for j, column in zip(layout.stored, chunk.columns, strict=True):
        if not layout.entries[j].observed(pattern):
            z[j] = 0
        elif isinstance(places, slice):
            values = column[places]
            np.subtract(values, shift[j], out=z[j, : len(values)])
        else:
            by_pane = np.asarray(column, float).take(places, mode="clip", out=z[j]).reshape(-1, panes.length)
            by_pane -= shift[j]
    for (a, b), j in layout.products.items():
        np.multiply(z[a], z[b], out=z[j])
    return z


def _tile(chunk: Chunk, pattern: Pattern, panes: Packing, z: Array) -> Tile:
    """Zero the blank places of `z`, and fold it into a stack of panes."""
    if len(panes.blank):
        z[:, panes.blank] = 0
    weight = None if chunk.weight is None else picked(chunk.weight, panes.places).reshape(-1, panes.length)
    stacked = z.reshape(len(z), -1, panes.length).transpose(1, 0, 2)
    stacked.flags.writeable = False
    return Tile(
        pattern, stacked, panes.groups(chunk.group), panes.unit, panes.size, panes.places, weight, chunk.cluster
    )
