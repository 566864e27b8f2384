"""Put a category's values in order, and say what looks wrong with them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any
from unicodedata import normalize

import polars as pl

from polars_mecor.cautions import Caution
from polars_mecor.errors import MecorError, SuspectDataWarning, listed
from polars_mecor.frames.resolve.fields import Label
from polars_mecor.frames.source import values
from polars_mecor.frames.source.labels import tidy_text
from polars_mecor.studies import NthLevel

LOOK_ALIKES = "levels alike in "
"""How the topic of such a caution begins."""
MOST_NUMERIC_LEVELS = 12
"""A category with more numbers than this among its levels was probably meant as a number."""
EXACT_BELOW: dict[pl.DataType, float] = {pl.Float16(): 2.0**11, pl.Float32(): 2.0**24, pl.Float64(): 2.0**53}
"""For each floating type, the size below which it holds every whole number exactly."""


def check_not_rounded(label: Label, found: pl.Series) -> None:
    """Refuse a label that some partitions hold in a type that rounds it, since all must agree on which are equal."""
    if label.narrowest is None:
        return
    distinct = found.drop_nulls().unique()
    if (distinct.abs() >= EXACT_BELOW[label.narrowest]).any() or distinct.cast(label.narrowest).is_duplicated().any():
        raise MecorError(
            f"{label.name!r} is {label.narrowest} in some partitions and another type in others, and that type rounds "
            "its values, so they can't be matched. Store it as whole numbers or as text in all."
        )


def holds_numbers(label: Label, found: set[Any]) -> bool:
    """Say whether most of a text column's distinct values are numbers, or true and false."""
    levels = [level for level in found if not label.is_missing(level)]
    numeric = sum(values.looks_numeric(level) or level.strip().upper() in ("TRUE", "FALSE") for level in levels)
    return 2 * numeric > len(levels) or not levels


def ordered(label: Label, found: set[Any]) -> list[Any]:
    """Put a category's levels in their declared order, or else sort them. Refuse plain text that is mostly numbers."""
    levels = [level for level in found if not label.is_missing(level)]
    if label.narrowest:
        check_not_rounded(label, pl.Series(levels, dtype=label.dtype))
    if label.ambiguous and 2 * sum(map(values.looks_numeric, levels)) > len(levels):
        column, words = f"pl.col({label.name!r})", sorted(_words(levels))
        labelled = f", and also {listed(words, 4)}" if words else ""
        recoded = f".replace({words[0]!r}, None)" if words else ""
        raise MecorError(
            f"{label.name!r} is text that holds numbers, such as {listed(sorted(levels)[:4])}{labelled}, so it is "
            f"ambiguous. If it is numeric, pass {column}{recoded}.str.strip_chars().cast(pl.Float64), or read the file "
            "with null_values= (and decimal_comma=True if need be). If it is categorical, pass "
            f"{column}.cast(pl.Categorical)."
        )
    declared = {level: j for j, level in enumerate(label.dtype.categories)} if isinstance(label.dtype, pl.Enum) else {}
    return sorted(levels, key=lambda level: (declared.get(level, len(declared)), level))


def with_reference(label: Label, levels: list[Any]) -> list[Any]:
    """Move the reference level to the front, if the caller asked for one by its value or by its place."""
    if label.reference is None or not levels:
        return levels
    first = [level for level in levels if _same_level(level, label.reference)][:1]
    if isinstance(label.reference, NthLevel) and 1 <= label.reference <= len(levels):
        placed = levels[label.reference - 1]
        if first and first != [placed]:
            raise MecorError(
                f"ref={label.reference} is ambiguous for {label.name!r}: R would count to the level {placed!r}. Put "
                f"the level that you mean in quotes, as in ref='{label.reference}'."
            )
        first = [placed]
    if not first:
        raise MecorError(
            f"{label.name!r} is never {label.reference!r} in a complete row, so that can't be its reference level. "
            f"Choose from {listed(levels)}."
        )
    return [*first, *(level for level in levels if level is not first[0])]


def _same_level(level: Any, given: object) -> bool:
    """Say whether the caller's value names a level. As in R, it may do so by its text: '2' for 2.0, or 'TRUE'."""
    spellings = [str(level)]
    if isinstance(level, bool):
        spellings.append(str(level).upper())
    elif isinstance(level, float):
        spellings.append(f"{level:.15g}")
    return level == given or str(given) in spellings or tidy_text(str(given)) in spellings


def _words(levels: Sequence[Any]) -> list[str]:
    """Pick the levels that are text and don't look like numbers."""
    return [level for level in levels if isinstance(level, str) and not values.looks_numeric(level)]


def labelled_numbers(name: str, levels: Sequence[Any]) -> Iterator[Caution]:
    """Warn of a category whose levels are nearly all numbers.

    Stata's and SPSS's value labels make a category of a number, even if only one value has a label.
    """
    words = _words(levels)
    numbers = len(levels) - len(words)
    if words and numbers > max(MOST_NUMERIC_LEVELS, 3 * len(words)):
        yield Caution.of(
            SuspectDataWarning,
            f"{name!r} was fitted as a category of {len(levels)} levels, and all but {listed(words)} are numbers. If "
            f"it is a number with labelled values, use pl.col({name!r}).cast(pl.String).replace({{{words[0]!r}: ...}})"
            ".cast(pl.Float64).",
        )


def look_alikes(name: str, levels: Sequence[Any]) -> Iterator[Caution]:
    """Warn of levels that differ only in case, or only as an Enum's may, or in a letter's width or style."""
    similar = defaultdict(list)
    for level in levels:
        similar[tidy_text(normalize("NFKC", level)).casefold() if isinstance(level, str) else level].append(level)
    if alike := [level for same in similar.values() if len(same) > 1 for level in same]:
        yield Caution.of(
            SuspectDataWarning,
            f"{name!r} has levels that differ only in case, spaces or Unicode form: {listed(alike)}. "
            f"They were kept apart. To merge them, use pl.col({name!r}).cast(pl.String).str.normalize('NFKC')"
            ".str.strip_chars().str.to_lowercase().",
            topic=LOOK_ALIKES + name,
        )
