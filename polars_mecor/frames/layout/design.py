"""The design of one frame: the Polars columns that it needs, and the position of each in a row of numbers.

The estimators see each row as a vector z = (1, the terms, the outcome, all else that they need), and as a few small
counts, such as its number of replicates. Rows with the same counts have the same entries of z observed.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import polars as pl

from polars_mecor.frames.layout.query import QueryColumns, Watch
from polars_mecor.frames.layout.repeats import Summaries
from polars_mecor.frames.learn.keys import CODE, MISSING, Keys
from polars_mecor.frames.naming import Recipe
from polars_mecor.frames.resolve.fields import Number, Part, Repeats
from polars_mecor.frames.resolved import ResolvedSample
from polars_mecor.rows.model import Entry, Level, Subset
from polars_mecor.rows.rules import WEIGHT

UNKNOWN = -1
"""The code of a label that was not there when the levels were learned."""


@dataclass(frozen=True)
class Choice:
    """One of the columns that a variable gives: its value, a level's indicator, or a column of its spline."""

    name: str
    column: str
    indicator: bool = False
    """Whether it is 0 or 1. Such a column is never centred."""


@dataclass(frozen=True)
class Coded:
    """The columns that one variable gives. Each term that holds the variable takes one of them."""

    choices: Sequence[Choice]
    code: str | None = None
    """The column with each row's level as a number, if the variable is a category. It has a choice for each level."""
    factor: int | None = None
    """Its position among the error-free categories, if it is one."""


@dataclass(frozen=True, kw_only=True)
class Term:
    """One coefficient's column: the product of one column from each variable of a predictor."""

    name: str
    column: str
    chosen: Mapping[Part, int]
    """For each of those variables, which of its columns."""
    levels: tuple[Level, ...]
    """The levels of error-free categories that it depends on."""
    indicator: bool


class Design:
    """One frame's columns. The rest of this folder adds to it, and a `Reader` then runs its `steps` on the rows."""

    def __init__(self, sample: ResolvedSample) -> None:
        """Start with z = (1), and with a check of each numeric column, other than text that proved to be a category."""
        fields, categories = sample.fields, [label.otherwise for label in sample.levels]
        numbers = [each for each in fields.numbers if each not in categories]
        watches = list(map(_watch, numbers))
        watches += [Watch(gap.message, name, False, "doubt") for name, (_, gap) in fields.gaps.items()]
        self.sample = sample
        self.recipe = Recipe({name: (each.column, each.read) for name, each in fields.by_name.items()}, {})
        self.columns = QueryColumns(
            watches=watches, unreadable={each.unreadable: each.name for each in numbers if each.unreadable}
        )
        self.rows = sample.rows
        """How many rows the steps must give, if that is known."""
        self.joins: list[tuple[pl.DataFrame, Literal["left", "inner"]]] = []
        """Each table of keys, whose last column numbers them, and how it is joined to the rows."""
        self._codes: dict[Keys, str] = {}

        self.entries = [Entry(centred=False)]
        self.subsets: list[Subset] = []
        self.only_for_tests: set[int] = set()
        """The entries of z that only tests of the assumptions use."""
        self.coded: dict[Part, Coded] = {}
        """The columns of each variable among the predictors, and of each reference that is a category."""
        self.summaries: dict[Repeats, Summaries] = {}
        self.terms: list[Term] = []
        """The terms after the intercept."""
        self.auxiliary: list[Term] = []
        """The terms of the auxiliary variables, which only a calibration has."""

    @property
    def term_names(self) -> tuple[str, ...]:
        """The names of the terms as they were measured, from the intercept."""
        return ("Intercept", *(term.name for term in self.terms))

    def derive(self, expr: pl.Expr) -> str:
        """Add a column that is computed from those already there, and give its name."""
        if expr.meta.is_column():
            return expr.meta.output_name()
        name = f"__mecor_{len(self.recipe.derived)}"
        self.recipe.derived[name] = expr
        return name

    def watch(self, watch: Watch) -> None:
        """Have a column checked as the rows are read."""
        self.columns.watches.append(watch)

    def entry(self, column: str, *, centred: bool = True, slot: int | None = None) -> int:
        """Append a column to z, and give its position.

        Args:
            column: Its name in the query.
            centred: Whether to subtract one of its own values from it, so that large values keep their digits.
            slot: If only some rows have a value, the position of the count that is positive in those rows.
        """
        self.columns.entries.append(column)
        self.entries.append(Entry(centred, slot))
        return len(self.columns.entries)

    def find(self, column: str, *, centred: bool = True) -> int:
        """Give the position in z of a column, which is appended only if it isn't there yet."""
        known = self.columns.entries
        return known.index(column) + 1 if column in known else self.entry(column, centred=centred)

    def slot(self, column: str, least: int | None = None) -> int:
        """Append a column to a row's counts, and give its position among them.

        With `least`, the rows whose count is at least that are a subset, such as the validated rows.
        """
        self.columns.counts.append(column)
        slot = len(self.columns.counts) - 1
        if least:
            self.subsets.append((slot, least))
        return slot

    def look_up(self, codes: pl.DataFrame, how: Literal["left", "inner"]) -> pl.Expr:
        """Give an expression for each row's `CODE` in `codes`, from a join on that frame's other columns."""
        name = f"__mecor_code_{len(self.joins)}"
        self.joins.append((codes.rename({CODE: name}), how))
        return pl.col(name)

    def code(self, keys: Keys) -> str:
        """Derive a column that numbers each row's group, cluster or stratum, and give its name.

        It is null where a required key is missing. It is `UNKNOWN`, which is an error, where the key is a new one.
        """
        if keys not in self._codes:
            code = self.look_up(keys.codes, "left").fill_null(UNKNOWN)
            self._codes[keys] = self.derive(pl.when(code != MISSING).then(code) if keys.required else code)
            label = ", ".join(label.name for label in keys.required or keys.labels)
            self.watch(Watch(label, self._codes[keys], bool(keys.required), "code"))
        return self._codes[keys]

    def steps(self, fields: pl.LazyFrame) -> pl.LazyFrame:
        """Turn the caller's columns into those that are fitted or checked: join the keys' numbers, then derive."""
        for codes, how in self.joins:
            fields = fields.join(codes.lazy(), on=codes.columns[:-1], how=how, nulls_equal=True, maintain_order="left")
        for name, expr in self.recipe.derived.items():
            fields = fields.with_columns(expr.alias(name))
        return fields.select(*self.columns.numeric, *self.columns.unreadable)


def _watch(number: Number) -> Watch:
    """Describe how to check one of the caller's numbers."""
    role: Literal["weight", "number"] = "weight" if number.rule is WEIGHT else "number"
    return Watch(number.name, number.field, number.required, role, number.rule, number.stored)
