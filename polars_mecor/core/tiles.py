"""Cut blocks of rows into tiles, each of one stratum and made of cache-sized panes, ready for matrix products."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_mecor.core.model import Array, Layout, Stratum

TILE_CELLS = 500_000
LONGEST_PANE = 2000


@dataclass
class Block:
    """Complete rows, as columns. `columns[j]` is entry j + 1 of z."""

    columns: list[Array]
    counts: list[Array]
    """One array for each slot of the stratum."""
    group: Array | None = None
    cluster: Array | None = None
    weight: Array | None = None
    start: int = 0
    """The position of its first row among all complete rows."""

    def __len__(self) -> int:
        return len(self.columns[0])


@dataclass
class Tile:
    """A stack of panes. A pane holds rows of one unit (a group, cluster or random block), and zeros elsewhere."""

    stratum: Stratum
    z: Array
    """Shape (panes, entries, rows), less the group's origin."""
    group: Array
    unit: Array
    size: Array
    """The number of real rows in each pane."""
    rows: Array
    """Shape (panes, rows): where each came from in its block."""
    weight: Array | None
    cluster: Array | None
    """The block's clusters, to be indexed by `rows`."""

    def own(self, by_group: Array) -> Array:
        """Each pane's part of an array that has a leading axis of groups."""
        return by_group if len(by_group) == 1 else by_group[self.group]

    def add_to(self, totals: Array, by_pane: Array) -> None:
        """Add each pane's value to its unit's total."""
        if self.unit[0] == self.unit[-1]:
            totals[self.unit[0]] += by_pane.sum(axis=0)
            return
        starts = run_starts(self.unit)
        totals[self.unit[starts]] += by_pane if len(starts) == len(by_pane) else np.add.reduceat(by_pane, starts)


def run_starts(values: Array) -> Array:
    """Where each run of equal values starts."""
    return np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1]]))


@contextmanager
def tiling() -> Iterator[None]:
    """The settings for a pass over tiles. A group that fails runs on in NaN, so NumPy is told not to warn."""
    # glibc hands freed memory back to the system above twice the largest block that it has seen freed. Each tile's
    # arrays would then be mapped afresh, which doubles the time of a pass. Freeing one large block stops that.
    np.empty(6 * TILE_CELLS)
    with np.errstate(all="ignore"):
        np.setbufsize(512)  # NumPy copies rows that are shorter than its buffer. `errstate` puts the size back.
        yield


def tiles(block: Block, layout: Layout, origin: Array, unit: Array | None = None) -> Iterator[Tile]:
    """Tile a block by `unit`, which must nest within the groups and by default is the group."""
    unit = block.group if unit is None else unit
    capacity = max(TILE_CELLS // len(layout.entries), 2048)
    for stratum, inside in _strata(block):
        observed = [j for j in range(1, len(layout.entries)) if layout.entries[j].observed(stratum)]
        if unit is not None:
            rows = np.flatnonzero(inside)
            panes = _packed(rows, unit[rows], capacity)
        elif 2 * np.count_nonzero(inside) > len(block):
            panes = _spans(inside, capacity)
        else:
            panes = _runs(np.flatnonzero(inside), capacity)
        for each in panes:
            rows, span = each.rows, each.span
            group = np.zeros(len(rows), np.intp) if block.group is None else block.group[rows[:, 0]]
            shift = origin[group].T[:, :, None]
            z = np.empty((len(layout.entries), *rows.shape))
            z[0] = 1
            for j in observed:
                column = block.columns[j - 1]
                np.subtract(
                    column[span].reshape(rows.shape) if span else column.take(rows, mode="clip"), shift[j], out=z[j]
                )
            for j in set(range(1, len(z))).difference(observed):
                z[j] = 0
            z.reshape(len(z), -1)[:, each.blank] = 0
            weight = None if block.weight is None else block.weight[rows]
            yield Tile(stratum, z.transpose(1, 0, 2), group, each.unit, each.size, rows, weight, block.cluster)


def _strata(block: Block) -> list[tuple[Stratum, Array]]:
    """Each stratum that the block holds, with a mask of its rows."""
    parts: list[tuple[Stratum, Array]] = [((), np.ones(len(block), bool))] if len(block) else []
    for counts in block.counts if parts else ():
        low, high = int(counts.min()), int(counts.max())
        values = range(low, high + 1) if high - low < 8 else np.unique(counts).tolist()
        finer = (((*stratum, value), inside & (counts == value)) for stratum, inside in parts for value in values)
        parts = [(stratum, inside) for stratum, inside in finer if inside.any()]
    return parts


class _Panes(NamedTuple):
    rows: Array
    size: Array
    unit: Array
    blank: Array
    """The places, counting through all the panes, that hold no row of theirs."""
    span: slice | None = None
    """The rows again, if they are consecutive."""


def _cuts(n: int, capacity: int) -> Iterator[tuple[slice, int]]:
    """Cut n places into runs, each of so many equal panes. Short panes stay in the cache, and on one BLAS thread."""
    whole = n - n % LONGEST_PANE if n > 2 * LONGEST_PANE else 0
    step = max(capacity // LONGEST_PANE, 1) * LONGEST_PANE
    for start in range(0, whole, step):
        yield slice(start, min(start + step, whole)), min(step, whole - start) // LONGEST_PANE
    if whole < n:
        yield slice(whole, n), 1


def _spans(inside: Array, capacity: int) -> Iterator[_Panes]:
    """For a stratum with most of the rows. Copying all and blanking the others is faster than picking its own."""
    for span, panes in _cuts(len(inside), capacity):
        rows, blank = np.arange(span.start, span.stop).reshape(panes, -1), np.flatnonzero(~inside[span])
        size = rows.shape[1] - np.diff(np.searchsorted(blank, rows.shape[1] * np.arange(panes + 1)))
        yield _Panes(rows, size, np.zeros(panes, np.intp), blank, span)


def _runs(rows: Array, capacity: int) -> Iterator[_Panes]:
    for span, panes in _cuts(len(rows), capacity):
        index = rows[span].reshape(panes, -1)
        yield _Panes(index, np.full(panes, index.shape[1]), np.zeros(panes, np.intp), rows[:0])


def _packed(rows: Array, unit: Array, capacity: int) -> Iterator[_Panes]:
    """Sort rows by unit and cut them into panes of one length, so that many small products are one call."""
    # NumPy sorts 16-bit keys in linear time.
    order = np.argsort(unit.astype(np.uint16) if unit.max() < 2**16 else unit, kind="stable")
    rows, unit = rows[order], unit[order]
    starts = run_starts(unit)
    counts = np.diff(starts, append=len(unit))
    typical = len(unit) / len(starts)
    length = int(min(counts.max() if counts.max() <= 1.5 * typical else np.ceil(typical / 2), LONGEST_PANE))
    needed = -(-counts // length)
    owner = np.repeat(np.arange(len(starts)), needed)
    first = starts[owner] + (np.arange(len(owner)) - (np.cumsum(needed) - needed)[owner]) * length
    last = np.minimum(first + length, (starts + counts)[owner]) - 1
    step = max(capacity // max(length, 8), 1)
    for at in range(0, len(owner), step):
        low, high = first[at : at + step, None], last[at : at + step, None]
        places = low + np.arange(length)
        yield _Panes(
            rows[np.minimum(places, high)], (high - low + 1)[:, 0], unit[low[:, 0]], np.flatnonzero(places > high)
        )
