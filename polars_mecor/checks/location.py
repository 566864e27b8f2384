"""Are the calibrated values all too high, or all too low?

A calibration shrinks readings towards the mean of the sample that it was fitted on, and takes its level from the
replicates. So an external sample with another mean, or replicates that drift, move every calibrated value alike. That
leaves a straight slope as it is. It moves a curve, a prediction, and the coefficient of a variable that interacts with
the covariate. A shift is here in standard deviations of the covariate.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from polars_mecor.cautions import GROUPS
from polars_mecor.checks import external, replicates
from polars_mecor.checks.check import Check, Contradiction, Kind, Subject, of_coefficients, variances
from polars_mecor.fitting.components import Regression
from polars_mecor.fitting.quantities import Values
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import stack
from polars_mecor.rows.model import ErrorProne


def _moved(found: Contradiction) -> str:
    """Say what a shift in the calibrated values spoils in a model."""
    if found.study.bends:
        return "the curve"
    return "the coefficient of whatever it interacts with" if found.study.interactions else "every prediction"


def _mean_words(found: Contradiction) -> str:
    (difference,) = found.quoted
    return (
        f"The external sample has another mean of {found.name}{GROUPS} {found.p}, and its calibration shrinks towards "
        f"that mean. This shifts {_moved(found)}. If the error is random and the same in both samples, add "
        f"{difference:.4g} to both the substitute and the reference there. Otherwise validate some of these rows."
    )


def _drift_words(found: Contradiction) -> str:
    (difference,) = found.quoted
    return (
        f"The replicates of {found.study.name!r} drift{GROUPS}: the later ones differ from the first by "
        f"{difference:+.4g} on average {found.p}, so one or the other is biased. This shifts {_moved(found)}. Decide "
        "which occasion is right on average, and shift the others to its mean."
    )


COLUMN = external.COLUMN
OTHER_MEAN = Kind("other mean", COLUMN, _mean_words)
OTHER_LEVEL = Kind("other level", replicates.COLUMN, _drift_words)
KINDS = (OTHER_MEAN, OTHER_LEVEL)


def checks(subject: Subject) -> Iterator[Check]:
    """Test each covariate whose level matters. If it matters only to a prediction, the warning waits for one."""
    inputs = subject.inputs
    for study in inputs.model.numeric_covariates:
        warns = bool(study.bends or study.interactions)
        if study.measures is None or not (warns or (subject.job.detailed and subject.family.intercept)):
            continue
        totals = inputs.samples[study.sample]
        if study.is_external and totals.batch == inputs.totals.batch:
            yield replace(_other_mean(subject, study), warns=warns)
        elif study.measures.gap is not None and totals.patterns(study.measures.slot, 2):
            yield replace(_other_level(subject, study), warns=warns)


def _other_mean(subject: Subject, study: ErrorProne) -> Check:
    """Test that the substitute's mean is the same in both samples, at the main one's means of the error-free terms.

    With a difference δ, the reliability R² and the substitute's standard deviation s, the shift is (1 − R²) δ / (R s).
    """
    inputs, free = subject.inputs, subject.inputs.model.error_free
    total, origin = inputs.totals.pooled(), inputs.totals.origin
    means = total.means() + origin

    def fit(sample: int) -> Regression:
        totals = inputs.samples[sample]
        one = totals.layout.identity[0]
        response, *terms = (totals.uncentred(j) - means[:, [j]] * one for j in (study.entry, *free[1:]))
        return Regression(totals, response, stack([one, *terms]), absent=inputs.absent[sample][:, free], sample=sample)

    here, there = fit(0), fit(study.sample)

    def quantity(at: Values) -> Array:
        return (at[here] - at[there])[..., :1]

    def shift() -> Array:
        reliability = subject.reliability(study)[0, :, None]
        return (1 - reliability) * abs(value) / np.sqrt(reliability * total.covariance([study.entry])[:, 0])

    value = quantity(Values())
    return Check(
        kind=OTHER_MEAN,
        study=study,
        value=value,
        quantity=quantity,
        variance=(variances(here) + variances(there))[:, :1],
        df=np.minimum(here.df, there.df),
        shift=shift,
        quoted=value,
    )


def _other_level(subject: Subject, study: ErrorProne) -> Check:
    """Test that the later replicates have the mean of the first."""
    measures, totals = study.measures, subject.inputs.totals
    assert measures is not None
    repeated, identity = totals.patterns(measures.slot, 2), totals.layout.identity

    def shift() -> Array:
        return abs(check.value) / np.sqrt(totals.pooled(repeated).covariance([measures.first])[:, 0])

    if study.kind == "Replicates":
        check = replicates.Gaps(subject, study).drift()  # This allows for rows repeated for their first reading.
    else:
        mean = Regression(totals, identity[measures.gap], identity[:1], patterns=repeated)
        check = of_coefficients(OTHER_LEVEL, study, mean, [0], shift)
    return replace(check, kind=OTHER_LEVEL, shift=shift, quoted=check.value)
