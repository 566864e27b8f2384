"""The bootstrap of a raked fit. Each resample of the subset is raked to its own totals, and fitted again.

Clusters are drawn whole. Without them the validated rows are drawn within their cells. The other rows matter only
through the totals of the margins, so their part of those is drawn from the normal distribution that gives the totals
the covariance of a bootstrap of all rows.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from polars_mecor.inference.fitted import Fitted
from polars_mecor.inference.pools import MOST_BLOCKS, ClusterUnits, Pools
from polars_mecor.inference.units import slices
from polars_mecor.methods.debias.raked_fit import Subsets, one_by_one
from polars_mecor.methods.debias.two_phase import TwoPhase
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import SINGULAR, diagonal, triangular_root
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.progress import bar

Draw: TypeAlias = Callable[[int], tuple[Array, Array]]
"""Gives the next so many resamples: how often each validated row is drawn, and the totals of the margins."""

TOTALS_STREAM = 6
"""Joins the seed of the normal draws of the totals, to keep those random numbers apart from all others."""


def raked_draws(fitted: Fitted, phases: TwoPhase, batches: Sequence[Subsets]) -> Array:
    """Draw the coefficients, with shape (1, groups, draws, terms)."""
    options, (n_groups, n_terms) = fitted.options, fitted.inputs.unfitted.shape
    draws = np.full((1, n_groups, options.n_boot, n_terms), np.nan)
    groups = dict(one_by_one(batches))
    resampler = partial(_row_draws, phases) if phases.sample.cluster_group is None else _cluster_resampler(phases)
    with bar(options.progress, "Bootstrap", "draws", options.n_boot * len(groups)) as advance:
        for number, group in groups.items():
            draw = resampler(number, group)
            for batch in slices(options.n_boot, max(group.model.x.size, MOST_BLOCKS)):
                n_draws = batch.stop - batch.start
                draws[0, number, batch] = group.refit(*draw(n_draws))
                advance(n_draws)
    return draws


def _row_draws(phases: TwoPhase, number: int, group: Subsets) -> Draw:
    """Make the function that draws a group's validated rows within cells, and adds normal noise for the other rows.

        totals* = totals + Σ (c − 1) w a + R′ε

    The sum is over the validated rows, each drawn c times, with sampling weight w and margins a. R is the
    `_noise_root`, and ε is standard normal. The counts have shape (draws, validated rows), and the totals (draws,
    margins).
    """
    cells, sampling_weight, seed = group.margins.cells, group.rows.weight[0], phases.job.options.entropy
    weighted_scores = group.margins.scores[0] * sampling_weight
    cell_sizes = np.bincount(cells.number[0])
    draw_counts = Pools(cell_sizes).counts(seed, number)
    # The counts come cell by cell, and this is each row's place in that order.
    place = np.argsort(np.argsort(cells.number[0], kind="stable"))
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


def _noise_root(phases: TwoPhase, number: int, group: Subsets, weighted_scores: Array, cell_sizes: Array) -> Array:
    """Give a square root R of the part of the totals' covariance that drawing the subset within its cells leaves out.

        R′R = Σ_others w² a a′ + Σ_cells t t′ / n − T T′ / N

    The first sum is over the rows that are not validated, with sampling weights w and margins a. t is the Σ w a of a
    cell's n validated rows, and T that of all N rows. R has shape (margins, margins).
    """
    cells = group.margins.cells
    by_cell = np.hstack([np.diag(cells.sums(group.rows.weight)[0]), cells.sums(weighted_scores).T])
    uncentred = matmul(by_cell.T / cell_sizes, by_cell)
    for cell, products in enumerate(phases.of_others[number, cells.labels[0]]):
        places = [cell, *range(len(cells), len(uncentred))]
        uncentred[np.ix_(places, places)] += products
    covariance = uncentred - np.outer(group.totals, group.totals) / phases.n_rows[number]
    # Unlike a symmetric root, this one gives draws that don't depend on the terms' origins.
    return triangular_root(covariance, SINGULAR * diagonal(uncentred))


def _cluster_resampler(phases: TwoPhase) -> Callable[[int, Subsets], Draw]:
    """Make the function that does for whole clusters what `_row_draws` does for rows.

    What is drawn is a *unit*: a cluster or, if they are very many, a random block of them. The units of all groups are
    numbered in one sequence, so that their margins are totalled in one reading of the rows.
    """
    sample, seed = phases.sample, phases.job.options.entropy
    units = ClusterUnits.of(sample, seed)
    starts = np.cumsum(units.sizes) - units.sizes
    unit = starts[sample.cluster_group] + units.of_cluster
    margins = phases.scores.margins_by_unit(unit, phases.design, units.sizes.sum())

    def resampler(number: int, group: Subsets) -> Draw:
        unit_totals = margins[starts[number] :][: units.sizes[number], phases.columns(group)]
        draw_counts = units.pools(number).counts(seed, number)
        unit_of_row = units.of_cluster[group.rows.cluster[0]]

        def draw(n: int) -> tuple[Array, Array]:
            counts = draw_counts(n)
            return counts[:, unit_of_row], matmul(counts, unit_totals)

        return draw

    return resampler
