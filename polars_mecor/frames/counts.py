"""Notice counts of rows that were given as `weights=`, which are sampling weights."""

import re
from collections.abc import Iterator

from polars_mecor.cautions import Caution
from polars_mecor.errors import SuspectDataWarning
from polars_mecor.frames.source.table import Table
from polars_mecor.rows.totals import Totals
from polars_mecor.studies import Column

NAME_OF_A_COUNT = re.compile(r"n|n_.*|len|size|(.*_)?(counts?|freq|frequency)", re.IGNORECASE)
MOST_CELLS = 64
"""More rows than this in a group are not taken for a table of counts, unless their weights have such a name."""


def in_regression(table: Table, weights: Column, totals: Totals, entries: list[int]) -> Iterator[Caution]:
    """Warn of whole weights, if they are named as counts are or the rows are as few as the cells of a table.

    `entries` has the positions in z of the terms and the outcome, which in a table have two values each.
    """
    total = totals.pooled()
    whole = (total.weight % 1 == 0).all() and (total.squared_weights % 1 == 0).all()
    if whole and (total.weight > total.rows).any():
        cells = min(2 ** len(entries) * len(totals.sums) ** 2, MOST_CELLS)
        tabulated = totals.two_valued.indicator[:, entries].all() and total.rows.max() <= cells
        yield from _caution(table.resolve(weights).name, bool(tabulated))


def in_shares(table: Table, weights: Column | None, n_rows: int, n_classes: int) -> Iterator[Caution]:
    """Warn of integer weights, if they are named as counts are or no group has more rows than a table of classes."""
    if weights is not None and (variable := table.resolve(weights)).dtypes[0].is_integer():
        yield from _caution(variable.name, n_rows <= min(n_classes * (n_classes + 1), MOST_CELLS))


def _caution(name: str, tabulated: bool) -> Iterator[Caution]:
    if tabulated or NAME_OF_A_COUNT.fullmatch(name):
        yield Caution.of(
            SuspectDataWarning,
            f"The weights {name!r} look like counts, but weights= takes each row as one sampled unit, so the intervals "
            "would be far too wide. For counts, leave weights= out and repeat the rows, as with "
            f"df.select(pl.all().repeat_by(pl.col({name!r}).cast(int)).explode()). If they are sampling weights, the "
            "result is right.",
        )
