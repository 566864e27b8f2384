"""A step of Fisher scoring in a generalised linear model, as least squares.

    β ← (Σ w v x x′)⁻¹ Σ w v x (η + u / v)

A row has the weight w, the terms x and the linear predictor η = β′x. Its score in η is u, which is y − μ under a
canonical link, and its information is v. A *working* row has u / v in place of its outcome, and w v in place of its
weight. So a pass gathers the totals of working rows, and the leverages and resamples of the last step come from the
code for linear models.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from polars_mecor.families.glm import Glm
from polars_mecor.fitting.components import Loadings, Regression, by_pattern
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import combine, gram
from polars_mecor.numerics.newton import Quadratic
from polars_mecor.rows.model import Pattern
from polars_mecor.rows.sample import Scan
from polars_mecor.rows.tiles import Tile
from polars_mecor.rows.totals import Sums, Totals, accumulate


@dataclass
class Working:
    """Turns rows into working rows, at one value of the coefficients."""

    family: Glm
    outcome: int
    """The outcome's entry in z, where a working row has u / v."""
    offset: int | None
    predictor: Mapping[Pattern, Array]
    """The linear predictor as a variable, without the offset."""
    fixed: Array = field(default_factory=lambda: np.zeros((1, 1), bool))
    """Marks the coefficients that stay where they are, on their way to infinity."""

    def _predictor(self, tile: Tile) -> Array:
        """Give each row's linear predictor, with any offset."""
        # A pattern that the first pass didn't see is reported when this pass ends.
        predictor = tile.value(self.predictor.get(tile.pattern, np.zeros((1, tile.z.shape[1]))))
        if self.offset is not None:
            predictor += tile.z[:, self.offset]
        return predictor

    def rows(self, tile: Tile) -> Tile:
        """Give a tile's working rows."""
        residual, variance = self.family.row_scores(tile.z[:, self.outcome], self._predictor(tile))
        z = tile.scratch(tile.z.shape[1])
        z[:] = tile.z
        np.multiply(residual / variance, z[:, 0], out=z[:, self.outcome])
        return replace(tile, z=z, weight=tile.real_weight * variance)

    def sums(self, tile: Tile, size: int, *, likelihood: bool) -> tuple[Sums, Array]:
        """Give, for each matrix of a tile, the sums of the first `size` entries of its working rows, and Σ w ℓ.

        That log-likelihood is left at 0 unless the `likelihood` is wanted, as its logarithms are slow.
        """
        outcome, predictor, weight = tile.z[:, self.outcome], self._predictor(tile), tile.real_weight
        if likelihood:
            by_row, residual, variance = self.family.row_likelihood(outcome, predictor)
            log_likelihood = np.einsum("tl,tl->t", by_row, weight)
        else:
            residual, variance = self.family.row_scores(outcome, predictor)
            log_likelihood = np.zeros(len(tile.z))
        weight = weight * variance
        root = np.sqrt(weight)
        scaled = np.multiply(tile.z[:, :size], root[:, None], out=tile.scratch(size))
        np.multiply(residual / variance, root, out=scaled[:, self.outcome])
        return Sums(gram(scaled), tile.size, np.einsum("tl,tl->t", weight, weight)), log_likelihood

    def step(self, totals: Totals, design: Loadings, absent: Array, group: slice = slice(None)) -> Regression:
        """Fit the next coefficients, from the totals of working rows. They may be of resamples of one `group`."""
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
        """Give the linear predictor in each pattern, as a variable, for the coefficients `value`."""
        return {pattern: combine(value, loadings) for pattern, loadings in self._by_pattern.items()}

    def start(self) -> Array:
        """Give coefficients with no slopes, and an intercept that gives about the right mean."""
        model, total = self.inputs.model, self.inputs.totals.pooled()
        means = total.products[:, 0] / total.weight[:, None]
        intercept = self._family.link(means[:, model.outcome]) - (0 if model.offset is None else means[:, model.offset])
        return np.where(np.isfinite(intercept), intercept, 0)[:, None] * np.eye(model.n_terms)[0]

    def move(self, value: Array) -> Working:
        """Set the coefficients at which the next pass makes its working rows."""
        self.working = Working(self._family, self.inputs.model.outcome, self.inputs.model.offset, self.predictor(value))
        return self.working

    def record(self, sums: dict[Pattern, Sums], log_likelihood: Array) -> Quadratic:
        """Keep the totals of a pass's working rows, and give the gradient Σ w x u and information Σ w v x x′."""
        padding = (0, len(self.inputs.model.identity) - self.size)
        padded = {
            pattern: replace(total, products=np.pad(total.products, [(0, 0), padding, padding]))
            for pattern, total in sums.items()
        }
        self.totals = replace(self.inputs.totals, sums=padded)
        gradients, informations = [], []
        for pattern, total in padded.items():
            design = self._by_pattern[pattern]
            with_entries = design @ total.products
            gradients.append(with_entries[..., self.inputs.model.outcome])
            informations.append(with_entries @ design.mT)
        information = np.sum(informations, axis=0)
        return Quadratic(log_likelihood, np.sum(gradients, axis=0), information, information[:, 0, 0])

    def quadratic(self, scan: Scan, value: Array) -> Quadratic:
        """Approximate the log-likelihood at the coefficients `value`, with one pass over the rows."""
        return in_one_pass(scan, [self], [value])[0]


def in_one_pass(
    scan: Scan, designs: Sequence[WorkingDesign], values: Sequence[Array], *, likelihood: bool = True
) -> list[Quadratic]:
    """Approximate the log-likelihood of each design at its value, with one pass over the rows for them all.

    Without the `likelihood` itself, only its gradient and information are found.
    """
    working = [(design.move(value), design.size) for design, value in zip(designs, values, strict=True)]
    results = scan(partial(_working_sums, working, designs[0].inputs.totals.batch, likelihood))
    return [design.record(*result) for design, result in zip(designs, results, strict=True)]


def _working_sums(
    working: Sequence[tuple[Working, int]], batch: int, likelihood: bool, stream: Iterable[Tile]
) -> tuple[tuple[dict[Pattern, Sums], Array], ...]:
    """Add up each design's working rows, of so many entries, and its log-likelihood."""
    results: tuple[tuple[dict[Pattern, Sums], Array], ...] = tuple(({}, np.zeros(batch)) for _ in working)
    for tile in stream:
        for (each, size), (sums, log_likelihood) in zip(working, results, strict=True):
            own_sums, by_matrix = each.sums(tile, size, likelihood=likelihood)
            accumulate(sums, tile, batch, own_sums)
            tile.add_to(log_likelihood, by_matrix)
    return results
