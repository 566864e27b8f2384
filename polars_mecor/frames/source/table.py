"""The caller's data, whatever kind it is, and the columns in it."""

from collections import Counter
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property, partial
from typing import Any

import polars as pl

from polars_mecor.errors import MecorError, listed
from polars_mecor.frames.source.foreign import column_names, to_polars
from polars_mecor.frames.source.labels import is_text, spells_missing
from polars_mecor.frames.source.partitions import Partitions
from polars_mecor.frames.source.parts import ConvertedPart, TablePart
from polars_mecor.frames.source.rowwise import coded, columns_read, works_row_by_row
from polars_mecor.frames.source.running import all_rows, collected, reading, results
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
        self.height: int | None = None
        """The number of rows, if the caller gave them as one frame in memory."""
        self._named: dict[str, Variable] = {}
        self._shared: set[str] = set()
        """The columns whose types have been compared between the partitions."""
        self._repeated: set[str] = set()
        """The names that several columns have. They matter only if the model uses one."""
        self._parts: Sequence[TablePart]
        if isinstance(data, Partitions):
            self.executor = data.executor
            self._parts = [TablePart(frame, sent=self.executor is not None) for frame in data.frames]
        elif (names := column_names(data)) is not None:
            self._parts, self.height = [ConvertedPart(data, names)], len(data)
            self._repeated = {name for name, count in Counter(names).items() if count > 1}
        else:
            frame = to_polars(data)
            self._parts = [TablePart(frame.lazy())]
            self.height = frame.height if isinstance(frame, pl.DataFrame) else None
        self.n_parts = len(self._parts)
        self.names = list(self._parts[0].names)

    @cached_property
    def eager(self) -> pl.DataFrame | None:
        """The rows with all their columns, if the caller gave them as one frame in memory."""
        return None if self.height is None else collected(self.frames[0])

    @property
    def frames(self) -> list[pl.LazyFrame]:
        """Give each part with all its columns. `frame_for` is far cheaper for a wide pandas frame, or for a worker."""
        return [part.with_columns(list(part.names)) for part in self._parts]

    def frame_for(self, partition: int, exprs: Iterable[pl.Expr]) -> pl.LazyFrame:
        """Give one part with at least the columns that some expressions read."""
        return self._parts[partition].for_expressions(list(exprs))

    def same_as(self, other: "Table") -> bool:
        """Say whether two tables hold the same rows, in any order, from any source and in any types."""
        return self._given is other._given or (set(self.names) == set(other.names) and self._digest == other._digest)

    @cached_property
    def _digest(self) -> tuple[int, int]:
        """Count the rows, and add up a hash of each one's values."""
        queries = (_hashed(frame, sorted(self.names)) for frame in self.frames)
        sums = pl.concat(results((partial(all_rows, query) for query in queries), self.executor))
        return sum(sums["rows"]), sum(sums["hashes"])

    def has(self, name: str) -> bool:
        return name in self._parts[0].names

    def can_give(self, column: Column) -> bool:
        """Say whether this table has all that a column or expression reads, and gives it its meaning elsewhere."""
        try:
            self.require_row_by_row(self.resolve(self.expand(column)[0]), "", "")
        except MecorError:
            return False
        return True

    def require_row_by_row(self, variable: Variable, where: str, remedy: str) -> None:
        """Refuse a variable that depends on other rows, since it would mean something else in `where`."""
        if variable.expr.meta.is_column():
            return
        self._refuse_codes(variable, where)
        with reading():
            if works_row_by_row(variable.expr, self._parts[0].for_expressions([variable.expr]).collect_schema()):
                return
        raise MecorError(
            f"{variable.name!r} depends on other rows, as a mean, rank or window does, so it would mean something "
            f"else in {where}. {remedy} If it is a Python function of each row alone, give map_batches "
            "is_elementwise=True."
        )

    def _refuse_codes(self, variable: Variable, where: str) -> None:
        """Refuse a variable that reads a category's codes, unless one Enum fixes them in every partition."""
        for category in coded(variable.expr):
            try:
                dtypes = {dtype for part in self._parts for dtype in self._types(category, part).dtypes()}
            except MecorError:  # A step inside list.eval has no type of its own.
                continue
            enums = [dtype for dtype in dtypes if isinstance(dtype, pl.Enum)]
            if len(enums) > 1 or any(isinstance(dtype, pl.Categorical) for dtype in dtypes):
                raise MecorError(
                    f"{variable.name!r} uses a category's codes, which would be numbered anew in {where}. Use its "
                    "labels, or cast it to one pl.Enum that lists them all."
                )

    def expand(self, columns: Any) -> list[Any]:
        """Give some columns as a list, with any selector replaced by the names that it selects."""
        expanded = []
        for column in as_list(columns):
            if isinstance(column, pl.Expr) and column.meta.has_multiple_outputs() and column.meta.is_column_selection():
                names = self._types(column, self._parts[0]).names()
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
                dtypes = tuple(part.dtype(column) for part in self._parts)
                self._named[column] = Variable(column, col(column), dtypes, frozenset([column]))
            return self._named[column]
        if not isinstance(column, pl.Expr):
            raise MecorError(f"Expected a column's name or a Polars expression, and got a {type(column).__name__}.")
        roots = column.meta.root_names()
        self._require(roots)
        if self.n_parts > 1 and column.meta.has_multiple_outputs():
            self._share_types(columns_read([column], self.names))
        roots = [] if any(isinstance(self._parts[0].dtype(name), pl.Struct) for name in roots) else roots
        schemas = [self._types(column, part) for part in self._parts]
        if len(schemas[0]) != 1:
            raise MecorError(f"{column} gives {len(schemas[0])} columns where one is needed. List them one by one.")
        dtypes = tuple(schema.dtypes()[0] for schema in schemas)
        variable = Variable(schemas[0].names()[0], column, dtypes, frozenset(roots))
        if self.executor is not None:
            self._refuse_codes(variable, "each worker")
        return variable

    def _types(self, column: pl.Expr, part: TablePart) -> pl.Schema:
        """Find the names and types of the columns that an expression gives in one partition."""
        try:
            return part.for_expressions([column]).select(column).collect_schema()
        except pl.exceptions.PolarsError as error:
            cause = str(error).splitlines()[0]
            if "`list[" in cause:
                cause += ". For each item of a List, use .list.eval(pl.element().log()) or the like."
            raise MecorError(f"{column} can't be evaluated on {self.label}: {cause}") from error

    def _require(self, names: Sequence[str]) -> None:
        """Refuse a name that any partition lacks, or that several columns share."""
        if repeated := self._repeated.intersection(names):
            raise MecorError(f"There is more than one column named {min(repeated)!r} in {self.label}. Rename them.")
        for number, part in enumerate(self._parts):
            for name in names:
                if name not in part.names:
                    where = self.label if self.n_parts == 1 else f"partition {number} of {self.label}"
                    schema = part.with_columns(list(part.names)).collect_schema()
                    raise MecorError(f"There is no column {name!r} in {where}. {_columns_there(name, schema)}")
        if self.n_parts > 1:
            self._share_types(names)

    def _share_types(self, names: Sequence[str]) -> None:
        """Give a column that has no value in some partitions the type that it has in the others.

        A file's writer or reader has to guess the type of an empty column. Only where the types differ are rows read,
        and then only as far as each partition's first value.
        """
        for name in set(names) - self._shared:
            self._shared.add(name)
            parts = [part for part in self._parts if name in part.names]
            dtypes = {part.dtype(name) for part in parts}
            if len(dtypes) == 1 or all(map(is_text, dtypes)):
                continue
            firsts = results((partial(all_rows, _first_value(part, name)) for part in parts), self.executor)
            filled = [part for part, first in zip(parts, firsts, strict=True) if first.height]
            for part in set(parts) - set(filled):
                part.make_null(name, (filled or parts)[0].dtype(name))


def _first_value(part: TablePart, name: str) -> pl.LazyFrame:
    """Write a query for a column's first value that is not missing."""
    column, dtype = col(name), part.dtype(name)
    present = column.is_not_nan() if dtype.is_float() else column.is_not_null()
    if dtype == pl.String:
        present = ~spells_missing(column, dtype)
    return part.for_expressions([column]).select(column).filter(present).head(1)


def _hashed(frame: pl.LazyFrame, names: Sequence[str]) -> pl.LazyFrame:
    """Write a query for the number of rows and the sum of their hashes. Equal values hash alike in any type."""
    schema = frame.collect_schema()
    columns = [pl.lit(0).alias("__mecor_constant")]
    for name in names:
        if schema[name].is_numeric() or schema[name] == pl.Boolean:
            # A sum upstream may round its last digits either way.
            columns.append(col(name).cast(pl.Float64).fill_nan(None).round_sig_figs(13))
        elif is_text(schema[name]):
            columns.append(col(name).cast(pl.String))
        elif isinstance(schema[name], pl.Date | pl.Datetime):
            columns.append(col(name).dt.epoch("us"))
        elif schema[name] != pl.Object:
            columns.append(col(name))
    return frame.select(rows=pl.len(), hashes=pl.struct(columns).hash().cast(pl.Int128).sum())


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
