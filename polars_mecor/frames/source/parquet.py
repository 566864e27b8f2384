"""Scan each file of a Parquet data set alone, with the columns that `pl.scan_parquet` gives it among the others.

A Delta, Iceberg or Hudi table is refused, since only its log says which of its files count.
"""

import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import PurePosixPath
from typing import Any, TypeAlias
from urllib.parse import unquote

import polars as pl

from polars_mecor.errors import MecorError, listed
from polars_mecor.frames.source.running import reading

Lister: TypeAlias = Callable[[str], dict[str, bool]]
"""Gives all that lies under a folder, by its path from there, and whether each is a file that holds anything.

The path of a folder ends in a slash.
"""

TABLE_FORMATS = {
    "_delta_log": ("a Delta", r"_delta_log(/|$)", "pl.scan_delta(...)"),
    "metadata": ("an Iceberg", r"metadata/([^/]*\.metadata\.json(\.gz)?|version-hint\.text)$", "pl.scan_iceberg(...)"),
    ".hoodie": ("a Hudi", r"\.hoodie(/|$)", "a snapshot of it that a Hudi reader gives"),
}
"""By the folder of its log: a format's name, the pattern of a path that shows it, and what to pass instead."""


def _data_files(location: str, storage_options: Mapping[str, Any] | None) -> tuple[str, list[str]]:
    """List a location's data files, as the start that their paths share and the rest of each."""
    import pyarrow as pa
    from pyarrow import fs

    scheme = location[: location.index("://") + 3] if "://" in location else ""
    remote = scheme not in ("", "file://")
    lister: Lister
    try:
        if remote and storage_options is not None:
            root = path = location.rstrip("/")
            if "*" in path:
                raise FileNotFoundError("it has a *")
            lister = partial(_listed_by_polars, storage_options)
            if scheme.startswith("http") or (not (entries := lister(path)) and PurePosixPath(path).suffix):
                return root, [""]
        else:
            system, path = fs.FileSystem.from_uri(location) if scheme else (fs.LocalFileSystem(), _absolute(location))
            root, lister = (scheme + path, partial(_listed_by_arrow, system)) if remote else (path, _listed_here)
            if system.get_file_info(path).is_file:
                return root, [""]
            entries = lister(path)
    except (OSError, pa.ArrowException, pl.exceptions.PolarsError) as error:
        access = " Check storage_options= too." if remote else ""
        raise MecorError(
            f"Can't list {location!r} as Parquet: {error}. Give a folder, not a pattern.{access} For a Delta or "
            "Iceberg table, pass pl.scan_delta(...) or pl.scan_iceberg(...) as the data."
        ) from error
    _check_plain(location, [*entries, *_logs_above(path, lister)])
    # An empty file may only mark a folder, but one that is named as Parquet was cut short.
    names = (name for name, filled in entries.items() if filled or name.endswith(".parquet"))
    files = sorted(filter(_is_data, names))
    if not files:
        raise MecorError(f"There are no Parquet files in {location!r}. Check the path.")
    root = root.rstrip("/") + "/"
    if broken := [root + file for file in files if not remote and not os.path.exists(root + file)]:
        raise MecorError(f"The link {listed(broken)} leads to no file, so rows would be lost. Fetch it, or remove it.")
    return root, files


def _is_data(file: str) -> bool:
    """Say whether a file is data. As in `pyarrow.dataset`, it is not if its name or a folder's starts with . or _.

    Spark and Dask keep checksums, summaries and uncommitted output under such names. A Hive folder such as `_year=1/`
    and a file such as `_a.parquet` are none of those, and leaving them out would lose rows in silence.
    """
    *folders, name = file.split("/")
    hidden = any(folder.startswith(".") or (folder.startswith("_") and "=" not in folder) for folder in folders)
    return not (hidden or name.startswith(".") or (name.startswith("_") and not name.endswith(".parquet")))


def _absolute(path: str) -> str:
    """Write a local path in full, with forward slashes."""
    return os.path.abspath(os.path.expanduser(path)).replace(os.sep, "/")


def _listed_here(folder: str) -> dict[str, bool]:
    """List a local folder. A broken link, which Arrow would leave out, counts as a file, so that it can be reported."""
    found: dict[str, bool] = {}
    with os.scandir(folder or "/") as entries:
        for entry in entries:
            if entry.is_dir():
                found[f"{entry.name}/"] = False
                found |= {f"{entry.name}/{name}": filled for name, filled in _listed_here(entry.path).items()}
            else:
                found[entry.name] = not entry.is_file() or entry.stat().st_size > 0
    return found


def _listed_by_arrow(system: Any, folder: str) -> dict[str, bool]:
    """List a folder of one of Arrow's file systems."""
    from pyarrow import fs

    entries = system.get_file_info(fs.FileSelector(folder, recursive=True))
    return {each.path[len(folder) :].lstrip("/") + "/" * (not each.is_file): bool(each.size) for each in entries}


def _listed_by_polars(storage_options: Mapping[str, Any], folder: str) -> dict[str, bool]:
    """List a remote folder with Polars' own client, which alone knows what its options mean. It skips empty files."""
    from polars.io._expand_paths import _expand_paths  # Polars has no public way to list files.

    paths = _expand_paths(f"{folder}/**/*", storage_options=dict(storage_options)).collect().to_series()
    return {path[len(folder) :].lstrip("/"): True for path in paths}


def _logs_above(folder: str, lister: Lister) -> Iterator[str]:
    """List the logs in the folders above this one, which may be one partition of a table."""
    parts = folder.rstrip("/").split("/")
    for depth in range(3 if "://" in folder else 1, len(parts)):
        # Iceberg's log has a common name, so it counts only beside the folder in which Iceberg keeps its data.
        for log in (each for each in TABLE_FORMATS if each != "metadata" or parts[depth] == "data"):
            with suppress(OSError, pl.exceptions.PolarsError):  # It isn't there, or may not be listed.
                yield from (f"{log}/{name}" for name in lister("/".join([*parts[:depth], log])))


def _check_plain(location: str, paths: list[str]) -> None:
    """Refuse a location if any of these paths is in the log of a table."""
    for name, pattern, remedy in TABLE_FORMATS.values():
        if any(map(re.compile(f"(^|/){pattern}").search, paths)):
            raise MecorError(
                f"{location!r} has files of {name} table. Those include rows that were since deleted or replaced, and "
                f"only its log says which. Pass {remedy} as the data, or give Partitions a filter of it for each part."
            )


def scans(location: str, storage_options: Mapping[str, Any] | None) -> list[pl.LazyFrame]:
    """Scan each Parquet file at a location. Only the folders within the location are Hive keys."""
    root, files = _data_files(location, storage_options)
    scan = partial(
        pl.scan_parquet, glob=False, storage_options=None if storage_options is None else dict(storage_options)
    )
    if not (keys := _keys(files[0])):
        return [scan(root + file, hive_partitioning=False) for file in files]
    # Take the keys' types from all the paths, since one alone can't tell that "7" is among "7a" and "7b".
    together = scan([root + file for file in files], hive_partitioning=True)
    with reading(together):
        schema = together.collect_schema()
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
