"""Coverage in a stratified survey of clusters.

Strata differ in the exposure's mean and in the outcome's, so a variance that ignores them is too large. Their shifts of
the outcome are unrelated to the exposure in the population, where the slope is therefore `SLOPE`.
"""

import warnings

import numpy as np
import polars as pl

import polars_mecor as pm

SLOPE = 0.5
ROWS = 1200
STUDY = pm.Validation("w", "x")
DESIGN = {"weights": "weight", "survey_strata": "stratum", "cluster": "psu"}
BOOTSTRAP = {"inference": "bootstrap", "n_boot": 399, "seed": 0}
SCENARIOS = {
    "15 strata of 2 clusters": (15, 2, DESIGN),
    "The same, ignoring the strata": (15, 2, {"weights": "weight", "cluster": pl.struct("stratum", "psu")}),
    "The same, bootstrap": (15, 2, DESIGN | BOOTSTRAP),
    "The same, a subpopulation that a third of the clusters lack": (15, 2, DESIGN | {"by": "member"}),
    "6 strata of 10 clusters": (6, 10, DESIGN),
    "6 strata of 200 rows, with no clusters": (6, 200, {"weights": "weight", "survey_strata": "stratum"}),
}


def survey(rng, n_strata, n_clusters):
    weight, centre = np.linspace(1, 3, n_strata), np.linspace(-0.6, 0.6, n_strata)
    known, shift = np.column_stack([np.ones(n_strata), centre]), 0.6 * (-1.0) ** np.arange(n_strata)
    shift -= known @ np.linalg.solve(known.T * weight @ known, known.T * weight @ shift)
    cluster = np.arange(ROWS) * n_strata * n_clusters // ROWS
    stratum = cluster // n_clusters
    shared, own = 0.3 * rng.normal(size=(2, cluster[-1] + 1))[:, cluster], rng.normal(size=(3, ROWS))
    x = centre[stratum] + shared[0] + own[0]
    columns = {
        "y": SLOPE * x + shift[stratum] + shared[1] + own[1],
        "w": x + 0.7 * own[2],
        "x": np.where(rng.random(ROWS) < 0.25, x, np.nan),
        "member": (rng.random(cluster[-1] + 1) < 2 / 3)[cluster] & (rng.random(ROWS) < 0.75),
    }
    return pl.DataFrame(columns | {"weight": weight[stratum], "stratum": stratum, "psu": cluster % n_clusters})


def measure(name, runs):
    """The coverage in percent, and the root mean squared standard error over the estimates' standard deviation."""
    n_strata, n_clusters, options = SCENARIOS[name]
    rng = np.random.default_rng(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.MecorWarning)
        found = pl.concat(pm.regcal(survey(rng, n_strata, n_clusters), "y", STUDY, **options)[-1] for _ in range(runs))
    covered = (found["conf_low"] < SLOPE) & (found["conf_high"] > SLOPE)
    return 100 * covered.mean(), (found["std_error"] ** 2).mean() ** 0.5 / found["estimate"].std()


def results(runs=1000):
    for name in SCENARIOS:
        coverage, ratio = measure(name, runs)
        yield {"design": name, "runs": runs, "coverage": coverage, "std_error_ratio": ratio}
