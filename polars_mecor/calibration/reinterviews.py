"""The calibration within fixed effects, from the variance of a random error that a subset shows.

How much of a row's variation within its stratum is error depends on the stratum's size, and on the row's place in it.
So a regression in a subset does not carry over to the other rows, if the subset is one wave, say. The error's
variance does:

    E[X | t] = W − c′ S⁻¹ r,    c = Σ_V r d / Σ_V (1 − ℓ),    S = Σ r r′ / Σ (1 − ℓ)

Here r holds the substitutes' residuals on the error-free terms and fixed effects, and ℓ is a row's leverage on those.
V is the subset, and d is the first reading less the later ones or the true value, centred. So c is the covariance of
this study's error with each study's. Any later readings' errors may have another variance.

A substitute with a systematic error is W = θ X + γ′Z + U, for the error-free terms Z. Then d is what that line leaves
of W in the subset, and E[X | t] = (W − γ′Z − c′ S⁻¹ r) / θ.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from polars_mecor.calibration.random_error import STAGE
from polars_mecor.fitting.components import Average, Regression
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Quantity, Values, evaluate
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import combine, diagonal, join, solve, stack
from polars_mecor.rows.levels import absent_terms
from polars_mecor.rows.model import ErrorProne, Model, Pattern
from polars_mecor.rows.totals import Totals

UNLIKE_Z = 3
"""By how many standard errors a subset must differ from all rows to be taken as unlike them."""
LEAST_EXCESS = 0.05
"""By how many standard deviations retested readings must stand out, and then regress, however many they are."""
RANDOM_ERROR_ALPHA = 0.01
"""The chance that a random error is taken for one that is not."""
BY_REGRESSION, RANDOM, SYSTEMATIC = range(3)
"""How a group is calibrated: by a regression in its subset, or from the variance of one of two kinds of error."""
FEWEST_DF = 1.5
"""The least Σ_V (1 − ℓ), which three rows in strata of two would give."""


def ways_to_calibrate(
    model: Model, totals: Totals, study: ErrorProne, spreads: Callable[[], tuple[Array, Array]], one_each: Array
) -> Array:
    """Say how each group is to be calibrated.

    Replicates give the error's variance, unless they were taken for their first reading. Other measures give a
    regression that is right for any kind of error, so that is kept unless the subset is unlike the other rows. Known
    chances of selection already make it like them. A systematic error's line rests on differences between strata, so
    it serves only for one row of each, which was not chosen for its substitute.

    `spreads` gives the variance within strata in V and in all rows, and `one_each` marks the groups with such a V.
    """
    assert study.measures is not None and study.subset is not None
    patterns, ways = totals.patterns(*study.subset), np.full(totals.batch, BY_REGRESSION)
    if model.curve or study.measures.selection or not patterns:
        return ways
    if study.kind == "Replicates":
        return np.where(_retested(totals, study), ways, RANDOM)
    n, n_all = totals.pooled(patterns).effective_rows, totals.pooled().effective_rows
    inside, in_all = spreads()
    lacks_levels = (absent_terms(totals, patterns=patterns) & ~absent_terms(totals)).any(axis=-1)
    unlike = ((abs(np.log(inside / in_all)) > UNLIKE_Z * np.sqrt(2 / n)) | lacks_levels) & (n < n_all)
    if not unlike.any():
        return ways
    excess, _, least = _standing_out(totals, study)
    one_wave = unlike & one_each & (lacks_levels | (abs(excess) <= least))
    if one_wave.any() and (study.kind == "Validation" or totals.patterns(study.measures.slot, 2)):
        ways[one_wave & np.isfinite(evaluate(_line(model, totals, study))).all(axis=-1)] = SYSTEMATIC
    if study.kind == "Validation":
        ways[unlike & _error_is_random(model, totals, study)] = RANDOM
    return ways


def _standing_out(totals: Totals, study: ErrorProne) -> tuple[Array, Array, Array]:
    """Give the excess of the substitute's mean and of its variance in the subset, and the least excess that counts.

    Each is in standard deviations of one row's contribution, and has the shape (groups,).
    """
    assert study.subset is not None
    total, subset = totals.pooled(), totals.pooled(totals.patterns(*study.subset))
    variance, inside = (each.covariance([study.entry])[:, 0, 0] for each in (total, subset))
    difference = subset.means(study.entry) - total.means(study.entry)
    least = np.maximum(UNLIKE_Z / np.sqrt(subset.effective_rows), LEAST_EXCESS)
    return difference / np.sqrt(variance), (inside / variance - 1) / np.sqrt(2), least


def _retested(totals: Totals, study: ErrorProne) -> Array:
    """Mark the groups whose rows were repeated for their first reading, which then regresses to the mean.

    Either its mean or its variance in those rows differs from that in all rows, and the later readings' is nearer.
    Their errors are then unlike the others', and it is the regression that carries over.
    """
    assert study.measures is not None and study.measures.gap is not None and study.subset is not None
    repeated = totals.patterns(*study.subset)
    subset, (excess, spread, least) = totals.pooled(repeated), _standing_out(totals, study)
    (first, crossed), (_, of_gap) = subset.covariance([study.entry, study.measures.gap]).transpose(1, 2, 0)
    gap = subset.means(study.measures.gap)
    # The covariance of the readings' difference and sum is the later ones' variance less the first's. A mean of several
    # later ones keeps only a share of their error, so it is narrower in any case.
    share = sum(totals.sums[each].weight / (each[study.measures.slot] - 1) for each in repeated) / subset.weight
    narrower = -(2 * crossed + 2 * of_gap / (1 + share)) / np.sqrt(of_gap * (4 * first + 4 * crossed + of_gap))
    by_mean = np.minimum(abs(excess), -np.sign(excess) * gap / np.sqrt(of_gap))
    return np.fmax(by_mean, np.minimum(spread, narrower)) > least


def _on_measure(model: Model, totals: Totals, study: ErrorProne, response: Array, *, later: bool = False) -> Regression:
    """Regress a variable on the error-free terms and then a study's first measure, or else the `later` ones."""
    assert study.measures is not None
    patterns, entries = totals.patterns(study.measures.slot, 1 + later), [*model.error_free, study.measures.first]
    constant = diagonal(totals.pooled(patterns).covariance(entries)) <= 0
    absent = np.pad(absent_terms(totals, patterns=patterns)[:, model.error_free], [(0, 0), (0, 1)]) | constant
    absent[:, 0] = False
    design = model.identity[entries]
    if later:
        design[-1] = study.measures.later(model.identity)
    return Regression(totals, response, design, patterns=patterns, absent=absent, stage=STAGE)


def _error_is_random(model: Model, totals: Totals, study: ErrorProne) -> Array:
    """Mark the groups in which a validated error has no clear slope on the true value or on any error-free term."""
    fit = _on_measure(model, totals, study, _difference(model, study))
    p_values = 2 * ndtr(-abs(fit.value) / np.sqrt(diagonal(fit.covariance)))[:, 1:]
    n_slopes = np.isfinite(p_values).sum(axis=-1, keepdims=True)
    return fit.usable & ~(p_values * n_slopes < RANDOM_ERROR_ALPHA).any(axis=-1)


def _line(model: Model, totals: Totals, study: ErrorProne) -> Quantity:
    """Give γ and then θ, with shape (..., error-free terms + 1). Later replicates are the first one's instrument."""
    assert study.measures is not None
    later = study.kind == "Calibration"
    substitute = _on_measure(model, totals, study, model.identity[study.entry], later=later)
    if not later:
        return lambda at: at[substitute]
    first = _on_measure(model, totals, study, model.identity[study.measures.first], later=True)

    def line(at: Values) -> Array:
        slope = at[substitute][..., -1:] / at[first][..., -1:]
        return join([(at[substitute] - slope * at[first])[..., :-1], slope])

    return line


def _difference(model: Model, study: ErrorProne) -> Array:
    """Give d as a variable, for a random error."""
    assert study.measures is not None
    if study.measures.gap is not None:
        return -model.identity[study.measures.gap]
    return model.identity[study.entry] - model.identity[study.measures.first]


def way(inputs: Inputs, study: ErrorProne) -> Array:
    """Say how each batch member is calibrated on a study."""
    layout = inputs.totals.layout
    view = layout.views.get(study.subset) if study.subset else None
    if view is None or view.by_variance is None:
        return np.full(1, BY_REGRESSION)
    total = inputs.totals.pooled()
    return np.rint(np.nan_to_num(total.means(view.by_variance)))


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
    line, measure = _error_line(inputs, study), model.identity[study.measures.first]
    fitted, left = evaluate(line), one - model.identity[[leverage]]
    difference = _difference(model, study)[None]
    if (systematic := way(inputs, study) == SYSTEMATIC).any():
        on_line = fitted @ model.identity[[*model.error_free, study.measures.first]]
        difference = np.where(systematic[:, None], model.identity[study.entry] - on_line, difference)[:, None]
    first, second = np.divmod(np.arange(size**2), size)
    crossed = Average(totals, centred(residuals), centred(difference), count=in_subset, lost=1, stage=STAGE)
    with_measure = (centred(residuals) @ subset.products @ measure) / subset.weight[:, None]
    products = Average(totals, residuals[:, first], residuals[:, second], stage=STAGE)
    left_in_subset, left_in_all = (Average(totals, left, one, count=each, stage=STAGE) for each in (in_subset, None))
    picks = np.eye(model.n_terms)

    def row(at: Values) -> Array:
        cells = at[products] / at[left_in_all]
        covariance = cells.reshape(*cells.shape[:-1], size, size)
        on_terms = picks[model.prone] - stack([at[fit] for fit in fits])
        gamma, theta = line(at)[..., :-1], line(at)[..., -1:]
        # The second term is 0 at the estimate. It tells the sandwich how θ moves d.
        c = (at[crossed] - (theta - fitted[..., -1:]) * with_measure) / at[left_in_subset]
        slopes = solve(covariance, c[..., None])[..., 0]
        return (picks[study.entry] - gamma @ picks[model.error_free] - combine(slopes, on_terms)) / theta

    inputs.problems.flag(
        left_in_subset.value[:, 0] * subset.rows < FEWEST_DF - 1e-6,
        f"Too few rows of the subset of {study.name!r} share their stratum with another row, so the error within "
        "strata can't be estimated. Measure more rows, or see AssumedVariance.",
    )
    attenuation = evaluate(row)[:, study.entry] * fitted[..., -1]
    inputs.problems.flag(
        attenuation <= 0,
        f"The error in {study.substitute!r} is as large as all its variation within strata, which leaves the true "
        "value none. Check that the measures are of the same thing, or absorb a coarser factor.",
    )
    return row, _f_test(inputs, study, attenuation)


def _error_line(inputs: Inputs, study: ErrorProne) -> Quantity:
    """Give `_line`, or γ = 0 and θ = 1 where the error is random."""
    systematic, random = way(inputs, study) == SYSTEMATIC, np.eye(len(inputs.model.error_free) + 1)[-1:]
    if not systematic.any():
        return lambda at: random
    line = _line(inputs.model, inputs.totals, study)
    return lambda at: np.where(systematic[:, None], line(at), random)


def _f_test(inputs: Inputs, study: ErrorProne, attenuation: Array) -> tuple[Array, Array]:
    """Give F = ν R² / (1 − R²) for the substitute as a predictor of the subset's measure, and ν. Shape (batch,).

    R² is the `attenuation` factor for a true value, and its square for a replicate.
    """
    r_squared = attenuation**study.least
    df = np.maximum(inputs.totals.pooled(inputs.subset(study, study.least)).rows - 2, 1)
    return df * r_squared / (1 - r_squared), df
