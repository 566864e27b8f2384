"""Count a table's rows by their labels, in one run of the caller's query.

The `group_by` sees the labels as they are stored. Reading them, checking them and leaving out incomplete rows all
happen afterwards, on the counts.
"""

from collections.abc import Sequence
from functools import partial

import polars as pl

from polars_mecor.frames.resolve.fields import Fields, Label, Number
from polars_mecor.frames.source.running import reading, results
from polars_mecor.progress import bar

ROWS = "rows"
WEIGHTLESS = "weightless"
"""A key that is true for a weight of zero, and null for a missing weight."""
CHANCELESS = "chanceless"
"""A key that is true where the chance of being validated is missing."""
SUMS = ("weight", "weight_squares", "design", "design_squares", "products", "chances")
"""The sums of weights, as `Counts` names and explains them."""


def tally(
    fields: Fields,
    labels: Sequence[Label],
    *,
    weight: Number | None = None,
    chance: Number | None = None,
    progress: bool | None = False,
) -> pl.DataFrame:
    """Give a line for each combination of the labels in each partition, with its number of rows and their `SUMS`.

    For each number there are also its extremes, as `<field>_min` and `<field>_max`, and any text that is not a number.
    Each of the fields' `gaps` has its number of rows.
    """
    table = fields.table
    queries = [_query(fields, partition, labels, weight, chance) for partition in range(len(table.frames))]
    parts = []
    with bar(progress, "Counting", "partitions", len(queries)) as advance:
        for partition, part in enumerate(results([partial(_run, query) for query in queries], table.executor)):
            with reading():
                parts.append(part.with_columns(_read(fields, label.field, partition) for label in labels))
            advance(1)
    lines = pl.concat(parts).cast({ROWS: pl.Int64})
    if weight is None:
        lines = lines.with_columns(weight=pl.col(ROWS).cast(pl.Float64), weight_squares=pl.col(ROWS).cast(pl.Float64))
    if chance is None:
        lines = lines.with_columns(
            design="weight", design_squares="weight_squares", products="weight_squares", chances=ROWS
        )
    return lines


def _run(query: pl.LazyFrame) -> pl.DataFrame:
    """Run one partition's query, here or on a worker."""
    with reading():
        return query.collect()


def _read(fields: Fields, name: str, partition: int) -> pl.Expr:
    """Read a field from a column of the same name, which holds its values as one partition stores them."""
    field = fields.by_name[name]
    return field.read(pl.col(name), field.variable.dtypes[partition]).alias(name)


def _query(
    fields: Fields, partition: int, labels: Sequence[Label], weight: Number | None, chance: Number | None
) -> pl.LazyFrame:
    """Write the `group_by` for one partition."""
    query = fields.table.frames[partition].select(
        *(each.variable.expr.alias(name) for name, each in fields.by_name.items()),
        *(gap.misread(gap.variable.expr, partition).alias(name) for name, (_, gap) in fields.gaps.items()),
    )
    keys = [pl.col(label.field) for label in labels]
    sums = [pl.len().alias(ROWS), *(pl.col(name).sum() for name in fields.gaps)]
    for number in filter(None, (weight, chance)):
        query = query.with_columns(_read(fields, number.field, partition).fill_nan(None))
        sums += [pl.col(number.field).min().name.suffix("_min"), pl.col(number.field).max().name.suffix("_max")]
        if number.unreadable:
            query = query.with_columns(_read(fields, number.unreadable, partition))
            sums.append(pl.col(number.unreadable).min())
    w = pl.col(weight.field) if weight else pl.lit(1.0)
    if weight:
        keys.append((w == 0).alias(WEIGHTLESS))
        sums += [w.sum().alias("weight"), (w * w).sum().alias("weight_squares")]
    if chance:
        d = w / pl.col(chance.field)
        keys.append(pl.col(chance.field).is_null().alias(CHANCELESS))
        sums += [d.sum().alias("design"), (d * d).sum().alias("design_squares"), (w * d).sum().alias("products")]
        sums.append(pl.col(chance.field).sum().alias("chances"))
    return query.group_by(keys).agg(sums)
