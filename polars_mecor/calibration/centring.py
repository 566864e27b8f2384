"""Centre variables within strata, so that a regression on them acts as if it had an intercept for each stratum.

The centred copies become further entries of z. `fixed_effects.py` adds them to a linear model's rows as those stream
by, and `strata.py` to the rows in memory of a Cox model, of matched sets or of external data. The first four
definitions serve both. The rest find, for rows in memory, what to subtract in one group.

Where the subset has enough rows that share a stratum, that is the subset's own mean there. Where it has not, as when a
few members of matched sets were validated, the predictors lose their mean over all the stratum's rows, and the true
value loses what those means predict (Mundlak 1978). A stratum with no validated row is always treated so.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from polars_mecor.inference.clusters.cells import SampleWithCells
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, dot, whiten
from polars_mecor.numerics.unthreaded import lstsq, matmul
from polars_mecor.rows.model import Entry, ErrorProne, Layout, Subset, View
from polars_mecor.rows.sample import Sample, Source

FEWEST_WITHIN_DF = 30
"""The residual degrees of freedom within strata that are enough for a subset to use its own means."""
CONSTANT_SHARE = 1e-12
"""Differences under this share of a variable's largest value are taken for rounding error."""


def subset_only_entry(study: ErrorProne) -> int:
    """Give the entry that only a study's subset has: its reference, or what the later replicates add to the first."""
    assert study.measures is not None
    return study.measures.gap if study.kind == "Replicates" and study.measures.gap else study.measures.first


def with_copies(layout: Layout, views: Mapping[Subset | None, View], n_added: int) -> Layout:
    """Extend z by so many entries, to hold the centred copies and the leverages that `views` describes."""
    added = range(len(layout.entries), len(layout.entries) + n_added)
    entries = layout.entries + (Entry(centred=False),) * n_added
    return replace(layout, entries=entries, views=views, only_for_tests=layout.only_for_tests | set(added))


class CentredSample(SampleWithCells):
    """A sample's rows with further entries, whose origins are 0."""

    def __init__(
        self, sample: Sample, source: Source, layout: Layout, cluster_group: Array | None, *, resampled: bool
    ) -> None:
        """Total a `sample` again, from a `source` that adds the new entries of `layout`, and check its old ones."""
        origin = sample.totals.origin
        super().__init__(
            source,
            layout,
            n_groups=len(origin),
            cluster_group=cluster_group,
            survey=sample.survey,
            resampled=resampled,
            origin=np.pad(origin, [(0, 0), (0, len(layout.entries) - origin.shape[1])]),
        )
        if not source.held:
            probe, old = sample._probe, slice(origin.shape[1])
            sample._check_unchanged(
                {
                    pattern: (sums.rows.sum(), dot(probe, apply(sums.products[:, old, old], probe)).sum())
                    for pattern, sums in self.totals.sums.items()
                }
            )


def sums_by(label: Array, values: Array, n_labels: int) -> Array:
    """Add up values of shape (..., items) by each item's label, such as its stratum. The result is (..., labels)."""
    sums = [np.bincount(label, each, n_labels) for each in values.reshape(-1, len(label))]
    return np.reshape(sums, (*values.shape[:-1], n_labels))


@dataclass(frozen=True, kw_only=True)
class Centring:
    """How one group's variables are centred within its strata."""

    shifts: Array
    """What to subtract, with shape (variables, strata). Each variable's shifts average 0 in the subset."""
    share: Array
    """For each row, what its weight is multiplied by to give its leverage on its stratum's mean."""
    borrowed: bool = False
    """Whether the means of all rows stood in for the subset's."""


@dataclass(frozen=True)
class _SubsetRows:
    """The rows of the subset, weighted to stand for all rows."""

    values: Array
    stratum: Array
    weight: Array


def means(values: Array, stratum: Array, weight: Array, n_strata: int) -> Array:
    """Give each stratum's Σ w v / Σ w, from `values` v of shape (variables, rows) and the rows' weights w.

    The result has shape (variables, strata), and is NaN where a stratum has no weight.
    """
    return sums_by(stratum, values * weight, n_strata) / sums_by(stratum, weight, n_strata)


def varying(values: Array, stratum: Array, stratum_means: Array) -> Array:
    """Mark the variables that differ within some stratum."""
    return np.array(
        [
            abs(variable - mean[stratum]).max() > CONSTANT_SHARE * abs(variable).max()
            for variable, mean in zip(values, stratum_means, strict=True)
        ]
    )


def on_all_rows(values: Array, stratum: Array, weight: Array, counts: dict[int, Array]) -> Centring:
    """Centre variables on their means over all of each stratum's rows.

    For a variable that is a mean of replicates, `counts` holds each row's number of them, which weights it further.
    """
    n_strata = int(stratum.max()) + 1
    shifts = means(values, stratum, weight, n_strata)
    varies = varying(values, stratum, shifts)
    for j, count in counts.items():
        shifts[j] = means(values[j : j + 1], stratum, weight * count, n_strata)[0]
    count = next(iter(counts.values()), np.ones(len(stratum)))
    share = count / np.bincount(stratum, weight * count)[stratum]
    return Centring(shifts=_levelled(shifts, varies, np.bincount(stratum, weight)), share=share)


def on_subset(
    values: Array, stratum: Array, weight: Array, factor: Array, *, predictors: int, unseen: int, borrow: bool
) -> Centring:
    """Centre variables on the subset's means in each stratum or, if those won't do, on the means of all rows.

    Args:
        values: The variables, with shape (variables, rows).
        stratum: Each row's stratum, numbered from 0.
        weight: Each row's own weight.
        factor: 1 / chance in the subset, and 0 outside it.
        predictors: How many of the first variables are the calibration's predictors.
        unseen: The place of the variable that only the subset has.
        borrow: Whether to use the means of all rows in any case.
    """
    n_strata = int(stratum.max()) + 1
    overall = means(values, stratum, weight, n_strata)
    varies = varying(values, stratum, overall)
    inside = np.flatnonzero(factor)
    if not len(inside):
        return Centring(shifts=np.zeros_like(overall), share=factor)
    subset = _SubsetRows(values[:, inside], stratum[inside], (weight * factor)[inside])
    overall[unseen] = _predicted_means(subset, unseen, overall[:predictors], varies[:predictors])
    varies[unseen] = True

    total = np.bincount(subset.stratum, subset.weight, n_strata)
    within = means(subset.values, subset.stratum, subset.weight, n_strata)
    share = np.zeros(len(stratum))
    n_occupied = int(np.count_nonzero(total))
    if borrow or not _has_slopes_within(subset, within[:predictors], varies[:predictors], n_occupied):
        return Centring(shifts=_levelled(overall, varies, total), share=share, borrowed=True)
    share[inside] = factor[inside] / total[subset.stratum]
    return Centring(shifts=_levelled(np.where(total > 0, within, overall), varies, total), share=share)


def _predicted_means(subset: _SubsetRows, unseen: int, overall: Array, varies: Array) -> Array:
    """Predict each stratum's mean of the variable x that only the subset has, as a + b′t̄, with shape (strata,).

        x = a + b′t̄ + c′(t − t̄) + error

    This is Mundlak's regression, fitted to the subset's rows. Here t holds a row's predictors, and t̄ their means over
    all the rows of its stratum, which are `overall`, with shape (predictors, strata). Only the predictors that `varies`
    marks have a c. `unseen` is the place of x among the subset's variables.
    """
    between = np.vstack([np.ones(overall.shape[1]), overall])
    deviations = (subset.values[: len(overall)] - overall[:, subset.stratum])[varies]
    root_weight = np.sqrt(subset.weight)
    design = np.vstack([between[:, subset.stratum], deviations]) * root_weight
    scale = np.maximum(np.linalg.norm(design, axis=1), 1e-300)
    coefficients = lstsq(design.T / scale, subset.values[unseen] * root_weight, 1e-9) / scale
    return matmul(coefficients[: len(between)], between)


def _has_slopes_within(subset: _SubsetRows, within: Array, varies: Array, n_occupied: int) -> bool:
    """Say whether the subset alone can give a slope within strata for each predictor that `varies` in all rows.

    `within` holds the predictors' means in the subset, which has rows in `n_occupied` strata.
    """
    predictors = subset.values[: len(within)]
    n_rows = len(subset.stratum)
    if n_rows - n_occupied < min(FEWEST_WITHIN_DF + len(predictors), n_rows / 2):
        return False
    if (varies & ~varying(predictors, subset.stratum, within)).any():
        return False
    deviations = predictors - within[:, subset.stratum]
    _, collinear = whiten(matmul(deviations * subset.weight, deviations.T), ~varies)
    return not collinear


def _levelled(centres: Array, varies: Array, weight: Array) -> Array:
    """Turn the strata's centres into shifts whose weighted mean is 0.

    A variable that is constant within strata is left alone, as it would otherwise become a constant.
    """
    return (centres - (matmul(centres, weight) / weight.sum())[:, None]) * varies[:, None]
