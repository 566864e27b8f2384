"""Compare values as a formula does: exactly, and with a missing result wherever either side is missing."""

import operator
from collections.abc import Callable
from math import nan
from typing import NamedTuple, TypeAlias

import polars as pl

from polars_mecor.errors import MecorError
from polars_mecor.frames.source import values
from polars_mecor.frames.source.labels import is_missing, is_text, spells_missing, tidy, tidy_text
from polars_mecor.frames.source.table import Variable

Comparator: TypeAlias = Callable[[pl.Expr, pl.Expr], pl.Expr]
"""An operator such as `operator.lt`."""


class Side(NamedTuple):
    """One side of a comparison of numbers."""

    rounded: pl.Expr
    """Its value as a floating-point number."""
    whole: pl.Expr | None
    """Its exact value in the rows where it is a whole number, if it may be one."""


def of_numbers(compare: Comparator, left: Side, right: Side) -> pl.Expr:
    """Compare two numbers. Whole ones are compared as such, since a Float64 has only 15 digits."""
    # Polars orders NaN above every number, and here it means missing.
    rounded = compare(left.rounded.replace(nan, None), right.rounded.replace(nan, None))
    if left.whole is None or right.whole is None:
        return rounded
    return pl.coalesce(compare(left.whole, right.whole), rounded)


def whole_number(variable: Variable) -> pl.Expr | None:
    """Read a column exactly where it holds a whole number. Give None if its type is not one for such numbers."""
    dtypes = [dtype for dtype in variable.dtypes if dtype != pl.Null]
    if all(dtype.is_integer() or (isinstance(dtype, pl.Decimal) and not dtype.scale) for dtype in dtypes):
        # The same expression may run on an external frame, or in `augment`, where the column has fractions.
        whole = variable.expr.cast(pl.Int128, strict=False)
        return pl.when(whole.cast(pl.Float64) == variable.expr.cast(pl.Float64)).then(whole)
    if all(map(is_text, dtypes)):
        return variable.expr.cast(pl.String).str.strip_chars().cast(pl.Int128, strict=False)
    return None


def known_text(variable: Variable, meant: str | None = None) -> pl.Expr:
    """Read a text column's labels, with null for each spelling of a missing value.

    `meant` is a label that it is compared with. That is a value, however it is spelt, and keeps its own spelling.
    """
    dtype = values.common_type(variable)
    text, missing = tidy(variable.expr, dtype), spells_missing(variable.expr, dtype)
    if isinstance(dtype, pl.Enum):
        text = variable.expr  # It keeps its declared order.
    elif meant is not None and tidy_text(meant) != meant:
        text = text.replace(tidy_text(meant), meant)
    if meant is not None and is_missing(meant):
        missing &= text.cast(pl.String) != meant
    return pl.when(~missing).then(text)


def of_text_columns(compare: Comparator, left: Variable, right: Variable) -> pl.Expr:
    """Compare two text columns: as numbers in the rows where both spell one, and elsewhere as text.

    An Enum's text is in its declared order. A number has no place in the order of words, so that makes the query fail.
    """
    dtypes = [values.common_type(each) for each in (left, right)]
    texts = [known_text(each).cast(pl.String) for each in (left, right)]
    numbers = [values.exact_number(text, pl.String()) for text in texts]
    as_numbers = of_numbers(compare, Side(numbers[0], whole_number(left)), Side(numbers[1], whole_number(right)))
    if compare in (operator.eq, operator.ne):
        return pl.coalesce(as_numbers, compare(*texts))
    declared = [dtype for dtype in dtypes if isinstance(dtype, pl.Enum)]
    if declared and declared[0] != declared[-1]:
        raise MecorError(
            f"{left.name!r} and {right.name!r} declare different levels, so they have no one order. Cast both to one "
            "pl.Enum."
        )
    if declared:
        return pl.coalesce(as_numbers, compare(*(text.cast(declared[0]) for text in texts)))
    beside_a_number = pl.when(numbers[0].is_null() != numbers[1].is_null())
    word = beside_a_number.then(pl.when(numbers[0].is_null()).then(texts[0]).otherwise(texts[1]))
    return pl.coalesce(word.cast(pl.Float64).cast(pl.Boolean), as_numbers, compare(*texts))
