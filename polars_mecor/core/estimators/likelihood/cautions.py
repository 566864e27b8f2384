"""What the likelihood rests on that other methods don't: whole distributions, and strata with many events."""

from collections.abc import Iterator
from functools import partial
from typing import TypeAlias

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import diagonal
from polars_mecor.core.estimators.likelihood.climb import CONVERGED
from polars_mecor.core.estimators.likelihood.problem import Found, Problem
from polars_mecor.core.estimators.method import Job
from polars_mecor.core.inference.delta import delta_covariance
from polars_mecor.core.inference.influence import Clusters
from polars_mecor.core.inference.scores import Scores
from polars_mecor.core.scan.held import HeldSample
from polars_mecor.core.scan.sample import Sample
from polars_mecor.core.stages.inputs import Inputs
from polars_mecor.core.stages.quantities import Linearised, Quantity

Caution: TypeAlias = tuple[Array, str]

MATERIAL = 0.05
PLAIN_Z = 3
BIAS_PER_STRATUM = 17
"""In simulations, a coefficient lost this much, times the share of information that the error hides, over the events in
a stratum."""
WARNED_BIAS = 0.03
REFUSED_BIAS = 0.1


def overdispersed(found: Found) -> Array:
    """Marks the fits whose scores vary more, or less, than their information says (White 1982)."""
    squares, information, variance = np.moveaxis(found.dispersion, -1, 0)
    plain = abs(squares - information) > PLAIN_Z * np.sqrt(variance)
    return plain & (abs(np.log(squares / information)) > np.log(1 + MATERIAL))


def disagreeing(inputs: Inputs, sample: Sample, found: Found, coefficients: Quantity, from_means: Quantity) -> Array:
    """Marks the fits that are far from a method that needs only the means (Hausman 1978)."""
    prone, shape = inputs.model.prone, found.status.shape
    gap = Linearised(lambda at: coefficients(at)[..., prone] - from_means(at), shape)
    size = np.maximum(MATERIAL * abs(found.value[..., prone]), np.sqrt(diagonal(found.inverse)[..., prone]))
    large = (abs(gap.value) > size) & (found.status == CONVERGED)[..., None]
    if not large.any():
        return np.zeros(shape, bool)
    scores = Scores([each for each in gap.components if each.sample == 0])
    jacobian = scores.jacobian(gap)
    covariance = delta_covariance(inputs, gap, [each for each in gap.components if each.sample != 0])
    if sample.cluster_group is not None:
        summed = sample.scan(partial(scores.by_cluster, len(sample.cluster_group)))
        covariance += Clusters(sample).covariance(summed, jacobian)[0]
    else:
        for pattern, products in sample.scan(partial(scores.products, shape[1])).items():
            slope = jacobian[..., scores.places(pattern)]
            covariance += slope @ products @ slope.mT
    return np.asarray((large & (gap.value**2 > PLAIN_Z**2 * diagonal(covariance))).any(axis=-1))


def distribution(inputs: Inputs, job: Job, problem: Problem, found: Found, coefficients: Quantity) -> Caution:
    """The likelihood puts any variation that the family doesn't allow down to the true value."""
    name, doubtful = inputs.model.outcome_name, np.zeros(found.status.shape, bool)
    if problem.from_means is not None:
        doubtful = disagreeing(inputs, job.samples[0], found, coefficients, problem.from_means)
    effect = "The likelihood puts that down to the true value, which biases its coefficient."
    if job.family.linear:
        return np.asarray(doubtful.any(axis=0)), (
            f"The residuals of {name!r} are not normal with one variance{{groups}}. {effect} Transform the outcome, or "
            "divide the naive coefficient by the attenuation factor of fit(...).diagnostics(), which needs neither."
        )
    if job.family.outcome == "count":
        doubtful = doubtful | overdispersed(found)
    return np.asarray(doubtful.any(axis=0)), (
        f"The counts in {name!r} vary more, or less, than a Poisson model allows{{groups}}, even with the error. "
        f"{effect} Add terms that explain it, or use a method that needs only the mean: regcal, or debias."
    )


def yes_or_no(inputs: Inputs) -> Iterator[Caution]:
    """A reference of 0 and 1 is far from normal. Its origin is one of its values, so it is then 0 and ±1."""
    for study in inputs.model.studies:
        if study.measures is not None and study.measures.spread is None:
            products, entry = inputs.samples[study.measures.sample].pooled().products, study.measures.first
            message = (
                f"{study.name!r} has only two values{{groups}}, and the likelihood takes it as normal. Use debias, or "
                "AssumedAccuracy with its sensitivity and specificity."
            )
            yield np.isclose(products[:, entry, entry], abs(products[:, 0, entry]), rtol=1e-9, atol=0), message


def small_strata(inputs: Inputs, found: Found, rows: HeldSample) -> Caution:
    """Each stratum's baseline hazard takes up some of the variation in risk that the true values cause.

    With no error the information in the linear predictor would be the number of events, and there would be no bias.
    """
    model, batch = inputs.model, inputs.totals.batch
    events = np.flatnonzero(rows.z[model.outcome])
    group = rows.group[events]
    strata = np.bincount(np.unique([group, rows.z[model.stratum, events]], axis=1)[0].astype(np.intp), minlength=batch)
    counts = np.bincount(group, minlength=batch)
    hidden = 1 - found.dispersion[..., 1] / np.bincount(group, rows.weight[events], batch)
    bias = np.where(found.status == CONVERGED, BIAS_PER_STRATUM * hidden * (strata - 1) / counts, 0)
    remedy = "Merge strata, make them a predictor, or use regcal."
    inputs.problems.flag(
        bias > REFUSED_BIAS,
        lambda _, member: (
            f"The strata are too small for the likelihood: with {counts[member] / strata[member]:.3g} events in each, "
            f"their baseline hazards would take up much of the effect. {remedy}"
        ),
    )
    return np.asarray(((bias > WARNED_BIAS) & ~inputs.problems.failed).any(axis=0)), (
        f"The strata have few events for the likelihood{{groups}}. Their baseline hazards take up some of the effect, "
        f"so the coefficient may be as much as {REFUSED_BIAS:.0%} too small. {remedy}"
    )
