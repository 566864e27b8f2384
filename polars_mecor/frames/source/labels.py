"""When two texts are the same label, and when one is missing: for levels, keys, classes and comparisons alike.

Stray spaces and Unicode forms make no new label, since nobody can see them. Case does, as it must for genotypes, so
labels that differ only in case are kept apart, and warned of. An Enum declares its labels, which stay exact.
"""

import re
from collections.abc import Iterable
from string import ascii_uppercase
from unicodedata import normalize

import polars as pl

MISSING_MARKS = (
    *("#N/A", "#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#SPILL!", "#CALC!"),
    *(".", "._", *(f".{letter}" for letter in ascii_uppercase)),
)
"""What Excel, SPSS, Stata and SAS write for a missing value, in capitals. Unlike NA, none is a word."""
MISSING = ("", "NA", "N/A", "<NA>", "NAN", "NULL", *MISSING_MARKS)
"""How files spell a missing value, in any case and with any surrounding space."""
_SPACE = r"[\s\u200b\ufeff]"
"""Any space, or one of the two that have no width."""
_PLAIN = r"^[!-~]+( [!-~]+)*$"
"""ASCII words with one space between them, which need no tidying."""


def is_text(dtype: pl.DataType) -> bool:
    return isinstance(dtype, pl.String | pl.Categorical | pl.Enum)


def as_text(expr: pl.Expr) -> pl.Expr:
    """Give any kind of text as a String. Polars skips a cast of an Enum's `fill_null`, which it takes for a String."""
    return expr.cast(pl.String) if expr.meta.is_column() else pl.concat_str(expr)


def tidy(expr: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """Read a column of labels as text in Unicode's composed form, with one space between words and none around them."""
    text = as_text(expr)
    if isinstance(dtype, pl.Enum):
        return text
    tidied = text.str.replace_all(f"{_SPACE}+", " ").str.strip_chars().str.normalize("NFC")
    return pl.when(text.str.contains(_PLAIN)).then(text).otherwise(tidied)


def tidy_text(text: str) -> str:
    """Do to one label what `tidy` does to a column."""
    return normalize("NFC", re.sub(f"{_SPACE}+", " ", text).strip())


def pattern_of(texts: Iterable[str], *, any_case: bool = True) -> str:
    """Write a pattern that matches any of these labels, with any stray spaces, composed or not."""
    forms = dict.fromkeys(normalize(form, tidy_text(text)) for text in texts for form in ("NFC", "NFD"))
    spaced = (f"{_SPACE}+".join(map(pl.escape_regex, form.split(" "))) for form in forms)
    return "(?i)" * any_case + f"^{_SPACE}*({'|'.join(spaced)}){_SPACE}*$"


MISSING_PATTERN = pattern_of(MISSING)
"""Matches those spellings. Polars does that in under half the time that it takes to trim text and look it up."""


def missing_pattern(dtype: pl.DataType | None) -> str:
    """Give the pattern of a missing label in a column's type. An Enum declares its levels, so its NA may be Namibia."""
    return r"^\s*$" if isinstance(dtype, pl.Enum) else MISSING_PATTERN


def is_missing(label: object, dtype: pl.DataType | None = None) -> bool:
    """Say whether one label stands for a missing value."""
    return re.match(missing_pattern(dtype), label) is not None if isinstance(label, str) else label is None


def spells_missing(expr: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """Mark the text in a column that stands for a missing value."""
    return as_text(expr).str.contains(missing_pattern(dtype))
