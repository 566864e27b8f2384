"""Random error: its covariance, assumed or seen in replicates, and the calibration that this implies.

If the substitutes are W = X + U, with errors U unrelated to all the true values X, then for the terms t as measured

    E[X | t] = W − Σ Ω t.

Σ is the covariance of U, with shape (studies, studies). Ω is the substitutes' rows of the inverse covariance of t, with
shape (studies, terms). Row j of Ω t is the residual of substitute j on the other terms, over its variance. An
interaction W S has the error U S, whose covariance with U is E[S] times U's variance, so E[S] times its row is added.

With fixed effects or many terms, both are of what those leave in the residuals: see `leverage.py`.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from itertools import combinations_with_replacement

import numpy as np

from polars_mecor.calibration.interactions import mean_slope, modifiers
from polars_mecor.calibration.leverage import has_many_terms
from polars_mecor.errors import MecorError, listed
from polars_mecor.fitting.components import Average, Loadings, Regression
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Quantity, Values, evaluate
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import combine, diagonal, join, stack
from polars_mecor.rows.model import ErrorProne, Pattern
from polars_mecor.rows.totals import Totals

STAGE = "calibration"
"""The stage of every component of an error model, so that the delta method takes them as correlated."""

MOST_SHRINKAGE = 1 - 1e-12
"""An error that takes this share of a substitute's variance leaves the true value none, to within rounding."""


def sum_of_squares_kurtosis(totals: Totals, slot: int) -> Array:
    """Give the excess kurtosis, 12 / ν, of a person's sum of squares, which is chi-squared with ν = k − 1."""
    patterns = totals.patterns(slot, 2)
    df = sum((pattern[slot] - 1) * totals.sums[pattern].rows for pattern in patterns)
    return 12 * totals.pooled(patterns).rows / np.maximum(df, 1)


def mean_share(totals: Totals, slot: int) -> Array:
    """Average 1 / k over people with k replicates: how much of one reading's error variance their mean has."""
    patterns = totals.patterns(slot)
    return sum(totals.sums[pattern].weight / pattern[slot] for pattern in patterns) / totals.pooled(patterns).weight


class RandomError:
    """The random errors of some covariates. Matrices have a row and a column for each, indexed by a and b."""

    def __init__(self, inputs: Inputs, studies: Sequence[ErrorProne]) -> None:
        self._inputs, self.studies = inputs, studies
        for study in studies:
            if study.interactions and study.row_sd is not None:
                raise MecorError(
                    f"An interaction of {study.substitute!r} can't be corrected with a variance for each row. Give "
                    "one variance, or fit each level of the other variable with by=."
                )
        self._pairs = list(combinations_with_replacement(range(len(studies)), 2))
        self._within = {pair: self._within_covariance(*pair) for pair in self._pairs if self._replicated(*pair)}
        self._observed = {
            a: self._observed_variance(study) for a, study in enumerate(studies) if study.reliability is not None
        }

    def _replicated(self, a: int, b: int) -> bool:
        """Say whether both studies have replicates, from which their errors' covariance can be estimated."""
        return self.studies[a].measures is not None and self.studies[b].measures is not None

    def _occasions(self, a: int, b: int) -> tuple[int, int]:
        """Give the slot that counts the occasions with both measured, and the entry with their sum of products."""
        if a != b:
            return self._inputs.model.shared_occasions[self.studies[a].entry, self.studies[b].entry]
        measures = self.studies[a].measures
        assert measures is not None and measures.sum_of_squares is not None
        return measures.slot, measures.sum_of_squares

    def _within_covariance(self, a: int, b: int) -> Average:
        """Estimate the covariance of one measurement's errors in studies a and b.

            Σᵢ Σⱼ (Aᵢⱼ − Āᵢ)(Bᵢⱼ − B̄ᵢ) / Σᵢ (kᵢ − 1)

        Person i has the replicates Aᵢⱼ and Bᵢⱼ on each of kᵢ occasions j. The inner sum is already an entry of z.
        """
        if a == b:
            self._inputs.subset(self.studies[a], 2)
        slot, entry = self._occasions(a, b)
        identity = self._inputs.model.identity
        within = Average(
            self._inputs.totals,
            lambda pattern: identity[[entry]] / max(pattern[slot] - 1, 1),
            identity[:1],
            count=lambda pattern: np.array([max(pattern[slot] - 1, 0)]),
            stage=STAGE,
        )
        within.kurtosis = sum_of_squares_kurtosis(self._inputs.totals, slot)
        return within

    def _observed_variance(self, study: ErrorProne) -> Average:
        """Estimate a substitute's variance, which turns an assumed reliability into an error variance."""
        identity, total = self._inputs.model.identity, self._inputs.totals.pooled()
        mean = total.means(study.entry)
        deviation = (identity[study.entry] - mean[:, None] * identity[0])[:, None]
        return Average(self._inputs.totals, deviation, deviation, lost=1, stage=STAGE)

    def matrix(self, cell: Callable[[int, int], Array]) -> Array:
        """Build a symmetric matrix from its upper cells, each with a last axis of length 1."""
        cells = {pair: cell(*pair) for pair in self._pairs}
        places = range(len(self.studies))
        return stack([join([cells[min(a, b), max(a, b)] for b in places]) for a in places])

    def covariance(self, at: Values) -> Array:
        """Give the covariance of one measurement's errors, with shape (..., studies, studies).

        It is seen in replicates, or is assumed, or is (1 − reliability) Var(W). If each row has its own standard
        deviation, it is in units of that.
        """

        def assumed(a: int) -> Array:
            study = self.studies[a]
            if study.reliability is not None:
                return (1 - study.reliability[:, None, None]) * at[self._observed[a]]
            return np.ones(1) if study.variance is None else study.variance[:, None, None]

        def cell(a: int, b: int) -> Array:
            if (a, b) in self._within:
                return at[self._within[a, b]]
            if a == b:
                return assumed(a)
            correlation = self._inputs.model.correlations.get((self.studies[a].entry, self.studies[b].entry))
            return correlation * np.sqrt(assumed(a) * assumed(b)) if correlation else np.zeros(1)

        return self.matrix(cell)

    def share(self, pattern: Pattern) -> Array:
        """Give the share of one measurement's error covariance that is left in a person's means: (studies, studies).

        It is m / (k l) for two studies with k and l replicates, of which m are on shared occasions. For one it is 1 /
        k.
        """

        def cell(a: int, b: int) -> Array:
            if (a, b) not in self._within:
                return np.ones(1)
            both, first, second = (pattern[self._occasions(*pair)[0]] for pair in [(a, b), (a, a), (b, b)])
            return np.array([both / max(first * second, 1)])

        return self.matrix(cell)

    @cached_property
    def scales(self) -> Array:
        """The standard deviation of each error in each row, or 1 where all rows are alike, as variables."""
        return self._inputs.model.identity[[study.row_sd or 0 for study in self.studies]]

    @cached_property
    def _shares(self) -> dict[tuple[int, int], Average]:
        """The mean over rows of `share` times both `scales`, for the pairs in which that may be other than 1.

        With leverages ℓ, each row counts 1 − ℓ times.
        """

        def average(a: int, b: int) -> Average:
            def left(pattern: Pattern) -> Array:
                return self._left_in_residual(self.scales[[a]]) * self.share(pattern)[a, b]

            return Average(self._inputs.totals, left, self.scales[[b]], stage=STAGE)

        varies = [study.measures is not None or study.row_sd is not None for study in self.studies]
        return {(a, b): average(a, b) for a, b in self._pairs if varies[a] or varies[b]}

    def _left_in_residual(self, variables: Array) -> Array:
        """Multiply variables by 1 − ℓ, if the rows have leverages ℓ."""
        layout = self._inputs.totals.layout
        return variables if layout.leverage is None else variables - layout.times(variables, layout.leverage)

    @cached_property
    def _mean_left(self) -> Quantity:
        """The mean of 1 − ℓ, with a last axis of length 1. It is 1 if the rows have no leverages."""
        if self._inputs.totals.layout.leverage is None:
            return lambda at: np.ones(1)
        one = self._inputs.model.identity[:1]
        mean = Average(self._inputs.totals, self._left_in_residual(one), one, stage=STAGE)
        return lambda at: at[mean]

    def per_df(self, fit: Regression, left: Loadings, right: Loadings) -> Quantity:
        """Average products of residuals over their degrees of freedom, Σ w a b / Σ w (1 − ℓ).

        Rows with no leverages ℓ share equally those of the `fit`'s intercepts and, if they are many, of the error-free
        terms.
        """
        inputs, lost = self._inputs, 1 + fit.absorbed[:, None]
        if has_many_terms(inputs.model):
            lost = lost + (~inputs.absent[0][:, inputs.model.error_free[1:]]).sum(axis=-1, keepdims=True)
        mean = Average(inputs.totals, left, right, lost=0 if inputs.totals.layout.leverage else lost, stage=STAGE)
        return lambda at: at[mean] / self._mean_left(at)

    def mean_share(self, at: Values) -> Array:
        """Give the factors that turn `covariance` into the mean error covariance of the rows' values."""
        return self.matrix(
            lambda a, b: at[self._shares[a, b]] / self._mean_left(at) if (a, b) in self._shares else np.ones(1)
        )

    @cached_property
    def _residuals(self) -> dict[int, tuple[Regression, Quantity]]:
        """For each term that holds an error: its fit on the others within any strata, and the residual variance."""
        return {term: self._fit_term(term) for study in self.studies for term in (study.entry, *study.interactions)}

    def _fit_term(self, term: int) -> tuple[Regression, Quantity]:
        inputs = self._inputs
        itself = inputs.absent[0] | (np.arange(inputs.model.n_terms) == term)
        fit = inputs.regress(
            inputs.terms[term], inputs.terms, inputs.model.terms, absent=itself, stage=STAGE, within_strata=True
        )
        residual = fit.residual(fit.fitted[0])[:, None]
        return fit, self.per_df(fit, residual, residual)

    @cached_property
    def _modifier_means(self) -> dict[int, Average]:
        """For each study with interactions, the means of 1 and of its modifiers."""
        inputs = self._inputs
        return {
            study.entry: Average(inputs.totals, modifiers(inputs, study), inputs.model.identity[:1], stage=STAGE)
            for study in self.studies
            if study.interactions
        }

    def _precision(self, at: Values, study: ErrorProne) -> Array:
        """Give the rows of Ω for a substitute and its interactions, with shape (..., 1 + interactions, terms).

        Term j's row is (eⱼ − γ) / s², where eⱼ picks the term, γ holds its coefficients on the other terms, and s² is
        the residual variance. A term that a group lacks has zeros.
        """
        inputs, rows = self._inputs, []
        for term in (study.entry, *study.interactions):
            fit, variance = self._residuals[term]
            row = (np.eye(inputs.model.n_terms)[term] - at[fit]) / variance(at)
            rows.append(np.where(inputs.absent[0][:, term, None], 0, row))
        return stack(rows)

    def largest(self, study: ErrorProne) -> Array:
        """Give the largest error variance that a substitute can have, with shape (batch,).

        It is its variance given the other terms. With interactions it is 1 over the largest eigenvalue of E[S S′] Ω,
        where S holds 1 and the modifiers, and Ω is cut to the substitute and its interactions.
        """
        if not study.interactions:
            return evaluate(self._residuals[study.entry][1])[:, 0]
        factors, total = modifiers(self._inputs, study), self._inputs.totals.pooled()
        moments = factors @ total.products @ factors.mT / total.weight[:, None, None]
        precision = self._precision(Values(), study)[..., [study.entry, *study.interactions]]
        return 1 / np.linalg.eigvals(np.nan_to_num(moments @ precision, posinf=0, neginf=0)).real.max(axis=-1)

    def _mean_covariance(self, at: Values) -> Array:
        """Give Σ, the errors' covariance averaged over the rows."""
        return self.covariance(at) * self.mean_share(at)

    def shrinkage(self, at: Values) -> Array:
        """Give Σ Ω, which calibration takes from the substitutes, with shape (..., studies, terms)."""
        rows = []
        for study in self.studies:
            precision, means = self._precision(at, study), self._modifier_means.get(study.entry)
            rows.append(combine(at[means], precision) if means else precision[..., 0, :])
        return self._mean_covariance(at) @ stack(rows)

    @cached_property
    def _factor_products(self) -> tuple[Array, Average]:
        """For each term that holds an error, its study. Then the mean product of each pair's modifiers, or of 1."""
        owners = np.repeat(np.arange(len(self.studies)), [1 + len(study.interactions) for study in self.studies])
        factors = join([modifiers(self._inputs, study) for study in self.studies], axis=-2)
        left, right = np.divmod(np.arange(len(owners) ** 2), len(owners))
        return owners, Average(self._inputs.totals, factors[:, left], factors[:, right], stage=STAGE)

    def of_interactions(self, at: Values) -> Array:
        """Give the calibration of each interaction's true value, with shape (..., interactions, terms).

            E[X S | t] = W S − Cov(U S, errors) Ω t

        The errors, and the rows of Ω, are here those of every substitute and every interaction. Two of them, U S and U*
        S*, have the covariance Cov(U, U*) E[S S*], where a substitute's own S is 1.
        """
        owners, products = self._factor_products
        covariance = self._mean_covariance(at)[..., owners[:, None], owners]
        covariance = covariance * at[products].reshape(*at[products].shape[:-1], len(owners), len(owners))
        terms = np.array([term for study in self.studies for term in (study.entry, *study.interactions)])
        precision = join([self._precision(at, study) for study in self.studies], axis=-2)
        rows = np.eye(self._inputs.model.n_terms)[terms] - covariance @ precision
        return rows[..., ~np.isin(terms, self._inputs.model.prone), :]

    def calibration(self, at: Values) -> Array:
        """Give the coefficients of E[X | t] = W − Σ Ω t, with shape (..., studies, terms)."""
        substitutes = np.eye(self._inputs.model.n_terms)[[study.entry for study in self.studies]]
        return substitutes - self.shrinkage(at)

    def check(self) -> None:
        """Flag errors that are larger than all the variation in their substitutes."""
        inputs, at = self._inputs, Values()
        shape = (inputs.model.n_scenarios, inputs.totals.batch)
        slopes = stack([mean_slope(inputs, study, inputs.model.n_terms) for study in self.studies])
        shrinkage = np.nan_to_num(self.shrinkage(at) @ slopes.mT)
        variance = np.broadcast_to(diagonal(self._mean_covariance(at)), (*shape, len(self.studies)))
        for a in range(len(self.studies)):
            self._check_study(a, variance[..., a], np.broadcast_to(shrinkage[..., a, a], shape))
        if len(self.studies) > 1:
            inputs.problems.flag(
                np.broadcast_to(np.linalg.eigvals(shrinkage).real.max(axis=-1) >= MOST_SHRINKAGE, shape),
                f"The errors of {listed(study.substitute for study in self.studies)} are together impossible: they "
                "leave some combination of the true values no variance. Assume smaller variances, or state their "
                "correlation.",
            )

    def _check_study(self, a: int, variance: Array, shrinkage: Array) -> None:
        """Flag one study's error variance where it is negative or too large. Arrays have shape (scenario, batch)."""
        study, problems = self.studies[a], self._inputs.problems
        largest = cache(lambda: self.largest(study))

        def reason(scenario: int, member: int) -> str:
            most = largest()[member]
            limit = f"The largest possible variance is {most:.6g}, that of {study.substitute!r} given the other terms"
            if study.reliability is not None:
                least = 1 - most / self._observed[a].value[member, 0]
                given = study.reliability[scenario % len(study.reliability)]
                return f"A reliability of {given:g} is impossible. {limit}, so assume a reliability above {least:.6g}."
            remedy = "Check the replicates." if study.measures else "Assume less, and check that its units are squared."
            return f"An error variance of {variance[scenario, member]:.6g} is impossible. {limit}. {remedy}"

        negative = f"The error variance of {study.substitute!r} can't be negative, nor its reliability above 1."
        problems.flag(variance < 0, negative)
        too_large = shrinkage >= MOST_SHRINKAGE
        if study.interactions:
            too_large |= variance >= largest()
        problems.flag(too_large, reason)
