"""Notice a reading that several of a stratum's rows share, as when a county's is joined to its people.

Those rows share its error too, so the stratum's mean takes out more of that than if each had its own. A reading is
taken to be shared if ties are far commoner within strata than the same values are in other strata.
"""

import numpy as np

from polars_mecor.numerics.arrays import Array
from polars_mecor.rows.fingerprints import scrambled

ROWS_SOUGHT = 20_000
"""About how many rows of each group are searched for ties."""
EXCESS_TIES = 3
"""How many times as many ties as chance would give show that a reading is shared."""
FEWEST_TIED = 5
"""The fewest readings that must be tied."""
MATERIAL_TIES = 0.05
"""The share by which ties must overstate the error within strata to be worth a warning."""


def sought(readings: Array, chance: Array) -> Array:
    """Mark readings at random with some chance. Equal ones get the same mark, in whatever order they come."""
    hashed = scrambled(np.ascontiguousarray(readings + 0.0).view(np.uint64) + np.uint64(1))
    return hashed.view(np.uint64) <= chance * 2.0**64


def are_shared(keys: Array, counts: Array, sizes: Array, group: Array, *, chance: Array, narrowing: Array) -> Array:
    """Mark the groups whose readings are shared.

        ties = Σ k (k − 1) / n,    by chance Σ k (n − 1) p / n

    A reading is in k of a stratum's n rows, and in the share p of the group's other rows.

    Args:
        keys: The distinct strata and readings that were `sought`, as the real and imaginary parts of one number.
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
