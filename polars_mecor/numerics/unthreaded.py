"""Large matrix operations, done in pieces so small that BLAS starts no threads for them.

BLAS's threads spin while they wait for one another. On a busy machine that can take a hundred times the work itself,
and even on an idle one they compete with the threads that read the rows. So use `matmul` in place of `@` wherever an
axis runs over rows, clusters or resamples. The sizes here are just under those at which OpenBLAS starts its threads.
"""

import numpy as np
from scipy.sparse import csr_array

from polars_mecor.numerics.arrays import Array

MOST_MULTIPLICATIONS = 400_000
"""The most multiplications in one piece of a product of real matrices."""
MOST_IN_DOT = 10_000
"""The most multiplications in one piece of a product of two vectors."""
MOST_COMPLEX = 60_000
"""The most multiplications in one piece of a product of complex matrices."""
MOST_COMPLEX_BY_VECTOR = 4000
"""The most multiplications in one piece of a product of a complex matrix and a vector."""
SHORTEST_PIECE = 64
"""A product runs slowly if its longest axis is cut into pieces shorter than this."""
KERNEL_WIDTH = 8
"""BLAS works on this many numbers at a time, so it is quickest on pieces whose length is a multiple of it."""
VERY_WIDE = 500
"""A product whose three axes are all longer than this is left whole, since threads then pay for themselves."""
NARROWEST_SPARSE = 80
"""Zeros are worth skipping in a product whose three axes are all at least this long."""
LARGEST_UNTHREADED_EIGH = 25
"""The most rows of a matrix whose eigenvectors NumPy's `eigh` finds without threads."""
LARGEST_UNTHREADED_DSYEV = 90
"""The same for LAPACK's older routine, `dsyev`. Past this size, every routine uses threads."""
MOST_FACTORED_NUMBERS = 8000
"""The most numbers in one piece of a QR factorisation."""


def matmul(a: Array, b: Array, out: Array | None = None) -> Array:
    """Give `a @ b`, in `out` if that is given. `a` holds m by k matrices, and `b` k by n ones.

    As with `@`, a vector is one row if it is on the left, and one column if it is on the right.
    """
    m = a.shape[-2] if a.ndim > 1 else 1
    k = a.shape[-1]
    n = b.shape[-1] if b.ndim > 1 else 1
    if m * k * n <= MOST_COMPLEX_BY_VECTOR:
        return np.matmul(a, b, out=out)
    if a.dtype.kind == "c" or b.dtype.kind == "c":
        most = MOST_COMPLEX if min(m, k, n) > 1 else MOST_COMPLEX_BY_VECTOR
    else:
        most = MOST_MULTIPLICATIONS if m * n > 1 else MOST_IN_DOT
    if m * k * n <= most or min(m, k, n) > VERY_WIDE:
        return np.matmul(a, b, out=out)

    if b.ndim == 1:
        column = matmul(a, b[:, None], None if out is None else out[..., None])
        return column[..., 0] if a.ndim > 1 else column[0]
    if a.ndim == 1:
        return matmul(a[None], b, None if out is None else out[..., None, :])[..., 0, :]
    if out is None:
        out = np.empty((*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), m, n), np.result_type(a, b))
    if min(m, k, n) >= NARROWEST_SPARSE and out.dtype == float:
        for first, second, product in ((a, b, out), (b.mT, a.mT, out.mT)):
            if mostly_zero(first):
                _skipping_zeros(first, second, product)
                return out
    _in_pieces(a, b, out, most)
    return out


def mostly_zero(a: Array) -> bool:
    """Say whether some large matrices look like the indicators of many levels, from about one in 50 of their cells."""
    sample = (a if a.shape[-1] > a.shape[-2] else a.mT)[..., ::47]
    return min(a.shape[-2:]) >= NARROWEST_SPARSE and max(a.shape[-2:]) > VERY_WIDE and np.mean(sample != 0) < 0.06


def _skipping_zeros(a: Array, b: Array, out: Array) -> None:
    """Write `a @ b` to `out`, with each matrix of `a` made sparse. It is searched along its longer axis."""
    a, b = (np.broadcast_to(each, out.shape[:-2] + each.shape[-2:]) for each in (a, b))
    tall = a.shape[-2] > a.shape[-1]
    for member in np.ndindex(out.shape[:-2]):
        wide = a[member].T if tall else a[member]
        row, column = np.divmod(np.flatnonzero(wide != 0), wide.shape[1])
        sparse = csr_array((wide[row, column], column, row.searchsorted(np.arange(len(wide) + 1))), wide.shape)
        out[member] = (sparse.T if tall else sparse) @ b[member]


def _in_pieces(a: Array, b: Array, out: Array, most: int) -> None:
    """Write `a @ b` to `out`, with at most so many multiplications in each piece.

    The longest axis is cut into a stack of pieces, which NumPy multiplies in one call.
    """
    m, k, n = *a.shape[-2:], b.shape[-1]
    if m * k * n <= most:
        np.matmul(a, b, out=out)
        return
    if m > n:
        _in_pieces(b.mT, a.mT, out.mT, most)
        return
    if n > k > SHORTEST_PIECE:
        # Wide loadings are often triangular, or use only some entries of z. Columns of zeros at their ends are skipped.
        used = np.flatnonzero(a.reshape(-1, k).any(axis=0))
        if len(used) > 0 and used[-1] - used[0] < k - 1:
            _in_pieces(a[..., used[0] : used[-1] + 1], b[..., used[0] : used[-1] + 1, :], out, most)
            return
    step = most // (m * min(k, n))
    step -= step % KERNEL_WIDTH
    if step < SHORTEST_PIECE:
        _in_halves(a, b, out, most)
    elif k >= n:
        end = k - k % step
        np.sum(_stacked(a[..., :end], step) @ _stacked(b.mT[..., :end], step).mT, axis=-3, out=out)
        if end < k:
            out += a[..., end:] @ b[..., end:, :]
    else:
        end = n - n % step
        np.matmul(a[..., None, :, :], _stacked(b[..., :end], step), out=_stacked(out[..., :end], step))
        np.matmul(a, b[..., end:], out=out[..., end:])


def _in_halves(a: Array, b: Array, out: Array, most: int) -> None:
    """Do as `_in_pieces` does, after halving the second longest axis. `a` has no more rows than `b` has columns."""
    m, k, n = *a.shape[-2:], b.shape[-1]
    if k >= n:
        for half in _halves(n):
            _in_pieces(a, b[..., half], out[..., half], most)
    elif m >= k:
        for half in _halves(m):
            _in_pieces(a[..., half, :], b, out[..., half, :], most)
    else:
        rest = np.empty_like(out)
        for half, part in zip(_halves(k), (out, rest), strict=True):
            _in_pieces(a[..., half], b[..., half, :], part, most)
        out += rest


def _halves(n: int) -> tuple[slice, slice]:
    """Cut n places in two."""
    return slice(n // 2), slice(n // 2, n)


def _stacked(a: Array, step: int) -> Array:
    """View each matrix as a stack of matrices with `step` columns each. Nothing is copied."""
    return a.reshape(*a.shape[:-1], a.shape[-1] // step, step).swapaxes(-2, -3)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Give the eigenvalues of each symmetric matrix in rising order, and its eigenvectors as columns."""
    if not LARGEST_UNTHREADED_EIGH < matrix.shape[-1] <= LARGEST_UNTHREADED_DSYEV:
        return np.linalg.eigh(matrix)
    from scipy.linalg.lapack import dsyev  # Only wide models pay for this import.

    values, vectors = np.empty(matrix.shape[:-1]), np.empty(matrix.shape)
    for member in np.ndindex(matrix.shape[:-2]):
        values[member], vectors[member], failed = dsyev(matrix[member], lower=True)
        if failed:
            values[member], vectors[member] = np.linalg.eigh(matrix[member])
    return values, vectors


def pseudo_inverse(matrix: Array, cutoff: float) -> Array:
    """Invert each symmetric matrix, but for the axes whose eigenvalues are within `cutoff` times the largest of 0."""
    values, vectors = eigh(matrix)
    kept = abs(values) > cutoff * abs(values).max(axis=-1, keepdims=True, initial=0)
    return matmul(vectors * (kept / np.where(kept, values, 1))[..., None, :], vectors.mT)


def lstsq(design: Array, response: Array, cutoff: float | None = None) -> Array:
    """Give the shortest coefficients that fit `response` by least squares, from a `design` of shape (rows, terms).

    Singular values under `cutoff` times the largest count as 0, by default those that rounding could explain. Each
    block of rows is first replaced by the triangle of its QR factorisation, which has the same cross-products.
    """
    cutoff = np.finfo(float).eps * max(design.shape) if cutoff is None else cutoff
    rows = np.column_stack([design, response])
    width = rows.shape[1]
    step = MOST_FACTORED_NUMBERS // width
    while len(rows) > step >= 2 * width:  # Blocks that are nearly square would hardly shrink.
        end = len(rows) - len(rows) % step
        triangles = np.asarray(np.linalg.qr(rows[:end].reshape(-1, step, width), mode="r"))
        rows = np.vstack([triangles.reshape(-1, width), rows[end:]])
    return np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=cutoff)[0]
