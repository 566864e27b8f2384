"""Fit rows that are costly to read in two or three passes, starting from a pilot fit to a random preview of them.

With m rows in the preview, the pilot is within e ~ 1 / √m of the maximum, and Newton's step from it within e². The
preview also shows how the gradient curves along that step, and allowing for that brings it within e³. The next pass
then only has to confirm it. The likelihood is concave, so wherever it is level is the maximum, whatever the preview.
"""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from polars_mecor.fitting.working import WorkingDesign, in_one_pass
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, diagonal, invert
from polars_mecor.numerics.newton import Optimum, Quadratic, maximise
from polars_mecor.rows.chunks import Chunk
from polars_mecor.rows.sample import Sample
from polars_mecor.rows.tiles import Tile, tiles, tiling

MOST_PASSES = 6
"""The passes over all the rows after which the pilot is given up."""
LARGEST_LAST_STEP = 1e-3
"""The most by which the last step may move a previewed row's linear predictor. Half its square remains as error."""


class _Pilot:
    """The search for one design's maximum, which starts at the maximum of the preview."""

    def __init__(self, design: WorkingDesign, preview: Sequence[Tile]) -> None:
        self._design, self._preview = design, preview
        # Passes over the preview must not replace the design's own totals.
        self._preview_quadratic = partial(copy(design).quadratic, self._scan)
        inputs = design.inputs
        self._lost = inputs.problems.all_failed
        self.optimum = maximise(
            self._preview_quadratic, design.start(), inputs.absent[0], self._lost, inputs.term_origins
        )
        """The preview's maximum, until the last step makes it that of all the rows."""
        self._absent = inputs.absent[0] | self.optimum.fixed
        self.value = self.optimum.value
        """The coefficients at which to make the next pass."""
        self.on_track = bool((self.optimum.stands | self._lost).all())
        """Whether the preview is still a guide to the maximum."""

    def _scan(self, work: Callable[[Iterable[Tile]], Any]) -> Any:
        with tiling():
            return work(self._preview)

    def _largest_change(self, step: Array) -> Array:
        """Give, for each group, the most by which a step moves a previewed row's linear predictor."""
        loadings = self._design.predictor(step)
        largest = np.zeros(len(step))
        for tile in self._preview:
            change = tile.value(loadings[tile.pattern])
            np.maximum.at(largest, tile.group, abs(change).max(axis=1))
        return largest

    def advance(self, whole: Quadratic) -> bool:
        """Take a step, given the likelihood of all the rows at `value`. Say whether it was the last.

            s = I⁻¹ [g + g̃(β + s) − g̃(β) + Ĩ s]

        Here g and I are the gradient and information of all the rows at the coefficients β, and g̃ and Ĩ those of the
        preview. The equation is iterated twice, from Newton's step s = I⁻¹ g, which is used alone once it is small.
        """
        inverse, singular = invert(whole.information, self._absent)
        step = self._newton_step(inverse, whole.gradient)
        self.on_track = bool(np.isfinite(step).all() and (~singular | self._lost).all())
        if (self._largest_change(step) <= LARGEST_LAST_STEP).all():
            self.optimum = replace(self.optimum, value=self.value + step, inverse=inverse)
            self.on_track &= self._separated_too(whole.gradient - apply(whole.information, step))
            return True
        here = self._preview_quadratic(self.value)
        for _ in range(2):
            # Allow for the part of the gradient's change along the step that the information doesn't predict.
            there = self._preview_quadratic(self.value + step)
            nonlinear = there.gradient - here.gradient + apply(here.information, step)
            step = self._newton_step(inverse, whole.gradient + nonlinear)
        self.value = self.value + step
        return False

    def _newton_step(self, inverse: Array, gradient: Array) -> Array:
        """Give Newton's step, or none for a group that has failed."""
        return np.where(self._lost[:, None], 0, apply(inverse, gradient))

    def _separated_too(self, gradient: Array) -> bool:
        """Say whether each level with no events in the preview has none in the other rows either.

        If it had some, the `gradient` of all the rows would not vanish in its fixed coefficient.
        """
        if not self.optimum.fixed.any():
            return True
        first = self._preview_quadratic(self._design.start())
        nonzero = gradient**2 > 1e-16 * diagonal(first.information) * np.reshape(first.curvature, (-1, 1))
        return not (nonzero & self.optimum.fixed).any()


def piloted(sample: Sample, preview: Chunk, designs: Sequence[WorkingDesign]) -> list[Optimum] | None:
    """Find each design's maximum, or give None if the preview is no guide to it."""
    with tiling():
        preview_tiles = list(tiles(preview, sample.totals.layout, sample.totals.origin))
    pilots = [_Pilot(design, preview_tiles) for design in designs]
    if not all(pilot.on_track for pilot in pilots):
        return None
    for _ in range(MOST_PASSES):
        wholes = in_one_pass(sample.scan, designs, [pilot.value for pilot in pilots], likelihood=False)
        settled = [pilot.advance(whole) for pilot, whole in zip(pilots, wholes, strict=True)]
        if not all(pilot.on_track for pilot in pilots):
            return None
        if all(settled):
            return [pilot.optimum for pilot in pilots]
    return None
