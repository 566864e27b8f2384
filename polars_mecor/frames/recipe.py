"""How a table's fields become the columns that the core reads. It holds no rows, so a `Fit` can keep it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import polars as pl

from polars_mecor.frames.resolve.fields import Read
from polars_mecor.frames.source import values
from polars_mecor.frames.source.table import Table
from polars_mecor.studies import Column


@dataclass(frozen=True)
class Recipe:
    """The steps from the caller's columns to the fields, and from those to the derived columns."""

    fields: Mapping[str, tuple[Column, Read]]
    """For each field's name, the caller's column and the function that reads it."""
    derived: dict[str, pl.Expr]
    """Expressions of the fields, and of the columns derived before them."""

    def add_to(self, table: Table, wanted: Iterable[pl.Expr]) -> pl.LazyFrame:
        """Add to a table's first partition just the fields and derived columns that the `wanted` expressions need."""
        needed = {name for expr in wanted for name in expr.meta.root_names()}
        for name in reversed(list(self.derived)):
            if name in needed:
                needed.update(self.derived[name].meta.root_names())
        fields = {}
        for name in filter(needed.__contains__, self.fields):
            column, read = self.fields[name]
            variable = table.resolve(column)
            table.require_row_by_row(variable, "another frame", "Add it as a column before fitting.")
            # No audit follows, so text that is no number must fail in the query itself.
            numeric = read in (values.number, values.exact_number)
            fields[name] = values.strict_number(variable) if numeric else read(variable.expr, variable.dtypes[0])
        frame = table.frames[0].with_columns(**fields)
        for name in filter(needed.__contains__, self.derived):
            frame = frame.with_columns(self.derived[name].alias(name))
        return frame
