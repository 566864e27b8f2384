"""Joint tests, and contrasts within each level of a modifier."""

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import polars_mecor as pm

pytestmark = pytest.mark.filterwarnings("ignore::polars_mecor.MecorWarning")
ROW = pl.int_range(pl.len())
DATA = pm.datasets.covariate_validation(3000).with_columns(
    site=pl.format("s{}", ROW % 3), male=ROW % 5 < 2, half=ROW // 3 % 2, dose=ROW % 7 % 3
)
X = "Validation(x_star, x)"
FIGURES = ["estimate", "std_error", "conf_low", "conf_high", "naive_estimate"]


@pytest.mark.parametrize("method", ["standard", "debias"])
def test_an_interaction_is_tested_by_its_covariance(method):
    fit, terms = pm.fit(DATA, f"y ~ {X} * site + z", method=method), ["x:site[s1]", "x:site[s2]"]
    value = fit.tidy().filter(pl.col("term").is_in(terms))["estimate"].to_numpy()
    covariance = fit.vcov().filter(pl.col("term").is_in(terms)).select(terms).to_numpy()
    want = value @ np.linalg.solve(covariance, value)
    for name in "x:site", "site:x", "x:C(site)", terms, ["x:C(site)[T.s1]", "x:site"]:
        got = fit.wald_test(name).row(0, named=True)
        assert (got["statistic"], got["df"]) == (pytest.approx(want), 2)
        assert 0 < got["p_value"] - stats.chi2.sf(want, 2) < 0.02
    assert fit.wald_test("z")["p_value"].item() == pytest.approx(fit.tidy().filter(term="z")["p_value"].item())
    assert fit.wald_test(["x", "x:site"])["df"].item() == 3


def test_without_error_the_statistic_is_statsmodels():
    want = smf.ols("y ~ x_star + site * male", DATA.to_pandas()).fit(cov_type="HC3").wald_test_terms(scalar=True).table
    fit = pm.fit(DATA, "y ~ AssumedVariance(x_star, 0) + site * male")
    for name in "site", "site:male":
        assert fit.wald_test(name)["statistic"].item() == pytest.approx(want["statistic"][name], rel=0.005)


def test_a_curve_is_tested_by_its_variable_and_a_numbered_level_by_itself():
    fit = pm.fit(DATA, f"y ~ ns({X}, 3) + ns(z, 2) + C(dose)", method="debias")
    names = "x", "ns(x)", "z", "dose", "dose[1]"
    assert [fit.wald_test(name)["df"].item() for name in names] == [3, 3, 2, 2, 1]


@pytest.mark.parametrize("inference", ["sandwich", "bootstrap"])
def test_each_levels_slope_is_that_of_any_coding(inference):
    fit = pm.fit(DATA, f"y ~ {X} * site + z", method="debias", inference=inference, seed=1)
    got = fit.contrast({"x": 10}, by="site")
    want = fit.contrast({"s0": {"x": 10}} | {each: {"x": 10, f"x:site[{each}]": 10} for each in ("s1", "s2")})
    assert got.columns[:2] == ["site", "term"] and got["site"].to_list() == ["s0", "s1", "s2"]
    np.testing.assert_allclose(got[FIGURES], want[FIGURES])


def test_a_modifier_may_be_a_yes_or_no_or_the_only_source_of_a_slope():
    fit = pm.fit(DATA, f"y ~ {X} * male + site + z:site", method="debias")
    got, want = fit.contrast({"x": 1}, by="male"), fit.contrast({"0": {"x": 1}, "1": {"x": 1, "x:male": 1}})
    assert got["male"].to_list() == [0, 1]
    np.testing.assert_allclose(got[FIGURES], want[FIGURES])
    own = fit.tidy().filter(pl.col("term").str.contains("z"))
    np.testing.assert_allclose(fit.contrast({"z": 1}, by="site")[FIGURES], own[FIGURES])


def test_a_group_that_lacks_the_reference_level():
    data = DATA.filter((pl.col("half") == 0) | (pl.col("site") != "s0"))
    fit, alone = (pm.fit(rows, f"y ~ {X} * site", by="half", method="debias") for rows in (data, data.filter(half=1)))
    got = fit.contrast({"x": 1}, by="site").filter(half=1)
    assert got["estimate"][0] is None
    np.testing.assert_allclose(got[1:][FIGURES], alone.contrast({"x": 1}, by="site")[FIGURES])
    assert fit.wald_test("x:site")["df"].to_list() == [2, 1]
    assert fit.wald_test("x:site")["p_value"][1] == pytest.approx(alone.wald_test("x:site")["p_value"].item())


def test_a_grid_has_a_row_for_each_point():
    fit = pm.fit(DATA, "y ~ AssumedVariance(x_star, c(0.05, 0.1)) * site")
    assert fit.wald_test("x_star:site")["p_value"].drop_nulls().n_unique() == 2
    assert fit.contrast({"x_star": 1}, by="site")["estimate"].drop_nulls().n_unique() == 6


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.wald_test("sites"), "no variable or term 'sites'"),
        (lambda fit: fit.wald_test([]), "takes a name"),
        (lambda fit: fit.contrast({"x": 1}, by="male"), "in an interaction"),
        (lambda fit: fit.contrast({"x": 1}, by="z"), "is a number"),
        (lambda fit: fit.contrast({"z": 1}, by="site"), "no interaction with"),
        (lambda fit: fit.contrast({"x:site[s1]": 1}, by="site"), "Within a level"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(pm.MecorError, match=words):
        call(pm.fit(DATA, f"y ~ {X} * (site + z) + male", method="standard"))
