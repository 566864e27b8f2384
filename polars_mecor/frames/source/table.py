"""The caller's data, whatever kind it is, and the columns in it."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import polars as pl

from polars_mecor.errors import MecorError
from polars_mecor.frames.source.foreign import repeated_names, to_polars
from polars_mecor.frames.source.hints import why_absent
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
        if "python_udf" in str(variable.expr):
            remedy += " If it is a function of each row alone, give map_batches is_elementwise=True."
        raise MecorError(
            f"{variable.name!r} depends on other rows, as a mean, rank or window does, so it would mean something "
            f"else in {where}. {remedy}"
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
                    hint = why_absent(name, schema.names(), self.eager)
                    raise MecorError(f"There is no column {name!r} in {where}. {hint}")
