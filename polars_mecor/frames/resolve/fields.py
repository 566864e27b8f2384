"""The caller's columns and expressions, each to be read as a number, a category or replicates.

A *field* is one of them after it is read: cast to a standard type, and renamed as in `__mecor_field_0`. Later steps
see only fields, so no column that they add can have the name of one of the caller's.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import polars as pl

from polars_mecor.errors import MecorError, listed
from polars_mecor.frames.source import values
from polars_mecor.frames.source.fetch import Projection
from polars_mecor.frames.source.gaps import TextGap, text_gaps
from polars_mecor.frames.source.labels import as_text, is_missing, is_text
from polars_mecor.frames.source.rowwise import may_reorder, of_named_columns
from polars_mecor.frames.source.running import reading
from polars_mecor.frames.source.table import Table, Variable, col
from polars_mecor.numerics.bases import Basis
from polars_mecor.rows.rules import Rule
from polars_mecor.studies import Categories, Column, Columns

Read: TypeAlias = Callable[[pl.Expr, pl.DataType], pl.Expr]
"""A function from a column and its type in one partition to the field's values."""
ROW_NUMBER = "__mecor_row"
"""The name of a field that tells every row from every other."""
ROW_BITS = 40
"""A row's number has its place within its partition in this many low bits, and the partition's number above them."""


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


@dataclass(frozen=True, kw_only=True)
class Fields:
    """All the columns that are read from one frame."""

    table: Table
    by_name: Mapping[str, Field]
    numbers: tuple[Number, ...]
    numbered: bool
    """Whether `ROW_NUMBER` is a field too."""
    gaps: Mapping[str, tuple[str, TextGap]]
    """The fields that mark where an expression may have misread text, each with the expression's field."""
    tidying: Mapping[str, pl.Expr]
    """For each label that is text, the expression that tidies its field. The `projections` leave that undone, since it
    is slow and seldom needed."""

    @property
    def n_columns(self) -> int:
        """The number of the caller's columns and expressions that are read. One may give several fields."""
        return len({id(each.variable) for each in self.by_name.values()})

    def projections(self) -> list[Projection]:
        """Give, for each partition, the caller's query and the expressions that turn its columns into these fields.

        An expression that works row by row is left out of the query, and is run on each batch. Any other may need
        all the rows, so the query computes it.
        """
        selected: dict[str, pl.Expr] = {}
        sources: dict[str, pl.Expr] = {}
        for name, field in self.by_name.items():
            expr = field.variable.expr
            if expr.meta.is_column():
                selected[field.variable.name] = sources[name] = expr
            elif of_named_columns(expr):
                selected |= {root: col(root) for root in expr.meta.root_names()}
                sources[name] = expr
            else:
                selected[name] = expr.alias(name)
                sources[name] = pl.col(name)
        selected |= {gap.column.name: gap.column.expr for _, gap in self.gaps.values()}

        projections = []
        for partition in range(self.table.n_parts):
            query = self.table.frame_for(partition, selected.values()).select(selected.values())
            fields = [
                as_text(sources[name]).alias(name)
                if name in self.tidying
                else field.read(sources[name], field.variable.dtypes[partition]).alias(name)
                for name, field in self.by_name.items()
            ]
            fields += [gap.misread(sources[of], partition).alias(name) for name, (of, gap) in self.gaps.items()]
            if self.numbered:
                query = self._in_fixed_order(query).with_row_index(ROW_NUMBER)
                fields.append(pl.col(ROW_NUMBER).cast(pl.Int64) + (partition << ROW_BITS))
            projections.append(Projection(query, fields))
        return projections

    def _in_fixed_order(self, query: pl.LazyFrame) -> pl.LazyFrame:
        """Make a query give its rows in one order in every pass, so that their places can tell them apart.

        One that may not is run once and kept. If it is to run on a worker, which keeps nothing, it is sorted instead.
        """
        with reading():
            if self.table.height is not None or not may_reorder(query):
                return query
            if self.table.executor is None:
                return query.collect().lazy()
            # Floating-point numbers come last, since a sum upstream may round them differently in each pass.
            schema = query.collect_schema()
            return query.sort(map(col, sorted(schema, key=lambda name: schema[name].is_float())))


class FieldList:
    """Collects the columns to read from one frame, and checks each as it is added."""

    def __init__(self, table: Table, *, shared: bool) -> None:
        """Start with no fields. `shared` says that the same expressions also run on another table."""
        self.table = table
        self._in_pieces = shared or table.n_parts > 1
        self._fields: dict[str, Field] = {}
        self._numbers: list[Number] = []
        self._numbered = False
        self._gaps: dict[str, tuple[str, TextGap]] = {}
        self._tidying: dict[str, pl.Expr] = {}

    def frozen(self) -> Fields:
        """Give the fields that have been collected."""
        return Fields(
            table=self.table,
            by_name=self._fields,
            numbers=tuple(self._numbers),
            numbered=self._numbered,
            gaps=self._gaps,
            tidying=self._tidying,
        )

    def _field(self, column: Column, read: Read) -> str:
        """Add a field, and give its name."""
        variable = self.table.resolve(column)
        if self._in_pieces:
            self.table.require_row_by_row(
                variable, "each partition or external frame", "Write such a summary into it as a number."
            )
        name = f"__mecor_field_{len(self._fields)}"
        self._fields[name] = Field(column, variable, read)
        if isinstance(column, pl.Expr) and not any(column.meta.eq(gap.variable.expr) for _, gap in self._gaps.values()):
            self._gaps |= {f"{name}_gap_{j}": (name, gap) for j, gap in enumerate(text_gaps(self.table, variable))}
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
        self._numbers.append(number)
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
            self._tidying[field] = read(pl.col(field), pl.String()).alias(field)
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
        self._numbered = True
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
