"""The stacked sandwich.

    V = Σᵢ (J uᵢ)(J uᵢ)′

Here uᵢ stacks row i's influence on every component that is fitted on it, and J is the estimate's Jacobian in those
components. So V allows for stages that share rows, and for unequal variances. The uᵢ are corrected for leverage, as in
HC3, which brings V close to the delete-one jackknife. With clusters, `clusters/covariance.py` takes over.

A small validation subset can hold most of the variance, so intervals use t, with Satterthwaite's degrees of freedom
over the independent parts of V: those of the subset, of the other rows and of each external sample.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from polars_mecor.fitting.quantities import Component
from polars_mecor.inference.clusters.covariance import cluster_covariances
from polars_mecor.inference.clusters.refits import Refitted
from polars_mecor.inference.delta import delta_covariance
from polars_mecor.inference.fitted import Fitted
from polars_mecor.inference.intervals import Estimate, from_changes, pooled
from polars_mecor.inference.scores import Scores
from polars_mecor.inference.units import slices
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import diagonal, outer
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.held import HeldSample
from polars_mecor.rows.model import Pattern
from polars_mecor.rows.totals import Sums, Totals

MOST_DELETED_ROWS = 200
"""A subset with more rows than this is left to the scores, and not jackknifed."""


def sandwich(fitted: Fitted, names: list[str], deleted: Sequence[Pattern] = ()) -> dict[str, Estimate]:
    """Estimate the named quantities, with a covariance that has parts from each sample and from any given values.

    The rows of the patterns in `deleted` are, if few, deleted in turn, and their scores are not used.
    """
    alpha = fitted.options.alpha
    quantities = {name: fitted.linearised(name) for name in names}
    given = _components(fitted, names, None)
    parts: dict[str, list[tuple[Array, Array | float]]] = {
        name: [(delta_covariance(fitted.inputs, quantity, given), np.inf)] for name, quantity in quantities.items()
    }
    for number in range(len(fitted.samples)):
        scores = Scores(_components(fitted, names, number))
        if scores.components:
            for name, part in _parts_of_sample(fitted, number, scores, names, deleted):
                parts[name].append(part)

    estimates = {name: pooled(quantity.value, parts[name], alpha) for name, quantity in quantities.items()}
    # The parts serve contrasts, which are only of the coefficients.
    return {name: each if name == "coefficients" else replace(each, parts=()) for name, each in estimates.items()}


def start_sandwich(fitted: Fitted, names: list[str]) -> None:
    """Have the next pass sum the scores of whichever patterns it reads, so that `sandwich` needn't read those again."""
    sample, components = fitted.samples[0], _components(fitted, names, 0)
    if sample.cluster_group is None:
        note = partial(Scores(components).add_products, sample.totals.batch, sample.totals.sums)
        fitted.summed[components] = sample.beside_next_scan(note, patterns=())


def _components(fitted: Fitted, names: list[str], sample: int | None) -> tuple[Component, ...]:
    """Give the components of some quantities that were fitted on one sample, or for None those that were given."""
    found = (component for name in names for component in fitted.linearised(name).components)
    return tuple(dict.fromkeys(component for component in found if component.sample == sample))


def _parts_of_sample(
    fitted: Fitted, number: int, scores: Scores, names: list[str], deleted: Sequence[Pattern]
) -> Iterator[tuple[str, tuple[Array, Array]]]:
    """Give one sample's independent parts: each a quantity's name, with a covariance and its degrees of freedom."""
    sample = fitted.samples[number]
    if sample.cluster_group is not None:
        yield from cluster_covariances(fitted.inputs, sample, Refitted(fitted, scores, names)).items()
        return
    products = {**scores.known_products(), **fitted.summed.pop(tuple(scores.components), {})}
    patterns = [pattern for pattern in sample.totals.sums if pattern not in products and any(scores.fitted(pattern))]
    products |= fitted.scan(number, partial(scores.products, sample.totals.batch, set(patterns)), patterns)
    if deleted:
        done, jackknife = _jackknifed(fitted, deleted, names)
        for pattern in deleted:
            products[pattern][done] = 0  # The jackknife stands for these rows' scores.
        yield from jackknife.items()
    for name in names:
        for part in _by_pool(fitted, number, scores, products, scores.jacobian(fitted.linearised(name))):
            yield name, part


def _by_pool(
    fitted: Fitted, number: int, scores: Scores, products: dict[Pattern, Array], jacobian: Array
) -> Iterator[tuple[Array, Array]]:
    """Give the part J (Σ u u′) J′ of the covariance from each set of rows in `Layout.pools`, with its df, ν.

        ν = m (1 − p / n) / (1 + Σⱼ κⱼ sⱼ² / 2)

    The set has n rows, whose effective number is m, and the model has p terms. Score j has the excess kurtosis κⱼ,
    which is 0 unless it is that of a variance, and makes up the share sⱼ of this part. `products` holds Σ u u′ by
    pattern, and the `jacobian` J has shape (scenario, group, size, scores). The part has shape (scenario, group, size,
    size).
    """
    totals = fitted.inputs.samples[number]
    # External data on an outcome fit only a line.
    n_terms = 2 if number and fitted.inputs.model.error_in_outcome else (~fitted.inputs.absent[number]).sum(axis=-1)
    kurtosis = scores.kurtosis(totals.batch)
    for pool in totals.layout.pools(products):
        covariance, score_squares = np.zeros(1), np.zeros(kurtosis.shape)
        for alike in scores.with_same_places(pool):
            places, summed = scores.places(alike[0]), reduce(np.add, (products[pattern] for pattern in alike))
            slope = jacobian[..., places]
            covariance = covariance + matmul(matmul(slope, summed), slope.mT)
            score_squares[:, places] += diagonal(summed)
        total = totals.pooled(pool)
        df = (total.effective_rows * (1 - n_terms / total.rows))[:, None]
        if kurtosis.any():
            shares = jacobian**2 * score_squares[:, None] / diagonal(covariance)[..., None]
            df = df / (1 + (kurtosis[:, None] / 2 * shares**2).sum(axis=-1))
        yield covariance, np.where(df > 1, df, 1)


def _jackknifed(
    fitted: Fitted, patterns: Sequence[Pattern], names: list[str]
) -> tuple[Array, Mapping[str, tuple[Array, Array]]]:
    """Jackknife the rows of some patterns, in the groups where they are few.

    Mark the groups that were done, and give each quantity's covariance (zero for others) and degrees of freedom.
    """
    done = (fitted.inputs.totals.pooled(patterns).rows <= MOST_DELETED_ROWS) & ~fitted.inputs.problems.all_failed
    shapes = {name: fitted.linearised(name).value.shape for name in names}
    parts = {name: (np.zeros(shape + shape[-1:]), np.ones(shape)) for name, shape in shapes.items()}
    if not done.any():
        return done, parts
    rows = HeldSample.gather(fitted.samples[0], None, canonical=False, wanted=done, patterns=patterns)
    changes = _changes_on_deletion(fitted, rows, names)
    # A row that alone holds a level can't be deleted. Its group is left to the scores.
    for name in changes:
        done[rows.group[~np.isfinite(changes[name]).all(axis=1)]] = False
    for group in np.flatnonzero(done).tolist():
        for name, (covariance, df) in parts.items():
            covariance[0, group], df[0, group] = from_changes(changes[name][rows.span(group)])
    return done, parts


def _changes_on_deletion(fitted: Fitted, rows: HeldSample, names: list[str]) -> dict[str, Array]:
    """Refit without each row in turn, and give the change in each quantity, with shape (rows, size)."""
    totals = fitted.inputs.totals
    refits = []
    for part in slices(len(rows), len(totals.sums) * len(rows.z) ** 2 * 4):
        deleted = rows.take(part)
        samples = [_without_each(totals, deleted), *fitted.external(deleted.group)]
        refits.append(fitted.refit(deleted.group, samples, fitted.inputs.fitter, {}, names))
    return {
        name: np.concatenate([refit[name][0] for refit in refits]) - fitted.linearised(name).value[0, rows.group]
        for name in names
    }


def _without_each(totals: Totals, rows: HeldSample) -> Totals:
    """Give a batch of totals with a member for each row: those of its group, less the row's own w z z′."""
    sums = {}
    for pattern, total in totals.sums.items():
        in_pattern = np.array([each == pattern for each in rows.patterns])[rows.pattern]
        weight = in_pattern * rows.weight
        sums[pattern] = total.take(rows.group) + Sums(
            outer(rows.z.T, rows.z.T) * -weight[:, None, None], -1.0 * in_pattern, -(weight**2)
        )
    return Totals(totals.layout, totals.origin[rows.group], sums)
