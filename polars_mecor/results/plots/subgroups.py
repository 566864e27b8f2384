"""The forest of a slope in each level of a modifier."""

from copy import copy
from dataclasses import replace
from typing import Any

from polars_mecor.errors import MecorError, listed
from polars_mecor.results import subgroups
from polars_mecor.results.contrast import contrast
from polars_mecor.results.plots.estimates import estimates
from polars_mecor.results.plots.panels import Style
from polars_mecor.results.tables import Tables
from polars_mecor.results.wald import wald_test


def subgroup_chart(tables: Tables, by: str, terms: list[str], titles: dict[str, str | None]) -> Any:
    """Draw the naive and corrected slopes of some terms that `by` modifies. By default those are the error-prone."""
    subgroups.levels(tables, by)  # This refuses what is no modifier.
    ingredients, inference = tables.true_terms.ingredients, tables.options.inference[0]
    # For each slope that is modified, the terms that are its products with the modifier.
    products: dict[tuple[str, ...], list[int]] = {}
    for term in tables.shown:
        if 0 < len(rest := tuple(x.name for x in ingredients[term] if x.variable != by)) < len(ingredients[term]):
            products.setdefault(rest, []).append(term)
    slopes = {":".join(parts): parts for parts in products}
    if unknown := [term for term in terms if term not in slopes]:
        raise MecorError(f"{listed(unknown)} has no interaction with {by!r}. Choose terms= from {listed(slopes)}.")
    prone = {each.name for term in ingredients for each in term if each.column is None}
    terms = list(dict.fromkeys(terms)) or [name for name in slopes if prone & set(slopes[name])] or list(slopes)

    style = Style(tables, terms, titles)
    for name in terms:
        # With no main effect the products are the slopes themselves, and their test is not one of interaction.
        if name in tables.names() and not tables.keys:
            tested = [tables.model.corrected_terms[term] for term in products[slopes[name]]]
            if (p := wald_test(tables, tested, inference)["p_value"].item()) is not None:
                written = "< 0.001" if p < 0.001 else f"= {p:.2g}"
                style.subtitles.append(f"Interaction of {name} with {by}, corrected: P {written}")
        wider = [term for term in ingredients if set(slopes[name]) < {each.name for each in term}]
        if held := {x.variable for term in wider for x in term if x.name not in slopes[name]} - {by}:
            style.subtitles.append(f"{name} is shown with {', '.join(sorted(held))} at 0 or the reference level")

    # The naive slopes are the same contrasts, of a fit whose coefficients are the naive ones.
    naive = copy(tables)
    naive.solution = replace(tables.solution, coefficients={inference: tables.solution.naive})
    naive.blank = tables.naive_blank
    weights = {name: {name: tables.amount(slopes[name])} for name in terms}
    fits = {"naive": naive, "corrected": tables}
    frames = {kind: contrast(each, weights, inference, None, by) for kind, each in fits.items()}
    labels = {name: tables.label(slopes[name]) for name in terms}
    return style.titled(estimates(style, frames, [*tables.keys, by], labels))
