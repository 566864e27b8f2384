"""How far a textbook regression calibration is off.

`methods/regcal/comparison.py` sets it beside a refined estimate. Where none allows for a large effect, the bias is
judged by expanding the model's equations in the coefficient β. With v the variance of the true value given the terms,
and p the share with the event, the coefficient is too small by about β² v p (1 − p) of itself in a logistic model, and
0.7 p β² v (1 + β² v) in a Cox model. A Poisson model's slopes have no such bias. A curve f is also off by about
f″ v (1 − 2p) of itself, where p is 0 in a Poisson model.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy.special import stdtr

from polars_mecor.calibration.calibrate import regression
from polars_mecor.calibration.interactions import mean_slope
from polars_mecor.calibration.random_error import mean_share
from polars_mecor.checks.check import MATERIAL, PValueColumn, Subject
from polars_mecor.checks.external import sampled_on_outcome
from polars_mecor.contract import Correction
from polars_mecor.errors import AssumptionWarning, roughly
from polars_mecor.fitting.components import Regression
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import evaluate
from polars_mecor.inference.intervals import Estimate
from polars_mecor.numerics.arrays import Array, marks
from polars_mecor.numerics.linalg import apply, diagonal, dot, outer, stack
from polars_mecor.rows.model import ErrorProne

BIAS_LEVEL = 0.005
"""The chance, shared between the groups, that a method with no bias is said to have one."""
LEAST_BIAS = 0.03
"""To be warned of, a slope must be off by this share of it, and by a standard error."""
LARGE_UNEXPLAINED = 0.5
"""Beyond this β² v, even a Poisson slope rests on the true values being normal, by more than a subset can check."""
LEAST_SHARE_OF_COUNTS = 1 / 3
"""With a smaller share of their variance owed to the error, counts add little to a refinement."""
MATERIAL_IN_CURVE = 0.15
"""The share of a curve by which its bend must distort it to be worth a warning. A spline's own error is near this."""


COLUMN = PValueColumn(4, "curve_p_value", "Test of the textbook estimate against the refined, p")


class Refined(IntEnum):
    """The ways to refine an estimate. The last three allow for a large effect."""

    NONE = 0
    WEIGHTED = 1
    MATCHED_MEANS = 2
    CORRECTED_SCORE = 3
    LIKELIHOOD = 4


WORDS = {
    Refined.WEIGHTED: "a calibration weighted as the outcome model weights its rows",
    Refined.MATCHED_MEANS: "matching the fitted means of true and measured values in the validated rows",
    Refined.CORRECTED_SCORE: "a corrected score for normal errors",
    Refined.LIKELIHOOD: "maximum likelihood for normal true values",
}


@dataclass(kw_only=True)
class Comparison:
    """A textbook estimate beside its refinement.

    Coefficients have shape (scenario, group, terms). In the intercept's place is the linear predictor of a typical row.
    """

    kind: Array
    """Each group's `Refined`."""
    used: Array
    """Marks the groups whose result is the refined estimate."""
    level_used: Array
    """Marks those whose result has the textbook's slopes and a refined intercept."""
    textbook: Array
    refined: Array
    """It is NaN where there is none, and in the scenarios that needed no comparing."""
    noise: Array
    """The standard error of the difference. It is found only if some difference is large, and not for `mle`."""
    df: Array
    """Its degrees of freedom."""

    @classmethod
    def blank(cls, *shape: int) -> "Comparison":
        """Give the comparison of estimates that have no refinement."""
        textbook, refined, noise, df = np.full((4, *shape), np.nan)
        none = np.zeros(shape[1], int)
        return cls(
            kind=none, used=none > 0, level_used=none > 0, textbook=textbook, refined=refined, noise=noise, df=df
        )

    def in_words(self) -> list[str]:
        """Say which estimate each group was given, as a paper's methods would."""
        return [
            f"regression calibration, {'' if used else 'with the intercept '}refined by {WORDS[kind]}"
            if used or level_used
            else "standard regression calibration"
            for kind, used, level_used in zip(self.kind, self.used, self.level_used, strict=True)
        ]

    @property
    def bias(self) -> Array:
        """Give the textbook estimate's bias, as a share of the refined one."""
        with np.errstate(all="ignore"):
            return self.textbook / self.refined - 1

    @property
    def p_values(self) -> Array:
        """Test each slope's difference, and multiply the p-value by the group's number of slopes."""
        with np.errstate(all="ignore"):
            p = 2 * stdtr(self.df, -abs(self.textbook - self.refined) / self.noise)[..., 1:]
        return np.minimum(p * np.isfinite(p).sum(axis=-1, keepdims=True), 1)


def bias(subject: Subject, estimate: Estimate) -> Array:
    """Give the textbook estimate's bias as a share, by (scenario, group, study). Warn if that is in the result."""
    model, report = subject.inputs.model, subject.correction.report
    if not isinstance(comparison := report and report(), Comparison):
        return np.full((*subject.coefficients.shape[:2], 1), np.nan)
    if subject.method.name != "regcal":
        _warn_if_off(subject, comparison, estimate)
    compared = comparison.bias[..., model.prone]
    if subject.family.linear:
        return compared
    # The likelihood's difference is not tested, so a method that it doesn't replace is judged by the expansion.
    approximate = (comparison.kind <= Refined.WEIGHTED) | ((comparison.kind == Refined.LIKELIHOOD) & ~comparison.used)
    if not approximate.any():
        return compared
    lost = _large_effect(subject, estimate, comparison, approximate)[..., None]
    expanded = (comparison.kind <= Refined.WEIGHTED)[:, None] & np.isfinite(lost)
    return np.where(expanded, np.nan_to_num(compared) - lost, compared)


def _warn_if_off(subject: Subject, comparison: Comparison, estimate: Estimate) -> None:
    """Warn of a method whose slopes differ significantly from the refined ones, and by enough to matter."""
    model, gap = subject.inputs.model, abs(comparison.textbook - comparison.refined)
    # A weighted calibration is itself shrunk by the effect's size, so the method is off by that much more.
    total = comparison.bias - (lost_to_effect(subject) * (comparison.kind == Refined.WEIGHTED))[..., None]
    material = ((np.maximum(abs(total), abs(comparison.bias)) > LEAST_BIAS) & ~(gap <= estimate.std_error))[..., 1:]
    p = np.where(material, np.nan_to_num(comparison.p_values, nan=1), 1)

    def words(*place: int) -> str:
        term = (*place, 1 + p[place].argmin())
        share = abs(comparison.bias[term])
        by = f"{roughly(share)} too {'large' if comparison.bias[term] > 0 else 'small'}" if share < 1 else "far off"
        return (
            f"method={subject.method.name!r} is biased here{{groups}}. It gives {model.corrected_terms[term[2]]!r} the "
            f"coefficient {comparison.textbook[term]:.3g}, which is {by}: the refined estimate is "
            f"{comparison.refined[term]:.3g}. It needs a moderate effect, and one straight calibration for all rows. "
            "Use regcal with no method=, which gives the refined estimate."
        )

    off = p.min(axis=-1, initial=1) < BIAS_LEVEL / len(comparison.kind)
    subject.inputs.problems.warn(AssumptionWarning, off, words, topic="approximation")


def _large_effect(subject: Subject, estimate: Estimate, comparison: Comparison, approximate: Array) -> Array:
    """Give, by (scenario, group), the share by which a large effect makes the coefficients too small.

    In the `approximate` groups, warn if that is material even two standard errors nearer zero.
    """
    model, slopes = subject.inputs.model, _mean_slopes(subject)
    size = abs(_slopes(subject))
    variance = 0 if estimate.covariance is None else diagonal(slopes @ np.nan_to_num(estimate.covariance) @ slopes.mT)
    sizes = np.stack([size, np.maximum(size - 2 * np.sqrt(variance), 0)])
    lost, least_lost = _shrinkage(subject, sizes)
    material = least_lost > MATERIAL
    if model.curved:
        lost, least_lost = _distortion(subject, model.curved, estimate, sizes)
        material |= least_lost > MATERIAL_IN_CURVE
    effect = "distorts the curve" if model.curved else "shrinks the coefficients"

    def words(*place: int) -> str:
        remedies = [verb for verb in ("debias", "mle", "simex") if verb in subject.job.verbs()]
        remedy = (
            f"Compare {' or '.join(remedies)}." if remedies else "No other method takes this model, so report that."
        )
        if comparison.kind[place[1]] == Refined.LIKELIHOOD:
            remedy = "Use regcal with no method=, which allows for it."
        return (
            f"The effect is too large for regression calibration in a {subject.family.title} model{{groups}}, which is "
            f"an approximation: it {effect}, here by {roughly(lost[place])}, and the interval doesn't allow for that. "
            f"{remedy}"
        )

    if subject.family.ratio == "rate" and subject.method.name == "regcal":
        _warn_of_intercept(subject, sizes[1], ~(comparison.used | comparison.level_used))
    exact = sampled_on_outcome(subject)
    subject.inputs.problems.warn(AssumptionWarning, material & approximate & ~exact, words, topic="approximation")
    return np.where(exact, np.nan, lost)


def _warn_of_intercept(subject: Subject, slopes: Array, unrefined: Array) -> None:
    """Warn of a Poisson intercept that could not be refined, and so is too large by about β² v / 2."""
    excess = np.expm1(_unexplained_predictor(subject, slopes) / 2)

    def words(*place: int) -> str:
        return (
            "The intercept could not be corrected for the error that is left in the calibrated values{groups}, so "
            f"predicted rates are too high by {roughly(excess[place])}. The rate ratios hold if the true values are "
            "about normal. Measure more rows, or compare mle."
        )

    subject.inputs.problems.warn(AssumptionWarning, unrefined & (excess > 2 * MATERIAL), words, topic="intercept")


def _mean_slopes(subject: Subject) -> Array:
    model = subject.inputs.model
    return stack([mean_slope(subject.inputs, study, model.n_terms, corrected=True) for study in model.studies])


def _slopes(subject: Subject) -> Array:
    """Give each error-prone variable's slope at the means of its modifiers, by (scenario, group, study)."""
    return dot(np.nan_to_num(subject.coefficients)[..., None, :], _mean_slopes(subject))


def is_large(subject: Subject, error: Array) -> Array:
    """Mark, by (group, term), where the effect's size is a reason to expect a bias, even a standard `error` lower.

    The first standard error is that of a typical row's linear predictor, which for a rate is too high by β² v / 2.
    """
    if subject.family.linear:
        return np.zeros(error.shape[1:], bool)
    z = (abs(subject.coefficients) / error)[..., subject.inputs.model.prone].max(axis=-1)
    slopes = _slopes(subject) * np.maximum(1 - 1 / z, 0)[..., None]
    unexplained = _unexplained_predictor(subject, slopes)
    lost = subject.family.large_effect_bias(unexplained, _event_share(subject))
    large = ((lost > LEAST_BIAS) & (lost * z > 0.25)) | (unexplained > LARGE_UNEXPLAINED)
    large = np.repeat(large[..., None], error.shape[-1], axis=-1)
    large[..., 0] |= (subject.family.ratio == "rate") & (unexplained > np.maximum(error[..., 0], 2 * LEAST_BIAS))
    return large.any(axis=0) & ~np.reshape(sampled_on_outcome(subject), (-1, 1))


def error_in_counts(inputs: Inputs, textbook: Correction) -> Array:
    """Give the share of a count's variance about the naive fit that validated errors explain, or 0 if it is small.

    Let u = Σ β² v be the variance of the true linear predictor about the calibrated one. It adds E[y (y − 1)] (1 − e⁻ᵘ)
    to the variance of the counts y, for which that of least squares stands. A few large counts may decide that share,
    so it is held to that of a row with the mean count ȳ, whose odds are ȳ (eᵘ − 1).
    """
    model, total = inputs.model, inputs.totals.pooled()
    unexplained = np.zeros(inputs.totals.batch)
    if inputs.family.ratio != "rate" or any(study.kind != "Validation" for study in model.studies):
        return unexplained
    slopes = evaluate(textbook.coefficients).reshape(inputs.unfitted.shape)
    for each in textbook.error.strengths:
        variance = unexplained_variance(inputs, each.study, evaluate(each.attenuation).ravel())
        unexplained += dot(slopes, mean_slope(inputs, each.study, model.n_terms, corrected=True)) ** 2 * variance
    pairs = total.products[:, model.outcome, model.outcome] - total.sum(model.outcome)
    odds = total.means(model.outcome) * np.expm1(unexplained)
    share = np.minimum(-np.expm1(-unexplained) * pairs / inputs.least_squares.sse, odds / (1 + odds))
    return np.where(share > LEAST_SHARE_OF_COUNTS, share, 0)


def _event_share(subject: Subject) -> Array:
    """Give the outcome's mean in each group, which for a yes or no is the share of rows with the event."""
    return subject.inputs.totals.pooled().means(subject.inputs.model.outcome)


def _distortion(subject: Subject, study: ErrorProne, estimate: Estimate, slopes: Array) -> Array:
    """Give the share by which a curve is off: as estimated, and if its bend is two standard errors smaller.

    `slopes` has the nearest lines' slopes in those two cases. The bend is taken for a parabola in a normal variable of
    variance s², whose departure from its nearest line has the standard deviation f″ s² / √2.
    """
    model, bends = subject.inputs.model, list(study.bends)
    assert model.curve is not None and model.curve.covariance is not None and estimate.covariance is not None
    covariance, spread = model.curve.covariance, model.curve.covariance[:, 0, 0]
    off_line = covariance[:, 1:, 1:] - outer(covariance[:, 0, 1:], covariance[:, 0, 1:]) / spread[:, None, None]
    departure = np.sqrt(dot(subject.coefficients[..., bends], apply(off_line, subject.coefficients[..., bends])))
    noise = np.sqrt((off_line * estimate.covariance[..., bends, :][..., bends]).sum(axis=(-2, -1)))
    second = np.sqrt(2) * np.stack([departure, np.maximum(departure - 2 * noise, 0)]) / spread

    squares = slopes**2
    squares[..., model.studies.index(study)] += second**2 * spread
    skew = abs(1 - 2 * _event_share(subject)) if subject.family.binary else 1
    return np.nan_to_num(_shrinkage(subject, np.sqrt(squares))) + second * _unexplained(subject, study) * skew


def lost_to_effect(subject: Subject) -> Array:
    """Give, by (scenario, group), the share that the slopes lose to the size of the effect. It is 0 if none."""
    if subject.family.linear:
        return np.zeros(subject.coefficients.shape[:2])
    return np.nan_to_num(_shrinkage(subject, _slopes(subject)))


def _shrinkage(subject: Subject, slopes: Array) -> Array:
    """Give the share that the coefficients lose, if the error-prone variables have these slopes along a last axis."""
    return subject.family.large_effect_bias(_unexplained_predictor(subject, slopes), _event_share(subject))


def _unexplained_predictor(subject: Subject, slopes: Array) -> Array:
    """Give Σ β² v, the variance of the linear predictor about its calibrated value."""
    variances = [np.maximum(_unexplained(subject, study), 0) for study in subject.inputs.model.studies]
    return np.sum([slopes[..., a] ** 2 * variance for a, variance in enumerate(variances)], axis=0)


def _unexplained(subject: Subject, study: ErrorProne) -> Array:
    """Give the variance of the true value about what a method fits in its place."""
    inputs, measures = subject.inputs, study.measures
    if measures is None or measures.slot not in subject.correction.error.slots:
        return unexplained_variance(inputs, study, subject.attenuation(study))
    if study.kind == "Replicates":
        return unexplained_variance(inputs, study, subject.attenuation(study), mean_share(inputs.totals, measures.slot))
    unvalidated = 1 - inputs.totals.pooled(inputs.design(study).patterns).weight / inputs.totals.pooled().weight
    return unexplained_variance(inputs, study, subject.attenuation(study)) * unvalidated


def unexplained_variance(inputs: Inputs, study: ErrorProne, attenuation: Array, share: Array | float = 1) -> Array:
    """Give the variance of the true value about its calibrated one.

    With a calibration on other measures, that is its residual variance less their own error. Otherwise it is
    V λ e / (λ + e), where V is the substitute's variance given the other terms, the attenuation λ is taken to be a
    reliability, and e = (1 − λ) × the `share` of one reading's error that is left in what is calibrated.
    """
    inputs, measures, layout = inputs.without_problems(), study.measures, inputs.totals.layout
    if measures is None or study.kind == "Replicates":
        terms = layout.centred(inputs.terms, None if None in layout.views else study.subset)
        itself = marks(inputs.model.n_terms, study.terms)
        fit = Regression(inputs.totals, terms[study.entry], terms, absent=inputs.absent[0] | itself)
        error = (1 - attenuation) * share
        return fit.sse / fit.weight * attenuation * error / (attenuation + error)
    fit, totals = regression(inputs, study), inputs.samples[measures.sample]
    variance = fit.dispersion * fit.rows / fit.fitted_weight
    if measures.sum_of_squares is None or not (repeated := totals.patterns(measures.slot, 2)):
        return variance
    df = sum(totals.sums[pattern].weight * (pattern[measures.slot] - 1) for pattern in repeated)
    return variance - totals.pooled(repeated).sum(measures.sum_of_squares) / df * mean_share(totals, measures.slot)
