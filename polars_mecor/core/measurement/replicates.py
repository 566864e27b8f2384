"""The true values' mean and covariance, from people with unequal numbers of replicates.

These are the estimators of Carroll, Ruppert, Stefanski and Crainiceanu (2006, section 4.4.2). For person means W̄ of k
replicates each, and ν = Σk − Σk² / Σk:

    μ = Σ k W̄ / Σ k,    Σxx = [Σ k (W̄ − μ)(W̄ − μ)' − (n − 1) Σuu] / ν.

Where two covariates have different numbers of replicates, k is their geometric mean.
"""

from itertools import combinations_with_replacement

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.measurement.calibration import Calibrations
from polars_mecor.core.measurement.random_error import STAGE, RandomError
from polars_mecor.core.model import Stratum
from polars_mecor.core.stages.components import Average
from polars_mecor.core.stages.inputs import Data
from polars_mecor.core.stages.quantities import Formula, Values, evaluate


class Replicated:
    """The moments of the true values behind some replicates, in the rows that have any."""

    def __init__(self, data: Data, error: RandomError) -> None:
        self._data, self.error = data, error
        self._measures = [study.measures for study in error.studies if study.measures]
        self.mean = Average(data.moments, self.person_means, data.model.unit[:1], count=self.counts, stage=STAGE)
        pairs = combinations_with_replacement(range(len(self._measures)), 2)
        self._products = {pair: self._cross(*pair) for pair in pairs}

    def counts(self, stratum: Stratum) -> Array:
        return np.array([stratum[measures.slot] for measures in self._measures], dtype=float)

    def person_means(self, stratum: Stratum) -> Array:
        return np.array([measures.mean(self._data.model.unit, stratum) for measures in self._measures])

    def totals(self, a: int, b: int) -> tuple[Array, Array]:
        """n and ν / Σk, each with shape (batch, 1)."""
        strata = self._data.moments.sums
        k = np.array([np.sqrt(self.counts(stratum)[[a, b]].prod()) for stratum in strata])
        weight, rows = (np.array([getattr(sums, name) for sums in strata.values()]) for name in ("weight", "rows"))
        n = (k > 0) @ rows
        return n[:, None], (1 - (k**2 @ weight) / (k @ weight) ** 2 * ((k > 0) @ weight) / n)[:, None]

    def _cross(self, a: int, b: int) -> tuple[Average, Array, Array]:
        one = self._data.model.unit[0]

        def deviation(stratum: Stratum, j: int, beside: float) -> Array:
            centred = self.person_means(stratum)[j] - self.mean.value[:, j, None] * one
            return np.stack([centred, np.broadcast_to(beside * one, centred.shape)], axis=1)

        average = Average(
            self._data.moments,
            lambda stratum: deviation(stratum, a, self.error.share(stratum)[a, b]),
            lambda stratum: deviation(stratum, b, 1),
            count=lambda stratum: np.sqrt(self.counts(stratum)[[a, b]].prod(keepdims=True)),
            stage=STAGE,
        )
        return average, *self.totals(a, b)

    def covariance(self, at: Values) -> Array:
        """Σxx."""
        within = self.error.covariance(at)

        def cell(a: int, b: int) -> Array:
            average, n, kept = self._products[a, b]
            return (at[average][..., :1] - (n - 1) / n * at[average][..., 1:] * within[..., a, b, None]) / kept

        return self.error.matrix(cell)


def implied_calibrations(data: Data, rows: Formula) -> Calibrations:
    """The calibration on single replicates that a model of the replicates implies.

    Given the covariates, two replicates correlate as the attenuation factor. The F statistic is that of a regression of
    one on the other with this correlation, so it doesn't depend on their order.
    """
    tests: list[tuple[Array, Array] | None] = []
    for a, study in enumerate(data.model.studies):
        squared = evaluate(rows)[..., a, study.entry] ** 2
        df = np.maximum(data.moments.pooled(data.subset(study, 2)).rows - (~data.absent[0]).sum(axis=-1), 1)
        tests.append((df * squared / (1 - squared), df))
    return Calibrations(data, rows, data.moments.origin[:, : data.model.outcome], tests)
