"""Whether a validation subset is large enough for `fit` to choose `debias` unasked.

With fewer rows its intervals can fall short, and it is far less precise than a calibration, which assumes more.
"""

import numpy as np

from polars_mecor.families.family import Family
from polars_mecor.methods.debias.checks import THIN
from polars_mecor.methods.debias.fixed_effects.estimate import UNPAIRED, WEAK
from polars_mecor.methods.debias.true_model import true_entries
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import diagonal
from polars_mecor.rows.kinds import TwoValued
from polars_mecor.rows.levels import absent_terms, present_levels
from polars_mecor.rows.model import Model
from polars_mecor.rows.totals import Totals

ENOUGH_ROWS = 50
"""The validated rows that are enough for a small model."""
ENOUGH_PER_TERM = 10
"""The validated rows that are enough for each term or in any one level, and the events for each slope."""
ENOUGH_EVENTS = 20
"""The validated events that are enough for a small model."""
TOO_THIN = (THIN, UNPAIRED, WEAK)
"""The warnings that too few validated rows share a stratum, which sums over all the strata can't show."""


def too_small(model: Model, family: Family, totals: Totals) -> tuple[Array, Array]:
    """Mark the groups whose subset has too few rows, events, or rows in some level.

    The second result marks, in their place, those with no more validated rows than terms, which no method could fit.
    """
    slots = [study.measures.slot for study in model.studies if study.measures]
    subset = totals.pooled([pattern for pattern in totals.sums if all(pattern[slot] for slot in slots)])
    in_any = totals.pooled([pattern for pattern in totals.sums if any(pattern[slot] for slot in slots)])
    absent, true = absent_terms(totals), true_entries(model)
    n_terms = (~absent).sum(axis=1)
    small = subset.rows < np.maximum(ENOUGH_ROWS, ENOUGH_PER_TERM * n_terms)

    # Sums of sampling weights are scaled to stand for numbers of rows.
    sums = subset.sum()
    counts = sums * (subset.rows / np.where(subset.weight > 0, subset.weight, 1))[:, None]
    for events in family.count_events(counts[:, true[model.outcome]], subset.rows).values():
        small |= events.round() < np.maximum(ENOUGH_EVENTS, ENOUGH_PER_TERM * (n_terms - 1))

    two_valued = TwoValued.of(sums, diagonal(subset.products), totals.origin).indicator
    rare = two_valued & (np.minimum(abs(counts), subset.rows[:, None] - abs(counts)).round() < ENOUGH_PER_TERM)
    small |= (rare[:, true[1 : model.n_terms]] & ~absent[:, 1:]).any(axis=1) | rare[:, true[model.outcome]]
    for factor, present in zip(totals.layout.factors, present_levels(totals), strict=True):
        in_first_level = subset.rows - counts[:, list(factor.indicators)].sum(axis=1)
        small |= present[:, 0] & (in_first_level.round() < ENOUGH_PER_TERM)
    hopeless = in_any.rows <= n_terms
    # A mean has no slope to fall short on, and a calibration of a rare yes or no is far less stable.
    return small & ~hopeless & (model.n_terms > 1), hopeless
