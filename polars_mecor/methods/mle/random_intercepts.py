"""A random-intercepts model, fitted by REML from cross-products.

The mean of a person's k replicates has variance v = σ² + τ² / k about the fixed effects, and their sum of squares
about that mean has expectation (k − 1) τ². The REML equations are those of a weighted regression of mean squares on
their expectations: RSS / ν for each k, where ν is the rows less their leverages, with weight ν / v²; and the
within-person mean square, with weight df / τ⁴. Repeating that regression is the method of scoring. With equal k it
ends after one step.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from polars_mecor.calibration.random_error import sum_of_squares_kurtosis
from polars_mecor.fitting.components import Regression
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Component
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, dot, invert, join, outer
from polars_mecor.rows.model import ErrorProne, Measures
from polars_mecor.rows.tiles import Tile

MOST_STEPS = 300
"""A search that has not ended after this many steps fails."""
UNDAMPED_STEPS = 12
"""After this many steps each is halved, since scoring can swing to and fro. In simulations of 20 people with very noisy
replicates, that cut the searches that failed from 16 in 1,000 to 5."""
CONVERGED_STEP = 1e-11
"""The search ends when a step is less than this share of σ² + τ²."""


class _ScoringStep(NamedTuple):
    """The variances that one weighted regression of the mean squares gives, and the weights that it used."""

    between: Array
    within: Array
    total_weight: Array
    """The sum of the weights ν / v² of the person means' mean squares."""
    mean_share: Array
    """The mean of 1 / k under those weights."""
    within_df: Array
    """The degrees of freedom for τ²: those within people, and what unequal k add."""


class _Reml:
    """The REML equations of one study. Arrays that differ with the number of replicates k lead with an axis for it."""

    def __init__(self, inputs: Inputs, measures: Measures, design: Array, least_squares: Regression) -> None:
        self._least_squares = least_squares
        patterns, identity = least_squares.fitted, inputs.model.identity
        self.absent = inputs.absent[0] if inputs.absent[0].any() else None
        self.mean_weight = mean_weight = least_squares.weight / least_squares.rows
        """Sampling weights are divided by this, so that they count as rows do."""
        self.count = np.array([pattern[measures.slot] for pattern in patterns], dtype=float)[:, None]
        """Each pattern's number of replicates, k."""
        products = np.array([inputs.totals.sums[pattern].products for pattern in patterns])
        self._rows = products[..., 0, 0] / mean_weight
        self._within_squares = sum(products[..., 0, measures.sum_of_squares]) / mean_weight
        self._within_df = ((self.count - 1) * self._rows).sum(axis=0)
        variables = np.array([np.vstack([design, measures.mean(identity, pattern)]) for pattern in patterns])[:, None]
        self._products = variables @ products @ variables.mT / mean_weight[:, None, None]
        """The cross-products of the design and, last, the person's mean."""

    def solve(self, wanted: Array) -> tuple[Array, Array, _ScoringStep, Array]:
        """Give σ², τ², the last step, and the marks of the `wanted` fits that did not converge. Each has shape
        (batch,).
        """
        between, within = self._start()
        moving = wanted.copy()
        for number in range(MOST_STEPS):
            step = self._step(between, within)
            moving &= abs(step.between - between) + abs(step.within - within) > CONVERGED_STEP * (between + within)
            if not moving.any():
                break
            length = moving * (1 if number < UNDAMPED_STEPS else 0.5)
            between = between + length * (step.between - between)
            within = within + length * (step.within - within)
        return between, within, step, moving

    def _start(self) -> tuple[Array, Array]:
        """Estimate σ² and τ² by moments: τ² is the mean square within people, and σ² = s² − τ² × the mean of 1 / k.

        s² is the residual variance of the least-squares fit to the people's means.
        """
        fit = self._least_squares
        within = self._within_squares / self._within_df
        from_error = within * (self._rows / self.count).sum(axis=0) / fit.rows
        return np.maximum(fit.dispersion / self.mean_weight - from_error, 0), within

    def _residual_squares(self, variance: Array) -> tuple[Array, Array]:
        """Fit the fixed effects with weights 1 / v, and give RSS and its degrees of freedom ν for each k.

        `variance` is v. It and both results have shape (patterns of replicates, batch).
        """
        pooled = (self._products / variance[..., None, None]).sum(axis=0)
        inverse, _ = invert(pooled[:, :-1, :-1], self.absent)
        residual = join([-apply(inverse, pooled[:, :-1, -1]), np.ones(1)])
        leverages = np.einsum("bij,sbij->sb", inverse, self._products[..., :-1, :-1]) / variance
        return dot(residual, apply(self._products, residual)), self._rows - leverages

    def _step(self, between: Array, within: Array) -> _ScoringStep:
        """Regress the mean squares on their expectations, with the weights that these variances give.

            τ² = (SSW + Σ c RSS) / (df + Σ c ν (1 / k − m)),    σ² = Σ (RSS / v²) / Σ (ν / v²) − m τ²

        The sums are over the values of k. SSW is the sum of squares within people, m is the mean of 1 / k with weights
        ν / v², and c = (1 / k − m) τ⁴ / v² at the old variances. Both results have shape (batch,).
        """
        count = self.count
        variance = between + within / count
        squares, df = self._residual_squares(variance)
        total_weight = (df / variance**2).sum(axis=0)
        mean_share = (df / variance**2 / count).sum(axis=0) / total_weight

        # τ² is the slope on 1 / k, and σ² the intercept. One step may take τ² down to a tenth, so it stays positive.
        contrast = (1 / count - mean_share) * (within / variance) ** 2
        within_df = self._within_df + (df * contrast * (1 / count - mean_share)).sum(axis=0)
        new_within = np.maximum((self._within_squares + (contrast * squares).sum(axis=0)) / within_df, within / 10)
        new_between = (squares / variance**2).sum(axis=0) / total_weight - mean_share * new_within

        # On the boundary σ² = 0, all the variation is within people.
        on_boundary = (self._within_squares + (count * squares).sum(axis=0)) / (self._within_df + df.sum(axis=0))
        new_within = np.where(new_between > 0, new_within, on_boundary)
        return _ScoringStep(np.maximum(new_between, 0), new_within, total_weight, mean_share, within_df)


class RandomIntercepts(Component):
    """A fitted model of a study's replicates. Its value is (σ², τ²): the variances between and within people."""

    def __init__(self, inputs: Inputs, study: ErrorProne, design: Array, names: Sequence[str]) -> None:
        measures = study.measures
        assert measures is not None and measures.sum_of_squares is not None
        self._slot, self._squares_entry = measures.slot, measures.sum_of_squares
        inputs.subset(study, 2)  # This flags the batch members in which nobody has a second replicate.
        subset = None if study.kind == "Replicates" else (study, 1)
        person_mean = partial(measures.mean, inputs.model.identity)
        least_squares = inputs.regress(person_mean, design, names, subset=subset)
        self.patterns = patterns = least_squares.fitted

        reml = _Reml(inputs, measures, design, least_squares)
        between, within, self._step, unconverged = reml.solve(wanted=~inputs.problems.all_failed)
        inputs.problems.flag(unconverged, f"The variances of {measures.label} did not converge. Use regcal instead.")
        self.value = np.column_stack([between, within])
        self.covariance = _covariance_of_variances(self._step, within)
        self.kurtosis = sum_of_squares_kurtosis(inputs.totals, measures.slot)

        precision = dict(zip(patterns, 1 / (between + within / reml.count), strict=True))
        self.fixed_effects = Regression(
            inputs.totals, person_mean, design, patterns=patterns, absent=reml.absent, precision=precision
        )
        self.fixed_effects.dispersion = self._mean_weight = reml.mean_weight

    def scores(self, tile: Tile) -> Array:
        between, within = tile.for_panes(self.value).T[:, :, None]
        total_weight = tile.for_panes(self._step.total_weight)[:, None]
        mean_share = tile.for_panes(self._step.mean_share)[:, None]
        within_df = tile.for_panes(self._step.within_df)[:, None]
        count, real = tile.pattern[self._slot], tile.z[:, 0]
        _, standardised, one_less_leverage = self.fixed_effects.project(tile)

        # A row has two squares, each here less its expectation: of its mean's residual, and of its replicates.
        between_excess = (standardised**2 / one_less_leverage - real) / (between + within / count)
        within_excess = tile.z[:, self._squares_entry] - (count - 1) * within * real
        on_within = (within_excess + within**2 * (1 / count - mean_share) * between_excess) / within_df
        on_between = between_excess / total_weight - mean_share * on_within
        scores = np.stack([on_between, on_within], axis=1)
        if tile.weight is None:
            return scores
        return scores * (tile.weight / tile.for_panes(self._mean_weight)[:, None])[:, None]


def _covariance_of_variances(step: _ScoringStep, within: Array) -> Array:
    """Give the covariance of (σ², τ²) under normality, with shape (batch, 2, 2).

        Var τ² = 2 τ⁴ / `within_df`,    Var σ² = 2 / `total_weight` + m² Var τ²,    Cov = −m Var τ²

    m is the step's `mean_share`.
    """
    with_slope = np.column_stack([-step.mean_share, np.ones_like(within)]) * (within / np.sqrt(step.within_df))[:, None]
    return 2 * (outer(with_slope, with_slope) + np.diag([1.0, 0]) / step.total_weight[:, None, None])
