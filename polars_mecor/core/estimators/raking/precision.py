"""The variance to expect from a validation subset of another size, drawn in the same way from the same rows.

The variance is that of a fit to everyone's true values, which no subset changes, plus that of validating only some:

    Σ w² e² (1 / chance − 1),  over all rows,

which the validated rows estimate. Another size multiplies every chance by one factor, up to 1. The allowance for
leverage shrinks as one over the size.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from polars_mecor.core.algebra.arrays import Array, run_starts
from polars_mecor.core.estimators.raking.group import Group
from polars_mecor.core.estimators.raking.phases import TwoPhase
from polars_mecor.core.inference.clusters.sums import sum_by_cluster

BINS_IN_A_DOUBLING = 16
"""Chances that are within about 4% share a bin, so that no row is kept."""


@dataclass(kw_only=True)
class Forecast:
    """Of one group. Bins of chances run from the highest down."""

    n_rows: float
    n_validated: int
    chance: Array
    rows: Array
    """How many of all rows are in each bin."""
    squares: Array
    """Shape (terms, bins): the Σ w² e² of those rows."""
    fixed: Array
    """The variance if every row were validated."""
    excess: Array
    """The factor, less 1, by which leverage raises the rest at the present size."""

    def variance(self, size: float) -> Array:
        """NaN for more rows than there are."""
        if size > self.n_rows:
            return np.full_like(self.fixed, np.nan)
        # With the first j bins validated in full, the others share what is left. A wrong j gives too small a factor.
        full = np.cumsum(self.rows) - self.rows
        factor = ((size - full) / np.cumsum((self.rows * self.chance)[::-1])[::-1]).max()
        sampling = self.squares @ (1 / np.minimum(factor * self.chance, 1) - 1)
        return self.fixed + sampling * (1 + self.excess * self.n_validated / size)


def forecasts(phases: TwoPhase, groups: Mapping[int, Group], variance: Array) -> dict[int, Forecast]:
    """Each agrees with its fit's `variance` at the present size."""
    whole = _whole_clusters(phases)
    return {
        number: _forecast(group, phases.n_rows[number], variance[number], None if whole is None else whole[number])
        for number, group in groups.items()
    }


def _whole_clusters(phases: TwoPhase) -> Array | None:
    """Marks the groups whose subset is made of whole clusters, all but a tenth of it. None without clusters."""
    owner, totals, rows = phases.sample.cluster_group, phases.inputs.totals, phases.rows
    if owner is None:
        return None
    others = {pattern: np.ones((totals.batch, 1)) for pattern in totals.sums if pattern not in phases.patterns}
    weights = phases.scores.predictions(np.zeros((totals.batch, 1, phases.inputs.model.n_terms)), others)
    sums = phases.inputs.fitter.scan(partial(sum_by_cluster, {0: weights}, len(owner)))
    left = sums[0][0] if sums else np.zeros(len(owner))
    return np.bincount(rows.group, left[rows.cluster] == 0, totals.batch) >= 0.9 * np.bincount(
        rows.group, None, totals.batch
    )


def _forecast(group: Group, n_rows: float, variance: Array, whole_clusters: bool | None) -> Forecast:
    influence, own, raked = group.influence, group.rows.weight, group.weight
    chance = np.minimum(own / group.margins.start, 1)
    order = np.argsort(-chance, kind="stable")
    starts = run_starts(np.floor(np.log2(chance[order]) * BINS_IN_A_DOUBLING + 1e-6))
    rows = np.add.reduceat(1 / chance[order], starts)
    rows *= n_rows / rows.sum()
    binned = np.minimum(np.diff(starts, append=len(chance)) / rows, 1)
    moves = raked * influence.residual
    squares = np.add.reduceat((moves**2 * chance)[:, order], starts, axis=1)
    sampling = moves * np.sqrt(1 - chance)
    stretched, plain = (((sampling * each) ** 2).sum(axis=1) for each in (influence.stretch, 1))
    fixed = influence.unit**2 @ (raked * own)
    if whole_clusters:
        cluster = np.unique(group.rows.cluster, return_inverse=True)[1]
        fixed = _by_cluster(cluster, influence.unit * np.sqrt(raked * own))
        squares *= np.nan_to_num(_by_cluster(cluster, moves) / (moves**2).sum(axis=1))[:, None]
    elif whole_clusters is not None:
        # Rows are validated one by one, so all that the clusters add to the variance stays.
        fixed = np.maximum(fixed, variance - stretched)
    growth = np.where(plain > 0, stretched / plain, 1)
    present = squares @ (1 / binned - 1) * growth
    # The two parts add up only roughly to the fit's variance. The larger one takes up the difference.
    mostly_sampling = present > variance / 2
    fixed = np.where(mostly_sampling, np.minimum(fixed, variance), variance - present)
    squares *= np.where(mostly_sampling, (variance - fixed) / present, 1)[:, None]
    return Forecast(
        n_rows=n_rows,
        n_validated=len(chance),
        chance=binned,
        rows=rows,
        squares=squares,
        fixed=fixed,
        excess=growth - 1,
    )


def _by_cluster(cluster: Array, moves: Array) -> Array:
    return np.array([(np.bincount(cluster, each) ** 2).sum() for each in moves])
