"""Scan each file of a Parquet data set alone, with the columns that `pl.scan_parquet` gives it among the others."""

from collections.abc import Mapping
from functools import partial
from typing import Any
from urllib.parse import unquote

import polars as pl

from polars_mecor.errors import MecorError
from polars_mecor.frames.source.listing import data_files
from polars_mecor.frames.source.running import reading


def scans(location: str, storage_options: Mapping[str, Any] | None) -> list[pl.LazyFrame]:
    """Scan each Parquet file at a location. Only the folders within the location are Hive keys."""
    root, files = data_files(location, storage_options)
    scan = partial(
        pl.scan_parquet, glob=False, storage_options=None if storage_options is None else dict(storage_options)
    )
    if not (keys := _keys(files[0])):
        return [scan(root + file, hive_partitioning=False) for file in files]
    # Take the keys' types from all the paths, since one alone can't tell that "7" is among "7a" and "7b".
    with reading():
        schema = scan([root + file for file in files], hive_partitioning=True).collect_schema()
    types = {name: schema[name] for name in keys}
    if "=" not in root:
        return [scan(root + file, hive_partitioning=True, hive_schema=types) for file in files]
    # Given one file, Polars would take keys from the folders above the location too.
    return [scan(root + file, hive_partitioning=False).with_columns(**_values(file, types)) for file in files]


def _keys(file: str) -> dict[str, str]:
    """Read the Hive keys from the folders of a path, as `site=north/` gives {"site": "north"}."""
    return dict(folder.split("=") for folder in file.split("/")[:-1] if folder.count("=") == 1)


def _values(file: str, types: Mapping[str, pl.DataType]) -> dict[str, pl.Expr]:
    """Give a constant column for each of a file's Hive keys, in the types that all the files share."""
    keys = _keys(file)
    if keys.keys() != types.keys():
        raise MecorError(f"{file!r} is not in folders with the same keys as the other files. Move or remove it.")
    return {name: _value(unquote(keys[name]), dtype) for name, dtype in types.items()}


def _value(text: str, dtype: pl.DataType) -> pl.Expr:
    """Read one Hive key's text as a constant of its type."""
    if text in ("", "__HIVE_DEFAULT_PARTITION__"):
        return pl.lit(None, dtype)
    if isinstance(dtype, pl.Date | pl.Datetime | pl.Time):
        return pl.lit(text).str.strptime(dtype)
    return pl.lit(text.lower() == "true") if isinstance(dtype, pl.Boolean) else pl.lit(text).cast(dtype)
