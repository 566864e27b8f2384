"""Products that are cut into pieces give the same result, and start none of BLAS's threads."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from polars_mecor.numerics import unthreaded
from polars_mecor.numerics.linalg import gram
from tests.helpers import ROOT

RANDOM = np.random.default_rng(0)
SHAPES = [
    ((25_003,), (25_003,)),
    ((70_001,), (70_001, 9)),
    ((3, 9, 70_001), (70_001,)),
    ((9,), (2, 9, 70_001)),
    ((2, 1, 21, 5003), (3, 5003, 22)),
    ((21, 22), (3, 22, 5003)),
    ((5003, 21), (21, 22)),
    ((103, 2001), (2001, 105)),
    ((103, 101), (101, 2001)),
    ((90, 700), (700, 900)),
    ((1, 7001), (7001, 7100)),
    ((0, 21, 5003), (5003, 22)),
]


@pytest.mark.parametrize(("left", "right"), SHAPES)
def test_a_product_in_pieces(left, right):
    a, b = RANDOM.random(left), RANDOM.random(right)
    expected, got = a @ b, unthreaded.matmul(a, b)
    assert type(got) is type(expected) and got.shape == expected.shape
    assert_allclose(got, expected, rtol=1e-12)
    strided = np.zeros((*expected.shape, 2))[..., 0]
    unthreaded.matmul(a, b, strided)
    assert_allclose(strided, expected, rtol=1e-12)


@pytest.mark.parametrize("right", [(70,), (70, 1), (70, 75)])
def test_a_complex_step_survives_the_pieces(right):
    a, step, b = RANDOM.random((4, 72, 70)), RANDOM.random((4, 72, 70)), RANDOM.random(right)
    assert_allclose(unthreaded.matmul(a + 1e-100j * step, b).imag * 1e100, step @ b, rtol=1e-12)


@pytest.mark.parametrize("size", [1, 8, 9, 30, 101])
@pytest.mark.parametrize(("batch", "n_weights"), [(2, None), (2, 2), (2, 1), (1, 3), (1, 40)])
def test_cross_products(size, batch, n_weights):
    a = RANDOM.random((batch, size, 6001))
    weight = None if n_weights is None else RANDOM.random((n_weights, 6001)) - 0.2
    assert_allclose(gram(a, weight), (a if weight is None else a * weight[:, None]) @ a.mT, rtol=1e-12)


@pytest.mark.parametrize("size", [3, 40, 95])
def test_eigenvectors_and_the_pseudo_inverse(size):
    x = RANDOM.normal(size=(2, size, 3 * size))
    x[1, 2] = x[1, 0] - x[1, 1]
    matrix = x @ x.mT
    values, vectors = unthreaded.eigh(matrix)
    assert_allclose(values, np.linalg.eigvalsh(matrix), atol=1e-10)
    assert_allclose(vectors * values[:, None] @ vectors.mT, matrix, atol=1e-10)
    assert_allclose(unthreaded.pseudo_inverse(matrix, 1e-10), np.linalg.pinv(matrix, 1e-10, True), atol=1e-12)


def test_least_squares_with_collinear_and_nearly_collinear_terms():
    design, response = RANDOM.normal(size=(30_000, 6)), RANDOM.normal(size=30_000)
    design[:, 1], design[:, 2] = design[:, 0], 0
    design[:, 4] = design[:, 3] + 1e-4 * design[:, 4]
    expected = np.linalg.lstsq(design, response)[0]
    assert_allclose(unthreaded.lstsq(design, response), expected, rtol=1e-8, atol=1e-10)


WATCHED = """
import ctypes, os, pathlib, sys, traceback, warnings
import numpy as np, polars as pl, polars_mecor as pm

def stop(*jobs):
    traceback.print_stack(file=sys.stdout)
    sys.stdout.flush()
    os._exit(0)

try:
    (path,) = pathlib.Path(np.__file__).parents[1].glob("numpy.libs/*openblas*")
    blas, callback = ctypes.CDLL(path), ctypes.CFUNCTYPE(None)(stop)
    assert blas.scipy_openblas_get_num_threads64_() > 1
    blas.scipy_openblas_set_threads_callback_function64_(callback)
except (ValueError, AttributeError, AssertionError):
    sys.exit(77)

warnings.simplefilter("ignore")
n, n_covariates = map(int, sys.argv[1:])
random = np.random.default_rng(0)
x, e, u, v, *z = random.normal(size=(4 + n_covariates, n))
row, names = pl.int_range(n), [f"z{j}" for j in range(n_covariates)]
data = pl.DataFrame({"y": x / 2 + e, "w": x + u / 2, "w2": x + v / 2, "x": x} | dict(zip(names, z))).with_columns(
    pl.when(row % 2 == 0).then("x"), ill=pl.col("y") > 0, time=(-pl.col("y")).exp(), died=row % 3 > 0, site=row % 301
)
checked, repeated = [pm.Validation("w", "x"), *names], [pm.Replicates(["w", "w2"]), *names]
for outcome, family in ("y", "gaussian"), ("ill", "binomial"), (pm.Survival("time", "died"), "cox"):
    for verb in pm.regcal, pm.mle, pm.debias:
        verb(data, outcome, checked, family=family)
for verb in pm.regcal, pm.debias:
    verb(data, "y", checked, cluster="site")
    verb(data, "y", checked, inference="bootstrap", n_boot=30)
pm.fit(data, "y", repeated, method="blup")
pm.simex(data, "ill", repeated, family="binomial", n_sim=2)
print("No threads.")
np.ones((200, 200)) @ np.ones((200, 200))
print("The callback doesn't work.")
"""
"""Ends at the first work that OpenBLAS would share among its threads, and says where. The last product is such work."""


@pytest.mark.parametrize(("n_rows", "n_covariates"), [(24_000, 3), (3000, 48)])
def test_no_fit_starts_the_threads_of_blas(n_rows, n_covariates):
    command = [sys.executable, "-c", WATCHED, str(n_rows), str(n_covariates)]
    env = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, env=env, timeout=600)
    if done.returncode == 77:
        pytest.skip("This NumPy has no OpenBLAS with threads that can be watched.")
    assert done.stdout.startswith("No threads.") and "in stop" in done.stdout, done.stdout + done.stderr


@pytest.mark.parametrize("columns", [slice(0), slice(1), slice(90, 200), [0, 150, 151]])
def test_wide_loadings_that_are_mostly_zero(columns):
    a, b = np.zeros((2, 120, 200)), RANDOM.random((2, 200, 700))
    a[..., columns] = np.tril(RANDOM.random((2, 120, 200)), 80)[..., columns]
    assert_allclose(unthreaded.matmul(a, b), a @ b, rtol=1e-12)


def test_wide_cross_products_with_positive_weights():
    a, weight = RANDOM.random((2, 101, 3000)), RANDOM.random((2, 3000))
    assert_allclose(gram(a, weight), (a * weight[:, None]) @ a.mT, rtol=1e-12)


def test_products_with_the_indicators_of_many_levels():
    z = (RANDOM.integers(120, size=(2, 1, 900)) == np.arange(120)[:, None]) * 1.0
    z[:, :2] = RANDOM.random((2, 2, 900))
    assert unthreaded.mostly_zero(z)
    loadings, dense, weight = RANDOM.random((90, 120)), RANDOM.random((1, 100, 900)), RANDOM.random((2, 900))
    for a, b in [(loadings, z), (z.mT, loadings.T), (z, dense.mT), (dense, z.mT)]:
        assert_allclose(unthreaded.matmul(a, b), a @ b, rtol=1e-12)
    assert_allclose(gram(z, weight), (z * weight[:, None]) @ z.mT, rtol=1e-12)
