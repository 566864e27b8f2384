"""Is the error differential?

A covariate's error is differential if its substitute predicts the outcome, given the true value. An outcome's error is
differential if its substitute depends on the predictors, given the true outcome. With a reference, either is a test of
coefficients in the validated rows. With replicates in place of a reference it is `_against_replicates`. The test for a
`Replicates` study is in `replicates.py`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from polars_mecor.calibration.calibrate import regression
from polars_mecor.cautions import GROUPS
from polars_mecor.checks.check import (
    Check,
    Contradiction,
    Kind,
    PValueColumn,
    Subject,
    dropping,
    effect_size,
    of_coefficients,
    sound,
    variances,
)
from polars_mecor.fitting.components import Loadings, Regression
from polars_mecor.fitting.quantities import Values
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import combine, diagonal, join, stack
from polars_mecor.rows.model import ErrorProne


def _words(found: Contradiction) -> str:
    kind, of_outcome = found.study.kind, found.model.error_in_outcome
    remedy = "Check how it was measured. With true values for a subset, debias is right under any error."
    if kind == "External":
        sign = "in the external data, given the true outcome, it still differs with the predictors"
        remedy = (
            "If the only predictor has two levels, name it in differential=. Otherwise validate some of these rows, "
            "and use debias."
        )
    elif kind == "Validation" and of_outcome:
        sign = "given the true outcome, it still differs with the predictors, such as a trial's arm"
        remedy = found.use_debias
    elif kind == "Validation":
        sign, remedy = "given the true value, it still predicts the outcome", found.use_debias
    elif kind == "Replicates":
        sign = "its first and later readings relate differently to the outcome"
    elif of_outcome:
        sign = "it depends on the predictors"
    else:
        sign = "it predicts the outcome beyond what the replicates explain"
    return (
        f"The error in {found.name} is differential{GROUPS}: {sign} {found.p}. That moves the estimate by "
        f"{found.shift}. {remedy}"
    )


COLUMN = PValueColumn(1, "differential_p_value", "Test of differential error, p")
DIFFERENTIAL = Kind("differential", COLUMN, _words)


def checks(subject: Subject) -> Iterator[Check]:
    """Test each study that has measures for differential error, if the method assumes that there is none."""
    model = subject.inputs.model
    study, kinds = model.studies[0], {each.kind for each in model.studies}
    if "nondifferential" not in subject.method.assumes or study.arm_slot is not None:
        return
    if model.error_in_outcome:
        if study.kind == "Validation":
            yield _of_outcome(subject, study)
        elif study.kind == "External":
            yield from _of_external_outcome(subject, study)
        elif study.kind == "Calibration":
            yield from _against_replicates(subject, study)
    elif kinds == {"Validation"} and model.stratum is None:
        yield from _of_covariates(subject, model.studies)
    else:
        # Other covariates' substitutes are left out, or errors that are merely correlated would look differential.
        for study in model.studies:
            if study.kind == "Validation":
                yield from _of_covariates(subject, [study])
            elif study.kind == "Calibration":
                yield from _against_replicates(subject, study)


def _in_subset(
    subject: Subject, study: ErrorProne, response: Loadings, design: Array, *, least: int = 1, also: Sequence[int] = ()
) -> Regression:
    """Regress a response on a design, in the rows with at least `least` of a study's references or replicates.

    The design starts with the model's terms, and has zeros in place of any that are to be left out. `also` lists other
    studies, by their `measures.slot`, that must have been measured in those rows too.
    """
    inputs = subject.quiet
    size = design.shape[-2]
    absent = join([inputs.absent[0], np.zeros(size - inputs.model.n_terms, bool)]) | ~design.any(axis=-1)
    return inputs.regress(response, design, [""] * size, subset=(study, least), absent=absent, also=also)


def _only(subject: Subject, terms: Sequence[int]) -> Array:
    """Give the model's terms, with zeros in place of all but the listed ones."""
    kept = np.zeros(subject.inputs.terms.shape)
    kept[terms] = subject.inputs.terms[terms]
    return kept


def _of_covariates(subject: Subject, studies: Sequence[ErrorProne]) -> Iterator[Check]:
    """Test whether each validated covariate's substitute predicts the outcome, given the true values.

    In the validated rows, fit y = α + β′x + δ′z + γ′w by least squares, for the true values x, the error-free terms z
    and the substitutes w. The test is of γ = 0.
    """
    inputs, model = subject.inputs, subject.inputs.model
    slots = [study.measures.slot for study in studies if study.measures]
    if not any(all(pattern[slot] for slot in slots) for pattern in inputs.totals.sums):
        return
    terms, tested = _true_terms(subject, studies), _substitutes(subject, studies)
    places = {study.entry: [place] for place, study in enumerate(studies, start=model.n_terms)}
    if (curved := model.curved) and curved.entry in places:
        # An error whose variance depends on the outcome leaves a line alone, but bends a curve.
        places[curved.entry].append(model.n_terms + len(tested))
        tested.append(inputs.totals.layout.square(curved.entry, curved.subset))
    for controls in _choices_of_controls(subject, studies):
        design = join([terms, stack([*tested, *controls])], axis=-2)
        fit = _in_subset(subject, studies[0], subject.outcome, design, also=slots)
        if fit.usable.all() or not controls:
            break
    borrowed = subject.borrows_means(studies[0])[:, None]

    def shift(places: list[int]) -> Array:
        """Give the share by which the corrected slope is off, which is γ (1 − R²) / β*.

        γ is the substitute's coefficient here, β* is its naive one, and R² is that of the substitute and the truth.
        """
        true = [j for j in range(model.n_terms) if j not in model.error_free]
        naive, inverse, sse = dropping(fit, [*true, *range(model.n_terms + len(tested), fit.value.shape[1])])
        shifts = abs(fit.value) * diagonal(inverse) / diagonal(fit.inverse) / effect_size(naive, inverse, sse)
        return shifts[:, places]

    for study in studies:
        check = of_coefficients(DIFFERENTIAL, study, fit, places[study.entry], partial(shift, places[study.entry]))
        yield replace(check, variance=np.where(borrowed, np.nan, check.variance)) if borrowed.any() else check


def _true_terms(subject: Subject, studies: Sequence[ErrorProne]) -> Array:
    """Give the terms with these studies' true values in them, and zeros in place of any other error-prone term."""
    model, layout = subject.inputs.model, subject.inputs.totals.layout
    terms = _only(subject, model.error_free)
    for study in studies:
        assert study.measures is not None
        true = model.identity[study.measures.first]
        terms[study.entry] = true
        for term, modifier in study.interactions.items():
            terms[term] = layout.times(true, modifier)
    return terms


def _substitutes(subject: Subject, studies: Sequence[ErrorProne]) -> list[Array]:
    """Give what is tested for each study: its substitute or, with auxiliary variables, its calibrated value."""
    inputs, model = subject.inputs, subject.inputs.model
    if model.auxiliary and len(studies) == len(model.studies):
        return [combine(regression(subject.quiet, study).value, inputs.predictors()) for study in studies]
    return [inputs.terms[study.entry] for study in studies]


def _choices_of_controls(subject: Subject, studies: Sequence[ErrorProne]) -> list[list[Array]]:
    """List the sets of further variables to adjust for, from the best to none, to be tried until one can be fitted.

    Unless the model is linear and straight, the true values' squares take up the outcome's curve, which a substitute
    would otherwise predict. But a square may be collinear with a yes or no, and the time of entry may be a term
    already.
    """
    model, layout = subject.inputs.model, subject.inputs.totals.layout
    squares = []
    if not subject.family.linear or model.curve:
        squares = [layout.square(study.measures.first, study.subset) for study in studies if study.measures]
    if model.start is None:
        return [squares, []]
    entry_time = model.identity[model.start]
    return [[*squares, entry_time], squares, [entry_time], []]


def _of_outcome(subject: Subject, study: ErrorProne) -> Check:
    """Test whether the outcome's substitute depends on the terms, given the true outcome.

    In the validated rows, fit y* = α + γ′z + θ y, for the substitute y*, the terms z and the true outcome y. The test
    is of γ = 0 for each term.
    """
    inputs, model = subject.inputs, subject.inputs.model
    assert study.measures is not None
    true, n_terms = model.identity[study.measures.first], model.n_terms
    slopes = list(range(1, n_terms))
    fit = _in_subset(subject, study, model.identity[study.entry], np.vstack([inputs.terms, true]))

    def shift() -> Array:
        """Compare, in the subset, the corrected slopes with those of the true outcome."""
        direct = _in_subset(subject, study, true, inputs.terms)
        naive = dropping(fit, [n_terms])[0][:, :n_terms]
        attenuation = dropping(fit, slopes)[0][:, n_terms:]
        return (abs(naive / attenuation - direct.value) / effect_size(direct.value, direct.inverse, direct.sse))[:, 1:]

    return of_coefficients(DIFFERENTIAL, study, fit, slopes, shift)


def _of_external_outcome(subject: Subject, study: ErrorProne) -> Iterator[Check]:
    """Make the test of `_of_outcome` in the external data, for whichever terms they have."""
    inputs = subject.inputs
    assert study.measures is not None
    totals = inputs.samples[study.sample]
    identity, terms = totals.layout.identity, totals.layout.tested_terms
    if not terms:
        return
    patterns, entries = totals.patterns(study.measures.slot), [0, study.measures.first, *terms.values()]
    absent = diagonal(totals.pooled(patterns).products)[:, entries] == 0
    fit = Regression(totals, identity[1], identity[entries], patterns=patterns, absent=absent, sample=study.sample)

    def shift() -> Array:
        """Give each γ as a share of the naive slope, of which it is a part, or of a small one if groups share γ."""
        if totals.batch < inputs.totals.batch:
            return (abs(fit.value) / effect_size(0 * fit.value, fit.inverse, fit.sse))[:, 2:]
        naive = subject.naive
        return abs(fit.value[:, 2:]) / effect_size(naive.value, naive.inverse, naive.sse)[:, list(terms)]

    yield of_coefficients(DIFFERENTIAL, study, fit, list(range(2, len(entries))), shift)


def _against_replicates(subject: Subject, study: ErrorProne) -> Iterator[Check]:
    """Test that two estimates of the outcome's slope on the true value agree, if some rows have two replicates.

    Write b(u, v) for the slope of u on v, y for the outcome, r₁ for the first replicate, r₂ for the mean of the later
    ones and r for the mean of all. The tested terms t are the substitute of a covariate, or all the predictors of an
    outcome. Using t as an instrument gives b(y, t) / b(r, t), and using r₁ gives b(y, r₁) / b(r₂, r₁). They agree if

        b(y, t) b(r₂, r₁) − b(r, t) b(y, r₁) = 0.

    That is the statistic, with shape (groups, tested terms).
    """
    inputs, model, measures = subject.inputs, subject.inputs.model, study.measures
    assert measures is not None
    if study.in_outcome or not inputs.totals.patterns(measures.slot, 2):
        return
    if model.error_in_outcome:
        tested, others = list(range(1, model.n_terms)), [0]
    else:
        tested, others = [study.entry], model.error_free
    regress = partial(_in_subset, subject, study, least=2)
    mean = partial(measures.mean, model.identity)

    terms = _only(subject, [*others, *tested])
    outcome_on_terms = regress(subject.outcome, terms)
    mean_on_terms = regress(mean, terms)
    first = np.vstack([_only(subject, others), model.identity[measures.first]])
    outcome_on_first = regress(subject.outcome, first)
    later_on_first = regress(measures.later(model.identity), first)
    slope = outcome_on_first.value[:, -1:] / later_on_first.value[:, -1:]
    unexplained = regress(lambda pattern: subject.outcome - slope * mean(pattern), terms)

    def quantity(at: Values) -> Array:
        """Give the difference of the two estimates, each a ratio, multiplied by both their denominators."""
        by_terms = at[outcome_on_terms] * at[later_on_first][..., -1:]
        by_replicates = at[mean_on_terms] * at[outcome_on_first][..., -1:]
        return (by_terms - by_replicates)[..., tested]

    def shift() -> Array:
        size = effect_size(outcome_on_terms.value, outcome_on_terms.inverse, outcome_on_terms.sse)
        return (abs(unexplained.value) / size)[:, tested]

    variance = sound(later_on_first, variances(unexplained)[:, tested] * later_on_first.value[:, -1:] ** 2)
    yield Check(
        kind=DIFFERENTIAL,
        study=study,
        value=quantity(Values()),
        quantity=quantity,
        variance=np.where((subject.large_strata(study) & ~subject.borrows_means(study))[:, None], variance, np.nan),
        df=unexplained.df,
        shift=shift,
        rough=True,
    )
