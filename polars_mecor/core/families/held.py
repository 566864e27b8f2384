"""Fit a logistic, Poisson or Cox model to rows in memory."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import diagonal
from polars_mecor.core.families.dense import Likelihood
from polars_mecor.core.families.family import Family
from polars_mecor.core.families.newton import CONVERGED, SINGULAR, UNBOUNDED, Maximum, check_events, maximise, report
from polars_mecor.core.model import Model, Pattern
from polars_mecor.core.scan.held import HeldSample
from polars_mecor.core.scan.tiles import Tile
from polars_mecor.core.stages.components import Loadings, Regression
from polars_mecor.core.stages.inputs import Inputs, OutcomeFit
from polars_mecor.core.stages.quantities import Component


class Tabulated(Component):
    """A fitted vector with a table of every row's influence, in the order of the held rows."""

    def __init__(self, value: Array, influence: Array, patterns: Collection[Pattern]) -> None:
        self.value, self.influence, self.patterns = value, influence, patterns

    def scores(self, tile: Tile) -> Array:
        return tile.pick(self.influence).transpose(1, 0, 2) * tile.z[:, :1]


def likelihood_of(family: Family, model: Model, rows: HeldSample) -> Likelihood:
    """The likelihood of one group's rows."""
    assert family.likelihood is not None
    return family.likelihood(model, rows)


def unfitted(inputs: Inputs, family: Family, members: slice) -> Array:
    """The terms with no coefficient: those of absent levels, and an intercept that the family lacks."""
    absent = np.broadcast_to(inputs.absent[0], (inputs.totals.batch, inputs.model.outcome))[members]
    return absent | ((np.arange(inputs.model.outcome) == 0) & (not family.intercept))


def _fit(
    inputs: Inputs,
    family: Family,
    likelihood: Likelihood,
    rows: HeldSample,
    design: Loadings,
    weight: Array,
    members: slice,
) -> tuple[Array, Maximum]:
    x = rows.values(lambda each: design(each)[members]) if callable(design) else rows.z[None, : inputs.model.outcome]
    start = np.nan_to_num(likelihood.start(weight), posinf=0, neginf=0)[:, None] * np.eye(inputs.model.outcome)[0]
    origin = inputs.totals.origin[members, : inputs.model.outcome]
    fit = partial(maximise, partial(likelihood.local, x, weight), start, skip=inputs.problems.lost[members])
    constant = _constant_in_strata(inputs.model, rows) & ~unfitted(inputs, family, members)
    absent = unfitted(inputs, family, members) | constant
    found = fit(absent, origin=origin)
    if constant.any():
        marked = np.zeros((inputs.totals.batch, inputs.model.outcome), bool)
        marked[members] = constant
        inputs.problems.absorb(marked)
        found.held |= constant
    if not (singular := found.status == SINGULAR).any():
        return x, found
    # A level with no events may be at risk at no one else's either. Its terms then have no information from the start.
    eventless = _eventless(inputs)[members] & singular[:, None] & ~absent
    eventless &= diagonal(likelihood.local(x, weight, start).information) <= 0
    if eventless.any():
        found = fit(absent | eventless, origin=origin)
        found.status[eventless.any(axis=-1) & (found.status == CONVERGED)] = UNBOUNDED
        found.runaway |= eventless
        found.held |= eventless | constant
    return x, found


def _constant_in_strata(model: Model, rows: HeldSample) -> Array:
    """Marks the error-free terms that the strata absorb, as they do a variable on which sets were matched."""
    constant = np.zeros(model.outcome, bool)
    if model.stratum is not None:
        prone = {*model.prone, *model.interactions}
        same = rows.z[model.stratum, 1:] == rows.z[model.stratum, :-1]
        for j in set(range(1, model.outcome)) - prone - set(model.truth.entries if model.truth else ()):
            constant[j] = same.any() and not (same & (rows.z[j, 1:] != rows.z[j, :-1])).any()
    return constant


def _eventless(inputs: Inputs) -> Array:
    """Marks the terms that are 0 in every row with an event."""
    total, k = inputs.totals.pooled().products, inputs.model.outcome
    return np.asarray(total[:, :k, k] + inputs.totals.origin[:, :k] * total[:, :1, k] == 0)


@dataclass
class HeldFitter:
    """Fits each group in turn."""

    family: Family
    rows: HeldSample

    def groups(self, inputs: Inputs) -> Iterator[tuple[int, slice, HeldSample, Likelihood]]:
        """Each group that can still be fitted: its number, where its rows are, those rows and their likelihood."""
        for group in np.flatnonzero(~inputs.problems.lost).tolist():
            span = self.rows.span(group)
            rows = self.rows.take(span)
            yield group, span, rows, likelihood_of(self.family, inputs.model, rows)

    def fit(self, inputs: Inputs, design: Loadings, least_squares: Regression) -> OutcomeFit:
        check_events(inputs, self.family.outcome == "binary")
        batch, k, entries = inputs.totals.batch, inputs.model.outcome, len(self.rows.z)
        fit = Tabulated(np.zeros((batch, k)), np.zeros((k, len(self.rows))), self.rows.patterns)
        fit.covariance, fit.held = np.zeros((batch, k, k)), np.zeros((batch, k), bool)
        status, runaway = np.zeros(batch, int), np.zeros((batch, k), bool)
        slopes = {
            pattern: (np.zeros((batch, entries)), np.zeros((batch, k, entries))) for pattern in self.rows.patterns
        }
        for group, span, rows, likelihood in self.groups(inputs):
            weight = rows.weight[None]
            x, found = _fit(inputs, self.family, likelihood, rows, design, weight, slice(group, group + 1))
            fit.value[group], fit.covariance[group] = found.value[0], found.inverse[0]
            status[group], runaway[group], fit.held[group] = found.status[0], found.runaway[0], found.held[0]
            terms = likelihood.row_terms(x, weight, found.value)
            fit.influence[:, span] = terms.influence(weight, found.inverse)[0]
            for pattern, index in rows.members.items() if callable(design) else ():
                weighted = (rows.z[:, index] * rows.weight[index]).T
                slopes[pattern][0][group] = terms.residual[0, index] @ weighted
                slopes[pattern][1][group] = terms.sensitivity[0][:, index] @ weighted
        report(inputs, status, runaway)
        return OutcomeFit(fit, lambda: fit.covariance, slopes.__getitem__)


@dataclass
class Reweighted:
    """Fits resamples of one group, each a vector of weights for its rows."""

    family: Family
    rows: HeldSample
    likelihood: Likelihood
    weight: Array

    def fit(self, inputs: Inputs, design: Loadings, least_squares: Regression) -> OutcomeFit:
        check_events(inputs, self.family.outcome == "binary")
        _, found = _fit(inputs, self.family, self.likelihood, self.rows, design, self.weight, slice(None))
        report(inputs, found.status, found.runaway)
        fit = Component()
        fit.value = found.value
        return OutcomeFit(fit)
