"""What kind of values a column holds. Nothing else in the package guesses at that.

A true value's kind decides whether an error in it has a known size. It is found from the distinct values that the first
pass saw. A term's or the outcome's kind is found in each group, from the sums of the first pass.
"""

from collections.abc import Collection
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from polars_mecor.numerics.arrays import Array

ColumnKind: TypeAlias = Literal["number", "yes or no", "rating", "category"]

MOST_RATING_STEPS = 30
"""A scale with more steps than this counts as continuous."""


class Scale(NamedTuple):
    """The kind of a true value."""

    kind: ColumnKind = "number"
    step: float | None = None
    """For a yes or no, or a rating, the distance between neighbouring values."""

    @classmethod
    def of(cls, values: Collection[float]) -> "Scale":
        """Find the scale on which some distinct numbers lie. A lone whole number is taken to be from a rating."""
        if not 0 < len(values) <= MOST_RATING_STEPS + 1:
            return cls()
        if set(values) <= {0, 1}:
            return cls("yes or no", 1.0)
        ordered = np.sort(list(values))
        if (ordered == ordered.round()).all() and ordered[-1] - ordered[0] <= MOST_RATING_STEPS:
            return cls("rating", 1.0)
        if len(ordered) == 1:
            return cls()
        step = np.diff(ordered).min()
        steps = (ordered - ordered[0]) / step
        short = steps[-1] < MOST_RATING_STEPS + 0.5 and np.allclose(steps, steps.round(), atol=1e-4)
        return cls("rating", float(step)) if short else cls()


NUMBER = Scale()


class TwoValued(NamedTuple):
    """Marks, by (batch, entries), the entries of z that have at most two values."""

    indicator: Array
    """Those whose values are 1 apart, as 0 and 1 or 1 and 2 are."""
    yes_or_no: Array
    """Those of them whose values are 0 and 1."""

    @classmethod
    def of(cls, sums: Array, squares: Array, origin: Array) -> "TwoValued":
        """Find them from each entry's Σ z and Σ z², where z is measured from its `origin`.

        An origin is 0 or one of the entry's own values. So an indicator's z is 0 and 1, or 0 and −1, and Σ z² = |Σ z|.
        """
        indicator = abs(squares - abs(sums)) <= 1e-9 * abs(sums)
        return cls(indicator, indicator & np.where(origin == 1, sums <= 0, (origin == 0) & (sums >= 0)))
