"""The likelihood against dense versions that SciPy maximises, closed forms, and the jackknife."""

import pickle
from contextlib import nullcontext

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize
from scipy.special import expit, logsumexp

import polars_mecor as pm
from polars_mecor.methods.mle import quadrature
from tests.helpers import CALIBRATION, OTHERS, PEOPLE, REPLICATES, SURVIVAL, VALIDATION, arrays, jackknife, people, same

pytestmark = pytest.mark.filterwarnings("ignore::polars_mecor.AssumptionWarning")
OUTCOMES = {"gaussian": "y", "binomial": "ill", "poisson": "visits", "cox": SURVIVAL}
GRID = np.linspace(-8, 8, 65)
ACCURACY = pm.AssumedAccuracy("told", sensitivity=0.9, specificity=0.95)


def with_records(frame):
    """`told` is a record of `high`, and `noted` of `ill`."""
    rng, high = np.random.default_rng(3), frame["w"].to_numpy() > 0.2
    told, noted = (
        np.where(true, rng.random(len(true)) < 0.9, rng.random(len(true)) > 0.95) for true in (high, frame["ill"])
    )
    return frame.with_columns(high=high, told=told, noted=noted, sure=pl.when("ill").then(0.95).otherwise(0.85))


DATA = with_records(PEOPLE)


def maximum(height, size):
    return minimize(
        lambda value: -height(value), np.zeros(size), method="BFGS", jac="3-point", options={"gtol": 1e-8}
    ).x


def density(family, frame, predictor, rest):
    """log f(y | η) for predictors of shape (rows, points). `rest` is the log variance, or the log steps of a hazard."""
    if family == "cox":
        time, event = arrays(frame, "time died")
        times = np.unique(time[event > 0])
        own = event * rest[np.minimum(np.searchsorted(times, time), len(times) - 1)]
        return (
            own[:, None]
            + event[:, None] * predictor
            - ((times <= time[:, None]) @ np.exp(rest))[:, None] * np.exp(predictor)
        )
    y = arrays(frame, OUTCOMES[family])[0][:, None]
    if family == "gaussian":
        return -((y - predictor) ** 2 / np.exp(rest) + rest) / 2
    return y * predictor - (np.logaddexp(0, predictor) if family == "binomial" else np.exp(predictor))


def dense(family, frame, n_terms, points, n_more=0):
    """`points` gives the rows' predictors and log chances, from the coefficients and so many more parameters."""
    cox, weight = family == "cox", frame["weight"].to_numpy()
    n_rest = frame.filter("died")["time"].n_unique() if cox else int(family == "gaussian")

    def height(value):
        own, more, rest = np.split(value, [n_terms - cox, n_terms - cox + n_more])
        predictor, chances = points(np.r_[[0] * cox, own], more)
        return weight @ logsumexp(density(family, frame, predictor, rest - 2 * cox) + chances, axis=1) / weight.sum()

    return maximum(height, n_terms - cox + n_more + n_rest)[: n_terms - cox]


def fitted(frame, family, predictors, **options):
    outcome = pm.Survival("time", "died", ties="breslow") if family == "cox" else OUTCOMES[family]
    # The dense Cox likelihood is Breslow's, on times that are coarse so that it has few parameters.
    with pytest.warns(pm.FragileEstimateWarning, match="heavily tied") if family == "cox" else nullcontext():
        return pm.mle(frame, outcome, predictors, family=family, weights="weight", **options)["estimate"].to_numpy()


def coarse(frame):
    """Few distinct times, so that a hazard has few steps."""
    return frame.with_columns((pl.col("time") * 4).ceil())


def regress(measure, given, weight):
    """Each row's fitted value, and the residual variance."""
    seen, design = ~np.isnan(measure), np.column_stack([np.ones(len(measure)), *given])
    fit = sm.WLS(measure[seen], design[seen], weight[seen]).fit()
    return design @ fit.params, fit.scale / weight[seen].mean()


def replicated(frame, names, given):
    """The mean and variance of each row's true value."""
    weight, each = frame["weight"].to_numpy(), np.array(arrays(frame, names))
    count = (~np.isnan(each)).sum(axis=0)
    mean, seen = np.nansum(each, axis=0) / np.where(count, count, np.nan), count > 0
    within = weight @ np.nansum((each - mean) ** 2, axis=0) / (weight @ np.maximum(count - 1, 0))
    prior, variance = regress(mean, given, weight)
    variance -= within * np.average(1 / count[seen], weights=weight[seen])
    kept = variance * count / (variance * count + within)
    return prior + kept * np.nan_to_num(mean - prior), variance * (1 - kept)


def true_values(frame, kind):
    x, s, w, z, own, weight = arrays(frame, "x s w z w_variance weight")
    if kind == "validation":
        mean, variance = regress(x, [s, z], weight)
        return VALIDATION, np.where(np.isnan(x), mean, x), np.isnan(x) * variance
    if kind == "external":
        theirs = arrays(OTHERS, "x s z")
        fit = sm.OLS(theirs[0], sm.add_constant(np.column_stack(theirs[1:]))).fit()
        return pm.External("s", "x", OTHERS), fit.params @ [np.ones(len(s)), s, z], np.full(len(s), fit.scale)
    if kind == "row variances":
        prior, variance = regress(w, [z], weight)
        variance -= np.average(own, weights=weight)
        kept = variance / (variance + own)
        return pm.AssumedVariance("w", "w_variance"), prior + kept * (w - prior), variance * (1 - kept)
    if kind == "calibration":
        return CALIBRATION, *replicated(frame, "w2 w3", [s, z])
    return REPLICATES, *replicated(frame, "w w2 w3", [z])


@pytest.mark.parametrize("kind", ["validation", "external", "row variances", "calibration", "replicates"])
@pytest.mark.parametrize("family", ["binomial", "poisson", "cox"])
def test_against_a_dense_likelihood(family, kind):
    frame = coarse(DATA)
    (study, mean, variance), z = true_values(frame, kind), frame["z"].to_numpy()[:, None]
    x = mean[:, None] + np.sqrt(variance)[:, None] * GRID[::3]
    offset = np.log(frame["years"].to_numpy())[:, None] / 9 * (family == "poisson")
    options = {"offset": pl.col("years").log() / 9} if family == "poisson" else {}
    expected = dense(family, frame, 3, lambda b, _: (b[0] + b[1] * x + b[2] * z + offset, -(GRID[::3] ** 2) / 2))
    np.testing.assert_allclose(fitted(frame, family, [study, "z"], **options), expected, atol=1e-5)


@pytest.mark.parametrize("kind", ["validation", "external", "calibration"])
def test_a_linear_fit_is_weighted_least_squares(kind):
    (study, mean, variance), (y, z, weight) = true_values(DATA, kind), arrays(DATA, "y z weight")
    design = sm.add_constant(np.column_stack([mean, z]))
    held = sm.WLS(y, design, weight).fit().params[1] ** 2 * variance

    def height(value):
        total = np.exp(value[3]) + held
        return -np.average((y - design @ value[:3]) ** 2 / total + np.log(total), weights=weight)

    np.testing.assert_allclose(fitted(DATA, "gaussian", [study, "z"]), maximum(height, 4)[:3], atol=1e-6)


def test_noisy_outcomes_in_rows_with_poor_measures_leave_the_slope():
    rng = np.random.default_rng(0)
    x, own = rng.normal(size=20_000), 2 / rng.integers(1, 6, 20_000)
    w, y = x + np.sqrt(own) * rng.normal(size=(2, 20_000))
    row = pm.mle(pl.DataFrame({"y": y, "w": w, "own": own}), "y", pm.AssumedVariance("w", "own")).row(1, named=True)
    assert abs(row["estimate"] - 1) < 3 * row["std_error"] < 0.05


@pytest.mark.parametrize("family", ["binomial", "cox"])
def test_an_interaction(family):
    frame = coarse(DATA).with_columns(pl.col("z") + 2)
    told, z = (each[:, None] for each in arrays(frame, "told z"))
    x, yes = np.array([0, 1]), np.array([0.05, 0.9])

    def points(b, more):
        chance = expit((2 * x - 1) * (more[0] + more[1] * z)) * np.where(told, yes, 1 - yes)
        return b[0] + b[1] * x + b[2] * z + b[3] * x * z, np.log(chance)

    np.testing.assert_allclose(fitted(frame, family, ACCURACY * "z"), dense(family, frame, 4, points, 2), atol=1e-5)


def test_two_covariates_against_an_integral_over_both():
    frame = DATA.with_columns(weight=1.0)
    measured, z = np.column_stack(arrays(frame, "w v")), frame["z"].to_numpy()
    prior = np.column_stack([regress(each, [z], np.ones(len(z)))[0] for each in measured.T])
    noise = np.array([[0.36, 0.09], [0.09, 0.25]])
    between = (measured - prior).T @ (measured - prior) / (len(z) - 2) - noise
    variance = np.linalg.inv(np.linalg.inv(between) + np.linalg.inv(noise))
    mean = (prior @ np.linalg.inv(between) + measured @ np.linalg.inv(noise)) @ variance
    nodes = np.array(np.meshgrid(GRID[8:-8:4], GRID[8:-8:4])).reshape(2, -1)
    x = mean[:, :, None] + np.linalg.cholesky(variance) @ nodes
    expected = dense(
        "binomial", frame, 4, lambda b, _: (b[0] + b[1:3] @ x + b[3] * z[:, None], -(nodes**2).sum(axis=0) / 2)
    )
    studies = [pm.AssumedVariance("w", 0.36, correlation={"v": 0.3}), pm.AssumedVariance("v", 0.25)]
    np.testing.assert_allclose(fitted(frame, "binomial", [*studies, "z"]), expected, atol=1e-5)


@pytest.mark.filterwarnings("ignore::polars_mecor.NonRandomSubsetWarning")  # These chances are made up.
def test_a_selected_subset_serves_only_the_error_model():
    frame = DATA.with_columns(chance=pl.when("ill").then(0.7).otherwise(0.4))
    x, s, z, weight, chance = arrays(frame, "x s z weight chance")
    mean, variance = regress(x, [s, z], weight / chance)
    x = mean[:, None] + np.sqrt(variance) * GRID[::3]
    expected = dense("binomial", frame, 3, lambda b, _: (b[0] + b[1] * x + b[2] * z[:, None], -(GRID[::3] ** 2) / 2))
    got = fitted(frame, "binomial", [pm.Validation("s", "x", probability="chance"), "z"])
    np.testing.assert_allclose(got, expected, atol=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_corrected_score_against_a_dense_one(family):
    told, z, sure, weight = arrays(DATA, "told z sure weight")
    x, unbiased = np.array([0, 1]), (told - 0.05) / (sure - 0.05)

    def height(b):
        both = density(family, DATA, b[0] + b[1] * x + (b[2] + b[3] * x) * z[:, None], 0)
        return np.average((1 - unbiased) * both[:, 0] + unbiased * both[:, 1], weights=weight)

    got = fitted(DATA, family, pm.AssumedAccuracy("told", sensitivity="sure", specificity=0.95) * "z")
    np.testing.assert_allclose(got, maximum(height, 4), atol=1e-6)


@pytest.mark.parametrize("family", ["binomial", "cox"])
def test_a_misclassified_covariate_against_a_dense_likelihood(family):
    frame = coarse(DATA)
    told, z, sure = (each[:, None] for each in arrays(frame, "told z sure"))
    x, yes = np.array([0, 1]), np.hstack([np.full_like(sure, 0.05), sure])

    def points(b, more):
        chance = expit((2 * x - 1) * (more[0] + more[1] * z)) * np.where(told, yes, 1 - yes)
        return b[0] + b[1] * x + b[2] * z, np.log(chance)

    got = fitted(frame, family, [pm.AssumedAccuracy("told", sensitivity="sure", specificity=0.95), "z"])
    np.testing.assert_allclose(got, dense(family, frame, 3, points, n_more=2), atol=1e-5)


def test_a_misclassified_outcome_against_a_dense_likelihood():
    noted, w, z = arrays(DATA, "noted w z")

    def height(b):
        yes = 0.05 + 0.85 * expit(b[0] + b[1] * w + b[2] * z)
        return np.log(np.where(noted, yes, 1 - yes)).mean()

    got = pm.mle(DATA, pm.AssumedAccuracy("noted", sensitivity=0.9, specificity=0.95), ["w", "z"], family="binomial")
    np.testing.assert_allclose(got["estimate"], maximum(height, 3), atol=1e-6)


TABLE = pl.DataFrame({"case": [1, 1, 0, 0], "told": [1, 0, 1, 0], "n": [450, 550, 500, 1500]})
ROWS = TABLE[np.repeat(np.arange(4), TABLE["n"])]


@pytest.mark.parametrize("side", ["exposure", "outcome"])
@pytest.mark.parametrize("sensitivities", [(0.8, 0.8), (0.9, 0.7)])
def test_a_two_by_two_table(side, sensitivities):
    """The matrix method, with Greenland's (1988) variance."""
    recorded, sizes, se = np.array([0.45, 0.25]), np.array([1000, 2000]), np.array(sensitivities)
    true = (recorded - 0.1) / (se - 0.1)
    variance = recorded * (1 - recorded) / sizes / ((se - 0.1) * true * (1 - true)) ** 2
    own = pl.when(case=1).then(se[0]).otherwise(se[1]) if se[0] != se[1] else se[0]
    study = pm.AssumedAccuracy("told", sensitivity=own, specificity=0.9)
    model = ("case", study) if side == "exposure" else (study, "case")
    row = pm.mle(ROWS, *model, family="binomial", inference="delta").row(1, named=True)
    assert row["estimate"] == pytest.approx(np.log(true / (1 - true)) @ [1, -1], abs=1e-8)
    assert row["std_error"] == pytest.approx(np.sqrt(variance.sum()), rel=1e-7)
    assert pm.mle(ROWS, *model, family="binomial")["std_error"][1] == pytest.approx(row["std_error"], rel=5e-3)


PERFECT = {
    "variance": pm.AssumedVariance("w", 0),
    "reference": pm.Validation("w", pl.when(pl.col("x").is_not_null()).then("w").alias("copy")),
    "accuracy": pm.AssumedAccuracy("told", sensitivity=1, specificity=1),
}


@pytest.mark.parametrize("study", PERFECT)
@pytest.mark.parametrize("family", OUTCOMES)
def test_no_error_gives_the_ordinary_fit(family, study):
    """The Cox model has ties, under Efron's rule, and strata."""
    options = {"strata": "half"} if family == "cox" else {}
    with pytest.warns(pm.SuspectDataWarning, match="no error is seen") if study == "reference" else nullcontext():
        got = pm.mle(DATA, OUTCOMES[family], [PERFECT[study], "z", "site"], family=family, inference="delta", **options)
    np.testing.assert_allclose(got["estimate"], got["naive_estimate"], atol=1e-7)
    if study == "accuracy" and family in ("gaussian", "poisson"):
        y, told, z = arrays(DATA, f"{OUTCOMES[family]} told z")
        design = np.column_stack([np.ones(len(y)), told, z, DATA["site"].to_dummies()[:, 1:].to_numpy()])
        robust = (sm.OLS if family == "gaussian" else sm.Poisson)(y, design).fit(cov_type="HC0")
        return np.testing.assert_allclose(got["std_error"][1:3], robust.bse[1:3], rtol=1e-5)
    scale = np.sqrt(1 - 5 / len(DATA)) if family == "gaussian" else 1
    np.testing.assert_allclose(got["std_error"], got["naive_std_error"] * scale, rtol=1e-5)


def test_quadrature_at_large_counts_and_variances():
    t = np.linspace(-12, 12, 48_001)[:, None]
    for average, y, mean, sd in [
        (quadrature.logistic, [0, 1, 1, 0], [-9, -9, 2, 5], [0.3, 2, 5, 9]),
        (quadrature.poisson, [0, 1, 40, 20_000], [1, -7, 2, 9], [3, 2, 1, 0.5]),
    ]:
        y, mean, sd = np.array([y, mean, sd], float)
        eta = mean + sd * t
        density = y * eta - (np.logaddexp(0, eta) if average is quadrature.logistic else np.exp(eta)) - t**2 / 2
        height, (in_mean, _), _ = average(y, mean, sd**2)
        np.testing.assert_allclose(
            height, logsumexp(density, axis=0) + np.log(0.0005 / np.sqrt(2 * np.pi)), atol=1e-5, rtol=0
        )
        np.testing.assert_allclose(
            in_mean, (np.exp(density - logsumexp(density, axis=0)) * t).sum(axis=0) / sd, atol=1e-4
        )


def call(family, *predictors, **options):
    return {"outcome": OUTCOMES[family], "predictors": [*predictors, "z"], "family": family, **options}


CALLS = {
    "linear": call("gaussian", CALIBRATION),
    "logistic": call("binomial", REPLICATES, "site"),
    "several": call("binomial", VALIDATION, pm.Replicates(["v", "v2"])),
    "row variances": call("poisson", pm.AssumedVariance("w", "w_variance")),
    "cells": call("binomial", pm.Calibration("s", ["w2", "w3"], within="ill")),
    "auxiliary": call("poisson", pm.Validation("s", "x", auxiliary="w")),
    "interaction": {"outcome": "visits", "predictors": ACCURACY * "z", "family": "poisson"},
    "cox": call("cox", REPLICATES, strata="arm"),
    "cox validation": call("cox", VALIDATION),
    "accuracy": call("gaussian", ACCURACY),
    "cox accuracy": call("cox", ACCURACY, strata="arm"),
    "outcome": call("binomial", "w") | {"outcome": pm.AssumedAccuracy("noted", sensitivity=0.9, specificity=0.95)},
}


@pytest.mark.parametrize("name", CALLS)
def test_the_sandwich_is_near_the_jackknife(name):
    """Rows are deleted in fours, which are the clusters."""
    frame = DATA.with_row_index("row").with_columns(pl.col("row") // 4)
    copies = frame.join(pl.DataFrame({"without": range(100)}), how="cross").filter(pl.col("row") != pl.col("without"))
    deleted = pm.mle(copies, **CALLS[name], weights="weight", by="without")["estimate"].to_numpy().reshape(100, -1)
    got = pm.mle(frame, **CALLS[name], weights="weight", cluster="row")["std_error"]
    np.testing.assert_allclose(got, jackknife(deleted), rtol=0.08)


@pytest.mark.parametrize("name", CALLS)
def test_groups_parts_and_order_change_nothing(name):
    grouped = pm.mle(DATA, **CALLS[name], by="half")
    same(grouped.filter(half="b"), pm.mle(DATA.filter(half="b"), **CALLS[name]), 1e-6)
    same(pm.mle(pm.Partitions([DATA[250:].lazy(), DATA[:250].reverse()]), **CALLS[name], by="half"), grouped, 1e-6)


@pytest.mark.parametrize("name", ["linear", "logistic", "cox validation", "accuracy", "outcome"])
def test_every_kind_of_interval_agrees(name):
    fit = pm.fit(DATA, **CALLS[name], method="mle", inference=["sandwich", "delta", "bootstrap"], n_boot=120, seed=0)
    fit = pickle.loads(pickle.dumps(fit))
    for kind in ("delta", "bootstrap"):
        np.testing.assert_allclose(fit.tidy(kind)["std_error"], fit.tidy()["std_error"], rtol=0.25)
    assert "Maximum likelihood" in str(fit.summary()) and fit.glance()["attenuation"][0] > 0


@pytest.mark.parametrize("family", OUTCOMES)
def test_a_grid_is_its_points_and_an_impossible_one_is_null(family):
    with pytest.warns(pm.FailedFitWarning, match="variance=5.0: .*largest possible variance is 1.[34]"):
        grid = pm.mle(DATA, **call(family, pm.AssumedVariance("w", [0.1, 5, 0.4])), cluster="clinic")
    same(grid.filter(variance=0.4), pm.mle(DATA, **call(family, pm.AssumedVariance("w", 0.4)), cluster="clinic"))
    assert grid.filter(variance=5)["estimate"].is_null().all()
    study = pm.AssumedAccuracy("told", sensitivity=[0.3, 0.9], specificity=[0.6, 0.95])
    with pytest.warns(pm.FailedFitWarning, match="(?s)add up to 0.9.*contradict"):
        grid = pm.mle(DATA, **call(family, study))
    same(grid.filter(sensitivity=0.9, specificity=0.95), pm.mle(DATA, **call(family, ACCURACY)))
    assert grid.filter(sensitivity=0.3)["estimate"].is_null().all()


def test_units_change_nothing():
    moved = DATA.with_columns(pl.col("s") * 1e6 + 1e9, pl.col("x") / 1e4, pl.col("y") * 1e5, pl.col("z") + 1e7)
    for family, scale in [("gaussian", 1e5), ("binomial", 1), ("cox", 1)]:
        before, after = (pm.mle(each, **call(family, VALIDATION)).tail(2) for each in (DATA, moved))
        for column in ("estimate", "std_error"):
            np.testing.assert_allclose(after[column], before[column].to_numpy() * [1e4 * scale, scale], rtol=1e-5)


def test_augment_gives_each_rows_mean():
    fit = pm.fit(DATA, **call("binomial", CALIBRATION), method="mle", weights="weight")
    np.testing.assert_allclose(fit.augment(DATA)[:, -1], true_values(DATA, "calibration")[1], atol=1e-9)
    with pytest.raises(pm.MecorError, match="calibrated"):
        pm.fit(DATA, **call("binomial", ACCURACY), method="mle").augment(DATA)


@pytest.mark.parametrize("family", ["binomial", "cox"])
def test_a_level_with_no_events_leaves_the_other_terms(family):
    rare = pl.int_range(pl.len()) < 12
    frame = DATA.with_columns(pl.col("ill", "died") & ~rare, site=pl.when(rare).then(pl.lit("west")).otherwise("site"))
    with pytest.warns(pm.MecorWarning, match="west"):
        got = pm.mle(frame, **call(family, pm.AssumedVariance("w", 0), "site"))
    assert got.filter(term="site[west]")["estimate"].is_null().all()
    np.testing.assert_allclose(got["estimate"], got["naive_estimate"], atol=1e-6)


def exposure(**accuracy):
    return {"data": ROWS, "outcome": "case", "predictors": pm.AssumedAccuracy("told", **accuracy), "family": "binomial"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (exposure(sensitivity=0.4, specificity=0.6), "add up to 1, and must add up to more"),
        (exposure(sensitivity=0.1 + pl.col("case") * 0.8, specificity=0.9), "1 or less in 2,000 of the rows"),
        (exposure(sensitivity=90, specificity=0.9), "at most 1"),
        (exposure(sensitivity=0.9, specificity=0.6), "contradict.*sensitivity above 0.45 and a specificity above 0.75"),
        (exposure(sensitivity=0.9, specificity=0.74), "boundary.*25.0% of the rows where 'case' is 0.*above 0.75"),
        (exposure(sensitivity=0.44, specificity=0.9), "boundary.*sensitivity above 0.45"),
        (call("gaussian", pm.AssumedVariance("w", 1.2)), "boundary.*variance is 1.*given the outcome"),
        (call("binomial", pm.AssumedVariance("w", 1.28)), "boundary.*Assume an error variance well below 1.28 "),
        (call("binomial", pm.AssumedVariance("w", reliability=0.14)), "boundary.*reliability well above 0.14 "),
        (exposure(sensitivity=85 + pl.col("case"), specificity=0.9), "value 8[56]. A sensitivity or specificity must"),
        ({"outcome": "y ~ Replicates(w, w2) * arm"}, "interaction only with AssumedAccuracy.*by=.*regcal"),
        ({"outcome": "ill ~ Validation(s, x) * z", "family": "binomial"}, "interaction only.*by=.*debias"),
        (
            {"outcome": "ill ~ AssumedAccuracy(told, .9, .95) * z - z", "family": "binomial"},
            "'told:z' must be a predictor too",
        ),
        (call("cox", pm.AssumedVariance("w", reliability=0.05)), "impossible.*reliability above 0.1"),
        (call("binomial", pm.AssumedVariance("w", -1)), "negative"),
        (call("binomial", REPLICATES, strata="clinic"), "not in a conditional logistic.*regcal"),
        (call("cox", REPLICATES, strata=pl.int_range(pl.len()) // 4), "strata.*regcal"),
        (
            call("cox", REPLICATES) | {"outcome": pm.Survival("time", "died", entry=pl.col("time") - 1)},
            "entry=.*regcal",
        ),
        (call("binomial", ACCURACY, VALIDATION), "No method takes"),
        (call("poisson", "w") | {"outcome": ACCURACY}, "only in a logistic model"),
    ],
)
def test_errors(arguments, message):
    with pytest.raises(pm.MecorError, match=message):
        pm.mle(**{"data": DATA} | arguments)


def test_a_group_on_the_boundary_is_null():
    frame = pl.concat(
        [ROWS.with_columns(part=0), ROWS.filter((pl.col("told") == 0) | (pl.col("case") == 1)).with_columns(part=1)]
    )
    arguments = exposure(sensitivity=0.9, specificity=0.9)
    with pytest.warns(pm.FailedFitWarning, match="part=1"):
        got = pm.mle(**arguments | {"data": frame}, by="part")
    same(got.filter(part=0), pm.mle(**arguments))
    assert got.filter(part=1)["estimate"].is_null().all()


def test_counts_that_are_not_poisson_are_warned_of():
    frame, rng = people(3000), np.random.default_rng(0)
    frame = frame.with_columns(visits=rng.poisson(np.exp(1 + 0.3 * frame["w"].to_numpy()) * rng.gamma(2, 0.5, 3000)))
    with pytest.warns(pm.FragileEstimateWarning, match="than a Poisson model allows"):
        pm.mle(frame, **call("poisson", REPLICATES))


def test_progress(capsys):
    pm.mle(DATA, **CALLS["cox"], progress=True)
    assert "Likelihood" in capsys.readouterr().err


def women_only(rows, specificity=0.9):
    """Only women are exposed."""
    rng = np.random.default_rng(0)
    man = rng.random(rows) < 0.5
    x = (rng.random(rows) < 0.3) & ~man
    time = rng.exponential(np.exp(-0.7 * x))
    return pl.DataFrame(
        {
            "sex": np.where(man, "M", "F"),
            "x": x,
            "told": rng.random(rows) < np.where(x, 0.8, 1 - specificity),
            "y": 0.7 * x + rng.exponential(1 + man),
            "ill": rng.random(rows) < expit(0.7 * x - 1),
            "visits": rng.poisson(np.exp(0.7 * x) * rng.gamma(2, 0.5, rows)),
            "time": np.minimum(time, 1),
            "died": time < 1,
        }
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_an_outcomes_spread_does_not_pass_for_misclassification(family):
    """The residuals are skewed and of unequal variance, and the counts vary too much."""
    study = pm.AssumedAccuracy("told", sensitivity=0.8, specificity=0.9)
    row = pm.mle(women_only(100_000), OUTCOMES[family], [study, "sex"], family=family).row(1, named=True)
    assert abs(row["estimate"] - 0.7) < 3 * row["std_error"] < 0.1


@pytest.mark.parametrize("family", OUTCOMES)
def test_an_exposure_that_one_level_lacks(family):
    frame, model = women_only(3000, specificity=1), {"outcome": OUTCOMES[family], "family": family}
    got = pm.mle(frame, predictors=[pm.AssumedAccuracy("x", sensitivity=1, specificity=1), "sex"], **model)
    np.testing.assert_allclose(got["estimate"], got["naive_estimate"], atol=1e-7)
    if family in ("binomial", "cox"):
        study = pm.AssumedAccuracy("told", sensitivity=0.8, specificity=1)
        options = {"strata": "sex", "predictors": study} if family == "cox" else {"predictors": [study, "sex"]}
        both, women = pm.mle(frame, **options, **model), pm.mle(frame.filter(sex="F"), predictors=study, **model)
        for column in ("estimate", "std_error"):
            assert both.filter(term="told")[column][0] == pytest.approx(women[column][-1], rel=1e-4)


def test_a_level_that_contradicts_the_accuracy():
    frame, study = women_only(3000, specificity=0.97), pm.AssumedAccuracy("told", sensitivity=0.8, specificity=0.9)
    with pytest.warns(pm.FragileEstimateWarning, match="contradicts.*'sex' is 'M'.*specificity above 0.9[67]"):
        pm.mle(frame, "ill", [study, "sex"], family="binomial")
    with pytest.raises(pm.MecorError, match="boundary.*'sex' is 'M'"):
        pm.mle(frame, "ill", study * "sex", family="binomial")
    with pytest.warns(pm.FragileEstimateWarning, match="specificity of 1\\. "):
        pm.mle(women_only(3000, specificity=1), "ill", [study, "sex"], family="binomial")


def test_an_interaction_with_a_level_that_may_lack_the_exposure():
    """Among men, a specificity that is a little too high leaves a few apparently true cases."""
    frame = women_only(3000)
    specificity = 1.005 - frame.filter(sex="M")["told"].mean()
    with pytest.warns(pm.FragileEstimateWarning, match="the same in all of the rows where 'sex' is 'M'"):
        pm.mle(frame, "y", pm.AssumedAccuracy("told", sensitivity=0.8, specificity=specificity) * "sex")


def followed(rows, effect, rate, shape=1.0):
    rng = np.random.default_rng(0)
    x = rng.normal(size=rows)
    time = (rng.exponential(np.exp(-effect * x) / rate)) ** (1 / shape)
    return pl.DataFrame({"w": x + rng.normal(size=rows), "time": np.minimum(time, 1), "died": time < 1})


def test_person_time_is_doubted_only_if_its_rate_changes():
    model = {"predictors": pm.AssumedVariance("w", 1), "family": "poisson", "offset": pl.col("time").log()}
    row = pm.mle(followed(20_000, 1, 0.6), "died", **model).row(1, named=True)
    assert abs(row["estimate"] - 1) < 3 * row["std_error"] < 0.1
    with pytest.warns(pm.FragileEstimateWarning, match="constant rate.*family='cox'"):
        pm.mle(followed(20_000, 1, 0.6, shape=0.6), "died", **model)


def test_small_strata_are_refused_whatever_the_estimate():
    def fit(effect, size, variance=1):
        study, strata = pm.AssumedVariance("w", variance), pl.int_range(pl.len()) // size
        return pm.mle(followed(2000, effect, 0.5), SURVIVAL, study, family="cox", strata=strata)

    for effect in (0, 0.5):
        with pytest.raises(pm.MecorError, match="strata are too small"):
            fit(effect, 5)
    with pytest.warns(pm.FragileEstimateWarning, match=r"as much as 1\d% too small"):
        fit(0.5, 20)
    exact = fit(0.5, 5, variance=0)
    np.testing.assert_allclose(exact["estimate"], exact["naive_estimate"], atol=1e-7)


def test_a_validated_yes_or_no_is_warned_of():
    with pytest.warns(pm.FragileEstimateWarning, match="only two values.*debias"):
        pm.mle(DATA, **call("binomial", pm.Validation("told", pl.when(pl.col("x").is_not_null()).then("high"))))


def test_many_small_groups_stand_or_fail_alone():
    arguments = call("binomial", ACCURACY)
    with pytest.warns(pm.FailedFitWarning):
        grouped = pm.mle(DATA, **arguments, by="clinic").drop_nulls("estimate")
    assert 5 < grouped["clinic"].n_unique() < 25
    for clinic in grouped["clinic"].unique().sort()[:5]:
        same(grouped.filter(clinic=clinic), pm.mle(DATA.filter(clinic=clinic), **arguments), 1e-6)


@pytest.mark.filterwarnings("ignore::polars_mecor.NonRandomSubsetWarning")
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_cells_give_the_estimates_of_their_chances(family, monkeypatch):
    monkeypatch.setattr("polars_mecor.methods.mle.glm.TILE_ROWS", 150)  # The cells' rows are joined in several lots.
    frame = DATA.with_columns(cell=pl.int_range(pl.len()) % 7)
    frame = frame.with_columns(chance=pl.col("x").is_not_null().mean().over("cell"))
    within, given = (pm.Validation("s", "x", **each) for each in ({"within": "cell"}, {"probability": "chance"}))
    np.testing.assert_allclose(fitted(frame, family, [within, "z"]), fitted(frame, family, [given, "z"]), atol=1e-7)


def test_the_order_of_three_studies_with_their_own_subsets_changes_nothing():
    rng, n = np.random.default_rng(8), 1500
    x = rng.normal(size=(3, n)) + rng.normal(size=n)
    columns = {"y": x.sum(axis=0) + rng.normal(size=n), "weight": rng.uniform(1, 5, n)}
    for j, share in enumerate([0.3, 0.5, 0.7]):
        columns |= {f"w{j}": x[j] + rng.normal(size=n) / 2, f"x{j}": np.where(rng.random(n) < share, x[j], np.nan)}
    frame, studies = pl.DataFrame(columns, nan_to_null=True), [pm.Validation(f"w{j}", f"x{j}") for j in range(3)]
    first, second = (
        pm.mle(frame, "y", each, weights="weight").sort("term") for each in (studies, [*studies[1:], studies[0]])
    )
    same(first, second, 1e-6)
    assert (abs(first["estimate"] - pl.Series([0, 1, 1, 1])) < 3 * first["std_error"]).all()
