"""What passes between the steps of `mle`: each family's part, a likelihood to maximise, and its maximum.

Arrays lead with the axes (scenario, batch).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from polars_mecor.cautions import Problems, Words
from polars_mecor.contract import Correction
from polars_mecor.families import binomial, cox, gaussian, poisson
from polars_mecor.families.family import Family
from polars_mecor.families.glm import Glm
from polars_mecor.fitting.quantities import Quantity
from polars_mecor.methods.mle import quadrature
from polars_mecor.methods.mle.row_likelihood import RowModel
from polars_mecor.methods.mle.true_values import TrueValues
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import invert
from polars_mecor.numerics.newton import CONVERGED, NO_MAXIMUM


@dataclass(frozen=True, kw_only=True)
class OutcomeModel:
    """How a family's outcome enters the likelihood. Matched sets have none, since theirs is no product over rows."""

    given_truth: Glm
    """The distribution of a row's outcome, given its true values. A Cox row is given the baseline hazard too."""
    average: quadrature.RowAverage | None
    """That distribution's average over a normal linear predictor. None for the linear model, where it is normal."""
    mixes: bool
    """Whether a misclassified covariate is fitted as a mixture. Otherwise it is fitted by a corrected score."""
    may_be_overdispersed: bool = False
    """Whether the data can contradict the variance that the distribution gives the outcome."""


OUTCOME_MODELS: dict[type[Family], OutcomeModel] = {
    gaussian.Gaussian: OutcomeModel(given_truth=gaussian.FAMILY, average=None, mixes=False),
    binomial.Binomial: OutcomeModel(given_truth=binomial.FAMILY, average=quadrature.logistic, mixes=True),
    poisson.Poisson: OutcomeModel(
        given_truth=poisson.FAMILY, average=quadrature.poisson, mixes=False, may_be_overdispersed=True
    ),
    cox.Cox: OutcomeModel(given_truth=poisson.FAMILY, average=quadrature.poisson, mixes=True),
}


@dataclass(kw_only=True)
class Objective:
    """A likelihood that is ready to be maximised, with what is needed to report its maximum or its failure."""

    rows: Sequence[RowModel]
    """The likelihood of a row, in each scenario."""
    start: Array
    absent: Array
    """Marks the parameters that stay at 0, with shape (batch, parameters)."""
    n_finite_last: int = 0
    """How many of the last parameters can't run to infinity."""
    corrected_score: bool = False
    """Whether it is a corrected score, which assumes nothing of the outcome but its mean."""
    undetermined: Callable[[Array], Array] | None = None
    """Marks the maxima that leave a coefficient with no rows to decide it."""
    error_model: Quantity | None = None
    """What was estimated beforehand, as one vector in the order of `RowFit.sensitivity`."""
    true_values: TrueValues | None = None
    """The distribution of the true values, if they are continuous."""
    unbounded: Words
    """What to say of a likelihood with no maximum."""
    correction: Callable[[Quantity], Correction]
    """Makes the answer from the coefficients, whose terms are measured from their origins."""

    def infinite(self, problems: Problems, n_terms: int) -> Array:
        """Mark the coefficients that the naive fit sent to infinity, as for a level with no events."""
        terms = np.broadcast_to(problems.unbounded, (len(self.absent), n_terms))
        return np.pad(terms, [(0, 0), (0, self.absent.shape[1] - n_terms)])


@dataclass(kw_only=True)
class LikelihoodFit:
    """The parameters at which each search ended, how it ended, and the sums there that inference needs."""

    value: Array
    status: Array
    inverse: Array
    """The inverse of the information."""
    covariance: Array
    """The model-based covariance. It is `inverse`, unless the score is a corrected one."""
    sensitivity: Array
    """How the gradient moves with the error model: the sum of `RowFit.sensitivity`."""
    dispersion: Array
    """The three sums that test the outcome's variance, from `RowFit.dispersion`."""

    @property
    def predictor_information(self) -> Array:
        """The information in the linear predictor, which is the second of those sums."""
        return self.dispersion[..., 1]

    @classmethod
    def at(
        cls, value: Array, status: Array, fixed: Array, information: Array, sensitivity: Array, dispersion: Array
    ) -> "LikelihoodFit":
        """Make the fit from the sums at the maximum. One with no maximum gets zeros, so that it spoils no other."""
        inverse, singular = invert(information, np.broadcast_to(fixed, value.shape))
        status = np.where((status == CONVERGED) & singular, NO_MAXIMUM, status)

        def if_converged(values: Array) -> Array:
            converged = (status == CONVERGED).reshape(status.shape + (1,) * (values.ndim - status.ndim))
            return np.where(converged, values, 0)

        inverse = if_converged(inverse)
        return cls(
            value=if_converged(value),
            status=status,
            inverse=inverse,
            covariance=inverse,
            sensitivity=if_converged(sensitivity),
            dispersion=if_converged(dispersion),
        )
