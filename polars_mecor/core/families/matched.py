"""Conditional logistic regression, for matched sets (Breslow and Day 1980).

Given that a set has d cases, the chance that they are these d is exp(β'T) over the sum of the same for every choice of
d rows, where T is the total of the cases' terms. With one case that is each row's share of the set's risk. With more,
the sums are built up row by row, and are exact too. A set counts with its weight, which all its rows share.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import pairwise

import numpy as np

from polars_mecor.core.algebra.arrays import Array, run_starts
from polars_mecor.core.algebra.linalg import apply, combine
from polars_mecor.core.algebra.problems import Problems
from polars_mecor.core.families.choices import over_choices
from polars_mecor.core.families.likelihood import Likelihood, RowTerms, informative
from polars_mecor.core.families.yes_or_no import YesOrNo
from polars_mecor.core.model import Model
from polars_mecor.core.optimise.optimum import Quadratic
from polars_mecor.core.scan.held import HeldSample
from polars_mecor.errors import DroppedRowsWarning

BLOCK_ROWS = 10_000
CELLS = 2_000_000
"""The most partial sums that are kept at once, and the most rows × cases in one set."""


class _Sets:
    """Some whole sets."""

    def __init__(self, outcome: Array, sets: Array) -> None:
        self._outcome, self._starts = outcome, run_starts(sets)
        self._sizes = np.diff(self._starts, append=len(sets))
        self._cases = np.add.reduceat(outcome, self._starts).astype(np.intp)
        self._useful = (self._cases > 0) & (self._cases < self._sizes)
        self._set = np.repeat(np.arange(len(self._starts)), self._sizes)
        # Pairs, triples and the like are summed several times faster by strides.
        self._size = int(self._sizes[0]) if self._sizes.min() == self._sizes.max() <= 6 else 0

    def _over_set(self, by_row: Array, how: np.ufunc = np.add) -> Array:
        if self._size:
            return reduce(how, (by_row[..., place :: self._size] for place in range(self._size)))
        return how.reduceat(by_row, self._starts, axis=-1)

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
        predictor -= self._by_row(self._over_set(predictor, np.maximum))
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
                found = over_choices(padded, centred[some].take(index, axis=-1), self._cases[sets])
                log_total[some, sets], chance[some, rows] = found[0], found[1][:, real]
                covariance[some, :, rows] = found[2][..., real]
        if not self._useful.all():
            idle = np.flatnonzero(~self._by_row(self._useful))
            chance[:, idle], covariance[..., idle] = self._outcome[idle], 0
        log_likelihood = (self._over_set(predictor * self._outcome) - log_total) * self._useful
        return log_likelihood, chance, centred, covariance

    def quadratic(self, x: Array, weight: Array, value: Array) -> tuple[Array, ...]:
        """The fields of a `Quadratic`, then the squares of the terms."""
        log_likelihood, chance, centred, covariance = self._moments(x, value)
        variance = weight * chance * (1 - chance)
        return (
            (weight.take(self._starts, axis=-1) * log_likelihood).sum(axis=-1),
            apply(centred, weight * (self._outcome - chance)),
            (covariance * weight[:, None]) @ centred.mT,
            variance.sum(axis=-1),
            apply(x**2, variance),
        )

    def row_terms(self, x: Array, weight: Array, value: Array) -> tuple[Array, ...]:
        _, chance, centred, covariance = self._moments(x, value)
        residual = self._outcome - chance
        return residual, centred * residual[:, None], covariance, chance * (1 - chance)


class Matched(Likelihood):
    """Rows must run by set. They are taken in blocks that stay in the cache."""

    def __init__(self, outcome: Array, sets: Array) -> None:
        starts = run_starts(sets)
        edges = [*starts[run_starts(starts // BLOCK_ROWS)].tolist(), len(sets)]
        self._blocks = [(slice(a, b), _Sets(outcome[a:b], sets[a:b])) for a, b in pairwise(edges)]

    def quadratic(self, x: Array, weight: Array, value: Array) -> Quadratic:
        parts = (sets.quadratic(x[..., rows], weight[:, rows], value) for rows, sets in self._blocks)
        log_likelihood, gradient, information, curvature, squares = (
            np.sum(each, axis=0) for each in zip(*parts, strict=True)
        )
        return Quadratic(log_likelihood, gradient, informative(information, squares), curvature)

    def row_terms(self, x: Array, weight: Array, value: Array) -> RowTerms:
        parts = (sets.row_terms(x[..., rows], weight[:, rows], value) for rows, sets in self._blocks)
        residual, score, sensitivity, curvature = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
        return RowTerms(residual, score, sensitivity, curvature)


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

    def uninformative(_: int, group: int) -> str:
        own = slice(*starts.searchsorted([rows.span(group).start, rows.span(group).stop]))
        size, n_cases = sizes[own], cases[own]
        return (
            f"{idle[own].sum():,} of {len(size):,} matched sets{{groups}} have no case ({(n_cases == 0).sum():,}) or "
            f"no control ({(n_cases == size).sum():,}) among their complete rows. Their {size[idle[own]].sum():,} rows "
            "say nothing about the odds ratios, but count in n_obs and in any calibration."
        )

    problems.warn(DroppedRowsWarning, count(idle) > 0, uninformative, topic="uninformative sets")


class ConditionalLogistic(YesOrNo):
    """What `family="binomial"` becomes with `strata=`."""

    title = "conditional logistic"
    intercept = False
    takes_strata = True
    matched = True

    def likelihood(self, model: Model, rows: HeldSample) -> Likelihood:
        return Matched(rows.z[model.outcome], rows.z[model.stratum])

    def check_rows(self, model: Model, rows: HeldSample, problems: Problems) -> None:
        _check_sets(model, rows, problems)
