"""Rows held in memory, for the work that totals can't do: risk sets, simulation and small bootstraps."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from polars_mecor.numerics.arrays import CACHED_ROWS, Array, pieces, sorting, taken
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.numerics.workspace import scratch
from polars_mecor.rows.chunks import Chunk
from polars_mecor.rows.model import Layout, Model, Pattern
from polars_mecor.rows.sample import Sample
from polars_mecor.rows.tiles import Tile, tiles
from polars_mecor.rows.totals import Totals

T = TypeVar("T")

TILE_ROWS = CACHED_ROWS
"""The rows of a tile whose likelihood is worked out at once."""


@dataclass
class HeldSample:
    """Rows in order of group. They then run by any stratum and, in a Cox model, from the latest time back."""

    layout: Layout
    patterns: list[Pattern]
    n_groups: int
    z: Array
    """The rows less their group's origin, with shape (entries, rows)."""
    pattern: Array
    """Each row's place in `patterns`."""
    group: Array
    weight: Array
    cluster: Array

    @classmethod
    def gather(
        cls,
        sample: Sample,
        model: Model | None,
        canonical: bool,
        wanted: Array | None = None,
        patterns: Sequence[Pattern] | None = None,
    ) -> "HeldSample":
        """Read the rows of the wanted groups and patterns, by default all.

        A canonical order depends on the values alone, so that a seed gives one result however the rows arrive.
        """
        totals = sample.totals
        patterns = list(totals.sums if patterns is None else patterns)
        parts = sample.scan(partial(_copy, patterns, np.ones(totals.batch, bool) if wanted is None else wanted))
        rows = cls.joined(totals, patterns, parts)
        del parts
        return rows.take(rows.order(model, canonical))

    @classmethod
    def joined(cls, totals: Totals, patterns: list[Pattern], parts: Iterable[tuple[Array, ...]]) -> "HeldSample":
        """Join what `copy_rows` took from some tiles. The rows have yet to be put in order."""
        by_part, *labels = zip(*parts, strict=True)
        pattern, group, weight, cluster = map(np.concatenate, labels)
        z = np.concatenate(by_part, axis=1, out=scratch(len(by_part[0]), len(group)))
        return cls(totals.layout, patterns, totals.batch, z, pattern, group, weight, cluster)

    def order(self, model: Model | None, canonical: bool) -> Array | slice:
        """Give the indices that sort the rows by group, stratum and falling time, and then by value if `canonical`."""
        keys = [self.group]
        if model is not None and model.stratum is not None:
            keys.append(self.z[model.stratum])
        if model is not None and model.time is not None:
            keys.append(-self.z[model.time])
        if canonical:
            lead = self.z[1 if model is None else model.outcome]
            keys.append(lead)
            if len(np.unique(lead)) < len(lead):  # Only ties need the other keys, which are slow to sort by.
                keys += [*self.z[1:], self.pattern, self.weight, self.cluster]
        return sorting(keys)

    def __len__(self) -> int:
        return len(self.group)

    def take(self, index: Array | slice) -> "HeldSample":
        """Give just these rows. A slice shares their memory."""
        labels = {name: getattr(self, name)[index] for name in ("pattern", "group", "weight", "cluster")}
        return replace(self, z=taken(self.z, index), **labels)

    def span(self, group: int) -> slice:
        """Find where a group's rows are."""
        return slice(*np.searchsorted(self.group, [group, group + 1]))

    def side_by_side(self, groups: Array) -> Iterator["SideBySide"]:
        """Lay out some groups' rows in batches, each of groups whose sizes are within a factor of two."""
        starts, stops = np.searchsorted(self.group, [groups, groups + 1])
        for alike in like_sizes(stops - starts):
            places, real = padded(starts[alike], stops[alike])
            rows = self.take(places)
            yield SideBySide(
                self.layout,
                self.patterns,
                self.n_groups,
                rows.z,
                rows.pattern,
                rows.group,
                rows.weight * real,
                rows.cluster,
                places=places,
                real=real,
                groups=groups[alike],
            )

    @cached_property
    def by_pattern(self) -> dict[Pattern, Array]:
        """Give the indices of each pattern's rows."""
        return {pattern: np.flatnonzero(self.pattern == code) for code, pattern in enumerate(self.patterns)}

    def blocks(self, most_rows: int = TILE_ROWS) -> Iterator[tuple[Pattern, Array]]:
        """Give the indices of each pattern's rows, in blocks that by default are small enough to stay in the cache."""
        for pattern, index in self.by_pattern.items():
            yield from ((pattern, index[part]) for part in pieces(len(index), most_rows))

    def values(self, variables: Callable[[Pattern], Array]) -> Array:
        """Evaluate variables in every row, with shape (batch, variables, rows).

        `variables` gives each pattern's loadings, with shape (batch, variables, entries).
        """
        loadings = {pattern: variables(pattern) for pattern in self.patterns}
        out = np.empty((*np.broadcast_shapes(*(matrix.shape[:-1] for matrix in loadings.values())), len(self)))
        for pattern, index in self.blocks():
            out[..., index] = matmul(loadings[pattern], self.z.take(index, axis=1))
        return out

    def scan(self, work: Callable[[Iterable[Tile]], T]) -> T:
        """Run `work` on tiles whose `places` are positions in this object."""
        counts = list(np.array(self.patterns, dtype=np.intp).reshape(len(self.patterns), -1)[self.pattern].T)
        chunk = Chunk(
            [self.z[j] for j in self.layout.stored],
            counts,
            self.group if self.n_groups > 1 else None,
            self.cluster,
            self.weight,
        )
        return work(tiles(chunk, self.layout, np.zeros((self.n_groups, len(self.z)))))

    def reweighted_tiles(self, members: Array, weight: Array) -> Iterator[Tile]:
        """Tile one group's rows once for each of some resamples, whose `weight` has shape (members, rows)."""
        for pattern, rows in self.blocks(max(TILE_ROWS // len(members), 256)):
            z = np.broadcast_to(self.z.take(rows, axis=1), (len(members), len(self.z), len(rows)))
            yield Tile(pattern, z, members, members, np.full(len(members), len(rows)), rows, weight[:, rows], None)


@dataclass(kw_only=True)
class SideBySide(HeldSample):
    """The rows of several groups, to be worked on as one batch. Each array's last two axes are (groups, rows).

    A group with fewer rows than another is padded with copies of its last row, which have no weight.
    """

    groups: Array
    """The groups' numbers."""
    places: Array
    """Each row's place in the sample from which it was taken."""
    real: Array
    """Marks the rows that are not padding."""

    @property
    def sizes(self) -> Array:
        return np.count_nonzero(self.real, axis=1)

    def part(self, members: Array, rows: Array | slice | None = None) -> "SideBySide":
        """Keep some of the groups, by their places in this batch, and any `rows` of each. Spare padding is cut off."""
        rows = slice(self.sizes[members].max()) if rows is None else rows
        names = ("z", "pattern", "group", "weight", "cluster", "places", "real")
        arrays: dict[str, Any] = {name: taken(getattr(self, name), rows).take(members, axis=-2) for name in names}
        return replace(self, groups=self.groups[members], **arrays)

    def each(self) -> Iterator[HeldSample]:
        """Give each group's own rows."""
        arrays = self.z, self.pattern, self.group, self.weight, self.cluster
        for member, size in enumerate(self.sizes):
            yield HeldSample(self.layout, self.patterns, self.n_groups, *(each[..., member, :size] for each in arrays))


def like_sizes(sizes: Array) -> list[Array]:
    """Sort some sets into classes whose sizes are within a factor of two, and give the members of each class."""
    size_class = np.ceil(np.log2(np.maximum(sizes, 1)))
    return [np.flatnonzero(size_class == each) for each in np.unique(size_class)]


def padded(starts: Array, stops: Array) -> tuple[Array, Array]:
    """Give the places in each of some runs, with its last repeated to fill the longest, and mark the real ones."""
    places = starts[:, None] + np.arange((stops - starts).max(initial=1))
    return np.minimum(places, stops[:, None] - 1), places < stops[:, None]


def chosen_rows(by_matrix: Array, chosen: Array) -> Array:
    """Copy the `chosen` places of an array with shape (stack, values, rows). The result's is (values, chosen rows)."""
    return by_matrix.swapaxes(0, 1).reshape(by_matrix.shape[1], -1).take(np.flatnonzero(chosen), axis=1)


def copy_rows(tile: Tile, chosen: Array, pattern: int) -> tuple[Array, ...]:
    """Copy the arrays of a `HeldSample` from the places of a tile that are `chosen`. `pattern` numbers its pattern."""
    group = np.repeat(tile.group, chosen.sum(axis=1))
    weight = np.ones(len(group)) if tile.weight is None else tile.weight[chosen]
    cluster = np.zeros_like(group) if tile.cluster is None else tile.pick(tile.cluster)[chosen]
    return chosen_rows(tile.z, chosen), np.full(len(group), pattern), group, weight, cluster


def _copy(patterns: list[Pattern], wanted: Array, stream: Iterable[Tile]) -> list[tuple[Array, ...]]:
    """Copy the rows of some patterns, in the groups that are `wanted`."""
    numbers = {pattern: number for number, pattern in enumerate(patterns)}
    return [
        copy_rows(tile, (tile.z[:, 0] > 0) & wanted[tile.group][:, None], numbers[tile.pattern])
        for tile in stream
        if tile.pattern in numbers
    ]
