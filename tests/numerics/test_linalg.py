import numpy as np
from numpy.testing import assert_allclose

from polars_mecor.numerics.linalg import dependent_on_earlier, fit_rows, triangular_root, whiten


def test_many_small_matrices_are_whitened_as_a_few_are():
    x = np.random.default_rng(0).normal(size=(400, 5, 12)) * np.logspace(-6, 6, 5)[:, None]
    x[1, 3], x[2, 2], x[3, 4], x[4, 1, 0] = 3 * x[1, 1], 0, 0, np.nan
    absent = np.zeros((400, 5), bool)
    absent[3, 4] = True
    products = x @ x.mT
    (root, singular), (few, flagged) = whiten(products, absent), whiten(products[:20], absent[:20])
    assert np.flatnonzero(singular).tolist() == np.flatnonzero(flagged).tolist() == [1, 2, 4]
    assert_allclose(root[:20][~flagged], few[~flagged], rtol=1e-9, atol=1e-18)
    assert_allclose(root[5:] @ products[5:] @ root[5:].mT, np.broadcast_to(np.eye(5), (395, 5, 5)), atol=1e-12)


def test_dependent_terms_are_the_later_ones_in_any_units():
    x = np.random.default_rng(0).normal(size=(2, 5, 12)) * np.logspace(-4, 4, 5)[:, None]
    x[:, 3], x[:, 4] = 1e5 * x[:, 1] - x[:, 2], 0
    products, absent = x @ x.mT, np.array([[0, 0, 0, 0, 0], [0, 1, 0, 0, 0]], bool)
    assert dependent_on_earlier(products, absent).astype(int).tolist() == [[0, 0, 0, 1, 1], [0, 0, 0, 0, 1]]
    root = triangular_root(products[0], 1e-10 * np.diag(products[0]))
    assert_allclose(root.T @ root, products[0], rtol=1e-9)
    assert not root[3:].any() and not np.tril(root, -1).any()


def test_a_fit_on_rows_is_weighted_least_squares():
    rng = np.random.default_rng(0)
    y, x, weight = rng.normal(size=(2, 30)), rng.normal(size=(3, 30)), rng.uniform(0.5, 2, 30)
    fit = fit_rows(y, x, weight, np.linalg.inv(x * weight @ x.T))
    coefficients = np.linalg.lstsq((x * weight**0.5).T, (y * weight**0.5).T)[0].T
    assert_allclose(fit.coefficients, coefficients)
    assert_allclose(fit.residuals, y - coefficients @ x)
    assert_allclose(fit.leverage, (np.linalg.qr((x * weight**0.5).T)[0] ** 2).sum(axis=1))
