"""Keep a weighted random sample of a source's rows during its first pass, from which a fit can start.

It is a priority sample (Duffield, Lund and Thorup 2007): a row of size s gets the priority s / u, for a uniform u.
Those above a threshold τ are kept, with their weights multiplied by max(1, τ / s). Rows with a rare value, such as a
rare level or event, are large, and so are mostly kept. The order of the rows doesn't matter.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.model import Layout
from polars_mecor.core.scan.chunks import Chunk
from polars_mecor.core.scan.sample import Source

T = TypeVar("T")
MOST_ROWS = 200_000
MOST_CELLS = 4_000_000
RARE = 1 / 16
"""A column's other values are rare if its commonest leaves no more than this share of the rows."""


@dataclass
class _Kept:
    capacity: int
    threshold: float = 0.0
    parts: list[Array] = field(default_factory=list)
    """Each has a row for the priority, size, weight and group, then for each count and column of a chunk."""

    def offer(self, chunk: Chunk, size: Array, generator: np.random.Generator) -> None:
        chance = 1 - generator.random(len(chunk))
        rows = np.flatnonzero(size > self.threshold * chance)
        part = np.empty((4 + len(chunk.counts) + len(chunk.columns), len(rows)))
        part[1], part[2], part[3] = size[rows], 1, 0
        part[0] = part[1] / chance[rows]
        for out, values in zip(part[2:], [chunk.weight, chunk.group, *chunk.counts, *chunk.columns], strict=True):
            if values is not None:
                out[:] = values.take(rows)
        self.parts.append(part)
        self._trim()

    def _trim(self) -> None:
        """Raise the threshold by enough that it is seldom raised."""
        if sum(part.shape[1] for part in self.parts) > self.capacity * 5 // 4:
            priorities, place = np.concatenate([part[0] for part in self.parts]), -(self.capacity * 3 // 4) - 1
            self.threshold = max(self.threshold, float(np.partition(priorities, place)[place]))
            self.parts = [self.rows()]

    def rows(self) -> Array:
        return np.concatenate([part.compress(part[0] > self.threshold, axis=1) for part in self.parts], axis=1)

    def __add__(self, other: "_Kept") -> "_Kept":
        both = replace(self, threshold=max(self.threshold, other.threshold), parts=self.parts + other.parts)
        both._trim()
        return both


def _sizes(layout: Layout, chunk: Chunk) -> Array:
    """A row's weight, more if it is rare in its chunk. Any sizes are valid, so a quick look will do."""
    columns, size = dict(zip(layout.stored, chunk.columns, strict=True)), np.ones(len(chunk))
    telling = [column for j, column in columns.items() if layout.entries[j].slot is None]
    step = max(len(chunk) // 128, 1)
    for factor in layout.factors:
        indicators = [columns[j] for j in factor.indicators]
        if np.mean(np.sum([each[::step] for each in indicators], axis=0)) > 1 - 2 * RARE:
            telling.append(np.sum(indicators, axis=0))  # The reference level has no column.
    for column in telling:
        some = column[::step]
        common = np.sort(some)[len(some) // 2]
        if np.count_nonzero(some != common) <= 2 * RARE * len(some) and len(rare := np.flatnonzero(column != common)):
            size[rare] = np.maximum(size[rare], RARE * len(chunk) / len(rare))
    if chunk.group is not None:
        counts = np.bincount(chunk.group)
        size *= np.maximum(len(chunk) / np.count_nonzero(counts) / np.maximum(counts, 1), 1)[chunk.group]
    return size if chunk.weight is None else size * chunk.weight


def _keeping(
    work: Callable[[Iterable[Chunk]], T], layout: Layout, rows: int, chunks: Iterable[Chunk]
) -> tuple[T, _Kept]:
    kept, generator = _Kept(rows), np.random.default_rng(0)

    def stream() -> Iterator[Chunk]:
        for chunk in chunks:
            kept.offer(chunk, _sizes(layout, chunk), generator)
            yield chunk

    return work(stream()), kept


def _merged(merge: Callable[[T, T], T], first: tuple[T, _Kept], second: tuple[T, _Kept]) -> tuple[T, _Kept]:
    return merge(first[0], second[0]), first[1] + second[1]


class Previewed:
    """A source that, unless its rows are held anyway, has a `preview` of them after its first pass."""

    def __init__(self, source: Source, layout: Layout) -> None:
        self._source, self._layout, self.held = source, layout, source.held
        self.preview: Chunk | None = None

    def reduce(self, work: Callable[[Iterable[Chunk]], T], merge: Callable[[T, T], T]) -> T:
        if self.held or self.preview is not None:
            return self._source.reduce(work, merge)
        capacity = min(MOST_ROWS, MOST_CELLS // len(self._layout.entries))
        result, kept = self._source.reduce(partial(_keeping, work, self._layout, capacity), partial(_merged, merge))
        _, size, weight, group, *rest = kept.rows()
        n_columns = len(self._layout.stored)
        self.preview = Chunk(
            columns=rest[-n_columns:],
            counts=[each.astype(np.intp) for each in rest[:-n_columns]],
            group=group.astype(np.intp) if group.any() else None,
            weight=weight * np.maximum(kept.threshold / size, 1),
        )
        return result
