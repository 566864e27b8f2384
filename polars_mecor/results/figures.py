"""Estimates as a paper gives them: named for what they measure, and rounded to the digits that matter."""

from collections.abc import Sequence
from math import floor, isfinite, log10

import numpy as np
import polars as pl

from polars_mecor.results.shares import ShareTables
from polars_mecor.results.tables import Tables


def measure(tables: Tables | ShareTables, terms: Sequence[str] = ()) -> str:
    """Name what the estimates of some terms are, as in "Hazard ratio". An intercept is no ratio or difference."""
    if isinstance(tables, ShareTables):
        return "Share"
    model, ratio = tables.model, tables.family.ratio
    if "Intercept" in terms:
        return "Exponentiated coefficient" if tables.options.exponentiate else "Coefficient"
    if ratio is None:
        return f"Difference in {model.truth.outcome_name if model.truth else model.outcome_name}"
    return f"{ratio.capitalize()} ratio" if tables.options.exponentiate else f"Log {ratio} ratio"


def with_interval(tables: Tables | ShareTables, words: str) -> str:
    """Add the intervals' level to a heading."""
    return f"{words} ({100 * (1 - tables.options.alpha):g}% CI)"


def naive_and_corrected(tables: Tables | ShareTables) -> dict[str, pl.DataFrame]:
    """Give the keys, terms, estimates and limits of both fits, in the same rows and under the corrected names."""
    corrected, naive = tables.tidy(tables.options.inference[0]), tables.naive()
    n_scenarios, n_groups = tables.nulled.shape
    rows = np.arange(naive.height).reshape(n_groups, 1, -1).repeat(n_scenarios, axis=1).ravel()
    labels, figures = corrected.select(pl.nth(range(len(tables.keys) + 1))), ["estimate", "conf_low", "conf_high"]
    return {"naive": labels.hstack(naive[rows, figures]), "corrected": labels.hstack(corrected[figures])}


def written(estimate: float | None, low: float | None, high: float | None, *, ratio: bool) -> str:
    """Write an estimate with its interval, as in "1.25 (1.08 to 1.44)".

    It has three significant digits, or two decimals for a ratio below 1. It has more if the interval would otherwise
    span fewer than five steps of the last digit, or if a ratio's limit would read as 0.
    """
    if estimate is None or not isfinite(estimate):
        return "no estimate"
    limits = [each for each in (low, high) if each is not None and isfinite(each)]
    width = limits[1] - limits[0] if len(limits) == 2 else 0
    size = max(estimate, min(10 * estimate, 1)) if ratio else max(abs(estimate), width)
    steps = [size / 100, width / 5, *(limits if ratio else [])]
    decimals = -floor(log10(min((each for each in steps if each > 0), default=0.01)))
    decimals = min(decimals, 12 - floor(log10(size or 1)))  # A narrower interval is only rounding error.

    def number(value: float | None) -> str:
        if value is None or not isfinite(value):
            return "unbounded"
        if value and (size < 1e-4 or abs(value) >= 1e9 or (ratio and value < 1e-4)):
            return f"{value:.{2 if width > size / 20 else max(decimals + floor(log10(size)), 2)}e}"
        return f"{value:z,.{min(max(decimals, 0), 12 if width < size else 6)}f}"

    return number(estimate) if low is None and high is None else f"{number(estimate)} ({number(low)} to {number(high)})"
