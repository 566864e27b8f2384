import re

import numpy as np
import polars as pl
import pytest

import polars_mecor as pm
from polars_mecor.results.plots.panels import WIDTH
from tests.helpers import CALLS, PEOPLE, VALIDATION, fit_standard, ignoring, people
from tests.results.test_plots import DRAWN, rows, svg, texts

FIGURES = ["estimate", "conf_low", "conf_high"]


@pytest.mark.parametrize(
    ("name", "exponentiate", "title"),
    [("logistic", True, "Odds ratio"), ("poisson", True, "Rate ratio"), ("cox", False, "Log hazard ratio")],
)
def test_the_axis_names_the_ratio(name, exponentiate, title):
    assert f"{title} (90% CI)" in pm.fit(PEOPLE, **CALLS[name], exponentiate=exponentiate, alpha=0.1).plot().to_json()


@pytest.mark.parametrize("kind", ["estimates", "precision"])
def test_per_is_a_change_of_units(kind):
    fit, rescaled = (
        pm.fit(PEOPLE.with_columns(pl.col("s", "x") / unit), **CALLS["logistic debias"], exponentiate=True)
        for unit in (1, -2)
    )
    got, want = rows(fit.plot(kind, per={"x": -2})), rows(rescaled.plot(kind))
    np.testing.assert_allclose(got.select(pl.col(pl.Float64)), want.select(pl.col(pl.Float64)), rtol=1e-6)
    assert "x (per -2)" in got.write_csv()


def test_titles_stay_as_they_were_typed():
    titles = {name: f"{name} <b> & 5%_\\" for name in ("title", "x_title", "y_title")}
    fit = fit_standard(PEOPLE, "y", VALIDATION, **DRAWN)
    for chart in fit.plot(**titles), fit.plot("curve", **titles), fit.plot(data=PEOPLE, **titles):
        assert {f"{name} &lt;b&gt; &amp; 5%_\\" for name in titles} < set(texts(chart))


def test_a_subgroups_slope_is_that_of_the_fit_with_it_as_reference():
    formula, options = "ill ~ Validation(s, x) * site + z", {"family": "binomial", "exponentiate": True}
    fit = fit_standard(PEOPLE, formula, **options)
    chart = fit.plot(by="site", per={"x": 2})
    south = PEOPLE.with_columns(pl.col("site").cast(pl.Enum(["south", "east", "north"])), pl.col("s", "x") / 2)
    other, drawn = fit_standard(south, formula, **options), rows(chart).filter(group="site = south")
    np.testing.assert_allclose(drawn[FIGURES], [other.naive()[FIGURES].row(1), other.tidy()[FIGURES].row(1)], rtol=1e-3)
    assert f"P = {fit.wald_test('x:site')['p_value'].item():.2g}" in svg(chart)


def test_slopes_with_no_main_effect_have_no_test_of_interaction():
    fit = fit_standard(PEOPLE, "y ~ Validation(s, x) + site + z:site")
    assert "Interaction" not in fit.plot(by="site").to_json()


@pytest.mark.parametrize(
    ("month", "kind"),
    [
        (pl.date(2025, pl.col("clinic") % 3 + 1, 1), "temporal"),
        (pl.format("2025-0{}", pl.col("clinic") % 3 + 1), "temporal"),
        (pl.col("clinic") % 3, "quantitative"),
    ],
)
def test_months_are_a_trend(month, kind):
    fit = fit_standard(PEOPLE, "y", VALIDATION, by=month.alias("month"))
    chart = fit.plot()
    assert chart.to_dict()["spec"]["layer"][0]["encoding"]["x"]["type"] == kind
    assert (
        rows(chart).filter(fit="corrected")["estimate"].to_list() == fit.tidy().filter(term="x")["estimate"].to_list()
    )


def test_an_unbounded_interval_runs_to_both_edges():
    with ignoring(pm.MecorWarning):
        fit = fit_standard(PEOPLE.with_columns(s="years"), "y", VALIDATION, inference="fieller")
    assert fit.tidy()["conf_high"][1] == np.inf
    rules = re.findall(
        r'fit: corrected[^>]*"rule mark" transform="translate\(([\d.]+),[^>]* x2="([-\d.]+)"', svg(fit.plot())
    )
    assert [round(float(start) + float(length)) for start, length in rules] == [0, WIDTH]


def test_hundreds_of_groups_have_a_bounded_height():
    data = people(12_000).with_columns(group=pl.int_range(pl.len()) % 300)
    with ignoring(pm.MecorWarning):
        fit = fit_standard(
            data.with_columns(x=pl.when(pl.col("group") > 0).then("x")), "y", [VALIDATION, "z"], by="group"
        )
        grid = fit_standard(data, "y", pm.AssumedVariance("w", [0.1, 0.2]), by="group")
    for chart, words in (fit.plot(), "No estimate in 1 of 300 groups"), (grid.plot(), "The first 12 of 300 groups"):
        drawn = svg(chart)
        assert float(re.search(r'height="([\d.]+)"', drawn)[1]) < 2000 and words in drawn
    assert rows(fit.plot())["group"].n_unique() == 300


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "calibration", "per": {"x": 2}}, "shows none"),
        ({"kind": "bootstrap", "by": "site"}, "is for the chart 'estimates'"),
        ({"by": "z"}, "in an interaction"),
        ({"by": "site", "terms": "z"}, "no interaction with 'site'"),
        ({"title": 1}, "must be text"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(pm.MecorError, match=message):
        fit_standard(PEOPLE, "y ~ Validation(s, x) * site + z").plot(**arguments)
