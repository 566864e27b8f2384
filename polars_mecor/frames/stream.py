"""Stream a query's complete rows to the core, as blocks of NumPy columns."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import TypeVar

import numpy as np
import polars as pl

from polars_mecor.core.model import Array
from polars_mecor.core.sample import CHANGED
from polars_mecor.core.tiles import Block
from polars_mecor.errors import MecorError, MecorWarning
from polars_mecor.frames.audit import Audit, Watch
from polars_mecor.frames.query import Query
from polars_mecor.frames.running import batches, results
from polars_mecor.options import Options
from polars_mecor.progress import bar

T = TypeVar("T")
MOST_HELD_CELLS = 200_000_000
"""An eager frame's columns are prepared once and kept, unless they would be more than this."""


@dataclass(frozen=True)
class Columns:
    """Which of a query's columns hold what."""

    entries: Sequence[str]
    counts: Sequence[str]
    group: str | None
    cluster: str | None
    weight: str | None
    watches: Sequence[Watch]
    unreadable: Mapping[str, str]

    @property
    def numeric(self) -> list[str]:
        named = [
            *self.entries,
            *self.counts,
            self.group,
            self.cluster,
            self.weight,
            *(each.column for each in self.watches),
        ]
        return [name for name in dict.fromkeys(named) if name]

    def blocks(self, frame: pl.LazyFrame, in_memory: bool, start: int | None, audit: Audit) -> Iterator[Block]:
        """`start` is the position of the part's first row, which the first pass doesn't know."""
        names = self.numeric
        for batch in batches(frame, len(names), in_memory):
            for name, label in self.unreadable.items():
                if batch[name].null_count() < batch.height:
                    raise MecorError(
                        f"{label!r} should hold numbers, and has the text {batch[name].drop_nulls()[0]!r}. Recode "
                        "such values, or set them to null. For decimal commas, read the file with decimal_comma=True."
                    )
            if not batch.height:
                continue
            position = (start or 0) + audit.kept
            arrays = audit.complete(
                {name: batch.get_column(name).to_numpy() for name in names}, self.watches, self.group, start is None
            )
            group, cluster = (
                arrays[name].astype(np.intp, copy=False) if name else None for name in (self.group, self.cluster)
            )
            counts = [
                arrays[name] if arrays[name].dtype.kind in "iu" else arrays[name].astype(np.int8)
                for name in self.counts
            ]
            block = Block(
                [arrays[name] for name in self.entries], counts, group, cluster, arrays.get(self.weight or ""), position
            )
            if len(block):
                yield block


class Stream:
    """The core's source of rows. Its first pass also audits them."""

    def __init__(self, query: Query, columns: Columns, surveyed: int | None, options: Options) -> None:
        self._table, self._columns, self._surveyed, self._options = query.table, columns, surveyed, options
        self._frames = query.frames({name: pl.col(name) for name in [*columns.numeric, *columns.unreadable]})
        eager = self._table.eager
        self.fixed = eager is not None and eager.height * len(columns.numeric) <= MOST_HELD_CELLS
        self._held: list[Block] = []
        self._audits: list[Audit] = []
        self._passes = 0
        self.warnings: list[MecorWarning] = []

    def reduce(self, work: Callable[[Iterable[Block]], T], merge: Callable[[T, T], T]) -> T:
        self._passes += 1
        remote = self._table.executor is not None
        total = len(self._frames) if remote else sum(audit.kept for audit in self._audits) or None
        with bar(self._options.progress, f"Pass {self._passes}", "partitions" if remote else "rows", total) as advance:
            if self.fixed:
                if not self._audits:
                    audit = Audit()
                    self._held = list(self._columns.blocks(self._frames[0], True, None, audit))
                    self._accept([audit])
                return work(_counted(self._held, advance))
            starts = (
                accumulate((audit.kept for audit in self._audits), initial=0)
                if self._audits
                else [None] * len(self._frames)
            )
            task = partial(_run, work, self._columns, None if remote else advance)
            parts = results(
                (partial(task, *each) for each in zip(self._frames, starts, strict=False)), self._table.executor
            )
            audits: list[Audit] = []
            for result, audit in parts:
                merged: T = merge(merged, result) if audits else result  # noqa: F821
                audits.append(audit)
                advance(int(remote))
        self._accept(audits)
        return merged

    def dropped(self, n_groups: int) -> Array:
        """How many rows each group lost."""
        total = sum(self._audits[1:], self._audits[0]).dropped
        return np.array([total[group] for group in range(n_groups)])

    def _accept(self, audits: list[Audit]) -> None:
        if self._audits:
            if [(each.rows, each.kept) for each in audits] != [(each.rows, each.kept) for each in self._audits]:
                raise MecorError(CHANGED)
            return
        self._audits, total = audits, sum(audits[1:], audits[0])
        if self._surveyed not in (None, total.rows):
            raise MecorError(CHANGED)
        self.warnings += total.report(self._table.label, self._options.missing == "raise")


def _counted(blocks: Iterable[Block], advance: Callable[[int], object] | None) -> Iterator[Block]:
    for block in blocks:
        yield block
        if advance:
            advance(len(block))


def _run(
    work: Callable[[Iterable[Block]], T],
    columns: Columns,
    advance: Callable[[int], object] | None,
    frame: pl.LazyFrame,
    start: int | None,
) -> tuple[T, Audit]:
    audit = Audit()
    return work(_counted(columns.blocks(frame, False, start, audit), advance)), audit
