"""Read a query's complete rows to the core, as chunks of NumPy columns."""

from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from itertools import accumulate
from threading import Event
from typing import TypeVar

import numpy as np
import polars as pl

from polars_mecor.cautions import Caution
from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.scan.chunks import Chunk
from polars_mecor.core.scan.sample import CHANGED
from polars_mecor.errors import MecorError
from polars_mecor.frames.layout.query import Query, QueryColumns
from polars_mecor.frames.read.audit import Audit
from polars_mecor.frames.read.text import check_readable
from polars_mecor.frames.source.fetch import Fetched
from polars_mecor.frames.source.running import Batches, batches, results
from polars_mecor.options import Options
from polars_mecor.progress import bar

T = TypeVar("T")
MOST_THREADS = 4
FEWEST_THREAD_ROWS = 100_000
MOST_THREAD_CELLS = 4_000_000
MOST_BATCH_KEYS = 20_000
"""A larger table of keys is joined in the query, where it is indexed once and not for each batch."""


def _chunks(columns: QueryColumns, part: Batches, start: int | None, audit: Audit) -> Generator[Chunk, None, None]:
    """`start` is the position of the part's first row, which the first pass doesn't know."""
    names = columns.numeric
    for batch in batches(part):
        check_readable(batch, columns)
        if not batch.height:
            continue
        position = (start or 0) + audit.kept
        arrays = {name: batch.get_column(name).to_numpy() for name in names}
        arrays = audit.usable_rows(arrays, columns.watches, columns.group, first_pass=start is None)
        group, cluster = (
            arrays[name].astype(np.intp, copy=False) if name else None for name in (columns.group, columns.cluster)
        )
        counts = [
            arrays[name] if arrays[name].dtype.kind in "iu" else arrays[name].astype(np.intp) for name in columns.counts
        ]
        chunk = Chunk(
            columns=[arrays[name] for name in columns.entries],
            counts=counts,
            group=group,
            cluster=cluster,
            weight=arrays.get(columns.weight or ""),
            start=position,
        )
        if len(chunk):
            yield chunk


class Reader:
    """The core's source of rows. Its first pass also audits them."""

    def __init__(self, fetched: Fetched, query: Query, options: Options, n_groups: int) -> None:
        self._fetched, self._query, self._options = fetched, query, options
        self._table, self._columns = fetched.table, query.columns
        self._n_groups = n_groups if query.columns.group else 1
        self._width = len(query.columns.numeric)
        self.held = fetched.in_memory(self._width)
        self._held: list[_Held] = []
        if self.held:
            (whole,) = fetched.run(query.steps, self._width)
            assert isinstance(whole, pl.DataFrame)
            # Each thread has its own cross-products for every group.
            most_lanes = MOST_THREAD_CELLS // (n_groups * self._width**2)
            lanes = min(pl.thread_pool_size(), MOST_THREADS, whole.height // FEWEST_THREAD_ROWS, most_lanes)
            self._held = [*map(_Held, whole.iter_slices(-(-whole.height // lanes)) if lanes > 1 else [whole])]
        self._audits: list[Audit] = []
        self._passes = 0
        self.cautions: list[Caution] = []

    def reduce(self, work: Callable[[Iterable[Chunk]], T], merge: Callable[[T, T], T]) -> T:
        self._passes += 1
        remote = self._table.executor
        small = all(lookup.codes.height <= MOST_BATCH_KEYS for lookup in self._query.lookups)
        parts: Sequence[_Held | Batches] = self._held or self._fetched.run(
            self._query.steps, self._width, by_batch=small
        )
        starts = [*accumulate((each.kept for each in self._audits), initial=0)] if self._audits else [None] * len(parts)
        unit, total = ("partitions", len(parts)) if remote else ("rows", starts[-1])
        stopped = Event()
        with ExitStack() as stack:
            advance = stack.enter_context(bar(self._options.progress, f"Pass {self._passes}", unit, total))
            threaded = self.held and len(parts) > 1
            executor = stack.enter_context(ThreadPoolExecutor(len(parts))) if threaded else remote
            stack.callback(stopped.set)

            def watch(chunk: Chunk) -> Chunk:
                if stopped.is_set():
                    raise CancelledError
                advance(len(chunk))
                return chunk

            task = partial(_run, work, self._columns, None if remote else watch)
            tasks = (partial(task, part, start) for part, start in zip(parts, starts, strict=False))
            found = stack.enter_context(closing(results(tasks, executor)))
            merged, audit = next(found)
            audits = [audit]
            for result, audit in found:
                advance(1 if remote else 0)
                merged = merge(merged, result)
                audits.append(audit)
        self._accept(audits)
        return merged

    def dropped(self) -> Array:
        """Count the rows that each group lost."""
        total = sum(self._audits[1:], self._audits[0]).dropped
        return np.array([total[group] for group in range(self._n_groups)])

    def _accept(self, audits: list[Audit]) -> None:
        if self._audits:
            if [(each.rows, each.kept) for each in audits] != [(each.rows, each.kept) for each in self._audits]:
                raise MecorError(CHANGED)
            return
        self._audits, total = audits, sum(audits[1:], audits[0])
        if self._query.rows not in (None, total.rows):
            raise MecorError(CHANGED)
        matched = any(lookup.how == "inner" for lookup in self._query.lookups)
        total.raise_errors(self._table.label, raise_on_missing=self._options.missing == "raise", matched=matched)
        self.cautions += total.cautions(self._table.label, self._n_groups)
        # A column that had no gaps needs no second look: a new one would fail the core's check of each pass.
        with_gaps = {label for _, label in total.missing}
        watches = [
            each
            for each in self._columns.watches
            if each.rule or each.role in ("code", "summary") or each.label in with_gaps
        ]
        self._columns = replace(self._columns, watches=watches)


class _Held:
    """Part of an eager frame. Its chunks are made and checked once."""

    def __init__(self, frame: pl.DataFrame) -> None:
        self._frame, self._chunks, self._audit = frame, list[Chunk](), Audit()

    def read(self, columns: QueryColumns, start: int | None) -> tuple[Generator[Chunk, None, None], Audit]:
        def kept(chunk: Chunk) -> Chunk:
            self._chunks.append(chunk)
            return chunk

        if start is None:
            return (kept(chunk) for chunk in _chunks(columns, self._frame, None, self._audit)), self._audit
        for chunk in self._chunks:
            chunk.start, start = start, start + len(chunk)
        return (chunk for chunk in self._chunks), self._audit


def _run(
    work: Callable[[Iterable[Chunk]], T],
    columns: QueryColumns,
    watch: Callable[[Chunk], Chunk] | None,
    part: _Held | Batches,
    start: int | None,
) -> tuple[T, Audit]:
    audit = Audit()
    chunks, audit = (
        part.read(columns, start) if isinstance(part, _Held) else (_chunks(columns, part, start, audit), audit)
    )
    with closing(chunks):  # So that an error stops the query at once.
        return work(map(watch, chunks) if watch else chunks), audit
