"""Curves in an error-prone exposure.

The exposure has variance 1, and is normal or gamma with shape 2. Its reliability is 0.6. The error is even, or its
standard deviation grows with the exposure. A fifth of the rows have the true value and a second reading. The model is
`ns(study, df=3)` and a covariate that is correlated with the exposure.
"""

import warnings
from itertools import product

import numpy as np
import polars as pl

import polars_mecor as pm

WORLDS = [(exposure, error) for exposure in ("normal", "skewed") for error in ("even", "growing")]
SHAPES = {
    "line": lambda x: 0.4 * x,
    "J": lambda x: 0.15 * (x + 0.8) ** 2,
    "threshold": lambda x: 0.4 * np.maximum(x, 0),
}
STUDIES = {"Validation": "Validation(w, x)", "Replicates": "Replicates(c(w, w2))"}
OUTCOMES = {"gaussian": "y", "binomial": "y", "poisson": "y", "cox": "Surv(time, y)"}
VALUES, REFERENCE = np.array([-0.9, 0.5, 1.5]), -0.2
KNOTS = "knots=c(-0.5, 0.3), Boundary.knots=c(-1.3, 2.5)"
LARGE, ROWS = 1_000_000, 5000


def cohort(rng, n, world, shape, family):
    exposure, error = world
    x = rng.normal(size=n) if exposure == "normal" else (rng.gamma(2, size=n) - 2) / np.sqrt(2)
    z = 0.3 * x + rng.normal(size=n)
    spread = np.ones(n) if error == "even" else np.maximum(x + 3, 0.1) / np.sqrt(10)
    w, again = x + np.sqrt(0.4 / 0.6) * spread * rng.normal(size=(2, n))
    predictor = SHAPES[shape](x) + 0.3 * z
    time = rng.exponential(np.exp(-predictor))
    y = {
        "gaussian": predictor + rng.normal(size=n),
        "binomial": rng.logistic(size=n) < predictor - 1.5,
        "poisson": rng.poisson(np.exp(predictor - 1)),
        "cox": time < 0.15,
    }[family]
    subset = np.where(rng.random(n) < 0.2, 1, np.nan)
    columns = {"y": y, "time": np.minimum(time, 0.15), "z": z, "w": w, "x_all": x, "x": x * subset}
    return pl.DataFrame(columns | {"w2": again * subset}, nan_to_null=True)


def fitted(data, family, study, method="regcal", knots="df=3"):
    with warnings.catch_warnings(action="ignore"):
        return pm.fit(data, f"{OUTCOMES[family]} ~ ns({study}, {knots}) + z", family=family, method=method)


def at_values(fit):
    with warnings.catch_warnings(action="ignore"):
        return fit.curve(VALUES, reference=REFERENCE)


def bias():
    """Give the default curve's root mean square error in a large sample, as a percentage of the true curve's."""
    rng = np.random.default_rng(0)
    for world, shape, family in product(WORLDS, SHAPES, ("gaussian", "binomial")):
        data = cohort(rng, LARGE, world, shape, family)
        for name, study in STUDIES.items():
            curve = fitted(data, family, study).curve()
            true = SHAPES[shape](curve["value"].to_numpy()) - SHAPES[shape](curve["reference"][0])
            row = {"family": family, "exposure": world[0], "error": world[1], "shape": shape, "study": name}
            for label, column in {"distance": "estimate", "naive_distance": "naive_estimate"}.items():
                row[label] = 100 * np.linalg.norm(curve[column].to_numpy() - true) / np.linalg.norm(true)
            yield row


def covers(curve, truth):
    return np.mean((curve["conf_low"].to_numpy() <= truth) & (truth <= curve["conf_high"].to_numpy()))


def coverage(runs=500):
    """Give the bands' coverage at three values, how often a line is called bent, and how often `regcal` warns.

    `regcal` fits a true line and a true J, with each study in turn. `debias` fits a threshold, and its target is the
    fit to the true values of a very large sample.
    """
    rng = np.random.default_rng(1)
    for family in OUTCOMES:
        for world in WORLDS:
            everyone = cohort(rng, LARGE, world, "threshold", family).with_columns(x="x_all", w="x_all")
            target = at_values(fitted(everyone, family, STUDIES["Validation"], knots=KNOTS))["estimate"].to_numpy()
            found = []
            for run in range(runs):
                study = [*STUDIES.values()][run % 2]
                line, j = (fitted(cohort(rng, ROWS, world, shape, family), family, study) for shape in ("line", "J"))
                raked = fitted(
                    cohort(rng, ROWS, world, "threshold", family), family, STUDIES["Validation"], "debias", KNOTS
                )
                found.append(
                    {
                        "regcal": covers(at_values(line), SHAPES["line"](VALUES - REFERENCE)),
                        "regcal_j": covers(at_values(j), SHAPES["J"](VALUES) - SHAPES["J"](REFERENCE)),
                        "bent": line.diagnostics()["straightness_p_value"][0] < 0.05,
                        "warned": line.warnings().height > 0,
                        "debias": covers(at_values(raked), target),
                    }
                )
            means = (100 * pl.DataFrame(found).mean()).row(0, named=True)
            yield {"family": family, "exposure": world[0], "error": world[1], "runs": runs} | means
