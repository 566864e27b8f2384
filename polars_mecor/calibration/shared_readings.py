"""Notice a reading that several of a stratum's rows share, as when a county's is joined to its people.

A level of a predictor with many levels counts as a stratum here.

Those rows share its error too, so the stratum's mean takes out more of that than if each had its own. A reading is
taken to be shared if ties are far commoner within strata than the same values are in other strata.
"""

from collections.abc import Iterable
from functools import partial
from typing import TypeAlias

import numpy as np

from polars_mecor.calibration.centring import sums_by
from polars_mecor.calibration.leverage import MOST_IGNORED_TERMS
from polars_mecor.errors import AssumptionWarning
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.numerics.arrays import Array
from polars_mecor.rows.fingerprints import scrambled
from polars_mecor.rows.sample import Sample
from polars_mecor.rows.tiles import Tile

Keyed: TypeAlias = list[tuple[Array, Array]]
"""Parts of some sums by key: each has keys, and values of shape (values, keys)."""

ROWS_SOUGHT = 20_000
"""About how many rows of each group are searched for ties."""
EXCESS_TIES = 3
"""How many times as many ties as chance would give show that a reading is shared."""
FEWEST_TIED = 5
"""The fewest readings that must be tied."""
MATERIAL_TIES = 0.05
"""The share by which ties must overstate the error within strata to be worth a warning."""


def by_key(parts: Keyed) -> tuple[Array, Array]:
    """Add up the values of equal keys. Give the keys in order, and their sums, with shape (values, keys)."""
    keys, place = np.unique(np.concatenate([keys for keys, _ in parts]), return_inverse=True)
    return keys, sums_by(place, np.concatenate([values for _, values in parts], axis=1), len(keys))


def count_readings(tile: Tile, entry: int, stratum: Array, chance: Array) -> Keyed:
    """Count a tile's rows by `stratum` and reading, for readings that are sought at random with each group's `chance`.

    Equal readings are sought alike, in whatever order they come.
    """
    readings = tile.z[:, entry] + 0.0
    hashed = scrambled(readings.view(np.uint64) + np.uint64(1)).view(np.uint64)
    rows = np.flatnonzero((hashed <= tile.for_panes(chance)[:, None] * 2.0**64) & (tile.real_weight > 0))
    keys = stratum.ravel()[rows] + 1j * readings.ravel()[rows]
    return [by_key([(keys, np.ones((1, len(rows))))])] if len(rows) else []


def warn_of_shared_levels(inputs: Inputs, sample: Sample) -> None:
    """Warn if an error variance is taken out of readings that are shared within the levels of the largest factor."""
    totals, model = inputs.totals, inputs.model
    factor = max(totals.layout.factors, key=lambda each: len(each.levels), default=None)
    if factor is None or len(factor.levels) <= MOST_IGNORED_TERMS:
        return
    total, indicators = totals.pooled(), list(factor.indicators)
    chance, group = np.minimum(ROWS_SOUGHT / total.rows, 1), np.arange(totals.batch).repeat(len(factor.levels))
    for study in (each for each in model.studies if each.random):
        sizes, keyed = sample.scan(partial(_count_in_levels, indicators, study.entry, chance))
        if keyed:
            # A reading's sum and weight in each level, of which the first has what the others leave.
            sums = total.products[:, [study.entry, 0]][..., [0, *indicators]]
            sums[..., 0] -= sums[..., 1:].sum(axis=-1)
            between = (sums[:, 0] ** 2 / np.where(sizes.reshape(totals.batch, -1), sums[:, 1], np.inf)).sum(axis=-1)
            within = total.products[:, study.entry, study.entry] - between
            narrowing = np.sqrt(total.covariance([study.entry])[:, 0, 0] * total.weight / within)
            keys, (counts,) = by_key(keyed)
            inputs.problems.warn(
                AssumptionWarning,
                are_shared(keys, counts, sizes, group, chance=chance, narrowing=narrowing),
                f"Many rows of a level of {factor.name!r} have the same {study.substitute!r}{{groups}}. If they share "
                "one reading, they share its error, and the correction is too large. Average them into one row or, in "
                "a linear model, absorb that factor after | and give the rows of each reading as cluster=.",
            )


def _count_in_levels(indicators: list[int], entry: int, chance: Array, stream: Iterable[Tile]) -> tuple[Array, Keyed]:
    """Count the rows in each group's levels of a factor, and do `count_readings` with those as strata."""
    n_levels = len(indicators) + 1
    sizes, keyed = np.zeros(len(chance) * n_levels), []
    for tile in stream:
        level = np.einsum("tkl,k->tl", tile.z[:, indicators], np.arange(1.0, n_levels))
        stratum = tile.group[:, None] * n_levels + level.astype(np.intp)
        sizes += np.bincount(stratum.ravel(), tile.z[:, 0].ravel(), len(sizes))
        keyed += count_readings(tile, entry, stratum, chance)
    return sizes, keyed


def are_shared(keys: Array, counts: Array, sizes: Array, group: Array, *, chance: Array, narrowing: Array) -> Array:
    """Mark the groups whose readings are shared.

        ties = Σ k (k − 1) / n,    by chance Σ k (n − 1) p / n

    A reading is in k of a stratum's n rows, and in the share p of the group's other rows.

    Args:
        keys: The distinct strata and readings that were sought, as the real and imaginary parts of one number.
        counts: Their k.
        sizes: Each stratum's n.
        group: Each stratum's group.
        chance: Each group's chance for a reading to be sought.
        narrowing: Each group's standard deviation of the readings over that within strata, which makes ties likelier.
    """
    stratum = keys.real.astype(np.intp)
    own, n, rows = group[stratum], sizes[stratum], np.bincount(group, sizes, len(chance))
    reading = np.unique(own + 1j * keys.imag, return_inverse=True)[1]
    elsewhere = (np.bincount(reading, counts)[reading] - counts) / np.maximum(rows[own] - n, 1)
    ties, by_chance, n_tied = (
        np.bincount(own, each, len(chance))
        for each in (counts * (counts - 1) / n, counts * (n - 1) * elsewhere / n, counts > 1)
    )
    df = rows - np.bincount(group, sizes > 0, len(chance))
    unlikely = (ties > EXCESS_TIES * narrowing * by_chance) & (n_tied >= FEWEST_TIED)
    return unlikely & (ties > MATERIAL_TIES * chance * df) & (rows - df > 1)
