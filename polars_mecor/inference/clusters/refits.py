"""Delete clusters, or sum their influences, for an estimator that is built from components."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from polars_mecor.inference.clusters.cells import CutCells
from polars_mecor.inference.clusters.covariance import (
    ALWAYS_DELETED,
    MOST_DELETED,
    MOST_REFITTED_ROWS,
    ClusteredEstimator,
    Deleted,
    Summed,
)
from polars_mecor.inference.clusters.design import Clusters, RowValues, alike
from polars_mecor.inference.fitted import Fitted
from polars_mecor.inference.scores import Scores
from polars_mecor.inference.units import batches, cluster_sums, slices, units_of
from polars_mecor.numerics.arrays import BATCH_NUMBERS, Array, run_starts
from polars_mecor.rows.totals import Totals


class Refitted(ClusteredEstimator):
    """Some quantities of a fit. Their influence is their components', and a deletion runs the estimator again."""

    row_allowance = 0.8

    def __init__(self, fitted: Fitted, scores: Scores, names: list[str]) -> None:
        inputs = fitted.inputs
        self._fitted, self._scores, self._names = fitted, scores, names
        self.values = {name: fitted.linearised(name).value for name in names}
        self.wanted = ~inputs.problems.failed
        self.regressions = [inputs.without_problems().least_squares, *scores.components]
        self.most_deleted = _most_deleted(fitted)

    def always_deleted(self) -> Array | float:
        inputs, usual = self._fitted.inputs, super().always_deleted()
        # From small cross-products, deleting costs little more than summing. It also shows how a cluster moves what
        # scores take as fixed, such as the pooling weights of the efficient methods.
        if inputs.fitter.needs_only_totals and "coefficients" in self._names:
            return max(usual, BATCH_NUMBERS // self._fitted.refit_numbers)
        if inputs.family.matched and (rows := inputs.fitter.rows) is not None:
            # The exact likelihood goes over a set's rows again for each case after the first.
            sets = run_starts(rows.z[inputs.model.stratum] * rows.n_groups + rows.group)
            again = np.diff(sets, append=len(rows)) * (np.add.reduceat(rows.z[inputs.model.outcome], sets) - 1).clip(0)
            return np.minimum(usual, BATCH_NUMBERS / np.bincount(rows.group[sets], again, rows.n_groups).clip(1))
        return usual

    def row_influences(self) -> Sequence[RowValues]:
        return self._scores.influences()

    def summed(self, sums: Mapping[int, Array], as_if_deleted: Array) -> Summed:
        return self._stacked(sums, len(self._fitted.samples[0].occupied))

    def summed_by_cell(self, sums: Mapping[int, Array], cells: CutCells) -> Summed:
        return self._stacked(sums, cells.n_labels)

    def _stacked(self, sums: Mapping[int, Array], n_sums: int) -> Summed:
        jacobians = {name: self._scores.jacobian(self._fitted.linearised(name)) for name in self._names}
        return Summed(self._scores.stacked(sums, n_sums), jacobians)

    def delete(self, clusters: Clusters, groups: Array) -> Iterator[Deleted]:
        if self._fitted.inputs.fitter.needs_only_totals:
            return self._delete_from_totals(clusters, groups)
        return self._delete_group_by_group(clusters, groups)

    def _delete_from_totals(self, clusters: Clusters, wanted: Array) -> Iterator[Deleted]:
        """Subtract each cluster's cross-products. The deletions of many groups are then one batch."""
        fitted, totals = self._fitted, self._fitted.inputs.totals
        for some, starts, sums in cluster_sums(fitted.samples[0], wanted, clusters.counts):
            for equal, places in alike(clusters.counts, some):
                count = places.shape[1]
                for batch in slices(len(equal), count * max(count, fitted.refit_numbers)):
                    groups, kept = equal[batch], clusters.deletion_weights(places[batch])
                    own = starts[groups, None] + np.arange(count)
                    by_cluster = {pattern: each.take(own) for pattern, each in sums.items()}
                    parts = []
                    for deleted in slices(count, fitted.refit_numbers):
                        group = np.repeat(groups, deleted.stop - deleted.start)
                        left = {pattern: each.mix(kept[:, deleted]) for pattern, each in by_cluster.items()}
                        samples = [Totals(totals.layout, totals.origin[group], left), *fitted.external(group)]
                        parts.append(fitted.refit(group, samples, fitted.inputs.fitter, {}, self._names))
                    yield Deleted(groups, places[batch], _joined(parts, len(groups)))
            sums.clear()  # To make room for the next pass.

    def _delete_group_by_group(self, clusters: Clusters, wanted: Array) -> Iterator[Deleted]:
        """Treat each deletion as a resample that draws every other cluster."""
        fitted, with_rows = self._fitted, self._fitted.samples[0].n_clusters[0]
        for group, units in units_of(fitted, 0, wanted, seed=None):
            groups, places = np.array([group]), clusters.places(group)
            kept = clusters.deletion_weights(places)[0, :, : with_rows[group]]
            parts = []
            for deleted in batches(fitted, units, len(kept)):
                totals, fitter = units.resample(kept[deleted])
                parts.append(fitted.refit(groups, [totals, *fitted.external(groups)], fitter, {}, self._names))
            yield Deleted(groups, places, _joined(parts, 1))


def _most_deleted(fitted: Fitted) -> Array | float:
    """Say how many clusters each group can afford to delete in turn."""
    if fitted.costly:
        return 0
    # Small strata that serve as clusters are absorbed, so the leverage of their means is beside the point.
    most = MOST_DELETED if fitted.clustered_by_caller else ALWAYS_DELETED
    if fitted.inputs.fitter.rows is None:
        return most
    return np.minimum(most, MOST_REFITTED_ROWS / fitted.inputs.totals.pooled().rows)


def _joined(parts: Sequence[Mapping[str, Array]], n_groups: int) -> dict[str, Array]:
    """Join batches of shape (scenario, groups × deletions, size) along a new axis of deletions."""

    def by_group(values: Array) -> Array:
        return values.reshape(len(values), n_groups, values.shape[1] // n_groups, values.shape[2])

    return {name: np.concatenate([by_group(part[name]) for part in parts], axis=2) for name in parts[0]}
