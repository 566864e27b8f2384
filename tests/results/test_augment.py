"""Calibrated values, against best linear predictions worked out by hand."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_mecor as pm
from tests.helpers import PEOPLE, REPLICATES, SURVIVAL, VALIDATION, arrays, ignoring, least_squares


def test_each_row_is_shrunk_by_its_own_variance():
    data = PEOPLE.with_columns(pl.col("w_variance") * pl.col("arm") * 2)
    w, z, own = arrays(data, "w z w_variance")
    prior = least_squares(w, z)[0] @ [np.ones(len(z)), z]
    true = (w - prior).var(ddof=1) - own.mean()
    got = pm.fit(data, "y", [pm.AssumedVariance("w", "w_variance"), "z"], method="standard").augment(data)[
        "w_calibrated"
    ]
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
    guess = pm.fit(data, formula, method="standard").augment(data)["w_calibrated"].to_numpy()
    assert_allclose(guess, (data["w"] + data["w2"]) / 3, atol=0.12)
    assert np.mean((guess - x) ** 2) == pytest.approx(1 / 3, rel=0.03)


@pytest.mark.parametrize("by", [None, "half"])
def test_each_stratum_has_its_own_intercept(by):
    fit = pm.fit(PEOPLE, SURVIVAL, [VALIDATION, "z"], method="standard", family="cox", strata="site", by=by)
    got = fit.augment(PEOPLE.drop("x", "time", "died")).filter(pl.col("half") == "a" if by else True)
    x, s, z = arrays(PEOPLE.filter(pl.col("half") == "a" if by else True), "x s z")
    terms = [s, z, *got["site"].to_dummies(drop_first=True).to_numpy().T]
    assert_allclose(got["x_calibrated"], least_squares(x, *terms)[0] @ [np.ones(len(x)), *terms], atol=1e-10)


def test_strata_that_are_new_or_not_given():
    fit = pm.fit(PEOPLE, SURVIVAL, [VALIDATION, "z"], method="standard", family="cox", strata="site")
    with pytest.warns(pm.SuspectDataWarning, match="a new stratum in 400"):
        assert fit.augment(PEOPLE.with_columns(site=pl.lit("west")))["x_calibrated"].null_count() == PEOPLE.height
    with pytest.warns(pm.SuspectDataWarning, match="average stratum"):
        average = fit.augment(PEOPLE.drop("site"))["x_calibrated"]
    assert average.mean() == pytest.approx(fit.augment(PEOPLE)["x_calibrated"].mean(), abs=0.02)


def readings(n_studies, n=300):
    """People with two or three readings of each of some variables, whose errors on one occasion are correlated."""
    rng = np.random.default_rng(0)
    true = rng.normal(size=(n_studies, n, 1)) + rng.normal(size=(n, 1))
    read = true + rng.normal(0, 0.5, (n_studies, n, 3)) + rng.normal(0, 0.4, (n, 3))
    lists = {f"w{a}": [row[: 2 + i % 2].tolist() for i, row in enumerate(each)] for a, each in enumerate(read)}
    return pl.DataFrame(lists | {"y": true.sum(axis=(0, 2)) + rng.normal(size=n), "z": rng.normal(size=n)})


@pytest.mark.parametrize("counts", [(25,), (5000,), (30, 2), (1, 40), (3, 30, 2, 7, 1)])
def test_any_number_of_replicates(counts):
    """The guess is p + V (V + N)⁻¹ (mean − p), with V and the errors' covariance worked out from the data."""
    data, names = readings(len(counts)), [f"w{a}" for a in range(len(counts))]
    with ignoring(pm.MecorWarning):
        fit = pm.fit(data, "y", list(map(pm.Replicates, names)), method="blup")
    rows = [np.array(row) for row in data.select(names).rows()]
    k, means = np.array([row.shape[1] for row in rows]), np.array([row.mean(axis=1) for row in rows])
    within = sum(np.atleast_2d(np.cov(row)) * (row.shape[1] - 1) for row in rows) / (k - 1).sum()
    prior = k @ means / k.sum()
    between = ((means - prior).T * k @ (means - prior) - (len(k) - 1) * within) / (k.sum() - k @ k / k.sum())
    new = [np.linspace(a, a + 2, count) for a, count in enumerate(counts)]
    noise = within * np.minimum.outer(counts, counts) / np.outer(counts, counts)
    expected = prior + between @ np.linalg.solve(between + noise, [each.mean() for each in new] - prior)
    got = fit.augment(pl.LazyFrame({name: [each] for name, each in zip(names, new, strict=True)})).collect()
    assert_allclose(got.select("^.*_calibrated$").row(0), expected, atol=1e-10)


@pytest.mark.parametrize("study", [pm.Replicates("w0"), pm.Calibration("s", "w0")])
def test_a_likelihood_trusts_very_many_replicates(study):
    data = readings(1).with_columns(ill=pl.col("y") > 0, s=pl.col("y") / 2 + pl.col("z"))
    with ignoring(pm.MecorWarning):
        fit = pm.fit(data, "ill", study, family="binomial", method="mle")
    got = fit.augment(pl.DataFrame({"w0": [[3.0] * 2, [3.0] * 30, [3.0] * 3000], "s": 0.0}))[:, -1]
    assert 2 < got[0] < got[1] < got[2] == pytest.approx(3, abs=0.002)


def test_only_what_is_new_is_warned_of():
    fit = pm.fit(PEOPLE, "y", [VALIDATION, "site"], method="standard", by="half")
    new = pl.DataFrame({"s": 1.0, "site": ["East", "west", "NA", None, "east", "east"], "half": [*"aaaaca"]})
    with pytest.warns(pm.SuspectDataWarning, match="a new level of 'site' in 2; a new group of 'half' in 1"):
        assert fit.augment(new)["x_calibrated"].null_count() == 5
    assert fit.augment(new[[2, 3, 5]])["x_calibrated"].null_count() == 2
    assert fit.augment(new.lazy()).collect().columns == [*new.columns, "x_calibrated"]
