"""Curves in an error-prone covariate: against ordinary fits, a dense version, the jackknife and a known truth."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy.interpolate import CubicSpline

import polars_mecor as pm
from polars_mecor.frames.source import fetch
from tests.helpers import OTHERS, PEOPLE, fit_standard, ignoring, people, same
from tests.simulation import curves as simulated

VALUES, REFERENCE = np.array([-1.2, -0.3, 0.8, 1.4]), 0.1
FAMILIES = {"gaussian": "y", "binomial": "ill", "poisson": "visits", "cox": "Surv(time, died)"}
STUDIES = ["Validation(s, x)", "Replicates(c(w, w2, w3))", "Calibration(s, c(w2, w3))", "External(s, x, others)"]
CONTEXT = {"others": OTHERS}
EXACT = PEOPLE.with_columns(x=pl.when(pl.col("x").is_not_null()).then("w"))
"""The substitute w is the truth."""


def natural_spline(knots):
    """A basis of natural cubic splines from SciPy, without the constant. It gives values, or with `nu=1` slopes."""
    spline = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")

    def basis(x, nu=0):
        inside = np.clip(x, knots[0], knots[-1])
        return spline(inside, 1) if nu else spline(inside) + spline(inside, 1) * (x - inside)[:, None]

    return basis


def at_quantiles(x):
    return natural_spline(np.quantile(x, [0, 1 / 3, 2 / 3, 1]))


def ordinary(family, columns, data):
    if family == "cox":
        return sm.PHReg(data["time"].to_numpy(), columns, data["died"].to_numpy(), ties="efron").fit()
    families = {"gaussian": sm.families.Gaussian, "binomial": sm.families.Binomial, "poisson": sm.families.Poisson}
    design = np.column_stack([columns, np.ones(len(columns))])
    return sm.GLM(data[FAMILIES[family]].to_numpy().astype(float), design, families[family]()).fit(tol=1e-12)


def differences(basis):
    return basis(VALUES) - basis(np.array([REFERENCE]))


def curve(data, formula, **options):
    return fit_standard(data, formula, context=CONTEXT, **options).curve(VALUES, reference=REFERENCE)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("method", ["standard", "debias"])
@pytest.mark.parametrize(
    ("term", "make_basis"),
    [
        ("ns({}, df=3)", at_quantiles),
        ("ns({}, knots=c(-0.5, 0.6))", lambda x: natural_spline(np.array([x.min(), -0.5, 0.6, x.max()]))),
        ("ns({}, knots=0, Boundary.knots=c(-1, 1))", lambda x: natural_spline(np.array([-1.0, 0, 1]))),
        ("bs({}, knots=0.2, degree=1)", lambda x: lambda v: np.column_stack([v, np.maximum(v - 0.2, 0)])),
        ("poly({}, 3)", lambda x: lambda v: np.column_stack([v, v**2, v**3])),
    ],
)
def test_with_no_error_it_is_the_ordinary_fit(family, method, term, make_basis):
    basis = make_basis(EXACT["w"].to_numpy())
    fit = ordinary(family, np.column_stack([basis(EXACT["w"].to_numpy()), EXACT["z"]]), EXACT)
    weights = differences(basis)
    size = weights.shape[1]
    # A subset has other risk sets, so only with every row does raking give the ordinary Cox fit exactly.
    data = EXACT.with_columns(x="w") if (family, method) == ("cox", "debias") else EXACT
    with ignoring(pm.MecorWarning):
        found = curve(data, f"{FAMILIES[family]} ~ {term.format('Validation(w, x)')} + z", family=family, method=method)
    for column in ("estimate", "naive_estimate"):
        np.testing.assert_allclose(found[column], weights @ fit.params[:size], atol=1e-6)
    textbook = np.sqrt(np.diag(weights @ fit.cov_params()[:size, :size] @ weights.T))
    np.testing.assert_allclose(found["naive_std_error"], textbook, rtol=1e-4)


def dense(data, family, true, basis_w, basis_x=None, share=lambda variance: 1):
    """Calibrate on a spline of the substitute, and then undo the regression of the references on the terms.

    `share` gives, from the residuals' variance, the part of it that is not noise.
    """
    s, z, seen = data["s"].to_numpy(), data["z"].to_numpy(), ~np.isnan(true)
    predictors = np.column_stack([basis_w(s), z, np.ones(len(s))])
    m = predictors @ np.linalg.lstsq(predictors[seen], true[seen])[0]
    basis = basis_x or at_quantiles(m)
    terms = np.column_stack([basis(m), z, np.ones(len(s))])
    points, residual = np.quantile(m, np.linspace(0.005, 0.995, 100)), (true - m)[:, None]
    square = np.polyfit(points, basis(points), 2)[0]
    references = np.column_stack(
        [basis(m) + basis(m, 1) * residual + square * share(np.mean(residual[seen] ** 2)) * residual**2, terms[:, 3:]]
    )
    calibrated = terms @ np.linalg.lstsq(terms[seen], references[seen])[0]
    return differences(basis) @ ordinary(family, calibrated[:, :-1], data).params[:3], basis


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("study", ["Validation(s, x)", "Calibration(s, c(w2, w3))", "Replicates(c(s, w2, w3))"])
def test_against_a_dense_version(family, study):
    true = PEOPLE.select("x" if "x" in study else pl.mean_horizontal("w2", "w3")).to_series().to_numpy()
    with ignoring(pm.MecorWarning):
        found = curve(PEOPLE, f"{FAMILIES[family]} ~ ns({study}, df=3) + z", family=family)
    readings = PEOPLE.select(*["s"] * ("Replicates" in study), "w2", "w3").to_numpy()
    n_measures = PEOPLE.select(pl.sum_horizontal(pl.col("w2", "w3").is_not_null())).to_numpy()
    repeated = readings[n_measures[:, 0] > 0]
    within = np.nansum((repeated - np.nanmean(repeated, 1, keepdims=True)) ** 2) / np.sum(
        np.isfinite(repeated).sum(1) - 1
    )

    def share(variance):
        of_truth = variance - within * np.mean(1 / n_measures[n_measures > 0])
        return 1 if "x" in study else of_truth / (of_truth + within / np.maximum(n_measures, 1))

    expected, _ = dense(PEOPLE, family, true, at_quantiles(PEOPLE["s"].to_numpy()), share=share)
    np.testing.assert_allclose(found["estimate"], expected, atol=1e-6)


def test_standard_errors_are_those_of_the_jackknife_of_every_stage():
    data = people(500).with_columns(y=pl.col("y") + 2 * pl.col("w") + pl.col("w") ** 2 / 2)
    true, basis_w = data["x"].to_numpy(), at_quantiles(data["s"].to_numpy())
    _, basis = dense(data, "gaussian", true, basis_w)
    rows = np.arange(data.height)
    deleted = [dense(data.filter(rows != j), "gaussian", true[rows != j], basis_w, basis)[0] for j in rows]
    with ignoring(pm.AssumptionWarning):
        found = curve(data, "y ~ ns(Validation(s, x), df=3) + z")
    np.testing.assert_allclose(found["std_error"], np.std(deleted, axis=0) * np.sqrt(data.height - 1), rtol=0.08)


def test_debias_is_a_validation_of_each_column():
    found = curve(PEOPLE, "ill ~ poly(Validation(s, x), 2) + z", family="binomial", method="debias")
    by_hand = pm.fit(PEOPLE, "ill ~ Validation(s, x) + Validation(s^2, x^2) + z", family="binomial", method="debias")
    weights = {str(v): {"x": v - REFERENCE, "x ** 2": v**2 - REFERENCE**2} for v in VALUES}
    for column in ("estimate", "std_error"):
        np.testing.assert_allclose(found[column], by_hand.contrast(weights)[column], rtol=1e-6)


@pytest.mark.parametrize("world", simulated.WORLDS)
def test_a_line_stays_a_line_and_a_bend_is_found(world):
    rng = np.random.default_rng(0)
    for shape, most in (("line", 0.1), ("J", 0.2)):
        fit = simulated.fitted(simulated.cohort(rng, 60_000, world, shape, "gaussian"), "gaussian", "Validation(w, x)")
        found, effect = fit.curve(), simulated.SHAPES[shape]
        true = effect(found["value"].to_numpy()) - effect(found["reference"][0])
        assert np.linalg.norm(found["estimate"].to_numpy() - true) < most * np.linalg.norm(true)
        assert np.linalg.norm(found["naive_estimate"].to_numpy() - true) > 0.3 * np.linalg.norm(true)
        assert (fit.diagnostics()["straightness_p_value"][0] < 0.001) == (shape == "J")


@pytest.mark.parametrize("design", ["strata", "entry", "fixed effects", "external strata"])
def test_an_exposure_that_differs_between_those_compared(design):
    rng, n = np.random.default_rng(0), 40_000
    unit = rng.integers(4000 if design == "fixed effects" else 8, size=n)
    level = rng.normal(size=4000)[unit] if design == "fixed effects" else (unit - 3.5) / 3
    x = level + rng.normal(size=n)
    effect = lambda v: 0.2 * v + 0.05 * v**2  # noqa: E731
    wait = rng.exponential(6 * np.exp(-effect(x)))
    data = pl.DataFrame({"unit": unit, "x_all": x, "w": x + rng.normal(0, 0.8, n), "start": 5.0 * unit}).with_columns(
        x=pl.when(pl.int_range(n) % 3 == 0).then("x_all"),
        stop=pl.col("start") + np.minimum(wait, 1),
        died=wait < 1,
        y=effect(x) + level + rng.normal(size=n),
    )
    formula = {
        "strata": "Surv(stop, died) ~ ns(Validation(w, x), df=3) + strata(unit)",
        "entry": "Surv(start, stop, died) ~ ns(Validation(w, x), df=3)",
        "fixed effects": "y ~ ns(Validation(w, x), df=3) | unit",
        "external strata": "Surv(stop, died) ~ ns(External(w, x, others), df=3) + strata(unit)",
    }[design]
    family = "gaussian" if design == "fixed effects" else "cox"
    fit = pm.fit(data, formula, method="standard", family=family, context={"others": data.drop_nulls("x")})
    found = fit.curve([-2, 2], reference=0)
    assert (abs(found["estimate"].to_numpy() - effect(np.array([-2, 2]))) < 3 * found["std_error"].to_numpy()).all()
    assert found["std_error"].max() < 0.06


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("study", "method"), [*((each, "standard") for each in STUDIES), (STUDIES[0], "debias")])
def test_streamed_partitions_give_the_same(family, study, method, monkeypatch):
    formula = f"{FAMILIES[family]} ~ ns({study}, df=2) + z + site"
    options = {"family": family, "method": method, "weights": "weight", "cluster": "clinic"}
    with ignoring(pm.MecorWarning):
        whole = fit_standard(PEOPLE, formula, context=CONTEXT, **options)
        monkeypatch.setattr(fetch, "BUDGET", 100)
        with ThreadPoolExecutor(2) as executor:
            parts = pm.Partitions(list(PEOPLE.reverse().iter_slices(150)), executor)
            streamed = pickle.loads(pickle.dumps(fit_standard(parts, formula, context=CONTEXT, **options)))
    same(whole.curve(), streamed.curve())


@pytest.mark.parametrize("method", ["standard", "debias"])
def test_groups_share_their_knots_and_nothing_else(method):
    data = pl.concat([PEOPLE, PEOPLE[:9].with_columns(half=pl.lit("c"), x=None)])
    formula = "y ~ poly(Validation(s, x), 2) + z"
    with pytest.warns(pm.FailedFitWarning, match="half='c'"):
        grouped = curve(data, formula, by="half", method=method)
    alone = curve(PEOPLE.filter(half="b"), formula, method=method)
    same(grouped.filter(half="b"), alone, columns=["estimate", "std_error", "naive_estimate"])
    assert grouped.filter(half="c")["estimate"].null_count() == len(VALUES)


@pytest.mark.parametrize("method", ["standard", "debias"])
@pytest.mark.parametrize("knots", ["df=3", "knots=c(-0.5, 0.5)"])
def test_the_scale_of_the_substitute_does_not_matter(method, knots):
    formula = f"y ~ ns(Validation(s, x), {knots}) + z"
    one, other = (
        curve(PEOPLE.with_columns(s=a + b * pl.col("s")), formula, method=method) for a, b in [(90, 8), (40, -3)]
    )
    np.testing.assert_allclose(one["estimate"], other["estimate"], atol=1e-7)
    assert one["naive_estimate"].null_count() == len(VALUES)


@pytest.mark.parametrize("method", ["standard", "debias"])
def test_the_bootstrap_agrees_with_the_sandwich(method):
    data, formula = people(2000), "y ~ ns(Validation(s, x), df=3) + z"
    drawn = curve(data, formula, method=method, inference="bootstrap", n_boot=400, seed=0)
    np.testing.assert_allclose(drawn["std_error"], curve(data, formula, method=method)["std_error"], rtol=0.15)


@pytest.mark.parametrize("study", ["Validation(s, x)", "Calibration(s, c(w2, w3))"])
def test_differential_error_is_still_found(study):
    data = people(2000).with_columns(s=pl.col("s") + 0.4 * pl.col("y"))
    with pytest.warns(pm.AssumptionWarning, match="differential"):
        pm.regcal(data, f"y ~ ns({study}, df=3) + z")


@pytest.mark.parametrize("study", ["Validation(w, x)", "Replicates(c(w, w2))", "Calibration(w, c(r1, r2))"])
def test_the_spread_about_a_calibrated_value_biases_no_other_term(study):
    rng, n = np.random.default_rng(0), 50_000
    x, noisy = rng.normal(size=n), (np.arange(n) % 2 == 0) & ("Validation" in study)
    readings = dict(zip(["w", "w2", "r1", "r2"], x + rng.normal(size=(4, n)) * np.where(noisy, 1, 0.6), strict=True))
    data = pl.DataFrame({"x": x, "noisy": np.arange(n) % 2 == 0, "y": 0.4 * x**2 + rng.normal(size=n), **readings})
    found = pm.regcal(data, f"y ~ poly({study}, 2, raw=TRUE) + noisy")
    np.testing.assert_allclose(found["estimate"], [0, 0, 0.4, 0], atol=0.035)
    assert (abs(found["estimate"].to_numpy() - [0, 0, 0.4, 0]) < 3.5 * found["std_error"].to_numpy()).all()


def test_an_error_whose_variance_depends_on_the_outcome_is_found():
    rng, n = np.random.default_rng(0), 10_000
    data = simulated.cohort(rng, n, simulated.WORLDS[0], "line", "binomial")
    data = data.with_columns(w=pl.col("x_all") + rng.normal(size=n) * np.where(data["y"], 1.1, 0.75))
    pm.regcal(data, "y ~ Validation(w, x) + z", family="binomial")
    with pytest.warns(pm.AssumptionWarning, match="still predicts the outcome"):
        pm.regcal(data, "y ~ ns(Validation(w, x), df=3) + z", family="binomial")


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_deep_u_is_too_large_an_effect(family):
    rng, n = np.random.default_rng(0), 20_000
    x = rng.normal(size=n)
    y = rng.logistic(size=n) < 0.6 * x**2 - 3 if family == "binomial" else rng.poisson(np.exp(-0.4 * x**2))
    data = pl.DataFrame({"y": y, "w": x + rng.normal(0, 0.8, n), "w2": x + rng.normal(0, 0.8, n)})
    with pytest.warns(pm.AssumptionWarning, match="distorts the curve"):
        pm.regcal(data, "y ~ poly(Replicates(w, w2), 2)", family=family)


@pytest.mark.parametrize("method", ["standard", "debias"])
def test_given_knots_serve_an_exposure_with_many_zeros(method):
    data = people(2000).with_columns(x=20 * pl.col("x").clip(0), s=(pl.col("s") - 1).clip(0))
    with ignoring(pm.MecorWarning):
        found = pm.fit(data, "y ~ ns(Validation(s, x), knots=c(8, 20)) + z", method=method).curve(20, reference=5)
    assert found["conf_low"][0] > 0


def test_augment_gives_the_curved_calibration():
    fit, seen = (
        pm.fit(PEOPLE, "y ~ ns(Validation(s, x), df=3) + z", method="standard"),
        PEOPLE["x"].is_not_null().to_numpy(),
    )
    design = np.column_stack([at_quantiles(PEOPLE["s"].to_numpy())(PEOPLE["s"].to_numpy()), PEOPLE["z"], np.ones(400)])
    expected = design @ np.linalg.lstsq(design[seen], PEOPLE["x"].drop_nulls())[0]
    np.testing.assert_allclose(fit.augment(PEOPLE)["x_calibrated"], expected, atol=1e-9)


def test_a_basis_of_one_column_is_the_straight_term():
    same(pm.regcal(PEOPLE, "y ~ poly(Validation(s, x), 1) + z"), pm.regcal(PEOPLE, "y ~ Validation(s, x) + z"))


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ ns(AssumedVariance(w, 0.3), 3)", {}, "leave the term straight"),
        ("y ~ ns(AssumedVariance(w, 0.3), 3)", {"method": "simex"}, "can't fit a curve.*Validation"),
        ("y ~ ns(Replicates(w, w2), 3)", {"method": "blup"}, r"can't fit a curve.*Use regcal"),
        ("y ~ ns(Validation(s, x), 3)", {"method": "mle"}, "debias or regcal"),
        ("y ~ ns(Validation(s, x), 3)", {"inference": "fieller"}, "no curve.*'sandwich'"),
        ("y ~ ns(Validation(s, x), 3) * site", {"method": "debias"}, "by="),
        ("y ~ ns(Validation(s, x), 3) + Validation(v, u) * z", {}, "interaction beside a curve.*debias"),
        ("y ~ ns(Validation(s, x), 3) + poly(Validation(v, u), 2)", {}, "only one error-prone"),
        ("y ~ ns(Validation(s, x), knots=c(0, 9))", {}, "strictly between.*calibrated"),
        ("y ~ ns(Validation(s, x), knots=c(0, 9))", {"method": "debias"}, "strictly between"),
        ("y ~ ns(Validation(s, site), 3)", {"method": "debias"}, "'site'.*number"),
        ("y ~ scale(Validation(s, x))", {}, "transform each measure"),
        ("y ~ ns(Validation(s, x), 3) + I(s^2)", {}, r"ns\(Validation"),
    ],
)
def test_refusals(formula, options, words):
    with pytest.raises(pm.MecorError, match=words):
        fit_standard(PEOPLE, formula, **options)


@pytest.mark.parametrize("method", ["standard", "debias"])
def test_a_reference_that_is_never_seen(method):
    with pytest.raises(pm.MecorError, match="never observed"):
        pm.fit(PEOPLE.with_columns(x=pl.lit(None, pl.Float64)), "y ~ ns(Validation(s, x), 3)", method=method)
