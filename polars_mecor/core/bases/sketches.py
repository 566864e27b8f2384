"""What a basis must know of a number's distribution, in a bounded amount of memory.

Adding the sketches of two sets of rows gives the sketch of both.
"""

from dataclasses import dataclass, field
from functools import reduce
from operator import add

import numpy as np

from polars_mecor.basis import Basis
from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.unthreaded import matmul
from polars_mecor.core.bases.histogram import Histogram

PIECE = 1 << 15
"""The rows for which orthogonal polynomials are held at once."""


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
