"""The verbs. Each takes the data first, and is also a method of `df.mecor` and `lf.mecor`.

A verb is a signature and its help. It hands all its arguments on by name, and `_model_and_options` sorts them.
"""

from __future__ import annotations  # So that help() shows the types by their short names.

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any, Literal, TypeAlias

import polars as pl

from polars_mecor import pipeline
from polars_mecor.default_method import run_default
from polars_mecor.docstrings import share_arguments
from polars_mecor.errors import MecorError
from polars_mecor.frames.source.table import Table
from polars_mecor.methods.statistic.function import StatisticFunction
from polars_mecor.options import (
    LAMBDAS,
    MOST_LAMBDAS,
    N_BOOT,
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
from polars_mecor.results.statistic import tabulated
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

Predictors: TypeAlias = Column | Study | Crossed | Sequence[object] | None
"""A list may hold any objects, since that is the type which a checker gives to a list of a study and a name."""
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
    n_boot: int | None = N_BOOT,
    seed: int | None = None,
    by: KeyColumns = None,
    weights: Column | None = None,
    cluster: KeyColumns = None,
    survey_strata: KeyColumns = None,
    missing: Missing = "drop",
    progress: bool | None = None,
    context: Mapping[str, Any] | None = None,
) -> pl.DataFrame:
    """Correct for error of any kind, in the outcome or the predictors, from a subset of the rows with true values.

    It takes `Validation(substitute, reference)`, where the reference is null outside the subset. It assumes nothing of
    the error. If the subset was not a simple random sample, give the study `within=` or `probability=`.

    For a summary, a curve or a chart, call `fit` with `method="debias"`. The other arguments are those of `fit`.

    Args:
        outcome: A column, a `Validation`, or for a Cox model `Survival(time, event)`. Or a whole formula.
        predictors: Columns and `Validation` studies. With none, the result is the outcome's mean.
        inference: The kind of interval: `"sandwich"` or `"bootstrap"`.

    Returns:
        A row for each term, with its corrected `estimate`, `std_error`, `conf_low`, `conf_high` and `p_value`, and its
        uncorrected `naive_estimate`.

    Examples:
        >>> import polars_mecor as pm
        >>> texts = pm.datasets.predicted_labels()
        >>> result = texts.mecor.debias(pm.Validation("y_star", reference="y"), ["x", "z"], family="binomial")
        >>> result["estimate"].round(2).to_list(), result["naive_estimate"].round(2).to_list()
        ([1.08, 0.5, 2.04], [0.72, 1.12, 1.36])
    """
    return _tidy("debias", **locals())


def regcal(
    data: Any,
    outcome: Outcome,
    predictors: Predictors = None,
    *,
    method: Literal["regcal", "standard", "validation", "efficient", "blup"] = "regcal",
    internal: Internal = "mle",
    family: FamilyName = "gaussian",
    offset: Column | None = None,
    strata: KeyColumns = None,
    exponentiate: bool = False,
    inference: Inference = "sandwich",
    alpha: float = 0.05,
    n_boot: int | None = N_BOOT,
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

    Put a study among the predictors, in place of each error-prone covariate:

    - `Validation("w", "x")`, if some rows have the true value;
    - `Replicates(["w", "w2"])`, if some rows were measured again;
    - `Calibration("w", ["u1", "u2"])`, if some have repeats of another, unbiased instrument;
    - `External("w", "x", other)`, if another frame has both measures;
    - `AssumedModel("w", coef)` or `AssumedVariance("w", 0.25)`, if the error is published or guessed.

    It assumes that the error is unrelated to the outcome.

    For a summary, a curve or a chart, call `fit` with `method="regcal"`. The other arguments are those of `fit`.

    Args:
        outcome: A column, or for a Cox model `Survival(time, event)`. Or a whole formula, with no `predictors`.
        method: `"regcal"` gives the textbook estimate where that is right, and refines it where it is not, as when an
            effect is large. `"standard"` is always the textbook's. `"blup"` is more precise for `Replicates` that are
            all alike. `"validation"` uses the true value in the rows that have it. `"efficient"` pools a linear fit
            with that of the subset alone.

    Returns:
        A row for each term, with its corrected `estimate`, `std_error`, `conf_low`, `conf_high` and `p_value`, and its
        uncorrected `naive_estimate`.

    Examples:
        >>> import polars_mecor as pm
        >>> cohort = pm.datasets.replicates()
        >>> result = cohort.mecor.regcal("y", [pm.Replicates(["x_1", "x_2", "x_3"]), "z"])
        >>> result["estimate"].round(2).to_list(), result["naive_estimate"].round(2).to_list()
        ([0.95, 0.52, 1.93], [0.94, 0.29, 2.05])
    """
    return _tidy("regcal", **locals())


def moments(
    data: Any,
    outcome: Outcome,
    predictors: Predictors = None,
    *,
    method: Literal["standard", "efficient"] = "standard",
    inference: Inference = "sandwich",
    alpha: float = 0.05,
    n_boot: int | None = N_BOOT,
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

    It assumes that the measured outcome is a straight function of the true one, plus noise. If that function differs
    between the two arms of a trial, give the study `differential="arm"`, with the arm as the only predictor.

    For a summary or a chart, call `fit` with `method="moments"`. The other arguments are those of `fit`.

    Args:
        outcome: A `Validation`, `Calibration`, `External` or `AssumedModel` of the outcome. Or a whole formula.
        predictors: Columns that are free of error.
        method: `"standard"`, or `"efficient"` to pool it with the fit to the subset alone.

    Returns:
        A row for each term, with its corrected `estimate`, `std_error`, `conf_low`, `conf_high` and `p_value`, and its
        uncorrected `naive_estimate`.

    Examples:
        >>> import polars_mecor as pm
        >>> trial = pm.datasets.differential_outcome()
        >>> result = trial.mecor.moments(pm.Validation("y_star", reference="y", differential="x"), "x")
        >>> result["estimate"].round(2).to_list(), result["naive_estimate"].round(2).to_list()
        ([0.99, 0.44], [1.02, 1.14])
    """
    return _tidy("moments", **locals())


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
    n_boot: int | None = N_BOOT,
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

    Among the predictors it takes `Replicates`, `AssumedVariance`, `Validation`, `Calibration` and `External`. Outside
    the linear model it needs the true values to be normal. It also takes `AssumedAccuracy`, for a yes or no of known
    sensitivity and specificity.

    For a summary or a chart, call `fit` with `method="mle"`. The other arguments are those of `fit`.

    Args:
        outcome: A column, `Survival(time, event)`, or in a logistic model an `AssumedAccuracy`. Or a whole formula.
        strata: For a Cox model, the columns whose groups have their own baseline hazards.
        inference: The kind of interval: `"sandwich"`, `"delta"` or `"bootstrap"`.

    Returns:
        A row for each term, with its corrected `estimate`, `std_error`, `conf_low`, `conf_high` and `p_value`, and its
        uncorrected `naive_estimate`.

    Examples:
        >>> import polars_mecor as pm
        >>> cohort = pm.datasets.replicates()
        >>> result = cohort.mecor.mle("y", [pm.Replicates(["x_1", "x_2", "x_3"]), "z"])
        >>> result["estimate"].round(2).to_list(), result["naive_estimate"].round(2).to_list()
        ([0.94, 0.5, 1.95], [0.94, 0.29, 2.05])
    """
    return _tidy("mle", **locals())


def simex(
    data: Any,
    outcome: Outcome,
    predictors: Predictors = None,
    *,
    extrapolant: ExtrapolantName = "deattenuated",
    lambdas: Sequence[float] = LAMBDAS,
    n_sim: int = 200,
    family: FamilyName = "gaussian",
    offset: Column | None = None,
    strata: KeyColumns = None,
    exponentiate: bool = False,
    inference: Inference = "sandwich",
    alpha: float = 0.05,
    n_boot: int | None = N_BOOT,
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

    Among the predictors it takes `Replicates` and `AssumedVariance`. It adds more error, sees how the estimates change,
    and extrapolates back to no error. The default curve is exact in a linear model, and close in the others.

    For a summary or a chart, call `fit` with `method="simex"`. The other arguments are those of `fit`.

    Args:
        outcome: A column, or for a Cox model `Survival(time, event)`. Or a whole formula, with no `predictors`.
        strata: For a Cox model, the columns whose groups have their own baseline hazards. For `"binomial"`, the
            matched sets.
        inference: The kind of interval: `"sandwich"` or, in a linear model, `"delta"` or `"bootstrap"`.

    Returns:
        A row for each term, with its corrected `estimate`, `std_error`, `conf_low`, `conf_high` and `p_value`, and its
        uncorrected `naive_estimate`.

    Examples:
        >>> import polars_mecor as pm
        >>> cohort = pm.datasets.covariate_validation()
        >>> result = cohort.mecor.simex("y", [pm.AssumedVariance("x_star", 0.67), "z"])
        >>> result["estimate"].round(2).to_list(), result["naive_estimate"].round(2).to_list()
        ([0.93, 0.5, 1.97], [0.94, 0.29, 2.05])
    """
    return _tidy("simex", **locals())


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

    For a summary or a chart, call `fit` with `method="shares"`. The other arguments are those of `fit`.

    Args:
        outcome: `Validation(labels, truth)`, where the truth is null in the rows that were not checked. The columns may
            have any type. It may also be an `External` or, for a yes or no, an `AssumedAccuracy`.

    Returns:
        The columns of every verb, with a row for each class, named as in `human[sport]`. Of a yes or no, the last row
        is the yes. No share is tested, so `statistic` and `p_value` are null.

    Examples:
        >>> import polars as pl
        >>> import polars_mecor as pm
        >>> texts = pm.datasets.predicted_labels()
        >>> result = texts.mecor.shares(pm.Validation((pl.col("y_star") > 0.5).cast(pl.Int8), reference="y"))
        >>> result["term"].to_list(), result["estimate"].round(2).to_list()
        (['y[0]', 'y[1]'], [0.37, 0.63])
    """
    return _fit(method="shares", **locals()).tidy()


def statistic(
    data: Any,
    function: StatisticFunction,
    columns: Column | Validation | Sequence[object],
    *,
    alpha: float = 0.05,
    n_boot: int = N_BOOT,
    seed: int | None = None,
    by: KeyColumns = None,
    weights: Column | None = None,
    cluster: KeyColumns = None,
    missing: Missing = "drop",
    progress: bool | None = None,
) -> pl.DataFrame:
    """Correct any weighted statistic or model of your own, from a subset of the rows with true values.

    It assumes nothing of the error. If the subset was not a simple random sample, give a study `within=` or
    `probability=`. The other arguments are those of `fit`.

    Args:
        function: Takes a Polars frame and a NumPy array of its rows' weights, which it must use. Returns a number, or a
            mapping of names to numbers. It is called once on all rows, and three times on the subset for each draw.
        columns: The frame's columns: names, expressions and `Validation` studies. A study has its reference's name.
        n_boot: The number of draws of the bootstrap.
        seed: Makes the result repeatable.
        cluster: The unit of independence. One key of several columns is `pl.struct("a", "b")`.

    Returns:
        The columns of every verb, with a row for each name. `naive_std_error` is null.

    Examples:
        >>> import numpy as np
        >>> import polars_mecor as pm
        >>> def spread(rows, weights):
        ...     return {"sd": np.sqrt(np.cov(rows["x"], aweights=weights))}
        >>> result = pm.datasets.covariate_validation().mecor.statistic(spread, pm.Validation("x_star", "x"), seed=1)
        >>> result["estimate"].round(1).to_list(), result["naive_estimate"].round(1).to_list()
        ([1.0], [1.3])
    """
    if not callable(function):
        raise MecorError("statistic takes a function first, and then its columns: statistic(function, [study, 'z']).")
    options = Options(method="debias", alpha=alpha, n_boot=n_boot, seed=seed, missing=missing, progress=progress)
    call = Specification(outcome="", predictors=tuple(as_list(columns)), by=by, weights=weights, cluster=cluster)
    return tabulated(Table(data), function, call, options)


def fit(
    data: Any,
    outcome: Outcome,
    predictors: Predictors = None,
    *,
    method: MethodName | None = None,
    internal: Internal = "mle",
    extrapolant: ExtrapolantName = "deattenuated",
    lambdas: Sequence[float] = LAMBDAS,
    n_sim: int = 200,
    family: FamilyName = "gaussian",
    offset: Column | None = None,
    strata: KeyColumns = None,
    exponentiate: bool = False,
    inference: Inference | Sequence[Inference] = "sandwich",
    alpha: float = 0.05,
    n_boot: int | None = N_BOOT,
    seed: int | None = None,
    by: KeyColumns = None,
    weights: Column | None = None,
    cluster: KeyColumns = None,
    survey_strata: KeyColumns = None,
    missing: Missing = "drop",
    progress: bool | None = None,
    context: Mapping[str, Any] | None = None,
) -> Fit:
    """Fit any correction, and keep it as a `Fit`, with a summary, diagnostics, contrasts, curves and charts.

    The other verbs give only its `tidy()` frame. Their help says which studies each method takes.

    Args:
        data: A Polars DataFrame or LazyFrame, `Partitions`, a pandas frame, or an Arrow table or data set.
        outcome: A column, a study, or for a Cox model `Survival(time, event)`. Or a whole formula, with no
            `predictors`, as in `"y ~ ns(Validation(w, x), df=3) + z"`.
        predictors: Columns' names, Polars expressions and studies: a list, or one item. Text columns are categories,
            and `study * "sex"` adds an interaction.
        method: A verb's name, for what that verb does by default. Or a method of `regcal` or `moments`: `"standard"`,
            `"validation"`, `"efficient"` or `"blup"`. With none it is `"debias"`, if that takes the call and the
            validation subset is large enough, and otherwise `"regcal"` or `"moments"`. A formula with `MeasError` has
            mecor's default, `"standard"`. `glance()` says which was used.
        internal: What `"efficient"` pools with in a covariate's Calibration study: `"mle"` or `"regcal"`.
        extrapolant: SIMEX's curve: `"deattenuated"`, `"linear"`, `"quadratic"` or `"rational"`.
        lambdas: SIMEX's amounts of extra error, as multiples of the error variance. There may be 1,000.
        n_sim: SIMEX's simulated data sets for each amount, up to 100,000. A linear model needs none.
        family: The model: `"gaussian"` (linear), `"binomial"` (logistic), `"poisson"` or `"cox"`.
        offset: For a Poisson model, a term with coefficient 1: the logarithm of the time at risk.
        strata: For a Cox model, the columns whose groups have their own baseline hazards. For `"binomial"`, the
            matched sets of a conditional logistic model. For a linear model, the units of absorbed fixed effects,
            which are also the clusters unless `cluster` is given.
        exponentiate: Give estimates and limits as odds, rate or hazard ratios. Standard errors stay on the log scale.
        inference: The kind of interval: `"sandwich"`, `"bootstrap"`, `"delta"`, `"fieller"` or `"zerovar"`. Only `fit`
            takes a list of several.
        alpha: Sets the intervals' level: 0.05 gives 95%.
        n_boot: With `inference="bootstrap"`, the number of draws, up to a million.
        seed: Makes the bootstrap and SIMEX repeatable.
        by: Fit each group of these columns by itself. Their keys lead the result, sorted.
        weights: Sampling weights, used at every stage that is fitted on these rows. They are not counts of rows.
        cluster: The unit of independence. Two columns are two-way clusters, such as firms and years. One key of several
            columns is `pl.struct("a", "b")`, or `a^b` in a formula.
        survey_strata: A survey's strata, in which the clusters are nested. `by=` then keeps the whole design.
        missing: `"drop"` leaves incomplete rows out with one warning, and `"raise"` makes them an error.
        progress: Show a bar. By default one appears on long work, when a person is watching and tqdm is installed.
        context: The objects that a formula names, such as the model of a `MeasErrorExt`.

    Raises:
        MecorError: If the data or the model can't be used.

    Examples:
        >>> import polars_mecor as pm
        >>> cohort = pm.datasets.covariate_validation()
        >>> fit = cohort.mecor.fit("y", [pm.Validation("x_star", reference="x"), "z"], method="debias")
        >>> fit.contrast({"x": 10})["estimate"].round(1).to_list()
        [5.5]
    """
    return _fit(**locals())


share_arguments(fit, debias, regcal, moments, mle, simex, shares, statistic)


def _tidy(
    verb: str, data: Any, *, inference: Inference, context: Mapping[str, Any] | None, **arguments: Any
) -> pl.DataFrame:
    """Run a verb that fits a regression, and give its table of coefficients."""
    check_verb(verb, arguments.setdefault("method", verb))
    if not isinstance(inference, str):
        raise MecorError(f"{verb} takes one kind of inference. For several, use fit(inference=[...]).")
    specification, options = _model_and_options(inference=inference, **arguments)
    return pipeline.run(verb, data, specification, options, context).tables.tidy(inference)


def _fit(data: Any, *, method: MethodName | None, context: Mapping[str, Any] | None = None, **arguments: Any) -> Fit:
    """Run any method, give its warnings, and keep all that it found."""
    specification, options = _model_and_options(method="standard" if method is None else method, **arguments)
    if method is None:
        return Fit(*run_default(data, specification, options, context))
    if options.method != "shares":
        return Fit(*pipeline.run(None, data, specification, options, context))
    tables = pipeline.shares(data, specification, options, context)
    return Fit(tables, tables.solution.dropped, tables.solution.cautions)


def _model_and_options(
    *,
    predictors: Predictors = None,
    inference: Any = "sandwich",
    lambdas: Any = LAMBDAS,
    n_boot: Any = None,
    **arguments: Any,
) -> tuple[Specification, Options]:
    """Sort a verb's arguments by their names: those that name columns make the model, and the rest are options."""
    columns = {each.name: arguments.pop(each.name) for each in fields(Specification) if each.name in arguments}
    specification = Specification(predictors=predictors_of(predictors), **columns)
    amounts = at_most(lambdas, MOST_LAMBDAS, "lambdas=") if hasattr(lambdas, "__iter__") else [lambdas]
    kinds = dict.fromkeys(as_list(inference))
    arguments["n_boot"] = N_BOOT if n_boot is None else n_boot
    return specification, Options(inference=tuple(kinds), lambdas=tuple(amounts), **arguments)
