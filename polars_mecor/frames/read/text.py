"""Refuse text where there should be numbers, with the remedy that suits it."""

import re
from collections.abc import Sequence
from typing import NoReturn

import polars as pl

from polars_mecor.errors import MecorError, listed, which_is_the_yes
from polars_mecor.frames.layout.query import QueryColumns
from polars_mecor.frames.source.values import looks_numeric

DECIMAL_COMMA = re.compile(r"\s*-?\d*,\d+(e[-+]?\d+)?\s*", re.IGNORECASE)


def check_readable(batch: pl.DataFrame, columns: QueryColumns) -> None:
    """Raise an error if any numeric column of a batch held text that is not a number."""
    for name, label in columns.unreadable.items():
        if not batch[name].count():
            continue
        texts = batch[name].drop_nulls().unique(maintain_order=True).head(100).to_list()
        own = [watch.column for watch in columns.watches if watch.label == label and watch.role != "code"]
        has_numbers = any(batch[each].cast(pl.Float64).is_not_nan().any() for each in own)
        refuse_text(label, texts if has_numbers else sorted(texts), has_numbers=has_numbers)


def refuse_text(label: str, texts: Sequence[str], *, has_numbers: bool) -> NoReturn:
    """Refuse a column of numbers that has these texts. `has_numbers` says if any of its other values is a number."""
    remedy = _remedy(label, texts, has_numbers=has_numbers)
    raise MecorError(f"{label!r} should hold numbers, and has the text {listed(texts, 4)}. {remedy}")


def _remedy(label: str, texts: Sequence[str], *, has_numbers: bool) -> str:
    """Guess why a column has these texts, and say what to do."""
    column = f"pl.col({label!r})"
    if label in texts:
        return "That is its own name, so a header is repeated among the rows. Filter such rows out."
    if all(map(DECIMAL_COMMA.fullmatch, texts)):
        return (
            "For decimal commas, read the file with decimal_comma=True. If the commas mark thousands, use "
            f"{column}.str.replace_all(',', '')."
        )
    if any(map(looks_numeric, texts)):
        return f"Remove any unit or mark of thousands, and use a decimal point, with {column}.str.replace_all."
    if all(text.strip().startswith(("<", ">", "≤", "≥")) for text in texts):
        return "That is a limit of detection. Choose a number for such values, or set them to null."
    if has_numbers:
        return f"Recode such values, or set them to null, as in {column}.replace({texts[0]!r}, None)."
    written = label if label.isidentifier() else f"`{label}`"
    return (
        f"For a yes or no, say {which_is_the_yes(label, texts)}. A formula takes the same test, inside I({written} == "
        f"...). For a scale, give each its number with {column}.replace_strict. "
        "For the share of each category, use shares. In a regression, a category can be error-prone only as a "
        "predictor in debias; as an outcome, fit each level as a yes or no."
    )
