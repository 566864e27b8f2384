"""The joint test of a variable's or an interaction's terms."""

import re
from collections import defaultdict
from typing import Any

import numpy as np
import polars as pl

from polars_mecor.errors import MecorError, listed
from polars_mecor.frames.naming import as_our_terms
from polars_mecor.inference.combinations import joint_test
from polars_mecor.results.tables import Tables
from polars_mecor.studies import as_list


def wald_test(tables: Tables, terms: Any, inference: str) -> pl.DataFrame:
    """Tabulate the test. A group leaves out the levels that it lacks, and is null if another term has no estimate."""
    estimate, absent = tables.solution.coefficients[inference], tables.solution.absent
    if estimate.covariance is None:
        raise MecorError("Fieller's method gives no covariance to test with. Add 'sandwich' to inference=, and use it.")
    names = as_list(terms)
    if not names or not all(isinstance(name, str) for name in names):
        raise MecorError(f"wald_test() takes a name such as 'x:site', or a list of names, and was given {terms!r}.")
    places = _places(tables, names)
    statistic, p_value = joint_test(estimate, places, absent)
    unknown = (tables.blank & ~absent)[:, places].any(axis=-1)
    figures = {"statistic": statistic, "df": (~absent[:, places]).sum(axis=-1), "p_value": p_value}
    figures = {name: np.where(unknown, np.nan, values)[..., None] for name, values in figures.items()}
    return tables.frame({"term": [", ".join(names)]}, figures).cast({"df": pl.Int64})


def _places(tables: Tables, names: list[str]) -> list[int]:
    """Find the terms that some names stand for. A term answers to its own name, its variables' and its curve's."""
    by_name: dict[str, set[int]] = defaultdict(set)
    for place in tables.shown.tolist():
        ingredients = tables.true_terms.ingredients[place]
        by_name[":".join(each.variable for each in ingredients) or "Intercept"].add(place)
        by_name[":".join(re.sub(r"(?<=\))\[\d+\]$", "", each.name) for each in ingredients) or "Intercept"].add(place)
        by_name[tables.model.corrected_terms[place]].add(place)
    names = as_our_terms(names, list(by_name))
    if unknown := [name for name in names if name not in by_name]:
        raise MecorError(f"The model has no variable or term {listed(unknown)}. It has {listed(by_name, 30)}.")
    return sorted({place for name in names for place in by_name[name]})
