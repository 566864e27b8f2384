"""The true values' mean and covariance, from people with unequal numbers of replicates.

These are the estimators of Carroll, Ruppert, Stefanski and Crainiceanu (2006, section 4.4.2). For person means W̄ of k
replicates each, and ν = Σk − Σk² / Σk:

    μ = Σ k W̄ / Σ k,    Σxx = [Σ k (W̄ − μ)(W̄ − μ)' − (n − 1) Σuu] / ν.

Where two covariates have different numbers of replicates, k is their geometric mean. With S strata, each has its own
μ, so n − 1 becomes n − S, and Σk² / Σk is summed over them.
"""

from itertools import combinations_with_replacement

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.measurement.calibration import Calibrations
from polars_mecor.core.measurement.random_error import STAGE, RandomError
from polars_mecor.core.model import Pattern
from polars_mecor.core.stages.components import Average
from polars_mecor.core.stages.inputs import Inputs
from polars_mecor.core.stages.quantities import Quantity, Values, evaluate


class Replicated:
    """The moments of the true values behind some replicates, in the rows that have any."""

    def __init__(self, inputs: Inputs, error: RandomError, *, within_strata: bool = False) -> None:
        self._inputs, self.error = inputs, error
        self._view = inputs.totals.layout.views.get(None) if within_strata else None
        self.strata = 1 if self._view is None else inputs.totals.pooled().products[:, :1, self._view.share]
        self._measures = [study.measures for study in error.studies if study.measures]
        self.mean = Average(inputs.totals, self.person_means, inputs.model.identity[:1], count=self.counts, stage=STAGE)
        pairs = combinations_with_replacement(range(len(self._measures)), 2)
        self._products = {pair: self._cross(*pair) for pair in pairs}

    def counts(self, pattern: Pattern) -> Array:
        return np.array([pattern[measures.slot] for measures in self._measures], dtype=float)

    def person_means(self, pattern: Pattern) -> Array:
        means = np.array([measures.mean(self._inputs.model.identity, pattern) for measures in self._measures])
        return means if self._view is None else self._inputs.totals.layout.centred(means)

    def sizes(self, a: int, b: int) -> tuple[Array, Array]:
        """n and ν / Σk, each with shape (batch, 1)."""
        patterns = self._inputs.totals.sums
        k = np.array([np.sqrt(self.counts(pattern)[[a, b]].prod()) for pattern in patterns])
        weight, rows = (np.array([getattr(sums, name) for sums in patterns.values()]) for name in ("weight", "rows"))
        n = (k > 0) @ rows
        lost = (k**2 @ weight) / (k @ weight)
        if self._view is not None:
            lost = k @ np.array([sums.products[:, 0, self._view.share] for sums in patterns.values()])
        return n[:, None], (1 - lost / (k @ weight) * ((k > 0) @ weight) / n)[:, None]

    def _cross(self, a: int, b: int) -> tuple[Average, Array, Array]:
        one = self._inputs.model.identity[0]

        def deviation(pattern: Pattern, j: int, beside: float) -> Array:
            centred = self.person_means(pattern)[j] - self.mean.value[:, j, None] * one
            return np.stack([centred, np.broadcast_to(beside * one, centred.shape)], axis=1)

        average = Average(
            self._inputs.totals,
            lambda pattern: deviation(pattern, a, self.error.share(pattern)[a, b]),
            lambda pattern: deviation(pattern, b, 1),
            count=lambda pattern: np.sqrt(self.counts(pattern)[[a, b]].prod(keepdims=True)),
            stage=STAGE,
        )
        return average, *self.sizes(a, b)

    def covariance(self, at: Values) -> Array:
        """Σxx."""
        within = self.error.covariance(at)

        def cell(a: int, b: int) -> Array:
            average, n, kept = self._products[a, b]
            return (
                at[average][..., :1] - (n - self.strata) / n * at[average][..., 1:] * within[..., a, b, None]
            ) / kept

        return self.error.matrix(cell)


def implied_calibrations(inputs: Inputs, rows: Quantity) -> Calibrations:
    """The calibration on single replicates that a model of the replicates implies.

    Given the covariates, two replicates correlate as the attenuation factor. The F statistic is that of a regression of
    one on the other with this correlation, so it doesn't depend on their order.
    """
    tests: list[tuple[Array, Array] | None] = []
    for a, study in enumerate(inputs.model.studies):
        squared = evaluate(rows)[..., a, study.entry] ** 2
        df = np.maximum(inputs.totals.pooled(inputs.subset(study, 2)).rows - (~inputs.absent[0]).sum(axis=-1), 1)
        tests.append((df * squared / (1 - squared), df))
    return Calibrations(inputs, rows, inputs.totals.origin[:, : inputs.model.n_terms], tests)
