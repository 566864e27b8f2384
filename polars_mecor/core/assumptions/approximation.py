"""Outside the linear model, a calibrated value stands in for the true one only approximately.

That needs a straight calibration, and a small effect. The sizes of the biases here come from expanding the model's
equations in the coefficient β. With v the variance of the true value given the terms, and p the share with the event,
the coefficient is too small by about β² v p (1 − p) of itself in a logistic model, and 0.7 p β² v (1 + β² v) in a Cox
model. A Poisson model's slopes have no such bias.
"""

from collections.abc import Iterator

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import diagonal, dot
from polars_mecor.core.assumptions.check import Check, Subject, dropping, of_coefficients, variances
from polars_mecor.core.measurement.calibration import measure, regression
from polars_mecor.core.measurement.interactions import mean_slope
from polars_mecor.core.measurement.random_error import mean_share
from polars_mecor.core.model import ErrorProne
from polars_mecor.core.stages.components import Average, Regression
from polars_mecor.core.stages.quantities import Values

LEAST_SENSITIVITY = 0.15
"""Where the first term of a curve's bias vanishes, as with an even split of a binary outcome, the next ones don't."""


def checks(subject: Subject) -> Iterator[Check]:
    model = subject.inputs.model
    if subject.family.linear or model.error_in_outcome or not subject.method.assumes & {"small effect", "normal"}:
        return
    for study in model.studies:
        if study.random:
            yield _skew(subject, study)
        elif study.measures is not None:
            yield _curve(subject, study)


def _event_share(subject: Subject) -> Array:
    total = subject.inputs.totals.pooled()
    return total.products[:, 0, subject.inputs.model.outcome] / total.weight


def _shift(subject: Subject, study: ErrorProne, bend: Array, r_squared: Array) -> Array:
    """`bend` is the coefficient of the squared substitute, times that square's variance over the substitute's."""
    p, outcome = _event_share(subject), subject.family.outcome
    sensitivity = (1 + r_squared) / 2 * (1 - 2 * p if outcome == "binary" else 1) - (p if outcome == "event" else 0)
    slope = dot(subject.coefficients, mean_slope(subject.inputs, study, subject.inputs.model.outcome))
    shift = abs(slope * bend / r_squared) * np.maximum(abs(sensitivity), LEAST_SENSITIVITY)
    return np.nan_to_num(shift).max(axis=0)[:, None]


def _curve(subject: Subject, study: ErrorProne) -> Check:
    """Add the substitute's square to its calibration."""
    inputs, measures = subject.inputs.without_problems(), study.measures
    assert measures is not None
    layout = inputs.model.layouts[measures.sample]
    design = np.vstack([inputs.predictors(measures.sample), layout.square(study.entry, study.subset)])
    absent = np.pad(inputs.absent_predictors(measures.sample), [(0, 0), (0, 1)])
    fit = inputs.regress(measure(inputs, study), design, [""] * len(design), subset=(study, 1), absent=absent)

    def shift() -> Array:
        square = len(design) - 1
        r_squared = 1 - dropping(fit, [square])[2] / dropping(fit, [study.entry, *study.interactions, square])[2]
        straight = diagonal(dropping(fit, [*study.interactions, square])[1])[:, study.entry]
        return _shift(subject, study, fit.value[:, square] * straight / diagonal(fit.inverse)[:, square], r_squared)

    return of_coefficients("curve", study, fit, [-1], shift)


def _skew(subject: Subject, study: ErrorProne) -> Check:
    """Under random error the calibration bends by (1 − λ) κ / V, for the substitute's third moment κ and variance V.

    The slope of its square on it, given the other terms, is κ / V plus twice its mean.
    """
    inputs, layout = subject.inputs.without_problems(), subject.inputs.totals.layout
    key = None if None in layout.views else study.subset
    square, substitute = layout.square(study.entry, key), layout.centred(inputs.terms[[study.entry]], key)
    absent = inputs.absent[0] | np.isin(np.arange(inputs.model.outcome), list(study.interactions))
    fit = Regression(inputs.totals, square, layout.centred(inputs.terms, key), absent=absent)
    mean = Average(inputs.totals, substitute, inputs.terms[:1])

    def quantity(at: Values) -> Array:
        return at[fit][..., study.entry, None] - 2 * at[mean]

    attenuation = subject.attenuation(study)
    return Check(
        kind="curve",
        study=study,
        value=quantity(Values()),
        quantity=quantity,
        variance=variances(fit)[:, [study.entry]],
        df=fit.df,
        shift=lambda: _shift(subject, study, (1 - attenuation) * quantity(Values())[:, 0], attenuation),
        symmetric=True,
    )


def bias(subject: Subject, coefficients: Array) -> Array:
    """The share by which a large effect makes the coefficients too small: shape (scenario, batch)."""
    inputs, outcome = subject.inputs, subject.family.outcome
    if outcome not in ("binary", "event"):
        return np.full(coefficients.shape[:-1], np.nan)
    spread = sum(
        coefficients[..., a] ** 2 * np.maximum(_unexplained(subject, study), 0)
        for a, study in enumerate(inputs.model.studies)
    )
    p = _event_share(subject)
    return spread * p * (1 - p if outcome == "binary" else 0.7 * (1 + spread))


def _unexplained(subject: Subject, study: ErrorProne) -> Array:
    """The variance of the true value about its calibrated one. An assumed slope is taken to be a reliability."""
    inputs, measures = subject.inputs.without_problems(), study.measures
    if measures is None or study.kind == "Replicates":
        layout = inputs.totals.layout
        terms = layout.centred(inputs.terms, None if None in layout.views else study.subset)
        itself = np.isin(np.arange(inputs.model.outcome), [study.entry, *study.interactions])
        fit = Regression(inputs.totals, terms[study.entry], terms, absent=inputs.absent[0] | itself)
        attenuation = subject.attenuation(study)
        error = (1 - attenuation) * (
            mean_share(inputs.totals, measures.slot) if measures and subject.method.replicates != "first" else 1
        )
        return fit.sse / fit.weight * attenuation * error / (attenuation + error)
    fit, totals = regression(inputs, study), inputs.samples[measures.sample]
    variance = fit.dispersion * fit.rows / fit.products[:, 0, 0]
    if measures.spread is not None:
        repeated = totals.patterns(measures.slot, 2)
        df = sum(totals.sums[pattern].weight * (pattern[measures.slot] - 1) for pattern in repeated)
        within = totals.pooled(repeated).products[:, 0, measures.spread] / df
        variance = variance - within * mean_share(totals, measures.slot)
    if measures.slot in subject.correction.slots:
        variance = variance * (1 - fit.weight / totals.pooled().weight)
    return variance
