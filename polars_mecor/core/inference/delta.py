"""Model-based inference: the delta, zero-variance and Fieller methods.

These take the naive fit and the error model as independent, each with its textbook covariance.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import apply, join, outer
from polars_mecor.core.scan.totals import Totals
from polars_mecor.core.stages.components import Regression
from polars_mecor.core.stages.inputs import Inputs
from polars_mecor.core.stages.quantities import Component, Linearised


def delta_covariance(inputs: Inputs, quantity: Linearised, uncertain: Sequence[Component] | None = None) -> Array:
    """J Σ J', over the quantity's components or only those given."""
    stages: dict[object, list[Component]] = {}
    for component in quantity.components if uncertain is None else uncertain:
        stages.setdefault((component.stage, component.sample) if component.stage else component, []).append(component)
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
    """The joint covariance of components that share rows, if z is normal within each pattern.

    A row's influence is a product ab, and Cov(ab, cd) = E[ac] E[bd] + E[ad] E[bc] − 2 E[a] E[b] E[c] E[d].
    """
    total = np.zeros(1)
    for pattern, sums in totals.sums.items():
        sides: tuple[list[Array], list[Array]] = [], []
        for component in components:
            shape = (totals.batch, component.value.shape[-1], len(totals.layout.entries))
            factors = component.factors(pattern) if pattern in component.patterns else (np.zeros(1), np.zeros(1))
            for side, factor in zip(sides, factors, strict=True):
                side.append(np.broadcast_to(factor, shape))
        a, b = (join(side, axis=-2) for side in sides)
        n = sums.weight[:, None, None]
        mean = sums.products / np.where(n > 0, n, 1)
        crossed, product = a @ mean @ b.mT, apply(a, mean[:, 0]) * apply(b, mean[:, 0])
        total = total + n * ((a @ mean @ a.mT) * (b @ mean @ b.mT) + crossed * crossed.mT - 2 * outer(product, product))
    return total


def fieller(
    naive: Array, naive_variance: Array, slope: Array, slope_variance: Array, alpha: float
) -> tuple[Array, Array]:
    """The limits of the b with (β* − b λ)² ≤ z² (Var β* + b² Var λ). Unbounded when λ is not clearly other than 0."""
    z = ndtri(1 - alpha / 2)
    clear = slope**2 - z**2 * slope_variance
    half = z * np.sqrt(naive_variance * clear + naive**2 * slope_variance)
    return np.where(clear > 0, (naive * slope - half) / clear, -np.inf), np.where(
        clear > 0, (naive * slope + half) / clear, np.inf
    )
