"""Coverage with two-way clusters: firms and years that both shift the exposure, its error and the outcome."""

import warnings

import numpy as np
import polars as pl
from scipy.special import ndtr

import polars_mecor as pm

SLOPE = 0.5
CALLS = {
    "regcal, AssumedVariance": (pm.regcal, "y ~ AssumedVariance(w, 0.49) + z"),
    "regcal, Validation": (pm.regcal, "y ~ Validation(w, x) + z"),
    "regcal, fixed effects": (pm.regcal, "y ~ Replicates(c(w, w2)) + z | firm"),
    "debias": (pm.debias, "y ~ Validation(w, x) + z"),
    "mle": (pm.mle, "y ~ Replicates(c(w, w2)) + z"),
    "simex": (pm.simex, "y ~ AssumedVariance(w, 0.49) + z"),
    "moments": (pm.moments, "Validation(y_star, y_ref) ~ x_all + z"),
    "shares": (pm.shares, pm.Validation("label", "truth")),
}
DESIGNS = {"30 by 30": (30, 30, 1.0), "80 by 10": (80, 10, 1.0), "30 by 30, independent rows": (30, 30, 0.0)}
"""The numbers of firms and years, and the standard deviation of their effects."""


def panels(rng, runs, firms, years, effects=1.0):
    """Stack some studies with a row for each firm and year, of which 30% are validated."""
    run, firm, year = np.indices((runs, firms, years)).reshape(3, -1)

    def crossed():
        shared = rng.normal(size=(runs, firms, 1)) + rng.normal(size=(runs, 1, years))
        return effects * shared.ravel() + rng.normal(size=len(run))

    x, z, noise = crossed(), crossed(), crossed()
    y = SLOPE * x + 0.3 * z + noise
    w, again = x + 0.7 * rng.normal(size=(2, len(run)))
    subset = np.where(rng.random(len(run)) < 0.3, 1, np.nan)
    truth = x > 1
    columns = {"run": run, "firm": firm, "year": year, "z": z, "y": y, "x_all": x, "w": w}
    columns |= {"x": x * subset, "w2": again * subset, "y_ref": y * subset, "truth": truth * subset}
    columns |= {"y_star": 0.8 * y + 0.7 * rng.normal(size=len(run)), "label": 1.0 * (w > 1)}
    return pl.DataFrame(columns, nan_to_null=True)


def coverage(data, name, effects=1.0, cluster=("firm", "year")):
    """Give the share of runs whose interval holds the slope, or the share of yeses."""
    verb, model = CALLS[name]
    with warnings.catch_warnings(action="ignore"):
        result = verb(data, model, by="run", cluster=cluster)
    if verb is pm.shares:
        rows, truth = result.unique("run", keep="last"), ndtr(-1 / np.sqrt(1 + 2 * effects**2))
    else:
        rows, truth = result.filter(pl.col("term").is_in(["w", "x", "x_all"])), SLOPE
    return ((rows["conf_low"] <= truth) & (rows["conf_high"] >= truth)).fill_null(False).mean()


def results(runs=1000):
    rng = np.random.default_rng(0)
    for design, (firms, years, effects) in DESIGNS.items():
        data = panels(rng, runs, firms, years, effects)
        for name in CALLS:
            yield {"call": name, "design": design, "runs": runs, "coverage": 100 * coverage(data, name, effects)}
