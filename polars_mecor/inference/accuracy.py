"""The sampling error of a sensitivity and a specificity that were estimated from other data.

Each is a binomial share p of n rows, independent of the other and of the data in hand. The usual variance p (1 − p) / n
is smallest just when a small sample flatters the accuracy, and is 0 for 50 right of 50. So it is taken at the share
with two right and two wrong rows added, and has the floor of `floor.py`. A bootstrap draws each from Jeffreys' beta
distribution.
"""

import numpy as np
from scipy.special import betaincinv

from polars_mecor.fitting.quantities import Given
from polars_mecor.inference.floor import least_error
from polars_mecor.numerics.arrays import Array
from polars_mecor.rows.model import ErrorProne


def _chances(study: ErrorProne) -> Array:
    """Give the sensitivity and the specificity, with shape (scenario, 1, 2)."""
    return np.stack(np.broadcast_arrays(np.asarray(study.sensitivity), np.asarray(study.specificity)), axis=-1)[:, None]


def estimated_accuracy(study: ErrorProne, drawn: Array | None) -> Given:
    """Give the sensitivity and the specificity, or a bootstrap's draws of them, with their covariance.

    Each has the variance q (1 − q) / n, where q = (n p + 2) / (n + 4). The covariance has shape (scenario, 1, 2, 2).
    """
    chances = _chances(study)
    variances = np.zeros_like(chances)
    for j, n in enumerate(study.accuracy_counts):
        if n is not None:
            share = (n * chances[..., j] + 2) / (n + 4)
            variances[..., j] = np.maximum(share * (1 - share) / n, least_error(1 / n) ** 2)
    return Given(chances if drawn is None else drawn, variances[..., None] * np.eye(2))


def accuracy_draws(study: ErrorProne, uniform: Array) -> Array:
    """Turn uniform numbers of shape (draw, 2) into sensitivities and specificities of shape (scenario, draw, 2).

    Each is a quantile of Beta(n p + ½, n (1 − p) + ½).
    """
    chances = _chances(study)
    draws = np.repeat(chances, len(uniform), axis=1)
    for j, n in enumerate(study.accuracy_counts):
        if n is not None:
            right = n * chances[..., j]
            draws[..., j] = betaincinv(right + 0.5, n - right + 0.5, uniform[:, j])
    return draws
