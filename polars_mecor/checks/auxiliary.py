"""Does an auxiliary variable predict the outcome, beyond what it says of the true value?

If it doesn't, the outcome depends on it and on the substitute only through the calibrated value. So the outcome's
coefficients γ on those two must be in the same ratio as the calibration's λ, and γ − β λ is 0 for the auxiliary one.
"""

from collections.abc import Iterator

import numpy as np

from polars_mecor.calibration.calibrate import regression
from polars_mecor.calibration.interactions import mean_slope
from polars_mecor.cautions import GROUPS
from polars_mecor.checks.check import Check, Contradiction, Kind, PValueColumn, Subject, effect_size, variances
from polars_mecor.fitting.components import Regression
from polars_mecor.fitting.quantities import Values
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, combine, diagonal, invert, solve, stack


def _words(found: Contradiction) -> str:
    return (
        f"An auxiliary variable of {found.name} predicts the outcome beyond what it says of the true value{GROUPS} "
        f"{found.p}, or else the error is differential. That moves the estimate by {found.shift}. Move it from "
        "auxiliary= to the predictors, or leave it out."
    )


COLUMN = PValueColumn(5, "omitted_p_value", "Test that the calibration lacks nothing, p")
AUXILIARY = Kind("auxiliary", COLUMN, _words)


def checks(subject: Subject) -> Iterator[Check]:
    """Test the auxiliary variables, if every study has measures to calibrate on in each group.

    With delayed entry there is no test, since a variable that changes with age would seem to predict the outcome.
    """
    inputs, model = subject.quiet, subject.inputs.model
    samples = [inputs.samples[study.sample] for study in model.studies if study.measures]
    if not model.auxiliary or len(samples) < len(model.studies) or model.start is not None:
        return
    if any(sample.batch != inputs.totals.batch for sample in samples):
        return
    calibrations = [regression(inputs, study) for study in model.studies]
    layout, subset = inputs.totals.layout, model.studies[0].subset
    outcome, predictors = (layout.centred(each, subset) for each in (subject.outcome, inputs.predictors()))
    fit = Regression(inputs.totals, outcome, predictors, absent=inputs.absent_predictors())
    yield _test(subject, fit, calibrations)


def _test(subject: Subject, outcome: Regression, calibrations: list[Regression]) -> Check:
    """Test that d = γₐ − Λₐ′β is 0 for each auxiliary variable a, where β solves γₛ = Λₛ′β for the substitutes s.

    γ holds the coefficients of the `outcome` on all the predictors, with shape (groups, predictors). Λ holds those of
    the `calibrations`, with shape (groups, studies, predictors). d has shape (groups, auxiliary variables).
    """
    inputs, model = subject.inputs, subject.inputs.model
    size, auxiliary = outcome.value.shape[-1], slice(model.n_terms, None)
    of_substitutes = stack([mean_slope(inputs, study, size) for study in model.studies])

    def slopes(at: Values) -> Array:
        """Give the true values' coefficients β, as the substitutes alone imply them."""
        attenuation = stack([at[fit] for fit in calibrations]) @ of_substitutes.mT
        return solve(attenuation.mT, apply(of_substitutes, at[outcome])[..., None])[..., 0]

    def quantity(at: Values) -> Array:
        return (at[outcome] - combine(slopes(at), stack([at[fit] for fit in calibrations])))[..., auxiliary]

    value, beta = quantity(Values()), slopes(Values())
    rows = stack([fit.value for fit in calibrations])
    # The variance of each γ − β λ for a known β, and then what the uncertainty in β adds.
    known = variances(outcome) + combine(beta**2, stack([variances(fit) for fit in calibrations]))
    of_beta = apply(of_substitutes**2, known) / diagonal(rows @ of_substitutes.mT) ** 2
    variance = (known + combine(of_beta, rows**2))[:, auxiliary]

    def shift() -> Array:
        """Give the bias from leaving each auxiliary variable's own effect out of the fit on calibrated values."""
        design = np.tile(np.eye(size)[: model.n_terms], (len(rows), 1, 1))
        design[:, model.prone] = rows
        crossed = design @ outcome.products[:, :-1, :-1]
        inverse = invert(crossed @ design.mT, inputs.absent[0])[0]
        bias = (inverse @ crossed[..., auxiliary])[:, model.prone] * value[:, None]
        effect = effect_size(beta, inverse[:, model.prone][..., model.prone], outcome.sse)
        return (abs(bias) / effect[..., None]).max(axis=1)

    return Check(
        kind=AUXILIARY,
        study=model.studies[0],
        value=value,
        quantity=quantity,
        variance=variance,
        df=np.min([fit.df for fit in calibrations], axis=0),
        shift=shift,
        rough=True,
    )
