"""Test whether the validated rows could have been drawn with the chances of `probability=`.

The chances need be right only up to a common factor. The symbols are those of `Counts` and `PostStrata`. Each test
marks groups, and only those in which the departure is large as well as beyond chance.
"""

import numpy as np

from polars_mecor.checks.chances import departs
from polars_mecor.methods.shares.counts import add_up, numbered, ratio
from polars_mecor.methods.shares.estimate import PostStrata
from polars_mecor.numerics.arrays import Array


def contradicted(strata: PostStrata) -> Array:
    """Mark the groups whose data contradict the given chances."""
    return np.asarray(_out_of_proportion(strata) | _unlike_in_labels(strata))


def _out_of_proportion(strata: PostStrata) -> Array:
    """Test that rows with high and low chances were validated in proportion to them. It needs every row's chance.

    With m = Σ π / W over all rows, the mean of m d over the n validated rows should be 1. A subset may miss the rows
    with a tiny chance, so the variance of Σ (m d − 1) is at least what all rows imply: n (Σ π Σ w² / π / W² − 1).
    """
    counts, validated = strata.counts, strata.counts.validated
    chances, rows = counts.by_group(counts.chances), counts.rows * validated
    m, n = chances[counts.group] * counts.scale * validated, counts.by_group(rows)
    gaps = m * counts.design - rows
    seen = counts.unit_squares(gaps, m**2 * counts.design_squares - 2 * m * counts.design + rows)
    implied = n * (chances * counts.by_group(counts.products * counts.scale**2) - 1)
    gap = counts.by_group(gaps)
    variance = np.maximum(seen - ratio(gap**2, _n_units(strata)), implied * strata.cluster_size)
    known = strata.by_group(~strata.has_chances) == 0
    return np.asarray(known & departs(n + gap, n, variance, _n_units(strata), counts.n_groups))


def _unlike_in_labels(strata: PostStrata) -> Array:
    """Test that each level of the substitute has the same share W in the weighted subset as in all rows.

    The subset's share is Σ b, with b = d / Σ d. Its variance is (1 − W)² S + W² (the other levels' S). A level's S is
    the most of: its own Σ b², W times the group's, and what its rows' chances imply. It grows with the clusters' size.
    """
    counts = strata.counts
    level, first = numbered(counts.group, counts.level)
    group, design = counts.group[first], counts.by_group(counts.design * counts.validated)
    scale = ratio(np.ones(counts.n_groups), design)[counts.group]
    subset = scale * counts.validated
    lines = (
        counts.part,
        counts.design * subset,
        counts.design_squares * subset**2,
        counts.products * counts.scale * scale,
    )
    whole, share, squares, implied = add_up(np.column_stack(lines), level, len(first)).T

    def in_group(values: Array) -> Array:
        return add_up(values, group, counts.n_groups)[group]

    squares = np.maximum.reduce([squares, whole * in_group(squares), implied])
    variance = ((1 - whole) ** 2 * squares + whole**2 * (in_group(squares) - squares)) * strata.cluster_size[group]
    # A level with no validated row has a warning of its own.
    unlike = (share > 0) & departs(share, whole, variance, _n_units(strata)[group], len(first))
    return add_up(unlike, group, counts.n_groups) > 0


def _n_units(strata: PostStrata) -> Array:
    """Count each group's validated rows, or their clusters."""
    return np.fmin(strata.by_group(strata.n_validated), strata.counts.n_clusters(strata.counts.validated))
