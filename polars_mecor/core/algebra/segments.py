"""Running totals that start afresh in each segment of an array."""

from collections.abc import Callable

import numpy as np

from polars_mecor.core.algebra.arrays import Array, run_starts


class Segments:
    """Runs of equal labels. Subtracting from one long total would lose a segment far smaller than another."""

    def __init__(self, labels: Array) -> None:
        starts = run_starts(labels)
        sizes = np.diff(starts, append=len(labels))
        self._classes: list[tuple[Array, Array]] = []
        # Segments of like size are padded to one length, so that each such class is one call.
        size_class = np.ceil(np.log2(np.maximum(sizes, 1)))
        for each in np.unique(size_class) if len(starts) > 1 else ():
            own = size_class == each
            steps = np.arange(sizes[own].max())
            self._classes.append((np.minimum(starts[own, None] + steps, len(labels) - 1), steps < sizes[own, None]))

    def running(self, values: Array) -> Array:
        """Along the last axis, each value plus those before it in its segment."""
        if not self._classes:
            return np.cumsum(values, axis=-1)
        out = np.empty_like(values)
        for index, real in self._classes:
            out[..., index[real]] = np.cumsum(values.take(index, axis=-1), axis=-1)[..., real]
        return out


def in_two_parts(total: Callable[[Array], Array], values: Array) -> Array:
    """Find differences of running totals with twice the digits.

    The values are split into multiples of one coarse unit, whose totals are exact, and the small remainders.
    """
    large = 4 * abs(values).sum(axis=-1, keepdims=True)
    coarse = (values + large) - large
    return total(coarse) + total(values - coarse)
