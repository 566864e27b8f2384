"""A report of shares to read, in a terminal or a notebook."""

from collections.abc import Iterator
from typing import Any

import polars as pl

from polars_mecor.results.shares.tables import ShareTables
from polars_mecor.results.summary import MOST_FITS, Summary, TextTable, as_summary

FACTS = {
    "n_obs": "Rows used: {:,}",
    "n_dropped": "dropped: {:,}",
    "n_clusters": "clusters: {:,}",
    "n_validated": "validated: {:,}",
    "sensitivity": "sensitivity: {:.3f}",
    "specificity": "specificity: {:.3f}",
}


def summary(tables: ShareTables) -> Summary:
    """Write the report, as text that also carries its HTML."""
    return as_summary(list(_parts(tables)))


def _parts(tables: ShareTables) -> Iterator[str | TextTable]:
    """Give the report's paragraphs and tables in order: a preamble, a section for each group, and the warnings."""
    yield f"Shares of classes\nMeasured with error: {tables.substitute}"
    yield tables.assumption
    tidy, glance, n_classes = tables.tidy(), tables.glance(), len(tables.terms)
    for number, group in enumerate(glance.head(MOST_FITS).iter_rows(named=True)):
        yield _heading(tables, group)
        yield _shares(tidy.slice(number * n_classes, n_classes), tables.alpha)
    if glance.height > MOST_FITS:
        yield f"And {glance.height - MOST_FITS:,} more groups: see tidy() and glance()."
    yield from (f"Warning: {warning}" for warning in tables.python_warnings())


def _heading(tables: ShareTables, group: dict[str, Any]) -> str:
    """Write one group's keys and counts, from its row of `glance`."""
    facts = "; ".join(words.format(group[name]) for name, words in FACTS.items() if group[name] is not None)
    keys = ", ".join(f"{key} = {group[key]}" for key in tables.keys)
    return f"[{keys}]\n{facts}" if keys else facts


def _shares(rows: pl.DataFrame, alpha: float) -> TextTable:
    """Set out one group's corrected and naive shares."""
    level = f"{100 * (1 - alpha):g}%"
    lines = [["term", "estimate", "std. error", f"{level} low", f"{level} high", "naive"]]
    for term, *figures in rows.select(
        "term", "estimate", "std_error", "conf_low", "conf_high", "naive_estimate"
    ).rows():
        lines.append([term, *("" if each is None else f"{each:.6f}" for each in figures)])
    return TextTable("Corrected", lines)
