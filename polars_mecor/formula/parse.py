"""From a formula to an outcome and its predictors."""

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain
from typing import Any

import polars as pl

from polars_mecor.errors import MecorError
from polars_mecor.formula import codings
from polars_mecor.formula.expressions import QUOTED, STUDIES, VariableReader
from polars_mecor.formula.studies import study
from polars_mecor.formula.terms import EXAMPLE, NO_INTERCEPT, ONE, Product, multiply_out, split, unreadable
from polars_mecor.frames.source.table import Table
from polars_mecor.frames.source.values import strict_number
from polars_mecor.numerics.bases import Basis
from polars_mecor.studies import Categories, Column, Interaction, Key, Specification, Study, Survival

OPTIONS = ("offset", "strata", "cluster")
"""The options that a formula may give as terms."""
COLUMNS = (
    *("substitute", "reference", "columns", "replicates", "probability", "within", "auxiliary"),
    *("variance", "sensitivity", "specificity", "time", "event", "entry", "column"),
)
"""The attributes of a study, an outcome or a coding that may hold columns."""


@dataclass(frozen=True)
class _Option:
    """A term such as `strata(a, b)`, which sets an option and is not a predictor."""

    name: str
    columns: Sequence[Column | Key]


class _Variables:
    """The distinct variables of a formula, numbered in the order met."""

    def __init__(self) -> None:
        self.readers: list[VariableReader] = []
        self._numbers: dict[str, int] = {}

    def number(self, reader: VariableReader) -> int:
        """Give a variable's number, which is the same however it is spaced or quoted. Add it if it is new."""
        tree = ast.dump(reader.tree)
        if tree not in self._numbers:
            self._numbers[tree] = len(self.readers)
            self.readers.append(reader)
        return self._numbers[tree]


def parse(given: Specification, table: Table, exchangeable: bool, context: Mapping[str, Any]) -> Specification:
    """Replace the formula that is a specification's outcome by the outcome, predictors and options that it describes.

    `exchangeable` says that the method treats all replicates alike, which decides what R's `MeasError` means by them.
    """
    text = str(given.outcome)
    skeleton = split(text)
    variables = _Variables()
    try:
        # For each place in the skeleton, the variables that it stands for. A dot's are known only after the others.
        meanings = {
            place: [] if variable == "." else [variables.number(VariableReader.of(variable, context, table))]
            for place, variable in enumerate(skeleton.variables)
        }
    except SyntaxError as error:
        raise unreadable(text, f"{error.text} is not written as a name or a call.") from error

    left = multiply_out(skeleton.left, meanings)
    if len(left) != 1 or len(left[0]) != 1 or left[0] == (ONE,) or skeleton.variables[0] == ".":
        raise MecorError(f"The formula {text!r} needs one outcome before ~, {EXAMPLE}.")
    (outcome,) = left[0]
    parts = [_part(reader, exchangeable, in_outcome=j == outcome) for j, reader in enumerate(variables.readers)]
    curves = {
        j: part for j, part in enumerate(parts) if isinstance(part, Basis) and not isinstance(part.column, Column)
    }
    parts = [curves[j].column if j in curves else part for j, part in enumerate(parts)]
    for place in range(len(meanings) - skeleton.n_effects, len(meanings)):  # The fixed effects come last.
        (j,) = meanings[place]
        if isinstance(parts[j], Categories):
            parts[j] = replace(parts[j], fixed_effect=True)
    if "." in skeleton.variables:
        others = _others(table, given, parts[outcome], parts)
        dot = [variables.number(VariableReader(name, ast.Name(name), context, table)) for name in others]
        parts += [reader.text for reader in variables.readers[len(parts) :]]
        meanings = {place: meaning or dot for place, meaning in meanings.items()}

    terms = multiply_out(skeleton.right, meanings)
    predictors, options = _predictors_and_options(terms, parts, variables.readers)
    curve = _one_curve(terms, curves)
    return replace(
        given,
        outcome=parts[outcome],
        predictors=tuple(predictors),
        curve=curve,
        formula=text,
        **_merged(table, given, options),
    )


def in_mecors_words(formula: str) -> bool:
    """Say whether a formula has a study of the `MeasError` family, as one written for R's mecor does."""
    return re.search(r"\bMeasError(Ext|Random)?\s*\(", re.sub(QUOTED, "", formula)) is not None


def _one_curve(terms: Sequence[Product], curves: Mapping[int, Basis]) -> Basis | None:
    """Find the model's curve in an error-prone variable. A basis of one column is straight, and so is no curve."""
    curves = {j: each for j, each in curves.items() if each.arguments["width"] > 1}
    used = [(curves[j], term) for term in terms for j in term if j in curves]
    for curve, term in used:
        if len(term) > 1:
            raise MecorError(
                f"{curve.name} can't be in an interaction. For a curve in each level of a factor, use by=."
            )
    if len(used) > 1:
        raise MecorError(
            "A model may have a curve in only one error-prone variable. Leave the others straight, and fit a model "
            "for each curve."
        )
    return used[0][0] if used else None


def _predictors_and_options(
    terms: Sequence[Product], parts: Sequence[Any], readers: Sequence[VariableReader]
) -> tuple[list[Any], list[_Option]]:
    """Sort the terms after ~ into predictors and options. `parts` and `readers` have each variable by its number."""
    if (ONE,) not in terms:
        raise MecorError(NO_INTERCEPT)
    predictors, options = [], []
    for term in (each for each in terms if each != (ONE,)):
        if ONE in term:
            raise MecorError("The number 1 can't be in an interaction. Write arithmetic inside I(), as in I(1 / x).")
        factors = [parts[j] for j in term]
        if len(term) == 1 and isinstance(factors[0], _Option):
            options.append(factors[0])
        elif misplaced := [readers[j].text for j in term if isinstance(parts[j], _Option | Survival)]:
            raise MecorError(f"{misplaced[0]} is not a predictor, nor part of one. Interact the column itself.")
        else:
            predictors.append(factors[0] if len(factors) == 1 else Interaction(tuple(factors)))
    return predictors, options


def _part(reader: VariableReader, exchangeable: bool, *, in_outcome: bool) -> Any:
    """Read one variable as whatever it is: a study, an option, a category, a basis or a plain column."""

    def read(node: ast.expr) -> Any:
        if isinstance(node, ast.Call) and reader.called(node) in STUDIES:
            return study(reader, node, exchangeable=exchangeable, in_outcome=in_outcome)
        return reader.column(node)

    node, called = reader.tree, reader.called(reader.tree)
    if in_outcome or not isinstance(node, ast.Call):
        return read(node)
    if called in OPTIONS:
        if node.keywords or not node.args or (called == "offset" and len(node.args) > 1):
            raise MecorError(f"{reader.text} can't be read. Write offset(a), strata(a, b) or cluster(a, b).")
        if called == "offset":
            return _Option(called, [reader.column(node.args[0])])
        keys = [reader.key(each) for argument in node.args for each in _addends(argument)]
        return _Option(called, keys if called == "cluster" else list(chain(*keys)))
    return codings.coded(reader, node, read)


def _addends(node: ast.expr) -> list[ast.expr]:
    """Split `a + b` into its columns. As in fixest, that names two keys, whose sum would mean nothing."""
    is_arithmetic = any(isinstance(each, ast.Constant) for each in ast.walk(node))  # As in 100 * a + b.
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add) and not is_arithmetic:
        return [*_addends(node.left), *_addends(node.right)]
    return [node]


def _merged(table: Table, given: Specification, options: Sequence[_Option]) -> dict[str, Any]:
    """Gather the formula's options as a specification's keywords. Offsets add, strata cross, clusters are two-way."""
    keywords: dict[str, Any] = {}
    for option in options:
        if getattr(given, option.name) is not None:
            raise MecorError(f"{option.name} is given both in the formula and as {option.name}=. Give it once.")
        keywords.setdefault(option.name, []).extend(option.columns)
    if offsets := keywords.get("offset"):
        addends = (strict_number(table.resolve(each)) for each in offsets)
        keywords["offset"] = offsets[0] if len(offsets) == 1 else reduce(pl.Expr.add, addends).alias("offset")
    return keywords


def _others(table: Table, given: Specification, outcome: Any, parts: Sequence[Any]) -> list[str]:
    """List the columns that a dot stands for, which are those that have no other job."""
    for name in (part for part in parts if isinstance(part, str)):
        table.resolve(name)  # A misspelt name after a minus would leave its column in.
    design = [given.by, given.weights, given.cluster, given.survey_strata, given.offset, given.strata]
    taken = set(_names(table, [outcome, *design, *(part for part in parts if isinstance(part, Study | _Option))]))
    return [name for name in table.names if name not in taken]


def _names(table: Table, items: Any) -> Iterator[str]:
    """Name the columns that some parts of a model read."""
    for item in table.expand(items):
        if isinstance(item, str):
            yield item
        elif isinstance(item, pl.Expr):
            yield from item.meta.root_names()
        elif isinstance(item, list | tuple):
            yield from _names(table, item)
        else:
            yield from _names(table, [getattr(item, name) for name in COLUMNS if hasattr(item, name)])
