"""A row's log-likelihood when its linear predictor is normal: ℓ(μ, v) = log E f(y | μ + s t), with s² = v.

Its derivatives are means over the distribution of t given y. With r = ∂ log f / ∂η and c = r² + ∂r / ∂η,

    ℓ_μ = E r,   ℓ_s = E r t,   ℓ_μμ = E c − ℓ_μ²,   ℓ_μs = E c t − ℓ_μ ℓ_s,   ℓ_ss = E c t² − ℓ_s².

The means are Gauss–Hermite sums. A row's number of nodes depends on that row alone, so no result depends on how the
rows are divided.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import TypeAlias

import numpy as np
from scipy.special import roots_hermitenorm, wrightomega

from polars_mecor.core.algebra.arrays import Array

Slopes: TypeAlias = tuple[Array, list[Array], list[list[Array]]]
"""Each row's log-likelihood, with its first and second derivatives in a few indices."""
RowAverage: TypeAlias = Callable[[Array, Array, Array], Slopes]
"""From the outcome, μ and v. The indices are μ and v."""

NODES = np.array([3, 8, 12, 16, 24, 32, 48, 64, 128, 256, 1024, 4096])
WIDEST = np.array([0.003, 0.55, 0.9, 1.15, 1.5, 1.8, 2.25, 2.6, 3.8, 5.5, 11])
"""The largest s at which each rule but the last gives a logistic row's ℓ to about seven decimals."""
LEAST_VARIANCE = 1e-10
BLOCK_CELLS = 24_000


@cache
def _rule(size: int) -> tuple[Array, Array]:
    """The nodes that matter, as a column, and their weights times 1, t and t²."""
    nodes, weights = roots_hermitenorm(size)
    kept = abs(nodes) < 10
    return nodes[kept, None], weights[kept] / weights.sum() * nodes[kept] ** np.arange(3)[:, None]


def _blocks(width: Array) -> Iterator[tuple[Array | slice, Array, Array]]:
    """Rows that share a rule, few enough to stay in the cache, with that rule."""
    width = np.nan_to_num(width, posinf=0)
    low, high = WIDEST.searchsorted([width.min(), width.max()])
    rung = WIDEST.searchsorted(width) if low < high else None
    for each in range(low, high + 1):
        rows = None if rung is None else np.flatnonzero(rung == each)
        nodes, weights = _rule(int(NODES[each]))
        step = BLOCK_CELLS // len(nodes)
        for start in range(0, len(width if rows is None else rows), step):
            yield slice(start, start + step) if rows is None else rows[start : start + step], nodes, weights


def _flat(outcome: Array, mean: Array, variance: Array) -> list[Array]:
    spread = np.sqrt(np.maximum(variance, LEAST_VARIANCE))
    return [each.ravel() for each in np.broadcast_arrays(outcome, mean, spread)]


def _in_variance(shape: tuple[int, ...], log_likelihood: Array, s: Array, r: Array, c: Array) -> Slopes:
    """From the means of r × (1, t) and of c × (1, t, t²)."""
    half = 0.5 / s
    in_v = r[1] * half
    found = (
        log_likelihood,
        r[0],
        in_v,
        c[0] - r[0] ** 2,
        (c[1] - r[0] * r[1]) * half,
        (c[2] - r[1] ** 2 - 2 * in_v) * half**2,
    )
    log_likelihood, mu, v, mu_mu, mu_v, v_v = (each.reshape(shape) for each in found)
    return log_likelihood, [mu, v], [[mu_mu, mu_v], [mu_v, v_v]]


def logistic(outcome: Array, mean: Array, variance: Array) -> Slopes:
    """If p is the chance of what was observed, f r = ±(p − p²) and f c = p − 3p² + 2p³."""
    y, mu, s = _flat(outcome, mean, variance)
    sign = 2 * y - 1
    against = np.stack([-sign * mu, -s])
    sums = np.empty((3, 3, len(y)))
    for rows, nodes, weights in _blocks(s):
        chance = np.hstack([np.ones_like(nodes), nodes]) @ against[:, rows]
        np.exp(chance, out=chance)
        chance += 1
        np.reciprocal(chance, out=chance)
        power = chance * chance
        sums[0][:, rows], sums[1][:, rows] = weights @ chance, weights @ power
        power *= chance
        sums[2][:, rows] = weights @ power
    total = sums[0, 0]
    r, c = (sums[0, :2] - sums[1, :2]) / total, (sums[0] - 3 * sums[1] + 2 * sums[2]) / total
    r[0] *= sign
    c[1] *= sign
    return _in_variance(mean.shape, np.log(total), s, r, c)


def poisson(outcome: Array, mean: Array, variance: Array) -> Slopes:
    """A large count confines t, so the rule is centred on t's mode and scaled to its curvature (Liu and Pierce 1994).

    At the mode, s² exp(η) is Wright's ω of log s² + μ + s² y.
    """
    y, mu, s = _flat(outcome, mean, variance)
    omega = wrightomega(2 * np.log(s) + mu + s**2 * y)
    mode, scale = s * y - omega / s, 1 / np.sqrt(1 + omega)
    predictor, width = mu + s * mode, s * scale
    rate = np.exp(predictor)
    powers = np.stack([rate, y * width - mode * scale, (1 - scale**2) / 2])
    total, r, c = np.empty(len(y)), np.empty((2, len(y))), np.empty((3, len(y)))
    # exp(−exp(η)) falls faster than a logistic curve, and takes as many nodes as one twice as wide.
    for rows, nodes, weights in _blocks(2 * width):
        expected = np.exp(nodes * width[rows])
        expected *= rate[rows]
        density = nodes ** np.arange(3) @ powers[:, rows]
        density -= expected
        np.exp(density, out=density)
        total[rows] = weights[0] @ density
        residual = y[rows] - expected
        expected *= density
        density *= residual
        r[:, rows] = weights[:2] @ density
        density *= residual
        density -= expected
        c[:, rows] = weights @ density
    r /= total
    c /= total
    r[1] = mode * r[0] + scale * r[1]
    c[2] = mode**2 * c[0] + scale * (2 * mode * c[1] + scale * c[2])
    c[1] = mode * c[0] + scale * c[1]
    return _in_variance(mean.shape, y * predictor - rate - mode**2 / 2 + np.log(scale * total), s, r, c)


def normal(outcome: Array, mean: Array, variance: Array, log_dispersion: Array) -> Slopes:
    """The outcome is normal with variance σ² + v, where v is held fixed. There is a third index, log σ²."""
    dispersion = np.exp(log_dispersion)
    precision = np.broadcast_to(1 / (dispersion + variance), mean.shape)
    mu, share, zero = (outcome - mean) * precision, dispersion * precision, np.zeros(mean.shape)
    squared = mu * (outcome - mean)
    third = (squared - 1) * share / 2
    last = [-mu * share, zero, (0.5 - squared) * share**2 + third]
    return (np.log(precision) - squared) / 2, [mu, zero, third], [[-precision, zero, last[0]], [zero] * 3, last]
