"""Data in parts, which an executor reads in parallel."""

import multiprocessing
import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor, ProcessPoolExecutor
from typing import Any

import polars as pl

from polars_mecor.errors import MecorError
from polars_mecor.frames.source import parquet


class Partitions:
    """One data set as many LazyFrames, each read where the executor runs it. Every function takes it as `data`.

    Workers return cross-products, never rows, except for the fits that hold their rows: see the manual on large data.
    Groups, clusters and levels may span the frames.

    Args:
        frames: The parts, which share their columns. Each row must be in one part only.
        executor: Any `concurrent.futures.Executor`, such as Dask's `client.get_executor()`. Without one, the parts are
            read here, in turn.
    """

    def __init__(self, frames: Iterable[pl.LazyFrame | pl.DataFrame], executor: Executor | None = None) -> None:
        parts = [frames] if isinstance(frames, pl.LazyFrame | pl.DataFrame) else list(frames)
        if not parts or not all(isinstance(part, pl.LazyFrame | pl.DataFrame) for part in parts):
            raise MecorError(
                "Partitions needs one or more Polars LazyFrames, such as [pl.scan_parquet(f) for f in files]."
            )
        if executor is not None and not isinstance(executor, Executor):
            raise MecorError(
                "executor= must be a concurrent.futures.Executor. From a Dask client, pass client.get_executor()."
            )
        if isinstance(executor, ProcessPoolExecutor) and executor.submit(_start_method).result() == "fork":
            raise MecorError(
                "Polars can hang in a forked process. "
                "Use ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
            )
        self.frames = tuple(part.lazy() for part in parts)
        self.executor = executor

    @classmethod
    def from_parquet(
        cls,
        source: str | os.PathLike[str],
        transform: Callable[[pl.LazyFrame], pl.LazyFrame] | None = None,
        executor: Executor | None = None,
        *,
        storage_options: Mapping[str, Any] | None = None,
    ) -> "Partitions":
        """One part for each file in a folder. Hive folders within it, like `site=north/`, are columns.

        Hidden files and folders, such as Spark's `_temporary/`, are left out.

        A folder of a Delta, Iceberg or Hudi table is refused, since it keeps files whose rows were deleted. Pass
        `pl.scan_delta(...)` or `pl.scan_iceberg(...)` as the data instead.

        Args:
            source: A folder or a file, as a path or URI that every worker can read.
            transform: Applied to each file's LazyFrame alone, so it may filter, join and work row by row. An aggregate
                would see one file only.
            executor: As for `Partitions`.
            storage_options: For a cloud store, as in `pl.scan_parquet`. They are sent to the workers with each part.
        """
        if storage_options is not None and not isinstance(storage_options, Mapping):
            raise MecorError("storage_options= must be a dict, as pl.scan_parquet takes, such as {'aws_region': ...}.")
        frames = parquet.scans(os.fspath(source), storage_options)
        return cls(map(transform, frames) if transform else frames, executor)

    def __repr__(self) -> str:
        return f"Partitions({len(self.frames)} frames, executor={self.executor!r})"


def _start_method() -> str:
    """Say how the worker that runs this was started. A pool doesn't tell, so one of its workers is asked."""
    return multiprocessing.get_start_method()
