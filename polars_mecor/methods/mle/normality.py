"""Test that the true values are normal with one spread, as the likelihood takes them to be outside the linear model.

Let x be a true value and m its mean given its measures, both less what the other terms z predict. To second order in
the slope β, a row's mean outcome depends on β m + β² q / 2, where q = x² − m². The likelihood takes q to be unrelated
to m and z. But skew gives q a slope on m, and a spread that differs with a predictor gives it a slope on that. The
coefficient is then biased by about

    c β² / 2 × that slope / (1 + β² Var x).

Here c is the family's `variance_effect`. The divisor stands for the terms of higher order, and was chosen by
simulation.

With r the residual of the error model, the measures estimate q without bias, up to a constant:

    random error    m = K r    q = (1 − K²) (r² − N),
    otherwise       m = f      q = r² − N + 2 f r.

K is the gain and N the variance of the row's error, as in `true_values.py`, and f is what the substitute adds to the
error model's fitted value.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtri

from polars_mecor.checks.check import MATERIAL
from polars_mecor.contract import Job
from polars_mecor.errors import AssumptionWarning, roughly
from polars_mecor.fitting.components import Regression
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.inference.clusters.design import sum_by_cluster
from polars_mecor.methods.mle.checks import MATERIAL_BIAS_IN_ERRORS
from polars_mecor.methods.mle.objective import LikelihoodFit
from polars_mecor.methods.mle.true_values import TrueValues
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import diagonal
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.model import Pattern
from polars_mecor.rows.sample import Sample
from polars_mecor.rows.tiles import Tile

ALPHA = 0.005
"""The chance of a false alarm from skew, and that of one from any predictor. All groups and studies share it."""
LEAST_EFFECT = 0.1
"""A floor on c / (1 + β² Var x). Where c vanishes, as with an even split of a binary outcome, the next terms don't."""


@dataclass
class _Slopes:
    """Each row's part in the slopes of q, without the factor 1 − K² and with r in place of K r."""

    fit: Regression
    """The error model."""
    on_others: Regression
    """The same on z alone. With random error it is the error model itself."""
    entry: int
    """The study's place among the terms."""
    noise: dict[Pattern, Array]
    """By pattern, N for a row whose own standard deviation is 1, with shape (groups or 1,)."""
    row_sd: int
    """The position in z of that standard deviation, or 0."""
    mean_noise: Array

    def __call__(self, tile: Tile) -> Array | None:
        """Give the parts with shape (sub-blocks, predictors + 1, rows).

        The slope on m takes the study's own place. Last comes the row's part in Σ f r, which the error model makes 0.
        """
        if tile.pattern not in self.fit.fitted:
            return None
        root = tile.value(np.atleast_2d(self.fit.root_weight(tile.pattern)))
        weight = tile.real_weight * root**2
        r, x = (
            tile.value(fit.scaled_residual(tile.pattern)) / np.where(root > 0, root, 1)
            for fit in (self.fit, self.on_others)
        )
        total = self.fit.fitted_weight
        r_variance, x_variance, total, noise, mean_noise = (
            tile.for_panes(each)[:, None]
            for each in (
                self.fit.sse / total,
                self.on_others.sse / total,
                total,
                self.noise[tile.pattern],
                self.mean_noise,
            )
        )
        q = r * r - r_variance - (noise * tile.z[:, self.row_sd] ** 2 - mean_noise) + 2 * (x - r) * r
        m, m_variance = (r, r_variance) if self.on_others is self.fit else (x - r, x_variance - r_variance)

        whitened = self.on_others.whitened_design(tile)
        assert whitened is not None and self.on_others.root is not None
        parts = matmul(tile.for_panes(self.on_others.root).mT, whitened[0]) * (whitened[1] * q)[:, None]
        # The multiple of r adds up to 0. It allows, in the variance, for the error model's mean being estimated.
        parts[:, self.entry] = weight * (m * q / m_variance - 2 * r) / total
        return np.concatenate([parts, (weight * (x - r) * r)[:, None]], axis=1)

    def sums(self, n_groups: int, stream: Iterable[Tile]) -> Array:
        """Add up the parts' `_products`, with shape (groups, 3, predictors + 1)."""
        sums = np.zeros((n_groups, 3, self.fit.value.shape[-1] + 1))
        for tile in stream:
            if (parts := self(tile)) is not None:
                tile.add_to(sums, _products(parts).sum(axis=-1))
        return sums


def _products(parts: Array) -> Array:
    """Stack, along a new second axis, some parts, their squares, and their products with the last of them."""
    return np.stack([parts, parts**2, parts * parts[:, -1:]], axis=1)


def _test(inputs: Inputs, true: TrueValues, a: int, sample: Sample, beta: Array) -> tuple[Array, Array]:
    """Give each term's bias from study number `a`, whose slope is `beta`, and the z statistic of its slope of q.

    A slope's variance is the sum of the rows' or clusters' squared parts, less what Σ f r explains of them, since
    the substitute's slope was estimated from the same rows.
    """
    study, n_groups, fit = true.studies[a], sample.totals.batch, true.fits[a]
    noise, mean_noise, gain = true.noise_and_gain(a)
    slopes = _Slopes(
        fit=fit,
        on_others=fit if study.random else true.without_substitute(a),
        entry=study.entry,
        noise={pattern: noise * true.share(pattern)[a, a] for pattern in fit.fitted},
        row_sd=study.row_sd or 0,
        mean_noise=mean_noise,
    )
    scan = sample.scan if study.is_external else inputs.fitter.scan
    if sample.cluster_group is None:
        sums = scan(partial(slopes.sums, n_groups))
    else:
        parts = scan(partial(sum_by_cluster, {0: slopes}, len(sample.cluster_group)))[0].T
        sums = np.zeros((n_groups, 3, parts.shape[-1]))
        np.add.at(sums, sample.cluster_group, _products(parts))
    slope, squares, crossed = np.moveaxis(sums[..., : inputs.model.n_terms], 1, 0)
    variance = squares - np.nan_to_num(crossed**2 / sums[:, 1, -1:])
    z = np.nan_to_num(abs(slope) / np.sqrt(variance))

    total = inputs.totals.pooled()
    if study.random:
        own = np.arange(inputs.model.n_terms) == study.entry
        slope = slope * (1 - gain[..., None] ** 2) / np.where(own, gain[..., None], 1)
    elif not study.is_external and true.seen(fit.fitted[0])[a]:
        slope = slope * (1 - fit.weight / total.weight)[:, None]  # The subset's own true values are seen.
    x_variance = slopes.on_others.sse / fit.fitted_weight - mean_noise
    c = abs(inputs.family.variance_effect(total.means(inputs.model.outcome)))
    effect = np.maximum(c / (1 + beta**2 * x_variance), LEAST_EFFECT)
    return abs(slope) * (effect * beta**2 / 2)[..., None], z


def warn_if_not_normal(inputs: Inputs, true: TrueValues, job: Job, maximum: LikelihoodFit) -> Array:
    """Warn of skew or an uneven spread that significantly biases a slope. Mark those fits, by (scenario, group)."""
    return np.any([_warn(inputs, true, a, job, maximum) for a in range(len(true.studies))], axis=0)


def _warn(inputs: Inputs, true: TrueValues, a: int, job: Job, maximum: LikelihoodFit) -> Array:
    """Do that for study number `a`."""
    model, study = inputs.model, true.studies[a]
    value, std_error = maximum.value, np.sqrt(diagonal(maximum.inverse))
    bias, z = _test(inputs, true, a, job.samples[study.sample], value[..., study.entry])
    material = (bias > np.maximum(MATERIAL * abs(value), MATERIAL_BIAS_IN_ERRORS * std_error)) & (std_error > 0)

    level, others = ALPHA / (inputs.totals.batch * len(model.studies)), [term for term in model.error_free if term]
    skewed = (material & (z > -ndtri(level / 2)))[..., study.entry]
    uneven = np.where(material & (z > -ndtri(level / 2 / max(len(others), 1))), z, 0)[..., others]

    def remedy() -> str:
        # In a Cox model with no true values, regcal rests on this likelihood too.
        verbs = [verb for verb in ("debias", "simex" if inputs.family.survival else "regcal") if verb in job.verbs()]
        return f"Use {' or '.join(verbs)}, or a" if verbs else "Try a"

    def about_skew(*place: int) -> str:
        share = bias[*place, study.entry] / abs(value[*place, study.entry])
        return (
            f"The likelihood takes the true {study.name!r} to be normal, and it is skewed{{groups}}. That may bias its "
            f"coefficient by {roughly(share)}. {remedy()} scale on which it is symmetric, such as its logarithm."
        )

    def about_spread(*place: int) -> str:
        term = others[uneven[place].argmax()]
        return (
            f"The likelihood gives the true {study.name!r} one spread, but that differs with {model.terms[term]!r}"
            f"{{groups}}. That may bias the coefficient of {model.terms[term]!r}, which is {value[*place, term]:.2g}, "
            f"by about {bias[*place, term]:.2g}. {remedy()} fit for each level, with by=."
        )

    inputs.problems.warn(AssumptionWarning, skewed, about_skew, topic=f"skewed {study.name}")
    inputs.problems.warn(AssumptionWarning, uneven.any(axis=-1), about_spread, topic=f"spread of {study.name}")
    return skewed | uneven.any(axis=-1)
