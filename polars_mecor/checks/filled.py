"""Were a study's missing references, or later replicates, filled with zeros?

Every row then seems to be in the subset, which is rare otherwise, so only such a study is looked at. A true zero shows
in the substitute, and a filled one doesn't: there the substitute is distributed as it is in the other rows.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from polars_mecor.checks.check import Subject
from polars_mecor.errors import SuspectDataWarning
from polars_mecor.inference.fitted import Fitted
from polars_mecor.numerics.arrays import Array
from polars_mecor.rows.model import ErrorProne
from polars_mecor.rows.tiles import Tile

LEAST_ZERO_SHARE = 0.2
LEAST_ROWS = 20
"""How many rows must be zero, and how many not, for the two to be compared."""


def start(subject: Subject, fitted: Fitted) -> Callable[[], list[ErrorProne]]:
    """Start to look at the studies that measure every row. The result warns, and lists those filled in all groups."""
    totals = subject.inputs.totals
    waiting: list[tuple[ErrorProne, Callable[[bool], Mapping[int, Array]]]] = []
    for study in subject.inputs.model.studies:
        measures = study.measures
        if not measures or measures.sample or study.levels:
            continue
        if len(patterns := subject.inputs.design(study).patterns) < len(totals.sums) or not patterns:
            continue
        identity = totals.layout.identity
        substitute, measure = identity[study.entry], totals.uncentred(measures.first)
        if measures.gap is not None and patterns[0][measures.slot] > 1:
            first = measures.earliest(identity, patterns[0])
            measure = measure - identity[measures.first] + first + identity[measures.gap]
            substitute = first if study.kind == "Replicates" else substitute
        variables = np.stack(np.broadcast_arrays(substitute, measure), axis=1)
        waiting.append((study, fitted.beside_next_pass(0, partial(_add_moments, variables))))

    def finish() -> list[ErrorProne]:
        return [study for study, get in waiting if (sums := get(True)) and _warn(subject, study, sums[0]).all()]

    return finish


def _add_moments(variables: Array, tile: Tile, sums: dict[int, Array]) -> None:
    """Add a block of rows to each group's sums of 1, w, w², x, x² and w x, where x is 0 and then in all rows.

    The `variables` are the substitute w and its measure x. The sums are in `sums[0]`, with shape (groups, 2, 6).
    """
    (w, x), one = tile.values(variables).swapaxes(0, 1), tile.z[:, 0]
    zero = abs(x) <= 1e-12 * abs(x).max(axis=1, keepdims=True)
    by_pane = np.stack([zero, one], axis=1) @ np.stack([one, w, w * w, x, x * x, w * x], axis=2)
    np.add.at(sums.setdefault(0, np.zeros((len(variables), 2, 6))), tile.group, by_pane)


def _warn(subject: Subject, study: ErrorProne, sums: Array) -> Array:
    """Warn of the groups whose zeros look filled in, and mark them."""
    assert study.measures is not None
    zeros, whole = sums[:, 0].T, sums[:, 1].T
    share = zeros[0] / whole[0]
    if study.scale.kind == "yes or no":
        # Filled noes look like true ones, but leave far fewer yeses than the substitute has.
        totals = subject.inputs.totals
        recorded = whole[1] + whole[0] * totals.origin[:, study.entry]
        filled = totals.two_valued.yes_or_no[:, study.entry] & (recorded > 2 * whole[3] + LEAST_ROWS)
    else:
        filled = _like_the_others(zeros, whole - zeros) & (share > LEAST_ZERO_SHARE)
    label = f"The later reading of {study.substitute!r}" if study.kind == "Replicates" else study.measures.label

    def words(_: int, group: int) -> str:
        return (
            f"{label} is never missing{{groups}}, and is 0 in {share[group]:.0%} of rows, which {study.substitute!r} "
            "doesn't bear out. If the rows that were not measured were filled with 0 or False, the estimate is wrong: "
            "leave them null."
        )

    subject.inputs.problems.warn(SuspectDataWarning, filled, words, topic=f"filled {study.substitute}")
    return filled


def _like_the_others(zeros: Array, others: Array) -> Array:
    """Mark the groups in which the substitute w, where its measure x is 0, is more as if x were unknown than 0.

    In the other rows fit w = a + b x + e. True zeros give w the mean a and the standard deviation of e, and filled ones
    its mean and standard deviation in the other rows. The arguments are sums of `_add_moments`, with shape (6, groups).
    """
    _, w, w_w, x, x_x, w_x = others / others[0]
    slope = (w_x - w * x) / (x_x - x**2)
    explained = slope * (w_x - w * x)
    mean = zeros[1] / zeros[0]
    sd = np.sqrt(zeros[2] / zeros[0] - mean**2)
    from_filled = np.hypot(mean - w, sd - np.sqrt(w_w - w**2))
    from_true = np.hypot(mean - (w - slope * x), sd - np.sqrt(np.maximum(w_w - w**2 - explained, 0)))
    return (2 * from_filled < from_true) & (np.minimum(zeros[0], others[0]) >= LEAST_ROWS)
