"""What an estimator gives back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.extrapolation import SimexCurve
from polars_mecor.core.model import ErrorProne, Pattern
from polars_mecor.core.scan.held import HeldSample
from polars_mecor.core.stages.quantities import Component, Quantity

WEAK_F = 10
"""A calibration whose F statistic is below this is weak, by the rule of thumb for instruments."""


@dataclass
class Strength:
    """How well a substitute tracks the truth. The F statistic is NaN where that was assumed."""

    study: ErrorProne
    label: str
    attenuation: Quantity
    f_statistic: Array
    df: Array

    @classmethod
    def unknown(cls, study: ErrorProne, batch: int) -> "Strength":
        """Give the strength of a substitute whose method fits no calibration, and so has no figures for it."""
        blank = np.full(batch, np.nan)
        return cls(study, study.substitute, lambda at: blank[:, None], blank, blank)


@dataclass(kw_only=True)
class Correction:
    """An estimator's answer. Quantities are in the user's units."""

    coefficients: Quantity
    outcome_fit: Component
    """The component that the zero-variance method treats as the only uncertain one."""
    naive: Quantity | None = None
    """The uncorrected coefficients, if they are not those of `Inputs.naive`. They may be NaN."""
    error_model: Quantity | None = None
    """Each study's calibration in turn, or the outcome's error model. None if the method has no such model."""
    strengths: Sequence[Strength] = ()
    calibrated: Callable[[Pattern], Array] | None = None
    """The best guesses at the true values in a pattern: loadings on z, with trailing axes (studies, entries)."""
    slots: tuple[int, ...] = ()
    """The slots of a pattern on which `calibrated` depends."""
    extrapolation: Callable[[], SimexCurve] | None = None
    """SIMEX's estimates at each level of added error."""
    withheld: Array | bool = False
    """Marks the coefficients that a subset can't give, though the naive fit may. It broadcasts to (batch, terms)."""
    sandwich: Callable[[], tuple[Array, Array]] | None = None
    """Gives the coefficients' covariance and degrees of freedom in each group, if they rest on no components."""
    least_covariance: Callable[[], Array | None] | None = None
    """Gives the floor of `inference/unseen.py`, if the method finds that itself."""
    most_df: Array | float = np.inf
    """The degrees of freedom to which rare levels limit the coefficients. It broadcasts to (batch, terms)."""
    validated_rows: HeldSample | None = None
    """The validation subset, if the method has read it into memory."""
    in_risk_sets: Mapping[int, Array] = field(default_factory=dict)
    """By a covariate's entry, marks the groups in which it was calibrated within risk sets."""
    refittable: bool = True
    """False if the estimator is too slow, or needs too much, to be run again without each cluster."""
    jackknifed: Sequence[Pattern] = ()
    """The patterns of a subset whose rows, if few, the sandwich should delete in turn."""
    report: Callable[[], object] | None = None
    """Gives what else the method has for a `Fit` to show, which holds no rows and can be pickled."""
