"""Find the file that made a query fail, which Polars' own errors don't name."""

import glob
import os
import re

import polars as pl

_SOURCE = re.compile(rb"\x81\xa5inner(?:[\xa0-\xbf]|\xd9.|\xda..)([^\0]+?)(?=\x81\xa5inner|\xb1unified_scan)", re.S)
"""A path in a serialised query. The printed plan won't do, since Polars has to open the files to print it."""


def faulty_file(query: pl.LazyFrame) -> str | None:
    """Name the only file that a failed query scans, or else the first of its local Parquet files that is broken."""
    try:
        sources = [path.decode(errors="replace") for path in _SOURCE.findall(query.serialize())]
    except pl.exceptions.PolarsError:  # It holds Python objects.
        return None
    files = list(dict.fromkeys(file for source in sources for file in _files(source)))
    if len(files) == 1:
        return files[0]
    local = [file for file in files if file.endswith((".parquet", ".pq")) and os.path.lexists(file)]
    return next(filter(_is_broken, local), None)


def _files(source: str) -> list[str]:
    """List what a local folder or pattern stands for. Anything else stands for itself."""
    pattern = os.path.join(glob.escape(source), "**") if os.path.isdir(source) else source
    return sorted(path for path in glob.glob(pattern, recursive=True) if not os.path.isdir(path)) or [source]


def _is_broken(file: str) -> bool:
    """Say whether a Parquet file fails to be read to its end."""
    try:
        for _ in pl.scan_parquet(file, glob=False, hive_partitioning=False).collect_batches():
            pass
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        return True
    return False
