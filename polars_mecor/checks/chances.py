"""Could a subset have been drawn with the chances that were given? `debias`, `shares` and `statistic` judge that alike.

Each finds, from its own form of the data, how far a total of the weighted subset is from that of all rows.
"""

import numpy as np
from scipy.special import stdtr

from polars_mecor.numerics.arrays import Array

CHANCES_ALPHA = 0.001
"""The chance of a false warning from each test, shared between the groups."""
MATERIAL_FACTOR = 1.25
"""The chances are doubted only if a total of the weighted subset is off by more than this factor."""


def beyond_chance(gap: Array, variance: Array, df: Array | float, n_tests: int) -> Array:
    """Mark the gaps that fail a t test at Bonferroni's level. One with no variance fails."""
    t = np.divide(abs(gap), np.sqrt(abs(variance)), out=np.full(gap.shape, np.inf), where=variance > 0)
    return np.asarray(2 * stdtr(df, -t) < CHANCES_ALPHA / n_tests)


def departs(found: Array, expected: Array, variance: Array, n_units: Array, n_tests: int) -> Array:
    """Mark the totals, each over so many independent units, that are materially off and `beyond_chance`."""
    material = np.maximum(found, expected) > MATERIAL_FACTOR * np.minimum(found, expected)
    return material & beyond_chance(found - expected, variance, n_units - 1, n_tests)
