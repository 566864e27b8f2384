"""Coverage with absorbed fixed effects."""

import warnings

import numpy as np
import polars as pl

import polars_mecor as pm

SLOPE = 0.5
CALLS = {
    "debias, covariate": (pm.debias, "y ~ Validation(w_differential, x) + z | unit"),
    "debias, outcome": (pm.debias, "Validation(y_star, y_ref) ~ x_all + z | unit"),
    "debias, both": (pm.debias, "Validation(y_star, y_ref) ~ Validation(w_differential, x) + z | unit"),
    "regcal, Validation": (pm.regcal, "y ~ Validation(w, x) + z | unit"),
    "regcal, Replicates": (pm.regcal, "y ~ Replicates(c(w, w2)) + z | unit"),
    "regcal, AssumedVariance": (pm.regcal, "y ~ AssumedVariance(w, 0.49) + z | unit"),
}


def panels(rng, runs, size, rows=3000, validated=300):
    """Stack some studies whose units' effects confound the exposure. A `size` of None gives units of uneven sizes."""
    n, row = runs * rows, np.arange(runs * rows) % rows
    unit = row // size if size else np.searchsorted(np.cumsum(rng.geometric(0.25, rows)), row, side="right")
    run = np.arange(n) // rows
    confounder, effect, shared_error = rng.normal(size=(3, n))[:, run * rows + unit]
    z = 0.5 * confounder + rng.normal(size=n)
    x = confounder + 0.3 * z + rng.normal(size=n)
    y = SLOPE * x + 0.3 * z + confounder + effect + rng.normal(size=n)
    w, again = x + 0.7 * rng.normal(size=(2, n))
    subset = np.where(rng.random(n) < validated / rows, 1, np.nan)
    columns = {"run": run, "unit": unit, "z": z, "y": y, "x_all": x, "w": w}
    columns |= {"x": x * subset, "y_ref": y * subset, "w2": again * subset}
    columns["w_differential"] = w + 0.3 * y + 0.5 * shared_error
    columns["y_star"] = 0.8 * y + 0.3 * x + 0.5 * shared_error + 0.7 * rng.normal(size=n)
    return pl.DataFrame(columns, nan_to_null=True)


def coverage(data, name):
    """Give the share of runs whose interval holds the slope, and the mean estimate."""
    verb, formula = CALLS[name]
    with warnings.catch_warnings(action="ignore"):
        slopes = verb(data, formula, by="run").unique("run", keep="first")
    held = (slopes["conf_low"] <= SLOPE) & (slopes["conf_high"] >= SLOPE)
    return held.fill_null(False).mean(), slopes["estimate"].mean()


def results(runs=2000):
    rng = np.random.default_rng(0)
    for size in 2, 5, 50, None:
        data = panels(rng, runs, size)
        for name in CALLS:
            share, mean = coverage(data, name)
            row = {"call": name, "unit_size": str(size or "uneven"), "runs": runs}
            yield row | {"coverage": 100 * share, "bias": 100 * (mean / SLOPE - 1)}
