"""Sums over every way of choosing a matched set's cases, built up one row at a time."""

import numpy as np
from scipy.special import expit

from polars_mecor.core.algebra.arrays import Array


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
