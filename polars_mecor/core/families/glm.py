"""Logistic and Poisson regression, with one pass over the rows for each step.

A step is a weighted least-squares fit: of η + (y − μ) / v on the terms, with weight v = Var(y). So a pass gathers the
cross-products of *working* rows, and leverages and resamples of the last step come from the code for linear models.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import combine
from polars_mecor.core.families.links import Link
from polars_mecor.core.families.newton import Local, check_events, maximise, report
from polars_mecor.core.model import Pattern
from polars_mecor.core.scan.sample import Sample
from polars_mecor.core.scan.tiles import Tile
from polars_mecor.core.scan.totals import Sums, Totals, accumulate
from polars_mecor.core.stages.components import Loadings, Regression, by_pattern
from polars_mecor.core.stages.inputs import Inputs, OutcomeFit
from polars_mecor.core.stages.quantities import Component


@dataclass
class Working:
    """Turns rows into working rows, at one value of the coefficients."""

    link: Link
    outcome: int
    offset: int | None
    predictor: Mapping[Pattern, Array]
    """The linear predictor as a variable, without the offset."""
    held: Array = field(default_factory=lambda: np.zeros((1, 1), bool))
    """As `Maximum.held`."""

    def __call__(self, tile: Tile) -> tuple[Tile, Array]:
        """The working tile, and each pane's log-likelihood."""
        # A pattern that the first pass didn't see is reported when this pass ends.
        loadings = self.predictor.get(tile.pattern, np.zeros((1, tile.z.shape[1])))
        predictor = (tile.own(loadings)[:, None] @ tile.z)[:, 0]
        if self.offset is not None:
            predictor += tile.z[:, self.offset]
        height, residual, variance = self.link.at(tile.z[:, self.outcome], predictor)
        weight = tile.z[:, 0] if tile.weight is None else tile.z[:, 0] * tile.weight
        z = tile.z.copy()
        z[:, self.outcome] = residual / variance * z[:, 0]
        return replace(tile, z=z, weight=weight * variance), np.einsum("tl,tl->t", height, weight)

    def step(self, totals: Totals, design: Loadings, absent: Array, group: slice = slice(None)) -> Regression:
        """The next coefficients, from the totals of working rows."""
        response = totals.layout.identity[self.outcome]
        absent = absent | self.held[group]
        return Regression(totals, lambda pattern: response + self.predictor[pattern][group], design, absent=absent)


class Coefficients(Component):
    """A converged fit."""

    def __init__(self, working: Working, last_step: Regression, value: Array) -> None:
        self._working, self._last_step = working, last_step
        self.value, self.root, self.patterns = value, last_step.root, last_step.patterns
        self.covariance, self.held = last_step.inverse, working.held

    def scores(self, tile: Tile) -> Array:
        return self._last_step.scores(self._working(tile)[0])


class StreamedFitter:
    """Fits each group, and remembers the working rows of the naive fit and of any refit, for resampling."""

    def __init__(self, link: Link, sample: Sample) -> None:
        self._link, self._sample = link, sample
        self.working: dict[bool, Working] = {}
        """By whether the design differs between patterns, as a refit's does."""

    def fit(self, inputs: Inputs, design: Loadings, least_squares: Regression) -> OutcomeFit:
        model, batch = inputs.model, inputs.totals.batch
        check_events(inputs, self._link.binary)
        designs = by_pattern(design, inputs.totals.sums)
        totals = inputs.totals

        def local(value: Array) -> Local:
            nonlocal totals
            predictor = {pattern: combine(value, loadings) for pattern, loadings in designs.items()}
            working = self.working[callable(design)] = Working(self._link, model.outcome, model.offset, predictor)
            sums, height = self._sample.scan(partial(_working_sums, working, batch))
            totals = replace(totals, sums=sums)
            crossed = {pattern: designs[pattern] @ each.products for pattern, each in sums.items()}
            gradient = np.sum([each[..., model.outcome] for each in crossed.values()], axis=0)
            information = np.sum([each @ designs[pattern].mT for pattern, each in crossed.items()], axis=0)
            return Local(height, gradient, information, information[:, 0, 0])

        total = inputs.totals.pooled()
        means = total.products[:, 0] / total.weight[:, None]
        level = self._link.predictor(means[:, model.outcome]) - (0 if model.offset is None else means[:, model.offset])
        start = np.where(np.isfinite(level), level, 0)[:, None] * np.eye(model.outcome)[0]
        maximum = maximise(
            local, start, inputs.absent[0], inputs.problems.lost, inputs.totals.origin[:, : model.outcome]
        )
        report(inputs, maximum.status, maximum.runaway)
        working = self.working[callable(design)]
        working.held = maximum.held
        last_step = working.step(totals, design, inputs.absent[0])
        slopes = partial(last_step.slopes, totals)
        return OutcomeFit(Coefficients(working, last_step, maximum.value), lambda: last_step.inverse, slopes)


@dataclass
class OneStep:
    """Fits resamples of a large group by one step from the group's own fit, which is within O(1 / n) of converged."""

    group: int
    working: Mapping[bool, Working]
    totals: Mapping[bool, Totals]

    def fit(self, inputs: Inputs, design: Loadings, least_squares: Regression) -> OutcomeFit:
        own, kind = slice(self.group, self.group + 1), callable(design)
        return OutcomeFit(self.working[kind].step(self.totals[kind], design, inputs.absent[0], own))


def _working_sums(working: Working, batch: int, stream: Iterable[Tile]) -> tuple[dict[Pattern, Sums], Array]:
    sums: dict[Pattern, Sums] = {}
    height = np.zeros(batch)
    for tile in stream:
        changed, by_pane = working(tile)
        accumulate(sums, changed, batch)
        tile.add_to(height, by_pane)
    return sums, height
