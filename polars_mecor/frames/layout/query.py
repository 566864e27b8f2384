"""One sample's query: the steps from its fields to the columns that the core reads, and what to check of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from polars_mecor.frames.recipe import Recipe
from polars_mecor.rows.rules import Rule

UNKNOWN = -1
"""The code of a label that was not there when the levels were learned."""
FEWEST_FILLED_ROWS = 10_000
"""With fewer rows than this, a step that fills nulls costs more than it saves."""


@dataclass(frozen=True)
class Watch:
    """A column to check in every batch.

    Attributes:
        label: Its name in messages. For a fault or a doubt it is the whole message, with `{rows}` for how many rows.
        column: Its name in the query.
        required: Whether a row without it is incomplete.
        role: What it is, which decides how it is checked.
            - "number": one of the caller's numbers, which must be finite and keep to any `rule`.
            - "weight": the same, and a row with 0 is left out.
            - "code": the number of a label, which must be one that was learned.
            - "summary": a summary of columns that are checked themselves.
            - "measure": a measure with random error, which should have more than two values.
            - "truth": a reference or a replicate, whose values may lie on a short scale.
            - "fault": true in the rows that are an error.
            - "doubt": true in the rows that are worth a warning.
            - "digits": a reference that is text, as is its substitute, and is read as numbers. They may be grades.
        rule: The values that a number may have.
    """

    label: str
    column: str
    required: bool
    role: Literal["number", "weight", "code", "summary", "measure", "truth", "fault", "doubt", "digits"] = "number"
    rule: Rule | None = None


@dataclass(frozen=True)
class Lookup:
    """A join that gives each row a code. The last column of `codes` has it, and the others are the fields to match."""

    codes: pl.DataFrame
    how: Literal["left", "inner"] = "left"
    """A left join keeps a row that matches no code, and an inner join leaves it out."""


@dataclass(frozen=True, kw_only=True)
class QueryColumns:
    """Which of a query's columns hold what."""

    entries: Sequence[str]
    """The column of each entry of z but the first, which is always 1."""
    counts: Sequence[str]
    """The column of each slot of a pattern."""
    group: str | None
    cluster: str | None
    weight: str | None
    watches: Sequence[Watch]
    unreadable: Mapping[str, str]
    """For each column with text that is no number, the variable that it is from."""

    @property
    def numeric(self) -> list[str]:
        """The distinct columns that are converted to NumPy, to be used or to be checked."""
        named = [*self.entries, *self.counts, self.group, self.cluster, self.weight]
        return [name for name in dict.fromkeys([*named, *(each.column for each in self.watches)]) if name]


@dataclass(frozen=True, kw_only=True)
class Query:
    """How one sample's fields become the columns that the core reads."""

    recipe: Recipe
    lookups: Sequence[Lookup]
    columns: QueryColumns
    rows: int | None
    """How many rows it must give, if that is known."""

    def steps(self, fields: pl.LazyFrame) -> pl.LazyFrame:
        """Join the codes to a frame of fields, derive the other columns, and keep those that are read or checked."""
        for lookup in self.lookups:
            on = lookup.codes.columns[:-1]
            fields = fields.join(lookup.codes.lazy(), on=on, how=lookup.how, nulls_equal=True, maintain_order="left")
        for name, expr in self.recipe.derived.items():
            fields = fields.with_columns(expr.alias(name))
        chosen = fields.select(*self.columns.numeric, *self.columns.unreadable)
        if self.rows is not None and self.rows < FEWEST_FILLED_ROWS:
            return chosen
        # Polars fills nulls six times faster than its conversion to NumPy does.
        return chosen.with_columns(pl.col(pl.Float64).fill_null(np.nan))
