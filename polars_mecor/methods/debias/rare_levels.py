"""Levels with few validated rows.

A *level* here is any small set of validated rows that alone decide some coefficients: a level of a category, a cell of
an interaction, or the rows in which a term that is mostly 0 is not. With k rows and q terms of its own, those terms
have k − 2q degrees of freedom, since each has a score to be raked on and a coefficient to be fitted.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from polars_mecor.fitting.inputs import Inputs
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import SINGULAR, diagonal, invert
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.held import HeldSample

RARE_ROWS_PER_TERM = 10
"""A level is rare if it has fewer validated rows than this for each of its own terms."""
NEVER_RARE_ROWS = 40
"""A level with this many validated rows is never rare."""


class RareLevel(NamedTuple):
    """A rare level, in one group."""

    n_rows: int
    own: Array
    """Marks one term for each coefficient that only its rows decide."""
    resting: Array
    """Marks all the terms that can't be estimated without its rows. For a reference level, those are more."""

    @property
    def df(self) -> int:
        return max(self.n_rows - 2 * int(self.own.sum()), 1)


def uncentred(terms: Array, origin: Array) -> Array:
    """Add each term's origin back to its values, of shape (terms, rows), unless it is so large that digits would be
    lost.
    """
    origin = origin[: len(terms)]
    far = abs(origin) > 1e3 * np.where(terms.any(axis=1), abs(terms).max(axis=1), np.inf)
    return terms + np.where(far, 0, origin)[:, None]


def most_df(rare: Iterable[RareLevel], n_terms: int) -> Array:
    """Give the degrees of freedom to which some rare levels limit each term."""
    return np.min([np.full(n_terms, np.inf), *(np.where(each.resting, each.df, np.inf) for each in rare)], axis=0)


def find(inputs: Inputs, rows: HeldSample, design: Array, absent: Array) -> list[RareLevel]:
    """Find the rare levels of one group's validated rows.

    `design` has shape (terms, rows), and holds their terms, true or as measured, in the user's units. `absent` marks
    the terms with no coefficient.
    """
    terms = [term for term in range(len(design)) if term == 0 or not absent[term]]
    most = min(NEVER_RARE_ROWS, len(rows) / 2)
    sets = {inside.tobytes(): inside for inside in levels(inputs, rows, design) if 0 < inside.sum() < most}
    found = []
    for inside in sets.values():
        own, resting, _ = dependence(design[:, ~inside], terms)
        if inside.sum() < RARE_ROWS_PER_TERM * own.sum():
            found.append(RareLevel(int(inside.sum()), own, resting))
    return found


def levels(inputs: Inputs, rows: HeldSample, design: Array) -> Iterator[Array]:
    """Mark the rows of each level: of a category, or of a term where it lacks its usual value."""
    # If fewer than NEVER_RARE_ROWS rows lack a term's commonest value, that is the median of any so many.
    usual = np.median(design[:, : 2 * NEVER_RARE_ROWS + 1], axis=1, keepdims=True)
    yield from (design != usual)[1:]
    for factor in inputs.totals.layout.factors:
        indicators = rows.z[list(factor.indicators)] > 0
        yield indicators.sum(axis=0) == 0
        yield from indicators
    for study in inputs.model.studies:
        if study.levels and study.measures:
            yield rows.z[study.measures.first] == 0


def dependence(design: Array, order: Iterable[int]) -> tuple[Array, Array, Array]:
    """Find the terms that are linear combinations of those before them in some `order`, by Gaussian elimination.

    `design` has shape (terms, rows). The first result marks those terms, and the second all that take part in their
    combinations. The third is the matrix A, with shape (dependent terms, terms), for which A × design = 0.
    """
    order, size = list(order), len(design)
    products = matmul(design, design.T)
    scale = np.sqrt(np.where(diagonal(products) > 0, diagonal(products), 1))
    left = products / np.outer(scale, scale)
    dependent = np.zeros(size, bool)
    for term in order:
        dependent[term] = left[term, term] < SINGULAR
        if not dependent[term]:
            left = left - np.outer(left[term], left[term]) / left[term, term]
    kept = np.isin(np.arange(size), order) & ~dependent
    combinations = (np.eye(size) - products @ invert(products, ~kept)[0])[dependent]
    involved = abs(combinations * scale) > 1e-6 * scale[dependent, None]
    return dependent, np.asarray(involved.any(axis=0)), combinations


def unestimable(inputs: Inputs, number: int, design: Array, absent: Array) -> tuple[Array, Array] | None:
    """Find the terms that a group's subset can't give because a rare level has too few of its rows, or none.

    Mark the terms to leave out of the fit, and those that then have no estimate. Give None if every term can be
    estimated, or if the cause is no rare level.
    """
    assert inputs.model.truth is not None
    dependent, involved, combinations = dependence(design, [0, *np.flatnonzero(~absent[1:]) + 1])
    if not dependent.any() or (involved | absent)[1:].all():
        return None
    factors, indicator = inputs.model.truth.factors, inputs.indicators[number]
    indicators = {names[0] for names, marked in zip(factors, indicator, strict=True) if marked and names}
    if not all(indicators.intersection(factors[term]) for term in np.flatnonzero(dependent)):
        return None
    # A combination of indicators marks a level. If it is common in all rows, or in none, its absence is no accident.
    n_terms, total = inputs.model.n_terms, inputs.totals.pooled().products[number]
    uncentre = np.eye(n_terms)
    uncentre[:, 0] += inputs.totals.origin[number, :n_terms]
    marks = combinations[indicator[dependent]] @ uncentre
    shares = diagonal(marks @ total[:n_terms, :n_terms] @ marks.T) / total[0, 0]
    return (
        (dependent, involved) if ((shares > SINGULAR) & (shares * design.shape[1] < RARE_ROWS_PER_TERM)).all() else None
    )
