"""A row's log-likelihood when its linear predictor η is normal, with mean μ and variance v = s²:

    ℓ(μ, v) = log E f(y | η),    η = μ + s t,    t ~ N(0, 1),

where f is the density of the outcome y. Its derivatives are means over the distribution of t given y. With r = ∂ log f
/ ∂η and c = r² + ∂r / ∂η,

    ℓ_μ = E r,   ℓ_s = E r t,   ℓ_μμ = E c − ℓ_μ²,   ℓ_μs = E c t − ℓ_μ ℓ_s,   ℓ_ss = E c t² − ℓ_s².

The means are Gauss–Hermite sums. A row's number of nodes depends on that row alone, so no result depends on how the
rows are divided. y, μ and v broadcast to the shape of μ, which every result has.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import roots_hermitenorm, wrightomega

from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.unthreaded import matmul


class RowDerivatives(NamedTuple):
    """Each row's log-likelihood, with its first and second derivatives in a few indices, such as μ and v."""

    log_likelihood: Array
    first: list[Array]
    second: list[list[Array]]


RowAverage: TypeAlias = Callable[[Array, Array, Array], RowDerivatives]
"""Gives each row's derivatives from its outcome, μ and v. The indices are μ and v."""

NODES = np.array([3, 8, 12, 16, 24, 32, 48, 64, 128, 256, 1024, 4096])
"""The number of nodes in each Gauss–Hermite rule."""
LARGEST_SD = np.array([0.003, 0.55, 0.9, 1.15, 1.5, 1.8, 2.25, 2.6, 3.8, 5.5, 11])
"""The largest s at which each rule but the last gives a logistic row's ℓ to about seven decimals."""
LEAST_VARIANCE = 1e-10
"""A smaller v is raised to this, since its derivatives are found by dividing by s."""
BLOCK_CELLS = 24_000
"""The most nodes × rows that are worked on at once, so that they stay in the cache."""


@cache
def _rule(size: int) -> tuple[Array, Array]:
    """Give the nodes of a rule that matter, as a column, and their weights times 1, t and t²."""
    nodes, weights = roots_hermitenorm(size)
    kept = abs(nodes) < 10
    return nodes[kept, None], weights[kept] / weights.sum() * nodes[kept] ** np.arange(3)[:, None]


def _blocks(width: Array) -> Iterator[tuple[Array | slice, Array, Array]]:
    """Split the rows into blocks that share a rule and stay in the cache. Give each with its nodes and weights."""
    width = np.nan_to_num(width, posinf=0)
    lowest, highest = LARGEST_SD.searchsorted([width.min(), width.max()])
    rule_of_row = LARGEST_SD.searchsorted(width) if lowest < highest else None
    for rule in range(lowest, highest + 1):
        nodes, weights = _rule(int(NODES[rule]))
        step = BLOCK_CELLS // len(nodes)
        if rule_of_row is None:  # One rule serves all rows, so slices will do, and they copy nothing.
            for start in range(0, len(width), step):
                yield slice(start, start + step), nodes, weights
        else:
            rows = np.flatnonzero(rule_of_row == rule)
            for start in range(0, len(rows), step):
                yield rows[start : start + step], nodes, weights


def _flat_with_sd(outcome: Array, mean: Array, variance: Array) -> list[Array]:
    """Give y, μ and s as flat arrays of one length."""
    sd = np.sqrt(np.maximum(variance, LEAST_VARIANCE))
    return [each.ravel() for each in np.broadcast_arrays(outcome, mean, sd)]


def _in_variance(shape: tuple[int, ...], log_likelihood: Array, s: Array, r: Array, c: Array) -> RowDerivatives:
    """Turn the means of r × (1, t) and of c × (1, t, t²) into the derivatives in μ and v = s².

        ℓ_v = ℓ_s / 2s,    ℓ_μv = ℓ_μs / 2s,    ℓ_vv = (ℓ_ss − 2 ℓ_v) / 4s²

    `r` has shape (2, rows) and `c` (3, rows). The results are given the `shape`.
    """
    ds_dv = 0.5 / s
    in_v = r[1] * ds_dv
    mu_mu = (c[0] - r[0] ** 2).reshape(shape)
    mu_v = ((c[1] - r[0] * r[1]) * ds_dv).reshape(shape)
    v_v = ((c[2] - r[1] ** 2 - 2 * in_v) * ds_dv**2).reshape(shape)
    first = [r[0].reshape(shape), in_v.reshape(shape)]
    return RowDerivatives(log_likelihood.reshape(shape), first, [[mu_mu, mu_v], [mu_v, v_v]])


def logistic(outcome: Array, mean: Array, variance: Array) -> RowDerivatives:
    """Average a logistic row's likelihood over its normal linear predictor.

    If p is the chance of what was observed, f r = ±(p − p²) and f c = p − 3p² + 2p³.
    """
    y, mu, s = _flat_with_sd(outcome, mean, variance)
    sign = 2 * y - 1
    # The log odds against what was observed, as a line in t. For an outcome of 0, t is mirrored.
    against = np.stack([-sign * mu, -s])
    sums = np.empty((3, 3, len(y)))  # Of (p, p², p³) × (1, t, t²).
    for rows, nodes, weights in _blocks(s):
        chance = matmul(np.hstack([np.ones_like(nodes), nodes]), against[:, rows])
        np.exp(chance, out=chance)
        chance += 1
        np.reciprocal(chance, out=chance)
        power = chance * chance
        sums[0][:, rows], sums[1][:, rows] = matmul(weights, chance), matmul(weights, power)
        power *= chance
        sums[2][:, rows] = matmul(weights, power)
    total = sums[0, 0]
    r = (sums[0, :2] - sums[1, :2]) / total
    c = (sums[0] - 3 * sums[1] + 2 * sums[2]) / total
    r[0] *= sign
    c[1] *= sign
    return _in_variance(mean.shape, np.log(total), s, r, c)


def poisson(outcome: Array, mean: Array, variance: Array) -> RowDerivatives:
    """Average a Poisson row's likelihood over its normal linear predictor.

    A large count confines t, so the rule is centred on t's mode and scaled to its curvature (Liu and Pierce 1994).
    At the mode, s² exp(η) is Wright's ω of log s² + μ + s² y.
    """
    y, mu, s = _flat_with_sd(outcome, mean, variance)
    omega = wrightomega(2 * np.log(s) + mu + s**2 * y)
    mode = s * y - omega / s
    scale = 1 / np.sqrt(1 + omega)
    # With t = mode + scale × u, the linear predictor is predictor + width × u.
    predictor, width = mu + s * mode, s * scale
    rate = np.exp(predictor)
    polynomial = np.stack([rate, y * width - mode * scale, (1 - scale**2) / 2])
    total, r, c = _poisson_means(y, rate, width, polynomial)
    # Turn the means with powers of u into those with powers of t.
    r[1] = mode * r[0] + scale * r[1]
    c[2] = mode**2 * c[0] + scale * (2 * mode * c[1] + scale * c[2])
    c[1] = mode * c[0] + scale * c[1]
    return _in_variance(mean.shape, y * predictor - rate - mode**2 / 2 + np.log(scale * total), s, r, c)


def _poisson_means(y: Array, rate: Array, width: Array, polynomial: Array) -> tuple[Array, Array, Array]:
    """Integrate over the nodes u, and give the integral and the means of r × (1, u) and of c × (1, u, u²).

    The expected count is rate × exp(width × u). The log of the integrand is a `polynomial` in u, less that count.
    """
    total, r, c = np.empty(len(y)), np.empty((2, len(y))), np.empty((3, len(y)))
    # exp(−exp(η)) falls faster than a logistic curve, and takes as many nodes as one twice as wide.
    for rows, nodes, weights in _blocks(2 * width):
        expected = np.exp(nodes * width[rows])
        expected *= rate[rows]
        density = matmul(nodes ** np.arange(3), polynomial[:, rows])
        density -= expected
        np.exp(density, out=density)
        total[rows] = matmul(weights[0], density)
        # In place, the density becomes density × r, and then density × c, where c = r² − expected.
        residual = y[rows] - expected
        expected *= density
        density *= residual
        r[:, rows] = matmul(weights[:2], density)
        density *= residual
        density -= expected
        c[:, rows] = matmul(weights, density)
    r /= total
    c /= total
    return total, r, c


def normal(outcome: Array, mean: Array, variance: Array, log_dispersion: Array) -> RowDerivatives:
    """Give the log-likelihood of a normal outcome with variance σ² + v, which needs no quadrature.

        ℓ = −(log(σ² + v) + (y − μ)² / (σ² + v)) / 2

    Here v is taken as known, and the second index is d = log σ².
    """
    dispersion = np.exp(log_dispersion)
    precision = 1 / (dispersion + variance)
    share = dispersion * precision
    in_mu = (outcome - mean) * precision
    squared_z = in_mu * (outcome - mean)
    in_d = (squared_z - 1) * share / 2
    mu_d = -in_mu * share
    d_d = (0.5 - squared_z) * share**2 + in_d
    return RowDerivatives((np.log(precision) - squared_z) / 2, [in_mu, in_d], [[-precision, mu_d], [mu_d, d_d]])
