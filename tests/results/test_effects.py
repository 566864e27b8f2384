"""Standardised means and average slopes, against dense versions, the truth and the jackknife."""

import pickle

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from polars.testing import assert_frame_equal
from scipy.special import expit

import polars_mecor as pm
from polars_mecor.results.effects import rows as effects_rows
from tests.helpers import ignoring

pytestmark = pytest.mark.filterwarnings("ignore::polars_mecor.MecorWarning")
X, C = "Validation(w, x)", "Validation(c_star, c)"
REPEATED = "Replicates(c(w, w2))"


def cohort(n, seed=0, slope=0.8):
    """The exposure x and the confounder c are measured with error, and a third of the rows have their true values."""
    rng = np.random.default_rng(seed)
    z, c, x = rng.normal(size=(3, n))
    x += 0.5 * c
    site, treated = rng.integers(3, size=n), rng.random(n) < expit(x)
    predictor = slope * x + 0.6 * c + 0.4 * z + 0.5 * treated + 0.2 * site - 1
    seen = np.where(np.arange(n) % 3 == 0, 1, np.nan)
    columns = {"z": z, "treated": treated, "site": np.array(["a", "b", "c"])[site], "predictor": predictor}
    columns |= {"w": x + 0.7 * rng.normal(size=n), "w2": x + 0.7 * rng.normal(size=n), "x": x * seen, "x_all": x}
    columns |= {"c_star": c + 0.7 * rng.normal(size=n), "c2": c + 0.7 * rng.normal(size=n), "c": c * seen}
    columns |= {"y": predictor + rng.normal(size=n), "ill": 1 * (rng.random(n) < expit(predictor))}
    columns |= {"time": (time := rng.uniform(0.5, 2, n)), "visits": rng.poisson(time * np.exp(predictor / 2))}
    columns |= {"weight": rng.uniform(1, 3, n), "clinic": np.arange(n) * 30 // n, "year": rng.integers(25, size=n)}
    return pl.DataFrame(columns, nan_to_null=True)


DATA = cohort(1500)
QUESTIONS = {
    "set": (f"ill ~ {X} * treated + z + site", "debias", {"x": [0, 1]}),
    "raked": (f"ill ~ {X} + {C} + site", "debias", {"x": [0, 1]}),
    "raked curve": (f"ill ~ poly({X}, 2) + site", "debias", "x"),
    "calibrated": (f"ill ~ {REPEATED} + treated + site", "regcal", {"treated": [False, True]}),
    "calibrated slope": (f"ill ~ {REPEATED} + z + site", "mle", "w"),
}


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_without_error_an_average_slope_is_statsmodels(family):
    outcome = {"gaussian": "y", "binomial": "ill", "poisson": "visits"}[family]
    theirs = smf.glm(f"{outcome} ~ w + z + site", DATA.to_pandas(), family=getattr(sm.families, family.title())())
    want = theirs.fit(cov_type="HC0").get_margeff().summary_frame()
    fit = pm.fit(DATA, f"{outcome} ~ AssumedVariance(w, 0) + z + site", family=family)
    for name in "w", "z":
        got = fit.effects(DATA, name).row(0, named=True)
        assert [got["estimate"], got["naive_estimate"]] == pytest.approx([want["dy/dx"][name]] * 2, rel=1e-5)
        assert got["std_error"] == pytest.approx(want["Std. Err."][name], rel=0.15 if family == "poisson" else 0.05)


def test_set_values_give_the_weighted_mean_of_predictions():
    formula = f"visits ~ ns({X}, 3) + site * log(z + 9) + offset(log(time))"
    fit = pm.fit(DATA, formula, family="poisson", method="debias", weights="weight")
    got = fit.effects(DATA, {"x": [0, 1], "site": ["c", "a"], "time": 1}, by=pl.col("treated"))
    assert got.columns == ["treated", "x", "site", "time", *fit.tidy().columns] and got.height == 8
    for row in got.iter_rows(named=True):
        rows = DATA.filter(treated=row["treated"]).with_columns(x=row["x"], site=pl.lit(row["site"]), time=1)
        assert row["estimate"] == pytest.approx(np.average(fit.predict(rows)["estimate"], weights=rows["weight"]))
        assert row["n_obs"] == rows.height


@pytest.mark.parametrize("inference", ["sandwich", "bootstrap"])
def test_a_linear_models_difference_and_slope_are_its_contrast(inference):
    fit = pm.fit(DATA, f"y ~ {X} + {C} + site", method="debias", inference=inference, seed=0)
    figures = fit.tidy().columns[1:-1]
    for at, weights in ({"x": [5, 15]}, {"x": 10}), ({"site": ["b", "c"]}, {"site[c]": 1, "site[b]": -1}):
        got = fit.effects(DATA.head(9), at, compare="difference")
        np.testing.assert_allclose(got[figures], fit.contrast(weights)[figures], atol=1e-6)
    np.testing.assert_allclose(fit.effects(DATA, "x")[figures], fit.contrast({"x": 1})[figures], atol=1e-6)
    assert fit.effects(DATA, "site")["site"].to_list() == ["b", "c"]


def test_comparisons_are_those_of_the_risks():
    fit = pm.fit(DATA, f"ill ~ {X} + {C}", family="binomial", method="debias", exponentiate=True)
    first, *later = fit.effects(DATA, {"x": [0, 1, 2]})["estimate"]
    later = np.array(later)
    odds = later / (1 - later) / (first / (1 - first))
    for compare, want in {"difference": later - first, "ratio": later / first, "odds ratio": odds}.items():
        got = fit.effects(DATA, {"x": [0, 1, 2]}, compare=compare)
        assert got["x"].to_list() == [1, 2] and got["estimate"].to_list() == pytest.approx(want)


@pytest.mark.parametrize("method", ["debias", "regcal", "mle"])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_other_predictors_are_averaged_over_their_true_values(method, family):
    data = cohort(40_000, slope=1.2).with_columns(pl.col("predictor") / (2 if family == "poisson" else 1))
    slope, treatment = (1.2, 0.5) if family == "binomial" else (0.6, 0.25)
    studies = f"{X} + {C}" if method == "debias" else f"{REPEATED} + Replicates(c(c_star, c2))"
    outcome, offset = ("ill", 0) if family == "binomial" else ("visits", np.log(data["time"].to_numpy()))
    extra = " + offset(log(time))" * (family == "poisson")
    fit = pm.fit(data, f"{outcome} ~ {studies} + z + site + treated{extra}", family=family, method=method)
    name, mean = "x" if method == "debias" else "w", expit if family == "binomial" else np.exp
    predictor, x, treated = (data[each].to_numpy() for each in ("predictor", "x_all", "treated"))
    predictor = predictor + offset
    truths = [
        ({name: [-1, 1]}, [mean(predictor + slope * (value - x)).mean() for value in (-1, 1)]),
        ({"treated": [0, 1]}, [mean(predictor + treatment * (value - treated)).mean() for value in (0, 1)]),
        (name, [(mean(predictor + slope * 1e-6) - mean(predictor)).mean() / 1e-6]),
    ]
    for at, truth in truths:
        got = fit.effects(data, at)
        assert (abs(got["estimate"] - pl.Series(truth)) < 3 * got["std_error"]).all()
        assert (got["std_error"] < 0.04 * got["estimate"]).all()


@pytest.mark.parametrize("name", QUESTIONS)
def test_the_standard_error_is_near_the_jackknifes(name):
    formula, method, at = QUESTIONS[name]
    data = DATA.with_columns(clinic=pl.int_range(pl.len()) // 25)
    options = {"family": "binomial", "method": method, "weights": "weight"}
    got = pm.fit(data, formula, cluster="clinic", **options).effects(data, at)
    stacked = pl.concat(data.filter(pl.col("clinic") != j).with_columns(without=j) for j in range(60))
    deleted = pm.fit(stacked, formula, by="without", **options).effects(stacked, at)["estimate"].to_numpy()
    np.testing.assert_allclose(got["std_error"], np.sqrt(59 * deleted.reshape(60, -1).var(axis=0)), rtol=0.15)


@pytest.mark.parametrize(
    ("name", "design"),
    [
        ("set", {"survey_strata": "site"}),
        ("raked", {"cluster": ["clinic", "year"]}),
        ("raked curve", {}),
        ("calibrated", {"cluster": "clinic"}),
        ("calibrated slope", {}),
    ],
)
def test_the_form_of_the_data_does_not_matter(name, design, monkeypatch, tmp_path):
    formula, method, at = QUESTIONS[name]
    fit = pm.fit(DATA, formula, family="binomial", method=method, **design)
    want = fit.effects(DATA, at, by="site")
    assert want.null_count().sum_horizontal().item() == 0
    monkeypatch.setattr(effects_rows, "CACHED_ROWS", 77)
    DATA.reverse().write_parquet(tmp_path / "rows.parquet")
    parts = pm.Partitions([DATA[:700].lazy(), DATA[700:].lazy()])
    for data in pl.scan_parquet(tmp_path / "rows.parquet"), parts, DATA.to_pandas():
        assert_frame_equal(pickle.loads(pickle.dumps(fit)).effects(data, at, by="site"), want, abs_tol=1e-7)


@pytest.mark.parametrize("name", ["set", "raked", "calibrated"])
def test_each_group_is_as_if_alone(name):
    formula, method, at = QUESTIONS[name]
    data = DATA.with_columns(half=pl.col("clinic") < 15).filter(pl.col("half") | (pl.col("site") != "a"))
    got = pm.fit(data, formula, family="binomial", method=method, by="half").effects(data, at)
    for half in False, True:
        rows = data.filter(half=half)
        want = pm.fit(rows, formula, family="binomial", method=method).effects(rows, at)
        assert_frame_equal(got.filter(half=half).drop("half"), want, rel_tol=1e-4)


def test_each_point_of_a_grid_is_as_if_alone():
    def effects(variance):
        return pm.fit(DATA, "ill", [pm.AssumedVariance("w", variance), "z"], family="binomial", method="mle").effects

    for at in "w", {"w": [0, 1]}:
        got = effects([0.2, 0.5])(DATA, at)
        assert_frame_equal(got.filter(variance=0.5).drop("variance"), effects(0.5)(DATA, at), rel_tol=1e-4)


@pytest.mark.parametrize("drawn", ["within=ill", "probability=chance"])
def test_a_subset_with_unequal_chances_stands_for_all_rows(drawn):
    data = cohort(20_000).with_columns(chance=0.1 + 0.5 * pl.col("ill"))
    kept = np.random.default_rng(1).random(data.height) < data["chance"].to_numpy()
    data = data.with_columns(x=pl.when(pl.Series(kept)).then("x_all"))
    fit = pm.fit(data, f"ill ~ Validation(w, x, {drawn}) + treated", family="binomial", method="debias")
    want = pm.fit(data, "ill ~ AssumedVariance(x_all, 0) + treated", family="binomial").effects(data, {"treated": 1})
    got = fit.effects(data, {"treated": 1}).row(0, named=True)
    assert abs(got["estimate"] - want["estimate"].item()) < 3 * got["std_error"] < 0.04


def test_rows_that_are_alike_in_a_cluster_or_a_stratum_move_the_interval():
    clinic = pl.col("clinic")
    data = DATA.with_columns(z=clinic / 3, stratum=clinic // 3, y=pl.col("y") + clinic)
    totals = data.group_by("clinic", "stratum").agg(pl.col("z").mean())
    between = totals["z"].var() / 30
    within = totals.group_by("stratum").agg(pl.col("z").var())["z"].mean() / 30
    designs = [({"cluster": "clinic"}, between), ({"cluster": ["clinic", "year"]}, between)]
    for design, variance in [*designs, ({"cluster": "clinic", "survey_strata": "stratum"}, within)]:
        fit = pm.fit(data, f"y ~ {X} + z", method="standard", **design)
        at_mean = fit.contrast({"Intercept": 1, "z": data["z"].mean()})["std_error"].item()
        want = np.sqrt(at_mean**2 + fit.tidy()["estimate"][2] ** 2 * variance)
        tolerance = 0.02 if design["cluster"] != "clinic" else 1e-6
        assert fit.effects(data, {"x": 0})["std_error"].item() == pytest.approx(want, rel=tolerance)


def test_a_validated_category_is_set_or_averaged_over():
    def grade(name):
        return ((pl.col(name) > 0).cast(int) + (pl.col(name) > 1)).replace_strict({0: "low", 1: "mid", 2: "high"})

    data = DATA.with_columns(coded=grade("w"), grade=grade("x"))
    fit = pm.fit(data, "ill ~ Validation(coded, grade) * treated", family="binomial", method="debias")
    got = fit.effects(data, {"grade": ["low", "high"]})
    want = [fit.predict(data.with_columns(grade=pl.lit(each)))["estimate"].mean() for each in ("low", "high")]
    assert got["estimate"].to_list() == pytest.approx(want)
    # At their own treatment, the rows have their observed risk, but for the noise of the subset.
    got = fit.effects(data, {"treated": True}, by=pl.col("treated").alias("was")).row(1, named=True)
    assert got["estimate"] == pytest.approx(data.filter("treated")["ill"].mean(), abs=got["std_error"])


def test_large_values_keep_their_digits():
    moved = DATA.with_columns(pl.col("y", "z") + 1e6)
    for studies, method in (f"{X} + {C}", "debias"), (X, "debias"), (f"{X} + {C}", "regcal"):
        near, far = (pm.fit(d, f"y ~ {studies} + z", method=method).effects(d, {"x": 1}) for d in (DATA, moved))
        assert far["estimate"].item() - 1e6 == pytest.approx(near["estimate"].item(), abs=1e-5)
        assert far["std_error"].item() == pytest.approx(near["std_error"].item(), rel=0.02)


def test_rows_that_cannot_be_used_are_counted():
    gaps = DATA.with_columns(z=pl.when(pl.int_range(pl.len()) >= 7).then("z"))
    for studies in X, f"{X} + {C}":
        fit = pm.fit(gaps, f"ill ~ {studies} + z", family="binomial", method="debias")
        with pytest.warns(pm.DroppedRowsWarning, match="7 of 1,500 rows"):
            assert_frame_equal(fit.effects(gaps, {"x": 0}), fit.effects(gaps[7:], {"x": 0}))


def test_what_has_no_estimate_is_null_with_a_warning():
    fit = pm.fit(DATA, f"y ~ {X} + {C}", method="debias")
    with pytest.warns(pm.FailedFitWarning, match="means above 0"):
        assert fit.effects(DATA, {"x": [-3, 3]}, compare="ratio")["estimate"].item() is None
    with pytest.warns(pm.FailedFitWarning, match="validated rows"):
        got = fit.effects(DATA, {"x": 0}, by=(pl.int_range(pl.len()) < 9).alias("few"))
    assert got["estimate"].is_null().to_list() == [False, True]


@pytest.mark.parametrize(
    ("formula", "options", "arguments", "words"),
    [
        (f"Surv(time, ill) ~ {X}", {"family": "cox"}, {}, "no intercept"),
        (f"y ~ {X} | clinic", {}, {}, "no intercept"),
        (f"y ~ {X}", {}, {"at": {"w": 1}}, "no predictor 'w'"),
        (f"y ~ {X}", {}, {"at": {"x": "high"}}, "finite numbers"),
        (f"y ~ {X}", {}, {"at": {"x": []}}, "from 1 to"),
        (f"y ~ {X}", {}, {"at": ["x"]}, "can't be used"),
        (f"y ~ {X}", {}, {"compare": "ratio"}, "two or more values"),
        (f"y ~ {X}", {}, {"compare": "rate"}, "not known"),
        (f"y ~ {X} + site", {}, {"at": {"site": "d"}}, "no level 'd'"),
        (f"y ~ {X} + I(z > 0)", {}, {"at": "z"}, "steps in 'z'"),
        (f"y ~ {X} + z", {}, {"data": DATA.drop("z")}, "no column 'z'"),
        (f"y ~ {X} + z", {}, {"data": DATA.clear()}, "no rows"),
        (f"y ~ {X} + {C}", {}, {"by": pl.col("c") > 0}, "only the validated rows"),
        (f"y ~ {X} + {C}", {}, {"data": DATA.filter("treated")}, "rows that were fitted"),
        (f"y ~ {X} + {C} + z", {"method": "regcal"}, {"data": DATA.with_columns(z=1)}, "rows that were fitted"),
        (f"y ~ {X} + {C}", {"method": "regcal"}, {"by": "site"}, "calibration doesn't hold"),
        (f"visits ~ {X}", {"family": "poisson", "method": "standard"}, {}, "regcal with no method="),
        (f"ill ~ {REPEATED}", {"family": "binomial", "method": "simex"}, {"at": "w"}, "approximate intercept"),
        ("y ~ AssumedAccuracy(treated, 0.9, 0.9) + z", {"method": "mle"}, {"at": {"z": 0}}, "Set them in at="),
    ],
)
def test_refusals(formula, options, arguments, words):
    fit = pm.fit(DATA, formula, **options)
    with pytest.raises(pm.MecorError, match=words):
        fit.effects(**{"data": DATA, "at": {"x": 1}} | arguments)


def test_the_textbooks_coefficients_of_a_large_effect_serve_a_slope_and_no_set_value():
    data = cohort(20_000, slope=2.5)
    fit = pm.fit(data, f"ill ~ {REPEATED} + z", family="binomial", method="standard")
    want = pm.fit(data, "ill ~ AssumedVariance(x_all, 0) + z", family="binomial").effects(data, "x_all")
    assert fit.effects(data, "w")["estimate"].item() == pytest.approx(want["estimate"].item(), rel=0.03)
    with pytest.raises(pm.MecorError, match="too rough"):
        fit.effects(data, {"w": [-1, 1]})


def test_clusters_that_are_numbered_within_strata_are_counted_apart():
    data = DATA.with_columns(stratum=pl.col("clinic") // 2, psu=pl.col("clinic") % 2)
    nested, unique = (
        pm.fit(data, f"ill ~ {X} + z", family="binomial", cluster=key, survey_strata="stratum").effects(
            data, "x", by="site"
        )
        for key in ("psu", "clinic")
    )
    assert nested["conf_low"].null_count() == 0
    assert_frame_equal(nested, unique)


def test_a_group_whose_few_validated_rows_lack_a_confounder_allows_for_it():
    rng, row = np.random.default_rng(0), np.arange(2000)
    c, small = rng.random(2000) < 0.15, row % 200 < 100
    small &= (row >= 200) | ((row < 12) & ~c)
    data = pl.DataFrame(
        {"t": row % 2, "small": small, "y": 3 * c + 0.3 * rng.normal(size=2000), "c_star": c * 1, "c": c * 1}
    )
    data = data.with_columns(pl.when(pl.Series(row < 200)).then("c"))
    got = pm.fit(data, f"y ~ t + {C}", method="debias").effects(data, {"t": 0}, by="small").row(1, named=True)
    assert got["conf_low"] < 3 * 0.15 < got["conf_high"]


def test_the_effect_among_the_treated():
    fit = pm.fit(DATA, f"ill ~ {X} + treated", family="binomial")
    want = fit.effects(DATA, "treated", by=pl.col("treated").alias("observed_treated"))
    assert_frame_equal(fit.effects(DATA, "treated", by="treated"), want)


def test_a_drift_in_replicates_matters_only_at_set_values():
    data = DATA.with_columns(pl.col("w2") + 0.2)
    fit = pm.fit(data, f"y ~ {REPEATED} + z")
    with pytest.warns(pm.AssumptionWarning, match="drift") as warned:
        for at in "w", {"w": [0, 1]}:
            fit.effects(data, at)
    assert len(warned) == 1


def test_risks_cover_when_the_exposure_the_outcome_and_a_confounder_all_have_error():
    rng, runs, n = np.random.default_rng(0), 100, 2000
    grid = rng.normal(size=1_000_000)
    risks, covered = np.array([expit(-1 + 0.8 * a + grid).mean() for a in (0, 1)]), []
    for _ in range(runs):
        c = rng.normal(size=n)
        a = rng.random(n) < expit(c)
        y = rng.random(n) < expit(-1 + 0.8 * a + c)
        recorded = {"a_star": a ^ (rng.random(n) < 0.1), "y_star": y ^ (rng.random(n) < 0.05 + 0.1 * a)}
        data = pl.DataFrame({"a": a, "y": y, "c": c, "c_star": c + rng.normal(size=n), **recorded}).cast(pl.Float64)
        data = data.with_columns(pl.when(pl.int_range(n) < n // 4).then(pl.col("a", "y", "c")))
        formula = "Validation(y_star, y) ~ Validation(a_star, a) + Validation(c_star, c)"
        with ignoring(pm.MecorWarning):
            fit = pm.fit(data, formula, family="binomial", method="debias")
        found = pl.concat(fit.effects(data, {"a": [0, 1]}, compare=how) for how in (None, "difference", "ratio"))
        truth = np.array([*risks, risks[1] - risks[0], risks[1] / risks[0]])
        covered.append((found["conf_low"].to_numpy() <= truth) & (truth <= found["conf_high"].to_numpy()))
    assert (np.mean(covered, axis=0) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / runs)).all()
