"""The conditions of the study, and simulated data for many runs at once."""

import zlib
from dataclasses import dataclass

import numpy as np
import polars as pl

ROWS = 1000
CORRELATION = 0.3
CLUSTER_SIZE = 20


@dataclass(frozen=True)
class Condition:
    name: str
    effect: float
    reliability: float
    subset: int
    twist: str = ""
    """One of uneven (residual variance), skewed (covariates), weights and clusters."""
    bootstrap: bool = False
    """Whether every estimator's bootstrap, which is slow, is measured here."""

    @property
    def error_variance(self):
        return 1 / self.reliability - 1

    @property
    def design(self):
        return {"weights": {"weights": "weight"}, "clusters": {"cluster": "clinic"}}.get(self.twist, {})


LINEAR = [
    Condition("base", 0.5, 0.7, 250),
    Condition("weak", 0.1, 0.5, 100),
    Condition("strong", 2.0, 0.5, 100, bootstrap=True),
    Condition("full", 2.0, 0.9, 1000),
    Condition("uneven", 0.5, 0.5, 500, "uneven"),
    Condition("skewed", 1.0, 0.7, 250, "skewed"),
    Condition("weights", 0.5, 0.7, 250, "weights"),
    Condition("clusters", 0.5, 0.7, 250, "clusters"),
    Condition("noisy", 0.5, 0.3, 250),
    Condition("small", 0.5, 0.7, 30),
    Condition("small, strong", 2.0, 0.5, 30, bootstrap=True),
]
NONLINEAR = [
    Condition("moderate", 0.4, 0.7, 250),
    Condition("moderate, noisy", 0.4, 0.5, 100),
    Condition("large", 1.5, 0.5, 250),
]
CONDITIONS = {condition.name: condition for condition in LINEAR + NONLINEAR}


def generator(*labels):
    return np.random.default_rng([zlib.crc32(str(label).encode()) for label in labels])


def simulate(condition, side, runs, rng, rows=ROWS):
    """`side` is covariate, outcome or trial. Every true covariate has mean 0 and variance 1."""
    shape, twist, effect = (runs, rows), condition.twist, condition.effect

    def noise():
        values = rng.standard_normal(shape)
        if twist != "clusters":
            return values
        shared = rng.standard_normal((runs, -(-rows // CLUSTER_SIZE))).repeat(CLUSTER_SIZE, axis=1)[:, :rows]
        return np.sqrt(0.8) * values + np.sqrt(0.2) * shared

    def covariate():
        return (rng.gamma(2, size=shape) - 2) / np.sqrt(2) if twist == "skewed" else noise()

    def measured(true, variance=1.0):
        return true + np.sqrt(condition.error_variance * variance) * noise()

    z = covariate()
    x = CORRELATION * z + np.sqrt(1 - CORRELATION**2) * covariate()
    arm = np.broadcast_to(np.arange(rows) % 2, shape)
    residual = noise() * (np.sqrt(0.2 + 0.8 * (2 * arm if side == "trial" else x**2)) if twist == "uneven" else 1)
    predictor = effect * arm if side == "trial" else effect * x + 0.3 * z
    y = 1 + predictor + residual
    columns = {"z": z, "arm": arm}
    if side == "covariate":
        u = CORRELATION * x + np.sqrt(1 - CORRELATION**2) * covariate()
        time = rng.exponential(np.exp(-predictor))
        censored = rng.uniform(0, 1.5, shape)
        columns |= {"y": y, "w": measured(x), "s": 1 + 0.8 * measured(x), "v": measured(u)}
        columns |= {
            "ill": rng.random(shape) < 1 / (1 + np.exp(1 - predictor)),
            "visits": rng.poisson(np.exp(predictor)),
        }
        columns |= {"time": np.minimum(time, censored), "died": time <= censored}
        partial, observed = {"x": x, "w2": measured(x), "w3": measured(x), "u": u, "v2": measured(u)}, y
    else:
        variance = 1 if side == "trial" else 1.09 + effect**2 + 0.6 * CORRELATION * effect
        observed = 0.5 * arm + (1 + 0.2 * arm) * measured(y) if side == "trial" else 2 + 0.7 * measured(y, variance)
        columns |= {"q": observed, "x": x}
        partial = {"y": y, "y1": measured(y, variance), "y2": measured(y, variance)}
    if twist == "weights":
        chance = np.where(observed > observed.mean(), 1.5, 0.5) * condition.subset / ROWS
        chosen = rng.random(shape) < chance
        columns["weight"] = 1 / np.where(chosen, chance, 1 - chance)
    else:
        # Equal numbers from each arm, at random within it.
        order = rng.random((runs, rows // 2, 2)).argsort(axis=1).reshape(shape)
        chosen = order < condition.subset // 2
    columns |= {name: np.where(chosen, values, np.nan) for name, values in partial.items()}
    run, row = np.indices(shape)
    return pl.DataFrame(
        {name: values.ravel() for name, values in (columns | {"run": run, "clinic": row // CLUSTER_SIZE}).items()}
    )
