"""A step of Fisher scoring in a generalised linear model, as least squares.

    β ← (Σ w v x x′)⁻¹ Σ w v x (η + u / v)

A row has the weight w, the terms x and the linear predictor η = β′x. Its score in η is u, which is y − μ under a
canonical link, and its information is v. A *working* row has u / v in place of its outcome, and is multiplied by
√(w v). So a pass gathers the totals of working rows, and the leverages and resamples of the last step come from the
code for linear models.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from polars_mecor.families.glm import Glm
from polars_mecor.fitting.components import Loadings, Regression, by_pattern, mapped
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import combine, gram
from polars_mecor.numerics.newton import Quadratic
from polars_mecor.rows.model import Pattern
from polars_mecor.rows.sample import Scan
from polars_mecor.rows.tiles import Tile
from polars_mecor.rows.totals import Totals


@dataclass
class Working:
    """Turns rows into working rows, at one value of the coefficients."""

    family: Glm
    outcome: int
    """The outcome's entry in z, where a working row has u / v."""
    offset: int | None
    size: int
    """How many of z's entries a working row has."""
    predictor: Mapping[Pattern, Array]
    """The linear predictor as a variable, without the offset."""
    fixed: Array = field(default_factory=lambda: np.zeros((1, 1), bool))
    """Marks the coefficients that stay where they are, on their way to infinity."""

    def rows(self, tile: Tile, log_likelihood: Array | None = None) -> Tile:
        """Give a tile's working rows. If each group's `log_likelihood` is wanted, add their Σ w ℓ to it."""
        outcome, weight, entries = tile.z[:, self.outcome], tile.real_weight, tile.z[:, : self.size]
        # A pattern that the first pass didn't see is reported when this pass ends.
        predictor = combine(tile.for_panes(self.predictor.get(tile.pattern, np.zeros((1, self.size)))), entries)
        if self.offset is not None:
            predictor += tile.z[:, self.offset]
        if log_likelihood is None:
            residual, variance = self.family.row_scores(outcome, predictor)
        else:
            by_row, residual, variance = self.family.row_likelihood(outcome, predictor)
            tile.add_to(log_likelihood, np.vecdot(by_row, weight))
        root = np.sqrt(weight * variance)
        z = np.multiply(entries, root[:, None], out=tile.scratch(self.size))
        np.multiply(residual / variance, root, out=z[:, self.outcome])
        return replace(tile, z=z, weight=None)

    def step(self, totals: Totals, design: Loadings, absent: Array, group: slice = slice(None)) -> Regression:
        """Fit the next coefficients, from the totals of working rows. They may be of resamples of one `group`."""
        response = np.eye(self.size)[self.outcome]
        return Regression(
            totals,
            lambda pattern: response + self.predictor[pattern][group],
            mapped(design, lambda loadings: loadings[..., : self.size]),
            absent=absent | self.fixed[group],
        )


class WorkingDesign:
    """One design to fit. It remembers the working rows of its latest pass, and their totals."""

    working: Working
    totals: Totals
    foretold: Regression | None = None
    """The step that the next pass is expected to find. If there is one, that pass sums its scores' squares too."""
    squares: Mapping[Pattern, Array] = {}
    """Those sums, Σ u u′."""

    def __init__(self, family: Glm, inputs: Inputs, loadings: Loadings) -> None:
        self._family, self.inputs, self.loadings = family, inputs, loadings
        self.size = len(inputs.model.identity) if callable(loadings) else inputs.model.outcome + 1
        """The entries that its steps need. A design that is the same in all patterns is of the terms alone."""
        self._by_pattern = by_pattern(mapped(loadings, lambda each: each[..., : self.size]), inputs.totals.sums)

    def predictor(self, value: Array) -> dict[Pattern, Array]:
        """Give the linear predictor in each pattern, as a variable, for the coefficients `value`."""
        return {pattern: combine(value, loadings) for pattern, loadings in self._by_pattern.items()}

    def start(self) -> Array:
        """Give coefficients with no slopes, and an intercept that gives about the right mean."""
        model, total = self.inputs.model, self.inputs.totals.pooled()
        means = total.means()
        intercept = self._family.link(means[:, model.outcome]) - (0 if model.offset is None else means[:, model.offset])
        return np.where(np.isfinite(intercept), intercept, 0)[:, None] * np.eye(model.n_terms)[0]

    def move(self, value: Array) -> Working:
        """Set the coefficients at which the next pass makes its working rows."""
        model = self.inputs.model
        self.working = Working(self._family, model.outcome, model.offset, self.size, self.predictor(value))
        return self.working

    def record(self, products: Mapping[Pattern, Array], log_likelihood: Array) -> Quadratic:
        """Keep the cross-products of working rows, and give the gradient Σ w x u and information Σ w v x x′."""
        totals, none = self.inputs.totals, np.zeros((len(log_likelihood), self.size, self.size))
        sums = {pattern: replace(each, products=products.get(pattern, none)) for pattern, each in totals.sums.items()}
        self.totals = replace(totals, sums=sums)
        gradients, informations = [], []
        for pattern, design in self._by_pattern.items():
            with_entries = design @ sums[pattern].products
            gradients.append(with_entries[..., self.inputs.model.outcome])
            informations.append(with_entries @ design.mT)
        information = np.sum(informations, axis=0)
        return Quadratic(log_likelihood, np.sum(gradients, axis=0), information, information[:, 0, 0])

    def quadratic(self, scan: Scan, value: Array, *, likelihood: bool = True) -> Quadratic:
        """Approximate the log-likelihood at the coefficients `value`, with one pass over the rows."""
        return in_one_pass(scan, [self], [value], likelihood=likelihood)[0]

    def step(self, fixed: Array) -> Regression:
        """Fit the next coefficients from the latest totals. Those marked as `fixed` stay where they are."""
        self.working.fixed = fixed
        return self.working.step(self.totals, self.loadings, self.inputs.absent[0])


def in_one_pass(
    scan: Scan, designs: Sequence[WorkingDesign], values: Sequence[Array], *, likelihood: bool
) -> list[Quadratic]:
    """Approximate the log-likelihood of each design at its value, with one pass over the rows for them all.

    Without the `likelihood` itself, whose logarithms are slow, only its gradient and information are found.
    """
    working = [(design.move(value), design.foretold) for design, value in zip(designs, values, strict=True)]
    results = scan(partial(_working_sums, working, designs[0].inputs.totals.batch, likelihood))
    quadratics = []
    for design, (products, squares, log_likelihood) in zip(designs, results, strict=True):
        design.squares = squares
        quadratics.append(design.record(products, log_likelihood))
    return quadratics


def _working_sums(
    working: Sequence[tuple[Working, Regression | None]], batch: int, likelihood: bool, stream: Iterable[Tile]
) -> tuple[tuple[dict[Pattern, Array], dict[Pattern, Array], Array], ...]:
    """Add up for each design the cross-products of its working rows and of any step's scores, and its likelihood."""
    results: tuple[tuple[dict[Pattern, Array], dict[Pattern, Array], Array], ...]
    results = tuple(({}, {}, np.zeros(batch)) for _ in working)
    for tile in stream:
        for (each, step), (products, squares, log_likelihood) in zip(working, results, strict=True):
            rows = each.rows(tile, log_likelihood if likelihood else None)
            tile.add_by_pattern(products, batch, gram(rows.z))
            if step and tile.pattern in step.patterns:
                tile.add_by_pattern(squares, batch, gram(step.scores(rows)))
    return results
