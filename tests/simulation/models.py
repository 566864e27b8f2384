"""Coverage of regcal's default interval with delayed entry, matched sets, interactions and contrasts.

Given the other predictors, the substitute has a reliability of 2 / 3. A random 30% of rows have the true value, and a
second replicate.
"""

import warnings
import zlib
from functools import partial

import numpy as np
import polars as pl

import polars_mecor as pm

EFFECT, EXTRA = 0.3, 0.2
"""The slope in women, and what men add to it."""
BATCH = 250
SLOPE = {"x": ({"x": 1}, EFFECT)}
BY_SEX = {
    "x": ({"x": 1}, EFFECT),
    "x:male": ({"x:male": 1}, EXTRA),
    "contrast x + x:male": ({"x": 1, "x:male": 1}, EFFECT + EXTRA),
}
VALIDATED = "MeasError(w, reference=x)"


def measured(rng, x, **columns):
    """Arrays have shape (runs, rows)."""
    w, again = x + np.sqrt(0.5) * rng.standard_normal((2, *x.shape))
    chosen = rng.random(x.shape) < 0.3
    columns |= {"run": np.arange(len(x))[:, None], "w": w}
    columns |= {"x": np.where(chosen, x, np.nan), "w2": np.where(chosen, again, np.nan)}
    return pl.DataFrame({name: np.broadcast_to(each, x.shape).ravel() for name, each in columns.items()}).fill_nan(None)


def cohort(rng, runs, extra=0.0, rows=1000):
    """Age is the time scale. People are recruited at 50 to 70 if they are alive, and followed for 10 years."""
    z, male = rng.standard_normal((runs, rows)), rng.integers(2, size=(runs, rows))
    x = 0.4 * z + 0.5 * male + rng.standard_normal((runs, rows))
    predictor = (EFFECT + extra * male) * x + 0.2 * z + 0.2 * male
    entry, death = rng.uniform(50, 70, x.shape), 85 * (rng.exponential(size=x.shape) / np.exp(predictor)) ** (1 / 7)
    return measured(
        rng,
        x,
        z=z,
        male=male,
        y=predictor + rng.standard_normal(x.shape),
        ill=rng.logistic(size=x.shape) < predictor - 1,
        entry=entry,
        age=np.minimum(death, entry + 10),
        died=death <= entry + 10,
    )


def recruited(rng, runs, extra=0.0):
    return cohort(rng, runs, extra).filter(pl.col("age") > pl.col("entry"))


def sets(rng, runs, n_sets, size, cases):
    """Sets differ in their mean exposure. Each is drawn again until it has the right number of cases."""
    level = np.repeat(rng.standard_normal((runs * n_sets, 1)), size, axis=1)
    x, z, case = np.zeros((3, *level.shape))
    left = np.arange(len(level))
    while len(left):
        z[left] = rng.standard_normal((len(left), size))
        x[left] = level[left] + 0.4 * z[left] + rng.standard_normal((len(left), size))
        case[left] = rng.logistic(size=(len(left), size)) < EFFECT * (x - level)[left] + 0.2 * z[left] - 0.5
        left = left[case[left].sum(axis=1) != cases]
    x, z, case = (each.reshape(runs, -1) for each in (x, z, case))
    return measured(rng, x, z=z, case=case, set=np.arange(n_sets * size) // size)


COX, MATCHED = {"family": "cox"}, {"family": "binomial", "strata": "set"}
MODELS = {
    "Delayed entry": (recruited, f"Surv(entry, age, died) ~ {VALIDATED} + male + z", COX, SLOPE),
    "Interaction, linear": (partial(cohort, extra=EXTRA), f"y ~ {VALIDATED} * male + z", {}, BY_SEX),
    "Interaction, logistic": (
        partial(cohort, extra=EXTRA),
        f"ill ~ {VALIDATED} * male + z",
        {"family": "binomial"},
        BY_SEX,
    ),
    "Interaction, delayed entry": (
        partial(recruited, extra=EXTRA),
        f"Surv(entry, age, died) ~ {VALIDATED} * male + z",
        COX,
        BY_SEX,
    ),
    "Matched, 1,100 triples": (partial(sets, n_sets=1100, size=3, cases=1), f"case ~ {VALIDATED} + z", MATCHED, SLOPE),
    "Matched, 1,100 sets of 2 in 5": (
        partial(sets, n_sets=1100, size=5, cases=2),
        f"case ~ {VALIDATED} + z",
        MATCHED,
        SLOPE,
    ),
    "Matched, 200 pairs, replicates": (
        partial(sets, n_sets=200, size=2, cases=1),
        "case ~ MeasError(w, replicate=w2) + z",
        MATCHED,
        {"w": ({"w": 1}, EFFECT)},
    ),
}


def measure(name, runs):
    """For each quantity: the runs that gave it, its median bias, and the coverage in percent."""
    simulate, formula, options, targets = MODELS[name]
    rng, tables = np.random.default_rng(zlib.crc32(name.encode())), []
    for start in range(0, runs, BATCH):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pm.MecorWarning)
            fit = pm.fit(simulate(rng, min(BATCH, runs - start)), formula, by="run", **{"method": "regcal"} | options)
        tables.append(fit.contrast({label: weights for label, (weights, _) in targets.items()}))
    for label, (_, truth) in targets.items():
        table = pl.concat(tables).filter(term=label).drop_nulls("conf_low")
        covered = (table["conf_low"] <= truth) & (truth <= table["conf_high"])
        yield label, table.height, table["estimate"].median() - truth, 100 * covered.mean()


def results(runs=1000):
    for name in MODELS:
        for label, count, bias, coverage in measure(name, runs):
            row = {"model": name, "quantity": label, "runs": runs, "failed": runs - count}
            yield row | {"median_bias": bias, "coverage": coverage}
