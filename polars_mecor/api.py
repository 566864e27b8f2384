"""The verbs. Each takes the data first, and is also a method of `df.mecor` and `lf.mecor`."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any, Literal, TypeAlias

import polars as pl

from polars_mecor import pipeline
from polars_mecor.errors import MecorError
from polars_mecor.formula.parse import parse
from polars_mecor.frames.source.table import Table
from polars_mecor.options import LAMBDAS, Extrapolant, Family, Inference, Internal, Method, Missing, Options, choose
from polars_mecor.results.fit import Fit
from polars_mecor.studies import Column, Outcome, Specification, Study, as_list

Predictors: TypeAlias = Column | Study | Sequence[Column | Study] | None
Keys: TypeAlias = Column | Sequence[Column] | None


def regcal(
    data: Any,
    outcome: Outcome,
    predictors: Predictors = None,
    *,
    method: Literal["standard", "validation", "efficient", "blup"] = "standard",
    internal: Internal = "mle",
    family: Family = "gaussian",
    offset: Column | None = None,
    strata: Keys = None,
    exponentiate: bool = False,
    inference: Inference = "sandwich",
    alpha: float = 0.05,
    n_boot: int = 999,
    seed: int | None = None,
    by: Keys = None,
    weights: Column | None = None,
    cluster: Keys = None,
    missing: Missing = "drop",
    progress: bool | None = None,
    context: Mapping[str, Any] | None = None,
) -> pl.DataFrame:
    """Correct for error in one or more covariates, by regression calibration.

    The arguments are those of `fit`, and the result is its `tidy()` frame.
    """
    return _table("regcal", locals(), ("standard", "validation", "efficient", "blup"))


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
    by: Keys = None,
    weights: Column | None = None,
    cluster: Keys = None,
    missing: Missing = "drop",
    progress: bool | None = None,
    context: Mapping[str, Any] | None = None,
) -> pl.DataFrame:
    """Correct a linear model for systematic error in its outcome, by the method of moments.

    The arguments are those of `fit`, and the result is its `tidy()` frame.
    """
    return _table("moments", locals(), ("standard", "efficient"))


def mle(
    data: Any,
    outcome: Outcome,
    predictors: Predictors = None,
    *,
    inference: Inference = "sandwich",
    alpha: float = 0.05,
    n_boot: int = 999,
    seed: int | None = None,
    by: Keys = None,
    weights: Column | None = None,
    cluster: Keys = None,
    missing: Missing = "drop",
    progress: bool | None = None,
    context: Mapping[str, Any] | None = None,
) -> pl.DataFrame:
    """Correct a linear model for random error in one replicated covariate, by maximum likelihood.

    The arguments are those of `fit`, and the result is its `tidy()` frame.
    """
    return _table("mle", locals(), ("mle",))


def simex(
    data: Any,
    outcome: Outcome,
    predictors: Predictors = None,
    *,
    extrapolant: Extrapolant = "quadratic",
    lambdas: Sequence[float] = LAMBDAS,
    n_sim: int = 200,
    family: Family = "gaussian",
    offset: Column | None = None,
    strata: Keys = None,
    exponentiate: bool = False,
    inference: Inference = "sandwich",
    alpha: float = 0.05,
    n_boot: int = 999,
    seed: int | None = None,
    by: Keys = None,
    weights: Column | None = None,
    cluster: Keys = None,
    missing: Missing = "drop",
    progress: bool | None = None,
    context: Mapping[str, Any] | None = None,
) -> pl.DataFrame:
    """Correct for random error in one or more covariates, by simulation extrapolation.

    The arguments are those of `fit`, and the result is its `tidy()` frame.
    """
    return _table("simex", locals(), ("simex",))


def fit(
    data: Any,
    outcome: Outcome,
    predictors: Predictors = None,
    *,
    method: Method = "standard",
    internal: Internal = "mle",
    extrapolant: Extrapolant = "quadratic",
    lambdas: Sequence[float] = LAMBDAS,
    n_sim: int = 200,
    family: Family = "gaussian",
    offset: Column | None = None,
    strata: Keys = None,
    exponentiate: bool = False,
    inference: Inference | Sequence[Inference] = "sandwich",
    alpha: float = 0.05,
    n_boot: int = 999,
    seed: int | None = None,
    by: Keys = None,
    weights: Column | None = None,
    cluster: Keys = None,
    missing: Missing = "drop",
    progress: bool | None = None,
    context: Mapping[str, Any] | None = None,
) -> Fit:
    """Fit any correction, and keep its error model, diagnostics and plots.

    Args:
        data: A Polars DataFrame or LazyFrame, `Partitions`, a pandas frame, or an Arrow table or data set.
        outcome: A column's name, an expression, a study or `Survival`. Or a whole formula, with no `predictors`.
        predictors: Names, expressions and studies: a list, or one item.
        method: `"standard"`, `"validation"`, `"efficient"`, `"blup"`, `"mle"` or `"simex"`, as suits the study.
        internal: What `"efficient"` pools with in a covariate's Calibration study: `"mle"` or `"regcal"`.
        extrapolant: SIMEX's curve: `"linear"`, `"quadratic"` or `"rational"`.
        lambdas: SIMEX's amounts of extra error, as multiples of the error variance.
        n_sim: SIMEX's simulated data sets for each amount. A linear model needs none.
        family: `"gaussian"`, `"binomial"`, `"poisson"` or `"cox"`.
        offset: For a Poisson model, a term with coefficient 1: the logarithm of the time at risk.
        strata: For a Cox model, the columns whose groups have their own baseline hazards.
        exponentiate: Give estimates and limits as odds, rate or hazard ratios. Standard errors stay on the log scale.
        inference: `"sandwich"`, `"delta"`, `"zerovar"`, `"fieller"` or `"bootstrap"`. `fit` also takes a list.
        alpha: One less the intervals' level.
        n_boot: The number of bootstrap draws.
        seed: Makes the bootstrap and SIMEX repeatable.
        by: Fit each group of these columns. Their keys lead the result, sorted.
        weights: Sampling weights, used at every stage that is fitted on `data`.
        cluster: The unit of independence: one column, or several that identify it together.
        missing: `"drop"` leaves incomplete rows out with one warning, and `"raise"` makes them an error.
        progress: Show a bar. By default one appears on long work, when a person is watching and tqdm is installed.
        context: The objects that a formula names, such as the model of a `MeasErrorExt`.

    Raises:
        MecorError: If the data or the model can't be used.
    """
    return Fit(*pipeline.run("fit", *_request(locals())))


def _table(verb: str, arguments: dict[str, Any], methods: tuple[str, ...]) -> pl.DataFrame:
    method = arguments.setdefault("method", methods[0])
    if method in ("mle", "simex") and method not in methods:
        raise MecorError(f"{verb} has no method {method!r}. Use the verb {method}, or fit(method={method!r}).")
    choose("method", method, methods)
    if not isinstance(arguments["inference"], str):
        raise MecorError(f"{verb} takes one kind of inference. For several, use fit(inference=[...]).")
    tables, _, _ = pipeline.run(verb, *_request(arguments))
    return tables.tidy(arguments["inference"])


def _request(arguments: dict[str, Any]) -> tuple[Table, Specification, Options]:
    """Sort a verb's arguments into the data, the model and the options."""
    given: dict[str, Any] = arguments | {"inference": tuple(dict.fromkeys(as_list(arguments["inference"])))}
    if "lambdas" in given:
        given["lambdas"] = tuple(given["lambdas"]) if hasattr(given["lambdas"], "__iter__") else (given["lambdas"],)
    options = Options(**{each.name: given[each.name] for each in fields(Options) if each.name in given})
    table, outcome = Table(given["data"]), given["outcome"]
    if given["predictors"] is None:
        if not isinstance(outcome, str) or "~" not in outcome:
            raise MecorError(
                "There are no predictors. Pass them after the outcome, or pass one formula, as in 'y ~ MeasError(w, "
                "reference=x)'."
            )
        parsed = parse(outcome, table, options.method, given["context"] or {})
        if twice := [name for name in ("offset", "strata") if name in parsed and given.get(name) is not None]:
            raise MecorError(f"{twice[0]} is given both in the formula and as {twice[0]}=. Give it once.")
        given |= parsed
    given["predictors"] = tuple(as_list(given["predictors"]))
    return (
        table,
        Specification(**{each.name: given[each.name] for each in fields(Specification) if each.name in given}),
        options,
    )
