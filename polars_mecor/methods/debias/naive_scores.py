"""Each row's score in the naive fit, and its totals, which are what the subset is raked to.

In a generalised linear model the score is t (y − μ), for the terms t and the outcome y as measured and the naive fit's
mean μ. Raking on any function of what all rows hold would be consistent, so a score that can't be had is simply 0.

Rows arrive in blocks (`Tile`). A block's rows share a cell and a pattern of missing values, and are stacked in
sub-blocks of one group each. So its arrays have shape (sub-blocks, variables, rows).
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from polars_mecor.fitting.inputs import Inputs, RowScores
from polars_mecor.inference.clusters.design import RowValues, add_by_cluster
from polars_mecor.numerics.arrays import Array, taken
from polars_mecor.numerics.linalg import gram
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.held import HeldSample, chosen_rows, copy_rows
from polars_mecor.rows.model import Pattern
from polars_mecor.rows.subset import SubsetDesign
from polars_mecor.rows.tiles import Tile


@dataclass(kw_only=True)
class Gathered:
    """The validated rows with their scores, and the sums of all rows' scores."""

    rows: HeldSample
    scores: Array
    """Shape (terms, validated rows)."""
    information_roots: Array
    """Each row's c, such that its score's derivative is −c c′. The shape is that of `scores`."""
    moments: dict[Pattern, Array]
    """By pattern, Σ v stacked on Σ v v′, where v = w (1, scores). The shape is (groups, 2 + terms, 1 + terms)."""


class NaiveScores:
    """The naive scores of all rows, whether those are in memory or are read again from their source."""

    def __init__(self, naive: Inputs) -> None:
        """Prepare to score rows, given the inputs of the naive fit."""
        self._inputs = naive
        self._scores = naive.fitter.row_scores(naive)
        self.inverse = self._scores.inverse

    def gather(self, validated: list[Pattern], *, canonical: bool) -> Gathered:
        """Copy the validated rows and sum all rows' scores, in one reading of the data.

        The validated rows are sorted. If `canonical`, their order depends on their values alone, as a seeded bootstrap
        needs.
        """
        inputs = self._inputs
        moments, parts = inputs.fitter.scan(partial(_gather, self._scores, validated, inputs.totals.batch))
        rows = HeldSample.joined(inputs.totals, validated, (part[2:] for part in parts))
        order = rows.order(inputs.model, canonical)
        scores, roots = (taken(np.hstack([part[j] for part in parts]), order) for j in (0, 1))
        return Gathered(
            rows=rows.take(order), scores=scores, information_roots=roots, moments=dict(sorted(moments.items()))
        )

    def predictions(self, slopes: Array, levels: Mapping[Pattern, Array]) -> RowValues:
        """Make the function that gives w (a + B s) for each row, with sampling weight w and scores s.

        B is `slopes`, with shape (groups, results, terms). `levels` holds the intercept a of each pattern of missing
        values, with shape (groups, results). Rows of any other pattern are skipped.
        """
        return partial(_predict, self._scores, slopes, levels)

    def margins_by_unit(self, unit: Array, design: SubsetDesign, n_units: int) -> Array:
        """Total the margins in sets of clusters, with shape (sets, cells + terms). `unit` gives each cluster's set."""
        n_cells = design.n_cells
        work = partial(_margins_by_unit, self._scores, unit, n_units, design.cell_slot)
        sums = self._inputs.fitter.scan(work)
        totals = np.zeros((n_cells + self._inputs.model.n_terms, n_units))
        for cell, in_cell in sums.items():
            totals[cell] = in_cell[0]
            totals[n_cells:] += in_cell[1:]
        return totals.T


def _weighted(scores: RowScores, tile: Tile) -> Array:
    """Give each row's 1 and scores, times its sampling weight."""
    unweighted = scores.with_one(tile)
    return unweighted if tile.weight is None else unweighted * tile.weight[:, None]


def _gather(
    scores: RowScores, validated: list[Pattern], n_groups: int, stream: Iterable[Tile]
) -> tuple[dict[Pattern, Array], list[tuple[Array, ...]]]:
    """Sum the scores and their cross-products for each pattern, and copy the validated rows.

    Each part that is copied holds a block's scores, its information roots, and then the arrays of `copy_rows`.
    """
    moments: dict[Pattern, Array] = {}
    parts: list[tuple[Array, ...]] = []
    for tile in stream:
        unweighted = scores.with_one(tile)
        weighted = unweighted if tile.weight is None else unweighted * tile.weight[:, None]
        products = gram(weighted)
        if tile.pattern not in moments:
            moments[tile.pattern] = np.zeros((n_groups, 1 + weighted.shape[1], weighted.shape[1]))
        tile.add_to(moments[tile.pattern][:, 0], products[:, 0] if tile.weight is None else weighted.sum(axis=-1))
        tile.add_to(moments[tile.pattern][:, 1:], products)
        if tile.pattern in validated:
            real = tile.z[:, 0] > 0  # The rest of a sub-block is padding.
            by_pane = unweighted[:, 1:], scores.information_roots(tile)
            copied = copy_rows(tile, real, validated.index(tile.pattern))
            parts.append((*(chosen_rows(values, real) for values in by_pane), *copied))
    return moments, parts


def _predict(scores: RowScores, slopes: Array, levels: Mapping[Pattern, Array], tile: Tile) -> Array | None:
    """Give w (a + B s) for a block's rows, as in `NaiveScores.predictions`, or None if they are to be skipped."""
    if tile.pattern not in levels:
        return None
    loadings = np.concatenate([tile.for_panes(levels[tile.pattern])[..., None], tile.for_panes(slopes)], axis=-1)
    return matmul(loadings, _weighted(scores, tile), tile.scratch(slopes.shape[1]))


def _margins_by_unit(
    scores: RowScores, unit: Array, n_units: int, slot: int | None, stream: Iterable[Tile]
) -> dict[int, Array]:
    """For each cell, sum w (1, scores) in each set of clusters. The shape is (1 + terms, sets)."""
    sums: dict[int, Array] = {}
    for tile in stream:
        cell = 0 if slot is None else tile.pattern[slot]
        add_by_cluster({cell: partial(_weighted, scores)}, n_units, tile, sums, unit)
    return sums
