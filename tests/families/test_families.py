"""Logistic, Poisson and Cox models, against statsmodels and lifelines."""

import lifelines
import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import polars_mecor as pm
from polars_mecor.families import FAMILIES
from polars_mecor.families.glm import Glm
from polars_mecor.numerics import newton
from polars_mecor.rows.rules import Rule
from tests.helpers import NONLINEAR, PEOPLE, SELECTED, SURVIVAL, VALIDATION, arrays, least_squares, people, tidy

x, s, z, years, weight = arrays(PEOPLE, "x s z years weight")
MANY = people(4000)


def calibrated(method, weight=None, strata=None):
    others = PEOPLE[strata].to_dummies(drop_first=True).to_numpy().T if strata else []
    guess = least_squares(x, s, z, *others, weight=weight)[0] @ [np.ones(len(x)), s, z, *others]
    return np.where(np.isnan(x), guess, x) if method == "validation" else guess


@pytest.mark.parametrize("method", ["standard", "validation"])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_glm(family, method, weighted):
    outcome, kind, offset = (
        ("ill", sm.families.Binomial(), None)
        if family == "binomial"
        else ("visits", sm.families.Poisson(), np.log(years))
    )
    options = {"weights": "weight" if weighted else None, "offset": None if offset is None else pl.col("years").log()}
    table = pm.regcal(PEOPLE.lazy(), outcome, [VALIDATION, "z"], family=family, method=method, **options)

    def glm(exposure):
        design = np.column_stack([np.ones(len(x)), exposure, z])
        return sm.GLM(*arrays(PEOPLE, outcome), design, kind, offset, var_weights=weight if weighted else None).fit(
            tol=1e-13
        )

    assert_allclose(table["estimate"], glm(calibrated(method, weight if weighted else None)).params, rtol=1e-8)
    assert_allclose(table["naive_estimate"], glm(s).params, rtol=1e-8)
    if not weighted:
        assert_allclose(table["naive_std_error"], glm(s).bse, rtol=1e-6)


def cox(exposure, strata=None, weights=None):
    frame = PEOPLE.select(
        "time", "died", pl.Series("exposure", exposure), "z", *filter(None, [strata, weights])
    ).to_pandas()
    fitter = lifelines.CoxPHFitter()
    return fitter.fit(
        frame,
        "time",
        "died",
        strata=strata,
        weights_col=weights,
        robust=bool(weights),
        fit_options={"precision": 1e-12, "r_precision": 1e-15},
    )


@pytest.mark.parametrize("method", ["standard", "validation"])
@pytest.mark.parametrize("design", [{}, {"strata": "site"}, {"strata": "clinic", "weights": "weight"}])
def test_cox_with_ties(method, design):
    table = pm.regcal(PEOPLE, SURVIVAL, [VALIDATION, "z"], family="cox", method=method, **design)
    exposure = calibrated(method, weight if "weights" in design else None, design.get("strata"))
    assert_allclose(table["estimate"], cox(exposure, **design).params_, rtol=1e-5)
    if "weights" not in design:
        assert_allclose(table["naive_std_error"], cox(s, **design).standard_errors_, rtol=1e-5)


@pytest.mark.parametrize("name", [name for name in NONLINEAR if name not in SELECTED])
def test_delta_is_near_the_sandwich_when_the_model_holds(name):
    options = {"offset": None} if "poisson" in name else {}
    assert_allclose(
        tidy(MANY, name, inference="delta", **options)["std_error"],
        tidy(MANY, name, **options)["std_error"],
        rtol=0.15,
    )


def test_exponentiate():
    logs, ratios = tidy(PEOPLE, "logistic"), tidy(PEOPLE, "logistic", exponentiate=True)
    assert ratios.equals(
        logs.with_columns(
            pl.Series(name, np.exp(logs[name].to_numpy()))
            for name in ["estimate", "conf_low", "conf_high", "naive_estimate"]
        )
    )


def test_a_duration_is_a_time():
    frame = PEOPLE.with_columns(pl.duration(hours=(pl.col("time") * 100).round().cast(pl.Int64)).alias("time"))
    assert_allclose(tidy(frame, "cox")["estimate"], tidy(PEOPLE, "cox")["estimate"])


def test_large_counts_and_extreme_offsets_converge():
    frame = PEOPLE.with_columns(visits=(pl.col("z") * 4).exp().mul(1e4).round(), years=pl.col("years") * 10)
    design = sm.add_constant(np.column_stack([s, z]))
    expected = sm.GLM(*arrays(frame, "visits"), design, sm.families.Poisson(), 10 * years).fit(tol=1e-13).params
    assert_allclose(
        pm.regcal(frame, "visits", [VALIDATION, "z"], family="poisson", offset="years")["naive_estimate"],
        expected,
        rtol=1e-6,
    )


in_east = pl.col("site") == "east"


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("logistic", {"ill": pl.col("z") > 0}, "Separation: .*'z'"),
        ("logistic", {"s": pl.col("s").clip(2), "ill": pl.col("ill") | (pl.col("s") > 2)}, "Separation: 's'"),
        ("logistic", {"ill": False}, "no events: 'ill'"),
        ("logistic", {"ill": True}, "no non-events: 'ill'"),
        ("poisson validation", {"visits": 0}, "no events: 'visits'"),
        ("cox", {"died": 0}, "no events: 'died'"),
        ("logistic", {"ill": pl.col("ill") + 1}, "'ill' has the value 2.*0 or 1"),
        ("poisson validation", {"visits": pl.col("visits") - 1}, "'visits' has the value -1.*negative"),
        ("cox", {"died": pl.col("died") + 1}, "'died' has the value 2"),
        ("cox", {"time": -pl.col("time")}, "'time' has the value -"),
    ],
)
def test_errors(name, change, message):
    with pytest.raises(pm.MecorError, match=message):
        tidy(PEOPLE.with_columns(**change), name)


def test_no_convergence(monkeypatch):
    monkeypatch.setattr(newton, "MOST_STEPS", 2)
    with pytest.raises(pm.MecorError, match="'ill' did not converge"):
        tidy(PEOPLE, "logistic")


@pytest.mark.parametrize(("name", "outcome"), [("logistic", "ill"), ("cox", "died")])
def test_a_group_with_no_maximum_leaves_the_others(name, outcome):
    frame = PEOPLE.with_columns(pl.col(outcome) & (pl.col("half") == "b"))
    with pytest.warns(pm.FailedFitWarning, match="half='a': There are no events"):
        table = tidy(frame, name, by="half")
    assert_allclose(table.filter(half="b")["std_error"], tidy(frame.filter(half="b"), name)["std_error"])


@pytest.mark.filterwarnings("ignore::polars_mecor.AssumptionWarning")
def test_validation_method_warns_when_subsets_differ():
    frame = PEOPLE.with_columns(u=pl.when(pl.col("half") == "a").then("u"))
    with pytest.warns(pm.FragileEstimateWarning, match="subsets differ"):
        pm.regcal(frame, "y", [VALIDATION, pm.Validation("v", "u")], method="validation")


def test_strata_whose_risks_differ_by_many_orders():
    rng = np.random.default_rng(0)
    w, strata = rng.lognormal(0, 1.2, 3000), rng.integers(4, size=3000)
    frame = pl.DataFrame({"w": w, "time": rng.exponential(np.exp(-0.4 * w)), "died": 1, "stratum": strata})
    table = pm.regcal(frame, SURVIVAL, pm.AssumedVariance("w", 0), family="cox", strata="stratum", inference="delta")
    expected = sm.PHReg(frame["time"].to_numpy(), w[:, None], strata=strata, ties="efron").fit()
    assert_allclose(table.select("estimate", "std_error").row(0), [expected.params[0], expected.bse[0]], rtol=1e-6)


class Gamma(Glm):
    """A family that the package lacks. Its link is not canonical, and it has a dispersion."""

    name = title = "gamma"
    estimates_dispersion = True
    outcome_rule = Rule("A cost must be above zero.", above_low=True)

    def link(self, mean):
        return np.log(mean)

    def inverse_link(self, predictor):
        return np.exp(predictor), np.exp(predictor)

    def row_likelihood(self, outcome, predictor):
        ratio = outcome * np.exp(-predictor)
        return -ratio - predictor, ratio - 1, np.ones_like(predictor)


@pytest.fixture
def costs(monkeypatch):
    monkeypatch.setitem(FAMILIES, "gamma", Gamma())
    return PEOPLE.with_columns(cost=np.random.default_rng(0).gamma(3, np.exp(1 + 0.3 * s - 0.4 * z)))


def test_a_new_family_needs_only_its_class(costs):
    table = pm.regcal(costs, "cost", [pm.AssumedVariance("w", 0), "z"], family="gamma", inference="delta")
    cost, *terms = arrays(costs, "cost w z")
    kind = sm.families.Gamma(sm.families.links.Log())
    expected = sm.GLM(cost, sm.add_constant(np.column_stack(terms)), kind).fit(tol=1e-13)
    assert_allclose(table["estimate"], expected.params, rtol=1e-6)
    assert_allclose(table["std_error"], expected.bse, rtol=1e-6)


def test_a_new_family_has_its_own_rule(costs):
    frame = costs.with_columns(pl.col("cost") * pl.col("arm"))
    with pytest.raises(pm.MecorError, match="'cost' has the value 0.*A cost must be above zero"):
        pm.regcal(frame, "cost", [pm.AssumedVariance("w", 0), "z"], family="gamma")
