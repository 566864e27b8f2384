"""How precise would `debias` be with a validation subset of another size, drawn in the same way from the same rows?

A coefficient's variance has two parts:

    V = V₀ + Σ w² e² (1 / π − 1),  summed over all rows.

V₀ is the variance of a fit to everyone's true values, which no subset changes. The sum is the cost of validating only
some rows. In it, w is a row's sampling weight and π its chance of being validated. e is the part of its influence on
the coefficient that the raking variables don't predict (see `raked_fit.py`). Only validated rows have an e, so they
estimate the sum, each standing for 1 / π rows.

A subset of another size multiplies every π by one factor, except that no chance can exceed 1.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from polars_mecor.inference.clusters.design import sum_by_cluster
from polars_mecor.methods.debias.raked_fit import Subsets
from polars_mecor.methods.debias.two_phase import TwoPhase
from polars_mecor.methods.debias.weights import Cells
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply
from polars_mecor.numerics.unthreaded import matmul

BINS_IN_A_DOUBLING = 16
"""Chances that are within about 4% share a bin, so that no row is kept."""
WHOLE_CLUSTERS_SHARE = 0.9
"""A subset counts as made of whole clusters if this share of its rows lie in clusters that are validated in full."""


@dataclass(kw_only=True)
class Forecast:
    """What predicts one group's variances at any size of subset.

    A `Fit` keeps no rows, so they are summed in bins of like chances, from the highest chance down.
    """

    n_rows: float
    n_validated: int
    chance: Array
    """The present chance of being validated in each bin."""
    rows: Array
    """How many of all rows are in each bin."""
    squares: Array
    """Shape (terms, bins): the Σ w² e² of those rows."""
    irreducible: Array
    """V₀, with shape (terms,): the variance if every row were validated."""
    excess: Array
    """The share by which the allowance for leverage raises the rest of the variance, at the present size."""
    floor: Array
    """The least variance at the present size, for errors that the subset may have missed."""

    def variance(self, size: float) -> Array:
        """Predict each term's variance, with shape (terms,), if m = `size` rows were validated and not the present n.

            V(m) = V₀ + (1 + L n / m) Σ_bins S (1 / min(f π, 1) − 1),  or U (n / m)² if that is more.

        V₀ is `irreducible`, L is `excess`, U is `floor` and N is `n_rows`. A bin has the chance π and the `squares` S.
        The factor f makes the new chances add up to m. The result is NaN if m is more than N.
        """
        if size > self.n_rows:
            return np.full_like(self.irreducible, np.nan)
        # With the first j bins validated in full, the others share what is left. A wrong j gives too small a factor.
        rows_before = np.cumsum(self.rows) - self.rows
        validated_from_here = np.cumsum((self.rows * self.chance)[::-1])[::-1]
        factor = ((size - rows_before) / validated_from_here).max()
        sampling = matmul(self.squares, 1 / np.minimum(factor * self.chance, 1) - 1)
        seen = self.irreducible + sampling * (1 + self.excess * self.n_validated / size)
        # The floor is a fixed number of rows, so its standard error falls as 1 / m.
        return np.maximum(seen, self.floor * (self.n_validated / size) ** 2)


def forecasts(phases: TwoPhase, batches: Sequence[Subsets], seen: Array, floor: Array) -> dict[int, Forecast]:
    """Make each group's forecast, which agrees with its fit's variance at the present size.

    That is the larger of what is `seen` and the `floor` for what may have been missed. Both have shape (groups, terms).
    """
    whole = _whole_clusters(phases)
    found: dict[int, Forecast] = {}
    for batch in batches:
        own = _forecasts(batch, phases.n_rows[batch.groups], seen[batch.groups], floor[batch.groups], whole)
        found.update(zip(batch.groups.tolist(), own, strict=True))
    return found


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
    return n_in_whole >= WHOLE_CLUSTERS_SHARE * np.bincount(rows.group, minlength=totals.batch)


def _forecasts(
    batch: Subsets, n_rows: Array, variance: Array, floor: Array, whole_clusters: Array | None
) -> Iterator[Forecast]:
    """Split each fit's `variance`, with shape (groups, terms), into V₀ and what each bin of chances adds.

        V₀ = Σ g w u²,  over the validated rows,

    where g is the raked weight, w the sampling weight and u the row's influence for each unit of g. `whole_clusters`
    marks the subsets that are made of whole clusters, whose totals then replace the rows. It is None if there are no
    clusters.
    """
    influence, rows, raked = batch.influence, batch.rows, batch.weight
    chance = np.minimum(rows.weight / batch.margins.start, 1)
    chance = np.where(rows.real, chance, chance[:, :1])
    moves = raked[:, None] * influence.residual
    n_bins, bin_chance, bin_rows, squares = _bin_by_chance(chance, rows.real, moves, n_rows)

    # The variance of validating only some rows, without the allowance for leverage and with it.
    uninflated, inflated = (apply(each**2, 1 - chance) for each in (moves, moves * influence.inflation))
    inflation = np.where(uninflated > 0, inflated / uninflated, 1)

    if_all_validated = influence.unit * np.sqrt(raked * rows.weight)[:, None]
    irreducible = (if_all_validated**2).sum(axis=-1)
    if whole_clusters is not None:
        clusters, whole = Cells(rows.cluster), whole_clusters[batch.groups, None]
        # If rows are validated one by one, all that the clusters add to the variance stays.
        by_cluster = (clusters.sums(if_all_validated) ** 2).sum(axis=-1)
        irreducible = np.where(whole, by_cluster, np.maximum(irreducible, variance - inflated))
        design_effect = (clusters.sums(moves) ** 2).sum(axis=-1) / (moves**2).sum(axis=-1)
        squares *= np.where(whole, np.nan_to_num(design_effect), 1)[..., None]

    # The two parts add up only roughly to the fit's variance. The larger one takes up the difference.
    sampling = apply(squares, 1 / bin_chance - 1) * inflation
    mostly_sampling = sampling > variance / 2
    irreducible = np.where(mostly_sampling, np.minimum(irreducible, variance), variance - sampling)
    squares *= np.where(mostly_sampling, (variance - irreducible) / sampling, 1)[..., None]
    for member, (bins, size) in enumerate(zip(n_bins.tolist(), rows.sizes.tolist(), strict=True)):
        yield Forecast(
            n_rows=n_rows[member],
            n_validated=size,
            chance=bin_chance[member, :bins],
            rows=bin_rows[member, :bins],
            squares=squares[member, :, :bins],
            irreducible=irreducible[member],
            excess=inflation[member] - 1,
            floor=floor[member],
        )


def _bin_by_chance(chance: Array, real: Array, moves: Array, n_rows: Array) -> tuple[Array, Array, Array, Array]:
    """Bin each group's `real` validated rows by their chances.

    Give the number of bins and, along a last axis, each one's chance, the rows that it stands for, and their Σ w² e².
    `moves` holds e times the raked weight, which is about w e / π. So Σ π moves² estimates Σ w² e².
    """
    # The small addition keeps rounding from splitting equal chances that lie on the edge of a bin, such as 1/4.
    bins = Cells(-np.floor(np.log2(chance) * BINS_IN_A_DOUBLING + 1e-6))
    rows = bins.sums(real / chance)
    rows *= (n_rows / rows.sum(axis=1))[:, None]
    return bins.counts, np.fmin(bins.sums(real) / rows, 1), rows, bins.weighted_sums(moves**2, chance)
