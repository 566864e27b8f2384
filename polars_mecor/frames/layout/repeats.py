"""Replicates, as wide columns or one list, reduced lazily to a few numbers for each row."""

from collections.abc import Callable
from functools import cached_property

import polars as pl

from polars_mecor.frames.resolve.fields import Repeats


class Summaries:
    """The summaries of one variable's replicates in each row.

    `first` and the properties name derived columns. A property's is added to the query when it is first asked for.
    """

    def __init__(self, repeats: Repeats, derive: Callable[[pl.Expr], str]) -> None:
        """`derive` adds an expression to the query, and gives the new column's name."""
        self._derive = derive
        self._list = pl.col(repeats.fields[0]) if repeats.in_list else None
        self._wide = [] if repeats.in_list else [pl.col(derive(pl.col(name).fill_nan(None))) for name in repeats.fields]
        self.first = derive(repeats.first if repeats.in_list or not repeats.strict_first else self._wide[0])

    @cached_property
    def count(self) -> str:
        """The number of replicates that are present."""
        if self._list is None:
            return self._derive(pl.sum_horizontal(each.is_not_null().cast(pl.Int16) for each in self._wide))
        return self._derive(self._list.list.drop_nulls().list.len().fill_null(0))

    @cached_property
    def _excess(self) -> pl.Expr:
        """The sum Σ (replicate − first). Differences keep their digits when the values are large."""
        first = pl.col(self.first)
        if self._list is None:
            total = pl.sum_horizontal(*(each - first for each in self._wide[1:]), pl.lit(0.0))
        else:
            total = (self._list - first).list.sum().fill_null(0)
        return pl.col(self._derive(total))

    @cached_property
    def mean(self) -> str:
        """The mean of the replicates that are present."""
        return self._derive(pl.col(self.first) + self._excess / pl.col(self.count))

    @cached_property
    def gap(self) -> str:
        """The mean of the later replicates less the first, or 0 if there is no later one."""
        return self._derive(self._excess / (pl.col(self.count).clip(2) - 1))

    @cached_property
    def sum_of_squares(self) -> str:
        """The sum Σ (wⱼ − w̄)² over a row's k replicates wⱼ, as Σ (wⱼ − w₁)² − [Σ (wⱼ − w₁)]² / k."""
        first, count = pl.col(self.first), pl.col(self.count)
        if self._list is not None:
            return self._derive((self._list.list.var() * (count.clip(1) - 1)).fill_null(0))
        squares = pl.sum_horizontal(*((each - first) ** 2 for each in self._wide[1:]), pl.lit(0.0))
        return self._derive(squares - self._excess**2 / count.clip(1))

    def paired_with(self, other: "Summaries") -> tuple[str, str]:
        """Derive two columns from the occasions on which both variables were measured.

        They hold the number of those occasions, and Σ (aⱼ − ā)(bⱼ − b̄) over them, where aⱼ and bⱼ are the two
        variables' replicates on occasion j.
        """
        derive = self._derive
        lists = [pl.concat_list(each._wide) if each._list is None else each._list for each in (self, other)]
        shorter = pl.min_horizontal(each.list.len() for each in lists).fill_null(0)
        a, b = (pl.col(derive(each.list.head(shorter))) for each in lists)
        # Adding 0 times the other makes each null wherever either is.
        a, b = pl.col(derive(a + b * 0)), pl.col(derive(b + a * 0))
        products = (a - a.list.mean()) * (b - b.list.mean())
        return derive(a.list.drop_nulls().list.len().fill_null(0)), derive(products.list.sum().fill_null(0))
