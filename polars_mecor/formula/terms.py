"""Split a formula into its variables, and multiply out the operators between them.

formulaic sees only the operators, with a plain name in place of each variable, so no name of the caller's can
confuse it.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import accumulate, chain
from typing import Any, TypeAlias

from polars_mecor.errors import MecorError
from polars_mecor.extras import require
from polars_mecor.formula.expressions import QUOTED, WORD
from polars_mecor.frames.resolve.checks import MOST_TERMS, check_size

Product: TypeAlias = tuple[int, ...]
"""A product of variables, by their numbers."""
ONE = -1
"""The intercept's number."""
EXAMPLE = "as in 'y ~ MeasError(w, reference=x) + z'"
NO_INTERCEPT = "The corrections need an intercept. Remove the '- 1' or '+ 0' from the formula."
MOST_CHARACTERS = 100_000
"""The length of the longest formula."""
MOST_OPEN_BRACKETS = 100
"""The most brackets that may be open at once."""
_START = re.compile(rf"{QUOTED}|%in%|{WORD}(?:\s*\()?|\{{")
"""The start of a variable, which is a quote, a name, a call or a brace. It also matches numbers and %in%."""
_BRACKET = re.compile(rf"{QUOTED}|[(){{}}]")
"""A bracket, or a quote, so that any bracket inside that is skipped."""


@dataclass(frozen=True)
class Skeleton:
    """A formula's variables, and the trees of operators on the two sides of its ~."""

    variables: Sequence[str]
    """The text of each name or call, and of each dot."""
    left: Any
    right: Any
    """formulaic's trees, in which `v3` stands for the fourth variable."""
    n_effects: int
    """How many of the last variables are fixed effects, after the first, which is read as the strata."""


def unreadable(text: str, cause: str) -> MecorError:
    """Make the error for a formula that can't be parsed."""
    return MecorError(
        f"The formula {text!r} can't be read: {cause} Name each term, {EXAMPLE}, and put odd names in back-quotes."
    )


def split(text: str) -> Skeleton:
    """Take a formula's variables out, and parse the operators that are left."""
    formulaic = require("formulaic", "formula", "A formula")
    _check_size(text)
    operators, variables = _without_variables(text)
    if operators.count("~") != 1 or not operators.partition("~")[0].strip():
        raise unreadable(text, "It must have one ~ after the outcome.")
    n_effects = operators.partition("|")[2].count("+")
    if "|" in operators:
        operators = _without_bar(text, operators, variables)
    operators, variables = _with_keys_joined(operators, variables)
    if odd := re.search(r"[^\w\s.~+\-*/:^()%]", operators):
        raise unreadable(text, f"{odd[0]!r} has no meaning between terms.")
    try:
        left, right = _parser(formulaic).get_ast(operators).args
    except formulaic.errors.FormulaicError as error:
        detail = re.sub(r"\bv(\d+)\b", lambda match: variables[int(match[1])], str(error).splitlines()[0])
        raise unreadable(text, detail) from error
    return Skeleton(variables, left, right, n_effects)


def _check_size(text: str) -> None:
    """Refuse a formula that is too long, or whose brackets lie too deep."""
    if len(text) > MOST_CHARACTERS:
        raise MecorError(
            f"A formula may have {MOST_CHARACTERS:,} characters, and this one has {len(text):,}. Pass the predictors "
            "as a list, and long lists of values in context=."
        )
    steps = ((each in ("(", "{")) - (each in (")", "}")) for each in _BRACKET.findall(text))
    if max(accumulate(steps, initial=0)) > MOST_OPEN_BRACKETS:
        raise MecorError(
            f"The formula {text[:40]!r}... has over {MOST_OPEN_BRACKETS} brackets, one inside another. Remove "
            "those that it doesn't need, or add columns with Polars first."
        )


@cache
def _parser(formulaic: Any) -> Any:
    """Make formulaic's parser, with R's rule that %in% binds more tightly than * and /, and less than a colon."""
    parser = formulaic.parser.DefaultFormulaParser()
    table = parser.operator_resolver.operator_table
    table["in"][0].precedence = (table["*"][0].precedence + table[":"][0].precedence) // 2
    return parser


def _without_variables(text: str) -> tuple[str, list[str]]:
    """Give a formula with v0, v1 and so on in place of its variables, and the text of each of those."""
    variables: list[str] = []
    operators = ""
    end = 0
    while match := _START.search(text, end):
        token, start = match[0], match.start()
        operators += text[end:start]
        end = _closing(text, match.end()) if token[-1] in "({" else match.end()
        if re.fullmatch(r"%in%|\d+\.?\d*|\.\d+", token):
            operators += token
        elif token[0] in "'\"":
            raise unreadable(text, f"{token} is text, and not a name.")
        else:
            operators += f" v{len(variables)} "
            variables.append(text[start + 1 : end - 1] if token == "{" else text[start:end])
    return operators + text[end:], variables


def _without_bar(text: str, operators: str, variables: list[str]) -> str:
    """Read `y ~ x | a^b + c`, which has fixed effects after the bar, as `y ~ x + strata(a, b) + factor(c)`.

    Give the new operators, and put those calls in place of the `variables` after the bar.
    """
    model, _, effects = operators.partition("|")
    if not re.fullmatch(r"v\d+([:^+]v\d+)*", "".join(effects.split())):
        raise unreadable(text, "After a | come the fixed effects, as in 'y ~ x | outlet + year'.")
    absorbed, *others = ([variables[int(place)] for place in re.findall(r"\d+", each)] for each in effects.split("+"))
    calls = [f"strata({', '.join(absorbed)})"]
    calls += [
        each if each.startswith(("factor(", "C(")) and "^" not in each else f"factor({each})"
        for each in map("^".join, others)
    ]
    first = model.count("v")
    variables[first:] = calls
    return model + "".join(f" + v{place} " for place in range(first, len(variables)))


def _with_keys_joined(operators: str, variables: Sequence[str]) -> tuple[str, list[str]]:
    """Make one variable of each `a^b` among the terms: a category with a level for each pair of values."""
    joined: list[str] = []

    def join(match: re.Match[str]) -> str:
        names = [variables[int(place)] for place in re.findall(r"\d+", match[0])]
        joined.append(names[0] if len(names) == 1 else f"factor({'^'.join(names)})")
        return f"v{len(joined) - 1}"

    return re.sub(r"v\d+(\s*\^\s*v\d+)*", join, operators), joined


def _closing(text: str, start: int) -> int:
    """Find the position just past the bracket that closes the one before `start`."""
    depth = 1
    for match in _BRACKET.finditer(text, start):
        depth += (match[0] in "({") - (match[0] in ")}")
        if not depth:
            return match.end()
    raise unreadable(text, "A bracket is not closed.")


def multiply_out(tree: Any, meanings: Mapping[int, Sequence[int]]) -> list[Product]:
    """Expand a tree of operators into its terms, in the order written.

    `meanings` has the variables that each placeholder in the tree stands for.
    """
    steps = []
    while hasattr(tree, "args"):  # A long sum is deep on its left.
        steps.append(tree)
        tree = tree.args[0]
    if tree.token != "1" and not tree.token.startswith("v"):
        raise MecorError(f"The number {tree.token} is not a term. Write arithmetic inside I(), as in I(2 * x).")
    terms: list[Product] = [(ONE,)] if tree.token == "1" else [(each,) for each in meanings[int(tree.token[1:])]]
    for step in reversed(steps):
        symbol = step.operator.symbol
        if len(step.args) == 1:
            terms = terms if symbol == "+" else _combined("-", [], terms)
        elif symbol in ("^", "**"):
            terms = _power(terms, getattr(step.args[1], "token", ""))
        else:
            terms = _combined(symbol, terms, multiply_out(step.args[1], meanings))
    return terms


def _combined(symbol: str, left: list[Product], right: list[Product]) -> list[Product]:
    """Apply one of R's binary operators (+, -, /, %in%, : or *) to two lists of terms."""
    if symbol == "+":
        return _distinct([*left, *right])
    if symbol == "-":
        if (ONE,) in right and (ONE,) not in left:  # In R, it is removed from the whole model even inside brackets.
            raise MecorError(NO_INTERCEPT)
        removed = set(map(frozenset, right))
        return [term for term in left if frozenset(term) not in removed]
    if symbol == "in":
        return _combined(":", left, [tuple(chain(*right))])
    if symbol == "/":
        return _distinct([*left, *_combined(":", [tuple(chain(*left))], right)])
    products = _distinct(tuple(dict.fromkeys(a + b)) for a in left for b in right)
    return products if symbol == ":" else _distinct([*left, *right, *products])


def _power(terms: list[Product], exponent: str) -> list[Product]:
    """Expand a power of some terms into their interactions up to that order, as (a + b)^2 into a, b and a:b."""
    if not exponent.isdigit() or not int(exponent):
        raise MecorError("Between terms, ^ takes a whole number, as in (a + b + c)^2. For a power, write I(a^0.5).")
    result = terms
    for _ in range(min(int(exponent), len(terms)) - 1):
        result = _combined(":", result, terms)
    return result


def _distinct(terms: Iterable[Product]) -> list[Product]:
    """Drop repeated terms, taking a:b and b:a as one.

    Give up on far too many, with a margin for those that a later minus removes.
    """
    distinct: dict[frozenset[int], Product] = {}
    for term in terms:
        distinct.setdefault(frozenset(term), term)
        if len(distinct) > 4 * MOST_TERMS:
            check_size(len(distinct), "Use fewer variables, or fewer interactions between them.")
    return list(distinct.values())
