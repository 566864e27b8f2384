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
        return f"Difference in {model.true_outcome_name}"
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

    It has three significant digits, but one fewer for a ratio below 1 or a coefficient that is lost in its interval.
    It has more if the interval would otherwise span fewer than five steps of the last digit.
    """
    if estimate is None:
        return "no estimate"
    if not isfinite(estimate) or (ratio and not estimate):
        return "out of range: use per="
    width = high - low if low is not None and high is not None and isfinite(high - low) else 0
    size = max(abs(estimate), min(10 * estimate if ratio else width, 1))
    # The power of ten of the last digit. An interval of less than 1e-12 of the size is only rounding error.
    last = floor(log10(min(size / 100, width / 5 if width > 1e-12 * size else size) or 0.01))

    def number(value: float | None) -> str:
        if value is None or not isfinite(value):
            return "unbounded"
        power = floor(log10(abs(value) or 1))
        if abs(value) > 100 * size or (ratio and value < size / 100):  # A far limit needs no more than its own digits.
            return f"{value:,.{max(1 - power, 0)}f}" if -5 < power < 9 else f"{value:.1e}"
        if value and not 1e-4 <= size < 1e9:
            return f"{value:.{max(floor(log10(size)) - last, 2)}e}"
        return f"{value:z,.{max(-last, 0)}f}"

    return number(estimate) if low is None and high is None else f"{number(estimate)} ({number(low)} to {number(high)})"
