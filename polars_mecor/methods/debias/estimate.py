"""The estimator of `debias`: fit the substitutes in all rows, then rake and fit each group's validated rows."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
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
from polars_mecor.methods.debias.raked_fit import Subsets, one_by_one
from polars_mecor.methods.debias.report import report
from polars_mecor.methods.debias.two_phase import TwoPhase
from polars_mecor.methods.debias.variance import DesignVariance, sandwich
from polars_mecor.numerics.arrays import marks
from polars_mecor.numerics.linalg import diagonal, gram, whiten
from polars_mecor.numerics.newton import CONVERGED, PARTLY_INFINITE
from polars_mecor.numerics.unthreaded import eigh, matmul

UNLIKE_ALL_ROWS_Z = 4
"""A subset is significantly unlike all the rows if a mean score is off by this many standard errors."""


@dataclass
class RakedVariance(DesignVariance):
    """The variance of a raked fit, whose bootstrap rakes and fits each resample of the subset."""

    phases: TwoPhase
    batches: Sequence[Subsets]
    """The groups that have an estimate."""

    def bootstrap(self, fitted: Fitted, names: list[str]) -> dict[str, Estimate]:
        draws = {"coefficients": raked_draws(fitted, self.phases, self.batches)}
        if others := [name for name in names if name not in draws]:
            draws |= bootstrap.draws(fitted, others)
        most_df = np.full(fitted.inputs.unfitted.shape, np.inf)
        for batch in self.batches:
            most_df[batch.groups] = batch.most_df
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

    phases = TwoPhase(inputs, naive, job, checks.validated_patterns(inputs))
    batches = _fit_groups(phases)
    value = blank.copy()
    for batch in batches:
        value[batch.groups] = batch.value
    checks.withhold(inputs, batches, naive.problems.unbounded)
    checks.check_chances(phases, batches)
    covariance = cache(partial(sandwich, inputs, phases, batches))
    least = least_reach(phases, batches)
    checks.warn_of_thin_cells(phases, batches, least)
    checks.check_risk_sets(phases, batches)
    checks.warn_of_small_subsets(phases, batches)
    checks.warn_of_unraked(inputs, batches)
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
        variance=RakedVariance(covariance, lambda: least, phases, batches),
        report=cache(lambda: report(phases, batches, covariance(), least)) if job.detailed else None,
    )


def _naive_inputs(inputs: Inputs) -> Inputs:
    """Give the inputs of the naive fit, which leave out any substitute that never varies.

    Its failures are recorded apart from those of the raked fit, since they cost only precision.
    """
    assert inputs.model.truth is not None
    n_terms = inputs.model.n_terms
    is_substitute = marks(n_terms, inputs.model.truth.entries)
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


def _fit_groups(phases: TwoPhase) -> list[Subsets]:
    """Rake and fit the groups that have not failed yet. Give those with an estimate, and flag the others."""
    problems, naive = phases.inputs.problems, phases.naive
    batches: list[Subsets] = []
    doubtful: list[Subsets] = []
    for laid_out in phases.subsets(np.flatnonzero(~problems.all_failed)):
        too_few = checks.too_few(phases, laid_out)
        doubtful += laid_out.marked(too_few)
        for batch in laid_out.marked(~too_few):
            converged = batch.fitted & (batch.fit.status == CONVERGED)
            batches += batch.marked(converged)
            doubtful += [each for failed in batch.marked(~converged) for each in _retried(phases, failed)]
    reasons: dict[int, str] = {}
    for number, subset in one_by_one(doubtful):
        if (reason := checks.why_no_estimate(phases, subset)) is None:
            batches.append(subset)
        else:
            # A fault that all rows share is not the subset's.
            reasons[number] = naive.problems.reason(0, number) if naive.problems.all_failed[number] else reason
    problems.flag(np.isin(np.arange(len(problems.all_failed)), list(reasons)), lambda _, member: reasons[member])
    return batches


def _retried(phases: TwoPhase, failed: Subsets) -> Iterator[Subsets]:
    """Give each group of a batch whose fits did not converge, without any scores that stood in the way."""
    # Only extreme weights could balance the scores of a level with no validated event. If no other row has an event
    # there either, the naive fit has left them out already.
    unraked = failed.alone.fit
    in_all_rows = np.broadcast_to(phases.naive.naive.fixed, phases.inputs.unfitted.shape)[failed.groups]
    only_in_subset = unraked.fixed.sum(axis=1) > in_all_rows.sum(axis=1)
    separated = unraked.runaway & (only_in_subset & (unraked.status == PARTLY_INFINITE))[:, None]
    for member, (_, subset) in enumerate(one_by_one([failed])):
        retried = subset.without(separated[[member]]) if separated[member].any() else subset
        yield _without_sparse(phases, retried) if subset.alone.fitted and not retried.raked else retried


def _without_sparse(phases: TwoPhase, subset: Subsets) -> Subsets:
    """Rake a lone group without the scores that a few rows happen not to balance, and without as few as will do.

    Leaving out a score costs only precision, if the subset is as random as it is said to be.
    """
    if _unlike_all_rows(phases, subset):
        return subset
    inputs, rows, scores = phases.inputs, subset.rows, subset.margins.scores
    measured = rare_levels.uncentred(rows.z[: inputs.model.n_terms].swapaxes(0, 1), inputs.totals.origin[rows.groups])
    unfitted = phases.naive.unfitted[rows.groups]
    dependent = rare_levels.dependence(measured[0], unfitted[0])[0]
    of_rare_levels = rare_levels.find(inputs, rows, measured, unfitted | dependent).own
    # No weights can balance a score that has one sign in all the validated rows.
    one_sided = (scores > 0).any(axis=-1) != (scores < 0).any(axis=-1)
    retried = subset
    for left_out in (of_rare_levels & one_sided, of_rare_levels):
        if left_out.any() and (retried := replace(subset.without(left_out), unraked=left_out)).fitted:
            return retried
    return _without_least_varied(phases, retried)


def _without_least_varied(phases: TwoPhase, subset: Subsets) -> Subsets:
    """Leave out the fewest combinations of a lone group's scores that let raking succeed.

    The first to go are those that vary least in the subset beside all rows, as in a level where no validated row has
    the rarer outcome. They are eigenvectors, so the choice doesn't depend on the coding of the terms.
    """
    margins, gone = subset.margins, ~np.asarray(subset.margins.scores[0].any(axis=1))
    in_all = phases.products[subset.groups[0], 1:, 1:]
    root = whiten(in_all, gone)[0][~gone]
    in_subset = gram(matmul(root, margins.scores), margins.start * subset.rows.weight)[0]
    combinations = eigh(in_subset)[1].T @ root

    @cache
    def without(n_out: int) -> Subsets:
        size = np.linalg.norm(combinations[:n_out], axis=0) * np.sqrt(diagonal(in_all))
        only = combinations * (np.arange(len(root)) >= n_out)[:, None]
        named = size > size.max() / 3
        return replace(subset, margins=replace(margins, only=only[None]), unraked=subset.unraked | named)

    if gone.all():
        return subset
    fewest = without(bisect_left(range(len(root)), True, lo=1, key=lambda n_out: bool(without(n_out).raked[0])))
    return fewest if fewest.fitted else without(len(root))


def _unlike_all_rows(phases: TwoPhase, subset: Subsets) -> bool:
    """Say whether a lone subset's total of some score is farther from that of all rows than chance allows.

        z = (Σ d s − T) / √max(m Σ d², Σ d² s²)

    The sums are over the validated rows, with starting weights d and scores s. T is the total of the score in all rows,
    and m its mean square there. There is one z for each term.
    """
    start, scores = subset.margins.start[0], subset.margins.scores[0]
    squares = diagonal(phases.products[subset.groups[0]])
    variance = np.maximum(squares[1:] / squares[0] * matmul(start, start), matmul(scores**2, start**2))
    gap = matmul(scores, start) - subset.totals[0, -len(scores) :]
    return bool((gap**2 > UNLIKE_ALL_ROWS_Z**2 * variance).any())
