"""Logistic and Poisson regression, with one pass over the rows for each step."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.families.links import Link
from polars_mecor.core.families.newton import Maximum, check_events, maximise, report
from polars_mecor.core.families.pilot import piloted
from polars_mecor.core.families.working import Design, Working
from polars_mecor.core.scan.preview import Previewed
from polars_mecor.core.scan.sample import Sample
from polars_mecor.core.scan.tiles import Tile
from polars_mecor.core.scan.totals import Totals
from polars_mecor.core.stages.components import Loadings, Regression
from polars_mecor.core.stages.inputs import Inputs, OutcomeFit
from polars_mecor.core.stages.quantities import Component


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
        self._naive: tuple[Design, Maximum] | None = None
        self.working: dict[bool, Working] = {}
        """By whether the design differs between patterns, as a refit's does."""

    def fit(self, inputs: Inputs, design: Loadings, least_squares: Regression) -> OutcomeFit:
        check_events(inputs, self._link.binary)
        found, maximum = self._maximise(inputs, design)
        report(inputs, maximum.status, maximum.runaway)
        working = self.working[callable(design)] = found.working
        working.held = maximum.held
        last_step = working.step(found.totals, design, inputs.absent[0])
        slopes = partial(last_step.slopes, found.totals)
        return OutcomeFit(Coefficients(working, last_step, maximum.value), lambda: last_step.inverse, slopes)

    def _maximise(self, inputs: Inputs, loadings: Loadings) -> tuple[Design, Maximum]:
        if self._naive and not callable(loadings):
            return self._naive
        design, source = Design(self._link, inputs, loadings), self._sample.source
        if isinstance(source, Previewed) and source.preview:
            # The naive fit is always wanted, so it shares a refit's passes.
            naive = [Design(self._link, inputs, inputs.terms)] if callable(loadings) and not self.working else []
            if found := piloted(self._sample, source.preview, [design, *naive]):
                self._naive = (naive[0], found[1]) if naive else None
                return design, found[0]
        local, origin = partial(design.local, self._sample.scan), inputs.totals.origin[:, : inputs.model.outcome]
        return design, maximise(local, design.start(), inputs.absent[0], inputs.problems.lost, origin)


@dataclass
class OneStep:
    """Fits resamples of a large group by one step from the group's own fit, which is within O(1 / n) of converged."""

    group: int
    working: Mapping[bool, Working]
    totals: Mapping[bool, Totals]

    def fit(self, inputs: Inputs, design: Loadings, least_squares: Regression) -> OutcomeFit:
        own, kind = slice(self.group, self.group + 1), callable(design)
        return OutcomeFit(self.working[kind].step(self.totals[kind], design, inputs.absent[0], own))
