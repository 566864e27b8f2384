import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import polars_mecor as pm
from polars_mecor.methods.simex.extrapolants import largest_eigenvalue
from tests.helpers import PEOPLE, REPLICATES, SURVIVAL, TWO_REPLICATED, arrays, jackknife, least_squares, same

y, w, z, ill, row_variance = arrays(PEOPLE, "y w z ill w_variance")
REPEATS = np.column_stack(arrays(PEOPLE, "w w2 w3"))
COUNTS = (~np.isnan(REPEATS)).sum(axis=1)
WITHIN = np.nansum((REPEATS - np.nanmean(REPEATS, axis=1, keepdims=True)) ** 2) / (COUNTS - 1).sum()
STUDIES = {
    "variance": (pm.AssumedVariance("w", 0.36), w, 0.36),
    "rows": (pm.AssumedVariance("w", "w_variance"), w, row_variance),
    "replicates": (REPLICATES, np.nanmean(REPEATS, axis=1), WITHIN / COUNTS),
}


def curve(fit, term="w"):
    return fit.extrapolation().filter(pl.col("term") == term, pl.col("lambda") >= 0)["estimate"].to_numpy()


@pytest.mark.parametrize("kind", STUDIES)
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_curve_is_the_mean_of_noisy_refits(kind, family):
    study, measured, variance = STUDIES[kind]
    noise = np.random.default_rng(0).standard_normal((150, len(y))) * np.sqrt(variance)

    def slope(exposure):
        if family == "gaussian":
            return least_squares(y, exposure, z)[0][1]
        return sm.Logit(ill, np.column_stack([np.ones(len(y)), exposure, z])).fit(disp=False).params[1]

    fit = pm.fit(
        PEOPLE, "y" if family == "gaussian" else "ill", [study, "z"], method="simex", family=family, n_sim=600, seed=0
    )
    slopes = np.array([(slope(measured + each) + slope(measured - each)) / 2 for each in noise])
    assert_allclose(curve(fit)[0], slope(measured))
    assert abs(curve(fit)[2] - slopes.mean()) < 5 * slopes.std() / np.sqrt(len(slopes))


@pytest.mark.parametrize(("extrapolant", "degree"), [("linear", 1), ("quadratic", 2)])
@pytest.mark.filterwarnings("ignore:The .* extrapolant leaves")
def test_polynomial_extrapolants(extrapolant, degree):
    fit = pm.fit(PEOPLE, "y", [REPLICATES, "z"], method="simex", extrapolant=extrapolant, lambdas=[1, 0.25, 3])
    expected = np.polyval(np.polyfit([0, 0.25, 1, 3], curve(fit), degree), -1)
    assert_allclose([fit.tidy()["estimate"][1], fit.extrapolation().filter(term="w")["fitted"][0]], expected)


def test_rational_extrapolant_is_exact_in_a_linear_model():
    predictors = [pm.AssumedVariance("w", [0, 0.2, 0.36]), "z"]
    same(pm.simex(PEOPLE, "y", predictors, extrapolant="rational"), pm.regcal(PEOPLE, "y", predictors), 1e-7)


@pytest.mark.parametrize(("outcome", "family"), [("ill", "binomial"), ("visits", "poisson"), (SURVIVAL, "cox")])
def test_seeded_and_near_regression_calibration(outcome, family):
    def table(frame, seed):
        return pm.simex(frame, outcome, [REPLICATES, "z"], family=family, seed=seed)

    first, expected = table(PEOPLE, 1), pm.regcal(PEOPLE, outcome, [REPLICATES, "z"], family=family, method="blup")
    same(table(PEOPLE.reverse().lazy(), 1), first, 1e-7)
    assert not first.equals(table(PEOPLE, 2))
    assert (abs(first["estimate"] - expected["estimate"]) < 0.35 * expected["std_error"]).all()
    assert_allclose(first["std_error"], expected["std_error"], rtol=0.15)


def test_standard_error_allows_for_the_estimated_error_variance():
    """With few repeats, that estimate is most of the uncertainty. Vary it by hand, and compare."""
    frame = pm.datasets.replicates(4000, subset=0.005, effect=1).with_columns(ill=pl.col("y") - 2 * pl.col("z") > 1)
    fit = pm.fit(frame, "ill", pm.Replicates(["x_1", "x_2"]), method="simex", family="binomial", n_sim=20, seed=0)
    squares = frame.select((pl.col("x_1") - pl.col("x_2")) ** 2 / 2).drop_nulls().to_numpy().ravel()
    known = pm.simex(
        frame,
        "ill",
        pm.AssumedVariance("x_1", squares.mean() * np.array([0.99, 1, 1.01])),
        family="binomial",
        n_sim=20,
        seed=0,
    )
    slopes = known.filter(term="x_1")
    change = (slopes["estimate"][2] - slopes["estimate"][0]) / (0.02 * squares.mean())
    added = change * jackknife([np.delete(squares, i).mean() for i in range(len(squares))])
    assert added > slopes["std_error"][1]
    assert_allclose(fit.tidy()["std_error"][1], np.hypot(slopes["std_error"][1], added), rtol=0.08)


def test_two_covariates_by_group_with_a_design():
    options = {"family": "binomial", "by": "half", "weights": "weight", "cluster": pl.int_range(pl.len()) // 2}
    table, expected = (
        pm.simex(PEOPLE, "ill", TWO_REPLICATED, seed=0, **options),
        pm.regcal(PEOPLE, "ill", TWO_REPLICATED, method="blup", **options),
    )
    assert (abs(table["estimate"] - expected["estimate"]) < 0.5 * expected["std_error"]).all()
    assert_allclose(table["std_error"], expected["std_error"], rtol=0.2)


def test_no_error_changes_nothing():
    table = pm.simex(PEOPLE, "ill", [pm.AssumedVariance("w", 0), "z"], family="binomial", n_sim=2)
    assert_allclose(table["estimate"], table["naive_estimate"])
    assert table["std_error"].is_finite().all()


@pytest.mark.parametrize(("outcome", "family"), [("y", "gaussian"), (pl.col("y") - 2 * pl.col("z") > 1, "binomial")])
def test_an_extrapolant_that_leaves_much_bias_is_reported(outcome, family):
    frame, options = pm.datasets.replicates(10_000), {"family": family, "n_sim": 10, "seed": 0}
    predictors = [pm.AssumedVariance("x_1", reliability=[0.9, 0.5]), "z"]
    default = pm.simex(frame, outcome, predictors, **options)["estimate"][4]
    message = f"quadratic .* bias in 'x_1' for reliability=0.5: .* default curve gives {default:.4g}"
    with pytest.warns(pm.FragileEstimateWarning, match=message):
        pm.simex(frame, outcome, predictors, extrapolant="quadratic", **options)
    pm.simex(frame, outcome, predictors, extrapolant="rational", **options)


@pytest.mark.parametrize("inference", ["sandwich", "delta", "bootstrap"])
def test_the_default_is_exact_for_two_covariates_in_a_linear_model(inference):
    predictors = [pm.AssumedVariance("w", [0, 0.36]), pm.AssumedVariance("v", reliability=0.8), "z"]
    options = {"inference": inference, "weights": None if inference == "delta" else "weight", "by": "half", "seed": 0}
    options |= {"n_boot": 50} if inference == "bootstrap" else {}
    expected = pm.regcal(PEOPLE, "y", predictors, method="standard", **options)
    same(pm.simex(PEOPLE, "y", predictors, **options), expected, 1e-7)


def test_the_default_curve_long_hand():
    """The terms are far from 0, so that the intercept's curve is tested too."""
    frame = PEOPLE.with_columns(pl.col("w") + 5, pl.col("v") - 3)
    predictors = [pm.AssumedVariance("w", "w_variance"), pm.AssumedVariance("v", 0.2), "z"]
    fit = pm.fit(frame, "ill", predictors, method="simex", family="binomial", n_sim=10, seed=0)
    table, lambdas = fit.extrapolation(), np.array([0, 0.5, 1, 1.5, 2])

    terms = sm.add_constant(frame.select("w", "v", "z").to_numpy())
    chance = sm.Logit(ill, terms[:, [0, 3]]).fit(disp=False).predict()
    h = chance * (1 - chance)
    m = np.linalg.solve(terms.T * h @ terms, np.diag([0, h @ row_variance, h.sum() * 0.2, 0]))
    a = np.linalg.eigvals(m).real.max()
    points = table["estimate"].drop_nulls().to_numpy().reshape(4, 5).T
    g = points + lambdas[:, None] * points @ m.T
    expected = np.linalg.solve(np.eye(4) - m, np.polyval(np.polyfit(lambdas / (1 + a * lambdas), g, 2), -1 / (1 - a)))
    assert_allclose(fit.tidy()["estimate"], expected, rtol=1e-5)
    assert_allclose(table.filter(pl.col("lambda") < 0)["fitted"], expected, rtol=1e-5)


@pytest.mark.parametrize("family", ["binomial", "cox"])
def test_the_default_at_a_large_effect(family):
    rng, n = np.random.default_rng(0), 150_000
    x = rng.normal(size=n)
    wait = rng.exponential(size=n) / np.exp(1.5 * x)
    columns = {"ill": rng.logistic(size=n) < 1.5 * x - 1, "time": wait.clip(0, 0.5), "died": wait < 0.5}
    frame = pl.DataFrame(columns | {"w": x + 0.8 * rng.normal(size=n)})
    outcome = "ill" if family == "binomial" else pm.Survival("time", "died")
    table = pm.simex(frame, outcome, pm.AssumedVariance("w", 0.64), family=family, n_sim=4, seed=0)
    assert table["estimate"][-1] == pytest.approx(1.5, rel=0.06)


def test_the_default_allows_for_an_offset_that_goes_with_the_error():
    rng, n = np.random.default_rng(0), 20_000
    size, x = rng.choice([1.0, 30.0], n), rng.normal(size=n)
    variance = 3 / size
    counts = rng.poisson(size * np.exp(0.3 * x - 1))
    frame = pl.DataFrame({"y": counts, "w": x + rng.normal(size=n) * variance**0.5, "size": size, "v": variance})
    table = pm.simex(frame, "y ~ AssumedVariance(w, v) + offset(log(size))", family="poisson", n_sim=10, seed=0)
    assert table["estimate"][1] == pytest.approx(0.3, abs=0.015)


def test_the_largest_eigenvalue_and_its_derivative():
    rng = np.random.default_rng(0)
    left, right, change = rng.normal(size=(3, 4, 4))
    matrix = left @ left.T @ right @ right.T
    above, below = (np.linalg.eigvals(matrix + step * change).real.max() for step in (1e-5, -1e-5))
    found = largest_eigenvalue(matrix + 1e-100j * change)
    assert_allclose([found.real, found.imag / 1e-100], [(above + below) / 2, (above - below) / 2e-5], rtol=1e-6)
    assert_allclose(largest_eigenvalue(np.array([np.eye(2) * 0.3, np.zeros((2, 2))])), [0.3, 0])
