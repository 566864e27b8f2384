"""Fit rows that are costly to read in two or three passes, starting from a pilot fit to a random preview of them.

With m rows in the preview, the pilot is within e ~ 1 / √m of the maximum, and Newton's step from it within e². The
preview also shows how the gradient bends along that step, and allowing for that brings it within e³. The next pass
then only has to confirm it. The likelihood is concave, so wherever it is level is the maximum, whatever the preview.
"""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import apply, diagonal, invert
from polars_mecor.core.fitting.working import WorkingDesign, in_one_pass
from polars_mecor.core.optimise.newton import maximise
from polars_mecor.core.optimise.optimum import Optimum, Quadratic
from polars_mecor.core.scan.chunks import Chunk
from polars_mecor.core.scan.sample import Sample
from polars_mecor.core.scan.tiles import Tile, tiles, tiling

MOST_PASSES = 6
SETTLED = 1e-3
"""The most by which the last step may move a previewed row's linear predictor. Half its square is left."""


class _Pilot:
    """One design's way to its maximum."""

    def __init__(self, design: WorkingDesign, preview: Sequence[Tile]) -> None:
        inputs, self._design, self._preview = design.inputs, design, preview
        # Passes over the preview must not replace the design's own totals.
        self._quadratic = partial(copy(design).quadratic, self._scan)
        self._lost, origin = inputs.problems.lost, inputs.totals.origin[:, : inputs.model.n_terms]
        self.found = maximise(self._quadratic, design.start(), inputs.absent[0], self._lost, origin)
        self._absent, self.value = inputs.absent[0] | self.found.fixed, self.found.value
        self.hopeful = bool((self.found.stands | self._lost).all())

    def _scan(self, work: Callable[[Iterable[Tile]], Any]) -> Any:
        with tiling():
            return work(self._preview)

    def _reach(self, step: Array) -> Array:
        predictor, reach = self._design.predictor(step), np.zeros(len(step))
        for tile in self._preview:
            np.maximum.at(reach, tile.group, abs(tile.own(predictor[tile.pattern])[:, None] @ tile.z).max(axis=(1, 2)))
        return reach

    def advance(self, whole: Quadratic) -> bool:
        """Take a step, given the likelihood of all the rows at `value`. Say whether it was the last."""
        inverse, singular = invert(whole.information, self._absent)
        step = np.where(self._lost[:, None], 0, apply(inverse, whole.gradient))
        self.hopeful = bool(np.isfinite(step).all() and (~singular | self._lost).all())
        if (self._reach(step) <= SETTLED).all():
            self.found = replace(self.found, value=self.value + step, inverse=inverse)
            self.hopeful &= self._separated_too(whole.gradient - apply(whole.information, step))
            return True
        here = self._quadratic(self.value)
        for _ in range(2):
            bend = self._quadratic(self.value + step).gradient - here.gradient + apply(here.information, step)
            step = np.where(self._lost[:, None], 0, apply(inverse, whole.gradient + bend))
        self.value = self.value + step
        return False

    def _separated_too(self, gradient: Array) -> bool:
        """Whether a level with no events in the preview has none in the other rows either."""
        if not self.found.fixed.any():
            return True
        first = self._quadratic(self._design.start())
        pulled = gradient**2 > 1e-16 * diagonal(first.information) * np.reshape(first.curvature, (-1, 1))
        return not (pulled & self.found.fixed).any()


def piloted(sample: Sample, preview: Chunk, designs: Sequence[WorkingDesign]) -> list[Optimum] | None:
    """Each design's maximum, or None if the preview is no guide to it."""
    with tiling():
        held = list(tiles(preview, sample.totals.layout, sample.totals.origin))
    pilots = [_Pilot(design, held) for design in designs]
    settled = False
    for _ in range(MOST_PASSES):
        if settled or not all(pilot.hopeful for pilot in pilots):
            break
        wholes = in_one_pass(sample.scan, designs, [pilot.value for pilot in pilots])
        last = [pilot.advance(whole) for pilot, whole in zip(pilots, wholes, strict=True)]
        settled = all(last)
    return [pilot.found for pilot in pilots] if settled and all(pilot.hopeful for pilot in pilots) else None
