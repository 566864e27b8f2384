"""Find the rows in which an expression may have misread some text.

This package reads text such as NA as missing. Polars does not, so `pl.col("status") == "DEAD"` is false there, and not
null. It is also false where someone typed `Dead`, as it is in a formula.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import polars as pl

from polars_mecor.errors import listed
from polars_mecor.frames.source import values
from polars_mecor.frames.source.labels import MISSING_PATTERN, as_text, is_missing, is_text, pattern_of, spells_missing
from polars_mecor.frames.source.rowwise import Step, of_named_columns, steps
from polars_mecor.frames.source.table import Table, Variable, col


@dataclass(frozen=True, eq=False)
class TextGap:
    """A text column that an expression reads, and in which it may take a missing value for a label."""

    variable: Variable
    """The expression."""
    column: Variable
    named: list[str]
    """The spellings of a missing value that the expression names, and so must have been written to handle."""

    def misread(self, result: pl.Expr, partition: int) -> pl.Expr:
        """Mark the rows of a partition where the column spells a missing value, and the expression's `result` isn't."""
        dtype, result_type = self.column.dtypes[partition], self.variable.dtypes[partition]
        text = col(self.column.name).cast(pl.String)
        if not is_text(dtype):
            return text.is_null() & False
        present = result.is_not_null()
        if is_text(result_type):
            present &= ~spells_missing(result, result_type)
        elif result_type.is_float():
            present &= result.is_not_nan()
        elif values.is_list(result_type):  # Its items are read as numbers, and any such text as missing.
            present &= False
        if self.named:
            present &= ~text.is_in(self.named)
        return (spells_missing(text, dtype) & present).fill_null(False)

    @property
    def message(self) -> str:
        """The warning, with `{rows}` for the number of rows."""
        name = self.column.name
        return (
            f"{name!r} is blank, or text such as NA, in {{rows}}, and the expression {self.variable.name!r} "
            "took that for a value, since Polars doesn't read it as missing. If it is missing, read the file with "
            f"null_values=, or start from pl.col({name!r}).cast(pl.String).replace(['NA', '#NULL!', ''], None). If it "
            "is a value, cast the column to a pl.Enum first."
        )


@dataclass(frozen=True, eq=False)
class NearMatch(TextGap):
    """A test of equality in an expression, which fails where a label is only spelt another way."""

    nearly: pl.Expr
    """Marks the rows in which it so fails."""

    def misread(self, result: pl.Expr, partition: int) -> pl.Expr:
        return self.nearly.fill_null(False)

    @property
    def message(self) -> str:
        name = self.column.name
        return (
            f"{name!r} differs only in case or stray spaces from {listed(self.named)} in {{rows}}, and the expression "
            f"{self.variable.name!r} took that for another label. If they are one label, compare in lower case, from "
            f"pl.col({name!r}).cast(pl.String).str.normalize().str.strip_chars().str.to_lowercase()."
        )


def text_gaps(table: Table, variable: Variable) -> Iterator[TextGap]:
    """Give each way in which an expression may misread the text columns that it reads. A plain column has none."""
    columns = [table.resolve(name) for name in sorted(variable.roots)]
    texts = {column.name: column for column in columns if any(map(is_text, column.dtypes))}
    if not texts or variable.expr.meta.undo_aliases().meta.is_column():
        return
    inside = steps(variable.expr)
    constants = {text for step, _ in inside for text in _texts(step)}
    in_formula = MISSING_PATTERN in constants  # A formula reads all such text as missing, and tidies the rest.
    if not in_formula:
        named = sorted(filter(is_missing, constants | _declared(inside, table.frame_for(0, [variable.expr]))))
        yield from (TextGap(variable, column, named) for column in texts.values())
    yield from _near_matches(table, variable, inside, texts, tidied=in_formula)


def _near_matches(
    table: Table, variable: Variable, inside: list[Step], columns: dict[str, Variable], *, tidied: bool
) -> Iterator[NearMatch]:
    """Give a `NearMatch` for each text that a step `inside` tests for being some labels, or another column."""

    def source(side: pl.Expr) -> Variable | None:
        """Find the one column from which a side of a test makes its text."""
        names = set(side.meta.root_names())
        if len(names) != 1 or not names <= columns.keys() or not of_named_columns(side):
            return None
        return columns[names.pop()] if all(map(is_text, table.resolve(side).dtypes)) else None

    tested: list[tuple[pl.Expr, list[str]]] = []  # Each side, with all the labels that it is tested for.
    for side, other in _equalities(inside):
        if labels := _texts(other):
            known = next((known for each, known in tested if each.meta.eq(side)), None)
            if known is None:
                tested.append((side, labels))
            else:
                known += labels
        elif (column := source(side)) and (second := source(other)) and column.name < second.name:
            a, b = as_text(side), as_text(other)
            alike = a.str.strip_chars().str.to_lowercase() == b.str.strip_chars().str.to_lowercase()
            yield NearMatch(variable, column, [second.name], pl.when(a != b).then(alike))
    for side, labels in tested:
        words = [label for label in dict.fromkeys(labels) if not is_missing(label)]
        if words and (column := source(side)):
            yield NearMatch(variable, column, words, _nearly(column.expr if tidied else side, words, tidied=tidied))


def _nearly(side: pl.Expr, words: list[str], *, tidied: bool) -> pl.Expr:
    """Mark the text that is one of the `words` but for its spelling. If it is to be `tidied`, only its case counts."""
    text = as_text(side)
    near = text.str.contains(pattern_of(words)) & ~text.is_in(words)
    return ~pl.when(near).then(text).str.contains(pattern_of(words, any_case=False)) if tidied else near


def _equalities(inside: list[Step]) -> Iterator[tuple[pl.Expr, pl.Expr]]:
    """Give the two sides of each ==, != and is_in, in both orders."""
    tests = (pl.Expr.eq, pl.Expr.ne, pl.Expr.eq_missing, pl.Expr.ne_missing, pl.Expr.is_in)
    for step, inputs in inside:
        if len(inputs) == 2:
            right, left = inputs
            if any(step.meta.eq(test(left, right)) for test in tests):
                yield from ((left, right), (right, left))


def _texts(step: pl.Expr) -> list[str]:
    """Give the texts of a step that is a constant, or a list of constants."""
    if not step.meta.is_literal():
        return []
    constants = pl.select(step).to_series()
    if not is_text(values.inner_type(constants.dtype)):
        return []
    return (constants.explode() if values.is_list(constants.dtype) else constants).drop_nulls().to_list()


def _declared(inside: list[Step], frame: pl.LazyFrame) -> set[str]:
    """Gather the levels of each Enum that a step gives, since they are declared to be values."""
    levels: set[str] = set()
    for step, inputs in inside:
        if len(inputs) == 1:
            with suppress(pl.exceptions.PolarsError):  # A step inside list.eval has no type of its own.
                dtypes = frame.select(step).collect_schema().dtypes()
                levels.update(level for dtype in dtypes if isinstance(dtype, pl.Enum) for level in dtype.categories)
    return levels
