"""Which levels of each factor a group holds, and so which terms it has."""

from collections.abc import Sequence

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.model import Level, Pattern
from polars_mecor.core.scan.totals import Totals


def present_levels(totals: Totals, patterns: Sequence[Pattern] | None = None) -> list[Array]:
    """For each factor, shape (batch, levels): those in some patterns, or in any."""
    total = totals.pooled(patterns)
    present = []
    for factor in totals.layout.factors:
        others = total.products[:, 0, list(factor.indicators)]
        first = total.weight - others.sum(axis=1) > 1e-12 * total.weight
        present.append(np.column_stack([first, others > 0]))
    return present


def lacking_levels(totals: Totals, patterns: Sequence[Pattern], member: int) -> tuple[str, list[str]] | None:
    """The first factor with levels that a batch member holds only outside some patterns, and those levels."""
    own = totals.take(np.array([member % totals.batch]))
    found = zip(own.layout.factors, present_levels(own), present_levels(own, patterns), strict=True)
    for factor, anywhere, inside in found:
        if len(lacking := np.flatnonzero((anywhere & ~inside)[0])):
            return factor.name, [factor.levels[level] for level in lacking]
    return None


def absent_terms(
    totals: Totals, terms: Sequence[Sequence[Level]] | None = None, patterns: Sequence[Pattern] | None = None
) -> Array:
    """Shape (batch, terms): those of a level that isn't there, or of the first that is, which is the reference."""
    terms = totals.layout.term_levels if terms is None else terms
    absent = np.zeros((totals.batch, len(terms)), bool)
    if not totals.layout.factors or not terms:
        return absent
    present = present_levels(totals, patterns)
    for term, levels in enumerate(terms):
        for level in levels:
            held = present[level.factor]
            absent[:, term] |= ~held[:, level.level] | (level.contrast & (held.argmax(axis=1) == level.level))
    return absent
