"""Fit the linear model from cross-products alone."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from polars_mecor.families.glm import Glm
from polars_mecor.fitting.components import Loadings, Regression
from polars_mecor.fitting.inputs import Fitter, Inputs, OutcomeFit, RowScores
from polars_mecor.fitting.row_scores import GlmScores
from polars_mecor.numerics.arrays import Array
from polars_mecor.rows.held import HeldSample
from polars_mecor.rows.sample import Sample
from polars_mecor.rows.tiles import Tile
from polars_mecor.rows.totals import Totals

T = TypeVar("T")


@dataclass
class LeastSquaresFitter(Fitter):
    """Fits any batch from its totals, so it also serves for the resamples of its sample."""

    family: Glm
    sample: Sample
    needs_only_totals = True

    def fit(self, inputs: Inputs, design: Loadings, least_squares: Regression) -> OutcomeFit:
        return OutcomeFit(least_squares, lambda: least_squares.inverse, partial(least_squares.slopes, inputs.totals))

    def scan(self, work: Callable[[Iterable[Tile]], T]) -> T:
        return self.sample.scan(work)

    def row_scores(self, inputs: Inputs) -> RowScores:
        return GlmScores.of(self.family, inputs)

    def for_reweighted_rows(self, inputs: Inputs, rows: HeldSample, unit: Array) -> Callable[[Array], Fitter]:
        return lambda counts: self

    def for_summed_rows(self, group: int, working_totals: Mapping[Hashable, Totals]) -> Fitter:
        return self
