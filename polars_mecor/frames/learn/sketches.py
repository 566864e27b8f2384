"""What a basis must know of a number's distribution, in a bounded amount of memory.

Adding the sketches of two sets of rows gives the sketch of both.
"""

from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.unthreaded import matmul
from polars_mecor.studies import Basis

MOST_BINS = 1 << 15
"""The most bins in a histogram. A number with no more distinct values than this needs no further pass."""
PIECE = 1 << 15
"""The rows for which orthogonal polynomials are held at once."""
SIGN = np.uint64(1 << 63)
"""The sign bit of a Float64."""


@dataclass(frozen=True)
class Points:
    """Weighted points. A sample's Gauss quadrature on m of them has the sample's first 2m − 1 moments.

    Unlike sums of powers they lose no digits, whatever the origin and the degree (Golub and Welsch 1969).
    """

    at: Array = field(default_factory=lambda: np.zeros(0))
    weight: Array = field(default_factory=lambda: np.zeros(0))

    def __add__(self, other: "Points") -> "Points":
        at, place = np.unique(np.concatenate([self.at, other.at]), return_inverse=True)
        return Points(at, np.bincount(place, np.concatenate([self.weight, other.weight]), len(at)))

    @property
    def mean(self) -> float:
        return float(np.average(self.at, weights=self.weight))

    def recurrence(self, size: int) -> tuple[Array, Array]:
        """Find a and b of the first `size` orthonormal polynomials of these points, by Lanczos' method.

        They satisfy b[k] p[k + 1] = (x − a[k]) p[k] − b[k − 1] p[k − 1].
        """
        mean = self.mean
        x = self.at - mean
        a: list[float] = []
        b: list[float] = []
        # Each row is a polynomial's values at the points, times the roots of their shares of the weight.
        polynomials = np.sqrt(self.weight / self.weight.sum())[None]
        while True:
            following = x * polynomials[-1]
            a.append(mean + float(matmul(following, polynomials[-1])))
            for _ in range(2):  # The second round removes what rounding left of the earlier polynomials.
                following -= matmul(matmul(polynomials, following), polynomials)
            if len(a) == size or not (norm := np.sqrt(matmul(following, following))):
                return np.array(a), np.array(b)
            b.append(float(norm))
            polynomials = np.vstack([polynomials, following / norm])

    def reduced(self, size: int) -> "Points":
        """Replace the points by their Gauss quadrature on `size` points, unless there are no more than that already."""
        if len(self.at) <= size:
            return self
        a, b = self.recurrence(size)
        at, vectors = np.linalg.eigh(np.diag(a - a[0]) + np.diag(b, -1))
        return Points(at + a[0], self.weight.sum() * vectors[0] ** 2)


@dataclass(frozen=True)
class Histogram:
    """Counts of numbers by their leading bits. As few bits are dropped as leave `MOST_BINS` bins."""

    bins: Array = field(default_factory=lambda: np.zeros(0, np.uint64))
    """The leading bits of each bin's keys, in rising order. A key is a number's bits, recoded to sort as it does."""
    counts: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    dropped: int = 0
    """How many trailing bits were dropped. With none, each bin is one exact value."""

    @classmethod
    def of(cls, numbers: Array, within: "Histogram | None" = None) -> "Histogram":
        """Count some numbers, or only those that fall `within` the bins of a coarser histogram."""
        bits = (numbers + 0.0).view(np.uint64)
        keys = np.where(bits >= SIGN, ~bits, bits | SIGN)  # These sort as the numbers do.
        if within is not None:
            keys = keys[np.isin(keys >> np.uint64(within.dropped), within.bins)]
        return _coarsened(np.sort(keys), np.ones(len(keys), np.int64), 0)

    def __add__(self, other: "Histogram") -> "Histogram":
        dropped = max(self.dropped, other.dropped)
        bins = np.concatenate([each.bins >> np.uint64(dropped - each.dropped) for each in (self, other)])
        order = np.argsort(bins, kind="stable")
        return _coarsened(bins[order], np.concatenate([self.counts, other.counts])[order], dropped)

    @property
    def starts(self) -> Array:
        """The least key of each bin."""
        return self.bins << np.uint64(self.dropped)


def _coarsened(bins: Array, counts: Array, dropped: int) -> Histogram:
    """Make a histogram from sorted bins that may repeat, dropping as many more bits as leave `MOST_BINS` at most."""
    if not len(bins):
        return Histogram(dropped=dropped)
    changes = bins[1:] ^ bins[:-1]  # Neighbours merge once the highest bit in which they differ is dropped.
    more = 0 if len(bins) <= MOST_BINS else int(np.partition(changes, -MOST_BINS)[-MOST_BINS]).bit_length()
    first = np.flatnonzero(np.concatenate([[True], changes >> np.uint64(more) > 0]))
    return Histogram(bins[first] >> np.uint64(more), np.add.reduceat(counts, first), dropped + more)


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
        """The quantiles, once the search is done. The keys are turned back into numbers, and interpolated."""
        keys = self.histogram.bins[self.place]
        lower, upper = np.where(keys >= SIGN, keys ^ SIGN, ~keys).view(np.float64).reshape(2, -1)
        return (lower + self.fraction * (upper - lower)).tolist()


@dataclass(frozen=True, kw_only=True)
class Sketch:
    """A summary of a number's values, less those that are missing: their range, moments and histogram."""

    low: float
    high: float
    size: int
    """How many points are kept: one more than a polynomial's degree, 2 for `scale`, and none for a spline."""
    points: Points
    histogram: Histogram
    """The counts of the values within any boundary. It is empty unless knots go at quantiles."""

    @classmethod
    def of(cls, basis: Basis, numbers: Array) -> "Sketch":
        """Sketch one batch of numbers, as far as their basis needs."""
        low, high = np.fmin.reduce(numbers, initial=np.inf), np.fmax.reduce(numbers, initial=-np.inf)
        numbers = numbers[np.isfinite(numbers)]
        arguments = basis.arguments
        size = 0 if "knots" in arguments else arguments.get("degree", 1) + 1
        pieces = (numbers[start : start + PIECE] for start in range(0, len(numbers) if size else 0, PIECE))
        points = (Points(*np.unique(piece, return_counts=True)).reduced(size) for piece in pieces)
        return cls(
            low=low,
            high=high,
            size=size,
            points=reduce(add, points, Points()).reduced(size),
            histogram=Histogram.of(inside(basis, numbers)) if arguments.get("shares") else Histogram(),
        )

    def __add__(self, other: "Sketch") -> "Sketch":
        return Sketch(
            low=min(self.low, other.low),
            high=max(self.high, other.high),
            size=self.size,
            points=(self.points + other.points).reduced(self.size),
            histogram=self.histogram + other.histogram,
        )


def inside(basis: Basis, numbers: Array) -> Array:
    """Pick the finite numbers within any boundary, whose quantiles are a spline's knots."""
    low, high = basis.arguments["boundary"] or (-np.inf, np.inf)
    return numbers[np.isfinite(numbers) & (numbers >= low) & (numbers <= high)]
