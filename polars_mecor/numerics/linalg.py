"""Operations on batches of small matrices.

The leading axes of an array, written "...", run over the members of a batch, such as groups or resamples. A singular
matrix is reported, and never stops the others.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from polars_mecor.numerics.arrays import CACHED_NUMBERS, Array
from polars_mecor.numerics.unthreaded import MOST_MULTIPLICATIONS, SHORTEST_PIECE, VERY_WIDE, eigh, matmul, mostly_zero
from polars_mecor.numerics.workspace import scratch

SINGULAR = 1e-10
"""A term is collinear when the others leave less than this share of its sum of squares. Six digits survive that."""
MOST_THIN_VARIABLES = 16
"""Up to this many variables, BLAS's general product is faster than its symmetric one."""


def gram(a: Array, weight: Array | None = None) -> Array:
    """Give the cross-products Σᵢ wᵢ aᵢ aᵢ′ over the observations i, for each member of a batch.

    Args:
        a: The observations aᵢ, with shape (batch, variables, observations).
        weight: The weights wᵢ, with shape (batch, observations), or None for 1. Either batch may then be 1.

    Returns:
        An array of shape (batch, variables, variables).
    """
    size, length = a.shape[1:]
    if weight is not None:
        step = max(CACHED_NUMBERS // (max(len(a), len(weight)) * size), 2048)
        parts = (
            _weighted_gram(a[..., at : at + step], weight[:, at : at + step]) for at in range(0, length or 1, step)
        )
        return reduce(np.add, parts)
    if a.size < 10_000 or size > VERY_WIDE:
        return a @ a.mT
    out = np.empty((len(a), size, size))
    if size * size * SHORTEST_PIECE > MOST_MULTIPLICATIONS and not mostly_zero(a):
        # `matmul` would halve so wide a matrix too, but would work out both of the corners that mirror each other.
        half = size // 2
        out[:, :half, :half], out[:, half:, half:] = gram(a[:, :half]), gram(a[:, half:])
        out[:, half:, :half] = matmul(a[:, :half], a[:, half:].mT, out[:, :half, half:]).mT
        return out
    if size > MOST_THIN_VARIABLES:
        return matmul(a, a.mT, out)
    # NumPy sends a @ a.T to BLAS's symmetric routine, which on thin matrices can be four times slower than a general
    # product, and slows a whole fit with two covariates by 15%. So leave out the first row, and the last column too if
    # that makes the sizes even, and then fill them in.
    even_size = size - size % 2
    out[:, 1:, :even_size] = matmul(a[:, 1:], a[:, :even_size].mT)
    out[:, 0, 1:] = out[:, 1:, 0]
    out[:, :1, :1] = matmul(a[:, :1], a[:, :1].mT)
    if even_size < size:
        out[:, :-1, -1] = out[:, -1, :-1]
        out[:, -1:, -1:] = matmul(a[:, -1:], a[:, -1:].mT)
    return out


def _weighted_gram(a: Array, weight: Array) -> Array:
    """Give the weighted cross-products of a few observations. Either batch may be 1."""
    if len(a) == 1 and a.shape[1] <= MOST_THIN_VARIABLES and len(weight) > 2 * a.shape[1]:
        # With many weights for one thin matrix, it is quicker to multiply each pair of variables just once.
        first, second = np.triu_indices(a.shape[1])
        out = np.empty((len(weight), a.shape[1], a.shape[1]))
        out[:, first, second] = out[:, second, first] = matmul(weight, (a[0, first] * a[0, second]).T)
        return out
    weighted = scratch(a.shape[1], max(len(a), len(weight)), a.shape[2]).swapaxes(0, 1)
    if a.shape[1] > 2 * MOST_THIN_VARIABLES and weight.min(initial=0) >= 0:
        return gram(np.multiply(a, np.sqrt(weight)[:, None], out=weighted))  # Its symmetry saves half the work.
    return matmul(np.multiply(a, weight[:, None], out=weighted), a.mT)


def diagonal(a: Array) -> Array:
    """Give the diagonal of each matrix."""
    return a.diagonal(0, -2, -1)


def outer(a: Array, b: Array) -> Array:
    """Give the outer product of each pair of vectors."""
    return a[..., :, None] * b[..., None, :]


def apply(matrix: Array, vector: Array) -> Array:
    """Multiply each matrix by a column vector on its right."""
    return matmul(matrix, vector[..., None])[..., 0]


def combine(vector: Array, matrix: Array) -> Array:
    """Multiply each matrix by a row vector on its left, which gives a combination of its rows."""
    return matmul(vector[..., None, :], matrix)[..., 0, :]


def dot(a: Array, b: Array) -> Array:
    """Give the inner product over the last axis. It doesn't conjugate, so complex steps can differentiate it."""
    return np.add.reduce(a * b, -1)


def join(parts: Sequence[Array], axis: int = -1) -> Array:
    """Concatenate along a trailing axis, broadcasting the axes before it."""
    if len(parts) == 1:
        return parts[0]
    if len(leads := {part.shape[:axis] for part in parts}) > 1:
        lead = np.broadcast_shapes(*leads)
        parts = [part if part.shape[:axis] == lead else np.full(lead + part.shape[axis:], part) for part in parts]
    return np.concatenate(parts, axis=axis)


def stack(vectors: Sequence[Array]) -> Array:
    """Make vectors the rows of a matrix, broadcasting their batch axes."""
    return join([vector[..., None, :] for vector in vectors], axis=-2)


def solve(a: Array, b: Array) -> Array:
    """Solve a x = b for a matrix b, giving NaN where a is singular."""
    if a.shape[-1] == 1:
        return b / a
    finite = np.isfinite(a).all(axis=(-2, -1), keepdims=True)
    bad = (np.linalg.slogdet(np.where(finite, a.real, 0))[0] == 0)[..., None, None]
    return np.where(bad, np.nan, np.linalg.solve(np.where(bad, np.eye(a.shape[-1]), a), b))


def _scaled(matrix: Array, absent: Array | None) -> tuple[Array, Array]:
    """Scale each matrix to a unit diagonal, and give the scaling too. Absent terms become rows of the identity."""
    squares = diagonal(matrix)
    wanted = squares > 0 if absent is None else (squares > 0) & ~absent
    scale = np.power(squares, -0.5, where=wanted, out=np.zeros(wanted.shape))
    scaled = matrix * outer(scale, scale)
    if absent is not None and absent.any():
        scaled += absent[..., None] * np.eye(matrix.shape[-1])
    if not np.isfinite(scaled).all():
        scaled = np.nan_to_num(scaled, posinf=0, neginf=0)
    return scaled, scale


def whiten(matrix: Array, absent: Array | None = None) -> tuple[Array, Array]:
    """Factor the inverse of each symmetric matrix A as A⁻¹ = R′R, where R is the inverse of A's Cholesky factor.

    If A = Σ x x′, then the *whitened* variables R x have the identity as their cross-products.

    Args:
        matrix: A, with shape (..., terms, terms).
        absent: Marks the terms to leave out, with shape (..., terms). Their rows and columns of R′R are zero.

    Returns:
        R, with the shape of A, and a mark of shape (...) for each A that isn't positive definite.
    """
    scaled, scale = _scaled(matrix, absent)
    many_and_small = scaled.ndim == 3 and len(scaled) >= 8 * scaled.shape[-1] and scaled.shape[-1] <= 12
    if many_and_small:
        root, singular = _eliminated(scaled)
        return root * scale[..., None, :], singular
    try:
        lower = np.linalg.cholesky(scaled)
        singular = diagonal(lower).min(axis=-1) ** 2 < SINGULAR
    except np.linalg.LinAlgError:
        # One bad matrix fails the whole call, so put the identity in place of each and try again.
        broken = np.linalg.eigvalsh(scaled)[..., 0] < SINGULAR / 100
        lower = np.linalg.cholesky(np.where(broken[..., None, None], np.eye(matrix.shape[-1]), scaled))
        singular = broken | (diagonal(lower).min(axis=-1) ** 2 < SINGULAR)
    return np.linalg.inv(lower) * scale[..., None, :], singular


def _eliminated(scaled: Array) -> tuple[Array, Array]:
    """Invert the Cholesky factors of matrices with shape (batch, terms, terms), and mark the singular ones.

    LAPACK would take them one by one, which slows a fit of thousands of groups or resamples by a tenth or more.
    """
    remainder = scaled.transpose(1, 2, 0).copy()
    root, singular = np.zeros_like(remainder), np.zeros(len(scaled), bool)
    for j in range(len(remainder)):
        singular |= remainder[j, j] < SINGULAR
        root[j, j] = 1
        inverse_pivot = 1 / np.sqrt(np.where(singular, 1, remainder[j, j]))
        column = remainder[j + 1 :, j] * (inverse_pivot * ~singular)
        root[j, : j + 1] *= inverse_pivot
        root[j + 1 :, : j + 1] -= column[:, None] * root[j, : j + 1]
        remainder[j + 1 :, j + 1 :] -= column[:, None] * column
    return np.ascontiguousarray(root.transpose(2, 0, 1)), singular


def invert(matrix: Array, absent: Array | None = None) -> tuple[Array, Array]:
    """Invert each symmetric matrix, without the terms marked `absent`, and flag those that aren't positive definite."""
    root, singular = whiten(matrix, absent)
    return matmul(root.mT, root), singular


class LeastSquaresOnRows(NamedTuple):
    """Weighted least squares of responses y on a design X, with weights w. The rows are each array's last axis."""

    projection: Array
    """(X′WX)⁻¹ x w, shaped like X."""
    coefficients: Array
    """Shape (..., responses, terms)."""
    residuals: Array
    leverage: Array


def fit_rows(responses: Array, design: Array, weight: Array, inverse: Array) -> LeastSquaresOnRows:
    """Regress `responses` on a `design`, both of shape (..., variables, rows), given some `inverse` of X′WX."""
    projection = matmul(inverse, design)
    projection *= weight[..., None, :]
    coefficients = matmul(responses, projection.mT)
    residuals = matmul(-coefficients, design)
    residuals += responses
    return LeastSquaresOnRows(projection, coefficients, residuals, np.einsum("...kl,...kl->...l", projection, design))


def matrix_root(covariance: Array) -> Array:
    """Find R with R R′ = V, for one covariance matrix V, which may be singular. Both have shape (terms, terms).

    R = D C^½, where D holds the standard deviations and C^½ is the symmetric root of the correlations. So a change of
    units only scales the rows of R.
    """
    correlation, scale = _scaled(covariance, None)
    values, vectors = eigh(correlation)
    return (scale * diagonal(covariance))[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def triangular_root(products: Array, negligible: Array) -> Array:
    """Find Cholesky's upper triangle R, with R′R = A, for symmetric matrices A that may be singular.

    Rⱼⱼ² is what the earlier terms leave of term j's sum of squares. Where that is at most `negligible`, which has shape
    (..., terms), row j of R is 0.
    """
    root = np.zeros_like(products)
    for j in range(products.shape[-1]):
        row = products[..., j, j:] - combine(root[..., :j, j], root[..., :j, j:])
        pivot = np.where(row[..., 0] <= negligible[..., j], np.inf, row[..., 0])
        root[..., j, j:] = row / np.sqrt(pivot)[..., None]
    return root


def dependent_on_earlier(products: Array, absent: Array, share: float = SINGULAR) -> Array:
    """Mark the terms of whose sum of squares the earlier ones leave at most this `share`. `absent` ones are skipped."""
    root = triangular_root(products, np.where(absent, np.inf, share * diagonal(products)))
    return (diagonal(root) == 0) & ~absent


def dependent(matrix: Array, absent: Array | None) -> list[int]:
    """List the terms that take part in one singular matrix's linear dependence."""
    values, vectors = eigh(_scaled(matrix, absent)[0])
    null = vectors[:, values <= max(values[0], SINGULAR)]
    return np.flatnonzero(np.abs(null).max(axis=1) > 1e-4).tolist()
