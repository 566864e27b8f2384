"""Products of an error-prone covariate and an error-free one, its modifier."""

import numpy as np

from polars_mecor.fitting.inputs import Inputs
from polars_mecor.numerics.arrays import Array
from polars_mecor.rows.model import ErrorProne


def modifiers(inputs: Inputs, study: ErrorProne) -> Array:
    """Give 1 and then each modifier, as variables in the user's units: shape (batch, 1 + modifiers, entries)."""
    entries, identity = [0, *study.interactions.values()], inputs.model.identity
    return identity[entries] + inputs.totals.origin[:, entries, None] * identity[0]


def mean_slope(inputs: Inputs, study: ErrorProne, size: int, *, corrected: bool = False) -> Array:
    """Give the combination of `size` coefficients that is a covariate's slope at the means of its modifiers.

    With interactions that slope is β + Σₖ βₖ s̄ₖ, where βₖ is the coefficient of its product with modifier k, whose
    mean is s̄ₖ. For a curve it is the slope of the nearest line, Σₖ βₖ Cov(x, bₖ) / Var(x), over the covariate x and
    its bends bₖ. Those moments are of the calibration's own rows or, if `corrected`, of the calibrated values.

    The result has shape (batch, size), or (size,) for a covariate with neither.
    """
    terms = np.eye(size)[study.terms]
    if study.bends:
        assert inputs.model.curve is not None and study.subset is not None
        covariance, totals = inputs.model.curve.covariance, inputs.samples[study.sample]
        if covariance is None or not corrected:
            covariance = totals.pooled(totals.patterns(*study.subset)).covariance(study.terms)
        return covariance[:, 0] / covariance[:, 0, :1] @ terms
    if not study.interactions:
        return terms[0]
    total = inputs.totals.pooled()
    return (modifiers(inputs, study) @ total.products[:, :, :1])[..., 0] / total.weight[:, None] @ terms
