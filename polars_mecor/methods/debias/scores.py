"""The passes that add up each row's score in the fit to the substitutes.

A row's *margins* are the indicators of the cells in which the subset was drawn, followed by its scores. Any function of
what all rows hold would leave raking consistent, so a score that can't be had is simply 0.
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
    """What the first pass after the naive fit leaves: the validated rows, and the moments of all rows' scores."""

    rows: HeldSample
    scores: Array
    """Shape (terms, validated rows)."""
    information_roots: Array
    """Each row's c, such that its score's derivative is −c c′. The shape is that of `scores`."""
    moments: dict[Pattern, Array]
    """For each group, the totals of the weighted 1 and scores, stacked on their cross-products."""


class NaiveScores:
    """The scores of a sample's rows, wherever those rows are."""

    def __init__(self, naive: Inputs) -> None:
        """Prepare to score rows, given the inputs of the naive fit."""
        self._inputs = naive
        self._scores = naive.fitter.row_scores(naive)
        self.inverse = self._scores.inverse

    def gather(self, validated: list[Pattern], *, canonical: bool) -> Gathered:
        """Copy the validated rows and sum all rows' moments, in one pass.

        The validated rows are put in order, which if `canonical` depends on their values alone.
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
        """Make the function that gives each row's weight × (level + slopes × scores), in patterns with a level.

        `slopes` has shape (groups, size, terms), and each pattern's level (groups, size).
        """
        return partial(_predict, self._scores, slopes, levels)

    def margins_by_unit(self, unit: Array, design: SubsetDesign, n_units: int) -> Array:
        """Total the margins in units, given each cluster's `unit`. The shape is (units, cells + terms)."""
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
    """Sum each pattern's moments, and copy the validated rows.

    Each part holds a tile's scores, its information roots, and then the arrays of `copy_rows`.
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
            real = tile.z[:, 0] > 0  # The rest of a pane is padding.
            by_pane = unweighted[:, 1:], scores.information_roots(tile)
            copied = copy_rows(tile, real, validated.index(tile.pattern))
            parts.append((*(chosen_rows(values, real) for values in by_pane), *copied))
    return moments, parts


def _predict(scores: RowScores, slopes: Array, levels: Mapping[Pattern, Array], tile: Tile) -> Array | None:
    """Give each row's weight × (level + slopes × scores), or None if the tile's pattern has no level."""
    if tile.pattern not in levels:
        return None
    loadings = np.concatenate([tile.for_panes(levels[tile.pattern])[..., None], tile.for_panes(slopes)], axis=-1)
    return matmul(loadings, _weighted(scores, tile), tile.scratch(slopes.shape[1]))


def _margins_by_unit(
    scores: RowScores, unit: Array, n_units: int, slot: int | None, stream: Iterable[Tile]
) -> dict[int, Array]:
    """For each cell, sum the weighted 1 and scores by unit. The units take the place of the clusters."""
    sums: dict[int, Array] = {}
    for tile in stream:
        cell = 0 if slot is None else tile.pattern[slot]
        add_by_cluster({cell: partial(_weighted, scores)}, n_units, tile, sums, unit)
    return sums
