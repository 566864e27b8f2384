"""From samples to a solution: run one estimator, test its assumptions, and find each kind of interval."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from polars_mecor.core.algebra.linalg import join
from polars_mecor.core.algebra.problems import Problems
from polars_mecor.core.assumptions.check import Subject
from polars_mecor.core.assumptions.testing import Tests
from polars_mecor.core.curves.calibrated import with_calibrated
from polars_mecor.core.diagnostics import diagnoses
from polars_mecor.core.estimators.method import Job, Method
from polars_mecor.core.fitting import choose_fitter
from polars_mecor.core.fitting.failures import warn_of_null_terms
from polars_mecor.core.inference.clusters.driver import check_counts
from polars_mecor.core.inference.fitted import Fitted
from polars_mecor.core.inference.kinds import infer, textbook_naive
from polars_mecor.core.model import Model
from polars_mecor.core.scan.levels import absent_terms, present_levels
from polars_mecor.core.solution import Solution, details
from polars_mecor.core.spread import start_spreads
from polars_mecor.core.stages.cells import check_cells
from polars_mecor.core.stages.correction import Correction
from polars_mecor.core.stages.inputs import Inputs
from polars_mecor.core.stages.quantities import Linearised, Quantity
from polars_mecor.core.views.absorbed import check_variation
from polars_mecor.core.views.strata import with_strata

MOST_REASONS = 200
"""How many of the fits that failed from one cause are explained, unless a `Fit` is to show them all."""


def analyse(model: Model, method: Method, job: Job) -> Solution:
    """Fit a model by one method, in every group of the job's samples."""
    # A member that fails is flagged, and its arithmetic runs on in NaN.
    with np.errstate(all="ignore"):
        model, samples = with_strata(model, job, method)
        job = replace(job, samples=samples)
        inputs = _inputs(model, method, job)
        _check(inputs, job)
        if model.curve and not method.true_values:
            model, samples[0] = with_calibrated(inputs, samples[0], resampled="bootstrap" in job.options.inference)
            inputs = _inputs(model, method, job)
            _check(inputs, job)
        correction = method.estimate(inputs, job)
        wanted = _wanted(inputs, correction, job)
        fitted = _linearise(inputs, correction, method, job, wanted)
        return _solve(fitted, method, job, wanted)


def _inputs(model: Model, method: Method, job: Job) -> Inputs:
    """Gather what the estimator is given."""
    main, bootstrapped = job.samples[0], "bootstrap" in job.options.inference
    return Inputs(
        model=model,
        family=job.family,
        samples=[sample.totals for sample in job.samples],
        absent=[absent_terms(sample.totals) for sample in job.samples],
        problems=Problems(model.n_scenarios, main.totals.batch, grouped=job.grouped, gridded=job.gridded),
        fitter=choose_fitter(job.family, model, main, simulated=method.simulates, resampled=bootstrapped),
    )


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


def _targets_of_resamples(method: Method, job: Job, whole: Correction, resamples: Inputs) -> Mapping[str, Quantity]:
    """Run the estimator again, on a batch of resamples."""
    return _targets(resamples, whole.of_resamples(resamples) if whole.of_resamples else method.estimate(resamples, job))


def _rows_are_unequal(model: Model, job: Job) -> bool:
    """Say whether weights, clusters or a subset's chances make a textbook F statistic wrong."""
    return job.by_design or any(study.measures and study.measures.selection for study in model.studies)


def _wanted(inputs: Inputs, correction: Correction, job: Job) -> dict[str, list[str]]:
    """List, for each kind of inference, the targets that need it."""
    kinds, available = job.options.inference, _targets(inputs, correction)
    wanted: dict[str, list[str]] = {kind: ["coefficients"] for kind in kinds}
    if job.detailed:
        wanted[kinds[0]] += [name for name in ("error_model", "attenuation") if name in available]
    if job.by_design:
        wanted.setdefault("sandwich", []).append("naive")
    robust_f = "attenuation" in available and _rows_are_unequal(inputs.model, job)
    if robust_f and "attenuation" not in wanted.setdefault("sandwich", []):
        wanted["sandwich"].append("attenuation")
    return wanted


def _linearise(
    inputs: Inputs, correction: Correction, method: Method, job: Job, wanted: Mapping[str, list[str]]
) -> Fitted:
    """Evaluate the wanted targets, ready to be differentiated or fitted again."""
    names = {"naive", *(name for each in wanted.values() for name in each)}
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
        targets=partial(_targets_of_resamples, method, job, correction),
        linearised=linearised,
        clustered_by_caller=job.by_design,
    )


def _solve(fitted: Fitted, method: Method, job: Job, wanted: Mapping[str, list[str]]) -> Solution:
    """Find the intervals, the tests and the diagnostics, and keep of them only what holds no rows."""
    inputs, correction, problems = fitted.inputs, fitted.correction, fitted.inputs.problems
    kinds, main = job.options.inference, job.samples[0]
    warn_of_null_terms(inputs)

    # The tests start first, so that they can share a pass over the rows with the intervals.
    coefficients = np.where(problems.failed[..., None], np.nan, fitted.linearised["coefficients"].value)
    subject = Subject(inputs=inputs, method=method, job=job, correction=correction, coefficients=coefficients)
    tests = Tests(subject, fitted)
    spreads = start_spreads(fitted) if job.detailed else dict
    found = infer(fitted, wanted, method.bootstrap)
    findings = tests.findings(found["sandwich" if "sandwich" in kinds else kinds[0]]["coefficients"])

    robust = (
        found["sandwich"].get("attenuation") if _rows_are_unequal(inputs.model, job) and "sandwich" in found else None
    )
    return Solution(
        model=inputs.model,
        coefficients={kind: found[kind]["coefficients"] for kind in kinds},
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
        curve=correction.curve() if correction.curve else None,
        details=details(inputs, correction, found[kinds[0]], spreads(), job.gridded) if job.detailed else None,
        cautions=problems.cautions(),
    )
