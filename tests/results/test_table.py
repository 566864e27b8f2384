import re
from html.parser import HTMLParser

import numpy as np
import polars as pl
import pytest

import polars_mecor as pm
from polars_mecor.results.figures import written
from tests.helpers import CALLS, PEOPLE, SETS, VALIDATION, fit_standard, ignoring

ODDS = {"family": "binomial", "exponentiate": True}


def cell(table, term, column="Corrected", **keys):
    return table.filter(term=term, **keys)[column].item()


def agrees(text, frame):
    """Whether a cell is a one-row frame's estimate and limits, to within half of the last digit written."""
    numbers = re.fullmatch(r"(\S+) \((\S+) to (\S+)\)", text.replace(",", "")).groups()
    exact = frame.select("estimate", "conf_low", "conf_high").row(0)
    return all(
        abs(float(shown) - value) <= 0.5001 * 10.0 ** -len(shown.partition(".")[2])
        for shown, value in zip(numbers, exact, strict=True)
    )


@pytest.mark.parametrize(
    ("figures", "ratio", "text"),
    [
        ((5.1809, 4.2461, 6.1157), False, "5.18 (4.25 to 6.12)"),
        ((51823.2, 42500, 61200), False, "51,823 (42,500 to 61,200)"),
        ((-0.0001, -1, 1), False, "0.00 (-1.00 to 1.00)"),
        ((0.5, -4e5, 4e5), False, "0.50 (-400,000 to 400,000)"),
        ((6.5e-13, 5.97e-13, 7.03e-13), False, "6.50e-13 (5.97e-13 to 7.03e-13)"),
        ((3e11, 2.9999e11, 3.0001e11), False, "3.00000e+11 (2.99990e+11 to 3.00010e+11)"),
        ((2, 2 - 1e-15, 2 + 1e-15), False, "2.00 (2.00 to 2.00)"),
        ((0, 0, 0), False, "0.00 (0.00 to 0.00)"),
        ((0.5, 0.1, np.inf), False, "0.500 (0.100 to unbounded)"),
        ((0.5, None, None), False, "0.500"),
        ((None, None, None), False, "no estimate"),
        ((0.853, 0.721, 0.994), True, "0.85 (0.72 to 0.99)"),
        ((1.0123, 1.0081, 1.0164), True, "1.012 (1.008 to 1.016)"),
        ((1.5, 0.00031, 7000), True, "1.50 (0.00031 to 7,000)"),
        ((3, 1e-8, 1e9), True, "3.00 (1.0e-08 to 1.0e+09)"),
    ],
)
def test_digits(figures, ratio, text):
    assert written(*figures, ratio=ratio) == text


@pytest.mark.parametrize(
    "name", ["replicates", "external", "differential", "cox", "matched", "poisson debias", "accuracy"]
)
def test_cells_are_the_fits_figures(name):
    fit = pm.fit(SETS if name == "matched" else PEOPLE, **CALLS[name])
    table = pm.table(fit)
    assert set(table.dtypes) == {pl.String} and not any(table.null_count().row(0))
    for place, term in enumerate(fit.tidy()["term"]):
        if term != "Intercept":
            assert agrees(cell(table, term), fit.tidy()[place]) and agrees(
                cell(table, term, "Naive"), fit.naive()[place]
            )


@pytest.mark.parametrize("amount", [2, -0.5])
def test_per_is_a_change_of_units(amount):
    formula = "ill ~ Validation(s, x) * z + site"
    table = pm.table(fit_standard(PEOPLE, formula, **ODDS), per={"x": amount})
    rescaled = pm.table(fit_standard(PEOPLE.with_columns(pl.col("s", "x") / amount), formula, **ODDS))
    assert table.drop("term").equals(rescaled.drop("term"))
    assert {f"x (per {amount})", f"x:z (per {amount} x)", "z"} < set(table["term"])
    assert table.row(0) == ("", "Odds ratio (95% CI)", "Odds ratio (95% CI)")


def test_per_rescues_a_ratio_that_overflows():
    tiny = fit_standard(PEOPLE.with_columns(pl.col("s", "x") * 1e-9), "ill", VALIDATION, **ODDS)
    usual = pm.table(fit_standard(PEOPLE, "ill", VALIDATION, **ODDS))
    assert pm.table(tiny, per={"x": 1e-9}).drop("term").equals(usual.drop("term"))
    assert "use per=" in cell(pm.table(tiny), "x")


def test_models_line_up():
    formulas = {"A": "y ~ Validation(s, x) * z", "B": "y ~ site + z * Validation(s, x)"}
    table = pm.table({name: fit_standard(PEOPLE, formula) for name, formula in formulas.items()})
    assert table.columns == ["term", "A, naive", "A, corrected", "B, naive", "B, corrected"]
    levels = ["site[east]", "site[north]", "site[south]"]
    assert table["term"].to_list() == ["", "x", "z", "x:z", *levels, "Rows", "Validated rows"]
    assert table.row(4)[1:] == ("", "", "reference", "reference") and all(table.row(3))


def test_each_group_and_scenario_has_its_own_rows():
    data = PEOPLE.filter((pl.col("half") == "a") | (pl.col("site") != "east"))
    with ignoring(pm.MecorWarning):
        fit = fit_standard(data, "y", [pm.AssumedVariance("w", [0.2, 9]), "site"], by="half")
    table = pm.table(fit)
    assert agrees(cell(table, "w", half="b", variance="0.2"), fit.tidy().filter(half="b", variance=0.2, term="w"))
    assert agrees(cell(table, "w", "Naive", half="b", variance="9.0"), fit.naive().filter(half="b", term="w"))
    assert cell(table, "w", half="b", variance="9.0") == "no estimate"
    assert cell(table, "site[north]", half="b", variance="0.2") == "reference"
    assert cell(table, "Rows", half="b", variance="0.2") == str(data.filter(half="b").height)


def test_shares():
    fit = pm.fit(PEOPLE.with_columns(t=pl.col("x") > 0), pm.Validation("high", "t"), method="shares")
    assert agrees(cell(pm.table(fit), "t[True]"), fit.tidy().filter(term="t[True]"))


@pytest.mark.parametrize(("name", "outcome"), [("logistic", "ill"), ("poisson", "visits"), ("cox", "died")])
def test_events_are_counted_in_the_rows_used_without_weights(name, outcome):
    data = PEOPLE.with_columns(z=pl.when(pl.col("z") < 1.5).then("z"), weight=pl.col("weight") * (pl.col("clinic") > 0))
    with ignoring(pm.MecorWarning):
        fit = pm.fit(pm.Partitions([data[:3], data[3:].lazy()]), **CALLS[name], weights="weight", by="half")
    events = data.filter(pl.col("z").is_not_null(), pl.col("weight") > 0).group_by("half").agg(pl.sum(outcome))
    assert dict(fit.glance().select("half", "n_events").rows()) == dict(events.rows())
    count = events.filter(half="b")[outcome].item()
    assert f"events: {count}" in fit.summary() and cell(pm.table(fit), "Events", half="b") == str(count)


def test_only_recorded_events_are_counted():
    labels = pm.datasets.predicted_labels(2000)
    probable, rounded = (
        pm.fit(each, "Validation(y_star, y) ~ x", family="binomial")
        for each in (labels, labels.with_columns(pl.col("y_star").round()))
    )
    assert probable.glance()["n_events"].item() is None
    assert fit_standard(PEOPLE, "visits", VALIDATION).glance()["n_events"].item() is None
    count = f"{(labels['y_star'] > 0.5).sum():,}"
    assert cell(pm.table(rounded), "Events, as recorded") == count and f"as recorded: {count}" in rounded.summary()


def test_different_rows_are_warned_of():
    whole = fit_standard(PEOPLE, "ill", VALIDATION, family="binomial")
    cases = np.flatnonzero(PEOPLE["ill"])
    first, second = (
        fit_standard(PEOPLE.filter(pl.int_range(pl.len()) != j), "ill", VALIDATION, family="binomial")
        for j in cases[:2]
    )
    with pytest.warns(pm.DroppedRowsWarning, match="'A' has 400, 'B' has 399"):
        pm.table({"A": whole, "B": first})
    with pytest.warns(pm.DroppedRowsWarning, match="other values of 's'"):
        pm.table({"A": first, "B": second})
    pm.table(
        {"A": whole, "B": pm.fit(PEOPLE.reverse(), "ill", VALIDATION, family="binomial", weights="weight", by="half")}
    )


def test_names_stay_text_in_html_and_latex():
    name = r"<b>a:b & 5%_\x"
    fit = fit_standard(PEOPLE.rename({"x": name}), "y", pm.Validation("s", name))
    styled = pm.table({name: fit}, per={name: 2}).style
    texts, parser = [], HTMLParser()
    parser.handle_data = texts.append
    parser.feed(styled.as_raw_html())
    assert {f"{name} (per 2)", f"{name}, naive"} < set(texts) and "None" not in texts
    assert styled.as_latex().count(r"a:b \& 5\%\_\textbackslash{}x") == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"per": {"s": 10}}, "names 's'.*Choose from 'x'"),
        ({"per": {"x": 0}}, "finite amount"),
        ({"per": 10}, "finite amount"),
        ({"terms": "age"}, "No model has the term 'age'"),
        ({"fits": {}}, "results of fit"),
        ({"fits": {"A": PEOPLE}}, "results of fit"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(pm.MecorError, match=message):
        pm.table(**{"fits": fit_standard(PEOPLE, "y", VALIDATION)} | arguments)
