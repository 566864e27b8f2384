"""The variance to expect from a validation subset of another size, drawn in the same way from the same rows.

The variance is that of a fit to everyone's true values, which no subset changes, plus that of validating only some:

    Σ w² e² (1 / chance − 1),  over all rows,

which the validated rows estimate. Another size multiplies every chance by one factor, up to 1. The allowance for
leverage shrinks as one over the size.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polars_mecor.inference.clusters.design import sum_by_cluster
from polars_mecor.methods.debias.group import Group
from polars_mecor.methods.debias.phases import TwoPhase
from polars_mecor.numerics.arrays import Array, run_starts
from polars_mecor.numerics.unthreaded import matmul

BINS_IN_A_DOUBLING = 16
"""Chances that are within about 4% share a bin, so that no row is kept."""
MOSTLY_WHOLE = 0.9
"""A subset counts as made of whole clusters if this share of its rows lie in clusters that are validated in full."""


@dataclass(kw_only=True)
class Forecast:
    """What predicts one group's variances at any size of subset. Rows are binned by chance, from the highest down."""

    n_rows: float
    n_validated: int
    chance: Array
    """The present chance of being validated in each bin."""
    rows: Array
    """How many of all rows are in each bin."""
    squares: Array
    """Shape (terms, bins): the Σ w² e² of those rows."""
    irreducible: Array
    """The variance if every row were validated."""
    excess: Array
    """The factor, less 1, by which leverage raises the rest of the variance at the present size."""
    unseen: Array | float = 0.0
    """The variance that is added at the present size for errors that the subset may have missed."""

    def variance(self, size: float) -> Array:
        """Predict each term's variance with so many validated rows. It is NaN for more rows than there are."""
        if size > self.n_rows:
            return np.full_like(self.irreducible, np.nan)
        # With the first j bins validated in full, the others share what is left. A wrong j gives too small a factor.
        rows_before = np.cumsum(self.rows) - self.rows
        validated_from_here = np.cumsum((self.rows * self.chance)[::-1])[::-1]
        factor = ((size - rows_before) / validated_from_here).max()
        sampling = matmul(self.squares, 1 / np.minimum(factor * self.chance, 1) - 1)
        # If such errors are as common as the interval allows, their variance shrinks as that of any sample mean does.
        present, planned = (self.n_rows / n - 1 for n in (self.n_validated, size))
        unseen = self.unseen * (planned / present if present else self.n_rows / size)
        return self.irreducible + sampling * (1 + self.excess * self.n_validated / size) + unseen


def forecasts(phases: TwoPhase, groups: Mapping[int, Group], seen: Array, variance: Array) -> dict[int, Forecast]:
    """Make each group's forecast, which agrees with its fit's `variance` at the present size.

    `seen` is the part of that which the subset shows, before any allowance for errors that it missed.
    """
    whole = _whole_clusters(phases)
    return {
        number: replace(
            _forecast(group, phases.n_rows[number], seen[number], None if whole is None else whole[number]),
            unseen=variance[number] - seen[number],
        )
        for number, group in groups.items()
    }


def _whole_clusters(phases: TwoPhase) -> Array | None:
    """Mark the groups whose subset is made of whole clusters, or nearly. Give None if there are no clusters."""
    cluster_group, totals, rows = phases.sample.cluster_group, phases.inputs.totals, phases.rows
    if cluster_group is None:
        return None
    # A prediction with a level of 1 and no slopes is just the row's weight.
    levels = {pattern: np.ones((totals.batch, 1)) for pattern in totals.sums if pattern not in phases.patterns}
    weights = phases.scores.predictions(np.zeros((totals.batch, 1, phases.inputs.model.n_terms)), levels)
    sums = phases.inputs.fitter.scan(partial(sum_by_cluster, {0: weights}, len(cluster_group)))
    unvalidated_weight = sums[0][0] if sums else np.zeros(len(cluster_group))
    n_in_whole = np.bincount(rows.group, unvalidated_weight[rows.cluster] == 0, totals.batch)
    return n_in_whole >= MOSTLY_WHOLE * np.bincount(rows.group, minlength=totals.batch)


def _forecast(group: Group, n_rows: float, variance: Array, whole_clusters: bool | None) -> Forecast:
    """Split a fit's variance into the part that no subset changes, and the part that each bin of chances adds.

    `whole_clusters` says whether the subset is made of whole clusters, and is None if there are no clusters.
    """
    influence, sampling_weight, raked = group.influence, group.rows.weight, group.weight
    chance = np.minimum(sampling_weight / group.margins.start, 1)
    moves = raked * influence.residual
    bin_chance, bin_rows, squares = _bin_by_chance(chance, moves, n_rows)

    # The variance of validating only some rows, without the allowance for leverage and with it.
    sampling_moves = moves * np.sqrt(1 - chance)
    plain = (sampling_moves**2).sum(axis=1)
    inflated = ((sampling_moves * influence.inflation) ** 2).sum(axis=1)
    inflation = np.where(plain > 0, inflated / plain, 1)

    irreducible = matmul(influence.unit**2, raked * sampling_weight)
    if whole_clusters:
        cluster = np.unique(group.rows.cluster, return_inverse=True)[1]
        irreducible = _squared_cluster_sums(cluster, influence.unit * np.sqrt(raked * sampling_weight))
        design_effect = _squared_cluster_sums(cluster, moves) / (moves**2).sum(axis=1)
        squares *= np.nan_to_num(design_effect)[:, None]
    elif whole_clusters is not None:
        # Rows are validated one by one, so all that the clusters add to the variance stays.
        irreducible = np.maximum(irreducible, variance - inflated)

    # The two parts add up only roughly to the fit's variance. The larger one takes up the difference.
    sampling = matmul(squares, 1 / bin_chance - 1) * inflation
    mostly_sampling = sampling > variance / 2
    irreducible = np.where(mostly_sampling, np.minimum(irreducible, variance), variance - sampling)
    squares *= np.where(mostly_sampling, (variance - irreducible) / sampling, 1)[:, None]
    return Forecast(
        n_rows=n_rows,
        n_validated=len(chance),
        chance=bin_chance,
        rows=bin_rows,
        squares=squares,
        irreducible=irreducible,
        excess=inflation - 1,
    )


def _bin_by_chance(chance: Array, moves: Array, n_rows: float) -> tuple[Array, Array, Array]:
    """Bin the validated rows by their chances. Give each bin's chance, the rows that it stands for, and their Σ w² e².

    `moves` holds each row's residual e times its raked weight, which is about w / chance.
    """
    order = np.argsort(-chance, kind="stable")
    # The small addition keeps rounding from splitting equal chances that lie on the edge of a bin, such as 1/4.
    starts = run_starts(np.floor(np.log2(chance[order]) * BINS_IN_A_DOUBLING + 1e-6))
    rows = np.add.reduceat(1 / chance[order], starts)
    rows *= n_rows / rows.sum()
    n_validated = np.diff(starts, append=len(chance))
    squares = np.add.reduceat((moves**2 * chance)[:, order], starts, axis=1)
    return np.minimum(n_validated / rows, 1), rows, squares


def _squared_cluster_sums(cluster: Array, moves: Array) -> Array:
    """Give, for each term, the sum of squares of the clusters' totals of the rows' moves."""
    return np.array([(np.bincount(cluster, of_term) ** 2).sum() for of_term in moves])
