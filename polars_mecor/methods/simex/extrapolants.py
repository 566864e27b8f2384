"""The curves that take SIMEX's estimates back to no error."""

from dataclasses import dataclass, replace

import numpy as np

from polars_mecor.numerics.arrays import Array


@dataclass(frozen=True)
class Extrapolant:
    """A curve through the estimates at λ = 0 and at each level of extra error."""

    kind: str
    """The curve's shape: "linear", "quadratic" or "rational"."""
    lambdas: tuple[float, ...]
    """The levels of extra error, starting with 0."""
    term: int
    """The error-prone term, whose estimates shape a rational curve."""

    def _denominator_slope(self, estimates: Array) -> Array:
        """Fit the d of the rational curve a + b λ / (1 + d λ), as the least-squares solution of (β − a)(1 + d λ) = b λ.

        The other terms move only because the error-prone one does, often too little to show a shape, so they share its
        d.
        """
        lambdas = np.array(self.lambdas)
        line = np.vander(lambdas, 2)
        change = estimates[..., self.term] - estimates[..., :1, self.term]
        # −d is the coefficient of λ β in a regression of β on that and a line in λ, so partial the line out.
        regressor = (lambdas * change) @ (np.eye(len(lambdas)) - line @ np.linalg.pinv(line))
        squares = (regressor * regressor).sum(axis=-1)
        return -(regressor * change).sum(axis=-1) / np.where(squares.real > 0, squares, 1)

    def has_pole(self, estimates: Array) -> Array:
        """Mark the fits whose rational curve has a pole between λ = −1 and the largest λ."""
        d = self._denominator_slope(estimates)
        return (d >= 1) | (d * max(self.lambdas) <= -1)

    def __call__(self, estimates: Array, to: Array) -> Array:
        """Fit the curve to estimates with trailing axes (lambdas, terms), and evaluate it at the levels `to`.

        The result has trailing axes (to, terms).
        """
        lambdas = np.array(self.lambdas)
        if self.kind != "rational":
            size = 2 if self.kind == "linear" else 3
            return np.vander(to, size) @ np.linalg.pinv(np.vander(lambdas, size)) @ estimates
        # Given d, the rational curve is a straight line in λ / (1 + d λ).
        d = self._denominator_slope(estimates)[..., None, None]
        known, wanted = (values[:, None] / (1 + d * values[:, None]) for values in (lambdas, to))
        centre, mean = known.mean(axis=-2, keepdims=True), estimates.mean(axis=-2, keepdims=True)
        slope = ((known - centre) * (estimates - mean)).sum(axis=-2) / ((known - centre) ** 2).sum(axis=-2)
        return mean + slope[..., None, :] * (wanted - centre)


@dataclass(frozen=True)
class SimexCurve:
    """SIMEX's estimates at each level of extra error, and the curve that is fitted to them."""

    extrapolant: Extrapolant
    estimates: Array
    """The estimates, with trailing axes (lambdas, terms)."""

    def rational_estimate(self) -> Array:
        """Extrapolate the error-prone term by the rational curve, whichever was asked for. A pole gives NaN."""
        rational = replace(self.extrapolant, kind="rational")
        value = rational(self.estimates, np.array([-1.0]))[..., 0, rational.term]
        return np.where(rational.has_pole(self.estimates), np.nan, value)
