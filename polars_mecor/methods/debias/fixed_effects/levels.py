"""Levels of the error-free terms that have few validated rows or none, such as a year with no labels."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from polars_mecor.fitting.inputs import Inputs
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.held import HeldSample

FEW = 10
"""A level with fewer validated rows than this is thin, unless those are all its rows."""


class ThinLevel(NamedTuple):
    """A level whose own validated rows say little of its errors."""

    indicator: Array
    """The variable that is 1 in its rows."""
    terms: list[int]
    """The terms of the category, or the yes or no, that it is a level of."""
    n_validated: int
    unvalidated_share: float


def thin_levels(inputs: Inputs, number: int, rows: HeldSample) -> list[ThinLevel]:
    """Find the thin levels of one group, given its validated rows."""
    weights = inputs.totals.pooled().products[number, 0]
    found = []
    for indicator, terms in _levels(inputs, number):
        inside = matmul(indicator, rows.z) > 0.5
        weight = indicator @ weights
        if inside.sum() < FEW and weight - matmul(rows.weight, inside) > 1e-9 * weights[0]:
            found.append(ThinLevel(indicator, terms, int(inside.sum()), 1 - matmul(rows.weight, inside) / weight))
    return found


def _levels(inputs: Inputs, number: int) -> Iterator[tuple[Array, list[int]]]:
    """Give each level's indicator as a variable, with the terms of the variable that it is a level of."""
    model, layout = inputs.model, inputs.totals.layout
    one = model.identity[0]
    for place, factor in enumerate(layout.factors):
        terms = [term for term, levels in enumerate(layout.term_levels) if any(each.factor == place for each in levels)]
        indicators = model.identity[list(factor.indicators)]
        yield from ((indicator, terms) for indicator in (one - indicators.sum(axis=0), *indicators))
    # Measured from its origin, a yes or no is 0 and 1, or 0 and −1.
    signs = np.sign(inputs.totals.pooled().products[number, 0])
    for term in np.flatnonzero(inputs.indicators[number]).tolist():
        if term in model.error_free and not layout.term_levels[term]:
            other = model.identity[term] * signs[term]
            yield from [(other, [term]), (one - other, [term])]
