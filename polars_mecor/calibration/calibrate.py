"""Calibration models: each true covariate's mean, given all the terms as measured.

    E[X | t] = λ′t

X is a true value, and t holds the terms as measured and any auxiliary variables. The coefficients λ come from
regressing a reference or the later replicates on t, or are assumed, or follow from an assumed variance of the error
(`random_error.py`). Within fixed effects, `reinterviews.py` may estimate that variance.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import TypeAlias

import numpy as np

from polars_mecor.calibration import reinterviews
from polars_mecor.calibration.interactions import mean_slope
from polars_mecor.calibration.random_error import STAGE, RandomError
from polars_mecor.contract import Correction, ErrorModel, Strength
from polars_mecor.errors import MecorError, listed
from polars_mecor.fitting.components import Loadings, Regression
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Component, Quantity, Values, evaluate
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, combine, diagonal, dot, invert, join, solve, stack
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.levels import absent_terms, present_levels
from polars_mecor.rows.model import ErrorProne, Pattern

Tested: TypeAlias = tuple[Quantity, tuple[Array, Array]]
"""A calibration's coefficients, with its F statistic and degrees of freedom."""

FEWEST_IN_LEVEL = 2.5
"""The validated rows, by weight, that a level needs for a slope of its own."""


@dataclass
class Calibrations:
    """Every study's calibration, with terms and true values measured from their origins."""

    inputs: Inputs
    rows: Quantity
    """Each study's λ, with shape (..., studies, predictors): the terms, then any auxiliary variables."""
    centres: Array
    """The origins of the corrected model's terms, with shape (batch, terms)."""
    tests: list[tuple[Array, Array] | None]
    """For each substitute, its F statistic and degrees of freedom. None if its strength was assumed."""
    on_subsets: bool = False
    """Whether those with measures were fitted on their subsets, and not implied by a model of all rows."""
    error: RandomError | None = None
    """The random error of the studies that assume a variance, if there are any."""

    def loadings(self, at: Values) -> Array:
        """Give the calibrated values λ′t, as variables of shape (..., studies, entries).

        With strata they include each stratum's own intercept.
        """
        model = self.inputs.model
        fitted, layout = matmul(self.rows(at), self.inputs.predictors()), model.layouts[0]
        if not layout.views:
            return fitted
        rows = []
        for a, study in enumerate(model.studies):
            row, measures = fitted[..., a, :], study.measures
            if study.coef is None and not study.is_external:
                response = model.identity[measures.first if measures else study.entry]
                if measures and self.on_subsets and study.kind == "Replicates":
                    response = measures.later(model.identity)
                row = layout.with_intercepts(row, response, study.subset if self.on_subsets else None)
            rows.append(row)
        return stack(rows)

    def correction(
        self,
        coefficients: Quantity,
        calibrated: Callable[[Pattern], Array] | None = None,
        slots: tuple[int, ...] = (),
    ) -> Correction:
        """Put centred coefficients, and these calibrations, into the user's units.

        A method whose best guesses differ between patterns gives them as `calibrated`, with the `slots` that decide.
        """
        model, origin = self.inputs.model, self.inputs.totals.origin
        centres, predictors = self.centres[:, model.prone, None], model.layouts[0].predictors

        def error_model(at: Values) -> Array:
            rows = self.rows(at)
            rows = rows + (centres - rows @ origin[:, predictors, None]) * model.identity[0, predictors]
            return rows.reshape(*rows.shape[:-2], -1)

        in_every_pattern = cache(partial(evaluate, self.loadings))

        def guesses(pattern: Pattern) -> Array:
            return (calibrated(pattern) if calibrated else in_every_pattern()) + centres * model.identity[0]

        def strength(a: int, study: ErrorProne) -> Strength:
            f_statistic, df = self.tests[a] or (np.full(1, np.nan), np.full(1, np.nan))
            slope = mean_slope(self.inputs, study, len(predictors))

            def attenuation(at: Values) -> Array:
                return dot(self.rows(at)[..., a, :], slope)[..., None]

            return Strength(study, study.substitute, attenuation, f_statistic, df)

        strengths = [strength(a, study) for a, study in enumerate(model.studies)]
        error = ErrorModel(
            strengths=strengths,
            coefficients=error_model,
            calibrated=guesses,
            slots=slots,
        )
        uncentred = self.inputs.uncentred(coefficients, self.centres)
        return Correction(coefficients=uncentred, naive=self.inputs.uncorrected, error=error)


def calibrate(inputs: Inputs) -> Calibrations:
    """Fit, look up or derive each study's calibration, according to its kind."""
    model = inputs.model
    inputs.check_model()
    centres = inputs.totals.origin[:, : model.n_terms].copy()
    rows: dict[int, Quantity] = {}
    tests: dict[int, tuple[Array, Array]] = {}
    for study in model.studies:
        if study.coef is not None:
            rows[study.entry] = _assumed(inputs, study)
            centres[:, study.entry] = 0
        elif study.measures is not None:
            rows[study.entry], tests[study.entry] = _from_measures(inputs, study)
            centres[:, study.entry] = inputs.samples[study.measures.sample].origin[:, study.measures.first]
    for study in model.studies:
        for term, modifier in study.interactions.items():
            centres[:, term] = centres[:, study.entry] * inputs.totals.origin[:, modifier]
    with_assumed_variance = [study for study in model.studies if study.entry not in rows]
    error = RandomError(inputs, with_assumed_variance) if with_assumed_variance else None
    if error:
        error.check()

    def matrix(at: Values) -> Array:
        implied = iter(np.moveaxis(error.calibration(at), -2, 0) if error else ())
        return stack([rows[entry](at) if entry in rows else next(implied) for entry in model.prone])

    return Calibrations(
        inputs, matrix, centres, [tests.get(entry) for entry in model.prone], on_subsets=True, error=error
    )


def _from_measures(inputs: Inputs, study: ErrorProne) -> Tested:
    """Fit a study's calibration, in the way that suits each batch member."""
    by_variance = reinterviews.way(inputs, study) != reinterviews.BY_REGRESSION
    if not by_variance.any():
        return _by_regression(inputs, study)
    if by_variance.all():
        return reinterviews.calibration(inputs, study)

    def only_for(members: Array, calibration: Callable[[Inputs, ErrorProne], Tested]) -> Tested:
        quiet = inputs.without_problems()
        found = calibration(quiet, study)
        inputs.problems.flag(quiet.problems.failed & members, quiet.problems.reason)
        return found

    implied, implied_test = only_for(by_variance, reinterviews.calibration)
    fitted, test = only_for(~by_variance, _by_regression)
    f_statistic, df = np.where(by_variance, implied_test, test)
    return lambda at: np.where(by_variance[:, None], implied(at), fitted(at)), (f_statistic, df)


def _by_regression(inputs: Inputs, study: ErrorProne) -> Tested:
    fit = regression(inputs, study)
    test = fit.f_statistic(mean_slope(inputs, study, fit.value.shape[-1])), fit.df
    return _external(inputs, study, fit) if fit.sample else _looked_up(fit), test


def deattenuated(naive: Array, calibration: Array, prone: Sequence[int]) -> Array:
    """Undo the attenuation of the naive coefficients: give β* Λ⁻¹, from the error-prone terms' rows of Λ."""
    slopes = solve(calibration.take(prone, -1).mT, naive.take(prone, -1)[..., None])[..., 0]
    corrected = naive - combine(slopes, calibration)
    corrected[..., prone] = slopes
    return corrected


def measure(inputs: Inputs, study: ErrorProne) -> Loadings:
    """Give, as a variable, a measure that is unbiased and whose error is unrelated to the substitute's."""
    measures = study.measures
    assert measures is not None
    identity = inputs.model.layouts[measures.sample].identity
    return measures.later(identity) if study.kind == "Replicates" else partial(measures.mean, identity)


def regression(inputs: Inputs, study: ErrorProne) -> Regression:
    """Regress a study's measure on the terms and any auxiliary variables."""
    measures, response = study.measures, measure(inputs, study)
    assert measures is not None
    names = [*inputs.model.terms, *inputs.model.auxiliary]
    subset = (study, study.least)
    absent = None if study.is_external or inputs.family.linear else _terms_to_leave_out(inputs, study)
    fit = inputs.regress(response, inputs.predictors(measures.sample), names, subset=subset, absent=absent, stage=STAGE)
    if study.scale.step is not None:
        fit.unseen = np.full(len(fit.value), study.scale.step)
    slope = mean_slope(inputs, study, len(names))
    # The sum of squares that the substitute explains. At 1e-24 of the whole, it is only rounding.
    explained = dot(fit.value, slope) ** 2 / dot(slope, apply(fit.inverse, slope))
    inputs.problems.flag(
        explained <= 1e-24 * fit.response_squares,
        f"Where it is observed, {measures.label} is constant, or collinear with the other terms, so "
        f"{study.substitute!r} can't be calibrated. Check that it is the right column.",
    )
    return fit


def _terms_to_leave_out(inputs: Inputs, study: ErrorProne) -> Array | None:
    """Mark the terms of levels with too few validated rows and no events, and with them those that the sample lacks.

    A level with no events leaves the outcome model, so it is no fault if the subset can't calibrate its rows. Give
    None if there is no such level.
    """
    scarce = _scarce_in_subset(inputs, study)
    if not (scarce & ~inputs.absent[0]).any():
        return None
    inputs.check_naive_fit()  # This finds the unbounded terms.
    needless = scarce & inputs.problems.unbounded
    if not needless.any():
        return None
    return inputs.absent_predictors() | join([needless, np.zeros(len(inputs.model.auxiliary), bool)])


def _scarce_in_subset(inputs: Inputs, study: ErrorProne) -> Array:
    """Mark the terms that a study's subset can't estimate: absent or constant there, or of a level with few rows."""
    assert study.subset is not None
    totals, n_terms = inputs.totals, inputs.model.n_terms
    patterns = inputs.subset(study, study.least)
    subset = totals.pooled(patterns)
    sums, squares = subset.sum()[:, :n_terms], diagonal(subset.products)[:, :n_terms]
    constant = (squares * subset.weight[:, None] <= sums**2) & (np.arange(n_terms) > 0)
    scarce = absent_terms(totals, patterns=patterns) | constant
    if not study.interactions:
        return scarce
    for term, levels in enumerate(totals.layout.term_levels):
        for level in levels:
            if level.level:
                indicator = totals.layout.factors[level.factor].indicators[level.level - 1]
                scarce[:, term] |= subset.sum(indicator) * subset.rows < FEWEST_IN_LEVEL * subset.weight
    return scarce


def _looked_up(fit: Regression) -> Quantity:
    """Give a regression's coefficients as a quantity."""
    return lambda at: at[fit]


def _assumed(inputs: Inputs, study: ErrorProne) -> Quantity:
    """Give the calibration whose coefficients were assumed, and flag it if its slope is 0."""
    given = inputs.given(study)
    inputs.problems.flag(
        (given.value[..., [study.entry, *study.interactions]] == 0).all(axis=-1),
        f"The assumed slope of {study.substitute!r} is 0, so it says nothing of the true value. Assume another.",
    )
    return _carried_over(inputs, given, np.zeros((1, inputs.model.n_terms)))


def _external(inputs: Inputs, study: ErrorProne, fit: Regression) -> Quantity:
    """Give the calibration that was fitted on external data, and flag the levels that those data lack."""
    assert fit.sample
    external = inputs.samples[fit.sample]
    if study.interactions and inputs.model.stratum is not None:
        raise MecorError(
            f"An interaction of {study.substitute!r} needs each stratum's true mean, which a calibration from other "
            "data doesn't give. Fit each level of the other variable with by=, or make the strata a predictor."
        )
    factors = inputs.totals.layout.factors
    for factor, here, there in zip(factors, present_levels(inputs.totals), present_levels(external), strict=True):
        lacking: Array = here & ~there
        inputs.problems.flag(
            lacking.sum(axis=1) > 0,
            f"The external data for {study.substitute!r} have no complete row where {factor.name!r} is "
            f"{listed(np.compress(lacking.any(axis=0), factor.levels).tolist())}. Merge or filter out such levels.",
        )
    return _carried_over(inputs, fit, external.origin[:, external.layout.predictors])


def _carried_over(inputs: Inputs, coefficients: Component, origin: Array) -> Quantity:
    """Restate a calibration from elsewhere: at the main data's origin, and against their baseline levels.

    Its intercept gains λ′(t₀ − `origin`), where t₀ is the main data's origin. Both have shape (batch or 1, predictors).
    """
    predictors, absent = inputs.totals.layout.predictors, inputs.absent_predictors()
    shift = inputs.totals.origin[:, predictors] - origin
    intercept = np.eye(len(predictors))[0]
    rebase = None
    if absent.any():
        # A term that a group lacks is a combination of those that it has.
        products = inputs.totals.pooled().products[:, predictors][:, :, predictors]
        rebase = np.where(absent[:, None], invert(products, absent)[0] @ products, np.eye(len(predictors)))

    def row(at: Values) -> Array:
        value = at[coefficients]
        value = value + dot(value, shift)[..., None] * intercept
        return value if rebase is None else apply(rebase, value)

    return row
