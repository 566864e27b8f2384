"""Fit many rows in two passes, starting from a pilot fit to a random preview of them.

With m rows in the preview, the pilot is within e ~ 1 / √m of the maximum, and Newton's step from it within e². The
preview also foretells how the totals change along that step, and allowing for that brings it within e³. The next pass
then only has to confirm it, and so can gather the sandwich's sums as well. The likelihood is concave, so wherever it
is level is the maximum, whatever the preview.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from polars_mecor.fitting.guide import Guide
from polars_mecor.fitting.working import WorkingDesign, in_one_pass
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, combine, diagonal, invert
from polars_mecor.numerics.newton import Optimum, Quadratic, maximise

MOST_PASSES = 6
"""The passes over all the rows after which the pilot is given up."""
LARGEST_LAST_STEP = 1e-3
"""The most by which the last step may move a previewed row's linear predictor."""
LARGEST_SURPRISE = 0.01
"""The share by which the last pass's information may differ from what was foretold, as extreme rows would make it."""


class _Pilot:
    """The search for one design's maximum, which starts at the maximum of the preview."""

    def __init__(self, design: WorkingDesign, guide: Guide) -> None:
        self._design, self._preview, self._scan = design, guide.preview, guide.scan
        self.previewed = copy(design)
        """The same design, with the totals of the preview."""
        inputs = design.inputs
        self._lost = inputs.problems.all_failed
        quadratic = partial(self.previewed.quadratic, self._scan)
        self.optimum = maximise(quadratic, design.start(), inputs.absent[0], self._lost, inputs.term_origins)
        """The preview's maximum, until the steps make it that of all the rows."""
        self._absent = inputs.absent[0] | self.optimum.fixed
        self.on_track = bool((self.optimum.stands | self._lost).all())
        """Whether the preview is still a guide to the maximum."""

    def _largest_change(self, step: Array) -> float:
        """Give the most by which a step moves a previewed row's linear predictor."""
        loadings, size = self._design.predictor(step), self._design.size
        changes = (combine(tile.for_panes(loadings[tile.pattern]), tile.z[:, :size]) for tile in self._preview)
        return float(max(abs(change).max() for change in changes))

    def advance(self, whole: Quadratic) -> bool:
        """Take a step, given the likelihood of all the rows at the present coefficients β. Say whether it was the last.

            T(β + s) ≈ T̃(β + s) + M [T(β) − T̃(β)] M′

        Here T holds the cross-products of all the working rows, and T̃ those of the preview. M takes s′x from a working
        row's outcome, as the step s does to first order. Newton's method finds the s at which this T has no gradient.
        """
        design, previewed, start = self._design, self.previewed, self.optimum.value
        rest = {each: sums.products - previewed.totals.sums[each].products for each, sums in design.totals.sums.items()}
        step, identity = self._newton_step(whole), np.eye(design.size)
        last = self._as_foretold(whole) and self._largest_change(step) <= LARGEST_LAST_STEP
        for _ in range(1 if last else 2):
            value = start + step
            previewed.quadratic(self._scan, value, likelihood=False)
            products = {}
            for pattern, change in design.predictor(step).items():
                move = identity - identity[:, [design.inputs.model.outcome]] * change[:, None]
                products[pattern] = previewed.totals.sums[pattern].products + move @ rest[pattern] @ move.mT
            design.move(value)
            whole = design.record(products, whole.log_likelihood)
            step = step + self._newton_step(whole)
        self.optimum = replace(self.optimum, value=start + step if last else value)
        self.on_track &= not last or self._separated_too(whole.gradient)
        return last

    def _newton_step(self, quadratic: Quadratic) -> Array:
        """Give Newton's step, or none for a group that has failed."""
        inverse, singular = invert(quadratic.information, self._absent)
        step = np.where(self._lost[:, None], 0, apply(inverse, quadratic.gradient))
        self.on_track &= bool(np.isfinite(step).all() and (~singular | self._lost).all())
        return step

    def _as_foretold(self, whole: Quadratic) -> bool:
        """Say whether a pass found the information that was foretold, which gave the rows their leverages."""
        if (foretold := self._design.foretold) is None:
            return False
        assert foretold.root is not None
        surprise = foretold.root @ (whole.information - foretold.products[:, :-1, :-1]) @ foretold.root.mT
        return bool((abs(surprise[~self._lost]) <= LARGEST_SURPRISE).all())

    def _separated_too(self, gradient: Array) -> bool:
        """Say whether each level with no events in the preview has none in the other rows either.

        If it had some, the `gradient` of all the rows would not vanish in its fixed coefficient.
        """
        if not self.optimum.fixed.any():
            return True
        first = copy(self.previewed).quadratic(self._scan, self._design.start())
        nonzero = gradient**2 > 1e-16 * diagonal(first.information) * np.reshape(first.curvature, (-1, 1))
        return not (nonzero & self.optimum.fixed).any()


def piloted(
    guide: Guide, designs: Sequence[WorkingDesign], before_pass: Callable[[list[tuple[WorkingDesign, Optimum]]], None]
) -> list[Optimum] | None:
    """Find each design's maximum, and leave it with its totals there. Give None if the preview is no guide to it.

    `before_pass` is given each design of the preview, with the coefficients at which the pass will be made.
    """
    pilots = [_Pilot(design, guide) for design in designs]
    for _ in range(MOST_PASSES):
        if not all(pilot.on_track for pilot in pilots):
            break
        before_pass([(pilot.previewed, pilot.optimum) for pilot in pilots])
        wholes = in_one_pass(guide.sample.scan, designs, [pilot.optimum.value for pilot in pilots], likelihood=False)
        settled = [pilot.advance(whole) and pilot.on_track for pilot, whole in zip(pilots, wholes, strict=True)]
        if all(settled):
            return [pilot.optimum for pilot in pilots]
        for design, pilot in zip(designs, pilots, strict=True):
            design.foretold = design.step(pilot.optimum.fixed)
    return None
