"""Splines, polynomials and scaled variables, with R's values.

Each column is learned once, as a piecewise polynomial, which then serves for any rows.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from math import factorial, sqrt

import numpy as np

from polars_mecor.basis import Basis
from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.bases.sketches import Sketch
from polars_mecor.errors import MecorError, listed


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
    """Centre and scale a variable. As in R, the scale is the root mean square about the centre, on n − 1."""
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
    pieces = np.stack([splines(origins, power) / factorial(power) for power in range(degree + 1)], axis=-1)
    if natural:
        curvature = splines([low, high], 2).T + 0.0  # The sign of a zero would choose another, equivalent, basis.
        pieces = np.einsum("jkp,kc->jcp", pieces, np.linalg.qr(curvature, mode="complete").Q[:, 2:])
        pieces[[0, -1], :, 2:] = 0
    return [BasisFunction(breaks, origins, pieces[:, column]) for column in range(pieces.shape[1])]
