"""Predict, then debias (Kluger and others 2025), with a bootstrap of the subset alone.

    estimate = θ + ω (Γ − γ)

θ is the statistic of the weighted subset's true values, γ that of its substitutes, and Γ that of all rows'
substitutes. ω is the slope of θ on γ among phase two's resamples, so a useless substitute leaves θ as it is.
"""

from collections.abc import Iterator

import numpy as np
import polars as pl
from scipy.special import stdtr, stdtrit

from polars_mecor.inference.floor import least_error
from polars_mecor.methods.statistic.function import Redrawn
from polars_mecor.methods.statistic.resamples import Resampler
from polars_mecor.numerics.arrays import Array

ROUNDING = 1e-12
"""Draws that differ by less than this share of their size are alike."""
TRIALS = 40
"""How many errors are made up, and how many wild weightings are tried."""
UNSEEN_ERRORS = 2
"""The variance allows for this many more errors than were seen, as Agresti and Coull's interval does."""


def debiased(
    point: Array, draws: Array, unseen: Array, kappa: float, resampler: Resampler, alpha: float
) -> tuple[float, float, float, float, float, float]:
    """Give one statistic's estimate, standard error, t, p-value and limits.

        V = max(Var(θ* − ω γ*) (1 + κ + z² / ν), L) + V₁ + U

    The first term is phase two's, where κ (see `concentration`), z = (Γ − γ) / SD(γ*) and the degrees of freedom ν
    allow for the error in ω. V₁ is phase one's, and `unseen` holds U and L. On each side the limit is the farther of
    Student's and the percentile one, which a statistic with few values needs. `point` holds θ, γ and Γ. `draws` has
    shape (3, draws), and holds θ* and γ* in phase two, and θ* in phase one.
    """
    theta, gamma, whole = point
    n_draws = draws.shape[1]
    true, measured, first = draws - draws.mean(axis=1, keepdims=True)
    df = 1 / (max(1 / resampler.df, kappa / 3) + 1 / n_draws)
    estimate, second, z = theta, draws[0] - theta, 0.0
    if measured.std() > ROUNDING * max(abs(gamma), true.std()) and np.isfinite(whole - gamma):
        omega = (true * measured).mean() / measured.var()
        estimate = theta + omega * (whole - gamma)
        second = second - omega * (draws[1] - gamma)
        z = (whole - gamma) / measured.std()
    first_variance = resampler.first_variance(first.var(ddof=1), true.var(ddof=1), n_draws)
    std_error = np.sqrt(max(second.var(ddof=2) * (1 + kappa + z**2 / df), unseen[1]) + first_variance + unseen[0])

    first_scale = np.sqrt(first_variance / (first.var(ddof=1) or 1))
    drawn = estimate + second + (draws[2] - theta) * first_scale
    low, high = np.quantile(drawn, [alpha / 2, 1 - alpha / 2])
    percentile_p = min(2 * (drawn <= 0).mean(), 2 * (drawn >= 0).mean(), 1)

    half_width = stdtrit(df, 1 - alpha / 2) * std_error
    t = estimate / std_error if std_error > ROUNDING * abs(estimate) else np.nan
    p_value = np.maximum(2 * stdtr(df, -abs(t)), percentile_p)
    return estimate, std_error, t, p_value, min(low, estimate - half_width), max(high, estimate + half_width)


def concentration(changes: Array, resampler: Resampler) -> Array:
    """Give κ = Σ ρ⁴ for each statistic, where ρ² is a unit's share of its variance. For n normal rows κ is 3 / n.

    If a few rows hold most of the variance, as with skewed values, ω fits them too well and the variance is unsure.
    ρ is the correlation of a unit's weight with the `changes` θ* − θ in phase two's B draws, of shape (B, statistics).
    What chance alone adds to ρ⁴ is taken off, and so are two of its sum's standard deviations, √(24 n) / B².
    """
    b, changes = len(changes), np.nan_to_num(changes)
    products, squares = np.zeros((resampler.n_units, changes.shape[1])), np.zeros(resampler.n_units)
    for change, weight in zip(changes, resampler.phase_two(), strict=False):
        moved = np.bincount(resampler.unit, weight - resampler.weight)
        products += moved[:, None] * change
        squares += moved**2
    moves = squares > ROUNDING * squares.max()
    both_squares = np.outer(squares[moves], (changes**2).sum(axis=0))
    shares = products[moves] ** 2 / np.maximum(both_squares, np.finfo(float).tiny)
    total = (shares**2 - 6 * shares / (b + 4) + 3 / ((b + 2) * (b + 4))).sum(axis=0)
    return np.clip(total - 2 * np.sqrt(24 * len(shares)) / b**2, 0, 1) * changes.any(axis=0)


def unseen_variance(
    call: Redrawn,
    theta: Array,
    true: pl.DataFrame,
    measured: pl.DataFrame,
    everyone: pl.DataFrame,
    resampler: Resampler,
) -> Array:
    """Give each statistic's U and L. A substitute that is mostly exact may have errors that the subset lacks.

        U = `UNSEEN_ERRORS` × the mean of (1 − π) δ²

    δ is the change in θ when one validated row, whose chance is π, is given another true value. A statistic that moves
    only in steps, such as the share above a cut, is mostly exact even if the substitute is not. L is its floor, as in
    `inference/floor.py`, from the rows that cross a step when they are given an extreme value.
    """
    generator, weight = np.random.default_rng([resampler.seed, 7]), resampler.weight

    def squares(column: pl.Series, others: pl.Series) -> Iterator[Array]:
        yield np.zeros(len(theta))
        for row in generator.choice(len(column), TRIALS, p=weight / weight.sum()).tolist():
            if len(wrong := others.filter(others != column[row : row + 1])):
                other = wrong.slice(int(generator.integers(len(wrong))), 1)
                changed = true.with_columns(pl.concat([column[:row], other, column[row + 1 :]]))
                yield np.nan_to_num((call(changed, weight) - theta) ** 2) * (1 - resampler.chance[row])

    added, least = np.zeros((2, len(theta)))
    for column in true[measured.columns]:
        others = everyone[column.name].unique().sort()
        if (column == measured[column.name]).sum() > true.height / 2:
            added += UNSEEN_ERRORS * sum(squares(column, others)) / TRIALS
        elif column.dtype.is_numeric():
            values = column.cast(float)
            nudge = pl.Series(generator.random(len(values))) * 1e-5 * values.std()
            nudged = np.array([call(true.with_columns(values + each), weight) for each in (nudge, -nudge)])
            if (in_steps := (nudged == theta).any(axis=0)).any():
                found = np.array(list(squares(column, others[[0, -1]])))
                crossed = (found > (ROUNDING * theta) ** 2).sum(axis=0).clip(1)
                in_steps &= crossed < 0.9 * TRIALS  # Any row moves a statistic of ranks, so it is not mostly exact.
                least = np.maximum(least, in_steps * least_error(np.sqrt(found.sum(axis=0) / crossed)) ** 2)
    return np.column_stack([added, least])


def unmoved(call: Redrawn, theta: Array, draws: Array, true: pl.DataFrame, resampler: Resampler) -> Array:
    """Mark the statistics that no weights change. A median of ratings may stay put in all `draws`, so try wild ones."""
    still = ~(abs(draws - theta) > ROUNDING * abs(theta)).any(axis=0) & np.isfinite(theta)
    if not still.any():
        return still
    wild = np.random.default_rng([resampler.seed, 8]).lognormal(0, 5, (TRIALS, true.height))
    tried = np.array([call(true, each * resampler.weight.sum() / each.sum()) for each in wild])
    return still & ~(abs(tried - theta) > ROUNDING * abs(theta)).any(axis=0)
