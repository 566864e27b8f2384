"""The simulated cohort and the models that the benchmark fits to it."""

import numpy as np
import polars as pl

import polars_mecor as pm

MILLION = 1_000_000
COVARIATES = [f"z{j}" for j in range(5)]
VALIDATED = [pm.Validation("w", "x"), *COVARIATES]
REPLICATED = [pm.Replicates(["w", "w2", "w3"]), *COVARIATES]
SURVIVAL = pm.Survival("time", "died")


def cohort(n, n_covariates=5, seed=0, validated=0.1):
    """A reference in 10% of rows; a second replicate in 30% and a third in 10%."""
    rng = np.random.default_rng(seed)
    z = rng.standard_normal((n_covariates, n))
    x = 0.3 * z[0] + rng.standard_normal(n)
    chance = rng.random(n)

    def where(share, values):
        return pl.Series(np.where(chance < share, values, np.nan), nan_to_null=True)

    w, w2, w3 = x + np.sqrt(0.5) * rng.standard_normal((3, n))
    y = 0.5 * x + 0.2 * z[0] + rng.standard_normal(n)
    columns = {"y": y, "w": w, "x": where(validated, x), "w2": where(0.3, w2), "w3": where(0.1, w3)}
    return pl.DataFrame(columns | {f"z{j}": values for j, values in enumerate(z)})


def outcomes(n, n_covariates=5):
    rng, frame = np.random.default_rng(1), cohort(n, n_covariates)
    time_to_event, censored = rng.exponential(np.exp(-0.5 * frame["y"].to_numpy())), rng.uniform(0, 1.5, n)
    return frame.with_columns(
        ill=(pl.col("y") > 1).cast(pl.Int8), time=np.minimum(time_to_event, censored), died=time_to_event <= censored
    )
