"""What was asked of `effects`: the values to set, and the true values that are left to be averaged over."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import isfinite, prod
from numbers import Real
from typing import Any

import numpy as np

from polars_mecor.errors import MecorError, listed
from polars_mecor.options import at_most, choose
from polars_mecor.results.subgroups import discrete_values, is_discrete
from polars_mecor.results.tables import Tables

MOST_SETTINGS = 1000
USAGE = "Give at= as values to set, as in {'x': [120, 160]}, or as one name for its average slope."


@dataclass(frozen=True, kw_only=True)
class Question:
    """A call of `effects`, checked against the model."""

    settings: Sequence[Mapping[str, Any]]
    """Each combination of values to give to all rows, by variable. A slope has none."""
    slope: str | None
    compare: str | None
    changed: Sequence[str]
    """The query's columns that are made from an error-free variable which is set, or whose slope is wanted."""
    terms: Sequence[int]
    """The terms that matter. The others cancel from a linear model's slope or difference."""
    unset: Sequence[str]
    """The error-prone predictors whose true values the answer depends on."""

    @classmethod
    def of(cls, tables: Tables, at: Any, compare: Any) -> "Question":
        model, naming, ingredients = tables.model, tables.naming, tables.true_terms.ingredients
        if compare is not None:
            choose("compare", compare, ("difference", "ratio", "odds ratio"))
        if not (isinstance(at, str | Mapping) and at):
            raise MecorError(f"at={at!r} can't be used. {USAGE}")
        prone = dict.fromkeys(each.variable for term in ingredients for each in term if each.column is None)
        columns = [each.column for term in ingredients for each in term if each.column] + list(naming.codes)
        columns += [] if model.offset is None else [naming.entries.at(model.offset)]
        names, known = [at] if isinstance(at, str) else list(at), [*prone, *sorted(naming.recipe.sources(columns))]
        if unknown := [name for name in names if name not in known]:
            raise MecorError(
                f"The model has no predictor {listed(unknown)}. Choose from {listed(known, 30)}. An error-prone one "
                "goes by its name in tidy()."
            )
        if isinstance(at, str) and (levels := discrete_values(tables, at)):
            at, compare = {at: levels}, compare or "difference"
        slope, settings = (at, []) if isinstance(at, str) else (None, _settings(tables, at))
        if compare and len(settings) < 2:
            raise MecorError(f"compare={compare!r} needs two or more values, as in at={{{names[0]!r}: [0, 1]}}.")

        error_free = set(names) - prone.keys()
        changed = [column for column in dict.fromkeys(columns) if naming.recipe.sources([column]) & error_free]
        if slope and any(is_discrete(tables, column) for column in changed):
            raise MecorError(f"The model has steps in {slope!r}, and so no slope. Set values of it, and compare them.")
        terms = every_term = list(range(model.n_terms))
        if tables.family.linear and (slope or compare == "difference"):
            terms = [j for j in terms if any(e.column in changed or e.variable in names for e in ingredients[j])]
        unset = [name for name in prone if any(each.variable == name for j in terms for each in ingredients[j])]
        # A straight line's slope is the same at every value.
        straight = tables.family.linear and not (model.curved and model.curved.name == slope)
        unset = [name for name in unset if name not in names or (slope and not straight)]
        if unset:
            terms, unset = every_term, [name for name in prone if slope or name not in names]
        return cls(settings=settings, slope=slope, compare=compare, changed=changed, terms=terms, unset=unset)


def _settings(tables: Tables, at: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Check each variable's values, and cross them, with the last variable changing fastest."""
    values = []
    for name, given in at.items():
        several = isinstance(given, Iterable) and not isinstance(given, str)
        listing = at_most(given, MOST_SETTINGS, "at=") if several else [given]
        values.append([_value(tables, name, each.item() if isinstance(each, np.generic) else each) for each in listing])
    if not 0 < prod(map(len, values)) <= MOST_SETTINGS:
        raise MecorError(f"at= must have from 1 to {MOST_SETTINGS:,} combinations of values. {USAGE}")
    return [dict(zip(at, each, strict=True)) for each in product(*values)]


def _value(tables: Tables, name: str, value: Any) -> Any:
    """Check one value to be set. A level is given back as it is in the data."""
    if (levels := tables.true_terms.levels.get(name)) is not None:
        for level in levels:
            if level == value or str(level) == value:
                return level
        raise MecorError(f"{name!r} has no level {value!r}. Its levels are {listed(levels, 30)}.")
    is_number = any(each.variable == name for term in tables.true_terms.ingredients for each in term)
    if not (isfinite(value) if isinstance(value, Real) else value is not None and not is_number):
        raise MecorError(f"The values of {name!r} must be finite numbers, and one is {value!r}. {USAGE}")
    return value
