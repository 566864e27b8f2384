"""Turn a call in a formula into a study: ours by their own names, and R's MeasError family."""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import polars as pl

from polars_mecor.errors import MecorError, listed
from polars_mecor.formula.expressions import Reader
from polars_mecor.studies import (
    AssumedModel,
    AssumedVariance,
    Calibration,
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
    for kind in (Validation, Replicates, Calibration, External, AssumedModel, AssumedVariance, Survival)
}
OURS["Surv"] = Survival
PARAMETERS = {name: [each.name for each in fields(kind)] for name, kind in OURS.items()} | {
    "MeasError": ["substitute", "reference", "replicate", "differential"],
    "MeasErrorRandom": ["substitute", "variance", "error"],
    "MeasErrorExt": ["substitute", "model", "reference", "differential"],
}
OBJECTS = ("data", "coef", "vcov", "reliability", "correlation", "model")


def study(reader: Reader, call: ast.Call, *, exchangeable: bool, in_outcome: bool) -> Study | Survival:
    name = reader.called(call) or ""
    nodes = _bind(reader, call, PARAMETERS[name])
    given = {key: _argument(reader, key, node) for key, node in nodes.items()}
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


def _bind(reader: Reader, call: ast.Call, parameters: Sequence[str]) -> dict[str, ast.expr]:
    if reader.called(call) == "Replicates" and len(call.args) > 1 and not call.keywords:
        return {"columns": ast.List(call.args)}
    nodes = dict(zip(parameters, call.args, strict=False))
    if len(call.args) > len(parameters) or any(
        each.arg not in parameters or each.arg in nodes for each in call.keywords
    ):
        raise MecorError(f"{reader.text} has an argument too many, or an unknown one. It takes {listed(parameters)}.")
    nodes |= {each.arg: each.value for each in call.keywords if each.arg}
    return {key: node for key, node in nodes.items() if reader.source(node) not in ("NULL", "None")}


def _argument(reader: Reader, parameter: str, node: ast.expr) -> Any:
    items = reader.items(node)
    if parameter in ("variance", "error"):
        literal = items is not None or isinstance(node, ast.Constant | ast.UnaryOp)
        return reader.value(node) if literal or reader.in_context(node) else reader.column(node)
    if parameter in OBJECTS:
        return reader.value(node)
    if parameter in ("columns", "replicate", "replicates") and items is not None:
        return [reader.column(item) for item in items]
    return reader.column(node)


def _internal(
    text: str,
    replicated: bool,
    substitute: Column,
    reference: Column | None = None,
    replicate: Column | list[Column] | None = None,
    differential: Column | None = None,
) -> Study:
    """R doesn't say whether replicates are of the substitute's own instrument, so the method decides."""
    if reference is not None and replicate is None:
        return Validation(substitute, reference, differential=differential)
    if reference is not None or replicate is None:
        raise MecorError(f"{text} needs either reference= or replicate=, and not both.")
    if replicated and differential is None:
        return Replicates([substitute, *as_list(replicate)])
    return Calibration(substitute, replicate, differential=differential)


def _external(
    in_outcome: bool,
    written_out: bool,
    substitute: Column,
    model: Any,
    reference: Column | None = None,
    differential: Column | None = None,
) -> Study:
    name = _name(substitute)
    if isinstance(model, External | AssumedModel):
        if _name(model.substitute) != name:
            raise MecorError(
                f"MeasErrorExt corrects {name!r}, and its model is for {_name(model.substitute)!r}. Make them agree."
            )
        return model
    if reference is not None:
        return External(substitute, reference, model, differential=differential)
    vcov = None
    if hasattr(model, "cov_params") and hasattr(model.params, "keys"):
        names = _renamed(
            list(model.params.keys()), name, in_outcome, None if differential is None else _name(differential)
        )
        model, vcov = dict(zip(names, model.params, strict=True)), model.cov_params().to_numpy()
    elif isinstance(model, Mapping) and "coef" in model and set(model) <= {"coef", "vcov"}:
        model, vcov = model["coef"], model.get("vcov")
        model = InOrder(model) if written_out and isinstance(model, list) else model
    elif hasattr(model, "collect_schema") and "Intercept" not in model.collect_schema():
        raise MecorError(
            f"MeasErrorExt was given a frame. Name its true value too, as in MeasErrorExt({name}, frame, reference=x)."
        )
    return AssumedModel(substitute, model, vcov=vcov, differential=differential)


def _name(column: Column) -> str:
    return column.meta.output_name() if isinstance(column, pl.Expr) else column


def _renamed(names: list[str], substitute: str, in_outcome: bool, arm: str | None) -> list[str]:
    """A statsmodels fit's names, as ours. In an outcome's error model the slope is named after the reference."""
    names = ["Intercept" if name == "const" else re.sub(r"(?:C\((.*?)\))?\[T\.", r"\1[", name) for name in names]
    if not in_outcome:
        return names
    parts = [[arm if arm and part.partition("[")[0] == arm else part for part in name.split(":")] for name in names]
    others = {part for each in parts for part in each} - {"Intercept", arm}
    if len(others) != 1:
        return names
    return [
        ":".join(sorted((substitute if part in others else part for part in each), key=substitute.__ne__))
        for each in parts
    ]
