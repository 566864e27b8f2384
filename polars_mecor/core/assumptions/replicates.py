"""Do the replicates measure one thing? Their gap, the later ones less the first, should have a mean of zero and no
slope on the outcome.

Rows may have been repeated for their first reading, which moves the gap by regression to the mean. So the gap is fitted
on that reading in the repeated rows, and its mean and slope are those that this fit implies for all rows.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import apply, dot, join, stack
from polars_mecor.core.assumptions.check import Check, Subject, effect_size, sound, variances
from polars_mecor.core.measurement.random_error import mean_share
from polars_mecor.core.model import ErrorProne, Pattern
from polars_mecor.core.stages.components import Average, Regression
from polars_mecor.core.stages.quantities import Values


def checks(subject: Subject) -> Iterator[Check]:
    assumes = subject.method.assumes
    for study in subject.inputs.model.studies:
        if study.kind == "Replicates" and study.subset and subject.inputs.totals.patterns(*study.subset):
            if "nondifferential" in assumes:
                yield _differential(subject, study)
            if "exchangeable" in assumes:
                yield _drift(subject, study)


def _regress(subject: Subject, study: ErrorProne, *, on_outcome: bool, of_gap: bool) -> Regression:
    """The gap on the error-free terms and the first reading, or that reading on the terms. Any outcome comes last."""
    inputs, measures, free = subject.inputs, study.measures, subject.error_free
    assert measures is not None and measures.gap is not None
    first = partial(measures.earliest, inputs.model.identity)

    def design(pattern: Pattern) -> Array:
        return stack([*inputs.terms[free], *[first(pattern)] * of_gap, *[subject.outcome] * on_outcome])

    return Regression(
        inputs.totals,
        inputs.model.identity[measures.gap] if of_gap else first,
        design,
        patterns=inputs.totals.patterns(measures.slot, 2) if of_gap else None,
        absent=join([inputs.absent[0][:, free], np.zeros(of_gap + on_outcome, bool)]),
    )


def _differential(subject: Subject, study: ErrorProne) -> Check:
    gap, first = (_regress(subject, study, on_outcome=True, of_gap=of_gap) for of_gap in (True, False))

    def quantity(at: Values) -> Array:
        return at[gap][..., -1:] + at[gap][..., -2:-1] * at[first][..., -1:]

    contrast = join([np.zeros(gap.value.shape[1] - 2), first.value[:, -1:], np.ones(1)])
    variance = dot(contrast, apply(gap.covariance, contrast)) + gap.value[:, -2] ** 2 * variances(first)[:, -1]
    return Check(
        kind="differential",
        study=study,
        value=quantity(Values()),
        quantity=quantity,
        variance=sound(gap, variance)[:, None],
        df=gap.df,
        shift=lambda: abs(quantity(Values())) / effect_size(first.value, first.inverse, first.sse)[:, -1:],
    )


def _drift(subject: Subject, study: ErrorProne) -> Check:
    inputs, measures = subject.inputs, study.measures
    assert measures is not None
    gap, first = (_regress(subject, study, on_outcome=False, of_gap=of_gap) for of_gap in (True, False))
    identity, free = inputs.model.identity, inputs.terms[subject.error_free]
    means = Average(
        inputs.totals, lambda pattern: np.vstack([free, measures.earliest(identity, pattern)]), identity[:1]
    )

    def quantity(at: Values) -> Array:
        return dot(at[gap], at[means])[..., None]

    slope, spread = gap.value[:, -1], first.sse / first.weight
    variance = dot(means.value, apply(gap.covariance, means.value)) + slope**2 * spread / first.rows
    # A drift δ adds δ² / k to the variance within people, which is taken from that of the true values.
    count = sum(inputs.totals.sums[pattern].weight * pattern[measures.slot] for pattern in gap.patterns) / gap.weight
    excess = quantity(Values())[:, 0] ** 2 / count * mean_share(inputs.totals, measures.slot)
    return Check(
        kind="drift",
        study=study,
        value=quantity(Values()),
        quantity=quantity,
        variance=sound(gap, variance)[:, None],
        df=gap.df,
        shift=lambda: (excess / np.maximum((1 + slope) * spread, 1e-300))[:, None],
    )
