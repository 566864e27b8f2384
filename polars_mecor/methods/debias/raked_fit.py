"""The raked fit of each group, and how each row moves it.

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

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polars_mecor.families.glm import TINY
from polars_mecor.families.likelihood import MOST_LEVERAGE
from polars_mecor.methods.debias.rare_levels import FULL_LEVERAGE_GAP
from polars_mecor.methods.debias.true_model import TrueModel
from polars_mecor.methods.debias.weights import Cells, Margins, through
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.newton import Optimum, infinite
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.held import SideBySide


@dataclass(kw_only=True)
class Influence:
    """How rows move a raked fit, in this module's symbols. Shapes are (groups, terms, validated rows) unless stated."""

    unit: Array
    """u: a row's influence on the true fit, for each unit of its raked weight."""
    residual: Array
    """e: the part of u that the margins don't predict."""
    inflation: Array
    """For each row, the allowance for its two leverages: 1 / √((1 − r)(1 − h))."""
    moves: Array
    """How far each row moves the estimate, with HC2's divisors. Their squares sum to the subset's variance."""
    deletions: Array
    """What deleting each row would change, which has the full divisors 1 − r and 1 − h."""
    leverage: Array
    """h: each row's leverage in the true fit."""
    coefficients: Array
    """B plus C, with shape (groups, terms, margins): how the estimate moves with the totals of the margins."""
    through_naive: Array
    """C, with shape (groups, terms, scores): how a row's score moves the estimate by way of the naive fit."""


@dataclass(kw_only=True)
class Subsets:
    """The validated rows of a batch of groups, which are raked and fitted when a result is first asked for.

    Every array leads with an axis for the groups.
    """

    rows: SideBySide
    margins: Margins
    information_roots: Array
    """c, with shape (groups, scores, rows): the derivative of a row's naive score is −c c′."""
    naive_inverse: Array
    """I⁻¹: the inverse of the naive fit's information."""
    totals: Array
    """The totals of the margins in all rows, validated or not."""
    model: TrueModel
    most_df: Array
    """The degrees of freedom to which rare levels limit each term."""
    unestimable: Array
    """Marks the terms that have no estimate, because a rare level has too few validated rows or none."""
    unraked: Array
    """Marks the scores that were left out because raking on them all failed."""

    @property
    def groups(self) -> Array:
        return self.rows.groups

    @cached_property
    def weight(self) -> Array:
        """Each row's raked weight, or NaN if raking failed."""
        return self.margins.rake(self.margins.start, self.totals)

    @property
    def raked(self) -> Array:
        """Mark the groups in which raking succeeded."""
        return np.asarray(~np.isnan(self.weight).any(axis=1))

    @cached_property
    def fit(self) -> Optimum:
        """The fit to the true values with the raked weights."""
        return self.model.fit(self.weight)

    @property
    def fitted(self) -> Array:
        """Mark the fits that can be used. If one has an infinite coefficient, some slope must still be finite."""
        runaway = self.fit.runaway
        no_finite_slope = runaway.any(axis=1) & (runaway | self.model.absent)[:, 1:].all(axis=1)
        return np.asarray(self.fit.stands & ~no_finite_slope)

    @property
    def value(self) -> Array:
        """The coefficients, in the user's units."""
        return self.model.uncentred(self.fit.value)

    def part(self, members: Array) -> "Subsets":
        """Keep some of the groups, by their places in this batch, with any fits that have been made."""
        if len(members) == len(self.groups):
            return self
        rows, margins = self.rows.part(members), self.margins
        at = np.s_[members, ..., : rows.real.shape[1]]
        cells = Cells(margins.cells.of_row[at])
        part = Subsets(
            rows=rows,
            margins=Margins(
                cells, margins.scores[at], margins.start[at], None if margins.only is None else margins.only[members]
            ),
            information_roots=self.information_roots[at],
            totals=np.delete(self.totals[members], np.s_[len(cells) : len(margins.cells)], axis=1),
            model=TrueModel(self.model.inputs, rows, self.model.absent[members]),
            **{name: getattr(self, name)[members] for name in ("naive_inverse", "most_df", "unestimable", "unraked")},
        )
        if "fit" in vars(self):
            part.weight = self.weight[at]
            part.fit = Optimum(**{name: values[members] for name, values in vars(self.fit).items()})
        if "alone" in vars(self):
            part.alone = self.alone.part(members)
        return part

    def marked(self, marks: Array) -> list["Subsets"]:
        """List the `part` that is marked, unless it is empty."""
        return [self.part(np.flatnonzero(marks))] if marks.any() else []

    def without(self, scores: Array) -> "Subsets":
        """Copy the batch, with the scores that are marked by (group, score) left out of the raking."""
        return replace(self, margins=replace(self.margins, scores=self.margins.scores * ~scores[..., None]))

    @cached_property
    def alone(self) -> "Subsets":
        """The batch with no score to rake on, so that each fit is that of the subset by itself."""
        return self.without(np.ones_like(self.unraked))

    def refit(self, counts: Array, totals: Array) -> Array:
        """Rake and fit some resamples of a lone group.

            β* = (the fit with the newly raked weights) + C (T* − T)

        T and T* are the totals of the scores in the sample and the resample. The naive fit is not repeated: C stands in
        for the change that it would make.

        `counts` has shape (resamples, validated rows), and says how often each row is taken. `totals` has shape
        (resamples, margins). β* has shape (resamples, terms), and is NaN on failure.
        """
        # The raked weights are a tilt of the starting ones, so tilting them further reaches the same weights sooner.
        refitted = self.model.fit(self.margins.rake(counts * self.weight, totals), self.fit)
        by_naive_fit = through((totals - self.totals)[:, len(self.margins.cells) :], self.influence.through_naive.mT)
        value = infinite(self.model.uncentred(refitted.value) + by_naive_fit, refitted.runaway & ~self.fit.runaway)
        return np.where(refitted.stands[:, None], value, np.nan)

    @cached_property
    def influence(self) -> Influence:
        """How each row moves the estimate, by the formulas at the top of this module."""
        sampling, raked = self.rows.weight[:, None], self.weight[:, None]
        unit, fit_leverage = self.model.influence(self.weight, self.fit)

        # The log of a weight's growth is exactly a′γ, so the regression that gives B gives γ too, in its last row.
        log_growth = np.log(np.fmax(raked / self.margins.start[:, None], TINY))
        coefficients, residual, raking_leverage = self.margins.regress(np.hstack([unit, log_growth]), self.weight)
        of_scores = slice(len(self.margins.cells), None)
        tilt = coefficients[:, -1:, of_scores]
        coefficients, residual = coefficients[:, :-1], residual[:, :-1]
        through_naive = self._through_naive(coefficients[..., of_scores], residual, tilt)
        coefficients[..., of_scores] += through_naive
        by_naive_fit = matmul(through_naive, self.margins.scores) * sampling

        # A row alone in its cell has no residual. Take its influence as one, which errs on the wide side.
        lone = raking_leverage[:, None] > 1 - FULL_LEVERAGE_GAP
        residual = np.where(lone, unit, residual)
        for_raking = _hc2_factor(np.where(lone, 0, raking_leverage[:, None]))
        for_fit = _hc2_factor(fit_leverage[:, None])
        return Influence(
            unit=unit,
            residual=residual,
            inflation=for_fit * for_raking,
            moves=(sampling * unit + (raked - sampling) * for_raking * residual) * for_fit + by_naive_fit,
            deletions=(sampling * unit + (raked - sampling) * for_raking**2 * residual) * for_fit**2 + by_naive_fit,
            leverage=fit_leverage,
            coefficients=coefficients,
            through_naive=through_naive,
        )

    def _through_naive(self, on_scores: Array, residual: Array, tilt: Array) -> Array:
        """Find C = (B Σ g c c′ − Σ g e (γ′c) c′) I⁻¹ − B. It is 0 for a score that is not raked on.

        `on_scores` is B, which like C has shape (groups, terms, scores). `residual` is e, and `tilt` is γ, with shape
        (groups, 1, scores).
        """
        roots = self.information_roots
        by_row = (matmul(on_scores, roots) - residual * matmul(tilt, roots)) * self.weight[:, None]
        through_naive = matmul(matmul(by_row, roots.mT), self.naive_inverse) - on_scores
        return through_naive * np.asarray(self.margins.scores.any(axis=-1))[:, None]


def one_by_one(batches: Iterable[Subsets], wanted: Array | None = None) -> Iterator[tuple[int, Subsets]]:
    """Give each group's number with a batch of that group alone. `wanted` may mark, among all groups, those to give."""
    for batch in batches:
        for member, number in enumerate(batch.groups.tolist()):
            if wanted is None or wanted[number]:
                yield number, batch.part(np.array([member]))


def _hc2_factor(leverage: Array) -> Array:
    """Give 1 / √(1 − leverage), with the leverage capped so that this stays finite."""
    return (1 - np.minimum(leverage, MOST_LEVERAGE)) ** -0.5
