"""Columns of labels: categorical predictors, and the keys of groups, clusters and strata."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any
from unicodedata import normalize

import polars as pl

from polars_mecor.errors import MecorError, MecorWarning, SuspectDataWarning, listed
from polars_mecor.frames.query import Query
from polars_mecor.frames.source import values
from polars_mecor.studies import Column

UNKNOWN = -1
"""The code of a label that the survey didn't see."""


class Label:
    """One such column, read as a field."""

    def __init__(self, query: Query, column: Column, *, ambiguous: bool = False) -> None:
        """`ambiguous` says that only its type makes it categorical."""
        variable = query.table.resolve(column)
        self.query, self.name, self.dtype = query, variable.name, values.common_type(variable)
        if self.dtype.is_nested() or isinstance(self.dtype, pl.Object):
            raise MecorError(
                f"{self.name!r} has type {self.dtype}, which can't label rows. Use a column of text or numbers."
            )
        self._ambiguous = ambiguous and isinstance(self.dtype, pl.String)
        self.field = query.field(column, partial(values.key, common=self.dtype))

    def is_missing(self, value: Any) -> bool:
        """An Enum declares its levels, so there only blank text is missing, and 'NA' may be Namibia."""
        if not isinstance(value, str):
            return value is None
        return not value.strip() if isinstance(self.dtype, pl.Enum) else values.is_missing(value)

    def ordered(self, found: set[Any]) -> list[Any]:
        """The levels in declared order, or else sorted."""
        levels = [level for level in found if not self.is_missing(level)]
        if self._ambiguous and 2 * sum(map(values.looks_numeric, levels)) > len(levels):
            column = f"pl.col({self.name!r})"
            raise MecorError(
                f"{self.name!r} is text that holds numbers, such as {listed(sorted(levels)[:4])}, so it is ambiguous. "
                f"If it is numeric, pass {column}.str.strip_chars().cast(pl.Float64), or read the file with "
                "null_values= (and decimal_comma=True if need be). If it is categorical, pass "
                f"{column}.cast(pl.Categorical)."
            )
        declared = (
            {level: j for j, level in enumerate(self.dtype.categories)} if isinstance(self.dtype, pl.Enum) else {}
        )
        return sorted(levels, key=lambda level: (declared.get(level, len(declared)), level))

    def code(self, levels: Sequence[Any], found: set[Any]) -> str:
        """Derive each row's place among the levels, null where it is missing."""
        blanks = sorted(level for level in found if level is not None and self.is_missing(level))
        old = pl.Series(
            [*levels, *blanks, None], dtype=pl.String if values.is_text(self.dtype) else self.dtype, strict=False
        )
        new = pl.Series([*range(len(levels)), *[None] * (len(blanks) + 1)], dtype=pl.Int16)
        code = self.query.derive(pl.col(self.field).replace_strict(old, new, default=UNKNOWN, return_dtype=pl.Int16))
        spelled = [blank for blank in blanks if blank.strip()]
        label = f"{self.name} (counting the text {' and '.join(spelled)})" if spelled else self.name
        return self.query.watch(label, code, required=True, rule="code")


def look_alikes(name: str, levels: Sequence[Any]) -> Iterator[MecorWarning]:
    similar = defaultdict(list)
    for level in levels:
        similar[normalize("NFKC", level).strip().casefold() if isinstance(level, str) else level].append(level)
    if alike := [level for same in similar.values() if len(same) > 1 for level in same]:
        yield SuspectDataWarning(
            f"{name!r} has levels that differ only in case, surrounding spaces or Unicode form: {listed(alike)}. "
            f"They were kept apart. To merge them, use pl.col({name!r}).cast(pl.String).str.normalize('NFKC')"
            ".str.strip_chars().str.to_lowercase()."
        )


class Keys:
    """The distinct values of some labels, sorted and numbered."""

    def __init__(self, labels: Sequence[Label], found: pl.DataFrame, required: Sequence[Label] = ()) -> None:
        """Rows that lack a required label get no number, and count as incomplete."""
        query, typed = labels[0].query, [pl.col(label.field).cast(label.dtype) for label in labels]
        found = found.sort(typed, nulls_last=True)
        present = pl.lit(True)
        for label in required:
            blanks = (
                [each for each in found[label.field].unique() if label.is_missing(each)]
                if values.is_text(label.dtype)
                else []
            )
            present &= pl.col(label.field).is_not_null() & (
                ~pl.col(label.field).is_in(blanks).fill_null(False) if blanks else True
            )
        name, usable = query.new_name(), found.with_columns(present.alias("present"))["present"]
        query.join(
            found.with_columns(pl.when(usable).then(usable.cum_sum().cast(pl.Int64) - 1).otherwise(-2).alias(name))
        )
        code = pl.col(name).fill_null(UNKNOWN)
        names = ", ".join(label.name for label in required or labels)
        self.code = query.watch(
            names,
            query.derive(pl.when(code != -2).then(code) if required else code),
            required=bool(required),
            rule="code",
        )
        self.table = found.filter(usable).select(typed)
        """One row for each number, with the fields' names and the labels' own types."""
        self.warnings = [
            warning
            for label in required or labels
            if values.is_text(label.dtype)
            for warning in _look_alike_keys(label.name, found[label.field])
        ]


def _look_alike_keys(name: str, column: pl.Series) -> Iterator[MecorWarning]:
    distinct = column.drop_nulls().unique().sort()
    folded = distinct.str.normalize("NFKC").str.strip_chars().str.to_lowercase()
    return look_alikes(name, distinct.filter(folded.is_duplicated() & (folded != "")).to_list())
