"""The stacked sandwich.

A row moves every component that is fitted on it, and so the estimate, by J × its scores. The covariance is the sum of
the squares of these moves, so it allows for stages that share rows and for unequal variances. Scores are corrected for
leverage, as in HC3, which brings the result close to the delete-one jackknife.

A small validation subset can hold most of the variance, so intervals use t, with Satterthwaite's degrees of freedom
over the pools: the subset, the other rows and each external sample. A pool has its rows less the terms, divided by
1 + Σ κ s² / 2 where estimated variances, whose scores have excess kurtosis κ, make up shares s of its part.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import diagonal
from polars_mecor.core.algebra.unthreaded import matmul
from polars_mecor.core.inference.clusters.driver import cluster_covariances
from polars_mecor.core.inference.delta import delta_covariance
from polars_mecor.core.inference.fitted import Fitted
from polars_mecor.core.inference.intervals import Estimate, pooled
from polars_mecor.core.inference.refits import Refitted
from polars_mecor.core.inference.scores import Scores
from polars_mecor.core.inference.subsets import jackknifed
from polars_mecor.core.model import Pattern


def sandwich(fitted: Fitted, names: list[str], alpha: float) -> dict[str, Estimate]:
    """Estimate some targets, with a covariance that adds up a part from each sample and one from any given values."""
    quantities = {name: fitted.linearised[name] for name in names}
    components = list(dict.fromkeys(component for quantity in quantities.values() for component in quantity.components))
    given = [component for component in components if component.sample is None]
    parts: dict[str, list[tuple[Array, Array | float]]] = {
        name: [(delta_covariance(fitted.inputs, quantity, given), np.inf)] for name, quantity in quantities.items()
    }
    for number in range(len(fitted.samples)):
        scores = Scores([component for component in components if component.sample == number])
        if scores.components:
            for name, part in _parts_of_sample(fitted, number, scores, names):
                parts[name].append(part)

    estimates = {name: pooled(quantity.value, parts[name], alpha) for name, quantity in quantities.items()}
    # The parts serve contrasts, which are only of the coefficients.
    return {name: each if name == "coefficients" else replace(each, parts=()) for name, each in estimates.items()}


def _parts_of_sample(
    fitted: Fitted, number: int, scores: Scores, names: list[str]
) -> Iterator[tuple[str, tuple[Array, Array]]]:
    """Give one sample's independent parts: each a target's name, with a covariance and its degrees of freedom."""
    sample = fitted.samples[number]
    if sample.cluster_group is not None:
        yield from cluster_covariances(fitted.inputs, sample, Refitted(fitted, scores, names)).items()
        return
    products = fitted.scan(number, partial(scores.products, sample.totals.batch))
    if subset := fitted.correction.jackknifed:
        done, jackknife = jackknifed(fitted, subset, names)
        for pattern in subset:
            products[pattern][done] = 0  # The jackknife stands for these rows' scores.
        yield from jackknife.items()
    for name in names:
        for part in _by_pool(fitted, number, scores, products, scores.jacobian(fitted.linearised[name])):
            yield name, part


def _by_pool(
    fitted: Fitted, number: int, scores: Scores, products: dict[Pattern, Array], jacobian: Array
) -> Iterator[tuple[Array, Array]]:
    """Give each pool's part of the covariance, and its degrees of freedom."""
    totals = fitted.inputs.samples[number]
    # External data on an outcome fit only a line.
    n_terms = 2 if number and fitted.inputs.model.error_in_outcome else (~fitted.inputs.absent[number]).sum(axis=-1)
    kurtosis = scores.kurtosis(totals.batch)
    for pool in totals.layout.pools(products):
        covariance, score_squares = np.zeros(1), np.zeros(kurtosis.shape)
        for pattern in pool:
            places = scores.places(pattern)
            slope = jacobian[..., places]
            covariance = covariance + matmul(matmul(slope, products[pattern]), slope.mT)
            score_squares[:, places] += diagonal(products[pattern])
        total = totals.pooled(pool)
        df = (total.effective_rows * (1 - n_terms / total.rows))[:, None]
        if kurtosis.any():
            shares = jacobian**2 * score_squares[:, None] / diagonal(covariance)[..., None]
            df = df / (1 + (kurtosis[:, None] / 2 * shares**2).sum(axis=-1))
        yield covariance, np.where(df > 1, df, 1)
