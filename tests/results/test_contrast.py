"""`Fit.contrast`, against fits in which the combination is a coefficient."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_mecor as pm
from tests.helpers import CALLS, PEOPLE, SURVIVAL, VALIDATION, fit_standard, ignoring

DRAWN = {"inference": "bootstrap", "n_boot": 60, "seed": 0}
SURVEY = {"weights": "weight", "cluster": "clinic", "survey_strata": pl.col("clinic") % 5}


def alike(got, expected, tolerance=1e-9):
    assert got.schema == expected.schema
    assert_allclose(*(each.select(pl.selectors.numeric()).to_numpy() for each in (got, expected)), rtol=tolerance)


@pytest.mark.parametrize("name", ["validation", "mle", "external", "outcome efficient", "logistic", "cox"])
@pytest.mark.parametrize("options", [{}, {"inference": "delta"}, {"cluster": "clinic", "by": "half"}, DRAWN])
def test_one_term_is_its_row(name, options):
    with ignoring(pm.MecorWarning):
        fit = pm.fit(PEOPLE, **CALLS[name], **options)
    terms = fit.tidy()["term"].unique(maintain_order=True)
    alike(fit.contrast({term: {term: 1} for term in terms}), fit.tidy())


@pytest.mark.parametrize(("outcome", "family"), [("y", "gaussian"), ("ill", "binomial"), (SURVIVAL, "cox")])
@pytest.mark.parametrize("options", [{}, {"inference": "delta"}, SURVEY])
def test_a_difference_of_levels_is_a_change_of_reference(outcome, family, options):
    options = options | {"family": family, "exponentiate": family != "gaussian"}
    other = PEOPLE.with_columns(pl.col("site").cast(pl.Enum(["north", "east", "south"])))
    fit, expected = (fit_standard(each, outcome, [VALIDATION, "site"], **options) for each in (PEOPLE, other))
    got = fit.contrast({"site[south]": 1, "site[north]": -1})
    assert got["term"].to_list() == ["site[south] - site[north]"]
    alike(got, expected.tidy().tail(1), 1e-7)


def test_a_bootstrap_combines_its_draws():
    fit = pm.fit(PEOPLE, **CALLS["logistic"], **DRAWN)
    draws = (2 * fit.draws()["x"] - fit.draws()["z"]).to_numpy()
    got = fit.contrast({"x": 2, "z": -1}, exponentiate=True)
    assert_allclose(got.select("conf_low", "conf_high").row(0), np.exp(np.quantile(draws, [0.025, 0.975])))
    assert_allclose(got["std_error"], draws.std(ddof=1))


def test_fieller_scales_one_term_and_refuses_more():
    fit = pm.fit(PEOPLE, **CALLS["validation"], inference=["fieller", "delta"])
    scaled = pm.fit(PEOPLE.with_columns(pl.col("x", "s") / -10), **CALLS["validation"], inference="fieller")
    got = fit.contrast({"x": -10})
    assert got["term"][0] == "-10 * x"
    alike(got, scaled.tidy()[1])
    with pytest.raises(pm.MecorError, match="Fieller's interval is for one coefficient"):
        fit.contrast({"x": 1, "z": 1})
    assert fit.contrast({"x": 1, "z": 1}, inference="delta")["std_error"][0] > 0


def test_groups_and_grids():
    def contrast(frame, variance, **options):
        fit = fit_standard(frame, "y", [pm.AssumedVariance("w", variance), "site"], **options)
        return fit.contrast(pl.DataFrame({"term": ["a", "b"], "w": [1, 2], "site[south]": [None, 1.5]}))

    frame = PEOPLE.filter((pl.col("half") == "b") | (pl.col("site") != "south"))
    with pytest.warns(pm.FailedFitWarning):
        table = contrast(frame, [0.1, 0.3, 9], by="half")
    assert table["estimate"].is_null().to_list() == [0, 1, 0, 1, 1, 1, 0, 0, 0, 0, 1, 1]
    alike(table[8:10, 2:], contrast(frame.filter(half="b"), 0.3))


def test_an_infinite_term_spoils_only_its_own_contrasts():
    frame = PEOPLE.with_columns(pl.col("ill") & (pl.col("site") != "south"))
    with pytest.warns(pm.FailedFitWarning):
        fit = pm.fit(frame, "ill", [VALIDATION, "site"], method="standard", family="binomial")
    table = fit.contrast({"kept": {"x": 1, "site[south]": 0}, "lost": {"x": 1, "site[south]": 1}})
    alike(table[0], fit.tidy()[1])
    assert table[1].null_count().sum_horizontal()[0] == 8


@pytest.mark.parametrize(
    ("weights", "options", "message"),
    [
        ({"site[east]": 1}, {}, r"no term 'site\[east\]'. Its terms are 'Intercept', 'x'"),
        ({"x": np.nan}, {}, "must be a finite number"),
        ({"x": "1"}, {}, "must be a finite number"),
        ({"x": 1, "a": {"z": 1}}, {}, "no term 'a'"),
        ({"x": 0}, {}, "no weight other than 0"),
        ({}, {}, "no contrast"),
        ([0, 1], {}, "can't be a list"),
        ({"x": 1}, {"exponentiate": True}, "a linear model has none"),
        ({"x": 1}, {"inference": "delta"}, "not 'delta'"),
    ],
)
def test_errors(weights, options, message):
    with pytest.raises(pm.MecorError, match=message):
        pm.fit(PEOPLE, **CALLS["validation"]).contrast(weights, **options)


@pytest.mark.filterwarnings("ignore::polars_mecor.FewClustersWarning")
def test_a_surveys_bootstrap_keeps_its_degrees_of_freedom():
    design = {"survey_strata": pl.col("clinic") % 5, "cluster": pl.col("clinic") // 5 % 2}
    fit = fit_standard(PEOPLE, "y", pm.Validation("s", "x"), inference="bootstrap", n_boot=99, seed=0, **design)
    columns = ["estimate", "p_value", "conf_low", "conf_high"]
    assert fit.contrast({"x": 1}).select(columns).row(0) == pytest.approx(fit.tidy().select(columns).row(1))
