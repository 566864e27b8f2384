"""What `fit` does with no method, and the calls that are refused because they can only be wrong."""

import re
import warnings

import numpy as np
import polars as pl
import pytest

import polars_mecor as pm
from polars_mecor.frames.source import fetch
from tests.helpers import REPLICATES, VALIDATION, ignoring, people, same

ROW = pl.int_range(pl.len())
DATA = people(1500).with_columns(unit=ROW // 5, grade=pl.when(pl.col("z") > 0).then(pl.lit("a")).otherwise(pl.lit("b")))
MODEL = "y ~ Validation(s, x) + z"
LOGISTIC = {"family": "binomial"}


def validating(n):
    """The same people, of whom only the first `n` with a true value keep it."""
    return DATA.with_columns(pl.when(pl.col("x").is_not_null().cum_sum() <= n).then("x"))


def among_validated(n):
    """Marks the first `n` validated rows, and as large a share of the others."""
    return ROW.over(pl.col("x").is_null()) < n


def level(n, name):
    return pl.when(among_validated(n)).then(pl.lit(name)).otherwise("site").alias("site")


CHOICES = {
    "a covariate": (DATA, MODEL, {}, "debias"),
    "an outcome": (DATA, "Validation(q, y_ref) ~ z", {}, "debias"),
    "a bootstrap": (DATA, MODEL, {"inference": "bootstrap", "n_boot": 20, "seed": 0}, "debias"),
    "fixed effects": (DATA, f"{MODEL} | unit", {}, "debias"),
    "replicates": (DATA, "y ~ Replicates(w, w2) + z", {}, "regcal"),
    "mixed studies": (DATA, f"{MODEL} + AssumedVariance(v, 0.3)", {}, "regcal"),
    "the delta method": (DATA, MODEL, {"inference": ["sandwich", "delta"]}, "regcal"),
    "auxiliary": (DATA, "y ~ Validation(s, x, auxiliary=w) + z", {}, "regcal"),
    "differential": (DATA, "Validation(q, y_ref, differential=arm) ~ arm", {}, "moments"),
    "matched sets": (DATA, "ill ~ Validation(s, x) + strata(unit)", LOGISTIC, "regcal"),
    "resampled units": (DATA, f"{MODEL} | unit", {"inference": "bootstrap", "n_boot": 20, "seed": 0}, "regcal"),
    "different rows": (validating(300), f"{MODEL} + Validation(v, u)", {}, "regcal"),
    "mecor's words": (DATA, "y ~ MeasError(s, reference=x) + z", {}, "standard"),
    "mecor's words in a curve": (DATA, "y ~ poly(MeasError(s, reference=x), 2)", {}, "standard"),
    "50 rows": (validating(50), MODEL, {}, "debias"),
    "49 rows": (validating(49), MODEL, {}, "regcal"),
    "49 rows as text": (validating(49).cast({"x": pl.String, "s": pl.String}), MODEL, {}, "regcal"),
    "49 rows of an outcome": (validating(49), "Validation(s, x) ~ z", {}, "moments"),
    "60 rows for 6 terms": (validating(60), f"{MODEL} + years + weight + v", {}, "debias"),
    "59 rows for 6 terms": (validating(59), f"{MODEL} + years + weight + v", {}, "regcal"),
    "20 events": (DATA.with_columns(ill=among_validated(20)), "ill ~ Validation(s, x)", LOGISTIC, "debias"),
    "19 events": (DATA.with_columns(ill=among_validated(19)), "ill ~ Validation(s, x)", LOGISTIC, "regcal"),
    "19 non-events": (DATA.with_columns(ill=~among_validated(19)), "ill ~ Validation(s, x)", LOGISTIC, "regcal"),
    "a level of 10": (DATA.with_columns(level(10, "west")), f"{MODEL} + site", {}, "debias"),
    "a level of 9": (DATA.with_columns(level(9, "west")), f"{MODEL} + site", {}, "regcal"),
    "a first level of 9": (DATA.with_columns(level(9, "centre")), f"{MODEL} + site", {}, "regcal"),
    "large groups": (DATA, MODEL, {"by": "site"}, "debias"),
    "a small group": (DATA.with_columns(level(30, "west")), MODEL, {"by": "site"}, "regcal"),
    "a hopeless group": (DATA.with_columns(level(1, "west")), MODEL, {"by": "site"}, "debias"),
    "no pairs in a unit": (DATA.with_columns(pl.when(ROW % 5 == 0).then("x")), f"{MODEL} | unit", {}, "regcal"),
    "a small subset of a category": (
        DATA.with_columns(
            true=pl.when(ROW < 40).then("half"), guess=pl.when(ROW % 7 > 0).then("half").otherwise("grade")
        ),
        "y ~ Validation(guess, true)",
        {},
        "debias",
    ),
    "a level that regcal needs": (
        DATA.with_columns(
            site=pl.when(among_validated(3) & pl.col("x").is_null()).then(pl.lit("west")).otherwise("site")
        ),
        f"{MODEL} + site",
        {},
        "debias",
    ),
    "a change from baseline": (validating(49), "I(y - s) ~ Validation(s, x)", {}, "debias"),
}


def with_warnings(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return pm.fit(*arguments, **options), [str(each.message) for each in caught]


@pytest.mark.parametrize("name", CHOICES)
def test_the_default_is_the_named_method_with_its_own_warnings(name):
    data, formula, options, method = CHOICES[name]
    chosen, said = with_warnings(data, formula, **options)
    named, expected = with_warnings(data, formula, method=method, **options)
    assert set(chosen.glance()["method"]) == {method}
    same(chosen.tidy(), named.tidy())
    assert said == expected


@pytest.mark.parametrize(("verb", "formula"), [("regcal", MODEL), ("moments", "Validation(q, y_ref) ~ z")])
def test_a_verbs_name_is_that_verbs_default(verb, formula):
    same(pm.fit(DATA, formula, method=verb).tidy(), getattr(pm, verb)(DATA, formula))


def test_moments_by_name_refuses_a_covariate():
    with pytest.raises(pm.MecorError, match="corrects error in the outcome"):
        pm.fit(DATA, MODEL, method="moments")


def test_the_default_allows_for_differential_error():
    leaky = DATA.with_columns(pl.col("s") - 0.4 * pl.col("y"))
    row = pm.fit(leaky, f"{MODEL} + arm").tidy().row(1, named=True)
    assert row["conf_low"] < 0.6 < row["conf_high"] < row["conf_low"] + 0.2


def test_the_summary_says_why_debias_was_passed_over():
    assert "debias was not chosen, since the subset has too few rows" in pm.fit(validating(49), MODEL).summary()
    assert "not chosen" not in pm.fit(DATA, MODEL).summary()


@pytest.mark.parametrize(("n_validated", "budget", "extra"), [(49, 10**6, 0), (700, 100, 0), (49, 100, 1)])
def test_choosing_costs_a_pass_only_if_the_rows_are_streamed_and_debias_is_passed_over(
    n_validated, budget, extra, monkeypatch
):
    monkeypatch.setattr(fetch, "BUDGET", budget)

    def rows_read(method):
        heights = []
        query = validating(n_validated).lazy().map_batches(lambda rows: heights.append(rows.height) or rows)
        return pm.fit(query, f"{MODEL} + half", method=method).glance()["method"][0], sum(heights)

    method, n_read = rows_read(None)
    assert n_read == rows_read(method)[1] + extra * DATA.height


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (f"{MODEL} + site", {"by": "half"}),
        (f"{MODEL} + Validation(v, u)", {"weights": "weight"}),
        ("y ~ Validation(s, x) * site", {}),
        ("y ~ ns(Validation(s, x), 3) + z", {}),
        ("ill ~ Validation(s, x) + z", LOGISTIC),
        ("Validation(q, y_ref) ~ z + site", {}),
    ],
)
def test_debias_describes_the_subset_as_a_calibration_does(formula, options):
    with ignoring(pm.AssumptionWarning):
        raked, calibrated = (pm.fit(DATA, formula, method=each, **options) for each in ("debias", "standard"))
    same(raked.error_model(), calibrated.error_model(), 1e-6, ["estimate", "std_error"])
    for frame in (
        lambda fit: fit.diagnostics().select("attenuation", "partial_r2"),
        lambda fit: fit.augment(DATA).select(pl.selectors.ends_with("_calibrated")),
    ):
        np.testing.assert_allclose(frame(raked).to_numpy(), frame(calibrated).to_numpy(), rtol=1e-6)
    assert raked.plot(data=DATA).to_dict()["datasets"]


def test_the_description_allows_for_clusters_and_the_subsets_cells():
    uneven = DATA.with_columns(pl.when(pl.col("ill") | (ROW % 3 == 0)).then("x"), person=ROW)
    copies, formula = pl.concat([uneven] * 4), "y ~ Validation(s, x, within=ill) + z"
    raked = pm.fit(copies, formula, cluster="person")
    calibrated = pm.fit(uneven, formula, method="standard")
    np.testing.assert_allclose(raked.matrix()[:, 1:].to_numpy(), calibrated.matrix()[:, 1:].to_numpy(), atol=1e-9)
    np.testing.assert_allclose(raked.error_model()["std_error"], calibrated.error_model()["std_error"], rtol=0.03)


def test_an_interaction_has_no_matrix():
    with pytest.raises(pm.MecorError, match="no matrix"):
        pm.fit(DATA, "y ~ Validation(s, x) * z").matrix()


@pytest.mark.parametrize("method", [None, "standard", "blup", "mle", "simex"])
@pytest.mark.parametrize("change", ["I(y - w)", "I( `a year on`-w )", "I(y / 1 - w)"])
def test_a_change_from_baseline_is_refused_with_a_formula_that_works(change, method):
    data = DATA.with_columns(pl.col("y").alias("a year on"))
    with pytest.raises(pm.MecorError, match="subtract 1") as refusal:
        pm.fit(data, f"{change} ~ Replicates(w, w2) + z", method=method)
    offered = re.search(r"Fit '(.*)'\. Then", str(refusal.value))[1]
    same(pm.regcal(data, offered), pm.regcal(data, "y ~ Replicates(w, w2) + z"))


def test_a_change_as_an_expression_is_refused_with_its_later_value():
    with pytest.raises(pm.MecorError, match="Fit the outcome 'y'"):
        pm.regcal(DATA, (pl.col("y") - pl.col("w")).alias("change"), REPLICATES)
    with pytest.raises(pm.MecorError, match=r"later value itself.*Or use debias"):
        pm.regcal(DATA, (pl.col("y") / pl.col("s")).alias("ratio"), VALIDATION)


def test_a_change_from_a_later_replicate_is_right_unless_the_replicates_are_averaged():
    formula = "I(y - w2) ~ Replicates(w, w2) + z + arm"
    data = DATA.drop_nulls("w2")
    with ignoring(pm.AssumptionWarning):
        row = pm.regcal(data, formula).row(1, named=True)
    assert row["conf_low"] < 0.6 - 1 < row["conf_high"]
    with pytest.raises(pm.MecorError, match="error-prone 'w2'"):
        pm.regcal(data, formula, method="blup")


@pytest.mark.parametrize("method", [None, "regcal", "mle", "debias"])
def test_a_substitute_filled_in_from_its_reference_is_refused(method):
    with pytest.raises(pm.MecorError, match=r"'best' is computed from 'x'.*Validation\('w', 'x'\)"):
        pm.fit(DATA, "y", pm.Validation(pl.coalesce("x", "w").alias("best"), "x"), method=method)


def test_a_substitute_may_be_centred_on_its_references_mean():
    centred = pm.Validation((pl.col("s") - pl.col("x").mean()).alias("centred"), "x")
    same(pm.debias(DATA, "y", centred), pm.debias(DATA, "y", VALIDATION), columns=["estimate", "std_error"])


def test_a_rare_share_keeps_debias_however_few_yeses_were_validated():
    row = np.arange(2000)
    data = pl.DataFrame({"w": 1.0 * (row % 50 < 1), "x": np.where(row < 100, row % 100 < 1, np.nan)}, nan_to_null=True)
    result = pm.fit(data, pm.Validation("w", "x")).tidy()
    assert result.equals(pm.debias(data, pm.Validation("w", "x"))) and result["conf_low"].item() >= 0
