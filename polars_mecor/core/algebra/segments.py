"""Running totals that start afresh in each segment of an array."""

from collections.abc import Callable

import numpy as np

from polars_mecor.core.algebra.arrays import Array, run_starts
from polars_mecor.core.algebra.workspace import scratch


class Segments:
    """The runs of equal labels in an array, each of which gets a running total of its own.

    Subtracting from one long total would lose a segment far smaller than another.
    """

    def __init__(self, labels: Array) -> None:
        starts = run_starts(labels)
        sizes = np.diff(starts, append=len(labels))
        self._classes: list[tuple[Array, Array]] = []
        """For each class of segments, their padded places, and which of those are real. A lone segment has none."""
        if len(starts) == 1:
            return
        # Segments of like size are padded to one length, so that each such class is one call.
        size_classes = np.ceil(np.log2(np.maximum(sizes, 1)))
        for size_class in np.unique(size_classes):
            alike = size_classes == size_class
            steps = np.arange(sizes[alike].max())
            index = np.minimum(starts[alike, None] + steps, len(labels) - 1)
            self._classes.append((index, steps < sizes[alike, None]))

    def running(self, values: Array) -> Array:
        """Add to each value those before it in its segment, along the last axis."""
        if not self._classes:
            return np.cumsum(values, axis=-1, out=scratch(*values.shape))
        out = np.empty_like(values)
        for index, real in self._classes:
            out[..., index[real]] = np.cumsum(values.take(index, axis=-1), axis=-1)[..., real]
        return out


def in_two_parts(total: Callable[[Array], Array], values: Array) -> Array:
    """Find differences of running totals with twice the digits.

    The values are split into multiples of one coarse unit, whose totals are exact, and the small remainders.
    """
    large = 4 * abs(values).sum(axis=-1, keepdims=True)
    coarse = (values + large) - large  # Rounding drops the digits that a total so large can't keep.
    return total(coarse) + total(values - coarse)
