"""Read the text of one variable as a syntax tree, and translate the few forms that are allowed."""

import ast
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from numbers import Integral, Real
from typing import Any

import polars as pl

from polars_mecor.errors import MecorError, listed
from polars_mecor.formula import comparisons
from polars_mecor.frames.clusters import as_text
from polars_mecor.frames.source.foreign import without_sas_zeros
from polars_mecor.frames.source.labels import is_text
from polars_mecor.frames.source.running import reading
from polars_mecor.frames.source.table import Table, Variable, col
from polars_mecor.frames.source.values import is_list, strict_number
from polars_mecor.studies import Column, Key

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
CODINGS = ("C", "factor", "as.factor", "relevel", "ns", "bs", "poly", "scale")
"""The functions that make a category or a basis."""
STUDIES = (
    *("MeasError", "MeasErrorRandom", "MeasErrorExt", "Validation", "Replicates", "Calibration", "External"),
    *("AssumedModel", "AssumedVariance", "AssumedAccuracy", "Surv", "Survival"),
)
"""The functions that make a study or a survival outcome, under R's names and ours."""
TRUTHS = {"TRUE": True, "T": True, "FALSE": False, "F": False}
QUOTED = r"""`[^`]*`|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
"""The pattern of a name in back-quotes, or of text in single or double quotes."""
WORD = r"(?:\w+::)?(?:[\w.]|[^\x00-\x7f\s−×–—‘’“”])+"
"""The pattern of a name or a number. R allows dots in a name, and a package before a function."""
_TOKEN = re.compile(rf"{QUOTED}|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?(?![\w.])|{WORD}|\^|%in%")
"""The pieces of a variable's text that Python may read otherwise than R: quotes, numbers such as 2L, names, ^, %in%."""
DEEPEST_NESTING = 200
"""The most operations that may lie one inside another in a variable. Each + of a sum is inside the next."""
MOST_VALUES_AFTER_IN = 1000
"""The most values after %in%."""
MOST_EXACT_DIGITS = 30
"""A whole number with more digits than this is read as a floating-point one, so that no exact sum can overflow."""


class VariableReader:
    """One variable of a formula, as text and as a syntax tree, with the means to translate the tree's nodes.

    A name in it stands for a column of the table, or for an object of the caller's `context`.
    """

    def __init__(self, text: str, tree: ast.expr, context: Mapping[str, Any], table: Table) -> None:
        self.text, self.tree, self._context, self._table = text, tree, context, table

    @classmethod
    def of(cls, text: str, context: Mapping[str, Any], table: Table) -> "VariableReader":
        """Parse one variable's text.

        Python's parser would refuse the name `class`, and change the letter in `µg`. So each name is replaced by a
        placeholder while it parses, and is put back in the tree.
        """
        if re.fullmatch(rf"`[^`]*`|{WORD}", text):
            return cls(text, ast.Name(text.strip("`")), context, table)
        names: dict[str, str] = {}

        def hide(match: re.Match[str]) -> str:
            """Spell a token as Python does, with a placeholder if it is a name."""
            if number := match["number"]:
                return number + ".0" * (number.isdigit() and len(number) > MOST_EXACT_DIGITS)
            token = {"^": "**", "NULL": "None", "%in%": " in "}.get(match[0], match[0])
            if token[0] in "'\"* " or token in ("True", "False", "None"):
                return token
            placeholder = f"_{len(names)}"
            names[placeholder] = token[1:-1] if token[0] == "`" else token.rpartition("::")[2]
            return placeholder

        try:
            tree = ast.parse(_TOKEN.sub(hide, text).strip(), mode="eval").body
        except SyntaxError as error:
            error.text = text
            raise
        except (RecursionError, MemoryError):  # Python's parser has limits of its own, far above ours.
            tree = None
        if tree is None or _depth(tree) > DEEPEST_NESTING:
            raise MecorError(
                f"The term {text[:40]!r}... has over {DEEPEST_NESTING} operations, one inside another. Add it as a "
                "column with Polars first, as with pl.sum_horizontal."
            )
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                node.id = names[node.id]
            elif isinstance(node, ast.keyword) and node.arg:
                node.arg = names[node.arg]
        return cls(text, tree, context, table)

    def source(self, node: ast.expr) -> str:
        """Write a node as text, for a term's name or a message."""
        return ast.unparse(_as_r_writes(node) if "%in%" in self.text else node)

    def name(self, node: ast.expr) -> str | None:
        """Give the name that a node is, or None if it is anything else."""
        return node.id if isinstance(node, ast.Name) else None

    def bind(self, call: ast.Call, parameters: Sequence[str]) -> dict[str, ast.expr]:
        """Match a call's arguments to `parameters`, and leave out any that are NULL.

        As in R, the unnamed arguments fill the places that the named ones leave.
        """
        named = {each.arg or "": each.value for each in call.keywords}
        unfilled = [name for name in parameters if name not in named]
        if len(call.args) > len(unfilled) or len(named) < len(call.keywords) or not set(named) <= set(parameters):
            raise MecorError(
                f"{self.source(call)} has an argument too many, or an unknown one. It takes {listed(parameters, 12)}."
            )
        nodes = dict(zip(unfilled, call.args, strict=False)) | named
        return {key: node for key, node in nodes.items() if not (isinstance(node, ast.Constant) and node.value is None)}

    def called(self, node: ast.expr) -> str | None:
        """Give the name of the function that a node calls, or None if it is no such call."""
        return self.name(node.func) if isinstance(node, ast.Call) else None

    def items(self, node: ast.expr) -> list[ast.expr] | None:
        """Give the members of `cbind(...)`, `c(...)` or a list, or None if the node is none of those."""
        if isinstance(node, ast.List | ast.Tuple):
            return node.elts
        if isinstance(node, ast.Call) and self.called(node) in ("cbind", "c") and not node.keywords:
            return node.args
        return None

    def key(self, node: ast.expr) -> Key:
        """Read a column, or `a^b`, whose columns make one key together. A power, such as `a^2`, stays arithmetic."""

        def is_key(node: ast.expr) -> bool:
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
                return is_key(node.left) and is_key(node.right)
            return isinstance(node, ast.Call) or (isinstance(node, ast.Name) and not self._is_constant(node.id))

        if isinstance(node, ast.BinOp) and is_key(node):
            return Key((*self.key(node.left), *self.key(node.right)))
        if isinstance(node, ast.Call) and self.called(node) in ("factor", "as.factor", "C", "relevel") and node.args:
            return self.key(node.args[0])
        return Key([self.column(node)])

    def category(self, node: ast.expr) -> Column:
        """Read what a category is made of as one column, which for `a^b` has a level for each pair of values."""
        key = self.key(node)
        return as_text(self._table, key) if len(key) > 1 else key[0]

    def column(self, node: ast.expr) -> Column:
        """Read a node as a column's name, or else as an expression that is named by its text."""
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            return node.value
        return self.name(node) or self._expression(node).alias(self.source(node))

    def _expression(self, node: ast.expr) -> pl.Expr:
        """Translate a name, constant, operation, comparison or known function into Polars. Refuse anything else."""
        if name := self.name(node):
            return pl.lit(self.value(node)) if self._is_constant(name) else col(name)
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float | str):
            return pl.lit(node.value)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow) and self._holds_lists(node.left):
            return self._number(node.left).list.eval(pl.element() ** self._number(node.right))
        if isinstance(node, ast.BinOp) and type(node.op) in OPERATORS:
            return OPERATORS[type(node.op)](self._number(node.left), self._number(node.right))
        if isinstance(node, ast.UnaryOp) and type(node.op) in OPERATORS:
            return self._number(node.operand) * OPERATORS[type(node.op)](1.0)  # Polars can't negate a list.
        if isinstance(node, ast.Compare) and len(node.ops) == 1 and type(node.ops[0]) in COMPARISONS:
            return self._compared(COMPARISONS[type(node.ops[0])], node.left, node.comparators[0])
        if isinstance(node, ast.Compare) and len(node.ops) == 1 and isinstance(node.ops[0], ast.In):
            return self._member(node)
        function, argument = self._applied(node)
        if function == "I":
            return self._expression(argument)
        if function in FUNCTIONS and self._holds_lists(node):
            return self._number(argument).list.eval(FUNCTIONS[function](pl.element()))
        if function in FUNCTIONS:
            return FUNCTIONS[function](self._number(argument))
        raise MecorError(f"A formula can't hold {self.source(node)!r}{self._why_not(node)}")

    def _why_not(self, node: ast.expr) -> str:
        """Finish the message that refuses a node, with the reason and a remedy."""
        if self.called(node) in STUDIES:
            return (
                " inside a function. For another scale, transform each measure, as in Validation(log(w), log(x)). For "
                "a curve, make ns, bs or poly of the study a term, as in poly(Validation(w, x), 2)."
            )
        if self.called(node) in CODINGS:
            return " there: it can only be an error-free predictor of its own. Add a column with Polars first."
        return (
            f". It takes names, numbers, arithmetic, one comparison, %in%, 'I', {listed([*FUNCTIONS, *CODINGS], 20)}. "
            "For anything else, add a column with Polars first."
        )

    def _compared(self, compare: comparisons.Comparator, left: ast.expr, right: ast.expr) -> pl.Expr:
        """Translate a comparison: of text with text, or else of numbers.

        As in Polars, a constant takes the type of the other side, so that 5.7 equals a Float32's 5.7.
        """
        left, right = self._bare(left), self._bare(right)
        columns = [self._text_column(each) for each in (left, right)]
        if columns[0] and columns[1]:
            return comparisons.of_text_columns(compare, columns[0], columns[1])
        quoted = [
            each.value for each in (left, right) if isinstance(each, ast.Constant) and isinstance(each.value, str)
        ]
        if quoted:
            texts = [
                comparisons.known_text(column, quoted[0]) if column else self._expression(each)
                for column, each in zip(columns, (left, right), strict=True)
            ]
            return compare(*texts)
        sides = [comparisons.Side(self._operand(each), self._whole(each)) for each in (left, right)]
        return comparisons.of_numbers(compare, *sides)

    def _member(self, node: ast.Compare) -> pl.Expr:
        """Translate `a %in% c(...)`, which is true if `a` equals any of the values, and missing if `a` is."""
        if not self.name(node.left):
            raise MecorError(
                f"In {self.text}, a column's name must come just before %in%. Put the test in brackets of its own, as "
                "in I(2 * (a %in% c(1, 2)))."
            )
        given = self.value(node.comparators[0])
        members = list(given) if isinstance(given, list | tuple | set | frozenset) else [given]
        if not 0 < len(members) <= MOST_VALUES_AFTER_IN or not all(isinstance(each, str | Real) for each in members):
            raise MecorError(
                f"In {self.text[:200]}, %in% needs from 1 to {MOST_VALUES_AFTER_IN:,} numbers or texts, as in "
                "a %in% c('x', 'y'). For more, add a column with Polars' is_in first."
            )
        return pl.any_horizontal(self._compared(operator.eq, node.left, ast.Constant(each)) for each in members)

    def _applied(self, node: ast.expr) -> tuple[str, ast.expr]:
        """Split a call with one argument into its function's name and that argument. Any other node has no name."""
        if isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords:
            return (self.called(node) or "").removeprefix("np."), node.args[0]
        return "", node

    def _bare(self, node: ast.expr) -> ast.expr:
        """Take off any I() around a node."""
        function, argument = self._applied(node)
        return self._bare(argument) if function == "I" else node

    def _text_column(self, node: ast.expr) -> Variable | None:
        """Give the column that a node names, if it holds text."""
        name = self.name(node)
        if name is None or self._is_constant(name):
            return None
        variable = self._table.resolve(name)
        return variable if any(map(is_text, variable.dtypes)) else None

    def _whole(self, node: ast.expr) -> pl.Expr | None:
        """Translate exactly a whole number, a column of them, or a sum or difference of such. Else give None.

        The result is null in any row that holds something else.
        """
        node = self._bare(node)
        name = self.name(node)
        if name and not self._is_constant(name):
            return comparisons.whole_number(self._table.resolve(name))
        if name or isinstance(node, ast.Constant):
            value = self.value(node)
            whole = isinstance(value, Integral) and abs(int(value)) < 10**MOST_EXACT_DIGITS
            return pl.lit(int(value), pl.Int128) if whole else None
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            negated = self._whole(node.operand)
            return None if negated is None else 0 - negated
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            right = self._whole(node.right)
            left = None if right is None else self._whole(node.left)
            return None if left is None else OPERATORS[type(node.op)](left, right)
        return None

    def _operand(self, node: ast.expr) -> pl.Expr:
        """Translate a node as a number in its columns' own floating type, or as a literal if it reads no column."""
        functions = {id(each.func) for each in ast.walk(node) if isinstance(each, ast.Call)}
        names = (each.id for each in ast.walk(node) if isinstance(each, ast.Name) and id(each) not in functions)
        return self._constant(node) if all(map(self._is_constant, names)) else self._own_type(node)

    def _constant(self, node: ast.expr) -> pl.Expr:
        """Work out a node that reads no column, as a literal that takes the type of whatever it meets."""
        with reading():
            return pl.lit(pl.select(self._number(node)).item())

    def _own_type(self, node: ast.expr) -> pl.Expr:
        """Translate a node as a number that keeps a narrow float's precision, in any partition where it is narrow."""
        if (name := self.name(node)) and all(each.is_numeric() for each in self._table.resolve(name).dtypes):
            return without_sas_zeros(col(name) * 1.0)
        if isinstance(node, ast.BinOp) and type(node.op) in OPERATORS:
            return OPERATORS[type(node.op)](self._operand(node.left), self._operand(node.right))
        if isinstance(node, ast.UnaryOp) and type(node.op) in OPERATORS:
            return OPERATORS[type(node.op)](self._operand(node.operand))
        function, argument = self._applied(node)
        if function == "I":
            return self._operand(argument)
        if function in FUNCTIONS:
            return FUNCTIONS[function](self._operand(argument))
        return self._number(node)

    def _number(self, node: ast.expr) -> pl.Expr:
        """Translate a node as a Float64, since the square of a small integer type overflows."""
        name = self.name(node)
        if self._holds_lists(node):
            return self._expression(node).cast(pl.List(pl.Float64))
        if name is not None and self._table.has(name):
            return strict_number(self._table.resolve(name))
        return self._expression(node).cast(pl.Float64)

    def _holds_lists(self, node: ast.expr) -> bool:
        """Say whether a node reads a List or an Array of replicates, so that it works on each of them."""
        names = (each.id for each in ast.walk(node) if isinstance(each, ast.Name) and self._table.has(each.id))
        return any(is_list(self._table.resolve(name).dtypes[0]) for name in names)

    def _is_constant(self, name: str) -> bool:
        """Say whether a name is TRUE, FALSE or a number of the context. As in R, a column of that name hides it."""
        return (name in ("TRUE", "FALSE") or isinstance(self._context.get(name), Real)) and not self._table.has(name)

    def value(self, node: ast.expr) -> Any:
        """Read a node as a Python value: a literal, a list or dict of values, or an object of the context."""
        if isinstance(node, ast.Constant):
            return node.value
        negated = self.value(node.operand) if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub) else None
        if isinstance(negated, Real):
            return -negated
        if (items := self.items(node)) is not None:
            return [self.value(item) for item in items]
        if isinstance(node, ast.Dict) and all(isinstance(key, ast.Constant) for key in node.keys):
            return {self.value(key): self.value(item) for key, item in zip(node.keys, node.values, strict=True) if key}
        if isinstance(node, ast.Call) and self.called(node) in ("list", "c", "dict") and not node.args:
            return {each.arg: self.value(each.value) for each in node.keywords}
        if self.name(node) in self._context:
            return self._context[self.source(node)]
        text = self.source(node)
        if self.name(node) in TRUTHS:
            return TRUTHS[text]
        if self.name(node):
            raise MecorError(
                f"The formula names {text!r}, which is not in its context. Pass context={{{text!r}: ...}}."
            )
        raise MecorError(f"A formula runs no code, so it can't work out {text!r}. Give the value a name in context=.")

    def in_context(self, node: ast.expr) -> bool:
        """Say whether a node names an object of the context that no column hides."""
        name = self.name(node)
        return name is not None and name in self._context and not self._table.has(name)


def _depth(tree: ast.expr) -> int:
    """Count how many operations lie one inside another in a tree, at its deepest."""
    levels, nodes = 0, list[ast.AST]([tree])
    while nodes := [child for node in nodes for child in ast.iter_child_nodes(node) if child._fields]:
        levels += 1
    return levels


def _as_r_writes(node: Any) -> Any:
    """Copy a tree, with each of Python's `a in b` replaced by the text `a %in% b`."""
    if isinstance(node, ast.Compare) and len(node.ops) == 1 and isinstance(node.ops[0], ast.In):
        return ast.Name(f"{ast.unparse(node.left)} %in% {ast.unparse(node.comparators[0])}")
    node = copy(node)
    for name, child in ast.iter_fields(node):
        if isinstance(child, list):
            setattr(node, name, list(map(_as_r_writes, child)))
        elif isinstance(child, ast.AST):
            setattr(node, name, _as_r_writes(child))
    return node
