"""What a basis must know of a number's distribution, in a fixed amount of memory. The sketches of parts add."""

from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.studies import Basis

MOST_BINS = 1 << 15
PIECE = 1 << 15
"""The rows for which orthogonal polynomials are held at once."""
SIGN = np.uint64(1 << 63)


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
        """a and b of the orthonormal polynomials, b[k] p[k + 1] = (x − a[k]) p[k] − b[k − 1] p[k − 1], by Lanczos."""
        mean, a, b = self.mean, list[float](), list[float]()
        x, found = self.at - mean, np.sqrt(self.weight / self.weight.sum())[None]
        while True:
            following = x * found[-1]
            a.append(mean + following @ found[-1])
            for _ in range(2):
                following -= (found @ following) @ found
            if len(a) == size or not (norm := np.linalg.norm(following)):
                return np.array(a), np.array(b)
            b.append(float(norm))
            found = np.vstack([found, following / norm])

    def reduced(self, size: int) -> "Points":
        if len(self.at) <= size:
            return self
        a, b = self.recurrence(size)
        at, vectors = np.linalg.eigh(np.diag(a - a[0]) + np.diag(b, -1))
        return Points(at + a[0], self.weight.sum() * vectors[0] ** 2)


@dataclass(frozen=True)
class Histogram:
    """Counts of numbers by their leading bits. As few bits are dropped as leave `MOST_BINS` bins."""

    bins: Array = field(default_factory=lambda: np.zeros(0, np.uint64))
    counts: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    dropped: int = 0

    @classmethod
    def of(cls, numbers: Array, within: "Histogram | None" = None) -> "Histogram":
        """Of the numbers that fall in the bins of a coarser one, if it is given."""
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
    if not len(bins):
        return Histogram(dropped=dropped)
    changes = bins[1:] ^ bins[:-1]
    more = 0 if len(bins) <= MOST_BINS else int(np.partition(changes, -MOST_BINS)[-MOST_BINS]).bit_length()
    first = np.flatnonzero(np.concatenate([[True], changes >> np.uint64(more) > 0]))
    return Histogram(bins[first] >> np.uint64(more), np.add.reduceat(counts, first), dropped + more)


@dataclass(frozen=True)
class Search:
    """Closes in on exact quantiles. Each pass counts, more finely, only the bins that hold the ranks sought."""

    histogram: Histogram
    place: Array
    """For each rank sought, its bin."""
    rank: Array
    """And its rank within that bin."""
    fraction: Array
    """How far each quantile lies from its lower rank to its upper, as in R's default, type 7."""

    @classmethod
    def of(cls, histogram: Histogram, shares: Array) -> "Search":
        position = (histogram.counts.sum() - 1) * shares
        ranks = np.concatenate([np.floor(position), np.ceil(position)]).astype(np.int64)
        return cls._at(histogram, ranks, position % 1)

    @classmethod
    def _at(cls, histogram: Histogram, ranks: Array, fraction: Array) -> "Search":
        ends = np.cumsum(histogram.counts)
        bins = np.searchsorted(ends, ranks, side="right").clip(max=len(ends) - 1)
        kept, place = np.unique(bins, return_inverse=True)
        sought = Histogram(histogram.bins[kept], histogram.counts[kept], histogram.dropped)
        return cls(sought, place, ranks - (ends - histogram.counts)[bins], fraction)

    @property
    def done(self) -> bool:
        return not self.histogram.dropped

    def narrowed(self, finer: Histogram) -> "Search":
        """A sum upstream may round differently in each pass, and move a row to the next bin. No rank follows it."""
        below = np.concatenate([[0], np.cumsum(finer.counts)])
        coarse = finer.starts >> np.uint64(self.histogram.dropped)
        first, end = (below[np.searchsorted(coarse, self.histogram.bins, side)] for side in ("left", "right"))
        if (first == end).any():
            return replace(self, histogram=Histogram(self.histogram.starts, self.histogram.counts))
        return self._at(finer, np.minimum(first[self.place] + self.rank, end[self.place] - 1), self.fraction)

    @property
    def quantiles(self) -> list[float]:
        keys = self.histogram.bins[self.place]
        lower, upper = np.where(keys >= SIGN, keys ^ SIGN, ~keys).view(np.float64).reshape(2, -1)
        return (lower + self.fraction * (upper - lower)).tolist()


@dataclass(frozen=True, kw_only=True)
class Sketch:
    """Of a number's values, less those that are missing."""

    low: float
    high: float
    size: int
    """How many points are kept."""
    points: Points
    histogram: Histogram
    """Of those within any boundary, if knots go at quantiles."""

    @classmethod
    def of(cls, basis: Basis, numbers: Array) -> "Sketch":
        low, high = np.fmin.reduce(numbers, initial=np.inf), np.fmax.reduce(numbers, initial=-np.inf)
        numbers, arguments = numbers[np.isfinite(numbers)], basis.arguments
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
    """The numbers whose quantiles are a spline's knots."""
    low, high = basis.arguments["boundary"] or (-np.inf, np.inf)
    return numbers[np.isfinite(numbers) & (numbers >= low) & (numbers <= high)]
