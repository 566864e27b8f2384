"""The variance of a fit within strata, from each cluster's share of its normal equations.

In the symbols of `cross_products.py`, every row adds w m̃ m̃′ and the validated ones add the other two sums. The
weights of those were scaled to known totals, so a validated row counts only for how it differs from their mean, and
every row carries that mean. To first order the fitted prediction adds nothing.

A change D in the cross-products moves the coefficients by A⁻¹ D b, where A holds the terms' cross-products and b = (−β,
1).
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from polars_mecor.fitting.inputs import Inputs
from polars_mecor.inference.clusters.cells import CutCells
from polars_mecor.inference.clusters.covariance import ClusteredEstimator, Deleted, Summed, cluster_covariances
from polars_mecor.inference.clusters.design import Clusters, RowValues, sum_by_cluster
from polars_mecor.inference.clusters.leverage import MOST_CELLS, WHOLE, leverage_matrices
from polars_mecor.methods.debias.fixed_effects.cross_products import WithinFit
from polars_mecor.methods.debias.variance import TARGET
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, dot
from polars_mecor.numerics.unthreaded import eigh, matmul
from polars_mecor.rows.model import Model, Pattern
from polars_mecor.rows.sample import Sample
from polars_mecor.rows.tiles import Tile


def sandwich(inputs: Inputs, sample: Sample, fits: Mapping[int, WithinFit]) -> tuple[Array, Array]:
    """Give the covariance, with shape (groups, terms, terms), and its degrees of freedom, by (group, term)."""
    covariance, df = cluster_covariances(inputs, sample, _ClusteredWithinFits(inputs, sample, fits))[TARGET]
    return covariance[0], df[0]


@dataclass
class _EveryRow:
    """Gives the influence that a row has whether or not it was validated: w (A⁻¹ m̃ m̃′b + the means that it carries).

    Each array holds loadings, and leads with an axis of groups.
    """

    terms: Array
    """A⁻¹ m̃."""
    residual: Array
    """m̃′b, the residual of the prediction."""
    means: Mapping[Pattern, Array]
    """The means that a row carries, which depend on its cell."""

    def __call__(self, tile: Tile) -> Array:
        moves = tile.values(self.terms) * tile.value(self.residual)[:, None]
        moves += tile.values(self.means[tile.pattern])
        return moves if tile.weight is None else moves * tile.weight[:, None]


def _own_terms(fit: WithinFit) -> tuple[Array, Array]:
    """Give how far each validated row's own error moves the coefficients, and the cells' means c̄ of c.

        move = (w + (g − w) / √(1 − h)) (c − c̄),    c = A⁻¹ (m̃ e′ + e m̃′ + (1 − s) e e′) b

    h is the row's leverage in the prediction. The shapes are (terms, rows) and (terms, cells).
    """
    error, predicted = matmul(fit.to_residual, fit.errors), matmul(fit.to_residual, fit.predicted)
    per_weight = matmul(fit.inverse, (fit.predicted * error + fit.errors * (predicted + (1 - fit.share) * error))[:-1])
    sizes = np.bincount(fit.cell, fit.weight)
    means = np.array([np.bincount(fit.cell, each * fit.weight) for each in per_weight]) / np.where(sizes, sizes, 1)
    # The prediction was fitted to these rows, which shrinks their errors. This allows for that, as HC2 does.
    weight = fit.rows.weight + (fit.weight - fit.rows.weight) / np.sqrt(1 - fit.leverage)
    return (per_weight - means[:, fit.cell]) * weight, means


def _pair_terms(fit: WithinFit) -> tuple[Array, Array]:
    """Give how far each validated row moves the coefficients by its pairs, less their mean, and that mean.

    Row i's move is −A⁻¹ eᵢ Σⱼ pᵢⱼ eⱼ′b, where pᵢⱼ is the weight of its pair with row j. The shapes are (terms, rows)
    and (terms,).
    """
    terms, error = matmul(-fit.inverse, fit.errors[:-1]), matmul(fit.to_residual, fit.errors)
    moves, carried = np.zeros_like(terms), np.zeros(len(terms))
    for pairs in fit.pairs:
        weight, partners = pairs.sum(np.array([np.ones_like(error), error]))
        mean = matmul(terms, partners) / pairs.total
        moves += terms * partners - mean[:, None] * weight
        carried += mean * weight.sum() / fit.all_pairs
    return moves, carried


class _ClusteredWithinFits(ClusteredEstimator):
    """What `cluster_covariances` needs of the fits: each row's influence, and the fit without each cluster."""

    row_allowance = 0

    def __init__(self, inputs: Inputs, sample: Sample, fits: Mapping[int, WithinFit]) -> None:
        model, batch = inputs.model, inputs.totals.batch
        self._inputs, self._sample, self._fits = inputs, sample, fits
        self._naive = inputs.least_squares
        self.regressions = [self._naive]
        self.wanted = np.isin(np.arange(batch), list(fits))[None]
        self.most_deleted = MOST_CELLS / model.n_terms**2 / batch
        self.values = {TARGET: np.full((1, batch, model.n_terms), np.nan)}

        shape = (batch, model.n_terms, len(model.identity))
        self._every_row = _EveryRow(
            np.zeros(shape), np.zeros(shape[::2]), {pattern: np.zeros(shape) for pattern in inputs.totals.sums}
        )
        self._validated: dict[int, Array] = {}
        """By group, what only the validated rows add, with shape (terms, rows)."""
        for number, fit in fits.items():
            self._add(number, fit, model)

    def _add(self, number: int, fit: WithinFit, model: Model) -> None:
        """Enter one group's estimate, and its rows' influences."""
        self.values[TARGET][0, number] = fit.value
        (own, of_cells), (paired, of_pairs) = _own_terms(fit), _pair_terms(fit)
        self._validated[number] = own + paired
        one, every_row = model.identity[0], self._every_row
        one_less_share = one - model.identity[model.layouts[0].views[None].share] * fit.mean_weight
        every_row.terms[number] = fit.inverse @ fit.loadings[:-1]
        every_row.residual[number] = fit.to_residual @ fit.loadings
        for pattern, means in every_row.means.items():
            if (cell := self._inputs.design(model.studies[0]).cell(pattern)) < of_cells.shape[1]:
                means[number] = np.outer(of_cells[:, cell], one) + np.outer(of_pairs, one_less_share)

    def row_influences(self) -> Sequence[RowValues]:
        return [self._every_row]

    def summed(self, sums: Mapping[int, Array], as_if_deleted: Array) -> Summed:
        return self._with_validated(sums[0], lambda _, cluster: cluster)

    def summed_by_cell(self, sums: Mapping[int, Array], cut: CutCells) -> Summed:
        return self._with_validated(sums[0], cut.labels)

    def _with_validated(self, sums: Array, label: Callable[[Array, Array], Array]) -> Summed:
        """Add to the `sums` over all rows what the validated ones add, by a `label` of their stratum and cluster."""
        batch, n_terms = self.values[TARGET].shape[1:]
        for number, moves in self._validated.items():
            rows = self._fits[number].rows
            np.add.at(sums.T, label(rows.z[self._inputs.model.stratum], rows.cluster), moves.T)
        return Summed(sums, {TARGET: np.broadcast_to(np.eye(n_terms), (1, batch, n_terms, n_terms))})

    def delete(self, clusters: Clusters, groups: Array) -> Iterator[Deleted]:
        """Divide each cluster's influence by one less its leverage on the naive fit.

        That is what deleting it would do if only the outcome had error and the prediction were kept.
        """
        sample, scan, root = self._sample, self._inputs.fitter.scan, self._naive.root
        assert sample.cluster_group is not None and root is not None
        wanted = sample.occupied & np.isin(sample.cluster_group, groups)
        sums = scan(partial(sum_by_cluster, {0: self._every_row}, len(wanted)))
        influences, group = self.summed(sums, groups).influences.T[wanted], sample.cluster_group[wanted]
        # The fit passes through the terms' means, wherever their origins lie.
        sums_of_terms = self._naive.products[group, 0, :-1]
        influences[:, 0] = -dot(influences, sums_of_terms) / sums_of_terms[:, 0]
        leverages = scan(partial(leverage_matrices, self._naive, np.where(wanted, np.cumsum(wanted) - 1, -1)))
        values, vectors = eigh(np.nan_to_num(leverages))
        to_whitened = (root @ self._naive.products[:, :-1, :-1])[group]
        along_axes = apply(vectors.mT @ to_whitened, influences) / np.where(values < WHOLE, 1 - values, np.nan)
        moves = apply(root[group].mT @ vectors, along_axes)
        for number in groups.tolist():
            places, own = clusters.places(number), moves[group == number]
            deleted = self._fits[number].value + matmul(clusters.deletion_weights(places)[0, :, : len(own)] - 1, own)
            yield Deleted(np.array([number]), places, {TARGET: deleted[None, None]})
