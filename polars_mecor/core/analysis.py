"""From samples to a solution: run one estimator, test its assumptions, and find each kind of interval."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import join
from polars_mecor.core.algebra.problems import Problems
from polars_mecor.core.assumptions.check import Subject
from polars_mecor.core.assumptions.testing import Tests
from polars_mecor.core.curves.calibrated import on_calibrated_values
from polars_mecor.core.diagnostics import diagnoses
from polars_mecor.core.estimators.method import Job, Method
from polars_mecor.core.fitting import choose_fitter
from polars_mecor.core.fitting.failures import warn_of_null_terms
from polars_mecor.core.inference.clusters.driver import check_counts
from polars_mecor.core.inference.fitted import Fitted
from polars_mecor.core.inference.intervals import Estimate
from polars_mecor.core.inference.kinds import infer, textbook_naive
from polars_mecor.core.model import Model
from polars_mecor.core.scan.levels import absent_terms, present_levels
from polars_mecor.core.solution import Solution, details
from polars_mecor.core.spread import Spread, start_spreads, true_values
from polars_mecor.core.stages.cells import check_cells
from polars_mecor.core.stages.correction import Correction
from polars_mecor.core.stages.inputs import Inputs
from polars_mecor.core.stages.quantities import Linearised, Quantity
from polars_mecor.core.views.absorbed import check_variation
from polars_mecor.core.views.strata import with_strata

MOST_REASONS = 200
"""How many of the fits that failed from one cause are explained, unless a `Fit` is to show them all."""


class _Corrected(NamedTuple):
    """The corrected coefficients of a curve that was calibrated, which come from a model of their own."""

    estimates: Mapping[str, Estimate]
    """By kind of inference."""
    spreads: Mapping[int, Spread]
    in_risk_sets: Mapping[int, Array]


def analyse(model: Model, method: Method, job: Job) -> Solution:
    """Fit a model by one method, in every group of the job's samples."""
    # A member that fails is flagged, and its arithmetic runs on in NaN.
    with np.errstate(all="ignore"):
        problems = Problems(model.n_scenarios, job.samples[0].totals.batch, grouped=job.grouped, gridded=job.gridded)
        inputs, stratified = _prepare(model, method, job, problems)
        correction = method.estimate(inputs, stratified)
        curve = None
        if model.curve and not method.true_values:
            curve = _calibrate_curve(inputs, model, method, job)
            value = next(iter(curve.estimates.values())).value
            correction = replace(correction, coefficients=lambda at: value, in_risk_sets=curve.in_risk_sets)
        wanted = _wanted(inputs, correction, stratified, coefficients=curve is None)
        fitted = _linearise(inputs, correction, method, stratified, wanted)
        return _solve(fitted, method, stratified, wanted, curve)


def _prepare(model: Model, method: Method, job: Job, problems: Problems) -> tuple[Inputs, Job]:
    """Centre the samples within any strata, and gather and check what the estimator is given."""
    model, samples = with_strata(model, job, method)
    job, bootstrapped = replace(job, samples=samples), "bootstrap" in job.options.inference
    inputs = Inputs(
        model=model,
        family=job.family,
        samples=[sample.totals for sample in samples],
        absent=[absent_terms(sample.totals) for sample in samples],
        problems=problems,
        fitter=choose_fitter(job.family, model, samples[0], simulated=method.simulates, resampled=bootstrapped),
    )
    _check(inputs, job)
    return inputs, job


def _calibrate_curve(measured: Inputs, model: Model, method: Method, job: Job) -> _Corrected:
    """Restate a curve on its calibrated values, and correct that model. Record its bends in the `measured` inputs.

    The `model` and the `job` are as they were before any centring within strata.
    """
    assert model.curve is not None and model.curved is not None
    kinds, entry = job.options.inference, model.curved.entry
    pooled = replace(measured, model=model, samples=[sample.totals for sample in job.samples])
    restated, samples, bends = on_calibrated_values(pooled, job.samples, resampled="bootstrap" in kinds)
    inputs, job = _prepare(restated, method, replace(job, samples=samples), measured.problems)
    curve = replace(model.curve, true=bends, covariance=inputs.totals.pooled().covariance(model.curved.terms))
    measured.model = replace(measured.model, curve=curve)

    wanted: dict[str, list[str]] = {kind: ["coefficients"] for kind in kinds}
    fitted = _linearise(inputs, method.estimate(inputs, job), method, job, wanted)
    calibrated = {entry: dict.fromkeys(inputs.totals.sums, inputs.totals.uncentred(entry))}
    spreads = start_spreads(fitted, calibrated if job.detailed else {}, needed=True)
    found = infer(fitted, wanted, method.bootstrap)
    return _Corrected({kind: found[kind]["coefficients"] for kind in kinds}, spreads(), fitted.correction.in_risk_sets)


def _check(inputs: Inputs, job: Job) -> None:
    """Flag the faults that no method could get past, before a calibration is blamed for them."""
    inputs.problems.flag(inputs.totals.pooled().rows == 0, "There are no complete rows.")
    for study in inputs.model.studies:
        check_cells(study, inputs.totals, inputs.problems)
    check_counts(inputs, job.samples[0])
    if inputs.fitter.rows is not None:
        inputs.family.check_rows(inputs.model, inputs.fitter.rows, inputs.problems)
    if inputs.family.absorbs:
        check_variation(inputs)
    if inputs.model.layouts[0].views:
        inputs.check_naive_fit()


def _targets(inputs: Inputs, correction: Correction) -> dict[str, Quantity]:
    """Name the quantities whose uncertainty may be wanted."""
    targets = {
        "coefficients": correction.coefficients,
        "naive": correction.naive or inputs.uncentred(lambda at: at[inputs.naive]),
    }
    if correction.error_model:
        targets["error_model"] = correction.error_model
    if correction.strengths and inputs.model.truth is None:
        targets["attenuation"] = lambda at: join([strength.attenuation(at) for strength in correction.strengths])
    return targets


def _targets_of_resamples(method: Method, job: Job, resamples: Inputs) -> Mapping[str, Quantity]:
    """Run the estimator again, on a batch of resamples."""
    return _targets(resamples, method.estimate(resamples, job))


def _rows_are_unequal(model: Model, job: Job) -> bool:
    """Say whether weights, clusters or a subset's chances make a textbook F statistic wrong."""
    return job.by_design or any(study.measures and study.measures.selection for study in model.studies)


def _wanted(inputs: Inputs, correction: Correction, job: Job, *, coefficients: bool) -> dict[str, list[str]]:
    """List, for each kind of inference, the targets that need it. The `coefficients` may have been found already."""
    kinds, available = job.options.inference, _targets(inputs, correction)
    wanted: dict[str, list[str]] = {kind: ["coefficients"] if coefficients else [] for kind in kinds}
    if job.detailed:
        wanted[kinds[0]] += [name for name in ("error_model", "attenuation") if name in available]
    if job.by_design:
        wanted.setdefault("sandwich", []).append("naive")
    robust_f = "attenuation" in available and _rows_are_unequal(inputs.model, job)
    if robust_f and "attenuation" not in wanted.setdefault("sandwich", []):
        wanted["sandwich"].append("attenuation")
    return {kind: names for kind, names in wanted.items() if names}


def _linearise(
    inputs: Inputs, correction: Correction, method: Method, job: Job, wanted: Mapping[str, list[str]]
) -> Fitted:
    """Evaluate the wanted targets, ready to be differentiated or fitted again."""
    names = {"coefficients", "naive", *(name for each in wanted.values() for name in each)}
    linearised = {
        name: Linearised(quantity, inputs.problems.failed.shape)
        for name, quantity in _targets(inputs, correction).items()
        if name in names
    }
    inputs.problems.flag(
        ~np.isfinite(linearised["coefficients"].value).all(axis=-1),
        "The calibration is singular: the substitutes don't tell the true values apart. Correct fewer covariates.",
    )
    return Fitted(
        inputs=inputs,
        samples=job.samples,
        options=job.options,
        correction=correction,
        targets=partial(_targets_of_resamples, method, job),
        linearised=linearised,
        clustered_by_caller=job.by_design,
    )


def _solve(
    fitted: Fitted, method: Method, job: Job, wanted: Mapping[str, list[str]], curve: _Corrected | None
) -> Solution:
    """Find the intervals, the tests and the diagnostics, and keep of them only what holds no rows."""
    inputs, correction, problems = fitted.inputs, fitted.correction, fitted.inputs.problems
    kinds, main = job.options.inference, job.samples[0]
    warn_of_null_terms(inputs)

    # The tests start first, so that they can share a pass over the rows with the intervals.
    coefficients = np.where(problems.failed[..., None], np.nan, fitted.linearised["coefficients"].value)
    subject = Subject(inputs=inputs, method=method, job=job, correction=correction, coefficients=coefficients)
    tests = Tests(subject, fitted)
    covariates = inputs.model.numeric_covariates if job.detailed and not curve else []
    variables = {study.entry: true_values(fitted, study) for study in covariates}
    spreads = start_spreads(fitted, variables, needed=False)
    found = infer(fitted, wanted, method.bootstrap)
    estimates: Mapping[str, Estimate] = (
        curve.estimates if curve else {kind: found[kind]["coefficients"] for kind in kinds}
    )
    findings = tests.findings(estimates["sandwich" if "sandwich" in kinds else kinds[0]])

    robust = (
        found["sandwich"].get("attenuation") if _rows_are_unequal(inputs.model, job) and "sandwich" in found else None
    )
    return Solution(
        model=inputs.model,
        coefficients=estimates,
        naive=found["sandwich"]["naive"] if job.by_design else textbook_naive(fitted),
        rows=inputs.totals.pooled().rows,
        absent=inputs.absent[0],
        unbounded=problems.unbounded,
        withheld=correction.withheld,
        levels=present_levels(inputs.totals),
        failed=problems.failed,
        reasons=problems.reasons(None if job.detailed else MOST_REASONS),
        diagnoses=diagnoses(inputs, correction.strengths, robust, job.detailed),
        findings=findings,
        clusters=None if main.cluster_group is None else main.n_clusters,
        extrapolation=correction.extrapolation() if correction.extrapolation else None,
        details=details(inputs, correction, found[kinds[0]], curve.spreads if curve else spreads(), job.gridded)
        if job.detailed
        else None,
        cautions=problems.cautions(),
    )
