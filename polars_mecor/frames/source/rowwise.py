"""Tell whether an expression's value in a row depends on that row alone, and whether a query keeps its rows' order."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import TypeAlias

import polars as pl

Step: TypeAlias = tuple[pl.Expr, list[pl.Expr]]
"""An expression, and those that it takes as inputs."""


def works_row_by_row(expr: pl.Expr, schema: pl.Schema) -> bool:
    """Say whether an expression's value in each row depends on that row alone.

    A Python function counts only if it is declared elementwise, since no trial on some rows can show that it is.
    """
    if expr.meta.is_column_selection():
        return True
    if expr.meta.is_row_separable(schema=schema):
        return True
    # That answer is cautious, as of is_in with an imploded Series. The optimiser moves a slice below an expression
    # whenever that is safe, and only the printed plan shows whether it did.
    plan = pl.LazyFrame(schema=schema).with_columns(expr.alias("__mecor_probe")).head(1).explain()
    return not plan.lstrip().startswith("SLICE")


def steps(expr: pl.Expr) -> list[Step]:
    """List an expression and all the expressions inside it, from the outside in."""
    found = [(expr, expr.meta.pop())]
    for _, inputs in found:
        found += [(each, each.meta.pop()) for each in inputs]
    return found


def coded(expr: pl.Expr) -> list[pl.Expr]:
    """List the parts of an expression that it turns into their physical values, which for a category are its codes."""
    return [
        inputs[0]
        for step, inputs in steps(expr)
        if len(inputs) == 1 and any(map(step.meta.eq, [inputs[0].to_physical(), inputs[0].cat.physical()]))
    ]


def columns_read(exprs: Iterable[pl.Expr], names: Sequence[str]) -> list[str]:
    """Pick from the `names` of a frame's columns those that some expressions may read, without knowing their types."""
    read: set[str] = set()
    for expr in exprs:
        read.update(expr.meta.root_names())
        if not expr.meta.has_multiple_outputs():
            continue
        for selector in (step for step, inputs in steps(expr) if not inputs and step.meta.has_multiple_outputs()):
            if not set(re.findall(r"cs\.(\w+)", str(selector))) <= {"by_name", "matches"}:
                return list(names)  # It selects by type or by place.
            with suppress(pl.exceptions.ColumnNotFoundError):
                read.update(pl.DataFrame(schema=names).select(selector).columns)
    return [name for name in names if name in read]


def of_named_columns(expr: pl.Expr) -> bool:
    """Say whether an expression plainly works row by row, and on no columns but those that it names."""
    try:
        return bool(expr.meta.root_names()) and not expr.meta.has_multiple_outputs() and expr.meta.is_row_separable()
    except pl.exceptions.PolarsError:
        return False


def may_reorder(query: pl.LazyFrame) -> bool:
    """Say whether a query has a step that may give its rows in another order each time that it runs."""
    return re.search("join|aggregate|unique|union|sort|shuffle|sample|python", query.explain(), re.I) is not None
