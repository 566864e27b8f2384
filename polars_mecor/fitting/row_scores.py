"""Each row's score in the naive fit: from a formula if rows are independent, and otherwise from a table."""

from dataclasses import dataclass

import numpy as np

from polars_mecor.families.glm import Glm
from polars_mecor.fitting.inputs import Inputs, RowScores
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.tiles import Tile


def estimated_terms(inputs: Inputs) -> Array:
    """Mark, in each group, the terms for which the naive fit found a finite coefficient."""
    return np.asarray(~(inputs.unfitted | inputs.naive.fixed | inputs.problems.all_failed[:, None]))


@dataclass(kw_only=True)
class GlmScores(RowScores):
    """The scores of a generalised linear model, which are the terms times the row's residual."""

    family: Glm
    outcome: int
    """The outcome's entry in z. The terms come before it."""
    offset: int | None
    coefficients: Array
    estimated: Array
    """Marks each group's terms that have a score. The others get 0."""
    inverse: Array

    @classmethod
    def of(cls, family: Glm, inputs: Inputs) -> "GlmScores":
        """Take the scores of the naive fit to these inputs."""
        fit, lost = inputs.naive_fit, inputs.problems.all_failed[:, None]
        assert fit.inverse is not None
        return cls(
            family=family,
            outcome=inputs.model.outcome,
            offset=inputs.model.offset,
            coefficients=np.where(lost, 0, fit.coefficients.value),
            estimated=estimated_terms(inputs),
            inverse=np.where(lost[..., None], 0, fit.inverse()),
        )

    def _in_predictor(self, tile: Tile) -> tuple[Array, Array]:
        """Give each row's score and information in its linear predictor."""
        predictor = matmul(tile.for_panes(self.coefficients)[:, None], tile.z[:, : self.outcome])[:, 0]
        if self.offset is not None:
            predictor += tile.z[:, self.offset]
        return self.family.row_scores(tile.z[:, self.outcome], predictor)

    def with_one(self, tile: Tile) -> Array:
        found = tile.scratch(1 + self.outcome)
        found[:, 0] = tile.z[:, 0]
        np.multiply(tile.z[:, : self.outcome], self._in_predictor(tile)[0][:, None], out=found[:, 1:])
        if not (estimated := tile.for_panes(self.estimated)).all():
            found[:, 1:] *= estimated[..., None]
        return found

    def information_roots(self, tile: Tile) -> Array:
        root = np.sqrt(self._in_predictor(tile)[1])
        return np.multiply(tile.z[:, : self.outcome], root[:, None], out=tile.scratch(self.outcome))


@dataclass(kw_only=True)
class TabulatedScores(RowScores):
    """Scores that depend on other rows, as in a Cox model. The tables have shape (terms, rows in memory)."""

    scores: Array
    roots: Array
    inverse: Array

    def with_one(self, tile: Tile) -> Array:
        return np.concatenate([tile.z[:, :1], tile.from_table(self.scores)], axis=1)

    def information_roots(self, tile: Tile) -> Array:
        return tile.from_table(self.roots)
