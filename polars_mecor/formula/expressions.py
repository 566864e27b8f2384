"""Read the text of one term as a syntax tree, and translate the few forms that are allowed."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import polars as pl

from polars_mecor.errors import MecorError, listed
from polars_mecor.frames.source.table import Table, col
from polars_mecor.frames.source.values import strict_number
from polars_mecor.studies import Column

OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
FUNCTIONS: dict[str, Callable[[pl.Expr], pl.Expr]] = {
    "log": pl.Expr.log,
    "log2": lambda x: x.log(2),
    "log10": pl.Expr.log10,
    "log1p": pl.Expr.log1p,
    "exp": pl.Expr.exp,
    "sqrt": pl.Expr.sqrt,
    "abs": pl.Expr.abs,
}
QUOTED = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*\"""")


class Reader:
    """One term's text. Back-quoted names stand in the tree as placeholders."""

    def __init__(self, text: str, context: Mapping[str, Any], table: Table) -> None:
        self.text, self._context, self._table = text, context, table
        self._quoted: dict[str, str] = {}

        def hide(match: re.Match[str]) -> str:
            if not match[0].startswith("`"):
                return match[0]
            placeholder = f"_quoted_{len(self._quoted)}_"
            self._quoted[placeholder] = match[0][1:-1]
            return placeholder

        self.tree = ast.parse(QUOTED.sub(hide, text), mode="eval").body

    def source(self, node: ast.expr) -> str:
        return re.sub(r"_quoted_\d+_", lambda match: self._quoted.get(match[0], match[0]), ast.unparse(node))

    def name(self, node: ast.expr) -> str | None:
        """R allows dots in a name."""
        if isinstance(node, ast.Name) or (isinstance(node, ast.Attribute) and self.name(node.value)):
            return self.source(node)
        return None

    def called(self, node: ast.expr) -> str | None:
        return self.name(node.func) if isinstance(node, ast.Call) else None

    def items(self, node: ast.expr) -> list[ast.expr] | None:
        """The members of `cbind(...)`, `c(...)` or a list."""
        if isinstance(node, ast.List | ast.Tuple):
            return node.elts
        return (
            node.args
            if isinstance(node, ast.Call) and self.called(node) in ("cbind", "c") and not node.keywords
            else None
        )

    def column(self, node: ast.expr) -> Column:
        """A name, or an expression named by its text."""
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            return node.value
        return self.name(node) or self._expression(node).alias(self.source(node))

    def _expression(self, node: ast.expr) -> pl.Expr:
        if name := self.name(node):
            return pl.lit(self._context[name]) if self._is_constant(name) else col(name)
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float | str):
            return pl.lit(node.value)
        if isinstance(node, ast.BinOp) and type(node.op) in OPERATORS:
            return OPERATORS[type(node.op)](self._number(node.left), self._number(node.right))
        if isinstance(node, ast.UnaryOp) and type(node.op) in OPERATORS:
            return OPERATORS[type(node.op)](self._number(node.operand))
        if isinstance(node, ast.Compare) and len(node.ops) == 1 and type(node.ops[0]) in COMPARISONS:
            sides = node.left, node.comparators[0]
            textual = any(isinstance(side, ast.Constant) and isinstance(side.value, str) for side in sides)
            # Polars orders NaN above every number, and here it means missing.
            left, right = (self._expression(side) if textual else self._number(side).fill_nan(None) for side in sides)
            return COMPARISONS[type(node.ops[0])](left, right)
        if isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords:
            function = (self.called(node) or "").removeprefix("np.")
            if function == "I":
                return self._expression(node.args[0])
            if function in FUNCTIONS:
                return FUNCTIONS[function](self._number(node.args[0]))
        raise MecorError(
            f"A formula can't hold {self.source(node)!r}. It takes names, numbers, arithmetic, one comparison, C(), "
            f"I() and {listed(FUNCTIONS)}, each of one argument. For anything else, add a column with Polars first."
        )

    def _number(self, node: ast.expr) -> pl.Expr:
        """In floating point, since the square of a small integer type overflows."""
        name = self.name(node)
        if name is not None and self._table.has(name):
            return strict_number(self._table.resolve(name))
        return self._expression(node).cast(pl.Float64)

    def _is_constant(self, name: str) -> bool:
        """As in R, a column hides an object of the same name."""
        return isinstance(self._context.get(name), Real) and not self._table.has(name)

    def value(self, node: ast.expr) -> Any:
        """A literal, or an object of the context."""
        if isinstance(node, ast.Constant):
            return node.value
        if (
            isinstance(node, ast.UnaryOp)
            and isinstance(node.op, ast.USub)
            and isinstance(self.value(node.operand), Real)
        ):
            return -self.value(node.operand)
        if (items := self.items(node)) is not None:
            return [self.value(item) for item in items]
        if isinstance(node, ast.Dict) and all(isinstance(key, ast.Constant) for key in node.keys):
            return {self.value(key): self.value(item) for key, item in zip(node.keys, node.values, strict=True) if key}
        if isinstance(node, ast.Call) and self.called(node) in ("list", "c", "dict") and not node.args:
            return {self._quoted.get(each.arg or "", each.arg): self.value(each.value) for each in node.keywords}
        if self.name(node) in self._context:
            return self._context[self.source(node)]
        text = self.source(node)
        if self.name(node):
            raise MecorError(
                f"The formula names {text!r}, which is not in its context. Pass context={{{text!r}: ...}}."
            )
        raise MecorError(f"A formula runs no code, so it can't work out {text!r}. Give the value a name in context=.")

    def in_context(self, node: ast.expr) -> bool:
        name = self.name(node)
        return name is not None and name in self._context and not self._table.has(name)
