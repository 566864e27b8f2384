"""Simulation extrapolation (Cook and Stefanski 1994).

Extra error, λ times the measurement error's covariance Σ, is added to the covariates. The mean estimate β(λ) is traced
for λ ≥ 0, and extrapolated to λ = −1, where there would be no error.

In a linear model the extra error only adds λ Σ to the covariance of the terms. So β(λ) is the regression calibration
for an error covariance of −λ Σ, and needs no simulation.
"""

from dataclasses import dataclass, replace

import numpy as np

from polars_mecor.core.calibration import Calibrations
from polars_mecor.core.data import Correction, Data
from polars_mecor.core.estimators.standard import deattenuated
from polars_mecor.core.families.held import HeldRows
from polars_mecor.core.families.noisy import simulated_curve
from polars_mecor.core.formulas import Formula, Values, evaluate
from polars_mecor.core.linalg import stack
from polars_mecor.core.model import Array, Model
from polars_mecor.core.random_error import RandomError
from polars_mecor.options import Options


@dataclass(frozen=True)
class Extrapolant:
    """A curve through the estimates at λ = 0 and at each level of extra error."""

    kind: str
    lambdas: tuple[float, ...]
    """From 0."""
    prone: list[int]

    @classmethod
    def of(cls, options: Options, model: Model) -> "Extrapolant":
        return cls(options.extrapolant, (0.0, *sorted(options.lambdas)), model.prone)

    def bend(self, curve: Array) -> Array:
        """The d of each term's rational curve a + b λ / (1 + d λ).

        An error-prone term's is the least-squares solution of (β − a)(1 + d λ) = b λ. The other terms move only because
        these do, and often too little to show a shape of their own, so they take the mean.
        """
        lambdas = np.array(self.lambdas)
        line = np.vander(lambdas, 2)
        beyond_a_line = np.eye(len(lambdas)) - line @ np.linalg.pinv(line)
        change = (curve - curve[..., :1, :])[..., self.prone]
        scaled = beyond_a_line @ (lambdas[:, None] * change)
        squares = (scaled * scaled).sum(axis=-2)
        bend = -(scaled * change).sum(axis=-2) / np.where(squares.real > 0, squares, 1)
        own = np.eye(curve.shape[-1])[self.prone]
        return bend @ own + bend.mean(axis=-1, keepdims=True) * (1 - own.sum(axis=0))

    def __call__(self, curve: Array, to: Array) -> Array:
        """From estimates with trailing axes (lambdas, terms), the fitted values with trailing axes (to, terms)."""
        lambdas = np.array(self.lambdas)
        if self.kind != "rational":
            size = 2 if self.kind == "linear" else 3
            return np.vander(to, size) @ np.linalg.pinv(np.vander(lambdas, size)) @ curve
        bend = self.bend(curve)[..., None, :]
        known, wanted = (values[:, None] / (1 + bend * values[:, None]) for values in (lambdas, to))
        centre, mean = known.mean(axis=-2, keepdims=True), curve.mean(axis=-2, keepdims=True)
        slope = ((known - centre) * (curve - mean)).sum(axis=-2) / ((known - centre) ** 2).sum(axis=-2)
        return mean + slope[..., None, :] * (wanted - centre)


def estimate(data: Data, options: Options) -> Correction:
    model, naive, extrapolant = data.model, data.naive, Extrapolant.of(options, data.model)
    error = RandomError(data, model.studies)
    error.check()
    curve: Formula
    if isinstance(data.family, HeldRows):
        curve = simulated_curve(
            data, data.family, error, extrapolant.lambdas, options.n_sim, options.entropy, options.progress
        )
    else:
        own = np.eye(model.outcome)[model.prone]

        def curve(at: Values) -> Array:
            shrinkage = error.shrinkage(at)
            return stack(
                [deattenuated(at[naive], own + extra * shrinkage, model.prone) for extra in extrapolant.lambdas]
            )

    if extrapolant.kind == "rational":
        bend = extrapolant.bend(evaluate(curve))
        data.problems.flag(
            np.atleast_2d(((bend >= 1) | (bend * max(extrapolant.lambdas) <= -1)).any(axis=-1)),
            "The rational extrapolant has a pole between λ = −1 and the largest λ, so it gives no estimate. "
            "Use extrapolant='quadratic', or a larger n_sim.",
        )
    origin = data.moments.origin[:, : model.outcome]
    calibrations = Calibrations(data, error.calibration, origin, [None] * len(model.studies))
    correction = calibrations.correction(lambda at: extrapolant(curve(at), np.array([-1.0]))[..., 0, :], naive)
    points = [data.uncentred(lambda at, j=j: curve(at)[..., j, :]) for j in range(len(extrapolant.lambdas))]  # type: ignore[misc]
    return replace(correction, curve=lambda at: stack([point(at) for point in points]))
