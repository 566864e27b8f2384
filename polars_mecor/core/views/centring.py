"""What to subtract from a calibration's variables in each stratum of one group.

Where the subset has enough rows that share a stratum, it is the subset's own mean there, which gives the slopes of a
regression with a column for each stratum. Where it has not, as when a few members of matched sets were validated, the
predictors lose their mean over all the stratum's rows, and the true value loses what those means predict (Mundlak
1978). A stratum with no validated row is always treated so.
"""

from dataclasses import dataclass

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import whiten

FEWEST_DF = 30
ROUNDING = 1e-12


@dataclass(frozen=True, kw_only=True)
class Centring:
    shifts: Array
    """Shape (variables, strata). They average 0 in the subset."""
    share: Array
    """For each row, as `View.share`."""
    borrowed: bool = False
    """Whether the means of all rows stood in for the subset's."""


def means(values: Array, stratum: Array, weight: Array, n_strata: int) -> Array:
    """Shape (variables, strata), with NaN where a stratum has no weight."""
    total = np.bincount(stratum, weight, n_strata)
    return np.array([np.bincount(stratum, each * weight, n_strata) for each in values]).reshape(-1, n_strata) / total


def varying(values: Array, stratum: Array, overall: Array) -> Array:
    """Marks the variables that differ within some stratum. `overall` holds their means."""
    return np.array(
        [
            abs(each - mean[stratum]).max() > ROUNDING * abs(each).max()
            for each, mean in zip(values, overall, strict=True)
        ]
    )


def on_all_rows(values: Array, stratum: Array, weight: Array, counts: dict[int, Array]) -> Centring:
    """`counts` weights some variables further: those that are means of so many replicates."""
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
    """The first variables are the `predictors`, and `unseen` is one that only the subset has.

    `factor` is 1 / chance in the subset, and 0 outside it.
    """
    n_strata, inside = int(stratum.max()) + 1, np.flatnonzero(factor)
    overall = means(values, stratum, weight, n_strata)
    varies = varying(values, stratum, overall)
    own, code, mass = values[:, inside], stratum[inside], (weight * factor)[inside]
    if not len(inside):
        return Centring(shifts=np.zeros_like(overall), share=factor)
    between = np.vstack([np.ones(n_strata), overall[:predictors]])
    design = np.vstack([between[:, code], (own - overall[:, code])[:predictors][varies[:predictors]]]) * np.sqrt(mass)
    scale = np.maximum(np.linalg.norm(design, axis=1), 1e-300)
    fit = np.linalg.lstsq(design.T / scale, own[unseen] * np.sqrt(mass), rcond=1e-9)[0] / scale
    overall[unseen], varies[unseen] = fit[: len(between)] @ between, True

    total, within = np.bincount(code, mass, n_strata), means(own, code, mass, n_strata)
    deviations = (own - within[:, code])[:predictors]
    df = len(inside) - np.count_nonzero(total)
    few = df < min(FEWEST_DF + predictors, len(inside) / 2)
    lost = (varies[:predictors] & ~varying(own, code, within)[:predictors]).any()
    if borrow or few or lost or whiten((deviations * mass) @ deviations.T, ~varies[:predictors])[1]:
        return Centring(shifts=_levelled(overall, varies, total), share=np.zeros(len(stratum)), borrowed=True)
    share = np.zeros(len(stratum))
    share[inside] = factor[inside] / total[code]
    return Centring(shifts=_levelled(np.where(total > 0, within, overall), varies, total), share=share)


def _levelled(centres: Array, varies: Array, weight: Array) -> Array:
    """A variable that is constant within strata is left alone, as it would otherwise become a constant."""
    return (centres - (centres @ weight / weight.sum())[:, None]) * varies[:, None]
