"""Look at the ends of each number's range, for values that lie far from all the rest and so drive the fit.

They are mostly codes for a missing value, slips of a key, or a row of totals. Incomes have large values too, so a gap
in a column counts only if the column's own tail can't explain it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from math import isinf, isnan

import numpy as np

from polars_mecor.cautions import Caution
from polars_mecor.errors import MecorError, SuspectDataWarning
from polars_mecor.frames.source.values import INFINITE
from polars_mecor.numerics.arrays import Array

FAR_VALUES = "far values of "
"""How the topic of such a caution begins."""
LARGEST_NUMBER = 1e150
"""The squares of larger numbers can't be added up."""
GLANCED_ROWS = 512
"""About this many evenly spaced rows of a batch, with its least and greatest, show whether it has a gap."""
TAIL_VALUES = 48
"""How many distinct values are kept at each end. A quarter of them may be far, and half measure the tail."""
FALSE_ALARMS = 1e-4
"""The chance that a Pareto tail, of any index, gives a gap that is warned of."""


@dataclass
class Extremes:
    """The ends of one column. Adding the extremes of two batches gives those of both."""

    values: Array = field(default_factory=lambda: np.zeros(0))
    """The lowest and the highest values, in order. Of a batch with no gap they are a sample, and may repeat."""
    counts: Array = field(default_factory=lambda: np.zeros(0))
    """How many rows were seen to have each."""
    rows: int = 0
    """About how many rows have any value."""

    @classmethod
    def of(cls, label: str, column: Array, low: float | None = None) -> "Extremes":
        """Find the ends of one batch, and refuse a value that can't be computed with. `low` is its least, if known."""
        if low is None:
            low = np.fmin.reduce(column) if len(column) else np.nan
        if isnan(low):
            return cls()
        high = np.fmax.reduce(column)
        _check_size(label, float(low if -low > high else high))
        step = max(len(column) // GLANCED_ROWS, 1)
        sample = np.sort(column[::step])
        sample = sample[: sample.searchsorted(high, "right")]  # NaN is last.
        rows = max(len(sample), 1) * step
        if step > 1:
            sample = np.concatenate([[low], sample, [high]])
        if step == 1 or not _has_gap(sample):
            return cls(sample, np.ones(len(sample)), rows)
        if len(distinct := np.unique(sample)) > 2 * TAIL_VALUES:
            column = column[(column <= distinct[TAIL_VALUES]) | (column >= distinct[-TAIL_VALUES])]
        return cls(*np.unique(column[~np.isnan(column)], return_counts=True), rows)._distinct()

    def __add__(self, other: "Extremes") -> "Extremes":
        if not (self.rows and other.rows):
            return self if self.rows else other
        values, counts = np.append(self.values, other.values), np.append(self.counts, other.counts)
        return Extremes(values, counts, self.rows + other.rows)._distinct()

    def _distinct(self) -> "Extremes":
        """Merge equal values, and keep those at the two ends."""
        values, places = np.unique(self.values, return_inverse=True)
        middle = slice(TAIL_VALUES, max(len(values) - TAIL_VALUES, 0))
        return Extremes(np.delete(values, middle), np.delete(np.bincount(places, self.counts), middle), self.rows)

    def cautions(self, label: str, *, stored: bool = True, by_design: bool = False) -> Iterator[Caution]:
        """Warn of any values far from the rest.

        `stored` says that `label` names a column of these very numbers. Weights and chances repeat `by_design`, so
        that is no sign in them.
        """
        if len(self.values) < 3 or not _has_gap(self.values):
            return
        ends = self._distinct()
        values, counts = ends.values, ends.counts
        for _ in range(4):  # Each end is judged twice, since far values at one can hide those at the other.
            near = len(values) - _count_far(values, np.ones_like(counts) if by_design else counts, self.rows)
            values, counts = -values[:near][::-1], counts[:near][::-1]
        below_zero = 0 if by_design else _count_below_zero(values, counts, self.rows)
        low, high = values[below_zero], values[-1]
        far = (ends.values < low) | (ends.values > high)
        if not far.any():
            return
        shown, rows = list(map(_written, ends.values[far].tolist())), int(ends.counts[far].sum())
        replaced = shown[0] if len(shown) == 1 else f"[{', '.join(shown)}]"
        remedy = f"use pl.col({label!r}).replace({replaced}, None)" if stored else "set it to null where it is stored"
        yield Caution.of(
            SuspectDataWarning,
            f"{label!r} is {' or '.join(shown)} in {rows:,} row{'s' * (rows > 1)}, and otherwise lies between "
            f"{low + 0:.4g} and {high + 0:.4g}. It was taken for a number, and can drive the fit. If it is a code for "
            f"a missing value{', a slip or a row of totals' * (rows == 1)}, {remedy}.",
            topic=FAR_VALUES + label,
        )


def _written(value: float) -> str:
    """Write a number exactly, so that `replace` finds it."""
    return f"{value:.0f}" if value.is_integer() and abs(value) < 2**63 else repr(value)


def _check_size(label: str, value: float) -> None:
    """Refuse a column's value if it is infinite, or as good as that."""
    if isinf(value):
        raise MecorError(f"{label!r} {INFINITE}")
    if abs(value) > LARGEST_NUMBER:
        raise MecorError(
            f"{label!r} has the value {value!r}, which is too large to compute with. If it stands for a missing value, "
            f"as in SPSS and Stata, use pl.when(pl.col({label!r}).abs() < {LARGEST_NUMBER:g}).then(pl.col({label!r})). "
            "If not, rescale the column."
        )


def _has_gap(ordered: Array) -> bool:
    """Say quickly whether some sorted values may hold far ones. A step of 1, as in a yes or no, is no gap."""
    low, widest = float(ordered[0]), (ordered[1:] - ordered[:-1]).max()
    return bool(widest != 1 and (4 * widest > ordered[-1] - low or (low < 0 and low.is_integer())))


def _count_far(values: Array, counts: Array, rows: int) -> int:
    """Count the highest of some sorted, distinct values that lie beyond a gap, and hold a real part of the variance.

    Zero is never far: in a column of amounts it means none.
    """
    for n_far in range(min(TAIL_VALUES // 4, len(values) - 2), 0, -1):
        rest, n_rows = values[:-n_far], counts[-n_far:].sum()
        gap, span = values[-n_far] - rest[-1], rest[-1] - rest[len(rest) // 20]
        # The rest's standard deviation is seldom under span / 10, and these rows must add 5% to its variance.
        if gap < span / 2 or (gap + span / 2) * np.sqrt(n_rows / rows / 0.05) < span / 10 or not values[-n_far:].all():
            continue
        if (gap > 3 * span and _beyond_the_tail(rest, counts[:-n_far], gap)) or _is_a_heap(values, counts, n_far, rows):
            return n_far
    return 0


def _beyond_the_tail(rest: Array, counts: Array, gap: float) -> bool:
    """Say whether a gap above some sorted values is more than even a Pareto tail like theirs would leave.

    Let d₁ > d₂ > … be the distances from a low value, where d₁ is the one across the gap. In a Pareto tail the terms
    i log(dᵢ / dᵢ₊₁) are independent and exponential, with one mean (Rényi 1953). So the first exceeds r times the sum
    of the next k with probability (1 + r)⁻ᵏ. That has little power with few values, so a gap of eight ranges is enough
    if the values, which have these `counts`, are not skewed.
    """
    distance = rest[::-1] - rest[len(rest) // 4]
    k = min(TAIL_VALUES // 2, len(rest) // 3)
    if gap * FALSE_ALARMS > distance[0] or k < 2:
        return bool(gap * FALSE_ALARMS > distance[0])
    median = rest[counts.cumsum().searchsorted(counts.sum() / 2)]
    if gap > 8 * (rest[-1] - rest[0]) and rest[-1] - median < 2 * (median - rest[0]):
        return True
    others = np.cumsum(np.arange(2, k + 2) * -np.diff(np.log(distance[: k + 1])))
    # A tail that ends, as that of ages does, shows best in its last few values.
    return any(np.log1p(gap / distance[0]) > (FALSE_ALARMS ** (-1 / j) - 1) * others[j - 1] for j in (k, min(k, 8)))


def _is_a_heap(values: Array, counts: Array, n_far: int, rows: int) -> bool:
    """Say whether the highest `n_far` of some sorted values are a heap of rows, past the place where the rest end.

    A tail thins out, so it has no heap at its end. A short scale, such as 1 to 5, has no tail at all, and a count that
    takes most of the steps in its range has a short one.
    """
    rest, at_edge, n_rows, heap = values[:-n_far], counts[:-n_far][-8:], counts[-n_far:].sum(), counts[-n_far:].max()
    gap, span = values[-n_far] - rest[-1], rest[-1] - rest[0]
    step = np.diff(rest).min()
    dense = span < 2 * len(rest) * step and (step == 1 or len(rest) > 4)
    if dense and gap > (20 if heap <= 2 or n_rows >= rows / 5 else 4) * max(span, 2 * step):
        return True
    if (np.diff(rest[-8:]) == 1).all() and at_edge[-1] >= 3:
        return bool(gap >= (max(4, span) if heap > 2 else 10 * span) and n_rows < rows / 5)
    # Where a cluster's rows share their value, as of a firm's size, the values below the gap are repeated too.
    if len(at_edge) < 8 or np.median(at_edge[-5:]) > 2:
        return False
    # Surveys replace the highest incomes by their mean, which is a heap not far past a long tail.
    k = len(rest) // 4
    long_tail = rest[-1] - rest[-1 - k] > 3 * (rest[k] - rest[0])
    return bool(heap > 2 * at_edge.max() and n_rows < rows / 2 and gap > 1.5 * span * long_tail)


def _count_below_zero(values: Array, counts: Array, rows: int) -> int:
    """Count the few repeated negative whole numbers, such as −9, that stand apart from a column of amounts."""
    n_negative = int((values < 0).sum())
    if not 0 < n_negative <= min(TAIL_VALUES // 12, len(values) - 2) or (values[:n_negative] % 1).any():
        return 0
    n_rows = counts[:n_negative].sum()
    apart = values[n_negative] - values[n_negative - 1] >= max(2, 3 * np.diff(values[n_negative:][:8]).min())
    return n_negative if apart and 2 * n_negative < n_rows < rows / 2 else 0
