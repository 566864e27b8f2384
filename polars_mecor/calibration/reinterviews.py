"""The calibration within fixed effects, from the variance of a random error that a subset shows.

How much of a row's variation within its stratum is error depends on the stratum's size, and on the row's place in it.
So a regression in a subset does not carry over to the other rows, if the subset is one wave, say. The error's
variance does:

    E[X | t] = W − c′ S⁻¹ r,    c = Σ_V r d / Σ_V (1 − ℓ),    S = Σ r r′ / Σ (1 − ℓ)

Here r holds the substitutes' residuals on the error-free terms and fixed effects, and ℓ is a row's leverage on those.
V is the subset, and d is the first reading less the later ones or the true value, centred. So c is the covariance of
this study's error with each study's. Any later readings' errors may have another variance.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from polars_mecor.calibration.random_error import STAGE
from polars_mecor.fitting.components import Average, Regression
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Quantity, Values, evaluate
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import combine, diagonal, solve, stack
from polars_mecor.rows.levels import absent_terms
from polars_mecor.rows.model import ErrorProne, Model, Pattern
from polars_mecor.rows.totals import Totals

UNLIKE_Z = 3
"""By how many standard errors a subset must differ from all rows to be taken as unlike them."""
LEAST_EXCESS = 0.05
"""By how many standard deviations retested readings must stand out, and then regress, however many they are."""
RANDOM_ERROR_ALPHA = 0.01
"""The chance that a random error is taken for one that is not."""
FEWEST_DF = 1.5
"""The least Σ_V (1 − ℓ), which three rows in strata of two would give."""


def suits_error_variance(
    model: Model, totals: Totals, study: ErrorProne, spreads: Callable[[], tuple[Array, Array]]
) -> Array:
    """Mark the groups that are to be calibrated so. `spreads` gives the variance within strata in V and in all rows.

    Replicates are, unless they were taken for their first reading. True values give a regression that is right for any
    kind of error, so that is kept unless the subset is unlike the other rows and the error is seen to be random. Known
    chances of selection already make a subset like the other rows.
    """
    assert study.measures is not None and study.subset is not None
    patterns = totals.patterns(*study.subset)
    if model.curve or study.measures.selection or study.kind == "Calibration" or not patterns:
        return np.zeros(totals.batch, bool)
    if study.kind == "Replicates":
        return ~_retested(totals, study)
    n, n_all = totals.pooled(patterns).effective_rows, totals.pooled().effective_rows
    inside, in_all = spreads()
    unlike = abs(np.log(inside / in_all)) > UNLIKE_Z * np.sqrt(2 / n)
    unlike |= (absent_terms(totals, patterns=patterns) & ~absent_terms(totals)).any(axis=-1)
    unlike &= n < n_all
    return unlike & _error_is_random(model, totals, study) if unlike.any() else unlike


def _retested(totals: Totals, study: ErrorProne) -> Array:
    """Mark the groups whose rows were repeated for their first reading, which then regresses to the mean.

    Either its mean or its variance in those rows differs from that in all rows, and the later readings' is nearer.
    Their errors are then unlike the others', and it is the regression that carries over.
    """
    assert study.measures is not None and study.measures.gap is not None and study.subset is not None
    pair = [study.entry, study.measures.gap]
    total, subset = totals.pooled(), totals.pooled(totals.patterns(*study.subset))
    variance = total.covariance(pair)[:, 0, 0]
    (first, crossed), (_, of_gap) = subset.covariance(pair).transpose(1, 2, 0)
    mean, gap = subset.products[:, 0, pair].T / subset.weight
    excess = (mean - total.products[:, 0, study.entry] / total.weight) / np.sqrt(variance)
    # The covariance of the readings' difference and sum is the later ones' variance less the first's.
    narrower = -(2 * crossed + of_gap) / np.sqrt(of_gap * (4 * first + 4 * crossed + of_gap))
    by_mean = np.minimum(abs(excess), -np.sign(excess) * gap / np.sqrt(of_gap))
    by_variance = np.minimum((first / variance - 1) / np.sqrt(2), narrower)
    return np.fmax(by_mean, by_variance) > np.maximum(UNLIKE_Z / np.sqrt(subset.effective_rows), LEAST_EXCESS)


def _error_is_random(model: Model, totals: Totals, study: ErrorProne) -> Array:
    """Mark the groups in which a validated error has no clear slope on the true value or on any error-free term."""
    assert study.measures is not None and study.subset is not None
    patterns, entries = totals.patterns(*study.subset), [*model.error_free, study.measures.first]
    constant = diagonal(totals.pooled(patterns).covariance(entries)) <= 0
    absent = np.pad(absent_terms(totals, patterns=patterns)[:, model.error_free], [(0, 0), (0, 1)]) | constant
    absent[:, 0] = False
    fit = Regression(totals, _difference(model, study), model.identity[entries], patterns=patterns, absent=absent)
    p_values = 2 * ndtr(-abs(fit.value) / np.sqrt(diagonal(fit.covariance)))
    n_slopes = (~absent).sum(axis=-1, keepdims=True) - 1
    return fit.usable & ~(p_values * n_slopes < RANDOM_ERROR_ALPHA)[:, 1:].any(axis=-1)


def _difference(model: Model, study: ErrorProne) -> Array:
    """Give d as a variable."""
    assert study.measures is not None
    if study.measures.gap is not None:
        return -model.identity[study.measures.gap]
    return model.identity[study.entry] - model.identity[study.measures.first]


def by_error_variance(inputs: Inputs, study: ErrorProne) -> Array:
    """Mark the batch members whose calibration on a study is that of this module."""
    layout = inputs.totals.layout
    view = layout.views.get(study.subset) if study.subset else None
    if view is None or view.by_variance is None:
        return np.zeros(1, bool)
    total = inputs.totals.pooled()
    return total.products[:, 0, view.by_variance] > total.weight / 2


def calibration(inputs: Inputs, study: ErrorProne) -> tuple[Quantity, tuple[Array, Array]]:
    """Give the coefficients of E[X | t], with shape (..., terms), and the test of `_f_test`."""
    model, totals, leverage = inputs.model, inputs.totals, inputs.totals.layout.leverage
    assert study.measures is not None and leverage is not None
    repeated, one, size = inputs.subset(study, study.least), model.identity[:1], len(model.prone)
    subset = totals.pooled(repeated)

    def in_subset(pattern: Pattern) -> Array:
        return np.array([float(pattern in repeated)])

    def centred(variables: Array) -> Array:
        return variables - variables @ subset.products[:, :, :1] / subset.weight[:, None, None] * one

    fits = [
        inputs.regress(term, inputs.terms, model.terms, absent=inputs.not_covariates, stage=STAGE, within_strata=True)
        for term in inputs.terms[model.prone]
    ]
    residuals = stack([fit.residual(fit.fitted[0]) for fit in fits])
    difference, left = _difference(model, study)[None], one - model.identity[[leverage]]
    first, second = np.divmod(np.arange(size**2), size)
    crossed = Average(totals, centred(residuals), centred(difference), count=in_subset, lost=1, stage=STAGE)
    products = Average(totals, residuals[:, first], residuals[:, second], stage=STAGE)
    left_in_subset, left_in_all = (Average(totals, left, one, count=each, stage=STAGE) for each in (in_subset, None))
    picks = np.eye(model.n_terms)

    def row(at: Values) -> Array:
        cells = at[products] / at[left_in_all]
        covariance = cells.reshape(*cells.shape[:-1], size, size)
        on_terms = picks[model.prone] - stack([at[fit] for fit in fits])
        slopes = solve(covariance, (at[crossed] / at[left_in_subset])[..., None])[..., 0]
        return picks[study.entry] - combine(slopes, on_terms)

    inputs.problems.flag(
        left_in_subset.value[:, 0] * subset.rows < FEWEST_DF - 1e-6,
        f"Too few rows of the subset of {study.name!r} share their stratum with another row, so the error within "
        "strata can't be estimated. Measure more rows, or see AssumedVariance.",
    )
    attenuation = evaluate(row)[:, study.entry]
    inputs.problems.flag(
        attenuation <= 0,
        f"The error in {study.substitute!r} is as large as all its variation within strata, which leaves the true "
        "value none. Check that the measures are of the same thing, or absorb a coarser factor.",
    )
    return row, _f_test(inputs, study, attenuation)


def _f_test(inputs: Inputs, study: ErrorProne, attenuation: Array) -> tuple[Array, Array]:
    """Give F = ν R² / (1 − R²) for the substitute as a predictor of the subset's measure, and ν. Shape (batch,).

    R² is the `attenuation` factor for a true value, and its square for a replicate.
    """
    r_squared = attenuation**study.least
    df = np.maximum(inputs.totals.pooled(inputs.subset(study, study.least)).rows - 2, 1)
    return df * r_squared / (1 - r_squared), df
