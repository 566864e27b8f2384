"""Turn a call in a formula into a study: ours by their own names, and R's MeasError family."""

import ast
import re
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import polars as pl

from polars_mecor.errors import MecorError, listed
from polars_mecor.formula import codings
from polars_mecor.formula.expressions import VariableReader
from polars_mecor.studies import (
    AssumedAccuracy,
    AssumedModel,
    AssumedVariance,
    Calibration,
    Categories,
    Column,
    External,
    InOrder,
    Replicates,
    Study,
    Survival,
    Validation,
    as_list,
)

OURS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (Validation, Replicates, Calibration, External, AssumedModel, AssumedVariance, AssumedAccuracy)
}
"""Our own kinds of study, by name."""
PARAMETERS = {name: [each.name for each in fields(kind)] for name, kind in OURS.items()} | {
    "MeasError": ["substitute", "reference", "replicate", "differential", "probability", "within", "auxiliary"],
    "MeasErrorRandom": ["substitute", "variance", "error"],
    "MeasErrorExt": ["substitute", "model", "reference", "differential", "auxiliary"],
}
"""The parameters of each function that makes a study, in order."""
OBJECTS = ("data", "coef", "vcov", "reliability", "correlation", "model", "n_yes", "n_no")
"""The parameters that take a literal or an object of the context, and never a column."""
NUMBERS_OR_COLUMNS = ("variance", "error", "sensitivity", "specificity", "probability")


def study(reader: VariableReader, call: ast.Call, *, exchangeable: bool, in_outcome: bool) -> Study | Survival:
    """Read a call as a study or a survival outcome.

    `exchangeable` says that the method treats all replicates alike, and `in_outcome` that the call is before the ~.
    """
    name = reader.called(call) or ""
    if name in ("Surv", "Survival"):
        return _survival(reader, call)
    if name == "Replicates" and len(call.args) > 1:
        call = ast.Call(call.func, [ast.List(call.args)], call.keywords)  # Replicates(a, b) is Replicates([a, b]).
    nodes = reader.bind(call, PARAMETERS[name])
    given = {key: _argument(reader, key, node) for key, node in nodes.items()}
    validates = name == "Validation" or (name == "MeasError" and "reference" in given)
    if any(isinstance(each, Categories) for each in given.values()) and (in_outcome or not validates):
        raise MecorError(
            f"{reader.text} holds a category, which only a predictor's Validation can, in debias. For the "
            "share of each category, use shares."
        )
    try:
        if name == "MeasError":
            return _internal(reader.text, replicated=not in_outcome and exchangeable, **given)
        if name == "MeasErrorExt":
            written_out = reader.called(nodes["model"]) == "list" if "model" in nodes else False
            return _external(in_outcome=in_outcome, written_out=written_out, **given)
        if name == "MeasErrorRandom":
            return AssumedVariance(**{"variance" if key == "error" else key: value for key, value in given.items()})
        return OURS[name](**given)
    except TypeError as error:
        raise MecorError(f"{reader.text} lacks an argument. {name} takes {listed(PARAMETERS[name])}.") from error


def _survival(reader: VariableReader, call: ast.Call) -> Survival:
    """Read Surv() or Survival(). R's Surv has its times first, so with three arguments the first is the entry."""

    def part(node: ast.expr) -> Any:
        """Read the time or the event, which is a column or a Validation."""
        if not isinstance(node, ast.Call) or reader.called(node) not in PARAMETERS:
            return reader.column(node)
        prone = study(reader, node, exchangeable=False, in_outcome=True)
        if not isinstance(prone, Validation):
            raise MecorError(f"In {reader.text}, an error-prone time or event needs a Validation, with debias.")
        return prone

    nodes = reader.bind(call, ["time", "time2", "event", "entry", "ties", "type"])
    times = [nodes[key] for key in ("entry", "time", "time2", "event") if key in nodes]
    kind = reader.value(nodes["type"]) if "type" in nodes else None
    if (
        "time" not in nodes
        or (len(times), kind) not in ((2, None), (2, "right"), (3, None), (3, "counting"))
        or ("entry" in nodes and len(times) == 2)
        or len(call.args) > (3 if reader.called(call) == "Surv" else 2)
    ):
        raise MecorError(
            f"{reader.text} can't be read. Write Surv(time, event), Surv(start, stop, event) or Survival(time, event, "
            "entry=start). Only censoring on the right is supported."
        )
    if len(times) == 3 and reader.called(times[0]) in PARAMETERS:
        raise MecorError(
            f"In {reader.text}, the entry must be free of error. Only the time and the event can have one."
        )
    return Survival(
        part(times[-2]),
        part(times[-1]),
        entry=reader.column(times[0]) if len(times) == 3 else None,
        ties=reader.value(nodes["ties"]) if "ties" in nodes else "efron",
    )


def _argument(reader: VariableReader, parameter: str, node: ast.expr) -> Any:
    """Read one argument of a study as its parameter requires: as a value, a column, several columns or a category."""
    items = reader.items(node)
    if parameter in NUMBERS_OR_COLUMNS:
        literal = items is not None or isinstance(node, ast.Constant | ast.UnaryOp)
        return reader.value(node) if literal or reader.in_context(node) else reader.column(node)
    if parameter in OBJECTS:
        return reader.value(node)
    if parameter in ("within", "auxiliary"):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Mult):
            raise MecorError(
                f"{parameter}={reader.source(node)} would be one number. For several columns write c(a, b), and for "
                "arithmetic I(a + b)."
            )
        if reader.in_context(node):
            return reader.value(node)
        if parameter == "within":
            return [column for item in ([node] if items is None else items) for column in reader.key(item)]
        return [codings.coded(reader, item, reader.column) for item in ([node] if items is None else items)]
    if parameter in ("columns", "replicate", "replicates") and items is not None:
        return [reader.column(item) for item in items]
    if parameter in ("substitute", "reference"):
        measure = codings.coded(reader, node, reader.column)
        if isinstance(measure, Categories):
            return measure
    return reader.column(node)


def _internal(
    text: str,
    replicated: bool,
    substitute: Column,
    reference: Column | None = None,
    replicate: Column | list[Column] | None = None,
    **options: Any,
) -> Study:
    """Turn R's MeasError into a Validation, Replicates or a Calibration.

    R doesn't say whether replicates are of the substitute's own instrument, so the method decides, through
    `replicated`.
    """
    if reference is not None and replicate is None:
        return Validation(substitute, reference, **options)
    if reference is not None or replicate is None:
        raise MecorError(f"{text} needs either reference= or replicate=, and not both.")
    if replicated and set(options) <= {"auxiliary"}:
        return Replicates([substitute, *as_list(replicate)], **options)
    return Calibration(substitute, replicate, **options)


def _external(
    in_outcome: bool,
    written_out: bool,
    substitute: Column,
    model: Any,
    reference: Column | None = None,
    differential: Column | None = None,
    auxiliary: list[Column] | None = None,
) -> Study:
    """Turn R's MeasErrorExt into an External or an AssumedModel.

    Its `model` may be one of those already, a frame, a statsmodels fit, or coefficients. They are taken by position
    only if they were `written_out` in the formula, as in R's `list(coef = c(0, 1))`.
    """
    name = _name(substitute)
    if auxiliary is not None and (reference is None or isinstance(model, External | AssumedModel)):
        raise MecorError("MeasErrorExt takes auxiliary= only with a frame and reference=, as it must fit the model.")
    if isinstance(model, External | AssumedModel):
        if _name(model.substitute) != name:
            raise MecorError(
                f"MeasErrorExt corrects {name!r}, and its model is for {_name(model.substitute)!r}. Make them agree."
            )
        return model
    if reference is not None:
        return External(substitute, reference, model, differential=differential, auxiliary=auxiliary)
    vcov = None
    if hasattr(model, "cov_params") and hasattr(model.params, "keys"):
        _check_linear_fit(model, name, in_outcome)
        arm = None if differential is None else _name(differential)
        names = _renamed(list(model.params.keys()), name, arm) if in_outcome else list(model.params.keys())
        vcov = model.cov_params().to_numpy()
        model = dict(zip(names, model.params, strict=True))
    elif isinstance(model, Mapping) and "coef" in model and set(model) <= {"coef", "vcov"}:
        model, vcov = model["coef"], model.get("vcov")
        model = InOrder(model) if written_out and isinstance(model, list) else model
    elif hasattr(model, "collect_schema") and "Intercept" not in model.collect_schema():
        raise MecorError(
            f"MeasErrorExt was given a frame. Name its true value too, as in MeasErrorExt({name}, frame, reference=x)."
        )
    return AssumedModel(substitute, model, vcov=vcov, differential=differential)


def _check_linear_fit(fit: Any, substitute: str, in_outcome: bool) -> None:
    """Refuse a statsmodels fit whose coefficients are not those of a straight line in the right direction."""
    family = getattr(fit.model, "family", None)
    if not (type(family.link).__name__.lower() == "identity" if family else hasattr(fit.model, "whiten")):
        raise MecorError(
            f"The model of {substitute!r} is a {type(fit.model).__name__} fit, and the correction needs a linear one. "
            "Fit it with ols, even for a yes or no. Or give the frame itself, as in External(w, x, frame)."
        )
    if in_outcome and substitute in fit.model.exog_names:
        raise MecorError(
            f"The model has {substitute!r} as a predictor. For error in an outcome, regress it on the true value."
        )


def _name(column: Column) -> str:
    return column.meta.output_name() if isinstance(column, pl.Expr) else column


def _renamed(names: list[str], substitute: str, arm: str | None) -> list[str]:
    """Translate into ours the names in a statsmodels fit of an outcome's error.

    The fit names its slope after the reference. We name it after the substitute, which also comes first in the
    interaction with the arm.
    """
    names = ["Intercept" if name == "const" else re.sub(r"(?:C\((.*?)\))?\[T\.", r"\1[", name) for name in names]
    parts = [[arm if arm and part.partition("[")[0] == arm else part for part in name.split(":")] for name in names]
    others = {part for each in parts for part in each} - {"Intercept", arm}
    if len(others) != 1:
        return names
    return [
        ":".join(sorted((substitute if part in others else part for part in each), key=substitute.__ne__))
        for each in parts
    ]
