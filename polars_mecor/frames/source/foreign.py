"""Take a pandas frame, or an Arrow table or data set, without importing either library."""

import sys
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import polars as pl

from polars_mecor.errors import MecorError
from polars_mecor.frames.source.arrow import from_column, from_dataset
from polars_mecor.frames.source.labels import MISSING_MARKS, tidy_text

SAS_ZERO = (5.3e-79, 5.5e-79)
"""pandas reads each zero of a SAS transport file as 5.397605e-79, the least number of IBM's format."""


def without_sas_zeros(number: pl.Expr) -> pl.Expr:
    """Turn what pandas made of a SAS zero back into 0, and leave every other number as it is."""
    return number * ~number.is_between(*SAS_ZERO)


def to_polars(data: Any) -> pl.DataFrame | pl.LazyFrame:
    """Convert the caller's data to a Polars frame, which is lazy if they were. Refuse any other kind of object."""
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        return data
    if (names := column_names(data)) is not None:
        return pl.DataFrame([converted(data, j).alias(name) for j, name in enumerate(distinct_names(names))])
    if _is_a(data, "pyarrow.dataset", "Dataset"):
        return from_dataset(data)
    raise MecorError(
        f"The data are a {type(data).__name__}. Pass a Polars DataFrame or LazyFrame, Partitions, a pandas frame, or "
        "an Arrow table or data set. For a file, use pl.scan_parquet or pl.scan_csv."
    )


def _is_a(data: Any, module: str, kind: str) -> bool:
    """Say whether the data are of a library's class. They can't be if nobody has imported it."""
    return isinstance(data, getattr(sys.modules.get(module), kind, ()))


def column_names(data: Any) -> list[str] | None:
    """Name the columns of a pandas frame or an Arrow table, which may repeat a name. Anything else gives None."""
    if _is_a(data, "pandas", "DataFrame"):
        return [str(name) for name in data.columns]
    return data.schema.names if _is_a(data, "pyarrow", "Table") or _is_a(data, "pyarrow", "RecordBatch") else None


def distinct_names(given: list[str]) -> list[str]:
    """Number any copies among some names, as `pl.read_csv` does."""
    names: dict[str, None] = {}  # An ordered set.
    for name in given:
        if name in names:
            copies = (f"{name}_duplicated_{j}" for j in range(len(given)))
            unused = next(copy for copy in copies if copy not in given and copy not in names)
            names[unused] = None
        else:
            names[name] = None
    return list(names)


def converted(data: Any, place: int) -> pl.Series:
    """Convert the column at one place in a pandas frame or an Arrow table."""
    return _from_pandas(data.iloc[:, place]) if _is_a(data, "pandas", "DataFrame") else from_column(data.column(place))


def _from_pandas(series: Any) -> pl.Series:
    """Convert one pandas column.

    One that Polars has no type for becomes objects, which are refused only if the model uses them.
    """
    for convert in _as_typed, _as_text:
        with suppress(Exception, pl.exceptions.PanicException):  # pandas, Arrow and Polars each have their own.
            return convert(series)
    return pl.Series(series.tolist(), dtype=pl.Object)


def _as_typed(series: Any) -> pl.Series:
    """Convert a pandas column to the nearest Polars type. A categorical keeps the order of its levels, as an Enum."""
    pandas = sys.modules["pandas"]
    if isinstance(series.dtype, pandas.CategoricalDtype):
        levels = list(map(_level, series.cat.categories))
        declared = pl.Series([*levels, None], dtype=pl.Enum([x for x in dict.fromkeys(levels) if x is not None]))
        return declared.gather(series.cat.codes.to_numpy().astype(np.int64))
    if isinstance(series.dtype, pandas.ArrowDtype) and getattr(series.dtype.pyarrow_dtype, "ordered", False):
        return from_column(series.array.__arrow_array__())
    if isinstance(series.dtype, pandas.PeriodDtype):
        series = series.dt.to_timestamp()
    elif isinstance(series.dtype, pandas.IntervalDtype):
        return _as_typed(series.astype("category"))
    elif isinstance(series.dtype, pandas.SparseDtype):
        series = series.sparse.to_dense()
    elif isinstance(series.dtype, np.dtype) and not series.dtype.isnative:  # As FITS and some SAS readers give.
        series = pandas.Series(series.to_numpy().astype(series.dtype.newbyteorder()))
    column = pl.Series(pl.from_pandas(series))
    if column.dtype == pl.Binary:  # read_sas gives text as bytes unless it is told the encoding.
        with suppress(pl.exceptions.PolarsError):
            return column.cast(pl.String)
    if column.dtype == pl.Float64 and column.is_between(*SAS_ZERO).any():
        return pl.select(without_sas_zeros(pl.lit(column))).to_series()
    return column


def _level(category: Any) -> str | None:
    """Name a level of a pandas categorical, whose levels are mostly whatever its column held. None is for a gap.

    One gap makes pandas hold whole numbers as floats, so 1.0 must have the name that 1 has in another column.
    """
    if isinstance(category, float | Decimal):
        return str(int(category)) if float(category).is_integer() else str(float(category))
    text = tidy_text(str(category))
    return None if text.upper() in MISSING_MARKS else text


def _as_text(series: Any) -> pl.Series:
    """Convert a pandas column to text. That suits numbers mixed with text, as a spreadsheet gives them."""
    return pl.Series(pl.from_pandas(series.astype("string")))
