"""One sample's row vector z, assembled entry by entry."""

from collections.abc import Sequence

import polars as pl

from polars_mecor.core.model import Entry, Subset
from polars_mecor.frames.layout.query import UNKNOWN, Lookup, Query, QueryColumns, Watch
from polars_mecor.frames.learn.keys import CODE, MISSING, Keys
from polars_mecor.frames.recipe import Recipe
from polars_mecor.frames.resolve.fields import Fields, Number
from polars_mecor.rules import WEIGHT


class Vector:
    """Collects a sample's columns and entries while the model is laid out."""

    def __init__(self, fields: Fields, unused: Sequence[Number | None] = ()) -> None:
        """`unused` are the numbers whose columns turned out to be categories."""
        numbers = [each for each in fields.numbers if each not in unused]
        self._fields = fields
        self._derived: dict[str, pl.Expr] = {}
        self._lookups: list[Lookup] = []
        self.watches = [
            Watch(each.name, each.field, each.required, "weight" if each.rule is WEIGHT else "number", each.rule)
            for each in numbers
        ]
        self.unreadable = {each.unreadable: each.name for each in numbers if each.unreadable}
        self.columns: list[str] = []
        """The column of each entry but the first."""
        self.entries = [Entry(centred=False)]
        self.counts: list[str] = []
        self.subsets: list[Subset] = []
        self.unread: set[int] = set()

    def derive(self, expr: pl.Expr) -> str:
        """Name an expression of fields, and of columns derived before it."""
        if expr.meta.is_column():
            return expr.meta.output_name()
        name = f"__mecor_{len(self._derived)}"
        self._derived[name] = expr
        return name

    def watch(self, watch: Watch) -> str:
        self.watches.append(watch)
        return watch.column

    def entry(self, column: str, *, centred: bool = True, slot: int | None = None) -> int:
        self.columns.append(column)
        self.entries.append(Entry(centred, slot))
        return len(self.columns)

    def find(self, column: str, *, centred: bool = True) -> int:
        """The entry that holds a column, which is added if need be."""
        return self.columns.index(column) + 1 if column in self.columns else self.entry(column, centred=centred)

    def slot(self, column: str, least: int | None = None) -> int:
        """Divide the patterns by a count. With `least`, the rows with so many are a pool of their own."""
        self.counts.append(column)
        self.subsets += [(len(self.counts) - 1, least)] if least else []
        return len(self.counts) - 1

    def look_up(self, codes: pl.DataFrame, *, others_too: bool = True) -> pl.Expr:
        """Each row's `CODE`, by the frame's other columns. Without `others_too`, rows that have none are left out."""
        name = f"__mecor_code_{len(self._lookups)}"
        self._lookups.append(Lookup(codes.rename({CODE: name}), "left" if others_too else "inner"))
        return pl.col(name)

    def code(self, keys: Keys) -> str:
        """Each row's number among some keys."""
        code = self.look_up(keys.codes).fill_null(UNKNOWN)
        column = self.derive(pl.when(code != MISSING).then(code) if keys.required else code)
        label = ", ".join(label.name for label in keys.required or keys.labels)
        return self.watch(Watch(label, column, bool(keys.required), "code"))

    def recipe(self) -> Recipe:
        return Recipe({name: (each.column, each.read) for name, each in self._fields.by_name.items()}, self._derived)

    def query(self, *, rows: int | None, group: str | None, cluster: str | None, weight: str | None) -> Query:
        columns = QueryColumns(
            entries=self.columns,
            counts=self.counts,
            group=group,
            cluster=cluster,
            weight=weight,
            watches=self.watches,
            unreadable=self.unreadable,
        )
        return Query(recipe=self.recipe(), lookups=self._lookups, columns=columns, rows=rows)
