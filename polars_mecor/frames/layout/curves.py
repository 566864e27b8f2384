"""The columns of splines and polynomials, as Polars expressions.

A curve in an error-prone variable has the variable itself as its first term, and nonlinear functions of it (its
*bends*) as the others. `rows/curves.py` chooses their knots once the rows have been read, and computes them. Until
then, copies of the variable keep their places.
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
    """Give the terms of a curve in a substitute: itself, then a copy of it in the place of each nonlinear term."""
    first, *bends = name_curve(basis, substitute).choices
    copy = pl.col(substitute.column).cast(pl.Float64)
    return Coded([first, *(replace(bend, column=design.derive(copy)) for bend in bends)])


def with_measured_bends(naming: Naming, model: Model) -> Naming:
    """Replace those copies by the nonlinear terms themselves, so that `augment` can compute them in other frames."""
    if model.curve is None or model.curved is None:
        return naming
    substitute = pl.col(naming.entries.at(model.curved.entry))
    bends = {
        naming.entries.at(term): expression(function, substitute)
        for term, function in zip(model.curved.bends, model.curve.measured, strict=False)
    }
    return replace(naming, recipe=replace(naming.recipe, derived={**naming.recipe.derived, **bends}))


def expression(function: BasisFunction, number: pl.Expr) -> pl.Expr:
    """Write a piecewise polynomial of x as an expression.

    On piece j, which ends at `breaks[j]`, it is Σₖ cⱼₖ (x − oⱼ)ᵏ, where c is `coefficients`, with shape (pieces,
    degree + 1), and o is `origins`. A missing x falls in the last piece, and stays missing.
    """
    value = _horner(function.coefficients[-1], number - function.origins[-1])
    for j in reversed(range(len(function.breaks))):
        piece, following = function.coefficients[j], function.coefficients[j + 1]
        if piece.any() or following.any():  # A run of zeros needs one test.
            within = _horner(piece, number - function.origins[j]) if piece.any() else pl.lit(0.0)
            value = pl.when(number < function.breaks[j]).then(within).otherwise(value)
    return value


def _horner(coefficients: Array, distance: pl.Expr) -> pl.Expr:
    """Evaluate a polynomial by Horner's rule. It keeps at least the linear term, so a missing value stays missing."""
    degree = np.flatnonzero(coefficients).max(initial=1)
    *lower, highest = coefficients[: degree + 1].tolist()
    value = pl.lit(highest, pl.Float64)
    for coefficient in reversed(lower):
        value = value * distance + coefficient
    return value
