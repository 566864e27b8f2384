"""Model-based inference: the delta, zero-variance and Fieller methods.

These take the naive fit and the error model as independent, each with its textbook covariance.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from polars_mecor.fitting.components import Regression
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Component, Linearised
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, join, outer
from polars_mecor.rows.model import Pattern
from polars_mecor.rows.totals import Totals


def delta_covariance(inputs: Inputs, quantity: Linearised, uncertain: Sequence[Component] | None = None) -> Array:
    """Give a quantity's covariance J V J′, with shape (scenario, batch, size, size).

    J is its Jacobian in its components, or only in the `uncertain` ones, and V is their covariance. Components are
    independent unless they share a `stage` and a sample.
    """
    stages: dict[object, list[Component]] = {}
    for component in quantity.components if uncertain is None else uncertain:
        # A component with no stage is independent of all others.
        key = (component.stage, component.sample) if component.stage else component
        stages.setdefault(key, []).append(component)
    total = np.zeros(quantity.value.shape + quantity.value.shape[-1:])
    for components in stages.values():
        first = components[0]
        if first.stage is None or (len(components) == 1 and isinstance(first, Regression)):
            covariance = first.covariance
        else:
            covariance = _normal_theory(components, inputs.samples[first.sample or 0])
        jacobian = quantity.jacobian(components)
        total += jacobian @ covariance @ jacobian.mT
    return total


def _normal_theory(components: Sequence[Component], totals: Totals) -> Array:
    """Give the joint covariance of components that share rows, if z is normal within each pattern.

    A row's influence on one element is a product a b of two variables, and on another c d. Each row then adds

        Cov(a b, c d) = E[a c] E[b d] + E[a d] E[b c] − 2 E[a] E[b] E[c] E[d],

    where the means are over its pattern. The result has shape (batch, size, size), for the components' total size.
    """
    total = np.zeros(1)
    for pattern, sums in totals.sums.items():
        a, b = _stacked_factors(components, totals, pattern)
        n = sums.weight[:, None, None]
        moments = sums.products / np.where(n > 0, n, 1)
        alike = (a @ moments @ a.mT) * (b @ moments @ b.mT)
        crossed = a @ moments @ b.mT
        of_means = apply(a, moments[:, 0]) * apply(b, moments[:, 0])
        total = total + n * (alike + crossed * crossed.mT - 2 * outer(of_means, of_means))
    return total


def _stacked_factors(components: Sequence[Component], totals: Totals, pattern: Pattern) -> tuple[Array, Array]:
    """Stack the variables a and b of each component's influence. They are 0 if it is not fitted on the pattern."""
    all_a, all_b = [], []
    for component in components:
        shape = (totals.batch, component.value.shape[-1], len(totals.layout.entries))
        a, b = component.factors(pattern) if pattern in component.patterns else (np.zeros(1), np.zeros(1))
        all_a.append(np.broadcast_to(a, shape))
        all_b.append(np.broadcast_to(b, shape))
    return join(all_a, axis=-2), join(all_b, axis=-2)


def fieller(
    naive: Array, naive_variance: Array, slope: Array, slope_variance: Array, alpha: float
) -> tuple[Array, Array]:
    """Give Fieller's limits for the ratio β* / λ. They are the ends of the set of b with

        (β* − b λ)² ≤ z² (Var β* + b² Var λ),

    where β* is the `naive` coefficient, λ the calibration's `slope`, and z the normal quantile at 1 − alpha / 2. The
    arrays broadcast together. The limits are infinite when λ is not clearly other than 0.
    """
    z = ndtri(1 - alpha / 2)
    denominator = slope**2 - z**2 * slope_variance
    half_width = z * np.sqrt(naive_variance * denominator + naive**2 * slope_variance)
    low = np.where(denominator > 0, (naive * slope - half_width) / denominator, -np.inf)
    high = np.where(denominator > 0, (naive * slope + half_width) / denominator, np.inf)
    return low, high
