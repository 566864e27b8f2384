"""A pass that finds the levels and keys, made only when a model has any."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import polars as pl

from polars_mecor.frames.labels import Label
from polars_mecor.frames.query import Query
from polars_mecor.frames.source import values
from polars_mecor.frames.source.running import batches, collected, results
from polars_mecor.progress import bar

MOST_TERMS = 500


@dataclass
class Survey:
    rows: int | None
    """None if there was no pass."""
    levels: dict[str, set[Any]]
    """By field: the values in complete rows, and any that stand for a missing value."""
    keys: list[pl.DataFrame]
    """For each set of keys, its distinct values in all rows."""

    @property
    def overflowed(self) -> bool:
        return any(len(found) > MOST_TERMS + 50 for found in self.levels.values())


def survey(query: Query, factors: Sequence[Label], keys: Sequence[Sequence[Label]], progress: bool | None) -> Survey:
    """It stops early at a factor with far too many levels."""
    fields = [[label.field for label in labels] for labels in keys]
    total = Survey(None, {factor.field: set() for factor in factors}, [])
    if not factors and not keys:
        return total
    columns = {name: pl.col(name) for name in [*total.levels, *(name for names in fields for name in names)]}
    if factors:
        needed = [pl.col(watch.column).is_not_nan() for watch in query.watches if watch.required]
        needed += [pl.col(watch.column).ne_missing(0) for watch in query.watches if watch.rule == "weight"]
        columns["complete"] = pl.all_horizontal(needed or [True]).fill_null(False)
    declared = {factor.field for factor in factors if isinstance(factor.dtype, pl.Enum)}
    frames, table = query.frames(columns), query.table
    small = table.eager is not None and (not factors or table.eager.height < 2_000_000)
    tasks = (
        partial(_survey, collected(frame) if small else frame, list(total.levels), declared, fields) for frame in frames
    )
    parts = []
    with bar(progress if len(frames) > 1 else False, "Finding levels", "partitions", len(frames)) as advance:
        for part in results(tasks, table.executor):
            parts.append(part)
            for name, found in part.levels.items():
                total.levels[name] |= found
            if total.overflowed:
                return total
            advance(1)
    total.rows = sum(part.rows or 0 for part in parts)
    total.keys = [_distinct([part.keys[j] for part in parts]) for j in range(len(keys))]
    return total


def _distinct(frames: list[pl.DataFrame]) -> pl.DataFrame:
    return frames[0] if len(frames) == 1 else pl.concat(frames).unique()


def _survey(
    frame: pl.DataFrame | pl.LazyFrame, factors: list[str], declared: set[str], keys: list[list[str]]
) -> Survey:
    found, rows = Survey(0, {name: set() for name in factors}, []), 0
    seen: list[list[pl.DataFrame]] = [[] for _ in keys]
    for batch in batches(frame):
        rows += batch.height
        for names, frames in zip(keys, seen, strict=True):
            frames.append(batch.select(names).unique())
            if sum(each.height for each in frames[1:]) > frames[0].height + 100_000:
                frames[:] = [_distinct(frames)]
        complete = batch["complete"] if factors else None
        for name in factors:
            assert complete is not None
            distinct = batch[name].unique().drop_nulls()
            complete &= batch[name].is_not_null()
            if distinct.dtype == pl.String:
                spellings = [""] if name in declared else values.MISSING
                blanks = distinct.filter(distinct.str.strip_chars().str.to_uppercase().is_in(spellings)).to_list()
                found.levels[name].update(blanks)
                complete &= ~batch[name].is_in(blanks).fill_null(False)
        for name in factors:
            assert complete is not None
            found.levels[name].update(batch[name].filter(complete).unique().head(2 * MOST_TERMS))
        if found.overflowed:
            break
    empty = pl.DataFrame(schema=frame.collect_schema()) if not rows else None
    found.rows = rows
    found.keys = [
        _distinct(frames) if empty is None else empty.select(names) for names, frames in zip(keys, seen, strict=True)
    ]
    return found
