"""Decide what the classes are, and which of them each level of the substitute names."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from polars_mecor.cautions import Caution
from polars_mecor.errors import MecorError, SuspectDataWarning, listed, which_is_the_yes
from polars_mecor.frames.learn.levels import look_alikes, ordered
from polars_mecor.frames.resolve.fields import Label
from polars_mecor.frames.source.labels import is_text
from polars_mecor.frames.source.values import as_python
from polars_mecor.methods.shares.counts import NO_CLASS
from polars_mecor.numerics.arrays import Array

MOST_LABEL_VALUES = 1000
"""The most values that a column of labels may have."""
MOST_NUMERIC_LABELS = 50
"""A column with more numbers than this that are not classes holds a score or a measurement."""


@dataclass(frozen=True)
class Observed:
    """A column of labels, and the values that it has in complete rows, in order."""

    label: Label
    values: list[Any]

    @classmethod
    def of(cls, label: Label, lines: pl.DataFrame) -> "Observed":
        """Find a label's values among the lines of a frequency table. Of very many, keep only enough to refuse them."""
        found = lines[label.field].drop_nulls().unique().head(MOST_LABEL_VALUES + 1)
        return cls(label, ordered(label, set(as_python(found, label.name))))

    @property
    def declared(self) -> list[Any] | None:
        """All the values that its type allows, if it is an Enum or a Boolean."""
        dtype = self.label.dtype
        if isinstance(dtype, pl.Enum):
            return [level for level in dtype.categories if not self.label.is_missing(level)]
        return [False, True] if dtype == pl.Boolean else None

    def codes(self, lines: pl.DataFrame, numbers: Sequence[int]) -> Array:
        """Replace each line's value by its number among `numbers`, and a null by `NO_CLASS`."""
        column = lines[self.label.field]
        if not self.values:
            return np.full(lines.height, NO_CLASS)
        old = pl.Series(self.values, dtype=column.dtype)
        return column.replace_strict(old, pl.Series(numbers), default=NO_CLASS, return_dtype=pl.Int64).to_numpy()


def meaning(value: Any) -> Any:
    """Read text as the number or Boolean that it spells, if it spells one. In Python, True, 1 and 1.0 are all equal."""
    if isinstance(value, str):
        text = value.strip().upper()
        text = {"TRUE": "1", "FALSE": "0"}.get(text, text)
        with suppress(ValueError):
            value = float(text)
            return int(text)
    return value


def places(values: Sequence[Any], classes: Sequence[Any]) -> list[int]:
    """Find the class that each value names, or `NO_CLASS`.

    Text matches a value of another type that it spells, since a CSV column that starts empty is read as text. It must
    match text exactly, as codes such as 250.0 and 250.00 may differ, unless no value does.
    """
    exact = {each: j for j, each in enumerate(classes)}
    texts = {meaning(each): j for j, each in enumerate(classes) if isinstance(each, str)}
    others = {form: j for j, each in enumerate(classes) if not isinstance(each, str) for form in (each, str(each))}
    if exact.keys().isdisjoint(values):
        others = texts | others

    def place(value: Any) -> int:
        if isinstance(value, str):
            return exact.get(value, others.get(value, others.get(meaning(value), NO_CLASS)))
        return exact.get(value, texts.get(value, texts.get(str(value), NO_CLASS)))

    return list(map(place, values))


def classes_of(truth: Observed, substitute: Observed) -> list[Any]:
    """List the classes in order.

    An Enum or a Boolean declares them. Otherwise they are the true values that were found and, if the substitute uses
    any of those, all its other levels too, since a rare class may have no validated member.
    """
    if truth.declared is not None:
        return truth.declared
    named = places(substitute.values, truth.values)
    others = [value for value, place in zip(substitute.values, named, strict=True) if place == NO_CLASS]
    if truth.values and len(others) == len(named):
        return truth.values
    classes = [*truth.values, *others]
    order = substitute.declared if isinstance(substitute.label.dtype, pl.Enum) else None
    ranks = places(classes, order or [])
    mixed = len({isinstance(each, str) for each in classes}) > 1

    def key(pair: tuple[int, Any]) -> tuple[Any, ...]:
        rank, value = pair[0], meaning(pair[1]) if mixed else pair[1]
        return rank == NO_CLASS, rank, isinstance(value, str), value

    return [value for _, value in sorted(zip(ranks, classes, strict=True), key=key)]


def named_classes(substitute: Observed, classes: Sequence[Any]) -> list[int]:
    """Find the class that each level of the substitute names, or `NO_CLASS`.

    A column with numbers that are not classes is a score, and names none: its 1 does not mean True.
    """
    named = places(substitute.values, classes)
    others = [value for value, place in zip(substitute.values, named, strict=True) if place == NO_CLASS]
    is_score = any(isinstance(meaning(value), Real | Decimal) for value in others)
    return [NO_CLASS] * len(named) if is_score else named


def check_few(truth: Observed, substitute: Observed) -> None:
    """Refuse a true value that is a measurement, and a substitute that is a score or has very many values."""
    fractions = [each for each in _numbers(truth.label, truth.values) if each % 1]
    if len(truth.values) > MOST_LABEL_VALUES or len(fractions) > MOST_NUMERIC_LABELS:
        raise MecorError(
            f"{truth.label.name!r} has too many different values to be classes. For the mean of a measurement, use "
            "debias. For shares, merge its values into fewer classes."
        )
    named = places(substitute.values, truth.declared or truth.values)
    others = [value for value, place in zip(substitute.values, named, strict=True) if place == NO_CLASS]
    if len(substitute.values) > MOST_LABEL_VALUES or len(_numbers(substitute.label, others)) > MOST_NUMERIC_LABELS:
        column = f"pl.col({substitute.label.name!r})"
        raise MecorError(
            f"{substitute.label.name!r} has too many different values for each to have validated rows. If it is a "
            f"score, bin it, as in {column}.bin_intervals([0.1, 0.5, 0.9], labels=['a', 'b', 'c', 'd']). If it is free "
            f"text, map it to the classes with {column}.replace_strict. If its numbers are codes of classes, cast it "
            "to pl.String and then to pl.Categorical."
        )


def _numbers(label: Label, values: Sequence[Any]) -> list[float]:
    """Pick the values that are numbers, or plain text that spells one. An Enum or a Categorical has none."""
    if not (label.dtype.is_numeric() or label.dtype == pl.String):
        return []
    return [float(each) for each in map(meaning, values) if not isinstance(each, str)]


def spelling_cautions(truth: Observed, substitute: Observed) -> Iterator[Caution]:
    """Warn of levels that look alike, within either column or between the two."""
    own = [*look_alikes(truth.label.name, truth.values), *look_alikes(substitute.label.name, substitute.values)]
    yield from own
    both = list(dict.fromkeys([*truth.values, *substitute.values]))
    if not own and is_text(truth.label.dtype) and any(look_alikes("", both)):
        yield Caution.of(
            SuspectDataWarning,
            f"{substitute.label.name!r} and {truth.label.name!r} spell some classes differently, in case, surrounding "
            "spaces or Unicode form. They were kept apart. Spell them alike, as with .str.strip_chars()"
            ".str.to_lowercase().",
        )


def no_and_yes(column: Observed) -> list[Any]:
    """List the two classes of a yes or no, with the yes last, in the column's own words for 0 and 1."""
    if not all(meaning(value) in (0, 1) for value in column.values):
        raise MecorError(
            f"{column.label.name!r} has the values {listed(column.values, 4)}. AssumedAccuracy needs a yes or no: 0 or "
            f"1, or a Boolean. Say {which_is_the_yes(column.label.name, column.values)}."
        )
    own = column.declared or column.values
    return sorted(own, key=meaning) if len(own) == 2 and set(map(meaning, own)) == {0, 1} else [0, 1]


def external_classes(truth: Observed, substitutes: Sequence[Observed]) -> list[Any]:
    """List the classes of a labelled set. Refuse a class that it lacks, whether declared or given as a label."""
    if all(meaning(value) in (0, 1) for column in (truth, *substitutes) for value in column.values):
        return no_and_yes(truth)
    for substitute in substitutes:
        check_few(truth, substitute)
    classes, name = truth.declared or truth.values, substitutes[0].label.name
    named = list(dict.fromkeys([*classes, *(value for each in substitutes for value in each.values)]))
    if lacking := [each for each, place in zip(named, places(named, truth.values), strict=True) if place == NO_CLASS]:
        raise MecorError(
            f"The external data have no row in which {truth.label.name!r} is {listed(lacking, 4)}, so it is unknown "
            "how such rows are labelled. Label some of each class, or leave it out of any Enum. If it is a label and "
            f"no class, such as 'unsure', replace it by any one class in both frames, with pl.col({name!r}).replace."
        )
    if len(classes) < 2:
        raise MecorError(f"{truth.label.name!r} has one class in the external data. Label rows of the others too.")
    return classes
