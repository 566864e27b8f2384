"""Find the rows in which a caller's expression took text such as NA for a value.

This package reads such text as missing. Polars does not, so `pl.col("status") == "DEAD"` is false there, and not null.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import polars as pl

from polars_mecor.frames.source import values
from polars_mecor.frames.source.table import Table, Variable, col


@dataclass(frozen=True, eq=False)
class TextGap:
    """A text column that one of the caller's expressions reads."""

    variable: Variable
    """The expression."""
    column: Variable
    named: list[str]
    """The spellings of a missing value that the expression names, and so must have been written to handle."""

    def misread(self, result: pl.Expr, partition: int) -> pl.Expr:
        """Mark the rows of a partition where the column spells a missing value, and the expression's `result` isn't."""
        dtype, result_type = self.column.dtypes[partition], self.variable.dtypes[partition]
        text = col(self.column.name).cast(pl.String)
        if not values.is_text(dtype):
            return text.is_null() & False
        present = result.is_not_null()
        if values.is_text(result_type):
            present &= ~values.spells_missing(result, result_type)
        elif result_type.is_float():
            present &= result.is_not_nan()
        elif values.is_list(result_type):  # Its items are read as numbers, and any such text as missing.
            present &= False
        if self.named:
            present &= ~text.is_in(self.named)
        return (values.spells_missing(text, dtype) & present).fill_null(False)

    @property
    def message(self) -> str:
        """The warning, with `{rows}` for the number of rows."""
        name = self.column.name
        return (
            f"{name!r} is blank, or text such as NA, in {{rows}}, and the expression {self.variable.name!r} took that "
            "for a value, since Polars doesn't read it as missing. If it is missing, read the file with null_values=, "
            f"or start from pl.col({name!r}).cast(pl.String).replace(['NA', ''], None). If it is a value, cast the "
            "column to a pl.Enum first."
        )


def text_gaps(table: Table, variable: Variable) -> Iterator[TextGap]:
    """Give a `TextGap` for each text column that an expression reads.

    A plain column has none. Nor has one that is cast to an Enum, since that declares which texts are values.
    """
    columns = [table.resolve(name) for name in sorted(variable.roots)]
    texts = [column for column in columns if any(map(values.is_text, column.dtypes))]
    if texts and not variable.expr.meta.undo_aliases().meta.is_column():
        named = _spellings_named(variable.expr)
        if not named >= set(values.MISSING) and not _casts_to_enum(variable.expr, table.frames[0]):
            yield from (TextGap(variable, column, sorted(named)) for column in texts)


def _casts_to_enum(expr: pl.Expr, frame: pl.LazyFrame) -> bool:
    """Say whether any step of an expression is a cast to an Enum."""
    parts = [expr]
    while parts:
        part = parts.pop()
        parts += (inputs := part.meta.pop())
        if len(inputs) == 1:
            with suppress(pl.exceptions.PolarsError):  # A step inside list.eval has no type of its own.
                for dtype in frame.select(part).collect_schema().dtypes():
                    casts = (inputs[0].cast(dtype, strict=strict) for strict in (True, False))
                    if isinstance(dtype, pl.Enum) and any(map(part.meta.eq, casts)):
                        return True
    return False


def _spellings_named(expr: pl.Expr) -> set[str]:
    """Find the spellings of a missing value among an expression's constants. A formula's pattern names them all."""
    named: set[str] = set()
    parts = [expr]
    while parts and not named >= set(values.MISSING):
        part = parts.pop()
        parts += part.meta.pop()
        if part.meta.is_literal():
            constants = pl.select(part).to_series()
            if values.is_text(values.inner_type(constants.dtype)):
                flat = constants.explode() if values.is_list(constants.dtype) else constants
                texts = flat.drop_nulls().to_list()
                named.update(values.MISSING if values.MISSING_PATTERN in texts else filter(values.is_missing, texts))
    return named
