"""`Fit.predict`, against statsmodels and against contrasts."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import polars_mecor as pm
from tests.helpers import CALLS, PEOPLE, VALIDATION, fit_standard, ignoring

ADDED = ["estimate", "std_error", "conf_low", "conf_high"]
NEW = pl.DataFrame(
    {"x": [-1.0, 0.5, 1.5], "z": [0.3, 0, -1], "site": ["east", "south", "north"], "years": [1.0, 2, 0.5]}
)


@pytest.mark.parametrize(
    ("family", "outcome", "distribution"),
    [
        ("gaussian", "y", sm.families.Gaussian),
        ("binomial", "ill", sm.families.Binomial),
        ("poisson", "visits", sm.families.Poisson),
    ],
)
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("Validation(w, x) * site + z", "x * site + z"),
        ("poly(Validation(w, x), 2) + bs(z, 4)", "x + I(x**2) + bs(z, 4)"),
    ],
)
def test_with_no_error_it_is_the_ordinary_prediction(family, outcome, distribution, ours, theirs):
    data, timed = PEOPLE.with_columns(pl.col("ill").cast(int), x="w"), family == "poisson"
    with ignoring(pm.MecorWarning):
        formula = f"{outcome} ~ {ours}" + " + offset(log(years))" * timed
        found = pm.fit(data, formula, method="standard", family=family, inference="delta", exponentiate=timed).predict(
            NEW
        )
    offsets = [np.log(each["years"].to_numpy()) * timed for each in (data, NEW)]
    fit = smf.glm(f"{outcome} ~ {theirs}", data.to_pandas(), family=distribution(), offset=offsets[0]).fit(tol=1e-12)
    expected = fit.get_prediction(NEW.to_pandas(), offset=offsets[1]).summary_frame()
    assert found.columns == [*NEW.columns, *ADDED]
    np.testing.assert_allclose(found.select(ADDED), expected, rtol=1e-4)


@pytest.mark.parametrize("name", ["replicates", "blup", "calibration", "debias", "simex", "row variances", "chances"])
@pytest.mark.parametrize("inference", ["sandwich", "bootstrap"])
def test_a_prediction_is_a_contrast(name, inference):
    fit = pm.fit(PEOPLE, **CALLS[name], inference=inference, n_boot=30 if inference == "bootstrap" else None, seed=0)
    weights = {term: 1.0 + j / 2 for j, term in enumerate(fit.tidy()["term"])}
    found = fit.predict(pl.DataFrame([weights]))
    np.testing.assert_allclose(found.select(ADDED), fit.contrast(weights).select(ADDED))


def test_groups_and_levels_that_were_not_fitted_give_nulls():
    data = PEOPLE.filter((pl.col("half") == "a") | (pl.col("site") != "east"))
    with ignoring(pm.MecorWarning):
        fit = pm.fit(data, "y", [VALIDATION, "site"], method="standard", by="half")
        new = pl.DataFrame(
            {
                "half": ["b", "a", "b", "c", "a", "a"],
                "site": ["north", "east", "east", "east", "west", "east"],
                "x": [1, 1, 1, 1, 1, None],
            }
        )
        found = fit.predict(new)["estimate"]
    alone = [
        pm.fit(data.filter(half=half), "y", [VALIDATION, "site"], method="standard").predict(new[j])
        for j, half in enumerate("ba")
    ]
    assert found[:2].to_list() == pytest.approx([each["estimate"][0] for each in alone])
    assert found[2:].null_count() == 4


def test_a_validated_category_and_an_error_prone_outcome():
    grade = pl.when(pl.col("x") > 0).then(pl.lit("high")).when(pl.col("x") <= 0).then(pl.lit("low"))
    data = PEOPLE.with_columns(
        grade=grade, guess=pl.when(pl.col("w") > 0).then(pl.lit("high")).otherwise(pl.lit("low"))
    )
    fit = pm.fit(data, "Validation(q, y_ref) ~ Validation(guess, grade)", method="debias")
    with pytest.warns(pm.SuspectDataWarning, match="no prediction for 1 of the rows"):
        found = fit.predict(pl.DataFrame({"grade": ["high", "low", "other"]}))["estimate"]
    assert found[:2].to_list() == pytest.approx(fit.tidy()["estimate"].cum_sum().to_list()) and found[2] is None


def test_a_true_value_is_read_by_its_name_or_made_as_in_the_fit():
    fit = pm.fit(PEOPLE, "y ~ Validation(w / 2, x / 2)", method="debias")
    expected = fit.contrast({"Intercept": 1, "x / 2": 0.5})["estimate"][0]
    for new in ({"x": [1.0]}, {"x / 2": [0.5]}):
        assert fit.predict(pl.DataFrame(new))["estimate"][0] == pytest.approx(expected)


def test_a_lazy_frame_stays_lazy():
    fit = pm.fit(PEOPLE, "y ~ ns(Validation(s, x), 3) + z", method="standard")
    lazy = fit.predict(NEW.lazy())
    assert isinstance(lazy, pl.LazyFrame) and lazy.collect().equals(fit.predict(NEW))
    assert isinstance(fit.predict(pm.Partitions([NEW, NEW])), pm.Partitions)
    assert fit.predict(NEW.clear()).schema == lazy.collect_schema()


@pytest.mark.parametrize(
    ("fit", "frame", "words"),
    [
        (CALLS["cox"], NEW, r"no intercept.*curve\(\) or contrast\(\)"),
        (CALLS["validation"] | {"strata": "clinic"}, NEW, "no intercept"),
        (CALLS["validation"], NEW.rename({"x": "s"}), "no column 'x'"),
        (CALLS["validation"], NEW.with_columns(estimate=1), "already has a column 'estimate'"),
        (CALLS["validation"] | {"inference": "fieller"}, NEW, "Fieller"),
        ({"outcome": "y", "predictors": pm.AssumedVariance("w", [0.1, 0.2])}, NEW, "sensitivity analysis"),
    ],
)
def test_refusals(fit, frame, words):
    with pytest.raises(pm.MecorError, match=words):
        fit_standard(PEOPLE, **fit).predict(frame)


def test_what_may_not_be_true_values():
    with pytest.warns(pm.SuspectDataWarning, match="'w' was taken for the true value.*'w2', 'w3'"):
        pm.fit(PEOPLE, **CALLS["replicates"]).predict(PEOPLE)
    with pytest.warns(pm.FragileEstimateWarning, match="extrapolation"):
        pm.fit(PEOPLE, "y ~ ns(Validation(s, x), 3)", method="standard").predict(pl.DataFrame({"x": [0, 40]}))
    with pytest.raises(pm.MecorError, match="alias"):
        pm.fit(PEOPLE, "y", pm.Validation("s", pl.col("x") / 2), method="standard").predict(NEW)
