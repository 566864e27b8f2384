"""Run the caller's query once if its rows can be held, and else once for each pass. Nothing goes to disk."""

from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from math import inf
from typing import TypeAlias, TypeVar

import polars as pl

from polars_mecor.frames.source.running import Batches, all_rows, batches, collected, results
from polars_mecor.frames.source.table import Table
from polars_mecor.progress import bar

T = TypeVar("T")
BUDGET = 12_000_000
"""The most values of a lazy query that are kept: its rows times the columns that the model uses."""
MOST_EAGER_CELLS = 200_000_000
"""An eager frame's columns are prepared once and kept, unless they would be more than this."""

Steps: TypeAlias = Callable[[pl.LazyFrame], pl.LazyFrame]
"""A function that adds to a query some steps that work row by row."""


@dataclass(frozen=True)
class Projection:
    """The caller's query, cut to the columns that the model uses, and the expressions that read those columns.

    Polars buffers dozens of batches between any two steps of a streamed query. Adding no step to it, and working on
    each batch as it arrives, keeps the peak memory low with no change to Polars' settings.
    """

    query: pl.LazyFrame
    fields: Sequence[pl.Expr]

    def lazy(self) -> pl.LazyFrame:
        """Give the fields as one query."""
        return self.query.select(self.fields)

    def stepped(self, steps: Steps = pl.LazyFrame.lazy) -> Iterator[pl.DataFrame]:
        """Stream the caller's query as it is, and make the fields and run any `steps` on each batch as it arrives."""
        return _stepped(batches(self.query), lambda batch: steps(batch.select(self.fields)))


class Fetched:
    """The columns that a model uses, kept in memory if they fit the `BUDGET`. Making one starts to read them."""

    def __init__(self, table: Table, projections: Sequence[Projection], n_columns: int, *, whole: bool = False) -> None:
        """Start to read. If the fit needs the `whole` of its rows in memory anyway, they are held at any size."""
        self.table = table
        self._projections = projections
        self._frames = [projection.lazy() for projection in projections]
        self.height = table.height
        """The number of rows, if they are in memory."""
        self._begun: list[Iterator[pl.DataFrame]] = []
        """The batches of the partitions that were begun before the budget ran out, for the first pass to finish."""
        self.tidying: Sequence[pl.Expr] = ()
        """Expressions that replace some fields before any steps are run."""
        if table.executor is not None and whole:
            self._bring_back()
        elif table.height is None and table.executor is None:
            self._try_to_hold(inf if whole else BUDGET // n_columns)

    def _bring_back(self) -> None:
        """Have the table's executor read each partition, and hold the rows here, where all later work is then done."""
        self._hold(list(results((partial(all_rows, frame) for frame in self._frames), self.table.executor)))
        self.table = copy(self.table)
        self.table.executor = None

    def _try_to_hold(self, most_rows: float) -> None:
        """Read the rows, and hold them if there are `most_rows` or fewer.

        What was read before the budget ran out isn't wasted: the first pass goes on from there.
        """
        parts: list[deque[pl.DataFrame]] = []
        height = 0
        for projection in self._projections:
            parts.append(deque())
            running = projection.stepped()
            for batch in running:
                parts[-1].append(batch)
                height += batch.height
                if height > most_rows:
                    self._begun = [*(_resumed(part, iter(())) for part in parts[:-1]), _resumed(parts[-1], running)]
                    return
        self._hold([batch for part in parts for batch in part])

    def _hold(self, read: list[pl.DataFrame]) -> None:
        """Put all the rows, which have been `read`, in the place of the queries."""
        rows = pl.concat(read or [pl.DataFrame(schema=self._frames[0].collect_schema())], rechunk=False)
        self._frames, self.height = [rows.lazy()], rows.height

    def in_memory(self, n_columns: int) -> bool:
        """Say whether the rows are in memory, and few enough that this many columns of them can be held too."""
        return self.height is not None and self.height * n_columns <= MOST_EAGER_CELLS

    def run(self, steps: Steps, n_columns: int, *, by_batch: bool = False) -> list[Batches]:
        """Give, for each partition, the result of some steps that work row by row and make `n_columns` columns.

        The steps become part of the query, which may then read fewer columns, unless they are to be run `by_batch`.
        """
        if self.tidying:
            steps = partial(lambda later, fields: later(fields.with_columns(self.tidying)), steps)
        if self.in_memory(n_columns):
            return [collected(steps(self._frames[0]))]
        begun, self._begun = self._begun, []
        parts: list[Batches] = [_stepped(part, steps) for part in begun]
        if by_batch and self.height is None and self.table.executor is None:
            return [*parts, *(each.stepped(steps) for each in self._projections[len(begun) :])]
        return [*parts, *map(steps, self._frames[len(begun) :])]

    def scan(
        self, columns: Sequence[pl.Expr], work: Callable[[Batches], T], title: str, progress: bool | None
    ) -> Generator[T, None, None]:
        """Make a pass over some columns, and give the result of `work` on each partition. A bar has this `title`."""
        parts = self.run(lambda frame: frame.select(columns), len(columns))
        with bar(progress if len(parts) > 1 else False, title, "partitions", len(parts)) as advance:
            for result in results((partial(work, part) for part in parts), self.table.executor):
                yield result
                advance(1)


def _resumed(read: deque[pl.DataFrame], rest: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Give the batches that were already read, letting go of each in turn, and then the rest."""
    while read:
        yield read.popleft()
    yield from rest


def _stepped(part: Iterator[pl.DataFrame], steps: Steps) -> Iterator[pl.DataFrame]:
    """Run some steps on each batch in turn."""
    for batch in part:
        yield from batches(collected(steps(batch.lazy())))
