"""The refusals and warnings of `mle`.

The likelihood rests on what other methods don't: the whole distribution of the outcome and of the true values and, in a
Cox model, few ties and strata with many events. `normality.py` checks the true values, and `accuracy.py` an assumed
sensitivity and specificity.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from polars_mecor.checks.check import MATERIAL
from polars_mecor.contract import Job
from polars_mecor.errors import FragileEstimateWarning
from polars_mecor.families.risk_sets import RiskSets
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Linearised, Quantity
from polars_mecor.inference.clusters.design import Clusters, sum_by_cluster
from polars_mecor.inference.delta import delta_covariance
from polars_mecor.inference.scores import Scores
from polars_mecor.methods.mle.objective import LikelihoodFit
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import diagonal
from polars_mecor.numerics.newton import CONVERGED
from polars_mecor.rows.sample import Sample

FromMeans: TypeAlias = Callable[[Inputs, Job], Quantity]
"""Gives the coefficients by a method that needs only the outcome's mean to be right, and NaN where it has none."""

DISCREPANCY_Z = 3
"""A discrepancy must be this many standard errors to be more than chance."""
GAP_Z = 4
"""The same for the gap between two estimates. A few large counts make most of it, and its sandwich then runs low."""
BIAS_PER_STRATUM = 17
"""In simulations, a coefficient lost this much, times the share of information that the error hides, over the events in
a stratum."""
MATERIAL_STRATA_BIAS = 0.03
"""A bias from small strata of less than this share of the coefficient gets no warning."""
MATERIAL_BIAS_IN_ERRORS = 0.25
"""A bias of fewer standard errors than this costs an interval less than a point of coverage."""
MOST_TIED_SHARE = 0.03
"""The share of a risk set that may fail at once under Breslow's rule. In simulations the bias was 1.6 times it."""
LEAST_EVENTS_PER_STRATUM = 5
"""Strata with fewer events than this, on average, are refused. A refusal that looked at the estimate would let only
the small estimates through."""


def overdispersed(maximum: LikelihoodFit) -> Array:
    """Mark, by (scenario, batch), the fits whose scores vary more or less than their information says (White 1982).

        z = Σ (r² − i) / √Σ (r² − i)²

    r is a row's score in its linear predictor, and i its information. The ratio Σ r² / Σ i must be materially off 1
    too.
    """
    squares, information, variance = np.moveaxis(maximum.dispersion, -1, 0)
    beyond_chance = abs(squares - information) > DISCREPANCY_Z * np.sqrt(variance)
    return beyond_chance & (abs(np.log(squares / information)) > np.log(1 + MATERIAL))


def disagreeing(
    inputs: Inputs, sample: Sample, maximum: LikelihoodFit, coefficients: Quantity, from_means: Quantity
) -> Array:
    """Mark, by (scenario, batch), the fits that are far from a method that needs only the means (Hausman 1978).

    The gap between the two estimates of an error-prone coefficient must be `GAP_Z` of its own standard errors.
    It must also be a material share of the coefficient, and more than the coefficient's standard error.
    """
    prone, shape = inputs.model.prone, maximum.status.shape
    gap = Linearised(lambda at: (coefficients(at) - from_means(at))[..., prone], shape)
    std_error = np.sqrt(diagonal(maximum.inverse)[..., prone])
    least_gap = np.maximum(MATERIAL * abs(maximum.value[..., prone]), std_error)
    large = (abs(gap.value) > least_gap) & (maximum.status == CONVERGED)[..., None]
    if not large.any():
        return np.zeros(shape, bool)
    beyond_chance = gap.value**2 > GAP_Z**2 * diagonal(_gap_covariance(inputs, sample, gap))
    return np.asarray((large & beyond_chance).any(axis=-1))


def _gap_covariance(inputs: Inputs, sample: Sample, gap: Linearised) -> Array:
    """Give the gap's covariance: a sandwich for the main data, which reads the rows, and model-based for external data.

    The shape is (scenario, batch, studies, studies).
    """
    scores = Scores([component for component in gap.components if component.sample == 0])
    jacobian = scores.jacobian(gap)
    covariance = delta_covariance(inputs, gap, [component for component in gap.components if component.sample != 0])
    if sample.cluster_group is not None:
        n_clusters = len(sample.cluster_group)
        sums = sample.scan(partial(sum_by_cluster, dict(enumerate(scores.influences())), n_clusters))
        covariance += Clusters(sample).covariance(scores.stacked(sums, n_clusters), jacobian)[0]
    else:
        for pattern, products in sample.scan(partial(scores.products, inputs.totals.batch, sample.totals.sums)).items():
            slope = jacobian[..., scores.places(pattern)]
            covariance += slope @ products @ slope.mT
    return covariance


def warn_of_counts(
    inputs: Inputs,
    job: Job,
    maximum: LikelihoodFit,
    coefficients: Quantity,
    from_means: FromMeans | None,
    explained: Array,
) -> None:
    """Warn of counts that vary otherwise than a Poisson model allows, which the likelihood puts down to the true value.

    Events of 0 or 1 with an offset are taken as person-time. An event then ends the follow-up, which so depends on the
    true value. The likelihood is still right, and a method that needs only the means is not. Fits that are
    marked as `explained` have been warned of already.
    """
    model = inputs.model
    person_time = inputs.totals.two_valued.yes_or_no[:, model.outcome] & (model.offset is not None)
    doubtful = overdispersed(maximum) & ~explained
    if from_means is not None and not (model.auxiliary or (person_time | doubtful | explained).all()):
        apart = disagreeing(inputs, job.samples[0], maximum, coefficients, from_means(inputs, job))
        inputs.problems.warn(
            FragileEstimateWarning,
            apart & ~(person_time | doubtful | explained),
            "The likelihood's estimate is far from one that needs only the mean count{groups}, so it is likely to be "
            f"biased. Either {model.outcome_name!r} varies more or less than a Poisson model allows, or the true "
            "values are not normal with one mean and spread at every offset. Use regcal or, for a Validation, debias.",
        )
    name = model.outcome_name
    effect = "The likelihood puts that down to the true value, which biases its coefficient."
    about_counts = (
        f"The counts in {name!r} vary more, or less, than a Poisson model allows{{groups}}, even with the error. "
        f"{effect} Add terms that explain it, or use a method that needs only the mean: regcal or, for a Validation, "
        "debias."
    )
    about_events = (
        f"The events in {name!r} don't come at a constant rate over the offset's time{{groups}}. {effect} Use "
        "family='cox', whose baseline hazard may change, with Survival(time, event) as the outcome and no offset=."
    )
    inputs.problems.warn(FragileEstimateWarning, doubtful & ~person_time, about_counts)
    inputs.problems.warn(FragileEstimateWarning, doubtful & person_time, about_events)


def warn_of_two_values(inputs: Inputs) -> None:
    """Warn of a reference of 0 and 1, which is far from normal."""
    for study in inputs.model.studies:
        if study.measures is not None and study.measures.sum_of_squares is None:
            message = (
                f"{study.name!r} has only two values{{groups}}, and the likelihood takes it as normal. Use debias for "
                "a Validation, or else AssumedAccuracy with its sensitivity and specificity."
            )
            two_values = inputs.samples[study.sample].two_valued.indicator[:, study.measures.first]
            inputs.problems.warn(FragileEstimateWarning, two_values, message)


def warn_of_ties(inputs: Inputs, maximum: LikelihoodFit) -> None:
    """Warn of Breslow's rule on heavily tied times.

    That rule takes tied events as Poisson counts, which vary more than events that can happen only once. The likelihood
    puts the lack of variation down to a small effect of the true value. With no error it is the usual Breslow fit.
    """
    model, batch, rows = inputs.model, inputs.totals.batch, inputs.fitter.rows
    assert rows is not None
    tied_share = np.zeros(batch)
    for group, own, _ in inputs.fitter.members(inputs):
        event, stratum = own.z[model.outcome] > 0, None if model.stratum is None else own.z[model.stratum]
        sets = RiskSets(own.z[model.time], event, stratum, ties="breslow")
        times = own.z[model.time, event] + 1j * (0 if stratum is None else stratum[event])
        _, which, counts = np.unique(times, return_inverse=True, return_counts=True)
        tied_share[group] = np.mean((counts[which] - 1) / sets.over_risk_set(np.ones(len(own))))
    n_events = inputs.totals.pooled().sum(model.outcome)
    has_error = maximum.predictor_information < (1 - 1e-6) * n_events
    inputs.problems.warn(
        FragileEstimateWarning,
        has_error & (tied_share > MOST_TIED_SHARE),
        lambda _, group: (
            f"The times are heavily tied{{groups}}: about {tied_share[group]:.0%} of those at risk have their events "
            "together. With ties='breslow' the likelihood then shrinks the coefficient, by more than an ordinary "
            "Breslow fit does. Use ties='efron'."
        ),
        topic="ties",
    )


def check_strata(inputs: Inputs, maximum: LikelihoodFit) -> None:
    """Refuse a Cox model whose strata have very few events, and warn of one in which they may bias the coefficient.

    Each stratum's baseline hazard takes up some of the variation in risk that the true values cause. As a share of the
    coefficient, with shape (scenario, batch), that costs about

        bias = k (1 − I / D) (S − 1) / D.

    There are D events in S strata, and k is `BIAS_PER_STRATUM`. I is the information in the linear predictor, which
    with no error would be D.
    """
    model, batch, rows = inputs.model, inputs.totals.batch, inputs.fitter.rows
    assert rows is not None
    events = np.flatnonzero(rows.z[model.outcome])
    group = rows.group[events]
    group_of_stratum = np.unique([group, rows.z[model.stratum, events]], axis=1)[0].astype(np.intp)
    n_strata = np.bincount(group_of_stratum, minlength=batch)
    n_events = np.bincount(group, minlength=batch)
    hidden_share = 1 - maximum.predictor_information / np.bincount(group, rows.weight[events], batch)
    hidden_share = np.where(maximum.status == CONVERGED, hidden_share, 0)
    bias = BIAS_PER_STRATUM * hidden_share * (n_strata - 1) / n_events
    z = np.sqrt((maximum.value[..., model.prone] ** 2 / diagonal(maximum.inverse)[..., model.prone]).sum(axis=-1))
    remedy = "Merge strata, or use regcal." if model.studies[0].sensitivity is None else "Merge strata."
    inputs.problems.flag(
        (n_events < LEAST_EVENTS_PER_STRATUM * (n_strata - 1)) & (hidden_share > 1e-8),
        lambda _, member: (
            "The strata are too small for the likelihood: those with an event have "
            f"{n_events[member] / n_strata[member]:.3g} on average, and with fewer than {LEAST_EVENTS_PER_STRATUM} "
            f"their baseline hazards take up much of the effect. {remedy}"
        ),
    )
    inputs.problems.warn(
        FragileEstimateWarning,
        (bias > MATERIAL_STRATA_BIAS) & (bias * z > MATERIAL_BIAS_IN_ERRORS),
        lambda *place: (
            "The strata have few events for the likelihood{groups}. Their baseline hazards take up some of the effect, "
            f"so the coefficient may be as much as {bias[place] / (1 + bias[place]):.0%} too small. {remedy}"
        ),
        topic="small strata",
    )
