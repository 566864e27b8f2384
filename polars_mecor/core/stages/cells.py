"""A regression on a subset that was drawn at random within cells, whose chances are estimated.

A cell with N rows, n of them in the subset, weights each of those by N / n. If u is a row's term in the equations and
ū its mean over the n, then deleting one of them changes the cell's total by f u + (1 − f) ū, with
f = (N − 1) / (n − 1), and deleting any other row changes it by ū. So only the variance within cells is weighted up.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import apply
from polars_mecor.core.algebra.problems import Problems
from polars_mecor.core.model import ErrorProne, Pattern, Subset, View
from polars_mecor.core.scan.tiles import Tile
from polars_mecor.core.scan.totals import Totals
from polars_mecor.core.stages.components import Loadings, Regression

MOST_NAMED = 8
"""The most cells that a message names."""


def cell_sizes(totals: Totals, slot: int, subset: Subset) -> dict[int, Array]:
    """Count each cell's rows, and those of them in the subset, with shape (2, batch). `slot` holds a row's cell."""
    sizes: dict[int, Array] = {}
    for pattern, sums in totals.sums.items():
        counts = np.stack([sums.rows, sums.rows * _is_in(pattern, subset)])
        sizes[pattern[slot]] = sizes.get(pattern[slot], 0) + counts
    return sizes


def _is_in(pattern: Pattern, subset: Subset) -> bool:
    slot, least = subset
    return pattern[slot] >= least


def check_cells(study: ErrorProne, totals: Totals, problems: Problems) -> None:
    """Flag the groups in which a cell of `within=` has rows, and none of them validated."""
    selection = study.measures.selection if study.measures else None
    subset = study.subset
    if selection is None or selection.slot is None or subset is None:
        return
    sizes = cell_sizes(totals, selection.slot, subset)
    empty = {cell: (rows > 0) & (validated == 0) for cell, (rows, validated) in sizes.items()}

    def reason(_: int, member: int) -> str:
        cells = [selection.cells[cell] for cell, marked in empty.items() if marked[member]]
        names = "; ".join(cells[:MOST_NAMED])
        if len(cells) > MOST_NAMED:
            names += f"; and {len(cells) - MOST_NAMED:,} more"
        return (
            f"{selection.label} has no validated row of {study.substitute!r} where {names}, so nothing stands for "
            "those rows. Merge such a cell with one that was sampled at the same rate, or validate some of its rows."
        )

    problems.flag(np.any([np.zeros(totals.batch, bool), *empty.values()], axis=0), reason)


class WithinCells(Regression):
    """A regression on a subset, with each cell weighted up to its full size.

    Rows outside the subset have scores too, since they set the weights.
    """

    def __init__(
        self,
        totals: Totals,
        response: Loadings,
        design: Loadings,
        *,
        slot: int,
        subset: Subset,
        patterns: Sequence[Pattern],
        absent: Array | None,
        view: View | None,
        stage: str | None,
    ) -> None:
        """Fit the regression to the `patterns` of a `subset`. `slot` is where a pattern holds its cell."""
        self._totals, self._slot, self._subset = totals, slot, subset
        self._sizes = cell_sizes(totals, slot, subset)
        self._weights = {cell: np.where(n > 0, rows / n, 0) for cell, (rows, n) in self._sizes.items()}
        precision = {pattern: self._weights[pattern[slot]] for pattern in patterns}
        super().__init__(
            totals, response, design, patterns=patterns, absent=absent, precision=precision, view=view, stage=stage
        )
        self.patterns = list(totals.sums)

    @cached_property
    def _means(self) -> dict[int, Array]:
        """Give each cell's ū, the mean term of its rows in the subset, in the coordinates of the scores."""
        assert self.root is not None
        means = {cell: np.zeros_like(self.value) for cell in self._sizes}
        for pattern in self.fitted:
            total = apply(self._design[pattern], apply(self._totals.sums[pattern].products, self.residual(pattern)))
            n = self._sizes[pattern[self._slot]][1]
            means[pattern[self._slot]] += apply(self.root, total) / np.maximum(n, 1)[:, None]
        return means

    def scores(self, tile: Tile) -> Array:
        """Give f u + (1 − f) ū for a row in the subset, and ū for any other."""
        cell = tile.pattern[self._slot]
        mean = tile.for_panes(self._means[cell])[..., None] * tile.z[:, :1]
        if not _is_in(tile.pattern, self._subset):
            return np.broadcast_to(mean, (len(tile.z), *mean.shape[1:])).copy()
        rows, n = (tile.for_panes(size)[:, None, None] for size in self._sizes[cell])
        # One row shows no variance within its cell, so it is treated as if its chance were known.
        f = np.where(n > 1, (rows - 1) / (n - 1), rows)
        # The regression's scores already hold the weight N / n, which f replaces.
        direct = super().scores(tile) * (f * n / rows) if tile.pattern in self._design else 0
        return direct + np.where(n > 1, 1 - f, 0) * mean
