"""Calibration within risk sets, for a Cox model with delayed entry.

A Cox model compares the rows at risk together, such as people of one age. If the true value changes with that age, a
calibration on all rows counts the change as signal, and corrects too little. So its slopes b are solved instead from
covariances within the risk sets, summed over the events e:

    Σₑ dₑ Covₑ(x, y − b′x) = 0.

Here x holds the calibration's predictors and y is its response. dₑ is an event's weight, and Covₑ is over the
calibration's rows that are then at risk. Each risk set has an intercept of its own, which cancels from the partial
likelihood. The one reported gives the residuals a mean of 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from polars_mecor.families.likelihood import MOST_LEVERAGE
from polars_mecor.families.risk_sets import RiskSets
from polars_mecor.fitting.components import Loadings, Regression
from polars_mecor.fitting.held import Tabulated
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Component, Values
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import SINGULAR, apply, diagonal, dot, invert, join
from polars_mecor.numerics.unthreaded import matmul, pseudo_inverse
from polars_mecor.rows.held import HeldSample
from polars_mecor.rows.model import ErrorProne, Pattern

LEAST_TREND = 0.01
"""The share of a substitute's variance that the entry must explain. Ignoring it biases a fit by about as much."""
LEAST_INFORMATIVE = 0.25
"""The share of the events whose risk sets must compare rows of the calibration, for this method to be used."""


class WithinRiskSets(Tabulated):
    """A regression within risk sets. Its value holds the coefficients, and then the residual variance.

    The ordinary regression is more precise. It stands in where no row enters late, where the substitute doesn't change
    with the time of entry, and where the risk sets hold too few of its rows.
    """

    def __init__(
        self, inputs: Inputs, ordinary: Regression, response: Loadings, design: Array, study: ErrorProne
    ) -> None:
        """Fit again what `ordinary` fitted: on the subset of a `study`, or on all rows if it has none."""
        assert inputs.fitter.rows is not None
        inputs.check_naive_fit()  # This finds the terms that the strata absorb.
        batch, size = ordinary.value.shape
        super().__init__(
            np.zeros((batch, size + 1)), np.zeros((size + 1, len(inputs.fitter.rows))), inputs.fitter.rows.patterns
        )
        self.covariance = np.zeros((batch, size + 1, size + 1))
        self.used = np.zeros(batch, bool)
        """Marks the batch members that were calibrated within risk sets."""
        self._ordinary, ordinary.replacement = ordinary, self

        def variables(pattern: Pattern) -> Array:
            return np.vstack([design[1:], response(pattern) if callable(response) else response])

        subset = inputs.design(study)
        absent = diagonal(ordinary.inverse)[:, 1:] == 0
        needless = np.zeros((batch, size), bool)
        needless[:, : inputs.model.n_terms] = inputs.problems.unbounded
        for member, rows, span in inputs.fitter.members(inputs):
            if not _changes_with_entry(inputs, study, rows):
                continue
            factor = subset.inverse_chances(rows, member)
            sums = _RiskSetSums.of(inputs, rows, factor, variables)
            if sums is None or (fit := sums.fit(absent[member], needless[member, 1:])) is None:
                continue
            self.used[member], self.value[member] = True, fit.value
            if span is not None:
                cell = None if subset.cell_slot is None else subset.cells(rows)
                self.influence[:, span] = influence = sums.influence(fit, factor, cell)
                self.covariance[member] = matmul(influence, influence.T)

    def coefficients(self, at: Values) -> Array:
        """Give the coefficients, as a quantity."""
        return np.where(self.used[:, None], at[self][..., :-1], at[self._ordinary])

    def residual_variance(self, ordinary: Component, at: Values) -> Array:
        """Give the residual variance as a quantity, given that of the ordinary regression."""
        return np.where(self.used[:, None], at[self][..., -1:], at[ordinary])

    def f_statistic(self, contrast: Array) -> Array:
        """Give F = (c′b)² / (c′ V c), which tests c′b = 0 for a `contrast` c. V is the robust covariance of b."""
        return dot(self.value[:, :-1], contrast) ** 2 / dot(contrast, apply(self.covariance[:, :-1, :-1], contrast))


def _changes_with_entry(inputs: Inputs, study: ErrorProne, rows: HeldSample) -> bool:
    """Say whether a cubic in the time of entry explains a material share of the substitute, given the other terms.

    The terms of a curve are studies of one substitute, and the first of them decides for all.
    """
    study = next(each for each in inputs.model.studies if each.substitute == study.substitute)
    entry = rows.z[inputs.model.start] - rows.z[inputs.model.start].mean()
    others = rows.z[inputs.model.error_free]
    variables = np.vstack([others, entry, entry**2, entry * entry * entry, rows.z[study.entry]])
    products = matmul(variables * rows.weight, variables.T)
    scale = np.where(diagonal(products) > 0, diagonal(products), 1) ** -0.5
    products = products * np.outer(scale, scale)
    without, with_entry = (
        1 - products[-1, :size] @ pseudo_inverse(products[:size, :size], SINGULAR) @ products[-1, :size]
        for size in (len(others), len(others) + 3)
    )
    return bool(without - with_entry > LEAST_TREND * without)


class _Fit(NamedTuple):
    value: Array
    """The intercept, the slopes and the residual variance."""
    inverse: Array
    """The inverse of the slopes' summed covariances."""


class _RiskSetSums:
    """One batch member's risk sets, with the sums over them of a calibration's variables.

    The variables are the terms after the intercept, and then the response. Only the calibration's rows and the events
    are kept, and the events that are not among its rows have no weight in any risk set.
    """

    def __init__(self, sets: RiskSets, kept: Array, event_weight: Array, weight: Array, variables: Array) -> None:
        self._sets, self._kept, self._weight, self._variables = sets, kept, weight, variables
        comparing = sets.over_risk_set((weight > 0).astype(float)) > 1.5
        self._size = np.where(comparing, sets.over_risk_set(weight), 1)
        self._event_weight = event_weight * comparing
        self._hazard = self._event_weight / self._size
        self._means = sets.over_risk_set(variables * weight) / self._size
        self._exposure = sets.over_follow_up(self._hazard)
        # A covariance about a risk set's own mean falls short by the sum of its rows' squared shares.
        self._unbiased = self._event_weight * (1 - sets.over_risk_set(weight**2) / self._size**2)
        self._informative = self._unbiased.sum() >= LEAST_INFORMATIVE * event_weight.sum()

    @classmethod
    def of(
        cls, inputs: Inputs, rows: HeldSample, factor: Array, variables: Callable[[Pattern], Array]
    ) -> "_RiskSetSums | None":
        """Set up the sums, or give None if every row has entered by the first event."""
        model = inputs.model
        event = rows.z[model.outcome] > 0
        if not event.any() or rows.z[model.start].max() < rows.z[model.time][event].min():
            return None
        kept = (factor > 0) | event
        rows, event = rows.take(np.flatnonzero(kept)), event[kept]
        stratum = None if model.stratum is None else rows.z[model.stratum]
        sets = RiskSets(rows.z[model.time], event, stratum, entry=rows.z[model.start], ties="breslow")
        return cls(sets, kept, rows.weight[event], rows.weight * factor[kept], rows.values(variables))

    def fit(self, absent: Array, needless: Array) -> _Fit | None:
        """Solve b = (Σₑ dₑ Covₑ(x, x))⁻¹ Σₑ dₑ Covₑ(x, y), or give None if the risk sets don't decide it.

        The `absent` slopes are 0. So are those that are `needless` to the outcome's model, if they never vary here.
        Both masks have shape (slopes,).
        """
        variables = self._variables
        products = matmul(variables * (self._weight * self._exposure), variables.T)
        within = products - matmul(self._means * self._event_weight, self._means.T)
        constant = (diagonal(within) <= 1e-10 * diagonal(products))[:-1]
        inverse, singular = invert(within[:-1, :-1], absent | constant)
        if singular or (constant & ~absent & ~needless).any() or not self._informative:
            return None
        slopes = inverse @ within[:-1, -1]
        means = matmul(variables, self._weight) / self._weight.sum()
        variance = (within[-1, -1] - slopes @ within[:-1, -1]) / self._unbiased.sum()
        return _Fit(np.array([means[-1] - slopes @ means[:-1], *slopes, variance]), inverse)

    def influence(self, fit: _Fit, factor: Array, cell: Array | None) -> Array:
        """Give about what deleting each of the batch member's rows would change in the value: shape (size, rows).

        With r the residual, and x̄ₑ and r̄ₑ the means over a risk set, row i moves the slopes by `fit.inverse` times

            wᵢ / (1 − hᵢ) Σₑ (dₑ / Wₑ) [(xᵢ − x̄ₑ)(rᵢ − r̄ₑ) − Covₑ(x, r)] + dᵢ Covᵢ(x, r).

        The sum is over the events at which it is at risk, and Wₑ is their risk sets' weight. wᵢ is the row's weight and
        hᵢ its leverage. The last term is for its own event, if it has one. `factor` is each row's inverse chance, and
        `cell` its cell of `within=` if those chances were estimated.
        """
        sets, weight = self._sets, self._weight
        to_residual = np.append(-fit.value[1:-1], 1)
        # Each equation is the covariance of the residual with a term or, for the last, with itself.
        residual, mean_residual = matmul(to_residual, self._variables), matmul(to_residual, self._means)
        left = np.vstack([self._variables[:-1], residual])
        means = np.vstack([self._means[:-1], mean_residual])
        covariance = sets.over_risk_set(left * (residual * weight)) / self._size - means * mean_residual

        # A row moves the covariance of each risk set that it is in, and an event brings in its risk set's whole.
        followed = sets.over_follow_up(self._hazard * means)
        scores = residual * (left * self._exposure - followed) - left * followed[-1]
        scores += sets.over_follow_up(self._hazard * (means * mean_residual - covariance))
        scores *= weight / (1 - self._leverage(fit, followed[:-1]))
        scores = self._for_all_rows(np.vstack([weight * (residual - fit.value[0]), scores]), factor, cell)
        of_events = covariance * self._event_weight
        of_events[-1] -= fit.value[-1] * self._unbiased
        scores[1:, np.flatnonzero(self._kept)[sets.events]] += of_events

        slopes = matmul(fit.inverse, scores[1:-1])
        intercept = (scores[0] - matmul(matmul(self._variables[:-1], weight), slopes)) / weight.sum()
        return join([intercept[None], slopes, scores[-1:] / self._unbiased.sum()], axis=-2)

    def _leverage(self, fit: _Fit, followed: Array) -> Array:
        """Give each row's leverage on the slopes and on the means of its risk sets."""
        exposure = np.where(self._exposure > 0, self._exposure, 1)
        centred = self._variables[:-1] - followed / exposure
        on_slopes = self._exposure * (centred * matmul(fit.inverse, centred)).sum(axis=0)
        on_means = self._sets.over_follow_up(self._hazard / self._size) / exposure
        return np.clip(self._weight * (on_slopes + on_means), 0, MOST_LEVERAGE)

    def _for_all_rows(self, scores: Array, factor: Array, cell: Array | None) -> Array:
        """Place the kept rows' scores among all rows, and allow for chances estimated in cells as in `WithinCells`."""
        placed = np.zeros((len(scores), len(self._kept)))
        placed[:, self._kept] = scores
        if cell is None:
            return placed
        totals = np.array([np.bincount(cell, each) for each in placed])
        return placed + (totals / np.maximum(np.bincount(cell), 1))[:, cell] * (1 - factor)
