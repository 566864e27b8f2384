"""Bias, coverage and warnings of `mle` beside `regcal`.

`regcal` is fitted to the first 100 runs.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from scipy.special import expit

import polars_mecor as pm

SENSITIVITY, SPECIFICITY = 0.85, 0.9
REPLICATES, VARIANCE = pm.Replicates(["w", "w2"]), pm.AssumedVariance("w", 1.0)
VALIDATION, CALIBRATION = pm.Validation("s", "x"), pm.Calibration("s", ["r1", "r2"])
ACCURACY = pm.AssumedAccuracy("told", sensitivity=SENSITIVITY, specificity=SPECIFICITY)
RECALL = pm.AssumedAccuracy("told", sensitivity="recall", specificity=SPECIFICITY)
NOTED = pm.AssumedAccuracy("noted", sensitivity=SENSITIVITY, specificity=SPECIFICITY)


def normal(rng, z):
    return 0.3 * z + np.sqrt(0.91) * rng.normal(size=len(z))


def gamma(rng, z):
    return (rng.gamma(2, size=len(z)) - 2) / np.sqrt(2)


def heavy(rng, z):
    return rng.standard_t(5, len(z)) / np.sqrt(5 / 3)


def yes_or_no(rng, z):
    return 1.0 * (rng.random(len(z)) < expit(-0.7 + 0.5 * z))


@dataclass
class Scenario:
    family: str
    study: Any
    effect: float = 1.5
    exposure: Callable = normal
    rows: int = 2000
    dropout: float = 0
    """The exposure's log hazard ratio for being censored."""
    options: dict = field(default_factory=dict)

    def draw(self, rng):
        """The exposure and each of its errors have a variance of 1. A quarter of the rows have further measures."""
        n = self.rows
        z, subset = rng.normal(size=n), np.where(rng.random(n) < 0.25, 0, np.nan)
        x = self.exposure(rng, z)
        predictor = self.effect * x + 0.5 * z
        time, censored = rng.exponential(np.exp(-predictor)), rng.exponential(1.5, n) / np.exp(self.dropout * x)
        y = {
            "gaussian": predictor + rng.normal(size=n),
            "binomial": 1.0 * (rng.random(n) < expit(predictor - 1)),
            "poisson": rng.poisson(np.exp(np.minimum(predictor, 20))),
            "cox": time < censored,
        }[self.family]
        recall = np.where(y > 0, 0.95, 0.75) if self.study is RECALL else np.full(n, SENSITIVITY)
        errors = rng.normal(size=(5, n))
        return pl.DataFrame(
            {
                "y": y,
                "time": np.minimum(time, censored),
                "z": z,
                "true": x,
                "x": x + subset,
                "w": x + errors[0],
                "w2": x + errors[1] + subset,
                "s": 3 + 2 * (x + errors[2]),
                "r1": x + errors[3] + subset,
                "r2": x + errors[4] + subset,
                "recall": recall,
                "told": rng.random(n) < np.where(x > 0, recall, 1 - SPECIFICITY),
                "noted": rng.random(n) < np.where(y > 0, SENSITIVITY, 1 - SPECIFICITY),
            }
        )

    def fit(self, verb, frame, external):
        """The exposure's row, or None if there is no fit, and whether there was a warning."""
        study = pm.External("s", "true", external) if self.study is pm.External else self.study
        outcome = pm.Survival("time", "y") if self.family == "cox" else "y"
        model = (study, ["true", "z"]) if study is NOTED else (outcome, [study, "z"])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                return verb(frame, *model, family=self.family, **self.options).row(-2, named=True), bool(caught)
            except pm.MecorError:
                return None, True


STUDIES = {
    "Replicates": REPLICATES,
    "AssumedVariance": VARIANCE,
    "Validation": VALIDATION,
    "Calibration": CALIBRATION,
    "External": pm.External,
}
FAMILIES = {
    "logistic": ("binomial", 1.5),
    "Cox": ("cox", 1.5),
    "Poisson": ("poisson", 0.7),
    "linear": ("gaussian", 1.0),
}
SCENARIOS = {
    **{
        f"{title}, {name}": Scenario(family, study, effect)
        for title, (family, effect) in FAMILIES.items()
        for name, study in STUDIES.items()
    },
    **{
        f"{title}, {name}, gamma": Scenario(family, STUDIES[name], effect, gamma)
        for title, (family, effect) in FAMILIES.items()
        for name in ("Replicates", "Validation")
        if family != "gaussian"
    },
    **{
        f"{title}, AssumedAccuracy": Scenario(family, ACCURACY, min(effect, 1), yes_or_no)
        for title, (family, effect) in FAMILIES.items()
    },
    "Poisson, Replicates, t5": Scenario("poisson", REPLICATES, 0.5, heavy),
    "Cox, AssumedVariance, dropout": Scenario("cox", VARIANCE, 0.7, dropout=0.7),
    "logistic, AssumedAccuracy by outcome": Scenario("binomial", RECALL, 1, yes_or_no),
    "logistic, AssumedAccuracy of the outcome": Scenario("binomial", NOTED, 1),
}


def measure(scenario, runs, seed=0):
    """Median biases, coverage and the share of runs warned, in percent, and the failed runs, which don't cover."""
    rng, ours, theirs, warned = np.random.default_rng(seed), [], [], 0
    for run in range(runs):
        frame = scenario.draw(rng)
        external = scenario.draw(rng).head(500) if scenario.study is pm.External else None
        row, warning = scenario.fit(pm.mle, frame, external)
        ours.append(row)
        warned += warning
        if run < 100 and not isinstance(scenario.study, pm.AssumedAccuracy):
            theirs.append(scenario.fit(partial(pm.regcal, method="standard"), frame, external)[0])

    def bias(rows, column="estimate"):
        return 100 * (np.median([row[column] for row in rows if row]) / scenario.effect - 1) if rows else None

    covered = sum(row["conf_low"] < scenario.effect < row["conf_high"] for row in ours if row)
    return {
        "naive_bias": bias(ours, "naive_estimate"),
        "regcal_bias": bias(theirs),
        "mle_bias": bias(ours),
        "coverage": 100 * covered / runs,
        "warned": 100 * warned / runs,
        "failed": ours.count(None),
    }


def results(runs=250):
    for name, scenario in SCENARIOS.items():
        yield {"scenario": name, "runs": runs} | measure(scenario, runs)
