"""Check the values that any verb reads, and count the rows that are left out.

A value that breaks a rule is an error at once. Anything that needs a count, or the whole of a column, is added up over
the batches and the partitions, and reported when the first pass ends.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from math import isnan
from operator import add, or_
from typing import TypeVar

import numpy as np

from polars_mecor.cautions import Caution
from polars_mecor.errors import (
    AssumptionWarning,
    DroppedRowsWarning,
    MecorError,
    ReadError,
    SuspectDataWarning,
    filled,
    listed,
)
from polars_mecor.frames.layout.query import QueryColumns, Watch
from polars_mecor.frames.read.extremes import Extremes
from polars_mecor.frames.read.losses import Losses, added
from polars_mecor.numerics.arrays import Array, run_starts
from polars_mecor.rows.kinds import MOST_RATING_STEPS, Scale
from polars_mecor.rows.rules import CHANCE, WEIGHT
from polars_mecor.rows.sample import CHANGED

K = TypeVar("K")
V = TypeVar("V")
MOST_DISTINCT = {"measure": 2, "truth": MOST_RATING_STEPS + 1, "digits": 12}
"""By a column's role, the most distinct values with which it may be a yes or no, a rating, or a set of grades."""


@dataclass
class Audit:
    """What one pass over some rows found. Adding the audits of two partitions gives the audit of both."""

    rows: int = 0
    """How many rows were read."""
    kept: int = 0
    """How many of them are used."""
    dropped: Counter[int] = field(default_factory=Counter)
    """For each group, how many are not used."""
    missing: Counter[tuple[int, str]] = field(default_factory=Counter)
    """For each group and required column, how many rows lack it."""
    weightless: Counter[int] = field(default_factory=Counter)
    """For each group, how many complete rows have a weight of zero."""
    faults: Counter[str] = field(default_factory=Counter)
    """For each error's message, how many of the rows that are used give cause for it."""
    doubts: Counter[str] = field(default_factory=Counter)
    """For each warning's message, how many of the rows that are used give cause for it."""
    extremes: dict[Watch, Extremes] = field(default_factory=dict)
    """For each number, the ends of its range."""
    distinct: dict[tuple[str, str], frozenset[float]] = field(default_factory=dict)
    """By the role and the label of each column that may have few values, the first few that it has shown."""
    subsets: dict[int, Array] = field(default_factory=dict)
    """By its place among the `Losses`, each subset's count of rows before and after any were dropped."""
    sums: dict[str, Array] = field(default_factory=dict)
    """For each variable that is summed, its sum and its sum of squares over the rows used. Shape (group, 2)."""

    def __add__(self, other: "Audit") -> "Audit":
        return Audit(
            rows=self.rows + other.rows,
            kept=self.kept + other.kept,
            dropped=self.dropped + other.dropped,
            missing=self.missing + other.missing,
            weightless=self.weightless + other.weightless,
            faults=self.faults + other.faults,
            doubts=self.doubts + other.doubts,
            extremes=_merged(self.extremes, other.extremes, add),
            distinct=_merged(self.distinct, other.distinct, or_),
            subsets=_merged(self.subsets, other.subsets, added),
            sums=_merged(self.sums, other.sums, added),
        )

    def usable_rows(
        self, columns: dict[str, Array], watches: Sequence[Watch], group: str | None, *, first_pass: bool
    ) -> dict[str, Array]:
        """Audit one batch, and give the rows of it that can be used. `group` names any column that numbers groups."""
        # A column's minimum is NaN if any value is. It is quicker to find than a mask, and serves again for the range.
        minima = {watch.column: columns[watch.column].min() for watch in watches if watch.required}
        gapped = [watch for watch in watches if watch.required and isnan(minima[watch.column])]
        usable = self.drop_incomplete(columns, gapped, [watch for watch in watches if watch.role == "weight"], group)
        self.check_values(usable, watches)
        if first_pass:
            self._note_extremes(usable, watches, minima if usable is columns else {})
        return usable

    def add_up(
        self, read: Mapping[str, Array], kept: Mapping[str, Array], columns: QueryColumns, losses: Sequence[Losses]
    ) -> None:
        """Add one batch to the `subsets` and the `sums`, from all its rows and those of them that are used."""
        counts = {place: each.count(read, kept) for place, each in enumerate(losses)}
        self.subsets = _merged(self.subsets, counts, added)
        group = kept[columns.group] if columns.group else None
        self.sums = _merged(self.sums, {name: _sums(kept[each], group) for name, each in columns.summed.items()}, added)

    def drop_incomplete(
        self,
        columns: dict[str, Array],
        required: Sequence[Watch],
        weights: Sequence[Watch],
        group: str | None,
        sizes: str | None = None,
    ) -> dict[str, Array]:
        """Leave out the rows that lack a required column or have a weight of zero, and count them.

        If the columns are those of a frequency table, `sizes` names the one with each line's number of rows.
        """
        unusable = np.zeros(len(next(iter(columns.values()))), bool)

        def total(marked: Array) -> int:
            """Count the marked rows."""
            return int(columns[sizes][marked].sum() if sizes else np.count_nonzero(marked))

        def count(marked: Array) -> dict[int, int]:
            """Count the marked rows in each group."""
            if group is None:
                return {0: total(marked)}
            groups, counts = np.unique(columns[group][marked], return_counts=True)
            if sizes:
                counts = np.bincount(columns[group][marked], columns[sizes][marked]).astype(int)[groups]
            return dict(zip(groups.tolist(), counts.tolist(), strict=True))

        for label, lacking in _gaps(columns, required).items():
            self.missing.update({(number, label): rows for number, rows in count(lacking).items()})
            unusable |= lacking
        for watch in weights:
            if (weightless := (columns[watch.column] == 0) & ~unusable).any():
                self.weightless.update(count(weightless))
                unusable |= weightless

        n_rows = int(columns[sizes].sum()) if sizes else len(unusable)
        self.rows += n_rows
        self.kept += n_rows - total(unusable)
        if not unusable.any():
            return columns
        self.dropped.update(count(unusable))
        usable = np.flatnonzero(~unusable)
        return {name: values.take(usable) for name, values in columns.items()}

    def check_values(self, columns: Mapping[str, Array], watches: Sequence[Watch]) -> None:
        """Check the values of complete rows, each column as its role requires."""
        for watch in watches:
            if not len(values := columns[watch.column]):
                return
            if watch.role == "fault":
                self.faults[watch.label] += int(values.sum())
            elif watch.role == "doubt":
                self.doubts[watch.label] += int(values.sum())
            elif watch.role in MOST_DISTINCT:
                self._note_distinct_values(watch, values)
            elif watch.role == "code" and (values < 0).any():
                raise ReadError(CHANGED)  # This label was not there when the levels were learned.
            elif watch.role in ("number", "weight"):
                _check_number(watch, values)

    def _note_extremes(
        self, columns: Mapping[str, Array], watches: Sequence[Watch], minima: Mapping[str, float]
    ) -> None:
        """Record each number's range, and refuse an infinity. `minima` has the least values that are already known."""
        for watch in watches:
            if watch.role in ("number", "weight"):
                found = Extremes.of(watch.label, columns[watch.column], minima.get(watch.column))
                self.extremes[watch] = self.extremes[watch] + found if watch in self.extremes else found

    def _note_distinct_values(self, watch: Watch, values: Array) -> None:
        """Record a column's values until it has shown too many. The first rows nearly always settle that."""
        key, most = (watch.role, watch.label), MOST_DISTINCT[watch.role]
        for some in (values[:4096], values[4096:]):
            seen = self.distinct.get(key, frozenset())
            if len(seen) <= most and len(ordered := np.sort(some[~np.isnan(some)])):
                self.distinct[key] = seen.union(ordered[run_starts(ordered)[: most + 1]].tolist())

    def scale(self, label: str) -> Scale:
        """Say what kind of true values a study has: a yes or no, a rating, or any number."""
        return Scale.of([float(value) for value in self.distinct.get(("truth", label), ())])

    def raise_errors(self, where: str, *, raise_on_missing: bool, matched: bool) -> None:
        """Raise an error if the whole pass leaves nothing that may be fitted.

        Args:
            where: The name of the data in messages.
            raise_on_missing: Whether the caller asked for incomplete rows to be an error.
            matched: Whether these are external rows, of which only those that match a group were read.
        """
        if not self.rows:
            hint = ", and that its by= keys are written as in the main data" if matched else ""
            raise MecorError(f"There are no rows in {where}. Check any filter or join before this call{hint}.")
        if raise_on_missing and (incomplete := self.rows - self.kept - self.weightless.total()):
            raise MecorError(
                f"{incomplete:,} of {self.rows:,} rows of {where} are incomplete. {_causes(self._by_column(), 0)} "
                "Fill or filter them, or pass missing='drop'."
            )
        if not self.kept:
            causes = _causes(self._by_column(), self.weightless.total())
            raise MecorError(
                f"There are no rows left of the {self.rows:,} in {where}. {causes} Remove or fill in such a column."
            )
        for message, count in self.faults.items():
            if count:
                raise MecorError(_with_rows(message, count))

    def cautions(self, where: str, n_groups: int) -> Iterator[Caution]:
        """Give what the caller should know of the rows. `where` is the name of the data in messages."""
        for (role, label), seen in self.distinct.items():
            if role == "measure" and len(seen) == 2:
                yield Caution.of(
                    AssumptionWarning,
                    f"{label!r} has only two values, so its error is misclassification. That is never random error, "
                    "since each value can be wrong in only one direction, and this correction overshoots. Use debias "
                    "if a subset has true values, or mle with AssumedAccuracy.",
                )
            if role == "digits" and 2 < len(seen) <= MOST_DISTINCT[role] and not any(each % 1 for each in seen):
                yield Caution.of(
                    SuspectDataWarning,
                    f"{label!r} and its substitute are text that holds numbers, so they were fitted as one slope. Its "
                    f"only values are {listed(map(int, sorted(seen)), 12)}, which may be grades. For a term for each, "
                    "use debias, with both cast to pl.Categorical or with factor() in a formula. For one slope, cast "
                    "both to numbers.",
                )
        for message, count in self.doubts.items():
            if count:
                yield Caution.of(SuspectDataWarning, _with_rows(message, count))
        if self.kept < self.rows:
            yield self._dropped_rows(where, n_groups)
        # A column may be watched twice, as a List is by its least and its greatest.
        far = (
            ends.cautions(each.label, stored=each.stored, by_design=each.rule in (WEIGHT, CHANCE))
            for each, ends in self.extremes.items()
        )
        yield from {caution.messages.item(): caution for caution in chain(*far)}.values()

    def _by_column(self) -> Counter[str]:
        """Count the rows that lack each required column, in all groups together."""
        total: Counter[str] = Counter()
        for (_, label), rows in self.missing.items():
            total[label] += rows
        return total

    def _dropped_rows(self, where: str, n_groups: int) -> Caution:
        """Report the rows that were left out: in all for the warning, and in each group for `Fit.warnings()`."""
        by_column = self._by_column()
        causes = _causes(by_column, self.weightless.total())
        overall = f"Dropped {self.rows - self.kept:,} of {self.rows:,} rows of {where}. {causes}"
        if n_groups == 1:
            return Caution.of(DroppedRowsWarning, overall)

        def words(_: int, group: int) -> str:
            own = {label: self.missing[group, label] for label in by_column}
            causes = _causes(own, self.weightless[group])
            return f"Dropped {self.dropped[group]:,} of this group's rows of {where}. {causes}"

        concerned = np.isin(np.arange(n_groups), list(self.dropped))
        return Caution.of(DroppedRowsWarning, words, concerned, topic=overall, overall=overall)


def _merged(ours: dict[K, V], theirs: dict[K, V], combine: Callable[[V, V], V]) -> dict[K, V]:
    """Join two dicts, and `combine` the values of any key that both have."""
    return ours | {key: combine(ours[key], value) if key in ours else value for key, value in theirs.items()}


def _sums(values: Array, group: Array | None) -> Array:
    """Give each group's sum and sum of squares, with shape (group, 2)."""
    with np.errstate(over="ignore"):
        powers = values.astype(float, copy=False), np.square(values, dtype=float)
        if group is None:
            return np.array([[each.sum() for each in powers]])
        return np.column_stack([np.bincount(group.astype(np.intp), each) for each in powers])


def _with_rows(message: str, count: int) -> str:
    """Put a number of rows in place of a message's `{rows}`."""
    return filled(message, "{rows}", f"{count:,} row{'s' * (count > 1)}")


def _gaps(columns: Mapping[str, Array], watches: Sequence[Watch]) -> dict[str, Array]:
    """Mark, by the name that each column has in messages, the rows that lack it."""
    gaps: dict[str, Array] = {}
    for watch in watches:
        # Two expressions can have one label, and are then counted together.
        gaps[watch.label] = np.isnan(columns[watch.column]) | gaps.get(watch.label, False)
    return gaps


def _check_number(watch: Watch, values: Array) -> None:
    """Raise an error if a weight is missing, or if a number breaks its rule."""
    if watch.role == "weight" and np.isnan(values.min()):
        raise MecorError(
            f"The weights {watch.label!r} are missing in some complete rows. Fill them in, or filter such rows out."
        )
    if watch.rule and (wrong := watch.rule.broken_by(values)).any():
        raise MecorError(f"{watch.label!r} has the value {values[wrong][0]:g}. {watch.rule.remedy}")


def _causes(missing: Mapping[str, int], weightless: int) -> str:
    """Say why rows were left out, from how many lack each column and how many have a weight of zero."""
    by_column = ", ".join(f"{label!r} in {rows:,}" for label, rows in missing.items() if rows)
    causes = [f"Missing: {by_column}."] if by_column else []
    if weightless:
        causes.append(f"A weight of zero: {weightless:,}.")
    return " ".join(causes)
