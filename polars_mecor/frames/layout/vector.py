"""One sample's row vector z, assembled entry by entry."""

from collections.abc import Sequence

import polars as pl

from polars_mecor.frames.layout.query import UNKNOWN, Lookup, Query, QueryColumns, Watch
from polars_mecor.frames.learn.keys import CODE, MISSING, Keys
from polars_mecor.frames.recipe import Recipe
from polars_mecor.frames.resolve.fields import Fields, Number
from polars_mecor.rows.model import Entry, Subset
from polars_mecor.rows.rules import WEIGHT


class Vector:
    """Collects a sample's columns and entries while the model is laid out."""

    def __init__(self, fields: Fields, unused: Sequence[Number | None] = ()) -> None:
        """Start with z = (1), and a watch on each number.

        The `unused` numbers are left out, since their columns turned out to be categories.
        """
        numbers = [each for each in fields.numbers if each not in unused]
        self._fields = fields
        self._derived: dict[str, pl.Expr] = {}
        self._lookups: list[Lookup] = []
        self._codes: dict[Keys, str] = {}
        self.watches = [
            Watch(each.name, each.field, each.required, "weight" if each.rule is WEIGHT else "number", each.rule)
            for each in numbers
        ]
        self.watches += [Watch(gap.message, name, False, "doubt") for name, (_, gap) in fields.gaps.items()]
        self.unreadable = {each.unreadable: each.name for each in numbers if each.unreadable}
        """For each field with any text that is not a number, the name of its variable."""
        self.columns: list[str] = []
        """The column of each entry but the first."""
        self.entries = [Entry(centred=False)]
        self.counts: list[str] = []
        """The column of each slot of a pattern."""
        self.subsets: list[Subset] = []
        self.only_for_tests: set[int] = set()
        """The entries that only tests of the assumptions use."""

    def derive(self, expr: pl.Expr) -> str:
        """Add a column made from fields and from columns derived before it, and give its name."""
        if expr.meta.is_column():
            return expr.meta.output_name()
        name = f"__mecor_{len(self._derived)}"
        self._derived[name] = expr
        return name

    def watch(self, watch: Watch) -> str:
        """Have a column checked in every batch, and give its name."""
        self.watches.append(watch)
        return watch.column

    def entry(self, column: str, *, centred: bool = True, slot: int | None = None) -> int:
        """Append a column to z, and give its place.

        If `centred`, it is measured from an origin inside the data. With a `slot`, it is observed only in the rows
        whose count there is positive.
        """
        self.columns.append(column)
        self.entries.append(Entry(centred, slot))
        return len(self.columns)

    def find(self, column: str, *, centred: bool = True) -> int:
        """Give the place in z of a column, which is appended only if it isn't there yet."""
        return self.columns.index(column) + 1 if column in self.columns else self.entry(column, centred=centred)

    def slot(self, column: str, least: int | None = None) -> int:
        """Add a column of counts to the pattern, and give its slot.

        With `least`, the rows that have at least that count are a subset, and so a pool of their own.
        """
        self.counts.append(column)
        slot = len(self.counts) - 1
        if least:
            self.subsets.append((slot, least))
        return slot

    def look_up(self, codes: pl.DataFrame, *, keep_unmatched: bool = True) -> pl.Expr:
        """Give an expression for each row's `CODE` in `codes`, matched on that frame's other columns.

        A row with no match gets null, or is left out unless `keep_unmatched`.
        """
        name = f"__mecor_code_{len(self._lookups)}"
        self._lookups.append(Lookup(codes.rename({CODE: name}), "left" if keep_unmatched else "inner"))
        return pl.col(name)

    def code(self, keys: Keys) -> str:
        """Derive a column with each row's number among some keys, and give its name.

        It is null if the row lacks a required label, and `UNKNOWN`, which the audit refuses, if its keys were not
        learned.
        """
        if keys in self._codes:
            return self._codes[keys]
        code = self.look_up(keys.codes).fill_null(UNKNOWN)
        column = self.derive(pl.when(code != MISSING).then(code) if keys.required else code)
        label = ", ".join(label.name for label in keys.required or keys.labels)
        self._codes[keys] = self.watch(Watch(label, column, bool(keys.required), "code"))
        return column

    def recipe(self) -> Recipe:
        """Record how the columns are made, so that they can be made again from another frame."""
        return Recipe({name: (each.column, each.read) for name, each in self._fields.by_name.items()}, self._derived)

    def query(self, *, rows: int | None, group: str | None, cluster: str | None, weight: str | None) -> Query:
        """Finish the sample's query. `rows` is how many it must give, if known, and the rest name columns."""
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
