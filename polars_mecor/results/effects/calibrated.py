"""Average over true values that were never seen, from their distribution given the readings.

Given the terms as measured t, the true values are taken to be normal, with the calibration λ′t as their mean. Where the
coefficients are the textbook's, which belong to the calibrated values themselves, they get no spread.

With nothing set, the fitted means g should average to the outcome's mean. So the intercept is moved until they do:

    μ + k (ȳ − ḡ),    k = (∂μ/∂β₀) / (∂ḡ/∂β₀).

That takes out most of what an exposure that is not normal would do, and the noise that a calibration's level shares
with the intercept. The rest of its noise adds L′UL + 2 D′JUL to the variance. U is the covariance of λ, L and D are the
estimate's gradients in λ and β, and J = ∂β/∂λ is that of a fit to the calibrated values. The second part is used only
if it is positive, since J is approximate for other estimators.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.polynomial.hermite_e import hermegauss

from polars_mecor.checks.approximation import Comparison, Refined
from polars_mecor.inference.intervals import Estimate
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import invert
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.results.effects.means import Averaged, Domain, Means, ProneValues
from polars_mecor.results.effects.question import Question
from polars_mecor.results.effects.rows import WEIGHT, Block
from polars_mecor.results.tables import Tables

NODES, NODE_WEIGHTS = hermegauss(5)


class CalibratedMeans(Means):
    """The means of `regcal` and `mle`. A gradient here is in β, and then in each study's λ."""

    def __init__(self, tables: Tables, question: Question, estimate: Estimate, scenario: int) -> None:
        super().__init__(tables, question, estimate, scenario)
        details, report, n_studies = tables.details, tables.solution.report, len(self.studies)
        assert details.error_model and details.error_model.covariance is not None
        self._calibration = details.error_model.value[scenario].reshape(len(self.coefficients), n_studies, -1)
        self._covariance = np.nan_to_num(details.error_model.covariance[scenario])
        self._spread = np.zeros((len(self.coefficients), n_studies, n_studies))
        if details.unexplained is not None:
            self._spread += details.unexplained[scenario]
        if isinstance(report, Comparison) and not self.model.curve:
            of_true_values = (report.kind > Refined.WEIGHTED) | (self.family.ratio == "rate")
            self._spread[~((report.used | report.level_used) & of_true_values)] = 0
        self._unchanged: dict[int, Array] = defaultdict(lambda: np.zeros(1))
        """By group, Σ w h′ x (x, ∂η/∂λ)′ with nothing set, from which J follows."""
        self._of_mean: dict[int, Array] = defaultdict(lambda: np.zeros(1))
        """By group, the gradient of Σ w g."""

    def values(self, block: Block) -> ProneValues:
        return dict(zip(self.studies, matmul(self._calibration[block.group], self._measured), strict=True))

    def _rates(self, block: Block, setting: int | None, values: ProneValues) -> list[Any]:
        """Give ∂η/∂x for each true value x, across its spread. It is 0 for one that is set."""
        rates = []
        for name, spread in zip(self.studies, np.diag(self._spread[block.group]), strict=True):
            step = np.sqrt(spread) or 1.0
            # Only a curve's slope depends on the value, and one number is quicker than a column.
            centre = values[name] if self.studies[name].bends else np.float64(0)
            others = dict.fromkeys(values, np.float64(0))
            low, high = (self.prone_part(block, setting, others | {name: centre + each})[1] for each in (-step, step))
            rates.append((high - low) / (2 * step) * (setting is None or name in self.question.unset))
        return rates

    def nodes(self, block: Block, setting: int | None, values: ProneValues) -> Sequence[tuple[float, ProneValues]]:
        """Give Gauss's quadrature along V b / √(b′Vb), the one direction that moves η. V is the spread, b the rates."""
        spread = self._spread[block.group]
        if not spread.any():
            return [(1.0, values)]
        rates = np.array(np.broadcast_arrays(*self._rates(block, setting, values))).reshape(len(spread), -1)
        direction = matmul(spread, rates)
        direction /= np.sqrt((direction * rates).sum(axis=0).clip(1e-300))
        moved = [(a, name) for a, name in enumerate(self.studies) if setting is None or name in self.question.unset]
        return [
            (chance, {**values, **{name: values[name] + node * direction[a] for a, name in moved}})
            for node, chance in zip(NODES, NODE_WEIGHTS / NODE_WEIGHTS.sum(), strict=True)
        ]

    def fitted(self, block: Block, setting: int | None, values: ProneValues, weight: Array) -> tuple[Array, ...]:
        means, gradient, slopes = super().fitted(block, setting, values, weight)
        in_calibration = [matmul(self._measured, slopes * rate) for rate in self._rates(block, setting, values)]
        return means, np.concatenate([gradient, *in_calibration]), slopes

    def add(self, block: Block, *others: Array) -> None:
        weight, group = block.column(WEIGHT), block.group
        measured = (self.entry(block, j) for j in self.model.layouts[0].predictors[1:])
        self._measured = np.vstack([np.ones(len(weight)), *measured])
        values = self.values(block)
        means, gradient, slopes = self.fitted(block, None, values, weight)
        terms = np.array(np.broadcast_arrays(*self.terms(block, self.question.terms, None, values)))
        weighted = terms * slopes
        products = [matmul(weighted * rate, self._measured.T) for rate in self._rates(block, None, values)]
        self._unchanged[group] = self._unchanged[group] + np.hstack([matmul(weighted, terms.T), *products])
        self._of_mean[group] = self._of_mean[group] + gradient
        super().add(block, self.entry(block, self.model.outcome) - means)

    def averaged(self, domain: Domain) -> Averaged:
        means, gradient, ((own, loadings),) = super().averaged(domain)
        in_group = [sums for (group, _), sums in self.sums.items() if group == domain[0]]
        total, of_mean = np.sum([sums.total for sums in in_group], axis=0), self._of_mean[domain[0]]
        k = gradient[:, 0] / of_mean[0]
        on_residual = np.zeros(loadings.shape)
        on_residual[:, -1], on_residual[:, 0] = k, -k * total[-1] / total[0]
        influences = [(sums, np.nan_to_num(on_residual) + loadings * (sums is own)) for sums in in_group]
        gradient = gradient - k[:, None] * of_mean
        self._in_calibration = gradient[:, self.model.n_terms :]
        return Averaged(means + k * total[-1], gradient[:, : self.model.n_terms], influences)

    def of_rows(self, domain: Domain, averaged: Averaged, jacobian: Array, survey: pl.DataFrame | None) -> Any:
        added, df = super().of_rows(domain, averaged, jacobian, survey)
        information, crossed = np.split(self._unchanged[domain[0]], [self.model.n_terms], axis=1)
        inverse, singular = invert(information, self.tables.blank[domain[0]])
        direct = jacobian @ np.nan_to_num(self._in_calibration)
        through_fit = -jacobian @ np.nan_to_num(averaged.gradient) @ inverse @ crossed * ~singular
        spread = direct @ self._covariance[domain[0]]
        return added + np.vecdot(spread, direct).clip(0) + 2 * np.vecdot(spread, through_fit).clip(0), df
