"""The tests of the assumptions: they warn of what matters, and of nothing else."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import polars_mecor as pm
from polars_mecor.frames.source import fetch
from tests.frames.test_streaming import watched
from tests.helpers import PEOPLE, VALIDATION, arrays, ignoring
from tests.simulation.assumptions import BLUP, BROKEN, CLEAN, REPLICATES, Setting, cohort

WORDS = {
    "Differential": "is differential",
    "Drift": "drift",
    "Unequal": "unequal error variances",
    "Repeated": "first reading differs.*no method=",
    "Subset": "outcome differs.*probability=",
    "Skewed": "is biased here.*too large",
    "Large": "is biased here.*too small",
}


@pytest.mark.parametrize("name", BROKEN)
def test_a_broken_assumption_is_named(name):
    _, said = BROKEN[name].run(np.random.default_rng(0), n=20_000)
    pattern = WORDS[name.split()[0].rstrip(",")]
    assert pl.Series(list(map(str, said)), dtype=pl.String).str.contains(pattern).any(), said
    assert {type(each) for each in said} <= {pm.AssumptionWarning, pm.NonRandomSubsetWarning}


@pytest.mark.parametrize("name", CLEAN)
def test_a_large_clean_study_is_let_be(name):
    fit, said = CLEAN[name].run(np.random.default_rng(0), n=40_000)
    assert not said and "Assumes that" in fit.summary()
    assert fit.diagnostics()["differential_p_value"].is_between(0, 1).all()


def test_clean_studies_are_seldom_warned():
    rng = np.random.default_rng(0)
    assert sum(bool(CLEAN["Validation"].run(rng, pm.regcal, n=400)[1]) for _ in range(200)) <= 6


def test_a_departure_that_moves_nothing_is_shown_and_not_warned_of():
    fit, said = CLEAN["Validation"].run(np.random.default_rng(0), n=1_000_000, recall=0.012)
    assert not said and fit.diagnostics()["differential_p_value"][0] < 1e-4


def test_rows_repeated_after_a_high_reading_suit_the_standard_method():
    table, said = Setting(REPLICATES, world={"drawn_on": "w"}).run(np.random.default_rng(0), pm.regcal, n=100_000)
    assert not said and abs(table["estimate"][1] - 0.5) < 3 * table["std_error"][1]


def test_the_p_value_is_that_of_the_substitute_given_the_truth():
    y, x, s, z = arrays(PEOPLE.drop_nulls("x"), "y x s z")
    fit = sm.OLS(y, sm.add_constant(np.column_stack([s, x, z]))).fit
    expected = max(fit().pvalues[1], fit(cov_type="HC3").pvalues[1])
    found = pm.fit(PEOPLE, "y", [VALIDATION, "z"], method="standard").diagnostics()["differential_p_value"]
    assert found[0] == pytest.approx(expected, rel=0.02)


def test_copies_of_a_person_add_no_evidence():
    people = cohort(np.random.default_rng(1), 400).with_row_index("person")
    with ignoring(pm.MecorWarning):
        few, many = (
            pm.fit(pl.concat([people] * copies), "y", [REPLICATES, "z"], cluster="person", **BLUP).diagnostics()
            for copies in (4, 40)
        )
    columns = ["f_statistic", "differential_p_value", "drift_p_value"]
    assert_allclose(many.select(columns), few.select(columns), rtol=0.05)


def test_beyond_the_budget_they_need_no_pass(monkeypatch):
    data, model = cohort(np.random.default_rng(0), recall=0.5), ("y", [pm.Validation("w", "x"), "z"])
    with pytest.warns(pm.AssumptionWarning):
        expected = pm.fit(data, *model, method="standard", weights="weight").diagnostics()
    monkeypatch.setattr(fetch, "BUDGET", 100)
    lazy, scans = watched(data)
    with pytest.warns(pm.AssumptionWarning):
        found = pm.fit(lazy, *model, method="standard", weights="weight").diagnostics()
    assert len(scans) == 2
    assert_allclose(found["differential_p_value"], expected["differential_p_value"], rtol=1e-6)


def test_a_warning_names_its_groups():
    rng = np.random.default_rng(0)
    data = pl.concat([cohort(rng, recall=0.5 * (site == "b")).with_columns(site=pl.lit(site)) for site in "abc"])
    with pytest.warns(pm.AssumptionWarning, match="differential for site='b':"):
        pm.regcal(data, "y", [pm.Validation("w", "x"), "z"], by="site")


def only(values, keep):
    return np.where(keep, values, np.nan)


@pytest.fixture(scope="module")
def large():
    """Ways to go wrong, each in columns of its own. The true value rises with the entry, and with z in the treated."""
    rng, n = np.random.default_rng(0), 40_000
    z, entry, u, *errors = rng.normal(size=(6, n))
    arm, lot = rng.integers(2, size=n), rng.random(n)
    x = arm * z + 0.7 * entry + u
    w, w2, w3 = x + errors
    y, wait = 0.5 * x + 0.5 * arm * x + rng.normal(size=n), rng.exponential(np.exp(-0.3 * x))
    ill = rng.logistic(size=n) < 0.4 * x - 3
    columns = {"y": y, "z": z, "arm": arm, "w": w, "x": only(x, lot < 0.3), "w2": w2, "treated": w2 - 0.5 * arm}
    columns |= {
        "w3": only(w3, abs(w - w2) > 1.5),
        "recalled": w + 0.4 * y,
        "ill": ill,
        "x_ill": only(x, ill | (lot < 0.1)),
    }
    columns |= {
        "x_tails": only(x, lot < np.where(abs(y) > 2, 0.6, 0.1)),
        "entry": entry,
        "exit": entry + wait.clip(1e-3, 1),
    }
    return pl.DataFrame(columns | {"died": wait < 1, "other": z + rng.normal(size=n)}, nan_to_null=True)


@pytest.mark.parametrize(
    ("formula", "options", "words", "mended"),
    [
        ("y ~ Replicates(c(w, treated)) + arm", {}, "drift unevenly", "y ~ Replicates(c(w, w2)) + arm"),
        ("y ~ Replicates(c(w, w2, w3))", {}, "third replicate", "y ~ Replicates(c(w, w2))"),
        (
            "y ~ Validation(w, x) * arm + z",
            {"method": "standard"},
            "is biased here",
            "y ~ Validation(w, x) * arm + z * arm",
        ),
        (
            "y ~ Validation(w, x_tails, within=arm)",
            {},
            "still unlike",
            "y ~ Validation(w, x_tails, within=I(abs(y) > 2))",
        ),
        (
            "y ~ Validation(recalled, x) + AssumedVariance(other, 1)",
            {},
            "is differential",
            "y ~ Validation(w, x) + AssumedVariance(other, 1)",
        ),
        (
            "ill ~ Validation(w, x_ill)",
            {"family": "binomial", "method": "validation"},
            "not a random",
            "ill ~ Validation(w, x)",
        ),
        (
            "Surv(entry, exit, died) ~ Validation(w, x)",
            {"family": "cox", "method": "validation"},
            "is biased here",
            "Surv(entry, exit, died) ~ Validation(w, x, auxiliary=entry)",
        ),
    ],
)
def test_a_warning_goes_when_its_cause_does(large, formula, options, words, mended):
    with pytest.warns(pm.MecorWarning) as caught:
        pm.regcal(large, formula, **options)
    assert any(words in str(each.message) for each in caught)
    pm.regcal(large, mended, **options)


def test_a_persons_rows_need_a_cluster():
    people = PEOPLE.with_row_index("person").filter(pl.col("time") > 0)
    halves = (
        people.with_columns(start=0.0, time=pl.col("time") / 2, died=False),
        people.with_columns(start=pl.col("time") / 2),
    )
    model = pl.concat(halves), pm.Survival("time", "died", entry="start"), VALIDATION
    with pytest.warns(pm.AssumptionWarning, match="cluster= names the person"), ignoring(pm.NonRandomSubsetWarning):
        pm.regcal(*model, family="cox")
    pm.regcal(*model, family="cox", cluster="person")


@pytest.mark.parametrize("method", ["blup", "simex"])
def test_errors_whose_covariance_is_not_seen(method):
    first = pl.col("half") == "a"
    data = PEOPLE.with_columns(v2=pl.when(first).then("v2"), w2=pl.when(~first).then("w2"))
    with pytest.warns(pm.AssumptionWarning, match="covariance can't be estimated"):
        pm.fit(data, "y", [pm.Replicates(["w", "w2"]), pm.Replicates(["v", "v2"])], method=method)
