"""Calls that say how a variable is coded: as a category, a spline, a polynomial or a scaled variable.

Their arguments and defaults are R's.
"""

import ast
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from polars_mecor.errors import MecorError
from polars_mecor.formula.expressions import CODINGS, STUDIES, VariableReader
from polars_mecor.frames.resolve.checks import check_size
from polars_mecor.numerics.bases import Basis
from polars_mecor.studies import Categories, Column, NthLevel, Study, Validation

BASES = {
    "ns": ["df", "knots", "intercept", "Boundary.knots"],
    "bs": ["df", "knots", "degree", "intercept", "Boundary.knots"],
    "poly": ["degree", "raw"],
    "scale": ["center", "scale"],
}
"""Each basis's parameters after the variable, in R's order."""
CATEGORIES = {"C": ["contrasts"], "relevel": ["ref"]}
"""The same for the functions that make a category, and have any."""
HIGHEST_DEGREE = 20


def coded(reader: VariableReader, node: ast.expr, read: Callable[[ast.expr], Any]) -> Any:
    """Read a call such as `factor(a)` or `ns(a, 3)`.

    Anything else, such as what a category is made of, is left to `read`.
    """
    called = reader.called(node)
    if not isinstance(node, ast.Call) or called not in CODINGS:
        return read(node)
    parameters = BASES.get(called) or CATEGORIES.get(called, [])
    nodes = reader.bind(node, ["x", *parameters])
    if "x" not in nodes:
        raise MecorError(f"{reader.source(node)} lacks its variable, which comes first.")
    variable = nodes.pop("x")
    if called in BASES:
        arguments = {name: reader.value(each) for name, each in nodes.items()}
        curved = called != "scale" and reader.called(variable) in STUDIES
        return _basis(reader.source(node), read(variable) if curved else reader.column(variable), called, arguments)
    reference = _treatment(reader, nodes["contrasts"]) if "contrasts" in nodes else None
    if called == "relevel":
        if "ref" not in nodes:
            raise MecorError(f"{reader.source(node)} lacks its reference level, as in relevel(site, ref='north').")
        reference = reader.value(nodes["ref"])
        reference = NthLevel(reference) if type(reference) is int else reference
    part = reader.category(variable) if isinstance(variable, ast.BinOp) else coded(reader, variable, read)
    return _category(reader, part, reference)


def _treatment(reader: VariableReader, node: ast.expr) -> object:
    """Read the reference level, if any, from the contrasts of `C()`. Refuse any but treatment contrasts."""
    if reader.name(node) in ("Treatment", "contr.treatment"):
        return None
    if not isinstance(node, ast.Call) or reader.called(node) != "Treatment":
        raise MecorError(
            f"{reader.text} asks for contrasts other than those with a reference level. Write C(a, "
            "Treatment('level')), and take any other comparison from Fit.contrast."
        )
    return next(map(reader.value, reader.bind(node, ["reference"]).values()), None)


def _category(reader: VariableReader, part: Any, reference: object) -> Any:
    """Mark a column as a category with any `reference` level. For a Validation, mark both of its measures."""
    if isinstance(part, Validation):
        substitute, true = (_category(reader, each, reference) for each in (part.substitute, part.reference))
        return replace(part, substitute=substitute, reference=true)
    if isinstance(part, Categories):
        return part if reference is None else replace(part, reference=reference)
    if isinstance(part, Study) or not isinstance(part, Column):
        raise MecorError(f"{reader.text} can't be a category: only a column can, or a Validation in debias.")
    return Categories(part, reference)


def _basis(name: str, column: Column | Study, function: str, given: Mapping[str, Any]) -> Basis:
    """Check the arguments `given` to ns, bs, poly or scale, and describe the basis.

    The result's arguments include its `width`, the number of its columns. `name` is the call as it was written.
    """
    if function == "scale":
        arguments = {each: _switch_or_number(name, each, given.get(each, True)) for each in ("center", "scale")}
    elif function == "poly":
        arguments = {"degree": _degree(name, given.get("degree", 1)), "raw": _switch(name, "raw", given)}
    else:
        arguments = _spline(name, given, natural=function == "ns")
    return Basis(name, column, function, {"width": arguments.get("degree", 1), **arguments})


def _spline(name: str, given: Mapping[str, Any], *, natural: bool) -> dict[str, Any]:
    """Check a spline's arguments. Its inner knots are in `knots` if given, or else go at the quantiles in `shares`."""
    if _switch(name, "intercept", given):
        raise MecorError(f"{name} would be collinear with the model's own intercept. Leave out intercept=.")
    degree = _degree(name, given.get("degree", 3))
    least_df = 1 if natural else degree  # The width with no inner knot. Each one adds a column.
    knots = _numbers(name, "knots", given)
    boundary = _numbers(name, "Boundary.knots", given)
    if boundary is not None and (len(boundary) != 2 or boundary[0] == boundary[1]):
        raise MecorError(f"The Boundary.knots of {name} must be two different numbers, as in c(20, 80).")
    n_inner = _whole(name, "df", given.get("df", least_df), least_df) - least_df if knots is None else len(knots)
    width = least_df + n_inner
    check_size(width, f"Give {name} fewer knots.")
    shares = [] if knots is not None else np.linspace(0, 1, n_inner + 2)[1:-1].tolist()
    return {"degree": degree, "knots": knots or [], "shares": shares, "boundary": boundary, "width": width}


def _whole(name: str, parameter: str, value: Any, least: int) -> int:
    """Read an argument that must be a whole number, `least` or more."""
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value).is_integer() or value < least:
        raise MecorError(f"The {parameter} of {name} must be a whole number, {least} or more, and is {value!r}.")
    return int(float(value))


def _degree(name: str, value: Any) -> int:
    """Read a degree, which must be a whole number from 1 to `HIGHEST_DEGREE`."""
    if (degree := _whole(name, "degree", value, 1)) > HIGHEST_DEGREE:
        raise MecorError(f"The degree of {name} may be {HIGHEST_DEGREE} at most. For a flexible curve, use ns().")
    return degree


def _switch(name: str, parameter: str, given: Mapping[str, Any]) -> bool:
    """Read an argument that must be true or false, and is false if it is left out."""
    if not isinstance(value := given.get(parameter, False), bool | np.bool_):
        raise MecorError(f"The {parameter} of {name} must be TRUE or FALSE, and is {value!r}.")
    return bool(value)


def _switch_or_number(name: str, parameter: str, value: Any) -> bool | float:
    """Read `center` or `scale`: true to learn it from the data, false to do without, or the number to use."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if not isinstance(value, Real) or not np.isfinite(float(value)) or (parameter == "scale" and not value):
        raise MecorError(f"The {parameter} of {name} must be TRUE, FALSE or a usable number, and is {value!r}.")
    return float(value)


def _numbers(name: str, parameter: str, given: Mapping[str, Any]) -> list[float] | None:
    """Read an argument as sorted finite numbers, or give None if it is left out."""
    if given.get(parameter) is None:
        return None
    try:
        values = np.sort(np.array(given[parameter], dtype=float), axis=None)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise MecorError(f"The {parameter} of {name} must be finite numbers, as in c(40, 60).")
    return values.tolist()
