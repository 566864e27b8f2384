"""Fields: each of the caller's columns or expressions, read once under a name of ours.

Later steps see only fields, so none of our names can meet one of the caller's.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import polars as pl

from polars_mecor.errors import MecorError, listed
from polars_mecor.frames.source import values
from polars_mecor.frames.source.fetch import Projection
from polars_mecor.frames.source.rowwise import of_named_columns
from polars_mecor.frames.source.table import Table, Variable, col
from polars_mecor.rules import Rule
from polars_mecor.studies import Basis, Categories, Column, Columns

Read: TypeAlias = Callable[[pl.Expr, pl.DataType], pl.Expr]
ROW_NUMBER = "__mecor_row"


class Place(int):
    """A reference level given by its place among the levels, from 1, as R's `relevel` reads a number."""


@dataclass(frozen=True, eq=False)
class Field:
    column: Column
    variable: Variable
    read: Read


@dataclass(frozen=True, kw_only=True)
class Number:
    name: str
    field: str
    required: bool
    """Whether a row without it is incomplete."""
    rule: Rule | None
    unreadable: str | None
    """If the column holds text: the field with any that is no number."""


@dataclass(frozen=True, kw_only=True)
class Label:
    """A category, or a key of groups, clusters or strata."""

    name: str
    field: str
    dtype: pl.DataType
    ambiguous: bool = False
    """Whether only its type makes it categorical."""
    reference: object = None
    """The level to put first."""
    otherwise: Number | None = None
    """What it is if its text turns out to hold numbers."""
    narrowest: pl.DataType | None = None
    """If partitions hold it in different types, and some are floating: the least precise."""

    @property
    def field_type(self) -> pl.DataType:
        return pl.String() if values.is_text(self.dtype) else self.dtype

    def is_missing(self, value: object) -> bool:
        """An Enum declares its levels, so there only blank text is missing, and 'NA' may be Namibia."""
        if not isinstance(value, str):
            return value is None
        return not value.strip() if isinstance(self.dtype, pl.Enum) else values.is_missing(value)


@dataclass(frozen=True, eq=False)
class Expanded:
    """A number that becomes several columns once its knots or centres are learned."""

    basis: Basis
    number: Number

    @property
    def name(self) -> str:
        return self.basis.name


@dataclass(frozen=True, kw_only=True)
class Repeats:
    """Replicates: a field for each, or one field of lists."""

    names: tuple[str, ...]
    fields: tuple[str, ...]
    in_list: bool
    unreadable: str | None
    strict_first: bool
    """Whether the first replicate is the one in first place, or else the first that is present."""

    @property
    def name(self) -> str:
        return self.names[0]

    @property
    def first(self) -> pl.Expr:
        if self.in_list:
            items = pl.col(self.fields[0])
            return (items if self.strict_first else items.list.drop_nulls()).list.first()
        wide = [pl.col(name).fill_nan(None) for name in self.fields]
        return wide[0] if self.strict_first else pl.coalesce(wide)


Part: TypeAlias = Number | Label | Expanded | Repeats
"""One factor of a predictor."""


@dataclass(frozen=True, kw_only=True)
class Fields:
    """All that is read of one table."""

    table: Table
    by_name: Mapping[str, Field]
    numbers: tuple[Number, ...]
    numbered: bool
    """Whether `ROW_NUMBER` is a field too."""

    @property
    def n_columns(self) -> int:
        """How many of the caller's columns and expressions they are."""
        return len({id(each.variable) for each in self.by_name.values()})

    def projections(self) -> list[Projection]:
        """For each partition, the caller's query and how its columns become these fields."""
        given: dict[str, pl.Expr] = {}
        columns: dict[str, pl.Expr] = {}
        for name, each in self.by_name.items():
            expr = each.variable.expr
            if expr.meta.is_column() or of_named_columns(expr):
                columns[name] = expr
                given |= {root: col(root) for root in expr.meta.root_names()}
            else:
                columns[name], given[name] = pl.col(name), expr.alias(name)
        projections = []
        for part, frame in enumerate(self.table.frames):
            query = frame.select(given.values())
            fields = [
                each.read(columns[name], each.variable.dtypes[part]).alias(name) for name, each in self.by_name.items()
            ]
            if self.numbered:
                query = query.with_row_index(ROW_NUMBER)
                fields.append(pl.col(ROW_NUMBER).cast(pl.Int64) + (part << 40))
            projections.append(Projection(query, fields))
        return projections


class FieldList:
    """Collects a table's fields while the specification is resolved."""

    def __init__(self, table: Table, *, shared: bool) -> None:
        """`shared` says that the same expressions also run on another table."""
        self.table = table
        self._in_pieces = shared or len(table.frames) > 1
        self._fields: dict[str, Field] = {}
        self._numbers: list[Number] = []
        self._numbered = False

    def frozen(self) -> Fields:
        return Fields(table=self.table, by_name=self._fields, numbers=tuple(self._numbers), numbered=self._numbered)

    def _field(self, column: Column, read: Read) -> str:
        variable = self.table.resolve(column)
        if self._in_pieces:
            self.table.require_row_by_row(
                variable, "each partition or external frame", "Write such a summary into it as a number."
            )
        name = f"__mecor_field_{len(self._fields)}"
        self._fields[name] = Field(column, variable, read)
        return name

    def _unreadable(self, column: Column) -> str | None:
        holds_text = any(values.is_text(values.inner_type(dtype)) for dtype in self.table.resolve(column).dtypes)
        return self._field(column, values.unreadable) if holds_text else None

    def number(self, column: Column, *, required: bool = True, rule: Rule | None = None, time: bool = False) -> Number:
        """A `time` may be a Duration."""
        variable = self.table.resolve(column)
        if not (time and values.is_duration(variable)):
            for dtype in set(variable.dtypes):
                values.check_numeric(variable, dtype)
        unreadable = self._unreadable(column)
        field = self._field(column, values.exact_number if rule else values.number)
        number = Number(name=variable.name, field=field, required=required, rule=rule, unreadable=unreadable)
        self._numbers.append(number)
        return number

    def label(self, given: Column | Categories, *, ambiguous: bool = False, otherwise: Number | None = None) -> Label:
        column, reference = (given.column, given.reference) if isinstance(given, Categories) else (given, None)
        variable = self.table.resolve(column)
        dtype = values.common_type(variable)
        if dtype.is_nested() or isinstance(dtype, pl.Object):
            raise MecorError(
                f"{variable.name!r} has type {dtype}, which can't label rows. Use a column of text or numbers."
            )
        return Label(
            name=variable.name,
            field=self._field(column, partial(values.key, common=dtype)),
            dtype=dtype,
            ambiguous=ambiguous,
            reference=reference,
            otherwise=otherwise,
            narrowest=values.narrowest_float(variable),
        )

    def labels(self, columns: Columns | None) -> tuple[Label, ...]:
        return tuple(map(self.label, self.table.expand(columns)))

    def row_number(self) -> Label:
        self._numbered = True
        return Label(name="row", field=ROW_NUMBER, dtype=pl.Int64())

    def repeats(self, columns: Columns, *, strict_first: bool, least: int) -> Repeats:
        given = self.table.expand(columns)
        variables = [self.table.resolve(column) for column in given]
        names = tuple(variable.name for variable in variables)
        in_list = len(given) == 1 and any(map(values.is_list, variables[0].dtypes))
        if in_list:
            for dtype in set(variables[0].dtypes):
                values.check_numeric(variables[0], values.inner_type(dtype))
            unreadable, fields = self._unreadable(given[0]), [self._field(given[0], values.numbers)]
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
            unreadable, fields = None, [self.number(column, required=False).field for column in given]
        return Repeats(
            names=names, fields=tuple(fields), in_list=in_list, unreadable=unreadable, strict_first=strict_first
        )
