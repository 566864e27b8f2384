"""Run a design's query, and give its complete rows to the estimators as chunks of NumPy columns."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from itertools import accumulate
from math import ceil
from typing import TypeVar

import numpy as np
import polars as pl

from polars_mecor.cautions import Caution
from polars_mecor.errors import ReadError
from polars_mecor.frames.layout.design import Design
from polars_mecor.frames.layout.query import QueryColumns
from polars_mecor.frames.read.audit import Audit
from polars_mecor.frames.read.losses import Losses, added
from polars_mecor.frames.read.text import check_readable
from polars_mecor.frames.source.fetch import Fetched
from polars_mecor.frames.source.running import Batches, batches, results
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.workspace import Workspace, reusing_memory
from polars_mecor.options import Options
from polars_mecor.progress import bar
from polars_mecor.rows.chunks import Chunk
from polars_mecor.rows.model import ErrorProne
from polars_mecor.rows.sample import CHANGED

T = TypeVar("T")
MOST_THREADS = 4
FEWEST_THREAD_ROWS = 100_000
"""A thread is worth starting only for this many held rows."""
MOST_THREAD_CELLS = 4_000_000
"""The most numbers in the cross-products of all threads together. Each has its own for every group."""
MOST_KEYS_JOINED_BY_BATCH = 20_000
"""A larger table of keys is joined in the query, where it is indexed once and not for each batch."""


def _chunks(
    columns: QueryColumns, losses: Sequence[Losses], part: Batches, start: int | None, audit: Audit
) -> Generator[Chunk, None, None]:
    """Turn each of a part's batches into a chunk of its usable rows, and record in `audit` what was found.

    `start` is the position of the part's first usable row among all of them. It is None in the first pass, which
    doesn't know it.
    """
    for batch in batches(part):
        check_readable(batch, columns)
        if not batch.height:
            continue
        position = (start or 0) + audit.kept
        arrays = {each.name: each.to_numpy() for each in batch.get_columns() if each.name not in columns.unreadable}
        usable = audit.usable_rows(arrays, columns.watches, columns.group, first_pass=start is None)
        if start is None:
            audit.add_up(arrays, usable, columns, losses)
        chunk = _as_chunk(usable, columns, position)
        if len(chunk):
            yield chunk


def _as_chunk(arrays: dict[str, Array], columns: QueryColumns, start: int) -> Chunk:
    """Sort a batch's arrays into their roles in a chunk. Counts and codes become integers if they aren't yet."""
    group, cluster = (
        arrays[name].astype(np.intp, copy=False) if name else None for name in (columns.group, columns.cluster)
    )
    counts = [
        arrays[name] if arrays[name].dtype.kind in "iu" else arrays[name].astype(np.intp) for name in columns.counts
    ]
    return Chunk(
        columns=[arrays[name] for name in columns.entries],
        counts=counts,
        group=group,
        cluster=cluster,
        weight=arrays[columns.weight] if columns.weight else None,
        start=start,
    )


class Reader:
    """Reads one frame's rows, once for each pass that a fit makes. The first pass also checks their values."""

    def __init__(
        self, fetched: Fetched, design: Design, options: Options, n_groups: int, studies: Sequence[ErrorProne] = ()
    ) -> None:
        """The `studies` are those whose subsets are among these rows."""
        self._losses = list(Losses.of(studies, design.columns))
        self._fetched = fetched
        self._design = design
        self._options = options
        self._table = fetched.table
        self._columns = design.columns
        self._n_groups = n_groups if design.columns.group else 1
        self._width = len(design.columns.numeric)
        self.held = fetched.in_memory(self._width)
        """Whether the rows are held in memory, so that a pass runs no query."""
        self.remote = fetched.table.executor is not None
        self._held = self._hold(n_groups) if self.held else []
        self._audits: list[Audit] = []
        """What the first pass found in each part."""
        self.audit = Audit()
        """What it found in all."""
        self._passes = 0
        self.cautions: list[Caution] = []

    def reduce(self, work: Callable[[Iterable[Chunk]], T], merge: Callable[[T, T], T]) -> T:
        """Make one pass: run `work` on the chunks of each part of the rows, and `merge` its results in order."""
        self._passes += 1
        parts = self._parts()
        starts = self._starts(len(parts))
        with self._progress_bar(len(parts)) as advance, self._workers(len(parts), advance) as (executor, on_chunk):
            tasks = (
                partial(_run, work, self._columns, self._losses, on_chunk, part, start)
                for part, start in zip(parts, starts, strict=False)
            )
            with closing(results(tasks, executor)) as finished:
                merged, audit = next(finished)
                audits = [audit]
                for result, audit in finished:
                    advance(1 if self._table.executor else 0)
                    merged = merge(merged, result)
                    audits.append(audit)
        if self._audits:
            self._check_unchanged(audits)
        else:
            self._end_first_pass(audits)
        return merged

    def dropped(self) -> Array:
        """Count the rows that each group lost."""
        return np.array([self.audit.dropped[group] for group in range(self._n_groups)])

    def sums(self) -> dict[str, Array]:
        """Give the unweighted sum and sum of squares of each variable that was summed, with shape (group, 2)."""
        return {name: added(np.zeros((self._n_groups, 2)), sums) for name, sums in self.audit.sums.items()}

    def _hold(self, n_groups: int) -> list["_Held"]:
        """Run the query once, and cut its rows into a part for each thread that is worth starting."""
        (frame,) = self._fetched.run(self._design.steps, self._width)
        assert isinstance(frame, pl.DataFrame)
        affordable = MOST_THREAD_CELLS // (n_groups * self._width**2)
        n_threads = min(pl.thread_pool_size(), MOST_THREADS, frame.height // FEWEST_THREAD_ROWS, affordable)
        if n_threads <= 1:
            return [_Held(frame)]
        return [_Held(rows) for rows in frame.iter_slices(ceil(frame.height / n_threads))]

    def _parts(self) -> Sequence["_Held | Batches"]:
        """Give the parts of one pass: the slices of the held rows, or else a query for each partition."""
        if self._held:
            return self._held
        few_keys = all(codes.height <= MOST_KEYS_JOINED_BY_BATCH for codes, _ in self._design.joins)
        return self._fetched.run(self._design.steps, self._width, by_batch=few_keys)

    def _starts(self, n_parts: int) -> Sequence[int | None]:
        """Give the position of each part's first usable row, or None for each if no pass has counted them yet."""
        if not self._audits:
            return [None] * n_parts
        return list(accumulate((audit.kept for audit in self._audits[:-1]), initial=0))

    def _progress_bar(self, n_parts: int) -> AbstractContextManager[Callable[[int], object]]:
        """Make a pass's bar. It counts rows, or partitions if the caller's executor reads them out of our sight."""
        title = f"Pass {self._passes}"
        if self._table.executor:
            return bar(self._options.progress, title, "partitions", n_parts)
        n_rows = self.audit.kept if self._audits else None
        return bar(self._options.progress, title, "rows", n_rows)

    @contextmanager
    def _workers(
        self, n_parts: int, advance: Callable[[int], object]
    ) -> Iterator[tuple[Executor | None, Callable[[Chunk], Chunk] | None]]:
        """Give the executor for one pass, if any, and a function to call on each chunk that is read in this process.

        That function advances the bar. Once the pass has failed or been interrupted, it also stops every thread at
        its next chunk.
        """
        if self._table.executor:
            yield self._table.executor, None
            return
        stopped = False

        def on_chunk(chunk: Chunk) -> Chunk:
            if stopped:
                raise CancelledError
            advance(len(chunk))
            return chunk

        with ThreadPoolExecutor(n_parts) if self.held and n_parts > 1 else nullcontext() as threads:
            try:
                yield threads, on_chunk
            finally:
                stopped = True  # This comes first, as the pool waits for its threads when it closes.

    def _check_unchanged(self, audits: list[Audit]) -> None:
        """Raise an error unless a later pass read and kept as many rows of each part as the first did."""
        if [(audit.rows, audit.kept) for audit in audits] != [(audit.rows, audit.kept) for audit in self._audits]:
            raise ReadError(CHANGED)

    def _end_first_pass(self, audits: list[Audit]) -> None:
        """Report what the first pass found, and drop the checks that later passes don't need."""
        self._audits = audits
        total = self.audit = sum(audits[1:], audits[0])
        if self._design.rows not in (None, total.rows):
            raise ReadError(CHANGED)
        matched = any(how == "inner" for _, how in self._design.joins)
        total.raise_errors(self._table.label, raise_on_missing=self._options.missing == "raise", matched=matched)
        self.cautions += total.cautions(self._table.label, self._n_groups)
        if total.kept < total.rows:
            for place, losses in enumerate(self._losses):
                self.cautions += losses.judge(total.subsets[place], total.missing)
        # A column that had no gaps needs no second look: a new one would show as a change between passes.
        with_gaps = {label for _, label in total.missing}
        watches = [
            watch
            for watch in self._columns.watches
            if watch.rule or watch.role in ("code", "summary") or watch.label in with_gaps
        ]
        self._columns = replace(self._columns, watches=watches)


class _Held:
    """One thread's slice of the rows that are held in memory. Its chunks are made and checked once."""

    def __init__(self, frame: pl.DataFrame) -> None:
        self._frame = frame
        self._chunks: list[Chunk] = []
        self._audit = Audit()
        self.workspace = Workspace()
        """The memory that its thread works in, which lasts from one pass to the next."""

    def read(
        self, columns: QueryColumns, losses: Sequence[Losses], start: int | None
    ) -> tuple[Generator[Chunk, None, None], Audit]:
        """Give the chunks and their audit. The first pass, which has no `start`, makes them, and keeps them."""

        def keep(chunk: Chunk) -> Chunk:
            self._chunks.append(chunk)
            return chunk

        if start is None:
            return (keep(chunk) for chunk in _chunks(columns, losses, self._frame, None, self._audit)), self._audit
        for chunk in self._chunks:
            chunk.start = start
            start += len(chunk)
        return (chunk for chunk in self._chunks), self._audit


def _run(
    work: Callable[[Iterable[Chunk]], T],
    columns: QueryColumns,
    losses: Sequence[Losses],
    on_chunk: Callable[[Chunk], Chunk] | None,
    part: _Held | Batches,
    start: int | None,
) -> tuple[T, Audit]:
    """Run `work` on one part's chunks, and give its result with the part's audit. It may run in another process."""
    if isinstance(part, _Held):
        chunks, audit = part.read(columns, losses, start)
        workspace = part.workspace
    else:
        audit, workspace = Audit(), None
        chunks = _chunks(columns, losses, part, start, audit)
    with closing(chunks), reusing_memory(workspace):  # Closing lets an error stop the query at once.
        return work(map(on_chunk, chunks) if on_chunk else chunks), audit
