"""Limits for a misclassified variable whose accuracy was estimated, which allow for the estimate being a ratio."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from polars_mecor.cautions import GROUPS
from polars_mecor.errors import WeakCalibrationWarning
from polars_mecor.fitting.quantities import Given, Linearised, Quantity
from polars_mecor.inference.fitted import Fitted
from polars_mecor.inference.intervals import Estimate, as_ratio
from polars_mecor.inference.variance import Variance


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
