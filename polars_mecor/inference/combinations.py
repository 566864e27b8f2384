"""Linear combinations of an estimate, each with the same kind of interval, and the test that several terms are 0."""

from dataclasses import replace

import numpy as np
from scipy.special import fdtrc

from polars_mecor.inference.floor import at_least
from polars_mecor.inference.intervals import NORMAL_DF, Estimate, as_ratio, percentile, pooled, widened
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, diagonal, dot, invert


def combined(estimate: Estimate, weights: Array, alpha: float) -> Estimate:
    """Estimate combinations c′β of the coefficients β, whose `weights` c have shape (combinations, terms).

    Each is an estimate of its own, so the result's arrays have shape (scenario, group, combination, 1). If the estimate
    has only limits, and no covariance or draws, each must be a multiple of one term.
    """
    least, denominator = estimate.least, estimate.denominator
    if estimate.seen:
        estimate = replace(estimate.seen, draws=estimate.draws, parts=estimate.parts)
    with np.errstate(all="ignore"):
        value = _mixed(estimate.value, weights)[..., None]
        if estimate.draws is not None:
            result = _from_draws(estimate, value, weights, alpha)
        elif estimate.covariance is not None:
            parts = [_part(*part, weights) for part in estimate.parts or [(estimate.covariance, estimate.df)]]
            result = pooled(value, parts, alpha)
            if denominator:
                result = as_ratio(result, _mixed(denominator[0], weights)[..., None], denominator[1][..., None])
        else:
            ends = _mixed(estimate.low, weights)[..., None], _mixed(estimate.high, weights)[..., None]
            result = Estimate(value, np.minimum(*ends), np.maximum(*ends))
        return at_least(result, least, alpha, weights)


def joint_test(estimate: Estimate, terms: list[int], absent: Array) -> tuple[Array, Array]:
    """Give Wald's statistic W for the hypothesis that some terms are all 0, and its p-value. Shapes (scenario, group).

        W = b′ V⁻¹ b,    F = W (ν − k + 1) / (ν k),    on k and ν − k + 1 degrees of freedom.

    b has the k coefficients, less any that are marked as `absent` by (group, term). V is their covariance, and ν is the
    harmonic mean of their degrees of freedom. F is Hotelling's, which allows for the noise in V.
    """
    assert estimate.covariance is not None
    absent = absent[:, terms]
    value, size = np.where(absent, 0, estimate.value[..., terms]), (~absent).sum(axis=-1)
    by_term = np.broadcast_to(estimate.df, estimate.value.shape)[..., terms]
    with np.errstate(all="ignore"):
        df = np.minimum(size / np.where(absent, 0, 1 / by_term).sum(axis=-1), NORMAL_DF)
        inverse, singular = invert(estimate.covariance[..., terms, :][..., terms], absent)
        statistic = np.where(singular | (size == 0), np.nan, dot(value, apply(inverse, value)))
        left = np.maximum(df - size + 1, 1)
        return statistic, fdtrc(size, left, statistic * left / (df * size))


def of_group(estimate: Estimate, group: int) -> Estimate:
    """Keep one group of an estimate, as an axis of length 1."""
    shape = estimate.value.shape

    def own(values: Array | float, *trailing: int) -> Array:
        return np.broadcast_to(values, (*shape, *trailing))[:, group, None]

    return Estimate(
        value=own(estimate.value),
        low=own(estimate.low),
        high=own(estimate.high),
        covariance=None if estimate.covariance is None else own(estimate.covariance, shape[-1]),
        df=own(estimate.df),
        draws=None if estimate.draws is None else estimate.draws[:, group, None],
        parts=[(own(covariance, shape[-1]), own(df)) for covariance, df in estimate.parts],
        least=estimate.least and estimate.least.of_group(group),
        seen=estimate.seen and of_group(estimate.seen, group),
        denominator=estimate.denominator and (own(estimate.denominator[0]), own(estimate.denominator[1])[..., :1]),
    )


def _mixed(values: Array, weights: Array) -> Array:
    """Combine the last axis by each row of weights. A term with no weight is left out, as it may be NaN or infinite."""
    finite = np.isfinite(values)
    total = np.where(finite, values, 0) @ weights.T
    for term in np.flatnonzero(~finite.reshape(-1, finite.shape[-1]).all(axis=0)):
        counted = ~finite[..., term, None] & (weights[:, term] != 0)
        total = total + np.where(counted, values[..., term, None] * weights[:, term], 0)
    return total


def _variances(covariance: Array, weights: Array) -> Array:
    """Give each combination's variance c′ V c, from V of shape (..., terms, terms) to (..., combinations, 1, 1)."""
    by_term = np.where(weights.T != 0, _mixed(covariance, weights) * weights.T, 0)
    return by_term.sum(axis=-2)[..., None, None]


def _part(covariance: Array, df: Array | float, weights: Array) -> tuple[Array, Array]:
    """Give the combinations' variances from one independent part V of a covariance, and their degrees of freedom.

    Where the degrees of freedom νⱼ differ by term j, a combination c has Σ cⱼ² Vⱼⱼ / Σ (cⱼ² Vⱼⱼ / νⱼ).
    """
    over_df = _mixed(diagonal(covariance) / df, weights**2)
    mean_df = np.where(over_df > 0, _mixed(diagonal(covariance), weights**2) / over_df, np.inf)
    return _variances(covariance, weights), mean_df[..., None]


def _from_draws(estimate: Estimate, value: Array, weights: Array, alpha: float) -> Estimate:
    """Give percentile intervals, widened for the fewest degrees of freedom among each combination's terms."""
    assert estimate.draws is not None
    draws = _mixed(estimate.draws, weights).mT[..., None]
    flat = percentile(value.reshape(-1, *value.shape[2:]), draws.reshape(-1, *draws.shape[2:]), alpha)
    assert flat.covariance is not None
    low, high, variance = (each.reshape(value.shape) for each in (flat.low, flat.high, flat.covariance))
    interval = replace(flat, value=value, low=low, high=high, covariance=variance[..., None], draws=draws)
    by_term = np.broadcast_to(estimate.df, estimate.value.shape)[..., None, :]
    df = np.where(weights != 0, by_term, np.inf).min(axis=-1, keepdims=True)
    return interval if np.isinf(df).all() else widened(interval, alpha, df)
