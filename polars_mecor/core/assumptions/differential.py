"""Is the error differential? It is if a substitute predicts the outcome given the true value, or if an outcome's
error depends on the predictors."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import combine, diagonal, join, stack
from polars_mecor.core.assumptions.check import Check, Subject, dropping, effect_size, of_coefficients, sound, variances
from polars_mecor.core.measurement.calibration import regression
from polars_mecor.core.model import ErrorProne
from polars_mecor.core.stages.components import Loadings, Regression
from polars_mecor.core.stages.quantities import Values


def checks(subject: Subject) -> Iterator[Check]:
    model = subject.inputs.model
    study, kinds = model.studies[0], {each.kind for each in model.studies}
    if "nondifferential" not in subject.method.assumes or study.arm_slot is not None:
        return
    if model.error_in_outcome:
        if study.kind == "Validation":
            yield _of_outcome(subject, study)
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
    """The design starts with the terms, of which it may have zeros in place of some."""
    inputs = subject.inputs.without_problems()
    absent = ~design.any(axis=-1) | join([inputs.absent[0], np.zeros(design.shape[-2] - inputs.model.outcome, bool)])
    return inputs.regress(response, design, [""] * design.shape[-2], subset=(study, least), absent=absent, also=also)


def _only(subject: Subject, terms: Sequence[int]) -> Array:
    """The terms, with zeros in place of all others."""
    kept = np.zeros_like(subject.inputs.terms)
    kept[terms] = subject.inputs.terms[terms]
    return kept


def _of_covariates(subject: Subject, studies: Sequence[ErrorProne]) -> Iterator[Check]:
    """Regress the outcome on the true values, and on the substitutes or what the calibration makes of them.

    Outside the linear model the true values' squares take up the outcome's curve, in place of a substitute.
    """
    inputs, model, layout = subject.inputs, subject.inputs.model, subject.inputs.totals.layout
    slots = [study.measures.slot for study in studies if study.measures]
    if not any(all(pattern[slot] for slot in slots) for pattern in inputs.totals.sums):
        return
    variables, squares = list(_only(subject, subject.inputs.model.error_free)), []
    for study in studies:
        assert study.measures is not None
        variables[study.entry] = true = model.identity[study.measures.first]
        for term, modifier in study.interactions.items():
            variables[term] = layout.times(true, modifier)
        squares += [] if subject.family.linear else [layout.square(study.measures.first, study.subset)]
        tested = inputs.terms[study.entry]
        if model.auxiliary and len(studies) == len(model.studies):
            tested = combine(regression(inputs.without_problems(), study).value, inputs.predictors())
        variables.append(tested)
    entry = [] if model.start is None else [model.identity[model.start]]
    # A square may be collinear with a yes or no, and the entry may be a term already.
    for controls in ([*squares, *entry], squares, entry, []) if entry else (squares, []):
        fit = _in_subset(subject, studies[0], subject.outcome, stack([*variables, *controls]), also=slots)
        if fit.usable.all() or not controls:
            break
    view = layout.views.get(studies[0].subset)
    borrowed = view.borrowed[:, None] if view else False

    def shift(place: int) -> Array:
        """The corrected slope is off by γ (1 − R²) / β* of itself, where R² is that of the substitute and the truth."""
        true = [j for j in range(model.n_terms) if j not in subject.inputs.model.error_free]
        naive, inverse, sse = dropping(fit, [*true, *range(len(variables), fit.value.shape[1])])
        shifts = abs(fit.value) * diagonal(inverse) / diagonal(fit.inverse) / effect_size(naive, inverse, sse)
        return shifts[:, [place]]

    for place, study in enumerate(studies, start=model.outcome):
        check = of_coefficients("differential", study, fit, [place], partial(shift, place))
        # Means borrowed from all rows leave in the true value some of its stratum's, which the substitute predicts.
        yield replace(check, variance=np.where(borrowed, np.nan, check.variance))


def _of_outcome(subject: Subject, study: ErrorProne) -> Check:
    """Regress the substitute on the terms and the true outcome."""
    inputs, model = subject.inputs, subject.inputs.model
    assert study.measures is not None
    true, k = model.identity[study.measures.first], model.outcome
    fit = _in_subset(subject, study, model.identity[study.entry], np.vstack([inputs.terms, true]))

    def shift() -> Array:
        direct = _in_subset(subject, study, true, inputs.terms)
        corrected = dropping(fit, [k])[0][:, :k] / dropping(fit, list(range(1, k)))[0][:, k:]
        return (abs(corrected - direct.value) / effect_size(direct.value, direct.inverse, direct.sse))[:, 1:]

    return of_coefficients("differential", study, fit, list(range(1, k)), shift)


def _against_replicates(subject: Subject, study: ErrorProne) -> Iterator[Check]:
    """The outcome's slope on the true value can be had from two replicates, and again by way of the tested terms.

    The tested terms are the substitute of a covariate, or all the predictors of an outcome. The two must agree.
    """
    inputs, model, measures = subject.inputs, subject.inputs.model, study.measures
    assert measures is not None
    if not inputs.totals.patterns(measures.slot, 2):
        return
    tested, identity = list(range(1, model.n_terms)) if model.error_in_outcome else [study.entry], model.identity
    others = [0] if model.error_in_outcome else subject.inputs.model.error_free
    terms, first = _only(subject, [*others, *tested]), np.vstack([_only(subject, others), identity[measures.first]])
    regress, mean = partial(_in_subset, subject, study, least=2), partial(measures.mean, identity)
    outcome, true = regress(subject.outcome, terms), regress(mean, terms)
    on_first, repeats = regress(subject.outcome, first), regress(measures.later(identity), first)
    slope = on_first.value[:, -1:] / repeats.value[:, -1:]
    rest = regress(lambda pattern: subject.outcome - slope * mean(pattern), terms)

    def quantity(at: Values) -> Array:
        return (at[outcome] * at[repeats][..., -1:] - at[true] * at[on_first][..., -1:])[..., tested]

    variance = sound(repeats, variances(rest)[:, tested] * repeats.value[:, -1:] ** 2)
    yield Check(
        kind="differential",
        study=study,
        value=quantity(Values()),
        quantity=quantity,
        variance=np.where(subject.large_strata(study)[:, None], variance, np.nan),
        df=rest.df,
        shift=lambda: (abs(rest.value) / effect_size(outcome.value, outcome.inverse, outcome.sse))[:, tested],
        rough=True,
    )
