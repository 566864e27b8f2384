"""The covariance of raked fits: the sum of the squared moves of all rows, or of all clusters.

With few clusters one can have great leverage, so each is deleted in turn and the subset is raked and fitted again. The
scores stay those of the whole sample's naive fit, which changes the estimate only in the second order.
"""

from collections.abc import Mapping

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import diagonal
from polars_mecor.core.estimators.raking.group import Group
from polars_mecor.core.estimators.raking.phases import TwoPhase
from polars_mecor.core.inference.clusters import MOST_DELETED, MOST_REFITTED_ROWS
from polars_mecor.core.inference.influence import Clusters
from polars_mecor.core.inference.intervals import from_changes
from polars_mecor.core.inference.units import slices

ALWAYS_DELETED = 50
"""So few clusters are deleted in turn however large the subset is."""


def sandwich(phases: TwoPhase, groups: Mapping[int, Group]) -> tuple[Array, Array]:
    """Each group's covariance, and its variances' degrees of freedom."""
    if phases.sample.cluster_group is not None:
        return _by_cluster(phases, groups)
    covariance, df = _blank(phases)
    for number, group in groups.items():
        covariance[number], df[number] = by_row(phases, number, group)
    return covariance, df


def _blank(phases: TwoPhase) -> tuple[Array, Array]:
    shape = (phases.inputs.totals.batch, phases.inputs.model.outcome)
    return np.full(shape + shape[-1:], np.nan), np.ones(shape)


def by_row(phases: TwoPhase, number: int, group: Group) -> tuple[Array, Array]:
    """Satterthwaite's degrees of freedom, over the subset and the other rows."""
    influence, rest = group.influence, np.zeros((phases.inputs.model.outcome,) * 2)
    for places, validated, products in phases.spreads(number, group):
        if not validated:
            rest += influence.coefficients[:, places] @ products @ influence.coefficients[:, places].T
    subset, df = from_changes(influence.moves.T)
    n_rest = max(phases.n_rows[number] - len(group.rows), 1)
    shares = [diagonal(each) / diagonal(subset + rest) for each in (subset, rest)]
    return subset + rest, 1 / (shares[0] ** 2 / df + shares[1] ** 2 / n_rest)


def _by_cluster(phases: TwoPhase, groups: Mapping[int, Group]) -> tuple[Array, Array]:
    clusters = Clusters(phases.sample)
    covariance, df = _blank(phases)
    few = {
        number: group
        for number, group in groups.items()
        if (count := clusters.counts[number]) <= ALWAYS_DELETED
        or (count <= MOST_DELETED and count * len(group.rows) <= MOST_REFITTED_ROWS)
    }
    left = dict(groups)
    for number, found in _jackknives(phases, clusters, few).items():
        covariance[number], df[number] = found
        del left[number]
    if left:
        found = clusters.covariance(_summed_moves(phases, left))
        covariance[list(left)], df[list(left)] = (each[list(left)] for each in found)
    return covariance, df


def _summed_moves(phases: TwoPhase, groups: Mapping[int, Group]) -> Array:
    """Shape (terms, clusters)."""
    totals, k = phases.inputs.totals, phases.inputs.model.outcome
    slopes, levels = np.zeros((totals.batch, k, k)), np.zeros((phases.n_cells, totals.batch, k))
    for number, group in groups.items():
        coefficients = group.influence.coefficients
        levels[group.cells, number], slopes[number] = coefficients[:, :-k].T, coefficients[:, -k:]
    others = {pattern: levels[phases.cell(pattern)] for pattern in totals.sums if pattern not in phases.patterns}
    summed = phases.scores.predicted(slopes, others)
    for group in groups.values():
        np.add.at(summed.T, group.rows.cluster, group.influence.moves.T)
    return summed


def _jackknives(phases: TwoPhase, clusters: Clusters, groups: Mapping[int, Group]) -> dict[int, tuple[Array, Array]]:
    """Those groups that can be fitted without each of their clusters."""
    if not groups:
        return {}
    sample, starts = phases.sample, np.cumsum(clusters.counts) - clusters.counts
    assert sample.cluster_group is not None
    # A group's clusters come first among its places. The clusters of all other groups share unit 0.
    wanted = sample.occupied & np.isin(sample.cluster_group, list(groups))
    unit = np.where(wanted, np.cumsum(wanted), 0)
    summed, found = phases.scores.by_unit(unit, phases.slot, phases.n_cells), {}
    for number, group in groups.items():
        own = unit[slice(*sample.cluster_group.searchsorted([number, number + 1]))]
        own = own[own > 0]
        index = starts[number] + np.arange(clusters.counts[number])[None]
        kept = clusters.kept(index)[0, :, : len(own)]
        totals, of_row = kept @ summed[own][:, phases.columns(group)], unit[group.rows.cluster] - own[0]
        parts = slices(len(kept), group.model.x.size)
        deleted = np.concatenate([group.refit(kept[some][:, of_row], totals[some]) for some in parts])
        if np.isfinite(deleted).all():
            covariance, df = clusters.jackknife(np.array([number]), index, deleted[None], group.value[None])
            found[number] = covariance[0], df[0]
    return found
