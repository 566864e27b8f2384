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
from polars_mecor.core.algebra.unthreaded import matmul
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

BLOCKS_STREAM = 2
"""Joins the seed when clusters are dealt into blocks, to keep those random numbers apart from all others."""
TOTALS_STREAM = 6
"""Joins the seed of the normal draws of the totals, for the same reason."""


def bootstrap(fitted: Fitted, names: Sequence[str]) -> dict[str, Array]:
    """Draw the named targets, with shape (scenario, group, draw, size).

    Only the coefficients are raked. The other targets are left to the usual bootstrap.
    """
    raked, options = fitted.correction, fitted.options
    assert isinstance(raked, Raked)
    phases, groups = raked.phases, raked.groups
    n_scenarios, n_groups, n_terms = fitted.linearised["coefficients"].value.shape
    draws = {"coefficients": np.full((n_scenarios, n_groups, options.n_boot, n_terms), np.nan)}
    if others := [name for name in names if name not in draws]:
        draws |= usual.bootstrap(fitted, others)
    resamplers = _resample_rows if phases.sample.cluster_group is None else _resample_clusters
    with bar(options.progress, "Bootstrap", "draws", options.n_boot * len(groups)) as advance:
        for number, draw in resamplers(phases, groups, options.entropy):
            for batch in slices(options.n_boot, max(groups[number].model.x.size, MOST_BLOCKS)):
                n_draws = batch.stop - batch.start
                draws["coefficients"][0, number, batch] = groups[number].refit(*draw(n_draws))
                advance(n_draws)
    return draws


def _resample_rows(phases: TwoPhase, groups: Mapping[int, Group], seed: int) -> Iterator[tuple[int, Draw]]:
    """Give each group's number, and the function that draws its resamples when rows are independent."""
    for number, group in groups.items():
        yield number, _row_draws(phases, number, group, seed)


def _row_draws(phases: TwoPhase, number: int, group: Group, seed: int) -> Draw:
    """Make the function that draws a group's validated rows within cells, and adds normal noise for the other rows."""
    cells, sampling_weight = group.margins.cells, group.rows.weight
    weighted_scores = group.margins.scores * sampling_weight
    cell_sizes = np.bincount(cells.number)
    draw_counts = Pools(cell_sizes).counts(seed, number)
    # The counts come cell by cell, and this is each row's place in that order.
    place = np.argsort(np.argsort(cells.number, kind="stable"))
    noise_root = _noise_root(phases, number, group, weighted_scores, cell_sizes)
    generator = np.random.default_rng([seed, TOTALS_STREAM, number])

    def draw(n: int) -> tuple[Array, Array]:
        counts = draw_counts(n)[:, place]
        extra = counts - 1
        change_in_subset = np.hstack([cells.sums(extra * sampling_weight), matmul(extra, weighted_scores.T)])
        totals = group.totals + change_in_subset + matmul(generator.standard_normal((n, len(noise_root))), noise_root)
        # The noise must not give a cell a negative size.
        totals[:, : len(cells)] = np.maximum(totals[:, : len(cells)], 0)
        return counts, totals

    return draw


def _noise_root(phases: TwoPhase, number: int, group: Group, weighted_scores: Array, cell_sizes: Array) -> Array:
    """Give a square root of the part of the totals' covariance that drawing the subset within its cells leaves out.

    That part is all of the other rows' covariance, and the subset's between cells.
    """
    cells = group.margins.cells
    by_cell = np.hstack([np.diag(cells.sums(group.rows.weight)), cells.sums(weighted_scores).T])
    uncentred = matmul(by_cell.T / cell_sizes, by_cell)
    for places, validated, products in phases.margin_products(number, group):
        if not validated:
            uncentred[np.ix_(places, places)] += products
    covariance = uncentred - np.outer(group.totals, group.totals) / phases.n_rows[number]
    return _triangular_root(covariance, diagonal(uncentred))


def _triangular_root(covariance: Array, scales: Array) -> Array:
    """Find Cholesky's R, with R′R a covariance that may be singular. Its draws don't depend on the terms' origins.

    A pivot counts as 0 if it is negligible beside its entry of `scales`.
    """
    root = np.zeros_like(covariance)
    for j, scale in enumerate(scales):
        row = covariance[j, j:] - root[:j, j] @ root[:j, j:]
        root[j, j:] = row / np.sqrt(row[0]) if row[0] > SINGULAR * scale else 0
    return root


def _resample_clusters(phases: TwoPhase, groups: Mapping[int, Group], seed: int) -> Iterator[tuple[int, Draw]]:
    """Give each group's number, and the function that draws its resamples of whole clusters.

    The units of all groups are numbered in one sequence, so that one pass totals the margins in them all.
    """
    sample = phases.sample
    assert sample.cluster_group is not None
    pooling = Pooling(sample, seed)
    unit_of_cluster = np.zeros(len(sample.cluster_group), np.intp)
    pools: dict[int, Pools] = {}
    spans: dict[int, slice] = {}
    n_units = 1  # Unit 0 takes the clusters that are never drawn.
    for number in groups:
        clusters = np.arange(*sample.cluster_group.searchsorted([number, number + 1]))
        clusters = clusters[sample.occupied[clusters]]
        pools[number], unit_in_group = _units(pooling, clusters, seed, number)
        unit_of_cluster[clusters] = n_units + unit_in_group
        spans[number] = slice(n_units, n_units + unit_in_group.max() + 1)
        n_units = spans[number].stop
    margins = phases.scores.margins_by_unit(unit_of_cluster, phases.slot, phases.n_cells)
    for number, group in groups.items():
        unit_of_row = unit_of_cluster[group.rows.cluster] - spans[number].start
        unit_totals = margins[spans[number]][:, phases.columns(group)]
        yield number, _cluster_draws(pools[number].counts(seed, number), unit_of_row, unit_totals)


def _units(pooling: Pooling, clusters: Array, seed: int, number: int) -> tuple[Pools, Array]:
    """Give the pools of one group's clusters, and each cluster's unit, numbered from 0.

    A survey has its design's units. Other clusters are dealt at random into at most `MOST_BLOCKS` blocks.
    """
    if pooling.unit is None:
        unit = np.random.default_rng([seed, BLOCKS_STREAM, number]).permutation(len(clusters)) % MOST_BLOCKS
        return Pools(np.array([unit.max() + 1])), unit
    present, unit = np.unique(pooling.unit[clusters], return_inverse=True)
    return Pools(pooling.sizes, present), unit


def _cluster_draws(draw_counts: Callable[[int], Array], unit_of_row: Array, unit_totals: Array) -> Draw:
    """Make the function that draws units, and turns their counts into the rows' counts and the margins' totals."""

    def draw(n: int) -> tuple[Array, Array]:
        counts = draw_counts(n)
        return counts[:, unit_of_row], matmul(counts, unit_totals)

    return draw
