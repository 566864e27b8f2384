"""Sources whose rows gain or change columns as they go by."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

from polars_mecor.core.scan.chunks import Chunk
from polars_mecor.core.scan.sample import Source

T = TypeVar("T")


class Derived:
    """A source with a function applied to each chunk. The function is sent to wherever the rows are."""

    def __init__(self, source: Source, function: Callable[[Chunk], Chunk], *, keep: bool) -> None:
        """With `keep`, the results for rows that are held in memory are held too, and so are worked out only once."""
        self._source, self._function, self.held = source, function, source.held
        self._kept: dict[int, tuple[Chunk, Chunk]] | None = {} if keep and source.held else None

    def reduce(self, work: Callable[[Iterable[Chunk]], T], merge: Callable[[T, T], T]) -> T:
        function = self._function if self._kept is None else self._remembered
        return self._source.reduce(partial(_run, work, function), merge)

    def _remembered(self, chunk: Chunk) -> Chunk:
        """Apply the function, unless this very chunk has been seen. It is kept too, so that its id stays its own."""
        assert self._kept is not None
        if id(chunk) not in self._kept:
            self._kept[id(chunk)] = chunk, self._function(chunk)
        derived = self._kept[id(chunk)][1]
        derived.start = chunk.start
        return derived


def _run(work: Callable[[Iterable[Chunk]], T], function: Callable[[Chunk], Chunk], chunks: Iterable[Chunk]) -> T:
    return work(map(function, chunks))
