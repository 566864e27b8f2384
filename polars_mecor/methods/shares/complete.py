"""Leave out the lines of a tally whose rows are incomplete, and check the weights and chances of the rest."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import polars as pl

from polars_mecor.errors import MecorError, listed
from polars_mecor.frames.read.audit import Audit
from polars_mecor.frames.resolve.fields import Fields, Label, Number
from polars_mecor.frames.source.values import INFINITE
from polars_mecor.methods.shares.tally import CHANCELESS, ROWS, WEIGHTLESS
from polars_mecor.numerics.arrays import Array

GROUP = "group"
"""The name of the column that numbers the groups of `by=`."""
LARGEST = 1e60
"""Weights and chances must lie within this factor of 1, or their squares and products could not be held."""


def with_nulls(lines: pl.DataFrame, labels: Sequence[Label]) -> pl.DataFrame:
    """Replace by null any text in these labels that stands for a missing value."""
    for label in labels:
        column = lines[label.field]
        if column.dtype == pl.String and (blanks := list(filter(label.is_missing, column.drop_nulls().unique()))):
            lines = lines.with_columns(column.replace(blanks, None))
    return lines


def complete(lines: pl.DataFrame, fields: Fields, required: Sequence[Label]) -> tuple[pl.DataFrame, Audit]:
    """Keep the lines that have every required label and no weight of zero, and count the rows of the others."""
    rows, group = lines[ROWS].to_numpy(), lines[GROUP].to_numpy()

    def count(marked: Array) -> Counter[int]:
        """Count the rows of the marked lines in each group."""
        totals = np.bincount(group[marked], rows[marked])
        return Counter({int(number): int(totals[number]) for number in np.flatnonzero(totals)})

    audit, unusable = Audit(rows=int(rows.sum())), np.zeros(lines.height, bool)
    for label in required:
        lacking = lines[label.field].is_null().to_numpy()
        audit.missing |= Counter({(number, label.name): total for number, total in count(lacking).items()})
        unusable |= lacking
    if WEIGHTLESS in lines.columns:
        weightless = lines[WEIGHTLESS].fill_null(False).to_numpy() & ~unusable
        audit.weightless = count(weightless)
        unusable |= weightless
    audit.dropped, audit.kept = count(unusable), int(rows[~unusable].sum())
    kept = lines.filter(~unusable)
    audit.doubts = Counter({gap.message: int(kept[name].sum()) for name, (_, gap) in fields.gaps.items()})
    return kept, audit


def check_weights(lines: pl.DataFrame, weight: Number) -> None:
    """Refuse weights that are missing or not allowed in complete rows."""
    _check_values(lines, weight)
    if lines[WEIGHTLESS].has_nulls():
        raise MecorError(
            f"The weights {weight.name!r} are missing in some complete rows. Fill them in, or filter such rows out."
        )


def check_chances(lines: pl.DataFrame, chance: Number, reference: Label) -> None:
    """Refuse chances that are not allowed, or that are missing in validated rows."""
    _check_values(lines, chance)
    if lacking := lines.filter(pl.col(CHANCELESS), pl.col(reference.field).is_not_null())[ROWS].sum():
        raise MecorError(
            f"The chance {chance.name!r} is missing in {lacking:,} of the rows that have {reference.name!r}. Give "
            "every validated row its chance of being validated."
        )


def _check_values(lines: pl.DataFrame, number: Number) -> None:
    """Refuse a column of numbers that holds text, an infinity, or a value that breaks its rule."""
    if number.unreadable and (texts := lines[number.unreadable].drop_nulls().unique().sort().to_list()):
        raise MecorError(
            f"{number.name!r} should hold numbers, and has the text {listed(texts, 4)}. Recode such values."
        )
    extremes = pl.concat([lines[f"{number.field}_min"], lines[f"{number.field}_max"]]).drop_nulls().to_numpy()
    if np.isinf(extremes).any():
        raise MecorError(f"{number.name!r} {INFINITE}")
    if number.rule and (wrong := number.rule.broken_by(extremes)).any():
        raise MecorError(f"{number.name!r} has the value {extremes[wrong].min():g}. {number.rule.remedy}")
    if (extreme := (extremes > LARGEST) | (extremes < 1 / LARGEST)).any():
        raise MecorError(
            f"{number.name!r} has the value {extremes[extreme].max():g}, which is too far from 1 to compute with. "
            "Rescale the column, or correct that value."
        )
