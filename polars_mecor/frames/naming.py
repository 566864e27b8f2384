"""What results need of the caller's frame: the labels of groups and scenarios, and how to read other rows alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from polars_mecor.frames.recipe import Recipe
from polars_mecor.frames.source.values import is_text
from polars_mecor.studies import Column


@dataclass(frozen=True, kw_only=True)
class TrueTerms:
    """How to make the corrected terms from a frame that holds true values, with the help of a `Naming`'s recipe."""

    terms: Sequence[Sequence[str]]
    """For each term but the intercept, the columns that it multiplies."""
    true_values: Mapping[str, tuple[str, Column]]
    """For each of those that is an error-prone number: its name in the results, and what the caller gave for it."""
    replicates: Mapping[str, Sequence[str]]
    """By the name of a term that is also a reading's, the names of that study's other readings."""
    codes: Sequence[str]
    """The columns of the codes of validated categories."""


@dataclass(frozen=True, kw_only=True)
class Naming:
    """The link from the core's numbered groups, scenarios and entries back to the caller's keys and columns."""

    groups: pl.DataFrame | None
    """The keys of `by=`, with a row for each group."""
    grid: pl.DataFrame | None
    """The assumed values of a sensitivity analysis, with a row for each scenario."""
    strata: pl.DataFrame | None
    """The fields of the outcome model's strata, with a row for each."""
    recipe: Recipe
    """How to make the columns that are named below from any frame like the main data."""
    entries: Sequence[str]
    """The column of each entry but the first, up to those that the core adds."""
    counts: Sequence[str]
    """The column of each slot of a pattern."""
    by: Sequence[str]
    """The field of each key of `by=`."""
    codes: Sequence[str]
    """The columns of the factors' codes."""
    unbiased: Mapping[int, tuple[Recipe, pl.Expr]]
    """By the substitute's entry, how to read a measure to check its calibration against."""
    true_terms: TrueTerms | None = None
    """What a `Fit` needs for its predictions."""

    @property
    def n_groups(self) -> int:
        """The number of groups, which is 1 without `by=`."""
        return 1 if self.groups is None else max(self.groups.height, 1)

    def group_keys(self) -> list[pl.Series]:
        """Give each group's keys, with the names and types of the fields that they are joined on."""
        columns = zip(self.by, [] if self.groups is None else self.groups, strict=True)
        return [(column.cast(pl.String) if is_text(column.dtype) else column).alias(name) for name, column in columns]

    def describe(self, scenario: int | None, group: int | None) -> str:
        """Name a group, a scenario or both by their keys, for a message. With no keys the name is empty."""
        keys = {} if self.groups is None or group is None else self.groups.row(group, named=True)
        keys |= {} if self.grid is None or scenario is None else self.grid.row(scenario, named=True)
        return ", ".join(
            f"{name}={value!r}" if isinstance(value, str) else f"{name}={value}" for name, value in keys.items()
        )
