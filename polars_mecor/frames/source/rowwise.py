"""Tell whether an expression's value in a row depends on that row alone, and whether a query keeps its rows' order."""

import re

import numpy as np
import polars as pl

PROBED_ROWS = 32
"""How many distinct rows a Python function is tried on."""


def works_row_by_row(expr: pl.Expr, frame: pl.LazyFrame) -> bool:
    """Say whether an expression's value in each row depends on that row alone.

    Rows are read only to try a Python function that wasn't declared to be elementwise.
    """
    if expr.meta.is_column_selection():
        return True
    schema = frame.collect_schema()
    if expr.meta.is_row_separable(schema=schema):
        return True
    # That answer is cautious, as of is_in with an imploded Series. The optimiser moves a slice below an expression
    # whenever that is safe, and only the printed plan shows whether it did.
    plan = pl.LazyFrame(schema=schema).with_columns(expr.alias("__mecor_probe")).head(1).explain()
    if not plan.lstrip().startswith("SLICE"):
        return True
    whole = expr.meta.undo_aliases()
    return (
        str(whole).endswith(".python_udf()")
        and all(works_row_by_row(each, frame) for each in whole.meta.pop())
        and _acts_row_by_row(expr, frame)
    )


def of_named_columns(expr: pl.Expr) -> bool:
    """Say whether an expression plainly works row by row, and on no columns but those that it names."""
    try:
        return bool(expr.meta.root_names()) and not expr.meta.has_multiple_outputs() and expr.meta.is_row_separable()
    except pl.exceptions.PolarsError:
        return False


def may_reorder(query: pl.LazyFrame) -> bool:
    """Say whether a query has a step that may give its rows in another order each time that it runs."""
    return re.search("join|aggregate|unique|union|sort|shuffle|sample|python", query.explain(), re.I) is not None


def _acts_row_by_row(expr: pl.Expr, frame: pl.LazyFrame) -> bool:
    """Try whether some unlike rows, and an empty one, each get the same value alone as together."""
    rows = frame.select(pl.selectors.by_name(set(expr.meta.root_names()))).head(100 * PROBED_ROWS).collect()
    rows = rows.unique(maintain_order=True).head(PROBED_ROWS)
    rows = pl.concat([rows, rows.clear(1)])
    try:
        with np.errstate(all="ignore"):
            together, alone = rows.select(expr), pl.concat(row.select(expr) for row in rows.iter_slices(1))
    except Exception:  # The caller's function may raise anything when it is given one row.
        return False
    return rows.height > 2 and together.equals(alone)
