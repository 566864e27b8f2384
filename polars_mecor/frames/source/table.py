"""The caller's data, whatever kind it is, and the columns in it."""

import difflib
import sys
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import polars as pl

from polars_mecor.errors import MecorError, listed
from polars_mecor.frames.source.partitions import Partitions
from polars_mecor.frames.source.running import reading
from polars_mecor.studies import Column, as_list


@dataclass(frozen=True, eq=False)
class Variable:
    """A resolved column or expression, with its type in each part of the data."""

    name: str
    expr: pl.Expr
    dtypes: tuple[pl.DataType, ...]
    roots: frozenset[str]
    """The columns that it reads. Empty if one is a struct, whose fields may be unrelated."""


def col(name: str) -> pl.Expr:
    """Exactly this column, though Polars would read its name as a pattern."""
    pattern = name == "*" or (name.startswith("^") and name.endswith("$"))
    return pl.col(f"^{pl.escape_regex(name)}$" if pattern else name)


def to_polars(data: Any) -> pl.DataFrame | pl.LazyFrame:
    """Take a pandas frame, or an Arrow table or data set, without importing either library."""
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        return data
    pandas, arrow, dataset = (sys.modules.get(name) for name in ("pandas", "pyarrow", "pyarrow.dataset"))
    if pandas and isinstance(data, pandas.DataFrame):
        names = [str(name) for name in data.columns]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise MecorError(f"The pandas frame has more than one column named {listed(repeated)}. Rename them.")
        return pl.DataFrame([_from_pandas(data.iloc[:, j]).alias(name) for j, name in enumerate(names)])
    if arrow and isinstance(data, arrow.Table | arrow.RecordBatch):
        return pl.DataFrame(data)
    if dataset and isinstance(data, dataset.Dataset):
        return pl.scan_pyarrow_dataset(data)
    raise MecorError(
        f"The data are a {type(data).__name__}. Pass a Polars DataFrame or LazyFrame, Partitions, a pandas frame, or "
        "an Arrow table or data set. For a file, use pl.scan_parquet or pl.scan_csv."
    )


def _from_pandas(series: Any) -> pl.Series:
    if series.dtype == "category":
        levels = [str(level) for level in series.cat.categories]
        codes = pl.Series(series.cat.codes.to_numpy())
        return codes.replace_strict(
            range(len(levels)), levels, default=None, return_dtype=pl.Enum(dict.fromkeys(levels).keys())
        )
    try:
        return pl.Series(pl.from_pandas(series))
    except (TypeError, ValueError, NotImplementedError, OverflowError, pl.exceptions.PolarsError):
        # Numbers mixed with text, as a spreadsheet gives them.
        return pl.Series(pl.from_pandas(series.astype("string")))


class Table:
    """Rows in one or more lazy parts. `label` names them in messages."""

    def __init__(self, data: Any, label: str = "the data") -> None:
        self.label, self._given = label, data
        self.executor: Executor | None = None
        self.eager: pl.DataFrame | None = None
        self._named: dict[str, Variable] = {}
        if isinstance(data, Partitions):
            self.frames, self.executor = data.frames, data.executor
        else:
            frame = to_polars(data)
            self.frames, self.eager = (frame.lazy(),), frame if isinstance(frame, pl.DataFrame) else None
        with reading():
            self._schemas = [frame.collect_schema() for frame in self.frames]

    def same_as(self, other: "Table") -> bool:
        """Whether two tables are known to hold the same rows."""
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
        """Whether it has all that a column or expression reads, and gives it the meaning that it has elsewhere."""
        try:
            require_row_by_row(self.resolve(self.expand(column)[0]), "", "")
        except MecorError:
            return False
        return True

    def expand(self, columns: Any) -> list[Any]:
        """As a list, with any selector replaced by the names that it selects."""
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
        try:
            return frame.select(column).collect_schema()
        except pl.exceptions.PolarsError as error:
            raise MecorError(f"{column} can't be evaluated on {self.label}: {str(error).splitlines()[0]}") from error

    def _require(self, names: Sequence[str]) -> None:
        for number, schema in enumerate(self._schemas):
            for name in names:
                if name not in schema:
                    where = self.label if len(self._schemas) == 1 else f"partition {number} of {self.label}"
                    raise MecorError(f"There is no column {name!r} in {where}. {_suggestion(name, schema.names())}")


def require_row_by_row(variable: Variable, where: str, remedy: str) -> None:
    try:
        separable = variable.expr.meta.is_column_selection() or variable.expr.meta.is_row_separable()
    except pl.exceptions.PolarsError:
        return  # A Python function, which Polars can't see into.
    if not separable:
        raise MecorError(
            f"{variable.name!r} depends on other rows, as a mean, rank or window does, so it would mean something "
            f"else in {where}. {remedy}"
        )


def _suggestion(name: str, names: list[str]) -> str:
    if len(names) == 1 and any(separator in names[0] for separator in ";\t|,"):
        return f"Its only column is {names[0][:60]!r}: read the file with the right separator=."
    folded = {each.strip(" \ufeff").casefold(): each for each in names}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1)
    return f"Did you mean {folded[nearest[0]]!r}?" if nearest else f"The columns are {listed(names, 12)}."
