"""An accuracy that was itself estimated: `AssumedAccuracy` with `n_yes=` and `n_no=`."""

import re

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import polars_mecor as pm

rng = np.random.default_rng(0)
z = rng.normal(size=1500)
x = rng.random(1500) < expit(0.5 * z)
DATA = pl.DataFrame(
    {
        "z": z,
        "x": x,
        "w": rng.random(1500) < np.where(x, 0.9, 0.1),
        "y": 1.0 * (rng.random(1500) < expit(x + 0.5 * z - 0.5)),
        "time": rng.exponential(np.exp(-0.7 * x)).round(2) + 0.01,
        "weight": rng.uniform(0.5, 2, 1500),
        "site": np.arange(1500) % 30,
        "half": np.arange(1500) % 2,
    }
)
COUNTS = {"n_yes": 60, "n_no": 80}


def fit(model, sensitivity=0.9, specificity=0.88, n_yes=None, n_no=None, data=DATA, **options):
    study = pm.AssumedAccuracy("w", sensitivity=sensitivity, specificity=specificity, n_yes=n_yes, n_no=n_no)
    if model == "outcome":
        return pm.mle(data, study, "z", family="binomial", **options)
    return pm.mle(data, pm.Survival("time", "y") if model == "cox" else "y", study * "z", family=model, **options)


def variance(share, n):
    share = (n * share + 2) / (n + 4)
    return max(share * (1 - share) / n, (np.log(40) / 1.959964 / n) ** 2)


@pytest.mark.parametrize(
    ("model", "sensitivity", "specificity", "options"),
    [
        ("gaussian", 0.9, 0.88, {"weights": "weight", "cluster": "site"}),
        ("poisson", 0.9, 0.88, {"inference": "delta"}),
        ("binomial", 0.9, 0.88, {"by": "half"}),
        ("binomial", 1.0, 1.0, {}),
        ("cox", 0.9, 0.88, {"weights": "weight"}),
        ("outcome", 0.9, 0.88, {}),
        ("outcome", 1.0, 1.0, {"inference": "delta"}),
    ],
)
def test_the_added_variance_matches_refits_at_nearby_accuracies(model, sensitivity, specificity, options):
    step = 1e-4
    grid = fit(model, [sensitivity, sensitivity - step], [specificity, specificity - step], **options)
    exact, lower_sp, lower_se, _ = grid.partition_by("sensitivity", "specificity")
    added = sum(
        ((exact["estimate"] - lower["estimate"]) / step) ** 2 * variance(share, n)
        for lower, share, n in [(lower_se, sensitivity, 60), (lower_sp, specificity, 80)]
    )
    counted = fit(model, sensitivity, specificity, **COUNTS, **options)
    assert_allclose(counted["estimate"], exact["estimate"], rtol=1e-6)
    assert_allclose(counted["std_error"] ** 2 - exact["std_error"] ** 2, added, rtol=0.01, atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"inference": "bootstrap", "n_boot": 20, "seed": 1}])
def test_a_grid_of_lazy_groups_matches_a_lone_fit(options):
    grid = fit("gaussian", [0.95, 0.9], n_no=200, data=DATA.lazy(), by="half", **options).lazy().collect()
    alone = fit("gaussian", n_no=200, by="half", **options)
    assert_allclose(grid.filter(sensitivity=0.9)["std_error"], alone["std_error"], rtol=1e-6)


def test_the_bootstrap_draws_the_accuracy():
    counts = {"n_yes": 150, "n_no": 150}
    drawn = fit("gaussian", **counts, inference="bootstrap", n_boot=200, seed=1)
    assert_allclose(drawn["std_error"], fit("gaussian", **counts)["std_error"], rtol=0.2)
    perfect = [fit("outcome", 1, 1, n, n, inference="bootstrap", n_boot=30, seed=1)["std_error"][0] for n in (None, 20)]
    assert perfect[1] > 1.2 * perfect[0]


@pytest.mark.parametrize(
    ("counts", "words"),
    [
        ("", "The accuracy is taken as exact"),
        (", n_no=80", "sensitivity is taken as exact, and the specificity was estimated from 80 true noes"),
    ],
)
def test_a_formula_has_a_summary_and_contrasts(counts, words):
    fitted = pm.fit(DATA, f"y ~ AssumedAccuracy(w, sensitivity=0.9, specificity=0.88{counts}) * z", method="mle")
    assert words in fitted.summary()
    expected = fit("gaussian", n_no=80 if counts else None)
    assert_allclose(fitted.contrast({"w": 2})["std_error"], 2 * expected["std_error"][1])
    limits = ["conf_low", "conf_high"]
    assert_allclose(fitted.contrast({"w": -2}).select(limits), -2 * expected[1].select(limits[::-1]).to_numpy())
    assert fitted.predict(DATA.select("w", "z").head(3)).height == 3


def test_the_advice_on_an_external_yes_or_no_can_be_followed():
    external = pl.concat([DATA.filter("x").head(300), DATA.filter(~pl.col("x")).head(40)])
    with pytest.warns(pm.AssumptionWarning, match="n_yes=300, n_no=40") as caught:
        pm.regcal(DATA, "y", pm.External("w", "x", external))
    advice = re.search(r"AssumedAccuracy\(.*?\)", " ".join(str(each.message) for each in caught)).group()
    assert pm.mle(DATA, "y", eval(advice, vars(pm)))["std_error"].is_finite().all()


@pytest.mark.parametrize("count", [0, -3, 2.5, True, "n", [50], float("nan"), float("inf")])
def test_a_count_must_be_a_positive_whole_number(count):
    with pytest.raises(pm.MecorError, match="whole number above 0"):
        pm.AssumedAccuracy("w", sensitivity=0.9, specificity=0.9, n_yes=count)


def test_counts_are_refused_with_an_accuracy_for_each_row():
    with pytest.raises(pm.MecorError, match="one accuracy for all rows"):
        pm.AssumedAccuracy("w", sensitivity=pl.col("se"), specificity=0.9, n_no=50)


def test_an_uncommon_exposure_has_the_upper_limit_of_a_refit_at_the_least_specificity():
    rng = np.random.default_rng(0)
    x = rng.random(20_000) < 0.05
    data = pl.DataFrame({"y": x + 0.3 * rng.normal(size=20_000), "w": rng.random(20_000) < np.where(x, 0.85, 0.1)})

    def slope(specificity, **count):
        return pm.mle(data, "y", pm.AssumedAccuracy("w", sensitivity=0.85, specificity=specificity, **count))[1]

    least = 0.94 - 1.96 * variance(0.94, 100) ** 0.5
    assert_allclose(slope(0.94, n_no=100)["conf_high"], slope(least)["estimate"], rtol=0.05)
    with pytest.warns(pm.WeakCalibrationWarning, match="limits are infinite"):
        assert slope(0.9, n_no=100)["conf_high"].item() == np.inf
