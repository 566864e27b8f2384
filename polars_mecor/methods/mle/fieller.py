"""Limits for a misclassified variable whose accuracy was estimated, which allow for the estimate being a ratio."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from polars_mecor.cautions import GROUPS
from polars_mecor.errors import WeakCalibrationWarning
from polars_mecor.fitting.quantities import Given, Linearised, Quantity
from polars_mecor.inference.fitted import Fitted
from polars_mecor.inference.intervals import Estimate
from polars_mecor.inference.variance import Variance
from polars_mecor.numerics.arrays import Array


@dataclass(frozen=True)
class RatioVariance(Variance):
    """The uncertainty of coefficients that are near a ratio, whose denominator D rests on the accuracy.

    If the true yeses are few, a small change in the specificity may take D to 0. The variance at the estimated accuracy
    is then far too small on the side away from 0. So a limit moves out to Fieller's, if that is farther.
    """

    accuracy: Given
    denominator: Quantity
    substitute: str

    def estimates(self, fitted: Fitted, wanted: Mapping[str, list[str]]) -> dict[str, dict[str, Estimate]]:
        found = super().estimates(fitted, wanted)
        denominator = Linearised(self.denominator, fitted.inputs.problems.failed.shape)
        slopes = denominator.jacobian([self.accuracy]) / denominator.value[..., None]
        moved = self.accuracy.covariance @ slopes.mT
        covariance = (fitted.linearised("coefficients").jacobian([self.accuracy]) @ moved)[..., 0]
        for kind in {kind for kind in found if "coefficients" in found[kind]} & {"sandwich", "delta"}:
            estimate = as_ratio(found[kind]["coefficients"], covariance, (slopes @ moved)[..., 0])
            found[kind]["coefficients"] = estimate
            fitted.inputs.problems.warn(
                WeakCalibrationWarning,
                np.isinf(estimate.high - estimate.low).any(axis=-1),
                f"The accuracy of {self.substitute!r} rests on too few rows to rule out that its errors alone give all "
                f"its yeses, or all its noes{GROUPS}, so some limits are infinite. Estimate it from more rows: true "
                "noes if yes is uncommon, and true yeses if no is.",
            )
        return found


def as_ratio(estimate: Estimate, covariance: Array, variance: Array) -> Estimate:
    """Stretch Wald intervals β ± t √V to hold each β + u with u² ≤ t² (V − 2 u C + u² S), which are Fieller's.

    C is the `covariance` of β with log D, and S is the `variance` of log D. If D may be 0, a limit is infinite.
    """
    half_width = estimate.high - estimate.value
    t_squared = (half_width / estimate.std_error) ** 2
    lean = t_squared * covariance / half_width
    discriminant = lean**2 + 1 - t_squared * variance
    below, above = (
        half_width / np.where(discriminant < 0, 0, np.fmin(np.maximum(np.sqrt(discriminant) + side * lean, 0), 1))
        for side in (-1, 1)
    )
    return replace(estimate, low=estimate.value - below, high=estimate.value + above)
