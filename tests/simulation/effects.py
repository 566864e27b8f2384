"""Coverage of standardised means and average slopes, and the level of the joint test."""

import warnings

import numpy as np
import polars as pl
from scipy.special import expit

import polars_mecor as pm

N_ROWS, N_VALIDATED, N_CLINICS = 1200, 300, 40
SLOPE, TREATMENT = 0.8, 0.5
MODELS = {"gaussian": (1.0, lambda each: each), "binomial": (1.0, expit), "poisson": (0.5, np.exp)}
"""Each family's factor on the linear predictor, and its inverse link."""
VALIDATED = "Validation(w, x) + Validation(c_star, c)"
REPEATED = "Replicates(c(w, w2)) + Replicates(c(c_star, c2))"
CALLS = [("debias", "Validation"), ("regcal", "Validation"), ("regcal", "Replicates"), ("mle", "Replicates")]
SCENARIOS = [
    ("plain", "gaussian", 600),
    ("plain", "binomial", 600),
    ("plain", "poisson", 400),
    ("clustered", "binomial", 400),
    ("skewed", "binomial", 400),
]


def cohorts(rng, runs, family, design="plain", n=N_ROWS):
    """Stack cohorts whose exposure x and confounder c have reliabilities near 0.7. Treatment depends on x."""
    run, row = np.indices((runs, n)).reshape(2, -1)
    clinic, (factor, mean) = row % N_CLINICS, MODELS[family]
    z, c, x, noise = rng.normal(size=(4, len(run)))
    if design == "skewed":
        c, x = (rng.gamma(4, size=(2, len(run))) - 4) / 2
    if design == "clustered":
        z = 0.8 * z + 0.6 * rng.normal(size=(runs, N_CLINICS))[run, clinic]
    x = x + 0.4 * c
    treated = rng.random(len(run)) < expit(x / 2)
    predictor = factor * (SLOPE * x + 0.6 * c + 0.5 * z + TREATMENT * treated - 1)
    if family == "gaussian":
        y = predictor + noise
    else:
        y = 1 * (rng.random(len(run)) < mean(predictor)) if family == "binomial" else rng.poisson(mean(predictor))
    seen = np.where(row < N_VALIDATED, 1, np.nan)
    w, w2, c_star, c2 = np.array([x, x, c, c]) + 0.65 * rng.normal(size=(4, len(run)))
    columns = {"run": run, "clinic": clinic, "weight": 1.0 + row % 3, "y": y, "z": z}
    columns |= {"w": w, "w2": w2 * seen, "x": x * seen, "c_star": c_star, "c2": c2 * seen, "c": c * seen}
    return pl.DataFrame(columns | {"treated": treated, "x_all": x, "predictor": predictor}, nan_to_null=True)


def truths(population, family):
    """Give each effect's arguments, where None stands for the exposure, and its true value."""
    (factor, mean), (predictor, x, treated) = MODELS[family], population["predictor", "x_all", "treated"].to_numpy().T
    low, high = (mean(predictor + factor * SLOPE * (value - x)).mean() for value in (0, 1))
    untreated, if_treated = (mean(predictor + factor * TREATMENT * (value - treated)).mean() for value in (0, 1))
    slope = (mean(predictor + factor * SLOPE * 1e-6) - mean(predictor)).mean() / 1e-6
    found = {
        "mean": ({None: [1]}, None, high),
        "difference": ({None: [0, 1]}, "difference", high - low),
        "slope": (None, None, slope),
        "treated": ({"treated": [1]}, None, if_treated),
        "treatment": ({"treated": [0, 1]}, "difference", if_treated - untreated),
    }
    return found if family == "gaussian" else found | {"ratio": ({None: [0, 1]}, "ratio", high / low)}


def coverage():
    rng = np.random.default_rng(0)
    for design, family, runs in SCENARIOS:
        wanted = truths(cohorts(rng, 1, family, design.replace("clustered", "plain"), 2_000_000), family)
        yield from measured(cohorts(rng, runs, family, design), wanted, design, family, runs)


def measured(data, wanted, design, family, runs):
    options = {"cluster": "clinic", "weights": "weight"} if design == "clustered" else {}
    for method, study in CALLS:
        name, studies = ("x", VALIDATED) if study == "Validation" else ("w", REPEATED)
        labels = {"design": design, "family": family, "method": method, "study": study}
        with warnings.catch_warnings(action="ignore"):
            fit = pm.fit(data, f"y ~ {studies} + z + treated", family=family, method=method, by="run", **options)
            for effect, (at, compare, truth) in wanted.items():
                at = {key or name: values for key, values in at.items()} if at else name
                rows = fit.effects(data, at, compare=compare).drop_nulls("estimate")
                covered = (rows["conf_low"] <= truth) & (rows["conf_high"] >= truth)
                figures = {"runs": runs, "failed": runs - rows.height, "coverage": 100 * covered.mean()}
                bias = (rows["estimate"].median() - truth) / rows["estimate"].std()
                yield labels | {"effect": effect} | figures | {"bias_in_std_errors": bias}


def joint_tests(runs=600):
    """Test the interaction of the exposure with four sites, which is truly none."""
    rng = np.random.default_rng(0)
    for design in "plain", "clustered":
        for family in "gaussian", "binomial":
            data = cohorts(rng, runs, family, design, 800).with_columns(site=pl.int_range(pl.len()) // N_CLINICS % 4)
            data = data.with_columns(c=pl.col("predictor") - SLOPE * pl.col("x_all"))
            for method in "debias", "regcal":
                with warnings.catch_warnings(action="ignore"):
                    cluster = "clinic" if design == "clustered" else None
                    formula = "y ~ Validation(w, x) * C(site) + c"
                    fit = pm.fit(data, formula, family=family, method=method, by="run", cluster=cluster)
                rejected = 100 * (fit.wald_test("x:site")["p_value"] < 0.05).mean()
                yield {"design": design, "family": family, "method": method, "runs": runs, "rejected": rejected}
