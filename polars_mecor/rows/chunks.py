"""Chunks, which are runs of complete rows as NumPy columns, and the patterns of their rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from polars_mecor.numerics.arrays import Array, run_starts
from polars_mecor.rows.model import Pattern


@dataclass
class Chunk:
    """Complete rows, as columns. They are the layout's `stored` entries of z."""

    columns: list[Array]
    counts: list[Array]
    """The rows' patterns, as one array for each slot."""
    group: Array | None = None
    cluster: Array | None = None
    weight: Array | None = None
    start: int = 0
    """The position of its first row among all complete rows."""

    def __len__(self) -> int:
        return len(self.columns[0])

    def take(self, rows: Array) -> "Chunk":
        """Give a chunk of just these rows."""
        labels = {name: getattr(self, name) for name in ("group", "cluster", "weight")}
        return replace(
            self,
            columns=[column.take(rows) for column in self.columns],
            counts=[counts.take(rows) for counts in self.counts],
            **{name: values.take(rows) for name, values in labels.items() if values is not None},
        )

    def patterns(self) -> list[tuple[Pattern, Array]]:
        """List the chunk's patterns in order, each with its rows."""
        # The rows are split by one slot after another. None stands for all of them, which saves an index.
        parts: list[tuple[Pattern, Array | None]] = [((), None)] if len(self) else []
        for counts in self.counts:
            parts = [
                ((*pattern, count), matching if rows is None else rows[matching])
                for pattern, rows in parts
                for count, matching in places(counts if rows is None else counts[rows])
            ]
        return [(pattern, np.arange(len(self)) if rows is None else rows) for pattern, rows in parts]

    @cached_property
    def tiled(self) -> dict[tuple[int, bytes], Any]:
        """A place for `tiles` to leave its result for the next pass."""
        return {}

    @cached_property
    def bulk(self) -> tuple[Pattern, Array] | None:
        """Give the pattern that most of the rows have, if a quick look finds one, and the rows outside it."""
        if not len(self):
            return None
        pattern = tuple(int(typical(counts)) for counts in self.counts)
        outside = np.zeros(len(self), bool)
        for counts, value in zip(self.counts, pattern, strict=True):
            outside |= counts != value
        return (pattern, np.flatnonzero(outside)) if 2 * np.count_nonzero(outside) < len(self) else None


def places(codes: Array) -> list[tuple[int, Array]]:
    """List the distinct values among some small whole numbers, each with the places that hold it."""
    low, high = int(codes.min()), int(codes.max())
    if high - low < 8:  # A few comparisons are faster than a sort.
        by_value = ((value, np.flatnonzero(codes == value)) for value in range(low, high + 1))
        return [(value, index) for value, index in by_value if len(index)]
    order = stable_order(codes - low)
    return [(int(codes[index[0]]), index) for index in np.split(order, run_starts(codes[order])[1:])]


def stable_order(codes: Array) -> Array:
    """Give the indices that sort non-negative codes stably. NumPy takes linear time if they are cast to 16 bits."""
    return np.argsort(codes.astype(np.uint16) if codes.max() < 2**16 else codes, kind="stable")


def typical(values: Array) -> Array:
    """Pick one of the values near their median, from a look at about 64 evenly spaced ones."""
    spaced = np.sort(values[:: max(len(values) // 64, 1)])
    return spaced[len(spaced) // 2]
