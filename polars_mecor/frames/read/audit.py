"""Check each batch's values, and count the rows that are left out."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.scan.sample import CHANGED
from polars_mecor.errors import AssumptionWarning, DroppedRowsWarning, MecorError, MecorWarning, SuspectDataWarning
from polars_mecor.frames.layout.query import Watch

ZERO_OR_ONE = {
    "binary": "family='binomial' needs an outcome of 0 or 1, or a Boolean. Recode it, as in pl.col(...) == 2.",
    "event": "Survival's event must be 1, or 0 for censoring, or a Boolean. Recode it, as in pl.col(...) == 2.",
    "arm": "differential= needs an exposure with two levels: 0 and 1, Boolean or text. Recode it.",
    "recorded": "AssumedAccuracy needs a yes or no: 0 or 1, or a Boolean. Recode it, as in pl.col(...) == 2.",
}
UP_TO_ONE = {
    "share": "The substitute for a yes or no must be 0, 1 or a probability between them. Recode it.",
    "chance": "A chance must be above 0 and at most 1. Is it a weight or a percentage? Rows that had no chance of "
    "being validated can't be corrected: filter them out.",
}
NOT_NEGATIVE = {
    "count": "family='poisson' needs counts, which can't be negative. Set any missing-value code to null.",
    "time": "A time of follow-up can't be negative. Correct it, or filter such rows out.",
    "variance": "An error variance can't be negative. Correct it, or set it to null.",
    "weight": "Weights can't be negative. Correct them, or filter such rows out.",
}
MISSING_CODES = (-9999, -999, -99, 999, 9999)


@dataclass
class Audit:
    """What one pass found. Audits of parts add."""

    rows: int = 0
    kept: int = 0
    weightless: int = 0
    missing: Counter[str] = field(default_factory=Counter)
    dropped: Counter[int] = field(default_factory=Counter)
    """By group."""
    codes: Counter[tuple[str, float]] = field(default_factory=Counter)
    """How often a column's most extreme value was a common code for a missing one."""
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The range of its other values."""
    faults: Counter[str] = field(default_factory=Counter)
    """By message, the rows that are an error."""
    distinct: dict[str, frozenset[float]] = field(default_factory=dict)
    """For each measure with random error, its values, until it has shown more than two."""

    def __add__(self, other: "Audit") -> "Audit":
        total = Audit(
            rows=self.rows + other.rows,
            kept=self.kept + other.kept,
            weightless=self.weightless + other.weightless,
            missing=self.missing + other.missing,
            dropped=self.dropped + other.dropped,
            codes=self.codes + other.codes,
            ranges=dict(self.ranges),
            faults=self.faults + other.faults,
            distinct=self.distinct | {a: b | self.distinct.get(a, b) for a, b in other.distinct.items()},
        )
        for label, limits in other.ranges.items():
            total._widen(label, *limits)
        return total

    def _widen(self, label: str, low: float, high: float) -> None:
        known = self.ranges.get(label, (low, high))
        self.ranges[label] = min(low, known[0]), max(high, known[1])

    def complete(
        self, columns: Mapping[str, Array], watches: Sequence[Watch], group: str | None, first_pass: bool
    ) -> Mapping[str, Array]:
        """The rows of a batch that can be used."""
        size = len(next(iter(columns.values())))
        lows = {watch.column: columns[watch.column].min() for watch in watches if watch.required}
        gaps: dict[str, Array] = {}
        for watch in watches:
            if watch.required and np.isnan(lows[watch.column]):
                # Two expressions can have one name.
                gaps[watch.label] = np.isnan(columns[watch.column]) | gaps.get(watch.label, False)
        self.missing.update({label: int(gap.sum()) for label, gap in gaps.items()})
        kept = ~np.logical_or.reduce(list(gaps.values())) if gaps else None
        for watch in watches:
            if (
                watch.rule == "weight"
                and (zero := (columns[watch.column] == 0) & (True if kept is None else kept)).any()
            ):
                self.weightless += int(zero.sum())
                kept = ~zero if kept is None else kept & ~zero
        if kept is not None:
            index, lows = np.flatnonzero(kept), {}
            groups, counts = (
                np.unique(columns[group][~kept], return_counts=True)
                if group
                else (np.zeros(1, int), np.array([size - len(index)]))
            )
            self.dropped.update(dict(zip(groups.tolist(), counts.tolist(), strict=True)))
            columns = {name: values.take(index) for name, values in columns.items()}
        left = size if kept is None else len(index)
        self.rows, self.kept = self.rows + size, self.kept + left
        for watch in watches if left else ():
            values = columns[watch.column]
            if watch.rule == "fault":
                self.faults[watch.label] += int(values.sum())
            elif watch.rule == "measure":
                self._look_for_a_third_value(watch.label, values)
            if watch.rule in ("present", "fault", "measure"):
                continue
            if watch.rule:
                _enforce(watch, values)
            if first_pass and watch.rule != "code":
                self._look_at_extremes(watch.label, values, lows.get(watch.column))
        return columns

    def _look_for_a_third_value(self, label: str, values: Array) -> None:
        for some in (values[:64], values):
            seen = self.distinct.get(label, frozenset())
            if len(seen) <= 2:
                self.distinct[label] = seen | frozenset(np.unique(some[~np.isnan(some)])[:3].tolist())

    def _look_at_extremes(self, label: str, values: Array, low: float | None) -> None:
        low, high = np.fmin.reduce(values) if low is None else low, np.fmax.reduce(values)
        if np.isinf(low) or np.isinf(high):
            raise MecorError(
                f"{label!r} has infinite values, as log(0) or a division by zero gives. Correct them, or set them to "
                "null."
            )
        if code := next((end for end in (low, high) if end in MISSING_CODES), None):
            others = values[values != code]
            self.codes[label, float(code)] += len(values) - len(others)
            if len(others):
                self._look_at_extremes(label, others, None)
        elif not np.isnan(low):
            self._widen(label, low, high)

    def report(self, where: str, raise_on_missing: bool) -> Iterator[MecorWarning]:
        """Raise if there is nothing to fit, and otherwise give what the caller should know."""
        by_column = ", ".join(f"{label!r} in {count:,}" for label, count in self.missing.items())
        incomplete = self.rows - self.kept - self.weightless
        if not self.rows:
            raise MecorError(f"There are no rows in {where}. Check any filter or join before this call.")
        if incomplete and raise_on_missing:
            raise MecorError(
                f"{incomplete:,} of {self.rows:,} rows of {where} are incomplete. Missing: {by_column}. "
                "Fill or filter them, or pass missing='drop'."
            )
        causes = [f"Missing: {by_column}."] * bool(incomplete) + [f"A weight of zero: {self.weightless:,}."] * bool(
            self.weightless
        )
        if not self.kept:
            raise MecorError(
                f"There are no rows left of the {self.rows:,} in {where}. {' '.join(causes)} Remove or fill in such a "
                "column."
            )
        for message, count in (+self.faults).items():
            raise MecorError(message.replace("{rows}", f"{count:,} row{'s' * (count > 1)}"))
        for label, seen in self.distinct.items():
            if len(seen) == 2:
                yield AssumptionWarning(
                    f"{label!r} has only two values, so its error is misclassification. That is never random error, "
                    "since each value can be wrong in only one direction, and this correction overshoots. Use debias "
                    "if a subset has true values, or mle with AssumedAccuracy."
                )
        if causes:
            yield DroppedRowsWarning(
                f"Dropped {self.rows - self.kept:,} of {self.rows:,} rows of {where}. {' '.join(causes)}"
            )
        for (label, code), count in self.codes.items():
            low, high = self.ranges.get(label, (code, code))
            if count > 1 and (code < 0 <= low or max(low - code, code - high) > (high - low) / 2):
                yield SuspectDataWarning(
                    f"{label!r} is {code:g} in {count:,} rows, and otherwise lies between {low:.4g} and {high:.4g}. "
                    f"If that is a code for a missing value, use pl.col({label!r}).replace({code:g}, None). It was "
                    "fitted as a number."
                )


def _enforce(watch: Watch, values: Array) -> None:
    if watch.rule == "code":
        if (values < 0).any():
            raise MecorError(CHANGED)
        return
    if watch.rule == "weight" and np.isnan(values.min()):
        raise MecorError(
            f"The weights {watch.label!r} are missing in some complete rows. Fill them in, or filter such rows out."
        )
    assert watch.rule
    wrong = values < 0
    if watch.rule in ZERO_OR_ONE:
        wrong = (values != 0) & (values != 1) & ~np.isnan(values)
    elif watch.rule in UP_TO_ONE:
        wrong |= (values > 1) | ((values == 0) & (watch.rule == "chance"))
    if wrong.any():
        remedy = (ZERO_OR_ONE | UP_TO_ONE | NOT_NEGATIVE)[watch.rule]
        raise MecorError(f"{watch.label!r} has the value {values[wrong][0]:g}. {remedy}")
