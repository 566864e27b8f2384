"""Were a study's missing references, or later replicates, filled with zeros?

Every row of its frame then seems to be in the subset, so only such a study is looked at. A true zero shows in the
substitute, and a filled one doesn't: there the substitute is distributed as it is in the other rows.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from polars_mecor.checks.check import Subject
from polars_mecor.checks.errors_seen import sum_over_subset
from polars_mecor.errors import SuspectDataWarning
from polars_mecor.inference.fitted import Fitted
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import gram, stack
from polars_mecor.rows.model import ErrorProne
from polars_mecor.rows.tiles import Tile

LEAST_SHORTFALL = 0.1
"""Replicates are looked at only if the later one's mean square is less than the first's by this share."""
SIGNIFICANT_Z = 4
LEAST_ROWS = 20
"""How many rows must be zero, and how many not, for the two to be compared."""


def start(subject: Subject, fitted: Fitted) -> Callable[[], list[ErrorProne]]:
    """Start to look at the studies that measure every row. The result warns, and lists those filled in all groups."""
    waiting: list[tuple[ErrorProne, Array, Callable[[], Mapping[int, Array]]]] = []
    for study in subject.inputs.model.studies:
        measures, totals = study.measures, subject.inputs.samples[study.sample]
        # An external frame always has every reference, and a rare yes alone leaves fewer yeses than the substitute has.
        if not measures or study.levels or (study.is_external and study.scale.kind == "yes or no"):
            continue
        if len(patterns := subject.inputs.design(study).patterns) < len(totals.sums) or not patterns:
            continue
        identity = totals.layout.identity
        # An outcome's external data hold its substitute after the intercept.
        entry = 1 if study.is_external and subject.inputs.model.error_in_outcome else study.entry
        substitute, measure = identity[entry], totals.uncentred(measures.first)
        if measures.gap is not None and patterns[0][measures.slot] > 1:
            first = measure - identity[measures.first] + measures.earliest(identity, patterns[0])
            measure = first + identity[measures.gap]
            substitute = first if study.kind == "Replicates" else substitute
        variables = stack([identity[0], substitute, measure])
        whole = variables @ totals.pooled().products @ variables.mT
        # Replicates are often taken of every row. They are on one scale, so zeros show in their mean square.
        if study.kind != "Replicates" or (whole[:, 2, 2] < (1 - LEAST_SHORTFALL) * whole[:, 1, 1]).any():
            waiting.append((study, whole, sum_over_subset(fitted, study, partial(_add_zeros, variables))))

    def finish() -> list[ErrorProne]:
        return [
            study for study, whole, get in waiting if (sums := get()) and _warn(subject, study, sums[0], whole).all()
        ]

    return finish


def _add_zeros(variables: Array, tile: Tile, sums: dict[int, Array]) -> None:
    """Add to `sums[0]` the cross-products of the `variables` (1, w, x) in the rows where x is 0, by group.

    w is the substitute, and x its measure. The shape is (groups, 3, 3).
    """
    size = abs(tile.value(variables[:, 2]))
    weight = tile.real_weight * (size <= 1e-12 * size.max(axis=1, keepdims=True))
    if weight.any():
        by_pane = gram(tile.values(variables), weight)
        np.add.at(sums.setdefault(0, np.zeros((len(variables), 3, 3))), tile.group, by_pane)


def _warn(subject: Subject, study: ErrorProne, zeros: Array, whole: Array) -> Array:
    """Warn of the groups whose zeros look filled in, and mark them. `whole` is as `zeros`, for all rows."""
    assert study.measures is not None
    totals, share = subject.inputs.samples[study.sample], zeros[:, 0, 0] / whole[:, 0, 0]
    rows = totals.pooled().rows
    if study.scale.kind == "yes or no":
        recorded = totals.pooled().means(study.entry) + totals.origin[:, study.entry]
        filled = totals.two_valued.yes_or_no[:, study.entry] & too_few_others(1 - share, recorded, rows)
    else:
        enough = np.minimum(share, 1 - share) * rows >= LEAST_ROWS
        filled = enough & _like_the_others(zeros, whole - zeros, share * rows)
    label = f"The later reading of {study.substitute!r}" if study.kind == "Replicates" else study.measures.label

    def words(_: int, group: int) -> str:
        return message(label, 0, share[group % len(share)], study.substitute)  # External rows may serve every group.

    filled = np.broadcast_to(filled, subject.inputs.totals.batch)
    subject.inputs.problems.warn(SuspectDataWarning, filled, words, topic=f"filled {study.substitute}")
    return filled


def too_few_others(true: Array, recorded: Array, rows: Array) -> Array:
    """Mark where a class looks filled in, from the `true` and the `recorded` share of all the other classes.

    A filled class looks like a true one, but leaves the others far fewer rows than the substitute gives them.
    """
    return np.asarray(recorded > 2 * true + LEAST_ROWS / np.maximum(rows, 1))


def message(reference: str, value: object, share: float, substitute: str) -> str:
    """Word the warning of a reference that has this `value` in this `share` of the rows."""
    return (
        f"{reference} is never missing{{groups}}, and is {value!r} in {share:.0%} of rows, which {substitute!r} "
        f"doesn't bear out. If the rows that were not measured were filled with {value!r}, the estimate is wrong: "
        "leave them null."
    )


def _like_the_others(zeros: Array, others: Array, n_zeros: Array) -> Array:
    """Mark the groups in which the substitute w, where its measure x is 0, is more as if x were unknown than 0.

    In the other rows fit w = a + b x + e. True zeros give w the mean a and the standard deviation of e, and filled ones
    its mean and standard deviation in the other rows. The arguments are cross-products, as in `_add_zeros`.
    """
    (_, w, x), (_, w_w, w_x), (_, _, x_x) = (others / others[:, :1, :1]).T
    slope = (w_x - w * x) / (x_x - x**2)
    explained = slope * (w_x - w * x)
    mean = zeros[:, 0, 1] / zeros[:, 0, 0]
    sd = np.sqrt(zeros[:, 1, 1] / zeros[:, 0, 0] - mean**2)
    from_filled = np.hypot(mean - w, sd - np.sqrt(w_w - w**2))
    from_true = np.hypot(mean - (w - slope * x), sd - np.sqrt(np.maximum(w_w - w**2 - explained, 0)))
    return (2 * from_filled < from_true) & (from_true > SIGNIFICANT_Z * sd / np.sqrt(n_zeros))
