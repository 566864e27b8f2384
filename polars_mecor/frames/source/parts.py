"""One part of the caller's data, whose unused columns are neither converted nor sent to a worker."""

from collections.abc import Collection, Sequence
from typing import Any

import polars as pl

from polars_mecor.frames.source.foreign import converted, distinct_names
from polars_mecor.frames.source.rowwise import columns_read
from polars_mecor.frames.source.running import collected, reading


class TablePart:
    """A Polars query."""

    def __init__(self, frame: pl.LazyFrame, *, sent: bool = False) -> None:
        """`sent` says that it is to be run by an executor's workers."""
        with reading(frame):
            self._frame, self._schema = frame, frame.collect_schema()
            self._narrowed = sent and frame.explain(optimized=False).startswith("DF [")
            """Whether it is a frame in memory, all of which would be sent along with any query of it."""
        self._nulls: list[pl.Expr] = []
        self.names: Collection[str] = self._schema.keys()

    def dtype(self, name: str) -> pl.DataType:
        return self._schema[name]

    def make_null(self, name: str, dtype: pl.DataType) -> None:
        """From now on, give a column as nulls of this type."""
        self._schema[name] = dtype
        self._nulls.append(pl.lit(None, dtype).alias(name))

    def for_expressions(self, exprs: Sequence[pl.Expr]) -> pl.LazyFrame:
        """Give the rows, with at least the columns that some expressions read."""
        names = list(self.names)
        if self._narrowed:
            names = columns_read(exprs, names) or names[:1]  # With no column there would be no rows.
        return self.with_columns(names)

    def with_columns(self, names: Sequence[str]) -> pl.LazyFrame:
        """Give the rows, with at least these columns."""
        frame = self._frame.with_columns(self._nulls) if self._nulls else self._frame
        return collected(frame)[names].lazy() if self._narrowed and len(names) < len(self.names) else frame


class ConvertedPart(TablePart):
    """A pandas frame or an Arrow table. Each column is converted when it is first wanted."""

    def __init__(self, data: Any, names: list[str]) -> None:
        self._data, self._narrowed = data, True
        self._places = {name: j for j, name in enumerate(distinct_names(names))}
        self._columns: dict[str, pl.Series] = {}
        self.names = self._places.keys()

    def dtype(self, name: str) -> pl.DataType:
        return self._column(name).dtype

    def with_columns(self, names: Sequence[str]) -> pl.LazyFrame:
        return pl.DataFrame([self._column(name) for name in names]).lazy()

    def _column(self, name: str) -> pl.Series:
        if name not in self._columns:
            self._columns[name] = converted(self._data, self._places[name]).alias(name)
        return self._columns[name]
