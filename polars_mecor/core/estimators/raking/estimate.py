"""Rake and fit each group."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import diagonal
from polars_mecor.core.estimators.method import Job
from polars_mecor.core.estimators.raking import checks
from polars_mecor.core.estimators.raking.chances import check_chances
from polars_mecor.core.estimators.raking.group import Group
from polars_mecor.core.estimators.raking.phases import TwoPhase
from polars_mecor.core.estimators.raking.report import report
from polars_mecor.core.estimators.raking.unseen import warn_of_unseen_errors
from polars_mecor.core.estimators.raking.variance import sandwich
from polars_mecor.core.estimators.raking.weights import one_sided
from polars_mecor.core.optimise.optimum import CONVERGED, PARTLY_INFINITE
from polars_mecor.core.stages.correction import Correction, Strength
from polars_mecor.core.stages.inputs import Inputs
from polars_mecor.core.stages.quantities import Values
from polars_mecor.errors import FragileEstimateWarning

MOST_SPARSE = 50
"""So many rows don't lie on one side of the naive fit by chance."""


@dataclass(kw_only=True)
class Raked(Correction):
    phases: TwoPhase
    groups: Mapping[int, Group]
    """Those that were fitted."""


def estimate(inputs: Inputs, job: Job) -> Correction:
    blank = np.full((inputs.totals.batch, inputs.model.n_terms), np.nan)
    naive = _as_measured(inputs)
    fit, lost = naive.naive, naive.problems.lost
    uncentred, resampled = naive.uncentred(lambda at: at[fit]), inputs.resampled
    undefined = lost[:, None] | (not resampled) & (naive.problems.unbounded | naive.absent[0] & ~inputs.absent[0])

    def uncorrected(at: Values) -> Array:
        return uncentred(at) * np.where(undefined, np.nan, 1)

    strengths = [
        Strength(study, study.substitute, lambda at: blank[:, :1], blank[:, 0], blank[:, 0])
        for study in inputs.model.studies
    ]
    if resampled:
        # Totals alone can't be raked. A resample of them is for the naive fit.
        return Correction(coefficients=lambda at: blank, outcome_fit=fit, naive=uncorrected, strengths=strengths)

    patterns = checks.validated_patterns(inputs)
    phases = TwoPhase(inputs, naive, job, patterns)
    groups, value = _fit_groups(phases, naive), blank.copy()
    for number, group in groups.items():
        value[number] = group.value
    withheld = checks.withhold(inputs, groups, naive.problems.unbounded)
    check_chances(phases, groups)
    covariance = cache(partial(sandwich, inputs, phases, groups))
    checks.warn_of_small_subsets(phases, groups)
    warn_of_unseen_errors(phases, groups, withheld, covariance)
    inputs.problems.warn(
        FragileEstimateWarning,
        lost,
        lambda _, group: (
            "The estimate rests on the subset alone{groups}, since the naive fit failed. "
            f"{naive.problems.reason(0, group)}"
        ),
        topic="no naive fit",
    )
    return Raked(
        coefficients=lambda at: value,
        outcome_fit=fit,
        naive=uncorrected,
        strengths=strengths,
        withheld=withheld,
        sandwich=covariance,
        report=lambda: report(phases, groups, covariance()[0]),
        phases=phases,
        groups=groups,
    )


def _as_measured(inputs: Inputs) -> Inputs:
    """For the naive fit, whose failure costs only precision. It leaves out a substitute that never varies."""
    assert inputs.model.truth is not None
    k, total = inputs.model.n_terms, inputs.totals.pooled()
    constant = (diagonal(total.products)[:, :k] == 0) & np.isin(np.arange(k), list(inputs.model.truth.entries))
    return replace(inputs.without_problems(), absent=[inputs.absent[0] | constant])


def _without_sparse(group: Group) -> Group:
    """Stop raking on rare levels whose few validated scores happen to have one sign, if that is all that is wrong."""
    scores = group.margins.scores
    terms = group.rows.z[: len(scores)]
    usual = np.median(terms, axis=1, keepdims=True)
    rare = terms != usual
    sparse = one_sided((scores - usual * scores[0]) * rare) & (rare.sum(axis=1) < min(MOST_SPARSE, len(group.rows) / 2))
    if not sparse.any():
        return group
    retried = replace(group.without(sparse), sparse=sparse)
    return retried if retried.fitted else group


def _fit_groups(phases: TwoPhase, naive: Inputs) -> dict[int, Group]:
    problems, groups, reasons = phases.inputs.problems, {}, {}
    for number in np.flatnonzero(~problems.lost).tolist():
        group = phases.group(number)
        if group.fit.status[0] != CONVERGED and (alone := group.alone().fit).status[0] == PARTLY_INFINITE:
            # A level with no validated event has scores that only extreme weights could balance, if any.
            # If no other row has one either, the naive fit has left them out already.
            group = group.without(alone.runaway[0] & (alone.fixed.sum() > naive.naive.fixed[number].sum()))
        if np.isnan(group.weight).any():
            group = _without_sparse(group)
        if (reason := checks.unfit(phases, number, group)) is None:
            groups[number] = group
        else:
            # A fault that all rows share is not the subset's.
            reasons[number] = naive.problems.reason(0, number) if naive.problems.lost[number] else reason
    problems.flag(np.isin(np.arange(len(problems.lost)), list(reasons)), lambda _, member: reasons[member])
    return groups
