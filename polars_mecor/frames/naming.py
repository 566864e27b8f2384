"""What a result keeps of the caller's frame: the keys of its rows, and how to read another frame alike."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import polars as pl

from polars_mecor.frames.resolve.fields import Read
from polars_mecor.frames.source import values
from polars_mecor.frames.source.labels import is_text
from polars_mecor.frames.source.table import Table
from polars_mecor.studies import Column


def as_our_terms(given: Iterable[Any], terms: Sequence[str]) -> list[Any]:
    """Give each name as it is among some `terms`, if it is another spelling of one, such as statsmodels'.

    So `const` is `Intercept`, `C(site)[T.north]` is `site[north]`, `ill[T.True]` is `ill`, and `b:a` is `a:b`.
    """

    def plain(name: str) -> tuple[str, ...]:
        name = "Intercept" if name in ("const", "(Intercept)") else name
        name = re.sub(r"""\bQ\(['"](.*?)['"]\)""", r"\1", name)
        name = re.sub(r"\bC\(([^,]*?)(?:,.*?)?\)(?=[\[:]|$)", r"\1", name).replace("[T.", "[")
        return tuple(sorted(re.sub(r"\bnp\.|\[True\]| ", "", name).split(":")))

    counts = Counter(map(plain, terms))
    ours = {plain(term): term for term in terms if counts[plain(term)] == 1}
    return [ours.get(plain(name), name) if isinstance(name, str) and name not in terms else name for name in given]


class EntryColumns(list[str]):
    """The names of the query's columns that make up a row of numbers z, in order."""

    def at(self, position: int) -> str:
        """Name the column at a position in z. Position 0 is the constant 1, which has no column, so they start at 1."""
        return self[position - 1]


@dataclass(frozen=True)
class Recipe:
    """How to read the caller's columns, and to derive indicators, products and the like from them."""

    fields: Mapping[str, tuple[Column, Read]]
    """By our name for it, the caller's column and the function that reads it."""
    derived: dict[str, pl.Expr]
    """By name, expressions of those columns, and of the columns derived before them."""

    def _needed(self, names: Iterable[str]) -> set[str]:
        """Give some of our columns, with all those from which they are derived."""
        needed = set(names)
        for name in reversed(list(self.derived)):
            if name in needed:
                needed.update(self.derived[name].meta.root_names())
        return needed

    def sources(self, names: Iterable[str]) -> set[str]:
        """Name the caller's columns from which some of ours are made."""
        given = (self.fields[name][0] for name in self._needed(names) & self.fields.keys())
        return {name for each in given for name in ([each] if isinstance(each, str) else each.meta.root_names())}

    def add_to(self, table: Table, wanted: Iterable[pl.Expr]) -> pl.LazyFrame:
        """Add to a frame just the columns that the `wanted` expressions need. Of partitions, it takes the first."""
        needed = self._needed(name for expr in wanted for name in expr.meta.root_names())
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


class Ingredient(NamedTuple):
    """One of the columns that a term multiplies: a number, a level's indicator, or a column of a spline."""

    variable: str
    """The variable's name, which is that of its true value if it is error-prone."""
    name: str
    """Its part of the term's name, such as `site[north]`."""
    pick: int
    """Which of the variable's columns it is. For a category, that is the level's number."""
    column: str | None
    """Its column in a query, or None if the variable is error-prone."""


@dataclass(frozen=True, kw_only=True)
class TrueTerms:
    """How to make the corrected terms from a frame that holds true values, for a prediction."""

    terms: Sequence[Sequence[str]]
    """For each term but the intercept, the columns that it multiplies."""
    true_values: Mapping[str, tuple[str, Column]]
    """For each of those that is an error-prone number: its name in the results, and what the caller gave for it."""
    replicates: Mapping[str, Sequence[str]]
    """By the name of a term that is also a reading's, that study's other readings, or its rows' own assumptions."""
    codes: Sequence[str]
    """For each validated category, the column with a row's true level as a number."""
    ingredients: Sequence[Sequence[Ingredient]]
    """For each term, what it multiplies. The intercept has none."""
    levels: Mapping[str, Sequence[Any]]
    """Each category's levels, as the caller wrote them, with the reference level first."""


class Sampling(NamedTuple):
    """The query's columns that say how the rows were drawn."""

    weight: str | None
    clusters: Sequence[Sequence[str]]
    """Those of each key of `cluster=`."""
    survey_strata: Sequence[str]
    within: Sequence[str]


@dataclass(frozen=True, kw_only=True)
class Naming:
    """The caller's keys and columns, for the groups, assumed values and variables that the estimators number."""

    groups: pl.DataFrame | None
    """The keys of `by=`, with a row for each group."""
    grid: pl.DataFrame | None
    """The assumed values of a sensitivity analysis, with a row for each point of its grid."""
    strata: pl.DataFrame | None
    """The keys of `strata=`, with a row for each stratum."""
    recipe: Recipe
    """How to make the columns that are named below from any frame like the main data."""
    entries: EntryColumns
    """The columns that were fitted."""
    counts: Sequence[str]
    """The columns of a row's counts, such as its number of replicates."""
    by: Sequence[str]
    """The query's column for each key of `by=`."""
    codes: Sequence[str]
    """For each error-free category, the column with a row's level as a number."""
    unbiased: Mapping[int, tuple[Recipe, pl.Expr]]
    """By a substitute's position in z, how to read a measure to check its calibration against."""
    sampling: Sampling
    true_terms: TrueTerms | None = None
    """What a `Fit` needs for its predictions."""

    @property
    def n_groups(self) -> int:
        """The number of groups, which is 1 without `by=`."""
        return 1 if self.groups is None else max(self.groups.height, 1)

    def group_keys(self) -> list[pl.Series]:
        """Give the keys of by=, with the names and types that they have in a query, ready for a join."""
        columns = zip(self.by, [] if self.groups is None else self.groups, strict=True)
        return [(column.cast(pl.String) if is_text(column.dtype) else column).alias(name) for name, column in columns]

    def with_group_numbers(self, frame: pl.LazyFrame, name: str) -> pl.LazyFrame:
        """Add a column with the number of each row's group. It is null for a group that the fit didn't have."""
        if self.groups is None:
            return frame.with_columns(pl.lit(0).alias(name))
        numbered = pl.LazyFrame(self.group_keys()).with_row_index(name)
        return frame.join(numbered, on=self.by, how="left", nulls_equal=True, maintain_order="left")
