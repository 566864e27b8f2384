"""One group's raked fit, and how each row moves it.

Let a row have sampling weight w and margins a and, if it is validated, raked weight g and an influence u on the true
fit for each unit of that weight. Regress u on a in the subset, with coefficients B and residuals e. Deleting a row
takes w a from the totals and any g a from the subset, and raking makes good the difference, so the estimate moves by

    w B a                                     for a row that isn't validated,
    (w u + (g − w) e / (1 − r)) / (1 − h)     for one that is,

where r is its leverage in that regression and h its leverage in the true fit. Summing the squares of these would
be the jackknife, which counts leverage twice: with 100 validated rows its standard errors are a tenth too large. So the
divisors are √(1 − r) and √(1 − h), as in HC2.

Every row also moves the naive fit, by I⁻¹ w s for its score s, and so all the other scores. That adds w C s, with

    C = (B Σ g c c′ − Σ g e (γ′c) c′) I⁻¹ − B,

where −c c′ is the derivative of a row's score, γ is the tilt of the weights, and B is now just the scores' part.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.estimators.raking.truth import TrueModel
from polars_mecor.core.estimators.raking.weights import Margins
from polars_mecor.core.families.glm import TINY
from polars_mecor.core.families.likelihood import MOST_LEVERAGE
from polars_mecor.core.optimise.optimum import Optimum, infinite
from polars_mecor.core.scan.held import HeldSample


@dataclass(kw_only=True)
class Influence:
    """Arrays have shape (terms, validated rows)."""

    unit: Array
    """u."""
    residual: Array
    """e."""
    stretch: Array
    """For each row, 1 / √((1 − r)(1 − h))."""
    moves: Array
    deletions: Array
    """As `moves`, with the full divisors: what deleting each row would change."""
    leverage: Array
    coefficients: Array
    """B plus C, with shape (terms, margins)."""
    through_naive: Array
    """C, with shape (terms, scores)."""


@dataclass(kw_only=True)
class Group:
    rows: HeldSample
    """The validated ones."""
    cells: Array
    """The sample's number for each cell that the group has."""
    margins: Margins
    slopes: Array
    """c."""
    inverse: Array
    """I⁻¹."""
    totals: Array
    """Of the margins, in all rows."""
    model: TrueModel
    sparse: Array | bool = False
    """Marks the terms of levels with too few validated rows to be raked on, or to have an interval."""

    @cached_property
    def weight(self) -> Array:
        """NaN if raking failed."""
        return self.margins.rake(self.margins.start[None], self.totals[None])[0]

    @cached_property
    def fit(self) -> Optimum:
        return self.model.fit(self.weight[None])

    @property
    def fitted(self) -> bool:
        runaway = self.fit.runaway[0]
        return bool(self.fit.stands[0] and not (runaway.any() and (runaway | self.model.absent)[1:].all()))

    @property
    def value(self) -> Array:
        return self.model.uncentred(self.fit.value[0])

    def without(self, scores: Array) -> "Group":
        """With some scores left out of the raking."""
        return replace(self, margins=replace(self.margins, scores=self.margins.scores * ~scores[:, None]))

    def alone(self) -> "Group":
        """The fit to the subset by itself."""
        return self.without(np.ones(len(self.slopes), bool))

    def refit(self, counts: Array, totals: Array) -> Array:
        """With each validated row taken so many times, and other totals: shape (batch, terms), or NaN on failure."""
        # The raked weights are a tilt of the starting ones, so tilting them further reaches the same weights sooner.
        found = self.model.fit(self.margins.rake(counts * self.weight, totals), self.fit)
        moved = (totals - self.totals)[:, len(self.cells) :] @ self.influence.through_naive.T
        value = infinite(self.model.uncentred(found.value) + moved, found.runaway & ~self.fit.runaway)
        return np.where(found.stands[:, None], value, np.nan)

    @cached_property
    def influence(self) -> Influence:
        own, raked = self.rows.weight, self.weight
        unit, leverage = self.model.influence(raked, self.fit)
        tilted = np.log(np.maximum(raked / self.margins.start, TINY))
        coefficients, residual, held = self.margins.regress(np.vstack([unit, tilted]), raked)
        scores = slice(len(self.cells), None)
        coefficients, tilt, residual = coefficients[:-1], coefficients[-1, scores], residual[:-1]
        carried = (coefficients[:, scores] @ self.slopes - residual * (tilt @ self.slopes)) * raked
        through_naive = carried @ self.slopes.T @ self.inverse - coefficients[:, scores]
        through_naive *= self.margins.scores.any(axis=1)
        coefficients[:, scores] += through_naive
        # A row alone in its cell has no residual. Take its influence as one, which errs on the wide side.
        lone = held > 1 - 1e-8
        residual, held = np.where(lone, unit, residual), np.where(lone, 0, held)
        fitting, raking = ((1 - np.minimum(each, MOST_LEVERAGE)) ** -0.5 for each in (leverage, held))
        by_naive_fit = through_naive @ self.margins.scores * own
        return Influence(
            unit=unit,
            residual=residual,
            stretch=fitting * raking,
            moves=(own * unit + (raked - own) * raking * residual) * fitting + by_naive_fit,
            deletions=(own * unit + (raked - own) * raking**2 * residual) * fitting**2 + by_naive_fit,
            leverage=leverage,
            coefficients=coefficients,
            through_naive=through_naive,
        )
