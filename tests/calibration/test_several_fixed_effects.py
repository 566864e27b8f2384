"""Several fixed effects: their order, and the levels that are redundant."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_mecor as pm
from tests.calibration.test_leverage import residuals
from tests.simulation import panels


def workers(rows=1200):
    """Workers move between firms only within their region."""
    rng = np.random.default_rng(0)
    data = panels.frame(rng, 1, rows, 6, seen=rng.random(rows) < 0.5, z=rng.normal(size=rows))
    region = pl.col("unit") % 3
    return data.with_columns(region=region, firm=region * 4 + rng.integers(0, 4, rows), year=np.arange(rows) % 6)


@pytest.mark.parametrize("verb", [pm.regcal, pm.debias])
@pytest.mark.parametrize("other", ["firm", "region^year", "region"])
def test_the_order_does_not_matter(verb, other):
    data = workers()
    first, second = (verb(data, f"y ~ Validation(w, x) | {each}") for each in (f"unit + {other}", f"{other} + unit"))
    assert first["term"].equals(second["term"])
    assert_allclose(first.select("estimate", "std_error"), second.select("estimate", "std_error"))


def test_a_factor_with_too_many_levels_for_indicators_may_come_last():
    result = pm.regcal(workers(60_000).lazy(), "y ~ Validation(w, x) | year + unit")
    assert result.height == 6 and result["estimate"][0] == pytest.approx(panels.SLOPE, abs=0.02)


def test_a_first_factor_with_enough_levels_still_gives_the_clusters():
    data, formula = panels.siblings(np.random.default_rng(0), 1), "y ~ AssumedVariance(w, 0.25) | "
    expected = pm.regcal(data, formula + "unit + school", cluster="school")
    assert_allclose(pm.regcal(data, formula + "school + unit")["std_error"], expected["std_error"])


def test_redundant_levels_are_dropped_and_take_no_degrees_of_freedom():
    data = workers()
    _, w, y, leverage = residuals(data, ["unit", "firm"], None)
    result = pm.regcal(data, "y ~ AssumedVariance(w, 0.25) + z | unit + firm + region")
    assert result["estimate"][0] == pytest.approx(w @ y / (w @ w - 0.25 * (1 - leverage).sum()))
    assert result.height == 2 + 3 * 3


def test_a_predictor_that_the_fixed_effects_make_up_is_not_given_their_effect():
    with pytest.raises(pm.MecorError, match="collinear"):
        pm.regcal(workers(), "y ~ Validation(w, x) + factor(year > 2) | unit + year")
