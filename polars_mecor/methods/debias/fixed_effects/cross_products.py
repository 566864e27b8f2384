"""One group's cross-products of the true values within strata, from a validation subset.

Write a row's true terms and outcome as t = m + e. The prediction m comes from a regression, in the subset, on the
values as measured and on their strata's means. With a tilde for centring within strata, a row of weight w in a stratum
of weight W, and its share s = w / W, the cross-products are

    Σ w m̃ m̃′  +  Σ w (m̃ e′ + e m̃′ + (1 − s) e e′)  −  Σ_pairs wᵢ wⱼ eᵢ eⱼ′ / W.

The first sum is known. The validated rows estimate the second, weighted by g = w / chance, and those of them that share
a stratum estimate the third. So the result is consistent whatever the error, and a good prediction only adds precision.

Arrays of m̃ and e have shape (terms + 1, validated rows), with the outcome last. A variable that every row has is kept
as its *loadings*: the vector c for which its value is c′z, where z holds all a row's numbers.

As elsewhere in `debias`, a *cell* is one of `within=`. Where clusters cut across the strata, the rows of one cluster in
one stratum are a *piece*. `cut` holds the pieces, which `inference/clusters/cells.py` calls its cells.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from polars_mecor.families.likelihood import MOST_LEVERAGE
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.inference.clusters.cells import CutCells
from polars_mecor.methods.debias.fixed_effects.pairs import Pairs
from polars_mecor.methods.debias.true_model import true_entries
from polars_mecor.methods.debias.two_phase import shared_design
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import SINGULAR, diagonal, fit_rows, invert
from polars_mecor.numerics.unthreaded import matmul, pseudo_inverse
from polars_mecor.rows.held import HeldSample

THIN_LEVEL_ROWS = 10
"""A level with fewer validated rows than this is thin, unless those are all its rows."""
ROWS_PER_PREDICTOR = 10
"""Error-free terms join the prediction only if the subset has this many rows for each predictor."""
PAIRS_TO_COMPARE = 30
ALIKE_Z = 4
MATERIAL_LIKENESS = 0.1
"""Validated pairs are too alike if their variance is below that of all pairs by this share, and by `ALIKE_Z` errors."""


class ThinLevel(NamedTuple):
    """A level of an error-free term with few validated rows or none, such as a year with no labels."""

    indicator: Array
    """The loadings of the variable that is 1 in its rows."""
    terms: list[int]
    """The terms of the category, or the yes or no, that it is a level of."""
    n_validated: int
    unvalidated_share: float


def thin_levels(inputs: Inputs, number: int, rows: HeldSample) -> list[ThinLevel]:
    """Find the thin levels of one group, given its validated rows."""
    weights = inputs.totals.pooled().sum()[number]
    found = []
    for indicator, terms in _levels(inputs, number):
        inside = matmul(indicator, rows.z) > 0.5
        weight = indicator @ weights
        if inside.sum() < THIN_LEVEL_ROWS and weight - matmul(rows.weight, inside) > 1e-9 * weights[0]:
            found.append(ThinLevel(indicator, terms, int(inside.sum()), 1 - matmul(rows.weight, inside) / weight))
    return found


def _levels(inputs: Inputs, number: int) -> Iterator[tuple[Array, list[int]]]:
    """Give the loadings of each level's indicator, with the terms of the variable that it is a level of."""
    model, layout = inputs.model, inputs.totals.layout
    one = model.identity[0]
    for place, factor in enumerate(layout.factors):
        terms = [term for term, levels in enumerate(layout.term_levels) if any(each.factor == place for each in levels)]
        indicators = model.identity[list(factor.indicators)]
        yield from ((indicator, terms) for indicator in (one - indicators.sum(axis=0), *indicators))
    # Measured from its origin, a yes or no is 0 and 1, or 0 and −1.
    signs = np.sign(inputs.totals.pooled().sum()[number])
    for term in np.flatnonzero(inputs.indicators[number]).tolist():
        if term in model.error_free and not layout.term_levels[term]:
            other = model.identity[term] * signs[term]
            yield from [(other, [term]), (one - other, [term])]


class WithinFit:
    """One group's fit within strata, by the formula at the top of this module."""

    def __init__(self, inputs: Inputs, number: int, rows: HeldSample, cut: CutCells | None) -> None:
        """Fit the group with this `number`, given its validated rows and any strata that clusters `cut`."""
        self._inputs, self._number, self.rows = inputs, number, rows
        total = inputs.totals.pooled()
        self._view, self._products = inputs.totals.layout.views[None], total.products[number]
        self.mean_weight = total.weight[number] / total.rows[number]
        design = shared_design(inputs)
        self.cell = design.cells(rows)
        """Each validated row's cell of `within=`."""
        self.weight = design.expansion_weights(rows)
        """g: each validated row's weight over its chance."""

        self.thin_levels = thin_levels(inputs, number, rows)

        loadings, self.errors, self.leverage = self._predict()
        self.loadings = loadings
        """The loadings of m̃."""
        self.predicted = matmul(loadings, rows.z)
        self.share = rows.z[self._view.share] * self.mean_weight
        self._pair_up(cut)
        crossed = matmul(self.predicted * self.weight, self.errors.T)
        self.with_entries = matmul(loadings, self._products)
        """Σ w m̃ z′ over all rows."""
        products = (
            matmul(self.with_entries, loadings.T)
            + crossed
            + crossed.T
            + matmul(self.errors * (self.weight * (1 - self.share)), self.errors.T)
        )
        of_pairs = matmul(self.errors, self.over_pairs(self.errors).T)
        products -= (of_pairs + of_pairs.T) / 2
        self._solve(products)

    def _centred(self) -> Array:
        """Give the loadings of the terms and the outcome as measured, centred within strata."""
        assert self._view.unvarying is not None
        identity = self._inputs.model.identity
        copies = identity[[0, *self._view.centred.values()]]
        means = copies @ self._products[0] / self._products[0, 0]
        return (copies - means[:, None] * identity[0]) * ~self._view.unvarying[self._number][:, None]

    def _predictors(self) -> list[int]:
        """Choose what to predict from, by position in z: the substitutes and the outcome, and other terms if rows
        allow.
        """
        model, levels = self._inputs.model, self._inputs.totals.layout.term_levels
        needed = [entry for entry in range(1, model.outcome + 1) if entry not in model.error_free]
        thin = {term for level in self.thin_levels for term in level.terms}
        others = [term for term in model.error_free[1:] if term not in thin]
        for chosen in ([*needed, *others], [*needed, *(term for term in others if not levels[term])]):
            if len(self.rows) >= ROWS_PER_PREDICTOR * 2 * len(chosen):
                return chosen
        return needed

    def _predict(self) -> tuple[Array, Array, Array]:
        """Regress the true values on the predictors, with weights g. Give m̃'s loadings, the residuals e and the
        leverages.

        The shapes are (terms + 1, len(z)), (terms + 1, rows) and (rows,).
        """
        model, z = self._inputs.model, self.rows.z
        centred, chosen = self._centred(), self._predictors()
        true = np.array(true_entries(model)[: model.outcome + 1])
        prone = true != np.arange(len(true))
        deviations = matmul(centred[chosen], z)
        design = np.vstack([deviations, z[chosen] - deviations])
        design -= (matmul(design, self.weight) / self.weight.sum())[:, None]
        # The pseudo-inverse leaves out what the subset can't tell apart. With predictors that are centred and scaled
        # by their standard deviations, the choice that it makes doesn't depend on their origins or units.
        moments = self._products / self._products[0, 0]
        variances = (diagonal(moments) - moments[0] ** 2)[chosen]
        scale = np.sqrt(np.append(np.tile(np.where(variances > 0, variances, 1), 2), 1))[:, None]
        design = np.vstack([design, z[:1]]) / scale
        inverse = pseudo_inverse(matmul(design * self.weight, design.T), SINGULAR)
        fit = fit_rows(z[true[prone]], design, self.weight, inverse)

        errors = np.zeros((len(true), len(self.rows)))
        errors[prone] = fit.residuals
        centred[prone] = (fit.coefficients / scale.T)[:, : len(chosen)] @ centred[chosen]
        return centred, errors, np.minimum(fit.leverage, MOST_LEVERAGE)

    def _pair_up(self, cut: CutCells | None) -> None:
        """Find the validated pairs that share a stratum, of two kinds: those in one cluster, and those in two.

        If whole clusters were drawn, the first kind had the greater chance, and its errors may be more alike.
        """
        strata = self.rows.z[self._inputs.model.stratum]
        self._stratum = np.unique(strata, return_inverse=True)[1]
        self.all_pairs = self._products[0, 0] - self._products[0, self._view.share] * self.mean_weight
        """The total of wᵢ wⱼ / W over all pairs, which is Σ w (1 − s)."""
        row = np.arange(len(strata))
        kinds = [(self._stratum, row, 1 - self.share, self.all_pairs)]
        if cut is not None:
            own = cut.cluster_group[cut.cluster] == self._number
            apart = matmul(cut.weight[own], 1 - cut.share[own])
            share = cut.shares(strata, self.rows.cluster)
            piece = np.unique(self._stratum * len(cut.cluster_group) + self.rows.cluster, return_inverse=True)[1]
            kinds = [(piece, row, share - self.share, self.all_pairs - apart), (self._stratum, piece, 1 - share, apart)]
        self.pairs = [
            Pairs(self.weight, self.share / self.rows.weight, *kind)
            for kind in kinds
            if kind[-1] > SINGULAR * self.all_pairs
        ]
        # The variance of a sum over n pairs is about its total weight squared, over n.
        variance = sum(np.square(each.total / self.all_pairs) / max(each.count, 1) for each in self.pairs)
        self.n_pairs = 1 / variance if any(each.count for each in self.pairs) else 0.0
        """The effective number of pairs."""

    def over_pairs(self, values: Array) -> Array:
        """Give each row's weighted sum of its partners' `values`. Both have shape (variables, rows)."""
        return sum((each.sum(values) for each in self.pairs), np.zeros_like(values))

    def too_alike(self) -> bool:
        """Say whether the pairs' substitutes are more alike than those of all pairs, as if they were drawn together.

        The pairs' sum of (mᵢ − mⱼ)² / 2, for a substitute m, estimates Σ w m̃², which is known.
        """
        model, z = self._inputs.model, self.rows.z
        weight = self.over_pairs(z[:1])[0]
        for entry in (each for each in range(1, model.outcome + 1) if true_entries(model)[each] != each):
            loadings = self._centred()[entry]
            m = matmul(loadings, z)
            partners, squares = self.over_pairs(np.array([m, m**2]))
            differences = (m**2 * weight + squares) / 2 - m * partners
            mean = differences.sum() / weight.sum()
            ratio = mean / (loadings @ self._products @ loadings / self.all_pairs)
            error = np.linalg.norm(np.bincount(self._stratum, differences - mean * weight)) / differences.sum()
            if self.n_pairs >= PAIRS_TO_COMPARE and ratio < 1 - max(ALIKE_Z * error, MATERIAL_LIKENESS):
                return True
        return False

    @property
    def f_statistic(self) -> float:
        """About the smallest F statistic for a true term's variation within strata, against the noise of the pairs.

            F = 1 / (σ² P A⁻¹ⱼⱼ / √n)²

        σ² is the mean square of the term's e, counting only the weight g − w. P is `all_pairs`, n is `n_pairs`, and A
        holds the terms' cross-products.
        """
        stands_for = np.maximum(self.weight - self.rows.weight, 0) / self.weight.sum()
        noise = matmul(self.errors[:-1] ** 2, stands_for) * self.all_pairs / np.sqrt(max(self.n_pairs, 1))
        return float(1 / (noise * diagonal(self.inverse)).max() ** 2)

    def _solve(self, products: Array) -> None:
        """Solve A β = b, where A and b are the terms' cross-products with one another and with the outcome.

        `products` has shape (terms + 1, terms + 1). A term that has no coefficient gets 0.
        """
        assert self._view.unvarying is not None
        absent = self._inputs.unfitted[self._number] | self._view.unvarying[self._number, :-1]
        self.inverse, singular = invert(products[:-1, :-1], absent)
        # A reference that is constant within strata leaves nothing but rounding.
        true = self.rows.z[true_entries(self._inputs.model)[: len(absent)]]
        self.singular = bool(
            singular or (diagonal(products)[:-1] <= SINGULAR * matmul(true**2, self.weight))[~absent].any()
        )
        self.value = self.inverse @ products[:-1, -1]
        self.to_residual = np.append(-self.value, 1)
        """Turns a vector of terms and outcome into its residual."""
