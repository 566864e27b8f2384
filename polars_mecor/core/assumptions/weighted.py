"""Does a subset that was drawn with given chances, or within cells, stand for all rows once it is weighted?

It should then have the means, the variances and the covariance that all rows have, of two standardised residuals: that
of the outcome on the terms, and that of the substitute on the error-free terms.
"""

from collections.abc import Callable

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import stack
from polars_mecor.core.assumptions.check import MATERIAL, MATERIAL_RATIO, Check, Subject, sound
from polars_mecor.core.model import ErrorProne, Pattern
from polars_mecor.core.stages.cells import cell_sizes
from polars_mecor.core.stages.components import Average, Regression

MATERIAL_MEAN = 0.05
"""The difference in a mean or a covariance, in standard deviations, that is worth a warning."""
PAIRS = np.array([(1, 0), (1, 1), (2, 0), (2, 2), (1, 2)])
"""The products that are compared, of 1, the outcome's residual and the substitute's."""


def check(subject: Subject, study: ErrorProne) -> Check:
    """Compare a study's weighted subset with all the rows."""
    totals = subject.inputs.totals
    assert study.subset is not None
    fits = _regressions(subject, study)
    residuals = [
        np.nan_to_num(fit.residual(fit.fitted[0]) * sound(fit, np.sqrt(fit.weight / fit.sse))[:, None]) for fit in fits
    ]
    variables = stack([totals.layout.identity[0], *residuals])
    left, right = PAIRS[PAIRS.max(axis=1) <= len(fits)].T

    weighted, effective_share = _weighting(subject, study)
    inside = set(totals.patterns(*study.subset))
    whole = Average(totals, variables[:, left], variables[:, right])
    subset = Average(
        totals,
        lambda pattern: weighted(variables[:, left], pattern),
        lambda pattern: weighted(variables[:, right], pattern),
        count=lambda pattern: np.array([float(pattern in inside)]),
        root_weight=lambda pattern: weighted(variables[:, :1], pattern)[:, 0],
    )
    value, is_square = subset.value - whole.value, left == right

    # A standardised residual has a variance of 1, and its square one of 2 if it is normal.
    times_whole = np.maximum(1 / effective_share - 1, 0)[:, None]
    variance = times_whole / totals.pooled().effective_rows[:, None] * (1 + is_square)
    varies = np.asarray(variables.any(axis=-1))
    tested = varies[:, left] & varies[:, right] & (variance > 0) & np.isfinite(variance)
    if subject.family.binary and not subject.family.survival:
        tested[:, 1] = False  # Its mean decides its variance.

    def shift() -> Array:
        """Scale each departure so that it is `MATERIAL` at its own threshold."""
        ratio = abs(np.log(subset.value / whole.value)) / np.log(MATERIAL_RATIO)
        return MATERIAL * np.where(is_square, ratio, abs(value) / MATERIAL_MEAN)

    return Check(
        kind="chances",
        study=study,
        value=value,
        quantity=lambda at: at[subset] - at[whole],
        variance=np.where(tested, variance, np.nan),
        df=fits[0].df,
        shift=shift,
        pooled=(lambda at: at[whole], times_whole),
    )


def _regressions(subject: Subject, study: ErrorProne) -> list[Regression]:
    """Regress the outcome on the terms and, unless it is the outcome or the time, the substitute on the others.

    Any strata are ignored, since the weighted subset should be like all rows in every way.
    """
    inputs, model = subject.inputs, subject.inputs.model
    fits = [Regression(inputs.totals, subject.outcome, inputs.terms, absent=inputs.absent[0])]
    if study.entry not in (model.outcome, model.time):
        absent = inputs.absent[0] | ~np.isin(np.arange(model.n_terms), model.error_free)
        fits.append(Regression(inputs.totals, model.identity[study.entry], inputs.terms, absent=absent))
    return fits


def _weighting(subject: Subject, study: ErrorProne) -> tuple[Callable[[Array, Pattern], Array], Array]:
    """Give the function that multiplies variables by the root of a validated row's weight, which is 1 / its chance.

    Also give the subset's effective size (Kish's), as a share of all rows.
    """
    totals, selection = subject.inputs.totals, study.measures.selection if study.measures else None
    assert selection is not None and study.subset is not None
    root, slot, whole = selection.sqrt_weight, selection.slot, totals.pooled()
    if slot is not None:
        sizes = cell_sizes(totals, slot, study.subset)
        weight = {cell: rows / np.maximum(validated, 1) for cell, (rows, validated) in sizes.items()}
        share = whole.rows / np.sum([weight[cell] * sizes[cell][0] for cell in sizes], axis=0)
        return lambda variables, pattern: variables * np.sqrt(weight[pattern[slot]])[:, None, None], share
    assert root is not None
    inside, inverse = totals.pooled(totals.patterns(*study.subset)).products, totals.layout.products[root, root]
    # Rows with a tiny chance may all be missing from the subset, so take too the size that all rows' chances imply.
    as_seen = inside[:, 0, inverse] ** 2 / inside[:, inverse, inverse] / whole.weight
    implied = inside[:, 0, inverse] / whole.products[:, 0, inverse]
    return lambda variables, _: totals.layout.times(variables, root), np.minimum(as_seen, implied)
