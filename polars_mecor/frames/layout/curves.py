"""The terms of a curve in an error-prone variable: the variable itself, and then its bends.

The core chooses the knots, and fills the bends in. Until then, copies of the variable keep their places.
"""

from dataclasses import replace

import polars as pl

from polars_mecor.frames.layout.piecewise import expression
from polars_mecor.frames.layout.terms import Choice, Coded
from polars_mecor.frames.layout.vector import Vector
from polars_mecor.frames.naming import Naming
from polars_mecor.numerics.bases import Basis
from polars_mecor.rows.model import Model


def name_curve(basis: Basis, variable: Choice) -> Coded:
    """Name a curve's terms after a variable, as in ns(x)[1]. They all have that variable's column."""
    numbers = range(1, basis.arguments["width"] + 1)
    return Coded([Choice(f"{basis.function}({variable.name})[{j}]", variable.column) for j in numbers])


def code_curve(vector: Vector, basis: Basis, substitute: Choice) -> Coded:
    """Give a substitute's terms, with a column of its own for each bend."""
    first, *bends = name_curve(basis, substitute).choices
    copy = pl.col(substitute.column).cast(pl.Float64)
    return Coded([first, *(replace(bend, column=vector.derive(copy)) for bend in bends)])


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
