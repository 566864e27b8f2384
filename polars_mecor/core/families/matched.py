"""Conditional logistic regression, for matched sets (Breslow and Day 1980).

Given that a set has d cases, the chance that they are these d is exp(β'T) over the sum of the same for every choice of
d rows, where T is the total of the cases' terms. With one case that is each row's share of the set's risk. With more,
the sums are built up row by row, and are exact too. A set counts with its weight, which all its rows share.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit

from polars_mecor.core.algebra.arrays import Array, run_starts
from polars_mecor.core.algebra.linalg import apply, combine
from polars_mecor.core.algebra.problems import Problems
from polars_mecor.core.families.dense import RowTerms, informative
from polars_mecor.core.families.family import Family
from polars_mecor.core.families.newton import Local
from polars_mecor.core.model import Model
from polars_mecor.core.scan.held import HeldSample
from polars_mecor.errors import DroppedRowsWarning

CELLS = 2_000_000
"""The most partial sums that are kept at once, and the most rows × cases in one set."""


class Matched:
    """Rows must run by set."""

    def __init__(self, outcome: Array, sets: Array) -> None:
        self._outcome, self._starts = outcome, run_starts(sets)
        self._sizes = np.diff(self._starts, append=len(sets))
        self._cases = np.add.reduceat(outcome, self._starts).astype(np.intp)
        self._useful = (self._cases > 0) & (self._cases < self._sizes)
        self._set = np.repeat(np.arange(len(self._starts)), self._sizes)

    @classmethod
    def of(cls, model: Model, rows: HeldSample) -> "Matched":
        return cls(rows.z[model.outcome], rows.z[model.stratum])

    def _over_set(self, by_row: Array) -> Array:
        return np.add.reduceat(by_row, self._starts, axis=-1)

    def _by_row(self, by_set: Array) -> Array:
        return by_set.take(self._set, axis=-1)

    def _with_several_cases(self, width: int) -> Iterator[Array]:
        """Batches of such sets, of like size."""
        several = np.flatnonzero(self._useful & (self._cases > 1))
        size_class = np.ceil(np.log2(self._sizes[several]))
        for each in np.unique(size_class):
            own = several[size_class == each]
            step = max(CELLS // (width * self._sizes[own].max() * (self._cases[own].max() + 1)), 1)
            yield from (own[start : start + step] for start in range(0, len(own), step))

    def _moments(self, x: Array, value: Array) -> tuple[Array, Array, Array, Array]:
        """Each set's log-likelihood; and each row's chance of being a case, centred terms and Cov(outcome, T)."""
        predictor = combine(value, x)
        predictor -= self._by_row(np.maximum.reduceat(predictor, self._starts, axis=-1))
        risk = np.exp(predictor)
        total = self._over_set(risk)
        chance, log_total = risk / self._by_row(total), np.log(total)
        centred = x - self._by_row(self._over_set(x * chance[:, None]))
        covariance = centred * chance[:, None]
        for sets in self._with_several_cases(x.shape[1] + 1):
            steps = np.arange(self._sizes[sets].max())[:, None]
            real = steps < self._sizes[sets]
            index = np.minimum(self._starts[sets] + steps, len(self._set) - 1)
            rows, step = index[real], max(CELLS // (index.size * (self._cases[sets].max() + 1) * x.shape[1]), 1)
            for some in (slice(start, start + step) for start in range(0, len(predictor), step)):
                padded = np.where(real, predictor[some].take(index, axis=-1), -np.inf)
                found = _choices(padded, centred[some].take(index, axis=-1), self._cases[sets])
                log_total[some, sets], chance[some, rows] = found[0], found[1][:, real]
                covariance[some, :, rows] = found[2][..., real]
        if not self._useful.all():
            idle = np.flatnonzero(~self._by_row(self._useful))
            chance[:, idle], covariance[..., idle] = self._outcome[idle], 0
        height = (self._over_set(predictor * self._outcome) - log_total) * self._useful
        return height, chance, centred, covariance

    def start(self, weight: Array) -> Array:
        return np.zeros(len(weight))

    def local(self, x: Array, weight: Array, value: Array) -> Local:
        height, chance, centred, covariance = self._moments(x, value)
        variance = weight * chance * (1 - chance)
        return Local(
            (weight.take(self._starts, axis=-1) * height).sum(axis=-1),
            apply(centred, weight * (self._outcome - chance)),
            informative((covariance * weight[:, None]) @ centred.mT, apply(x**2, variance)),
            variance.sum(axis=-1),
        )

    def row_terms(self, x: Array, weight: Array, value: Array) -> RowTerms:
        _, chance, centred, covariance = self._moments(x, value)
        residual = self._outcome - chance
        return RowTerms(residual, centred * residual[:, None], covariance, chance * (1 - chance))


def _choices(predictor: Array, x: Array, cases: Array) -> tuple[Array, Array, Array]:
    """The log of the sum over all choices of cases; and each row's chance of being one, and Cov(outcome, T).

    The last axes are (rows, sets). A set's odds may all be scaled alike, so they are scaled until independent rows
    would give about the right number of cases. Every partial sum is then a probability, and can't overflow.
    """
    size, real = predictor.shape[1], predictor > -np.inf
    low = np.full((len(predictor), 1, len(cases)), -np.log(size))
    high = np.log(size) - np.where(real, predictor, 0).min(axis=1, keepdims=True)
    for _ in range(int(np.log2(np.nanmax(high - low, initial=1).clip(max=1e9) * size)) // 2 + 6):
        shift = (low + high) / 2
        many = expit(predictor + shift).sum(axis=1, keepdims=True) > cases
        low, high = np.where(many, low, shift), np.where(many, shift, high)
    case, control = expit(predictor + shift), expit(-predictor - shift)

    # Axes (batch, 1 + terms, count, sets): the chance of each count among the rows so far, then that times their T.
    counts = np.arange(cases.max() + 1)[:, None]
    before = np.zeros((size, len(x), 1 + x.shape[1], len(counts), len(cases)))
    before[0, :, 0, 0] = 1

    def as_case(sums: Array, row: int) -> Array:
        out = sums * case[:, None, None, row]
        out[:, 1:] += out[:, :1] * x[:, :, None, row]
        return out

    for row in range(size - 1):
        before[row + 1] = before[row] * control[:, None, None, row]
        before[row + 1, :, :, 1:] += as_case(before[row, :, :, :-1], row)
    # The same for the rows still to come, by the count that they would complete.
    after, joint = np.zeros_like(before[0]), np.empty((len(x), 1 + x.shape[1], size, len(cases)))
    after[:, 0] = counts == cases
    for row in reversed(range(size)):
        chosen, earlier = as_case(after[:, :, 1:], row), before[row, :, :, :-1]
        joint[:, :, row] = (earlier[:, :1] * chosen).sum(axis=2)
        joint[:, 1:, row] += (earlier[:, 1:] * chosen[:, :1]).sum(axis=2)
        after *= control[:, None, None, row]
        after[:, :, :-1] += chosen
    total = after[:, :1, :1]
    chance = joint[:, :1] / total
    log_total = np.log(total[:, 0, 0]) + np.logaddexp(0, predictor + shift).sum(axis=1) - cases * shift[:, 0]
    return log_total, chance[:, 0], (joint[:, 1:] - chance * after[:, 1:, :1]) / total


def _check_sets(model: Model, rows: HeldSample, problems: Problems) -> None:
    """Flag sets that can't be fitted, and count those that say nothing."""
    starts = run_starts(rows.z[model.stratum] * rows.n_groups + rows.group)
    sizes, cases = np.diff(starts, append=len(rows)), np.add.reduceat(rows.z[model.outcome], starts)

    def count(by_set: Array) -> Array:
        return np.bincount(rows.group[starts], by_set, rows.n_groups).astype(int)

    def varies(by_row: Array) -> Array:
        return count(np.maximum.reduceat(by_row, starts) > np.minimum.reduceat(by_row, starts) * (1 + 1e-9))

    split, uneven, idle = varies(rows.cluster), varies(rows.weight), (cases == 0) | (cases == sizes)
    problems.flag(
        split > 0,
        lambda _, group: (
            f"{split[group]:,} of the matched sets of strata= lie in more than one cluster or survey stratum, and a "
            "set must be whole. If sets are numbered afresh in each cluster, put both columns in strata=. Otherwise "
            "cluster on something that holds whole sets, or leave cluster= out: each set is then one."
        ),
    )
    problems.flag(
        uneven > 0,
        lambda _, group: (
            f"The weights differ within {uneven[group]:,} of the matched sets of strata=, and conditional logistic "
            "regression can weight only whole sets. Give each set one weight, such as its case's."
        ),
    )
    problems.flag(
        count(~idle) == 0,
        f"No matched set of strata= has both a case and a control, with {model.outcome_name!r} as 1 and as 0. Check "
        "the outcome's coding, and that strata= names the set and not the person.",
    )
    problems.flag(
        count(~idle & (cases > 1) & (sizes * cases > CELLS)) > 0,
        f"A matched set of strata= is too large for the exact likelihood: its rows times its cases exceed {CELLS:,}. "
        "Strata so large need no conditioning, so make that column a categorical predictor instead.",
    )
    problems.note(
        count(idle) > 0,
        f"{idle.sum():,} of {len(idle):,} matched sets{{groups}} have no case ({(cases == 0).sum():,}) or no control "
        f"({(cases == sizes).sum():,}) among their complete rows. Their {sizes[idle].sum():,} rows say nothing about "
        "the odds ratios, but count in n_obs and in any calibration.",
        DroppedRowsWarning,
    )


FAMILY = Family(
    name="binomial",
    title="conditional logistic",
    ratio="odds",
    outcome="binary",
    intercept=False,
    likelihood=Matched.of,
    strata=True,
    matched=True,
    check=_check_sets,
)
