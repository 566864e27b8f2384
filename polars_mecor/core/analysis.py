"""From samples to a solution: run one estimator, then each kind of inference."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from polars_mecor.core.data import Correction, Data, Family
from polars_mecor.core.diagnostics import Diagnosis, diagnose, subsets_differ
from polars_mecor.core.estimators import blup, efficient, mle, moments, simex, standard, validation
from polars_mecor.core.extrapolation import Curve
from polars_mecor.core.families.glm import Streamed
from polars_mecor.core.families.held import HeldRows
from polars_mecor.core.families.links import LINKS
from polars_mecor.core.formulas import Formula, Linearised
from polars_mecor.core.inference.bootstrap import bootstrap
from polars_mecor.core.inference.delta import delta_covariance, fieller
from polars_mecor.core.inference.fitted import Fitted
from polars_mecor.core.inference.intervals import Estimate, percentile, wald
from polars_mecor.core.inference.sandwich import sandwich
from polars_mecor.core.levels import absent_terms, present_levels
from polars_mecor.core.linalg import diagonal, join
from polars_mecor.core.model import Array, Model, Stratum
from polars_mecor.core.problems import Problems
from polars_mecor.core.rows import Rows
from polars_mecor.core.sample import Sample
from polars_mecor.options import Options

FEWEST_CLUSTERS = 3
MOST_CALIBRATIONS = 1024
USUAL_REPLICATES = 20


@dataclass
class Details:
    """What a `Fit` reports beyond the coefficients."""

    error_model: Estimate
    attenuation: Estimate
    """One for each diagnosis."""
    calibrated: Mapping[Stratum, Array]
    """By the counts in `slots`: the calibrated values as loadings on z, uncentred. Empty under a sensitivity grid."""
    slots: tuple[int, ...]
    curve: Curve | None
    residual_sd: Array


@dataclass
class Solution:
    """All that was found, as arrays with leading axes (scenario, group). It holds no rows."""

    model: Model
    coefficients: Mapping[str, Estimate]
    """By kind of inference."""
    naive: Estimate
    rows: Array
    absent: Array
    levels: list[Array]
    """For each factor, which levels each group holds."""
    failed: Array
    reasons: Mapping[tuple[int, int], str]
    """Why some of the failed fits failed."""
    diagnoses: list[Diagnosis]
    clusters: Array | None
    """As `Sample.n_clusters`."""
    rests_on_one_cluster: Array
    boundary: Array | None
    subsets_differ: bool
    details: Details | None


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
        problems = Problems(model.n_scenarios, main.moments.batch, grouped=grouped, gridded=gridded)
        all_moments = [sample.moments for sample in samples]
        data = Data(
            model, all_moments, [absent_terms(each) for each in all_moments], problems, _family(model, main, options)
        )
        _check_sizes(data, main)
        estimator = _estimator(model, options)
        correction = estimator(data)
        by_design = weighted or main.cluster_group is not None
        linearised = {
            name: Linearised(formula, problems.failed.shape)
            for name, formula in _targets(data, correction, detailed).items()
        }
        problems.flag(
            ~np.isfinite(linearised["coefficients"].value).all(axis=-1),
            "The calibration is singular: the substitutes don't tell the true values apart. Correct fewer covariates.",
        )

        def targets(resampled: Data) -> Mapping[str, Formula]:
            return _targets(resampled, estimator(resampled), detailed)

        fitted = Fitted(data, samples, options, targets, linearised)
        found = _infer(fitted, correction, options, by_design)
        first = found[options.inference[0]]
        return Solution(
            model,
            {kind: found[kind]["coefficients"] for kind in options.inference},
            found["sandwich"]["naive"] if by_design else _naive(fitted, options.alpha),
            data.moments.pooled().rows,
            data.absent[0],
            present_levels(data.moments),
            problems.failed,
            problems.examples(),
            [diagnose(data, strength, detailed) for strength in correction.strengths],
            None if main.cluster_group is None else main.n_clusters,
            np.isin(np.arange(main.moments.batch), list(fitted.rests_on_one_cluster)),
            correction.boundary,
            options.method == "validation" and subsets_differ(data),
            _details(data, correction, first, gridded) if detailed else None,
        )


def _family(model: Model, sample: Sample, options: Options) -> Family | None:
    if options.family == "gaussian":
        return None
    if options.family == "cox" or options.method == "simex":
        random = options.method == "simex" or "bootstrap" in options.inference
        return HeldRows(options.family, Rows.gather(sample, model, canonical=random))
    return Streamed(LINKS[options.family], sample)


def _estimator(model: Model, options: Options) -> Callable[[Data], Correction]:
    if options.method == "efficient":
        return partial(efficient.estimate, internal=options.internal)
    if options.method == "simex":
        return partial(simex.estimate, options=options)
    if model.error_in_outcome:
        return moments.estimate
    return {"standard": standard, "validation": validation, "blup": blup, "mle": mle}[options.method].estimate


def _check_sizes(data: Data, sample: Sample) -> None:
    data.problems.flag(data.moments.pooled().rows == 0, "There are no complete rows.")
    if sample.cluster_group is None:
        return
    counts = sample.n_clusters
    data.problems.flag(
        counts[0] < FEWEST_CLUSTERS,
        lambda _, member: (
            f"Too few clusters: cluster= has {counts[0, member]}, and a standard error needs at least "
            f"{FEWEST_CLUSTERS} (20 or more to be trusted). Cluster on a smaller unit, or make this one a predictor."
        ),
    )
    data.problems.flag(
        (counts[1:] == 1).any(axis=0),
        "Too few clusters: a validation subset or a trial arm lies in a single cluster, so its sampling error can't be "
        "estimated. Cluster on a smaller unit.",
    )


def _targets(data: Data, correction: Correction, detailed: bool) -> dict[str, Formula]:
    targets = {"coefficients": correction.coefficients, "naive": data.uncentred(lambda at: at[data.naive])}
    if detailed:
        targets["error_model"] = correction.error_model
        targets["attenuation"] = lambda at: join([strength.attenuation(at) for strength in correction.strengths])
    return targets


def _naive(fitted: Fitted, alpha: float) -> Estimate:
    data, naive = fitted.data, fitted.linearised["naive"]
    df = data.least_squares.df[:, None] if data.family is None else np.inf
    return wald(naive.value, delta_covariance(data, naive), alpha, df)


def _infer(fitted: Fitted, correction: Correction, options: Options, by_design: bool) -> dict[str, dict[str, Estimate]]:
    """Each kind's estimates. The first also serves the error model. Under a design, the sandwich serves the naive."""
    data, formulas, alpha = fitted.data, fitted.linearised, options.alpha
    found: dict[str, dict[str, Estimate]] = {}
    for kind in dict.fromkeys([*options.inference, *(["sandwich"] if by_design else [])]):
        names = [name for name in formulas if name != "naive"] if kind == options.inference[0] else ["coefficients"]
        if kind == "sandwich":
            names = names if kind in options.inference else []
            found[kind] = sandwich(fitted, [*names, "naive"] if by_design else names, alpha)
        elif kind == "bootstrap":
            draws = bootstrap(fitted, names)
            found[kind] = {name: percentile(formulas[name].value, draws[name], alpha) for name in names}
        else:
            found[kind] = {
                name: wald(formulas[name].value, delta_covariance(data, formulas[name]), alpha) for name in names
            }
    coefficients = formulas["coefficients"]
    if "zerovar" in found:
        covariance = delta_covariance(data, coefficients, [correction.outcome_fit])
        found["zerovar"]["coefficients"] = wald(coefficients.value, covariance, alpha)
    if "fieller" in found:
        ratio = formulas["naive"], Linearised(correction.strengths[0].attenuation, data.problems.failed.shape)
        naive, slope = ((each.value, diagonal(delta_covariance(data, each))) for each in ratio)
        terms = np.arange(data.model.outcome)
        defined = terms > 0 if data.model.error_in_outcome else terms == data.model.prone[0]
        low, high = (np.where(defined, limit, np.nan) for limit in fieller(*naive, *slope, alpha))
        found["fieller"]["coefficients"] = Estimate(coefficients.value, low, high)
    return found


def _details(data: Data, correction: Correction, found: Mapping[str, Estimate], gridded: bool) -> Details:
    strata, slots, origin = list(data.moments.sums), correction.slots, data.moments.origin
    # Other rows may have counts that these didn't, so cover all up to the largest and more, if that is practical.
    largest = [max(1, *(stratum[slot] for stratum in strata)) for slot in slots]
    ranges = [range(1 + (max(most, USUAL_REPLICATES) if most > 1 and len(slots) == 1 else most)) for most in largest]
    few = np.prod([len(each) for each in ranges], dtype=float) <= MOST_CALIBRATIONS
    calibrated = {}
    for counts in (
        [] if gridded else product(*ranges) if few else {tuple(each[slot] for slot in slots) for each in strata}
    ):
        stratum = tuple(counts[slots.index(slot)] if slot in slots else 0 for slot in range(len(strata[0])))
        loadings = correction.calibrated(stratum)
        loadings = loadings - loadings @ origin[:, :, None] * data.model.unit[0]
        calibrated[counts] = loadings.reshape(loadings.shape[-3:])
    fit = data.least_squares
    residual_sd = np.sqrt(fit.dispersion * fit.rows / fit.weight) if data.family is None else np.full(1, np.nan)
    curve = correction.curve() if correction.curve else None
    return Details(found["error_model"], found["attenuation"], calibrated, slots, curve, residual_sd)
