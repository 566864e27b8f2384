"""The levels of a modifier, and the weights that give a contrast within one of them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from polars_mecor.errors import MecorError, listed
from polars_mecor.frames.naming import as_our_terms
from polars_mecor.numerics.arrays import Array
from polars_mecor.results.tables import Tables


def discrete_values(tables: Tables, variable: str) -> Sequence[Any] | None:
    """Give a category's levels, or 0 and 1 for a yes or no. Give None for any other variable."""
    if variable in tables.true_terms.levels:
        return tables.true_terms.levels[variable]
    for study in tables.model.studies:
        if study.name == variable:
            return (0, 1) if study.scale.kind == "yes or no" or study.kind == "AssumedAccuracy" else None
    columns = {each.column for term in tables.true_terms.ingredients for each in term if each.variable == variable}
    return (0, 1) if columns and all(is_discrete(tables, each) for each in columns) else None


def is_discrete(tables: Tables, column: str | None) -> bool:
    """Say whether a column of the query numbers a category's levels, or is a term that was only ever 0 or 1."""
    places = [1 + j for j, each in enumerate(tables.naming.entries) if each == column]
    return column in tables.naming.codes or bool(tables.details.yes_or_no[:, places].all(axis=0).any())


def levels(tables: Tables, by: Any) -> tuple[Sequence[Any], Array]:
    """Give a modifier's levels, and mark by (group, level) those that have rows."""
    modifiers = dict.fromkeys(each.variable for term in tables.true_terms.ingredients if term[1:] for each in term)
    if not isinstance(by, str) or by not in modifiers:
        found = f"Those in one are {listed(modifiers)}" if modifiers else "This model has none"
        raise MecorError(
            f"by={by!r} must name one variable that is in an interaction. {found}. Add one, as in 'y ~ x * site', or "
            "fit each level apart with by= in fit()."
        )
    if (values := discrete_values(tables, by)) is None:
        raise MecorError(
            f"{by!r} is a number, and has no levels. Give its value as the interaction's weight, as in "
            f"{{'x': 1, 'x:{by}': 50}} for the slope of x where it is 50."
        )
    factors = zip(tables.model.layouts[0].factors, tables.solution.levels, strict=True)
    return values, next((present for factor, present in factors if factor.name == by), np.ones((1, len(values)), bool))


def row(tables: Tables, weights: Mapping[str, float], by: str, level: Any) -> Array:
    """Give each term's weight within a level: that of a named term goes to its product with the level too."""
    categories = tables.true_terms.levels
    shares: dict[str, Array] = {}
    modified = set()
    for place, ingredients in enumerate(tables.true_terms.ingredients):
        name = ":".join(each.name for each in ingredients if each.variable != by) or "Intercept"
        share = shares.setdefault(name, np.zeros(tables.model.n_terms))
        share[place] = 1
        for each in (each for each in ingredients if each.variable == by):
            share[place] = categories[by][each.pick] == level if by in categories else level
            modified.add(name)
    if not tables.family.intercept:
        del shares["Intercept"]
    names = as_our_terms(weights, list(shares))
    if unknown := [name for name in names if name not in shares]:
        raise MecorError(
            f"Within a level of {by!r} there is no term {listed(unknown)}. The terms are {listed(shares, 30)}."
        )
    if modified.isdisjoint(names):
        raise MecorError(f"{listed(names)} has no interaction with {by!r}, so every level is alike. Leave by= out.")
    return np.sum([weight * shares[name] for name, weight in zip(names, weights.values(), strict=True)], axis=0)


def baseline_terms(tables: Tables) -> Array:
    """Mark, by (group, term), the terms of a level that stands in for a reference level which the group lacks."""
    marked = np.zeros(tables.blank.shape, bool)
    for term, term_levels in enumerate(tables.model.layouts[0].term_levels):
        for each in term_levels:
            marked[:, term] |= each.contrast & (tables.solution.levels[each.factor].argmax(axis=1) == each.level)
    return marked
