"""The likelihood of a yes or no, X, that is recorded as W with known sensitivity and specificity.

As a covariate of a logistic or Cox model, a row gives Σₓ f(y | x, Z) P(x | Z) P(W | x), where P(x | Z) is a logistic
model in the error-free terms, fitted together with the outcome's (Lyles and Lin 2010). As the outcome it gives
Σₓ P(x | Z) P(W | x), and P(x | Z) is the model itself (Magder and Hughes 1997). By Louis's (1982) identity, the score
is the mean over x of the scores that knowing x would give, and the second derivative is their mean plus the scores'
variance.

A mixture of linear or Poisson models would take skewed residuals, or counts that vary too much, for the two values of
x. Those families use a corrected score instead (Nakamura 1990). X* = (W + sp − 1) / (se + sp − 1) has the mean X,
whatever the outcome, so (1 − X*) log f(y | 0, Z) + X* log f(y | 1, Z) has the mean of the true log-likelihood. Its
maximum needs only the outcome's mean to be right, and no P(x | Z).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import expit

from polars_mecor.families.glm import Glm
from polars_mecor.methods.mle.averages import RowDerivatives
from polars_mecor.methods.mle.rows import RowFit, placed
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import combine, join
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.tiles import Tile

NEVER = 1e-300
"""Stands for a chance of 0, so that its log is finite."""
SUREST = 14.0
RESTRAINT = 1e-6
"""A row pays this times the square of any log odds of x beyond `SUREST`, a chance of about one in a million. So where
x is never or always yes, P(x | Z) stops there, and the coefficients have the limit that they would have without it."""


@dataclass(frozen=True, kw_only=True)
class Recording:
    """One scenario's accuracy. Each chance is a variable for each batch member: a constant, or an entry of z."""

    entry: int
    sensitivity: Array
    specificity: Array
    origin: Array

    def _read(self, tile: Tile) -> tuple[Array, Array, Array]:
        """Give each row's record W, its sensitivity and its specificity."""
        yes = tile.z[:, self.entry] + tile.for_panes(self.origin)[:, self.entry, None] > 0.5
        return yes, combine(tile.for_panes(self.sensitivity), tile.z), combine(tile.for_panes(self.specificity), tile.z)

    def unbiased(self, tile: Tile) -> Array:
        """Give each row's X* = (W + sp − 1) / (se + sp − 1), whose mean is the true X."""
        yes, sensitivity, specificity = self._read(tile)
        return (yes + specificity - 1) / (sensitivity + specificity - 1)

    def unbiased_slopes(self, tile: Tile) -> list[Array]:
        """Give the derivatives of each row's X* in the sensitivity and in the specificity."""
        _, sensitivity, specificity = self._read(tile)
        unbiased = self.unbiased(tile)
        return [-unbiased / (sensitivity + specificity - 1), (1 - unbiased) / (sensitivity + specificity - 1)]

    def _chances(self, tile: Tile) -> tuple[Array, Array]:
        """Give each row's P(W | x), for x of 0 and of 1."""
        yes, sensitivity, specificity = self._read(tile)
        if_no = np.where(yes, 1 - specificity, specificity)
        if_yes = np.where(yes, sensitivity, 1 - sensitivity)
        return np.maximum(if_no, NEVER), np.maximum(if_yes, NEVER)

    def log_chances(self, tile: Tile) -> tuple[Array, Array]:
        """Give each row's log P(W | x), for x of 0 and of 1."""
        if_no, if_yes = self._chances(tile)
        return np.log(if_no), np.log(if_yes)

    def posterior_slopes(self, tile: Tile, yes: Array, no: Array) -> list[Array]:
        """Give the derivatives of each row's posterior chance `yes` in the sensitivity and in the specificity.

        At an accuracy of 1 they are still right, as `NEVER` is then a factor of both the top and the bottom.
        """
        if_no, if_yes = self._chances(tile)
        signed_variance = np.where(self._read(tile)[0], 1, -1) * yes * no
        return [signed_variance / if_yes, signed_variance / if_no]


@dataclass
class _RecordedFit(RowFit):
    """Rows whose score is a weighted mean of the scores at x = 0 and x = 1. The accuracy moves only the weight."""

    gaps: list[Array]
    """Each index's score at x = 1 less that at x = 0."""
    weight_slopes: Callable[[], list[Array]]
    """Gives the derivatives of the weight of x = 1, in the sensitivity and in the specificity."""

    def sensitivity(self, weight: Array) -> Array:
        """Give how each pane's gradient moves with the sensitivity, and with the specificity."""
        return matmul(self._combined(self.gaps), np.stack([slope * weight for slope in self.weight_slopes()], axis=-1))


def _mixed(if_no: Array, if_yes: Array, logit: Array) -> tuple[Array, Array, Array]:
    """Mix the log-likelihoods at each x, given the prior log odds of a yes.

    Give the mixture's log-likelihood, and then the posterior chances of yes and of no.
    """
    posterior_logit = if_yes - if_no + logit
    log_likelihood = np.logaddexp(if_no, if_yes + logit) - np.logaddexp(0, logit)
    return log_likelihood, expit(posterior_logit), expit(-posterior_logit)


def _louis(mean_second: list[list[Array]], gaps: list[Array], variance_of_x: Array) -> list[list[Array]]:
    """Give a mixture's second derivatives by Louis's identity: their mean over x, plus the variance of the scores.

    `mean_second` is the lower triangle of that mean. `gaps` holds each index's score at x = 1 less that at x = 0.
    """
    lower = [
        [cell + variance_of_x * gaps[m] * gaps[n] for n, cell in enumerate(row)] for m, row in enumerate(mean_second)
    ]
    return [[lower[max(m, n)][min(m, n)] for n in range(len(gaps))] for m in range(len(gaps))]


@dataclass(frozen=True, kw_only=True)
class OutcomeRows:
    """The likelihood of a logistic model's row whose outcome is misclassified. Its one index is the log odds."""

    recording: Recording

    def __call__(self, tile: Tile, value: Array, offset: Array | float) -> RowFit:
        x = tile.z[:, : value.shape[-1]]
        logit = combine(value, x) + offset
        log_likelihood, yes, no = _mixed(*self.recording.log_chances(tile), logit)
        prior_yes, prior_no = expit(logit), expit(-logit)
        first = yes * prior_no - no * prior_yes
        second = yes * no - prior_yes * prior_no
        slopes = partial(self.recording.posterior_slopes, tile, yes, no)
        return _RecordedFit(
            RowDerivatives(log_likelihood, [first], [[second]]), [x], [1.0], [np.ones_like(yes)], slopes
        )


@dataclass(frozen=True, kw_only=True)
class Terms:
    """The model's terms at each x. The parameters start with their coefficients."""

    n_terms: int
    outcome: int
    prone: list[int]
    """The covariate's term, then its interactions."""
    modifiers: list[int]
    """For each of those, the entry of its other factor."""
    origin: Array

    def gradients(self, tile: Tile, n_parameters: int) -> list[Array]:
        """Give the gradients of two indices: the linear predictor at x = 0, and what x adds to it."""
        base = placed(tile, n_parameters, slice(self.n_terms), tile.z[:, : self.n_terms])
        base[:, self.prone] = 0
        modifiers = tile.z[:, self.modifiers] + tile.for_panes(self.origin)[:, self.modifiers, None]
        return [base, placed(tile, n_parameters, self.prone, modifiers)]

    def given_x(self, family: Glm, tile: Tile, predictor: Array, effect: Array) -> list[tuple[Array, Array, Array]]:
        """Give the outcome's log-likelihood l, residual r and variance v, for x of 0 and of 1."""
        return [family.row_likelihood(tile.z[:, self.outcome], predictor + x * effect) for x in (0, 1)]


@dataclass(frozen=True, kw_only=True)
class CorrectedRows:
    """The corrected log-likelihood of a linear or Poisson model's row with a misclassified covariate."""

    recording: Recording
    terms: Terms
    family: Glm
    variance: Array
    """For each batch member, the scale of the outcome's squared residuals. It moves no maximum."""

    def __call__(self, tile: Tile, value: Array, offset: Array | float) -> RowFit:
        gradients = self.terms.gradients(tile, value.shape[-1])
        predictor, effect = (combine(value, gradient) for gradient in gradients)
        (l0, r0, v0), (l1, r1, v1) = self.terms.given_x(self.family, tile, predictor + offset, effect)
        variance = tile.for_panes(self.variance)[:, None]
        # The weights of the two values of x are X* and 1 − X*, over the variance.
        yes = self.recording.unbiased(tile) / variance
        no = 1 / variance - yes
        first = [no * r0 + yes * r1, yes * r1]
        curvature = -yes * v1
        second = [[curvature - no * v0, curvature], [curvature, curvature]]
        derivatives = RowDerivatives(no * l0 + yes * l1, first, second)
        gaps, slopes = [(r1 - r0) / variance, r1 / variance], partial(self.recording.unbiased_slopes, tile)
        return _RecordedFit(derivatives, gradients, [variance, variance], gaps, slopes)


@dataclass(frozen=True, kw_only=True)
class CovariateRows:
    """The likelihood of a logistic or Cox model's row with a misclassified covariate: a mixture over x.

    The parameters are the coefficients, then those of P(x | Z). The third index is the log odds of x.
    """

    recording: Recording
    terms: Terms
    family: Glm
    given: list[int]
    strata: Array
    """P(x | Z) has the terms `given`, then a term for each of these values of the entry `stratum`."""
    stratum: int | None

    def _gradients(self, tile: Tile, n_parameters: int) -> list[Array]:
        """Give the gradients of the two indices of `Terms`, and then that of the log odds of x."""
        given = tile.z[:, self.given]
        if self.stratum is not None:
            given = join([given, tile.z[:, self.stratum, None] == self.strata[:, None]], axis=-2)
        of_logit = placed(tile, n_parameters, slice(self.terms.n_terms, n_parameters), given)
        return [*self.terms.gradients(tile, n_parameters), of_logit]

    def __call__(self, tile: Tile, value: Array, offset: Array | float) -> RowFit:
        gradients = self._gradients(tile, value.shape[-1])
        predictor, effect, logit = (combine(value, gradient) for gradient in gradients)
        (l0, r0, v0), (l1, r1, v1) = self.terms.given_x(self.family, tile, predictor + offset, effect)
        if_no, if_yes = self.recording.log_chances(tile)
        log_likelihood, yes, no = _mixed(l0 + if_no, l1 + if_yes, logit)
        prior_yes, prior_no = expit(logit), expit(-logit)
        excess = logit - np.clip(logit, -SUREST, SUREST)

        first = [no * r0 + yes * r1, yes * r1, yes * prior_no - no * prior_yes - 2 * RESTRAINT * excess]
        in_effect, zero = -yes * v1, np.zeros_like(yes)
        mean_second = [
            [-no * v0 - yes * v1],
            [in_effect, in_effect],
            [zero, zero, -prior_yes * prior_no - 2 * RESTRAINT * (excess != 0)],
        ]
        gaps = [r1 - r0, r1, np.ones_like(yes)]
        derivatives = RowDerivatives(log_likelihood - RESTRAINT * excess**2, first, _louis(mean_second, gaps, yes * no))
        slopes = partial(self.recording.posterior_slopes, tile, yes, no)
        return _RecordedFit(derivatives, gradients, [1.0, 1.0, 1.0], gaps, slopes)

    def products(self, tile: Tile, value: Array) -> Array:
        """Give two cross-products of the terms in each pane, whose ratio shows if P(x | Z) leaves a term no variation.

        The first is what P(x | Z) expects. The second adds up those of the terms at x = 0 and of what x adds to them.
        """
        base, added, of_logit = self._gradients(tile, value.shape[-1])
        base, added = base[:, : self.terms.n_terms], added[:, : self.terms.n_terms]
        weight = tile.real_weight[:, None]
        chance = expit(combine(value, of_logit))[:, None]
        if_yes = base + added
        expected = matmul(base * weight * (1 - chance), base.mT) + matmul(if_yes * weight * chance, if_yes.mT)
        return np.stack([expected, matmul(base * weight, base.mT) + matmul(added * weight, added.mT)], axis=1)
