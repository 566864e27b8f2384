"""Conditional logistic regression, for matched sets (Breslow and Day 1980).

Given that a set has d cases, the chance that they are the d observed is

    exp(β′T) / Σ exp(β′T*),

where T is the total of the cases' terms, and the sum is over the total T* of every choice of d of the set's rows. With
one case that is the case's share of the set's risk. With more, `over_choices` builds the sum up row by row, exactly. A
set counts with its weight, which all its rows share.

`Matched` is the likelihood, and `ConditionalLogistic` the family, which also checks the sets.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import pairwise

import numpy as np
from scipy.special import expit

from polars_mecor.cautions import Problems
from polars_mecor.errors import DroppedRowsWarning
from polars_mecor.families.family import YesOrNo
from polars_mecor.families.likelihood import Likelihood, RowTerms, informative
from polars_mecor.numerics.arrays import CACHED_ROWS, Array, pieces, run_starts
from polars_mecor.numerics.linalg import apply, combine
from polars_mecor.numerics.newton import Quadratic
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.held import HeldSample
from polars_mecor.rows.model import Model


def over_choices(predictor: Array, x: Array, cases: Array) -> tuple[Array, Array, Array]:
    """Sum exp(β'T) over every choice of each set's cases, where T is the total of the cases' terms.

    A set's odds may all be scaled alike, so they are scaled until independent rows would give about the right number of
    cases. Every partial sum is then a probability, and can't overflow.

    Args:
        predictor: The linear predictors, with shape (batch, rows, sets). A place with no row has −∞.
        x: The terms, with shape (batch, terms, rows, sets).
        cases: Each set's number of cases.

    Returns:
        The log of each set's sum, each row's chance of being a case, and each row's Cov(outcome, T).
    """
    shift = _balancing_shift(predictor, cases)
    rows = _IndependentRows(predictor + shift, x, cases)
    whole_set, with_row_as_case = rows.sum_backward(rows.sum_forward())
    total = whole_set[:, :1]
    chance = with_row_as_case[:, :1] / total
    covariance = (with_row_as_case[:, 1:] - chance * whole_set[:, 1:]) / total
    log_total = np.log(total[:, 0, 0]) + np.logaddexp(0, predictor + shift).sum(axis=1) - cases * shift[:, 0]
    return log_total, chance[:, 0], covariance


def _balancing_shift(predictor: Array, cases: Array) -> Array:
    """Bisect for what to add to a set's log odds so that it expects about as many cases as it has."""
    size = predictor.shape[1]
    low = np.full((len(predictor), 1, len(cases)), -np.log(size))
    high = np.log(size) - np.where(predictor > -np.inf, predictor, 0).min(axis=1, keepdims=True)
    # Any shift gives the same answer unless it underflows, so a rough one will do.
    n_halvings = int(np.log2(np.nanmax(high - low, initial=1).clip(max=1e9) * size)) // 2 + 6
    for _ in range(n_halvings):
        shift = (low + high) / 2
        too_many = expit(predictor + shift).sum(axis=1, keepdims=True) > cases
        low, high = np.where(too_many, low, shift), np.where(too_many, shift, high)
    return shift


class _IndependentRows:
    """The rows of some sets, as if each were a case or a control independently of the others.

    Partial sums over some of the rows have axes (batch, 1 + terms, count, sets). They hold the chance of each count of
    cases among those rows, and then that chance times their expected T.
    """

    def __init__(self, log_odds: Array, x: Array, cases: Array) -> None:
        self._case, self._control = expit(log_odds), expit(-log_odds)
        self._x, self._cases = x, cases
        self._size = log_odds.shape[1]
        self._counts = np.arange(cases.max() + 1)[:, None]

    def _as_case(self, sums: Array, row: int) -> Array:
        """Extend partial sums by one row, as a case. The caller moves them on by one count."""
        out = sums * self._case[:, None, None, row]
        out[:, 1:] += out[:, :1] * self._x[:, :, None, row]
        return out

    def sum_forward(self) -> Array:
        """Give, along a new first axis, the partial sums over the rows before each row."""
        batch, n_terms = self._x.shape[:2]
        before = np.zeros((self._size, batch, 1 + n_terms, len(self._counts), len(self._cases)))
        before[0, :, 0, 0] = 1
        for row in range(self._size - 1):
            before[row + 1] = before[row] * self._control[:, None, None, row]
            before[row + 1, :, :, 1:] += self._as_case(before[row, :, :, :-1], row)
        return before

    def sum_backward(self, before: Array) -> tuple[Array, Array]:
        """Sum over the choices with the right number of cases: all of them, and those in which each row is a case.

        The shapes are (batch, 1 + terms, 1, sets) and (batch, 1 + terms, rows, sets).
        """
        # The partial sums over the rows still to come are indexed by the count that they would complete.
        after = np.zeros_like(before[0])
        after[:, 0] = self._counts == self._cases
        joint = np.empty((*after.shape[:2], self._size, len(self._cases)))
        for row in reversed(range(self._size)):
            chosen, earlier = self._as_case(after[:, :, 1:], row), before[row, :, :, :-1]
            joint[:, :, row] = (earlier[:, :1] * chosen).sum(axis=2)
            joint[:, 1:, row] += (earlier[:, 1:] * chosen[:, :1]).sum(axis=2)
            after *= self._control[:, None, None, row]
            after[:, :, :-1] += chosen
        return after[:, :, :1], joint


MOST_PARTIAL_SUMS = 2_000_000
"""The most partial sums that are kept at once, and the most rows × cases in one set."""


class _Sets:
    """A block of whole matched sets, with its part of the likelihood."""

    def __init__(self, outcome: Array, sets: Array) -> None:
        self._outcome, self._starts = outcome, run_starts(sets)
        self._sizes = np.diff(self._starts, append=len(sets))
        self._cases = np.add.reduceat(outcome, self._starts).astype(np.intp)
        self._informative = (self._cases > 0) & (self._cases < self._sizes)
        """Marks the sets with both a case and a control."""
        self._set = np.repeat(np.arange(len(self._starts)), self._sizes)
        # Pairs, triples and the like are summed several times faster by strides.
        self._stride = int(self._sizes[0]) if self._sizes.min() == self._sizes.max() <= 6 else 0
        """The size of every set, if they share a small one, and otherwise 0."""

    def _over_set(self, by_row: Array, how: np.ufunc = np.add) -> Array:
        """Reduce the rows of each set to one value, by default their sum."""
        if self._stride:
            return reduce(how, (by_row[..., place :: self._stride] for place in range(self._stride)))
        return how.reduceat(by_row, self._starts, axis=-1)

    def _by_row(self, by_set: Array) -> Array:
        """Give each row its set's value."""
        return by_set.take(self._set, axis=-1)

    def _with_several_cases(self, width: int) -> Iterator[Array]:
        """Give the informative sets with more than one case, in batches of like size.

        A batch needs `width` partial sums for each of its rows and counts of cases.
        """
        several = np.flatnonzero(self._informative & (self._cases > 1))
        size_classes = np.ceil(np.log2(self._sizes[several]))
        for size_class in np.unique(size_classes):
            alike = several[size_classes == size_class]
            step = MOST_PARTIAL_SUMS // (width * self._sizes[alike].max() * (self._cases[alike].max() + 1))
            yield from (alike[part] for part in pieces(len(alike), step))

    def _moments(self, x: Array, value: Array) -> tuple[Array, Array, Array, Array]:
        """Give each set's log-likelihood, and each row's chance of being a case, centred terms and Cov(outcome, T).

        Their shapes are (batch, sets), (batch, rows), and (batch, terms, rows) for the last two.
        """
        predictor = combine(value, x)
        predictor -= self._by_row(self._over_set(predictor, np.maximum))

        # Work out every set as if it had one case, and then put right those with more, and those that say nothing.
        risk = np.exp(predictor)
        total = self._over_set(risk)
        log_total = np.log(total)
        chance = risk / self._by_row(total)
        centred = x - self._by_row(self._over_set(x * chance[:, None]))
        covariance = centred * chance[:, None]
        for sets in self._with_several_cases(x.shape[1] + 1):
            self._sum_over_choices(sets, predictor, centred, out=(log_total, chance, covariance))
        if not self._informative.all():
            idle = np.flatnonzero(~self._by_row(self._informative))
            chance[:, idle] = self._outcome[idle]
            covariance[..., idle] = 0
        log_likelihood = (self._over_set(predictor * self._outcome) - log_total) * self._informative
        return log_likelihood, chance, centred, covariance

    def _sum_over_choices(self, sets: Array, predictor: Array, x: Array, out: tuple[Array, Array, Array]) -> None:
        """Write what `over_choices` gives for some sets into `out`, after padding them to one size."""
        log_total, chance, covariance = out
        places = np.arange(self._sizes[sets].max())[:, None]
        real = places < self._sizes[sets]
        index = np.minimum(self._starts[sets] + places, len(self._set) - 1)
        rows = index[real]
        step = MOST_PARTIAL_SUMS // (index.size * (self._cases[sets].max() + 1) * x.shape[1])
        for members in pieces(len(predictor), step):
            padded = np.where(real, predictor[members].take(index, axis=-1), -np.inf)
            log_total[members, sets], padded_chance, padded_covariance = over_choices(
                padded, x[members].take(index, axis=-1), self._cases[sets]
            )
            chance[members, rows] = padded_chance[:, real]
            covariance[members, :, rows] = padded_covariance[..., real]

    def quadratic(self, x: Array, weight: Array, value: Array) -> tuple[Array, ...]:
        """Give these sets' log-likelihood, gradient, information, curvature and weighted squares of the terms.

            gradient = Σ w x (y − p),    information = Σ w Cov(y, T) x′,    curvature = Σ w p (1 − p)

        A row has the weight w, the terms x, the outcome y, and the chance p of being one of its set's cases.
        """
        log_likelihood, chance, centred, covariance = self._moments(x, value)
        variance = weight * chance * (1 - chance)
        return (
            (weight.take(self._starts, axis=-1) * log_likelihood).sum(axis=-1),
            apply(centred, weight * (self._outcome - chance)),
            matmul(covariance * weight[:, None], centred.mT),
            variance.sum(axis=-1),
            apply(x**2, variance),
        )

    def row_terms(self, x: Array, weight: Array, value: Array) -> tuple[Array, ...]:
        """Give each row's residual, score, sensitivity and curvature, as `RowTerms` defines them."""
        _, chance, centred, covariance = self._moments(x, value)
        residual = self._outcome - chance
        return residual, centred * residual[:, None], covariance, chance * (1 - chance)


class Matched(Likelihood):
    """The conditional likelihood of rows that run by set. They are taken in blocks that stay in the cache."""

    def __init__(self, outcome: Array, sets: Array) -> None:
        starts = run_starts(sets)
        edges = [*starts[run_starts(starts // CACHED_ROWS)].tolist(), len(sets)]
        self._blocks = [(slice(a, b), _Sets(outcome[a:b], sets[a:b])) for a, b in pairwise(edges)]

    def quadratic(self, x: Array, weight: Array, value: Array) -> Quadratic:
        parts = (sets.quadratic(x[..., rows], weight[:, rows], value) for rows, sets in self._blocks)
        log_likelihood, gradient, information, curvature, squares = (
            np.sum(by_block, axis=0) for by_block in zip(*parts, strict=True)
        )
        return Quadratic(log_likelihood, gradient, informative(information, squares), curvature)

    def row_terms(self, x: Array, weight: Array, value: Array) -> RowTerms:
        parts = (sets.row_terms(x[..., rows], weight[:, rows], value) for rows, sets in self._blocks)
        residual, score, sensitivity, curvature = (
            np.concatenate(by_block, axis=-1) for by_block in zip(*parts, strict=True)
        )
        return RowTerms(residual, score, sensitivity, curvature)


class _SetChecks:
    """The checks on the matched sets of all groups."""

    def __init__(self, model: Model, rows: HeldSample) -> None:
        self._model, self._rows = model, rows
        self._starts = run_starts(rows.z[model.stratum] * rows.n_groups + rows.group)
        self._sizes = np.diff(self._starts, append=len(rows))
        self._cases = np.add.reduceat(rows.z[model.outcome], self._starts)
        self._uninformative = (self._cases == 0) | (self._cases == self._sizes)

    def _count(self, marked: Array) -> Array:
        """Count the `marked` sets in each group."""
        return np.bincount(self._rows.group[self._starts], marked, self._rows.n_groups).astype(int)

    def _count_varying(self, by_row: Array) -> Array:
        """Count the sets in each group whose rows differ in some value, by more than rounding."""
        largest, smallest = np.maximum.reduceat(by_row, self._starts), np.minimum.reduceat(by_row, self._starts)
        return self._count(largest > smallest * (1 + 1e-9))

    def flag_divided(self, problems: Problems) -> None:
        """Flag the groups with a set whose rows don't share one cluster and one weight."""
        split, uneven = self._count_varying(self._rows.cluster), self._count_varying(self._rows.weight)
        problems.flag(
            split > 0,
            lambda _, group: (
                f"{split[group]:,} of the matched sets of strata= lie in more than one cluster or survey stratum, and "
                "a set must be whole. If sets are numbered afresh in each cluster, put both columns in strata=. "
                "Otherwise cluster on something that holds whole sets, or leave cluster= out: each set is then one."
            ),
        )
        problems.flag(
            uneven > 0,
            lambda _, group: (
                f"The weights differ within {uneven[group]:,} of the matched sets of strata=, and conditional logistic "
                "regression can weight only whole sets. Give each set one weight, such as its case's."
            ),
        )

    def flag_unfittable(self, problems: Problems) -> None:
        """Flag the groups with no informative set, or with one that is too large."""
        problems.flag(
            self._count(~self._uninformative) == 0,
            f"No matched set of strata= has both a case and a control, with {self._model.outcome_name!r} as 1 and as "
            "0. Check the outcome's coding, and that strata= names the set and not the person.",
        )
        too_large = ~self._uninformative & (self._cases > 1) & (self._sizes * self._cases > MOST_PARTIAL_SUMS)
        problems.flag(
            self._count(too_large) > 0,
            "A matched set of strata= is too large for the exact likelihood: its rows times its cases exceed "
            f"{MOST_PARTIAL_SUMS:,}. Strata so large need no conditioning, so make that column a categorical "
            "predictor instead.",
        )

    def warn_of_uninformative(self, problems: Problems) -> None:
        """Warn of the sets that have no case or no control."""

        def words(_: int, group: int) -> str:
            span = self._rows.span(group)
            sets = slice(*self._starts.searchsorted([span.start, span.stop]))
            sizes, cases, idle = self._sizes[sets], self._cases[sets], self._uninformative[sets]
            return (
                f"{idle.sum():,} of {len(sizes):,} matched sets{{groups}} have no case ({(cases == 0).sum():,}) or "
                f"no control ({(cases == sizes).sum():,}) among their complete rows. Their {sizes[idle].sum():,} rows "
                "say nothing about the odds ratios, but count in n_obs and in any calibration."
            )

        problems.warn(DroppedRowsWarning, self._count(self._uninformative) > 0, words, topic="uninformative sets")


class ConditionalLogistic(YesOrNo):
    """What `family="binomial"` becomes with `strata=`."""

    title = "conditional logistic"
    intercept = False
    takes_strata = True
    matched = True

    def likelihood(self, model: Model, rows: HeldSample) -> Likelihood:
        return Matched(rows.z[model.outcome], rows.z[model.stratum])

    def large_effect_bias(self, unexplained: Array, mean: Array) -> Array:
        """Give u / k, where u is `unexplained`, and sets of k rows with one case have the `mean` 1 / k."""
        return unexplained * np.minimum(mean, 1 - mean)

    def check_rows(self, model: Model, rows: HeldSample, problems: Problems) -> None:
        checks = _SetChecks(model, rows)
        checks.flag_divided(problems)
        checks.flag_unfittable(problems)
        checks.warn_of_uninformative(problems)
