"""Convert Arrow data a column at a time, so that one which Polars can't hold matters only if the model uses it."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import polars as pl
from polars.io.plugins import register_io_source

UNREAD = "Arrow's "
"""A column that Polars can't hold becomes a struct of nulls, whose one field is named by this and the column's type."""


def from_column(column: Any, declared: pl.Enum | None = None) -> pl.Series:
    """Convert an Arrow array. An ordered dictionary becomes an Enum, of any levels `declared` or else of its own."""
    import pyarrow as pa

    with suppress(pa.ArrowException, pl.exceptions.PolarsError, pl.exceptions.PanicException):
        if pa.types.is_dictionary(column.type) and _is_of_pandas(column.type.value_type):
            chunks = [_with_text_levels(chunk) for chunk in _chunks(column)]
            column = pa.chunked_array(chunks, pa.dictionary(column.type.index_type, pa.string(), column.type.ordered))
        if getattr(column.type, "ordered", False):
            declared = declared or _levels([column])
            return _series(column.cast(column.type.value_type)).cast(pl.String).cast(declared)
        if pa.types.is_decimal256(column.type):
            return _series(column.cast(pa.float64()))
        return _series(column)
    if pa.types.is_timestamp(column.type):  # Polars knows no time zone such as +05:30.
        return _series(column.cast(pa.timestamp(column.type.unit, "UTC")))
    return pl.Series(dtype=pl.Struct({f"{UNREAD}{column.type}": pl.Null})).clear(len(column))


def _series(column: Any) -> pl.Series:
    """Convert an array as Polars does, with no copy."""
    return pl.Series(pl.from_arrow(column, rechunk=False))


def _chunks(column: Any) -> list[Any]:
    return list(getattr(column, "chunks", [column]))


def _is_of_pandas(kind: Any) -> bool:
    """Say whether an Arrow type is one of pandas' own, as the intervals of `pd.cut` are."""
    return str(getattr(kind, "extension_name", "")).startswith("pandas.")


def _with_text_levels(chunk: Any) -> Any:
    """Write a dictionary's levels as pandas prints them, if they are of one of its types."""
    import pyarrow as pa

    if not _is_of_pandas(kind := chunk.type.value_type):
        return chunk
    levels = pa.array(map(str, kind.to_pandas_dtype().__from_arrow__(chunk.dictionary)), pa.string())
    return pa.DictionaryArray.from_arrays(chunk.indices, levels, ordered=chunk.type.ordered)


def _levels(columns: Any) -> pl.Enum:
    """Gather the levels of some ordered dictionaries. Where chunks lack some, the fullest gives the order."""
    chunks = (_with_text_levels(chunk) for each in columns for chunk in _chunks(each))
    orders = dict.fromkeys(tuple(_series(chunk.dictionary).cast(pl.String).drop_nulls()) for chunk in chunks)
    return pl.Enum(list(dict.fromkeys(level for order in sorted(orders, key=len, reverse=True) for level in order)))


def from_dataset(dataset: Any) -> pl.LazyFrame:
    """Scan an Arrow data set. Any ordered dictionary is read now, since its levels are in the files."""
    import pyarrow as pa

    declared = {}
    for name in (field.name for field in dataset.schema if getattr(field.type, "ordered", False)):
        with suppress(pa.ArrowException, OSError, pl.exceptions.PolarsError):  # A pass reports it, if it is used.
            declared[name] = _levels(batch.column(0) for batch in dataset.to_batches(columns=[name]))
    empty = {field.name: pa.nulls(0, field.type) for field in dataset.schema}
    schema = {name: from_column(column, declared.get(name)).dtype for name, column in empty.items()}
    if len(empty) == len(dataset.schema) and all(_is_plain(column) for column in empty.values()):
        return pl.scan_pyarrow_dataset(dataset)

    def source(
        columns: list[str] | None, predicate: pl.Expr | None, n_rows: int | None, batch_size: int | None
    ) -> Iterator[pl.DataFrame]:
        """Read the columns that a query needs, of the first `n_rows` rows, and keep those that pass its filter."""
        names = columns or list(schema)
        for batch in dataset.to_batches(columns=names):
            rows = pl.DataFrame([from_column(batch[name], declared.get(name)).alias(name) for name in names])[:n_rows]
            yield rows if predicate is None else rows.filter(predicate)
            if n_rows is not None and not (n_rows := n_rows - rows.height):
                return

    return register_io_source(source, schema=schema)


def _is_plain(column: Any) -> bool:
    """Say whether Polars converts an array's type with nothing lost."""
    import pyarrow as pa

    if getattr(column.type, "ordered", False) or pa.types.is_decimal256(column.type):
        return False
    with suppress(pl.exceptions.PolarsError, pl.exceptions.PanicException):
        return _series(column) is not None
    return False


def unread(schema: pl.Schema) -> list[str]:
    """Name the columns whose values Polars could not hold."""
    structs = {name: dtype.fields for name, dtype in schema.items() if isinstance(dtype, pl.Struct)}
    return [name for name, fields in structs.items() if any(field.name.startswith(UNREAD) for field in fields)]
