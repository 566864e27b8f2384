"""Linear combinations of an estimate, each with the same kind of interval."""

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import diagonal
from polars_mecor.core.inference.intervals import Estimate, percentile, pooled, widened
from polars_mecor.core.inference.unseen import at_least


def combined(estimate: Estimate, weights: Array, alpha: float) -> Estimate:
    """Estimate the combinations whose `weights` have shape (combinations, terms).

    If the estimate has only limits, and no covariance or draws, each must be a multiple of one term.
    """
    with np.errstate(all="ignore"):
        estimates = [
            at_least(_combination(estimate, np.flatnonzero(row), row[row != 0], alpha), _least(estimate, row), alpha)
            for row in weights
        ]
    value, low, high, std_error, df = (
        np.concatenate([np.broadcast_to(getattr(one, name), one.value.shape) for one in estimates], axis=-1)
        for name in ("value", "low", "high", "std_error", "df")
    )
    return Estimate(value, low, high, std_error[..., None] ** 2 * np.eye(len(weights)), df)


def _least(estimate: Estimate, weights: Array) -> Array | None:
    """Give the floor for one combination's variance, as a 1 × 1 matrix, if the estimate has a floor."""
    return None if estimate.least is None else weights[None] @ estimate.least @ weights[:, None]


def _combination(estimate: Estimate, terms: Array, weights: Array, alpha: float) -> Estimate:
    """Estimate one combination of some terms. Those with no weight are left out, as they may be NaN or infinite."""
    column = weights[:, None]
    value = estimate.value[..., terms] @ column
    if estimate.draws is not None:
        interval = percentile(value, estimate.draws[..., terms] @ column, alpha)
        df = np.broadcast_to(estimate.df, estimate.value.shape)[..., terms].min(axis=-1, keepdims=True)
        return interval if np.isinf(df).all() else widened(interval, alpha, df)
    if estimate.covariance is None:
        ends = estimate.low[..., terms] * weights, estimate.high[..., terms] * weights
        return Estimate(value, np.minimum(*ends), np.maximum(*ends))
    parts = []
    for whole, df in estimate.parts or [(estimate.covariance, estimate.df)]:
        covariance = whole[..., terms[:, None], terms]
        # Where a part's degrees of freedom differ by term, take their harmonic mean, by each term's own variance.
        variances = weights**2 * diagonal(covariance)
        over_df = (variances / np.broadcast_to(df, estimate.value.shape)[..., terms]).sum(axis=-1, keepdims=True)
        mean_df = np.where(over_df > 0, variances.sum(axis=-1, keepdims=True) / over_df, np.inf)
        parts.append((column.T @ covariance @ column, mean_df))
    return pooled(value, parts, alpha)
