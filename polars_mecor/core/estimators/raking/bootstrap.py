"""The bootstrap of a raked fit. Each resample of the subset is raked to its own totals, and fitted again.

Clusters are drawn whole. Without them the validated rows are drawn within their cells. The other rows matter only
through the totals of the margins, so their part of those is drawn from the normal distribution that gives the totals
the covariance of a bootstrap of all rows.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import SINGULAR, diagonal
from polars_mecor.core.estimators.raking.estimate import Raked
from polars_mecor.core.estimators.raking.group import Group
from polars_mecor.core.estimators.raking.phases import TwoPhase
from polars_mecor.core.inference import bootstrap as usual
from polars_mecor.core.inference.fitted import Fitted
from polars_mecor.core.inference.pools import MOST_BLOCKS, Pooling, Pools
from polars_mecor.core.inference.units import slices
from polars_mecor.progress import bar

Draw: TypeAlias = Callable[[int], tuple[Array, Array]]
"""Gives the next so many resamples: how often each validated row is drawn, and the totals of the margins."""


def bootstrap(fitted: Fitted, names: Sequence[str]) -> dict[str, Array]:
    """Draws of some targets, with shape (scenario, group, draw, size)."""
    raked, options = fitted.correction, fitted.options
    assert isinstance(raked, Raked)
    phases, groups = raked.phases, raked.groups
    shape = fitted.linearised["coefficients"].value.shape
    draws = {"coefficients": np.full((*shape[:2], options.n_boot, shape[2]), np.nan)}
    if others := [name for name in names if name not in draws]:
        draws |= usual.bootstrap(fitted, others)
    resamples = _of_rows if phases.sample.cluster_group is None else _of_clusters
    with bar(options.progress, "Bootstrap", "draws", options.n_boot * len(groups)) as advance:
        for number, draw in resamples(phases, groups, options.entropy):
            for some in slices(options.n_boot, max(groups[number].model.x.size, MOST_BLOCKS)):
                draws["coefficients"][0, number, some] = groups[number].refit(*draw(some.stop - some.start))
                advance(some.stop - some.start)
    return draws


def _of_rows(phases: TwoPhase, groups: Mapping[int, Group], seed: int) -> Iterator[tuple[int, Draw]]:
    for number, group in groups.items():
        yield number, _rows(phases, number, group, seed)


def _rows(phases: TwoPhase, number: int, group: Group, seed: int) -> Draw:
    cells, own = group.margins.cells, group.rows.weight
    scores, sizes = group.margins.scores * own, np.bincount(cells.number)
    counts = Pools(sizes).counts(seed, number)
    place = np.argsort(np.argsort(cells.number, kind="stable"))

    def totals(weight: Array) -> Array:
        return np.hstack([cells.sums(weight * own), weight @ scores.T])

    # What drawing the subset within its cells leaves of the covariance: all of the other rows', and that between cells.
    by_cell = np.hstack([np.diag(cells.sums(own)), cells.sums(scores).T])
    left = (by_cell.T / sizes) @ by_cell
    for places, validated, products in phases.spreads(number, group):
        left[np.ix_(places, places)] += 0 if validated else products
    root = _triangular_root(left - np.outer(group.totals, group.totals) / phases.n_rows[number], diagonal(left))
    generator = np.random.default_rng([seed, 6, number])

    def draw(n: int) -> tuple[Array, Array]:
        drawn = counts(n)[:, place]
        moved = group.totals + totals(drawn - 1) + generator.standard_normal((n, len(root))) @ root
        moved[:, : len(cells)] = np.maximum(moved[:, : len(cells)], 0)
        return drawn, moved

    return draw


def _triangular_root(covariance: Array, sizes: Array) -> Array:
    """Cholesky's R with R′R a covariance that may be singular. Its draws don't depend on the terms' origins."""
    root = np.zeros_like(covariance)
    for j, size in enumerate(sizes):
        row = covariance[j, j:] - root[:j, j] @ root[:j, j:]
        root[j, j:] = row / np.sqrt(row[0]) if row[0] > SINGULAR * size else 0
    return root


def _of_clusters(phases: TwoPhase, groups: Mapping[int, Group], seed: int) -> Iterator[tuple[int, Draw]]:
    sample, pooling = phases.sample, Pooling(phases.sample, seed)
    assert sample.cluster_group is not None
    unit, pools, n_units = np.zeros(len(sample.cluster_group), np.intp), {}, 1
    for number in groups:
        own = np.arange(*sample.cluster_group.searchsorted([number, number + 1]))
        own = own[sample.occupied[own]]
        if pooling.unit is None:
            rank = np.random.default_rng([seed, 2, number]).permutation(len(own)) % MOST_BLOCKS
            found = Pools(np.array([rank.max() + 1]))
        else:
            present, rank = np.unique(pooling.unit[own], return_inverse=True)
            found = Pools(pooling.sizes, present)
        unit[own], pools[number] = n_units + rank, (found, slice(n_units, n_units + rank.max() + 1))
        n_units += rank.max() + 1
    summed = phases.scores.margins_by_unit(unit, phases.slot, phases.n_cells)
    for number, (found, span) in pools.items():
        group = groups[number]
        of_row, totals = unit[group.rows.cluster] - span.start, summed[span][:, phases.columns(group)]
        yield number, _clusters(found.counts(seed, number), of_row, totals)


def _clusters(counts: Callable[[int], Array], of_row: Array, totals: Array) -> Draw:
    def draw(n: int) -> tuple[Array, Array]:
        drawn = counts(n)
        return drawn[:, of_row], drawn @ totals

    return draw
