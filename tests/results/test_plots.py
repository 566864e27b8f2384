import io
import json
import re
from decimal import Decimal

import numpy as np
import polars as pl
import pytest

import polars_mecor as pm
from tests.helpers import CALLS, OTHERS, PEOPLE, VALIDATION, arrays, fit_standard, ignoring, least_squares

GRID = [pm.AssumedVariance("w", [0, 0.2, 0.4, 9]), "z"]
SCENARIOS = pm.AssumedModel("w", pl.DataFrame({"Intercept": 0.0, "w": [0.6, 0.8]}))
DRAWN = {"inference": "bootstrap", "n_boot": 100, "seed": 0}


def rows(chart):
    return pl.DataFrame(next(iter(chart.to_dict()["datasets"].values())), infer_schema_length=None)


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
        assert label in svg(fit_standard(PEOPLE, **arguments).plot(kind))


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
    chart = pm.fit(frame, "y", pm.Validation("s", name), method="standard", by=name + "2").plot()
    assert "a.b[0]" not in json.dumps({key: value for key, value in chart.to_dict().items() if key != "datasets"})
    assert "&lt;b&gt;" in svg(chart) and "<b>" not in svg(chart)


@pytest.mark.parametrize("name", ["SBP\n(mmHg)", "a.b[0]", 'it\'s "so"', "C:\\users\\", "^.*$", "a:b\u2028"])
def test_charts_take_any_label(name):
    frame = PEOPLE.with_columns(half=pl.col("half") + name).rename({"s": name, "x": f"true {name}", "half": f"{name}2"})
    study = pm.Validation(name, f"true {name}")
    fit = pm.fit(frame, "y", study, method="standard", by=f"{name}2", **DRAWN)
    grid = pl.DataFrame({"scenario": [Decimal("0.6"), Decimal("0.7")], "Intercept": 0.0, name: [0.6, 0.7]})
    charts = [fit.plot(), fit.plot("bootstrap"), fit.plot(data=frame)]
    charts.append(pm.fit(frame, "y", pm.AssumedModel(name, grid), method="standard").plot())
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
    fit, parts = (
        pm.fit(PEOPLE, "y", VALIDATION, method="standard"),
        pm.Partitions([PEOPLE[:100], PEOPLE[100:].reverse().lazy()]),
    )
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
        pm.fit(PEOPLE, "y", VALIDATION, method="standard").plot(**arguments)


def texts(chart):
    return re.findall(r">([^<>]+)</text>", svg(chart))


def test_the_calibration_chart_pairs_rows_in_any_order():
    fit = pm.fit(PEOPLE, "y", [VALIDATION, "z"], method="standard")
    shuffled = PEOPLE.lazy().map_batches(lambda frame: frame.sample(fraction=1, shuffle=True), streamable=False)
    assert rows(fit.plot(data=shuffled)).sort("measured").equals(rows(fit.plot(data=PEOPLE)).sort("measured"))


@pytest.mark.parametrize("name", ["</ScRiPt><img src=x>", "<!--<script>"])
def test_a_label_stays_text_in_html(name):
    frame = PEOPLE.with_columns(half=pl.col("half") + name, day=pl.col("arm").cast(pl.Date))
    frame = frame.rename({"s": name, "x": f"true {name}", "half": f"{name}2", "day": f"{name}3"})
    study, true = pm.Validation(name, f"true {name}"), pl.col(f"true {name}") > 0
    fit = pm.fit(frame, "y", study, method="standard", by=f"{name}2", **DRAWN)
    grid = pl.DataFrame({"scenario": [name, "b"], "Intercept": 0.0, name: [0.6, 0.7]})
    charts = [fit.plot(), fit.plot("bootstrap"), fit.plot(data=frame)]
    charts.append(pm.fit(frame, "y", pm.AssumedModel(name, grid), method="standard").plot())
    charts.append(pm.fit(frame, "y", pm.AssumedVariance(name, 0.01), method="simex").plot())
    charts.append(pm.fit(frame, "y", study, method="debias").plot("precision"))
    with ignoring(pm.MecorWarning):
        charts += [pm.fit(frame, pm.Validation("high", true), method="shares", by=name + j).plot() for j in "23"]
    saved = io.StringIO()
    (charts[0] | charts[1]).save(saved, format="html")
    for page in [saved.getvalue(), *(chart.to_html() for chart in charts)]:
        assert name not in page and name in page.replace("\\u2060", "")


def test_terms_and_groups_keep_their_order():
    by = pl.col("arm").replace_strict({0: 9, 1: 10})
    drawn = texts(pm.fit(PEOPLE, "y", [VALIDATION, "z", "site"], method="standard", by=by).plot())
    assert [each for each in drawn if each[0] in "xzs"] == ["x", "z", "site[north]", "site[south]"]
    assert [each for each in drawn if each.startswith("arm")][:2] == ["arm = 9", "arm = 10"]
    site = pl.col("site").cast(pl.Enum(["south", "east", "north"]))
    shares = pm.fit(PEOPLE.with_columns(site, true=site), pm.Validation("site", "true"), method="shares", by="half")
    assert [each for each in texts(shares.plot()) if "[" in each] == ["true[south]", "true[east]", "true[north]"]


@pytest.mark.parametrize("exponentiate", [False, True])
def test_the_line_of_no_effect(exponentiate):
    options = {"family": "binomial", "exponentiate": exponentiate}
    with ignoring(pm.MecorWarning):
        grid = fit_standard(PEOPLE, "ill", pm.AssumedVariance("w", [0.1, 0.2]), **options)
        fit = fit_standard(PEOPLE, "ill", [pm.AssumedVariance("w", 0.2), "years"], **options, **DRAWN)
        simex = pm.fit(PEOPLE, "ill", pm.AssumedVariance("w", 0.2), **options, method="simex", n_sim=2, seed=0)
    for chart in (fit.plot(), grid.plot(), simex.plot()):
        (encoding,) = getattr(chart, "spec", chart).to_dict(validate=False)["layer"][-1]["encoding"].values()
        assert encoding == {"datum": int(exponentiate)} and 'stroke-dasharray="2,3"' in svg(chart)
    assert 'stroke-dasharray="2,3"' in svg(fit.plot("bootstrap", terms="years"))


def test_a_line_of_no_effect_far_from_the_draws_takes_no_room():
    chart = pm.fit(PEOPLE.with_columns(pl.col("y") + 100), "y", VALIDATION, method="standard", **DRAWN).plot(
        "bootstrap", terms="Intercept"
    )
    drawn = svg(chart)
    assert 'stroke-dasharray="2,3"' not in drawn
    assert float(re.search(r"X-axis.*? values from ([\d.]+)", drawn)[1]) > 90


def test_a_group_that_failed_is_shown_as_such():
    frame = PEOPLE.with_columns(x=pl.when(pl.col("site") != "north").then("x"))
    with ignoring(pm.MecorWarning):
        fit = pm.fit(frame, "y", VALIDATION, by="site", method="debias", **DRAWN)
        grid = pm.fit(PEOPLE, "y", GRID, method="standard")
        shares = pm.fit(frame, pm.Validation("high", pl.col("x") > 0), method="shares", by="site")
    for chart in (fit.plot(), fit.plot("bootstrap"), fit.plot("precision"), shares.plot(terms="x[True]")):
        drawn = texts(chart)
        assert drawn.count("failed") == 1
        assert [each.rpartition(" ")[2] for each in drawn if "site" in each] == ["east", "north", "south"]
    assert "1 of 4 fits failed" in texts(grid.plot())
