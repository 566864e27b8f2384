"""Keep a weighted random sample of the rows during the first pass: the *preview*, from which a fit can start.

It is a priority sample (Duffield, Lund and Thorup 2007): a row of size s gets the priority s / u, for a uniform u.
Those above a threshold τ are kept, with their weights multiplied by max(1, τ / s). Rows with a rare value, such as a
rare level, event or repeat, are large, and so are mostly kept. The order of the rows doesn't matter.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import numpy as np

from polars_mecor.numerics.arrays import Array
from polars_mecor.rows.chunks import Chunk
from polars_mecor.rows.model import Layout
from polars_mecor.rows.sample import Source, add
from polars_mecor.rows.totals import Totals

T = TypeVar("T")
MOST_PREVIEW_ROWS = 200_000
MOST_PREVIEW_NUMBERS = 4_000_000
"""A preview has up to about this many numbers, and `MOST_PREVIEW_ROWS` rows."""
AMPLE_ROWS = 5000
FEWEST_ROWS = 200
"""For each group and entry of z: the rows that are ample for a preview, and the fewest that make one worth drawing."""
HELD_SHARE = 1 / 32
"""The share of the rows that is previewed if they are in memory, where a pass is cheap."""
RARE_SHARE = 1 / 16
"""A column's other values are rare if its commonest leaves no more than this share of the rows."""


@dataclass
class _Kept:
    """The rows so far whose priority is above the threshold, which rises to keep them near `capacity`."""

    capacity: int
    threshold: float = 0.0
    parts: list[Array] = field(default_factory=list)
    """Matrices whose rows are the priority, size, weight and group, and then each count and column of a chunk."""

    def offer(self, chunk: Chunk, size: Array, generator: np.random.Generator) -> None:
        """Draw a priority for each row of a chunk, and keep those above the threshold."""
        uniform = 1 - generator.random(len(chunk), np.float32)
        rows = np.flatnonzero(size > self.threshold * uniform)
        part = np.empty((4 + len(chunk.counts) + len(chunk.columns), len(rows)))
        part[1] = size[rows]
        part[0] = part[1] / uniform[rows]
        part[2] = 1 if chunk.weight is None else chunk.weight.take(rows)
        part[3] = 0 if chunk.group is None else chunk.group.take(rows)
        for out, values in zip(part[4:], [*chunk.counts, *chunk.columns], strict=True):
            out[:] = values.take(rows)
        self.parts.append(part)
        self._trim()

    def _trim(self) -> None:
        """Once the rows pass 5/4 of the capacity, cut them to 3/4, so that the threshold is seldom raised."""
        if sum(part.shape[1] for part in self.parts) > self.capacity * 5 // 4:
            priorities = np.concatenate([part[0] for part in self.parts])
            place = -(self.capacity * 3 // 4) - 1
            self.threshold = max(self.threshold, float(np.partition(priorities, place)[place]))
            self.parts = [self.rows()]

    def rows(self) -> Array:
        """Join the parts, without the rows that the threshold has since passed."""
        return np.concatenate([part.compress(part[0] > self.threshold, axis=1) for part in self.parts], axis=1)

    def __add__(self, other: "_Kept") -> "_Kept":
        both = _Kept(max(self.capacity, other.capacity), max(self.threshold, other.threshold), self.parts + other.parts)
        both._trim()
        return both


def _sizes(layout: Layout, chunk: Chunk) -> Array:
    """Give each row's size: its weight, raised if it has a rare value or a small group in its chunk.

    Any sizes are valid, so a quick look at about 128 rows will do to say which columns have rare values.
    """
    size = np.ones(len(chunk))
    step = max(len(chunk) // 128, 1)
    for column in _columns_to_search(layout, chunk, step):
        spaced = column[::step]
        common = np.sort(spaced)[len(spaced) // 2]
        if np.count_nonzero(spaced != common) > 2 * RARE_SHARE * len(spaced):
            continue
        if len(rare := np.flatnonzero(column != common)):
            size[rare] = np.maximum(size[rare], RARE_SHARE * len(chunk) / len(rare))
    if chunk.group is not None:
        counts = np.bincount(chunk.group)
        mean_count = len(chunk) / np.count_nonzero(counts)
        size *= np.maximum(mean_count / np.maximum(counts, 1), 1)[chunk.group]
    return size if chunk.weight is None else size * chunk.weight


def _columns_to_search(layout: Layout, chunk: Chunk, step: int) -> list[Array]:
    """List the counts, the columns that every row has, and each reference level that is rare in every `step`-th row."""
    columns = dict(zip(layout.stored, chunk.columns, strict=True))
    searched = [*chunk.counts, *(column for j, column in columns.items() if layout.entries[j].slot is None)]
    for factor in layout.factors:
        indicators = [columns[j] for j in factor.indicators]
        if np.mean(np.sum([indicator[::step] for indicator in indicators], axis=0)) > 1 - 2 * RARE_SHARE:
            searched.append(np.sum(indicators, axis=0))  # The reference level has no column.
    return searched


def _keeping(
    work: Callable[[Iterable[Chunk]], T], layout: Layout, threshold: float, chunks: Iterable[Chunk]
) -> tuple[T, _Kept]:
    """Run `work` on one part's chunks, and keep a sample of them as they go by, from a first `threshold` up."""
    kept, generator, n_entries = _Kept(0, threshold), np.random.default_rng(0), len(layout.entries)

    def offered(chunk: Chunk) -> Chunk:
        ample = AMPLE_ROWS * n_entries * (1 if chunk.group is None else 1 + int(chunk.group.max()))
        kept.capacity = min(max(kept.capacity, ample), MOST_PREVIEW_ROWS, MOST_PREVIEW_NUMBERS // n_entries)
        kept.offer(chunk, _sizes(layout, chunk), generator)
        return chunk

    return work(map(offered, chunks)), kept


class Previewed:
    """A source that has a `preview` of its rows. Unless they are held anyway, that is drawn in its first pass."""

    def __init__(self, source: Source, layout: Layout) -> None:
        self._source, self._layout, self.held = source, layout, source.held
        self._preview: Chunk | None = None

    def reduce(self, work: Callable[[Iterable[Chunk]], T], merge: Callable[[T, T], T]) -> T:
        if self.held or self._preview is not None:
            return self._source.reduce(work, merge)
        return self._drawing(work, 0)

    def preview(self, totals: Totals) -> Chunk | None:
        """Give the preview of the rows that have these totals, or None if they are too few to gain by one."""
        total = totals.pooled()
        n_rows = total.rows.sum() * HELD_SHARE
        if self._preview is None and n_rows >= FEWEST_ROWS * totals.batch * len(self._layout.entries):
            self._drawing(list, total.weight.sum() / n_rows)
        return self._preview

    def _drawing(self, work: Callable[[Iterable[Chunk]], T], threshold: float) -> T:
        """Make a pass whose results are added, and draw the preview in it."""
        result, kept = self._source.reduce(partial(_keeping, work, self._layout, threshold), add)
        _, size, weight, group, *rest = kept.rows()
        n_columns = len(self._layout.stored)
        self._preview = Chunk(
            columns=rest[-n_columns:],
            counts=[counts.astype(np.intp) for counts in rest[:-n_columns]],
            group=group.astype(np.intp) if group.any() else None,
            weight=weight * np.maximum(kept.threshold / size, 1),
        )
        return result
