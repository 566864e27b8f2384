"""The quantiles of any number of values, in a bounded amount of memory, whatever the order in which they come."""

from dataclasses import dataclass, field, replace

import numpy as np

from polars_mecor.numerics.arrays import Array

MOST_BINS = 1 << 15
"""The most bins in a histogram. A number with no more distinct values than this needs no further pass."""
SIGN_BIT = np.uint64(1 << 63)
"""The sign bit of a Float64."""


@dataclass(frozen=True)
class Histogram:
    """Counts of numbers by their leading bits. As few bits are dropped as leave no more than the `most` bins."""

    bins: Array = field(default_factory=lambda: np.zeros(0, np.uint64))
    """The leading bits of each bin's keys, in rising order. A key is a number's bits, recoded to sort as it does."""
    counts: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    dropped: int = 0
    """How many trailing bits were dropped. With none, each bin is one exact value."""
    most: int | None = None
    """The most bins that it may have, if that is not `MOST_BINS`."""

    @classmethod
    def of(cls, numbers: Array, within: "Histogram | None" = None, most: int | None = None) -> "Histogram":
        """Count some numbers, or only those that fall `within` the bins of a coarser histogram."""
        keys = _keys(numbers)
        if within is not None:
            keys = keys[np.isin(keys >> np.uint64(within.dropped), within.bins)]
        return _coarsened(np.sort(keys), np.ones(len(keys), np.int64), 0, most)

    @classmethod
    def weighted(cls, numbers: Array, weights: Array, most: int | None = None) -> "Histogram":
        """Count each number as many times as its weight, which is 1 or more and need not be whole."""
        order = np.argsort(numbers)
        return _coarsened(_keys(numbers[order]), weights[order], 0, most)

    def __add__(self, other: "Histogram") -> "Histogram":
        dropped = max(self.dropped, other.dropped)
        bins = np.concatenate([each.bins >> np.uint64(dropped - each.dropped) for each in (self, other)])
        order = np.argsort(bins, kind="stable")
        return _coarsened(bins[order], np.concatenate([self.counts, other.counts])[order], dropped, self.most)

    @property
    def starts(self) -> Array:
        """The least key of each bin."""
        return self.bins << np.uint64(self.dropped)

    def quantiles(self, shares: Array) -> Array:
        """Give R's default quantiles: for a share p of n numbers, the value at rank (n − 1) p, counting from 0.

        Ranks are interpolated. If bits were dropped, each bin's numbers are taken to be evenly spread in it.
        """
        ends = np.cumsum(self.counts)
        least, greatest = _numbers(self.starts), _numbers(self.starts | np.uint64((1 << self.dropped) - 1))
        ranks = np.column_stack([ends - self.counts, ends - 1]).ravel()
        return np.interp((ends[-1] - 1) * shares, ranks, np.column_stack([least, greatest]).ravel())

    def between(self, low: float, high: float) -> "Histogram":
        """Keep the bins that start from `low` to `high`."""
        kept = (_numbers(self.starts) >= low) & (_numbers(self.starts) <= high)
        return replace(self, bins=self.bins[kept], counts=self.counts[kept])

    def shares_below(self, numbers: Array) -> Array:
        """Give about what share of the counted numbers lie below each of some others."""
        below = np.concatenate([[0], np.cumsum(self.counts)])
        return below[np.searchsorted(_numbers(self.starts), numbers)] / below[-1]


def _keys(numbers: Array) -> Array:
    """Recode the bits of some numbers, so that they sort as the numbers do."""
    bits = (numbers + 0.0).view(np.int64)
    return (bits ^ (bits >> 63 | np.int64(-(1 << 63)))).view(np.uint64)


def _numbers(keys: Array) -> Array:
    """Turn keys back into the numbers that they were made from."""
    return np.where(keys >= SIGN_BIT, keys ^ SIGN_BIT, ~keys).view(np.float64)


def _coarsened(bins: Array, counts: Array, dropped: int, most: int | None) -> Histogram:
    """Make a histogram from sorted bins that may repeat, dropping as many more bits as leave the `most` bins."""
    if not len(bins):
        return Histogram(dropped=dropped, most=most)
    limit = most or MOST_BINS
    changes = bins[1:] ^ bins[:-1]  # Neighbours merge once the highest bit in which they differ is dropped.
    more = 0 if len(bins) <= limit else int(np.partition(changes, -limit)[-limit]).bit_length()
    first = np.flatnonzero(np.concatenate([[True], changes >> np.uint64(more) > 0]))
    return Histogram(bins[first] >> np.uint64(more), np.add.reduceat(counts, first), dropped + more, most)


@dataclass(frozen=True)
class Search:
    """A search for exact quantiles. Each pass counts, more finely, only the bins that hold the ranks sought."""

    histogram: Histogram
    """The bins that hold the ranks sought."""
    place: Array
    """For each rank sought, its bin."""
    rank: Array
    """For each rank sought, its rank within its bin."""
    fraction: Array
    """How far each quantile lies from its lower rank to its upper, as in R's default, type 7."""

    @classmethod
    def of(cls, histogram: Histogram, shares: Array) -> "Search":
        """Start a search for the quantiles at some `shares`. Each needs the values at the two ranks around it."""
        position = (histogram.counts.sum() - 1) * shares
        ranks = np.concatenate([np.floor(position), np.ceil(position)]).astype(np.int64)
        return cls._at(histogram, ranks, position % 1)

    @classmethod
    def _at(cls, histogram: Histogram, ranks: Array, fraction: Array) -> "Search":
        """Find the bins of a histogram that hold some ranks, and keep only those."""
        ends = np.cumsum(histogram.counts)
        bins = np.searchsorted(ends, ranks, side="right").clip(max=len(ends) - 1)
        kept, place = np.unique(bins, return_inverse=True)
        sought = Histogram(histogram.bins[kept], histogram.counts[kept], histogram.dropped)
        return cls(sought, place, ranks - (ends - histogram.counts)[bins], fraction)

    @property
    def done(self) -> bool:
        """Whether each bin is one exact value, so that the quantiles are known."""
        return not self.histogram.dropped

    def narrowed(self, finer: Histogram) -> "Search":
        """Go on with the search, given a `finer` count of the numbers in its bins.

        A sum upstream may round differently in each pass, and move a row to the next bin. No rank follows it there, and
        if a bin is left empty, the search ends with the start of each bin as its value.
        """
        below = np.concatenate([[0], np.cumsum(finer.counts)])
        coarse = finer.starts >> np.uint64(self.histogram.dropped)
        first, end = (below[np.searchsorted(coarse, self.histogram.bins, side)] for side in ("left", "right"))
        if (first == end).any():
            return replace(self, histogram=Histogram(self.histogram.starts, self.histogram.counts))
        return self._at(finer, np.minimum(first[self.place] + self.rank, end[self.place] - 1), self.fraction)

    @property
    def quantiles(self) -> list[float]:
        """The quantiles, once the search is done."""
        lower, upper = _numbers(self.histogram.bins[self.place]).reshape(2, -1)
        return (lower + self.fraction * (upper - lower)).tolist()
