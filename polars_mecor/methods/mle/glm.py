"""Maximise the likelihood of a linear, logistic or Poisson model, whose rows are independent.

Each step of Newton's method reads the rows once, for all groups and scenarios together, so they need not fit in memory.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import NamedTuple, TypeAlias

import numpy as np

from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Component
from polars_mecor.methods.mle.newton import climb, fixed_parameters
from polars_mecor.methods.mle.objective import LikelihoodFit, Objective
from polars_mecor.methods.mle.row_likelihood import RowFit, RowModel
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import gram
from polars_mecor.numerics.newton import CONVERGED, Quadratic
from polars_mecor.rows.held import TILE_ROWS
from polars_mecor.rows.tiles import Tile

Summands: TypeAlias = Callable[[RowFit, Array], Sequence[Array]]
"""Gives the sums that are wanted of each sub-block of rows, from those rows' fit and their weights."""


def maximise(inputs: Inputs, objective: Objective, advance: Callable[[int], object]) -> tuple[LikelihoodFit, Component]:
    """Find the maximum of every fit that has not failed, of which there must be one, and each row's influence on it.

    `advance` is called after each pass, to move a progress bar.
    """
    passes = _Passes(inputs, objective, advance)
    value, status, fixed = _search(inputs, objective, passes)

    # If no fit has a maximum, one is summed all the same, so that the results have their shapes.
    converged = status == CONVERGED
    summands = _at_maximum_with_squares if objective.corrected_score else _at_maximum
    information, sensitivity, dispersion, *squares = map(
        passes.by_scenario, passes.sum(summands, value, converged if converged.any() else passes.wanted)
    )
    value, status, fixed = map(passes.by_scenario, (value, status, fixed))
    found = LikelihoodFit.at(value, status, fixed, information, sensitivity, dispersion)
    if objective.corrected_score:
        # The variance of a corrected score is not its information, so its own covariance is a sandwich.
        found.covariance = found.inverse @ np.nan_to_num(squares[0]) @ found.inverse

    maximum = _Point(objective.rows, inputs.model.offset, found.value, found.status == CONVERGED)
    return found, ScenarioCoefficients(maximum, found.inverse, inputs.model.n_terms)


def _search(inputs: Inputs, objective: Objective, passes: "_Passes") -> tuple[Array, Array, Array]:
    """Climb from the start. Give each fit's parameters, how its search ended, and the parameters that stayed fixed."""
    start = objective.start.reshape(len(passes.wanted), -1)
    log_likelihood, gradient, information, metric = passes.sum(_at_start, start, passes.wanted)
    first = Quadratic(np.where(passes.wanted, log_likelihood, np.nan), gradient, information)
    infinite = objective.infinite(inputs.problems, inputs.model.n_terms)
    fixed = fixed_parameters(
        first, metric, passes.in_each_scenario(objective.absent), passes.in_each_scenario(infinite)
    )
    value, status = climb(
        lambda value, active: Quadratic(*passes.sum(_on_the_way, value, active)),
        start,
        first,
        metric=metric,
        weight=passes.in_each_scenario(inputs.totals.pooled().weight),
        fixed=fixed,
        n_finite_last=objective.n_finite_last,
    )
    return value, status, fixed


def _on_the_way(fit: RowFit, weight: Array) -> Sequence[Array]:
    """Give the log-likelihood, its gradient and its information."""
    return fit.sums(weight)


def _at_start(fit: RowFit, weight: Array) -> Sequence[Array]:
    """Give the same as `_on_the_way`, and then the metric by which steps are measured."""
    return *fit.sums(weight), fit.metric(weight)


def _at_maximum(fit: RowFit, weight: Array) -> Sequence[Array]:
    """Give the information, how the gradient moves with the error model, and the sums that test the dispersion."""
    return fit.sums(weight)[2], fit.sensitivity(weight), fit.dispersion(weight)


def _at_maximum_with_squares(fit: RowFit, weight: Array) -> Sequence[Array]:
    """Give the same as `_at_maximum`, and then the cross-products of the weighted scores."""
    return *_at_maximum(fit, weight), gram(fit.combined([slope * weight for slope in fit.derivatives.first]))


class _Passes:
    """Sums over the rows for `climb`, which sees the fits along one axis: a scenario's groups, then the next one's."""

    def __init__(self, inputs: Inputs, objective: Objective, advance: Callable[[int], object]) -> None:
        self._inputs, self._problem, self._advance = inputs, objective, advance
        self._shape = inputs.problems.failed.shape
        self.wanted = ~inputs.problems.failed.ravel()
        """Marks the fits that have not failed."""

    def by_scenario(self, flat: Array) -> Array:
        """Split that one axis into (scenario, batch)."""
        return flat.reshape(*self._shape, *flat.shape[1:])

    def in_each_scenario(self, by_member: Array) -> Array:
        """Repeat each group's values for every scenario, along that one axis."""
        return np.concatenate([by_member] * self._shape[0])

    def sum(self, summands: Summands, value: Array, active: Array) -> list[Array]:
        """Make one pass at the parameters `value`. The sums of a fit that is not `active` are 0."""
        point = _Point(self._problem.rows, self._inputs.model.offset, self.by_scenario(value), self.by_scenario(active))
        cell_slot = self._inputs.design(self._inputs.model.studies[0]).cell_slot
        sums = self._inputs.fitter.scan(partial(point.sum, summands, cell_slot))
        self._advance(1)
        return [each.reshape(len(value), *each.shape[2:]) for _, each in sorted(sums.items())]


class _Piece(NamedTuple):
    """A few sub-blocks of a block of rows, with their likelihood in one scenario."""

    scenario: int
    panes: Array
    """Their places in the whole block."""
    tile: Tile
    fit: RowFit


@dataclass
class _Point:
    """The likelihood at one value of the parameters for each fit. It may be sent to the machines that hold the rows."""

    rows: Sequence[RowModel]
    """The likelihood of a row, in each scenario."""
    offset: int | None
    """The position in z of any offset."""
    value: Array
    active: Array
    """Marks the fits to be worked on."""

    def pieces(self, tile: Tile) -> Iterator[_Piece]:
        """Work out the likelihood of a block's rows in the active fits, in pieces small enough to stay in the cache."""
        step = max(TILE_ROWS // tile.z.shape[-1], 1)
        for scenario, row_model in enumerate(self.rows):
            active = np.flatnonzero(self.active[scenario, tile.group])
            for start in range(0, len(active), step):
                panes = active[start : start + step]
                part = _some_panes(tile, panes)
                offset = 0.0 if self.offset is None else part.z[:, self.offset]
                yield _Piece(scenario, panes, part, row_model(part, part.for_panes(self.value[scenario]), offset))

    def sum(self, summands: Summands, cell_slot: int | None, stream: Iterable[Tile]) -> dict[int, Array]:
        """Add up each of the summands, by its place among them. The sums lead with the axes (scenario, batch)."""
        sums: dict[int, Array] = {}
        for tile in stream if cell_slot is None else _across_cells(cell_slot, stream):
            for piece in self.pieces(tile):
                for place, by_pane in enumerate(summands(piece.fit, piece.tile.real_weight)):
                    if place not in sums:
                        sums[place] = np.zeros(self.active.shape + by_pane.shape[1:])
                    if by_pane.size:
                        piece.tile.add_to(sums[place][piece.scenario], by_pane)
        return sums


def _across_cells(slot: int, stream: Iterable[Tile]) -> Iterator[Tile]:
    """Join the blocks that differ only in their cell of `within=`, on which a row's likelihood does not depend."""
    waiting: dict[Hashable, list[Tile]] = {}
    n_rows = 0
    for tile in chain(stream, [None]):
        if tile is not None:
            key = tile.pattern[:slot], tile.pattern[slot + 1 :], tile.group.tobytes()
            waiting.setdefault(key, []).append(replace(tile, weight=tile.real_weight))
            n_rows += tile.z[:, 0].size
        if tile is None or n_rows > TILE_ROWS:
            for alike in waiting.values():
                z, weight = (np.concatenate([getattr(each, name) for each in alike], -1) for name in ("z", "weight"))
                yield replace(alike[0], z=z, weight=weight)
            waiting, n_rows = {}, 0


def _some_panes(tile: Tile, panes: Array) -> Tile:
    """Take some of a block's sub-blocks. If they are consecutive, nothing is copied."""
    consecutive = panes[-1] - panes[0] < len(panes)
    index = slice(panes[0], panes[-1] + 1) if consecutive else panes
    weight = None if tile.weight is None else tile.weight[index]
    return replace(tile, z=tile.z[index], group=tile.group[index], unit=tile.unit[index], weight=weight)


class ScenarioCoefficients(Component):
    """The coefficients of all scenarios as one vector: the first scenario's terms, then the second's, and so on."""

    def __init__(self, maximum: _Point, inverse: Array, n_terms: int) -> None:
        self._maximum, self._inverse, self._n_terms = maximum, inverse, n_terms

    def scores(self, tile: Tile) -> Array:
        """Give about what deleting each row would change: I⁻¹ w s / (1 − h), for its weight w, score s and leverage h.

        I is the information. The shape is (sub-blocks, scenarios × terms, rows).
        """
        n_terms = self._n_terms
        scores = np.zeros((len(tile.z), len(self._maximum.rows) * n_terms, tile.z.shape[-1]))
        for scenario, panes, part, fit in self._maximum.pieces(tile):
            step, weight = fit.deletion(part.real_weight, part.for_panes(self._inverse[scenario]))
            scores[panes, scenario * n_terms : (scenario + 1) * n_terms] = step[:, :n_terms] * weight[:, None]
        return scores
