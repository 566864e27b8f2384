"""A random-intercepts model, fitted by REML from cross-products.

The mean of a person's k replicates has variance v = σ² + τ² / k about the fixed effects, and their spread about that
mean has expectation (k − 1) τ². The REML equations are those of a weighted regression of mean squares on their
expectations: RSS / ν for each k, where ν is the rows less their leverages, with weight ν / v²; and the within-person
mean square, with weight df / τ⁴. Repeating that regression is the method of scoring. With equal k it ends after one
step.
"""

from collections.abc import Sequence

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import apply, dot, invert, join
from polars_mecor.core.measurement.random_error import spread_kurtosis
from polars_mecor.core.model import ErrorProne
from polars_mecor.core.scan.tiles import Tile
from polars_mecor.core.stages.components import Regression
from polars_mecor.core.stages.inputs import Inputs
from polars_mecor.core.stages.quantities import Component

MOST_STEPS = 300
UNDAMPED_STEPS = 12
TOLERANCE = 1e-11


class RandomIntercepts(Component):
    """Its value is (σ², τ²): the variances between and within people. `fixed_effects` holds the fixed effects."""

    def __init__(self, inputs: Inputs, study: ErrorProne, design: Array, names: Sequence[str]) -> None:
        measures, identity = study.measures, inputs.model.identity
        assert measures is not None and measures.sum_of_squares is not None
        inputs.subset(study, 2)
        subset = None if study.kind == "Replicates" else (study, 1)
        start = inputs.regress(lambda pattern: measures.mean(identity, pattern), design, names, subset=subset)
        self.patterns = patterns = start.patterns
        self._slot, self._spread = measures.slot, measures.sum_of_squares
        sums = [inputs.totals.sums[pattern] for pattern in patterns]
        # Sampling weights are scaled to average 1, so that they count as rows do.
        self._scale = start.weight / start.rows
        count = np.array([pattern[measures.slot] for pattern in patterns], dtype=float)[:, None]
        rows = np.array([each.weight for each in sums]) / self._scale
        spread = sum(each.products[:, 0, measures.sum_of_squares] for each in sums) / self._scale
        variables = np.array([np.vstack([design, measures.mean(identity, pattern)]) for pattern in patterns])[:, None]
        products = variables @ np.array([each.products for each in sums]) @ variables.mT / self._scale[:, None, None]
        within_df = ((count - 1) * rows).sum(axis=0)
        absent = inputs.absent[0] if inputs.absent[0].any() else None

        within = spread / within_df
        between = np.maximum(start.dispersion / self._scale - within * (rows / count).sum(axis=0) / start.rows, 0)
        moving = ~inputs.problems.lost
        for step in range(MOST_STEPS):
            variance = between + within / count
            pooled = (products / variance[..., None, None]).sum(axis=0)
            inverse, _ = invert(pooled[:, :-1, :-1], absent)
            residual = join([-apply(inverse, pooled[:, :-1, -1]), np.ones(1)])
            squares = dot(residual, apply(products, residual))
            df = rows - np.einsum("bij,sbij->sb", inverse, products[..., :-1, :-1]) / variance
            self._total = (df / variance**2).sum(axis=0)
            self._centre = (df / variance**2 / count).sum(axis=0) / self._total
            contrast = (1 / count - self._centre) * (within / variance) ** 2
            self._within_df = within_df + (df * contrast * (1 / count - self._centre)).sum(axis=0)
            new_within = (spread + (contrast * squares).sum(axis=0)) / self._within_df
            new_within = np.maximum(new_within, within / 10)
            new_between = (squares / variance**2).sum(axis=0) / self._total - self._centre * new_within
            alone = (spread + (count * squares).sum(axis=0)) / (within_df + df.sum(axis=0))
            new_within, new_between = np.where(new_between > 0, new_within, alone), np.maximum(new_between, 0)
            moving &= abs(new_between - between) + abs(new_within - within) > TOLERANCE * (between + within)
            if not moving.any():
                break
            pace = moving * (1 if step < UNDAMPED_STEPS else 0.5)
            between, within = between + pace * (new_between - between), within + pace * (new_within - within)
        inputs.problems.flag(moving, f"The variances of {measures.label} did not converge. Use regcal instead.")

        self.value, self.kurtosis = np.column_stack([between, within]), spread_kurtosis(inputs.totals, measures.slot)
        precision = dict(zip(patterns, 1 / (between + within / count), strict=True))
        self.fixed_effects = Regression(
            inputs.totals,
            lambda pattern: measures.mean(identity, pattern),
            design,
            patterns=patterns,
            absent=absent,
            precision=precision,
        )
        self.fixed_effects.dispersion = self._scale
        along = np.column_stack([-self._centre, np.ones_like(within)]) * (within / np.sqrt(self._within_df))[:, None]
        self.covariance = 2 * (along[:, :, None] * along[:, None] + np.diag([1.0, 0]) / self._total[:, None, None])

    def scores(self, tile: Tile) -> Array:
        between, within = tile.own(self.value).T[:, :, None]
        count, real = tile.pattern[self._slot], tile.z[:, 0]
        variance = between + within / count
        _, standardised, room = self.fixed_effects.project(tile)
        centre, total, within_df, scale = (
            tile.own(each)[:, None] for each in (self._centre, self._total, self._within_df, self._scale)
        )
        excess = (standardised**2 / room - real) / variance
        in_within = tile.z[:, self._spread] - (count - 1) * within * real + within**2 * (1 / count - centre) * excess
        scores = np.stack([excess / total - centre * in_within / within_df, in_within / within_df], axis=1)
        return scores if tile.weight is None else scores * (tile.weight / scale)[:, None]
