"""Coverage of the default interval when a subset is drawn on the outcome, and when a Cox model has strata.

A study has 2,000 rows and a reliability of 0.5. A row with an outcome beyond ±2, or an event, has a chance of 0.5 of
being in the subset, and any other row 0.1. In the studies with strata the chance is 0.25 for all.
"""

import warnings
import zlib
from functools import partial

import numpy as np
import polars as pl

import polars_mecor as pm

ROWS, BATCH = 2000, 250
SURVIVAL = pm.Survival("time", "died")


def cohort(rng, runs, drawn_on=None, size=ROWS):
    shape, stratum = (runs, ROWS), np.arange(ROWS) // size
    z, x, *noise = rng.standard_normal((7, *shape))
    x = x + 0.3 * z + (rng.standard_normal(shape)[:, stratum] if size < ROWS else 0)
    y, risk = x + 0.5 * z + noise[0], 0.3 * x + 0.3 * z
    time, censored = rng.exponential(np.exp(-risk)), rng.exponential(0.25, shape)
    columns = {"run": np.arange(runs)[:, None], "stratum": stratum, "y": y, "z": z, "w": x + noise[1]}
    columns |= {"y_star": 0.8 * y + 0.6 * noise[2], "ill": rng.logistic(size=shape) < risk - 1.5}
    columns |= {"time": np.minimum(time, censored), "died": time < censored}
    high = np.zeros(shape, bool) if drawn_on is None else abs(columns[drawn_on]) > (2 if drawn_on[0] == "y" else 0)
    chance = np.where(high, 0.5, 0.1) if drawn_on else np.full(shape, 0.25)
    hidden = np.where(rng.random(shape) < chance, 0, np.nan)
    columns |= {"high": high, "chance": chance, "x": x + hidden, "y_ref": y + hidden}
    columns |= {"w2": x + noise[3] + hidden, "w3": x + noise[4] + hidden}
    return pl.DataFrame({name: np.broadcast_to(each, shape).ravel() for name, each in columns.items()}).fill_nan(None)


def selected(how):
    """By name: how to simulate, the call, the term and its true coefficient."""
    validation, on_y = pm.Validation("w", "x", **how), partial(cohort, drawn_on="y")
    return {
        "Linear, Validation": (on_y, ("y", [validation, "z"], {}), "x", 1),
        "Linear, Calibration": (on_y, ("y", [pm.Calibration("w", ["w2", "w3"], **how), "z"], {}), "w", 1),
        "Outcome, Validation": (
            partial(cohort, drawn_on="y_star"),
            (pm.Validation("y_star", "y_ref", **how), "z", {}),
            "z",
            0.8,
        ),
        "Logistic": (partial(cohort, drawn_on="ill"), ("ill", [validation, "z"], {"family": "binomial"}), "x", 0.3),
        "Cox": (partial(cohort, drawn_on="died"), (SURVIVAL, [validation, "z"], {"family": "cox"}), "x", 0.3),
    }


def stratified(size):
    call = SURVIVAL, [pm.Validation("w", "x"), "z"], {"family": "cox", "strata": "stratum"}
    return partial(cohort, size=size), call, "x", 0.3


def measure(name, setting, runs):
    """The coverage and the median bias, in percent."""
    simulate, (outcome, predictors, options), term, truth = setting
    rng, tables = np.random.default_rng(zlib.crc32(name.encode())), []
    verb = pm.moments if isinstance(outcome, pm.Validation) else pm.regcal
    for start in range(0, runs, BATCH):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pm.MecorWarning)
            tables.append(verb(simulate(rng, min(BATCH, runs - start)), outcome, predictors, by="run", **options))
    table = pl.concat(tables).filter(term=term)
    covered = ((table["conf_low"] <= truth) & (truth <= table["conf_high"])).fill_null(False)
    return 100 * covered.mean(), 100 * (table["estimate"].median() / truth - 1)


def results(runs=1000):
    def row(model, design, name, setting):
        coverage, bias = measure(name, setting, runs)
        return {"model": model, "design": design, "runs": runs, "coverage": coverage, "median_bias": bias}

    for design, how in {"probability": {"probability": "chance"}, "within": {"within": "high"}, "neither": {}}.items():
        for name, setting in selected(how).items():
            yield row(name, design, name, setting)
    for size in (400, 20, 4):
        yield row(f"Cox, strata of {size} rows", "random", str(size), stratified(size))
