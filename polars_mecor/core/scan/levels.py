"""Which levels of each factor a group holds, and so which terms it has."""

from collections.abc import Sequence

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.model import Stratum
from polars_mecor.core.scan.totals import Moments


def present_levels(moments: Moments, strata: Sequence[Stratum] | None = None) -> list[Array]:
    """For each factor, shape (batch, levels): those in some strata, or in any."""
    total = moments.pooled(strata)
    present = []
    for factor in moments.layout.factors:
        others = total.products[:, 0, list(factor.indicators)]
        first = total.weight - others.sum(axis=1) > 1e-12 * total.weight
        present.append(np.column_stack([first, others > 0]))
    return present


def lacking_levels(moments: Moments, strata: Sequence[Stratum], member: int) -> tuple[str, list[str]] | None:
    """The first factor with levels that a batch member holds only outside some strata, and those levels."""
    found = zip(moments.layout.factors, present_levels(moments), present_levels(moments, strata), strict=True)
    for factor, anywhere, inside in found:
        if len(lacking := np.flatnonzero((anywhere & ~inside)[member % moments.batch])):
            return factor.name, [factor.levels[level] for level in lacking]
    return None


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
