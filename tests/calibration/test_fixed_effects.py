"""Absorbed fixed effects, against dense fits with an indicator for each unit."""

import pickle

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_mecor as pm
from tests.helpers import same
from tests.simulation.absorbed import CALLS, coverage, panels


def panel(rows=600, validated=200, size=None, seed=0):
    rng = np.random.default_rng(seed)
    extra = {"weight": rng.uniform(0.5, 3, rows), "year": rng.integers(0, 4, rows)}
    return panels(rng, 1, size, rows, validated).with_columns(pl.Series(*each) for each in extra.items())


def dense(data, outcome, terms, weights=None):
    """Give the slopes of least squares with an indicator for each unit."""
    design = np.hstack([data.select(terms).to_numpy(), data["unit"].to_dummies().to_numpy()])
    root = np.sqrt(data[weights].to_numpy()) if weights else np.ones(len(data))
    return np.linalg.lstsq(design * root[:, None], data[outcome].to_numpy() * root)[0][: len(terms)]


def jackknife(data, estimate, cluster="unit"):
    deleted = np.array([estimate(data.filter(pl.col(cluster) != each)) for each in data[cluster].unique()])
    return deleted.std(axis=0) * np.sqrt(len(deleted) - 1)


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("name", ["debias, covariate", "debias, outcome", "debias, both"])
def test_with_every_row_validated_debias_is_the_dense_fit(name, weights):
    data = panel(240, 240)
    result = pm.debias(data, CALLS[name][1], weights=weights)
    assert_allclose(result["estimate"], dense(data, "y", ["x", "z"], weights), rtol=1e-9)
    assert_allclose(result["std_error"], jackknife(data, lambda rows: dense(rows, "y", ["x", "z"], weights)), rtol=0.05)


@pytest.mark.parametrize("weights", [None, "weight"])
def test_with_every_row_validated_regcal_is_the_dense_calibration(weights):
    def corrected(rows):
        naive, calibration = (dense(rows, outcome, ["w", "z"], weights) for outcome in ("y", "x"))
        return naive[0] / calibration[0], naive[1] - naive[0] / calibration[0] * calibration[1]

    data = panel(240, 240)
    result = pm.regcal(data, "y", [pm.Validation("w", "x"), "z"], strata="unit", weights=weights)
    assert result["term"].to_list() == ["x", "z"]
    assert_allclose(result["naive_estimate"], dense(data, "y", ["w", "z"], weights), rtol=1e-9)
    assert_allclose(result["estimate"], corrected(data), rtol=1e-9)
    assert_allclose(result["std_error"], jackknife(data, corrected), rtol=1e-6)


def test_an_assumed_variance_is_taken_from_the_variation_within_units():
    data = panel()
    within = data.select(pl.col("w", "y") - pl.col("w", "y").mean().over("unit"))
    expected = within["w"].dot(within["y"]) / (within["w"].dot(within["w"]) - 0.49 * (600 - data["unit"].n_unique()))
    assert pm.regcal(data, "y ~ AssumedVariance(w, 0.49) | unit")["estimate"].item() == pytest.approx(expected)


@pytest.mark.parametrize("name", CALLS)
def test_intervals_cover(name):
    held, mean = coverage(panels(np.random.default_rng(1), 100, None, rows=1000, validated=200), name)
    assert held >= 0.88 and mean == pytest.approx(0.5, abs=0.03)


def test_whole_units_may_be_validated():
    data = panels(np.random.default_rng(2), 1, 5, rows=100_000, validated=100_000)
    data = data.with_columns(pl.when(pl.col("unit") % 10 == 0).then("x"))
    assert pm.debias(data, CALLS["debias, covariate"][1])["estimate"][0] == pytest.approx(0.5, abs=0.025)


@pytest.mark.parametrize("name", CALLS)
def test_a_result_depends_on_no_units_level_nor_on_how_the_rows_arrive(name):
    (verb, formula), data = CALLS[name], panel()
    expected = verb(data, formula).drop("term")
    shuffled = data.sample(fraction=1, shuffle=True, seed=0).with_columns(pl.col("unit").cast(pl.String))
    parts = pm.Partitions([part.lazy() for part in shuffled.iter_slices(250)])
    grouped = verb(pl.concat([panel(seed=5).with_columns(run=pl.lit(1, pl.Int64)), data]), formula, by="run")
    for result in verb(parts, formula), grouped.filter(run=0).drop("run"):
        assert_allclose(result.drop("term"), expected, rtol=1e-6)


def test_other_clusters():
    data = panel(600, 600).with_columns(region=pl.col("unit") // 5)
    result = pm.debias(data, CALLS["debias, both"][1], cluster="region")
    assert_allclose(
        result["std_error"], jackknife(data, lambda rows: dense(rows, "y", ["x", "z"]), "region"), rtol=0.05
    )


def test_a_second_factor_needs_no_validated_row_in_each_level():
    data, formula = panel(3000, 400), "Validation(y_star, y_ref) ~ x_all + z | unit + year"
    with pytest.warns(pm.NonRandomSubsetWarning, match="unlike all the rows in 'year"):
        result = pm.debias(data.with_columns(pl.when(pl.col("year") < 3).then("y_ref")), formula)
    assert result["term"].to_list() == ["x_all", "z", "year[1]", "year[2]", "year[3]"]
    # Taking a year's labels away must not make it better known.
    assert result["std_error"][-1] > pm.debias(data, formula)["std_error"][-1]


def test_crossed_factors():
    data = panel(3000, 600, size=20)
    crossed = pm.regcal(data, "y", pm.Validation("w", "x"), strata=["unit", "year"])
    assert pm.regcal(data, "y ~ Validation(w, x) | unit^year").equals(crossed)


@pytest.mark.parametrize("method", ["standard", "debias"])
def test_a_term_that_is_constant_in_units_is_named_and_changes_no_other(method):
    data = panel(validated=600).with_columns(size=pl.len().over("unit"))
    with pytest.warns(pm.FailedFitWarning, match="absorb 'size'"):
        fit = pickle.loads(pickle.dumps(pm.fit(data, "y ~ Validation(w, x) + size | unit", method=method)))
    without = pm.fit(data, "y ~ Validation(w, x) | unit", method=method)
    assert fit.tidy()["estimate"].to_list() == [pytest.approx(without.tidy()["estimate"].item()), None]
    assert fit.glance()["df_residual"].item() == 600 - data["unit"].n_unique() - 1
    assert f"nothing of the slopes: {data.filter(size=1).height}." in " ".join(fit.summary().split())


def test_no_validated_pair_gives_a_wide_interval_and_a_warning():
    data = panel(4000, 4000, size=2)
    paired, apart = (
        data.with_columns(pl.when(chosen).then("x"))
        for chosen in (pl.col("unit") % 10 == 0, pl.int_range(pl.len()) % 10 == 0)
    )
    with pytest.warns(pm.FragileEstimateWarning, match="in pairs"):
        wide = pm.debias(apart, CALLS["debias, covariate"][1])
    assert wide["std_error"][0] > 2 * pm.debias(paired, CALLS["debias, covariate"][1])["std_error"][0]


def test_labels_with_no_validated_yes_are_not_certain():
    data = panel(4000, 100).with_columns(flag=pl.col("y") > 4, label=pl.col("y_ref") > 99)
    row = pm.debias(data, "Validation(flag, label) ~ z | unit").row(0, named=True)
    assert row["estimate"] == 0 and row["conf_high"] > 0.02


@pytest.mark.parametrize(
    ("verb", "formula", "message"),
    [
        (pm.mle, "y ~ Validation(w, x) | unit", "can't absorb fixed effects.*Use debias or regcal"),
        (pm.simex, "y ~ AssumedVariance(w, 0.49) | unit", "can't absorb fixed effects"),
        (pm.regcal, "y ~ Validation(w, x) * z | unit", "no error-prone interaction.*Use debias"),
        (pm.regcal, "y ~ AssumedModel(w, c(0, 0.7)) | unit", "calibration within the strata"),
        (pm.regcal, "y ~ Validation(I(unit), x) | unit", "never varies within a stratum"),
        (pm.debias, "y ~ Validation(w, I(unit * (x > -99))) | unit", "no variation within strata"),
        (pm.debias, "y ~ Validation(w, x) + (1 | unit)", "After a . come the fixed effects"),
    ],
)
def test_refusals(verb, formula, message):
    with pytest.raises(pm.MecorError, match=message):
        verb(panel(validated=600), formula)


def test_units_may_be_validated_with_unequal_chances():
    """The error that is common to a unit is large only in the units that are seldom validated."""
    rng, data = np.random.default_rng(3), panels(np.random.default_rng(2), 1, 4, rows=200_000, validated=200_000)
    unit = data["unit"].to_numpy()
    chance = np.where(unit % 2, 0.3, 0.05)
    x = data["x"].to_numpy() + (unit % 2 == 0) * 2 * rng.normal(size=len(unit))[unit]
    data = data.with_columns(p=chance, x=np.where(rng.random(len(unit))[unit] < chance, x, np.nan))
    result = pm.debias(data, "y ~ Validation(w, x, probability=p) + z | unit")
    assert result["estimate"][0] == pytest.approx(0.5, abs=0.02)


def test_a_year_with_no_labels_is_covered_in_any_order_of_rows():
    late = pl.col("year") == 3
    data = panel(4000, 600).with_columns(pl.when(~late).then("y_ref"), pl.col("y_star") + 0.8 * 2 * late)
    formula = "Validation(y_star, y_ref) ~ x_all + z | unit + year"
    with pytest.warns(pm.NonRandomSubsetWarning, match="unlike all the rows in 'year"):
        result, backward = pm.debias(data, formula), pm.debias(data.reverse(), formula)
    assert result["conf_low"][-1] < 2 < result["conf_high"][-1]
    assert_allclose(backward.drop("term"), result.drop("term"), rtol=1e-6, atol=1e-12)


def test_what_would_mislead_is_refused():
    data = panel()
    with pytest.raises(pm.MecorError, match="give cluster= too"):
        pm.debias(data, "y ~ Validation(w, x) | unit", survey_strata="year")
    with pytest.raises(pm.MecorError, match="no calibrated values"):
        pm.fit(data, "y ~ Validation(w, x) | unit", method="standard").augment(data)


def test_a_true_value_that_never_varies_within_units():
    data = panels(np.random.default_rng(0), 30, 5)
    deviation = pl.col("x_all") - pl.col("x_all").mean().over("run", "unit")
    with pytest.warns(pm.MecorWarning):
        fit = pm.fit(
            data.with_columns(pl.col("x") - deviation), "y ~ Validation(w, x) | unit", method="debias", by="run"
        )
    said = fit.warnings().filter(pl.col("message").str.contains("(varies|no variation) within strata"))
    assert said["run"].n_unique() == 30 and "WeakCalibrationWarning" in said["category"]


def test_each_group_is_calibrated_in_the_way_that_suits_its_repeats():
    rng = np.random.default_rng(0)
    x, first, second, noise, lot = rng.normal(size=(5, 4000))
    data = pl.DataFrame({"unit": np.arange(4000) // 4, "y": x / 2 + noise, "w": x + first / 2, "w2": x + second / 2})
    data = data.with_columns(retested=pl.col("unit") < 500)
    data = data.with_columns(pl.when(pl.when("retested").then("w").otherwise(pl.Series(lot)) > 0.5).then("w2"))
    model = "y ~ Replicates(c(w, w2)) | unit"
    apart = pl.concat(pm.regcal(data.filter(retested=each), model) for each in (False, True))
    same(pm.regcal(data, model, by="retested"), apart)
