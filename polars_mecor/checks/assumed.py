"""Do the data allow an assumed error variance?

Random error is unrelated to everything but the substitute. So its variance is part of whatever the other variables
leave of the substitute's: the outcome too, and in every level of a modifier. And if each row has its own variance, the
likelihood needs that to say nothing of the reading.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import chdtr

from polars_mecor.calibration.interactions import modifiers
from polars_mecor.calibration.random_error import RandomError
from polars_mecor.cautions import GROUPS
from polars_mecor.checks import auxiliary
from polars_mecor.checks.check import Check, Contradiction, Kind, Subject, dropping, of_coefficients
from polars_mecor.errors import AssumptionWarning
from polars_mecor.fitting.components import Regression
from polars_mecor.fitting.quantities import evaluate
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import SINGULAR, apply, diagonal, dot, outer, stack
from polars_mecor.numerics.unthreaded import pseudo_inverse
from polars_mecor.rows.model import ErrorProne

IMPOSSIBLE_ALPHA = 0.002
"""The chance of a warning for a variance that is only just possible."""


def _variances_words(found: Contradiction) -> str:
    return (
        f"The error variances of {found.name} depend on its readings{GROUPS} {found.p}, as with a constant coefficient "
        "of variation. The likelihood takes them to say nothing of the error itself, so it is biased. Use regcal, "
        "which needs only their mean."
    )


COLUMN = auxiliary.COLUMN
VARIANCES = Kind("variances", COLUMN, _variances_words)


def _assumed(subject: Subject) -> list[ErrorProne]:
    return [study for study in subject.inputs.model.studies if study.kind == "AssumedVariance"]


def checks(subject: Subject) -> Iterator[Check]:
    """Test that the rows' own variances don't depend on their readings, if the method weights rows by them."""
    for study in _assumed(subject):
        if study.row_sd is not None and "normal" in subject.method.assumes:
            yield _variances(subject, study, study.row_sd)


def _variances(subject: Subject, study: ErrorProne, row_sd: int) -> Check:
    """Test that the error's standard deviation has no slope on the substitute, given the other terms."""
    inputs = subject.inputs
    fit = Regression(inputs.totals, inputs.model.identity[row_sd], inputs.terms, absent=inputs.absent[0])

    def shift() -> Array:
        """Give that slope, which has no units. In simulations the bias was up to a little under its size."""
        return abs(fit.value[:, [study.entry]])

    # A variance worked out from the reading leaves no residual, so the test is against all its variation.
    variance = diagonal(fit.inverse)[:, study.entry] * dropping(fit, [study.entry])[2] / fit.df
    varies = fit.response_variation > SINGULAR * fit.response_squares
    check = of_coefficients(VARIANCES, study, fit, [study.entry], shift)
    return replace(check, variance=np.where(varies, variance, np.nan)[:, None])


def warn_if_impossible(subject: Subject) -> None:
    """Warn of an assumed variance that is significantly above the substitute's, given the outcome or in a level."""
    inputs = subject.inputs
    for study in _assumed(subject):
        error = RandomError(inputs.without_problems(), [study])
        variance = (evaluate(error.covariance) * evaluate(error.mean_share))[..., 0, 0]
        variance = np.broadcast_to(variance, inputs.problems.failed.shape)
        for where, variables, rows in _parts(subject, study):
            _compare(subject, study, variance, where, *_residual_variance(subject, variables, rows))


def _parts(subject: Subject, study: ErrorProne) -> Iterator[tuple[str, Array, Array]]:
    """Give each set of rows in which to look: all of them, and those in each level of a modifier.

    Each comes as its description, its variables and its indicator. The variables are 0 in other rows, and the last of
    them is the substitute.
    """
    inputs, model = subject.inputs, subject.inputs.model
    # Another substitute can take up some of this one's error only if the two errors are correlated.
    others = [each.entry for each in model.studies if each is not study and not model.correlations]
    given = inputs.terms[[*model.error_free, *others]]
    yield "given the outcome and the other terms", stack([*given, subject.outcome, inputs.terms[study.entry]]), given[0]
    if not study.interactions:
        return
    variables = inputs.terms[[*model.error_free, *others, study.entry]]
    indicators = np.moveaxis(modifiers(inputs, study)[:, 1:], 1, 0)
    inside = [
        inputs.totals.layout.times(variables, entry) + inputs.totals.origin[:, entry, None, None] * variables
        for entry in study.interactions.values()
    ]
    names = [
        ":".join(name for name in model.terms[term].split(":") if name != study.substitute)
        for term in study.interactions
    ]
    # A modifier has levels only where it is a yes or no.
    yes_or_no = inputs.totals.two_valued.yes_or_no[:, list(study.interactions.values())]
    indicators = np.where(yes_or_no.T[..., None], indicators, np.nan)
    for name, indicator, own in zip(names, indicators, inside, strict=True):
        yield f"where {name!r} is 1", own, indicator
        yield f"where {name!r} is 0", variables - own, given[0] - indicator
    factors = [set(each.indicators) for each in inputs.totals.layout.factors]
    if len(inside) > 1 and set(study.interactions.values()) in factors:
        yield "in the reference level", variables - np.sum(inside, axis=0), given[0] - indicators.sum(axis=0)


def _residual_variance(subject: Subject, variables: Array, indicator: Array) -> tuple[Array, Array]:
    """Give the last variable's variance given the others, in the rows of an indicator, and its degrees of freedom.

        s² = (SSE / W) n / ν,    ν = n − p

    SSE is the weighted residual sum of squares on the p other variables, of which some may be constant. W is the rows'
    weight, and n their effective number. Both results have shape (groups,), and s² is NaN where the indicator is.
    """
    total = subject.inputs.totals.pooled()
    weight = apply(total.products, indicator)[:, 0]
    products = variables @ total.products @ variables.mT
    scale = np.where(diagonal(products) > 0, diagonal(products), 1) ** -0.5
    scaled = np.nan_to_num(products * outer(scale, scale))
    explained = dot(scaled[:, -1, :-1], apply(pseudo_inverse(scaled[:, :-1, :-1], SINGULAR), scaled[:, -1, :-1]))
    rows = total.effective_rows * weight / total.weight
    df = rows - (scaled.shape[-1] - 1)
    variance = (scaled[:, -1, -1] - explained) / scale[:, -1] ** 2 / weight * rows / df
    return np.where(df >= 1, np.maximum(variance, 0), np.nan), df


def _compare(subject: Subject, study: ErrorProne, assumed: Array, where: str, most: Array, df: Array) -> None:
    """Warn where an assumed error variance σ² is significantly above the `most` possible, which is s² with ν = `df`.

    If s² estimates at least σ², then ν s² / σ² is at least a χ² variable with ν degrees of freedom, so its lower tail
    gives the test. `assumed` has shape (scenarios, groups), and `most` and `df` (groups,).
    """

    def words(scenario: int, group: int) -> str:
        remedy = f"Assume a variance below {most[group]:.3g}, and check that its units are squared."
        if study.reliability is not None:
            error_share = 1 - study.reliability[scenario % len(study.reliability)]
            remedy = f"Assume a reliability above {1 - error_share * most[group] / assumed[scenario, group]:.3g}."
        return (
            f"The error assumed in {study.substitute!r} is impossible{{groups}}, so the corrected coefficients can be "
            f"far too large. Its variance would be {assumed[scenario, group]:.3g}, and the whole variance of "
            f"{study.substitute!r} is only {most[group]:.3g} {where}. {remedy}"
        )

    impossible = (assumed > most) & (chdtr(df, df * most / assumed) < IMPOSSIBLE_ALPHA)
    subject.inputs.problems.warn(AssumptionWarning, impossible, words, topic=f"impossible {study.substitute}")
