"""Rows as they reach the core, and their patterns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.model import Pattern


@dataclass
class Chunk:
    """Complete rows, as columns. They are the layout's `stored` entries of z."""

    columns: list[Array]
    counts: list[Array]
    """One array for each slot of the pattern."""
    group: Array | None = None
    cluster: Array | None = None
    weight: Array | None = None
    start: int = 0
    """The position of its first row among all complete rows."""

    def __len__(self) -> int:
        return len(self.columns[0])

    def patterns(self) -> list[tuple[Pattern, Array]]:
        """Each pattern that it holds, with a mask of its rows."""
        parts: list[tuple[Pattern, Array]] = [((), np.ones(len(self), bool))] if len(self) else []
        for counts in self.counts if parts else ():
            low, high = int(counts.min()), int(counts.max())
            values = range(low, high + 1) if high - low < 8 else np.unique(counts).tolist()
            finer = (((*pattern, value), inside & (counts == value)) for pattern, inside in parts for value in values)
            parts = [(pattern, inside) for pattern, inside in finer if inside.any()]
        return parts

    @cached_property
    def bulk(self) -> tuple[Pattern, Array] | None:
        """A pattern that holds most of the rows, if a quick look finds one, and the rows outside it."""
        if not len(self):
            return None
        pattern = tuple(int(typical(counts)) for counts in self.counts)
        outside = np.zeros(len(self), bool)
        for counts, value in zip(self.counts, pattern, strict=True):
            outside |= counts != value
        return (pattern, np.flatnonzero(outside)) if 2 * np.count_nonzero(outside) < len(self) else None


def typical(values: Array) -> Array:
    """One of the values, near their median."""
    some = np.sort(values[:: max(len(values) // 64, 1)])
    return some[len(some) // 2]
