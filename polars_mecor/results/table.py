"""Several fits side by side, as the text of a paper's table."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np
import polars as pl

from polars_mecor.cautions import warn
from polars_mecor.errors import DroppedRowsWarning, MecorError, listed
from polars_mecor.frames.naming import as_our_terms
from polars_mecor.results.figures import measure, naive_and_corrected, with_interval, written
from polars_mecor.results.fit import Fit
from polars_mecor.results.shares import ShareTables
from polars_mecor.results.tables import Tables, check_keys, checked_amounts, key_texts
from polars_mecor.studies import as_list

COUNTS = {"n_obs": "Rows", "n_clusters": "Clusters", "n_events": "Events"}
SUBSETS = {"Validation": "Validated rows", "External": "Validated rows, external"}
"""By the kind of study, what its subset is called. Any other has repeats."""


def table(
    fits: Fit | Mapping[str, Fit],
    *,
    per: Mapping[str, float] | None = None,
    terms: str | Sequence[str] | None = None,
) -> pl.DataFrame:
    """A paper's table, as a frame of text: each model's naive and corrected estimates, and its counts.

    The first row says what each column measures. Estimates are ratios if the fit has `exponentiate=True`, and have its
    first kind of interval. Each group of `by=`, or point of a grid, has its own rows. A warning says if the models used
    different rows. The frame's `.style` gives HTML and LaTeX.

    Args:
        fits: Results of `fit` by their headings, as in `{"Crude": crude, "Adjusted": adjusted}`, or one by itself.
        per: The amount of a variable that its estimates are for, as in `{"sbp": 10}`. It applies to the variable's
            interactions too. The naive estimate is for that amount of the substitute.
        terms: The terms to show, in order. By default all but the intercept.
    """
    named = {"": fits} if isinstance(fits, Fit) else fits
    if not isinstance(named, Mapping) or not named or not all(isinstance(each, Fit) for each in named.values()):
        raise MecorError(
            "table() takes results of fit() by their headings, as in {'Crude': fit1, 'Adjusted': fit2}. The frame from "
            "another verb lacks the counts: call fit() with that method=."
        )
    results = [fit._results for fit in named.values()]
    amounts = checked_amounts(per, [each for each in results if isinstance(each, Tables)])
    results = [each.per(amounts) if isinstance(each, Tables) else each for each in results]
    shown = _terms(results, as_list(terms))
    _compare_rows(named)

    keys = list(dict.fromkeys(key for each in results for key in each.keys))
    # For each group and row's label, the cells by their columns. A count's label can't be taken for a term's.
    blocks: dict[tuple[str, ...], dict[tuple[bool, str], dict[str, str]]] = {}
    measures: dict[str, str] = {}
    for (name, fit), tables in zip(named.items(), results, strict=True):
        headings = {kind: f"{name}, {kind}" if name != "" else kind.capitalize() for kind in ("naive", "corrected")}
        measures |= dict.fromkeys(headings.values(), with_interval(tables, measure(tables, list(shown))))
        glance = fit.glance()
        groups = key_texts(glance, tables.keys)
        for number, row, kind, text in (*_estimates(tables, shown), *_counts(tables, glance)):
            block = blocks.setdefault(tuple(groups[number].get(key, "") for key in keys), {})
            block.setdefault(row, {})[headings[kind]] = text
    check_keys(keys, list(measures))

    place = {label: j for j, label in enumerate(shown.values())}
    lines = [[*[""] * len(keys), "", *measures.values()]]
    for group, block in blocks.items():
        for row in sorted(block, key=lambda row: len(place) if row[0] else place[row[1]]):
            lines.append([*group, row[1], *(block[row].get(heading, "") for heading in measures)])
    return pl.DataFrame(lines, schema=dict.fromkeys([*keys, "term", *measures], pl.String), orient="row")


def _categories(tables: Tables | ShareTables) -> Iterator[tuple[list[str], np.ndarray]]:
    """Give each category that has a reference level: the names of all its levels, and each group's reference."""
    if isinstance(tables, ShareTables):
        return
    factors = zip(tables.model.layouts[0].factors, tables.solution.levels, strict=True)
    found = [(each.name, each.levels, present.argmax(axis=1)) for each, present in factors]
    found += [(each.name, each.levels, np.zeros_like(tables.solution.rows, int)) for each in tables.model.studies]
    for name, levels, references in found:
        names = [f"{name}[{level}]" for level in levels]
        if names and names[0] not in tables.names() and set(names) & set(tables.names()):
            yield names, references


def _terms(results: Sequence[Tables | ShareTables], given: list[str]) -> dict[str, str]:
    """Choose the terms to show, with reference levels among them, and give each its label."""
    labels: dict[str, str] = {}
    for tables in results:
        own = tables.labels() if isinstance(tables, Tables) else {term: term for term in tables.solution.terms}
        levels = {name: names for names, _ in _categories(tables) for name in names}
        for term, spelled in zip(own, as_our_terms(own, list(labels)) if labels else own, strict=True):
            labels |= {name: name for name in levels.get(term, []) if name not in labels}
            labels.setdefault(spelled, own[term])
    if unknown := [term for term in given if term not in labels]:
        raise MecorError(f"No model has the term {listed(unknown)}. The terms are {listed(labels, 30)}.")
    return {term: labels[term] for term in given or [term for term in labels if term != "Intercept"] or labels}


def _estimates(
    tables: Tables | ShareTables, shown: Mapping[str, str]
) -> Iterator[tuple[int, tuple[bool, str], str, str]]:
    """Give the cells of one model's estimates: each one's number among the fits, its row, its column and its text."""
    n_scenarios, n_fits = len(tables.nulled), tables.nulled.size
    for kind, frame in naive_and_corrected(tables).items():
        n_terms = frame.height // n_fits
        terms = as_our_terms(frame["term"][:n_terms], list(shown))
        for place, figures in enumerate(frame["estimate", "conf_low", "conf_high"].iter_rows()):
            if (term := terms[place % n_terms]) in shown:
                yield place // n_terms, (False, shown[term]), kind, written(*figures, ratio=tables.options.exponentiate)
        for names, references in _categories(tables):
            for number, level in enumerate(references.repeat(n_scenarios)):
                if names[level] in shown:
                    yield number, (False, shown[names[level]]), kind, "reference"


def _counts(tables: Tables | ShareTables, glance: pl.DataFrame) -> Iterator[tuple[int, tuple[bool, str], str, str]]:
    """Give the cells of one model's counts, as `_estimates` does. Each of several studies has its own row."""
    counts = {
        label: glance[tables.free(name)].to_numpy() for name, label in COUNTS.items() if tables.free(name) in glance
    }
    if isinstance(tables, Tables) and tables.outcome_has_error:
        counts["Events, as recorded"] = counts.pop("Events")
    of_both = list(counts)
    if isinstance(tables, ShareTables):
        counts[SUBSETS["Validation"]] = glance["n_validated"].to_numpy()
    else:
        for diagnosis in tables.solution.diagnoses:
            study = diagnosis.study
            label = SUBSETS.get(study.kind, "Rows with a repeat")
            label += f" ({study.name})" if len(tables.model.studies) > 1 else ""
            counts[label] = np.broadcast_to(diagnosis.validated, tables.nulled.shape).T.ravel()
    for label, values in counts.items():
        for number in np.flatnonzero(~np.isnan(values)).tolist():
            for kind in ("naive", "corrected") if label in of_both else ("corrected",):
                yield number, (True, label), kind, f"{values[number]:,.0f}"


def _compare_rows(fits: Mapping[str, Fit]) -> None:
    """Warn if two models have different numbers of rows, or different sums of a variable that both use."""
    rows = {name: int(fit.glance()["n_obs"].sum()) // len(fit._results.nulled) for name, fit in fits.items()}
    sums = [fit._results.sums for fit in fits.values() if isinstance(fit._results, Tables)]
    counted, unlike = ", ".join(f"{name!r} has {count:,}" for name, count in rows.items()), []
    for first, second in combinations(sums, 2):
        for name in sorted(first.keys() & second.keys()):
            (total, squares), (other_total, other_squares) = first[name].sum(axis=0), second[name].sum(axis=0)
            slack = 1e-9 * np.sqrt(squares * max(rows.values()))
            if abs(total - other_total) > slack or abs(squares - other_squares) > 1e-9 * squares:
                unlike.append(name)
    if (same_number := len(set(rows.values())) == 1) and not unlike:
        return
    cause = f"as many of them, but with other values of {unlike[0]!r}" if same_number else counted
    warn(
        DroppedRowsWarning(
            f"The models used different rows: {cause}. Their estimates may differ for that reason alone. To compare "
            "them, fit each to the rows that are complete for all, as with drop_nulls() on their columns."
        )
    )
