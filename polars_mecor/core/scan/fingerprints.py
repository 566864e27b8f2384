"""Deal rows into blocks at random, yet repeatably.

A lazy join or aggregation gives its rows in no fixed order, so a row is dealt by a hash of its values. But equal rows
would then always share a block, which would overstate the variance. Data with many equal rows are dealt by position
instead.
"""

from dataclasses import dataclass, field

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.model import Layout
from polars_mecor.core.scan.chunks import Chunk

KEPT = 5000
MOST_EXCESS = 0.01
"""The most by which equal rows may inflate a variance."""


def scrambled(values: Array, key: Array | int = 0) -> Array:
    """SplitMix64's mixer, which is the same on every machine."""
    x = values.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + key
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x ^= x >> np.uint64(shift)
        x *= np.uint64(factor)
    return x


def fingerprints(chunk: Chunk, layout: Layout) -> Array:
    """The bits of a mix of each row's values, less the last few, which an aggregation upstream may round either way."""
    mix = np.zeros(len(chunk))
    for j, column in zip(layout.stored, chunk.columns, strict=True):
        if layout.entries[j].slot is None and j not in layout.unread:
            mix += column * np.log(j + 1.5)
    return mix.view(np.uint64) >> np.uint64(16)


@dataclass
class Lowest:
    """The rows with the lowest hashes: a sample that holds every copy of a row or none, whatever the order."""

    hashes: Array = field(default_factory=lambda: np.zeros(0, np.uint64))

    def __add__(self, other: "Lowest") -> "Lowest":
        both = np.concatenate([self.hashes, other.hashes])
        return Lowest(np.partition(both, KEPT)[:KEPT] if len(both) > KEPT else both)

    @property
    def distinct(self) -> bool:
        """Whether equal rows are too few to matter."""
        copies = np.unique(self.hashes, return_counts=True)[1]
        return bool(0 < (copies**2).sum() <= (1 + MOST_EXCESS) * copies.sum())
