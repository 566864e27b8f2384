"""An assumed model that gives only its slope."""

import numpy as np
import polars as pl
import pytest

import polars_mecor as pm
from tests.test_arguments import PEOPLE

RATIO = pm.AssumedModel("w", 0.8, vcov=0.03**2)
DATA = PEOPLE.with_columns(ill=pl.col("y") > 1, time=(-pl.col("y") / 5).exp())


@pytest.mark.filterwarnings("ignore::polars_mecor.AssumptionWarning")
@pytest.mark.parametrize(
    ("outcome", "family"), [("y", "gaussian"), ("ill", "binomial"), (pm.Survival("time", "ill"), "cox")]
)
def test_the_naive_slope_is_divided_by_it_and_the_rest_is_null(outcome, family):
    table = pm.regcal(DATA, outcome, ["z", RATIO, "site"], family=family, inference="delta")
    row = table.row(by_predicate=pl.col("term") == "w", named=True)
    assert row["estimate"] == pytest.approx(row["naive_estimate"] / 0.8)
    assert row["std_error"] == pytest.approx(np.hypot(row["naive_std_error"], row["estimate"] * 0.03) / 0.8, rel=1e-4)
    assert table["estimate"].count() == table["conf_low"].count() == 1 and not table["naive_estimate"].has_nulls()


def test_an_outcomes_slope_corrects_all_but_the_intercept():
    table = pm.moments(DATA, "AssumedModel(y, 0.8) ~ z + site")
    assert table["estimate"][0] is None
    np.testing.assert_allclose(table["estimate"][1:], table["naive_estimate"][1:] / 0.8)


@pytest.mark.parametrize("options", [{}, {"by": "sex"}, {"inference": "bootstrap", "n_boot": 20, "seed": 0}])
def test_nothing_else_shows_the_coefficients_that_were_not_given(options):
    fit = pm.fit(DATA, "y", [RATIO, "z"], **options)
    assert set(fit.error_model().drop_nulls("estimate")["term"]) == {"w"}
    assert fit.contrast({"w": 1, "z": 1})["estimate"].count() == 0 and fit.vcov()["z"].count() == 0
    assert fit.curve([1], reference=0)["estimate"][0] == pytest.approx(fit.tidy()["estimate"][1])
    assert "0.800000" in fit.summary() and fit.plot().to_dict()
    for use in fit.predict, fit.augment:
        with pytest.raises(pm.MecorError, match="A slope alone"):
            use(DATA)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("AssumedModel(w, 0)", "above 0"),
        ("AssumedModel(w, 0.8, vcov=-1)", "not a covariance"),
        ("AssumedModel(w, 0.8, vcov=c(1, 2))", "one number"),
        ("AssumedModel(w, 0.8) * sex", "A slope alone"),
        ("AssumedModel(w, 0.8) + AssumedModel(z, 0.9)", "A slope alone"),
    ],
)
def test_what_it_cannot_do_is_refused(terms, message):
    with pytest.raises(pm.MecorError, match=message):
        pm.regcal(DATA, f"y ~ {terms}")
