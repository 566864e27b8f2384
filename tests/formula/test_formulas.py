import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf

import polars_mecor as pm
from tests.helpers import (
    CALIBRATION,
    FIGURES,
    OTHERS,
    PEOPLE,
    REPLICATES,
    SURVIVAL,
    VALIDATION,
    call,
    fit_standard,
    same,
)

CONTEXT = {"other": OTHERS, "tau2": 0.25, "published": {"z": 0.2, "Intercept": 0, "w": 0.9}, "centre": 2}
MODEL = pm.AssumedModel("w", CONTEXT["published"])
PAIRS = {
    # The forms of the paper's examples.
    "y ~ MeasError(s, reference = x) + z": call("y", [VALIDATION, "z"]),
    "MeasError(q, reference = y_ref) ~ arm + z": call(pm.Validation("q", "y_ref"), ["arm", "z"]),
    "MeasError(q, reference = y_ref, differential = arm) ~ arm": call(
        pm.Validation("q", "y_ref", differential="arm"), "arm"
    ),
    "y ~ MeasError(w, replicate = cbind(w2, w3)) + z + arm": call("y", [REPLICATES, "z", "arm"]),
    "y ~ MeasError(s, replicate = cbind(w2, w3)) + z": call("y", [CALIBRATION, "z"], method="efficient"),
    "y ~ MeasError(w, replicate = w2) + z": call("y", [pm.Replicates(["w", "w2"]), "z"], method="mle"),
    "y ~ z + MeasErrorExt(w, list(coef = c(0, 0.9, 0.2)))": call("y", ["z", MODEL]),
    "y ~ MeasErrorRandom(w, variance = 0.25) + z": call("y", [pm.AssumedVariance("w", 0.25), "z"]),
    # And ours.
    "y ~ AssumedAccuracy(ill, sensitivity=0.95, specificity=0.9) + z": call(
        "y", [pm.AssumedAccuracy("ill", sensitivity=0.95, specificity=0.9), "z"], method="mle"
    ),
    "y ~ MeasErrorRandom(w, error = tau2)": call("y", pm.AssumedVariance("w", 0.25), method="simex"),
    "y ~ MeasErrorExt(w, published) + z": call("y", [MODEL, "z"]),
    "y ~ MeasErrorExt(s, other, reference=x) + site": call("y", [pm.External("s", "x", OTHERS), "site"]),
    "y ~ External(s, x, data=other)": call("y", pm.External("s", "x", OTHERS)),
    "y ~ Replicates(w, w2, w3)": call("y", REPLICATES, method="blup"),
    "y ~ Calibration(s, [w2, w3])": call("y", CALIBRATION),
    "y ~ AssumedVariance(w, w_variance)": call("y", pm.AssumedVariance("w", "w_variance")),
    "y ~ AssumedVariance(w, reliability=c(0.7, 0.8))": call("y", pm.AssumedVariance("w", reliability=[0.7, 0.8])),
    "y ~ AssumedModel(w, {'Intercept': 0, 'w': 0.9, 'z': 0.2}) + z": call("y", [MODEL, "z"]),
    "MeasError(q, replicate = cbind(y1, y2)) ~ z": call(pm.Calibration("q", ["y1", "y2"]), "z"),
    "Surv(time, died) ~ Validation(s, x)": call(SURVIVAL, VALIDATION, family="cox"),
    "y ~ MeasError(s, reference=x) * half + z": call("y", [VALIDATION, "half", VALIDATION * "half", "z"]),
    "y ~ Validation(s, x) + z + Validation(s,x):z": call("y", VALIDATION * "z"),
    "y ~ MeasError(s, reference=x, probability=1 / (1 + years))": call(
        "y", pm.Validation("s", "x", probability=1 / (1 + pl.col("years")))
    ),
    "y ~ MeasError(s, replicate=w2, within=c(ill, half))": call("y", pm.Calibration("s", "w2", within=["ill", "half"])),
    "y ~ Replicates(w, w2, auxiliary=c(s, site))": call("y", pm.Replicates(["w", "w2"], auxiliary=["s", "site"])),
    "Surv(time - 1, time, died, ties='breslow') ~ Validation(s, x) + strata(site, half)": call(
        pm.Survival("time", "died", entry=pl.col("time") - 1, ties="breslow"),
        VALIDATION,
        family="cox",
        strata=["site", "half"],
    ),
    "y ~ Validation(s, x) + cluster(clinic)": call("y", VALIDATION, cluster="clinic"),
}


@pytest.mark.parametrize("formula", PAIRS)
@pytest.mark.parametrize("inference", ["sandwich", "bootstrap"])
def test_same_as_the_list_form(formula, inference):
    arguments = PAIRS[formula] | {"inference": inference, "n_boot": 20 if inference == "bootstrap" else None, "seed": 0}
    options = {
        key: value for key, value in arguments.items() if key not in ("outcome", "predictors", "strata", "cluster")
    }
    same(
        PEOPLE.lazy().mecor.fit(formula, context=CONTEXT, **{"method": "standard"} | options).tidy(),
        fit_standard(PEOPLE, **arguments).tidy(),
    )


def test_debias():
    frame = PEOPLE.with_columns(
        grade=pl.col("x").clip(-1, 1).round().cast(pl.Int8),
        guess=pl.col("w").clip(-1, 1).round().cast(pl.Int8),
        confirmed=pl.when(pl.col("x").is_not_null()).then(pl.col("died") ^ (pl.col("clinic") == 0)),
    )
    declared = frame.with_columns(pl.col("grade", "guess").cast(pl.String).cast(pl.Enum(["0", "-1", "1"])))
    expected = pm.debias(declared, "y", pm.Validation("guess", "grade"))
    same(pm.debias(frame, "y ~ relevel(Validation(guess, grade), ref='0')"), expected)
    same(pm.debias(frame, "y ~ Validation(C(guess), C(grade, Treatment(0)))"), expected)
    expected = pm.debias(frame, pm.Survival("time", pm.Validation("died", "confirmed")), "z", family="cox")
    same(pm.debias(frame, "Surv(time, MeasError(died, reference=confirmed)) ~ z", family="cox"), expected)


@pytest.mark.parametrize(
    "term",
    [
        "relevel(site, ref='north')",
        "relevel(as.factor(site), 2)",
        "C(site, Treatment('north'))",
        "C(site, Treatment(reference=first))",
    ],
)
def test_a_reference_level(term):
    declared = PEOPLE.cast({"site": pl.Enum(["north", "east", "south"])})
    got = pm.regcal(PEOPLE, f"y ~ External(s, x, other) + {term} * z", context=CONTEXT | {"first": "north"})
    same(got, pm.regcal(declared, "y ~ External(s, x, other) + site * z", context=CONTEXT))


def test_a_dot_is_every_column_with_no_other_job():
    frame = PEOPLE.select("y", "s", "x", "z", "site", "arm", "weight", "half")
    options = {"weights": "weight", "by": "half"}
    same(
        pm.regcal(frame, "y ~ Validation(s, x) + . - arm", **options),
        pm.regcal(frame, "y", [VALIDATION, "z", "site"], **options),
    )


@pytest.mark.parametrize(
    "name", ["CD4+", "class", "µg", "a (b)", "1st", "x:z", "y ~ x", "it's", ".", "TRUE", "v0", "_0"]
)
def test_back_quoted_names(name):
    formula = (
        "{y} ~ MeasError({s}, reference={x}, within={half}) + C({site}) * {z} + log({years}) + ns({v}, 2) + `CD4-`"
    )
    frame = PEOPLE.rename({"arm": "CD4-"})
    plain = {each: each for each in ("y", "s", "x", "half", "site", "z", "years", "v")}
    expected = pm.regcal(frame, formula.format(**plain))["estimate"]
    for old in plain:
        got = pm.regcal(frame.rename({old: name}), formula.format(**plain | {old: f"`{name}`"}))
        np.testing.assert_allclose(got["estimate"], expected)


def test_every_verb():
    same(PEOPLE.mecor.mle("y ~ MeasError(w, replicate=cbind(w2, w3))"), pm.mle(PEOPLE, "y", REPLICATES))
    same(PEOPLE.mecor.simex("y ~ Replicates([w, w2, w3])"), pm.simex(PEOPLE, "y", REPLICATES))
    same(PEOPLE.mecor.moments("Validation(q, y_ref) ~ z"), pm.moments(PEOPLE, pm.Validation("q", "y_ref"), "z"))
    expected = pm.regcal(PEOPLE, "visits", VALIDATION, family="poisson", offset=pl.col("years").log())
    same(PEOPLE.mecor.regcal("visits ~ Validation(s, x) + offset(log(years))", family="poisson"), expected)


@pytest.mark.parametrize(
    ("formula", "model", "listed"),
    [
        (
            "y ~ MeasErrorExt(s, model) + z + site",
            "x ~ site + z + s",
            call("y", [pm.External("s", "x", OTHERS), "z", "site"]),
        ),
        ("MeasErrorExt(q, model) ~ arm + z", "q ~ y_ref", call(pm.External("q", "y_ref", OTHERS), ["arm", "z"])),
        (
            "MeasErrorExt(q, model, differential=arm) ~ arm",
            "q ~ arm * y_ref",
            call(pm.External("q", "y_ref", OTHERS, differential="arm"), "arm"),
        ),
    ],
)
def test_a_statsmodels_fit_as_the_external_model(formula, model, listed):
    context = {"model": smf.ols(model, OTHERS.to_pandas()).fit()}
    got, expected = (
        fit_standard(PEOPLE, **each, inference="delta").tidy()
        for each in ({"outcome": formula, "context": context}, listed)
    )
    np.testing.assert_allclose(got.select(FIGURES), expected.select(FIGURES), rtol=1e-8)


@pytest.mark.parametrize(
    ("ours", "patsys"),
    [
        ("z * arm", "z * arm"),
        ("site * z", "site * z"),
        ("site + site:z", "site + site:z"),
        ("z:site", "z:site"),
        ("site * half", "site * half"),
        ("C(visits > 0) + C(arm):years", "C(visits > 0) + C(arm):years"),
        ("I(z^2 + 1) + log(years) + I(-z / centre)", "I(z**2 + 1) + np.log(years) + I(-z / 2)"),
        ("(z + arm + years)^2", "(z + arm + years)**2"),
    ],
)
def test_terms_are_those_of_r(ours, patsys):
    table = pm.regcal(PEOPLE, f"y ~ Validation(s, x) + {ours}", context=CONTEXT)
    expected = smf.ols(f"y ~ s + {patsys}", PEOPLE.to_pandas()).fit().params
    np.testing.assert_allclose(table["naive_estimate"].sort(), np.sort(expected), atol=1e-10)


def test_names_of_terms():
    frame = PEOPLE.with_columns(dose=pl.col("clinic") % 3 * 5).rename({"years": "years at risk", "s": "waist.cm"})
    table = pm.regcal(frame, "y ~ MeasError(waist.cm, reference=x) + C(dose) + site:z + log(`years at risk`)")
    slopes = ["x", "dose[5]", "dose[10]", "site[east]:z", "site[north]:z", "site[south]:z", "log(years at risk)"]
    assert table["term"].to_list() == ["Intercept", *slopes]


def test_functions_read_text_and_small_integers_as_numbers():
    # On a log scale, so that exp() gives back values whose errors are normal.
    frame = PEOPLE.with_columns((pl.col("s", "x") + 10).log(), age=(pl.col("clinic") + 90).cast(pl.Int8))
    formula = "y ~ MeasError(exp(s), reference=exp(x)) + I(age^2)"
    expected = pm.regcal(frame.cast({"age": pl.Float64}), formula)
    same(pm.regcal(frame.with_columns(pl.col("x").cast(pl.String).fill_null("NA")), formula), expected)
    with pytest.raises(pm.MecorError, match="<0.1"):
        pm.regcal(frame.with_columns(pl.col("x").cast(pl.String).fill_null("<0.1")), formula)


def test_groups_that_lack_a_level_of_an_interaction():
    frame, formula = (
        PEOPLE.filter((pl.col("half") == "a") | (pl.col("site") != "north")),
        "y ~ Validation(s, x) + site * z",
    )
    same(pm.regcal(frame, formula, by="half").filter(half="b").drop_nulls(), pm.regcal(frame.filter(half="b"), formula))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ MeasError(s, reference=x):z", "not a predictor itself"),
        ("y ~ I(MeasError(s, reference=x)^2)", "make ns, bs or poly of the study"),
        ("y ~ MeasError(s, reference=x) + ns(s, 3)", "made from the error-prone 's'"),
        ("y ~ Validation(s, x, auxiliary=z + years)", "would be one number"),
        ("y ~ Validation(s, x, probability=0.5)", "is one number"),
        ("y ~ C(Replicates(w, w2))", "can't be a category"),
        ("y ~ Replicates(w, w2) + C(site, Sum)", "other than those with a reference level"),
        ("y ~ Calibration(C(s), w2)", "holds a category"),
        ("y ~ Validation(s, x) + strata(site):z", "not a predictor"),
        ("Survival(z, time, died) ~ Validation(s, x)", r"Write Surv\(time, event\)"),
        ("Surv(time, died, type='left') ~ Validation(s, x)", "on the right"),
        ("Surv(Replicates(w, w2), died) ~ z", "needs a Validation"),
        ("y ~ Validation(s, x) + log(z", "not closed"),
        ("y ~ Validation(s, x) + log(z z)", "can't be read"),
        ("y ~ Validation(s, x) + z years", "can't be read.*years"),
        ("y ~ Validation(s, x) + 2:z", "number 2 is not a term"),
        ("y ~ Validation(s, x) + . - yeers", "Did you mean 'years'"),
        ("y ~ MeasError(s, reference=x) + s:z", "made from the error-prone 's'"),
        ("y ~ MeasError(s, reference=x) + I(s^2)", "made from the error-prone 's'"),
        ("y ~ MeasError(w, replicate=w2) + log(w2)", "made from the error-prone 'w2'"),
        ("y ~ log(MeasError(s, reference=x))", "can't hold"),
        ("y ~ MeasError(s, reference=x) - 1", "need an intercept"),
        ("y ~ MeasError(s)", "either reference= or replicate="),
        ("y ~ MeasError(s, ref=x)", "unknown one"),
        ("y ~ Validation(s)", "lacks an argument"),
        ("y ~ MeasErrorExt(s, model)", r"context=\{'model'"),
        ("y ~ MeasErrorExt(s, other)", "reference=x"),
        ("y + z ~ Validation(s, x)", "one outcome"),
        ("y ~ Validation(s, x) + (1 | clinic)", "can't be read"),
        ("y ~ Validation(s, x) + cut(z, 2)", "can't hold 'cut"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(pm.MecorError, match=message):
        pm.regcal(PEOPLE, formula, context=CONTEXT)


@pytest.mark.parametrize(
    "formula",
    ["y ~ Validation(s, x) + I(note())", "y ~ MeasErrorRandom(w, c(note()))", "y ~ Validation(s, x) + {note()}"],
)
def test_no_code_is_run(formula):
    calls = []
    with pytest.raises(pm.MecorError):
        pm.regcal(PEOPLE, formula, context={"note": lambda: calls.append(1)})
    assert not calls


def test_a_column_hides_a_number_in_the_context():
    formula = "y ~ Validation(s, x) + I(z * years)"
    same(pm.regcal(PEOPLE, formula, context={"z": 40}), pm.regcal(PEOPLE, formula))
