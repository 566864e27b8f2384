"""How fast extra error attenuates the coefficients of a logistic, Poisson or Cox model whose effects are small.

Error of λ times each row's covariance Σᵢ adds λ Σ w h Σᵢ to the information H. So, as in a linear model,

    β(λ) = (I + λ M)⁻¹ β(0),    M = H⁻¹ Σ w h Σᵢ.

Here w is a row's weight, and h the information in its linear predictor. That allows for offsets, and for rows that are
compared only within risk sets or matched sets. H and h are those of the fit without the error-prone terms, since a
row's own h depends on its error. If those terms are many, a row with the leverage ℓ on them keeps only (1 − ℓ) Σᵢ.
"""

import numpy as np

from polars_mecor.calibration.leverage import has_many_terms
from polars_mecor.calibration.random_error import RandomError
from polars_mecor.fitting.held import Tabulated
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Quantity, Values
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import invert
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.held import HeldSample


def weighted_shrinkage(inputs: Inputs, error: RandomError) -> Quantity:
    """Give M's columns for the error-prone terms, as `RandomError.shrinkage` does: shape (..., studies, terms)."""
    assert inputs.fitter.rows is not None
    n_studies, n_terms = len(inputs.model.prone), inputs.model.n_terms
    size = n_studies * (n_studies + n_terms)
    value, influence = np.zeros((inputs.totals.batch, size)), np.zeros((size, len(inputs.fitter.rows)))
    for group, rows, span in inputs.fitter.members(inputs):
        value[group], influence[:, span] = _moments(inputs, error, group, rows)
    moments = Tabulated(value, influence, inputs.fitter.rows.patterns)

    def shrinkage(at: Values) -> Array:
        both = at[moments].reshape(*at[moments].shape[:-1], n_studies, -1)
        return (error.covariance(at) * both[..., :n_studies]) @ both[..., n_studies:]

    return shrinkage


def _moments(inputs: Inputs, error: RandomError, group: int, rows: HeldSample) -> tuple[Array, Array]:
    """Give two matrices of one group, side by side and flattened, and each row's influence on them.

    The first is the mean, weighted by w h, of the share of one measurement's error covariance that a row has. The
    second is the error-prone terms' rows of (H / Σ w h)⁻¹, the inverse of the terms' weighted covariance.
    """
    model, likelihood = inputs.model, inputs.family.likelihood(inputs.model, rows)
    x, weight = rows.z[None, : model.n_terms], rows.weight[None]
    absent = (inputs.unfitted[group] | inputs.naive.fixed[group])[None]
    prone = np.isin(np.arange(model.n_terms), model.prone)
    start = np.where(prone, 0, inputs.naive.value[[group]])
    null = likelihood.maximise(x, weight, absent | prone, skip=np.zeros(1, bool), origin=0.0, start=start).value
    terms = likelihood.row_terms(x, weight, null)

    information = rows.weight * terms.own_curvature()[0]
    part = information / information.sum()
    products = likelihood.quadratic(x, weight, null).information / information.sum()
    inverse = invert(products, absent)[0][0]

    scales = matmul(error.scales, rows.z)
    shares = np.stack([error.share(pattern) for pattern in rows.patterns], axis=-1)[..., rows.pattern]
    to_share = shares * scales * scales[:, None] * part
    # A row adds s s′ w / h to H, where s is h times its terms' distance from those that it is compared with.
    moved = matmul(inverse, terms.sensitivity[0])
    scale = np.where(terms.curvature[0] > 0, rows.weight / terms.curvature[0], 0) / information.sum()
    if has_many_terms(model):
        fitted = matmul(invert(products, absent | prone)[0][0], terms.sensitivity[0])
        to_share = to_share * (1 - (fitted * terms.sensitivity[0]).sum(axis=0) * scale)
    to_inverse = -moved[model.prone, None] * moved * scale

    added = np.concatenate([to_share, to_inverse], axis=1).reshape(-1, len(rows))
    value = np.concatenate([to_share.sum(axis=-1), inverse[model.prone]], axis=1).ravel()
    return value, added - added.sum(axis=-1, keepdims=True) * part
