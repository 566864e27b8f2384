"""The likelihood, averaged over the true values: normal ones (`continuous`), or a yes or no (`misclassified`).

`recorded` sets up the latter, after `accuracy` has checked it. `streamed` maximises either for independent rows, and
`hazard` for a Cox model. Both use `climb`.
"""

from polars_mecor.contract import Method, Request, linear
from polars_mecor.families.binomial import Binomial
from polars_mecor.families.family import Family
from polars_mecor.methods.mle.estimate import estimate
from polars_mecor.methods.mle.outcomes import OUTCOME_MODELS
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
    Method(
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
    ),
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
