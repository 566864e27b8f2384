"""Cut blocks of rows into cache-sized tiles, each of one stratum, ready for matrix products."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from polars_mecor.core.model import Array, Layout, Stratum

TILE_CELLS = 65_536
LONGEST_PANE = 1024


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
    """A stack of panes. A pane holds rows of one unit (a group, cluster or random block), padded with zeros."""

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
        if len(by_pane) == 1:
            totals[self.unit[0]] += by_pane[0]
            return
        starts = run_starts(self.unit)
        totals[self.unit[starts]] += by_pane if len(starts) == len(by_pane) else np.add.reduceat(by_pane, starts)


def run_starts(values: Array) -> Array:
    """Where each run of equal values starts."""
    return np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1]]))


def tiles(block: Block, layout: Layout, origin: Array, unit: Array | None = None) -> Iterator[Tile]:
    """Tile a block by `unit`, which must nest within the groups and by default is the group."""
    unit = block.group if unit is None else unit
    capacity = max(TILE_CELLS // len(layout.entries), 2048)
    for stratum, rows in _strata(block):
        panes = _runs(rows, capacity) if unit is None else _packed(rows, unit[rows], capacity)
        for index, size, units in panes:
            group = np.zeros(len(index), np.intp) if block.group is None else block.group[index[:, 0]]
            shift = origin[group].T[:, :, None]
            z = np.empty((len(layout.entries), *index.shape))
            z[0] = 1
            whole = unit is None and len(rows) == len(block)
            for j, column in enumerate(block.columns, start=1):
                if not layout.entries[j].observed(stratum):
                    z[j] = 0
                    continue
                values = column[index[0, 0] : index[0, -1] + 1] if whole else column.take(index, mode="clip")
                np.subtract(values, shift[j], out=z[j])
            if size.min() < index.shape[1]:
                z *= (np.arange(index.shape[1]) < size[:, None]).astype(float)
            weight = None if block.weight is None else block.weight[index]
            yield Tile(stratum, z.transpose(1, 0, 2), group, units, size, index, weight, block.cluster)


def _strata(block: Block) -> Iterator[tuple[Stratum, Array]]:
    if not len(block):
        return
    parts: list[tuple[Stratum, Array | None]] = [((), None)]
    for counts in block.counts:
        finer: list[tuple[Stratum, Array | None]] = []
        for stratum, rows in parts:
            values = counts if rows is None else counts[rows]
            low, high = int(values.min()), int(values.max())
            if low == high:
                finer.append(((*stratum, low), rows))
                continue
            for value in range(low, high + 1) if high - low < 8 else np.unique(values).tolist():
                found = np.flatnonzero(values == value)
                if len(found):
                    finer.append(((*stratum, value), found if rows is None else rows[found]))
        parts = finer
    for stratum, rows in parts:
        yield stratum, np.arange(len(block)) if rows is None else rows


def _runs(rows: Array, capacity: int) -> Iterator[tuple[Array, Array, Array]]:
    for start in range(0, len(rows), capacity):
        index = rows[None, start : start + capacity]
        yield index, np.array([index.size]), np.zeros(1, np.intp)


def _packed(rows: Array, unit: Array, capacity: int) -> Iterator[tuple[Array, Array, Array]]:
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
        low, high = first[at : at + step], last[at : at + step]
        yield rows[np.minimum(low[:, None] + np.arange(length), high[:, None])], high - low + 1, unit[low]
