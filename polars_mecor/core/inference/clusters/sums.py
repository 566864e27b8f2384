"""Add up the values of rows by cluster, in one pass."""

from collections.abc import Callable, Iterable, Mapping
from typing import TypeAlias, TypeVar

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.scan.tiles import Tile

Key = TypeVar("Key")

RowValues: TypeAlias = Callable[[Tile], Array | None]
"""Gives some values for a tile's rows, with shape (panes, values, rows), or None if they are all 0."""


def add_by_cluster(
    functions: Mapping[Key, RowValues], n_clusters: int, tile: Tile, sums: dict[Key, Array], unit: Array | None = None
) -> None:
    """Add each function's values in one tile to its sums, which have shape (values, clusters).

    If each cluster's `unit` is given, the sums are by unit instead.
    """
    assert tile.cluster is not None
    cluster = tile.pick(tile.cluster).ravel()
    if unit is not None:
        cluster = unit[cluster]
    for key, function in functions.items():
        if (values := function(tile)) is not None:
            if key not in sums:
                sums[key] = np.zeros((values.shape[1], n_clusters))
            for place, total in enumerate(sums[key]):
                np.add.at(total, cluster, values[:, place].ravel())


def sum_by_cluster(functions: Mapping[Key, RowValues], n_clusters: int, stream: Iterable[Tile]) -> dict[Key, Array]:
    """Sum each function's values by cluster, as the whole work of a pass."""
    sums: dict[Key, Array] = {}
    for tile in stream:
        add_by_cluster(functions, n_clusters, tile, sums)
    return sums
