"""Compare a textbook estimate with its refinement, and give whichever is called for.

`regcal` by default keeps the textbook estimate, which is the more precise, unless some coefficient differs from the
refined one by over half a standard error. Each group chooses for itself, for all its scenarios and resamples at once.
A method that was asked for by name is never replaced, and the comparison only says how far it is off.
"""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from polars_mecor.cautions import Problems
from polars_mecor.checks.approximation import Comparison, Refined, shrinkage
from polars_mecor.checks.check import Subject
from polars_mecor.checks.external import sampled_on_outcome
from polars_mecor.contract import Correction, Job
from polars_mecor.estimation import as_fitted, prepare
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.roots import NO_ROOT, Solver
from polars_mecor.inference.fitted import Fitted
from polars_mecor.inference.floor import at_least
from polars_mecor.inference.intervals import Estimate, by_scenario, either
from polars_mecor.inference.variance import Variance
from polars_mecor.methods.mle import CONTINUOUS
from polars_mecor.methods.regcal import standard
from polars_mecor.methods.regcal.refined import Refiner
from polars_mecor.numerics.arrays import Array

WORTH_REFINING = 0.5
"""The difference, in standard errors, beyond which the refined estimate is given."""
NOISY = 1.3
"""If a refined standard error is this many times the textbook's, much of the difference is the refinement's own noise.
The difference must then also be `PLAIN` times that noise."""
PLAIN = 2.0
LEAST_NOISE = 0.4
"""The difference's own standard error is taken to be at least this share of the textbook's."""
LARGE_EFFECT = 0.03
"""The share that a large effect must take from a weighted calibration for the likelihood to be tried in its place."""


def compared(estimate: Callable[[Inputs, Job], Correction], inputs: Inputs, job: Job, *, refines: bool) -> Correction:
    """Run a textbook estimator, and have its intervals come with the comparison."""
    correction = estimate(inputs, job)
    if inputs.resampled or inputs.model.curve:  # A curve is compared once it is restated, as `curves.py` explains.
        return correction
    comparison = Comparison.blank(*inputs.problems.failed.shape, inputs.model.n_terms)
    variance = _Compared(inputs, job, correction, estimate is standard.estimate, refines, comparison)
    return replace(correction, variance=variance, report=lambda: comparison)


@dataclass
class _Refinement:
    """One scenario's refined fits. A group takes the last of them that has an estimate for it."""

    fits: list[Fitted]
    kinds: list[Array]
    """For each fit, each group's `Refined`."""

    @property
    def kind(self) -> Array:
        """Give each group's `Refined`, which is NONE where there is no estimate."""
        found = np.array(Refined.NONE)
        for fit, kinds in zip(self.fits, self.kinds, strict=True):
            found = np.where(fit.inputs.problems.all_failed, found, kinds)
        return found

    @property
    def value(self) -> Array:
        """Give the coefficients, with shape (groups, terms), and NaN where there are none."""
        found = np.full(1, np.nan)
        for fit in self.fits:
            found = np.where(fit.inputs.problems.all_failed[:, None], found, fit.linearised("coefficients").value[0])
        return found

    def estimate(self, kind: str) -> Estimate:
        """Give the coefficients with one kind of interval."""
        found, *others = (
            Variance().estimates(fit, {kind: ["coefficients"]})[kind]["coefficients"] for fit in self.fits
        )
        for fit, other in zip(self.fits[1:], others, strict=True):
            found = either(~fit.inputs.problems.all_failed, other, found)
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
        problems, value = self.inputs.problems, fitted.linearised("coefficients").value
        # The scenario that is corrected most is the likeliest to need refining. If it doesn't, none does.
        change = abs(value - fitted.linearised("naive").value)[..., self.inputs.model.prone].sum(axis=-1)
        likeliest = int(np.where(problems.failed, 0, change).sum(axis=1).argmax())
        coefficients = np.where(problems.failed[..., None], np.nan, value)
        subject = Subject(
            inputs=self.inputs,
            method=standard.METHOD,
            job=self.job,
            correction=self.textbook,
            coefficients=coefficients,
        )
        refinement_of = cache(partial(self._refinement, subject, _for_likelihood(subject)))
        if not refinement_of(likeliest).fits:
            return super().estimates(fitted, wanted)

        found = super().estimates(fitted, {"sandwich": list({"coefficients", *wanted.get("sandwich", ())})})
        textbook = found["sandwich"]["coefficients"]
        refined = np.full(value.shape, np.nan)
        refined[likeliest] = refinement_of(likeliest).value
        unsettled = np.isnan(refined[likeliest]).any(axis=-1) & ~problems.all_failed
        scenarios = range(len(value)) if unsettled.any() or self._apart(textbook, refined).any() else [likeliest]
        for scenario in scenarios:
            refined[scenario] = refinement_of(scenario).value
            self.comparison.kind = np.maximum(self.comparison.kind, refinement_of(scenario).kind)

        def estimate(kind: str) -> Estimate:
            """Give the refined estimates. They have no variance in theory, so the sandwich stands for that."""
            parts = [refinement_of(each).estimate(kind) for each in scenarios]
            return at_least(by_scenario(parts), textbook.least, self.job.options.alpha)

        sandwich = estimate("sandwich") if self._apart(textbook, refined).any() else None
        self._compare(textbook, refined, sandwich)
        used = self.comparison.used
        rest = {
            kind: [each for each in names if each != "coefficients" or not used.all()] for kind, names in wanted.items()
        }
        if rest := {kind: names for kind, names in rest.items() if names and kind != "sandwich"}:
            found |= super().estimates(fitted, rest)
        if sandwich is None or not used.any():
            return found

        for kind in (kind for kind, names in wanted.items() if "coefficients" in names):
            new = estimate(kind) if kind == "bootstrap" else sandwich
            found[kind] = found.get(kind, {}) | {
                "coefficients": either(used, new, found.get(kind, {}).get("coefficients", new))
            }
        problems.flag(used & np.isnan(refined).any(axis=-1), NO_ROOT)
        for fit in (fit for scenario in scenarios for fit in refinement_of(scenario).fits):
            problems.adopt(fit.inputs.problems, used)
        return found

    def _apart(self, textbook: Estimate, refined: Array) -> Array:
        """Mark the coefficients that differ by over half the textbook's standard error."""
        shown = ~(self.inputs.unfitted | self.inputs.problems.unbounded | self.inputs.problems.failed[..., None])
        return shown & (abs(refined - textbook.value) > WORTH_REFINING * textbook.std_error)

    def _compare(self, textbook: Estimate, refined: Array, sandwich: Estimate | None) -> None:
        """Record the differences, and choose. The refined `sandwich` is given only if some difference is large.

        A difference's variance is about the refined estimate's less the textbook's, as in Hausman's test.
        """
        gap, error = abs(refined - textbook.value), textbook.std_error
        refined_error = error if sandwich is None else np.fmax(sandwich.std_error, error)
        noise = np.maximum(np.sqrt(refined_error**2 - error**2), LEAST_NOISE * error)
        plain = (refined_error < NOISY * error) | (gap > PLAIN * noise)
        worth = self._apart(textbook, refined) & (gap > WORTH_REFINING * refined_error) & plain
        shown = ~(self.inputs.unfitted | self.inputs.problems.unbounded)
        self.comparison.textbook, self.comparison.refined = textbook.value, np.where(shown, refined, np.nan)
        self.comparison.noise = noise
        self.comparison.used = worth.any(axis=(0, 2)) & self.refines

    def _refinement(self, subject: Subject, for_likelihood: Array, scenario: int) -> _Refinement:
        """Refine one scenario: by estimating equations, and by the likelihood where those are only approximate."""
        inputs = self.inputs.of_scenario(scenario, Solver(copy(self.inputs.fitter), list(self.job.samples)))
        reusable = self.is_standard and self.inputs.model.n_scenarios == 1
        refiner = Refiner(inputs, self.textbook if reusable else standard.estimate(inputs, self.job))
        found, kinds = _Refinement([], []), refiner.kinds()
        # Calibrated on a sample like their controls, cases and controls have no bias to refine away.
        inputs.problems.flag(np.broadcast_to(sampled_on_outcome(subject), len(kinds)), "")
        if (kinds != Refined.NONE).any():
            found.fits.append(as_fitted(inputs, refiner.correction(), REFINED, self.job))
            found.kinds.append(kinds)
        exact = np.isin(found.kind, [Refined.MATCHED_MEANS, Refined.CORRECTED_SCORE])
        if (wanted := for_likelihood & ~exact & ~self.inputs.problems.failed[scenario]).any():
            assert self.job.uncentred is not None
            model, samples = self.job.uncentred
            problems = Problems(1, len(wanted))
            problems.flag(~wanted, "")
            own, job = prepare(model.of_scenario(scenario), CONTINUOUS, replace(self.job, samples=samples), problems)
            found.fits.append(as_fitted(own, CONTINUOUS.estimate(own, job), CONTINUOUS, job))
            found.kinds.append(np.full(len(wanted), Refined.LIKELIHOOD))
        return found


def _for_likelihood(subject: Subject) -> Array:
    """Mark the groups whose effect is too large for a weighted calibration, if the likelihood takes the model."""
    inputs, studies = subject.inputs, subject.inputs.model.studies
    n_replicated = sum(bool(study.measures and study.measures.sum_of_squares) for study in studies)
    far_from_normal = any(each.discrete or inputs.totals.two_valued.indicator[:, each.entry].any() for each in studies)
    if inputs.family.linear or far_from_normal or (n_replicated > 1 and not inputs.model.shared_occasions):
        return np.zeros(inputs.totals.batch, bool)
    large = (shrinkage(subject) > LARGE_EFFECT).any(axis=0) & ~sampled_on_outcome(subject)
    return large & (large.any() and "mle" in subject.job.verbs())


def _refined(inputs: Inputs, job: Job) -> Correction:
    return Refiner(inputs, standard.estimate(inputs, job)).correction()


REFINED = replace(standard.METHOD, estimate=_refined)
"""The refinement by itself, which is what its resamples are fitted by."""
