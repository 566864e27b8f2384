"""The error that fixed effects and many indicators leave, against dense algebra and known slopes."""

import tracemalloc
import warnings

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_mecor as pm
from tests.simulation import panels
from tests.simulation.panels import SLOPE


def rng():
    return np.random.default_rng(0)


def residuals(data, factors, weights):
    """Give each row's weight, its residuals of w and y on z and the factors' indicators, and its leverage on those."""
    weight = data[weights].to_numpy() if weights else np.ones(len(data))
    design = np.hstack([data.select("z").to_numpy(), data.select(factors).to_dummies().to_numpy()])
    hat = design @ np.linalg.pinv(design * weight[:, None] ** 0.5) * weight**0.5
    w, y = (data[name].to_numpy() - hat @ data[name].to_numpy() for name in "wy")
    return weight, w, y, hat.diagonal()


def uneven():
    data, generator = panels.uneven(rng(), 1, copies=30), np.random.default_rng(1)
    return data.with_columns(z=generator.normal(size=len(data)), site=generator.integers(0, 15, len(data)))


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("effects", ["+ C(site) | unit", "+ C(site) + C(unit)"])
def test_each_rows_variance_counts_for_what_is_left_of_it(effects, weights):
    data = uneven()
    weight, w, y, leverage = residuals(data, ["unit", "site"], weights)
    expected = (weight * w) @ y / (weight @ (w**2 - (1 - leverage) * data["v"].to_numpy()))
    for verb in pm.regcal, *([] if "|" in effects else [pm.simex]):
        result = verb(data, f"y ~ AssumedVariance(w, v) + z {effects}", weights=weights)
        assert result.filter(term="w")["estimate"].item() == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::polars_mecor.AssumptionWarning")
def test_many_levels_take_their_degrees_of_freedom_from_replicates_too():
    data = panels.frame(rng(), 1, 240, 3, z=np.arange(240) % 7)
    variance = ((data["w"] - data["w2"]) ** 2).mean() / 2
    _, w, y, leverage = residuals(data.with_columns(w=pl.mean_horizontal("w", "w2")), ["unit"], None)
    expected = w @ y / (w @ w - (1 - leverage).sum() * variance / 2)
    for method in "blup", "simex":
        result = pm.fit(data, "y ~ Replicates(c(w, w2)) + z + C(unit)", method=method).tidy()
        assert result["estimate"][1] == pytest.approx(expected)


def test_replicates_give_the_errors_variance_within_units():
    data = uneven()
    _, w, y, leverage = residuals(data, ["unit"], None)
    difference = (data["w"] - data["w2"]).to_numpy()
    seen = np.isfinite(difference)
    variance = np.cov(w[seen], difference[seen])[0, 1] / (1 - leverage[seen]).mean()
    result = pm.regcal(data, "y ~ Replicates(c(w, w2)) + z | unit")
    assert result["estimate"][0] == pytest.approx(w @ y / (w @ w - (1 - leverage).sum() * variance))


@pytest.mark.parametrize("name", panels.DESIGNS)
def test_intervals_cover_and_estimates_are_centred(name):
    held, mean = panels.coverage(name, 40, rng())
    assert held >= 0.85 and mean == pytest.approx(SLOPE, abs=0.03)


@pytest.mark.filterwarnings("ignore::polars_mecor.MecorWarning")
@pytest.mark.parametrize("name", panels.DESIGNS)
def test_a_result_does_not_depend_on_how_the_rows_arrive(name):
    both = panels.DESIGNS[name].draw(rng(), 2)
    data, columns = both.filter(run=1), ["estimate", "std_error"]
    shuffled = data.sample(fraction=1, shuffle=True, seed=0)
    parts = pm.Partitions([part.lazy() for part in shuffled.iter_slices(len(data) // 2)])
    for result in panels.fit(parts, name), panels.fit(both, name, by="run").filter(run=1):
        assert_allclose(result.select(columns), panels.fit(data, name).select(columns), rtol=1e-6)


def test_clusters_inside_units_give_the_standard_error_of_units():
    data = panels.siblings(rng(), 1, rows=4000).with_row_index()
    formula = "y ~ AssumedVariance(w, 0.25) | unit"
    assert_allclose(pm.regcal(data, formula, cluster="index")["std_error"], pm.regcal(data, formula)["std_error"], 0.01)


def test_a_bootstrap_of_clusters_that_cut_units_is_refused():
    with pytest.raises(pm.MecorError, match="cut across the fixed effects"):
        panels.fit(panels.siblings(rng(), 1), "clusters cut units, Validation", inference="bootstrap")


def test_a_shared_reading_is_noticed_and_coarse_readings_are_not():
    formula = "y ~ AssumedVariance(w, 0.25) | unit"
    for digits in 1, 9:
        with pytest.warns(pm.AssumptionWarning, match="share one reading"):
            pm.regcal(panels.counties(rng(), 1).with_columns(pl.col("w").round(digits)), formula)
    data = panels.frame(rng(), 1, 3000, 6)
    with warnings.catch_warnings(action="error"):
        panels.fit(panels.counties(rng(), 1), "one reading for many rows")
        for reading in pl.col("w").round(), pl.col("w").round(1), pl.col("w").clip(-1):
            pm.regcal(data.with_columns(reading), formula)


@pytest.mark.parametrize("verb", [pm.regcal, pm.simex])
def test_a_reading_that_is_shared_within_many_levels_is_noticed(verb):
    formula, own = "y ~ AssumedVariance(w, 0.25) + C(unit)", panels.frame(rng(), 1, 300, 10)
    both = pl.concat([panels.counties(rng(), 1, units=30).select(own.columns), own.with_columns(run=pl.col("run") + 1)])
    with pytest.warns(pm.AssumptionWarning, match=r"level of 'unit' have the same 'w' for run=0\."):
        verb(both, formula, by="run")
    with warnings.catch_warnings(action="error"):
        verb(own.with_columns(pl.col("w").round(1)), formula)


def test_two_more_readings_in_the_larger_units_are_not_taken_for_a_retest():
    """Those units vary more, and a mean of two readings is narrower than the first, as after a retest."""
    generator, unit = rng(), np.repeat(np.arange(12_000), np.tile([2, 2, 8], 4000))
    large = unit % 3 == 2
    data = panels.frame(
        generator, 1, len(unit), unit, change=generator.normal(size=len(unit)) * (0.6 + large), seen=large
    )
    data = data.with_columns(w3=pl.col("x") + 0.5 * pl.Series(generator.normal(size=len(unit))))
    two, three = (pm.regcal(data, f"y ~ Replicates(c({each})) | unit") for each in ("w, w2", "w, w2, w3"))
    assert three["estimate"].item() == pytest.approx(two["estimate"].item(), abs=0.003)


@pytest.mark.filterwarnings("ignore::polars_mecor.NonRandomSubsetWarning")
@pytest.mark.parametrize("study", ["Validation(w, x)", "Calibration(w, c(w2, w3))"])
def test_a_systematic_error_seen_in_one_wave(study):
    data = panels.biased_in_one_wave(rng(), 10).with_columns(unit=pl.struct("run", "unit").rank("dense"))
    z = pl.Series(np.random.default_rng(1).normal(size=len(data)))
    data = data.with_columns(z=z, w=pl.col("w") + 0.3 * z, y=pl.col("y") + 0.2 * z)
    result = pm.regcal(data, f"y ~ {study} + z | unit")
    assert (abs(result["estimate"].to_numpy() - [SLOPE, 0.2]) < 3 * result["std_error"].to_numpy()).all()
    assert result["std_error"].max() < 0.02


def test_rows_that_were_validated_together_are_noticed():
    data = panels.documents(rng(), 1, outlets=400)
    with pytest.warns(pm.NonRandomSubsetWarning, match="drawn whole as cluster="):
        pm.debias(data, "y ~ Validation(w, x) | unit")
    with warnings.catch_warnings(action="error"):
        panels.fit(data, "whole documents checked, debias")


def test_rows_that_change_after_their_means_were_found_are_an_error():
    versions, passes = [panels.frame(np.random.default_rng(seed), 1, 400, 4) for seed in (0, 1)], []

    def rewritten(_):
        passes.append(None)
        return versions[len(passes) > last]

    last = np.inf
    parts = pm.Partitions([versions[0].lazy().map_batches(rewritten, projection_pushdown=False)])
    pm.debias(parts, "y ~ Validation(w, x) | unit")
    for last in range(2, len(passes)):  # noqa: B007
        passes.clear()
        with pytest.raises(pm.MecorError, match="changed between two passes"):
            pm.debias(parts, "y ~ Validation(w, x) | unit")


@pytest.mark.filterwarnings("ignore::polars_mecor.MecorWarning")
def test_an_interactions_memory_grows_with_its_terms_and_not_their_square():
    data = panels.frame(rng(), 1, 3000, 100)
    tracemalloc.start()
    try:
        pm.regcal(data, "y ~ Validation(w, x) * C(unit)")
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore::polars_mecor.MecorWarning")
def test_simex_of_counts_is_not_overcorrected_by_many_small_levels():
    """Each level's three rows keep two thirds of their error. With a small effect, the slope is nearly regcal's."""
    generator, row = rng(), np.arange(900)
    x = generator.normal(size=900)
    columns = {"w": x + 0.7 * generator.normal(size=900), "y": generator.poisson(np.exp(3 + 0.1 * x))}
    data = pl.DataFrame(columns | {"run": row // 90, "unit": row // 3 % 30})
    call = data, "y ~ AssumedVariance(w, 0.49) + C(unit)"
    simex = pm.simex(*call, family="poisson", by="run", n_sim=10, seed=0).filter(term="w")
    calibrated = pm.regcal(*call, family="poisson", by="run").filter(term="w")
    assert (simex["estimate"] / calibrated["estimate"]).median() == pytest.approx(1, abs=0.05)
