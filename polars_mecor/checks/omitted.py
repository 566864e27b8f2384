"""Does the calibration lack something on which the outcome model conditions?

With delayed entry, the rows at risk together are alike in their time of entry. With an interaction, the calibration
must be right at each value of the modifier.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np

from polars_mecor.calibration.calibrate import Calibrations, calibrate, measure
from polars_mecor.calibration.refit import with_interactions
from polars_mecor.cautions import GROUPS
from polars_mecor.checks import auxiliary
from polars_mecor.checks.check import (
    Check,
    Contradiction,
    Kind,
    Subject,
    dropping,
    of_coefficients,
    variances,
)
from polars_mecor.fitting.components import Regression, by_pattern
from polars_mecor.fitting.quantities import evaluate
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import combine, diagonal, join, stack
from polars_mecor.rows.model import ErrorProne, Pattern


def _entry_words(found: Contradiction) -> str:
    add_entry = (
        "Add the time at which each person joined the cohort as a predictor, and to any external data or assumed "
        "model. In a case-cohort study that is not entry=, which gives a case's outcome away."
    )
    if found.study.kind in ("External", "AssumedModel") or found.model.interactions:
        remedy = add_entry
    elif found.method.name != "standard":
        remedy = "Use regcal(method='standard'), which calibrates within risk sets."
    else:
        remedy = f"Too few measured rows share a risk set to calibrate within them. {add_entry}"
    return (
        f"{found.name} differs with the time of entry{GROUPS} {found.p}. Rows are compared with others at risk at the "
        f"same time, and the calibration doesn't hold that time. That moves the estimate by {found.shift}. {remedy}"
    )


def _modifier_words(found: Contradiction) -> str:
    return (
        f"The calibration of {found.name} differs with the variable that it interacts with{GROUPS}, in ways that the "
        f"model's terms don't hold {found.p}. That moves the estimate by {found.shift}. Add that variable, and its "
        "interactions with the other predictors, to the model or to auxiliary=. Or fit each of its levels with by=."
    )


COLUMN = auxiliary.COLUMN
ENTRY = Kind("entry", COLUMN, _entry_words)
MODIFIER = Kind("modifier", COLUMN, _modifier_words)


def checks(subject: Subject) -> Iterator[Check]:
    """Test each covariate's calibration against the time of entry, and against each variable it interacts with."""
    model = subject.inputs.model
    if "small effect" not in subject.method.assumes or model.error_in_outcome:
        return
    calibrations = cache(lambda: calibrate(subject.inputs.without_problems()))
    for study in model.studies:
        if model.start is not None:
            yield _entry(subject, study, model.start)
        if study.measures:
            # External data have a modifier only if it is a term.
            known = [each for each in study.interactions.values() if not study.measures.sample or each < model.n_terms]
            yield from (_modifier(subject, calibrations(), study, modifier) for modifier in known)


def _entry(subject: Subject, study: ErrorProne, entry_time: int) -> Check:
    """Test whether the substitute depends on the time of entry, given the error-free terms and auxiliary variables."""
    inputs = subject.inputs
    places = [*inputs.model.error_free, *range(inputs.model.n_terms, len(inputs.predictors()))]
    design = subject.centred(np.vstack([inputs.predictors()[places], inputs.model.identity[entry_time]]), study)
    absent = join([inputs.absent_predictors()[:, places], np.zeros(1, bool)])
    fit = Regression(inputs.totals, subject.centred(inputs.terms[study.entry], study), design, absent=absent)

    def shift() -> Array:
        """Give ρ² (1 − λ) / (1 − ρ²), by which λ is too large if the entry explains ρ² of the substitute's variance.

        It is given as a share of λ.
        """
        odds = dropping(fit, [len(places)])[2] / fit.sse - 1
        reliability = subject.reliability(study)
        return np.nan_to_num(odds * abs(1 - reliability) / abs(reliability)).max(axis=0)[:, None]

    check = of_coefficients(ENTRY, study, fit, [-1], shift)
    allowed_for = subject.correction.error.in_risk_sets.get(study.entry, np.zeros(1, bool))
    return replace(check, variance=np.where(allowed_for[:, None], np.nan, check.variance))


def _modifier(subject: Subject, calibrations: Calibrations, study: ErrorProne, modifier: int) -> Check:
    """Test whether a calibration differs with a variable that the covariate interacts with.

    One fit adds the modifier to the calibration. Another adds instead its product with what the other predictors
    contribute.
    """
    inputs, sample = subject.inputs.without_problems(), study.sample
    layout, predictors = inputs.model.layouts[sample], inputs.predictors(sample)
    contribution = _contribution_of_others(subject, calibrations, study, modifier)
    absent = join([inputs.absent_predictors(sample), np.zeros(1, bool)])
    fits = [
        inputs.regress(
            measure(inputs, study),
            stack([*predictors, added]),
            [""] * absent.shape[1],
            subset=(study, study.least),
            absent=absent,
        )
        for added in (layout.identity[modifier], layout.times(contribution, modifier))
    ]
    return Check(
        kind=MODIFIER,
        study=study,
        value=join([fit.value[:, -1:] for fit in fits]),
        quantity=lambda at: join([at[fit][..., -1:] for fit in fits]),
        variance=join([variances(fit)[:, -1:] for fit in fits]),
        df=fits[0].df,
        shift=partial(_rough_shift, fits) if sample else partial(_shift_from_modifier, subject, calibrations, study),
    )


def _contribution_of_others(subject: Subject, calibrations: Calibrations, study: ErrorProne, modifier: int) -> Array:
    """Give the part of a calibrated value that is due neither to its own substitute nor to the modifier."""
    inputs, sample = subject.inputs, study.sample
    layout, predictors = inputs.model.layouts[sample], inputs.predictors(sample)
    by_scenario = evaluate(calibrations.rows)[..., inputs.model.prone.index(study.entry), :]
    coefficients = by_scenario.reshape(-1, inputs.totals.batch, len(predictors))[0, : inputs.samples[sample].batch]
    others = np.array(layout.predictors) != modifier
    others[[0, study.entry, *study.interactions]] = False
    return layout.centred(combine(np.nan_to_num(coefficients) * others, predictors), study.subset)


def _rough_shift(fits: list[Regression]) -> Array:
    """Give the share of a calibration's residual variance that each added term explains. The bias is about as large."""
    return np.column_stack([1 - fit.sse / dropping(fit, [fit.value.shape[1] - 1])[2] for fit in fits])


def _shift_from_modifier(subject: Subject, calibrations: Calibrations, study: ErrorProne) -> Array:
    """Give the bias in a covariate's terms, as a share of its whole effect.

    The bias is the fit, on the corrected terms, of what the calibration misses of the linear predictor.
    """
    inputs = subject.inputs.without_problems()
    model, layout = inputs.model, inputs.totals.layout
    loadings = evaluate(calibrations.loadings)
    in_first_scenario = loadings.reshape(-1, *loadings.shape[-3:])[0]
    design = np.broadcast_to(inputs.terms, (inputs.totals.batch, *inputs.terms.shape)).copy()
    design[:, [*model.prone, *model.interactions]] = with_interactions(calibrations, in_first_scenario)
    slopes = np.nan_to_num(subject.coefficients[0])
    patterns = inputs.subset(study, study.least)
    true = by_pattern(measure(inputs, study), patterns)

    def missed(pattern: Pattern) -> Array:
        residual = true[pattern] - design[:, study.entry]
        total = slopes[:, [study.entry]] * residual
        for term, modifier in study.interactions.items():
            times_modifier = layout.times(residual, modifier) + inputs.totals.origin[:, [modifier]] * residual
            total = total + slopes[:, [term]] * times_modifier
        return total

    bias = Regression(inputs.totals, missed, design, patterns=patterns, absent=inputs.absent[0])
    # This scale puts the covariate's terms in like units.
    terms = [study.entry, *study.interactions]
    scale = diagonal(bias.inverse)[:, terms] ** -0.5
    largest_bias = (abs(bias.value[:, terms]) * scale).max(axis=1, keepdims=True)
    largest_effect = (abs(slopes[:, terms]) * scale).max(axis=1, keepdims=True)
    return largest_bias / largest_effect
