"""What the likelihood needs to know of each family that it takes.

Matched sets are not here, since a set's likelihood is no product over its rows.
"""

from dataclasses import dataclass

from polars_mecor.families import binomial, cox, gaussian, poisson
from polars_mecor.families.family import Family
from polars_mecor.families.glm import Glm
from polars_mecor.methods.mle import averages


@dataclass(frozen=True, kw_only=True)
class OutcomeModel:
    """How a family's outcome enters the likelihood."""

    given_truth: Glm
    """The distribution of a row's outcome, given its true values. A Cox row is given the baseline hazard too."""
    average: averages.RowAverage | None
    """That distribution's average over a normal linear predictor. None for the linear model, where it is normal."""
    mixes: bool
    """Whether a misclassified covariate is fitted as a mixture. Otherwise it is fitted by a corrected score."""
    may_be_overdispersed: bool = False
    """Whether the data can contradict the variance that the distribution gives the outcome."""


OUTCOME_MODELS: dict[type[Family], OutcomeModel] = {
    gaussian.Gaussian: OutcomeModel(given_truth=gaussian.FAMILY, average=None, mixes=False),
    binomial.Binomial: OutcomeModel(given_truth=binomial.FAMILY, average=averages.logistic, mixes=True),
    poisson.Poisson: OutcomeModel(
        given_truth=poisson.FAMILY, average=averages.poisson, mixes=False, may_be_overdispersed=True
    ),
    cox.Cox: OutcomeModel(given_truth=poisson.FAMILY, average=averages.poisson, mixes=True),
}
