"""The curves that take SIMEX's estimates back to no error."""

from dataclasses import dataclass, replace

import numpy as np

from polars_mecor.core.algebra.arrays import Array


@dataclass(frozen=True)
class Extrapolant:
    """A curve through the estimates at λ = 0 and at each level of extra error."""

    kind: str
    lambdas: tuple[float, ...]
    """From 0."""
    term: int
    """The error-prone term, whose estimates shape a rational curve."""

    def bend(self, estimates: Array) -> Array:
        """The d of the rational curve a + b λ / (1 + d λ): the least-squares solution of (β − a)(1 + d λ) = b λ.

        The other terms move only because the error-prone one does, often too little to show a shape, so they share its
        d.
        """
        lambdas = np.array(self.lambdas)
        line = np.vander(lambdas, 2)
        change = estimates[..., self.term] - estimates[..., :1, self.term]
        curved = (lambdas * change) @ (np.eye(len(lambdas)) - line @ np.linalg.pinv(line))
        squares = (curved * curved).sum(axis=-1)
        return -(curved * change).sum(axis=-1) / np.where(squares.real > 0, squares, 1)

    def has_pole(self, estimates: Array) -> Array:
        """Whether the rational curve has one between λ = −1 and the largest λ."""
        bend = self.bend(estimates)
        return (bend >= 1) | (bend * max(self.lambdas) <= -1)

    def __call__(self, estimates: Array, to: Array) -> Array:
        """From estimates with trailing axes (lambdas, terms), the fitted values with trailing axes (to, terms)."""
        lambdas = np.array(self.lambdas)
        if self.kind != "rational":
            size = 2 if self.kind == "linear" else 3
            return np.vander(to, size) @ np.linalg.pinv(np.vander(lambdas, size)) @ estimates
        bend = self.bend(estimates)[..., None, None]
        known, wanted = (values[:, None] / (1 + bend * values[:, None]) for values in (lambdas, to))
        centre, mean = known.mean(axis=-2, keepdims=True), estimates.mean(axis=-2, keepdims=True)
        slope = ((known - centre) * (estimates - mean)).sum(axis=-2) / ((known - centre) ** 2).sum(axis=-2)
        return mean + slope[..., None, :] * (wanted - centre)


@dataclass(frozen=True)
class SimexCurve:
    extrapolant: Extrapolant
    estimates: Array
    """With trailing axes (lambdas, terms)."""

    def rational_estimate(self) -> Array:
        """What the rational curve makes of the error-prone term, whichever was asked for. NaN where it has a pole."""
        rational = replace(self.extrapolant, kind="rational")
        value = rational(self.estimates, np.array([-1.0]))[..., 0, rational.term]
        return np.where(rational.has_pole(self.estimates), np.nan, value)
