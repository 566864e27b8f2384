"""From samples to a solution: run one estimator, then each kind of inference."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from polars_mecor.core.algebra.linalg import join
from polars_mecor.core.algebra.problems import Problems
from polars_mecor.core.diagnostics import diagnose, subsets_differ
from polars_mecor.core.estimators import blup, efficient, mle, moments, simex, standard, validation
from polars_mecor.core.families.glm import StreamedFitter
from polars_mecor.core.families.held import HeldFitter
from polars_mecor.core.families.links import LINKS
from polars_mecor.core.inference.fitted import Fitted
from polars_mecor.core.inference.kinds import infer, textbook_naive
from polars_mecor.core.model import Model
from polars_mecor.core.scan.held import HeldSample
from polars_mecor.core.scan.levels import absent_terms, present_levels
from polars_mecor.core.scan.sample import Sample
from polars_mecor.core.solution import Solution, details
from polars_mecor.core.stages.inputs import Correction, Fitter, Inputs
from polars_mecor.core.stages.quantities import Linearised, Quantity
from polars_mecor.options import Options

FEWEST_CLUSTERS = 3


def analyse(
    model: Model,
    samples: Sequence[Sample],
    options: Options,
    *,
    grouped: bool,
    gridded: bool,
    weighted: bool,
    detailed: bool,
) -> Solution:
    # A member that fails is flagged and its arithmetic runs on, in NaN.
    with np.errstate(all="ignore"):
        main = samples[0]
        problems = Problems(model.n_scenarios, main.totals.batch, grouped=grouped, gridded=gridded)
        all_totals = [sample.totals for sample in samples]
        inputs = Inputs(
            model, all_totals, [absent_terms(each) for each in all_totals], problems, _family(model, main, options)
        )
        _check_sizes(inputs, main)
        estimator = _estimator(model, options)
        correction = estimator(inputs)
        by_design = weighted or main.cluster_group is not None
        linearised = {
            name: Linearised(quantity, problems.failed.shape)
            for name, quantity in _targets(inputs, correction, detailed).items()
        }
        problems.flag(
            ~np.isfinite(linearised["coefficients"].value).all(axis=-1),
            "The calibration is singular: the substitutes don't tell the true values apart. Correct fewer covariates.",
        )

        def targets(resampled: Inputs) -> Mapping[str, Quantity]:
            return _targets(resampled, estimator(resampled), detailed)

        fitted = Fitted(inputs, samples, options, targets, linearised)
        found = infer(fitted, correction, by_design=by_design)
        first = found[options.inference[0]]
        return Solution(
            model,
            {kind: found[kind]["coefficients"] for kind in options.inference},
            found["sandwich"]["naive"] if by_design else textbook_naive(fitted),
            inputs.totals.pooled().rows,
            inputs.absent[0],
            present_levels(inputs.totals),
            problems.failed,
            problems.examples(),
            [diagnose(inputs, strength, detailed) for strength in correction.strengths],
            None if main.cluster_group is None else main.n_clusters,
            np.isin(np.arange(main.totals.batch), list(fitted.rests_on_one_cluster)),
            correction.boundary,
            options.method == "validation" and subsets_differ(inputs),
            correction.curve() if correction.curve else None,
            details(inputs, correction, first, gridded) if detailed else None,
        )


def _family(model: Model, sample: Sample, options: Options) -> Fitter | None:
    if options.family == "gaussian":
        return None
    if options.family == "cox" or options.method == "simex":
        random = options.method == "simex" or "bootstrap" in options.inference
        return HeldFitter(options.family, HeldSample.gather(sample, model, canonical=random))
    return StreamedFitter(LINKS[options.family], sample)


def _estimator(model: Model, options: Options) -> Callable[[Inputs], Correction]:
    if options.method == "efficient":
        return partial(efficient.estimate, internal=options.internal)
    if options.method == "simex":
        return partial(simex.estimate, options=options)
    if model.error_in_outcome:
        return moments.estimate
    return {"standard": standard, "validation": validation, "blup": blup, "mle": mle}[options.method].estimate


def _check_sizes(inputs: Inputs, sample: Sample) -> None:
    inputs.problems.flag(inputs.totals.pooled().rows == 0, "There are no complete rows.")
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


def _targets(inputs: Inputs, correction: Correction, detailed: bool) -> dict[str, Quantity]:
    targets = {"coefficients": correction.coefficients, "naive": inputs.uncentred(lambda at: at[inputs.naive])}
    if detailed:
        targets["error_model"] = correction.error_model
        targets["attenuation"] = lambda at: join([strength.attenuation(at) for strength in correction.strengths])
    return targets
