"""Do the data contradict `probability=`?

If the chances are right up to a common factor, the subset weighted by their inverses has the mean chance of all rows.
That compares the number validated over the sum of the chances with the sum of the subset's inverses over all rows.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import stdtr

from polars_mecor.errors import NonRandomSubsetWarning
from polars_mecor.methods.debias.group import Group
from polars_mecor.methods.debias.phases import TwoPhase
from polars_mecor.numerics.unthreaded import matmul

GROSS = 1.25
"""The factor between the two means."""
LEVEL = 0.001
"""Shared between the groups."""


def check_chances(phases: TwoPhase, groups: Mapping[int, Group]) -> None:
    selection, total = phases.design.selection, phases.inputs.totals.pooled()
    if selection is None or selection.sqrt_weight is None or selection.sqrt_chance is None:
        return
    entries, bad = (selection.sqrt_weight, selection.sqrt_chance), np.zeros(len(total.weight), bool)
    for number, group in groups.items():
        (mean_inverse, given), (_, mean) = total.products[number][np.ix_(entries, entries)] / total.weight[number]
        if given < 1 - 1e-9:
            continue
        rows = group.rows
        ratio = mean * rows.z[selection.sqrt_weight] ** 2
        if 1 / GROSS < np.average(ratio, weights=rows.weight) < GROSS:
            continue
        gaps = rows.weight * (1 - ratio)
        weight = rows.weight
        if phases.sample.cluster_group is not None:
            cluster = np.unique(rows.cluster, return_inverse=True)[1]
            gaps, weight = np.bincount(cluster, gaps), np.bincount(cluster, weight)
        # Rows with a tiny chance may all be missing from the subset, so also take the variance that the chances imply.
        variance = max(gaps.var() * len(gaps), matmul(weight, weight) * (mean * mean_inverse - 1))
        bad[number] = 2 * stdtr(len(gaps) - 1, -abs(gaps.sum()) / np.sqrt(variance)) < LEVEL / len(groups)
    phases.inputs.problems.warn(
        NonRandomSubsetWarning,
        bad,
        f"The validation subset was not drawn with {selection.label}{{groups}}: rows with high and low chances are far "
        "from validated in proportion to them, which can bias the estimate. Check the column, and that the chosen rows "
        "were all validated. If the subset was drawn in cells, give within=.",
    )
