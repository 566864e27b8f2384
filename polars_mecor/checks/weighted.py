"""Does a subset that was drawn with given chances, or within cells, stand for all rows once it is weighted?

It should then have the means, the variances and the covariance that all rows have, of two standardised residuals: that
of the outcome on the terms, and that of the substitute on the error-free terms.
"""

import numpy as np

from polars_mecor.checks.check import MATERIAL, MATERIAL_RATIO, Check, Subject, sound
from polars_mecor.fitting.components import Average, Regression
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import stack
from polars_mecor.rows.model import ErrorProne
from polars_mecor.rows.subset import SubsetDesign
from polars_mecor.rows.totals import Totals

MATERIAL_MEAN = 0.05
"""The difference in a mean or a covariance, in standard deviations, that is worth a warning."""
PAIRS = np.array([(1, 0), (1, 1), (2, 0), (2, 2), (1, 2)])
"""The products that are compared, of 1, the outcome's residual and the substitute's."""


def check(subject: Subject, study: ErrorProne) -> Check:
    """Compare a study's weighted subset with all the rows."""
    totals = subject.inputs.totals
    fits = _regressions(subject, study)
    residuals = [
        np.nan_to_num(fit.residual(fit.fitted[0]) * sound(fit, np.sqrt(fit.weight / fit.sse))[:, None]) for fit in fits
    ]
    variables = stack([totals.layout.identity[0], *residuals])
    left, right = PAIRS[PAIRS.max(axis=1) <= len(fits)].T

    design = subject.inputs.design(study)
    weighted, inside = design.weighted, set(design.patterns)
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
    times_whole = np.maximum(1 / _effective_share(design, totals) - 1, 0)[:, None]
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


def _effective_share(design: SubsetDesign, totals: Totals) -> Array:
    """Give the weighted subset's effective size (Kish's), as a share of all rows."""
    whole = totals.pooled()
    if design.root_weight is None:
        return whole.rows / (design.cell_weights * design.sizes[0]).sum(axis=0)
    inside, inverse = (
        totals.pooled(design.patterns).products,
        totals.layout.products[design.root_weight, design.root_weight],
    )
    # Rows with a tiny chance may all be missing from the subset, so take too the size that all rows' chances imply.
    as_seen = inside[:, 0, inverse] ** 2 / inside[:, inverse, inverse] / whole.weight
    implied = inside[:, 0, inverse] / whole.products[:, 0, inverse]
    return np.minimum(as_seen, implied)
