"""From samples to a solution: run one estimator, then each kind of inference."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from polars_mecor.core.algebra.linalg import join
from polars_mecor.core.algebra.problems import Problems
from polars_mecor.core.assumptions.check import Subject
from polars_mecor.core.assumptions.testing import Tests
from polars_mecor.core.diagnostics import diagnoses
from polars_mecor.core.estimators.method import Job, Method
from polars_mecor.core.families.fitters import check_rows, fitter
from polars_mecor.core.inference.fitted import Fitted
from polars_mecor.core.inference.kinds import infer, textbook_naive
from polars_mecor.core.model import ErrorProne, Model
from polars_mecor.core.scan.levels import absent_terms, present_levels
from polars_mecor.core.scan.sample import Sample
from polars_mecor.core.solution import Solution, details
from polars_mecor.core.stages.cells import cell_sizes
from polars_mecor.core.stages.inputs import Correction, Inputs
from polars_mecor.core.stages.quantities import Linearised, Quantity
from polars_mecor.core.views.strata import with_strata
from polars_mecor.errors import FragileEstimateWarning

FEWEST_CLUSTERS = 3
MOST_REFITTED_STRATA = 100
"""Where small strata are the clusters, more than this have too little leverage to be worth deleting in turn."""


def analyse(
    model: Model, method: Method, job: Job, *, grouped: bool, gridded: bool, by_design: bool, detailed: bool
) -> Solution:
    """`by_design` says that the caller gave weights or clusters, which the naive fit must allow for too."""
    # A member that fails is flagged and its arithmetic runs on, in NaN.
    with np.errstate(all="ignore"):
        kinds = job.options.inference
        if not method.true_values:
            model, samples = with_strata(
                model,
                job.samples,
                replicates=method.replicates,
                squares=not job.family.linear,
                resampled="bootstrap" in kinds,
            )
            job = replace(job, samples=samples)
        main = job.samples[0]
        problems = Problems(model.n_scenarios, main.totals.batch, grouped=grouped, gridded=gridded)
        inputs = Inputs(
            model=model,
            samples=[sample.totals for sample in job.samples],
            absent=[absent_terms(sample.totals) for sample in job.samples],
            problems=problems,
            fitter=fitter(job.family, model, main, simulated=method.simulates, resampled="bootstrap" in kinds),
        )
        _check_sizes(inputs, main)
        check_rows(inputs)
        if model.layouts[0].views:
            inputs.check_outcome()
        correction = method.estimate(inputs, job)
        if not by_design and main.cluster_group is not None and main.n_clusters[0].max() > MOST_REFITTED_STRATA:
            correction = replace(correction, refittable=False)
        quantities = _targets(inputs, correction)
        wanted: dict[str, list[str]] = {kind: ["coefficients"] for kind in kinds}
        wanted[kinds[0]] += [name for name in ("error_model", "attenuation") if detailed and name in quantities]
        if by_design:
            wanted.setdefault("sandwich", []).append("naive")
        selected = any(study.measures and study.measures.selection for study in model.studies)
        robust_f = "attenuation" in quantities and (by_design or selected)
        if robust_f and "attenuation" not in wanted.setdefault("sandwich", []):
            wanted["sandwich"].append("attenuation")
        names = {"naive", *(name for each in wanted.values() for name in each)}
        linearised = {
            name: Linearised(quantity, problems.failed.shape) for name, quantity in quantities.items() if name in names
        }
        problems.flag(
            ~np.isfinite(linearised["coefficients"].value).all(axis=-1),
            "The calibration is singular: the substitutes don't tell the true values apart. Correct fewer covariates.",
        )

        def targets(resampled: Inputs) -> Mapping[str, Quantity]:
            return _targets(resampled, method.estimate(resampled, job))

        fitted = Fitted(
            inputs=inputs,
            samples=job.samples,
            options=job.options,
            family=job.family,
            correction=correction,
            targets=targets,
            linearised=linearised,
        )
        estimates = np.where(problems.failed[..., None], np.nan, linearised["coefficients"].value)
        subject = Subject(
            inputs=inputs, method=method, family=job.family, correction=correction, coefficients=estimates
        )
        tests = Tests(subject, fitted, shown=detailed)
        found = infer(fitted, wanted, method.bootstrap)
        robust = found["sandwich"]["attenuation"] if robust_f else None
        return Solution(
            model=model,
            coefficients={kind: found[kind]["coefficients"] for kind in kinds},
            naive=found["sandwich"]["naive"] if by_design else textbook_naive(fitted),
            rows=inputs.totals.pooled().rows,
            absent=inputs.absent[0],
            unbounded=problems.unbounded,
            absorbed=problems.absorbed,
            withheld=correction.withheld,
            levels=present_levels(inputs.totals),
            failed=problems.failed,
            reasons=problems.examples(),
            diagnoses=diagnoses(inputs, correction.strengths, robust, detailed),
            findings=tests.findings(found["sandwich" if "sandwich" in kinds else kinds[0]]["coefficients"]),
            clusters=None if main.cluster_group is None else main.n_clusters,
            rests_on_one_cluster=np.isin(np.arange(main.totals.batch), list(fitted.rests_on_one_cluster)),
            boundary=correction.boundary,
            notes=[*problems.notes, *((bad, words, FragileEstimateWarning) for bad, words in correction.cautions)],
            curve=correction.curve() if correction.curve else None,
            details=details(inputs, correction, found[kinds[0]], gridded) if detailed else None,
        )


def _check_sizes(inputs: Inputs, sample: Sample) -> None:
    inputs.problems.flag(inputs.totals.pooled().rows == 0, "There are no complete rows.")
    for study in inputs.model.studies:
        _check_cells(inputs, study)
    if sample.cluster_group is None:
        return
    counts = sample.n_clusters
    inputs.problems.flag(
        counts[0] < FEWEST_CLUSTERS,
        lambda _, member: (
            f"Too few clusters: cluster= has {counts[0, member]}, and a standard error needs at least "
            f"{FEWEST_CLUSTERS} (20 or more to be trusted). Cluster on a smaller unit, or make this one a predictor."
        ),
    )
    inputs.problems.flag(
        (counts[1:] == 1).any(axis=0),
        "Too few clusters: a validation subset or a trial arm lies in a single cluster, so its sampling error can't be "
        "estimated. Cluster on a smaller unit.",
    )


def _check_cells(inputs: Inputs, study: ErrorProne) -> None:
    selection, subset = study.measures.selection if study.measures else None, study.subset
    if selection is None or selection.slot is None or subset is None:
        return
    empty = {
        cell: (rows > 0) & (n == 0) for cell, (rows, n) in cell_sizes(inputs.totals, selection.slot, subset).items()
    }

    def reason(_: int, member: int) -> str:
        cells = [selection.cells[cell] for cell, none in empty.items() if none[member]]
        names = "; ".join(cells[:8]) + (f"; and {len(cells) - 8:,} more" if len(cells) > 8 else "")
        return (
            f"{selection.label} has no validated row of {study.substitute!r} where {names}, so nothing stands for "
            "those rows. Merge such a cell with one that was sampled at the same rate, or validate some of its rows."
        )

    inputs.problems.flag(np.any([np.zeros(inputs.totals.batch, bool), *empty.values()], axis=0), reason)


def _targets(inputs: Inputs, correction: Correction) -> dict[str, Quantity]:
    targets = {
        "coefficients": correction.coefficients,
        "naive": correction.naive or inputs.uncentred(lambda at: at[inputs.naive]),
    }
    if correction.error_model:
        targets["error_model"] = correction.error_model
    if correction.strengths and inputs.model.truth is None:
        targets["attenuation"] = lambda at: join([strength.attenuation(at) for strength in correction.strengths])
    return targets
