"""Splines, polynomials and scaled variables: what each must learn of a number, and the columns that it then gives."""

from dataclasses import dataclass

import polars as pl

from polars_mecor.studies import Basis


@dataclass(frozen=True)
class Sketch:
    """What is known of a number's distribution. Those of parts add, in any order."""

    @classmethod
    def of(cls, numbers: pl.Series) -> "Sketch":
        raise NotImplementedError

    def __add__(self, other: "Sketch") -> "Sketch":
        raise NotImplementedError


def columns(basis: Basis, number: pl.Expr, sketch: Sketch) -> dict[str, pl.Expr]:
    """By name, a basis' columns, as expressions that work row by row."""
    raise NotImplementedError
