"""The refinements of regression calibration: against dense versions of their equations, and against known truths."""

from contextlib import nullcontext

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import fsolve
from scipy.special import expit

import polars_mecor as pm
from polars_mecor.inference import units
from tests.helpers import PEOPLE, REFINED, arrays, data_for, ignoring, jackknife, same, tidy

MEANS = {"binomial": (expit, sm.families.Binomial()), "poisson": (np.exp, sm.families.Poisson())}
OUTCOMES = {"binomial": "ill", "poisson": "visits"}
STUDIES = ["Validation(w, x)", "Replicates(c(w, w2))", "AssumedVariance(w, 0.64)"]


def estimates(data, formula, **options):
    return pm.regcal(data, formula, **options)["estimate"].to_numpy()


def study(x, rng, **columns):
    """Errors of variance 0.64. Three rows in ten have the true value and a repeat."""
    w, again = x + 0.8 * rng.normal(size=(2, len(x)))
    seen = rng.random(len(x)) < 0.3
    given = {"w": w, "w2": np.where(seen, again, np.nan), "x": np.where(seen, x, np.nan)}
    return pl.DataFrame(given | columns, nan_to_null=True)


def cohort(n=20_000, effect=1.5, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    wait = rng.exponential(np.exp(-effect * x))
    outcomes = {"ill": rng.logistic(size=n) < effect * x - 1, "visits": rng.poisson(np.exp(effect / 2 * x))}
    return study(x, rng, **outcomes, time=wait.clip(0, 0.5), died=wait < 0.5)


@pytest.mark.parametrize("family", MEANS)
def test_refined_means_match_a_dense_version(family):
    y, s, x, z = arrays(PEOPLE, f"{OUTCOMES[family]} s x z")
    mean, seen = MEANS[family][0], ~np.isnan(x)
    measured, true = (np.column_stack([np.ones(len(y)), each, z]) for each in (s, x))
    fitted = sm.GLM(y, measured, MEANS[family][1]).fit(tol=1e-12).mu
    expected = fsolve(lambda b: measured[seen].T @ (mean(true[seen] @ b) - fitted[seen]), np.zeros(3), xtol=1e-12)
    assert_allclose(estimates(PEOPLE, f"{OUTCOMES[family]} ~ Validation(s, x) + z", family=family), expected, atol=1e-6)


@pytest.mark.parametrize("family", MEANS)
def test_refined_scores_match_a_dense_version(family):
    y, w, z, variance = arrays(PEOPLE, f"{OUTCOMES[family]} w z w_variance")
    terms = np.column_stack([np.ones(len(y)), w, z])

    def score(b):
        shift = np.outer(variance * b[1], [0, 1, 0])
        if family == "poisson":
            return terms.T @ y - (terms - shift).T @ np.exp(terms @ b - b[1] ** 2 * variance / 2)
        return (terms + (y - 1)[:, None] * shift).T @ (y - expit(terms @ b + (y - 0.5) * b[1] ** 2 * variance))

    got = estimates(PEOPLE, f"{OUTCOMES[family]} ~ AssumedVariance(w, w_variance) + z", family=family)
    assert_allclose(got, fsolve(score, np.zeros(3), xtol=1e-12), atol=1e-6)


def test_refined_hazards_match_a_loop_over_the_events():
    data = cohort(400, effect=0.8)
    time, died, w, x = arrays(data, "time died w x")
    result = pm.regcal(data, "Surv(time, died) ~ Validation(w, x)", family="cox")

    def means(predictor):
        at_risk = [(time >= each) & ~np.isnan(x) for each in time[died > 0]]
        return sum(np.average(w[rows], weights=np.exp(predictor[rows])) for rows in at_risk)

    expected = fsolve(lambda b: means(b * x) - means(result["naive_estimate"][0] * w), 1.0)
    assert_allclose(result["estimate"], expected, atol=1e-6)


@pytest.mark.parametrize("name", REFINED)
def test_sandwich_bootstrap_and_deleted_clusters_agree(name):
    data = data_for(name)
    sandwich = tidy(data, name)["std_error"].to_numpy()
    with ignoring(pm.FailedFitWarning):
        drawn = tidy(data, name, inference="bootstrap", n_boot=150, seed=0)
    assert_allclose((drawn["conf_high"] - drawn["conf_low"]) / 3.92, sandwich, rtol=0.25)
    if "external" not in name:
        deleted = [tidy(data.filter(pl.col("clinic") != each), name)["estimate"] for each in range(25)]
        assert_allclose(tidy(data, name, cluster="clinic")["std_error"], jackknife(deleted), rtol=0.02)


@pytest.mark.parametrize("given", STUDIES)
def test_a_refined_bootstrap_from_totals_is_near_that_from_rows(given, monkeypatch):
    call = {"outcome": f"ill ~ {given}", "family": "binomial", "inference": "bootstrap", "n_boot": 400, "seed": 0}
    from_rows = pm.regcal(cohort(4000, 1.0), **call)
    monkeypatch.setattr(units, "MOST_UNBLOCKED_ROWS", 100)
    same(pm.regcal(cohort(4000, 1.0), **call), from_rows, 0.15, ["estimate", "std_error"])


@pytest.mark.parametrize("given", STUDIES)
@pytest.mark.parametrize(
    ("outcome", "family", "truth"),
    [("ill", "binomial", [-1, 1.5]), ("visits", "poisson", [0, 0.75]), ("Surv(time, died)", "cox", [1.5])],
)
def test_a_large_effect_is_recovered_and_the_textbook_misses_it(outcome, family, truth, given):
    data, formula = cohort(8000 if family == "cox" else 20_000), f"{outcome} ~ {given}"
    result = pm.regcal(data, formula, family=family)
    assert (abs(result["estimate"] - pl.Series(np.array(truth))) < 3 * result["std_error"]).all()
    with ignoring(pm.AssumptionWarning):
        textbook = pm.regcal(data, formula, family=family, method="standard")
    assert (abs(textbook["estimate"] - pl.Series(np.array(truth))) > 4 * textbook["std_error"]).any()


@pytest.mark.parametrize("given", STUDIES)
def test_an_ordinary_study_keeps_the_textbook_estimate(given):
    call = {"data": cohort(1000, effect=0.3), "outcome": f"ill ~ {given}", "family": "binomial"}
    same(pm.regcal(**call), pm.regcal(**call, method="standard"), 0)


def test_where_the_slopes_agree_only_the_intercept_is_changed():
    call = {"data": cohort(3000, effect=0.8), "outcome": "visits ~ AssumedVariance(w, 0.64)", "family": "poisson"}
    default, textbook = pm.regcal(**call), pm.regcal(**call, method="standard")
    same(default[1:], textbook[1:], 1e-9, ["estimate", "std_error"])
    assert textbook["estimate"][0] - default["estimate"][0] == pytest.approx(0.4**2 * 0.39 / 2, rel=0.25)


def test_each_group_chooses_for_itself_and_a_grid_once():
    parts = {"large": cohort(5000), "small": cohort(1000, effect=0.3)}
    both = pl.concat(each.with_columns(effect=pl.lit(name)) for name, each in parts.items())
    grid = [pm.AssumedVariance("w", [0.05, 0.64])]
    result = pm.regcal(both, "ill", grid, family="binomial", by="effect")
    with ignoring(pm.AssumptionWarning):
        textbook = pm.regcal(both, "ill", grid, family="binomial", by="effect", method="standard")
    assert (result["estimate"] != textbook["estimate"]).to_list() == [True] * 4 + [False] * 4
    same(result[:4], pm.regcal(parts["large"], "ill", grid, family="binomial"), 1e-7)


def test_a_subset_too_small_to_refine_is_warned_of_a_large_effect():
    data = cohort(3000, effect=3).with_columns(x=pl.when(pl.col("x").is_not_null().cum_sum() < 19).then("x"))
    call = {
        "data": data.with_columns(entry=0.0),
        "outcome": "Surv(entry, time, died) ~ Validation(w, x)",
        "family": "cox",
    }
    with (
        pytest.warns(pm.AssumptionWarning, match="too large for regression calibration"),
        ignoring(pm.WeakCalibrationWarning),
    ):
        same(pm.regcal(**call), pm.regcal(**call, method="standard"), 0)


def test_a_method_by_name_is_told_its_bias():
    with pytest.warns(pm.AssumptionWarning, match=r"'x' the coefficient 1\.[23]\d*, which is about 1\d% too small"):
        fit = pm.fit(cohort(), "ill ~ Validation(w, x)", family="binomial", method="standard")
    figures = fit.diagnostics().row(0, named=True)
    assert figures["curve_p_value"] < 1e-6 and -0.2 < figures["approximation_bias"] < -0.1


@pytest.mark.parametrize("given", STUDIES[:2])
def test_a_spread_that_differs_by_a_predictor_gives_it_no_effect(given):
    rng = np.random.default_rng(0)
    z = rng.integers(2, size=40_000)
    x = rng.normal(size=len(z)) * (0.6 + 0.9 * z)
    result = pm.regcal(
        study(x, rng, z=z, ill=rng.logistic(size=len(z)) < x - 2), f"ill ~ {given} + z", family="binomial"
    )
    assert abs(result["estimate"][2]) < 3 * result["std_error"][2] < 0.15


def test_errors_that_grow_with_the_level_leave_the_slope_right():
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 0.3, 200_000)
    w, w2 = x * rng.lognormal(-0.02, 0.2, (2, len(x)))
    data = pl.DataFrame({"w": w, "w2": w2, "visits": rng.poisson(np.exp(0.5 * x))})
    assert estimates(data, "visits ~ Replicates(c(w, w2))", family="poisson")[1] == pytest.approx(0.5, rel=0.04)


def test_repeats_whose_chance_depends_on_a_number():
    rng = np.random.default_rng(0)
    age, x = rng.normal(size=(2, 30_000))
    w, again = x + rng.normal(size=(2, len(x))) * (0.4 + 0.8 * expit(2 * age))
    w2 = np.where(rng.random(len(x)) < expit(-1 - age), again, np.nan)
    data = pl.DataFrame({"age": age, "w": w, "w2": w2, "y": 0.5 * x + rng.normal(size=len(x)) / 2}, nan_to_null=True)
    result = pm.regcal(data, "y ~ Replicates(c(w, w2)) + age").row(1, named=True)
    assert abs(result["estimate"] - 0.5) < 3 * result["std_error"] < 0.05
    with pytest.warns(pm.AssumptionWarning, match="is biased here"):
        pm.regcal(data, "y ~ Replicates(c(w, w2)) + age", method="standard")


@pytest.mark.parametrize("given", STUDIES)
def test_delayed_entry_when_the_exposure_rises_with_age(given):
    rng = np.random.default_rng(0)
    entry = rng.uniform(0, 6, 12_000)
    x = 0.6 * (entry - 3) + rng.normal(size=len(entry))
    wait = rng.exponential(3 * np.exp(-0.3 * x))
    data = study(x, rng, entry=entry, exit=entry + np.minimum(wait, 1), died=wait < 1)
    result = pm.regcal(data, f"Surv(entry, exit, died) ~ {given}", family="cox").row(0, named=True)
    assert abs(result["estimate"] - 0.3) < 3 * result["std_error"] < 0.08
    with pytest.warns(pm.AssumptionWarning, match="is biased here"):
        pm.regcal(data, f"Surv(entry, exit, died) ~ {given}", family="cox", method="standard")


def test_a_calibration_from_elsewhere_that_an_offset_unsuits():
    def areas(seed):
        rng = np.random.default_rng(seed)
        people, x = rng.choice([1.0, 10.0], 10_000), rng.normal(size=10_000)
        columns = {"w": x + rng.normal(size=len(x)) / people**0.5, "y": rng.poisson(people * np.exp(0.3 * x - 1))}
        return pl.DataFrame(columns | {"x": x, "people": people})

    with pytest.warns(pm.AssumptionWarning, match="comes from elsewhere"):
        pm.regcal(areas(0), "y", pm.External("w", "x", areas(1)), family="poisson", offset=pl.col("people").log())
    pm.regcal(areas(0), "y", pm.External("w", "x", areas(1)), family="poisson", offset=pl.col("x") * 0)


@pytest.mark.parametrize("noise_in_pairs", [0.6, 1.2])
def test_a_calibration_from_elsewhere_is_warned_of_if_it_differs_with_the_size_of_the_sets(noise_in_pairs):
    """The substitute has the same spread in all sets, so that comparing spreads would not show it."""

    def sets(seed):
        rng, size = np.random.default_rng(seed), np.tile([2, 2, 2, 8], 1500)
        matched = np.repeat(np.arange(len(size)), size)
        noise = np.where(size == 2, noise_in_pairs, 0.6)[matched]
        x = rng.normal(size=len(matched)) * np.sqrt(2 - noise**2)
        data = pl.DataFrame({"set": matched, "x": x, "w": rng.normal(x, noise), "risk": rng.gumbel(0.2 * x)})
        return data.with_columns(case=pl.col("risk") == pl.col("risk").max().over("set"))

    with pytest.warns(pm.AssumptionWarning, match="comes from elsewhere") if noise_in_pairs > 1 else nullcontext():
        pm.regcal(sets(0), "case", pm.External("w", "x", sets(1)), family="binomial", strata="set")


def test_large_counts_are_matched_as_in_a_dense_version():
    rng = np.random.default_rng(0)
    true = rng.gamma(2, size=5000)
    data = study(true, rng, visits=rng.poisson(np.exp(0.25 * true + 4)))
    y, w, x = arrays(data, "visits w x")
    seen, measured = ~np.isnan(x), sm.add_constant(w)
    naive, calibration = sm.GLM(y, measured, sm.families.Poisson()).fit(tol=1e-12), sm.OLS(x, measured, "drop").fit()
    u = (naive.params[1] / calibration.params[1]) ** 2 * calibration.scale
    share = min((1 - np.exp(-u)) * (y @ (y - 1)) / sm.OLS(y, measured).fit().ssr, expit(np.log(y.mean() * np.expm1(u))))
    target, true = (naive.mu + share * (y - naive.mu))[seen], sm.add_constant(x[seen])
    expected = fsolve(lambda b: measured[seen].T @ (np.exp(true @ b) - target), naive.params, xtol=1e-12)
    assert share > 1 / 3
    assert_allclose(estimates(data, "visits ~ Validation(w, x)", family="poisson"), expected, atol=1e-6)


def test_a_curve_of_large_counts_is_refined_and_covers():
    rng = np.random.default_rng(0)
    x = rng.normal(size=400_000)
    data = study(x, rng, visits=rng.poisson(np.exp(3 + 0.5 * x + 0.1 * x**2)), run=np.arange(len(x)) // 2000)
    found = pm.regcal(data, "visits ~ poly(Validation(w, x), 2, raw=TRUE)", family="poisson", by="run")
    line = found.filter(term="poly(x)[1]")
    assert ((line["conf_low"] < 0.5) & (line["conf_high"] > 0.5)).mean() > 0.9


def test_a_cubic_is_recovered_from_true_values():
    rng = np.random.default_rng(0)
    x = rng.normal(size=100_000)
    fit = pm.fit(
        study(x, rng, y=0.2 * x**3 + rng.normal(size=len(x)) / 2), "y ~ poly(Validation(w, x), 3)", method="regcal"
    )
    rise = fit.curve([1], reference=-1).row(0, named=True)
    assert abs(rise["estimate"] - 0.4) < 3 * rise["std_error"] < 0.3


def uneven(n, seed):
    """The error is larger where s is 1, and s has no effect."""
    rng = np.random.default_rng(seed)
    x, s = rng.normal(size=n), rng.random(n) < 0.5
    w, w2 = x + np.where(s, 1.1, 0.5) * rng.normal(size=(2, n))
    return pl.DataFrame({"visits": rng.poisson(np.exp(0.5 * x)), "w": w, "w2": w2, "s": s * 1.0})


def test_errors_that_differ_by_a_predictor_invent_no_effect_of_it():
    result = pm.regcal(uneven(40_000, seed=0), "visits ~ Replicates(w, w2) * s", family="poisson")
    assert (abs(result["estimate"] - pl.Series([0.0, 0.5, 0, 0])) < 3 * result["std_error"]).all()


@pytest.mark.parametrize("options", [{}, {"inference": "bootstrap", "n_boot": 100, "seed": 0}])
def test_refined_groups_may_need_different_equations(options):
    even = pl.concat([uneven(1500, seed=2).with_columns(s=s, site=pl.lit("a")) for s in (0.0, 1.0)])
    data = pl.concat([even, uneven(3000, seed=1).with_columns(site=pl.lit("b"))])
    call = {"outcome": "visits ~ Replicates(w, w2) * s", "family": "poisson", **options}
    together = pm.fit(data, **call, by="site")
    assert together.glance()["estimator"].n_unique() == 2
    for (site,), rows in data.group_by("site"):
        alone, own = pm.regcal(rows, **call), together.tidy().filter(site=site)
        assert_allclose(own["estimate"], alone["estimate"], atol=1e-6)
        assert_allclose(own["std_error"], alone["std_error"], rtol=0.3 if options else 1e-4)


def test_replicates_that_drift_are_not_given_to_the_likelihood():
    data = cohort(4000).with_columns(pl.col("w2") + 1)
    with pytest.warns(pm.AssumptionWarning, match="too large for regression calibration"):
        fit = pm.fit(data, "Surv(time, died) ~ Replicates(w, w2)", family="cox")
    assert "likelihood" not in fit.glance()["estimator"][0].lower()


@pytest.mark.parametrize(("family", "outcome"), [("binomial", "ill"), ("cox", "Surv(time, died)")])
def test_a_large_effect_with_a_calibration_of_one_replicate_is_fitted_and_warned_of(family, outcome):
    data, formula = cohort(5000), f"{outcome} ~ Calibration(w, c(w2))"
    with pytest.warns(pm.AssumptionWarning, match="too large for regression calibration"):
        result = pm.regcal(data, formula, family=family).row(-1, named=True)
    assert result["naive_estimate"] < result["estimate"] < 1.5


def test_a_rate_is_refined_from_a_calibration_of_one_replicate():
    result = pm.regcal(cohort(50_000), "visits ~ Calibration(w, c(w2))", family="poisson")
    assert (abs(result["estimate"] - pl.Series([0.0, 0.75])) < 3 * result["std_error"]).all()


@pytest.mark.parametrize("size", [2, 4])
def test_what_matched_sets_lose_to_the_effect_is_as_reported(size):
    rng, n_sets = np.random.default_rng(0), 40_000
    x = rng.normal(size=(n_sets, size))
    chosen = (0.8 * x + rng.gumbel(size=x.shape)).argmax(axis=1)
    columns = {"set": np.repeat(np.arange(n_sets), size), "case": (np.arange(size) == chosen[:, None]).ravel()}
    data = pl.DataFrame(columns | {"w": x.ravel() + 0.7 * rng.normal(size=x.size)})
    with ignoring(pm.AssumptionWarning):
        fit = pm.fit(data, "case ~ AssumedVariance(w, 0.49) + strata(set)", family="binomial", method="standard")
    slope, reported = fit.tidy()["estimate"][0], fit.diagnostics()["approximation_bias"][0]
    assert slope / 0.8 - 1 == pytest.approx(reported, abs=0.03)


@pytest.mark.parametrize("given", ["Validation(w, x)", "Validation(w, x, auxiliary=hint)"])
def test_matched_sets_whose_errors_differ_with_their_size(given):
    """Comparing only the validated rows with one another would give the large, precise sets too much weight."""
    rng = np.random.default_rng(0)
    size = rng.choice([2, 8], 20_000, p=[0.8, 0.2])
    matched = np.repeat(np.arange(len(size)), size)
    x, error, other = rng.normal(size=(3, len(matched)))
    columns = {"set": matched, "w": x + error * np.where(size == 8, 0.3, 1.2)[matched], "hint": x + 2 * other}
    columns |= {"x": np.where(rng.random(len(x)) < 0.3, x, np.nan), "case": rng.logistic(size=len(x)) < 0.4 * x}
    data = pl.DataFrame(columns, nan_to_null=True).filter(pl.col("case").n_unique().over("set") == 2)
    found = estimates(data, f"case ~ {given} + strata(set)", family="binomial")
    assert found[0] == pytest.approx(0.4, abs=0.035)
