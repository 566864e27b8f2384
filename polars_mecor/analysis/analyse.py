"""From samples to a solution: run one estimator, test its assumptions, and find each kind of interval."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polars_mecor.analysis.solution import Solution, details
from polars_mecor.analysis.spread import Spread, start_spreads, true_values
from polars_mecor.cautions import Problems
from polars_mecor.checks.check import Subject
from polars_mecor.checks.strength import diagnoses
from polars_mecor.checks.testing import Tests
from polars_mecor.contract import Correction, Job, Method
from polars_mecor.estimation import as_fitted, prepare
from polars_mecor.fitting import holds_rows
from polars_mecor.fitting.failures import warn_of_null_terms
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.inference.fitted import Fitted
from polars_mecor.inference.intervals import Estimate
from polars_mecor.inference.variance import textbook_naive
from polars_mecor.methods.regcal.curves import on_calibrated_values
from polars_mecor.numerics.workspace import BLOCK_NUMBERS, Workspace, reusing_memory
from polars_mecor.rows.levels import present_levels
from polars_mecor.rows.model import Model

MOST_REASONS = 200
"""How many of the fits that failed from one cause are explained, unless a `Fit` is to show them all."""
WORKING_COPIES = 8
"""About how many arrays as large as a group's design are in use at once, if its rows are held."""
MOST_RESERVED_NUMBERS = 2**27
"""No more than this is set aside for those, since a system may refuse a large block even if little of it is used."""


class _Corrected(NamedTuple):
    """The corrected coefficients of a curve that was calibrated, which come from a model of their own."""

    estimates: Mapping[str, Estimate]
    """By kind of inference."""
    spreads: Mapping[int, Spread]
    report: Callable[[], object] | None


def analyse(model: Model, method: Method, job: Job) -> Solution:
    """Fit a model by one method, in every group of the job's samples."""
    totals = job.samples[0].totals
    held = holds_rows(job.family, simulated=method.simulates) * int(totals.pooled().rows.max()) * model.n_terms
    workspace = Workspace(BLOCK_NUMBERS + min(WORKING_COPIES * held, MOST_RESERVED_NUMBERS))
    # A member that fails is flagged, and its arithmetic runs on in NaN.
    with np.errstate(all="ignore"), reusing_memory(workspace):
        problems = Problems(model.n_scenarios, totals.batch, grouped=job.grouped, gridded=job.gridded)
        inputs, stratified = prepare(model, method, job, problems)
        correction = method.estimate(inputs, stratified)
        curve = None
        if model.curve and not method.true_values:
            curve = _calibrate_curve(inputs, model, method, job)
            value = next(iter(curve.estimates.values())).value
            correction = replace(correction, coefficients=lambda at: value, report=curve.report)
        return _solve(as_fitted(inputs, correction, method, stratified), correction, method, stratified, curve)


def _calibrate_curve(measured: Inputs, model: Model, method: Method, job: Job) -> _Corrected:
    """Restate a curve on its calibrated values, and correct that model. Record its bends in the `measured` inputs.

    The `model` and the `job` are as they were before any centring within strata.
    """
    assert model.curve is not None and model.curved is not None
    kinds, entry = job.options.inference, model.curved.entry
    pooled = replace(measured, model=model, samples=[sample.totals for sample in job.samples])
    restated, samples, bends = on_calibrated_values(pooled, job.samples, resampled="bootstrap" in kinds)
    inputs, job = prepare(restated, method, replace(job, samples=samples), measured.problems)
    curve = replace(model.curve, true=bends, covariance=inputs.totals.pooled().covariance(model.curved.terms))
    measured.model = replace(measured.model, curve=curve)

    wanted: dict[str, list[str]] = {kind: ["coefficients"] for kind in kinds}
    correction = method.estimate(inputs, job)
    fitted = as_fitted(inputs, correction, method, job)
    calibrated = {entry: dict.fromkeys(inputs.totals.sums, inputs.totals.uncentred(entry))}
    spreads = start_spreads(fitted, calibrated if job.detailed else {}, needed=True)
    found = correction.variance.estimates(fitted, wanted)
    return _Corrected({kind: found[kind]["coefficients"] for kind in kinds}, spreads(), correction.report)


def _rows_are_unequal(model: Model, job: Job) -> bool:
    """Say whether weights, clusters or a subset's chances make a textbook F statistic wrong."""
    return job.by_design or any(study.measures and study.measures.selection for study in model.studies)


def _wanted(fitted: Fitted, job: Job, *, coefficients: bool) -> dict[str, list[str]]:
    """List, for each kind of inference, the quantities that need it. The `coefficients` may have been found already."""
    kinds, available = job.options.inference, fitted.quantities
    wanted: dict[str, list[str]] = {kind: ["coefficients"] if coefficients else [] for kind in kinds}
    if job.detailed:
        wanted[kinds[0]] += [name for name in ("error_model", "attenuation") if name in available]
    if job.by_design:
        wanted.setdefault("sandwich", []).append("naive")
    robust_f = "attenuation" in available and _rows_are_unequal(fitted.inputs.model, job)
    if robust_f and "attenuation" not in wanted.setdefault("sandwich", []):
        wanted["sandwich"].append("attenuation")
    return {kind: names for kind, names in wanted.items() if names}


def _solve(fitted: Fitted, correction: Correction, method: Method, job: Job, curve: _Corrected | None) -> Solution:
    """Find the intervals, the tests and the diagnostics, and keep of them only what holds no rows."""
    inputs, problems = fitted.inputs, fitted.inputs.problems
    wanted = _wanted(fitted, job, coefficients=curve is None)
    kinds, main = job.options.inference, job.samples[0]
    warn_of_null_terms(inputs)

    # The spreads and the tests start first, so that they can share a pass over the rows, with the intervals too.
    covariates = inputs.model.numeric_covariates if job.detailed and not curve else []
    variables = {study.entry: true_values(inputs, correction.error, study) for study in covariates}
    spreads = start_spreads(fitted, variables, needed=False)
    coefficients = np.where(problems.failed[..., None], np.nan, fitted.linearised("coefficients").value)
    subject = Subject(inputs=inputs, method=method, job=job, correction=correction, coefficients=coefficients)
    tests = Tests(subject, fitted)
    found = correction.variance.estimates(fitted, wanted)
    estimates: Mapping[str, Estimate] = (
        curve.estimates if curve else {kind: found[kind]["coefficients"] for kind in kinds}
    )
    findings = tests.findings(estimates["sandwich" if "sandwich" in kinds else kinds[0]])

    robust = found.get("sandwich", {}).get("attenuation") if _rows_are_unequal(inputs.model, job) else None
    return Solution(
        model=inputs.model,
        coefficients=estimates,
        naive=found["sandwich"]["naive"] if job.by_design else textbook_naive(fitted),
        rows=inputs.totals.pooled().rows,
        absent=inputs.absent[0],
        unbounded=problems.unbounded,
        withheld=problems.withheld,
        levels=present_levels(inputs.totals),
        failed=problems.failed,
        reasons=problems.reasons(None if job.detailed else MOST_REASONS),
        diagnoses=diagnoses(inputs, correction.error.strengths, robust, job.detailed),
        findings=findings,
        clusters=None if main.cluster_group is None else main.n_clusters,
        report=correction.report() if correction.report else None,
        details=details(inputs, correction.error, found[kinds[0]], curve.spreads if curve else spreads(), job.gridded)
        if job.detailed
        else None,
        cautions=problems.cautions(),
    )
