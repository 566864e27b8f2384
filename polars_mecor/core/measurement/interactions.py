"""Products of an error-prone covariate and an error-free one, its modifier."""

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.model import ErrorProne
from polars_mecor.core.scan.totals import Totals
from polars_mecor.core.stages.inputs import Inputs


def modifiers(inputs: Inputs, study: ErrorProne) -> Array:
    """Give 1 and then each modifier, as variables in the user's units: shape (batch, 1 + modifiers, entries)."""
    entries, identity = [0, *study.interactions.values()], inputs.model.identity
    return identity[entries] + inputs.totals.origin[:, entries, None] * identity[0]


def nearest_slopes(totals: Totals, entries: list[int]) -> Array:
    """Give the slope of each entry's regression on the first of them, with shape (batch, entries)."""
    products = totals.pooled().products
    sums = products[:, 0, entries]
    covariances = products[:, entries[0], entries] - sums * sums[:, :1] / products[:, 0, :1]
    return covariances / covariances[:, :1]


def mean_slope(inputs: Inputs, study: ErrorProne, size: int, *, corrected: bool = False) -> Array:
    """Give the combination of `size` coefficients that is a covariate's slope at the means of its modifiers.

    For a curve it is the slope of the nearest line. The coefficients are of the terms as measured, unless `corrected`.
    """
    terms = np.eye(size)[study.terms]
    if study.bends:
        assert inputs.model.curve is not None
        slopes = inputs.model.curve.mean_slopes if corrected else nearest_slopes(inputs.totals, study.terms)
        return np.asarray(slopes) @ terms
    if not study.interactions:
        return terms[0]
    total = inputs.totals.pooled()
    return (modifiers(inputs, study) @ total.products[:, :, :1])[..., 0] / total.weight[:, None] @ terms
