"""Calibrated values that are all too high or too low."""

import re

import numpy as np
import polars as pl
import pytest

import polars_mecor as pm


def people(mean=0.0, drift=0.0, seed=0, n=20_000):
    rng = np.random.default_rng(seed)
    z = rng.normal(mean, size=n)
    x = 0.5 * z + rng.normal(mean, size=n)
    w, a, b = x + 0.7 * rng.normal(size=(3, n))
    return pl.DataFrame({"z": z, "x": x, "w": w, "a": a, "b": b + drift, "y": x + 0.2 * x**2 + rng.normal(size=n)})


STUDIES = ["External(w, x, other)", "Replicates(c(w, b))", "Calibration(w, c(a, b))"]


def fit(terms, shift):
    context = {"other": people(mean=shift, seed=1)}
    return pm.fit(people(drift=shift), f"y ~ {terms} + z", method="regcal", context=context)


@pytest.mark.parametrize("study", STUDIES)
@pytest.mark.parametrize("terms", ["poly({}, 2)", "{} * z"])
def test_a_curve_or_an_interaction_warns_only_of_a_real_shift(study, terms):
    fit(terms.format(study), 0.0)
    with pytest.warns(pm.AssumptionWarning, match="This shifts the (curve|coefficient)"):
        fit(terms.format(study), 0.5)


@pytest.mark.parametrize("study", STUDIES)
def test_a_straight_slope_warns_only_when_it_is_used_to_predict(study):
    sound, shifted = fit(study, 0.0), fit(study, 0.5)
    rows = pl.DataFrame({sound.tidy()["term"][1]: [1.0], "z": [0.0]})
    sound.predict(rows)
    with pytest.warns(pm.AssumptionWarning, match="shifts every prediction"):
        shifted.predict(rows)
    shifted.contrast({"z": 1})
    with pytest.warns(pm.AssumptionWarning, match="shifts every prediction"):
        shifted.contrast({"Intercept": 1, "z": 1})


def test_the_advice_for_an_external_sample_mends_the_curve():
    with pytest.warns(pm.AssumptionWarning) as caught:
        fit("poly(External(w, x, other), 2)", 0.5)
    difference = float(re.search(r"add (\S+) to both", str(caught[0].message))[1])
    other = people(mean=0.5, seed=1).with_columns(pl.col("w", "x") + difference)
    mended = pm.fit(people(), "y ~ poly(External(w, x, other), 2) + z", context={"other": other})
    assert mended.curve([-1, 1], reference=0)["estimate"].to_list() == pytest.approx([-0.8, 1.2], abs=0.04)
