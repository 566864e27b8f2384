"""Figures that say how far to trust a correction."""

from dataclasses import dataclass

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import apply, dot
from polars_mecor.core.measurement.random_error import RandomError
from polars_mecor.core.measurement.replicates import Replicated
from polars_mecor.core.model import ErrorProne
from polars_mecor.core.stages.inputs import Inputs, Strength
from polars_mecor.core.stages.quantities import evaluate


@dataclass
class Diagnosis:
    """Of one error-prone variable. Arrays have a value for each group, and NaN where there is no such figure."""

    study: ErrorProne
    label: str
    validated: Array
    f_statistic: Array
    partial_r2: Array
    subset_t: Array
    """How far the subset's outcomes lie from the other rows', given the terms, in standard errors."""
    between: Array
    within: Array


def diagnose(inputs: Inputs, strength: Strength, detailed: bool) -> Diagnosis:
    study, measures = strength.study, strength.study.measures
    validated = subset_t = between = within = np.full(1, np.nan)
    if measures is not None:
        totals = inputs.samples[measures.sample]
        validated = totals.pooled(totals.patterns(measures.slot, study.least)).rows
        if not measures.sample:
            subset_t = _subset_t(inputs, study)
        if detailed and measures.spread is not None and totals.patterns(measures.slot, 2):
            # A lone replicate is enough for some fits, so its lack of a variance is no problem of theirs.
            quiet = inputs.without_problems()
            true = Replicated(quiet, RandomError(quiet, [study]))
            between, within = (
                np.where(quiet.problems.lost, np.nan, evaluate(quantity)[:, 0, 0])
                for quantity in (true.covariance, true.error.covariance)
            )
    f = strength.f_statistic
    return Diagnosis(study, strength.label, validated, f, 1 / (1 + strength.df / f), subset_t, between, within)


def _subset_t(inputs: Inputs, study: ErrorProne) -> Array:
    """Compare mean naive residuals. The larger of the pooled and the unpooled variance guards against rare outcomes."""
    assert study.measures is not None
    totals = inputs.totals
    inside = totals.patterns(study.measures.slot, study.least)
    residual = inputs.least_squares.residual(next(iter(totals.sums)))
    means, variances, sizes = [], [], []
    for sums in totals.pooled(inside), totals.pooled(totals.sums.keys() - inside):
        crossed = apply(sums.products, residual)
        means.append(crossed[:, 0] / sums.weight)
        variances.append(dot(crossed, residual) / sums.weight - means[-1] ** 2)
        sizes.append(sums.effective_rows)
    pooled = inputs.least_squares.sse / inputs.least_squares.weight * (1 / sizes[0] + 1 / sizes[1])
    return (means[0] - means[1]) / np.sqrt(np.maximum(pooled, variances[0] / sizes[0] + variances[1] / sizes[1]))
