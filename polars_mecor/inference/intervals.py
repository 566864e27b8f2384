"""Estimates with their uncertainty."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from polars_mecor.inference.reach import Reach
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import diagonal
from polars_mecor.numerics.unthreaded import matmul

NORMAL_DF = 1e7
"""Beyond this many degrees of freedom, t is normal to six digits."""


@dataclass
class Estimate:
    """Estimates with their intervals. Arrays have shape (scenario, group, size), and NaN where undefined."""

    value: Array
    low: Array
    high: Array
    covariance: Array | None = None
    df: Array | float = np.inf
    draws: Array | None = None
    """Bootstrap estimates, shape (scenario, group, draw, size). NaN where a draw failed."""
    parts: Sequence[tuple[Array, Array | float]] = ()
    """Independent parts of the covariance before any floor, with their variances' degrees of freedom."""
    least: Reach | None = None
    """The floor for these intervals, because errors of a known size may have gone unseen."""
    seen: "Estimate | None" = None
    """The estimate before that floor, less its parts and its draws."""
    denominator: tuple[Array, Array] | None = None
    """The arguments of `as_ratio`, if these are limits for a ratio."""

    @property
    def std_error(self) -> Array:
        if self.covariance is None:
            return np.full_like(self.value, np.nan)
        return np.where(np.isnan(self.value), np.nan, np.sqrt(np.maximum(diagonal(self.covariance), 0)))

    @property
    def statistic(self) -> Array:
        with np.errstate(all="ignore"):
            return self.value / self.std_error

    @property
    def p_value(self) -> Array:
        return 2 * stdtr(self.df, -abs(self.statistic))


def wald(value: Array, covariance: Array, alpha: float, df: Array | float = np.inf) -> Estimate:
    """Give the intervals β ± t √V, where t is the quantile at 1 − alpha / 2 on `df` degrees of freedom.

    The `value` β has shape (..., size). V is the diagonal of the `covariance`, which has shape (..., size, size).
    """
    df = np.where(np.less(df, NORMAL_DF), df, np.inf)
    quantile = np.where(np.isinf(df), ndtri(1 - alpha / 2), stdtrit(df, 1 - alpha / 2))
    half_width = quantile * np.sqrt(np.maximum(diagonal(covariance), 0))
    return Estimate(value, value - half_width, value + half_width, covariance, df)


def pooled(value: Array, parts: Sequence[tuple[Array, Array | float]], alpha: float) -> Estimate:
    """Add up independent parts of a covariance, and give Wald intervals with Satterthwaite's degrees of freedom.

        V = Σₖ Vₖ,    ν = V² / Σₖ (Vₖ² / νₖ)

    Part k is a covariance Vₖ of shape (..., size, size) with its νₖ. Each variance on the diagonal gets its own ν.
    """
    covariance = reduce(np.add, [part for part, _ in parts])
    shares = [(diagonal(part) / diagonal(covariance)) ** 2 / df for part, df in parts]
    estimate = wald(value, covariance, alpha, 1 / reduce(np.add, shares))
    kept = [(part, df) for part, df in parts if part.any()]
    return replace(estimate, parts=kept) if len(kept) > 1 else estimate


def from_changes(changes: Array, n: Array | None = None) -> tuple[Array, Array]:
    """Give the covariance from the change d that each of n independent rows or clusters makes to the estimates.

        V = Σ d d′,    ν = 2 (Σ d²)² / (n Var(d²))

    ν is Satterthwaite's degrees of freedom for each variance, kept from 1 to n − 1. It is small when a few changes hold
    most of the variance. `changes` has shape (..., n, size), V has (..., size, size), and ν has (..., size). If
    some changes are zeros that only pad the array, give `n`, with shape (..., 1).
    """
    squares, count = changes**2, changes.shape[-2] if n is None else n
    total = squares.sum(axis=-2)
    variance_of_variance = (squares**2).sum(axis=-2) - total**2 / count
    df = np.where(variance_of_variance > 0, 2 * total**2 / variance_of_variance, np.inf)
    return matmul(changes.mT, changes), np.clip(df, 1, count - 1)


def percentile(value: Array, draws: Array, alpha: float) -> Estimate:
    """Give the quantiles and covariance of the draws that succeeded. An infinite one counts in the quantiles alone.

    `value` has shape (scenario, group, size), and `draws` (scenario, group, draw, size), with NaN for a failure.
    """
    succeeded = ~np.isnan(draws).any(axis=-1, keepdims=True)
    finite = succeeded & np.isfinite(draws)
    n_succeeded = succeeded.sum(axis=2, keepdims=True)
    n_finite = finite.sum(axis=2, keepdims=True)
    deviations = np.where(finite, draws - np.where(finite, draws, 0).sum(axis=2, keepdims=True) / n_finite, 0)
    ordered = np.sort(np.where(succeeded, draws, np.nan), axis=2)

    def quantile(share: float) -> Array:
        """Interpolate between the ordered draws. NumPy's own function would give NaN beside an infinite one."""
        place = np.maximum(n_succeeded - 1, 0) * share
        below, above = (
            np.take_along_axis(ordered, side(place).astype(np.intp), axis=2) for side in (np.floor, np.ceil)
        )
        between = np.where(np.isinf(below) | (above == below), below, below + (above - below) * (place % 1))
        return np.where(n_succeeded > 1, between, np.nan)[:, :, 0]

    df = np.where(n_finite > 1, n_finite - 1, np.nan)
    covariance = matmul(deviations.mT, deviations) / np.sqrt(df.mT * df)
    return Estimate(value, quantile(alpha / 2), quantile(1 - alpha / 2), covariance, draws=draws)


def widened(estimate: Estimate, alpha: float, df: Array) -> Estimate:
    """Move each limit L of an estimate β to β + (L − β) t / z, for a variance that has few degrees of freedom.

    t and z are the quantiles at 1 − alpha / 2 of Student's distribution on `df`, and of the normal.
    """
    factor = stdtrit(df, 1 - alpha / 2) / ndtri(1 - alpha / 2)
    low, high = (estimate.value + (limit - estimate.value) * factor for limit in (estimate.low, estimate.high))
    return replace(estimate, low=low, high=high, df=np.broadcast_to(df, estimate.value.shape))


def as_ratio(estimate: Estimate, covariance: Array, variance: Array) -> Estimate:
    """Stretch Wald intervals β ± t √V to hold each β + u with u² ≤ t² (V − 2 u C + u² S), which are Fieller's.

    C is the `covariance` of β with log D, and S is the `variance` of log D. If D may be 0, a limit is infinite.
    """
    half_width = estimate.high - estimate.value
    t_squared = (half_width / estimate.std_error) ** 2
    lean = t_squared * covariance / half_width
    discriminant = lean**2 + 1 - t_squared * variance
    below, above = (
        half_width / np.where(discriminant < 0, 0, np.fmin(np.maximum(np.sqrt(discriminant) + side * lean, 0), 1))
        for side in (-1, 1)
    )
    return replace(
        estimate, low=estimate.value - below, high=estimate.value + above, denominator=(covariance, variance)
    )


def _combined(estimates: Sequence[Estimate], join: Callable[[list[Array]], Array]) -> Estimate:
    """Join estimates field by field. Contrasts can do without the parts of a covariance, which differ in number.

    Any floor is that of the first estimate, which they all share.
    """

    def joined(name: str) -> Array | None:
        values = [getattr(each, name) for each in estimates]
        return None if any(each is None for each in values) else join(values)

    df = join([np.broadcast_to(each.df, each.value.shape) for each in estimates])
    value, low, high = (join([getattr(each, name) for each in estimates]) for name in ("value", "low", "high"))
    estimate = Estimate(value, low, high, joined("covariance"), df, joined("draws"))
    if (least := estimates[0].least) is None:
        return estimate
    return replace(estimate, least=least, seen=_combined([each.seen or each for each in estimates], join))


def by_scenario(estimates: Sequence[Estimate]) -> Estimate:
    """Join estimates of one scenario each."""
    return estimates[0] if len(estimates) == 1 else _combined(estimates, np.concatenate)


def either(marked: Array, first: Estimate, second: Estimate) -> Estimate:
    """Take the `marked` groups from one estimate, and the others from another."""
    if marked.all():
        return first
    return _combined([first, second], lambda both: np.where(marked.reshape(-1, *[1] * (both[0].ndim - 2)), *both))
