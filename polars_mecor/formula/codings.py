"""Calls that say how a variable is coded: as a category, or by a basis. Their arguments are R's."""

import ast
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from polars_mecor.errors import MecorError
from polars_mecor.formula.expressions import CODINGS, STUDIES, VariableReader
from polars_mecor.frames.resolve.bases import PARAMETERS, basis
from polars_mecor.frames.resolve.fields import Place
from polars_mecor.studies import Categories, Column, Study, Validation

CATEGORY_PARAMETERS = {"C": ["contrasts"], "relevel": ["ref"]}
"""The parameters, after the variable, of the functions that make a category and have any."""


def coded(reader: VariableReader, node: ast.expr, read: Callable[[ast.expr], Any]) -> Any:
    """Read a call that gives a category or a basis.

    Anything else, such as what a category is made of, is left to `read`.
    """
    called = reader.called(node)
    if not isinstance(node, ast.Call) or called not in CODINGS:
        return read(node)
    parameters = PARAMETERS.get(called) or CATEGORY_PARAMETERS.get(called, [])
    nodes = reader.bind(node, ["x", *parameters])
    if "x" not in nodes:
        raise MecorError(f"{reader.source(node)} lacks its variable, which comes first.")
    variable = nodes.pop("x")
    if called in PARAMETERS:
        arguments = {name: reader.value(each) for name, each in nodes.items()}
        curved = called != "scale" and reader.called(variable) in STUDIES
        return basis(reader.source(node), read(variable) if curved else reader.column(variable), called, arguments)
    reference = _treatment(reader, nodes["contrasts"]) if "contrasts" in nodes else None
    if called == "relevel":
        if "ref" not in nodes:
            raise MecorError(f"{reader.source(node)} lacks its reference level, as in relevel(site, ref='north').")
        reference = reader.value(nodes["ref"])
        reference = Place(reference) if type(reference) is int else reference
    return _category(reader, coded(reader, variable, read), reference)


def key(reader: VariableReader, node: ast.expr) -> Column:
    """Read a column whose values only tell rows apart, so that `factor(a)` is the same as `a`."""
    part = coded(reader, node, reader.column)
    return part.column if isinstance(part, Categories) else reader.column(node)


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
