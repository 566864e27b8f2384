"""What dropping incomplete rows did to a validation subset.

The subset was drawn before any row was dropped. A column that is known mainly in the validated rows takes the others
out, and the rows that are left then stand for the subset and not for the whole sample. No sum over those rows can show
that, so the first pass counts the rows of each cell before and after the drop.

The cells are those of `within=`. With `probability=`, a cell holds the chances between two powers of 2. In
`shares`, which takes rows to be validated within each label, the labels divide the cells too.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from polars_mecor.cautions import Caution
from polars_mecor.errors import MecorError, NonRandomSubsetWarning, SuspectDataWarning
from polars_mecor.frames.layout.query import QueryColumns
from polars_mecor.numerics.arrays import Array
from polars_mecor.rows.model import ErrorProne

SWAPPED_SHARE = 0.25
"""A substitute may be the reference if this share of all rows lack it and have the other, and fewer lack the other."""
LOST_DESIGN_RATIO = 0.1
"""A design is lost if unvalidated rows are kept at under this share of the rate at which validated ones are."""
MATERIAL_SHIFT = 0.05
"""By how many standard deviations the drop must move the rows' mean chance of validation to be worth a warning."""
SIGNIFICANT_Z = 4


@dataclass(frozen=True)
class Losses:
    """Counts one study's rows, and judges the counts. It is sent to wherever the rows are."""

    study: ErrorProne
    validated: str
    """The query's column that is positive in the validated rows."""
    cell: str | None
    """Its column with the number of the cell of `within=`, if there is one."""
    root_weight: str | None
    """Its column with 1 / √chance, if there is one."""

    @classmethod
    def of(cls, studies: Sequence[ErrorProne], columns: QueryColumns) -> Iterator["Losses"]:
        """Prepare to count for each study that checks a substitute in a subset of the main data."""
        for study in studies:
            if study.measures and study.kind in ("Validation", "Calibration"):
                drawn = study.measures.selection
                cell = columns.counts[drawn.slot] if drawn and drawn.slot is not None else None
                root_weight = columns.entries.at(drawn.sqrt_weight) if drawn and drawn.sqrt_weight else None
                yield cls(study, columns.counts[study.measures.slot], cell, root_weight)

    def count(self, read: Mapping[str, Array], kept: Mapping[str, Array]) -> Array:
        """Count a batch's rows, with shape (cells, 2, 2): read or kept, and unvalidated or validated."""
        before = self._by_cell(read, 1)
        return np.array([before, before if kept is read else self._by_cell(kept, len(before))]).swapaxes(0, 1)

    def _by_cell(self, rows: Mapping[str, Array], least_cells: int) -> Array:
        """Count the unvalidated and the validated rows of each cell. Cell 0 has the rows whose cell is unknown."""
        validated = rows[self.validated] > 0
        if self.cell:
            cell = np.fmax(rows[self.cell] + 1, 0).astype(np.intp)
        elif self.root_weight:
            cell = np.frexp(rows[self.root_weight] ** 2)[1].clip(0)
        else:
            n_validated = np.count_nonzero(validated)
            return np.array([[len(validated) - n_validated, n_validated]])
        return np.bincount(2 * cell + validated, minlength=2 * cell.max(initial=least_cells - 1) + 2).reshape(-1, 2)

    def judge(self, counts: Array, missing: Mapping[tuple[int, str], int]) -> Iterator[Caution]:
        """Judge the `counts` of all the batches."""
        measures = self.study.measures
        assert measures is not None
        drawn = measures.selection.label if measures.selection else None
        return judge(counts, missing, self.study.substitute, measures.label, drawn)


def judge(
    counts: Array, missing: Mapping[tuple[int, str], int], substitute: str, reference: str, drawn: str | None
) -> Iterator[Caution]:
    """Warn of what the drop did, or refuse the call if the design is lost.

    Args:
        counts: The rows, with shape (cells, 2, 2): read or kept, and unvalidated or validated.
        missing: How many rows of each group lack each column.
        substitute: Its name.
        reference: Its words in a message.
        drawn: Those of any `probability=` or `within=`.
    """
    (n_others, n_validated), (others_kept, validated_kept) = counts.sum(axis=0)
    n_rows = n_others + n_validated
    lacking: Counter[str] = Counter()
    for (_, label), rows in missing.items():
        lacking[label] += rows
    no_substitute = sum(rows for label, rows in lacking.items() if label.partition(" (")[0] == substitute)
    if min(no_substitute, n_validated - validated_kept) > max(SWAPPED_SHARE * n_rows, n_others):
        yield Caution.of(
            SuspectDataWarning,
            f"The substitute {substitute!r} is missing in {no_substitute / n_rows:.0%} of rows, and {reference}, which "
            f"checks it, in {n_others / n_rows:.0%}. Are they swapped? The substitute comes first, and is the one that "
            "every row has.",
        )
    if not lacking:
        return
    found = (
        f"Dropping incomplete rows kept {validated_kept:,} of the {n_validated:,} validated rows, and "
        f"{others_kept:,} of the {n_others:,} others. {lacking.most_common(1)[0][0]!r} is missing most often."
    )
    remedy = (
        "Leave out a column that is known mainly in the subset or, with debias, give it a Validation of its own, "
        "with a substitute that every row has."
    )
    few_kept = others_kept * n_validated < LOST_DESIGN_RATIO * validated_kept * n_others
    if drawn and few_kept and n_others > MATERIAL_SHIFT * n_rows:
        raise MecorError(
            f"{found} So {drawn} has no rows left for the subset to stand for. {remedy} Or keep only the validated "
            "rows, and give 1 / chance as weights= in its place."
        )
    if _distorted(counts[1:, 0], counts[1:, 1]):
        yield Caution.of(
            NonRandomSubsetWarning,
            f"{found} So the rows that are left favour those that {drawn or 'the validation'} sampled most, or least, "
            f"which can bias the estimate. {remedy} If the subset was drawn from the complete rows, filter the others "
            "out first.",
        )


def added(*counts: Array) -> Array:
    """Add up arrays of shape (cells, ...), some of which may lack the last cells."""
    total = np.zeros(max(each.shape for each in counts), np.result_type(*counts))
    for each in counts:
        total[: len(each)] += each
    return total


def _distorted(read: Array, kept: Array) -> bool:
    """Say whether the drop both depended on validation, and changed the mix of cells.

    A cell has N rows, of which K were kept and a share π validated. If the drop ignores validation, then

        Σ (kept validated rows − K π)    has the variance    Σ K (1 − K / N) π (1 − π)    (Cochran 1954).

    If it ignores the cells, the mean of π is the same in the kept rows as in all. Either alone does no harm: the first
    is so of a subset that was drawn from the complete rows, and the second of any analysis of complete rows.
    """
    n_read, n_kept = read.sum(axis=1), kept.sum(axis=1)
    if not n_kept.any():
        return False
    chance, kept_share = read[:, 1] / np.maximum(n_read, 1), n_kept / np.maximum(n_read, 1)
    excess = (kept[:, 1] - n_kept * chance).sum()
    depends = excess**2 > SIGNIFICANT_Z**2 * (n_kept * (1 - kept_share) * chance * (1 - chance)).sum()

    deviation = chance - np.average(chance, weights=n_read)
    squared_shift = np.average(deviation, weights=n_kept) ** 2
    least = max(MATERIAL_SHIFT**2, SIGNIFICANT_Z**2 * (1 / n_kept.sum() - 1 / n_read.sum()))
    return bool(depends and squared_shift > least * np.average(deviation**2, weights=n_read))
