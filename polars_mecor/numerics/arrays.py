"""The type of every array, and runs and orders within one."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def sorting(keys: Sequence[Array]) -> Array | slice:
    """Give the indices that sort stably by some keys, the first key first. If none need move, give a slice of all."""
    varying = [key for key in keys if (key != key[:1]).any()]
    if not varying:
        return slice(None)
    order = np.lexsort(varying[::-1])
    return order if (order[1:] < order[:-1]).any() else slice(None)


def taken(values: Array, index: Array | slice) -> Array:
    """Take some places along the last axis. A slice shares their memory."""
    return values[..., index] if isinstance(index, slice) else values.take(index, axis=-1)


def run_starts(values: Array) -> Array:
    """Find the place at which each run of equal values starts."""
    return np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1]]))
