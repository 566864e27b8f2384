"""Guess why a column is not there: it is misspelt, or its file was read the wrong way."""

import difflib
import re
from collections.abc import Sequence
from contextlib import suppress

import polars as pl

from polars_mecor.errors import listed

SEPARATORS = ";\t|, "
MOST_TITLE_ROWS = 30
"""How many rows are searched for a header that was read as values."""
NUMBER_AS_NAME = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?(_duplicated_\d+)?")
"""The name that a column gets when its first number is taken for a header."""
BLANK_AS_NAME = re.compile(r"|_duplicated_\d+|Unnamed: \d+|__UNNAMED__\d+")
"""The names that Polars and pandas give to a column whose header is blank."""
ENCODING = "Read the file with pl.read_csv(..., encoding=), such as 'utf-16' or 'windows-1252', or save it as UTF-8."
TITLE = "If the file has a title above its header, read it with skip_rows=."


def why_absent(name: str, names: Sequence[str], eager: pl.DataFrame | None) -> str:
    """Guess why `name` is not among a table's `names`, and say what to do. `eager` has its rows, if in memory."""
    if hint := _misread_file(name, names, eager):
        return hint
    folded = {each.strip(" \ufeff\"'").casefold(): each for each in names}
    if nearest := difflib.get_close_matches(name.casefold(), folded, n=1):
        return f"Did you mean {folded[nearest[0]]!r}?"
    if len(names) == 1:
        return f"Its only column is {names[0][:60]!r}: read the file with the right separator=. {TITLE}"
    shown = f"The columns are {listed((each[:60] for each in names), 12)}."
    if 2 * sum(bool(NUMBER_AS_NAME.fullmatch(each)) for each in names) > len(names):
        return f"{shown} If the file has no header, read it with has_header=False and new_columns=."
    if any(BLANK_AS_NAME.fullmatch(each) for each in names[1:]):
        return f"{shown} {TITLE}"
    return shown


def _misread_file(name: str, names: Sequence[str], eager: pl.DataFrame | None) -> str | None:
    """Look for a sure sign of the wrong encoding, line ending, header row or separator, and give its remedy."""
    if any("\0" in each for each in names):
        return "The names are garbled, as those of a UTF-16 file are. Read it with pl.read_csv(..., encoding='utf-16')."
    if any(re.search(r"\r[^\n]", each) for each in names):
        return r"The file's lines end as on an old Mac. Read it with eol_char='\r'."
    if garbled := [each for each in names if _garbles(each, name)]:
        return f"There is {garbled[0]!r}, so the file was read in the wrong encoding. {ENCODING}"
    if names and (declared := re.fullmatch(r"sep=(.?)", names[0])):
        return f"The file starts with a line for Excel. Read it with skip_rows=1, separator={declared[1] or ','!r}."
    if (row := _header_row(name, eager)) is not None:
        return (
            f"That name is in row {row + 1} of the values, so the file may have a title above its header. Read it "
            f"with skip_rows={row + 1}, and with has_header=True."
        )
    if len(names) == 1:
        (only,) = names
        for separator in SEPARATORS:
            if separator in only and name in (part.strip("\"' ") for part in only.split(separator)):
                return f"Its only column is {only[:60]!r}: read the file with separator={separator!r}."
    return None


def _garbles(found: str, name: str) -> bool:
    """Say whether `name` would turn into `found` if its file were read in the wrong encoding."""
    spellings = {"ï»¿" + name}
    for written, read in (("utf-8", "latin-1"), ("utf-8", "windows-1252"), ("windows-1252", "utf-8")):
        with suppress(UnicodeError):
            spellings.add(name.encode(written).decode(read, "replace"))
    return found in spellings - {name}


def _header_row(name: str, eager: pl.DataFrame | None) -> int | None:
    """Find a row near the top that has `name` as a value. If a header was read as values, every column is text."""
    if eager is None or any(
        dtype != pl.String and column.count() for column, dtype in zip(eager, eager.dtypes, strict=True)
    ):
        return None
    for number, row in enumerate(eager.head(MOST_TITLE_ROWS).iter_rows()):
        if any(name in (part.strip('" ') for part in re.split(r"[;\t|,]", cell)) for cell in row if cell):
            return number
    return None


def why_unreadable(detail: str) -> str:
    """Guess from Polars' message why a file can't be read, and say what to do."""
    if re.search("utf-?8", detail, re.IGNORECASE):
        return f"A text file may be in another encoding. {ENCODING}"
    if "more fields than" in detail:
        return f"A row has more fields than the header: check separator=. {TITLE}"
    return "Check the files and the query."
