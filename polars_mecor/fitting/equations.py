"""Estimating equations that are sums over rows, U(θ) = Σ uᵢ(θ, α) = 0, where α was estimated before.

With J = −∂U/∂θ, a row moves the root by J⁻¹ uᵢ, and a change in α moves it by J⁻¹ (∂U/∂α) dα. An estimator writes its
uᵢ for some `Rows`, and `roots.py` solves them in any family, group or resample.

Arrays of rows have the shape (sets, values, rows), or (sets, rows) for one value. Each set is of one batch member.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from polars_mecor.families.family import Family
from polars_mecor.families.glm import Glm
from polars_mecor.families.likelihood import Likelihood, RowTerms
from polars_mecor.families.risk_sets import RiskSets
from polars_mecor.numerics.arrays import Array, run_starts
from polars_mecor.numerics.linalg import SINGULAR
from polars_mecor.numerics.unthreaded import matmul, pseudo_inverse
from polars_mecor.numerics.workspace import scratch
from polars_mecor.rows.held import HeldSample
from polars_mecor.rows.model import Model, Pattern
from polars_mecor.rows.tiles import Tile

Variables: TypeAlias = Array | Mapping[Pattern, Array]
"""Loadings on z of shape (batch or 1, variables, entries): the same in all patterns, or not."""

NO_RISK = 1e-9
"""The weight in a risk set, relative to its own, of an event that is outside the subset."""


class Scored(NamedTuple):
    """The family's equations Σ w a (y − μ), for instruments a, at a linear predictor η. The rows' weights are w."""

    score: Array
    """What each row adds to them."""
    sensitivity: Array
    """Minus their derivative in each row's η."""
    residual: Array
    """y − μ."""
    curvature: Array
    """The derivative of each row's w μ in its own η."""


class Rows(ABC):
    """Some rows, with the model of their outcome."""

    weight: Array
    """Their sampling weights."""
    outcome: Array

    @abstractmethod
    def own(self, by_member: Array) -> Array:
        """Give each set its batch member's part of an array that leads with the batch, or with 1 for all."""

    @abstractmethod
    def values(self, variables: Variables) -> Array:
        """Evaluate some variables."""

    @abstractmethod
    def scored(self, instruments: Array, predictor: Array, inverse_chance: Array | None = None) -> Scored:
        """Evaluate the model in just these rows.

        If they are a subset, they stand for others by `inverse_chance`, which is then a part of their weights.
        """

    def in_cohort(self, instruments: Array, predictor: Array) -> Scored:
        """Evaluate the model in all rows, and give these rows' part. Both arguments are variables."""
        return self.scored(self.values(instruments), self.values(predictor)[:, 0])

    def within_strata(self, variables: Array) -> Array:
        """Evaluate some variables, less their means in all the rows of any strata whose rows are compared."""
        return self.values(variables)

    def less_strata(self, values: Array, terms: Array, weight: Array) -> Array:
        """Subtract from values what the strata's means of the variables `terms` predict, if there is no intercept."""
        return values


class IndependentRows(Rows):
    """A tile's rows, in a generalised linear model. An external sample has no `outcome` or `offset` entry."""

    def __init__(self, family: Glm, outcome: int | None, offset: int | None, tile: Tile) -> None:
        self._family, self._tile, self.weight = family, tile, tile.real_weight
        self.outcome = np.zeros_like(self.weight) if outcome is None else tile.z[:, outcome]
        self._offset = None if offset is None else tile.z[:, offset]

    def own(self, by_member: Array) -> Array:
        return self._tile.for_panes(by_member)

    def values(self, variables: Variables) -> Array:
        return self._tile.values(variables[self._tile.pattern] if isinstance(variables, Mapping) else variables)

    def scored(self, instruments: Array, predictor: Array, inverse_chance: Array | None = None) -> Scored:
        predictor = predictor if self._offset is None else predictor + self._offset
        residual, curvature = self._family.row_scores(self.outcome, predictor)
        weight = self.weight if inverse_chance is None else self.weight * inverse_chance
        curvature = curvature * weight
        return Scored(
            self._times(instruments, residual * weight), self._times(instruments, curvature), residual, curvature
        )

    def _times(self, values: Array, by_row: Array) -> Array:
        return np.multiply(values, by_row[:, None], out=self._tile.scratch(values.shape[1]))


class ComparedRows(Rows):
    """One batch member's rows in a model that compares them with one another, in risk sets or matched sets."""

    def __init__(
        self, family: Family, model: Model, member: int, cohort: HeldSample, patterns: Sequence[Pattern]
    ) -> None:
        """Keep the rows of some patterns and, in a Cox model, every event, since its time says when to compare them."""
        self._family, self._model, self._member, self._cohort = family, model, member, cohort
        inside = np.array([pattern in patterns for pattern in cohort.patterns])[cohort.pattern]
        self.kept = np.flatnonzero(inside | (family.survival & (cohort.z[model.outcome] > 0)))
        """Their places among the member's rows."""
        self._fitted: tuple[Likelihood, Array] | None = None
        self._rows, self._inside = cohort.take(self.kept), inside
        self.weight, self.outcome = self._rows.weight[None], self._rows.z[None, model.outcome]

    def own(self, by_member: Array) -> Array:
        return by_member[[self._member % len(by_member)]]

    def values(self, variables: Variables) -> Array:
        return self._values(self._rows, variables)

    def _values(self, rows: HeldSample, variables: Variables) -> Array:
        if isinstance(variables, Mapping):
            return rows.values(lambda pattern: self.own(variables[pattern]))
        return matmul(self.own(variables), rows.z, scratch(1, variables.shape[-2], len(rows)))

    def in_patterns(self, patterns: Sequence[Pattern]) -> Array:
        """Give a matrix that adds the rows up by pattern. The events outside the subset go with the first."""
        place = np.array([patterns.index(each) if each in patterns else 0 for each in self._rows.patterns])
        return np.eye(len(patterns))[:, place[self._rows.pattern]]

    def _risk_sets(self, rows: HeldSample) -> RiskSets:
        """Give the risk sets of some rows. A matched set is one whose rows all have the same time."""
        time, entry, stratum = (
            None if j is None else rows.z[j] for j in (self._model.time, self._model.start, self._model.stratum)
        )
        event = rows.z[self._model.outcome] > 0
        return RiskSets(np.zeros(len(rows)) if time is None else time, event, stratum, entry=entry, ties="breslow")

    def completeness(self) -> float:
        """Give the share of their information that risk sets keep if only the subset's rows are compared.

        A set of k rows has information in proportion to 1 − 1 / k. Sets with no row of the subset are left out.
        """
        if self._model.stratum is None and self._model.start is None:
            return 1 - 1 / max(self._inside.sum(), 1)
        sets = self._risk_sets(self._cohort)
        of_subset, of_all = (
            sets.over_risk_set(rows).round() for rows in (self._inside * 1.0, np.ones(len(self._cohort)))
        )
        seen = of_subset > 0
        return float((1 - 1 / of_subset[seen]).sum() / (1 - 1 / of_all[seen]).sum())

    def typical_size(self) -> float:
        """Give the harmonic mean of the number of rows at risk at an event, where there are two or more."""
        sizes = self._risk_sets(self._cohort).over_risk_set(np.ones(len(self._cohort))).round()
        return float(1 / np.mean(1 / sizes[sizes > 1]))

    def scored(self, instruments: Array, predictor: Array, inverse_chance: Array | None = None) -> Scored:
        likelihood, weight = self._likelihood(inverse_chance)
        return _scored(likelihood, instruments, predictor, weight)

    def _likelihood(self, inverse_chance: Array | None) -> tuple[Likelihood, Array]:
        """Give the likelihood of these rows, and their weights in it. It is set up once."""
        if self._fitted is None:
            rows, weight = self._rows, self.weight
            if inverse_chance is not None and self._family.survival:
                # Every event counts once, wherever there are two rows to compare. Only the subset's rows are at risk.
                factor, sets = np.maximum(inverse_chance, NO_RISK), self._risk_sets(rows)
                n_at_risk = sets.over_risk_set(self._inside[self.kept] * 1.0).round()
                rows, weight = replace(rows, z=scratch(*rows.z.shape)), weight * factor
                rows.z[:] = self._rows.z
                rows.z[self._model.outcome, sets.events] *= (n_at_risk > 1) / factor[0, sets.events]
            elif inverse_chance is not None:
                weight = weight * self._stratum_means(rows, inverse_chance, slice(None))
            self._fitted = self._family.likelihood(self._model, rows), weight
        return self._fitted

    def in_cohort(self, instruments: Array, predictor: Array) -> Scored:
        cohort = self._cohort
        likelihood = self._family.likelihood(self._model, cohort)
        found = _scored(
            likelihood, self._values(cohort, instruments), self._values(cohort, predictor)[:, 0], cohort.weight[None]
        )
        return Scored(*(each.take(self.kept, axis=-1) for each in found))

    def _stratum_means(self, rows: HeldSample, values: Array, wanted: Array | slice) -> Array:
        """Give the `wanted` rows their strata's means of some values, whose shape is (values, rows)."""
        starts = run_starts(rows.z[self._model.stratum])
        sizes = np.diff(starts, append=len(rows))
        means = np.add.reduceat(values, starts, axis=1) / sizes
        return means.take(np.repeat(np.arange(len(starts)), sizes)[wanted], axis=1)

    def _means_in_cohort(self, variables: Array) -> Array:
        return matmul(self.own(variables)[0], self._entry_means)

    @cached_property
    def _entry_means(self) -> Array:
        return self._stratum_means(self._cohort, self._cohort.z, self.kept)

    def within_strata(self, variables: Array) -> Array:
        values = self.values(variables)
        return values if self._model.stratum is None else values - self._means_in_cohort(variables)

    def less_strata(self, values: Array, terms: Array, weight: Array) -> Array:
        design = np.ones((1, len(self.kept)))
        if self._model.stratum is not None:
            means = self._means_in_cohort(terms)
            means[0] = 1
            design = means / np.maximum(abs(means).max(axis=1, keepdims=True), 1e-300)
        weighted = design * weight
        coefficients = matmul(values, weighted.T) @ pseudo_inverse(matmul(design, weighted.T), SINGULAR)
        fitted = matmul(coefficients, design, scratch(*values.shape))
        return np.subtract(values, fitted, out=fitted)


def _scored(likelihood: Likelihood, instruments: Array, predictor: Array, weight: Array) -> Scored:
    """Evaluate a likelihood at a linear predictor, which is one more term whose coefficient is 1."""
    x = scratch(len(predictor), instruments.shape[1] + 1, predictor.shape[-1])
    x[:, :-1], x[:, -1] = instruments, predictor
    terms: RowTerms = likelihood.row_terms(x, weight, np.eye(x.shape[1])[None, -1])
    curvature = terms.own_curvature()
    curvature *= curvature > SINGULAR * terms.curvature  # A row that is alone at risk has none but for rounding.
    score, sensitivity = terms.plain_score()[:, :-1], terms.sensitivity[:, :-1]
    score *= weight[:, None]
    sensitivity *= weight[:, None]
    return Scored(score, sensitivity, terms.residual, curvature * weight)


class AtValue(NamedTuple):
    """Some rows' part of the equations, at one value of θ."""

    score: Array
    """uᵢ, with its weight."""
    derivatives: Callable[[], tuple[Array, Array]]
    """Gives each set's J and ∂U/∂α, with shapes (sets, θ, θ) and (sets, θ, α)."""
    factors: tuple[Array, Array] | None = None
    """Each row's a and b, if it adds about a b′ to J. Its leverage is then b′ J⁻¹ a."""


@dataclass(kw_only=True)
class Equations(ABC):
    """Estimating equations. They are sent to wherever the rows are, so they hold only arrays."""

    patterns: Sequence[Pattern]
    """The patterns whose rows take part."""
    start: Array
    """The first value of θ, with shape (batch, size)."""
    fixed: Array
    """Marks the elements of θ that stay at their start. Their equations are left out."""
    metric: Array | None
    """The matrices M for which a step d changes the linear predictor by √(d′ M d), in root mean square. None says that
    the equations are linear, and that one step solves them."""

    @abstractmethod
    def on(self, rows: Rows) -> Callable[[Array], AtValue]:
        """Give some rows' part of the equations, as a function of their sets' θ."""
