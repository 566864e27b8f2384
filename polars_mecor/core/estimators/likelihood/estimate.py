"""Maximise the likelihood, and allow for the error model that was estimated before it (Gong and Samaniego 1981).

If the error model α moves, the maximum moves by dβ = I⁻¹ (∂U / ∂α) dα, where U is the score and I the information. The
coefficients carry that term, so every kind of standard error allows for α.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import apply
from polars_mecor.core.estimators.likelihood import cautions, continuous, hazard, recorded, streamed
from polars_mecor.core.estimators.likelihood.climb import CONVERGED, MOST_STEPS, UNBOUNDED
from polars_mecor.core.estimators.likelihood.problem import Found, Problem
from polars_mecor.core.estimators.likelihood.rows import Identity, held_tiles
from polars_mecor.core.estimators.method import Job
from polars_mecor.core.families.dense import DenseGlm
from polars_mecor.core.families.held import HeldFitter, Reweighted
from polars_mecor.core.inference.bootstrap import bootstrap
from polars_mecor.core.inference.fitted import Fitted
from polars_mecor.core.scan.held import HeldSample
from polars_mecor.core.scan.sample import Scan
from polars_mecor.core.scan.tiles import Tile
from polars_mecor.core.stages.inputs import Correction, Inputs
from polars_mecor.core.stages.quantities import Component, Quantity, Values, evaluate
from polars_mecor.progress import bar


def estimate(inputs: Inputs, job: Job) -> Correction:
    model, family, scan = inputs.model, job.family, _scan(inputs, job)
    inputs.check_model()
    if model.studies[0].sensitivity is None:
        problem = continuous.problem(inputs, family)
    else:
        problem = recorded.problem(inputs, family, scan)
    if inputs.problems.failed.all():
        return problem.correction(lambda at: at[inputs.least_squares], inputs.least_squares)
    fixed = (np.arange(problem.start.shape[-1]) == 0) & (not family.intercept)
    problem = replace(problem, start=np.where(problem.absent | fixed, 0, problem.start), absent=problem.absent | fixed)
    resampled = isinstance(inputs.fitter, Reweighted)
    with bar(False if resampled else job.options.progress, "Likelihood", "steps", None) as advance:
        if family.outcome == "event":
            found, fit = hazard.maximise(inputs, problem, advance)
        else:
            found, fit = streamed.maximise(inputs, problem, scan, advance)
    inputs.problems.flag(found.status == UNBOUNDED, problem.unbounded)
    if problem.undetermined is not None:
        inputs.problems.flag(problem.undetermined(found.value) & (found.status == CONVERGED), problem.unbounded)
    inputs.problems.flag(
        found.status != CONVERGED,
        f"The likelihood of {model.outcome_name!r} did not converge in {MOST_STEPS} steps. Look for extreme values, "
        "and for an error so large that little is known of the true value.",
    )
    coefficients = _coefficients(inputs, problem, found, fit)
    doubts = [] if family.linear else list(cautions.yes_or_no(inputs))
    if family.outcome == "count" and not (resampled or problem.corrected):
        doubts += cautions.counts(inputs, job.samples[0], problem, found, coefficients)
    if model.stratum is not None and isinstance(inputs.fitter, HeldFitter):
        doubts.append(cautions.small_strata(inputs, found, inputs.fitter.rows))
    correction = problem.correction(coefficients, fit)
    return replace(correction, refittable=False, cautions=[*correction.cautions, *doubts])


def _scan(inputs: Inputs, job: Job) -> Scan:
    """A pass over the rows of each batch member."""
    fitter = inputs.fitter
    if isinstance(fitter, HeldFitter):
        return fitter.rows.scan
    if not isinstance(fitter, Reweighted):
        return job.samples[0].scan

    def resamples(work: Callable[[Iterable[Tile]], Any]) -> Any:
        return work(held_tiles(fitter.rows, np.arange(len(fitter.weight)), fitter.weight))

    return resamples


def _coefficients(inputs: Inputs, problem: Problem, found: Found, fit: Component) -> Quantity:
    """Give the component its values, a scenario after another, and find each scenario's in it."""
    (n_scenarios, batch), k = found.status.shape, inputs.model.outcome
    fit.value = found.value[..., :k].transpose(1, 0, 2).reshape(batch, -1)
    fit.patterns = list(inputs.totals.sums)
    fit.covariance = np.einsum("sbij,st->bsitj", found.covariance[..., :k, :k], np.eye(n_scenarios)).reshape(
        batch, n_scenarios * k, -1
    )
    error_model, slopes = problem.error_model, found.inverse[..., :k, :] @ found.sensitivity
    fitted = 0 if error_model is None else evaluate(error_model)

    def coefficients(at: Values) -> Array:
        stacked = at[fit].reshape(*at[fit].shape[:-1], n_scenarios, k)
        value = (stacked if stacked.ndim == 3 else stacked[:, 0]).swapaxes(-2, -3)
        return value if error_model is None else value + apply(slopes, error_model(at) - fitted)

    return coefficients


def held_bootstrap(fitted: Fitted, names: Sequence[str]) -> dict[str, Array]:
    """Each resample is fitted from its rows, even in a linear model, so they are held."""
    inputs, family = fitted.inputs, fitted.family
    if not isinstance(inputs.fitter, HeldFitter):
        family = replace(family, likelihood=partial(DenseGlm.of, Identity())) if family.linear else family
        rows = HeldSample.gather(fitted.samples[0], inputs.model, canonical=True)
        inputs = replace(inputs, fitter=HeldFitter(family, rows))
    return bootstrap(replace(fitted, inputs=inputs, family=family), names)
