"""Lay rows out as stacks of panes of one length, so that many small matrix products are one call."""

from collections.abc import Iterator
from math import ceil
from typing import NamedTuple

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.scan.chunks import stable_order

LONGEST_PANE = 2000
"""Short panes stay in the cache, and on one BLAS thread."""


class Packing(NamedTuple):
    places: Array | slice
    """The rows of the chunk, through all the panes. A slice may run a little past the last row."""
    length: int
    size: Array
    unit: Array
    blank: Array
    """The places, counting through all the panes, that hold no row of theirs."""

    def groups(self, by_row: Array | None) -> Array:
        """Each pane's group. Rows with groups are always listed, never a slice."""
        return np.zeros(len(self.size), np.intp) if by_row is None else by_row[np.asarray(self.places)[:: self.length]]


def picked(by_row: Array, places: Array | slice) -> Array:
    """Some places along an array's last axis. Those past its end repeat its last."""
    if isinstance(places, slice):
        if places.stop <= by_row.shape[-1]:
            return by_row[..., places]
        places = np.arange(places.start, places.stop)
    return by_row.take(places, axis=-1, mode="clip")


def spans(n: int, others: Array, capacity: int) -> Iterator[Packing]:
    """All n rows, with the others blank. For a pattern with most of them, that is faster than picking its own."""
    step = ceil(n / max(round(n / capacity), 1) / LONGEST_PANE) * LONGEST_PANE
    for start in range(0, n, step):
        count = min(step, n - start)
        panes = ceil(count / LONGEST_PANE) if count > 2 * LONGEST_PANE else 1
        length = count if panes == 1 else 8 * ceil(count / panes / 8)
        stop = start + panes * length
        low, high = others.searchsorted([start, stop])
        blank = np.concatenate([others[low:high] - start, np.arange(count, stop - start)])
        ends = blank.searchsorted(np.arange(0, stop - start + 1, length))
        yield Packing(slice(start, stop), length, length - (ends[1:] - ends[:-1]), np.zeros(panes, np.intp), blank)


def runs(rows: Array, capacity: int) -> Iterator[Packing]:
    """Just these rows."""
    for panes in spans(len(rows), rows[:0], capacity):
        yield panes._replace(places=picked(rows, panes.places))


def packed(rows: Array, unit: Array, capacity: int, most_panes: int) -> Iterator[Packing]:
    """Sort rows by unit, and give each unit panes of its own."""
    rows, counts = rows.take(stable_order(unit)), np.bincount(unit)
    units = np.flatnonzero(counts)
    counts = counts[units]
    starts = np.cumsum(counts) - counts
    typical = len(unit) / len(starts)
    length = int(min(counts.max() if counts.max() <= 1.5 * typical else np.ceil(typical / 2), LONGEST_PANE))
    needed = -(-counts // length)
    owner = np.repeat(np.arange(len(starts)), needed)
    first = starts[owner] + (np.arange(len(owner)) - (np.cumsum(needed) - needed)[owner]) * length
    last = np.minimum(first + length, (starts + counts)[owner]) - 1
    step = max(min(capacity // max(length, 8), most_panes), 1)
    for at in range(0, len(owner), step):
        low, high = first[at : at + step, None], last[at : at + step, None]
        places = low + np.arange(length)
        yield Packing(
            rows.take(np.minimum(places, high).ravel()),
            length,
            (high - low + 1)[:, 0],
            units[owner[at : at + step]],
            np.flatnonzero(places > high),
        )
