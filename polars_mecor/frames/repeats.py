"""Replicates, as wide columns or one list, reduced lazily to a few numbers for each row."""

from collections.abc import Sequence
from functools import cached_property

import polars as pl

from polars_mecor.errors import MecorError, listed
from polars_mecor.frames.query import Query
from polars_mecor.frames.source import values
from polars_mecor.studies import Column


class Repeats:
    """Its properties name derived columns."""

    def __init__(self, query: Query, columns: Column | Sequence[Column], *, strict_first: bool, least: int) -> None:
        """With `strict_first`, the first replicate is the one in first place, and else the first that is present."""
        self._query = query
        given = query.table.expand(columns)
        self.variables = [query.table.resolve(column) for column in given]
        names = [variable.name for variable in self.variables]
        self._list: pl.Expr | None = None
        if len(given) == 1 and any(map(values.is_list, self.variables[0].dtypes)):
            for dtype in set(self.variables[0].dtypes):
                values.check_numeric(self.variables[0], values.inner_type(dtype))
            query.expect_numbers(given[0])
            self._list = pl.col(query.field(given[0], values.numbers))
            for extreme in self._list.list.min(), self._list.list.max():
                query.watch(names[0], query.derive(extreme), required=False)
            first = (self._list if strict_first else self._list.list.drop_nulls()).list.first()
        else:
            if len(given) < least:
                raise MecorError(
                    f"Replicates needs {least} or more columns, or one List column, and got {listed(names) or 'none'}."
                )
            exprs = [variable.expr for variable in self.variables]
            if repeated := [
                name for j, name in enumerate(names) if any(exprs[j].meta.eq(other) for other in exprs[:j])
            ]:
                raise MecorError(
                    f"{listed(repeated)} is listed twice among the replicates. List each measurement once."
                )
            fields = [query.number(column, required=False) for column in given]
            self._wide = [pl.col(query.derive(pl.col(name).fill_nan(None))) for name in fields]
            first = self._wide[0] if strict_first else pl.coalesce(self._wide)
        self.name, self.label = names[0], listed(names)
        self.first = query.derive(first)

    @cached_property
    def count(self) -> str:
        if self._list is None:
            return self._query.derive(pl.sum_horizontal(each.is_not_null().cast(pl.Int16) for each in self._wide))
        return self._query.derive(self._list.list.drop_nulls().list.len().fill_null(0))

    @cached_property
    def _excess(self) -> pl.Expr:
        """Σ (replicate − first). Differences keep their digits when the values are large."""
        first = pl.col(self.first)
        if self._list is None:
            total = pl.sum_horizontal(*(each - first for each in self._wide[1:]), pl.lit(0.0))
        else:
            total = (self._list - first).list.sum().fill_null(0)
        return pl.col(self._query.derive(total))

    @cached_property
    def mean(self) -> str:
        return self._query.derive(pl.col(self.first) + self._excess / pl.col(self.count))

    @cached_property
    def gap(self) -> str:
        """The mean of the later replicates less the first, or 0."""
        return self._query.derive(self._excess / (pl.col(self.count).clip(2) - 1))

    @cached_property
    def spread(self) -> str:
        """The sum of squares about the person's mean."""
        first, count = pl.col(self.first), pl.col(self.count)
        if self._list is not None:
            return self._query.derive((self._list.list.var() * (count.clip(1) - 1)).fill_null(0))
        squares = pl.sum_horizontal(*((each - first) ** 2 for each in self._wide[1:]), pl.lit(0.0))
        return self._query.derive(squares - self._excess**2 / count.clip(1))

    def paired_with(self, other: "Repeats") -> tuple[str, str]:
        """The number of places that both fill, and the sum of products about their means in those places."""
        derive = self._query.derive
        lists = [pl.concat_list(each._wide) if each._list is None else each._list for each in (self, other)]
        shorter = pl.min_horizontal(each.list.len() for each in lists).fill_null(0)
        a, b = (pl.col(derive(each.list.head(shorter))) for each in lists)
        a, b = pl.col(derive(a + b * 0)), pl.col(derive(b + a * 0))
        products = (a - a.list.mean()) * (b - b.list.mean())
        return derive(a.list.drop_nulls().list.len().fill_null(0)), derive(products.list.sum().fill_null(0))
