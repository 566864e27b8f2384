"""Seeded simulators, one for each study design, with known coefficients.

Unless it is a label, `y = 1 + effect × x + 2 z + e`, where `x`, `z` and `e` are standard normal and `x` and `z`
correlate at 0.4. A name that ends in `_star` is a substitute, and `_1`, `_2` and `_3` mark replicates with random error
alone.

Every simulator takes the number of rows `n`, and these keywords:

- `subset`: the share of rows, chosen at random, with a reference or replicates; or the external data's size over `n`.
- `effect`: the true coefficient of `x`.
- `reliability`: the share of each measure's variance that is not random error.
- `seed`: one seed gives one data set.
"""

import numpy as np
import polars as pl
from scipy.special import expit, logit, ndtr

from polars_mecor.errors import MecorError
from polars_mecor.numerics.arrays import Array

__all__ = [
    "covariate_calibration",
    "covariate_validation",
    "differential_outcome",
    "external_covariate",
    "external_outcome",
    "outcome_calibration",
    "outcome_validation",
    "predicted_labels",
    "replicates",
    "true_coefficients",
]

_CORRELATION = 0.4


def true_coefficients(effect: float = 0.5) -> dict[str, float]:
    """The coefficients of the outcome model, by term."""
    return {"Intercept": 1.0, "x": effect, "z": 2.0}


class _People:
    """True values, and ways to measure them."""

    def __init__(
        self, n: int, subset: float, effect: float, reliability: float, seed: int | None, *, trial: bool = False
    ) -> None:
        if n < 1 or not 0 < subset <= 1 or not 0 < reliability <= 1:
            raise MecorError(
                f"n={n} must be positive, and subset={subset} and reliability={reliability} above 0 and at most 1."
            )
        self._generator, self._odds = np.random.default_rng(seed), 1 / reliability - 1
        true = true_coefficients(effect)
        self.z, own, residual = self._generator.standard_normal((3, n))
        self._residual = residual
        if trial:
            self.x = self._generator.permutation(n) % 2
            self.y = true["Intercept"] + effect * self.x + residual
            self.y_variance = 1.0
        else:
            self.x = _CORRELATION * self.z + np.sqrt(1 - _CORRELATION**2) * own
            self.y = true["Intercept"] + effect * self.x + true["z"] * self.z + residual
            self.y_variance = effect**2 + true["z"] ** 2 + 2 * _CORRELATION * effect * true["z"] + 1
        self._chosen = self._generator.permutation(n) < round(n * subset)

    def measure(self, true: Array, variance: float = 1.0) -> Array:
        return true + np.sqrt(variance * self._odds) * self._generator.standard_normal(len(true))

    def in_subset(self, values: Array) -> pl.Series:
        return pl.Series(np.where(self._chosen, values, np.nan), nan_to_null=True)

    def label(self) -> Array:
        """Whether the outcome would be positive if its residual were logistic."""
        return np.asarray(self.y - self._residual + logit(ndtr(self._residual)) > 0)

    def biased_outcome(self) -> Array:
        return 2 + 0.7 * self.measure(self.y, self.y_variance)


def covariate_validation(
    n: int = 1000, *, subset: float = 0.25, effect: float = 0.5, reliability: float = 0.6, seed: int | None = 0
) -> pl.DataFrame:
    """Columns `y`, `x_star`, `z`, and the true `x` in a subset. The error is random."""
    p = _People(n, subset, effect, reliability, seed)
    return pl.DataFrame({"y": p.y, "x_star": p.measure(p.x), "z": p.z, "x": p.in_subset(p.x)})


def replicates(
    n: int = 1000, *, subset: float = 1.0, effect: float = 0.5, reliability: float = 0.6, seed: int | None = 0
) -> pl.DataFrame:
    """Columns `y`, `z`, `x_1`, and the repeats `x_2` and `x_3` in all rows or a subset."""
    p = _People(n, subset, effect, reliability, seed)
    return pl.DataFrame(
        {"y": p.y, "z": p.z, "x_1": p.measure(p.x)} | {f"x_{j}": p.in_subset(p.measure(p.x)) for j in (2, 3)}
    )


def covariate_calibration(
    n: int = 1000, *, subset: float = 0.5, effect: float = 0.5, reliability: float = 0.6, seed: int | None = 0
) -> pl.DataFrame:
    """Columns `y`, `z`, `x_star` with systematic error (mean 1 + 1.5 x), and `x_1` and `x_2` in a subset."""
    p = _People(n, subset, effect, reliability, seed)
    columns = {"y": p.y, "x_star": 1 + 1.5 * p.measure(p.x), "z": p.z}
    return pl.DataFrame(columns | {f"x_{j}": p.in_subset(p.measure(p.x)) for j in (1, 2)})


def outcome_validation(
    n: int = 1000, *, subset: float = 0.25, effect: float = 0.5, reliability: float = 0.9, seed: int | None = 0
) -> pl.DataFrame:
    """Columns `y_star` with systematic error (mean 2 + 0.7 y), `x`, `z`, and the true `y` in a subset."""
    p = _People(n, subset, effect, reliability, seed)
    return pl.DataFrame({"y_star": p.biased_outcome(), "x": p.x, "z": p.z, "y": p.in_subset(p.y)})


def outcome_calibration(
    n: int = 1000, *, subset: float = 0.5, effect: float = 0.5, reliability: float = 0.9, seed: int | None = 0
) -> pl.DataFrame:
    """As `outcome_validation`, with `y_1` and `y_2` in place of `y`."""
    p = _People(n, subset, effect, reliability, seed)
    repeats = {f"y_{j}": p.in_subset(p.measure(p.y, p.y_variance)) for j in (1, 2)}
    return pl.DataFrame({"y_star": p.biased_outcome(), "x": p.x, "z": p.z} | repeats)


def differential_outcome(
    n: int = 1000, *, subset: float = 0.25, effect: float = 0.5, reliability: float = 0.9, seed: int | None = 0
) -> pl.DataFrame:
    """A trial with arms `x` of 0 and 1, and no `z`. The mean of `y_star` is y in arm 0 and 0.5 + 1.2 y in arm 1."""
    p = _People(n, subset, effect, reliability, seed, trial=True)
    return pl.DataFrame({"y_star": 0.5 * p.x + (1 + 0.2 * p.x) * p.measure(p.y), "x": p.x, "y": p.in_subset(p.y)})


def external_covariate(
    n: int = 1000, *, subset: float = 0.25, effect: float = 0.5, reliability: float = 0.6, seed: int | None = 0
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The main data (`y`, `x_star`, `z`), and other people's (`x_star`, `z`, `x`)."""
    both = covariate_validation(n + round(n * subset), subset=1, effect=effect, reliability=reliability, seed=seed)
    return both[:n].drop("x"), both[n:].drop("y")


def external_outcome(
    n: int = 1000, *, subset: float = 0.25, effect: float = 0.5, reliability: float = 0.9, seed: int | None = 0
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The main data (`y_star`, `x`, `z`), and other people's (`y_star`, `y`)."""
    both = outcome_validation(n + round(n * subset), subset=1, effect=effect, reliability=reliability, seed=seed)
    return both[:n].drop("y"), both[n:].drop("x", "z")


def predicted_labels(
    n: int = 5000, *, subset: float = 0.08, effect: float = 0.5, reliability: float = 0.8, seed: int | None = 0
) -> pl.DataFrame:
    """Columns `y_star`, a classifier's probability of the label `y`; `x`; `z`; and the true `y` in a subset.

    Here 1 + effect × x + 2 z is the log-odds of `y`. The classifier sees the label through noise, and also takes a high
    `x` as a sign of it, so its error depends on a predictor.
    """
    p = _People(n, subset, effect, reliability, seed)
    label = p.label()
    probability = expit(4 * p.measure(2.0 * label - 1) + 2.5 * p.x)
    return pl.DataFrame({"y_star": probability, "x": p.x, "z": p.z, "y": p.in_subset(label).cast(pl.Int8)})
