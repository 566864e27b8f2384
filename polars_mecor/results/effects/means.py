"""Average a model's fitted means over rows whose predictors are all known, or are set.

    μ = Σ wᵢ mᵢ / Σ wᵢ,    mᵢ = h(xᵢ′β + offsetᵢ),    Var μ = D′VD + Var(Σ wᵢ (mᵢ − μ) / Σ wᵢ)

Row i has the weight wᵢ, and xᵢ holds its terms under one setting. h is the inverse link, β has the coefficients, V is
their covariance, and D = ∂μ/∂β. The second part is there because the rows are a sample too. For a slope, mᵢ is the
difference between two close settings, over the step between them.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from operator import mul
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import polars as pl
from scipy.special import stdtrit

from polars_mecor.families.glm import Glm
from polars_mecor.inference.combinations import combined, of_group
from polars_mecor.inference.intervals import NORMAL_DF, Estimate
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.bases import evaluate
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.results.effects.question import Question
from polars_mecor.results.effects.rows import RELATIVE_STEP, STEP, WEIGHT, Block
from polars_mecor.results.effects.sums import Influences, RowSums, variance
from polars_mecor.results.subgroups import baseline_terms
from polars_mecor.results.tables import Tables

ProneValues: TypeAlias = Mapping[str, Any]
"""By name, each error-prone predictor's value in all rows, or an array with one for each. A level is its number."""
Domain: TypeAlias = tuple[int, tuple[Any, ...]]
"""A group of the fit, with a group of `effects(by=)`."""
Rescale: TypeAlias = Callable[[Array], tuple[Array, Array]]
"""Turns the means into what is wanted, on the scale on which its interval is made. It gives the Jacobian too."""


class Averaged(NamedTuple):
    """A domain's means, with D of shape (means, terms), and with how each row moves them while β stays as it is."""

    means: Array
    gradient: Array
    influences: Influences


class Means:
    """Adds up blocks of rows for one set of coefficients: a scenario's corrected ones, or the `naive` ones."""

    def __init__(
        self, tables: Tables, question: Question, estimate: Estimate, scenario: int = 0, *, naive: bool = False
    ) -> None:
        assert isinstance(tables.family, Glm)
        self.tables, self.model, self.family, self.question = tables, tables.model, tables.family, question
        self.estimate, self.scenario = estimate, scenario
        self.studies = {study.name: study for study in self.model.studies if study.entry != self.model.outcome}
        blank = tables.naive_blank if naive else tables.blank
        self.coefficients = np.where(blank, 0, estimate.value[scenario])
        self._baseline = baseline_terms(tables)
        self._unknown = blank & ~self._baseline
        curve = self.model.curve
        self._bends = () if curve is None else curve.measured if naive else curve.true
        self._ingredients = {j: tables.true_terms.ingredients[j] for j in question.terms}
        self._prone = [j for j, term in self._ingredients.items() if any(each.column is None for each in term)]
        self._free = [j for j in question.terms if j not in self._prone]
        self.sums: dict[Domain, RowSums] = defaultdict(RowSums)
        self.gradients: dict[Domain, Array] = defaultdict(lambda: np.zeros(1))
        self._origins: dict[int, Array] = {}

    def entry(self, block: Block, j: int | None, setting: int | None = None) -> Any:
        """Give the rows' entry j of z, or 0 for an entry that the model doesn't have."""
        return 0.0 if j is None else block.column(self.tables.naming.entries.at(j), setting)

    def values(self, block: Block) -> ProneValues:
        """Give the error-prone predictors that are not set. Here they are as they were read."""
        return {name: self.entry(block, self.studies[name].entry) for name in self.question.unset}

    def settings(self, block: Block) -> Iterator[tuple[int, ProneValues, Any]]:
        """Give each setting's number and error-prone values, and the factor by which its means count."""
        values, slope = self.values(block), self.question.slope
        for j, setting in enumerate(self.question.settings):
            levels = self.tables.true_terms.levels
            chosen = {name: levels[name].index(each) if name in levels else each for name, each in setting.items()}
            yield j, {**values, **{name: np.float64(chosen[name]) for name in self.studies if name in chosen}}, 1.0
        if slope in self.studies:
            value = values.get(slope, np.float64(0))
            step = RELATIVE_STEP * (value.std() or abs(value).max()) or 1.0
            for j, side in enumerate((-1, 1)):
                yield j, {**values, slope: value + side * step / 2}, side / step
        elif slope:
            yield from ((j, values, side / block.column(STEP)) for j, side in enumerate((-1, 1)))

    def terms(self, block: Block, places: Sequence[int], setting: int | None, values: ProneValues) -> list[Any]:
        """Make some terms, each as an array over the rows or as one number for them all."""
        columns = {}
        for name, value in values.items():
            study = self.studies[name]
            if len(study.levels) == 2:  # Its substitute may be the chance of the second level.
                columns[name] = [1 - value, value]
            elif study.levels:
                columns[name] = [1.0 * (value == level) for level in range(len(study.levels))]
            else:
                columns[name] = [value, *evaluate(self._bends if study.bends else (), np.atleast_1d(value))]
        factors = (
            [block.column(e.column, setting) if e.column else columns[e.variable][e.pick] for e in self._ingredients[j]]
            for j in places
        )
        return [reduce(mul, each) if each else 1.0 for each in factors]

    def prone_part(self, block: Block, setting: int | None, values: ProneValues) -> tuple[list[Any], Any]:
        """Give the terms that hold an error-prone predictor, and their part of the linear predictor."""
        terms = self.terms(block, self._prone, setting, values)
        return terms, sum(map(mul, self.coefficients[block.group, self._prone], terms))

    def nodes(self, block: Block, setting: int | None, values: ProneValues) -> Sequence[tuple[float, ProneValues]]:
        """Give the values that the rows may have, with their chances. Here they are known."""
        return [(1.0, values)]

    def fitted(self, block: Block, setting: int | None, values: ProneValues, weight: Array) -> tuple[Array, ...]:
        """Give each row's mean m, the gradient Σ w ∂m/∂β, and each row's w ∂m/∂η, for its linear predictor η."""
        free, gradient = self.terms(block, self._free, setting, {}), np.zeros(self.model.n_terms)
        predictor = np.zeros(len(weight)) + self.entry(block, self.model.offset, setting)
        for coefficient, term in zip(self.coefficients[block.group, self._free], free, strict=True):
            predictor += coefficient * term
        means, slopes = np.zeros((2, len(weight)))
        for chance, node in self.nodes(block, setting, values):
            terms, part = self.prone_part(block, setting, node)
            mean, slope = self.family.inverse_link(predictor + part)
            slope = slope * (chance * weight)
            gradient[self._prone] += [_total(term, slope) for term in terms]
            means += chance * mean
            slopes += slope
        gradient[self._free] = [_total(term, slopes) for term in free]
        return means, gradient, slopes

    def under_settings(self, block: Block, weight: Array) -> tuple[Array, Array]:
        """Give the rows' means, with shape (means, rows), and their weighted total's gradient."""
        means, gradients = [], []
        for setting, values, factor in self.settings(block):
            mean, gradient, *_ = self.fitted(block, setting, values, weight * factor)
            means.append(mean * factor)
            gradients.append(gradient)
        if self.question.slope:
            return (means[0] + means[1])[None], (gradients[0] + gradients[1])[None]
        return np.array(means), np.array(gradients)

    def add(self, block: Block, *others: Array) -> None:
        """Add up v = w (1, the means, any `others`). Means are measured from an origin, so that they keep digits."""
        weight, domain = block.column(WEIGHT), (block.group, block.domain)
        means, gradient = self.under_settings(block, weight)
        origin = self._origins.setdefault(block.group, means[:, 0].copy())
        vectors = np.vstack([np.ones(len(weight)), means - origin[:, None], *others])
        self.sums[domain].add(np.multiply(vectors, weight, out=vectors), block.units)
        self.gradients[domain] = self.gradients[domain] + gradient

    def averaged(self, domain: Domain) -> Averaged:
        sums, origin = self.sums[domain], self._origins[domain[0]]
        means = sums.total[1 : 1 + len(origin)] / sums.total[0]
        loadings = np.eye(len(origin), len(sums.total), 1)
        loadings[:, 0] = -np.nan_to_num(means)
        return Averaged(origin + means, self.gradients[domain] / sums.total[0], [(sums, loadings / sums.total[0])])

    def result(self, domain: Domain, rescale: Rescale, survey: pl.DataFrame | None) -> Array:
        """Give what is wanted, its standard error, limits and degrees of freedom, with shape (5, estimates)."""
        group, averaged = domain[0], self.averaged(domain)
        value, jacobian = rescale(averaged.means)
        gradient = np.nan_to_num(jacobian) @ np.nan_to_num(averaged.gradient)
        size = abs(jacobian) @ np.nan_to_num(abs(averaged.gradient))
        lacks_a_term = (abs(gradient) > 1e-9 * size)[:, self._unknown[group]].any(axis=1)
        gradient[:, self._unknown[group] | self._baseline[group]] = 0
        found = combined(of_group(self.estimate, group), gradient, self.tables.options.alpha)
        by_fit = found.std_error, found.value - found.low, found.high - found.value, found.df
        of_coefficients = np.array(np.broadcast_arrays(*by_fit))[:, self.scenario, 0, :, 0]
        error, below, above, df = self.with_rows(domain, averaged, jacobian, of_coefficients, survey)
        return np.where(lacks_a_term, np.nan, [value, error, value - below, value + above, df])

    def of_rows(self, domain: Domain, averaged: Averaged, jacobian: Array, survey: pl.DataFrame | None) -> Any:
        """Give the variance that D′VD leaves out, and its degrees of freedom."""
        return variance([(sums, jacobian @ matrix) for sums, matrix in averaged.influences], survey)

    def with_rows(
        self, domain: Domain, averaged: Averaged, jacobian: Array, of_coefficients: Array, survey: pl.DataFrame | None
    ) -> Sequence[Array]:
        """Add the rows' part to the standard error, the distances to the limits and the df that D′β has by itself.

        The distances add in squares (Zou and Donner 2008), so any floor, or skew of a bootstrap, is kept.
        """
        error, below, above, df = of_coefficients
        added, added_df = self.of_rows(domain, averaged, jacobian, survey)
        reach = self.quantile(added_df) * np.sqrt(added)
        total = error**2 + added
        df = total**2 / (error**4 / df + added**2 / added_df)
        return np.sqrt(total), np.hypot(below, reach), np.hypot(above, reach), df

    def quantile(self, df: Array | float) -> Array:
        return np.asarray(stdtrit(np.minimum(df, NORMAL_DF), 1 - self.tables.options.alpha / 2))


def _total(term: Any, weight: Array) -> float:
    """Give Σ w x, for a term that may be one number for all rows."""
    return float(matmul(term, weight) if np.size(term) > 1 else np.sum(term) * weight.sum())
