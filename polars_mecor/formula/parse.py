"""From a formula to an outcome and its predictors."""

import ast
import re
from collections.abc import Mapping
from typing import Any

from polars_mecor.errors import MecorError
from polars_mecor.extras import require
from polars_mecor.formula.expressions import QUOTED, Reader
from polars_mecor.formula.studies import PARAMETERS, study
from polars_mecor.frames.source.table import Table
from polars_mecor.studies import Categories, Interaction, Study, Survival

EXAMPLE = "as in 'y ~ MeasError(w, reference=x) + z'"


def parse(text: str, table: Table, exchangeable: bool, context: Mapping[str, Any]) -> dict[str, Any]:
    """The `outcome` and `predictors`, and any `offset` or `strata` that the formula gives."""
    left, right = _terms(text)
    found: dict[str, Any] = {"predictors": []}

    def read(factor: Any, *, in_outcome: bool = False, alone: bool = True) -> Any:
        if factor.eval_method.value == "lookup":
            return factor.expr
        if factor.eval_method.value == "literal":
            raise MecorError(f"The number {factor.expr} is not a term. Write arithmetic inside I(), as in I(2 * x).")
        reader = Reader(factor.expr, context, table)
        node, called = reader.tree, reader.called(reader.tree)
        if not isinstance(node, ast.Call):
            return reader.column(node)
        if called in PARAMETERS:
            return study(reader, node, exchangeable=exchangeable, in_outcome=in_outcome)
        if (
            called in ("C", "factor", "offset", "strata")
            and len(node.args) == 1
            and not node.keywords
            and not in_outcome
        ):
            column = reader.column(node.args[0])
            if called in ("C", "factor"):
                return Categories(column)
            if alone and called not in found:
                found[called] = column
                return None
        return reader.column(node)

    if len(left) != 1 or len(left[0]) != 1:
        raise MecorError(f"The formula {text!r} needs one outcome before ~, {EXAMPLE}.")
    found["outcome"] = read(left[0][0], in_outcome=True)
    slopes = [factors for factors in right if [factor.expr for factor in factors] != ["1"]]
    if len(slopes) == len(right):
        raise MecorError("The corrections need an intercept. Remove the '- 1' or '+ 0' from the formula.")
    for factors in slopes:
        parts = [read(factor, alone=len(factors) == 1) for factor in factors]
        if len(parts) > 1 and any(isinstance(part, Study | Survival) for part in parts):
            raise MecorError(
                f"{':'.join(factor.expr for factor in factors)} is an interaction with an error-prone variable. The "
                "product carries that error, and would be fitted as if it had none. To let the effect differ between "
                "groups, use by=."
            )
        if parts[0] is not None:
            found["predictors"].append(parts[0] if len(parts) == 1 else Interaction(tuple(parts)))
    return found


def _terms(text: str) -> tuple[list[list[Any]], list[list[Any]]]:
    """The factors of each term on each side, in the order written."""
    formulaic = require("formulaic", "formula", "A formula")
    # In R, ^ is a power. To Python's parser it is an operator that binds more loosely than +.
    powers = re.sub(rf"{QUOTED.pattern}|\^", lambda match: "**" if match[0] == "^" else match[0], text)
    try:
        formula = formulaic.Formula(powers, _ordering="none")
        return [list(term.factors) for term in formula.lhs], [list(term.factors) for term in formula.rhs]
    except (formulaic.errors.FormulaicError, SyntaxError, AttributeError) as error:
        detail = "It must have one ~, and no |." if isinstance(error, AttributeError) else str(error).splitlines()[0]
        raise MecorError(
            f"The formula {text!r} can't be read: {detail} Name each term, {EXAMPLE}, and put odd names in back-quotes."
        ) from error
