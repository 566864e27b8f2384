"""An assumed sensitivity and specificity, and whether the data allow them.

If a share π of some rows are truly yes, the share recorded so is p = se π + (1 − sp)(1 − π). So p must lie between
1 − sp and se, in every part of the data that the model tells apart.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import betainc

from polars_mecor.errors import FragileEstimateWarning
from polars_mecor.fitting.components import Average, Regression
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Quantity, Values
from polars_mecor.inference.accuracy import estimated_accuracy
from polars_mecor.inference.variance import Variance
from polars_mecor.methods.mle.fieller import RatioVariance
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, combine, dot
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.sample import Scan
from polars_mecor.rows.tiles import Tile

CONTRADICTION_ALPHA = 0.0005
"""A part of the data contradicts the accuracy if its count has less than this chance."""
EMPTY_LEVEL_ALPHA = 0.01
"""A level may have no true yes, or no true no, if mistakes alone would give its count with more than this chance."""
SHARE_TOLERANCE = 1e-12
"""Shares and chances that differ by less than this are taken as equal."""
ZERO_CHANCE = 1e-300
"""Stands for a chance of 0, so that its log is finite."""


@dataclass(frozen=True, kw_only=True)
class Recording:
    """One scenario's accuracy. Each chance is held as loadings, since it may be a constant or differ between rows.

    The methods take a block of rows, and give arrays of shape (sub-blocks, rows). W is the record and X the truth, and
    se and sp are the sensitivity and the specificity.
    """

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
        """Give ∂X* / ∂se = −X* / (se + sp − 1) and ∂X* / ∂sp = (1 − X*) / (se + sp − 1), for each row."""
        _, sensitivity, specificity = self._read(tile)
        unbiased = self.unbiased(tile)
        return [-unbiased / (sensitivity + specificity - 1), (1 - unbiased) / (sensitivity + specificity - 1)]

    def _chances(self, tile: Tile) -> tuple[Array, Array]:
        """Give each row's P(W | x), for x of 0 and of 1."""
        yes, sensitivity, specificity = self._read(tile)
        if_no = np.where(yes, 1 - specificity, specificity)
        if_yes = np.where(yes, sensitivity, 1 - sensitivity)
        return np.maximum(if_no, ZERO_CHANCE), np.maximum(if_yes, ZERO_CHANCE)

    def log_chances(self, tile: Tile) -> tuple[Array, Array]:
        """Give each row's log P(W | x), for x of 0 and of 1."""
        if_no, if_yes = self._chances(tile)
        return np.log(if_no), np.log(if_yes)

    def posterior_slopes(self, tile: Tile, yes: Array, no: Array) -> list[Array]:
        """Give the derivatives of each row's posterior chance q = `yes` in the sensitivity and in the specificity.

            ∂q / ∂se = ± q (1 − q) / P(W | 1),    ∂q / ∂sp = ± q (1 − q) / P(W | 0),    with + where W is yes.

        At an accuracy of 1 they are still right, as `ZERO_CHANCE` is then a factor of both the top and the bottom.
        """
        if_no, if_yes = self._chances(tile)
        signed_variance = np.where(self._read(tile)[0], 1, -1) * yes * no
        return [signed_variance / if_yes, signed_variance / if_no]


class _RowsWith(NamedTuple):
    """A part of the data that the model tells apart, such as the rows with one level of a factor."""

    words: str
    indicator: Array
    """The loadings of the variable that is 1 in its rows."""
    size: Array
    """Its share of each group's weight."""
    share: Array
    """The share of it that is recorded as yes. This and the two means below have shape (scenario, batch)."""
    sensitivity: Array
    specificity: Array

    def yes_and_no(self) -> list[tuple[Array, Array]]:
        """Give, for yes and then for no, the share recorded so and the share that mistakes alone would give."""
        return [(self.share, 1 - self.specificity), (1 - self.share, 1 - self.sensitivity)]


class Accuracy:
    """An assumed accuracy beside the shares that were recorded as yes. Arrays lead with (scenario, batch)."""

    def __init__(self, inputs: Inputs) -> None:
        model = inputs.model
        self._inputs = inputs
        self.study = model.studies[0]
        self._products = inputs.totals.pooled().products

        self._estimated = None
        if any(self.study.accuracy_counts):
            self._estimated = estimated_accuracy(self.study, inputs.drawn.get(self.study.entry))

        def variable(given: Array | int | None) -> Array:
            """Give each scenario's loadings for a chance, given as constants or as a column's position in z."""
            loadings = (
                model.identity[given] if isinstance(given, int) else np.outer(np.asarray(given), model.identity[0])
            )
            return np.broadcast_to(loadings, (model.n_scenarios, len(model.identity)))

        self._chances = np.stack([variable(self.study.sensitivity), variable(self.study.specificity)], axis=1)[:, None]
        """The loadings of the sensitivity and the specificity, with shape (scenario, batch or 1, 2, len(z))."""
        if self._estimated is not None:
            self._chances = self._estimated.value[..., None] * model.identity[0]  # Each resample has its own.
        self._by_row = any(isinstance(each, int) for each in (self.study.sensitivity, self.study.specificity))
        self._recorded = self._raw(self.study.entry)
        self.share, self.sensitivity, self.specificity = self._means(model.identity[0])

    def _raw(self, entry: int) -> Array:
        """Give the loadings of the column at one position in z, in the user's units."""
        identity = self._inputs.model.identity
        return identity[entry] + self._inputs.totals.origin[:, entry, None] * identity[0]

    def _means(self, part: Array) -> tuple[Array, Array, Array]:
        """Give the share recorded as yes, and the mean sensitivity and specificity, in the rows where `part` is 1."""
        sums = apply(self._products, part)
        means = sums / sums[:, :1]
        sensitivity, specificity = np.moveaxis(apply(self._chances, means), -1, 0)
        return np.broadcast_to(dot(means, self._recorded), sensitivity.shape), sensitivity, specificity

    def chances(self, at: Values) -> Array:
        """Give the mean sensitivity and specificity, along a last axis. They are uncertain if they were estimated."""
        if self._estimated is None:
            return np.stack([self.sensitivity, self.specificity], axis=-1)
        return at[self._estimated]

    def recordings(self) -> list[Recording]:
        """Give each scenario's accuracy, in the form that the likelihood of a row takes."""
        return [
            Recording(entry=self.study.entry, sensitivity=se, specificity=sp, origin=self._inputs.totals.origin)
            for se, sp in self._chances.swapaxes(1, 2)
        ]

    def _indicators(self) -> Iterator[tuple[str, Array]]:
        """Give all rows, each level of each factor, and each value of each other yes or no: in words and as an
        indicator.

        An indicator is 0 in any group where its column is not a yes or no.
        """
        model, identity = self._inputs.model, self._inputs.model.identity
        yield "of all rows", identity[0]
        factors = model.layouts[0].factors
        for factor in factors:
            others = identity[list(factor.indicators)]
            for level, part in zip(factor.levels, [identity[0] - others.sum(axis=0), *others], strict=True):
                yield f"of the rows where {factor.name!r} is {level!r}", part
        taken = {self.study.entry, *self.study.interactions, *(j for each in factors for j in each.indicators)}
        for entry, name in enumerate([*model.terms, model.outcome_name]):
            part = self._raw(entry)
            binary = self._inputs.totals.two_valued.yes_or_no[:, entry, None]
            if entry and entry not in taken and binary.any():
                yield f"of the rows where {name!r} is 1", part * binary
                yield f"of the rows where {name!r} is 0", (identity[0] - part) * binary

    @cached_property
    def _parts(self) -> list[_RowsWith]:
        """The parts of the data in which the accuracy is checked."""
        means = self._products[:, 0] / self._products[:, :1, 0]
        return [_RowsWith(words, part, dot(means, part), *self._means(part)) for words, part in self._indicators()]

    def allowed(self, scenario: int, member: int) -> str:
        """Say what accuracy one fit's data allow, and which parts of them set those limits."""
        fit = scenario, member

        def sensitivity_margin(part: _RowsWith) -> float:
            return part.sensitivity[fit] - part.share[fit]

        def specificity_margin(part: _RowsWith) -> float:
            return part.share[fit] + part.specificity[fit] - 1

        def limit(least: float) -> str:
            return "of 1" if least > 1 - 1e-9 else f"above {abs(least):.4g}"

        parts = [part for part in self._parts if part.size[member] > SHARE_TOLERANCE]
        high, low = min(parts, key=sensitivity_margin), min(parts, key=specificity_margin)
        shares = dict.fromkeys(f"{abs(part.share[fit]):.1%} {part.words}" for part in (high, low))
        mean, there = ("mean ", " there") if self._by_row else ("", "")
        of_levels = any(part.indicator[..., 1 : self._inputs.model.n_terms].any() for part in (high, low))
        near = ""
        if min(sensitivity_margin(high), specificity_margin(low)) > SHARE_TOLERANCE:
            near = " Near those limits, or where another term leaves few rows, there may be no maximum either."
        return (
            f"{self.study.substitute!r} is yes in {' and in '.join(shares)}, so the data allow only a {mean}"
            f"sensitivity {limit(high.share[fit])} and a {mean}specificity {limit(1 - low.share[fit])}{there}."
            f"{near} Assume a higher accuracy{', or merge or leave out such levels' * of_levels}."
        )

    def warn_of_empty_levels(self) -> None:
        """Warn if a level of a modifier may have no true yes, or no true no, and so no effect to estimate."""
        modifiers, total = list(self.study.interactions.values()), self._inputs.totals.pooled()
        for part in self._parts:
            if not part.indicator[..., modifiers].any() or np.delete(part.indicator, [0, *modifiers], axis=-1).any():
                continue  # It is not a level of a modifier.
            rows = part.size * total.rows
            # The binomial chance of so many, if all were mistakes.
            chances = [
                betainc(rows * seen, rows * (1 - seen) + 1, error_rate) for seen, error_rate in part.yes_and_no()
            ]
            unsure = (np.fmax(*chances) > EMPTY_LEVEL_ALPHA) & (part.size > SHARE_TOLERANCE)
            message = (
                f"With this accuracy, the true {self.study.substitute!r} may be the same in all {part.words}"
                "{groups}, so the interaction can't be trusted. Merge that level, or leave the interaction out."
            )
            self._inputs.problems.warn(FragileEstimateWarning, unsure, message)

    def warn_if_contradicted(self) -> None:
        """Warn if some part of the data has too few of yes, or of no, for chance to explain."""
        contradicted = np.zeros(self.share.shape, bool)
        for part in self._parts:
            rows = part.size * self._inputs.totals.pooled().rows
            for seen, error_rate in part.yes_and_no():
                # The binomial chance of so few, for counts that need not be whole.
                chance = betainc(rows * (1 - seen), rows * seen + 1, 1 - error_rate)
                contradicted |= (part.size > SHARE_TOLERANCE) & (chance < CONTRADICTION_ALPHA) & (seen < error_rate)

        def words(scenario: int, member: int) -> str:
            se, sp = self.sensitivity[scenario, member], self.specificity[scenario, member]
            return (
                f"Part of the data contradicts a sensitivity of {se:.4g} and a specificity of {sp:.4g}{{groups}}, "
                f"which can bias the correction. {self.allowed(scenario, member)}"
            )

        self._inputs.problems.warn(FragileEstimateWarning, contradicted, words, topic="contradicted accuracy")

    def check(self, scan: Scan) -> None:
        """Flag an accuracy that is no better than a guess, or that the share of yes in all rows rules out."""
        problems, name = self._inputs.problems, self.study.substitute
        total = self.sensitivity + self.specificity
        if self._by_row:
            useless = scan(partial(_count_useless, self._chances[:, 0].sum(axis=1), total.shape[1]))
        else:
            useless = total <= 1 + SHARE_TOLERANCE

        def no_better(scenario: int, member: int) -> str:
            to_what = (
                f"to 1 or less in {useless[scenario, member]:,.0f} of the rows"
                if self._by_row
                else f"to {total[scenario, member]:g}"
            )
            return (
                f"The sensitivity and specificity of {name!r} add up {to_what}, and must add up to more than 1: "
                "otherwise the record is no better than a guess. Check that neither is an error rate."
            )

        problems.flag(useless > 0, no_better)
        problems.flag(
            (self.share >= self.sensitivity) | (self.share <= 1 - self.specificity),
            lambda scenario, member: f"The data contradict this accuracy. {self.allowed(scenario, member)}",
        )

    def variance(self, attenuation: Quantity) -> Variance:
        """Choose how to find the intervals. With an estimated accuracy, they allow for dividing by it.

        A coefficient is near a multiple of (se + sp − 1) / D, where D is linear in se and in sp. For a covariate, D is
        the `attenuation` times se + sp − 1. For an outcome that is recorded as yes in a share p, it is
        (p + sp − 1)(se − p).
        """

        def denominator(at: Values) -> Array:
            (se, sp), p = np.split(self.chances(at), 2, axis=-1), self.share[..., None]
            return (p + sp - 1) * (se - p) if self._inputs.model.error_in_outcome else attenuation(at) * (se + sp - 1)

        if self._estimated is None:
            return Variance()
        return RatioVariance(self._estimated, denominator, self.study.substitute)

    def attenuation(self) -> Quantity:
        """Give the attenuation factor λ, with shape (scenario, batch, 1).

        For an outcome it is the slope of the record W on the truth X, which is se + sp − 1. For a covariate it is the
        slope of X on W, given the other terms Z:

            λ = (1 − e / Var(W | Z)) / (se + sp − 1),    e = π se (1 − se) + (1 − π) sp (1 − sp).

        e is the mean variance of W given X, and π is the true prevalence.
        """
        inputs, study = self._inputs, self.study
        if inputs.model.error_in_outcome:
            return lambda at: self.chances(at).sum(axis=-1, keepdims=True) - 1
        if self._by_row:
            return lambda at: np.full(1, np.nan)
        absent = inputs.not_covariates | np.isin(np.arange(inputs.model.n_terms), list(study.interactions))
        fit = Regression(inputs.totals, inputs.terms[study.entry], inputs.terms, absent=absent)
        variance = inputs.residual_variance(fit, lost=0, stage="record")
        share = Average(inputs.totals, self._recorded[:, None], inputs.model.identity[:1], stage="record")

        def slope(at: Values) -> Array:
            se, sp = np.split(self.chances(at), 2, axis=-1)
            prevalence = (at[share] + sp - 1) / (se + sp - 1)
            return (1 - (prevalence * se * (1 - se) + (1 - prevalence) * sp * (1 - sp)) / at[variance]) / (se + sp - 1)

        return slope


def _count_useless(totals: Array, batch: int, stream: Iterable[Tile]) -> Array:
    """Count, by (scenario, batch), the rows in which se + sp ≤ 1. `totals` holds the loadings of that sum."""
    counts = np.zeros((batch, len(totals)))
    for tile in stream:
        tile.add_to(counts, ((matmul(totals, tile.z) <= 1 + SHARE_TOLERANCE) * tile.z[:, :1]).sum(axis=-1))
    return counts.T
