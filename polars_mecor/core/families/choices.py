"""Sums over every way of choosing a matched set's cases, built up one row at a time."""

import numpy as np
from scipy.special import expit

from polars_mecor.core.algebra.arrays import Array


def over_choices(predictor: Array, x: Array, cases: Array) -> tuple[Array, Array, Array]:
    """The log of the sum over all choices of cases; and each row's chance of being one, and Cov(outcome, T).

    T is the total of the cases' terms. A place with no row has a predictor of −∞.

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
