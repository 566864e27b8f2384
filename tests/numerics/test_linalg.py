import numpy as np
from numpy.testing import assert_allclose

from polars_mecor.numerics.linalg import whiten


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
