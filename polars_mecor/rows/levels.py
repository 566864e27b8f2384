"""Which levels of each factor a group holds, and so which terms it has."""

from collections.abc import Sequence

import numpy as np

from polars_mecor.numerics.arrays import Array
from polars_mecor.rows.model import Level, Pattern
from polars_mecor.rows.totals import Totals


def present_levels(totals: Totals, patterns: Sequence[Pattern] | None = None) -> list[Array]:
    """Mark the levels that have rows in some patterns, or in any. Each factor gets an array (batch, levels)."""
    total = totals.pooled(patterns)
    present = []
    for factor in totals.layout.factors:
        others = total.sum(list(factor.indicators))
        first = total.weight - others.sum(axis=1) > 1e-12 * total.weight
        present.append(np.column_stack([first, others > 0]))
    return present


def lacking_levels(totals: Totals, patterns: Sequence[Pattern], member: int) -> tuple[str, list[str]] | None:
    """Name the first factor with levels that a batch member has only outside some patterns, and those levels."""
    alone = totals.take(np.array([member % totals.batch]))
    by_factor = zip(alone.layout.factors, present_levels(alone), present_levels(alone, patterns), strict=True)
    for factor, anywhere, inside in by_factor:
        if len(lacking := np.flatnonzero((anywhere & ~inside)[0])):
            return factor.name, [factor.levels[level] for level in lacking]
    return None


def absent_terms(
    totals: Totals, terms: Sequence[Sequence[Level]] | None = None, patterns: Sequence[Pattern] | None = None
) -> Array:
    """Mark, by (batch, terms), the terms that can have no coefficient in some patterns, or in all rows.

    They are those of a level with no rows, and a contrast's for the first level with rows, which becomes the baseline.
    In all rows they also include any redundant levels of fixed effects.
    """
    view = totals.layout.views.get(None) if terms is None and patterns is None else None
    terms = totals.layout.term_levels if terms is None else terms
    absent = np.zeros((totals.batch, len(terms)), bool)
    if not totals.layout.factors or not terms:
        return absent
    present = present_levels(totals, patterns)
    for term, levels in enumerate(terms):
        for level in levels:
            has_rows = present[level.factor]
            is_reference = level.contrast & (has_rows.argmax(axis=1) == level.level)
            absent[:, term] |= ~has_rows[:, level.level] | is_reference
    return absent if view is None or view.redundant is None else absent | view.redundant
