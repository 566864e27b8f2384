"""The type of every array, the sizes in which long ones are worked on, and runs and orders within one."""

from collections.abc import Container, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

CACHED_NUMBERS = 400_000
"""About how many numbers a matrix may hold, if it and what is made from it are to stay in the processor's cache."""
CACHED_ROWS = 16_000
"""The same for work on vectors, which makes some dozens of them: about how long each may be."""
BATCH_NUMBERS = 1_000_000
"""The most numbers in one array for a batch of resamples or derivatives. It bounds the memory used."""


def pieces(n: int, length: int) -> list[slice]:
    """Cut n places into consecutive slices of this length, or of 1 if that is less. The last may be shorter."""
    length = max(length, 1)
    return [slice(start, min(start + length, n)) for start in range(0, n, length)]


def marks(n: int, places: Container[int]) -> Array:
    """Mark those of a few places, from 0 to n − 1, that are among the given ones."""
    return np.array([place in places for place in range(n)], bool)


def sorting(keys: Sequence[Array]) -> Array | slice:
    """Give the indices that sort stably by some keys, the first key first. If none need move, give a slice of all."""
    varying = [key for key in keys if (key != key[:1]).any()]
    if not varying:
        return slice(None)
    # A sort that may reorder ties is six times as quick, so it is tried first.
    order = np.argsort(varying[0]) if len(varying) == 1 and varying[0].dtype == float else None
    if order is None or not np.diff(varying[0][order]).all():
        order = np.lexsort(varying[::-1])
    return order if (order[1:] < order[:-1]).any() else slice(None)


def taken(values: Array, index: Array | slice) -> Array:
    """Take some places along the last axis. A slice shares their memory."""
    return values[..., index] if isinstance(index, slice) else values.take(index, axis=-1)


def run_starts(values: Array) -> Array:
    """Find the place at which each run of equal values starts."""
    return np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1]]))
