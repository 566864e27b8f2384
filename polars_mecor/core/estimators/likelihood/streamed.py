"""Maximise a likelihood of independent rows, with one pass over them for each step of all groups and scenarios."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Literal, TypeAlias

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import gram
from polars_mecor.core.estimators.likelihood.climb import CONVERGED, Local, climb, held
from polars_mecor.core.estimators.likelihood.problem import Found, Problem
from polars_mecor.core.estimators.likelihood.rows import TILE_ROWS, RowFit, RowModel
from polars_mecor.core.scan.sample import Scan
from polars_mecor.core.scan.tiles import Tile
from polars_mecor.core.stages.inputs import Inputs
from polars_mecor.core.stages.quantities import Component

Stage: TypeAlias = Literal["first", "middle", "last"]


@dataclass
class Point:
    """The likelihood at one value of the parameters in each scenario and batch member."""

    rows: Sequence[RowModel]
    offset: int | None
    value: Array
    active: Array
    corrected: bool = False

    def fits(self, tile: Tile) -> Iterator[tuple[int, Array, Tile, RowFit]]:
        """For each scenario, its active panes, a few at a time: their places, their tile and their fit."""
        step = max(TILE_ROWS // tile.z.shape[-1], 1)
        for scenario, rows in enumerate(self.rows):
            panes = np.flatnonzero(self.active[scenario, tile.group])
            for some in (panes[start : start + step] for start in range(0, len(panes), step)):
                own = slice(some[0], some[-1] + 1) if some[-1] - some[0] < len(some) else some
                weight = None if tile.weight is None else tile.weight[own]
                part = replace(tile, z=tile.z[own], group=tile.group[own], unit=tile.unit[own], weight=weight)
                offset = 0.0 if self.offset is None else part.z[:, self.offset]
                yield scenario, some, part, rows(part, part.own(self.value[scenario]), offset)

    def sums(self, stage: Stage, stream: Iterable[Tile]) -> dict[str, Array]:
        summed: dict[str, Array] = {}
        for scenario, _, tile, fit in chain.from_iterable(map(self.fits, stream)):
            weight = tile.real_weight
            parts = dict(zip(("height", "gradient", "information"), fit.sums(weight), strict=True))
            if stage == "first":
                parts["metric"] = fit.metric(weight)
            elif stage == "last":
                parts |= {"sensitivity": fit.sensitivity(weight), "dispersion": fit.dispersion(weight)}
                if self.corrected:
                    parts["squares"] = gram(fit.score() * weight[:, None])
            for name, part in parts.items():
                if name not in summed:
                    summed[name] = np.zeros(self.active.shape + part.shape[1:])
                if part.size:
                    tile.add_to(summed[name][scenario], part)
        return summed


class Coefficients(Component):
    """Those of each scenario in turn."""

    def __init__(self, point: Point, inverse: Array, n_terms: int) -> None:
        self._point, self._inverse, self._n_terms = point, inverse, n_terms

    def scores(self, tile: Tile) -> Array:
        k = self._n_terms
        scores = np.zeros((len(tile.z), len(self._point.rows) * k, tile.z.shape[-1]))
        for scenario, panes, part, fit in self._point.fits(tile):
            inverse = part.own(self._inverse[scenario])
            moved = inverse[:, :k] @ fit.score() * fit.stretch(part.real_weight, inverse)[:, None]
            scores[panes, scenario * k : (scenario + 1) * k] = moved
        return scores


def maximise(inputs: Inputs, problem: Problem, scan: Scan, advance: Callable[[int], object]) -> tuple[Found, Component]:
    """Some member must not have failed yet."""
    shape, wanted = inputs.problems.failed.shape, ~inputs.problems.failed

    def sums(stage: Stage, value: Array, active: Array) -> dict[str, Array]:
        point = Point(
            problem.rows, inputs.model.offset, value.reshape(*shape, -1), active.reshape(shape), problem.corrected
        )
        found = scan(partial(point.sums, stage))
        advance(1)
        return {name: each.reshape(wanted.size, *each.shape[2:]) for name, each in found.items()}

    start = problem.start.reshape(wanted.size, -1)
    first = sums("first", start, wanted)
    first["height"][~wanted.ravel()] = np.nan
    metric, infinite = first.pop("metric"), problem.infinite(inputs.problems, inputs.model.outcome)
    absent = held(Local(**first), metric, *(np.tile(each, (shape[0], 1)) for each in (problem.absent, infinite)))
    weight = np.tile(inputs.totals.pooled().weight, shape[0])
    summit = climb(
        lambda value, active: Local(**sums("middle", value, active)),
        start,
        Local(**first),
        metric=metric,
        weight=weight,
        absent=absent,
        restrained=problem.restrained,
    )
    # With no maximum anywhere, the sums are needed only for their shapes.
    reached = summit.status == CONVERGED
    last = sums("last", summit.value, reached if reached.any() else wanted)
    found = Found.at(
        summit.value.reshape(*shape, -1),
        summit.status.reshape(shape),
        absent.reshape(*shape, -1),
        *(last[name].reshape(*shape, *last[name].shape[1:]) for name in ("information", "sensitivity", "dispersion")),
    )
    if problem.corrected:
        found.covariance = found.inverse @ np.nan_to_num(last["squares"]).reshape(found.inverse.shape) @ found.inverse
    point = Point(problem.rows, inputs.model.offset, found.value, found.status == CONVERGED)
    return found, Coefficients(point, found.inverse, inputs.model.outcome)
