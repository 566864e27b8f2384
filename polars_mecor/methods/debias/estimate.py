"""The estimator of `debias`: fit the substitutes in all rows, then rake and fit each group's validated rows."""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from polars_mecor.contract import Correction, ErrorModel, Job
from polars_mecor.errors import FragileEstimateWarning
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Quantity
from polars_mecor.inference import bootstrap
from polars_mecor.inference.fitted import Fitted
from polars_mecor.inference.intervals import Estimate
from polars_mecor.methods.debias import checks, rare_levels
from polars_mecor.methods.debias.bootstrap import raked_draws
from polars_mecor.methods.debias.floor import least_reach
from polars_mecor.methods.debias.raked_fit import Group
from polars_mecor.methods.debias.report import report
from polars_mecor.methods.debias.two_phase import TwoPhase
from polars_mecor.methods.debias.variance import DesignVariance, sandwich
from polars_mecor.numerics.linalg import diagonal, gram, whiten
from polars_mecor.numerics.newton import CONVERGED, PARTLY_INFINITE
from polars_mecor.numerics.unthreaded import eigh, matmul

UNLIKE_ALL_ROWS_Z = 4
"""A subset is plainly unlike all the rows if a mean score is off by this many standard errors."""


@dataclass
class RakedVariance(DesignVariance):
    """The variance of a raked fit, whose bootstrap rakes and fits each resample of the subset."""

    phases: TwoPhase
    groups: Mapping[int, Group]
    """The groups that have an estimate, by number."""

    def bootstrap(self, fitted: Fitted, names: list[str]) -> dict[str, Estimate]:
        draws = {"coefficients": raked_draws(fitted, self.phases, self.groups)}
        if others := [name for name in names if name not in draws]:
            draws |= bootstrap.draws(fitted, others)
        most_df = np.full(fitted.inputs.unfitted.shape, np.inf)
        for number, group in self.groups.items():
            most_df[number] = group.most_df
        return bootstrap.intervals(fitted, draws, most_df)


def estimate(inputs: Inputs, job: Job) -> Correction:
    """Fit the substitutes in all rows, rake each group's subset on the scores, and fit the true values there."""
    blank = np.full((inputs.totals.batch, inputs.model.n_terms), np.nan)
    naive = _naive_inputs(inputs)
    naive.check_naive_fit()
    naive_failed = naive.problems.all_failed
    uncorrected = _naive_coefficients(inputs, naive)
    error = ErrorModel.unknown(inputs)
    if inputs.resampled:
        # Totals alone can't be raked. A resample of them is for the naive fit.
        return Correction(coefficients=lambda at: blank, naive=uncorrected, error=error)

    patterns = checks.validated_patterns(inputs)
    phases = TwoPhase(inputs, naive, job, patterns)
    groups = _fit_groups(phases, naive)
    value = blank.copy()
    for number, group in groups.items():
        value[number] = group.value
    checks.withhold(inputs, groups, naive.problems.unbounded)
    checks.check_chances(phases, groups)
    covariance = cache(partial(sandwich, inputs, phases, groups))
    least = least_reach(phases, groups)
    checks.warn_of_thin_cells(phases, groups, least)
    checks.check_risk_sets(phases, groups)
    checks.warn_of_small_subsets(phases, groups)
    checks.warn_of_unraked(inputs, groups)
    inputs.problems.warn(
        FragileEstimateWarning,
        naive_failed,
        lambda _, group: (
            "The estimate rests on the subset alone{groups}, since the naive fit failed. "
            f"{naive.problems.reason(0, group)}"
        ),
        topic="no naive fit",
    )
    return Correction(
        coefficients=lambda at: value,
        naive=uncorrected,
        error=error,
        variance=RakedVariance(covariance, lambda: least, phases, groups),
        report=(lambda: report(phases, groups, covariance(), least)) if job.detailed else None,
    )


def _naive_inputs(inputs: Inputs) -> Inputs:
    """Give the inputs of the naive fit, which leave out any substitute that never varies.

    Its failures are recorded apart from those of the raked fit, since they cost only precision.
    """
    assert inputs.model.truth is not None
    n_terms = inputs.model.n_terms
    is_substitute = np.isin(np.arange(n_terms), list(inputs.model.truth.entries))
    constant = diagonal(inputs.totals.pooled().products)[:, :n_terms] == 0
    return replace(inputs.without_problems(), absent=[inputs.absent[0] | (constant & is_substitute)])


def _naive_coefficients(inputs: Inputs, naive: Inputs) -> Quantity:
    """Give the naive coefficients in the user's units, with NaN for those that the naive fit could not estimate."""
    fit = naive.naive
    undefined = naive.problems.all_failed[:, None]
    uncentred = naive.uncentred(lambda at: at[fit])
    if not inputs.resampled:
        constant = naive.absent[0] & ~inputs.absent[0]
        undefined = undefined | naive.problems.unbounded | constant
    return lambda at: uncentred(at) * np.where(undefined, np.nan, 1)


def _fit_groups(phases: TwoPhase, naive: Inputs) -> dict[int, Group]:
    """Rake and fit each group that has not failed yet. Give those with an estimate, and flag the others."""
    problems = phases.inputs.problems
    groups: dict[int, Group] = {}
    reasons: dict[int, str] = {}
    for number in np.flatnonzero(~problems.all_failed).tolist():
        group = _without_separated(phases.group(number), number, naive)
        if np.isnan(group.weight).any():
            group = _without_sparse(phases, number, group)
        if (reason := checks.why_no_estimate(phases, number, group)) is None:
            groups[number] = group
        else:
            # A fault that all rows share is not the subset's.
            reasons[number] = naive.problems.reason(0, number) if naive.problems.all_failed[number] else reason
    problems.flag(np.isin(np.arange(len(problems.all_failed)), list(reasons)), lambda _, member: reasons[member])
    return groups


def _without_separated(group: Group, number: int, naive: Inputs) -> Group:
    """Stop raking on levels with no validated event, whose scores only extreme weights could balance, if any.

    If no other row has an event there either, the naive fit has left them out already.
    """
    if group.fit.status[0] == CONVERGED:
        return group
    unraked = group.alone().fit
    if unraked.status[0] != PARTLY_INFINITE:
        return group
    only_in_subset = unraked.fixed.sum() > naive.naive.fixed[number].sum()
    return group.without(unraked.runaway[0] & only_in_subset)


def _without_sparse(phases: TwoPhase, number: int, group: Group) -> Group:
    """Go on without the scores that a few rows happen not to balance, and without as few as will do.

    Leaving out a score costs only precision, if the subset is as random as it is said to be.
    """
    if _plainly_unlike(phases, number, group):
        return group
    inputs, scores = phases.inputs, group.margins.scores
    measured = rare_levels.uncentred(group.rows.z[: len(scores)], inputs.totals.origin[number])
    levels = rare_levels.find(inputs, group.rows, measured, phases.naive.unfitted[number])
    of_rare_levels = np.sum([np.zeros(len(scores)), *(level.own for level in levels)], axis=0) > 0
    # No weights can balance a score that has one sign in all the validated rows.
    one_sided = (scores > 0).any(axis=1) != (scores < 0).any(axis=1)
    for left_out in (of_rare_levels & one_sided, of_rare_levels):
        if left_out.any() and (retried := replace(group.without(left_out), unraked=left_out)).fitted:
            return retried
    if left_out.any():
        group = replace(group.without(left_out), unraked=left_out)
    return _without_least_varied(phases, number, group)


def _without_least_varied(phases: TwoPhase, number: int, group: Group) -> Group:
    """Leave out the fewest combinations of the scores that let raking succeed.

    The first to go are those that vary least in the subset beside all rows, as in a level where no validated row has
    the rarer outcome. They are eigenvectors, so the choice doesn't depend on the coding of the terms.
    """
    margins, gone = group.margins, ~np.asarray(group.margins.scores.any(axis=1))
    in_all = np.sum([products[1:, 1:] for _, _, products in phases.margin_products(number, group)], axis=0)
    root = whiten(in_all, gone)[0][~gone]
    in_subset = gram(matmul(root, margins.scores)[None], (margins.start * group.rows.weight)[None])[0]
    combinations = eigh(in_subset)[1].T @ root

    @cache
    def without(n_out: int) -> Group:
        size = np.linalg.norm(combinations[:n_out], axis=0) * np.sqrt(diagonal(in_all))
        named = (size >= size.max(initial=0) / 3) & ~gone
        return replace(
            group,
            margins=replace(margins, only=combinations[n_out:]),
            unraked=named if group.unraked is None else named | group.unraked,
        )

    return without(bisect_left(range(len(root)), True, lo=1, key=lambda n_out: without(n_out).fitted))


def _plainly_unlike(phases: TwoPhase, number: int, group: Group) -> bool:
    """Say whether the subset's total of some score is farther from that of all rows than chance allows.

        z = (Σ d s − T) / √max(m Σ d², Σ d² s²)

    The sums are over the validated rows, with starting weights d and scores s. T is the total of the score in all rows,
    and m its mean square there. There is one z for each term.
    """
    start, n_terms = group.margins.start, phases.inputs.model.n_terms
    squares = np.sum([diagonal(products) for _, _, products in phases.margin_products(number, group)], axis=0)
    variance = np.maximum(squares[1:] / squares[0] * matmul(start, start), matmul(group.margins.scores**2, start**2))
    return bool(
        ((matmul(group.margins.scores, start) - group.totals[-n_terms:]) ** 2 > UNLIKE_ALL_ROWS_Z**2 * variance).any()
    )
