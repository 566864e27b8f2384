"""Is a subset a random sample? Given the terms, its outcome and its substitute should have the mean and the variance
that they have in the other rows."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import apply, diagonal, dot, join, stack
from polars_mecor.core.assumptions.check import MATERIAL, Check, Kind, Subject, dropping, sound, variances
from polars_mecor.core.measurement.calibration import measure
from polars_mecor.core.model import ErrorProne, Pattern
from polars_mecor.core.stages.components import Average, Regression, mapped

MATERIAL_MEAN = 0.25
"""In standard deviations. With `MATERIAL_RATIO`, what counts where the effect on the estimate can't be worked out."""
MATERIAL_RATIO = 1.25
MATERIAL_WEIGHTED = 0.05
"""In standard deviations, for a subset whose chances were given."""


def checks(subject: Subject) -> Iterator[Check]:
    inputs, model, assumes = subject.inputs, subject.inputs.model, subject.method.assumes
    compared = set()
    for study in model.studies:
        measures = study.measures
        if measures is None or measures.sample:
            continue
        if not 0 < len(inputs.totals.patterns(measures.slot, study.least)) < len(inputs.totals.sums):
            continue
        rows = tuple(inputs.totals.patterns(measures.slot, study.least))
        repeated = subject.method.true_values and rows in compared
        compared.add(rows)
        if measures.selection:
            # A method that fits the true values has no entries for a regression weighted by chances.
            unweighted = subject.method.true_values and measures.selection.root is not None
            if not (repeated or unweighted or inputs.totals.layout.views):
                yield _weighted(subject, study)
            continue
        if "representative" in assumes and not repeated:
            check = _compare(subject, study, "outcome", subject.naive)
            yield check if subject.method.true_values else replace(check, shift=partial(_shift, subject, study, check))
        if study.entry not in (model.outcome, model.time):
            first = partial(measures.earliest, model.identity) if measures.averaged else model.identity[study.entry]
            prone = [j for j in range(model.n_terms) if j not in subject.inputs.model.error_free]
            yield _compare(subject, study, "substitute", subject.on_terms(first, study, prone))


def _weighted(subject: Subject, study: ErrorProne) -> Check:
    """Weighted by its chances, a subset's naive residuals should have a mean of 0, and no slope on any substitute."""
    inputs = subject.inputs.without_problems()
    prone = [j for j in inputs.model.prone if j < inputs.model.outcome]
    everyone = subject.naive
    total, spread = inputs.totals.pooled(), np.sqrt(everyone.sse / everyone.weight)[:, None]
    means = total.products[:, 0, prone] / total.weight[:, None]
    deviations = inputs.terms[prone] - means[..., None] * inputs.terms[0]
    design, residual = join([inputs.terms[:1], deviations], axis=-2), everyone.residual(everyone.fitted[0]) / spread
    absent = np.zeros((1, 1 + len(prone)), bool)
    subset = inputs.regress(residual, design, [""] * len(absent.T), subset=(study, 1), absent=absent)
    whole = Regression(inputs.totals, residual, design)
    # Raking matches the subset to all rows in just these respects, so only a gross difference tells of others.
    least = MATERIAL_MEAN if subject.method.true_values else MATERIAL_WEIGHTED
    return Check(
        kind="chances",
        study=study,
        value=subset.value,
        quantity=lambda at: at[subset] - at[whole],
        variance=variances(subset),
        df=subset.df,
        shift=lambda: MATERIAL / least * abs(subset.value) / np.sqrt(diagonal(whole.inverse) * whole.weight[:, None]),
        rough=True,
    )


def _compare(subject: Subject, study: ErrorProne, kind: Kind, fit: Regression) -> Check:
    """The mean of the residual and of its square, in the subset less in the other rows."""
    totals, one = subject.inputs.totals, subject.inputs.model.identity[0]
    assert study.subset is not None
    inside = set(totals.patterns(*study.subset))
    scale = np.sqrt(fit.weight / fit.sse)[:, None]

    @cache
    def moments(side: int) -> Average:
        return Average(
            totals,
            lambda pattern: (fit.residual(pattern) * scale)[:, None],
            lambda pattern: stack([one, fit.residual(pattern) * scale]),
            count=lambda pattern: np.array([float(pattern in sides[side])]),
        )

    def sums(patterns: set[Pattern]) -> Array:
        """As `moments`, more quickly, and then the effective number of rows."""
        total = totals.pooled(patterns)
        if study.measures and study.measures.averaged:
            return np.hstack([moments(sides.index(patterns)).value, total.effective_rows[:, None]])
        residual = fit.residual(fit.fitted[0]) * scale
        crossed = apply(total.products, residual) / total.weight[:, None]
        return np.stack([crossed[:, 0], dot(crossed, residual), total.effective_rows], axis=1)

    sides = inside, set(totals.sums) - inside, set(totals.sums)
    subset, others = sums(sides[0]), sums(sides[1])
    sizes, value = (subset[:, 2:], others[:, 2:]), (subset - others)[:, :2]
    spreads = [each[:, 1:2] - each[:, :1] ** 2 for each in (subset, others)]
    share = 1 / sizes[0] + 1 / sizes[1]
    variance = np.hstack([np.maximum(share, spreads[0] / sizes[0] + spreads[1] / sizes[1]), 2 * share])
    if kind == "outcome" and subject.family.binary and not subject.family.survival:
        variance[:, 1] = np.nan  # Its mean decides its variance.

    def shift() -> Array:
        ratio = abs(np.log(spreads[0] / spreads[1])) / np.log(MATERIAL_RATIO)
        return MATERIAL * np.maximum(abs(value[:, :1]) / MATERIAL_MEAN, ratio)

    return Check(
        kind=kind,
        study=study,
        value=value,
        quantity=lambda at: at[moments(0)] - at[moments(1)],
        variance=sound(fit, np.where(np.isfinite(variance), variance, np.nan)),
        df=fit.df,
        shift=shift,
        pooled=(lambda at: at[moments(2)], share * (sizes[0] + sizes[1])),
    )


def _shift(subject: Subject, study: ErrorProne, check: Check) -> Array:
    """How far choosing rows for their outcome moves the slope, or the intercept in standard deviations."""
    inputs, model, measures = subject.inputs, subject.inputs.model, study.measures
    assert measures is not None and study.subset is not None
    patterns, k = inputs.totals.patterns(*study.subset), model.outcome
    design = subject.centred(stack([*inputs.terms, subject.outcome]), study)

    # Given the outcome, the subset is as good as random. So this regression holds in all rows.
    fit = Regression(
        inputs.totals,
        mapped(measure(inputs, study), partial(subject.centred, study=study)),
        design,
        patterns=patterns,
        absent=np.pad(inputs.absent[0], [(0, 0), (0, 1)]),
    )
    naive = subject.naive
    inside = inputs.totals.pooled(patterns)
    residual = naive.residual(patterns[0])
    spread = np.sqrt(naive.sse / naive.weight)
    mean = (inside.products[:, 0] * residual).sum(axis=-1) / inside.weight
    calibration, _, sse = dropping(fit, [k])
    if model.error_in_outcome:
        variance = np.einsum("bi,bij,bj->b", residual, inside.products, residual) / inside.weight - mean**2
        shift = fit.sse / sse * np.maximum(abs(variance / spread**2 - 1), abs(mean) / spread)
    else:
        everywhere = fit.value[:, study.entry] + fit.value[:, k] * naive.value[:, study.entry]
        shift = abs(calibration[:, study.entry] / everywhere - 1)
        if subject.family.linear:
            shift = np.maximum(shift, abs(naive.value[:, study.entry] / everywhere * fit.value[:, k] * mean / spread))
    # Some methods treat the subset's rows apart in the outcome model too, which adds a bias of its own.
    apart = measures.slot in subject.correction.slots
    return np.where(fit.usable[:, None], np.maximum(shift[:, None], apart * check.shift()), check.shift())
