"""The part of the covariance that comes from a small validation subset, by deleting each of its rows in turn.

The efficient methods need this. Their pooling weights are estimated from the subset, and scores, which take the weights
as known, miss how much one row of a small subset moves them.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import outer
from polars_mecor.core.inference.fitted import Fitted
from polars_mecor.core.inference.intervals import from_changes
from polars_mecor.core.inference.units import DRAW_CELLS
from polars_mecor.core.model import Pattern
from polars_mecor.core.scan.held import HeldSample
from polars_mecor.core.scan.totals import Sums, Totals

MOST_ROWS = 200
"""A subset with more rows than this is left to the scores."""


def jackknifed(
    fitted: Fitted, patterns: Sequence[Pattern], names: list[str]
) -> tuple[Array, Mapping[str, tuple[Array, Array]]]:
    """Jackknife the rows of some patterns, in the groups where they are few.

    Mark the groups that were done, and give each target's covariance (zero for others) and degrees of freedom.
    """
    done = (fitted.inputs.totals.pooled(patterns).rows <= MOST_ROWS) & ~fitted.inputs.problems.all_failed
    shapes = {name: fitted.linearised[name].value.shape for name in names}
    parts = {name: (np.zeros(shape + shape[-1:]), np.ones(shape)) for name, shape in shapes.items()}
    if not done.any():
        return done, parts
    rows = HeldSample.gather(fitted.samples[0], None, canonical=False, wanted=done, patterns=patterns)
    changes = _changes_on_deletion(fitted, rows, names)
    # A row that alone holds a level can't be deleted. Its group is left to the scores.
    for name in changes:
        done[rows.group[~np.isfinite(changes[name]).all(axis=1)]] = False
    for group in np.flatnonzero(done).tolist():
        for name, (covariance, df) in parts.items():
            covariance[0, group], df[0, group] = from_changes(changes[name][rows.span(group)])
    return done, parts


def _changes_on_deletion(fitted: Fitted, rows: HeldSample, names: list[str]) -> dict[str, Array]:
    """Refit without each row in turn, and give the change in each target, with shape (rows, size)."""
    totals = fitted.inputs.totals
    step = max(DRAW_CELLS // (len(totals.sums) * len(rows.z) ** 2 * 4), 1)
    refits = []
    for start in range(0, len(rows), step):
        deleted = rows.take(slice(start, start + step))
        samples = [_without_each(totals, deleted), *fitted.external(deleted.group)]
        refits.append(fitted.refit(deleted.group, samples, fitted.inputs.fitter, {}, names))
    return {
        name: np.concatenate([refit[name][0] for refit in refits]) - fitted.linearised[name].value[0, rows.group]
        for name in names
    }


def _without_each(totals: Totals, rows: HeldSample) -> Totals:
    """Give a batch of totals with a member for each row: those of its group, less the row itself."""
    sums = {}
    for pattern, total in totals.sums.items():
        in_pattern = np.array([each == pattern for each in rows.patterns])[rows.pattern]
        weight = in_pattern * rows.weight
        sums[pattern] = total.take(rows.group) + Sums(
            outer(rows.z.T, rows.z.T) * -weight[:, None, None], -1.0 * in_pattern, -(weight**2)
        )
    return Totals(totals.layout, totals.origin[rows.group], sums)
