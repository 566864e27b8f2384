"""An assumed sensitivity and specificity, and whether the data allow them.

If a share π of some rows are truly yes, the share recorded so is p = se π + (1 − sp)(1 − π). So p must lie between
1 − sp and se, in every part of the data that the model tells apart.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property, partial

import numpy as np
from scipy.special import betainc

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import apply, dot
from polars_mecor.core.estimators.likelihood.misclassified import Recording
from polars_mecor.core.scan.sample import Scan
from polars_mecor.core.scan.tiles import Tile
from polars_mecor.core.stages.components import Average, Regression
from polars_mecor.core.stages.inputs import Inputs
from polars_mecor.core.stages.quantities import Quantity, Values
from polars_mecor.errors import FragileEstimateWarning

PLAIN_P = 0.0005
UNSURE_P = 0.01


class Accuracy:
    """Arrays lead with the axes (scenario, batch)."""

    def __init__(self, inputs: Inputs) -> None:
        model, total = inputs.model, inputs.totals.pooled()
        self._inputs, self.study, self._products = inputs, model.studies[0], total.products

        def variable(given: Array | int | None) -> Array:
            found = model.identity[given] if isinstance(given, int) else np.outer(np.asarray(given), model.identity[0])
            return np.broadcast_to(found, (model.n_scenarios, len(model.identity)))

        self._chances = np.stack([variable(self.study.sensitivity), variable(self.study.specificity)], axis=1)
        self._by_row = any(isinstance(each, int) for each in (self.study.sensitivity, self.study.specificity))
        self._recorded = self._raw(self.study.entry)
        self.share, self.sensitivity, self.specificity = self._means(model.identity[0])

    def _raw(self, entry: int) -> Array:
        identity = self._inputs.model.identity
        return identity[entry] + self._inputs.totals.origin[:, entry, None] * identity[0]

    def _means(self, part: Array) -> tuple[Array, Array, Array]:
        """In the rows where a variable is 1: the share recorded as yes, and the mean sensitivity and specificity."""
        sums = apply(self._products, part)
        means = sums / sums[:, :1]
        chances = self._chances @ means.T
        return np.broadcast_to(dot(means, self._recorded), chances[:, 0].shape), chances[:, 0], chances[:, 1]

    def recordings(self) -> list[Recording]:
        return [
            Recording(entry=self.study.entry, sensitivity=se, specificity=sp, origin=self._inputs.totals.origin)
            for se, sp in self._chances
        ]

    def _parts(self) -> Iterator[tuple[str, Array]]:
        """All rows, each level of each factor, and each value of each other yes or no: in words, and as variables.

        A variable is 0 in a batch member where it is not a yes or no.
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
            sums = apply(self._products, part)
            binary = np.isclose(sums[:, 0], dot(sums, part), rtol=1e-12, atol=0)[:, None]
            if entry and entry not in taken and binary.any():
                yield f"of the rows where {name!r} is 1", part * binary
                yield f"of the rows where {name!r} is 0", (identity[0] - part) * binary

    @cached_property
    def _tabled(self) -> list[tuple[str, Array, tuple[Array, Array, Array]]]:
        """Each part's words, its share of the weight, and its `_means`."""
        whole = self._products[:, 0] / self._products[:, :1, 0]
        return [(words, dot(whole, part), self._means(part)) for words, part in self._parts()]

    def allowed(self, scenario: int, member: int) -> str:
        """The values that the data allow."""
        found = []
        for words, size, means in self._tabled:
            if size[member] > 1e-12:
                share, sensitivity, specificity = (float(each[scenario, member]) for each in means)
                found.append((words, share, sensitivity - share, share + specificity - 1))
        high, low = min(found, key=lambda each: each[2]), min(found, key=lambda each: each[3])
        mean = "mean " if self._by_row else ""
        shares = dict.fromkeys(f"{abs(share):.1%} {words}" for words, share, _, _ in (high, low))
        limits = ["of 1" if least > 1 - 1e-9 else f"above {abs(least):.4g}" for least in (high[1], 1 - low[1])]
        near = " Near those limits, or where another term leaves few rows, there may be no maximum either."
        return (
            f"{self.study.substitute!r} is yes in {' and in '.join(shares)}, so the data allow only a {mean}"
            f"sensitivity {limits[0]} and a {mean}specificity {limits[1]}{' there' * self._by_row}."
            f"{near * (min(high[2], low[3]) > 1e-12)} Assume a higher accuracy, or merge or leave out such levels."
        )

    def warn_of_empty_levels(self) -> None:
        """Warn if a level of a modifier may have no true yes, or no true no, and so no effect to estimate."""
        modifiers, total = list(self.study.interactions.values()), self._inputs.totals.pooled()
        for (_, part), (words, size, (share, se, sp)) in zip(self._parts(), self._tabled, strict=True):
            if part[..., modifiers].any() and not np.delete(part, [0, *modifiers], axis=-1).any():
                rows = size * total.rows
                # The binomial chance of so many, if all were mistakes.
                chances = [
                    betainc(rows * seen, rows * (1 - seen) + 1, p) for seen, p in [(share, 1 - sp), (1 - share, 1 - se)]
                ]
                unsure = (np.fmax(*chances) > UNSURE_P) & (size > 1e-12)
                message = (
                    f"With this accuracy, the true {self.study.substitute!r} may be the same in all {words}{{groups}}, "
                    "so the interaction can't be trusted. Merge that level, or leave the interaction out."
                )
                self._inputs.problems.warn(FragileEstimateWarning, unsure, message)

    def warn_if_contradicted(self) -> None:
        """Warn if some part of the data has too few of yes, or of no, for chance to explain."""
        plain = np.zeros(self.share.shape, bool)
        for _, size, (share, sensitivity, specificity) in self._tabled:
            rows = size * self._inputs.totals.pooled().rows
            for seen, least in [(share, 1 - specificity), (1 - share, 1 - sensitivity)]:
                # The binomial chance of so few, for counts that need not be whole.
                plain |= (
                    (size > 1e-12) & (betainc(rows * (1 - seen), rows * seen + 1, 1 - least) < PLAIN_P) & (seen < least)
                )

        def words(scenario: int, member: int) -> str:
            se, sp = self.sensitivity[scenario, member], self.specificity[scenario, member]
            return (
                f"Part of the data contradicts a sensitivity of {se:.4g} and a specificity of {sp:.4g}{{groups}}, "
                f"which can bias the correction. {self.allowed(scenario, member)}"
            )

        self._inputs.problems.warn(FragileEstimateWarning, plain, words, topic="contradicted accuracy")

    def check(self, scan: Scan) -> None:
        problems, name = self._inputs.problems, self.study.substitute
        total = self.sensitivity + self.specificity
        useless = (
            scan(partial(_useless, self._chances.sum(axis=1), total.shape[1])) if self._by_row else total <= 1 + 1e-12
        )

        def no_better(scenario: int, member: int) -> str:
            found = (
                f"to 1 or less in {useless[scenario, member]:,.0f} rows"
                if self._by_row
                else f"to {total[scenario, member]:g}"
            )
            return (
                f"The sensitivity and specificity of {name!r} add up {found}, and must add up to more than 1: "
                "otherwise the record is no better than a guess. Check that neither is an error rate."
            )

        problems.flag(useless > 0, no_better)
        problems.flag(
            (self.share >= self.sensitivity) | (self.share <= 1 - self.specificity),
            lambda scenario, member: f"The data contradict this accuracy. {self.allowed(scenario, member)}",
        )

    def attenuation(self) -> Quantity:
        """The slope of the record on the truth for an outcome, and for a covariate the reverse, given the other terms.

        If e is the mean variance of W given X, the latter is (1 − e / Var(W | Z)) / (se + sp − 1).
        """
        inputs, study = self._inputs, self.study
        se, sp = self.sensitivity[..., None], self.specificity[..., None]
        if inputs.model.error_in_outcome:
            return lambda at: se + sp - 1
        if self._by_row:
            return lambda at: np.full(1, np.nan)
        absent = inputs.not_covariates | np.isin(np.arange(inputs.model.n_terms), list(study.interactions))
        fit = Regression(inputs.totals, inputs.terms[study.entry], inputs.terms, absent=absent)
        variance = inputs.residual_variance(fit, lost=0, stage="record")
        share = Average(inputs.totals, self._recorded[:, None], inputs.model.identity[:1], stage="record")

        def slope(at: Values) -> Array:
            true = (at[share] + sp - 1) / (se + sp - 1)
            return (1 - (true * se * (1 - se) + (1 - true) * sp * (1 - sp)) / at[variance]) / (se + sp - 1)

        return slope


def _useless(totals: Array, batch: int, stream: Iterable[Tile]) -> Array:
    """How many rows have a sensitivity and a specificity that add up to 1 or less."""
    counts = np.zeros((batch, len(totals)))
    for tile in stream:
        tile.add_to(counts, ((totals @ tile.z <= 1 + 1e-12) * tile.z[:, :1]).sum(axis=-1))
    return counts.T
