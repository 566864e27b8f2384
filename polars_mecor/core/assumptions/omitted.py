"""Does the calibration lack something on which the outcome model conditions?

With delayed entry, the rows at risk together are alike in their time of entry. With an interaction, the calibration
must be right at each value of the modifier.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import combine, diagonal, join, stack
from polars_mecor.core.assumptions.check import Check, Subject, dropping, of_coefficients, variances
from polars_mecor.core.measurement.calibration import Calibrations, calibrate, measure
from polars_mecor.core.measurement.refit import with_interactions
from polars_mecor.core.model import ErrorProne, Pattern
from polars_mecor.core.stages.components import Regression, by_pattern
from polars_mecor.core.stages.quantities import evaluate


def checks(subject: Subject) -> Iterator[Check]:
    model = subject.inputs.model
    if subject.method.true_values or model.error_in_outcome:
        return
    calibrations = cache(lambda: calibrate(subject.inputs.without_problems()))
    for study in model.studies:
        if model.start is not None:
            yield _entry(subject, study, model.start)
        if study.measures and not study.measures.sample and "small effect" in subject.method.assumes:
            yield from (_modifier(subject, calibrations(), study, modifier) for modifier in study.interactions.values())


def _entry(subject: Subject, study: ErrorProne, entry: int) -> Check:
    """If the entry explains a share ρ² of the substitute's variance, λ is too large by ρ² (1 − λ) / (1 − ρ²)."""
    inputs = subject.inputs
    places = [*subject.inputs.model.error_free, *range(inputs.model.n_terms, len(inputs.predictors()))]
    design = subject.centred(np.vstack([inputs.predictors()[places], inputs.model.identity[entry]]), study)
    absent = join([inputs.absent_predictors()[:, places], np.zeros(1, bool)])
    fit = Regression(inputs.totals, subject.centred(inputs.terms[study.entry], study), design, absent=absent)

    def shift() -> Array:
        odds, attenuation = dropping(fit, [len(places)])[2] / fit.sse - 1, subject.attenuation(study)
        # On another scale than the truth's, a slope is no reliability. The calibration's R² is one.
        tests = [each for each in subject.correction.strengths if each.study is study and study.kind != "Replicates"]
        r_squared = 1 / (1 + tests[0].df / tests[0].f_statistic) if tests else np.nan
        reliability = np.where(np.isnan(r_squared), attenuation, r_squared)
        return np.nan_to_num(odds * abs(1 - reliability) / abs(reliability)).max(axis=0)[:, None]

    return of_coefficients("entry", study, fit, [-1], shift)


def _modifier(subject: Subject, calibrations: Calibrations, study: ErrorProne, modifier: int) -> Check:
    """Add to the calibration the modifier, and then instead its product with what the other predictors contribute."""
    inputs, layout = subject.inputs.without_problems(), subject.inputs.totals.layout
    predictors = inputs.predictors()
    row = evaluate(calibrations.rows)[..., inputs.model.prone.index(study.entry), :].reshape(
        -1, inputs.totals.batch, len(predictors)
    )[0]
    others = np.ones(len(predictors), bool)
    others[[0, study.entry, *study.interactions]] = False
    others &= np.array(layout.predictors) != modifier
    rest = layout.centred(combine(np.nan_to_num(row) * others, predictors), study.subset)
    absent = join([inputs.absent_predictors(), np.zeros(1, bool)])
    fits = [
        inputs.regress(
            measure(inputs, study),
            stack([*predictors, added]),
            [""] * absent.shape[1],
            subset=(study, study.least),
            absent=absent,
        )
        for added in (layout.identity[modifier], layout.times(rest, modifier))
    ]

    def shift() -> Array:
        """The bias is the fit, on the corrected terms, of what the calibration misses of the linear predictor."""
        model, fitted = inputs.model, evaluate(calibrations.loadings)
        guesses = with_interactions(calibrations, fitted.reshape(-1, *fitted.shape[-3:])[0])
        terms = [*model.prone, *model.interactions]
        design = np.broadcast_to(inputs.terms, (inputs.totals.batch, *inputs.terms.shape)).copy()
        design[:, terms] = guesses
        slopes, own = np.nan_to_num(subject.coefficients[0]), [study.entry, *study.interactions]
        patterns = inputs.subset(study, study.least)
        true = by_pattern(measure(inputs, study), patterns)

        def missed(pattern: Pattern) -> Array:
            residual = true[pattern] - design[:, study.entry]
            total = slopes[:, [study.entry]] * residual
            for term, factor in study.interactions.items():
                total = total + slopes[:, [term]] * (
                    layout.times(residual, factor) + inputs.totals.origin[:, [factor]] * residual
                )
            return total

        bias = Regression(inputs.totals, missed, design, patterns=patterns, absent=inputs.absent[0])
        # Shares of the covariate's whole effect, in units that are alike for its terms.
        scale = diagonal(bias.inverse)[:, own] ** -0.5
        return (abs(bias.value[:, own]) * scale).max(axis=1, keepdims=True) / (abs(slopes[:, own]) * scale).max(
            axis=1, keepdims=True
        )

    return Check(
        kind="modifier",
        study=study,
        value=join([fit.value[:, -1:] for fit in fits]),
        quantity=lambda at: join([at[fit][..., -1:] for fit in fits]),
        variance=join([variances(fit)[:, -1:] for fit in fits]),
        df=fits[0].df,
        shift=shift,
    )
