"""How the fitted columns are made from the caller's. It holds no rows, so a `Fit` can keep it for other frames."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import polars as pl

from polars_mecor.frames.resolve.fields import Read
from polars_mecor.frames.source import values
from polars_mecor.frames.source.table import Table
from polars_mecor.studies import Column


@dataclass(frozen=True)
class Recipe:
    """How to read the caller's columns, and to derive indicators, products and the like from them."""

    fields: Mapping[str, tuple[Column, Read]]
    """By our name for it, the caller's column and the function that reads it."""
    derived: dict[str, pl.Expr]
    """By name, expressions of those columns, and of the columns derived before them."""

    def add_to(self, table: Table, wanted: Iterable[pl.Expr]) -> pl.LazyFrame:
        """Add to a frame just the columns that the `wanted` expressions need. Of partitions, it takes the first."""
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
