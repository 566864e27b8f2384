"""Refined regression calibration, which stays right where the textbook's approximation fails.

The textbook estimate needs a straight calibration that is the same for all rows and, outside the linear model, a
moderate effect. This file picks the equations of `equations.py` that need least, and solves them from that estimate:

- with true values, matched means;
- with random error alone, in a logistic or Poisson model, a corrected score;
- otherwise, a calibration that is weighted as the outcome model weights its rows.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import fdtrc

from polars_mecor.calibration.calibrate import Calibrations, calibrate, measure, regression
from polars_mecor.calibration.interactions import mean_slope, modifiers
from polars_mecor.calibration.random_error import RandomError
from polars_mecor.calibration.refit import Refit
from polars_mecor.checks.approximation import Refined, error_in_counts, unexplained_variance
from polars_mecor.contract import Correction
from polars_mecor.families.glm import Glm
from polars_mecor.fitting.components import Average, Loadings, Regression, by_pattern
from polars_mecor.fitting.equations import ComparedRows, Equations
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Quantity, Values, evaluate
from polars_mecor.fitting.roots import Solver
from polars_mecor.methods.regcal.equations import (
    Balance,
    Chances,
    CorrectedScore,
    Errors,
    MatchedMeans,
    WeightedMoments,
    WeightedVariances,
)
from polars_mecor.numerics.arrays import Array, marks
from polars_mecor.numerics.linalg import apply, combine, diagonal, dot, join, outer, solve, stack
from polars_mecor.rows.model import ErrorProne, Pattern
from polars_mecor.rows.subset import SubsetDesign

FEWEST_ROWS_FOR_A_TERM = 5
FEWEST_ROWS = 20
"""A subset with fewer rows than this, or than `FEWEST_ROWS_FOR_A_TERM` for each term, is too small to refine."""
FEWEST_EFFECTIVE_ROWS = 100
UNEVEN_P = 0.01
"""Repeats are weighted by their chances if the test that those don't depend on the predictors has a smaller p-value."""
SMALLEST_RISK_SET = 10
NEARLY_COMPLETE = 0.9
"""Means are matched within the subset's own risk sets if those keep this share of their information."""


@dataclass
class Refiner:
    """The refinement of one scenario's standard estimate."""

    inputs: Inputs
    """Their fitter is a `Solver`."""
    standard: Correction

    @property
    def _solver(self) -> Solver:
        assert isinstance(self.inputs.fitter, Solver)
        return self.inputs.fitter

    @cached_property
    def _measured(self) -> list[ErrorProne]:
        """The studies whose measures are used: those of the main data or, if all are in one, of an external sample."""
        studies = [study for study in self.inputs.model.studies if study.measures]
        if len(studies) == len(self.inputs.model.studies) and len({study.sample for study in studies}) == 1:
            return studies
        return [study for study in studies if not study.is_external]

    @property
    def _sample(self) -> int:
        return self._measured[0].sample if self._measured else 0

    @cached_property
    def _patterns(self) -> list[Pattern]:
        """The patterns of the rows that have all those measures."""
        subsets = [self.inputs.design(study).patterns for study in self._measured]
        return [each for each in self.inputs.samples[self._sample].sums if all(each in subset for subset in subsets)]

    def kinds(self) -> Array:
        """Say how each group can be refined, as a `Refined`."""
        return self._solver.decided("kinds", self._choose)

    def _choose(self) -> Array:
        inputs, model, family = self.inputs, self.inputs.model, self.inputs.family
        studies, none = model.studies, np.full(inputs.totals.batch, Refined.NONE)
        true = len(self._measured) == len(studies) and all(_true_entry(study) for study in studies)
        smoothed = true and any(study.measures and study.measures.exact for study in studies)
        if family.linear and not (smoothed or (self._measured and not family.absorbs)):
            return none
        if family.linear and not (smoothed or model.interactions):
            return np.where(self._uneven & self._large_enough(), Refined.WEIGHTED, none) if self._uneven.any() else none
        if not self._large_enough().any():
            return none
        random = all(study.random and not inputs.totals.two_valued.indicator[:, study.entry].any() for study in studies)
        if random and not (family.linear or family.survival):
            kind: Array | int = np.where(self._steady(), Refined.CORRECTED_SCORE, Refined.NONE)
            kind = np.where(self.uneven_errors, Refined.WEIGHTED, kind)
        elif not self._measured:
            kind = np.where(self._large_risk_sets(), Refined.WEIGHTED, Refined.NONE) if random else Refined.NONE
        elif true:
            kind = np.where(self._nearly_complete(), Refined.MATCHED_MEANS, Refined.WEIGHTED)
        else:
            kind = Refined.WEIGHTED
        return np.where(self._large_enough(), kind, none)

    def _large_enough(self) -> Array:
        """Mark the groups with enough rows that have every measure, and whose chances are known."""
        inputs, model = self.inputs, self.inputs.model
        drawn = {inputs.design(study).selection for study in self._measured} - {None}
        unusable = len(drawn) > 1
        if self._sample:
            # External rows have no times or sets to be compared in, and have a modifier only if it is a term.
            modifiers = [entry for study in model.studies for entry in study.interactions.values()]
            unusable |= (
                not isinstance(inputs.family, Glm)
                or inputs.family.absorbs
                or max(modifiers, default=0) >= model.n_terms
            )
        n_rows = inputs.samples[self._sample].pooled(self._patterns).rows
        least = np.maximum(FEWEST_ROWS_FOR_A_TERM * (~inputs.unfitted).sum(axis=-1), FEWEST_ROWS)
        return (n_rows >= least) & (not unusable)

    def _steady(self) -> Array:
        """Mark the groups with enough rows for a corrected score.

        A Poisson one weights rows by exp(β w), which leaves n exp(−β² Var w) effective rows. If those are few it has
        a root only when the errors happen to be small, and that root is too low.
        """
        inputs, prone, total = self.inputs, self.inputs.model.prone, self.inputs.totals.pooled()
        slopes = evaluate(self.standard.coefficients).reshape(inputs.unfitted.shape)[:, prone]
        spread = dot(slopes, apply(total.covariance(prone), slopes))
        return inputs.family.binary | (spread < 1) | (total.effective_rows * np.exp(-spread) >= FEWEST_EFFECTIVE_ROWS)

    def _nearly_complete(self) -> Array:
        """Mark the groups whose rows are independent, or whose risk sets or matched sets lose little in the subset."""
        inputs, family = self.inputs, self.inputs.family
        complete = np.ones(inputs.totals.batch, bool)
        for group, rows, _ in () if isinstance(family, Glm) else inputs.fitter.members(inputs):
            share = ComparedRows(family, inputs.model, group, rows, self._patterns).completeness()
            complete[group] = share >= (NEARLY_COMPLETE if family.survival else 1)
        return complete

    def _large_risk_sets(self) -> Array:
        """Mark the groups whose risk sets are large. In small ones, as in a logistic model, it overcorrects."""
        inputs, large = self.inputs, np.ones(self.inputs.totals.batch, bool)
        for group, rows, _ in () if inputs.model.stratum is None else inputs.fitter.members(inputs):
            compared = ComparedRows(inputs.family, inputs.model, group, rows, self._patterns)
            large[group] = compared.typical_size() >= SMALLEST_RISK_SET
        return large

    @cached_property
    def _error_variances(self) -> dict[int, Regression]:
        """Regress the variance of each study's replicates on the error-free terms. The keys are the studies' terms."""
        totals, fits = self.inputs.totals, {}
        for study in self._measured:
            measures = study.measures
            if study.kind == "Replicates" and measures and measures.sum_of_squares:
                squares, repeated = totals.uncentred(measures.sum_of_squares), totals.patterns(measures.slot, 2)
                variances = {each: squares / (each[measures.slot] - 1) for each in repeated}
                fits[study.entry] = self._on_error_free(variances.__getitem__, repeated)
        return fits

    @property
    def uneven_errors(self) -> Array:
        """Mark the groups in which the replicates' variance depends significantly on the error-free terms.

        One variance for all rows would then invent an interaction, so with one of those less evidence will do.
        """

        def test() -> Array:
            p = np.array([np.ones(self.inputs.totals.batch), *map(_p_of_slopes, self._error_variances.values())])
            return np.fmin.reduce(p) < (5 * UNEVEN_P if self.inputs.model.interactions else UNEVEN_P)

        return self._solver.decided("uneven errors", test)

    @cached_property
    def _uneven(self) -> Array:
        """Mark the groups in which a row's chance of being repeated depends significantly on the error-free terms."""

        def test() -> Array:
            inputs, designs = self.inputs, [self.inputs.design(study) for study in self._measured]
            repeated = any(study.kind == "Replicates" for study in self._measured)
            if (
                not repeated
                or any(each.selection for each in designs)
                or len(self._patterns) == len(inputs.totals.sums)
            ):
                return np.zeros(inputs.totals.batch, bool)
            fit = self._on_error_free(lambda pattern: inputs.model.identity[0] * (pattern in self._patterns))
            return _p_of_slopes(fit) < UNEVEN_P

        return self._solver.decided("uneven", test)

    def _on_error_free(self, response: Loadings, patterns: list[Pattern] | None = None) -> Regression:
        inputs = self.inputs
        return Regression(inputs.totals, response, inputs.terms, patterns=patterns, absent=inputs.not_error_free)

    def correction(self, groups: Array | None = None) -> Correction:
        """Give the refined estimate, with the standard method's model of the error, and flag the groups with none.

        One call gives either a corrected score or the other refinements: the former, unless `groups` have the latter.
        """
        kinds = np.broadcast_to(self.kinds(), self.inputs.totals.batch)
        if groups is None:
            groups = kinds == Refined.CORRECTED_SCORE if Refined.CORRECTED_SCORE in kinds else kinds > Refined.NONE
        self.inputs.problems.flag(~groups, "No refinement.")
        if Refined.CORRECTED_SCORE in kinds[groups] or not self._measured:
            coefficients = self._from_variances()
        else:
            coefficients = self._from_measures(kinds == Refined.MATCHED_MEANS)
        return Correction(coefficients=coefficients, naive=self.standard.naive, error=self.standard.error)

    def _search(self, centres: Array, terms: Array) -> dict[str, Any]:
        """Say where a search starts, which is at the standard estimate, and how it measures its steps."""
        inputs, total = self.inputs, self.inputs.totals.pooled()
        start = np.nan_to_num(evaluate(self.standard.coefficients)).reshape(inputs.unfitted.shape).copy()
        start[:, 0] += dot(start, centres) - inputs.totals.origin[:, inputs.model.outcome]
        metric = terms @ total.products @ terms.mT / total.weight[:, None, None]
        if inputs.family.linear:
            metric = metric * (1e-6 / total.covariance([inputs.model.outcome]))  # No step is too long, in any units.
        fixed = inputs.absent[0] | inputs.naive.fixed | inputs.problems.absorbed
        if not isinstance(inputs.family, Glm):  # A constant in the linear predictor cancels.
            fixed, metric = fixed | (np.arange(inputs.model.n_terms) == 0), metric - outer(metric[:, 0], metric[:, 0])
        return {"start": start, "fixed": np.broadcast_to(fixed, start.shape), "metric": metric}

    def _errors(self, *, scaled: bool) -> Errors:
        """Say how the errors enter the terms. If `scaled`, they are in units of any standard deviations of the rows."""
        inputs, studies = self.inputs, self.inputs.model.studies
        factors = [modifiers(inputs, study) for study in studies]
        for a, study in enumerate(studies):
            if scaled and study.row_sd is not None:
                factors[a] = inputs.model.identity[None, [study.row_sd]]
        varies = inputs.model.interactions or (scaled and any(study.row_sd for study in studies))
        return Errors(
            terms=[term for study in studies for term in study.terms],
            study=np.repeat(np.arange(len(studies)), [len(study.terms) for study in studies]),
            factors=self._in_sample(join(factors, axis=-2)) if varies else None,
        )

    def _in_sample(self, variables: Array) -> Array:
        """Restate variables of the main data's terms as those of the sample that has the measures."""
        if not self._sample:
            return variables if variables.ndim == 3 else variables[None]
        n_terms, there = self.inputs.model.n_terms, self.inputs.samples[self._sample]
        shift = there.origin[:, :n_terms] - self.inputs.totals.origin[:, :n_terms]
        return variables[..., :n_terms] @ (
            there.layout.identity[:n_terms] + shift[..., None] * there.layout.identity[0]
        )

    def _chances(self) -> Chances:
        """Give the chances of the rows that have every measure: as the caller gave them, or else as estimated."""
        inputs, totals = self.inputs, self.inputs.samples[self._sample]
        one = totals.layout.identity[None, :1]
        roots = {each: self._design.weighted(one, each) if each in self._patterns else 0 * one for each in totals.sums}
        if not self._uneven.any():
            return Chances(roots)
        total = totals.pooled()
        start = np.zeros(inputs.unfitted.shape)
        start[:, 0] = np.log(total.weight / totals.pooled(self._patterns).weight - 1)
        balance = Balance(
            patterns=list(totals.sums),
            start=np.where(self._uneven[:, None], start, 0),
            fixed=np.broadcast_to(inputs.not_error_free | ~self._uneven[:, None], start.shape),
            metric=inputs.terms @ total.products @ inputs.terms.T / total.weight[:, None, None],
            terms=inputs.terms[None],
            inside={pattern: one * (pattern in self._patterns) for pattern in totals.sums},
        )
        return Chances(roots, evaluate(self._solver.solve(inputs, "chances", balance))[:, None] @ inputs.terms)

    @property
    def _design(self) -> SubsetDesign:
        designs = [self.inputs.design(study) for study in self._measured]
        return next((each for each in designs if each.selection), designs[0])

    def _from_measures(self, exact: Array) -> Quantity:
        """Solve `MatchedMeans`. Where the standard method fits calibrated values, those are its t."""
        inputs, model, totals = self.inputs, self.inputs.model, self.inputs.samples[self._sample]
        calibrations = calibrate(inputs)
        terms, naive = inputs.terms, inputs.naive
        scale = np.ones(inputs.unfitted.shape)  # This puts the terms in the units of the true values.
        if isinstance(self.standard, Refit) and not self._sample:
            terms, naive = self.standard.design(self._patterns[0]), self.standard.fit
        else:
            for each in self.standard.error.strengths:
                scale[:, each.study.terms] = evaluate(each.attenuation).reshape(-1, 1)
        calibrated = [a for a, study in enumerate(model.studies) if not any(study is each for each in self._measured)]
        rows = evaluate(calibrations.rows).reshape(-1, len(model.studies), len(inputs.predictors()))
        centres = calibrations.centres.copy()

        def true(pattern: Pattern) -> Array:
            variables = [
                rows[:, a] @ inputs.predictors() if a in calibrated else self._measure(study, pattern)
                for a, study in enumerate(model.studies)
            ]
            return stack([np.atleast_2d(each) for each in variables])

        rest = np.tile(inputs.terms * marks(model.n_terms, model.error_free)[:, None], (len(centres), 1, 1))
        for study in model.studies:
            if study.measures and study.measures.exact:
                centres[:, study.entry] = totals.origin[:, study.measures.exact]
            for term, modifier in study.interactions.items():
                rest[:, term] = centres[:, study.entry, None] * model.identity[modifier]
        in_sample = self._in_sample(terms)
        equations = MatchedMeans(
            patterns=self._patterns,
            **self._search(centres, terms * scale[..., None]),
            exact=exact & (not inputs.family.linear),
            towards_outcome=self._solver.decided("towards outcome", lambda: error_in_counts(inputs, self.standard)),
            chances=self._chances(),
            instruments=self._in_sample(inputs.totals.layout.centred(terms)) if inputs.family.absorbs else in_sample,
            terms=in_sample,
            naive=naive.value,
            errors=self._errors(scaled=False),
            true={pattern: true(pattern) for pattern in totals.sums},
            rest=self._in_sample(rest),
            calibrated=calibrated,
            predictors=inputs.predictors()[None],
        )

        def rests_on(at: Values) -> Array:
            return join([at[naive], *(calibrations.rows(at)[..., a, :] for a in calibrated)])

        root = self._solver.solve(inputs, "coefficients", equations, rests_on, self._design, self._sample)
        coefficients = inputs.uncentred(root, centres)
        if inputs.family.ratio in ("rate", "hazard"):
            uneven = self._error_variances if (self.uneven_errors & ~exact).any() else {}
            return _with_rate_of_true_values(coefficients, inputs, calibrations, ~exact, uneven, self.uneven_errors)
        return coefficients

    def _measure(self, study: ErrorProne, pattern: Pattern) -> Array:
        """Give a study's true value or, if that is unknown, its unbiased measure, as a variable."""
        if entry := _true_entry(study):
            return self.inputs.model.layouts[study.sample].identity[entry]
        return by_pattern(measure(self.inputs, study), [pattern])[pattern]

    def _from_variances(self) -> Quantity:
        """Solve the equations that need only the covariance of the errors."""
        inputs, covariance = self.inputs, self._error_covariance()
        q = len(inputs.model.studies)
        shared: dict[str, Any] = {
            "patterns": list(inputs.totals.sums),
            **self._search(inputs.totals.origin[:, : inputs.model.n_terms], inputs.terms),
            "terms": inputs.terms[None],
            "errors": self._errors(scaled=True),
            "covariance": evaluate(covariance).reshape(-1, q, q),
        }

        def rests_on(at: Values) -> Array:
            matrix = covariance(at)
            flat = matrix.reshape(*matrix.shape[:-2], q * q)
            return join([at[inputs.naive], flat]) if inputs.family.survival else flat

        if inputs.family.survival:
            equations: Equations = WeightedVariances(**shared, naive=inputs.naive.value)
        else:
            equations = CorrectedScore(**shared, conditional=inputs.family.binary)
        return inputs.uncentred(self._solver.solve(inputs, "coefficients", equations, rests_on))

    def _error_covariance(self) -> Quantity:
        """Give the covariance of the studies' errors: assumed, or estimated from replicates."""
        studies = self.inputs.model.studies
        assumed = [a for a, study in enumerate(studies) if not study.measures]
        repeated = [a for a, study in enumerate(studies) if study.measures]
        parts: list[tuple[Array, Quantity]] = []
        if assumed:
            error = RandomError(self.inputs, [studies[a] for a in assumed])
            parts.append((np.eye(len(studies))[assumed], error.covariance))
        if repeated:
            parts.append((np.eye(len(studies))[repeated], self._from_replicates(repeated)))
        return lambda at: np.sum(np.broadcast_arrays(*(place.T @ part(at) @ place for place, part in parts)), axis=0)

    def _from_replicates(self, repeated: list[int]) -> Quantity:
        """Estimate the first readings' error covariance Σ from how their errors u go with their residuals w̃.

        With rows weighted by h, Cov(u, w̃) = L′ V, where V is the covariance of w̃ in all rows, and L holds the slopes on
        w̃, in the subset, of each first reading less its later ones. For normal errors that is Σ K, by Stein's lemma,
        where K = I + Cov(b h′ / h, w̃) and b is a row's naive slope. In a Poisson model h′ = h, and K is about I.

        Unlike half the variance of the differences, this allows for a first reading that is the noisier, or on which
        the repeat depended. And to first order it leaves the slope right whatever the errors' distribution.
        """
        inputs, studies = self.inputs, self.inputs.model.studies
        q, predictor = len(studies), combine(inputs.naive.value, inputs.terms)
        gaps = stack([inputs.terms[study.entry] - self._measure(study, self._patterns[0]) for study in self._measured])
        slopes = stack([combine(inputs.naive.value[:, each.terms], modifiers(inputs, each)) for each in self._measured])
        others, by_skew = ([], slopes) if inputs.family.binary else ([slopes], None)
        if len(self._patterns) == len(inputs.totals.sums) and not self._design.selection:
            in_all = in_subset = self._covariance("all rows", predictor, [gaps, *others], by_skew)
        else:
            in_all = self._covariance("all rows", predictor, others, by_skew)
            in_subset = self._covariance("subset", predictor, [gaps], chances=self._chances())

        def errors(at: Values) -> Array:
            subset, whole, n = in_subset(at), in_all(at)[..., repeated, :], len(repeated)
            with_residuals = whole[..., :q] @ solve(subset[..., :q], subset[..., q : q + n])
            matrix = solve(np.eye(n) + whole[..., -n:], with_residuals)
            return (matrix + matrix.mT) / 2

        return errors

    def spread_in_model(self, *, with_offset: bool = True) -> Array:
        """Give each substitute's variance given the error-free terms, with rows weighted by the h of those alone."""
        model, predictor = self.inputs.model, combine(self.inputs.naive.value, self.inputs.terms)
        predicted = predictor - self._on_error_free(predictor).residual(next(iter(self.inputs.totals.sums)))
        if not with_offset:
            return diagonal(evaluate(self._covariance("spread alone", predicted - model.identity[model.offset])))
        return diagonal(evaluate(self._covariance("spread", predicted)))

    def _covariance(
        self,
        name: str,
        predictor: Array,
        others: Sequence[Array] = (),
        by_skew: Array | None = None,
        chances: Chances | None = None,
    ) -> Quantity:
        """Give the covariance of w̃, the substitutes' residuals on the error-free terms, with w̃ and any others.

        It is in the subset if `chances` are given, and else in all rows. `WeightedMoments` explains the rest.
        """
        inputs, patterns = self.inputs, list(self.inputs.totals.sums)
        residuals = (self._on_error_free(each).residual(patterns[0]) for each in inputs.terms[inputs.model.prone])
        left = stack([inputs.terms[0], *residuals])
        right = join([left, *others], axis=-2)
        n_columns = right.shape[1] + (0 if by_skew is None else by_skew.shape[1])
        start = np.zeros((inputs.totals.batch, left.shape[1] * n_columns))
        equations = WeightedMoments(
            patterns=self._patterns if chances else patterns,
            start=start,
            fixed=start > 0,
            metric=None,
            left=left,
            right=right,
            predictor=predictor[:, None],
            chances=chances,
            by_skew=by_skew,
        )
        means = self._solver.solve(inputs, name, equations)

        def covariance(at: Values) -> Array:
            moments = means(at).reshape(*means(at).shape[:-1], -1, n_columns)
            return moments[..., 1:, 1:] - outer(moments[..., 1:, 0], moments[..., 0, 1:])

        return covariance


def _true_entry(study: ErrorProne) -> int | None:
    """Give the entry that holds a study's true value, if it has one."""
    if study.measures is None or study.kind not in ("Validation", "External"):
        return None
    return study.measures.exact or study.measures.first


def _p_of_slopes(fit: Regression) -> Array:
    """Give the p-value of the F test that all a regression's slopes are 0."""
    n_slopes = fit.rows - fit.df - 1
    return fdtrc(n_slopes, fit.df, (fit.response_variation - fit.sse) / n_slopes / fit.dispersion)


def _variance_about_calibration(
    inputs: Inputs, study: ErrorProne, attenuation: Array
) -> Callable[[Values, Array], Array]:
    """Give v, as a function of the fitted components and of the study's slope b.

    A lone replicate's residual e holds its own noise too. But only the rest moves a count y, so Σ e y / Σ y = b v.
    """
    measures, totals = study.measures, inputs.totals
    lone = measures and study.kind == "Calibration" and not (measures.selection or totals.patterns(measures.slot, 2))
    if not lone or inputs.family.survival or study.interactions:
        variance = np.maximum(unexplained_variance(inputs, study, attenuation), 0)
        return lambda at, slope: variance
    fit = regression(inputs, study)
    sums = Average(
        totals,
        stack([fit.residual(fit.fitted[0]), inputs.model.identity[0]]),
        totals.uncentred(inputs.model.outcome)[:, None],
        count=lambda pattern: np.array([float(pattern in fit.fitted)]),
    )
    return lambda at, slope: at[sums][..., 0] / at[sums][..., 1] / slope


def _with_rate_of_true_values(
    coefficients: Quantity,
    inputs: Inputs,
    calibrations: Calibrations,
    members: Array,
    error_variances: Mapping[int, Regression],
    uneven: Array,
) -> Quantity:
    """Take from some members' log rates the b² v / 2 that the true values' variance v about their calibration adds.

    Here b is a row's slope, so with interactions the modifiers' own coefficients change too. That is exact for a
    modifier that is 0 or 1, and for another it takes the tangent at the mean. Where the `error_variances` σ² are
    `uneven`, v changes with the terms by λ² times as much as σ² does, for the attenuation λ.
    """
    model, total = inputs.model, inputs.totals.pooled()
    if inputs.family.survival and not (model.interactions or error_variances):
        return coefficients
    identity, indicator = np.eye(model.n_terms), inputs.totals.two_valued.indicator
    means = total.means() + inputs.totals.origin
    centres = np.where(indicator, 0, means)
    slopes = stack([mean_slope(inputs, study, model.n_terms) for study in model.studies])
    attenuations = np.moveaxis(dot(evaluate(calibrations.rows)[..., : model.n_terms], slopes), -1, 0)
    variances = [_variance_about_calibration(inputs, *each) for each in zip(model.studies, attenuations, strict=True)]

    def quantity(at: Values) -> Array:
        value = coefficients(at)
        excess = 0 * value
        for a, study in enumerate(model.studies):
            slope = value[..., study.entry] + sum(value[..., j] * centres[:, m] for j, m in study.interactions.items())
            variance = variances[a](at, slope)
            excess = excess + (slope**2 * variance)[..., None] * identity[0]
            for j, m in study.interactions.items():
                if m < model.n_terms:
                    change = value[..., j] * (2 * slope + indicator[:, m] * value[..., j]) * variance
                    excess = excess + change[..., None] * (identity[m] - centres[:, m, None] * identity[0])
            if study.entry in error_variances:
                trend = at[error_variances[study.entry]]
                trend = trend - dot(trend, means[:, : model.n_terms])[..., None] * identity[0]
                excess = excess + (uneven * (dot(value, slopes[..., a, :]) * attenuations[a]) ** 2)[..., None] * trend
        return value - np.where(members[:, None], excess / 2, 0)

    return quantity
