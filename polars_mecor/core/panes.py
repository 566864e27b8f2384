"""Lay rows out as stacks of panes of one length, so that many small matrix products are one call."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from polars_mecor.core.model import Array

LONGEST_PANE = 2000


class Panes(NamedTuple):
    places: Array | slice
    """The rows of the block, through all the panes."""
    length: int
    size: Array
    unit: Array
    blank: Array
    """The places, counting through all the panes, that hold no row of theirs."""

    def groups(self, by_row: Array | None) -> Array:
        """Each pane's group. Rows with groups are always listed, never a slice."""
        return np.zeros(len(self.size), np.intp) if by_row is None else by_row[np.asarray(self.places)[:: self.length]]


def run_starts(values: Array) -> Array:
    """Where each run of equal values starts."""
    return np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1]]))


def _cuts(n: int, capacity: int) -> Iterator[tuple[slice, int]]:
    """Cut n places into runs, each of so many equal panes. Short panes stay in the cache, and on one BLAS thread."""
    whole = n - n % LONGEST_PANE if n > 2 * LONGEST_PANE else 0
    step = max(capacity // LONGEST_PANE, 1) * LONGEST_PANE
    for start in range(0, whole, step):
        yield slice(start, min(start + step, whole)), min(step, whole - start) // LONGEST_PANE
    if whole < n:
        yield slice(whole, n), 1


def spans(n: int, others: Array, capacity: int) -> Iterator[Panes]:
    """All n rows, with the others blank. For a stratum with most of them, that is faster than picking its own."""
    for span, panes in _cuts(n, capacity):
        length = (span.stop - span.start) // panes
        ends = others.searchsorted(np.arange(span.start, span.stop + 1, length))
        blank = others[ends[0] : ends[-1]] - span.start
        yield Panes(span, length, length - (ends[1:] - ends[:-1]), np.zeros(panes, np.intp), blank)


def runs(rows: Array, capacity: int) -> Iterator[Panes]:
    for span, panes in _cuts(len(rows), capacity):
        length = (span.stop - span.start) // panes
        yield Panes(rows[span], length, np.full(panes, length), np.zeros(panes, np.intp), rows[:0])


def packed(rows: Array, unit: Array, capacity: int) -> Iterator[Panes]:
    """Sort rows by unit, and give each unit panes of its own."""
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
        yield Panes(
            rows[np.minimum(places, high).ravel()],
            length,
            (high - low + 1)[:, 0],
            unit[low[:, 0]],
            np.flatnonzero(places > high),
        )
