"""Compare a textbook estimate with its refinement, and give whichever is called for.

`regcal` by default keeps the textbook estimate, which is usually the more precise, unless some coefficient differs
from the refined one by over half a standard error. If only the intercept does, only that is refined.
Each group chooses for itself, for all its scenarios and resamples at once.
A method that was asked for by name is never replaced, and the comparison only says how far it is off.
"""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from polars_mecor.cautions import Problems
from polars_mecor.checks.approximation import Comparison, Refined, error_in_counts, is_large
from polars_mecor.checks.check import Subject
from polars_mecor.checks.external import sampled_on_outcome
from polars_mecor.checks.replicates import DRIFT, SCATTER
from polars_mecor.checks.testing import Tests
from polars_mecor.contract import Correction, Job
from polars_mecor.errors import MecorError, ReadError
from polars_mecor.estimation import as_fitted, prepare
from polars_mecor.fitting.inputs import Fitter, Inputs
from polars_mecor.fitting.quantities import Quantity, Values
from polars_mecor.fitting.roots import NO_ROOT, Solver
from polars_mecor.inference.fitted import Fitted
from polars_mecor.inference.floor import at_least
from polars_mecor.inference.intervals import Estimate, by_scenario, either
from polars_mecor.inference.sandwich import start_sandwich
from polars_mecor.inference.variance import Variance
from polars_mecor.methods.mle import CONTINUOUS
from polars_mecor.methods.regcal import standard
from polars_mecor.methods.regcal.refined import Refiner
from polars_mecor.methods.regcal.transportability import warn_of_unweighted
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, diagonal, dot

WORTH_REFINING = 0.5
"""The difference, in standard errors, beyond which the refined estimate is given."""
SIGNIFICANT_Z = 1.7
"""Unless a bias is expected, the difference must also be so many times its own standard error. In a small subset,
most of it is the refinement's own noise."""
PRECISE_SHARE = 0.5
"""If the error explains more than this share of the counts' variance, the refined estimate is the more precise. The
difference then needs no such test either."""


def compared(estimate: Callable[[Inputs, Job], Correction], inputs: Inputs, job: Job, *, refines: bool) -> Correction:
    """Run a textbook estimator, and have its intervals come with the comparison."""
    if not (inputs.family.linear or inputs.resampled or inputs.fitter.rows or job.remote):
        # The passes of the outcome's fit keep the subset and, if the refinement needs other rows, sum its equations.
        studies = [study for study in inputs.model.studies if study.is_internal]
        subset = {pattern for study in studies for pattern in inputs.design(study).patterns}
        job.samples[0].keep(subset)
        every_row = not job.samples[0].keeps(subset) or all(study.random for study in inputs.model.studies)
        if every_row and inputs.model.n_scenarios == 1 and not (inputs.model.curve or job.samples[0].source.held):
            inputs.fitter.rehearse = partial(_rehearse, inputs, job)
    correction = estimate(inputs, job)
    if inputs.resampled or inputs.model.curve:  # A curve is compared once it is restated, as `curves.py` explains.
        return correction
    comparison = Comparison.blank(*inputs.problems.failed.shape, inputs.model.n_terms)
    variance = _Compared(inputs, job, correction, estimate is standard.estimate, refines, comparison)
    return replace(correction, variance=variance, report=lambda: comparison)


def _rehearse(inputs: Inputs, job: Job, so_far: Fitter) -> None:
    """Refine the outcome's fit as it stands, so that its next pass also takes the refinement's next step."""
    problems = Problems(1, inputs.totals.batch, warns=False)
    inputs = replace(inputs, problems=problems, fitter=Solver(so_far, list(job.samples), job.remote, rehearsing=True))
    refiner = Refiner(inputs, standard.estimate(inputs, job))
    if refiner.kinds().any():
        refiner.correction()


@dataclass
class _Refinement:
    """One scenario's refined fits. A group takes the last of them that has an estimate for it."""

    fits: list[Fitted]
    kinds: list[Array]
    """For each fit, each group's `Refined`."""

    def _by_group(self, by_fit: list[Array], otherwise: float) -> Array:
        """Take each group's part, along the first axis, from its own fit."""
        found = np.array(otherwise)
        for fit, values in zip(self.fits, by_fit, strict=True):
            found = np.where(fit.inputs.problems.all_failed, found.T, values.T).T
        return found

    @property
    def kind(self) -> Array:
        """Give each group's `Refined`, which is NONE where there is no estimate."""
        return self._by_group(self.kinds, Refined.NONE)

    @property
    def value(self) -> Array:
        """Give the coefficients, with shape (groups, terms), and NaN where there are none."""
        return self._by_group([fit.linearised("coefficients").value[0] for fit in self.fits], np.nan)

    def estimates(self, kind: str, names: list[str]) -> dict[str, Estimate]:
        """Give some of the quantities of `_with_difference`, with one kind of interval.

        The likelihood is fitted to rows of its own, and so has only its coefficients.
        """
        found: dict[str, Estimate] = {}
        for fit in self.fits:
            own = Variance().estimates(fit, {kind: [name for name in names if name in fit.quantities]})[kind]
            found = found | {
                name: either(~fit.inputs.problems.all_failed, each, found.get(name, each)) for name, each in own.items()
            }
        return found


@dataclass
class _Compared(Variance):
    """Gives the intervals of the textbook estimate or, in some groups, those of its refinement."""

    inputs: Inputs
    job: Job
    textbook: Correction
    is_standard: bool
    refines: bool
    comparison: Comparison
    """It is filled in when the intervals are found."""

    def estimates(self, fitted: Fitted, wanted: Mapping[str, list[str]]) -> dict[str, dict[str, Estimate]]:
        if self.inputs.family.linear and not self._refiner(0).kinds().any():
            return super().estimates(fitted, wanted)
        value = fitted.linearised("coefficients").value
        value = np.where(self.inputs.problems.failed[..., None], np.nan, value)
        subject = Subject(
            inputs=self.inputs, method=standard.METHOD, job=self.job, correction=self.textbook, coefficients=value
        )
        by_equations = cache(partial(self._by_equations, subject))
        if (guide := self.inputs.fitter.guide) and guide.passes:
            # It was rehearsed, so the textbook's pass can serve the refinement's sandwich too.
            for fit in by_equations(0)[1].fits:
                start_sandwich(fit, self._names)
        found = super().estimates(
            fitted, {"sandwich": list(dict.fromkeys(["coefficients", *wanted.get("sandwich", ())]))}
        )
        textbook = found["sandwich"]["coefficients"]
        refinements, sandwich = self._compare(
            subject, by_equations, self._error(textbook), fitted.linearised("naive").value
        )

        used, level_used = self.comparison.used, self.comparison.level_used
        replaced = used | level_used
        rest = {
            kind: [each for each in names if each != "coefficients" or not replaced.all()]
            for kind, names in wanted.items()
        }
        if rest := {kind: names for kind, names in rest.items() if names and kind != "sandwich"}:
            found |= super().estimates(fitted, rest)
        if not replaced.any():
            return found

        marks = {name: marked for name, marked in (("coefficients", used), ("with level", level_used)) if marked.any()}
        for kind in (kind for kind, names in wanted.items() if "coefficients" in names):
            # The refined estimates have no variance in theory, so the sandwich stands for every kind but the bootstrap.
            parts = [each.estimates(kind, list(marks)) for each in refinements] if kind == "bootstrap" else sandwich
            own = found.setdefault(kind, {})
            for name, marked in marks.items():
                refined = at_least(by_scenario([each[name] for each in parts]), textbook.least, self.job.options.alpha)
                own["coefficients"] = either(marked, refined, own.get("coefficients", refined))
        self.inputs.problems.flag(replaced & np.isnan(self.comparison.refined).all(axis=-1), NO_ROOT)
        for fit in (fit for each in refinements for fit in each.fits):
            self.inputs.problems.adopt(fit.inputs.problems, replaced)
        return found

    @cached_property
    def _at_typical_row(self) -> Array:
        """The matrix that turns the intercept into the linear predictor of a typical row, by group.

        An intercept is that of terms which are all 0, so it would make the choice depend on their origins.
        """
        inputs, model, calibrated = self.inputs, self.inputs.model, self.textbook.error.calibrated
        matrix = np.tile(np.eye(model.n_terms), (inputs.totals.batch, 1, 1))
        if inputs.family.intercept and calibrated:
            # A rate's information is where its counts are.
            products = inputs.totals.pooled().products[:, model.outcome if inputs.family.ratio == "rate" else 0]
            means = products / products[:, :1]
            raw = means + inputs.totals.origin
            matrix[:, 0, 1:] = raw[:, 1 : model.n_terms]
            unmeasured = calibrated(min(inputs.totals.sums)).reshape(
                -1, *raw.shape[:1], len(model.studies), raw.shape[1]
            )
            matrix[:, 0, model.prone] = apply(unmeasured[0], means)
            for study in model.studies:
                for term, modifier in study.interactions.items():
                    matrix[:, 0, term] = matrix[:, 0, study.entry] * raw[:, modifier]
        return np.nan_to_num(matrix)

    @property
    def _names(self) -> list[str]:
        """The quantities of a refinement whose sandwich is wanted."""
        if not self.refines:
            return ["difference"]
        return ["difference", "coefficients", *(["with level"] if self.inputs.family.intercept else [])]

    def _error(self, estimate: Estimate) -> Array:
        """Give the standard errors of the slopes, and of a typical row's linear predictor."""
        assert estimate.covariance is not None
        return np.sqrt(diagonal(self._at_typical_row @ np.nan_to_num(estimate.covariance) @ self._at_typical_row.mT))

    def _compare(
        self, subject: Subject, by_equations: Callable[[int], tuple[Refiner, _Refinement]], error: Array, naive: Array
    ) -> tuple[list[_Refinement], list[dict[str, Estimate]]]:
        """Fill in the comparison. If a refinement may be used, give each scenario's, and their sandwich estimates."""
        inputs, problems, comparison = self.inputs, self.inputs.problems, self.comparison
        value, large = subject.coefficients, is_large(subject, error)
        # Delayed entry and an offset, like a large effect, are themselves reasons to expect a bias.
        suspect = large | (inputs.model.start is not None or inputs.model.offset is not None)
        suspect = suspect | (error_in_counts(inputs, self.textbook) > PRECISE_SHARE)[:, None]
        shown = ~(inputs.unfitted | problems.unbounded | problems.failed[..., None])
        comparison.textbook = apply(self._at_typical_row, value)

        @cache
        def refine(scenario: int) -> _Refinement:
            refinement = self._with_likelihood(subject, *by_equations(scenario), large[:, -1], scenario)
            refined = apply(self._at_typical_row, refinement.value + 0 * value[scenario])
            comparison.refined[scenario] = np.where(shown[scenario], refined, np.nan)
            comparison.kind = np.maximum(comparison.kind, refinement.kind)
            return refinement

        def beyond(threshold: Array) -> Array:
            return abs(comparison.refined - comparison.textbook) > threshold

        # The scenario that is corrected most is the likeliest to need refining. If it doesn't, none does.
        refine(int(np.nansum(abs(value - naive)[..., inputs.model.prone], axis=(1, 2)).argmax()))

        def settled() -> bool:
            return not beyond(np.where(suspect & self.refines, 0, WORTH_REFINING * error)).any()

        if settled() and comparison.kind[~problems.all_failed].all():
            return [], []
        refinements = [refine(scenario) for scenario in range(len(value))]
        if settled():
            return [], []

        found = [each.estimates("sandwich", self._names) for each in refinements]
        for scenario, each in enumerate(found):
            if difference := each.get("difference"):
                comparison.noise[scenario], comparison.df[[scenario]] = self._error(difference)[0], difference.df
        comparison.noise[:, comparison.kind == Refined.LIKELIHOOD] = np.nan
        if self.refines:
            larger = np.fmax(error, self._error(by_scenario([each["coefficients"] for each in found])))
            significant = beyond(WORTH_REFINING * larger) & (suspect | beyond(SIGNIFICANT_Z * comparison.noise))
            # Where a bias is expected, a low estimate has both a small gap and too short an interval, so the limits are
            # compared. A rate's slopes are left out, since a large effect doesn't bias them.
            biased = suspect & ((inputs.family.ratio != "rate") | (np.arange(inputs.model.n_terms) == 0))
            worth = np.asarray(
                (significant | biased & beyond(WORTH_REFINING * error - 2 * (larger - error))).any(axis=0)
            )
            comparison.used = worth[:, 1:].any(axis=1) | (worth[:, 0] & (comparison.kind == Refined.LIKELIHOOD))
            comparison.level_used = worth[:, 0] & ~comparison.used
        return refinements, found

    def _refiner(self, scenario: int) -> Refiner:
        inputs = self.inputs.of_scenario(
            scenario, Solver(copy(self.inputs.fitter), list(self.job.samples), self.job.remote)
        )
        reusable = self.is_standard and self.inputs.model.n_scenarios == 1
        return Refiner(inputs, self.textbook if reusable else standard.estimate(inputs, self.job))

    def _by_equations(self, subject: Subject, scenario: int) -> tuple[Refiner, _Refinement]:
        """Refine one scenario by estimating equations."""
        refiner, found = self._refiner(scenario), _Refinement([], [])
        inputs, kinds = refiner.inputs, refiner.kinds()
        warn_of_unweighted(refiner, subject, scenario)
        # Calibrated on a sample like their controls, cases and controls have no bias to refine away.
        inputs.problems.flag(np.broadcast_to(sampled_on_outcome(subject), len(kinds)), "")
        if kinds.any():
            fit = as_fitted(inputs, refiner.correction(), REFINED, self.job)
            found.fits.append(self._with_difference(fit, scenario))
            found.kinds.append(kinds)
        if Refined.CORRECTED_SCORE in kinds and Refined.WEIGHTED in kinds:
            second = self._refiner(scenario)
            fit = as_fitted(second.inputs, second.correction(kinds == Refined.WEIGHTED), REFINED, self.job)
            found.fits.append(self._with_difference(fit, scenario))
            found.kinds.append(kinds)
        return refiner, found

    def _with_likelihood(
        self, subject: Subject, refiner: Refiner, found: _Refinement, large: Array, scenario: int
    ) -> _Refinement:
        """Add to a scenario's refinement by `mle`, where the equations don't allow for a `large` effect."""
        wanted = large & (found.kind <= Refined.WEIGHTED) & ~self.inputs.problems.failed[scenario]
        wanted &= ~refiner.uneven_errors
        if wanted.any() and _suits_likelihood(subject):
            try:
                found.fits.append(self._by_likelihood(wanted, scenario))
                found.kinds.append(np.full(len(wanted), Refined.LIKELIHOOD))
            except ReadError:
                raise
            except MecorError:
                pass  # These data don't suit `mle`, so the estimate stays as it is, with a warning of the large effect.
        return found

    def _by_likelihood(self, wanted: Array, scenario: int) -> Fitted:
        """Fit one scenario of the `wanted` groups by `mle`, and flag the others."""
        assert self.job.uncentred is not None
        model, samples = self.job.uncentred
        problems = Problems(1, len(wanted))
        problems.flag(~wanted, "")
        inputs, job = prepare(model.of_scenario(scenario), CONTINUOUS, replace(self.job, samples=samples), problems)
        correction = CONTINUOUS.estimate(inputs, job)
        fit = as_fitted(inputs, correction, CONTINUOUS, job)
        problems.flag(_unlike_replicates(fit, correction, job), "")
        return fit

    def _with_difference(self, fit: Fitted, scenario: int) -> Fitted:
        """Give a refined fit its "difference" from the textbook estimate, and that estimate "with level" refined.

        The second has the textbook's slopes, and the intercept that gives a typical row its refined linear predictor.
        """

        def with_difference(
            inputs: Inputs, quantities: Mapping[str, Quantity], textbook: Quantity
        ) -> dict[str, Quantity]:
            assert isinstance(inputs.fitter, Solver)
            typical = inputs.fitter.decided("typical row", lambda: self._at_typical_row[:, 0])

            def difference(at: Values) -> Array:
                return quantities["coefficients"](at) - textbook(at)

            def with_level(at: Values) -> Array:
                return textbook(at) + dot(difference(at), typical)[..., None] * np.eye(typical.shape[1])[0]

            return {**quantities, "difference": difference, "with level": with_level}

        def in_resamples(inputs: Inputs) -> dict[str, Quantity]:
            return with_difference(inputs, fit.estimator(inputs), standard.estimate(inputs, self.job).coefficients)

        own = (
            self.textbook.coefficients
            if self.inputs.model.n_scenarios == 1
            else standard.estimate(fit.inputs, self.job).coefficients
        )
        # A difference that is only to be tested needs no jackknife.
        return replace(
            fit,
            quantities=with_difference(fit.inputs, fit.quantities, own),
            estimator=in_resamples,
            costly=not self.refines,
        )


def _suits_likelihood(subject: Subject) -> bool:
    """Say whether `mle` takes the model, and its true values could be normal."""
    inputs, studies = subject.inputs, subject.inputs.model.studies
    n_replicated = sum(bool(study.measures and study.measures.sum_of_squares) for study in studies)
    far_from_normal = any(each.discrete or inputs.totals.two_valued.indicator[:, each.entry].any() for each in studies)
    laid_out = n_replicated < 2 or bool(inputs.model.shared_occasions)
    return laid_out and not far_from_normal and "mle" in subject.job.verbs()


def _unlike_replicates(fit: Fitted, correction: Correction, job: Job) -> Array:
    """Mark the groups whose replicates differ significantly, which the likelihood doesn't allow for."""
    value = fit.linearised("coefficients").value
    subject = Subject(inputs=fit.inputs, method=CONTINUOUS, job=job, correction=correction, coefficients=value)
    return Tests(subject, fit).contradicted((DRIFT, SCATTER))


def _refined(inputs: Inputs, job: Job) -> Correction:
    return Refiner(inputs, standard.estimate(inputs, job)).correction()


REFINED = replace(standard.METHOD, estimate=_refined)
"""The refinement by itself, which is what its resamples are fitted by."""
