"""An argument is never ignored or misread in silence, and natural calls work."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from polars.testing import assert_frame_equal

import polars_mecor as pm

STUDY = pm.Validation("w", "x")


def people(n=1500):
    rng = np.random.default_rng(3)
    x, z = rng.normal(size=(2, n))
    w, again = x + 0.5 * rng.normal(size=(2, n))
    columns = {"w": w, "w2": again, "x": np.where(rng.random(n) < 0.4, x, np.nan), "z": z}
    columns |= {"y": x + z + rng.normal(size=n), "site": rng.choice(list("abc"), n), "sex": rng.choice(["F", "M"], n)}
    return pl.DataFrame(columns, nan_to_null=True).with_columns(male=pl.col("sex") == "M")


PEOPLE = people()


def same(a, b):
    np.testing.assert_allclose(a["estimate", "std_error"], b["estimate", "std_error"], rtol=1e-7)


@pytest.mark.parametrize("option", [{"n_boot": 999}, {"n_sim": 50}, {"lambdas": [1, 2]}, {"extrapolant": "linear"}])
def test_an_option_with_no_effect_is_named(option):
    with pytest.warns(pm.MecorWarning, match=f"{next(iter(option))}= has no effect"):
        fit = pm.fit(PEOPLE, "y", STUDY, **option)
    assert fit.warnings().height == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"alpha": 0.95}, "For a 95% interval use 0.05"),
        ({"exponentiate": "no"}, "True or False"),
        ({"outcome": ["y", "z"]}, "one outcome"),
        ({"outcome": pl.col("y", "z")}, "one outcome"),
        *(
            ({"outcome": f"y ~ {terms}", "predictors": None}, "need an intercept")
            for terms in ("(Validation(w, x) + z - 1)", "Validation(w, x) + (0 + z)", "Validation(w, x) * (-1 + z)")
        ),
    ],
)
def test_what_would_be_misread_is_refused(arguments, message):
    with pytest.raises(pm.MecorError, match=message):
        pm.regcal(PEOPLE, **{"outcome": "y", "predictors": STUDY} | arguments)


def test_the_advice_for_several_outcomes_works():
    stacked = PEOPLE.unpivot(["y", "z"], index=["w", "x"])
    result = pm.regcal(stacked, "value", STUDY, by="variable", method="standard")
    same(result.filter(variable="y"), pm.regcal(PEOPLE, "y", STUDY, method="standard"))


def test_an_empty_list_means_none():
    options = dict.fromkeys(["by", "cluster", "strata", "survey_strata", "weights", "offset"], ())
    result = pm.regcal(PEOPLE, "y", pm.Validation("w", "x", within=[], auxiliary=[]), inference="delta", **options)
    assert_frame_equal(result, pm.regcal(PEOPLE, "y", STUDY, inference="delta"))
    repeats = ["w", "w2"]
    assert_frame_equal(*(pm.mle(PEOPLE, "y", pm.Replicates(repeats, auxiliary=each)) for each in ([], None)))


@pytest.mark.parametrize("dtype", [pl.Int32, pl.Float64])
def test_counts_as_weights_are_noticed_and_the_advice_works(dtype):
    df = pl.DataFrame(
        {"ill": [1, 1, 0, 0], "smoked": [1, 0, 1, 0], "people": pl.Series([450, 550, 500, 1500], dtype=dtype)}
    )
    study = pm.AssumedAccuracy("smoked", sensitivity=1, specificity=1)
    with pytest.warns(pm.SuspectDataWarning, match="look like counts") as caught:
        pm.mle(df, "ill", study, family="binomial", weights="people")
    assert "df.select(pl.all().repeat_by(pl.col('people').cast(int)).explode())" in str(caught[0].message)
    rows = df.select(pl.all().repeat_by(pl.col("people").cast(int)).explode())
    error = pm.mle(rows, "ill", study, family="binomial")["std_error"][1]
    assert error == pytest.approx(np.sqrt((1 / df["people"]).sum()), rel=0.01)


def test_counts_are_told_from_whole_sampling_weights():
    data = PEOPLE.with_columns(weight=1 + pl.int_range(pl.len()) % 5, truth=pl.col("x") > 0, label=pl.col("w") > 0)
    study = pm.Validation("label", "truth")
    assert pm.fit(data, "male", study, weights="weight").warnings().is_empty()
    with pytest.warns(pm.SuspectDataWarning, match="look like counts"):
        pm.regcal(data.rename({"weight": "count"}), "y", STUDY, weights="count")
    with pytest.warns(pm.SuspectDataWarning, match="look like counts"):
        pm.shares(data.group_by("label", "truth").len("texts"), study, weights="texts")


def test_predict_notices_the_rows_that_were_fitted():
    fit = pm.fit(PEOPLE, "y", pm.AssumedVariance("w", 0.25))
    with pytest.warns(pm.SuspectDataWarning, match="seems to be a reading"):
        fit.predict(PEOPLE)
    assert fit.predict(PEOPLE.with_columns(w=1.0))["estimate"][0] == pytest.approx(fit.tidy()["estimate"].sum())


def test_predict_names_a_forgotten_offset():
    data = PEOPLE.with_columns(years=pl.col("z").exp(), visits=pl.col("y").abs().round())
    fit = pm.fit(data, "visits ~ Validation(w, x) + offset(log(years))", family="poisson", method="debias")
    with pytest.raises(pm.MecorError, match="'years', which the model's offset needs"):
        fit.predict(pl.DataFrame({"x": [0.0]}))


def test_only_a_linear_fit_in_the_right_direction_is_an_error_model():
    subset = PEOPLE.drop_nulls("x").with_columns(high=1 * (pl.col("x") > 0)).to_pandas()

    def corrected(model):
        return pm.regcal(PEOPLE, "y ~ MeasErrorExt(w, model)", context={"model": model})

    for model in (
        smf.logit("high ~ w", subset).fit(disp=0),
        smf.glm("high ~ w", subset, family=sm.families.Poisson()).fit(),
    ):
        with pytest.raises(pm.MecorError, match="needs a linear one"):
            corrected(model)
    same(corrected(smf.glm("x ~ w", subset).fit()), corrected(smf.ols("x ~ w", subset).fit()))
    with pytest.raises(pm.MecorError, match="regress it on the true value"):
        pm.moments(PEOPLE, "MeasErrorExt(w, model) ~ z", context={"model": smf.ols("x ~ w", subset).fit()})


@pytest.mark.parametrize("form", ["log({})", "I({} / 10)", "sqrt({} + z^2)", "I(-{}^2)", "log2(2 * {})"])
@pytest.mark.parametrize("dtype", [pl.List(pl.Float64), pl.Array(pl.Float64, 2)])
@pytest.mark.filterwarnings("ignore::polars_mecor.AssumptionWarning")
def test_a_function_of_a_list_of_replicates_is_that_of_each(form, dtype):
    data = PEOPLE.with_columns(pl.col("w", "w2") + 20).with_columns(sbp=pl.concat_list("w", "w2").cast(dtype))
    wide = pm.regcal(data, f"y ~ Replicates({form.format('w')}, {form.format('w2')})")
    same(pm.regcal(data, f"y ~ Replicates({form.format('sbp')})"), wide)


@pytest.mark.parametrize("method", ["regcal", "debias", "mle", "efficient"])
def test_an_interaction_of_two_factors_alone(method):
    alone, crossed = (pm.fit(PEOPLE, f"y ~ Validation(w, x) + site{by}sex", method=method) for by in ":*")
    grid = PEOPLE.select("site", "sex", x=1.0).unique(maintain_order=True)
    same(alone.predict(grid), crossed.predict(grid))


@pytest.mark.parametrize("empty", ["aF", "bF", "cM"])
@pytest.mark.parametrize("method", ["regcal", "debias"])
def test_an_interaction_with_an_empty_cell(empty, method):
    data = PEOPLE.with_columns(cell=pl.col("site") + pl.col("sex")).filter(pl.col("cell") != empty)
    with pytest.warns(pm.SuspectDataWarning, match="cell with no rows"):
        crossed = pm.fit(data, "y ~ Validation(w, x) + site * sex", method=method)
    grid = data.select("site", "sex", "cell", x=1.0).unique(maintain_order=True)
    same(crossed.predict(grid), pm.fit(data, "y ~ Validation(w, x) + cell", method=method).predict(grid))


@pytest.mark.parametrize("key", ["sex", "male"])
def test_one_model_serves_all_rows_and_each_subgroup(key):
    expected = pm.regcal(PEOPLE, "y ~ Validation(w, x) + z", by=key)
    for terms in f"+ z + {key}", f"* {key} + z", f"+ z:C({key})":
        assert_frame_equal(pm.regcal(PEOPLE, f"y ~ Validation(w, x) {terms}", by=key), expected)


def test_an_external_set_of_labels_is_pointed_to_assumed_accuracy():
    data = PEOPLE.with_columns(truth=pl.col("x") > 0, label=pl.col("w") > 0)
    with pytest.raises(pm.MecorError, match=r"use mle with the outcome AssumedAccuracy\("):
        pm.mle(data, pm.External("label", "truth", data), "z", family="binomial")
