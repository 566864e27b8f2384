"""Small subsets, rare classes and delayed entry.

Each run is fitted on its own. Groups share the level of the tests behind the warnings, so runs fitted as groups would
be warned of less often than a single study is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl
from scipy.special import expit

import polars_mecor as pm

from . import estimators, worlds

ROWS = 2000
EFFECT, LOG_HAZARD_RATIO = 0.5, 0.3
ERROR_SD = 0.8


@dataclass(frozen=True)
class Case:
    label: str
    """The model and the study. With a method, it names an estimator."""
    condition: str
    draw: Callable
    """From a generator: one run's data."""
    model: tuple
    term: str
    truth: float
    methods: tuple[str, ...] = ("debias",)
    family: str = "gaussian"


def first(size, values):
    """Rows are independent, so the first ones are a random subset."""
    return np.where(np.arange(len(values)) < size, values, np.nan)


def classified(rng, true, specificity=0.99):
    """The sensitivity is 0.8."""
    return 1.0 * (rng.random(ROWS) < np.where(true, 0.8, 1 - specificity))


def few_validated(rng, size):
    """The base condition, with a smaller subset."""
    return worlds.simulate(worlds.Condition("", EFFECT, 0.7, size), "covariate", 1, rng)


def labels(rng, size):
    z = rng.normal(size=ROWS)
    y = rng.random(ROWS) < expit(EFFECT * z - 1)
    return pl.DataFrame({"z": z, "q": classified(rng, y, specificity=0.9), "y": first(size, y)})


def rare_class(rng, size, rate):
    x = rng.random(ROWS) < rate
    return pl.DataFrame({"w": classified(rng, x), "x": first(size, x), "y": EFFECT * x + rng.normal(size=ROWS)})


def rare_level(rng, size):
    """A level of 5%, in which the outcome is higher."""
    x, error, residual = rng.normal(size=(3, ROWS))
    rare = 1.0 * (rng.random(ROWS) < 0.05)
    y = EFFECT * (x + rare) + residual
    return pl.DataFrame({"w": x + ERROR_SD * error, "x": first(size, x), "rare": rare, "y": y})


def ceiling(rng, size):
    """Ratings from 1 to 5. In a quarter of the rows, whose mean is the intercept of 4.92, 96% are fives."""
    weak = 1.0 * (rng.random(ROWS) < 0.75)
    x = 5.0 - (rng.random(ROWS) < np.where(weak, 0.25, 0.04)) * rng.integers(1, 4, ROWS)
    w = np.clip(np.round(x + rng.normal(-0.3, 0.7, ROWS)), 1, 5)
    return pl.DataFrame({"w": w, "x": first(size, x), "weak": weak})


def cohort(rng, rows=ROWS, rate=0.04):
    """People enter at 40 to 70, and are followed for five years. The exposure rises with the age at entry."""
    entry = rng.uniform(40, 70, rows)
    x = 0.1 * (entry - 55) + 0.7 * rng.normal(size=rows)
    wait = 0.001 + rng.exponential(np.exp(-LOG_HAZARD_RATIO * x) / rate)
    w, again = x + ERROR_SD * rng.normal(size=(2, rows))
    columns = {"entry": entry, "age": entry + np.minimum(wait, 5), "died": wait < 5, "w": w, "true": x}
    return pl.DataFrame(columns | {"x": first(rows // 4, x), "w2": first(rows // 4, again)})


def case_cohort(rng):
    """A cohort of 5,000, with the reference in its cases and in a subcohort of 10%."""
    people = cohort(rng, 5000, rate=0.008).with_columns(subcohort=rng.random(5000) < 0.1)
    return people.with_columns(x=pl.when(pl.col("subcohort") | pl.col("died")).then("true"))


def prentice(rng):
    """Only the cases and the subcohort, 40% of them validated. The other cases enter just before their event."""
    people = case_cohort(rng).drop_nulls("x")
    return people.with_columns(
        entry=pl.when("subcohort").then("entry").otherwise(pl.col("age") - 1e-4),
        x=pl.when(pl.Series(rng.random(people.height) < 0.4)).then("x"),
    )


def small(label, outcome, size, methods, family="gaussian"):
    draw, model = partial(few_validated, size=size), (outcome, [estimators.VALIDATION, "z"])
    return Case(label, f"{size} validated", draw, model, "x", EFFECT, methods, family)


def rate(share, size):
    draw = partial(rare_class, size=size, rate=share)
    return Case("Outcome Validation", f"rate of {share:.0%}, {size} validated", draw, (X,), "Intercept", share)


def by_age(name, condition, draw, study, *methods):
    model, term = (pm.Survival("age", "died", entry="entry"), [study]), "x" if name == "Validation" else "w"
    return Case(f"cox: {name}", condition, draw, model, term, LOG_HAZARD_RATIO, ("regcal", *methods), "cox")


X = pm.Validation("w", "x")
CASES = [
    *(small("Validation", "y", size, ("standard", "debias", "mle")) for size in (30, 50, 100)),
    *(small("binomial: Validation", "ill", size, ("debias", "mle"), "binomial") for size in (30, 100)),
    Case(
        "binomial: Outcome Validation",
        "100 validated",
        partial(labels, size=100),
        (pm.Validation("q", "y"), ["z"]),
        "z",
        EFFECT,
        family="binomial",
    ),
    rate(0.01, 100),
    rate(0.03, 50),
    Case("Outcome Validation", "ceiling, 50 validated", partial(ceiling, size=50), (X, ["weak"]), "Intercept", 4.92),
    Case(
        "Validation",
        "exposure of 3%, 100 validated",
        partial(rare_class, size=100, rate=0.03),
        ("y", [X]),
        "x",
        EFFECT,
        ("standard", "debias"),
    ),
    Case("Validation", "level of 5%, 100 validated", partial(rare_level, size=100), ("y", [X, "rare"]), "rare", EFFECT),
    by_age("Validation", "delayed entry", cohort, X, "debias"),
    by_age("Replicates", "delayed entry", cohort, pm.Replicates(["w", "w2"])),
    by_age("AssumedVariance", "delayed entry", cohort, pm.AssumedVariance("w", ERROR_SD**2)),
    by_age("Validation", "case-cohort", case_cohort, pm.Validation("w", "x", within="died"), "debias"),
    by_age("Validation", "case-cohort, Prentice", prentice, X),
]
