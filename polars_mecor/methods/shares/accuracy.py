"""The share of yeses, from a sensitivity and a specificity that were found elsewhere.

If a true yes is flagged with chance a and a true no with chance b, a share p of yeses gives a share q = p a + (1 − p) b
of flags. So p = (q − b) / (a − b), which is Rogan and Gladen's estimate. The interval keeps each p at which MOVER's
interval for q − p a − (1 − p) b holds 0. MOVER adds in squares the distances from q, a and b to Jeffreys' limits.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polars_mecor.methods.shares import limits
from polars_mecor.methods.shares.counts import Counts, Shares, ratio
from polars_mecor.methods.shares.naive import recorded
from polars_mecor.numerics.arrays import Array

HALVINGS = 52


@dataclass(frozen=True)
class JudgeAccuracy:
    """Each group's accuracy, and the numbers of true yeses and noes behind it. A number is 0 for an exact figure."""

    sensitivity: Array
    specificity: Array
    n_yes: Array
    n_no: Array

    @property
    def informedness(self) -> Array:
        """a − b, which is 0 for a judge who guesses and 1 for one who is never wrong."""
        return np.asarray(self.sensitivity + self.specificity - 1)

    def may_be_guessing(self, alpha: float) -> Array:
        """Mark the groups in which the interval for a − b reaches 0."""
        below_yes = limits.jeffreys(self.sensitivity, self.n_yes, alpha)[0]
        below_no = limits.jeffreys(self.specificity, self.n_no, alpha)[0]
        return np.asarray(self.informedness <= np.hypot(below_yes, below_no))


def shares_from_accuracy(counts: Counts, accuracy: JudgeAccuracy, alpha: float) -> tuple[Shares, Array]:
    """Estimate each group's shares of noes and yeses, and mark the groups whose flags no share can explain.

    If q lies outside [b, a], it is moved to the nearer end before the limits are found. Otherwise the interval would
    shrink to nothing just when the accuracy is most in doubt.
    """
    flagged, variance, size = (each[:, 1] for each in recorded(counts, alpha))
    a, b = accuracy.sensitivity, 1 - accuracy.specificity
    a_below, a_above = limits.jeffreys(a, accuracy.n_yes, alpha)
    b_below, b_above = limits.jeffreys(b, accuracy.n_no, alpha)
    q = np.clip(flagged, b, a)
    q_below, q_above = limits.jeffreys(q, size, alpha)

    def is_too_low(p: Array) -> Array:
        return np.asarray(q - p * a - (1 - p) * b > np.sqrt(q_below**2 + (p * a_above) ** 2 + ((1 - p) * b_above) ** 2))

    def is_too_high(p: Array) -> Array:
        return np.asarray(p * a + (1 - p) * b - q > np.sqrt(q_above**2 + (p * a_below) ** 2 + ((1 - p) * b_below) ** 2))

    share = np.clip(ratio(q - b, a - b), 0, 1)
    low, high = _last_kept(share, 0.0, is_too_low), _last_kept(share, 1.0, is_too_high)
    variance = (
        np.maximum(variance, limits.smoothed_variance(q, size) * (variance < limits.ROUNDING**2))
        + share**2 * limits.smoothed_variance(a, accuracy.n_yes)
        + (1 - share) ** 2 * limits.smoothed_variance(b, accuracy.n_no)
    )
    error = ratio(np.sqrt(variance), a - b)

    below, above = limits.jeffreys(flagged, size, alpha)
    impossible = (b - flagged > np.hypot(above, b_below)) | (flagged - a > np.hypot(below, a_above))
    no_and_yes = (1 - share, share), (error, error), (1 - high, low), (1 - low, high)
    return Shares(*map(np.column_stack, no_and_yes)), impossible


def _last_kept(start: Array, end: float, is_rejected: Callable[[Array], Array]) -> Array:
    """Find by bisection the last share that is not rejected, on the way from the estimate to one end of [0, 1].

    Each side of the test is convex in p, so the rejected shares are one stretch that reaches the end.
    """
    kept, rejected = start, np.full_like(start, end)
    for _ in range(HALVINGS):
        middle = (kept + rejected) / 2
        out = is_rejected(middle)
        kept, rejected = np.where(out, kept, middle), np.where(out, middle, rejected)
    return np.where(is_rejected(np.full_like(start, end)), kept, end)
