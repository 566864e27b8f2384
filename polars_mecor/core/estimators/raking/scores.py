"""Each row's score in the fit to the substitutes, and the passes that add scores up.

A row's *margins* are the indicators of the cells in which the subset was drawn, followed by its scores. Any function of
what all rows hold would leave raking consistent, so a score that can't be had is simply 0.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import gram, invert
from polars_mecor.core.estimators.method import Job
from polars_mecor.core.families.held import HeldFitter, unfitted
from polars_mecor.core.families.links import Link
from polars_mecor.core.model import Pattern
from polars_mecor.core.scan.held import HeldSample
from polars_mecor.core.scan.sample import note_all
from polars_mecor.core.scan.tiles import Tile
from polars_mecor.core.stages.inputs import Inputs

T = TypeVar("T")


@dataclass(frozen=True)
class Scorer:
    """Turns rows into 1 and their scores. It is sent to wherever the rows are."""

    outcome: int
    offset: int | None
    link: Link | None
    value: Array
    """Each group's naive coefficients."""
    used: Array
    """Marks each group's scores that are raked on."""
    table: Array | None = None
    """The scores of rows in memory, if a score depends on other rows."""

    def residuals(self, z: Array, value: Array) -> tuple[Array, Array | float]:
        """With their variances, from z of shape (..., entries, rows)."""
        predictor = (value[..., None, :] @ z[..., : self.outcome, :])[..., 0, :]
        if self.offset is not None:
            predictor += z[..., self.offset, :]
        outcome = z[..., self.outcome, :]
        return (outcome - predictor, 1.0) if self.link is None else self.link.at(outcome, predictor)[1:]

    def of(self, z: Array, value: Array, used: Array) -> Array:
        residual = self.residuals(z, value)[0]
        out = np.empty((*z.shape[:-2], self.outcome + 1, z.shape[-1]))
        out[..., 0, :] = z[..., 0, :]
        np.multiply(z[..., : self.outcome, :], residual[..., None, :], out=out[..., 1:, :])
        if not used.all():
            out[..., 1:, :] *= used[..., None]
        return out

    def weighted(self, tile: Tile) -> Array:
        """Times each row's sampling weight: shape (panes, 1 + terms, rows)."""
        if self.table is None:
            out = self.of(tile.z, tile.own(self.value), tile.own(self.used))
        else:
            out = np.concatenate([tile.z[:, :1], tile.pick(self.table).transpose(1, 0, 2) * tile.z[:, :1]], axis=1)
        return out if tile.weight is None else out * tile.weight[:, None]


@dataclass(kw_only=True)
class Gathered:
    """What one pass leaves: the validated rows, and the moments of all."""

    rows: HeldSample
    scores: Array
    """Shape (terms, validated rows)."""
    slopes: Array
    """Likewise. A score's derivative in the naive coefficients is minus the outer product of its slope."""
    moments: dict[Pattern, Array]
    """Of the weighted 1 and scores, with a leading axis of groups: their totals, stacked on their cross-products."""


class Scores:
    """The scores of a sample's rows, wherever those are."""

    def __init__(self, inputs: Inputs, job: Job) -> None:
        """`inputs` are those of the naive fit."""
        model, fit, lost = inputs.model, inputs.naive, inputs.problems.lost[:, None]
        self._model, self._sample, self._job = model, job.samples[0], job
        self._held: HeldSample | None = None
        used = ~(unfitted(inputs, job.family, slice(None)) | fit.held | lost)
        value = np.where(lost, 0, fit.value)
        self._scorer = Scorer(model.outcome, model.offset, job.family.link, value, used)
        self.inverse = np.where(
            lost[..., None], 0, inputs.least_squares.inverse if job.family.linear else fit.covariance
        )
        """Of each group's information: the weighted sum, over all rows, of the products of their slopes."""
        if not isinstance(inputs.fitter, HeldFitter):
            return
        self._held = inputs.fitter.rows
        table, self._slopes = np.zeros((2, model.outcome, len(self._held)))
        for group, span, rows, likelihood in inputs.fitter.groups(inputs):
            terms = likelihood.row_terms(rows.z[None, : model.outcome], rows.weight[None], value[group][None])
            scores = terms.score_residual() if terms.score_residual else terms.score
            table[:, span] = np.where(used[group][:, None], scores[0], 0)
            # A Cox score also moves with the risk sets. That part is small, and is left out of both sums alike.
            slopes = np.where(terms.curvature > 0, terms.sensitivity[0] / np.sqrt(terms.curvature), 0)
            self._slopes[:, span] = slopes
            self.inverse[group] = invert((slopes * rows.weight) @ slopes.T, ~used[group])[0]
        self._scorer = replace(self._scorer, table=table)

    def _scan(self, work: Callable[[Iterable[Tile]], T]) -> T:
        return self._sample.scan(work) if self._held is None else self._held.scan(work)

    def gather(self, validated: list[Pattern]) -> Gathered:
        scorer, patterns = self._scorer, list(self._sample.totals.sums)
        note = partial(_note_moments, scorer, {pattern: code for code, pattern in enumerate(patterns)})
        if self._held is not None and scorer.table is not None:
            moments = self._held.scan(partial(note_all, note))
            inside = np.flatnonzero(np.array([each in validated for each in self._held.patterns])[self._held.pattern])
            rows, scores, slopes = self._held.take(inside), scorer.table[:, inside], self._slopes[:, inside]
        else:
            moments, resampled = self._sample.beside_next_scan(note), "bootstrap" in self._job.options.inference
            rows = HeldSample.gather(self._sample, self._model, canonical=resampled, patterns=validated)
            scores, slopes = np.empty((2, scorer.outcome, len(rows)))
            for group, span in enumerate(map(rows.span, range(rows.n_groups))):
                residual, variance = scorer.residuals(rows.z[:, span], scorer.value[group])
                x = rows.z[: scorer.outcome, span]
                scores[:, span], slopes[:, span] = x * residual * scorer.used[group][:, None], x * np.sqrt(variance)
        by_pattern = {patterns[code]: each for code, each in moments.items()}
        return Gathered(rows=rows, scores=scores, slopes=slopes, moments=by_pattern)

    def predicted(self, slopes: Array, levels: dict[Pattern, Array]) -> Array:
        """Each cluster's total of weight × (level + slopes × scores): shape (size, clusters).

        `slopes` have shape (groups, size, terms), and each pattern's `levels` (groups, size).
        """
        assert self._sample.cluster_group is not None
        return self._scan(partial(_predicted, self._scorer, slopes, levels, len(self._sample.cluster_group)))

    def by_unit(self, unit: Array, slot: int | None, n_cells: int) -> Array:
        """The totals of the margins in units, each of whole clusters: shape (units, cells + terms)."""
        return self._scan(partial(_by_unit, self._scorer, unit, slot, n_cells))


def _note_moments(scorer: Scorer, codes: dict[Pattern, int], tile: Tile, sums: dict[int, Array]) -> None:
    # A pattern that the first pass didn't see is reported when this pass ends.
    if (code := codes.get(tile.pattern)) is None:
        return
    if code not in sums:
        sums[code] = np.zeros((len(scorer.value), scorer.outcome + 2, scorer.outcome + 1))
    weighted = scorer.weighted(tile)
    products = gram(weighted)
    tile.add_to(sums[code][:, 0], products[:, 0] if tile.weight is None else weighted.sum(axis=-1))
    tile.add_to(sums[code][:, 1:], products)


def _predicted(
    scorer: Scorer, slopes: Array, levels: dict[Pattern, Array], n_clusters: int, stream: Iterable[Tile]
) -> Array:
    summed = np.zeros((slopes.shape[1], n_clusters))
    for tile in stream:
        if tile.pattern in levels and tile.cluster is not None:
            loadings = np.concatenate([tile.own(levels[tile.pattern])[..., None], tile.own(slopes)], axis=-1)
            values, cluster = loadings @ scorer.weighted(tile), tile.pick(tile.cluster).ravel()
            for j, total in enumerate(summed):
                np.add.at(total, cluster, values[:, j].ravel())
    return summed


def _by_unit(scorer: Scorer, unit: Array, slot: int | None, n_cells: int, stream: Iterable[Tile]) -> Array:
    summed = np.zeros((n_cells + scorer.outcome, unit.max() + 1))
    for tile in stream:
        assert tile.cluster is not None
        values, own = scorer.weighted(tile), unit[tile.pick(tile.cluster).ravel()]
        for j, place in enumerate([0 if slot is None else tile.pattern[slot], *range(n_cells, len(summed))]):
            np.add.at(summed[place], own, values[:, j].ravel())
    return summed.T
