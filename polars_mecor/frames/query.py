"""The lazy query that turns a table into columns of numbers.

Its first step reads each of the caller's columns or expressions once, as a *field*, under a name of ours. Later steps
see only fields, so none of our names can meet one of the caller's.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import polars as pl

from polars_mecor.errors import MecorError
from polars_mecor.frames.read.audit import Rule, Watch
from polars_mecor.frames.source import values
from polars_mecor.frames.source.table import Table, Variable
from polars_mecor.studies import Column

Reader: TypeAlias = Callable[[pl.Expr, pl.DataType], pl.Expr]


@dataclass
class Recipe:
    """How to make columns from a table like the one that was fitted. It holds no rows."""

    fields: dict[str, tuple[Column, Reader]] = field(default_factory=dict)
    derived: dict[str, pl.Expr] = field(default_factory=dict)

    def add_to(self, table: Table, wanted: Iterable[pl.Expr]) -> pl.LazyFrame:
        """The table's first part, with just the columns that some expressions need."""
        needed = {name for expr in wanted for name in expr.meta.root_names()}
        for name in reversed(self.derived):
            needed.update(self.derived[name].meta.root_names() if name in needed else ())
        fields = {}
        for name in filter(needed.__contains__, self.fields):
            column, read = self.fields[name]
            variable = table.resolve(column)
            _require_row_by_row(variable, "another frame", "Add it as a column before fitting.")
            # No audit follows, so text that is no number must fail in the query itself.
            fields[name] = (
                values.strict_number(variable) if read is values.number else read(variable.expr, variable.dtypes[0])
            )
        frame = table.frames[0].with_columns(**fields)
        for name in filter(needed.__contains__, self.derived):
            frame = frame.with_columns(self.derived[name].alias(name))
        return frame


class Query:
    def __init__(self, table: Table, *, shared: bool = False) -> None:
        """`shared` says that the same expressions also run on another table."""
        self.table, self.recipe = table, Recipe()
        self._in_pieces = shared or len(table.frames) > 1
        self._variables: dict[str, Variable] = {}
        self._joins: list[pl.DataFrame] = []
        self._n_names = 0
        self.watches: list[Watch] = []
        self.unreadable: dict[str, str] = {}
        """For each column with text that is no number, the variable that it is from."""

    def new_name(self) -> str:
        self._n_names += 1
        return f"__mecor_{self._n_names}"

    def field(self, column: Column, read: Reader) -> str:
        variable = self.table.resolve(column)
        if self._in_pieces:
            _require_row_by_row(
                variable, "each partition or external frame", "Write such a summary into it as a number."
            )
        name = self.new_name()
        self.recipe.fields[name], self._variables[name] = (column, read), variable
        return name

    def derive(self, expr: pl.Expr) -> str:
        """Name an expression of fields, and of columns derived before it."""
        if expr.meta.is_column():
            return expr.meta.output_name()
        name = self.new_name()
        self.recipe.derived[name] = expr
        return name

    def join(self, codes: pl.DataFrame) -> None:
        """Look up a frame's last column by its others, which are fields."""
        self._joins.append(codes)

    def watch(self, label: str, column: str, *, required: bool, rule: Rule | None = None) -> str:
        self.watches.append(Watch(label, column, required, rule))
        return column

    def number(self, column: Column, *, required: bool = True, rule: Rule | None = None) -> str:
        """A field of numbers, checked in every batch."""
        variable = self.table.resolve(column)
        for dtype in set(variable.dtypes):
            if not (rule == "time" and isinstance(dtype, pl.Duration)):
                values.check_numeric(variable, dtype)
        self.expect_numbers(column)
        return self.watch(variable.name, self.field(column, values.number), required=required, rule=rule)

    def expect_numbers(self, column: Column) -> None:
        """If a column holds text, make any that is no number an error."""
        variable = self.table.resolve(column)
        if any(values.is_text(values.inner_type(dtype)) for dtype in variable.dtypes):
            self.unreadable[self.field(column, values.unreadable)] = variable.name

    def frames(self, columns: Mapping[str, pl.Expr]) -> list[pl.LazyFrame]:
        """For each part, expressions of the columns so far. Polars drops the steps that they don't need."""
        frames = []
        for part, frame in enumerate(self.table.frames):
            fields = {
                name: self.recipe.fields[name][1](each.expr, each.dtypes[part])
                for name, each in self._variables.items()
            }
            frame = frame.select(**fields)
            for codes in self._joins:
                frame = frame.join(
                    codes.lazy(), on=codes.columns[:-1], how="left", nulls_equal=True, maintain_order="left"
                )
            for name, expr in self.recipe.derived.items():
                frame = frame.with_columns(expr.alias(name))
            frames.append(frame.select(**columns))
        return frames


def _require_row_by_row(variable: Variable, where: str, remedy: str) -> None:
    try:
        separable = variable.expr.meta.is_column_selection() or variable.expr.meta.is_row_separable()
    except pl.exceptions.PolarsError:
        return  # A Python function, which Polars can't see into.
    if not separable:
        raise MecorError(
            f"{variable.name!r} depends on other rows, as a mean, rank or window does, so it would mean something "
            f"else in {where}. {remedy}"
        )
