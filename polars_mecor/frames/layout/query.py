"""One sample's query: the steps from its fields to the columns that the core reads, and what to check of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from polars_mecor.frames.recipe import Recipe
from polars_mecor.frames.resolve.fields import Rule

UNKNOWN = -1
"""The code of a label that was not there when the levels were learned."""


@dataclass(frozen=True)
class Watch:
    """A column to check. A row is complete when it has every required one.

    Beyond the rules for numbers: a "code" is the number of a label; "present" is for a summary of columns that are
    checked themselves; a "measure" is one with random error; and a "fault" is true in rows that are an error, with a
    label that is the message, and has `{rows}` for their number.
    """

    label: str
    column: str
    required: bool
    rule: Rule | Literal["code", "present", "measure", "fault"] | None = None


@dataclass(frozen=True)
class Lookup:
    """Finds a frame's last column by its others, which are fields."""

    codes: pl.DataFrame
    how: Literal["left", "inner"] = "left"


@dataclass(frozen=True, kw_only=True)
class Columns:
    """Which of a query's columns hold what."""

    entries: Sequence[str]
    counts: Sequence[str]
    group: str | None
    cluster: str | None
    weight: str | None
    watches: Sequence[Watch]
    unreadable: Mapping[str, str]
    """For each column with text that is no number, the variable that it is from."""

    @property
    def numeric(self) -> list[str]:
        named = [*self.entries, *self.counts, self.group, self.cluster, self.weight]
        return [name for name in dict.fromkeys([*named, *(each.column for each in self.watches)]) if name]


@dataclass(frozen=True, kw_only=True)
class Query:
    recipe: Recipe
    lookups: Sequence[Lookup]
    columns: Columns
    rows: int | None
    """How many rows it must give, if that is known."""

    def steps(self, fields: pl.LazyFrame) -> pl.LazyFrame:
        for lookup in self.lookups:
            on = lookup.codes.columns[:-1]
            fields = fields.join(lookup.codes.lazy(), on=on, how=lookup.how, nulls_equal=True, maintain_order="left")
        for name, expr in self.recipe.derived.items():
            fields = fields.with_columns(expr.alias(name))
        chosen = fields.select(*self.columns.numeric, *self.columns.unreadable)
        # Polars fills nulls six times faster than its conversion to NumPy does.
        return chosen.with_columns(pl.col(pl.Float64).fill_null(np.nan))
