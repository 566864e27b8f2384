"""The verbs. Each takes the data first, and is also a method of `df.mecor` and `lf.mecor`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import polars as pl

from polars_mecor import pipeline, shares_pipeline
from polars_mecor.errors import MecorError
from polars_mecor.options import (
    LAMBDAS,
    MOST_LAMBDAS,
    ExtrapolantName,
    FamilyName,
    Inference,
    Internal,
    MethodName,
    Missing,
    Options,
    at_most,
)
from polars_mecor.results.fit import Fit
from polars_mecor.results.shares.fit import SharesFit
from polars_mecor.studies import (
    AssumedAccuracy,
    Column,
    Crossed,
    External,
    Outcome,
    Specification,
    Study,
    Validation,
    as_list,
    predictors_of,
)
from polars_mecor.support import check_verb

Predictors: TypeAlias = Column | Study | Crossed | Sequence[Column | Study | Crossed] | None
KeyColumns: TypeAlias = Column | Sequence[Column] | None


def debias(
    data: Any,
    outcome: Outcome,
    predictors: Predictors = None,
    *,
    family: FamilyName = "gaussian",
    offset: Column | None = None,
    strata: KeyColumns = None,
    exponentiate: bool = False,
    inference: Inference = "sandwich",
    alpha: float = 0.05,
    n_boot: int = 999,
    seed: int | None = None,
    by: KeyColumns = None,
    weights: Column | None = None,
    cluster: KeyColumns = None,
    survey_strata: KeyColumns = None,
    missing: Missing = "drop",
    progress: bool | None = None,
    context: Mapping[str, Any] | None = None,
) -> pl.DataFrame:
    """Correct for error of any kind, in the outcome or the predictors, from a subset with true values, by raking.

    The arguments are those of `fit`, and the result is its `tidy()` frame.
    """
    model = Specification(
        outcome=outcome,
        predictors=predictors_of(predictors),
        offset=offset,
        strata=strata,
        by=by,
        weights=weights,
        cluster=cluster,
        survey_strata=survey_strata,
    )
    options = Options(
        method="debias",
        family=family,
        exponentiate=exponentiate,
        inference=_one("debias", inference),
        alpha=alpha,
        n_boot=n_boot,
        seed=seed,
        missing=missing,
        progress=progress,
    )
    return pipeline.tidy("debias", data, model, options, context)


def regcal(
    data: Any,
    outcome: Outcome,
    predictors: Predictors = None,
    *,
    method: Literal["standard", "validation", "efficient", "blup"] = "standard",
    internal: Internal = "mle",
    family: FamilyName = "gaussian",
    offset: Column | None = None,
    strata: KeyColumns = None,
    exponentiate: bool = False,
    inference: Inference = "sandwich",
    alpha: float = 0.05,
    n_boot: int = 999,
    seed: int | None = None,
    by: KeyColumns = None,
    weights: Column | None = None,
    cluster: KeyColumns = None,
    survey_strata: KeyColumns = None,
    missing: Missing = "drop",
    progress: bool | None = None,
    context: Mapping[str, Any] | None = None,
) -> pl.DataFrame:
    """Correct for error in one or more covariates, by regression calibration.

    The arguments are those of `fit`, and the result is its `tidy()` frame.
    """
    check_verb("regcal", method)
    model = Specification(
        outcome=outcome,
        predictors=predictors_of(predictors),
        offset=offset,
        strata=strata,
        by=by,
        weights=weights,
        cluster=cluster,
        survey_strata=survey_strata,
    )
    options = Options(
        method=method,
        internal=internal,
        family=family,
        exponentiate=exponentiate,
        inference=_one("regcal", inference),
        alpha=alpha,
        n_boot=n_boot,
        seed=seed,
        missing=missing,
        progress=progress,
    )
    return pipeline.tidy("regcal", data, model, options, context)


def moments(
    data: Any,
    outcome: Outcome,
    predictors: Predictors = None,
    *,
    method: Literal["standard", "efficient"] = "standard",
    inference: Inference = "sandwich",
    alpha: float = 0.05,
    n_boot: int = 999,
    seed: int | None = None,
    by: KeyColumns = None,
    weights: Column | None = None,
    cluster: KeyColumns = None,
    survey_strata: KeyColumns = None,
    missing: Missing = "drop",
    progress: bool | None = None,
    context: Mapping[str, Any] | None = None,
) -> pl.DataFrame:
    """Correct a linear model for systematic error in its outcome, by the method of moments.

    The arguments are those of `fit`, and the result is its `tidy()` frame.
    """
    check_verb("moments", method)
    model = Specification(
        outcome=outcome,
        predictors=predictors_of(predictors),
        by=by,
        weights=weights,
        cluster=cluster,
        survey_strata=survey_strata,
    )
    options = Options(
        method=method,
        inference=_one("moments", inference),
        alpha=alpha,
        n_boot=n_boot,
        seed=seed,
        missing=missing,
        progress=progress,
    )
    return pipeline.tidy("moments", data, model, options, context)


def mle(
    data: Any,
    outcome: Outcome,
    predictors: Predictors = None,
    *,
    family: FamilyName = "gaussian",
    offset: Column | None = None,
    strata: KeyColumns = None,
    exponentiate: bool = False,
    inference: Inference = "sandwich",
    alpha: float = 0.05,
    n_boot: int = 999,
    seed: int | None = None,
    by: KeyColumns = None,
    weights: Column | None = None,
    cluster: KeyColumns = None,
    survey_strata: KeyColumns = None,
    missing: Missing = "drop",
    progress: bool | None = None,
    context: Mapping[str, Any] | None = None,
) -> pl.DataFrame:
    """Correct for error in covariates, or for a misclassified yes or no, by maximum likelihood.

    The arguments are those of `fit`, and the result is its `tidy()` frame.
    """
    model = Specification(
        outcome=outcome,
        predictors=predictors_of(predictors),
        offset=offset,
        strata=strata,
        by=by,
        weights=weights,
        cluster=cluster,
        survey_strata=survey_strata,
    )
    options = Options(
        method="mle",
        family=family,
        exponentiate=exponentiate,
        inference=_one("mle", inference),
        alpha=alpha,
        n_boot=n_boot,
        seed=seed,
        missing=missing,
        progress=progress,
    )
    return pipeline.tidy("mle", data, model, options, context)


def simex(
    data: Any,
    outcome: Outcome,
    predictors: Predictors = None,
    *,
    extrapolant: ExtrapolantName = "quadratic",
    lambdas: Sequence[float] = LAMBDAS,
    n_sim: int = 200,
    family: FamilyName = "gaussian",
    offset: Column | None = None,
    strata: KeyColumns = None,
    exponentiate: bool = False,
    inference: Inference = "sandwich",
    alpha: float = 0.05,
    n_boot: int = 999,
    seed: int | None = None,
    by: KeyColumns = None,
    weights: Column | None = None,
    cluster: KeyColumns = None,
    survey_strata: KeyColumns = None,
    missing: Missing = "drop",
    progress: bool | None = None,
    context: Mapping[str, Any] | None = None,
) -> pl.DataFrame:
    """Correct for random error in one or more covariates, by simulation extrapolation.

    The arguments are those of `fit`, and the result is its `tidy()` frame.
    """
    model = Specification(
        outcome=outcome,
        predictors=predictors_of(predictors),
        offset=offset,
        strata=strata,
        by=by,
        weights=weights,
        cluster=cluster,
        survey_strata=survey_strata,
    )
    options = Options(
        method="simex",
        extrapolant=extrapolant,
        lambdas=_levels(lambdas),
        n_sim=n_sim,
        family=family,
        exponentiate=exponentiate,
        inference=_one("simex", inference),
        alpha=alpha,
        n_boot=n_boot,
        seed=seed,
        missing=missing,
        progress=progress,
    )
    return pipeline.tidy("simex", data, model, options, context)


def shares(
    data: Any,
    outcome: Validation | External | AssumedAccuracy,
    *,
    alpha: float = 0.05,
    by: KeyColumns = None,
    weights: Column | None = None,
    cluster: KeyColumns = None,
    missing: Missing = "drop",
    progress: bool | None = None,
) -> pl.DataFrame:
    """Estimate the share of rows in each class, from labels that are sometimes wrong.

    For example, `lf.mecor.shares(Validation("llm", "human"), by="month")`. For a chart or a summary, give the same
    arguments to `fit` with `method="shares"`.

    Args:
        data: A Polars DataFrame or LazyFrame, `Partitions`, a pandas frame, or an Arrow table or data set.
        outcome: A `Validation` of the labels, whose columns may have any type. For a yes or no, it may also be an
            `External` or an `AssumedAccuracy`.
        alpha: One less the intervals' level.
        by: Estimate each group of these columns by itself. Their keys lead the result, sorted.
        weights: Sampling weights.
        cluster: The unit of independence: one column, or several that identify it together.
        missing: `"drop"` leaves incomplete rows out with one warning, and `"raise"` makes them an error.
        progress: Show a bar that counts partitions.

    Returns:
        The columns of every verb, with a row for each class, named as in `human[sport]`. Of a yes or no, the last row
        is the yes. No share is tested, so `statistic` and `p_value` are null.

    Raises:
        MecorError: If the data or the study can't be used.
    """
    model = Specification(outcome=outcome, predictors=(), by=by, weights=weights, cluster=cluster)
    options = replace(shares_pipeline.USUAL, alpha=alpha, missing=missing, progress=progress)
    return shares_pipeline.run(data, model, options).tidy()


def fit(
    data: Any,
    outcome: Outcome,
    predictors: Predictors = None,
    *,
    method: MethodName = "standard",
    internal: Internal = "mle",
    extrapolant: ExtrapolantName = "quadratic",
    lambdas: Sequence[float] = LAMBDAS,
    n_sim: int = 200,
    family: FamilyName = "gaussian",
    offset: Column | None = None,
    strata: KeyColumns = None,
    exponentiate: bool = False,
    inference: Inference | Sequence[Inference] = "sandwich",
    alpha: float = 0.05,
    n_boot: int = 999,
    seed: int | None = None,
    by: KeyColumns = None,
    weights: Column | None = None,
    cluster: KeyColumns = None,
    survey_strata: KeyColumns = None,
    missing: Missing = "drop",
    progress: bool | None = None,
    context: Mapping[str, Any] | None = None,
) -> Fit:
    """Fit any correction, and keep its error model, diagnostics and plots.

    Args:
        data: A Polars DataFrame or LazyFrame, `Partitions`, a pandas frame, or an Arrow table or data set.
        outcome: A column's name, an expression, a study or `Survival`. Or a whole formula, with no `predictors`.
        predictors: Names, expressions and studies: a list, or one item. `study * "sex"` adds an interaction.
        method: `"standard"`, `"validation"`, `"efficient"`, `"blup"`, `"mle"`, `"simex"`, `"debias"` or `"shares"`.
            The last takes a study as its `outcome`, and of the other arguments only those of `shares`.
        internal: What `"efficient"` pools with in a covariate's Calibration study: `"mle"` or `"regcal"`.
        extrapolant: SIMEX's curve: `"linear"`, `"quadratic"` or `"rational"`.
        lambdas: SIMEX's amounts of extra error, as multiples of the error variance. There may be 1,000.
        n_sim: SIMEX's simulated data sets for each amount, up to 100,000. A linear model needs none.
        family: `"gaussian"`, `"binomial"`, `"poisson"` or `"cox"`.
        offset: For a Poisson model, a term with coefficient 1: the logarithm of the time at risk.
        strata: For a Cox model, the columns whose groups have their own baseline hazards. For `"binomial"`, the
            matched sets of a conditional logistic model. For a linear model, the units of absorbed fixed effects,
            which are also the clusters unless `cluster` is given.
        exponentiate: Give estimates and limits as odds, rate or hazard ratios. Standard errors stay on the log scale.
        inference: `"sandwich"`, `"delta"`, `"zerovar"`, `"fieller"` or `"bootstrap"`. `fit` also takes a list.
        alpha: One less the intervals' level.
        n_boot: The number of bootstrap draws, up to a million.
        seed: Makes the bootstrap and SIMEX repeatable.
        by: Fit each group of these columns. Their keys lead the result, sorted.
        weights: Sampling weights, used at every stage that is fitted on `data`.
        cluster: The unit of independence: one column, or several that identify it together.
        survey_strata: A survey's strata, in which the clusters are nested. `by=` then keeps the whole design.
        missing: `"drop"` leaves incomplete rows out with one warning, and `"raise"` makes them an error.
        progress: Show a bar. By default one appears on long work, when a person is watching and tqdm is installed.
        context: The objects that a formula names, such as the model of a `MeasErrorExt`.

    Raises:
        MecorError: If the data or the model can't be used.
    """
    model = Specification(
        outcome=outcome,
        predictors=predictors_of(predictors),
        offset=offset,
        strata=strata,
        by=by,
        weights=weights,
        cluster=cluster,
        survey_strata=survey_strata,
    )
    options = Options(
        method=method,
        internal=internal,
        extrapolant=extrapolant,
        lambdas=_levels(lambdas),
        n_sim=n_sim,
        family=family,
        exponentiate=exponentiate,
        inference=tuple(dict.fromkeys(as_list(inference))),
        alpha=alpha,
        n_boot=n_boot,
        seed=seed,
        missing=missing,
        progress=progress,
    )
    if method == "shares":
        return SharesFit(shares_pipeline.run(data, model, options, context))
    return Fit(*pipeline.run(None, data, model, options, context))


def _one(verb: str, inference: Inference) -> tuple[Inference]:
    if not isinstance(inference, str):
        raise MecorError(f"{verb} takes one kind of inference. For several, use fit(inference=[...]).")
    return (inference,)


def _levels(lambdas: Any) -> tuple[float, ...]:
    return tuple(at_most(lambdas, MOST_LAMBDAS, "lambdas=")) if hasattr(lambdas, "__iter__") else (lambdas,)
