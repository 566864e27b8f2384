"""Read a column of any type as numbers or as text. Each reader takes an expression and its type."""

import re
from datetime import timezone
from typing import Any

import numpy as np
import polars as pl

from polars_mecor.errors import MecorError
from polars_mecor.frames.source.foreign import without_sas_zeros
from polars_mecor.frames.source.labels import MISSING, is_text, spells_missing, tidy
from polars_mecor.frames.source.table import Variable

INFINITE = "has infinite values, as log(0) or a division by zero gives. Correct them, or set them to null."
"""The words that follow a column's name when it is refused for an infinity."""
_NUMBER = re.compile(r"[-+−]?[$€£]?\s?[-+−]?[.,]?\d[\d.,'\s]*(e[-+]?\d+)?\s?[%$€£]?", re.IGNORECASE)
"""A number as people write it, with any sign, currency, marks of thousands or percent."""


def is_list(dtype: pl.DataType) -> bool:
    return isinstance(dtype, pl.List | pl.Array)


def is_duration(variable: Variable) -> bool:
    """Say whether a variable is a Duration. It must be so in all partitions or none, as a plain number has no unit."""
    kinds = {isinstance(dtype, pl.Duration) for dtype in variable.dtypes if not isinstance(dtype, pl.Null)}
    if len(kinds) > 1:
        raise MecorError(
            f"{variable.name!r} is a Duration in some partitions and a number in others. Convert it to one unit in "
            "all, as with .dt.total_days()."
        )
    return kinds == {True}


def comparable(a: pl.DataType, b: pl.DataType) -> bool:
    """Say whether keys of these types can be matched."""
    return a == b or all(map(is_text, (a, b))) or all(each.is_numeric() or each == pl.Boolean for each in (a, b))


def looks_numeric(text: str) -> bool:
    """Say whether a person would read some text as a number, such as '$1,200', even if Polars would not."""
    return _NUMBER.fullmatch(text.strip()) is not None


def inner_type(dtype: pl.DataType) -> pl.DataType:
    """Give the type of a list's items. Any other type stands for itself."""
    return dtype.inner if isinstance(dtype, pl.List | pl.Array) else dtype  # type: ignore[return-value]


def check_numeric(variable: Variable, dtype: pl.DataType) -> None:
    """Refuse a type that has no one reading as a number."""
    if dtype.is_numeric() or is_text(dtype) or isinstance(dtype, pl.Boolean | pl.Null):
        return
    column = f"pl.col({variable.name!r})"
    if isinstance(dtype, pl.Duration):
        remedy = f"Choose its unit, as in {column}.dt.total_seconds() or .dt.total_days()."
    elif isinstance(dtype, pl.Time):
        remedy = f"Choose its unit, as in {column}.dt.hour()."
    elif dtype.is_temporal():
        remedy = f"Choose its origin and unit, as in ({column} - pl.date(2000, 1, 1)).dt.total_days()."
    elif is_list(dtype):
        remedy = (
            f"Pass repeated measurements to Replicates as one column, or summarise them, as in {column}.list.mean()."
        )
    else:
        remedy = "Convert it to numbers or to text."
    raise MecorError(f"{variable.name!r} has type {dtype}, which is not a number. {remedy}")


def _cleaned(expr: pl.Expr) -> pl.Expr:
    """Trim text, put it in capitals, and replace a typographic minus sign, so that it can be parsed or matched."""
    return expr.cast(pl.String).str.strip_chars().str.to_uppercase().str.replace("−", "-", literal=True)


def number(expr: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """Read a column as Float64. Text that is not a number becomes null, and `unreadable` tells that from a gap."""
    if is_text(dtype):
        return _cleaned(expr).replace({"TRUE": "1", "FALSE": "0"}).cast(pl.Float64, strict=False)
    if isinstance(dtype, pl.Duration):
        return expr.dt.total_microseconds().cast(pl.Float64)
    return expr if isinstance(dtype, pl.Float64) else expr.cast(pl.Float64)


def exact_number(expr: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """Read a column as Float64 where it matters whether a value is exactly 0, so that SAS's zeros are restored."""
    return without_sas_zeros(number(expr, dtype)) if dtype == pl.Float64 or is_text(dtype) else number(expr, dtype)


def _items(expr: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """Give a List or an Array as a List."""
    return expr.arr.to_list() if isinstance(dtype, pl.Array) else expr


def numbers(expr: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """Read a column as lists of Float64, with null for NaN."""
    if not is_list(dtype):
        return expr.cast(pl.List(pl.Float64))
    return _items(expr, dtype).list.eval(number(pl.element(), inner_type(dtype)).fill_nan(None))


def unreadable(expr: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """Give any text that is neither a number nor a missing value, and null elsewhere. A list gives its first."""
    if not is_text(inner_type(dtype)):
        return pl.lit(None, pl.String)
    if is_list(dtype):
        return _items(expr, dtype).list.eval(unreadable(pl.element(), inner_type(dtype))).list.drop_nulls().list.first()
    return pl.when(number(expr, dtype).is_null() & ~_cleaned(expr).is_in(MISSING)).then(expr.cast(pl.String))


def strict_number(variable: Variable) -> pl.Expr:
    """Read a variable as Float64, for a query that no audit follows.

    Text that is not a number makes the query itself fail, with that text in Polars' message.
    """
    dtype = common_type(variable)
    check_numeric(variable, dtype)
    if not is_text(dtype):
        return without_sas_zeros(variable.expr.cast(pl.Float64))
    return pl.coalesce(exact_number(variable.expr, dtype), unreadable(variable.expr, dtype).cast(pl.Float64))


def label(expr: pl.Expr, dtype: pl.DataType, common: pl.DataType) -> pl.Expr:
    """Read a label in the `common` type of all partitions. A category is read as text, since their codes differ."""
    if dtype.is_float() and common.is_integer():
        raise MecorError(
            f"{expr.meta.output_name()!r} held whole numbers when it was fitted, and is now {dtype}. Cast it."
        )
    if dtype.is_float():
        expr = (without_sas_zeros(expr) if dtype == pl.Float64 else expr).fill_nan(None)
    if dtype.is_decimal() and common.is_float():
        expr = expr.cast(pl.String)  # Parsing gives the nearest float, where a division may give its neighbour.
    return tidy(expr, common) if is_text(common) else expr.cast(common)


def key(expr: pl.Expr, dtype: pl.DataType, common: pl.DataType) -> pl.Expr:
    """Read a key of groups, clusters or strata. It is a label in which every missing value is null."""
    read = label(expr, dtype, common)
    return pl.when(~spells_missing(expr, common)).then(read) if is_text(common) else read


def as_python(labels: pl.Series, name: str) -> list[Any]:
    """Give labels as Python values that are equal only where the labels are, and that print as they were written.

    Python takes the two passes through a clock's repeated hour as equal, unless each time has a fixed offset. It would
    also print a Float32's 0.1 as 0.10000000149. `name` is the column's, for a message.
    """
    found, dtype = labels.to_list(), labels.dtype
    if dtype in (pl.Float16, pl.Float32):
        narrow = np.float16 if dtype == pl.Float16 else np.float32
        return [each if each is None or each.is_integer() else float(str(narrow(each))) for each in found]
    if (dtype == pl.Time or getattr(dtype, "time_unit", None) == "ns") and (labels.to_physical() % 1000 != 0).any():
        raise MecorError(
            f"{name!r} has times finer than a microsecond, which can't name levels. Round them, or cast to pl.Int64."
        )
    if isinstance(dtype, pl.Datetime) and dtype.time_zone:
        return [each and each.replace(tzinfo=timezone(each.utcoffset()), fold=0) for each in found]
    return found


def narrowest_float(variable: Variable) -> pl.DataType | None:
    """Find a variable's least precise floating type. Give None if its partitions agree, or none is floating."""
    dtypes = {dtype for dtype in variable.dtypes if not isinstance(dtype, pl.Null)}
    return next(
        (each for each in (pl.Float16(), pl.Float32(), pl.Float64()) if each in dtypes and len(dtypes) > 1), None
    )


def common_type(variable: Variable) -> pl.DataType:
    """Find the type that holds a column's values in all partitions. Enums merge their levels in the order met."""
    dtypes = [dtype for dtype in dict.fromkeys(variable.dtypes) if not isinstance(dtype, pl.Null)] or [pl.Float64()]
    if len(dtypes) == 1:
        return dtypes[0]
    enums = [dtype for dtype in dtypes if isinstance(dtype, pl.Enum)]
    if len(enums) == len(dtypes):
        return pl.Enum(list(dict.fromkeys(level for dtype in enums for level in dtype.categories)))
    if all(map(is_text, dtypes)):
        return pl.String()
    if all(dtype.is_numeric() or isinstance(dtype, pl.Boolean) for dtype in dtypes):
        return pl.concat([pl.DataFrame(schema={"x": dtype}) for dtype in dtypes], how="vertical_relaxed").dtypes[0]
    kinds = " and ".join(map(str, dtypes))
    raise MecorError(f"{variable.name!r} has the types {kinds} in different partitions. Cast it to one type in all.")
