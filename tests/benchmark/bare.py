"""A yardstick: the textbook logistic or Poisson calibration in bare NumPy, on one thread and in three passes.

It has the package's sandwich, but is for one model, checks nothing, and has no refinement.
"""

import numpy as np
import polars as pl

BLOCK = 8192
PANE = 2048
"""Products are taken in panes of so many rows, for which BLAS starts no threads."""
STRIDE = 50
"""Every so many rows go into the pilot."""


def logistic(predictor):
    """The mean and its derivative."""
    mean = 1 / (1 + np.exp(-predictor))
    return mean, mean * (1 - mean)


def poisson(predictor):
    mean = np.exp(predictor)
    return mean, mean


def linear(predictor):
    return predictor, np.ones_like(predictor)


def blocks(columns):
    """Give 1 and the columns, a block at a time, with shape (panes, 1 + columns, rows). Zeros fill the last."""
    z = np.ones((1 + len(columns), BLOCK))
    for start in range(0, len(columns[0]), BLOCK):
        n = min(BLOCK, len(columns[0]) - start)
        for row, column in zip(z[1:], columns, strict=True):
            row[:n] = column[start : start + n]
        z[:, n:] = 0
        yield z.reshape(len(z), -1, PANE).swapaxes(0, 1)


def products(a, b):
    return (a @ b.mT).sum(axis=0)


def equations(z, family, beta):
    """The information, with the gradient as a last row. The outcome is the last of z."""
    mean, slope = family(beta @ z[:, :-1])
    weighted = z * slope[:, None]
    weighted[:, -1] = z[:, -1] - mean
    return products(weighted, z[:, :-1])


def scores(z, family, beta, root):
    """Each row's R x r / (1 − h), where R′R is the inverse of the information."""
    mean, slope = family(beta @ z[:, :-1])
    whitened = root @ z[:, :-1]
    whitened *= ((z[:, -1] - mean) / (1 - slope * np.einsum("pkl,pkl->pl", whitened, whitened)))[:, None]
    return whitened


def whitening(information):
    return np.linalg.inv(np.linalg.cholesky(information))


def summed(columns, family, beta):
    return sum(equations(z, family, beta) for z in blocks(columns))


def pilot(columns, family):
    beta = pilot(columns[:, ::16].copy(), family) if columns.shape[1] > 100_000 else np.zeros(len(columns))
    while True:
        sums = summed(columns, family, beta)
        step = np.linalg.solve(sums[:-1], sums[-1])
        beta = beta + step
        if abs(step).max() < 1e-3:
            return beta


def regcal(data, outcome, terms, reference, family):
    """Give the coefficients and their standard errors. The first of the `terms` is the substitute."""
    rows = data.select(*terms, outcome, reference)

    def batches():
        for batch in rows.iter_slices(125_000) if isinstance(rows, pl.DataFrame) else rows.collect_batches():
            yield [batch[name].to_numpy() for name in (*terms, outcome)], batch[reference]

    # The first pass keeps the pilot's rows and the validated ones.
    held, sampled, validated, n = [], [], [], 0
    for columns, true in batches():
        seen = np.flatnonzero(true.is_not_null().to_numpy())
        validated.append(np.array([*(column.take(seen) for column in columns), true.drop_nulls().to_numpy()]))
        sampled.append(np.array([column[::STRIDE] for column in columns], float))
        held += [(columns, true)] * isinstance(rows, pl.DataFrame)
        n += len(true)
    sampled, validated = np.hstack(sampled), np.hstack(validated)
    beta, scale = pilot(sampled, family), n / sampled.shape[1]

    # The second takes Newton's step, bent as the pilot's rows foretell.
    whole = sum(summed(columns, family, beta) for columns, _ in held or batches())
    here, step = scale * summed(sampled, family, beta), np.linalg.solve(whole[:-1], whole[-1])
    for _ in range(2):
        change = scale * summed(sampled, family, beta + step) - here
        step = np.linalg.solve(whole[:-1], whole[-1] + change[-1] + here[:-1] @ step)
    beta, root = beta + step, whitening((whole + change)[:-1])

    # The third confirms it, and sums the scores' squares.
    whole = squares = 0
    for z in (z for columns, _ in held or batches() for z in blocks(columns)):
        own = scores(z, family, beta, root)
        whole, squares = whole + equations(z, family, beta), squares + products(own, own)
    inverse = np.linalg.inv(whole[:-1])
    return corrected(beta + inverse @ whole[-1], family, root, inverse @ np.linalg.inv(root), squares, validated)


def corrected(beta, family, root, per_score, squares, validated):
    """Divide by the calibration. A row's influence on `beta` is `per_score` times its scores, which have `squares`."""
    p = len(beta)
    measured, true = validated[:-1], [*validated[:-2], validated[-1]]
    sums = summed(true, linear, np.zeros(p))
    calibration, own_root = np.linalg.solve(sums[:-1], sums[-1]), whitening(sums[:-1])
    attenuation = np.eye(p)
    attenuation[:, 1] = calibration
    jacobian = np.linalg.inv(attenuation)
    estimate = jacobian @ beta

    cross = own_squares = 0
    for z, with_true in zip(blocks(measured), blocks(true), strict=True):
        own = scores(with_true, linear, calibration, own_root)
        cross, own_squares = cross + products(scores(z, family, beta, root), own), own_squares + products(own, own)
    both = jacobian @ np.hstack([per_score, -estimate[1] * own_root.T])
    return estimate, np.sqrt(np.diag(both @ np.block([[squares, cross], [cross.T, own_squares]]) @ both.T))
