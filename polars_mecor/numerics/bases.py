"""Splines, polynomials and scaled variables, with R's values.

A `Basis` is the request. A `Sketch` holds what it must know of the variable, in bounded memory. From those, each column
is learned once as a piecewise polynomial, which then serves for any rows.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from math import factorial, sqrt
from operator import add
from typing import Any

import numpy as np

from polars_mecor.errors import MecorError, listed
from polars_mecor.numerics.arrays import CACHED_ROWS, Array, pieces
from polars_mecor.numerics.quantiles import Histogram
from polars_mecor.numerics.unthreaded import matmul


@dataclass(frozen=True)
class Basis:
    """A predictor that expands into columns with learned knots or centres, as a formula's `ns(a, 3)` gives it."""

    name: str
    column: Any
    """The column that it expands or, for a curve in an error-prone variable, the study."""
    function: str
    arguments: Mapping[str, Any]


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
        """Find the recurrence of the first `size` orthonormal polynomials of these points, by Lanczos' method.

            b[k] p[k + 1](x) = (x − a[k]) p[k](x) − b[k − 1] p[k − 1](x)

        Here p[k] is the polynomial of degree k. The results are a, with `size` numbers, and b, with one fewer.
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
        parts = pieces(len(numbers) if size else 0, CACHED_ROWS)
        points = (Points(*np.unique(numbers[part], return_counts=True)).reduced(size) for part in parts)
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


@dataclass(frozen=True)
class BasisFunction:
    """One column of a basis: a polynomial between each break and the next, and beyond the first and the last."""

    breaks: Sequence[float]
    origins: Sequence[float]
    coefficients: Array
    """A row for each piece, in rising powers of the distance from its origin."""


def evaluate(functions: Sequence[BasisFunction], numbers: Array, *, slope: bool = False) -> list[Array]:
    """Give the values, or else the slopes, of some columns of one basis at any numbers."""
    if not functions:
        return []
    piece = np.zeros(numbers.shape, np.int16)
    for each in functions[0].breaks:
        piece += numbers >= each
    places = piece.astype(np.intp)
    distance = numbers - np.take(functions[0].origins, places, mode="clip")
    results = []
    for function in functions:
        highest, *lower = np.polynomial.polynomial.polyder(function.coefficients.T, int(slope))[::-1]
        value = highest.take(places, mode="clip")
        for coefficients in lower:
            value *= distance
            value += coefficients.take(places, mode="clip")
        results.append(value)
    return results


def curves(basis: Basis, variable: str, sketch: Sketch, quantiles: Sequence[float]) -> dict[str, BasisFunction]:
    """Learn each column of a basis, by the name of its term. `quantiles` are at the shares that a spline asks for."""
    if sketch.low > sketch.high:
        return {basis.name: BasisFunction([], [0.0], np.array([[0.0, 1.0]]))}  # The audit says why no row has a value.
    if sketch.low == sketch.high:
        raise MecorError(f"{variable!r} is constant: it is {sketch.low:g} in every row. Remove {basis.name}.")
    if basis.function == "scale":
        functions = [_scaled(basis, sketch)]
    elif basis.function == "poly":
        functions = _polynomials(basis, variable, sketch)
    else:
        functions = _splines(basis, *_knots(basis, variable, sketch, quantiles))
    return {
        basis.name if len(functions) == 1 else f"{basis.name}[{j}]": each for j, each in enumerate(functions, start=1)
    }


def _scaled(basis: Basis, sketch: Sketch) -> BasisFunction:
    """Give (x − c) / s. As in R, c is by default the mean, and s² is Σ (x − c)² / (n − 1) over the n values."""
    points, centre, scale = sketch.points, basis.arguments["center"], basis.arguments["scale"]
    centre = points.mean if centre is True else float(centre)
    if scale is True:
        scale = sqrt(points.weight @ (points.at - centre) ** 2 / (points.weight.sum() - 1))
    return BasisFunction([], [centre], np.array([[0.0, 1 / (scale or 1)]]))


def _polynomials(basis: Basis, variable: str, sketch: Sketch) -> list[BasisFunction]:
    """Give a polynomial of each degree from 1, as R's `poly` does.

    Unless they are raw, each is orthogonal to those of lower degree, and its squares add up to 1.
    """
    degree, points = basis.arguments["degree"], sketch.points
    if len(points.at) <= degree:
        raise MecorError(
            f"{basis.name} needs more than {degree} distinct values, and {variable!r} has {len(points.at)}. Lower the "
            f"degree, or use C({variable})."
        )
    if basis.arguments["raw"]:
        return [BasisFunction([], [0.0], row[None]) for row in np.eye(degree + 1)[1:]]
    a, b = points.recurrence(degree + 1)
    rows = [np.eye(degree + 1)[0] / sqrt(points.weight.sum())]
    for k in range(degree):
        # The recurrence, on coefficients of powers of x − a[0]. Rolling them multiplies by that.
        previous = b[k - 1] * rows[k - 1] if k else 0
        rows.append((np.roll(rows[k], 1) - (a[k] - a[0]) * rows[k] - previous) / b[k])
    return [BasisFunction([], [float(a[0])], row[None]) for row in rows[1:]]


def _knots(basis: Basis, variable: str, sketch: Sketch, quantiles: Sequence[float]) -> tuple[float, list[float], float]:
    """Check a spline's knots against the data, and give its lower boundary, its inner knots and its upper boundary."""
    low, high = basis.arguments["boundary"] or (float(sketch.low), float(sketch.high))
    if sketch.high <= low or high <= sketch.low or len(quantiles) < len(basis.arguments["shares"]):
        raise MecorError(f"No value of {variable!r} lies between the Boundary.knots of {basis.name}. Check their unit.")
    knots = basis.arguments["knots"] or list(quantiles)
    if knots and not (
        low < knots[0] and knots[-1] < high and max(Counter(knots).values()) <= basis.arguments["degree"]
    ):
        cause = "Move them." if basis.arguments["knots"] else f"{variable!r} has many ties. Give knots=, or lower df=."
        raise MecorError(
            f"The knots of {basis.name} must lie apart, strictly between {low:g} and {high:g}, and are "
            f"{listed(knots)}. {cause}"
        )
    return low, knots, high


def _splines(basis: Basis, low: float, knots: list[float], high: float) -> list[BasisFunction]:
    """Give the B-splines, less the first, which the intercept makes redundant.

    Natural splines are the combinations of them that have no curvature at the boundary, and are straight beyond it.
    """
    from scipy.interpolate import BSpline

    degree, natural = basis.arguments["degree"], basis.function == "ns"
    padded = np.array([*[low] * (degree + 1), *knots, *[high] * (degree + 1)])
    splines = BSpline(padded, np.eye(len(knots) + degree + 1)[:, 1:], degree)
    breaks = sorted({*knots, low, high} if natural else {*knots})
    origins = [low, *breaks]
    powers = np.stack([splines(origins, power) / factorial(power) for power in range(degree + 1)], axis=-1)
    if natural:
        curvature = splines([low, high], 2).T + 0.0  # The sign of a zero would choose another, equivalent, basis.
        powers = np.einsum("jkp,kc->jcp", powers, np.linalg.qr(curvature, mode="complete").Q[:, 2:])
        powers[[0, -1], :, 2:] = 0
    return [BasisFunction(breaks, origins, powers[:, column]) for column in range(powers.shape[1])]
