"""A column of a spline or a polynomial, as a Polars expression."""

import numpy as np
import polars as pl

from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.bases import BasisFunction


def expression(function: BasisFunction, number: pl.Expr) -> pl.Expr:
    """Give an expression for a function of a number. A missing number falls in the last piece, and stays missing."""
    value = _horner(function.coefficients[-1], number - function.origins[-1])
    for j in reversed(range(len(function.breaks))):
        piece, following = function.coefficients[j], function.coefficients[j + 1]
        if piece.any() or following.any():  # A run of zeros needs one test.
            within = _horner(piece, number - function.origins[j]) if piece.any() else pl.lit(0.0)
            value = pl.when(number < function.breaks[j]).then(within).otherwise(value)
    return value


def _horner(coefficients: Array, distance: pl.Expr) -> pl.Expr:
    """Evaluate a polynomial by Horner's rule. It keeps at least the linear term, so a missing value stays missing."""
    highest, *lower = coefficients[: max(np.flatnonzero(coefficients).max(initial=0), 1) + 1][::-1].tolist()
    value = pl.lit(highest, pl.Float64)
    for coefficient in lower:
        value = value * distance + coefficient
    return value
