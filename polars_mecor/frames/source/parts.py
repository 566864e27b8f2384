"""One part of the caller's data, whose unused columns are neither converted nor sent to a worker."""

import sys
from collections.abc import Collection, Sequence
from typing import Any

import polars as pl

from polars_mecor.frames.source.foreign import to_polars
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
        return self.with_columns(columns_read(exprs, names) or names[:1] if self._narrowed else names)

    def with_columns(self, names: Sequence[str]) -> pl.LazyFrame:
        """Give the rows, with at least these columns."""
        frame = self._frame.with_columns(self._nulls) if self._nulls else self._frame
        return collected(frame)[names].lazy() if self._narrowed and len(names) < len(self.names) else frame


class ConvertedPart(TablePart):
    """A pandas frame or an Arrow table with no repeated name. Each column is converted when it is first wanted."""

    def __init__(self, data: Any) -> None:
        self._data, self._narrowed = data, True
        self._is_arrow = not hasattr(type(data), "iloc")
        self._places = {str(name): j for j, name in enumerate(data.schema.names if self._is_arrow else data.columns)}
        self._columns: dict[str, pl.Series] = {}
        self.names = self._places.keys()

    @staticmethod
    def suits(data: Any) -> bool:
        kinds = {"pandas": "DataFrame", "pyarrow": "Table"}
        return any(isinstance(data, getattr(sys.modules.get(module), kind, ())) for module, kind in kinds.items())

    def dtype(self, name: str) -> pl.DataType:
        return self._converted([name])[0].dtype

    def with_columns(self, names: Sequence[str]) -> pl.LazyFrame:
        return pl.DataFrame(self._converted(names)).lazy()

    def _converted(self, names: Sequence[str]) -> list[pl.Series]:
        if new := [name for name in names if name not in self._columns]:
            places = [self._places[name] for name in new]
            frame = to_polars(self._data.select(places) if self._is_arrow else self._data.iloc[:, places])
            assert isinstance(frame, pl.DataFrame)
            self._columns |= zip(new, frame.get_columns(), strict=True)
        return [self._columns[name] for name in names]
