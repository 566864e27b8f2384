"""Data in parts, which an executor reads in parallel."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, ProcessPoolExecutor
from typing import Any

import polars as pl

from polars_mecor.errors import MecorError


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
        context = getattr(executor, "_mp_context", None)
        if isinstance(executor, ProcessPoolExecutor) and context and context.get_start_method() == "fork":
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
    ) -> "Partitions":
        """One part for each file of a Parquet data set. Hive folders such as `site=north/` become columns.

        Args:
            source: A folder or a file, as a path or URI that every worker can read.
            transform: Applied to each file's LazyFrame alone, so it may filter, join and work row by row. An aggregate
                would see one file only.
            executor: As for `Partitions`.
        """
        import pyarrow as pa
        import pyarrow.dataset as ds

        location = os.fspath(source)
        scheme = location[: location.index("://") + 3] if "://" in location else ""
        try:
            dataset = ds.dataset(
                location if scheme else os.path.abspath(location), format="parquet", partitioning="hive"
            )
        except (OSError, pa.ArrowException) as error:
            raise MecorError(
                f"Can't list {location!r} as a Parquet data set: {error}. Give its folder, not a pattern."
            ) from error
        fragments = sorted(dataset.get_fragments(), key=lambda fragment: fragment.path)
        if not fragments:
            raise MecorError(f"There are no Parquet files in {location!r}. Check the path.")
        keys: list[dict[str, Any]] = [ds.get_partition_keys(fragment.partition_expression) for fragment in fragments]
        names = list(dict.fromkeys(name for each in keys for name in each))
        types = pl.DataFrame(dataset.schema.empty_table().select(names)).schema
        frames = [
            pl.scan_parquet(scheme + fragment.path, glob=False, hive_partitioning=False).with_columns(
                pl.lit(values.get(name), types[name]).alias(name) for name in names
            )
            for fragment, values in zip(fragments, keys, strict=True)
        ]
        return cls(map(transform, frames) if transform else frames, executor)

    def __repr__(self) -> str:
        return f"Partitions({len(self.frames)} frames, executor={self.executor!r})"
