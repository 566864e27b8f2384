"""The covariance of any estimator when clusters are independent.

The standard is the delete-one-cluster jackknife, since with few clusters one can have great leverage, and only deleting
it shows that. With many clusters, the sandwich of their summed influences gives the same for far less work. So:

1. A group with few clusters has each deleted in turn. How many are few depends on what deleting costs.
2. In the others the influences are summed, and the same pass measures each cluster's leverage.
3. Where that leverage would change a standard error, the clusters are deleted after all.

Deleting may be too slow for an estimator, and may fail for a cluster. The sums then stand. A term that rests on one
cluster is found from the leverages, whichever way is taken.

Clusters that cut across absorbed fixed effects need one more step, in `cells.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from polars_mecor.errors import FewClustersWarning, listed
from polars_mecor.fitting.components import Regression
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Component
from polars_mecor.inference.clusters.cells import CutCells, cells_of
from polars_mecor.inference.clusters.design import Clusters, RowValues, sum_by_cluster
from polars_mecor.inference.clusters.leverage import Leverages, distinct_designs, row_leverages, terms_on_one_cluster
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.sample import Sample

FEWEST_CLUSTERS = 3
"""With fewer clusters than this there is no standard error."""
TRUSTED_CLUSTERS = 20
"""With fewer clusters than this there is a warning."""
ALWAYS_DELETED = 100
"""Up to this many clusters are deleted in turn whatever their leverage, if the estimator can afford it."""
MOST_DELETED = 1024
"""More clusters than this are never deleted in turn."""
MOST_REFITTED_ROWS = 2_000_000
"""For an estimator that fits its rows again at each deletion, the most clusters × rows."""
MATERIAL_INFLATION = 0.015
"""The share by which leverage must raise a standard error for deleting to be worth its time."""
ONE_CLUSTER = (
    "The model can't be fitted without one of the clusters{groups}, as happens when a level of a predictor lies in a "
    "single cluster. The standard error of {terms} is far too small: don't report it, or merge the level with another. "
    "Other terms' standard errors still hold."
)
VALIDATED_IN_ONE = (
    "The correction can't be fitted without one of the clusters{groups}, as happens when a level is validated in a "
    "single cluster. The standard error of {terms} is far too small: don't report it. Merge the level with another, or "
    "validate its rows in more clusters."
)
UNDELETABLE = (
    "The model can't be fitted without one of the clusters{groups}, as happens when all the events of a level lie in a "
    "single cluster, or when the validation subset is barely large enough. The standard errors leave out the leverage "
    "of that cluster, and may be too small. Merge rare levels, or use fewer terms."
)


class Deleted(NamedTuple):
    """The estimates of some groups without each of their clusters."""

    groups: Array
    places: Array
    """Their clusters' places in `Clusters`, with shape (groups, clusters)."""
    values: Mapping[str, Array]
    """By the name of each quantity, with shape (scenario, group, cluster, size), and NaN where the fit failed."""


class Summed(NamedTuple):
    """Each cluster's influence on some components, and how the estimated quantities move with those."""

    influences: Array
    """The shape is (the components' total size, the sample's clusters)."""
    jacobians: Mapping[str, Array]
    """By the name of each quantity, with shape (scenario, group, size, the components' total size)."""


Covariances: TypeAlias = dict[str, tuple[Array, Array]]
"""By the name of each quantity: its covariance, (scenario, group, size, size), and each variance's df."""


class ClusteredEstimator(ABC):
    """What `cluster_covariances` needs of an estimator: a way to delete clusters, and a way to sum their influences."""

    values: Mapping[str, Array]
    """Each quantity's estimate, by name, with shape (scenario, group, size)."""
    wanted: Array
    """Marks the fits that need a covariance, by (scenario, group)."""
    regressions: Sequence[Component]
    """The fits on which it rests. A cluster's leverage is measured on those that have a design."""
    most_deleted: Array | float
    """For each group, the most clusters that it can afford to delete in turn."""
    row_allowance: float
    """The share of the leverage of single rows for which its influences can be trusted to allow."""

    def always_deleted(self) -> Array | float:
        """Say up to how many clusters it deletes whatever their leverage."""
        return ALWAYS_DELETED

    @abstractmethod
    def delete(self, clusters: Clusters, groups: Array) -> Iterator[Deleted]:
        """Fit some groups again without each of their clusters."""

    @abstractmethod
    def row_influences(self) -> Sequence[RowValues]:
        """Give the functions whose values are to be summed by cluster."""

    @abstractmethod
    def summed(self, sums: Mapping[int, Array], as_if_deleted: Array) -> Summed:
        """Make the clusters' influences from those sums.

        `as_if_deleted` marks the groups whose sums stand in for the jackknife. An estimator that has two kinds of
        influence should there use what deleting a row would change.
        """

    def summed_by_cell(self, sums: Mapping[int, Array], cells: CutCells) -> Summed:
        """Do as `summed`, from sums by the labels of some cells. Only an estimator with fixed effects needs to."""
        raise NotImplementedError


def cluster_covariances(inputs: Inputs, sample: Sample, estimator: ClusteredEstimator) -> Covariances:
    """Find each quantity's covariance, and warn of any term that rests on one cluster."""
    work = _ClusterCovariances(inputs, sample, estimator)
    counts = sample.n_clusters[0]
    affordable = counts <= np.minimum(estimator.most_deleted, MOST_DELETED)
    few = affordable & (counts <= estimator.always_deleted())
    work.jackknife(few)
    if work.pending.any():
        high_leverage = work.sandwich(undecided=affordable & ~few)
        work.jackknife(high_leverage)
    if (cells := cells_of(sample)) and (dependent := cells.dependent()):
        work.allow_for_cells(dependent)
    work.warn_of_single_clusters()
    return work.found


class _ClusterCovariances:
    """The covariances found so far, and what was learned of the clusters on the way."""

    def __init__(self, inputs: Inputs, sample: Sample, estimator: ClusteredEstimator) -> None:
        assert sample.cluster_group is not None
        self._inputs, self._estimator = inputs, estimator
        self._clusters, self._group, self._counts = Clusters(sample), sample.cluster_group, sample.n_clusters[0]
        self._designs = distinct_designs(estimator.regressions)
        self._leverages: dict[Component, Leverages] = {}
        self._uncentred = {
            design: _uncentred(inputs, design)
            for design in self._designs.values()
            if inputs.totals.layout.views and len(design.fitted) < len(inputs.totals.sums)
        }
        self._traces: dict[Regression, Array] = {}
        """The sums by cluster of the leverages on those."""
        self._undeletable = np.zeros(len(self._counts), bool)
        self.pending = estimator.wanted.copy()
        """Marks the fits that have no jackknife."""
        self.found: Covariances = {
            name: (np.full(value.shape + value.shape[-1:], np.nan), np.ones(value.shape))
            for name, value in estimator.values.items()
        }

    def jackknife(self, marked: Array) -> None:
        """Find the marked groups' jackknife covariance, wherever the fit can do without each of their clusters."""
        wanted, values = np.flatnonzero(marked & self.pending.any(axis=0)), self._estimator.values
        for groups, places, deleted in self._estimator.delete(self._clusters, wanted) if len(wanted) else ():
            finite = [np.isfinite(each).all(axis=(2, 3)) for each in deleted.values()]
            complete = self.pending[:, groups] & np.all(finite, axis=0)
            # A quantity that all the clusters together can't give is no fault of any one of them.
            defined = np.all([np.isfinite(each[:, groups]).any(axis=(0, 2)) for each in values.values()], axis=0)
            self._undeletable[groups] = defined & ~complete.any(axis=0)
            self.pending[:, groups] &= ~complete
            scenario, member = np.nonzero(complete)
            for name, results in self.found.items():
                jackknife = self._clusters.jackknife(groups, places, deleted[name], values[name][:, groups])
                for result, own in zip(results, jackknife, strict=True):
                    result[scenario, groups[member]] = own[scenario, member]

    def sandwich(self, undecided: Array) -> Array:
        """Give every fit that has no jackknife the sandwich covariance, from its rows' influences summed by cluster.

        The same pass measures the clusters' leverages. `undecided` marks the groups that could still afford a
        jackknife, and the result marks those of them that need one. Both have shape (groups,).
        """
        undecided = undecided & self.pending.any(axis=0)
        measured: list[Component] = list(self._designs.values())
        if undecided.any():
            # A generalised linear model has leverages of its own, since it weights rows by their variance.
            measured += [each for each in self._estimator.regressions if not isinstance(each, Regression)]
        influences = self._estimator.row_influences()
        leverages: list[RowValues] = [partial(row_leverages, each, bool(undecided.any())) for each in measured]
        sums = self._sum_by_cluster([*influences, *leverages])
        for number, regression in enumerate(measured, start=len(influences)):
            if number in sums:
                self._leverages[regression] = Leverages(sums.pop(number), self._group)

        summed = self._estimator.summed(sums, undecided)
        for name, results in self.found.items():
            sandwich = self._clusters.covariance(summed.influences, summed.jacobians[name])
            for result, own in zip(results, sandwich, strict=True):
                result[self.pending] = own[self.pending]
        return self._leverage_matters(summed, undecided) if undecided.any() else undecided

    def _sum_by_cluster(self, functions: Sequence[RowValues]) -> dict[int, Array]:
        """Sum each function's values, by its number. The same pass finds the `_traces`."""
        traces: list[RowValues] = [partial(row_leverages, plain, False) for plain in self._uncentred.values()]
        numbered = dict(enumerate([*functions, *traces]))
        sums = self._inputs.fitter.scan(partial(sum_by_cluster, numbered, len(self._group)))
        self._traces = {plain: sums.pop(at) for at, plain in enumerate(self._uncentred.values(), len(functions))}
        return sums

    def _leverage_matters(self, summed: Summed, undecided: Array) -> Array:
        """Mark the groups in which the jackknife would give some standard error materially above the sandwich's.

            ratio ≈ (1 − 1 / n) √(Σ d² / (1 − h)² / Σ d²)

        The sums are over a group's n clusters, and d is a cluster's influence on one estimate. h is its leverage, less
        that of single rows, for which d allows already. That allowance is good only to first order, so only the share
        `row_allowance` of it is taken off.
        """
        allowance = self._estimator.row_allowance
        missed = np.max([each.of_clusters() - allowance * each.of_rows() for each in self._leverages.values()], 0)
        inflation = np.maximum(1 - missed, 1e-3) ** -2
        matters = np.zeros(len(undecided), bool)
        for group in np.flatnonzero(undecided).tolist():
            own = slice(*self._group.searchsorted([group, group + 1]))
            jacobian = np.concatenate([each[self.pending[:, group], group] for each in summed.jacobians.values()], 1)
            squares = matmul(jacobian, summed.influences[:, own]) ** 2
            ratio = np.sqrt(matmul(squares, inflation[own]) / squares.sum(axis=-1)) * (1 - 1 / self._counts[group])
            matters[group] = (ratio > 1 + MATERIAL_INFLATION).any()
        return matters

    def allow_for_cells(self, cells: CutCells) -> None:
        """Allow for the dependence between the parts of a stratum that lie in different clusters."""
        estimator, stratum = self._estimator, self._inputs.model.stratum
        assert stratum is not None
        sums = self._inputs.fitter.scan(partial(cells.sum_by_label, estimator.row_influences(), stratum))
        influences, jacobians = estimator.summed_by_cell(sums, cells)
        for name, (covariance, _) in self.found.items():
            covariance[:] = cells.corrected(covariance, self._clusters, influences, jacobians[name])

    def warn_of_single_clusters(self) -> None:
        """Warn of the terms that rest on one cluster, and of any other fit that can't do without one.

        A fixed effect that is also a cluster is an ordinary design. Its levels are only left without standard errors.
        """
        inputs, layout = self._inputs, self._inputs.totals.layout
        effects = [term for factor in layout.factors if factor.fixed_effect for term in factor.indicators]
        messages: dict[int, str] = {}
        for design, leverages, wanted in self._designs_to_search():
            terms: dict[int, Array] = {}
            for group, marked in terms_on_one_cluster(inputs.fitter.scan, design, leverages, wanted):
                terms[group] = marked | terms.get(group, False)
            for group, marked in terms.items():
                on_all_rows = len(design.fitted) == len(inputs.totals.sums)
                if marked[effects].any():
                    self._withhold(group, np.compress(marked[effects], effects))
                    marked[effects] = self._undeletable[group] = False
                if group not in messages and (names := _reported(inputs, design, group, marked)):
                    messages[group] = (ONE_CLUSTER if on_all_rows else VALIDATED_IN_ONE).replace("{terms}", names)
        concerned = self._undeletable | np.isin(np.arange(len(self._counts)), list(messages))
        inputs.problems.warn(
            FewClustersWarning, concerned, lambda _, group: messages.get(group, UNDELETABLE), topic="one cluster"
        )

    def _withhold(self, group: int, terms: Array) -> None:
        """Leave some of a group's coefficients without a variance."""
        for name in self.found.keys() & {"coefficients", "naive"}:
            covariance = self.found[name][0][:, group]
            covariance[:, terms] = covariance[:, :, terms] = np.nan

    def _designs_to_search(self) -> Iterator[tuple[Regression, Leverages, Array]]:
        """Give each design in which a term may rest on one cluster, with its leverages and the groups to search.

        Those on all rows come first, since a term that lies in one cluster is also validated in one.
        """
        if self._uncentred and not self._traces:
            self._sum_by_cluster([])
        for design in sorted(self._designs.values(), key=lambda each: -len(each.fitted)):
            if design in self._leverages:
                yield design, self._leverages[design], np.asarray(self.pending.any(axis=0))
            if plain := self._uncentred.get(design):
                yield plain, Leverages(self._traces[plain], self._group), np.asarray(self._estimator.wanted.any(axis=0))


def _uncentred(inputs: Inputs, design: Regression) -> Regression:
    """Give a regression on the terms as they are, in a subset whose `design` is centred within strata.

    Once centred, a term that lies in one cluster is not 0 in the others, and deleting them all succeeds.
    """
    plain = Regression(inputs.totals, inputs.terms[0], inputs.terms, patterns=design.fitted, absent=inputs.absent[0])
    plain.names = inputs.model.terms
    return plain


def _reported(inputs: Inputs, design: Regression, group: int, marked: Array) -> str:
    """Quote the marked terms of a design, less those that have no estimate anyway."""
    model = inputs.model
    null = inputs.unfitted[group] | np.broadcast_to(inputs.problems.unbounded, inputs.unfitted.shape)[group]
    left_out = {*np.compress(null, model.terms).tolist(), *np.compress(null, model.corrected_terms).tolist()}
    return listed(name for name in np.compress(marked, design.names).tolist() if name not in left_out)


def check_counts(inputs: Inputs, sample: Sample) -> None:
    """Flag the groups with too few clusters for any standard error, and warn of those with few."""
    if sample.cluster_group is None:
        return
    problems, counts = inputs.problems, sample.n_clusters
    in_all_rows, in_subsets = counts[0], counts[1:]
    problems.flag(
        in_all_rows < FEWEST_CLUSTERS,
        lambda _, group: (
            f"Too few clusters: cluster= has {in_all_rows[group]}, and a standard error needs at least "
            f"{FEWEST_CLUSTERS} ({TRUSTED_CLUSTERS} or more to be trusted). Cluster on a smaller unit"
            + (", or make this one a predictor instead." if in_all_rows[group] > 1 else ".")
        ),
    )
    problems.flag(
        (in_subsets == 1).any(axis=0),
        "Too few clusters: a validation subset or a trial arm lies in a single cluster, so its sampling error can't be "
        "estimated. Cluster on a smaller unit.",
    )

    def few(_: int, group: int) -> str:
        total, fewest = in_all_rows[group], counts[:, group].min()
        which = "" if fewest == total else f" that hold a validation subset or a trial arm, of {total}"
        return (
            f"There are only {fewest} clusters{which}{{groups}}. With fewer than {TRUSTED_CLUSTERS}, standard errors "
            "are imprecise and bootstrap intervals too narrow. The default, inference='sandwich', allows for their "
            "number."
        )

    problems.warn(FewClustersWarning, counts.min(axis=0) < TRUSTED_CLUSTERS, few, topic="few clusters")
