"""One pass over the rows, for the levels of categories, the distinct keys, and a summary of each spline's variable."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from operator import add
from typing import Any

import numpy as np
import polars as pl

from polars_mecor.frames.resolve.checks import MOST_TERMS
from polars_mecor.frames.resolve.fields import Expanded, Label
from polars_mecor.frames.source import values
from polars_mecor.frames.source.fetch import Fetched
from polars_mecor.frames.source.labels import missing_pattern
from polars_mecor.frames.source.running import Batches, batches
from polars_mecor.numerics.bases import Sketch

MOST_LEVELS_SOUGHT = MOST_TERMS + 50
"""The search gives up on a label with more values than this. The margin is for spellings of a missing value."""
MOST_UNMERGED_KEYS = 100_000
"""The keys of later batches are merged with those already known once they outnumber them by this many."""
COMPLETE = "complete"
"""The name of the column that marks the rows with all their required numbers."""


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """What the pass is to look for."""

    factors: Sequence[Label]
    """The categories that a complete row must have."""
    references: Sequence[Label] = ()
    """The validated categories, which a complete row may lack."""
    keys: Sequence[Sequence[Label]]
    """Sets of columns, such as those of by=, whose distinct combinations are wanted."""
    sketched: Sequence[Expanded] = ()
    """The splines, polynomials and scaled variables."""
    tidying: Mapping[str, pl.Expr] = field(default_factory=dict)
    """By field, how to tidy each label that is text."""

    @property
    def labels(self) -> list[Label]:
        """All the categories, whose levels are wanted."""
        return [*self.factors, *self.references]


@dataclass(kw_only=True)
class FoundValues:
    """What the pass found, in one partition or in all."""

    rows: int
    """How many rows were read."""
    levels: dict[str, set[Any]]
    """By field: the values in complete rows, and any that stand for a missing value."""
    keys: list[pl.DataFrame]
    """For each set of keys, its distinct values in all rows."""
    sketches: list[Sketch]
    """For each spline or the like, its variable's range, moments and histogram in all rows, complete or not."""
    untidy: set[str]
    """The fields in which tidying changed some label."""
    read: bool = True
    """Whether there was a pass at all."""


def find(fetched: Fetched, wanted: Wanted, complete: pl.Expr | None, progress: bool | None) -> FoundValues:
    """Find what is wanted in one pass, or in none if nothing is.

    `complete` says if a row has its required numbers. The pass stops early at a factor with far too many levels.
    Text is tidied here among its distinct values, and later passes tidy every row only of a field that needs it.
    """
    labels = chain(wanted.labels, *wanted.keys)
    names = dict.fromkeys([*(label.field for label in labels), *(part.number.field for part in wanted.sketched)])
    if not names:
        fetched.tidying = list(wanted.tidying.values())
        return replace(_nothing(wanted), read=False)
    columns = [pl.col(name) for name in names]
    if complete is not None:
        columns.append(complete.alias(COMPLETE))
    found, keys = _nothing(wanted), []
    work = partial(_find_in_partition, wanted=wanted)
    with closing(fetched.scan(columns, work, "Finding levels", progress)) as parts:
        for each in parts:
            keys.append(each.keys)
            found.rows += each.rows
            found.sketches = list(map(add, found.sketches, each.sketches))
            found.untidy |= each.untidy
            for name, seen in each.levels.items():
                found.levels[name] |= seen
            if _overflowed(wanted, found.levels):
                break
    found.keys = [_distinct(by_partition) for by_partition in zip(*keys, strict=True)]
    fetched.tidying = [expr for name, expr in wanted.tidying.items() if name in found.untidy or name not in names]
    return found


def _nothing(wanted: Wanted) -> FoundValues:
    """Give what is found before any row is read."""
    sketches = [Sketch.of(each.basis, np.zeros(0)) for each in wanted.sketched]
    levels: dict[str, set[Any]] = {label.field: set() for label in wanted.labels}
    return FoundValues(rows=0, levels=levels, keys=[], sketches=sketches, untidy=set())


def _overflowed(wanted: Wanted, levels: dict[str, set[Any]]) -> bool:
    """Say whether a factor has too many levels to be fitted. Text that may yet be read as a number doesn't count."""
    return any(len(levels[label.field]) > MOST_LEVELS_SOUGHT and not label.otherwise for label in wanted.factors)


def _distinct(frames: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """Merge frames that each have distinct rows into one that has."""
    return frames[0] if len(frames) == 1 else pl.concat(frames).unique()


def _find_in_partition(part: Batches, wanted: Wanted) -> FoundValues:
    """Find what is wanted in one partition, batch by batch."""
    found = _nothing(wanted)
    seen = [[pl.DataFrame(schema={label.field: label.field_type for label in each})] for each in wanted.keys]
    for batch in batches(part):
        found.rows += batch.height
        for frames in seen:
            _add_keys(batch, frames)
        more = (Sketch.of(each.basis, batch[each.number.field].to_numpy()) for each in wanted.sketched)
        found.sketches = list(map(add, found.sketches, more))
        if wanted.labels:
            found.untidy |= _add_levels(batch, wanted, found.levels)
        if _overflowed(wanted, found.levels):
            break
    for distinct in map(_distinct, seen):
        if changed := _untidy(distinct, wanted):
            distinct = distinct.with_columns(wanted.tidying[name] for name in changed).unique()
            found.untidy |= changed
        found.keys.append(distinct)
    return found


def _untidy(distinct: pl.DataFrame, wanted: Wanted) -> set[str]:
    """Name the fields in which tidying would change any of these values."""
    texts = [name for name in distinct.columns if name in wanted.tidying]
    return {name for name in texts if not distinct.select(wanted.tidying[name]).to_series().equals(distinct[name])}


def _add_keys(batch: pl.DataFrame, frames: list[pl.DataFrame]) -> None:
    """Add a batch's distinct keys to the `frames` of those seen. Merging only now and then keeps the work linear."""
    frames[:] = [*(frame for frame in frames if frame.height), batch.select(frames[0].columns).unique()]
    if sum(frame.height for frame in frames[1:]) > frames[0].height + MOST_UNMERGED_KEYS:
        frames[:] = [_distinct(frames)]


def _add_levels(batch: pl.DataFrame, wanted: Wanted, levels: dict[str, set[Any]]) -> set[str]:
    """Add to `levels` each label's values in a batch's complete rows, and any text that stands for a missing one.

    Give the fields that had to be tidied.
    """
    untidy: set[str] = set()
    complete = batch[COMPLETE]
    for label in wanted.labels:
        column = batch[label.field]
        present = column.is_not_null()
        if column.dtype == pl.String:
            distinct = column.unique().drop_nulls()
            if _untidy(distinct.to_frame(), wanted):
                untidy.add(label.field)
                batch = batch.with_columns(wanted.tidying[label.field])
                column = batch[label.field]
                distinct = column.unique().drop_nulls()
            blanks = distinct.filter(distinct.str.contains(missing_pattern(label.dtype))).to_list()
            levels[label.field].update(blanks)
            if blanks:
                present &= ~column.is_in(blanks).fill_null(False)
        if label in wanted.factors:
            complete = complete & present
    for label in wanted.labels:
        if len(levels[label.field]) <= MOST_LEVELS_SOUGHT:
            distinct = batch[label.field].filter(complete).unique().head(2 * MOST_TERMS)
            levels[label.field].update(values.as_python(distinct, label.name))
    return untidy
