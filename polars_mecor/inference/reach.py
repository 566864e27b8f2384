"""How far an interval must reach, for errors of a known size that a validation subset happened not to show.

Let another true value in a validated row move some combination of the coefficients by d. The rows with d > 0 could move
it up by Σ d in all, and are worth n = (Σ d)² / Σ d² equal rows (Kish's effective number). If none of n rows shows an
error, up to 3.7 / n of those that they stand for may have one. So a 95% interval reaches up by at least

    3.7 Σ d² / Σ d,

and down likewise. But many rows that barely matter must not vouch for a few that do. So the sums are also taken in each
of some *parts* of the subset, such as the levels of a predictor, and the largest result in any that matters is used.

Each combination has its own d, so the coding of the terms doesn't matter.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np
from scipy.special import ndtri

from polars_mecor.numerics.arrays import BATCH_NUMBERS, Array, pieces
from polars_mecor.numerics.linalg import diagonal, whiten
from polars_mecor.numerics.unthreaded import matmul

UNSEEN_ROWS = -np.log(0.025)
"""The largest mean that a Poisson count of 0 allows, at 95%."""
NORMAL_QUANTILE = ndtri(0.975)
DECISIVE_SHARE = 0.25
"""A part matters to a combination if it holds this share of the rows' Σ d²."""
NEGLIGIBLE_MOVE = 1e-6
"""A move is only rounding if it is less than this share of the largest."""


@dataclass(kw_only=True)
class Moves:
    """What other true values of one variable would do to some groups' coefficients.

    A *change* is one other value in one validated row. They run by value and then by row. Groups with fewer rows are
    padded with zeros.
    """

    groups: Array
    d: Array
    """Shape (scenario, groups, terms, changes)."""
    chance: Array
    """Each change's chance among those of its row, with shape (groups, changes)."""
    parts: Array
    """Marks the rows of each part, with shape (groups, rows, parts). The first part is the whole subset."""
    together: Array
    """For each group, how many rows would be wrong together."""
    power: int = 1
    """With 2, a typical d is √(Σ d⁴ / Σ d²), which lets the rows that matter decide where there are no parts."""
    exhaustive: bool = False
    """Whether the estimate is linear in a yes or no, so that no true values could move it farther than Σ d."""

    @classmethod
    def either_way(cls, groups: Array, d: Array, together: Array, power: int = 1) -> "Moves":
        """Take one move for each row, whose direction is unknown, in a subset that has no parts."""
        chance, parts = np.full((len(groups), 2 * d.shape[-1]), 0.5), np.ones((len(groups), d.shape[-1], 1), bool)
        both = np.concatenate([d, -d], axis=-1)
        return cls(groups=groups, d=both, chance=chance, parts=parts, together=together, power=power)

    def take(self, kept: Array) -> "Moves":
        """Keep the groups that are marked."""
        by_group = {name: getattr(self, name)[kept] for name in ("groups", "chance", "parts", "together")}
        return replace(self, d=self.d[:, kept], **by_group)

    def may_matter(self, covariance: Array) -> Array:
        """Mark the groups in which some combination's floor could be half of its interval.

        By Cauchy and Schwarz, no combination moves by more than √(d′V⁻¹d) standard errors, for the `covariance` V.
        """
        covariance = covariance[:, self.groups]
        root, singular = whiten(covariance, ~self.d.any(axis=-1) & ~(diagonal(covariance) > 0))
        largest = np.linalg.norm(matmul(root, self.d), axis=-2).max(axis=-1)
        return np.asarray((singular | ~(2 * UNSEEN_ROWS * self.together * largest < NORMAL_QUANTILE)).any(axis=0))

    def sides(self, weights: Array) -> tuple[Array, Array]:
        """Give some combinations' typical d and Σ d, with shape (down or up, scenario, groups, combinations)."""
        d = matmul(weights, self.d)
        d *= abs(d) > NEGLIGIBLE_MOVE * abs(d).max(axis=-1, keepdims=True)
        d = np.array([-d, d]).clip(0) ** self.power
        expected = d * self.chance[:, None]
        total, squares = self._by_part(expected), self._by_part(expected * d)
        matters = squares > DECISIVE_SHARE * squares[..., :1]
        return np.where(matters, squares / np.where(matters, total, 1), 0).max(axis=-1) ** (1 / self.power), total[
            ..., 0
        ]

    def _by_part(self, by_change: Array) -> Array:
        """Sum values of shape (..., groups, combinations, changes) in each part."""
        by_row = by_change.reshape(*by_change.shape[:-1], -1, self.parts.shape[1]).sum(axis=-2)
        return matmul(by_row, self.parts)


@dataclass
class Reach:
    """The least that 95% intervals reach: as far as any `moves`, with a `covariance`'s reach added in squares."""

    covariance: Array
    """Shape (scenario, group, terms, terms)."""
    moves: Sequence[Moves] = ()

    @classmethod
    def joined(cls, portions: Sequence["Reach"]) -> "Reach":
        """Join the floors of consecutive runs of groups."""
        starts = accumulate((each.covariance.shape[1] for each in portions), initial=0)
        moves = [
            replace(own, groups=own.groups + at)
            for each, at in zip(portions, starts, strict=False)
            for own in each.moves
        ]
        return cls(np.concatenate([each.covariance for each in portions], axis=1), moves)

    def of_group(self, group: int) -> "Reach":
        """Keep one group, as an axis of length 1."""
        own = [each.take(each.groups == group) for each in self.moves if group in each.groups]
        return Reach(self.covariance[:, group, None], [replace(each, groups=np.zeros(1, np.intp)) for each in own])

    def beside(self, covariance: Array) -> "Reach":
        """Drop the moves that can't matter beside a covariance, so that nothing is kept of an ample subset's rows."""
        kept = [each.take(each.may_matter(covariance)) for each in self.moves]
        return replace(self, moves=[each for each in kept if len(each.groups)])

    def products(self) -> Array:
        """Give matrices with the correlations of what is unseen, shaped like `covariance`."""
        products = self.covariance.copy()
        for each in self.moves:
            products[:, each.groups] += matmul(each.d * each.chance[:, None], each.d.mT)
        return products

    def limits(self, weights: Array) -> tuple[Array, Array]:
        """Give the least and the most that the intervals of some combinations reach.

        The `weights` have shape (combinations, terms), and each result (down or up, scenario, group, combinations).
        """
        variance = np.vecdot(matmul(weights, self.covariance), weights).clip(0)
        least, most = np.zeros((2, *variance.shape)), np.full((2, *variance.shape), np.inf)
        for each in self.moves:
            for part in pieces(len(weights), BATCH_NUMBERS // (2 * each.chance.size)):
                typical, total = each.sides(weights[part])
                at = np.s_[:, :, each.groups, part]
                least[at] = np.fmax(least[at], UNSEEN_ROWS * each.together[:, None] * typical)
                if each.exhaustive:
                    most[at] = total
        return np.minimum(np.sqrt(least**2 + NORMAL_QUANTILE**2 * variance), most), most
