"""The true values' mean and covariance, from people with unequal numbers of replicates.

These are the estimators of Carroll, Ruppert, Stefanski and Crainiceanu (2006, section 4.4.2):

    μ = Σ k W̄ / Σ k,    Σxx = [Σ k (W̄ − μ)(W̄ − μ)′ − (n − 1) Σuu] / ν,    ν = Σ k − Σ k² / Σ k

The sums are over n people, each with k replicates whose mean is W̄. Σuu is the covariance of one replicate's errors. μ
has shape (batch, studies), and the covariances (batch, studies, studies).

Where two covariates have different numbers of replicates, k is their geometric mean. With S strata, each has its own μ,
so n − 1 becomes n − S, and Σ k² / Σ k is summed over them.
"""

from itertools import combinations_with_replacement

import numpy as np

from polars_mecor.calibration.calibrate import Calibrations
from polars_mecor.calibration.random_error import STAGE, RandomError
from polars_mecor.fitting.components import Average
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Quantity, Values, evaluate
from polars_mecor.numerics.arrays import Array
from polars_mecor.rows.model import ErrorProne, Pattern


class Replicated:
    """The moments of the true values behind some replicates, in the rows that have any."""

    def __init__(self, inputs: Inputs, error: RandomError, *, within_strata: bool = False) -> None:
        self._inputs, self.error = inputs, error
        self._view = inputs.totals.layout.views.get(None) if within_strata else None
        self.strata = 1 if self._view is None else inputs.totals.pooled().sum([self._view.share])
        """The number of strata, S."""
        self._measures = [study.measures for study in error.studies if study.measures]
        self.mean = Average(inputs.totals, self.person_means, inputs.model.identity[:1], count=self.counts, stage=STAGE)
        """The true values' mean, μ."""
        pairs = list(combinations_with_replacement(range(len(self._measures)), 2))
        self._products = {pair: self._mean_products(*pair) for pair in pairs}
        self._sizes = {pair: self.sizes(*pair) for pair in pairs}

    def counts(self, pattern: Pattern) -> Array:
        """Give each study's number of replicates, k, in the rows of a pattern."""
        return np.array([pattern[measures.slot] for measures in self._measures], dtype=float)

    def person_means(self, pattern: Pattern) -> Array:
        """Give each study's mean of a person's replicates, W̄, as variables that are centred within any strata."""
        means = np.array([measures.mean(self._inputs.model.identity, pattern) for measures in self._measures])
        return means if self._view is None else self._inputs.totals.layout.centred(means)

    def sizes(self, a: int, b: int) -> tuple[Array, Array]:
        """Give the number of people n, and the ratio ν / Σk, for studies a and b. Each has shape (batch, 1)."""
        by_pattern = self._inputs.totals.sums
        k = np.array([np.sqrt(self.counts(pattern)[[a, b]].prod()) for pattern in by_pattern])
        weight = np.array([sums.weight for sums in by_pattern.values()])
        n = (k > 0) @ np.array([sums.rows for sums in by_pattern.values()])
        # Estimating μ costs Σk² / Σk replicates, in each stratum.
        if self._view is None:
            lost = (k**2 @ weight) / (k @ weight)
        else:
            lost = k @ np.array([sums.sum(self._view.share) for sums in by_pattern.values()])
        nu_ratio = 1 - lost / (k @ weight) * ((k > 0) @ weight) / n
        return n[:, None], nu_ratio[:, None]

    def _mean_products(self, a: int, b: int) -> Average:
        """Average, with weights k, the product of two studies' W̄ − μ, and then the share of Σuu that is in it."""
        one = self._inputs.model.identity[0]

        def deviation_and_constant(pattern: Pattern, study: int, constant: float) -> Array:
            deviation = self.person_means(pattern)[study] - self.mean.value[:, study, None] * one
            return np.stack([deviation, np.broadcast_to(constant * one, deviation.shape)], axis=1)

        return Average(
            self._inputs.totals,
            lambda pattern: deviation_and_constant(pattern, a, self.error.share(pattern)[a, b]),
            lambda pattern: deviation_and_constant(pattern, b, 1),
            count=lambda pattern: np.sqrt(self.counts(pattern)[[a, b]].prod(keepdims=True)),
            stage=STAGE,
        )

    def covariance(self, at: Values) -> Array:
        """Give the true values' covariance Σxx: that of the person means, less what their errors add."""
        within = self.error.covariance(at)

        def cell(a: int, b: int) -> Array:
            averages = at[self._products[a, b]]
            product, error_share = averages[..., :1], averages[..., 1:]
            n, nu_ratio = self._sizes[a, b]
            return (product - (n - self.strata) / n * error_share * within[..., a, b, None]) / nu_ratio

        return self.error.matrix(cell)


def replicate_f_test(inputs: Inputs, study: ErrorProne, attenuation: Array) -> tuple[Array, Array]:
    """Give the F statistic of one replicate as a predictor of another, and its degrees of freedom ν.

        F = ν λ² / (1 − λ²)

    Given the covariates, two replicates correlate as the `attenuation` factor λ, so F doesn't depend on their order. ν
    is the people with two or more, less the terms. All have shape (batch,).
    """
    squared = attenuation**2
    df = np.maximum(inputs.totals.pooled(inputs.subset(study, 2)).rows - (~inputs.absent[0]).sum(axis=-1), 1)
    return df * squared / (1 - squared), df


def implied_calibrations(inputs: Inputs, rows: Quantity) -> Calibrations:
    """Add F tests to `rows`, the calibration on single replicates that a model of the replicates implies."""
    tests: list[tuple[Array, Array] | None] = [
        replicate_f_test(inputs, study, evaluate(rows)[..., a, study.entry])
        for a, study in enumerate(inputs.model.studies)
    ]
    return Calibrations(inputs, rows, inputs.totals.origin[:, : inputs.model.n_terms], tests)
