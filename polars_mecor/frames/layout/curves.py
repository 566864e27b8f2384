"""The terms of a curve in an error-prone variable: the variable itself, and then its bends.

The core chooses the knots, and fills the bends in. Until then, copies of the variable keep their places.

A column of a spline or a polynomial, as a Polars expression.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from polars_mecor.frames.layout.design import Choice, Coded, Design
from polars_mecor.frames.naming import Naming
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.bases import Basis, BasisFunction
from polars_mecor.rows.model import Model


def name_curve(basis: Basis, variable: Choice) -> Coded:
    """Name a curve's terms after a variable, as in ns(x)[1]. They all have that variable's column."""
    numbers = range(1, basis.arguments["width"] + 1)
    return Coded([Choice(f"{basis.function}({variable.name})[{j}]", variable.column) for j in numbers])


def code_curve(design: Design, basis: Basis, substitute: Choice) -> Coded:
    """Give a substitute's terms, with a column of its own for each bend."""
    first, *bends = name_curve(basis, substitute).choices
    copy = pl.col(substitute.column).cast(pl.Float64)
    return Coded([first, *(replace(bend, column=design.derive(copy)) for bend in bends)])


def with_measured_bends(naming: Naming, model: Model) -> Naming:
    """Put the substitute's bends, once they are learned, into the recipe by which a fit reads other frames."""
    if model.curve is None or model.curved is None:
        return naming
    substitute = pl.col(naming.entries[model.curved.entry - 1])
    bends = {
        naming.entries[term - 1]: expression(function, substitute)
        for term, function in zip(model.curved.bends, model.curve.measured, strict=False)
    }
    return replace(naming, recipe=replace(naming.recipe, derived={**naming.recipe.derived, **bends}))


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
