import io
import json
from decimal import Decimal

import numpy as np
import polars as pl
import pytest

import polars_mecor as pm
from tests.helpers import CALLS, OTHERS, PEOPLE, VALIDATION, arrays, ignoring, least_squares

GRID = [pm.AssumedVariance("w", [0, 0.2, 0.4, 9]), "z"]
SCENARIOS = pm.AssumedModel("w", pl.DataFrame({"Intercept": 0.0, "w": [0.6, 0.8]}))
DRAWN = {"inference": "bootstrap", "n_boot": 100, "seed": 0}


def rows(chart):
    return pl.DataFrame(next(iter(chart.to_dict()["datasets"].values())))


def svg(chart):
    out = io.StringIO()
    chart.save(out, format="svg")
    return out.getvalue()


@pytest.mark.parametrize(
    ("arguments", "kind", "label"),
    [
        (CALLS["validation"], None, "site[north]"),
        (CALLS["cox"] | {"by": "half", "exponentiate": True}, None, "half = b"),
        ({"outcome": "y", "predictors": GRID, "by": "half"}, None, "Assumed variance"),
        ({"outcome": "y", "predictors": SCENARIOS}, None, "Scenario"),
        (CALLS["two simex"], None, "more error"),
        (CALLS["outcome"] | DRAWN | {"by": "half"}, "bootstrap", "Bootstrap draws"),
    ],
)
def test_charts_render(arguments, kind, label):
    with ignoring(pm.FailedFitWarning):
        assert label in svg(pm.fit(PEOPLE, **arguments).plot(kind))


@pytest.mark.parametrize(
    "name", ["validation method", "replicates", "two blup", "calibration", "external", "differential"]
)
def test_calibration_charts_render(name):
    assert "Residual" in svg(pm.fit(PEOPLE, **CALLS[name]).plot(data=OTHERS if name == "external" else PEOPLE.lazy()))


def test_charts_hold_the_fits_figures():
    fit = pm.fit(PEOPLE, **CALLS["validation method"], **DRAWN)
    shown = rows(fit.plot(terms="x")).select("fit", "estimate", "conf_low").rows()
    assert shown == [
        ("naive", *fit.naive().select("estimate", "conf_low").row(1)),
        ("corrected", *fit.tidy().select("estimate", "conf_low").row(1)),
    ]
    assert rows(fit.plot("bootstrap"))["draws"].sum() == 100
    x, s, z = arrays(PEOPLE.drop_nulls("x"), "x s z")
    np.testing.assert_allclose(
        rows(fit.plot(data=PEOPLE))["residual"], x - least_squares(x, s, z)[0] @ [np.ones(len(x)), s, z], atol=1e-10
    )


def test_names_are_only_data():
    name = "a.b[0]' + <b>"
    frame = PEOPLE.with_columns(half=pl.col("half") + name).rename({"x": name, "half": name + "2"})
    chart = pm.fit(frame, "y", pm.Validation("s", name), by=name + "2").plot()
    assert "a.b[0]" not in json.dumps({key: value for key, value in chart.to_dict().items() if key != "datasets"})
    assert "&lt;b&gt;" in svg(chart) and "<b>" not in svg(chart)


@pytest.mark.parametrize("name", ["SBP\n(mmHg)", "a.b[0]", 'it\'s "so"', "C:\\users\\", "^.*$", "a:b\u2028"])
def test_charts_take_any_label(name):
    frame = PEOPLE.with_columns(half=pl.col("half") + name).rename({"s": name, "x": f"true {name}", "half": f"{name}2"})
    study = pm.Validation(name, f"true {name}")
    fit = pm.fit(frame, "y", study, by=f"{name}2", **DRAWN)
    grid = pl.DataFrame({"scenario": [Decimal("0.6"), Decimal("0.7")], "Intercept": 0.0, name: [0.6, 0.7]})
    charts = [fit.plot(), fit.plot("bootstrap"), fit.plot(data=frame)]
    charts.append(pm.fit(frame, "y", pm.AssumedModel(name, grid)).plot())
    charts.append(pm.fit(frame, "y", study, method="debias", by=f"{name}2").plot("precision"))
    for chart in charts:
        assert 'aria-roledescription="axis"' in svg(chart)


def test_a_grid_of_two_assumptions():
    study = pm.AssumedAccuracy("arm", sensitivity=[0.85, 0.9, 0.95], specificity=[0.9, 0.99])
    fit = pm.fit(PEOPLE, "ill", [study, "z"], family="binomial", method="mle")
    drawn, table = rows(fit.plot()), fit.tidy().filter(term="arm")
    assert drawn["term"].to_list() == [f"arm, specificity = {each}" for each in table["specificity"]]
    assert drawn.select("assumed", "estimate").rows() == table.select("sensitivity", "estimate").rows()
    assert "Assumed sensitivity" in svg(fit.plot())


def test_the_calibration_chart_draws_every_partition():
    fit, parts = pm.fit(PEOPLE, "y", VALIDATION), pm.Partitions([PEOPLE[:100], PEOPLE[100:].reverse().lazy()])
    assert rows(fit.plot(data=parts)).sort("measured").equals(rows(fit.plot(data=PEOPLE)).sort("measured"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "pie"}, "Choose from"),
        ({"kind": "calibration"}, "data=df"),
        ({"kind": "sensitivity"}, "needs a grid"),
        ({"terms": "s"}, "no term 's'"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(pm.MecorError, match=message):
        pm.fit(PEOPLE, "y", VALIDATION).plot(**arguments)
