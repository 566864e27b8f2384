"""Run queries: in batches, here or on an executor."""

import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from functools import partial
from typing import TypeAlias, TypeVar

import polars as pl

from polars_mecor.errors import ReadError
from polars_mecor.frames.source.faults import faulty_file

T = TypeVar("T")
Batches: TypeAlias = pl.DataFrame | pl.LazyFrame | Iterator[pl.DataFrame]
"""One partition's rows: a frame, a query that is yet to run, or a stream of frames."""
BATCH_CELLS = 2_500_000
"""The most values in a batch, unless that would leave it fewer than `FEWEST_BATCH_ROWS` rows."""
FEWEST_BATCH_ROWS = 8192


@contextmanager
def reading(query: pl.LazyFrame | None = None) -> Iterator[None]:
    """Turn any failure to read the data into a `MecorError`. Given the `query`, it names any file that is at fault."""
    try:
        yield
    except _failures() as error:
        detail = str(error).partition("\n\nResolved plan")[0]
        remedy = "Check the files and the query."
        if "more fields than" in detail:
            remedy = "Check separator=. If the file has a title above its header, read it with skip_rows=."
        file = None if query is None else faulty_file(query)
        where = "" if file is None else f" in {file!r}"
        raise ReadError(f"The data{where} can't be read, so there is no answer. {remedy} {detail}") from error


def _failures() -> tuple[type[BaseException], ...]:
    """List the errors that reading may raise. Only a failure asks for them, so only then is Arrow imported."""
    import pyarrow as pa

    return pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError, pa.ArrowException


def collected(query: pl.LazyFrame) -> pl.DataFrame:
    """Run a query on a frame in memory. Columns that it leaves as they are aren't copied."""
    with reading():
        return query.collect(engine="in-memory")


def all_rows(query: pl.LazyFrame) -> pl.DataFrame:
    """Run one partition's query, here or on a worker."""
    with reading(query):
        return query.collect()


def batches(rows: Batches) -> Iterator[pl.DataFrame]:
    """Give the rows, in order, in frames of a modest size."""
    if not isinstance(rows, pl.DataFrame | pl.LazyFrame):
        yield from rows
        return
    if isinstance(rows, pl.DataFrame):
        yield from rows.iter_slices(_batch_rows(rows.width))
        return
    with reading():
        size = _batch_rows(len(rows.collect_schema()))
    # Batches of a size that we chose would straddle Polars' own, and be copied. So only join small ones and cut large.
    small: list[pl.DataFrame] = []
    with reading(rows):
        for batch in rows.collect_batches(maintain_order=True):
            small.append(batch)
            if sum(each.height for each in small) >= size // 10:
                yield from pl.concat(small).iter_slices(size)
                small.clear()
    if small:
        yield pl.concat(small)


def _batch_rows(n_columns: int) -> int:
    return max(BATCH_CELLS // n_columns, FEWEST_BATCH_ROWS)


def results(tasks: Iterable[Callable[[], T]], executor: Executor | None) -> Generator[T, None, None]:
    """Give each task's result, in order. An error or an interrupt cancels the tasks that have not started."""
    if executor is None:
        yield from (task() for task in tasks)
        return
    futures: deque[Future[T]] = deque()
    try:
        # Dask reuses the result of an identical task, and files can change, so make each one different.
        futures.extend(executor.submit(_call, partial(_call, task, uuid.uuid4().hex)) for task in tasks)
        while futures:
            yield futures[0].result()
            futures.popleft()
    finally:
        for future in futures:
            future.cancel()


def _call(task: Callable[[], T], label: str = "") -> T:
    """Run a task. `label` does nothing but make the call unlike any other."""
    return task()
