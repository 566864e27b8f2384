"""Describe the error that the validated rows show, by a straight line. The estimate of `debias` makes no use of it.

For a covariate the line is its calibration E[x | t] = λ′t, where t holds the terms as measured. For an outcome it is
E[y* | y] = θ₀ + θ₁ y. Either is fitted by least squares, with the weights that make the subset stand for all rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from polars_mecor.calibration.interactions import mean_slope
from polars_mecor.contract import Job
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.inference.intervals import Estimate, wald
from polars_mecor.methods.debias.weights import Cells
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, diagonal, dot, fit_rows, gram, invert
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.held import HeldSample
from polars_mecor.rows.model import ErrorProne


@dataclass(kw_only=True)
class SubsetCalibration:
    """The lines of all the studies, in the user's units."""

    coefficients: Estimate
    """Each study's λ in turn, or (θ₀, θ₁)."""
    attenuation: Estimate
    """Each line's slope."""
    partial_r2: Array
    """The share of each response's variance, given the other terms, that the slope explains: (groups, studies)."""
    calibrated: Array
    """The calibrated values as loadings on a row's numbers z, with shape (groups, studies, entries)."""


def calibration(inputs: Inputs, job: Job, rows: HeldSample) -> SubsetCalibration | None:
    """Fit each study's line to the validated `rows`. Give None for a category, a time, or error on both sides."""
    model, origin = inputs.model, inputs.totals.origin
    studies, identity, n_groups = model.studies, model.identity, inputs.totals.batch
    if any(study.levels for study in studies) or (model.error_in_outcome and (studies[1:] or model.time is not None)):
        return None
    measured = [study.entry for study in studies]
    true = [study.measures.first for study in studies if study.measures]
    if model.error_in_outcome:
        responses, terms, absent = measured, [0, *true], np.zeros((n_groups, 2), bool)
        design, slopes = identity[terms], np.broadcast_to([0.0, 1.0], (n_groups, 1, 2))
    else:
        responses, terms = true, list(range(model.n_terms))
        absent = np.broadcast_to(inputs.absent[0] | inputs.problems.absorbed, (n_groups, len(terms)))
        design = model.layouts[0].centred(inputs.terms, subset=None) if inputs.family.absorbs else inputs.terms
        slopes = np.stack([_mean_slope(inputs, study) for study in studies], axis=1)

    value = np.full((n_groups, len(studies), len(terms)), np.nan)
    covariance = np.full((*value.shape, len(terms)), np.nan)
    df, partial_r2 = np.full((n_groups, 1), np.nan), np.full(value.shape[:2], np.nan)
    expansion = inputs.design(studies[0]).expansion_weights(rows)
    for own in rows.side_by_side(np.flatnonzero(~inputs.problems.all_failed)):
        groups, z, weight = own.groups, own.z.swapaxes(0, 1), expansion[own.places] * own.real
        x = matmul(design, z)
        inverse, singular = invert(gram(x, weight), absent[groups])
        inverse[singular] = np.nan
        fit = fit_rows(z[:, responses], x, weight, inverse)
        # A row with residual r and leverage h has the influence (X′WX)⁻¹ x w r / (1 − h), as in HC3.
        deleted_residuals = fit.residuals / np.maximum(1 - fit.leverage[:, None], 1e-8)
        influence = fit.projection[:, None] * deleted_residuals[:, :, None]
        df[groups, 0] = own.sizes - (~absent[groups]).sum(axis=1)
        if job.samples[0].cluster_group is not None:
            clusters = Cells(own.cluster)
            df[groups, 0] = clusters.counts - 1
            influence = clusters.sums(influence) * np.sqrt(clusters.counts / df[groups, 0])[:, None, None, None]
        if not inputs.family.absorbs:  # There the residuals hold the fixed effects.
            explained = dot(fit.coefficients, slopes[groups]) ** 2 / dot(slopes[groups] @ inverse, slopes[groups])
            partial_r2[groups] = explained / (explained + apply(fit.residuals**2, weight))
        # The rows are measured from their origins, which changes only the intercept.
        uncentre = np.tile(np.eye(len(terms)), (len(groups), 1, 1))
        uncentre[:, 0, 1:] = -origin[groups][:, terms[1:]]
        value[groups] = matmul(fit.coefficients, uncentre.mT)
        value[groups, :, 0] += origin[groups][:, responses]
        covariance[groups] = matmul(matmul(uncentre[:, None], matmul(influence, influence.mT)), uncentre[:, None].mT)

    def estimate(value: Array, variance: Array) -> Estimate:
        value, variance = value.reshape(1, n_groups, -1), variance.reshape(1, n_groups, -1)
        return wald(value, variance[..., None] * np.eye(value.shape[-1]), job.options.alpha, df[None])

    if model.error_in_outcome:
        calibrated = (identity[measured] - value[..., :1] * identity[0]) / value[..., 1:]
    else:
        calibrated = value @ inputs.terms
    return SubsetCalibration(
        coefficients=estimate(value, diagonal(covariance)),
        attenuation=estimate(dot(value, slopes), np.einsum("gsa,gsab,gsb->gs", slopes, covariance, slopes)),
        partial_r2=partial_r2,
        calibrated=calibrated,
    )


def _mean_slope(inputs: Inputs, study: ErrorProne) -> Array:
    """Give the weights on λ that make its mean slope on a substitute, over any interactions or curve."""
    assert inputs.model.truth is not None
    factors = [set(names) for names in inputs.model.truth.factors]
    interactions = {
        term: factors.index(modifier)
        for term, names in enumerate(factors)
        if study.name in names and (modifier := names - {study.name}) and modifier in factors
    }
    weights = mean_slope(inputs, replace(study, interactions=interactions), len(factors))
    return np.broadcast_to(weights, (inputs.totals.batch, len(factors)))
