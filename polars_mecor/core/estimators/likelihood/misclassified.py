"""The likelihood of a yes or no, X, that is recorded as W with known sensitivity and specificity.

As a covariate, a row gives Σₓ f(y | x, Z) P(x | Z) P(W | x), where P(x | Z) is a logistic model in the error-free
terms, fitted together with the outcome's (Lyles and Lin 2010). As the outcome it gives Σₓ P(x | Z) P(W | x), and
P(x | Z) is the model itself (Magder and Hughes 1997). By Louis's (1982) identity, the score is the mean over x of the
scores that knowing x would give, and the second derivative is their mean plus the scores' variance.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import combine, join
from polars_mecor.core.estimators.likelihood.averages import Slopes
from polars_mecor.core.estimators.likelihood.rows import RowFit, placed
from polars_mecor.core.families.links import Link
from polars_mecor.core.scan.tiles import Tile

NEVER = 1e-300


@dataclass(frozen=True, kw_only=True)
class Recording:
    """One scenario's accuracy. Each chance is a variable, as it may be a constant or an entry of z."""

    entry: int
    sensitivity: Array
    specificity: Array
    origin: Array

    def __call__(self, tile: Tile) -> tuple[Array, Array]:
        """log P(W | x), for x of 0 and of 1."""
        yes = tile.z[:, self.entry] + tile.own(self.origin)[:, self.entry, None] > 0.5
        sensitivity, specificity = self.sensitivity @ tile.z, self.specificity @ tile.z
        chances = np.where(yes, 1 - specificity, specificity), np.where(yes, sensitivity, 1 - sensitivity)
        return np.log(np.maximum(chances[0], NEVER)), np.log(np.maximum(chances[1], NEVER))


def _mixed(if_no: Array, if_yes: Array, logit: Array) -> tuple[Array, Array, Array]:
    """From the log-likelihood at each x and the log odds of a yes: their mixture's, then the chances of yes and no."""
    odds = if_yes - if_no + logit
    height = np.logaddexp(if_no, if_yes + logit) - np.logaddexp(0, logit)
    return height, expit(odds), expit(-odds)


@dataclass(frozen=True, kw_only=True)
class OutcomeRows:
    recording: Recording

    def __call__(self, tile: Tile, value: Array, offset: Array | float) -> RowFit:
        x = tile.z[:, : value.shape[-1]]
        logit = combine(value, x) + offset
        height, yes, no = _mixed(*self.recording(tile), logit)
        chance, against = expit(logit), expit(-logit)
        return RowFit((height, [yes * against - no * chance], [[yes * no - chance * against]]), [x], [1.0])


@dataclass(frozen=True, kw_only=True)
class CovariateRows:
    """The parameters are the coefficients, those of P(x | Z), and in a linear model the log of the residual variance.

    The indices are the linear predictor at x = 0, what x adds to it, the log odds of x, and that logarithm.
    """

    recording: Recording
    link: Link | None
    outcome: int
    terms: list[int]
    """The covariate's own, then its interactions."""
    modifiers: list[int]
    """For each, the entry of its other factor."""
    given: list[int]
    strata: Array
    """P(x | Z) has the terms `given`, then a term for each of these values of the entry `stratum`."""
    stratum: int | None

    def _known(self, outcome: Array, predictor: Array, value: Array) -> Slopes:
        """If x were known. The indices are the linear predictor and, in a linear model, the log variance."""
        if self.link is not None:
            height, residual, variance = self.link.at(outcome, predictor)
            return height, [residual], [[-variance]]
        precision = np.broadcast_to(np.exp(-value[:, -1:]), predictor.shape)
        slope = (outcome - predictor) * precision
        half = slope * (outcome - predictor) / 2
        return -half - value[:, -1:] / 2, [slope, half - 0.5], [[-precision, -slope], [-slope, -half]]

    def __call__(self, tile: Tile, value: Array, offset: Array | float) -> RowFit:
        z, k, size = tile.z, self.outcome, value.shape[-1]
        origin = tile.own(self.recording.origin)[..., None]
        base = placed(tile, size, slice(k), z[:, :k])
        base[:, self.terms] = 0
        given = z[:, self.given]
        if self.stratum is not None:
            given = join([given, z[:, self.stratum, None] == self.strata[:, None]], axis=-2)
        gradients = [
            base,
            placed(tile, size, self.terms, z[:, self.modifiers] + origin[:, self.modifiers]),
            placed(tile, size, slice(k, k + given.shape[1]), given),
        ]
        predictor, effect, logit = (combine(value, each) for each in gradients)
        (h0, r0, c0), (h1, r1, c1) = (self._known(z[:, k], predictor + offset + x * effect, value) for x in (0, 1))
        if_no, if_yes = self.recording(tile)
        height, yes, no = _mixed(h0 + if_no, h1 + if_yes, logit)
        chance, against = expit(logit), expit(-logit)

        def mean(at_no: Array, at_yes: Array) -> Array:
            return no * at_no + yes * at_yes

        zero = np.zeros_like(yes)
        first = [mean(r0[0], r1[0]), yes * r1[0], yes * against - no * chance]
        gaps = [r1[0] - r0[0], r1[0], 1.0]
        curve = [[mean(c0[0][0], c1[0][0])], [yes * c1[0][0]] * 2, [zero, zero, -chance * against]]
        units: list[Array | float] = [1.0, 1.0, 1.0]
        if self.link is None:
            gradients.append(placed(tile, size, [-1], 1))
            first.append(mean(r0[1], r1[1]))
            gaps.append(r1[1] - r0[1])
            curve.append([mean(c0[0][1], c1[0][1]), yes * c1[0][1], zero, mean(c0[1][1], c1[1][1])])
            units = [np.exp(value[:, -1:])] * 2 + [1.0, 1.0]
        lower = [[cell + yes * no * gaps[m] * gaps[n] for n, cell in enumerate(row)] for m, row in enumerate(curve)]
        second = [[lower[max(m, n)][min(m, n)] for n in range(len(first))] for m in range(len(first))]
        return RowFit((height, first, second), gradients, units)
