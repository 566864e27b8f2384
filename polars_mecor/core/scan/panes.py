"""Lay rows out as stacks of panes of one length, so that many small matrix products are one call."""

from collections.abc import Iterator
from math import ceil
from typing import NamedTuple

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.scan.chunks import stable_order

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
        """Give each pane's group, from each row's. The places of rows with groups are listed, and never a slice."""
        return np.zeros(len(self.size), np.intp) if by_row is None else by_row[np.asarray(self.places)[:: self.length]]


def picked(by_row: Array, places: Array | slice) -> Array:
    """Take some places along an array's last axis. Those past its end repeat its last."""
    if isinstance(places, slice):
        if places.stop <= by_row.shape[-1]:
            return by_row[..., places]
        places = np.arange(places.start, places.stop)
    return by_row.take(places, axis=-1, mode="clip")


def spans(n: int, others: Array, capacity: int) -> Iterator[Packing]:
    """Pack all n rows in order, about `capacity` to a tile, and leave the rows in `others` blank.

    For a pattern with most of the rows, that is faster than picking its own.
    """
    n_tiles = max(round(n / capacity), 1)
    step = ceil(n / n_tiles / LONGEST_PANE) * LONGEST_PANE
    for start in range(0, n, step):
        n_rows = min(step, n - start)
        if n_rows > 2 * LONGEST_PANE:
            n_panes = ceil(n_rows / LONGEST_PANE)
            length = 8 * ceil(n_rows / n_panes / 8)  # Eight numbers fill a line of the cache.
        else:
            n_panes, length = 1, n_rows
        n_places = n_panes * length
        low, high = others.searchsorted([start, start + n_places])
        blank = np.concatenate([others[low:high] - start, np.arange(n_rows, n_places)])
        blanks_before = blank.searchsorted(np.arange(0, n_places + 1, length))
        size = length - (blanks_before[1:] - blanks_before[:-1])
        yield Packing(slice(start, start + n_places), length, size, np.zeros(n_panes, np.intp), blank)


def runs(rows: Array, capacity: int) -> Iterator[Packing]:
    """Pack just these rows in order, about `capacity` to a tile."""
    for panes in spans(len(rows), rows[:0], capacity):
        yield panes._replace(places=picked(rows, panes.places))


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
