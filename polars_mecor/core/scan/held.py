"""Rows held in memory, for the work that cross-products can't do: risk sets, simulation and small bootstraps."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.model import Layout, Model, Pattern
from polars_mecor.core.scan.chunks import Chunk
from polars_mecor.core.scan.sample import Sample
from polars_mecor.core.scan.tiles import Tile, tiles

T = TypeVar("T")


@dataclass
class HeldSample:
    """Rows in order of group. They then run by any stratum and, in a Cox model, from the latest time back."""

    layout: Layout
    patterns: list[Pattern]
    n_groups: int
    z: Array
    """Shape (entries, rows), less the group's origin."""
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
        z, pattern, group, weight, cluster = (np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
        del parts
        keys = [group]
        if model is not None:
            keys += [] if model.stratum is None else [z[model.stratum]]
            keys += [] if model.time is None else [-z[model.time]]
        if canonical:
            lead = z[1 if model is None else model.outcome]
            keys += [lead] if len(np.unique(lead)) == len(lead) else [lead, *z[1:], pattern, weight, cluster]
        rows = cls(totals.layout, patterns, totals.batch, z, pattern, group, weight, cluster)
        return rows.take(np.lexsort(keys[::-1]))

    def __len__(self) -> int:
        return len(self.group)

    def take(self, index: Array | slice) -> "HeldSample":
        z = self.z[:, index] if isinstance(index, slice) else self.z.take(index, axis=1)
        labels = {name: getattr(self, name)[index] for name in ("pattern", "group", "weight", "cluster")}
        return replace(self, z=z, **labels)

    def span(self, group: int) -> slice:
        """Where a group's rows are."""
        return slice(*np.searchsorted(self.group, [group, group + 1]))

    @cached_property
    def members(self) -> dict[Pattern, Array]:
        """The rows of each pattern."""
        return {pattern: np.flatnonzero(self.pattern == code) for code, pattern in enumerate(self.patterns)}

    def values(self, variables: Callable[[Pattern], Array]) -> Array:
        """Evaluate variables, whose loadings (batch, variables, entries) may differ between patterns."""
        loadings = {pattern: variables(pattern) for pattern in self.patterns}
        out = np.empty((*np.broadcast_shapes(*(each.shape[:-1] for each in loadings.values())), len(self)))
        for pattern, index in self.members.items():
            out[..., index] = loadings[pattern] @ self.z.take(index, axis=1)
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


def _copy(patterns: list[Pattern], wanted: Array, stream: Iterable[Tile]) -> list[tuple[Array, ...]]:
    codes = {pattern: code for code, pattern in enumerate(patterns)}
    parts: list[tuple[Array, ...]] = []
    for tile in stream:
        if tile.pattern not in codes:
            continue
        real = (tile.z[:, 0] > 0) & wanted[tile.group][:, None]
        group = np.repeat(tile.group, real.sum(axis=1))
        weight = np.ones(len(group)) if tile.weight is None else tile.weight[real]
        cluster = np.zeros_like(group) if tile.cluster is None else tile.pick(tile.cluster)[real]
        pattern = np.full(len(group), codes[tile.pattern])
        parts.append((tile.z.transpose(1, 0, 2)[:, real], pattern, group, weight, cluster))
    return parts
