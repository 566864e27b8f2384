"""`mle`: maximise the outcome's likelihood, averaged over the true values that were not seen.

- The estimator: `estimate.py` sets up a likelihood and maximises it. `objective.py` has what those steps share.
- The likelihoods: `continuous.py` for normal true values, whose distribution is in `true_values.py` and whose integrals
  are in `quadrature.py`; and `misclassified.py` for a yes or no, whose assumed accuracy is in `accuracy.py`. Each gives
  its rows' derivatives in the form of `row_likelihood.py`.
- Their maxima: `glm.py` for independent rows, and `cox.py` for a Cox model. Both use `newton.py`.
- Its uncertainty: `variance.py`.
- Its refusals and warnings: `checks.py`, `normality.py` for the true values, and `accuracy.py` for an accuracy.
- A linear model with `Replicates` has a closed form: `two_models.py`, with `random_intercepts.py`.

Many fits are made at once, so arrays lead with the axes (scenario, batch). A *scenario* is a point of a sensitivity
grid, and a *member* of the *batch* is a group of `by=` or a resample. A variable is passed as its *loadings*: the
vector c for which its value in a row is c′z, where z holds all that row's numbers.
"""

from polars_mecor.contract import Method, Request, linear
from polars_mecor.families.binomial import Binomial
from polars_mecor.families.family import Family
from polars_mecor.methods.mle.estimate import estimate
from polars_mecor.methods.mle.objective import OUTCOME_MODELS
from polars_mecor.methods.mle.two_models import estimate as closed_form


def has_likelihood(family: Family) -> bool:
    """Say whether a family's likelihood can be averaged over the true values."""
    return type(family) in OUTCOME_MODELS


def logistic(family: Family) -> bool:
    """Accept only the logistic model, as a method's `families`."""
    return isinstance(family, Binomial)


def objection(request: Request) -> str | None:
    """Say why the likelihood can't serve a call that its declarations allow, or give None if it can."""
    if request.delayed_entry:
        return (
            "takes no entry=. A row that enters late has survived until then, which says something of its true value, "
            "and the likelihood can't allow for that"
        )
    if "interaction" in request.features and "AssumedAccuracy" not in request.covariates:
        return (
            "takes an interaction only with AssumedAccuracy. It gives the true value one variance in all rows, so a "
            "spread that differs with the other variable would pass for an interaction. With by= it fits each level "
            "apart"
        )
    if "several" not in request.features:
        return None
    if "External" in request.covariates:
        return "needs the covariance of the true values, which External doesn't give with another error-prone covariate"
    if "selection" in request.features:
        return "takes probability= or within= for one error-prone covariate only"
    return None


CONTINUOUS = Method(
    name="mle",
    verb="mle",
    title="Maximum likelihood",
    estimate=estimate,
    covariates=("Validation", "Replicates", "Calibration", "External", "AssumedVariance"),
    families=has_likelihood,
    features=frozenset({"several", "selection", "interaction", "auxiliary"}),
    objection=objection,
    assumes=frozenset({"nondifferential", "exchangeable", "representative", "normal"}),
    replicates="any",
    costly=True,
)
"""The likelihood for normal true values."""

METHODS = [
    Method(
        name="mle",
        verb="mle",
        title="Maximum likelihood",
        estimate=closed_form,
        covariates=("Replicates",),
        families=linear,
        assumes=frozenset({"nondifferential", "exchangeable"}),
        replicates="any",
    ),
    CONTINUOUS,
    Method(
        name="mle",
        verb="mle",
        title="Maximum likelihood",
        estimate=estimate,
        covariates=("AssumedAccuracy",),
        families=has_likelihood,
        features=frozenset({"interaction"}),
        objection=objection,
        costly=True,
    ),
    Method(
        name="mle",
        verb="mle",
        title="Maximum likelihood",
        estimate=estimate,
        outcomes=("AssumedAccuracy",),
        families=logistic,
        costly=True,
    ),
]
