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

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import combine, join
from polars_mecor.core.estimators.likelihood.rows import RowFit, placed
from polars_mecor.core.families.glm import Glm
from polars_mecor.core.scan.tiles import Tile

NEVER = 1e-300
SUREST = 14.0
RESTRAINT = 1e-6
"""A row pays this times the square of any log odds of x beyond `SUREST`, a chance of about one in a million. So where
x is never or always yes, P(x | Z) stops there, and the coefficients have the limit that they would have without it."""


@dataclass(frozen=True, kw_only=True)
class Recording:
    """One scenario's accuracy. Each chance is a variable, as it may be a constant or an entry of z."""

    entry: int
    sensitivity: Array
    specificity: Array
    origin: Array

    def _read(self, tile: Tile) -> tuple[Array, Array, Array]:
        yes = tile.z[:, self.entry] + tile.own(self.origin)[:, self.entry, None] > 0.5
        return yes, self.sensitivity @ tile.z, self.specificity @ tile.z

    def unbiased(self, tile: Tile) -> Array:
        """X*."""
        yes, sensitivity, specificity = self._read(tile)
        return (yes + specificity - 1) / (sensitivity + specificity - 1)

    def __call__(self, tile: Tile) -> tuple[Array, Array]:
        """log P(W | x), for x of 0 and of 1."""
        yes, sensitivity, specificity = self._read(tile)
        chances = np.where(yes, 1 - specificity, specificity), np.where(yes, sensitivity, 1 - sensitivity)
        return np.log(np.maximum(chances[0], NEVER)), np.log(np.maximum(chances[1], NEVER))


def _mixed(if_no: Array, if_yes: Array, logit: Array) -> tuple[Array, Array, Array]:
    """From the log-likelihood at each x and the log odds of a yes: their mixture's, then the chances of yes and no."""
    odds = if_yes - if_no + logit
    log_likelihood = np.logaddexp(if_no, if_yes + logit) - np.logaddexp(0, logit)
    return log_likelihood, expit(odds), expit(-odds)


@dataclass(frozen=True, kw_only=True)
class OutcomeRows:
    recording: Recording

    def __call__(self, tile: Tile, value: Array, offset: Array | float) -> RowFit:
        x = tile.z[:, : value.shape[-1]]
        logit = combine(value, x) + offset
        log_likelihood, yes, no = _mixed(*self.recording(tile), logit)
        chance, against = expit(logit), expit(-logit)
        return RowFit((log_likelihood, [yes * against - no * chance], [[yes * no - chance * against]]), [x], [1.0])


@dataclass(frozen=True, kw_only=True)
class Terms:
    """The model's terms at each x. The parameters start with their coefficients."""

    outcome: int
    own: list[int]
    """The covariate's term, then its interactions."""
    modifiers: list[int]
    """For each, the entry of its other factor."""
    origin: Array

    def __call__(self, tile: Tile, size: int) -> list[Array]:
        """The gradients of two indices: the linear predictor at x = 0, and what x adds to it."""
        base = placed(tile, size, slice(self.outcome), tile.z[:, : self.outcome])
        base[:, self.own] = 0
        modifiers = tile.z[:, self.modifiers] + tile.own(self.origin)[:, self.modifiers, None]
        return [base, placed(tile, size, self.own, modifiers)]

    def known(self, family: Glm, tile: Tile, predictor: Array, effect: Array) -> list[tuple[Array, Array, Array]]:
        """At each x: the log-likelihood, the residual and the variance."""
        return [family.row_likelihood(tile.z[:, self.outcome], predictor + x * effect) for x in (0, 1)]


@dataclass(frozen=True, kw_only=True)
class CorrectedRows:
    recording: Recording
    terms: Terms
    family: Glm
    variance: Array
    """For each batch member, the scale of the outcome's squared residuals. It moves no maximum."""

    def __call__(self, tile: Tile, value: Array, offset: Array | float) -> RowFit:
        gradients, variance = self.terms(tile, value.shape[-1]), tile.own(self.variance)[:, None]
        predictor, effect = (combine(value, each) for each in gradients)
        (h0, r0, v0), (h1, r1, v1) = self.terms.known(self.family, tile, predictor + offset, effect)
        yes = self.recording.unbiased(tile) / variance
        no, curve = 1 / variance - yes, -yes * v1
        slopes = no * h0 + yes * h1, [no * r0 + yes * r1, yes * r1], [[curve - no * v0, curve], [curve, curve]]
        return RowFit(slopes, gradients, [variance, variance])


@dataclass(frozen=True, kw_only=True)
class CovariateRows:
    """The parameters are the coefficients, then those of P(x | Z). The third index is the log odds of x."""

    recording: Recording
    terms: Terms
    family: Glm
    given: list[int]
    strata: Array
    """P(x | Z) has the terms `given`, then a term for each of these values of the entry `stratum`."""
    stratum: int | None

    def _gradients(self, tile: Tile, size: int) -> list[Array]:
        given = tile.z[:, self.given]
        if self.stratum is not None:
            given = join([given, tile.z[:, self.stratum, None] == self.strata[:, None]], axis=-2)
        return [*self.terms(tile, size), placed(tile, size, slice(self.terms.outcome, size), given)]

    def __call__(self, tile: Tile, value: Array, offset: Array | float) -> RowFit:
        gradients = self._gradients(tile, value.shape[-1])
        predictor, effect, logit = (combine(value, each) for each in gradients)
        (h0, r0, v0), (h1, r1, v1) = self.terms.known(self.family, tile, predictor + offset, effect)
        if_no, if_yes = self.recording(tile)
        log_likelihood, yes, no = _mixed(h0 + if_no, h1 + if_yes, logit)
        chance, against, zero = expit(logit), expit(-logit), np.zeros_like(yes)
        beyond = logit - np.clip(logit, -SUREST, SUREST)
        first = [no * r0 + yes * r1, yes * r1, yes * against - no * chance - 2 * RESTRAINT * beyond]
        gaps = [r1 - r0, r1, 1.0]
        curve = [
            [-no * v0 - yes * v1],
            [-yes * v1] * 2,
            [zero, zero, -chance * against - 2 * RESTRAINT * (beyond != 0)],
        ]
        lower = [[cell + yes * no * gaps[m] * gaps[n] for n, cell in enumerate(row)] for m, row in enumerate(curve)]
        second = [[lower[max(m, n)][min(m, n)] for n in range(3)] for m in range(3)]
        return RowFit((log_likelihood - RESTRAINT * beyond**2, first, second), gradients, [1.0, 1.0, 1.0])

    def products(self, tile: Tile, value: Array) -> Array:
        """For each pane: the cross-products of the terms that P(x | Z) expects, then those of their two parts."""
        *parts, given = self._gradients(tile, value.shape[-1])
        base, added = (each[:, : self.terms.outcome] for each in parts)
        weight, chance = tile.real_weight[:, None], expit(combine(value, given))[:, None]
        expected = sum(
            (each * weight * share) @ each.mT for each, share in [(base, 1 - chance), (base + added, chance)]
        )
        return np.stack([expected, sum((each * weight) @ each.mT for each in (base, added))], axis=1)
