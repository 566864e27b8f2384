"""`debias`: generalised raking (Deville and Särndal 1992; Breslow, Lumley, Ballantyne, Chambless and Kulich 2009).

1. Fit the model to the substitutes in all rows, and take each row's score (`naive_scores.py`).
2. Weight the validated rows so that their totals of those scores are the whole sample's (`weights.py`).
3. Fit the model to the true values in the validated rows, with those weights (`true_model.py`).

The last fit is consistent whatever the error, since the weights tend to the inverse chances of being validated. The
substitutes only add precision.

- The estimator: `estimate.py` runs those steps. `two_phase.py` gathers the rows, and `raked_fit.py` fits the groups.
- Its uncertainty: `variance.py` and `bootstrap.py`, with `floor.py` for errors that the subset may have missed.
- Its refusals and warnings: `checks.py`, with `rare_levels.py` for levels that have few validated rows.
- What a `Fit` shows of the subset: `report.py`, `precision.py` and `calibration.py`.
- Whether `fit` may choose it unasked: `enough.py`.
- A linear model with absorbed fixed effects has another estimator, in `fixed_effects/`.

Throughout, a *group* is one of `by=`, and a *cell* one of `within=`. The *margins* are the variables that are raked on:
the cells' indicators, and then the naive scores. Groups of like size are worked on side by side, as a *batch*.
"""

from dataclasses import replace

from polars_mecor.contract import Method, Request
from polars_mecor.families.family import Family
from polars_mecor.methods.debias.estimate import estimate
from polars_mecor.methods.debias.fixed_effects.estimate import estimate as within_strata


def objection(request: Request) -> str | None:
    """Say why raking can't take a call, in words that follow the method's name. Give None if it can."""
    if "differential" in request.features:
        return "allows for differential error by itself, so leave differential= out, or change the verb"
    if "auxiliary" in request.features:
        return (
            "fits no calibration, so it takes no auxiliary=. Predict the true value from those variables and give the "
            "prediction as the substitute, or change the verb"
        )
    if request.family.matched:
        return (
            "weights single rows, and can't fit matched sets, whose likelihood needs the true value of every row in a "
            "set"
        )
    return None


def absorbs(family: Family) -> bool:
    """Accept only the linear model with fixed effects, as a method's `families`."""
    return family.absorbs


RAKING = Method(
    name="debias",
    verb="debias",
    title="Generalised raking",
    estimate=estimate,
    covariates=("Validation",),
    outcomes=("Validation",),
    features=frozenset({"several", "both sides", "differential", "selection", "interaction", "auxiliary", "curve"}),
    inference=("sandwich", "bootstrap"),
    objection=objection,
    assumes=frozenset({"representative"}),
    true_values=True,
)
WITHIN_STRATA = replace(
    RAKING,
    title="Design-based correction within strata",
    estimate=within_strata,
    families=absorbs,
    features=RAKING.features | {"absorbed"},
    inference=("sandwich",),
)
METHODS = [RAKING, WITHIN_STRATA]
