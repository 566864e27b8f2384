"""Deal rows into blocks at random, yet repeatably.

A lazy join or aggregation gives its rows in no fixed order, so a row is dealt by a hash of its values. But equal rows
would then always share a block, which would overstate the variance. Data with many equal rows are dealt by position
instead: `Lowest` sees beforehand if most rows have copies, and `Copies` sees afterwards if a few values have many.
"""

from dataclasses import dataclass, field

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import diagonal
from polars_mecor.core.model import Layout
from polars_mecor.core.scan.chunks import Chunk
from polars_mecor.core.scan.tiles import Tile
from polars_mecor.core.scan.totals import Totals

KEPT = 5000
MOST_EXCESS = 0.01
"""The most by which equal rows may inflate a variance."""
BIN_BITS = 16
BINS = 2**BIN_BITS
MOST_INFLATION = 0.05
"""The same, as `Copies` measures it. Its own standard error is √(2 / BINS), or a ninth of this."""


def scrambled(values: Array, key: Array | int = 0) -> Array:
    """SplitMix64's mixer, which is the same on every machine."""
    x = values.astype(np.uint64)
    for part in _pieces(len(x)):
        some = x[part]
        some *= np.uint64(0x9E3779B97F4A7C15)
        some += key
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            some ^= some >> np.uint64(shift)
            some *= np.uint64(factor)
    return x


def fingerprints(chunk: Chunk, layout: Layout) -> Array:
    """The bits of a mix of each row's values, less the last few, which an aggregation upstream may round either way."""
    mix = np.zeros(len(chunk))
    used = [
        (column, np.log(j + 1.5))
        for j, column in zip(layout.stored, chunk.columns, strict=True)
        if layout.entries[j].slot is None and j not in layout.unread
    ]
    for part in _pieces(len(mix)):
        some = mix[part]
        for column, factor in used:
            some += column[part] * factor
    bits = mix.view(np.uint64)
    bits >>= np.uint64(16)
    return bits


def _pieces(n: int) -> list[slice]:
    """Runs short enough to stay in the cache."""
    return [slice(start, start + 16_000) for start in range(0, n, 16_000)]


@dataclass
class Lowest:
    """The rows with the lowest hashes: a sample that holds every copy of a row or none, whatever the order."""

    hashes: Array = field(default_factory=lambda: np.zeros(0, np.uint64))

    def __add__(self, other: "Lowest") -> "Lowest":
        theirs = other.hashes[other.hashes < self.hashes.max()] if len(self.hashes) == KEPT else other.hashes
        both = np.concatenate([self.hashes, theirs])
        return Lowest(np.partition(both, KEPT)[:KEPT] if len(both) > KEPT else both)

    @property
    def distinct(self) -> bool:
        """Whether equal rows are too few to matter."""
        copies = np.unique(self.hashes, return_counts=True)[1]
        return bool(0 < (copies**2).sum() <= (1 + MOST_EXCESS) * copies.sum())


class Copies:
    """Measures how much dealing by value has inflated a variance, in each pool of some groups.

    Rows that share a hash act as one cluster. With s a bound on a row's influence, that multiplies a variance by about
    Σ (a cluster's Σ s)² / Σ s². Hashes are cut to a fixed number of bins, and the part due to chance is taken off
    (Alon, Matias and Szegedy 1999). So one value that many rows share shows, and so does an extreme one that few do.
    """

    def __init__(self, totals: Totals, groups: Array) -> None:
        pools = totals.layout.resampled_pools(totals.sums)
        self._pool = {pattern: number for number, pool in enumerate(pools) for pattern in pool}
        self._place = np.full(totals.batch, len(groups))
        self._place[groups] = np.arange(len(groups))
        self.shape = (len(pools), len(groups) + 1, BINS + 1)
        """The last group stands for those not wanted, and the last bin holds Σ s²."""
        self._entries = [j for j in totals.layout.stored if j not in totals.layout.unread]
        self._moments = []
        for total in map(totals.pooled, pools):
            mean, square = (each / total.weight[:, None] for each in (total.products[:, 0], diagonal(total.products)))
            varies = square - mean**2 > 1e-10 * square
            self._moments.append((mean, np.where(varies, (square - mean**2) ** -0.5, 0)))

    def add(self, binned: Array, tile: Tile) -> None:
        """The tile's clusters are its rows' bins. An influence is a product of two entries, so s is the most z²."""
        assert tile.cluster is not None
        pool = self._pool[tile.pattern]
        mean, scale = map(tile.own, self._moments[pool])
        size, score = tile.z[:, 0].copy(), np.empty_like(tile.z[:, 0])
        for j in self._entries:
            np.subtract(tile.z[:, j], mean[:, j, None], out=score)
            score *= scale[:, j, None]
            np.maximum(size, np.square(score, out=score), out=size)
        size *= tile.real_weight
        place = self._place[tile.group]
        np.add.at(binned[pool].ravel(), (tile.pick(tile.cluster) + (BINS + 1) * place[:, None]).ravel(), size.ravel())
        np.add.at(binned[pool, :, -1], place, np.vecdot(size, size))

    def inflated(self, binned: Array) -> Array:
        """Marks the groups that should be dealt by position."""
        together, apart = BINS * binned[:, :-1, :-1].var(axis=-1), binned[:, :-1, -1]
        return np.asarray((together > (1 + MOST_INFLATION) * apart).any(axis=0))
