"""Memory that a thread uses again and again in its passes over the rows.

The system takes about as long to hand out a fresh page as NumPy takes to work on it several times. So the large arrays
that are made for each tile come from one block, and each takes the place of some that nothing refers to any more.
Without this, a linear fit to a million rows takes over a third longer.
"""

import threading
import weakref
from bisect import insort
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod

import numpy as np

from polars_mecor.numerics.arrays import Array

BLOCK_NUMBERS = 4_000_000
"""How many numbers a worker's block holds. The pages that it never uses cost nothing."""
FEWEST_LENT_NUMBERS = 16_000
"""A smaller array is left to the allocator, which keeps the memory for those anyway."""
LINE = 8
"""The numbers in a line of the cache. Arithmetic is quicker on an array that starts where one does."""


class Workspace:
    """One block, with the parts of it that are lent. Only one thread at a time may borrow from it."""

    def __init__(self, size: int = BLOCK_NUMBERS) -> None:
        self._size = size
        self._block: Array | None = None
        self._lent: list[tuple[int, int, weakref.ref[Array]]] = []
        """The start and stop of each part, in order, with the array that every view of that part keeps alive."""

    def lend(self, size: int) -> Array:
        """Give the first free run of so many numbers, or fresh memory if there is none."""
        self._lent = [part for part in self._lent if part[2]() is not None]
        start = 0
        for next_start, next_stop, _ in self._lent:
            if start + size <= next_start:
                break
            start = next_stop + -next_stop % LINE
        if start + size > self._size:
            return np.empty(size)
        if self._block is None:
            block = np.empty(self._size + LINE)
            self._block = block[-block.ctypes.data // block.itemsize % LINE :]
        # The views of a plain slice would refer to the whole block. Those of this array refer to the array itself.
        part = np.frombuffer(self._block[start : start + size].data)
        insort(self._lent, (start, start + size, weakref.ref(part)))
        return part


class _Worker(threading.local):
    """What belongs to one thread."""

    workspace: Workspace | None = None


_worker = _Worker()


@contextmanager
def reusing_memory(workspace: Workspace | None = None) -> Iterator[None]:
    """Have `scratch` lend from a workspace in this thread: by default the one it has already, or else a new one."""
    before = _worker.workspace
    _worker.workspace = workspace or before or Workspace()
    try:
        yield
    finally:
        _worker.workspace = before


def scratch(*shape: int) -> Array:
    """Give an array of floats with no set values, as `np.empty` does, for work that is soon done with it.

    No other array shares its memory for as long as it, or any view of it, is kept. But it keeps the whole block.
    """
    size = prod(shape)
    if size < FEWEST_LENT_NUMBERS or _worker.workspace is None:
        return np.empty(shape)
    return _worker.workspace.lend(size).reshape(shape)
