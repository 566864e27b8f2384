"""Linear combinations of the coefficients."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from polars_mecor.errors import MecorError, listed
from polars_mecor.frames.naming import as_our_terms
from polars_mecor.inference.combinations import combined
from polars_mecor.numerics.arrays import Array
from polars_mecor.results import subgroups
from polars_mecor.results.cautions import warn_of_shift
from polars_mecor.results.tables import EXPONENTIATED, Tables, check_keys

USAGE = "Give a weight for each term, as in {'x': 1, 'x:sex[M]': 1}, or a mapping from labels to several such."


def contrast(
    tables: Tables, weights: Any, inference: str, exponentiate: bool | None, by: str | None = None
) -> pl.DataFrame:
    """Tabulate linear combinations of the coefficients. One is null if it uses a term that has no estimate."""
    if exponentiate not in (None, True, False):
        raise MecorError(f"exponentiate= must be True, False or None, and is {exponentiate!r}.")
    if exponentiate and not tables.family.ratio:
        raise MecorError(f"exponentiate=True gives ratios, and a {tables.family.title} model has none. Leave it out.")
    labelled = _labelled(weights)
    ratios = tables.options.exponentiate if exponentiate is None else exponentiate
    if by is None:
        matrix = np.array([_row(tables, by_term) for _, by_term in labelled])
    else:
        levels, in_group = subgroups.levels(tables, by)
        matrix = np.array(
            [subgroups.row(tables, _checked(by_term), by, level) for level in levels for _, by_term in labelled]
        )
    if tables.solution.coefficients[inference].covariance is None and (np.count_nonzero(matrix, axis=1) > 1).any():
        raise MecorError(
            "Fieller's interval is for one coefficient, or a multiple of one. To combine several, fit with "
            "inference=['fieller', 'delta'] or 'bootstrap', and ask for that kind."
        )
    if matrix[:, 0].any():  # With the intercept, it is a prediction.
        warn_of_shift(tables)
    labels = [_written(by_term) if label is None else str(label) for label, by_term in labelled]
    figures = combinations(tables, matrix, matrix, inference, ratios)
    if by is None:
        return tables.frame({"term": labels}, figures)

    # In a group that lacks the reference level another takes its place, and that level's terms count as 0.
    baseline = subgroups.baseline_terms(tables)
    for marked in np.unique(baseline[baseline.any(axis=1)], axis=0):
        own = combinations(tables, matrix * ~marked, matrix * ~marked, inference, ratios)
        alike = (baseline == marked).all(axis=1, keepdims=True)
        figures = {name: np.where(alike, own[name], values) for name, values in figures.items()}
    has_rows = np.repeat(in_group, len(labels), axis=1)
    figures = {name: each if name == "n_obs" else np.where(has_rows, each, np.nan) for name, each in figures.items()}
    check_keys([by], ["term", *figures])
    return tables.frame({by: [level for level in levels for _ in labels], "term": labels * len(levels)}, figures)


def combinations(
    tables: Tables, weights: Array, naive_weights: Array, inference: str, ratios: bool
) -> dict[str, Array]:
    """Give the figures of `tidy()` for combinations c′β, whose variances are c′Vc.

    β has the corrected coefficients, V is their covariance, and c is a row of `weights`. The `naive_weights` serve the
    naive coefficients likewise. Both have the shape (combination, term), and each figure has the shape (scenario,
    group, combination).
    """
    solution, alpha = tables.solution, tables.options.alpha
    naive = combined(solution.naive, naive_weights, alpha)
    figures = tables.figures(combined(solution.coefficients[inference], weights, alpha))
    figures |= {"naive_estimate": naive.value, "naive_std_error": naive.std_error}
    if ratios:
        with np.errstate(over="ignore"):
            figures |= {name: np.exp(figures[name]) for name in (*EXPONENTIATED, "naive_estimate")}
    blank, naive_blank = tables.blank @ (weights != 0).T, tables.naive_blank @ (naive_weights != 0).T
    return {
        name: np.where(naive_blank if name.startswith("naive_") else blank, np.nan, values[..., 0])
        for name, values in figures.items()
    } | {"n_obs": solution.rows[:, None]}


def _labelled(weights: Any) -> list[tuple[object, Mapping[str, Any]]]:
    """List the contrasts in any form that `contrast` takes, each as its label (or None) and its weights by term."""
    contrasts: list[tuple[object, Mapping[str, Any]]] = []
    if isinstance(weights, pl.DataFrame):
        for row in weights.iter_rows(named=True):
            label = row.pop("term", None)
            contrasts.append((label, {name: weight for name, weight in row.items() if weight is not None}))
    elif isinstance(weights, Mapping):
        several = all(isinstance(each, Mapping) for each in weights.values())
        contrasts = list(weights.items()) if several else [(None, weights)]
    else:
        raise MecorError(f"A contrast can't be a {type(weights).__name__}. {USAGE}")
    if not contrasts:
        raise MecorError(f"There is no contrast. {USAGE}")
    return contrasts


def _row(tables: Tables, weights: Mapping[str, Any]) -> Array:
    """Check one contrast's weights, and give a weight for each of the model's terms."""
    places = dict(zip(tables.names(), tables.shown.tolist(), strict=True))
    names = as_our_terms(weights, list(places))
    if unknown := [name for name in names if name not in places]:
        raise MecorError(
            f"The model has no term {listed(unknown)}. Its terms are {listed(places, 30)}. A reference level has no "
            "term: leave it out, as its coefficient is 0."
        )
    row = np.zeros(tables.model.n_terms)
    np.add.at(row, [places[name] for name in names], list(_checked(weights).values()))
    if not row.any():
        raise MecorError(f"A contrast's weights cancel. {USAGE}")
    return row


def _checked(weights: Mapping[str, Any]) -> dict[str, float]:
    """Refuse weights that are not finite numbers, or are all 0."""
    for name, weight in weights.items():
        if not isinstance(weight, Real) or not np.isfinite(float(weight)):
            raise MecorError(f"The weight of {name!r} must be a finite number, and is {weight!r}. {USAGE}")
    if not any(weights.values()):
        raise MecorError(f"A contrast has no weight other than 0. {USAGE}")
    return {name: float(weight) for name, weight in weights.items()}


def _written(weights: Mapping[str, Any]) -> str:
    """Write a contrast out as its label, as in `10 * x - z`."""
    text = ""
    for name, weight in weights.items():
        if not weight:
            continue
        if text:
            text += " - " if weight < 0 else " + "
        elif weight < 0:
            text = "-"
        text += name if abs(weight) == 1 else f"{abs(float(weight)):g} * {name}"
    return text
