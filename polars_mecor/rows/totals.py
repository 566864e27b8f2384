"""The totals Σ w z z′ over a sample's rows z with weights w, which are all that a linear estimator needs.

They are kept apart for each pattern and each group, and those of two parts of the data can be added.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TypeAlias

import numpy as np

from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, diagonal, gram, outer
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.chunks import Chunk, typical
from polars_mecor.rows.kinds import TwoValued
from polars_mecor.rows.model import Layout, Pattern
from polars_mecor.rows.tiles import Tile, tiles

Entries: TypeAlias = int | list[int] | slice


@dataclass
class Sums:
    """Totals over the rows of one pattern, with a leading batch axis: groups, clusters or bootstrap draws."""

    products: Array
    """Σ w z z′, with shape (batch, entries, entries). As z starts with 1, its first row is Σ w z."""
    rows: Array
    """The number of rows, with shape (batch,)."""
    squared_weights: Array
    """Σ w², with shape (batch,)."""

    @classmethod
    def zeros(cls, batch: int, entries: int) -> "Sums":
        return cls(np.zeros((batch, entries, entries)), np.zeros(batch), np.zeros(batch))

    @classmethod
    def joined(cls, parts: Sequence["Sums"]) -> "Sums":
        """Join several batches into one, end to end."""
        return cls(*(np.concatenate([getattr(part, summed.name) for part in parts]) for summed in fields(cls)))

    @property
    def weight(self) -> Array:
        """Give the sum of the weights."""
        return self.products[:, 0, 0]

    def sum(self, entries: Entries = slice(None)) -> Array:
        """Give Σ w z for one entry, with shape (batch,), or for some or all of them, with shape (batch, entries)."""
        return self.products[:, 0, entries]

    def means(self, entries: Entries = slice(None)) -> Array:
        """Give Σ w z / Σ w, shaped like `sum`. Like z itself, the means are measured from the origin."""
        return (self.sum(entries).T / self.weight).T

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.products + other.products, self.rows + other.rows, self.squared_weights + other.squared_weights
        )

    @cached_property
    def effective_rows(self) -> Array:
        """Give Kish's effective sample size, (Σ w)² / Σ w²."""
        return np.where(self.rows > 0, self.weight**2 / self.squared_weights, 0)

    def covariance(self, entries: list[int]) -> Array:
        """Give the covariance Σ w z z′ / Σ w − z̄ z̄′ of some entries, whose weighted mean is z̄: shape (batch, k, k)."""
        moments = self.products / self.weight[:, None, None]
        return moments[:, entries][..., entries] - outer(moments[:, 0, entries], moments[:, 0, entries])

    def take(self, index: Array | slice) -> "Sums":
        """Give the sums of some batch members."""
        return Sums(self.products[index], self.rows[index], self.squared_weights[index])

    def mix(self, counts: Array) -> "Sums":
        """Give the sums Σⱼ cᵣⱼ Sⱼ of each resample r, which takes cᵣⱼ copies of the sums Sⱼ of batch member j.

        `counts` is c, with shape (resamples, batch). Both it and these sums may have a leading axis of groups, whose
        resamples then follow one another.
        """
        entries = self.products.shape[-1]
        products = matmul(counts, self.products.reshape(*self.rows.shape, entries**2))
        rows, squares = (apply(counts, by_member).ravel() for by_member in (self.rows, self.squared_weights))
        return Sums(products.reshape(-1, entries, entries), rows, squares)


def accumulate(sums: dict[Pattern, Sums], tile: Tile, batch: int) -> None:
    """Add a tile's cross-products to `sums`, each pane's to the batch member that `tile.unit` names."""
    weight = tile.weight
    squares = tile.size if weight is None else np.einsum("tl,tl,tl->t", weight, weight, tile.z[:, 0])
    if tile.pattern not in sums:
        sums[tile.pattern] = Sums.zeros(batch, tile.z.shape[1])
    total = sums[tile.pattern]
    tile.add_to(total.products, gram(tile.z, weight))
    tile.add_to(total.rows, tile.size)
    tile.add_to(total.squared_weights, squares)


@dataclass
class Totals:
    """One sample's sums in every pattern.

    Entries are measured from an origin inside the data, since raw sums lose every digit on a column like a timestamp.
    """

    layout: Layout
    origin: Array
    """The value from which each entry is measured, with shape (batch, entries). It is NaN until the entry is seen."""
    sums: dict[Pattern, Sums] = field(default_factory=dict)

    @classmethod
    def of(cls, layout: Layout, n_groups: int, chunks: Iterable[Chunk], origin: Array | None = None) -> "Totals":
        """Add up some chunks. Unless an `origin` is given, it is chosen from the first rows that have each entry."""
        unknown = np.tile([np.nan if entry.centred else 0.0 for entry in layout.entries], (n_groups, 1))
        totals = cls(layout, unknown if origin is None else origin)
        for chunk in chunks:
            totals._place_origin(chunk)
            for tile in tiles(chunk, layout, totals.origin):
                accumulate(totals.sums, tile, n_groups)
        return totals

    def _place_origin(self, chunk: Chunk) -> None:
        """Give each entry, when first seen, one of its own values as origin: then a constant is exactly zero."""
        row_by_slot: dict[int | None, Array] = {}
        for j in np.flatnonzero(np.isnan(self.origin).any(axis=0)).tolist():
            slot = self.layout.entries[j].slot
            column = chunk.columns[self.layout.stored.index(j)]
            if chunk.group is None:
                seen = column if slot is None else column.compress(chunk.counts[slot] > 0)
                self.origin[0, j] = typical(seen) if len(seen) else np.nan
                continue
            if slot not in row_by_slot:
                row_by_slot[slot] = self._row_of_each_group(chunk, slot)
            row = row_by_slot[slot]
            new = np.isnan(self.origin[:, j]) & (row >= 0)
            self.origin[new, j] = column[row[new]]

    def _row_of_each_group(self, chunk: Chunk, slot: int | None) -> Array:
        """Pick a row of each group that has a count in the `slot`, if one is given. A group with none gets −1."""
        assert chunk.group is not None
        rows = np.arange(len(chunk)) if slot is None else np.flatnonzero(chunk.counts[slot] > 0)
        picked = np.full(self.batch, -1)
        picked[chunk.group[rows]] = rows
        return picked

    def __add__(self, other: "Totals") -> "Totals":
        """Merge two parts of a sample, moving the other's products to this one's origin."""
        origin = np.where(np.isnan(self.origin), other.origin, self.origin)
        sums = dict(self.sums)
        for pattern, theirs in other.sums.items():
            move = other._move_to(origin, pattern)
            moved = Sums(move @ theirs.products @ move.mT, theirs.rows, theirs.squared_weights)
            sums[pattern] = sums[pattern] + moved if pattern in sums else moved
        return Totals(self.layout, origin, sums)

    def _move_to(self, origin: Array, pattern: Pattern) -> Array:
        """Give M such that M z is a pattern's row z measured from another `origin`: shape (batch, entries, entries)."""
        observed = [entry.observed(pattern) for entry in self.layout.entries]
        shift = np.nan_to_num(self.origin - origin) * observed
        move = np.tile(self.layout.identity, (len(origin), 1, 1))
        move[:, :, 0] += shift
        for (a, b), j in self.layout.products.items():
            # The new product is (a + its shift) times the new b, which is a combination of old entries.
            move[:, j] = shift[:, a, None] * move[:, b]
            for part in np.flatnonzero(move[:, b].any(axis=0)).tolist():
                a_times_part = self.layout.products[a, part] if part else a
                move[:, j, a_times_part] += move[:, b, part]
        return move

    @property
    def batch(self) -> int:
        """Count the batch members."""
        return len(self.origin)

    @cached_property
    def two_valued(self) -> TwoValued:
        """Mark the entries that have at most two values."""
        total = self.pooled()
        return TwoValued.of(total.sum(), diagonal(total.products), self.origin)

    def take(self, members: Array | slice) -> "Totals":
        """Give the totals of some batch members."""
        return Totals(
            self.layout, self.origin[members], {pattern: sums.take(members) for pattern, sums in self.sums.items()}
        )

    def uncentred(self, entry: int) -> Array:
        """Give an entry in the user's units, as a variable with shape (batch, entries)."""
        return self.layout.identity[entry] + self.origin[:, [entry]] * self.layout.identity[0]

    def patterns(self, slot: int, least: int = 1) -> list[Pattern]:
        """List the patterns with at least this count in a slot."""
        return [pattern for pattern in self.sums if pattern[slot] >= least]

    def pooled(self, patterns: Iterable[Pattern] | None = None) -> Sums:
        """Add up the sums of some patterns, or of all."""
        key = tuple(self.sums if patterns is None else patterns)
        if key not in self._pooled:
            parts = [self.sums[pattern] for pattern in key] or [Sums.zeros(self.batch, len(self.layout.entries))]
            self._pooled[key] = sum(parts[1:], parts[0])
        return self._pooled[key]

    @cached_property
    def _pooled(self) -> dict[tuple[Pattern, ...], Sums]:
        return {}
