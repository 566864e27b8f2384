"""A step of a logistic or Poisson fit, as least squares.

It is the fit of η + (y − μ) / v on the terms, with weight v = Var(y). So a pass gathers the cross-products of *working*
rows, and leverages and resamples of the last step come from the code for linear models.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import combine
from polars_mecor.core.families.glm import Glm
from polars_mecor.core.model import Pattern
from polars_mecor.core.optimise.optimum import Quadratic
from polars_mecor.core.scan.sample import Scan
from polars_mecor.core.scan.tiles import Tile
from polars_mecor.core.scan.totals import Sums, Totals, accumulate
from polars_mecor.core.stages.components import Loadings, Regression, by_pattern
from polars_mecor.core.stages.inputs import Inputs


@dataclass
class Working:
    """Turns rows into working rows, at one value of the coefficients."""

    family: Glm
    outcome: int
    offset: int | None
    predictor: Mapping[Pattern, Array]
    """The linear predictor as a variable, without the offset."""
    fixed: Array = field(default_factory=lambda: np.zeros((1, 1), bool))
    """As `Optimum.fixed`."""

    def __call__(self, tile: Tile, size: int | None = None) -> tuple[Tile, Array]:
        """The working tile, of all entries or so many of the first, and each pane's log-likelihood."""
        # A pattern that the first pass didn't see is reported when this pass ends.
        loadings = self.predictor.get(tile.pattern, np.zeros((1, tile.z.shape[1])))
        predictor = (tile.own(loadings)[:, None] @ tile.z)[:, 0]
        if self.offset is not None:
            predictor += tile.z[:, self.offset]
        log_likelihood, residual, variance = self.family.row_likelihood(tile.z[:, self.outcome], predictor)
        weight = tile.real_weight
        z = tile.z[:, :size].copy()
        z[:, self.outcome] = residual / variance * z[:, 0]
        return replace(tile, z=z, weight=weight * variance), np.einsum("tl,tl->t", log_likelihood, weight)

    def rows(self, tile: Tile) -> Tile:
        """Give the working tile of all entries."""
        return self(tile)[0]

    def step(self, totals: Totals, design: Loadings, absent: Array, group: slice = slice(None)) -> Regression:
        """The next coefficients, from the totals of working rows."""
        response = totals.layout.identity[self.outcome]
        absent = absent | self.fixed[group]
        return Regression(totals, lambda pattern: response + self.predictor[pattern][group], design, absent=absent)


class WorkingDesign:
    """One design to fit. It remembers the working rows of its latest pass, and their totals."""

    working: Working
    totals: Totals

    def __init__(self, family: Glm, inputs: Inputs, loadings: Loadings) -> None:
        self._family, self.inputs, self.loadings = family, inputs, loadings
        self._by_pattern = by_pattern(loadings, inputs.totals.sums)
        self.size = len(inputs.model.identity) if callable(loadings) else inputs.model.outcome + 1
        """The entries that its steps need. A design that is the same in all patterns is of the terms alone."""

    def predictor(self, value: Array) -> dict[Pattern, Array]:
        return {pattern: combine(value, loadings) for pattern, loadings in self._by_pattern.items()}

    def start(self) -> Array:
        """No slopes, and about the right mean."""
        model, total = self.inputs.model, self.inputs.totals.pooled()
        means = total.products[:, 0] / total.weight[:, None]
        level = self._family.link(means[:, model.outcome]) - (0 if model.offset is None else means[:, model.offset])
        return np.where(np.isfinite(level), level, 0)[:, None] * np.eye(model.n_terms)[0]

    def move(self, value: Array) -> Working:
        self.working = Working(self._family, self.inputs.model.outcome, self.inputs.model.offset, self.predictor(value))
        return self.working

    def record(self, sums: dict[Pattern, Sums], log_likelihood: Array) -> Quadratic:
        rest = (0, len(self.inputs.model.identity) - self.size)
        sums = {
            pattern: replace(each, products=np.pad(each.products, [(0, 0), rest, rest]))
            for pattern, each in sums.items()
        }
        self.totals = replace(self.inputs.totals, sums=sums)
        crossed = {pattern: self._by_pattern[pattern] @ each.products for pattern, each in sums.items()}
        gradient = np.sum([each[..., self.inputs.model.outcome] for each in crossed.values()], axis=0)
        information = np.sum([each @ self._by_pattern[pattern].mT for pattern, each in crossed.items()], axis=0)
        return Quadratic(log_likelihood, gradient, information, information[:, 0, 0])

    def quadratic(self, scan: Scan, value: Array) -> Quadratic:
        return in_one_pass(scan, [self], [value])[0]


def in_one_pass(scan: Scan, designs: Sequence[WorkingDesign], values: Sequence[Array]) -> list[Quadratic]:
    """The log-likelihood of each design near its value."""
    working = [(design.move(value), design.size) for design, value in zip(designs, values, strict=True)]
    found = scan(partial(_working_sums, working, designs[0].inputs.totals.batch))
    return [design.record(*each) for design, each in zip(designs, found, strict=True)]


def _working_sums(
    working: Sequence[tuple[Working, int]], batch: int, stream: Iterable[Tile]
) -> tuple[tuple[dict[Pattern, Sums], Array], ...]:
    found: tuple[tuple[dict[Pattern, Sums], Array], ...] = tuple(({}, np.zeros(batch)) for _ in working)
    for tile in stream:
        for (each, size), (sums, log_likelihood) in zip(working, found, strict=True):
            changed, by_pane = each(tile, size)
            accumulate(sums, changed, batch)
            tile.add_to(log_likelihood, by_pane)
    return found
