"""The sandwich variance of `debias`.

If rows are independent it is Σ m m′ over all rows, where m is how far a row moves the estimate, as `raked_fit.py`
derives. With clusters, `inference/clusters/covariance.py` either sums m within each or deletes each in turn.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from polars_mecor.fitting.components import Regression
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.inference.clusters.covariance import (
    ALWAYS_DELETED,
    MOST_REFITTED_ROWS,
    ClusteredEstimator,
    Deleted,
    Summed,
    cluster_covariances,
)
from polars_mecor.inference.clusters.design import Clusters, RowValues
from polars_mecor.inference.fitted import Fitted
from polars_mecor.inference.intervals import Estimate, from_changes, wald
from polars_mecor.inference.reach import Reach
from polars_mecor.inference.units import slices
from polars_mecor.inference.variance import Variance
from polars_mecor.methods.debias.raked_fit import Subsets, one_by_one
from polars_mecor.methods.debias.true_model import true_entries
from polars_mecor.methods.debias.two_phase import TwoPhase
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import diagonal, gram
from polars_mecor.numerics.unthreaded import matmul

ALWAYS_AFFORDABLE_CLUSTERS = 50
"""So few clusters can be deleted in turn however large the subset is."""
TARGET = "coefficients"


@dataclass
class DesignVariance(Variance):
    """The variance of coefficients fitted to a weighted subset, which brings its own covariance and floor.

    Anything else, such as the naive fit, gets the usual sandwich.
    """

    covariance: Callable[[], tuple[Array, Array]]
    """Gives their covariance, of shape (groups, terms, terms), and its variances' degrees of freedom."""
    floor: Callable[[], Reach]

    def sandwich(self, fitted: Fitted, names: list[str]) -> dict[str, Estimate]:
        found = super().sandwich(fitted, [name for name in names if name != TARGET])
        if TARGET in names:
            covariance, df = self.covariance()
            found[TARGET] = wald(fitted.linearised(TARGET).value, covariance[None], fitted.options.alpha, df[None])
        return found

    def start_floor(self, fitted: Fitted) -> Callable[[], Reach]:
        return self.floor


def sandwich(inputs: Inputs, phases: TwoPhase, batches: Sequence[Subsets]) -> tuple[Array, Array]:
    """Give the covariance, with shape (groups, terms, terms), and its degrees of freedom, with shape (groups, terms).

    Any warnings go to `inputs`.
    """
    shape = (inputs.totals.batch, inputs.model.n_terms)
    if phases.sample.cluster_group is not None:
        covariance, df = cluster_covariances(inputs, phases.sample, _Clustered(phases, batches))[TARGET]
        covariance, df = covariance[0], np.broadcast_to(df[0], shape).astype(float)
    else:
        covariance, df = np.full(shape + shape[-1:], np.nan), np.ones(shape)
        for batch in batches:
            covariance[batch.groups], df[batch.groups] = by_row(phases, batch)
    for batch in batches:
        df[batch.groups] = np.minimum(df[batch.groups], batch.most_df)
    return covariance, df


def by_row(phases: TwoPhase, batch: Subsets) -> tuple[Array, Array]:
    """Give each group's covariance V if rows are independent, with Satterthwaite's degrees of freedom ν.

        V = V₁ + V₂,    V₁ = Σ_validated m m′,    V₂ = B (Σ_others w² a a′) B′,    1 / ν = f² / ν₁ + (1 − f)² / n₂

    m is a validated row's move. Each of the n₂ other rows has the sampling weight w and margins a, and moves the
    estimate by w B a. V₁ has ν₁ degrees of freedom, and is the share f of a term's variance. V has shape (groups,
    terms, terms), and ν (groups, terms).
    """
    influence, cells, sizes = batch.influence, batch.margins.cells, batch.rows.sizes[:, None]
    of_subset, subset_df = from_changes(influence.moves.mT, sizes)
    levels, slopes = np.split(influence.coefficients, [len(cells)], axis=-1)
    by_cell = phases.of_others[batch.groups[:, None], cells.labels, 0]
    crossed = matmul(matmul(levels, by_cell[..., 1:]), slopes.mT)
    of_scores = matmul(matmul(slopes, phases.of_others[batch.groups, :, 1:, 1:].sum(axis=1)), slopes.mT)
    of_others = gram(levels, by_cell[..., 0]) + crossed + crossed.mT + of_scores
    covariance = of_subset + of_others
    subset_share = diagonal(of_subset) / diagonal(covariance)
    n_others = np.maximum(phases.n_rows[batch.groups, None] - sizes, 1)
    return covariance, 1 / (subset_share**2 / subset_df + (1 - subset_share) ** 2 / n_others)


class _Clustered(ClusteredEstimator):
    """What `cluster_covariances` needs of the raked fits: each row's move, and the fit without each cluster."""

    row_allowance = 0.6

    def __init__(self, phases: TwoPhase, batches: Sequence[Subsets]) -> None:
        inputs = phases.inputs
        self._phases, self._batches = phases, batches
        value = np.full((1, inputs.totals.batch, inputs.model.n_terms), np.nan)
        n_validated = np.ones(inputs.totals.batch)
        absent = np.broadcast_to(inputs.absent[0], value.shape[1:]).copy()
        self.wanted = np.zeros((1, inputs.totals.batch), bool)
        for batch in batches:
            value[0, batch.groups], n_validated[batch.groups] = batch.value, batch.rows.sizes
            absent[batch.groups, 1:], self.wanted[0, batch.groups] = batch.model.absent[:, 1:], True
        self.values = {TARGET: value}
        self.most_deleted = np.maximum(MOST_REFITTED_ROWS / n_validated, ALWAYS_AFFORDABLE_CLUSTERS)
        # This regression of the true values in the subset serves only to measure the clusters' leverage there.
        true = inputs.model.identity[true_entries(inputs.model)]
        in_subset = Regression(
            inputs.totals,
            true[inputs.model.outcome],
            true[: inputs.model.n_terms],
            patterns=sorted(phases.patterns),
            absent=absent,
        )
        in_subset.names = inputs.model.corrected_terms
        self.regressions = [in_subset, phases.naive.least_squares, phases.naive.naive]

    def row_influences(self) -> Sequence[RowValues]:
        """Give the moves w B a of the rows that are not validated. `summed` adds those of the validated rows."""
        phases, totals = self._phases, self._phases.inputs.totals
        n_terms = phases.inputs.model.n_terms
        # A row's move is linear in its margins: a level for its cell, and slopes on its scores.
        levels = np.zeros((phases.design.n_cells, totals.batch, n_terms))
        slopes = np.zeros((totals.batch, n_terms, n_terms))
        for batch in self._batches:
            # An empty cell has the label 0 and the level 0, so adding leaves the real cell 0 as it is.
            at = batch.margins.cells.labels, batch.groups[:, None]
            np.add.at(levels, at, batch.influence.coefficients[..., :-n_terms].mT)
            slopes[batch.groups] = batch.influence.coefficients[..., -n_terms:]
        others = {
            pattern: levels[phases.design.cell(pattern)] for pattern in totals.sums if pattern not in phases.patterns
        }
        return [phases.scores.predictions(slopes, others)]

    def summed(self, sums: Mapping[int, Array], as_if_deleted: Array) -> Summed:
        """Add the validated rows' moves to the clusters' sums of the other rows' moves."""
        batch, n_terms = self.values[TARGET].shape[1:]
        moves = sums[0] if sums else np.zeros((n_terms, len(self._phases.sample.occupied)))
        for each in self._batches:
            of_rows = np.where(as_if_deleted[each.groups, None, None], each.influence.deletions, each.influence.moves)
            np.add.at(moves.T, each.rows.cluster, of_rows.mT)
        return Summed(moves, {TARGET: np.broadcast_to(np.eye(n_terms), (1, batch, n_terms, n_terms))})

    def delete(self, clusters: Clusters, groups: Array) -> Iterator[Deleted]:
        """Rake and fit the subset again without each cluster.

        The scores stay those of the whole sample's naive fit, which changes the estimate only in the second order.
        """
        phases, sample = self._phases, self._phases.sample
        assert sample.cluster_group is not None
        # Each cluster of these groups is a unit, numbered from 1. All other clusters share unit 0.
        wanted = sample.occupied & np.isin(sample.cluster_group, groups)
        unit = np.where(wanted, np.cumsum(wanted), 0)
        margins = phases.scores.margins_by_unit(unit, phases.design, unit.max() + 1)
        for number, group in one_by_one(self._batches, np.isin(np.arange(phases.inputs.totals.batch), groups)):
            places = clusters.places(number)
            units = unit[slice(*sample.cluster_group.searchsorted([number, number + 1]))]
            units = units[units > 0]
            kept = clusters.deletion_weights(places)[0, :, : len(units)]
            totals = matmul(kept, margins[units][:, phases.columns(group)])
            unit_of_row = unit[group.rows.cluster[0]] - units[0]
            # Among many clusters, one with no validated row only nudges the totals, and the estimate moves in step.
            deleted = group.value + matmul(totals - group.totals, group.influence.coefficients[0].T)
            changes_subset = (kept[:, np.unique(unit_of_row)] != 1).any(axis=1)
            refitted = np.flatnonzero(changes_subset | (len(units) <= ALWAYS_DELETED))
            for batch in slices(len(refitted), group.model.x.size):
                deleted[refitted[batch]] = group.refit(kept[refitted[batch]][:, unit_of_row], totals[refitted[batch]])
            yield Deleted(np.array([number]), places, {TARGET: deleted[None, None]})
