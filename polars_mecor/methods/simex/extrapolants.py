"""The curves that take SIMEX's estimates back to no error.

In a linear model, extra error attenuates the coefficients to β(λ) = (I + λ M)⁻¹ β(0). Here M = S⁻¹ Σ, for the
covariances S of the terms and Σ of their errors. The default curve, "deattenuated", undoes that and extrapolates only
what is left. With a the largest eigenvalue of M, it fits

    g(λ) = (I + λ M) β(λ)    as a quadratic in λ / (1 + a λ),    and then    β = (I − M)⁻¹ g(−1).

M is 0 but for the columns of the error-prone terms. They are passed as the rows of `shrinkage`, which has trailing axes
(studies, terms).
"""

from dataclasses import dataclass, replace

import numpy as np

from polars_mecor.calibration.calibrate import deattenuated
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import diagonal, solve, stack

SQUARINGS = 30
"""After so many, a matrix's power has lost every eigenvalue that differs from the largest in its first eight digits."""


def largest_eigenvalue(matrix: Array) -> Array:
    """Give trace(A Aᵏ) / trace(Aᵏ) for a large k, where A has no negative eigenvalue.

    Unlike a library's routine, that is analytic, as the derivatives of `fitting/quantities.py` need.
    """

    def unit_trace(power: Array) -> Array:
        trace = diagonal(power).sum(axis=-1)[..., None, None]
        return power / np.where(trace.real > 0, trace, 1)

    power = unit_trace(matrix)
    for _ in range(SQUARINGS if matrix.shape[-1] > 1 else 0):
        power = unit_trace(power @ power)
    return diagonal(matrix @ power).sum(axis=-1)


def attenuated(coefficients: Array, shrinkage: Array, prone: list[int], extra: float) -> Array:
    """Give (I + λ M)⁻¹ times some coefficients, where λ is `extra`."""
    return deattenuated(coefficients, np.eye(shrinkage.shape[-1])[prone] + extra * shrinkage, prone)


@dataclass(frozen=True)
class Extrapolant:
    """A curve through the estimates at λ = 0 and at each level of extra error."""

    kind: str
    """The curve's shape: "deattenuated", "linear", "quadratic" or "rational"."""
    lambdas: tuple[float, ...]
    """The levels of extra error, starting with 0."""
    prone: list[int]
    """The error-prone terms. A rational curve has only one."""

    def _denominator_slope(self, estimates: Array) -> Array:
        """Fit the d of the rational curve a + b λ / (1 + d λ), as the least-squares solution of (β − a)(1 + d λ) = b λ.

        The other terms move only because the error-prone one does, often too little to show a shape, so they share its
        d.
        """
        lambdas = np.array(self.lambdas)
        line = np.vander(lambdas, 2)
        change = estimates[..., self.prone[0]] - estimates[..., :1, self.prone[0]]
        # −d is the coefficient of λ β in a regression of β on that and a line in λ, so partial the line out.
        regressor = (lambdas * change) @ (np.eye(len(lambdas)) - line @ np.linalg.pinv(line))
        squares = (regressor * regressor).sum(axis=-1)
        return -(regressor * change).sum(axis=-1) / np.where(squares.real > 0, squares, 1)

    def has_pole(self, estimates: Array) -> Array:
        """Mark the fits whose rational curve has a pole between λ = −1 and the largest λ."""
        d = self._denominator_slope(estimates)
        return (d >= 1) | (d * max(self.lambdas) <= -1)

    def _deattenuated(self, estimates: Array, shrinkage: Array, to: Array) -> Array:
        """Fit g(λ) by least squares, and give (I + λ M)⁻¹ g(λ) at the levels `to`."""
        lambdas = np.array(self.lambdas)[:, None]
        g = estimates + lambdas * (estimates[..., self.prone] @ shrinkage)
        a = largest_eigenvalue(shrinkage[..., self.prone])[..., None, None]
        known, wanted = (values / (1 + a * values) / lambdas.max() for values in (lambdas, to[:, None]))
        known, wanted = (np.concatenate([np.ones_like(u), u, u * u], axis=-1) for u in (known, wanted))
        fitted = wanted @ solve(known.mT @ known, known.mT) @ g
        return stack([attenuated(fitted[..., j, :], shrinkage, self.prone, extra) for j, extra in enumerate(to)])

    def __call__(self, estimates: Array, shrinkage: Array, to: Array) -> Array:
        """Fit the curve to estimates with trailing axes (lambdas, terms), and evaluate it at the levels `to`.

        The result has trailing axes (to, terms).
        """
        if self.kind == "deattenuated":
            return self._deattenuated(estimates, shrinkage, to)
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
    shrinkage: Array

    def fitted(self, to: Array) -> Array:
        """Evaluate the curve at the levels `to`, with trailing axes (to, terms)."""
        return self.extrapolant(self.estimates, self.shrinkage, to)

    def default_estimate(self) -> Array:
        """Extrapolate by the default curve, whichever was asked for. It is NaN if that can't be fitted."""
        default = replace(self.extrapolant, kind="deattenuated")
        if len(default.lambdas) < 3:  # Too few for a quadratic, so g is taken to be constant.
            value = attenuated(self.estimates[..., 0, :], self.shrinkage, default.prone, -1)
        else:
            value = default(self.estimates, self.shrinkage, np.array([-1.0]))[..., 0, :]
        return np.where(largest_eigenvalue(self.shrinkage[..., default.prone])[..., None] < 1, value, np.nan)
