"""Fit any family to rows in memory."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from polars_mecor.families.likelihood import Likelihood, RowTerms
from polars_mecor.fitting.components import Loadings, Regression
from polars_mecor.fitting.failures import flag_failures
from polars_mecor.fitting.inputs import Fitter, Inputs, Member, OutcomeFit, RowScores
from polars_mecor.fitting.quantities import Component
from polars_mecor.fitting.row_scores import TabulatedScores, estimated_terms
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, diagonal, gram, invert
from polars_mecor.numerics.newton import CONVERGED, PARTLY_INFINITE, SINGULAR, Optimum
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.held import HeldSample
from polars_mecor.rows.model import Model, Pattern
from polars_mecor.rows.tiles import Tile

T = TypeVar("T")


class Tabulated(Component):
    """A fitted vector with a table of every row's influence on it, whose shape is (size, rows in memory)."""

    def __init__(self, value: Array, influence: Array, patterns: Collection[Pattern]) -> None:
        self.value, self.influence, self.patterns = value, influence, patterns

    def scores(self, tile: Tile) -> Array:
        return tile.from_table(self.influence)


class _Coefficients(Tabulated):
    """Coefficients whose table is filled in only if it is used, as that of a naive fit seldom is."""

    def __init__(self, value: Array, influence: Array, patterns: Collection[Pattern]) -> None:
        super().__init__(value, influence, patterns)
        self.waiting: list[tuple[slice, Callable[[], RowTerms], Array, Array]] = []
        """For each group yet to be filled in: its rows, what gives their terms, their weights and its inverse."""

    def fill(self, span: slice, terms: RowTerms, weight: Array, inverse: Array) -> None:
        """Fill in one group's rows, given the `inverse` of its information."""
        terms.influence(weight, inverse, out=self.influence[None, :, span])

    def scores(self, tile: Tile) -> Array:
        while self.waiting:
            span, terms, weight, inverse = self.waiting.pop()
            self.fill(span, terms(), weight, inverse)
        return super().scores(tile)


class HeldFitter(Fitter):
    """Fits each group of a sample in turn."""

    rows: HeldSample

    def __init__(self, rows: HeldSample) -> None:
        self.rows = rows

    def scan(self, work: Callable[[Iterable[Tile]], T]) -> T:
        return self.rows.scan(work)

    def members(self, inputs: Inputs) -> Iterator[Member]:
        for group in np.flatnonzero(~inputs.problems.all_failed).tolist():
            span = self.rows.span(group)
            yield Member(group, self.rows.take(span), span)

    def fit(self, inputs: Inputs, design: Loadings, least_squares: Regression) -> OutcomeFit:
        inputs.check_events()
        batch, n_terms, n_entries = inputs.totals.batch, inputs.model.n_terms, len(self.rows.z)
        optima = Optimum.finite(np.zeros((batch, n_terms)), np.zeros((batch, n_terms, n_terms)), np.zeros(batch, int))
        coefficients = _Coefficients(optima.value, np.zeros((n_terms, len(self.rows))), self.rows.patterns)
        pearson = np.zeros(batch)
        slopes = {
            pattern: (np.zeros((batch, n_entries)), np.zeros((batch, n_terms, n_entries)))
            for pattern in self.rows.patterns
        }
        for group, rows, span in self.members(inputs):
            assert span is not None
            likelihood, weight = inputs.family.likelihood(inputs.model, rows), rows.weight[None]
            x, optimum = _fit_group(inputs, likelihood, rows, design, weight, slice(group, group + 1))
            for name, values in vars(optimum).items():
                getattr(optima, name)[group] = values[0]

            row_terms = partial(likelihood.row_terms, x, weight, optimum.value)
            if not (callable(design) or inputs.family.estimates_dispersion):
                coefficients.waiting.append((span, row_terms, weight, optimum.inverse))
                continue
            terms = row_terms()
            coefficients.fill(span, terms, weight, optimum.inverse)
            pearson[group] = terms.pearson(weight)[0]
            # Only a design that holds calibrated values needs to know how the fit moves with them.
            for pattern, index in rows.blocks() if callable(design) else ():
                weighted = rows.z.take(index, axis=1) * rows.weight[index]
                slopes[pattern][0][group] += apply(weighted, terms.residual[0, index])
                slopes[pattern][1][group] += matmul(terms.sensitivity[0].take(index, axis=1), weighted.T)
        flag_failures(inputs, optima.status, optima.runaway)

        coefficients.covariance = optima.inverse * inputs.family.dispersion(pearson, least_squares.df)[:, None, None]
        coefficients.fixed = optima.fixed
        return OutcomeFit(coefficients, lambda: optima.inverse, slopes.__getitem__)

    def row_scores(self, inputs: Inputs) -> RowScores:
        n_terms, estimated = inputs.model.n_terms, estimated_terms(inputs)
        scores, roots = np.zeros((2, n_terms, len(self.rows)))
        inverse = np.zeros((inputs.totals.batch, n_terms, n_terms))
        for group, rows, span in self.members(inputs):
            likelihood = inputs.family.likelihood(inputs.model, rows)
            terms = likelihood.row_terms(rows.z[None, :n_terms], rows.weight[None], inputs.naive.value[group][None])
            scores[:, span] = np.where(estimated[group][:, None], terms.plain_score()[0], 0)
            # A Cox score also moves with the risk sets. That part is small, and is left out of both of these alike.
            roots[:, span] = own = np.where(terms.curvature > 0, terms.sensitivity[0] / np.sqrt(terms.curvature), 0)
            inverse[group] = invert(gram(own[None], rows.weight[None])[0], ~estimated[group])[0]
        return TabulatedScores(scores=scores, roots=roots, inverse=inverse)

    def for_reweighted_rows(self, inputs: Inputs, rows: HeldSample, unit: Array) -> Callable[[Array], Fitter]:
        return Reweighted.of(inputs, rows, unit)


class Reweighted(Fitter):
    """Fits a batch of resamples of one group. Each is a row of `weight`, with a weight for each of the group's rows."""

    rows: HeldSample

    def __init__(self, rows: HeldSample, likelihood: Likelihood, weight: Array) -> None:
        self.rows, self.likelihood, self.weight = rows, likelihood, weight

    @classmethod
    def of(cls, inputs: Inputs, rows: HeldSample, unit: Array) -> Callable[[Array], Fitter]:
        """Set up the likelihood once, for any number of batches."""
        likelihood = inputs.family.likelihood(inputs.model, rows)
        return lambda counts: cls(rows, likelihood, counts.take(unit, axis=1) * rows.weight)

    def scan(self, work: Callable[[Iterable[Tile]], T]) -> T:
        return work(self.rows.reweighted_tiles(np.arange(len(self.weight)), self.weight))

    def members(self, inputs: Inputs) -> Iterator[Member]:
        for resample in np.flatnonzero(~inputs.problems.all_failed).tolist():
            weight = self.weight[resample]
            yield Member(resample, replace(self.rows, weight=weight).take(np.flatnonzero(weight)), None)

    def fit(self, inputs: Inputs, design: Loadings, least_squares: Regression) -> OutcomeFit:
        inputs.check_events()
        _, optimum = _fit_group(inputs, self.likelihood, self.rows, design, self.weight, slice(None))
        flag_failures(inputs, optimum.status, optimum.runaway)
        coefficients = Component()
        coefficients.value = optimum.value
        return OutcomeFit(coefficients)


def _fit_group(
    inputs: Inputs, likelihood: Likelihood, rows: HeldSample, design: Loadings, weight: Array, members: slice
) -> tuple[Array, Optimum]:
    """Fit one group's rows for some batch members, and give the design's values in those rows with the optimum."""
    n_terms = inputs.model.n_terms
    x = rows.values(lambda pattern: design(pattern)[members]) if callable(design) else rows.z[None, :n_terms]
    skip, origin = inputs.problems.all_failed[members], inputs.term_origins[members]

    absorbed = _constant_in_strata(inputs.model, rows) & ~inputs.unfitted[members]
    absent = inputs.unfitted[members] | absorbed
    optimum = likelihood.maximise(x, weight, absent, skip, origin)

    # A level with no events may be at risk at no one else's either. Its terms then have no information from the start.
    if (singular := optimum.status == SINGULAR).any():
        first = likelihood.quadratic(x, weight, likelihood.start(weight, n_terms))
        idle = _eventless(inputs)[members] & singular[:, None] & ~absent & (diagonal(first.information) <= 0)
        if idle.any():
            optimum = likelihood.maximise(x, weight, absent | idle, skip, origin)
            optimum.status[idle.any(axis=-1) & (optimum.status == CONVERGED)] = PARTLY_INFINITE
            optimum.runaway |= idle
            optimum.fixed |= idle

    if absorbed.any():
        in_batch = np.zeros((inputs.totals.batch, n_terms), bool)
        in_batch[members] = absorbed
        inputs.problems.absorb(in_batch)
        optimum.fixed |= absorbed
    return x, optimum


def _constant_in_strata(model: Model, rows: HeldSample) -> Array:
    """Mark the error-free terms that the strata absorb, as they do a variable on which sets were matched."""
    constant = np.zeros(model.n_terms, bool)
    if model.stratum is not None:
        same_stratum = rows.z[model.stratum, 1:] == rows.z[model.stratum, :-1]
        for term in model.error_free[1:]:
            changes = rows.z[term, 1:] != rows.z[term, :-1]
            constant[term] = same_stratum.any() and not (same_stratum & changes).any()
    return constant


def _eventless(inputs: Inputs) -> Array:
    """Mark the terms that are 0 in every row with an event."""
    n_terms = inputs.model.n_terms
    among_events = inputs.totals.pooled().products[:, inputs.model.outcome]
    return np.asarray(among_events[:, :n_terms] + inputs.totals.origin[:, :n_terms] * among_events[:, :1] == 0)
