"""Write the queries that turn the caller's columns into fields, and start to read them."""

import polars as pl

from polars_mecor.frames.resolve.fields import ROW_NUMBER, Fields
from polars_mecor.frames.source.fetch import Fetched, Projection
from polars_mecor.frames.source.labels import as_text
from polars_mecor.frames.source.rowwise import may_reorder, of_named_columns
from polars_mecor.frames.source.running import reading
from polars_mecor.frames.source.table import Table, col

ROW_BITS = 40
"""A row's number has its place within its partition in this many low bits, and the partition's number above them."""


def fetch(fields: Fields, *, whole: bool = False) -> Fetched:
    """Start to read some fields. `whole` says that the fit needs all of their rows in memory."""
    n_columns = len({each.variable for each in fields.by_name.values()})  # One column may give several fields.
    return Fetched(fields.table, projections(fields), n_columns, whole=whole)


def projections(fields: Fields) -> list[Projection]:
    """Give, for each partition, the caller's query and the expressions that turn its columns into the fields.

    An expression that works row by row is left out of the query, and is run on each batch. Any other may need all the
    rows, so the query computes it.
    """
    selected: dict[str, pl.Expr] = {}
    sources: dict[str, pl.Expr] = {}
    for name, field in fields.by_name.items():
        expr = field.variable.expr
        if expr.meta.is_column():
            selected[field.variable.name] = sources[name] = expr
        elif of_named_columns(expr):
            selected |= {root: col(root) for root in expr.meta.root_names()}
            sources[name] = expr
        else:
            selected[name] = expr.alias(name)
            sources[name] = pl.col(name)
    selected |= {gap.column.name: gap.column.expr for _, gap in fields.gaps.values()}

    found = []
    for partition in range(fields.table.n_parts):
        query = fields.table.frame_for(partition, selected.values()).select(selected.values())
        exprs = [
            as_text(sources[name]).alias(name)
            if name in fields.tidying
            else field.read(sources[name], field.variable.dtypes[partition]).alias(name)
            for name, field in fields.by_name.items()
        ]
        exprs += [gap.misread(sources[of], partition).alias(name) for name, (of, gap) in fields.gaps.items()]
        if fields.numbered:
            query = _in_fixed_order(query, fields.table).with_row_index(ROW_NUMBER)
            exprs.append(pl.col(ROW_NUMBER).cast(pl.Int64) + (partition << ROW_BITS))
        found.append(Projection(query, exprs))
    return found


def _in_fixed_order(query: pl.LazyFrame, table: Table) -> pl.LazyFrame:
    """Make a query give its rows in one order in every pass, so that their places can tell them apart.

    One that may not is run once and kept. If it is to run on a worker, which keeps nothing, it is sorted instead.
    """
    with reading():
        if table.height is not None or not may_reorder(query):
            return query
        if table.executor is None:
            return query.collect().lazy()
        # Floating-point numbers come last, since a sum upstream may round them differently in each pass.
        schema = query.collect_schema()
        return query.sort(map(col, sorted(schema, key=lambda name: schema[name].is_float())))
