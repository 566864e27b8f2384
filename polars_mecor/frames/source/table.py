"""The caller's data, whatever kind it is, and the columns in it."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import polars as pl

from polars_mecor.errors import MecorError, listed
from polars_mecor.frames.source.foreign import repeated_names, to_polars
from polars_mecor.frames.source.partitions import Partitions
from polars_mecor.frames.source.rowwise import works_row_by_row
from polars_mecor.frames.source.running import reading
from polars_mecor.studies import Column, as_list


@dataclass(frozen=True, eq=False)
class Variable:
    """A resolved column or expression, with its type in each part of the data."""

    name: str
    expr: pl.Expr
    dtypes: tuple[pl.DataType, ...]
    roots: frozenset[str]
    """The columns that it reads. It is empty if one is a struct, whose fields may be unrelated."""


def col(name: str) -> pl.Expr:
    """Select exactly the column of this name, even if Polars would read the name as a pattern."""
    pattern = name == "*" or (name.startswith("^") and name.endswith("$"))
    return pl.col(f"^{pl.escape_regex(name)}$" if pattern else name)


class Table:
    """Rows in one or more lazy parts. `label` names them in messages."""

    def __init__(self, data: Any, label: str = "the data") -> None:
        self.label = label
        self._given = data
        self.executor: Executor | None = None
        self.eager: pl.DataFrame | None = None
        """The rows, if the caller gave them as one frame in memory."""
        self._named: dict[str, Variable] = {}
        self._repeated = repeated_names(data)
        if isinstance(data, Partitions):
            self.frames, self.executor = data.frames, data.executor
        else:
            frame = to_polars(data)
            self.frames = (frame.lazy(),)
            if isinstance(frame, pl.DataFrame):
                self.eager = frame
        with reading():
            self._schemas = [frame.collect_schema() for frame in self.frames]

    def same_as(self, other: "Table") -> bool:
        """Say whether two tables are known to hold the same rows: as one object, equal frames or the same query."""
        if self._given is other._given:
            return True
        if self.eager is not None or other.eager is not None:
            return self.eager is not None and other.eager is not None and self.eager.equals(other.eager)
        try:
            return [frame.serialize() for frame in self.frames] == [frame.serialize() for frame in other.frames]
        except pl.exceptions.PolarsError:
            return False

    @property
    def names(self) -> list[str]:
        return self._schemas[0].names()

    def has(self, name: str) -> bool:
        return name in self._schemas[0]

    def can_give(self, column: Column) -> bool:
        """Say whether this table has all that a column or expression reads, and gives it its meaning elsewhere."""
        try:
            self.require_row_by_row(self.resolve(self.expand(column)[0]), "", "")
        except MecorError:
            return False
        return True

    def require_row_by_row(self, variable: Variable, where: str, remedy: str) -> None:
        """Refuse a variable that depends on other rows, since it would mean something else in `where`."""
        with reading():
            if works_row_by_row(variable.expr, self.frames[0]):
                return
        raise MecorError(
            f"{variable.name!r} depends on other rows, as a mean, rank or window does, so it would mean something "
            f"else in {where}. {remedy} If it is a Python function of each row alone, give map_batches "
            "is_elementwise=True."
        )

    def expand(self, columns: Any) -> list[Any]:
        """Give some columns as a list, with any selector replaced by the names that it selects."""
        expanded = []
        for column in as_list(columns):
            if isinstance(column, pl.Expr) and column.meta.has_multiple_outputs() and column.meta.is_column_selection():
                names = self._types(column, self.frames[0]).names()
                if not names:
                    raise MecorError(f"{column} selects no column of {self.label}. Check the pattern.")
                expanded += names
            else:
                expanded.append(column)
        return expanded

    def resolve(self, column: Column) -> Variable:
        """Check that a name or an expression gives one column in every partition, and find its types."""
        if isinstance(column, str):
            if column not in self._named:
                self._require([column])
                dtypes = tuple(schema[column] for schema in self._schemas)
                self._named[column] = Variable(column, col(column), dtypes, frozenset([column]))
            return self._named[column]
        if not isinstance(column, pl.Expr):
            raise MecorError(f"Expected a column's name or a Polars expression, and got a {type(column).__name__}.")
        roots = column.meta.root_names()
        self._require(roots)
        roots = [] if any(isinstance(self._schemas[0][name], pl.Struct) for name in roots) else roots
        schemas = [self._types(column, frame) for frame in self.frames]
        if len(schemas[0]) != 1:
            raise MecorError(f"{column} gives {len(schemas[0])} columns where one is needed. List them one by one.")
        return Variable(
            schemas[0].names()[0], column, tuple(schema.dtypes()[0] for schema in schemas), frozenset(roots)
        )

    def _types(self, column: pl.Expr, frame: pl.LazyFrame) -> pl.Schema:
        """Find the names and types of the columns that an expression gives in one partition."""
        try:
            return frame.select(column).collect_schema()
        except pl.exceptions.PolarsError as error:
            raise MecorError(f"{column} can't be evaluated on {self.label}: {str(error).splitlines()[0]}") from error

    def _require(self, names: Sequence[str]) -> None:
        """Refuse a name that any partition lacks, or that several columns share."""
        for name in self._repeated.intersection(names):
            raise MecorError(f"There is more than one column named {name!r} in {self.label}. Rename them.")
        for number, schema in enumerate(self._schemas):
            for name in names:
                if name not in schema:
                    where = self.label if len(self._schemas) == 1 else f"partition {number} of {self.label}"
                    raise MecorError(f"There is no column {name!r} in {where}. {_columns_there(name, schema)}")


def _columns_there(name: str, schema: pl.Schema) -> str:
    """List a frame's columns, with the one nearest to a missing `name`, or any sign that its file was misread."""
    names = schema.names()
    shown = f"The columns are {listed((each[:60] for each in names), 12)}." if names else "It has no columns."
    for separator in ";\t|, ":
        if len(names) == 1 and separator in names[0] and name in (x.strip("\"' ") for x in names[0].split(separator)):
            return f"{shown} Read the file with separator={separator!r}."
    folded = {each.strip(" \ufeff\"'").casefold(): each for each in names}
    if nearest := get_close_matches(name.casefold(), folded, n=1):
        return f"{shown} Did you mean {folded[nearest[0]]!r}?"
    if set(schema.dtypes()) == {pl.String()}:  # A header that is read as a row makes every column text.
        return f"{shown} If they are from a file with a title above its header, read it with skip_rows=."
    return shown
