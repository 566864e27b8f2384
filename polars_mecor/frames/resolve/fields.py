"""The caller's columns and expressions, each to be read as a number, a category or replicates.

A *field* is one of them after it is read: cast to a standard type, and renamed as in `__mecor_field_0`. Later steps
see only fields, so no column that they add can have the name of one of the caller's.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import polars as pl

from polars_mecor.errors import MecorError, listed
from polars_mecor.frames.source import values
from polars_mecor.frames.source.gaps import TextGap, text_gaps
from polars_mecor.frames.source.labels import is_missing, is_text
from polars_mecor.frames.source.table import Table, Variable
from polars_mecor.numerics.bases import Basis
from polars_mecor.rows.rules import Rule
from polars_mecor.studies import Categories, Column, Columns

Read: TypeAlias = Callable[[pl.Expr, pl.DataType], pl.Expr]
"""A function from a column and its type in one partition to the field's values."""
ROW_NUMBER = "__mecor_row"
"""The name of a field that tells every row from every other."""


@dataclass(frozen=True, eq=False)
class Field:
    """One of the caller's columns or expressions: as given, as resolved in a table, and how it is read."""

    column: Column
    variable: Variable
    read: Read


@dataclass(frozen=True, kw_only=True)
class Number:
    """A variable that is read as floating-point numbers. `name` is the caller's, and `field` is ours."""

    name: str
    field: str
    required: bool
    """Whether a row without it is incomplete."""
    rule: Rule | None
    """The values that it may have."""
    unreadable: str | None
    """If the column holds text, the name of a second field with any text that is not a number."""
    stored: bool
    """Whether it is a numeric column as it stands, and not text or an expression."""


@dataclass(frozen=True, kw_only=True)
class Label:
    """A category, or a key of groups, clusters or strata."""

    name: str
    field: str
    dtype: pl.DataType
    ambiguous: bool = False
    """Whether it is a category only because it is text, so that text which holds numbers must be refused."""
    reference: object = None
    """The level to put first."""
    fixed_effect: bool = False
    otherwise: Number | None = None
    """The number to read instead, if its text turns out to hold numbers."""
    narrowest: pl.DataType | None = None
    """The least precise floating type among its partitions, if they hold it in different types."""

    @property
    def field_type(self) -> pl.DataType:
        """The type of its field, in which every kind of text is a String."""
        return pl.String() if is_text(self.dtype) else self.dtype

    def is_missing(self, value: object) -> bool:
        """Say whether one of its values stands for a missing one."""
        return is_missing(value, self.dtype)


@dataclass(frozen=True, eq=False)
class Expanded:
    """An error-free spline, polynomial or scaled variable, whose knots or centre come from the rows."""

    basis: Basis
    number: Number

    @property
    def name(self) -> str:
        return self.basis.name


@dataclass(frozen=True, kw_only=True)
class Repeats:
    """A variable's replicates, in a field for each or in one field of lists."""

    names: tuple[str, ...]
    fields: tuple[str, ...]
    in_list: bool
    unreadable: str | None
    """For lists of text, the name of a field with any text that is not a number."""
    strict_first: bool
    """Whether the first replicate is the one in first place, or else the first that is present."""

    @property
    def name(self) -> str:
        return self.names[0]

    @property
    def first(self) -> pl.Expr:
        """An expression for each row's first replicate, which is null if it has none."""
        if self.in_list:
            items = pl.col(self.fields[0])
            return (items if self.strict_first else items.list.drop_nulls()).list.first()
        wide = [pl.col(name).fill_nan(None) for name in self.fields]
        return wide[0] if self.strict_first else pl.coalesce(wide)


Part: TypeAlias = Number | Label | Expanded | Repeats
"""One variable of a predictor. An interaction has several."""


class Fields:
    """Collects the columns to read from one frame, and checks each as it is added. `queries.py` then reads them."""

    def __init__(self, table: Table, *, shared: bool = False) -> None:
        """Start with no fields. `shared` says that the same expressions also run on another table."""
        self.table = table
        self._in_pieces = shared or table.n_parts > 1
        self.by_name: dict[str, Field] = {}
        self.numbers: list[Number] = []
        self.numbered = False
        """Whether `ROW_NUMBER` is a field too."""
        self.gaps: dict[str, tuple[str, TextGap]] = {}
        """The fields that mark where an expression may have misread text, each with the expression's field."""
        self.tidying: dict[str, pl.Expr] = {}
        """For each label that is text, the expression that tidies its field. The queries leave that undone, since it
        is slow and seldom needed."""

    def _field(self, column: Column, read: Read) -> str:
        """Add a field, and give its name."""
        variable = self.table.resolve(column)
        if self._in_pieces:
            self.table.require_row_by_row(
                variable, "each partition or external frame", "Write such a summary into it as a number."
            )
        name = f"__mecor_field_{len(self.by_name)}"
        self.by_name[name] = Field(column, variable, read)
        if isinstance(column, pl.Expr) and not any(column.meta.eq(gap.variable.expr) for _, gap in self.gaps.values()):
            self.gaps |= {f"{name}_gap_{j}": (name, gap) for j, gap in enumerate(text_gaps(self.table, variable))}
        return name

    def _unreadable(self, column: Column) -> str | None:
        """If a column of numbers holds text, add a field with any text that is not a number, and give its name."""
        holds_text = any(is_text(values.inner_type(dtype)) for dtype in self.table.resolve(column).dtypes)
        return self._field(column, values.unreadable) if holds_text else None

    def number(self, column: Column, *, required: bool = True, rule: Rule | None = None, time: bool = False) -> Number:
        """Add a column that is read as numbers. If it is a `time`, it may be a Duration."""
        variable = self.table.resolve(column)
        if not (time and values.is_duration(variable)):
            for dtype in set(variable.dtypes):
                values.check_numeric(variable, dtype)
        unreadable = self._unreadable(column)
        field = self._field(column, values.exact_number if rule else values.number)
        stored = variable.expr.meta.is_column() and all(dtype.is_numeric() for dtype in variable.dtypes)
        number = Number(
            name=variable.name, field=field, required=required, rule=rule, unreadable=unreadable, stored=stored
        )
        self.numbers.append(number)
        return number

    def label(
        self, given: Column | Categories, *, ambiguous: bool = False, otherwise: Number | None = None, key: bool = False
    ) -> Label:
        """Add a column that is read as a category, or else as a `key`. `Label` explains the other options."""
        column, reference = (given.column, given.reference) if isinstance(given, Categories) else (given, None)
        variable = self.table.resolve(column)
        dtype = values.common_type(variable)
        if isinstance(dtype, pl.Decimal) and dtype.scale and not key:
            dtype = pl.Float64()  # So that its 0.10 is the same level as another column's 0.1.
        if dtype.is_nested() or isinstance(dtype, pl.Object):
            raise MecorError(
                f"{variable.name!r} has type {dtype}, which can't label rows. Use a column of text or numbers."
            )
        read = partial(values.key if key else values.label, common=dtype)
        field = self._field(column, read)
        if is_text(dtype):
            self.tidying[field] = read(pl.col(field), pl.String()).alias(field)
        return Label(
            name=variable.name,
            field=field,
            dtype=dtype,
            ambiguous=ambiguous,
            reference=reference,
            fixed_effect=isinstance(given, Categories) and given.fixed_effect,
            otherwise=otherwise,
            narrowest=values.narrowest_float(variable),
        )

    def labels(self, columns: Columns | None) -> tuple[Label, ...]:
        """Add a key for each of some columns, with any selector expanded."""
        return tuple(self.label(column, key=True) for column in self.table.expand(columns))

    def matching(self, keys: Sequence[Column], main: Sequence[Label]) -> dict[int, Label]:
        """Add, by their places, the keys that this external frame has in types that can match the `main` data's."""
        return {
            place: self.label(key, key=True)
            for place, (key, label) in enumerate(zip(keys, main, strict=True))
            if self.table.can_give(key) and values.comparable(values.common_type(self.table.resolve(key)), label.dtype)
        }

    def row_number(self) -> Label:
        """Add a label that is different in every row."""
        self.numbered = True
        return Label(name="row", field=ROW_NUMBER, dtype=pl.Int64())

    def repeats(self, columns: Columns, *, strict_first: bool, least: int) -> Repeats:
        """Add replicates, given as one column of lists or as `least` or more plain columns."""
        given = self.table.expand(columns)
        variables = [self.table.resolve(column) for column in given]
        names = tuple(variable.name for variable in variables)
        in_list = len(given) == 1 and any(map(values.is_list, variables[0].dtypes))
        if in_list:
            for dtype in set(variables[0].dtypes):
                values.check_numeric(variables[0], values.inner_type(dtype))
            unreadable = self._unreadable(given[0])
            fields = [self._field(given[0], values.numbers)]
        else:
            if len(given) < least:
                raise MecorError(
                    f"Replicates needs {least} or more columns, or one List column, and got {listed(names) or 'none'}."
                )
            exprs = [variable.expr for variable in variables]
            if repeated := [name for j, name in enumerate(names) if any(map(exprs[j].meta.eq, exprs[:j]))]:
                raise MecorError(
                    f"{listed(repeated)} is listed twice among the replicates. List each measurement once."
                )
            unreadable = None  # Each column's `Number` has its own.
            fields = [self.number(column, required=False).field for column in given]
        return Repeats(
            names=names, fields=tuple(fields), in_list=in_list, unreadable=unreadable, strict_first=strict_first
        )
