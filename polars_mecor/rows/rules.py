"""What values a column may hold."""

from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Rule:
    """A range of allowed values.

    Attributes:
        remedy: What to tell a caller whose column has another value. It follows "'y' has the value -1."
        low: The lower end of the range.
        high: The upper end, which is itself allowed.
        above_low: Whether values must be strictly above `low`.
        whole: Whether values must be whole numbers.
    """

    remedy: str
    low: float = 0
    high: float = inf
    above_low: bool = False
    whole: bool = False

    def broken_by(self, values: NDArray[Any]) -> NDArray[Any]:
        """Mark the values that are not allowed. A missing value, which is NaN, breaks no rule."""
        wrong = values <= self.low if self.above_low else values < self.low
        if self.high < inf:
            wrong |= values > self.high
        if self.whole and values.dtype.kind == "f":
            wrong |= values > np.floor(values)
        return wrong


def zero_or_one(remedy: str) -> Rule:
    """The rule for a yes or no."""
    return Rule(remedy, high=1, whole=True)


PROBABILITY = Rule("The substitute for a yes or no must be 0, 1 or a probability between them. Recode it.", high=1)
CHANCE = Rule(
    "A chance must be above 0 and at most 1. Is it a weight or a percentage? Rows that had no chance of being "
    "validated can't be corrected: filter them out.",
    high=1,
    above_low=True,
)
ACCURACY = Rule("A sensitivity or specificity must be above 0 and at most 1, as 0.9 for 90%.", high=1, above_low=True)
ARM = zero_or_one("differential= needs an exposure with two levels: 0 and 1, Boolean or text. Recode it.")
RECORDED = zero_or_one("AssumedAccuracy needs a yes or no: 0 or 1, or a Boolean. Recode it, as in pl.col(...) == 2.")
TIME = Rule("A time of follow-up can't be negative. Correct it, or filter such rows out.")
VARIANCE = Rule("An error variance can't be negative. Correct it, or set it to null.")
WEIGHT = Rule("Weights can't be negative. Correct them, or filter such rows out.")
