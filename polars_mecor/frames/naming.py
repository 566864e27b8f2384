"""What results need of the caller's frame: the labels of groups and scenarios, and how to read other rows alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from polars_mecor.frames.query import Recipe


@dataclass
class Naming:
    groups: pl.DataFrame | None
    grid: pl.Series | None
    recipe: Recipe
    entries: Sequence[str]
    counts: Sequence[str]
    by: Sequence[str]
    codes: Sequence[str]
    """The columns of the factors' codes."""
    unbiased: Mapping[int, tuple[Recipe, pl.Expr]]
    """By the substitute's entry, how to read a measure to check its calibration against."""
