"""Chances, cells, strata, interactions and auxiliary variables in a calibration, against dense two-stage fits."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import polars_mecor as pm
from tests.helpers import CHANCE, OTHERS, PEOPLE, SURVIVAL, VALIDATION, arrays, ignoring, least_squares, same

Y, S, X, Z, V, ARM, WEIGHT, ILL, W, W2 = arrays(PEOPLE, "y s x z v arm weight ill w w2")
SITES = [(PEOPLE["site"] == site).to_numpy() for site in ("north", "south")]
P = PEOPLE.select(CHANCE).to_series().to_numpy()


def fitted(response, *terms, weight=None):
    return np.column_stack([np.ones(len(response)), *terms]) @ least_squares(response, *terms, weight=weight)[0]


def cox(*terms, strata="site"):
    time, died = arrays(PEOPLE, "time died")
    return sm.PHReg(time, np.column_stack(terms), died, strata=PEOPLE[strata].to_numpy(), ties="efron").fit().params


@pytest.mark.parametrize("weights", [None, "weight"])
def test_only_the_calibration_is_weighted_by_the_chances(weights):
    weight = WEIGHT if weights else np.ones(len(Y))
    expected = least_squares(Y, fitted(X, S, Z, weight=weight / P), Z, weight=weight)[0]
    got = pm.regcal(PEOPLE, "y", [pm.Validation("s", "x", probability=CHANCE), "z"], weights=weights)
    assert_allclose(got["estimate"], expected)


def test_cells_give_the_estimate_of_their_own_shares():
    share = pl.col("x").is_not_null().mean().over("ill", "arm")
    cells, chances = (
        pm.regcal(PEOPLE.with_columns(p=share), "y", [pm.Validation("s", "x", **how), "z"])
        for how in ({"within": ["ill", "arm"]}, {"probability": "p"})
    )
    same(cells, chances, columns=["estimate"])


def test_an_outcomes_error_model_is_weighted():
    q, true = arrays(PEOPLE, "q y_ref")
    theta = least_squares(np.where(np.isnan(true), np.nan, q), np.nan_to_num(true), weight=1 / P)[0]
    expected = least_squares((q - theta[0]) / theta[1], Z)[0]
    assert_allclose(pm.moments(PEOPLE, pm.Validation("q", "y_ref", probability=CHANCE), "z")["estimate"], expected)


def test_a_cell_with_no_validated_row_is_named():
    data = PEOPLE.with_columns(x=pl.when(pl.col("site") != "north").then("x"))
    with pytest.raises(pm.MecorError, match="no validated row.*north"):
        pm.regcal(data, "y", pm.Validation("s", "x", within="site"))


@pytest.mark.parametrize("chance", [0, 1.2, -0.1, None])
def test_a_chance_must_be_one(chance):
    data = PEOPLE.with_columns(p=pl.when(pl.col("x") > 1).then(pl.lit(chance, pl.Float64)).otherwise(0.5))
    with pytest.raises(pm.MecorError, match="'p'"):
        pm.regcal(data, "y", pm.Validation("s", "x", probability="p"))


@pytest.mark.parametrize("options", [{"method": "validation"}, {"method": "efficient"}, {"inference": "delta"}])
def test_what_would_ignore_the_chances_refuses(options):
    with pytest.raises(pm.MecorError, match="probability=.*Use"):
        pm.regcal(PEOPLE, "y", pm.Validation("s", "x", probability=CHANCE), **options)


@pytest.mark.parametrize("method", ["standard", "validation"])
def test_an_interaction_with_auxiliary_variables(method):
    guess = fitted(X, S, Z, S * Z, V)
    guess = np.where(np.isnan(X), guess, X) if method == "validation" else guess
    got = pm.regcal(PEOPLE, "y ~ Validation(s, x, auxiliary=v) * z", method=method)
    assert got["term"].to_list() == ["Intercept", "x", "z", "x:z"]
    assert_allclose(got["estimate"], least_squares(Y, guess, Z, guess * Z)[0])


def test_an_interaction_with_external_data():
    s, x, z = arrays(OTHERS, "s x z")
    guess = np.column_stack([np.ones(len(S)), S, Z, S * Z]) @ least_squares(x, s, z, s * z)[0]
    got = pm.regcal(PEOPLE, "y ~ External(s, x, others) * z", context={"others": OTHERS})
    assert_allclose(got["estimate"], least_squares(Y, guess, Z, guess * Z)[0])


def test_an_assumed_variance_corrects_each_level_as_if_alone():
    got = pm.regcal(PEOPLE, "y ~ AssumedVariance(w, 0.36) * arm")["estimate"]
    alone = pm.regcal(PEOPLE, "y", pm.AssumedVariance("w", 0.36), by="arm").filter(term="w")["estimate"]
    assert_allclose([got[1], got[1] + got[3]], alone, rtol=2e-3)


def test_an_assumed_variance_with_an_interaction_is_the_moment_estimator():
    design = np.column_stack([np.ones(len(W)), W, Z, W * Z, ARM])
    factors = np.column_stack([0 * Z, 1 + 0 * Z, 0 * Z, Z, 0 * Z])
    got = pm.regcal(PEOPLE, "y ~ AssumedVariance(w, c(0.2, 0.36)) * z + arm").sort("variance", maintain_order=True)
    for variance in (0.2, 0.36):
        errors = variance * factors.T @ factors * (1 - 1 / len(W))
        expected = np.linalg.solve(design.T @ design - errors, design.T @ Y)
        assert_allclose(got.filter(variance=variance)["estimate"], expected)


@pytest.mark.parametrize("inference", ["sandwich", "bootstrap"])
def test_a_grid_beside_a_validated_interaction(inference):
    def fit(variance):
        formula = "ill ~ Validation(s, x) * z + AssumedVariance(v, variance)"
        return pm.regcal(
            PEOPLE,
            formula,
            family="binomial",
            context={"variance": variance},
            inference=inference,
            n_boot=20 if inference == "bootstrap" else None,
            seed=0,
        )

    with pytest.warns(pm.FailedFitWarning, match="impossible"):
        grid = fit([0.1, 9.0, 0.3])
    for variance in (0.1, 0.3):
        same(grid.filter(variance=variance), fit(variance), 1e-7)


def test_a_term_that_the_strata_absorb_is_null():
    with pytest.warns(pm.FailedFitWarning, match="strata absorb 'arm'"):
        got = pm.regcal(PEOPLE, "Surv(time, died) ~ Validation(s, x) * arm + strata(arm)", family="cox")
    guess = fitted(X, S, ARM, S * ARM)
    assert got["estimate"][1] is None
    assert_allclose(got["estimate"].drop_nulls(), cox(guess, guess * ARM, strata="arm"), rtol=1e-6)


@pytest.mark.parametrize(("outcome", "family"), [("ill", "binomial"), ("Surv(time, died)", "cox")])
@pytest.mark.parametrize("operator", ["+", "*"])
def test_an_eventless_level_need_not_be_validated(outcome, family, operator):
    rare = ~pl.col("ill") & ~pl.col("died") & pl.col("x").is_null() & (pl.col("clinic") < 5)
    data = PEOPLE.with_columns(site=pl.when(rare).then(pl.lit("west")).otherwise("site"))
    formula = f"{outcome} ~ Validation(s, x) {operator} site"
    with pytest.warns(pm.FailedFitWarning, match="west"), ignoring(pm.NonRandomSubsetWarning):
        got = pm.regcal(data, formula, family=family).drop_nulls("estimate")
    same(got, pm.regcal(data.filter(~rare), formula, family=family), 1e-5, ["estimate"])


def test_a_variance_that_one_level_rules_out_is_refused():
    data = PEOPLE.with_columns(pl.col("w") * (1 - 0.7 * pl.col("arm")))
    with pytest.raises(pm.MecorError, match=r"largest possible variance is 0\.1"):
        pm.regcal(data, "y ~ AssumedVariance(w, 0.36) * arm")


@pytest.mark.parametrize("method", ["standard", "validation"])
def test_strata_are_a_column_each(method):
    guess = fitted(X, S, Z, S * Z, *SITES)
    guess = np.where(np.isnan(X), guess, X) if method == "validation" else guess
    got = pm.regcal(PEOPLE, "Surv(time, died) ~ Validation(s, x) * z + strata(site)", family="cox", method=method)
    assert_allclose(got["estimate"], cox(guess, Z, guess * Z), rtol=1e-6)


def test_strata_with_replicates_and_with_chances():
    for study, guess in [
        (pm.Replicates(["w", "w2"]), fitted(W2, W, Z, *SITES)),
        (
            pm.Calibration("s", ["w2", "w"], probability=CHANCE),
            fitted(np.nanmean([W, W2], axis=0), S, Z, *SITES, weight=1 / P),
        ),
    ]:
        got = pm.regcal(PEOPLE, SURVIVAL, [study, "z"], family="cox", strata="site")
        assert_allclose(got["estimate"], cox(guess, Z), rtol=1e-6)


def stratified(n, size, validated, seed=0):
    """The strata differ in their true values, more than people do within them. The log hazard ratio is 0.3."""
    rng = np.random.default_rng(seed)
    stratum = np.arange(n) // size
    x = 1.5 * rng.normal(size=n)[stratum] + rng.normal(size=n)
    time, seen = rng.exponential(np.exp(-0.3 * x)), rng.random(n) < validated
    w, w2 = x + rng.normal(size=(2, n))
    columns = {"stratum": stratum, "time": time, "died": True, "w": w, "x": np.where(seen, x, np.nan)}
    return pl.DataFrame(columns | {"w2": np.where(seen, w2, np.nan)}, nan_to_null=True)


@pytest.mark.parametrize(("size", "validated"), [(2, 0.1), (3, 0.7), (2000, 0.2)])
@pytest.mark.parametrize(
    ("study", "method"),
    [
        (pm.Validation("w", "x"), "standard"),
        (pm.Replicates(["w", "w2"]), "standard"),
        (pm.Replicates(["w", "w2"]), "blup"),
        (pm.AssumedVariance("w", 1), "standard"),
    ],
)
def test_strata_of_any_size_give_the_true_effect(study, method, size, validated):
    with ignoring(pm.AssumptionWarning):
        got = pm.regcal(
            stratified(30_000, size, validated), SURVIVAL, study, family="cox", strata="stratum", method=method
        )
    assert abs(got["estimate"][0] - 0.3) < 3 * got["std_error"][0] + 0.01 < 0.2


@pytest.mark.parametrize("size", [2, 4])
def test_many_small_strata_are_the_units_of_the_sandwich(size):
    data, options = stratified(400 * size, size, 0.5), {"family": "cox", "strata": "stratum"}
    with ignoring(pm.AssumptionWarning):
        summed, deleted = (
            pm.regcal(data, SURVIVAL, pm.Validation("w", "x"), cluster=each, **options) for each in (None, "stratum")
        )
    assert_allclose(summed["std_error"], deleted["std_error"], rtol=0.04)


def test_a_stratum_may_have_no_validated_row():
    data = PEOPLE.with_columns(x=pl.when(pl.col("site") != "east").then("x"))
    guess = fitted(arrays(data, "x")[0], S, Z, SITES[0])
    got = pm.regcal(data, SURVIVAL, [VALIDATION, "z"], family="cox", strata="site")
    assert_allclose(got["estimate"], cox(guess, Z), rtol=1e-6)


def test_strata_are_absorbed_in_external_data():
    s, x, z = arrays(OTHERS, "s x z")
    slopes = least_squares(x, s, z, *((OTHERS["site"] == site).to_numpy() for site in ("north", "south")))[0]
    got = pm.regcal(PEOPLE, SURVIVAL, [pm.External("s", "x", OTHERS), "z"], family="cox", strata="site")
    assert_allclose(got["estimate"], cox(slopes[1] * S + slopes[2] * Z, Z), rtol=1e-6)
