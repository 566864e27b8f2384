"""A regression on a subset that was drawn at random within the cells of `within=`, whose chances are estimated.

A cell with N rows, n of them in the subset, weights each of those by N / n. Deleting a row changes the cell's part in
the normal equations by

    f u + (1 − f) ū    for a row in the subset, where f = (N − 1) / (n − 1),
    ū                  for any other row.

Here u is the row's terms times its residual, and ū is the mean of u over the n. So only the variance within cells is
weighted up.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from polars_mecor.fitting.components import Loadings, Regression
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply
from polars_mecor.rows.model import Pattern, View
from polars_mecor.rows.subset import SubsetDesign
from polars_mecor.rows.tiles import Tile
from polars_mecor.rows.totals import Totals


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
        subset: SubsetDesign,
        patterns: Sequence[Pattern],
        absent: Array | None,
        view: View | None,
        stage: str | None,
    ) -> None:
        """Fit the regression to the `patterns` of a `subset`."""
        self._totals, self._subset, self._inside = totals, subset, set(subset.patterns)
        precision = {pattern: subset.cell_weights[subset.cell(pattern)] for pattern in patterns}
        super().__init__(
            totals, response, design, patterns=patterns, absent=absent, precision=precision, view=view, stage=stage
        )
        self.patterns = dict.fromkeys(totals.sums)

    @cached_property
    def _means(self) -> Array:
        """Give each cell's ū, the mean term of its rows in the subset, in the coordinates of the scores.

        The shape is (cells, batch, terms).
        """
        assert self.root is not None
        means = np.zeros((self._subset.n_cells, *self.value.shape))
        for pattern in self.fitted:
            total = apply(self._design[pattern], apply(self._totals.sums[pattern].products, self.residual(pattern)))
            means[self._subset.cell(pattern)] += apply(self.root, total)
        return means / np.maximum(self._subset.sizes[1], 1)[..., None]

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        """Give f n / N, since the regression's scores already hold the weight N / n, and 1 − f: (cells, batch)."""
        rows, n = self._subset.sizes
        # One row shows no variance within its cell, so it is treated as if its chance were known.
        f = np.where(n > 1, (rows - 1) / (n - 1), rows)
        return f * n / rows, np.where(n > 1, 1 - f, 0)

    def scores(self, tile: Tile) -> Array:
        """Give f u + (1 − f) ū for a row in the subset, and ū for any other, with shape (stack, terms, rows)."""
        cell = self._subset.cell(tile.pattern)
        mean = tile.for_panes(self._means[cell])[..., None] * tile.z[:, :1]
        if tile.pattern not in self._inside:
            return mean
        of_own, of_mean = (tile.for_panes(each[cell])[:, None, None] for each in self._factors)
        return of_mean * mean + (of_own * super().scores(tile) if tile.pattern in self._design else 0)
