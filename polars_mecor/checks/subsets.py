"""Does the validation subset stand for all rows?

The tests use two standardised residuals: that of the outcome on the terms, and that of the substitute on the error-free
terms. In a simple random sample each has the mean and the variance that it has in the other rows (`_compare`).

A subset that was drawn with `probability=` or `within=` is first weighted by its inverse chances. It should then have
the means, the variances and the covariance of all rows (`_compare_weighted`).

Either should also have the mean and the spread of all rows in each error-free term (`_compare_predictors`).
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache, partial

import numpy as np

from polars_mecor.calibration.calibrate import measure
from polars_mecor.cautions import GROUPS
from polars_mecor.checks.approximation import error_in_counts
from polars_mecor.checks.check import (
    MATERIAL,
    MATERIAL_RATIO,
    Check,
    Contradiction,
    Kind,
    PValueColumn,
    Subject,
    dropping,
    sound,
    untested,
)
from polars_mecor.errors import NonRandomSubsetWarning
from polars_mecor.fitting.components import Average, Regression, mapped
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, diagonal, dot, stack
from polars_mecor.rows.model import ErrorProne, Pattern
from polars_mecor.rows.subset import SubsetDesign
from polars_mecor.rows.totals import Totals

MATERIAL_MEAN = 0.25
"""The difference of means, in standard deviations, that counts where its effect on the estimate can't be worked out."""
MATERIAL_WEIGHTED_MEAN = 0.05
"""The same for a weighted subset's mean or covariance, against that of all rows."""
MOST_EXTRAPOLATION = 5
"""A calibration holds however the predictors are spread, but is not trusted far beyond the subset: not if all rows'
mean square about the subset's mean is this many times the subset's own."""
COMPARED_PRODUCTS = np.array([(1, 0), (1, 1), (2, 0), (2, 2), (1, 2)])
"""The products on which a weighted subset is compared, of 1 (0), the outcome's residual (1) and the substitute's."""
SAY_HOW_DRAWN = "Say how the subset was drawn, with probability= or within= on the study."


def _not_random(found: Contradiction, what: str, remedy: str) -> str:
    return (
        f"The validation subset of {found.name} is not a random sample{GROUPS}: given the predictors, its {what} "
        f"differs in mean or spread from that of the other rows {found.p}, which can bias the correction. {remedy}"
    )


def _outcome_words(found: Contradiction) -> str:
    repeat = "Repeat a random sample, or give the later readings as a Calibration, with probability= or within=."
    return _not_random(found, "outcome", repeat if found.study.kind == "Replicates" else SAY_HOW_DRAWN)


def _substitute_words(found: Contradiction) -> str:
    what, remedy = "substitute", SAY_HOW_DRAWN
    if found.study.kind == "Replicates":
        what = "first reading"
        remedy = "Use regcal with no method=, which is right when rows were repeated for their first reading."
    return _not_random(found, what, remedy)


def _chances_words(found: Contradiction) -> str:
    return (
        f"Weighted by its chances, the validation subset of {found.name} is still unlike all the rows in its outcome "
        f"or its substitute{GROUPS} {found.p}, which can bias the correction. Check that probability= or within= holds "
        "all that decided which rows were validated. Every kind of row needs some chance, and if whole people were "
        "drawn, the chances or cells must be those of the people. The frame must hold the rows that were not drawn too."
    )


def _predictors_words(found: Contradiction) -> str:
    term, mean, sd, overall_mean, overall_sd = found.quoted
    return (
        f"The validation subset of {found.name} is unlike all the rows in {found.model.terms[int(term)]!r}{GROUPS} "
        f"{found.p}: its mean is {mean:.4g} (SD {sd:.3g}) there, and {overall_mean:.4g} (SD {overall_sd:.3g}) in all. "
        "If the error changes with it, the correction is biased. Validate rows of every kind, and say how they were "
        "drawn, with probability= or within=."
    )


COLUMN = PValueColumn(3, "subset_p_value", "Test that the subset is random, p")
SUBSTITUTE = Kind("substitute", COLUMN, _substitute_words, NonRandomSubsetWarning)
OUTCOME = Kind("outcome", COLUMN, _outcome_words, NonRandomSubsetWarning, explains=(SUBSTITUTE,))
CHANCES = Kind("chances", COLUMN, _chances_words, NonRandomSubsetWarning)
PREDICTORS = Kind("predictors", COLUMN, _predictors_words, NonRandomSubsetWarning)


def checks(subject: Subject) -> Iterator[Check]:
    """Compare each study's subset with the other rows, if it is a part of the main data and not all of them."""
    inputs, model, method = subject.inputs, subject.inputs.model, subject.method
    compared = set()
    for study in model.studies:
        measures = study.measures
        if measures is None or study.is_external:
            continue
        patterns = tuple(inputs.design(study).patterns)
        if not 0 < len(patterns) < len(inputs.totals.sums):
            if patterns and measures.selection and measures.selection.sqrt_weight:
                yield _compare_weighted(subject, study)  # The rows that were not drawn may have been left out.
            continue
        # The studies of a method that fits the true values share a subset, whose outcome needs only one test.
        already_compared = method.true_values and patterns in compared
        compared.add(patterns)
        if measures.selection:
            yield _compare_weighted(subject, study)
        if study.kind != "Replicates" and not already_compared:
            yield from _compare_predictors(subject, study)
        if measures.selection:
            continue
        if "representative" in method.assumes and not already_compared:
            check = _compare(subject, study, OUTCOME, subject.naive)
            if not method.true_values:
                check = replace(check, shift=partial(_shift_from_outcome, subject, study, check))
            yield check
        # Regression on the first reading is right however rows were chosen for that reading.
        warns = study.kind != "Replicates" or "exchangeable" in method.assumes
        if study.entry not in (model.outcome, model.time) and (warns or subject.job.detailed):
            yield replace(_compare(subject, study, SUBSTITUTE, _substitute_on_others(subject, study)), warns=warns)


def _substitute_on_others(subject: Subject, study: ErrorProne) -> Regression:
    """Regress the substitute, or the first replicate, on the error-free terms.

    Small strata are ignored. Their means are partly the subset's own, which would set it apart from the other rows.
    """
    inputs, model, first = subject.inputs, subject.inputs.model, subject.first_reading(study)
    if inputs.totals.layout.views and subject.large_strata(study).all():
        return subject.on_terms(first, study, [j for j in range(model.n_terms) if j not in model.error_free])
    return Regression(inputs.totals, first, inputs.terms, absent=inputs.not_error_free)


def _residual_moments(totals: Totals, residuals: Mapping[Pattern, Array]) -> tuple[Array, Array]:
    """Give the means of a residual and of its square in the rows of some patterns, and their effective number.

    The shapes are (groups, 2) and (groups, 1).
    """
    sums = np.zeros((totals.batch, 2))
    for pattern, residual in residuals.items():
        crossed = apply(totals.sums[pattern].products, residual)
        sums[:, 0] += crossed[:, 0]
        sums[:, 1] += dot(crossed, residual)
    total = totals.pooled(residuals)
    return sums / total.weight[:, None], total.effective_rows[:, None]


def _compare(subject: Subject, study: ErrorProne, kind: Kind, fit: Regression) -> Check:
    """Test that a regression's standardised residual e has the same mean and mean square in the subset as elsewhere.

    With n₁ rows in the subset and n₂ others, in which e has the variances s₁² and s₂²,

        the difference in the mean of e     has the variance    max(1 / n₁ + 1 / n₂, s₁² / n₁ + s₂² / n₂),
        the difference in the mean of e²    has the variance    2 (1 / n₁ + 1 / n₂),  if e is normal.

    The statistics have shape (groups, 2).
    """
    totals = subject.inputs.totals
    in_subset, in_all = frozenset(subject.inputs.design(study).patterns), frozenset(totals.sums)
    scale = np.sqrt(fit.weight / fit.sse)[:, None]
    residuals = {pattern: fit.residual(pattern) * scale for pattern in totals.sums}
    subset_means, n_subset = _residual_moments(totals, {each: residuals[each] for each in sorted(in_subset)})
    other_means, n_others = _residual_moments(totals, {each: residuals[each] for each in sorted(in_all - in_subset)})
    value = subset_means - other_means
    subset_variance = subset_means[:, 1:] - subset_means[:, :1] ** 2
    other_variance = other_means[:, 1:] - other_means[:, :1] ** 2

    # The standardised residual has a variance of 1, and its square one of 2 if it is normal.
    of_difference = 1 / n_subset + 1 / n_others
    unpooled = subset_variance / n_subset + other_variance / n_others
    variance = np.concatenate([np.maximum(of_difference, unpooled), 2 * of_difference], axis=1)
    if kind == OUTCOME and subject.yes_or_no_outcome:
        variance[:, 1] = np.nan  # Its mean decides its variance.

    @cache
    def means(patterns: frozenset[Pattern]) -> Average:
        """Give the two means as a fitted `Average`, which knows each row's influence, for a robust variance."""
        return Average(
            totals,
            lambda pattern: residuals[pattern][:, None],
            lambda pattern: stack([totals.layout.identity[0], residuals[pattern]]),
            count=lambda pattern: np.array([float(pattern in patterns)]),
        )

    def shift() -> Array:
        """Scale the larger of the two departures so that it is `MATERIAL` at its own threshold."""
        ratio = abs(np.log(subset_variance / other_variance)) / np.log(MATERIAL_RATIO)
        return MATERIAL * np.fmax(abs(value[:, :1]) / MATERIAL_MEAN, ratio)

    return Check(
        kind=kind,
        study=study,
        value=value,
        quantity=lambda at: at[means(in_subset)] - at[means(in_all - in_subset)],
        variance=sound(fit, np.where(np.isfinite(variance), variance, np.nan)),
        df=fit.df,
        shift=shift,
        pooled=(lambda at: at[means(in_all)], of_difference * (n_subset + n_others)),
    )


def _shift_from_outcome(subject: Subject, study: ErrorProne, check: Check) -> Array:
    """Give how far choosing rows for their outcome moves the slope, or the intercept in standard deviations.

    For a covariate, fit x = a w + b y + ... in the subset, for the true value x, the substitute w and the outcome y.
    Given y the subset is as good as random, so in all rows the attenuation is λ = a + b β*, where β* is the naive
    slope. The slope is off by the share |λₛ / λ − 1|, where λₛ is the subset's own attenuation.

    The result broadcasts to (groups, 2). Where it can't be worked out, the shift of `check` stands.
    """
    inputs, model, measures = subject.inputs, subject.inputs.model, study.measures
    assert measures is not None
    patterns = inputs.design(study).patterns

    # Given the outcome, the subset is as good as random. So this regression holds in all rows.
    fit = Regression(
        inputs.totals,
        mapped(measure(inputs, study), partial(subject.centred, study=study)),
        subject.centred(stack([*inputs.terms, subject.outcome]), study),
        patterns=patterns,
        absent=np.pad(inputs.absent[0], [(0, 0), (0, 1)]),
    )
    calibration, _, sse = dropping(fit, [model.outcome])

    # The naive residual's standard deviation in all rows, and its mean in the subset.
    naive, inside = subject.naive, inputs.totals.pooled(patterns)
    residual = naive.residual(patterns[0])
    sd = np.sqrt(naive.sse / naive.weight)
    mean = dot(inside.means(), residual)

    if model.error_in_outcome:
        variance = np.einsum("bi,bij,bj->b", residual, inside.products, residual) / inside.weight - mean**2
        shift = fit.sse / sse * np.maximum(abs(variance / sd**2 - 1), abs(mean) / sd)
    else:
        on_outcome, naive_slope = fit.value[:, model.outcome], naive.value[:, study.entry]
        attenuation_in_all = fit.value[:, study.entry] + on_outcome * naive_slope
        shift = abs(calibration[:, study.entry] / attenuation_in_all - 1)
        if subject.family.linear:
            shift = np.maximum(shift, abs(naive_slope / attenuation_in_all * on_outcome * mean / sd))
    # Some methods treat the subset's rows apart in the outcome model too, which adds a bias of its own.
    apart = np.array(measures.slot in subject.correction.error.slots)
    if subject.method.name == "regcal":
        apart = (error_in_counts(inputs, subject.correction) > 0)[:, None]
    return np.where(fit.usable[:, None], np.maximum(shift[:, None], apart * check.shift()), check.shift())


def _compare_weighted(subject: Subject, study: ErrorProne) -> Check:
    """Compare a study's weighted subset with all rows, in the means of the `COMPARED_PRODUCTS` of the residuals.

    Any strata are ignored, since the weighted subset should be like all rows in every way.
    """
    inputs, model = subject.inputs, subject.inputs.model
    fits = [Regression(inputs.totals, subject.outcome, inputs.terms, absent=inputs.absent[0])]
    if study.entry not in (model.outcome, model.time):
        fits.append(Regression(inputs.totals, model.identity[study.entry], inputs.terms, absent=inputs.not_error_free))
    residuals = [
        np.nan_to_num(fit.residual(fit.fitted[0]) * sound(fit, np.sqrt(fit.weight / fit.sse))[:, None]) for fit in fits
    ]
    check = _against_all_rows(subject, study, CHANCES, residuals, fits[0].df)
    if subject.yes_or_no_outcome:
        check.variance[:, 1] = np.nan  # Its mean decides its variance.
    return check


def _compare_predictors(subject: Subject, study: ErrorProne) -> Iterator[Check]:
    """Compare a study's subset with all rows in the error-free term in which they differ most, if that is material.

    A fit of the true values needs the subset to be like all rows. A calibration needs it only to cover them.
    """
    inputs, totals = subject.inputs, subject.inputs.totals
    terms, design = inputs.model.error_free, inputs.design(study)
    if len(terms) == 1:
        return
    whole, variables = totals.pooled(), inputs.terms[terms][None]
    inside = sum(
        (weighted := design.weighted(variables, pattern)) @ totals.sums[pattern].products @ weighted.mT
        for pattern in design.patterns
    )
    mean, variance = _means_and_variances(np.asarray(inside))
    overall_mean, overall_variance = _means_and_variances(whole.products[:, terms][..., terms])
    squared_gap = (mean - overall_mean) ** 2
    size = (overall_variance + squared_gap) / variance / MOST_EXTRAPOLATION
    if subject.method.true_values:
        size = np.fmax(size, squared_gap / overall_variance / MATERIAL_MEAN**2)
    material = (size > 1) & (overall_variance > 0)
    if not material.any():
        yield untested(PREDICTORS, study, totals.batch, n_quoted=5)
        return
    # Of the terms that differ materially, a rare level does so most easily, so choose by the size of the evidence.
    evidence = (squared_gap + (variance - overall_variance) ** 2 / overall_variance / 2) / overall_variance
    worst = np.arange(totals.batch), np.where(material, evidence, 0).argmax(axis=1)
    term = np.array(terms[1:])[worst[1]]
    sd = np.sqrt(overall_variance[worst])
    standardised = (inputs.terms[term] - overall_mean[worst][:, None] * inputs.terms[0]) / sd[:, None]
    standardised = np.where(material[worst][:, None], standardised, 0)
    origin = totals.origin[worst[0], term]
    yield replace(
        _against_all_rows(subject, study, PREDICTORS, [standardised], whole.rows - 1),
        shift=lambda: MATERIAL * size[worst][:, None],
        chosen_from=len(terms) - 1,
        quoted=np.column_stack(
            [term, mean[worst] + origin, np.sqrt(variance[worst]), overall_mean[worst] + origin, sd]
        ),
    )


def _means_and_variances(products: Array) -> tuple[Array, Array]:
    """Give those of the variables after the intercept, from their cross-products. Both are (groups, variables)."""
    means = products[:, 0, 1:] / products[:, :1, 0]
    return means, np.maximum(diagonal(products)[:, 1:] / products[:, :1, 0] - means**2, 0)


def _against_all_rows(subject: Subject, study: ErrorProne, kind: Kind, standardised: list[Array], df: Array) -> Check:
    """Compare a weighted subset with all rows, in the means of the `COMPARED_PRODUCTS` of one or two variables.

        the variance of a difference = (1 / f − 1) / N,  or twice that for a square

    N is the effective number of all rows, and f the `_effective_share`. The statistics have shape (groups, products).
    """
    totals = subject.inputs.totals
    variables = stack([totals.layout.identity[0], *standardised])
    left, right = COMPARED_PRODUCTS[COMPARED_PRODUCTS.max(axis=1) <= len(standardised)].T

    design = subject.inputs.design(study)
    weighted, inside = design.weighted, set(design.patterns)
    whole = Average(totals, variables[:, left], variables[:, right])
    subset = Average(
        totals,
        lambda pattern: weighted(variables[:, left], pattern),
        lambda pattern: weighted(variables[:, right], pattern),
        count=lambda pattern: np.array([float(pattern in inside)]),
        root_weight=lambda pattern: weighted(variables[:, :1], pattern)[:, 0],
    )
    value, is_square = subset.value - whole.value, left == right

    # A standardised residual has a variance of 1, and its square one of 2 if it is normal.
    times_whole = np.maximum(1 / _effective_share(design, totals) - 1, 0)[:, None]
    variance = times_whole / totals.pooled().effective_rows[:, None] * (1 + is_square)
    varies = np.asarray(variables.any(axis=-1))
    tested = varies[:, left] & varies[:, right] & (variance > 0) & np.isfinite(variance)

    def shift() -> Array:
        """Scale each departure so that it is `MATERIAL` at its own threshold."""
        ratio = abs(np.log(subset.value / whole.value)) / np.log(MATERIAL_RATIO)
        return MATERIAL * np.where(is_square, ratio, abs(value) / MATERIAL_WEIGHTED_MEAN)

    return Check(
        kind=kind,
        study=study,
        value=value,
        quantity=lambda at: at[subset] - at[whole],
        variance=np.where(tested, variance, np.nan),
        df=df,
        shift=shift,
        pooled=(lambda at: at[whole], times_whole),
    )


def _effective_share(design: SubsetDesign, totals: Totals) -> Array:
    """Give the weighted subset's effective size as a share of all N rows, with shape (groups,).

        f = (Σ g)² / (N Σ g²)    (Kish),

    where the sums are over the subset, and g is a row's inverse chance.
    """
    whole = totals.pooled()
    if design.selection is None:
        return totals.pooled(design.patterns).rows / whole.rows
    if design.root_weight is None:
        return whole.rows / (design.cell_weights * design.sizes[0]).sum(axis=0)
    inside = totals.pooled(design.patterns)
    inverse = totals.layout.products[design.root_weight, design.root_weight]
    # Rows with a tiny chance may all be missing from the subset, so take too the size that all rows' chances imply.
    as_seen = inside.sum(inverse) ** 2 / inside.products[:, inverse, inverse] / whole.weight
    implied = inside.sum(inverse) / whole.sum(inverse)
    return np.minimum(as_seen, implied)
