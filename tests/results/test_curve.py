"""`Fit.curve`, its chart, and the test of straightness."""

import numpy as np
import polars as pl
import pytest

import polars_mecor as pm
from polars_mecor.frames.source import fetch
from tests.helpers import CALLS, PEOPLE, VALIDATION, ignoring, people, same

CURVED = "ill ~ ns(Validation(s, x), df=3) + z"
FIT = pm.fit(PEOPLE, CURVED, method="standard", family="binomial", exponentiate=True)


def test_by_default_it_spans_the_middle_of_the_calibrated_values():
    found, calibrated = FIT.curve(), FIT.augment(PEOPLE)["x_calibrated"].to_numpy()
    assert found.columns == ["term", "value", "reference", *FIT.tidy().columns[1:]]
    ends = found["value"][0], found["reference"][0], found["value"][-1]
    np.testing.assert_allclose(ends, np.quantile(calibrated, [0.025, 0.5, 0.975]))
    at_reference = found.filter(pl.col("value") == pl.col("reference"))
    assert at_reference.select("estimate", "conf_low", "conf_high", "p_value").rows() == [(1, 1, 1, None)]


def test_many_rows_give_nearly_the_same_span():
    data = people(50_000)
    found = pm.fit(data, "y", [pm.Validation("s", "x"), "z", "arm"], method="debias").curve()
    ends = found["value"][0], found["reference"][0], found["value"][-1]
    np.testing.assert_allclose(ends, np.quantile(data["x"].drop_nulls(), [0.025, 0.5, 0.975]), atol=0.005)


@pytest.mark.parametrize("name", ["validation", "blup", "cox", "debias", "logistic mle", "simex", "external"])
@pytest.mark.parametrize("inference", ["sandwich", "bootstrap"])
def test_a_straight_term_is_a_contrast(name, inference):
    fit = pm.fit(PEOPLE, **CALLS[name], inference=inference, n_boot=20 if inference == "bootstrap" else None, seed=0)
    found = fit.curve([1.5], reference=-0.5)
    name = found["term"][0]
    same(found, fit.contrast({name: {name: 2}}))
    assert -3 < fit.curve()["value"][0] < -1 < 1 < fit.curve()["value"][-1] < 3


def test_each_point_of_a_grid_has_its_curve():
    fit = pm.fit(PEOPLE, "y", [pm.AssumedVariance("w", [0.1, 0.4]), "z"], method="standard")
    np.testing.assert_allclose(fit.curve(1, reference=0)["estimate"], fit.tidy().filter(term="w")["estimate"])


def test_it_warns_of_the_groups_whose_data_stop_short():
    data = PEOPLE.with_columns(pl.col("s", "x") + 3 * (pl.col("half") == "b"))
    fit = pm.fit(data, "y", [VALIDATION, "z"], method="standard", by="half")
    with pytest.warns(pm.FragileEstimateWarning, match="only from .* for half='a'. Beyond"):
        fit.curve([4], reference=2)


def test_a_single_pass_leaves_no_default(monkeypatch):
    monkeypatch.setattr(fetch, "BUDGET", 100)
    fit = pm.fit(PEOPLE.lazy(), "y", [VALIDATION, "z"], method="standard", inference="delta")
    with pytest.raises(pm.MecorError, match="Give both"):
        fit.curve()
    assert fit.curve(np.array([0, 1]), reference=0)["estimate"].to_list() == [0, fit.tidy()["estimate"][1]]


@pytest.mark.parametrize(
    ("name", "arguments", "words"),
    [
        ("outcome", {}, "has none"),
        ("accuracy", {}, "has none"),
        ("two blup", {}, "several: 'w' and 'v'|several: 'w', 'v'"),
        ("interaction", {}, "no one curve"),
        ("validation", {"values": []}, "finite numbers"),
        ("validation", {"values": [1, None]}, "finite numbers"),
        ("validation", {"values": "high"}, "finite numbers"),
        ("validation", {"reference": [0]}, "one finite number"),
    ],
)
def test_refusals(name, arguments, words):
    with ignoring(pm.MecorWarning), pytest.raises(pm.MecorError, match=words):
        pm.fit(PEOPLE, **CALLS[name]).curve(**arguments)


def test_with_one_bend_the_test_of_straightness_is_that_of_its_coefficient():
    fit = pm.fit(PEOPLE, "y ~ poly(Validation(s, x), 2) + z", method="standard")
    p_value = fit.diagnostics()["straightness_p_value"][0]
    assert p_value == pytest.approx(fit.tidy().filter(term="poly(x)[2]")["p_value"][0])
    assert f"Test of straightness for x: p = {p_value:.3f}" in fit.summary()
    assert pm.fit(PEOPLE, "y", VALIDATION, method="standard").diagnostics()["straightness_p_value"][0] is None


def test_with_two_bends_it_is_walds():
    bends = FIT.vcov()["term"].is_in(["ns(x)[2]", "ns(x)[3]"])
    value, covariance = np.log(FIT.tidy().filter(bends)["estimate"]), FIT.vcov().filter(bends)[:, 3:5].to_numpy()
    chi_square = value.to_numpy() @ np.linalg.solve(covariance, value)
    assert FIT.diagnostics()["straightness_p_value"][0] == pytest.approx(np.exp(-chi_square / 2), abs=0.005)


def test_the_chart_has_both_curves_a_band_and_the_line_of_no_effect(tmp_path):
    chart = FIT.plot(reference=0).to_dict()
    assert [layer["mark"]["type"] for layer in chart["layer"]] == ["area", "rule", "line", "text"]
    assert chart["layer"][1]["encoding"]["y"]["datum"] == 1
    points = pl.DataFrame(next(iter(chart["datasets"].values())))
    np.testing.assert_allclose(points["conf_high"], FIT.curve(reference=0)["conf_high"])
    pm.fit(PEOPLE, "y", VALIDATION, method="standard", by="half").plot("curve").save(tmp_path / "curve.svg")
    drawn = (tmp_path / "curve.svg").read_text(encoding="utf-8")
    assert all(words in drawn for words in ("half = b", "Naive", "Difference in y"))


@pytest.mark.parametrize("how", ["probability=chance", "within=high"])
def test_the_default_span_of_debias_undoes_the_chances_of_the_subset(how):
    data = people(20_000).drop_nulls("x").with_columns(high=pl.col("s") > 1.5)
    data = data.with_columns(chance=pl.when("high").then(0.8).otherwise(0.1), x_all="x")
    data = data.with_columns(x=pl.when(pl.col("chance") > np.random.default_rng(1).random(data.height)).then("x"))
    found = pm.fit(data, f"y ~ Validation(s, x, {how})", method="debias").curve()
    assert data["x"].median() > 0.5 and found["reference"][0] == pytest.approx(data["x_all"].median(), abs=0.1)


def test_each_group_is_drawn_only_where_it_has_data():
    data = PEOPLE.with_columns(pl.col("s", "x") + 20 * (pl.col("half") == "b"))
    with pytest.warns(pm.FragileEstimateWarning):
        chart = pm.fit(data, "y", VALIDATION, method="standard", by="half").plot("curve").to_dict()
    points = pl.DataFrame(next(iter(chart["datasets"].values())))
    assert points.filter(group="half = a")["value"].max() < 10 < points.filter(group="half = b")["value"].min()
