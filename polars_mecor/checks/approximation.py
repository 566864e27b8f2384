"""Outside the linear model, a calibrated value stands in for the true one only approximately.

That needs a straight calibration, and a small effect. The sizes of the biases here come from expanding the model's
equations in the coefficient β. With v the variance of the true value given the terms, and p the share with the event,
the coefficient is too small by about β² v p (1 − p) of itself in a logistic model, and 0.7 p β² v (1 + β² v) in a Cox
model. A Poisson model's slopes have no such bias. A curve f is also off by about f″ v (1 − 2p) of itself, where p is 0
in a Poisson model.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from polars_mecor.calibration.calibrate import measure, regression
from polars_mecor.calibration.interactions import mean_slope
from polars_mecor.calibration.random_error import mean_share
from polars_mecor.cautions import GROUPS
from polars_mecor.checks.check import (
    MATERIAL,
    Check,
    Contradiction,
    Kind,
    PValueColumn,
    Subject,
    dropping,
    of_coefficients,
    variances,
)
from polars_mecor.checks.external import sampled_on_outcome
from polars_mecor.errors import AssumptionWarning, roughly
from polars_mecor.fitting.components import Average, Regression
from polars_mecor.fitting.quantities import Values
from polars_mecor.inference.intervals import Estimate
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, diagonal, dot, outer, stack
from polars_mecor.rows.model import ErrorProne

FOR_LARGE_EFFECTS = {"debias": "debias", "mle": "mle", "simex": "simex(extrapolant='rational')"}
"""The verbs that allow for a large effect, with the call to advise for each."""
MATERIAL_IN_CURVE = 0.15
"""The share of a curve by which its bend must distort it to be worth a warning. A spline's own error is near this."""
LEAST_SENSITIVITY = 0.15
"""A floor on how much a curve biases the slope. Where the first term of that bias vanishes, as with an even split of a
binary outcome, the next ones don't."""


def _curve_words(found: Contradiction) -> str:
    fault = "is skewed" if found.study.kind in ("Replicates", "AssumedVariance") else "has a curved calibration"
    validated = found.study.kind == "Validation"
    remedy = found.use_debias if validated else "Transform it towards symmetry, as with a logarithm."
    return (
        f"{found.name} {fault}{GROUPS} {found.p}, and in a {found.family.title} model this method needs the true "
        f"value's mean to be a straight line in it. {remedy}"
    )


COLUMN = PValueColumn(4, "curve_p_value", "Test of the calibration's shape, p")
CURVE = Kind("curve", COLUMN, _curve_words)


def checks(subject: Subject) -> Iterator[Check]:
    """Test that each calibration is straight, if the model isn't linear and the method needs that."""
    model = subject.inputs.model
    if subject.family.linear or model.error_in_outcome or not subject.method.assumes & {"small effect", "normal"}:
        return
    for study in (each for each in model.studies if not each.bends):
        if study.random:
            yield _skew(subject, study)
        elif study.measures is not None:
            yield _curve(subject, study)


def _event_share(subject: Subject) -> Array:
    """Give the outcome's mean in each group, which for a yes or no is the share of rows with the event."""
    total = subject.inputs.totals.pooled()
    return total.products[:, 0, subject.inputs.model.outcome] / total.weight


def _shift_from_curve(subject: Subject, study: ErrorProne, curvature: Array, r_squared: Array) -> Array:
    """Give the share by which a curved calibration moves the slope, in the scenario where that is largest.

    `curvature` is the coefficient of the squared substitute, times that square's variance over the substitute's.
    `r_squared` is the share of the true value's variance that the calibration explains.
    """
    sensitivity = subject.family.curve_sensitivity(r_squared, _event_share(subject))
    slope = dot(subject.coefficients, mean_slope(subject.inputs, study, subject.inputs.model.n_terms))
    shift = abs(slope * curvature / r_squared) * np.maximum(abs(sensitivity), LEAST_SENSITIVITY)
    return np.nan_to_num(shift).max(axis=0)[:, None]


def _curve(subject: Subject, study: ErrorProne) -> Check:
    """Test a calibration for a curve, by adding the substitute's square to it."""
    inputs, measures = subject.inputs.without_problems(), study.measures
    assert measures is not None
    layout = inputs.model.layouts[measures.sample]
    design = np.vstack([inputs.predictors(measures.sample), layout.square(study.entry, study.subset)])
    absent = np.pad(inputs.absent_predictors(measures.sample), [(0, 0), (0, 1)])
    fit = inputs.regress(measure(inputs, study), design, [""] * len(design), subset=(study, 1), absent=absent)

    def shift() -> Array:
        square = len(design) - 1
        sse_straight = dropping(fit, [square])[2]
        sse_without_substitute = dropping(fit, [study.entry, *study.interactions, square])[2]
        r_squared = 1 - sse_straight / sse_without_substitute
        # A diagonal entry of the inverse is one over that term's sum of squares, given the other terms.
        of_substitute = diagonal(dropping(fit, [*study.interactions, square])[1])[:, study.entry]
        curvature = fit.value[:, square] * of_substitute / diagonal(fit.inverse)[:, square]
        return _shift_from_curve(subject, study, curvature, r_squared)

    return of_coefficients(CURVE, study, fit, [-1], shift)


def _skew(subject: Subject, study: ErrorProne) -> Check:
    """Test a substitute with random error for skew, which curves its calibration.

    The curvature is (1 − λ) κ / V, for the substitute's third moment κ and variance V. The slope of its square on it,
    given the other terms, is κ / V plus twice its mean.
    """
    inputs, layout = subject.inputs.without_problems(), subject.inputs.totals.layout
    centring = None if None in layout.views else study.subset
    square = layout.square(study.entry, centring)
    substitute = layout.centred(inputs.terms[[study.entry]], centring)
    absent = inputs.absent[0] | np.isin(np.arange(inputs.model.n_terms), list(study.interactions))
    fit = Regression(inputs.totals, square, layout.centred(inputs.terms, centring), absent=absent)
    mean = Average(inputs.totals, substitute, inputs.terms[:1])

    def quantity(at: Values) -> Array:
        return at[fit][..., study.entry, None] - 2 * at[mean]

    attenuation = subject.attenuation(study)
    return Check(
        kind=CURVE,
        study=study,
        value=quantity(Values()),
        quantity=quantity,
        variance=variances(fit)[:, [study.entry]],
        df=fit.df,
        shift=lambda: _shift_from_curve(subject, study, (1 - attenuation) * quantity(Values())[:, 0], attenuation),
        symmetric=True,
    )


def large_effect(subject: Subject, estimate: Estimate) -> Array:
    """Give, by (scenario, group), the share by which a large effect makes the coefficients too small.

    Warn if that is material even two standard errors nearer zero.
    """
    inputs, model = subject.inputs, subject.inputs.model
    if subject.family.linear or model.error_in_outcome or "small effect" not in subject.method.assumes:
        return np.full(subject.coefficients.shape[:2], np.nan)
    slopes = stack([mean_slope(inputs, study, model.n_terms, corrected=True) for study in model.studies])
    size = abs(dot(np.nan_to_num(subject.coefficients)[..., None, :], slopes))
    variance = 0 if estimate.covariance is None else diagonal(slopes @ np.nan_to_num(estimate.covariance) @ slopes.mT)
    least_size = np.maximum(size - 2 * np.sqrt(variance), 0)
    bias, least_bias = _shrinkage(subject, np.stack([size, least_size]))
    material = least_bias > MATERIAL
    if model.curved:
        bias, least_bias = _distortion(subject, model.curved, estimate, np.stack([size, least_size]))
        material |= least_bias > MATERIAL_IN_CURVE
    effect = "distorts the curve" if model.curved else "shrinks the coefficients"
    verbs = cache(subject.job.verbs)

    def words(*place: int) -> str:
        remedies = [call for verb, call in FOR_LARGE_EFFECTS.items() if verb in verbs()]
        remedy = f"Use {' or '.join(remedies)}." if remedies else "No other method takes this model, so report that."
        return (
            f"The effect is too large for regression calibration in a {subject.family.title} model{{groups}}, which is "
            f"an approximation: it {effect}, here by {roughly(bias[place])}, and the interval doesn't "
            f"allow for that. {remedy}"
        )

    if subject.family.binary and not subject.family.survival:
        exact = sampled_on_outcome(subject)
        bias, material = np.where(exact, np.nan, bias), material & ~exact
    inputs.problems.warn(AssumptionWarning, material, words, topic="large effect")
    return bias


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


def _shrinkage(subject: Subject, slopes: Array) -> Array:
    """Give the share that the coefficients lose, if the error-prone variables have these slopes along a last axis."""
    variances = [np.maximum(_unexplained(subject, study), 0) for study in subject.inputs.model.studies]
    unexplained = np.sum([slopes[..., a] ** 2 * variance for a, variance in enumerate(variances)], axis=0)
    return subject.family.large_effect_bias(unexplained, _event_share(subject))


def _unexplained(subject: Subject, study: ErrorProne) -> Array:
    """Give the variance of the true value about its calibrated one."""
    if study.measures is None or study.kind == "Replicates":
        return _unexplained_from_attenuation(subject, study)
    return _unexplained_from_calibration(subject, study)


def _unexplained_from_attenuation(subject: Subject, study: ErrorProne) -> Array:
    """Find the true value's unexplained variance as V λ e / (λ + e), taking the attenuation λ to be a reliability.

    V is the substitute's variance given the other terms. V e is the error variance of what is calibrated, which is one
    reading or the mean of a person's replicates.
    """
    inputs, measures = subject.inputs.without_problems(), study.measures
    layout = inputs.totals.layout
    terms = layout.centred(inputs.terms, None if None in layout.views else study.subset)
    itself = np.isin(np.arange(inputs.model.n_terms), study.terms)
    fit = Regression(inputs.totals, terms[study.entry], terms, absent=inputs.absent[0] | itself)
    attenuation = subject.attenuation(study)
    error = 1 - attenuation
    if measures and subject.method.replicates != "first":
        error = error * mean_share(inputs.totals, measures.slot)
    return fit.sse / fit.weight * attenuation * error / (attenuation + error)


def _unexplained_from_calibration(subject: Subject, study: ErrorProne) -> Array:
    """Find the true value's unexplained variance as the calibration's residual one, less its measures' own error."""
    inputs, measures = subject.inputs.without_problems(), study.measures
    assert measures is not None
    fit, totals = regression(inputs, study), inputs.samples[measures.sample]
    variance = fit.dispersion * fit.rows / fit.products[:, 0, 0]
    if measures.sum_of_squares is not None:
        repeated = totals.patterns(measures.slot, 2)
        df = sum(totals.sums[pattern].weight * (pattern[measures.slot] - 1) for pattern in repeated)
        within = totals.pooled(repeated).products[:, 0, measures.sum_of_squares] / df
        variance = variance - within * mean_share(totals, measures.slot)
    if measures.slot in subject.correction.error.slots:
        # The method uses the subset's own measures, so only the other rows are left with this variance.
        variance = variance * (1 - fit.weight / totals.pooled().weight)
    return variance
