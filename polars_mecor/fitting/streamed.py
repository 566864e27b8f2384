"""Fit a generalised linear model with one pass over the rows for each of Newton's steps."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

from polars_mecor.families.glm import Glm
from polars_mecor.fitting.components import Loadings, Regression
from polars_mecor.fitting.failures import flag_failures
from polars_mecor.fitting.guide import Guide
from polars_mecor.fitting.held import Reweighted
from polars_mecor.fitting.inputs import Fitter, Inputs, OutcomeFit, RowScores
from polars_mecor.fitting.pilot import piloted
from polars_mecor.fitting.quantities import Component
from polars_mecor.fitting.row_scores import GlmScores
from polars_mecor.fitting.working import Working, WorkingDesign
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.newton import Optimum, maximise
from polars_mecor.rows.held import HeldSample
from polars_mecor.rows.preview import Previewed
from polars_mecor.rows.sample import Sample
from polars_mecor.rows.tiles import Tile
from polars_mecor.rows.totals import Totals

T = TypeVar("T")


class GlmCoefficients(Component):
    """A converged fit. Each row's influence and leverage are those of its working row in the last step."""

    def __init__(self, design: WorkingDesign, optimum: Optimum) -> None:
        self._working, self.last_step = design.working, design.step(optimum.fixed)
        step = self.last_step
        self.value, self.root, self.patterns, self.fixed = optimum.value, step.root, step.patterns, optimum.fixed
        # The last step's residual sum of squares is Pearson's statistic.
        self.covariance = step.inverse * design.working.family.dispersion(step.sse, step.df)[:, None, None]
        if foretold := design.foretold:
            # The scores were whitened by the foretold root R₀, whose inverse is I₀ R₀′ for that information I₀.
            assert step.root is not None and foretold.root is not None
            rewhiten = step.root @ foretold.products[:, :-1, :-1] @ foretold.root.mT
            self.squares = {pattern: rewhiten @ each @ rewhiten.mT for pattern, each in design.squares.items()}

    def scores(self, tile: Tile) -> Array:
        return self.last_step.scores(self._working.rows(tile))

    def whitened_design(self, tile: Tile) -> tuple[Array, Array] | None:
        return self.last_step.whitened_design(self._working.rows(tile))


def _outcome_fit(design: WorkingDesign, optimum: Optimum) -> OutcomeFit:
    coefficients = GlmCoefficients(design, optimum)
    last_step = coefficients.last_step
    return OutcomeFit(coefficients, lambda: last_step.inverse, partial(last_step.slopes, design.totals))


class StreamedFitter(Fitter):
    """Fits all groups at once. It remembers how to make the working rows of each fit, for resampling.

    There are at most two fits: the naive one, and one on calibrated values. They are told apart by whether the design
    differs between patterns, as only the second does.
    """

    def __init__(self, family: Glm, sample: Sample) -> None:
        self._family, self._sample = family, sample
        self._naive: tuple[WorkingDesign, Optimum] | None = None
        self._working: dict[Hashable, Working] = {}

    def scan(self, work: Callable[[Iterable[Tile]], T]) -> T:
        return self._sample.scan(work)

    def fit(self, inputs: Inputs, design: Loadings, least_squares: Regression) -> OutcomeFit:
        inputs.check_events()
        fitted, optimum = self._maximise(inputs, design)
        flag_failures(inputs, optimum.status, optimum.runaway)
        self._working = self._working | {callable(design): fitted.working}  # A copy of this fitter keeps its own.
        return _outcome_fit(fitted, optimum)

    def _before_pass(self, fits: list[tuple[WorkingDesign, Optimum]]) -> None:
        if self.rehearse:
            so_far = _SoFar([_outcome_fit(*each) for each in fits])
            so_far.guide = self.guide
            self.rehearse(so_far)

    def _maximise(self, inputs: Inputs, loadings: Loadings) -> tuple[WorkingDesign, Optimum]:
        """Start from a pilot fit if the rows were previewed and that works, and otherwise from no slopes."""
        if self._naive and not callable(loadings):
            return self._naive
        source, new_design = self._sample.source, partial(WorkingDesign, self._family)
        if isinstance(source, Previewed) and (preview := source.preview(self._sample.totals)):
            designs = [new_design(inputs, loadings)]
            if callable(loadings) and not self._working:
                # The naive fit will be wanted too, so let it share these passes.
                designs.append(new_design(replace(inputs), inputs.terms))
            self.guide = self.guide or Guide.of(self._sample, preview)
            optima, self.rehearse = piloted(self.guide, designs, self._before_pass), None
            if optima:
                self._naive = (designs[1], optima[1]) if len(designs) > 1 else None
                return designs[0], optima[0]
        design = new_design(inputs, loadings)
        quadratic = partial(design.quadratic, self._sample.scan)
        return design, maximise(
            quadratic, design.start(), inputs.absent[0], inputs.problems.all_failed, inputs.term_origins
        )

    def row_scores(self, inputs: Inputs) -> RowScores:
        return GlmScores.of(self._family, inputs)

    def working_rows(self) -> Mapping[Hashable, Callable[[Tile], Tile]]:
        return {calibrated: working.rows for calibrated, working in self._working.items()}

    def for_reweighted_rows(self, inputs: Inputs, rows: HeldSample, unit: Array) -> Callable[[Array], Fitter]:
        return Reweighted.of(inputs, rows, unit)

    def for_summed_rows(self, group: int, working_totals: Mapping[Hashable, Totals]) -> Fitter:
        return _OneStep(group, self._working, working_totals)


@dataclass
class _SoFar(Fitter):
    """Gives the fits as they stand before a pass: any on calibrated values, and then the naive one."""

    fits: list[OutcomeFit]

    def fit(self, inputs: Inputs, design: Loadings, least_squares: Regression) -> OutcomeFit:
        return self.fits[0 if callable(design) else -1]


@dataclass
class _OneStep(Fitter):
    """Fits resamples of a large group by one step from the group's own fit, which is within O(1 / n) of converged."""

    group: int
    working: Mapping[Hashable, Working]
    totals: Mapping[Hashable, Totals]

    def fit(self, inputs: Inputs, design: Loadings, least_squares: Regression) -> OutcomeFit:
        calibrated, own = callable(design), slice(self.group, self.group + 1)
        return OutcomeFit(self.working[calibrated].step(self.totals[calibrated], design, inputs.absent[0], own))
