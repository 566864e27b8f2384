"""Check each batch's values, and count the rows that are left out."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.scan.sample import CHANGED
from polars_mecor.errors import AssumptionWarning, DroppedRowsWarning, MecorError, MecorWarning, listed
from polars_mecor.frames.layout.query import Columns, Watch
from polars_mecor.frames.read.codes import Extremes
from polars_mecor.frames.source.values import looks_numeric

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
    "accuracy": "A sensitivity or specificity must be above 0 and at most 1, as 0.9 for 90%.",
}
NOT_NEGATIVE = {
    "count": "family='poisson' needs counts, which can't be negative. Set any missing-value code to null.",
    "time": "A time of follow-up can't be negative. Correct it, or filter such rows out.",
    "variance": "An error variance can't be negative. Correct it, or set it to null.",
    "weight": "Weights can't be negative. Correct them, or filter such rows out.",
}


@dataclass
class Audit:
    """What one pass found. Audits of parts add."""

    rows: int = 0
    kept: int = 0
    weightless: int = 0
    missing: Counter[str] = field(default_factory=Counter)
    dropped: Counter[int] = field(default_factory=Counter)
    """By group."""
    extremes: dict[tuple[str, str], Extremes] = field(default_factory=dict)
    """By label and column."""
    faults: Counter[str] = field(default_factory=Counter)
    """By message, the rows that are an error."""
    distinct: dict[str, frozenset[float]] = field(default_factory=dict)
    """For each measure with random error, its values, until it has shown more than two."""

    def __add__(self, other: "Audit") -> "Audit":
        return Audit(
            rows=self.rows + other.rows,
            kept=self.kept + other.kept,
            weightless=self.weightless + other.weightless,
            missing=self.missing + other.missing,
            dropped=self.dropped + other.dropped,
            extremes=self.extremes | {a: self.extremes.get(a, Extremes()) + b for a, b in other.extremes.items()},
            faults=self.faults + other.faults,
            distinct=self.distinct | {a: b | self.distinct.get(a, b) for a, b in other.distinct.items()},
        )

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
                found = Extremes.of(watch.label, values, lows.get(watch.column))
                key = watch.label, watch.column
                self.extremes[key] = self.extremes.get(key, Extremes()) + found
        return columns

    def _look_for_a_third_value(self, label: str, values: Array) -> None:
        for some in (values[:64], values):
            seen = self.distinct.get(label, frozenset())
            if len(seen) <= 2:
                self.distinct[label] = seen | frozenset(np.unique(some[~np.isnan(some)])[:3].tolist())

    def report(self, where: str, raise_on_missing: bool, *, matched: bool = False) -> Iterator[MecorWarning]:
        """Raise if there is nothing to fit, and otherwise give what the caller should know."""
        by_column = ", ".join(f"{label!r} in {count:,}" for label, count in self.missing.items())
        incomplete = self.rows - self.kept - self.weightless
        if not self.rows:
            hint = ", and that its by= keys are written as in the main data" if matched else ""
            raise MecorError(f"There are no rows in {where}. Check any filter or join before this call{hint}.")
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
        for (label, _), extremes in self.extremes.items():
            yield from extremes.warnings(label)


def check_readable(batch: pl.DataFrame, columns: Columns) -> None:
    """Refuse text where there should be numbers, with the remedy that suits it."""
    for name, label in columns.unreadable.items():
        if not batch[name].count():
            continue
        texts = batch[name].drop_nulls().unique(maintain_order=True).head(100).to_list()
        own = [watch.column for watch in columns.watches if watch.label == label and watch.rule != "code"]
        column = f"pl.col({label!r})"
        remedy = f"Recode such values, or set them to null, as in {column}.replace({texts[0]!r}, None)."
        if label in texts:
            remedy = "That is its own name, so a header is repeated among the rows. Filter such rows out."
        elif all(re.fullmatch(r"\s*-?\d*,\d+(e[-+]?\d+)?\s*", text, re.IGNORECASE) for text in texts):
            remedy = (
                "For decimal commas, read the file with decimal_comma=True. If the commas mark thousands, use "
                f"{column}.str.replace_all(',', '')."
            )
        elif any(map(looks_numeric, texts)):
            remedy = f"Remove any unit or mark of thousands, and use a decimal point, with {column}.str.replace_all."
        elif all(text.strip().startswith(("<", ">", "≤", "≥")) for text in texts):
            remedy = "That is a limit of detection. Choose a number for such values, or set them to null."
        elif not any(batch[each].cast(pl.Float64).is_not_nan().any() for each in own):
            texts, written = sorted(texts), label if label.isidentifier() else f"`{label}`"
            remedy = (
                f"For a yes or no, say which is the yes, as in {column} == {texts[-1]!r}, or in a formula "
                f"I({written} == {texts[-1]!r}). For a scale, give each its number with {column}.replace_strict. "
                "A misclassified category needs debias."
            )
        raise MecorError(f"{label!r} should hold numbers, and has the text {listed(texts, 4)}. {remedy}")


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
        wrong |= (values > 1) | ((values == 0) & (watch.rule != "share"))
    if wrong.any():
        remedy = (ZERO_OR_ONE | UP_TO_ONE | NOT_NEGATIVE)[watch.rule]
        raise MecorError(f"{watch.label!r} has the value {values[wrong][0]:g}. {remedy}")
