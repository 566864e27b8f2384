"""Calibrated values, against best linear predictions worked out by hand."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_mecor as pm
from tests.helpers import PEOPLE, REPLICATES, SURVIVAL, VALIDATION, arrays, least_squares


def test_each_row_is_shrunk_by_its_own_variance():
    data = PEOPLE.with_columns(pl.col("w_variance") * pl.col("arm") * 2)
    w, z, own = arrays(data, "w z w_variance")
    prior = least_squares(w, z)[0] @ [np.ones(len(z)), z]
    true = (w - prior).var(ddof=1) - own.mean()
    got = pm.fit(data, "y", [pm.AssumedVariance("w", "w_variance"), "z"]).augment(data)["w_calibrated"]
    assert_allclose(got, prior + (w - prior) * true / (true + own), atol=1e-10)


@pytest.mark.parametrize("method", ["mle", "simex"])
def test_more_replicates_are_shrunk_less(method):
    got, expected = (pm.fit(PEOPLE, "y", [REPLICATES, "z"], method=each).augment(PEOPLE) for each in (method, "blup"))
    assert_allclose(got["w_calibrated"], expected["w_calibrated"], atol=0.05)


@pytest.mark.parametrize("formula", ["y ~ Replicates(c(w, w2)) + z", "y ~ Replicates(c(w, w2)) * arm + z"])
def test_a_later_reading_improves_the_standard_methods_guess(formula):
    rng = np.random.default_rng(0)
    z, x, y, first, second = rng.normal(size=(5, 40_000))
    data = pl.DataFrame({"y": x + y, "z": z, "arm": z > 0, "w": x + first, "w2": x + second})
    guess = pm.fit(data, formula).augment(data)["w_calibrated"].to_numpy()
    assert_allclose(guess, (data["w"] + data["w2"]) / 3, atol=0.12)
    assert np.mean((guess - x) ** 2) == pytest.approx(1 / 3, rel=0.03)


@pytest.mark.parametrize("by", [None, "half"])
def test_each_stratum_has_its_own_intercept(by):
    fit = pm.fit(PEOPLE, SURVIVAL, [VALIDATION, "z"], family="cox", strata="site", by=by)
    got = fit.augment(PEOPLE.drop("x", "time", "died")).filter(pl.col("half") == "a" if by else True)
    x, s, z = arrays(PEOPLE.filter(pl.col("half") == "a" if by else True), "x s z")
    terms = [s, z, *got["site"].to_dummies(drop_first=True).to_numpy().T]
    assert_allclose(got["x_calibrated"], least_squares(x, *terms)[0] @ [np.ones(len(x)), *terms], atol=1e-10)


def test_strata_that_are_new_or_not_given():
    fit = pm.fit(PEOPLE, SURVIVAL, [VALIDATION, "z"], family="cox", strata="site")
    assert fit.augment(PEOPLE.with_columns(site=pl.lit("west")))["x_calibrated"].null_count() == PEOPLE.height
    with pytest.warns(pm.SuspectDataWarning, match="average stratum"):
        average = fit.augment(PEOPLE.drop("site"))["x_calibrated"]
    assert average.mean() == pytest.approx(fit.augment(PEOPLE)["x_calibrated"].mean(), abs=0.02)
