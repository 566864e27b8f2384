"""Sums over rows, from which the variance of any combination of them follows without a second pass."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import polars as pl

from polars_mecor.analysis import two_way
from polars_mecor.inference.intervals import from_changes
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import gram


class RowSums:
    """The total of some rows' vectors v, with Σ v v′, and with each cluster's total if there are clusters."""

    def __init__(self) -> None:
        self.n_rows, self.total, self.products = 0, np.zeros(1), np.zeros((1, 1))
        self.by_unit: list[pl.DataFrame] = []

    def add(self, vectors: Array, units: pl.DataFrame | None) -> "RowSums":
        """Add `vectors` of shape (size, rows). `units` has each row's survey stratum, and its cluster by each key."""
        self.n_rows += vectors.shape[1]
        self.total, self.products = self.total + vectors.sum(axis=1), self.products + gram(vectors[None])[0]
        if units is not None:
            self.by_unit.append(units.hstack(pl.DataFrame(vectors.T, orient="row")))
            # Waiting for as many rows as have been merged keeps both the time and the memory in proportion.
            if sum(map(len, self.by_unit[1:])) > len(self.by_unit[0]):
                self.by_unit = [pl.concat(self.by_unit).group_by(units.columns).sum()]
        return self


Influences: TypeAlias = Sequence[tuple[RowSums, Array]]
"""Sets of rows, each with the matrix A, of shape (estimates, size), such that a row moves the estimates by A v."""


def variance(influences: Influences, survey: pl.DataFrame | None) -> tuple[Array, Array | float]:
    """Give each estimate's variance from the rows' moves u = A v, and its degrees of freedom.

        Σ u² over rows,    or    Σₕ nₕ / (nₕ − 1) (Σ U² − (Σ U)² / nₕ)

    U is the total of u in a cluster, and nₕ counts the clusters of survey stratum h. A `survey` lists those counts.
    Otherwise the rows' clusters are one stratum.
    """
    if not influences[0][0].by_unit:
        squares = [np.vecdot(matrix @ np.nan_to_num(sums.products), matrix) for sums, matrix in influences]
        return np.sum(squares, axis=0).clip(0), max(sum(sums.n_rows for sums, _ in influences) - 1, 1)
    frames = []
    for sums, matrix in influences:
        totals = pl.concat(sums.by_unit)
        keys = totals.columns[: -len(sums.total)]
        moves = np.einsum("nr,kr->nk", np.nan_to_num(totals.drop(keys).to_numpy()), matrix)
        frames.append(totals[keys].hstack(pl.DataFrame(moves, orient="row")))
    by_cell, (_, *ways) = pl.concat(frames), keys

    def by_key(*key: str) -> tuple[Array, Array | float]:
        totals = by_cell.group_by("stratum", *key).agg(pl.exclude(keys).sum())
        if survey is None:
            covariance, df = from_changes(totals.drop("stratum", *key).to_numpy())
            return np.diag(covariance) * len(totals) / max(len(totals) - 1, 1), df.clip(1)
        u, n = pl.exclude(*keys, "n"), pl.col("n").first()
        spread = ((u**2).sum() - u.sum() ** 2 / n) * n / pl.max_horizontal(n - 1, 1)
        strata = totals.join(survey, on="stratum").group_by("stratum").agg(spread).drop("stratum")
        return strata.to_numpy().sum(axis=0).clip(0), max(len(totals) - len(strata), 1)

    if len(ways) == 1:
        return by_key(*ways)
    (first, first_df), (second, second_df) = map(by_key, ways)
    return two_way.variance(first, second, by_key(*ways)[0]), np.minimum(first_df, second_df)
