"""How often each test of an assumption warns, when it holds and when it doesn't.

A study has 2,000 rows, of which 500 have a reference or further readings. The reliability is 0.5, and the coefficient
0.5 in a linear model and 0.3 in the others. Broken assumptions get a quarter of the runs.
"""

import warnings
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from scipy.special import expit

import polars_mecor as pm
from tests.helpers import fit_standard

VALIDATION, REPLICATES = pm.Validation("w", "x"), pm.Replicates(["w", "w2"])
CALIBRATION, OUTCOME = pm.Calibration("w", ["w2", "w3"]), pm.Validation("y_star", "y_ref")
OUTCOMES = {"gaussian": "y", "binomial": "ill", "poisson": "visits", "cox": pm.Survival("time", "died")}


def cohort(
    rng, n=2000, *, effect=0.3, recall=0, drift=0, later=1, skewed=False, drawn_on=None, leak=0, clustered=False
):
    cluster = np.arange(n) // 20

    def noise():
        own = rng.normal(size=n)
        return (own + rng.normal(size=n)[cluster]) / 2**0.5 if clustered else own

    z = noise()
    x = 0.3 * z + ((rng.gamma(2, size=n) - 2) / 2**0.5 if skewed else noise())
    y, risk = 0.5 * x + 0.5 * z + noise(), effect * x + 0.3 * z
    w = x + recall * y + noise()
    ill, lot = rng.random(n) < expit(risk - 1), rng.random(n)
    score = {None: lot, "ill": lot + 0.3 * ill, "y": abs(y) + 0.3 * rng.normal(size=n), "w": w}[drawn_on]
    time, censored = rng.exponential(np.exp(-risk)), rng.exponential(size=n)

    def subset(values):
        return np.where(score > np.quantile(score, 0.75), values, np.nan)

    columns = {
        "y": y,
        "z": z,
        "w": w,
        "x": subset(x),
        "w2": subset(x + drift + later * noise()),
        "w3": subset(x + noise()),
    }
    columns |= {"y_star": 0.8 * y + leak * z + 0.6 * noise(), "y_ref": subset(y)}
    columns |= {"y1": subset(y + 0.6 * noise()), "y2": subset(y + 0.6 * noise())}
    columns |= {"ill": ill, "visits": rng.poisson(np.exp(risk))}
    columns |= {"time": np.minimum(time, censored), "died": time < censored}
    return pl.DataFrame(columns | {"cluster": cluster, "weight": rng.lognormal(0, 0.7, n)}, nan_to_null=True)


@dataclass
class Setting:
    study: object
    options: dict = field(default_factory=dict)
    world: dict = field(default_factory=dict)
    outcome: bool = False

    def run(self, rng, verb=fit_standard, **world):
        """The result, and the warnings."""
        outcome = OUTCOMES[self.options.get("family", "gaussian")]
        model = (self.study, ["z"]) if self.outcome else (outcome, [self.study, "z"])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = verb(cohort(rng, **self.world | world), *model, **self.options)
        return result, [each.message for each in caught]

    @property
    def truth(self):
        """The true coefficient of the exposure or, where the error is in the outcome, of z."""
        if self.outcome:
            return 0.5 + 0.5 * 0.3
        return self.world.get("effect", 0.3) if "family" in self.options else 0.5


BLUP, DESIGN = {"method": "blup"}, {"weights": "weight", "cluster": "cluster"}
OUTCOME_CALIBRATION = pm.Calibration("y_star", ["y1", "y2"])
CLEAN = {
    "Validation": Setting(VALIDATION),
    "Validation, weights and clusters": Setting(VALIDATION, DESIGN, {"clustered": True}),
    "Validation, skewed exposure": Setting(VALIDATION, world={"skewed": True}),
    "Validation, 200 rows": Setting(VALIDATION, world={"n": 200}),
    "Validation, logistic": Setting(VALIDATION, {"family": "binomial"}),
    "Validation, Poisson": Setting(VALIDATION, {"family": "poisson"}),
    "Validation, Cox": Setting(VALIDATION, {"family": "cox"}),
    "Validation, within cells": Setting(pm.Validation("w", "x", within="ill"), {"family": "cox"}, {"drawn_on": "ill"}),
    "Calibration": Setting(CALIBRATION),
    "Replicates": Setting(REPLICATES),
    "Replicates, blup": Setting(REPLICATES, BLUP),
    "Replicates, blup, logistic": Setting(REPLICATES, BLUP | {"family": "binomial"}),
    "Outcome, Validation": Setting(OUTCOME, outcome=True),
    "Outcome, Calibration": Setting(OUTCOME_CALIBRATION, outcome=True),
}
BROKEN = {
    "Differential, Validation": Setting(VALIDATION, world={"recall": 0.2}),
    "Differential, Calibration": Setting(CALIBRATION, world={"recall": 0.2}),
    "Differential, Replicates": Setting(REPLICATES, world={"recall": 0.2}),
    "Differential, outcome": Setting(OUTCOME, world={"leak": 0.1}, outcome=True),
    "Differential, outcome Calibration": Setting(OUTCOME_CALIBRATION, world={"leak": 0.2}, outcome=True),
    "Drift": Setting(REPLICATES, BLUP, {"drift": -0.5}),
    "Unequal error variances": Setting(REPLICATES, BLUP, {"later": 0.5}),
    "Repeated after a high reading": Setting(REPLICATES, BLUP, {"drawn_on": "w"}),
    "Subset from the outcome's tails": Setting(VALIDATION, world={"drawn_on": "y"}),
    "Skewed, Poisson, Validation": Setting(VALIDATION, {"family": "poisson"}, {"skewed": True}),
    "Skewed, Poisson, Replicates": Setting(REPLICATES, {"family": "poisson"}, {"skewed": True}),
    "Large effect, logistic": Setting(VALIDATION, {"family": "binomial"}, {"effect": 1.5}),
    "Large effect, Cox": Setting(VALIDATION, {"family": "cox"}, {"effect": 1.5}),
}


def results(runs=600):
    for number, (name, setting) in enumerate((CLEAN | BROKEN).items()):
        rng, verb = np.random.default_rng(number), pm.moments if setting.outcome else pm.regcal
        found = [setting.run(rng, verb) for _ in range(runs if name in CLEAN else runs // 4)]
        estimates = [table["estimate"][-1 if setting.outcome else -2] for table, _ in found]
        yield {
            "setting": name,
            "assumptions_hold": name in CLEAN,
            "runs": len(found),
            "median_bias": 100 * (np.median(estimates) / setting.truth - 1),
            "warned": 100 * np.mean([bool(said) for _, said in found]),
        }
