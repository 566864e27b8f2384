"""Hash rows by their values, so that a bootstrap can deal them into blocks at random, yet repeatably.

A lazy join or aggregation gives its rows in no fixed order, so a row is dealt by a hash of its values. But equal rows
would then always share a block, which would overstate the variance. Data with many equal rows are dealt by position
instead: `Lowest` sees beforehand if most rows have copies, and `Copies` sees afterwards if a few values have many.
"""

from dataclasses import dataclass, field

import numpy as np

from polars_mecor.numerics.arrays import CACHED_ROWS, Array, pieces
from polars_mecor.numerics.linalg import diagonal
from polars_mecor.rows.chunks import Chunk
from polars_mecor.rows.model import Layout
from polars_mecor.rows.tiles import Tile
from polars_mecor.rows.totals import Sums, Totals

KEPT_HASHES = 5000
"""How many of the lowest hashes are kept."""
MOST_INFLATION_BEFORE = 0.01
"""The most by which equal rows may inflate a variance, as `Lowest` measures it."""
BIN_BITS = 16
"""The bits of a hash that choose its bin in `Copies`."""
BINS = 2**BIN_BITS
MOST_INFLATION_AFTER = 0.05
"""The most inflation allowed as `Copies` measures it. That has a standard error of √(2 / BINS), a ninth of this."""


def scrambled(values: Array, key: Array | int = 0) -> Array:
    """Hash whole numbers with SplitMix64's mixer, which is the same on every machine. Each `key` gives another hash."""
    x = values.astype(np.uint64)
    for part in pieces(len(x), CACHED_ROWS):
        piece = x[part]
        piece *= np.uint64(0x9E3779B97F4A7C15)
        piece += key
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            piece ^= piece >> np.uint64(shift)
            piece *= np.uint64(factor)
    return x


def fingerprints(chunk: Chunk, layout: Layout) -> Array:
    """Give the bits of a mix of each row's values, less the last 16, which a sum upstream may round either way."""
    mix = np.zeros(len(chunk))
    used = [
        (column, np.log(j + 1.5))
        for j, column in zip(layout.stored, chunk.columns, strict=True)
        if layout.entries[j].slot is None and j not in layout.only_for_tests
    ]
    for part in pieces(len(mix), CACHED_ROWS):
        piece = mix[part]
        for column, factor in used:
            piece += column[part] * factor
    bits = mix.view(np.uint64)
    bits >>= np.uint64(16)
    return bits


@dataclass
class Lowest:
    """The rows with the lowest hashes: a sample that holds every copy of a row or none, whatever the order."""

    hashes: Array = field(default_factory=lambda: np.zeros(0, np.uint64))

    def __add__(self, other: "Lowest") -> "Lowest":
        theirs = other.hashes[other.hashes < self.hashes.max()] if len(self.hashes) == KEPT_HASHES else other.hashes
        both = np.concatenate([self.hashes, theirs])
        return Lowest(np.partition(both, KEPT_HASHES)[:KEPT_HASHES] if len(both) > KEPT_HASHES else both)

    @property
    def distinct(self) -> bool:
        """Say whether equal rows are too few to matter. If values have c copies each, they inflate it by Σ c² / Σ c."""
        copies = np.unique(self.hashes, return_counts=True)[1]
        return bool(0 < (copies**2).sum() <= (1 + MOST_INFLATION_BEFORE) * copies.sum())


class Copies:
    """Measures how much dealing by value has inflated a variance, in some groups.

    Rows that share a hash act as one cluster. With s a bound on a row's influence, that multiplies a variance by about

        Σ (a cluster's Σ s)² / Σ s².

    Hashes are cut to a fixed number of bins, and the part due to chance is taken off (Alon, Matias and Szegedy 1999).
    So one value that many rows share shows, and so does an extreme one that few do. The ratio is found apart for each
    *pool*: a set of rows that is resampled by itself, as the subset is.
    """

    def __init__(self, totals: Totals, groups: Array) -> None:
        pools = totals.layout.resampled_pools(totals.sums)
        self._pool = {pattern: number for number, pool in enumerate(pools) for pattern in pool}
        self._place = np.full(totals.batch, len(groups))
        self._place[groups] = np.arange(len(groups))
        self.shape = (len(pools), len(groups) + 1, BINS + 1)
        """The shape of the binned sums. The last group stands for those not wanted, and the last bin holds Σ s²."""
        self._entries = [j for j in totals.layout.stored if j not in totals.layout.only_for_tests]
        self._moments = [_mean_and_scale(totals.pooled(pool)) for pool in pools]

    def add(self, binned: Array, tile: Tile) -> None:
        """Add each row's s to its bin, and its s² to the last. The tile's clusters must be its rows' bins."""
        assert tile.cluster is not None
        pool = self._pool[tile.pattern]
        bound = self._influence_bound(tile, pool)
        place = self._place[tile.group]
        bins = tile.pick(tile.cluster) + (BINS + 1) * place[:, None]
        np.add.at(binned[pool].ravel(), bins.ravel(), bound.ravel())
        np.add.at(binned[pool, :, -1], place, np.vecdot(bound, bound))

    def _influence_bound(self, tile: Tile, pool: int) -> Array:
        """Give each row's s: its weight times its largest squared z-score, as an influence multiplies two entries."""
        mean, scale = map(tile.for_panes, self._moments[pool])
        bound = tile.z[:, 0].copy()
        z_score = np.empty_like(tile.z[:, 0])
        for j in self._entries:
            np.subtract(tile.z[:, j], mean[:, j, None], out=z_score)
            z_score *= scale[:, j, None]
            np.maximum(bound, np.square(z_score, out=z_score), out=bound)
        bound *= tile.real_weight
        return bound

    def inflated(self, binned: Array) -> Array:
        """Mark the groups that should be dealt by position, since equal rows inflate a variance in some pool."""
        dealt_by_value = BINS * binned[:, :-1, :-1].var(axis=-1)
        independent = binned[:, :-1, -1]
        return np.asarray((dealt_by_value > (1 + MOST_INFLATION_AFTER) * independent).any(axis=0))


def _mean_and_scale(total: Sums) -> tuple[Array, Array]:
    """Give each entry's mean, and 1 / its standard deviation, or 0 if it is constant."""
    mean = total.means()
    mean_square = diagonal(total.products) / total.weight[:, None]
    variance = mean_square - mean**2
    return mean, np.where(variance > 1e-10 * mean_square, variance**-0.5, 0)
