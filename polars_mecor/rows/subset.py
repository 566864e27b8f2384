"""How a study's subset was drawn: which rows are in it, and with what chance.

A row's chance is the same for all, or is given by `probability=`, or is estimated in *cells*, which are the
combinations of the values of `within=`. There it is n / N, where the cell has N rows and n of them are in the subset.
Weighted by 1 / chance, the subset stands for all rows.
"""

from functools import cached_property

import numpy as np

from polars_mecor.cautions import Problems
from polars_mecor.numerics.arrays import Array
from polars_mecor.rows.held import HeldSample
from polars_mecor.rows.model import ErrorProne, Pattern
from polars_mecor.rows.totals import Totals

MOST_CELLS_NAMED = 8


def scaled_to_totals(weight: Array, cell: Array, totals: Array) -> Array:
    """Scale the weights within each cell, so that they add up to that cell's entry of `totals`."""
    return weight * (totals[cell] / np.bincount(cell, weight)[cell])


class SubsetDesign:
    """One study's subset, in each batch member of some totals. A study with no measures has all rows as its subset."""

    def __init__(self, study: ErrorProne, totals: Totals) -> None:
        self._study, self._totals = study, totals
        self.selection = selection = study.measures.selection if study.measures else None
        """The `probability=` or `within=` that the caller gave, if any."""
        self.cell_slot = selection.slot if selection else None
        """Where a pattern holds its cell, if the subset was drawn in cells."""
        self.n_cells = len(selection.cells) if selection and selection.slot is not None else 1
        self.root_weight = selection.sqrt_weight if selection else None
        """The entry holding 1 / √chance, if the chances were given."""
        self.patterns = list(totals.sums) if study.subset is None else totals.patterns(*study.subset)
        """The patterns of the subset's rows."""
        self.rows: HeldSample | None = None
        """The subset's rows, once a method has read them into memory."""

    def cell(self, pattern: Pattern) -> int:
        """Give the cell in which a pattern's rows lie, or 0 if there are no cells."""
        return 0 if self.cell_slot is None else pattern[self.cell_slot]

    def cells(self, rows: HeldSample) -> Array:
        """Give the cell of each of some rows."""
        return np.array([self.cell(pattern) for pattern in rows.patterns])[rows.pattern]

    @cached_property
    def sizes(self) -> Array:
        """N and n, the numbers of all rows and of the subset's, with shape (2, cells, batch)."""
        sizes, inside = np.zeros((2, self.n_cells, self._totals.batch)), set(self.patterns)
        for pattern, sums in self._totals.sums.items():
            sizes[: 1 + (pattern in inside), self.cell(pattern)] += sums.rows
        return sizes

    @cached_property
    def cell_weights(self) -> Array:
        """N / n, with shape (cells, batch). It is 1 if the subset was not drawn in cells."""
        n_rows, n_validated = self.sizes
        return np.ones_like(n_rows) if self.cell_slot is None else n_rows / np.maximum(n_validated, 1)

    def weighted(self, variables: Array, pattern: Pattern) -> Array:
        """Multiply variables of shape (..., variables, entries) by 1 / √chance, so their products are weighted."""
        if self.root_weight is not None:
            return self._totals.layout.times(variables, self.root_weight)
        if self.cell_slot is None:
            return variables
        return variables * np.sqrt(self.cell_weights[self.cell(pattern)])[:, None, None]

    def inverse_chances(self, rows: HeldSample, member: int | Array) -> Array:
        """Give 1 / chance for rows in the subset, and 0 for the others. `member` is their batch member, or each one's.

        A simple random sample's chance is taken as 1, since a factor that all rows share cancels.
        """
        inside = np.array([pattern in self.patterns for pattern in rows.patterns])[rows.pattern]
        if self.root_weight is not None:
            return np.where(inside, rows.z[self.root_weight] ** 2, 0)
        return inside * self.cell_weights[self.cells(rows), member]

    @cached_property
    def cell_totals(self) -> Array:
        """The sampling weights of all rows, added up by (batch, cell)."""
        totals = np.zeros((self._totals.batch, self.n_cells))
        for pattern, sums in self._totals.sums.items():
            totals[:, self.cell(pattern)] += sums.weight
        return totals

    def expansion_weights(self, rows: HeldSample) -> Array:
        """Give validated rows their sampling weights over their chances, scaled to `cell_totals`."""
        first = rows.group[0] if len(rows) else 0  # The rows may be those of only one group.
        cell = (rows.group - first) * self.n_cells + self.cells(rows)
        weight = rows.weight * self.inverse_chances(rows, rows.group)
        return scaled_to_totals(weight, cell, self.cell_totals[first:].ravel())

    def check(self, problems: Problems) -> None:
        """Flag the batch members in which a cell has no validated row, or that are only a part of the subset."""
        if (selection := self.selection) is None:
            return
        n_rows, n_validated = self.sizes.sum(axis=1)
        if (n_rows > n_validated).any() and not ((n_validated > 0) & (n_validated < n_rows)).any():
            problems.flag(
                n_validated > 0,
                f"Every row of this group is validated, and no row of another, so {selection.label} has no rows for "
                "the subset to stand for. A key of by= must be known outside the subset too. Or keep only the "
                "validated rows, and give 1 / chance as weights= in its place.",
            )
        if self.cell_slot is None:
            return
        empty = (self.sizes[0] > 0) & (self.sizes[1] == 0)

        def reason(_: int, member: int) -> str:
            cells = np.compress(empty[:, member], selection.cells).tolist()
            names = "; ".join(cells[:MOST_CELLS_NAMED])
            if len(cells) > MOST_CELLS_NAMED:
                names += f"; and {len(cells) - MOST_CELLS_NAMED:,} more"
            return (
                f"{selection.label} has no validated row of {self._study.substitute!r} where {names}, so nothing "
                "stands for those rows. Merge such a cell with one that was sampled at the same rate, or validate some "
                "of its rows."
            )

        problems.flag(empty.any(axis=0), reason)
