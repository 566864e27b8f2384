"""Levels with few validated rows.

A *level* here is any small set of validated rows that alone decide some coefficients: a level of a category, a cell of
an interaction, or the rows in which a term that is mostly 0 is not. With k rows and q terms of its own, those terms
have k − 2q degrees of freedom, since each has a score to be raked on and a coefficient to be fitted.
"""

from typing import NamedTuple

import numpy as np

from polars_mecor.fitting.inputs import Inputs
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import SINGULAR, apply, dependent_on_earlier, diagonal, gram, invert, outer, whiten
from polars_mecor.numerics.unthreaded import eigh, matmul
from polars_mecor.rows.held import SideBySide, padded

RARE_ROWS_PER_TERM = 10
"""A level is rare if it has fewer validated rows than this for each of its own terms."""
NEVER_RARE_ROWS = 40
"""A level with this many validated rows is never rare."""
FULL_LEVERAGE_GAP = 1e-8
"""A leverage this near to 1 is 1 but for rounding."""


class RareLevels(NamedTuple):
    """What the rare levels of some groups mean for their terms. Each array has shape (groups, terms)."""

    own: Array
    """Marks one term for each coefficient that only the rows of a rare level decide."""
    most_df: Array
    """The fewest degrees of freedom of any level without whose rows the term can't be estimated."""


def uncentred(terms: Array, origin: Array) -> Array:
    """Add each term's origin back to its values, of shape (groups, terms, rows), unless digits would be lost."""
    origin = origin[:, : terms.shape[1]]
    far = abs(origin) > 1e3 * np.where(terms.any(axis=-1), abs(terms).max(axis=-1), np.inf)
    return terms + np.where(far, 0, origin)[..., None]


def whitened(design: Array, real: Array, absent: Array) -> tuple[Array, Array]:
    """Give R with R X′X R′ = 1 for each group's design X, and mark the singular ones. The intercept always counts."""
    return whiten(gram(design, real), absent & (np.arange(design.shape[1]) > 0))


def find(inputs: Inputs, rows: SideBySide, design: Array, absent: Array) -> RareLevels:
    """Find the rare levels of some groups' validated rows.

    `design` has shape (groups, terms, rows), and holds their terms, true or as measured, in the user's units. `absent`
    marks the terms with no coefficient.

    The design X is factored once. If a level's rows X₁ have the block H = X₁ (X′X)⁻¹ X₁′ of the hat matrix, each
    eigenvector u of H with eigenvalue 1 gives a combination (X′X)⁻¹ X₁′ u of the terms that is 0 in all other rows.
    """
    found = RareLevels(np.zeros(absent.shape, bool), np.full(absent.shape, np.inf))
    inside = levels(inputs, rows, design)
    sizes = inside.sum(axis=-1)
    small = (sizes > 0) & (sizes < np.minimum(NEVER_RARE_ROWS, rows.sizes / 2)[:, None])
    if not small.any():
        return found
    root, singular = whitened(design, rows.real, absent)
    group, level = np.nonzero(small & ~singular[:, None])
    sizes, white = sizes[group, level], matmul(root, design)
    scaled = matmul(root.mT, white) * np.sqrt(apply(design**2, rows.real))[..., None]

    stops = np.cumsum(sizes)
    places, real = padded(stops - sizes, stops)
    of_level = np.s_[group[:, None], :, np.nonzero(inside[group, level])[1][places]]
    values, vectors = eigh(gram(white[of_level] * real[..., None]))
    alone = values > 1 - FULL_LEVERAGE_GAP
    n_own = alone.sum(axis=1)
    rare = sizes < RARE_ROWS_PER_TERM * n_own
    combinations = matmul(scaled[of_level].mT, vectors * alone[:, None])[rare]
    group, df = group[rare], np.maximum(sizes - 2 * n_own, 1)[rare]

    size = np.linalg.norm(combinations, axis=-1)
    negligible = 1e-6 * size.max(axis=1, keepdims=True)
    np.minimum.at(found.most_df, group, np.where(size > negligible, df[:, None], np.inf))
    # A level's own terms are the last that take part in its combinations, each found after eliminating those before.
    while (left := size > negligible).any():
        last, some = (left * np.arange(1, size.shape[1] + 1)).argmax(axis=1), np.asarray(left.any(axis=1))
        found.own[group[some], last[some]] = True
        pivot = (combinations / size[..., None])[np.arange(len(last)), last]
        combinations = combinations - outer(apply(combinations, pivot), pivot)
        size = np.linalg.norm(combinations, axis=-1)
    return found


def medians(values: Array, counted: Array) -> Array:
    """Give the medians, along the last axis, of the values that are marked. That axis is kept."""
    ordered = np.sort(np.where(counted, values, np.inf), axis=-1)
    count = counted.sum(axis=-1, keepdims=True)
    return (np.take_along_axis(ordered, (count - 1) // 2, -1) + np.take_along_axis(ordered, count // 2, -1)) / 2


def levels(inputs: Inputs, rows: SideBySide, design: Array) -> Array:
    """Mark the rows of each level: of a category, or of a term where it lacks its usual value.

    The shape is (groups, levels, rows). The first level is the whole subset.
    """
    # If fewer than NEVER_RARE_ROWS rows lack a term's commonest value, that is the median of any so many.
    first = np.s_[..., : 2 * NEVER_RARE_ROWS + 1]
    marks = [rows.real, *(design != medians(design[first], rows.real[:, None][first])).swapaxes(0, 1)[1:]]
    for factor in inputs.totals.layout.factors:
        indicators = rows.z[list(factor.indicators)] > 0
        marks += [indicators.sum(axis=0) == 0, *indicators]
    marks += [rows.z[study.measures.first] == 0 for study in inputs.model.studies if study.levels and study.measures]
    return np.stack(list({each.tobytes(): each for each in marks}.values()), axis=1) & rows.real[:, None]


def dependence(design: Array, absent: Array) -> tuple[Array, Array, Array]:
    """Find the terms, other than `absent` slopes, that are linear combinations of those before them.

    `design` has shape (terms, rows). The first result marks those terms, and the second all that take part in their
    combinations. The third is the matrix A, with shape (dependent terms, terms), for which A × design = 0.
    """
    products, absent = matmul(design, design.T), absent & (np.arange(len(design)) > 0)
    dependent = dependent_on_earlier(products, absent)
    combinations = (np.eye(len(design)) - products @ invert(products, absent | dependent)[0])[dependent]
    scale = np.sqrt(np.where(diagonal(products) > 0, diagonal(products), 1))
    involved = abs(combinations * scale) > 1e-6 * scale[dependent, None]
    return dependent, np.asarray(involved.any(axis=0)), combinations


def unestimable(inputs: Inputs, number: int, design: Array, absent: Array) -> tuple[Array, Array] | None:
    """Find the terms that a group's subset can't give because a rare level has too few of its rows, or none.

    Mark the terms to leave out of the fit, and those that then have no estimate. Give None if every term can be
    estimated, or if the cause is no rare level.
    """
    assert inputs.model.truth is not None
    dependent, involved, combinations = dependence(design, absent)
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
    rare = (shares > SINGULAR) & (shares * design.shape[1] < RARE_ROWS_PER_TERM)
    return (dependent, involved) if rare.all() else None
