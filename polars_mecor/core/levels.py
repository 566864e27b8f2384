"""Which levels of each factor a group holds, and so which terms it has."""

import numpy as np

from polars_mecor.core.model import Array
from polars_mecor.core.moments import Moments


def present_levels(moments: Moments) -> list[Array]:
    """For each factor, shape (batch, levels)."""
    total = moments.pooled()
    present = []
    for factor in moments.layout.factors:
        others = total.products[:, 0, list(factor.indicators)]
        first = total.weight - others.sum(axis=1) > 1e-12 * total.weight
        present.append(np.column_stack([first, others > 0]))
    return present


def absent_terms(moments: Moments) -> Array:
    """Shape (batch, terms): those of a level that isn't there, or of the first that is, which is the reference."""
    absent = np.zeros((moments.batch, len(moments.layout.term_levels)), bool)
    if not moments.layout.factors:
        return absent
    present = present_levels(moments)
    for term, levels in enumerate(moments.layout.term_levels):
        for level in levels:
            held = present[level.factor]
            absent[:, term] |= ~held[:, level.level] | (level.contrast & (held.argmax(axis=1) == level.level))
    return absent
