"""Maximise a Cox model's likelihood over the coefficients and the baseline hazard (Hu, Tsiatis and Davidian 1998).

The hazard has a step λ at each event, and a row's cumulative hazard Λ = A λ adds up those at which it is at risk. Its
likelihood is a Poisson row's with the offset log Λ, times λ / Λ if it is an event. With no error, maximising over λ
gives the partial likelihood: Efron's or Breslow's, as A has it.

Newton's method runs on the coefficients and θ = log λ together. With ρ and κ the mean and variance of a row's risk
given its data, the information in θ is diag(λ A'wρ) − λ A' diag(wκ) A λ. A product with A is a running total, so
conjugate gradients solve that system in a few passes, however many events there are.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.estimators.likelihood.objective import LikelihoodFit, Objective
from polars_mecor.core.estimators.likelihood.rows import RowFit, RowModel
from polars_mecor.core.families.risk_sets import RiskSets
from polars_mecor.core.fitting.held import Tabulated
from polars_mecor.core.model import Model
from polars_mecor.core.optimise.climb import climb, fixed_parameters
from polars_mecor.core.optimise.optimum import CONVERGED, SINGULAR, Quadratic
from polars_mecor.core.scan.held import HeldSample
from polars_mecor.core.scan.tiles import Tile
from polars_mecor.core.stages.inputs import Inputs
from polars_mecor.core.stages.quantities import Component

NEAR = 0.05
"""The root mean square of a step in θ so short that a quadratic describes it."""
LONGEST = 3.0
MOST_STEPS = 30
MOST_PRODUCTS = 200
PRECISION = 1e-8


@dataclass
class _Profile:
    """The best θ near some coefficients β₀ is `log_steps` − (β − β₀) `slopes`."""

    value: Array
    log_steps: Array
    slopes: Array


class Baseline:
    """One batch member's rows, all of positive weight."""

    def __init__(self, model: Model, rows: HeldSample, member: int) -> None:
        self._member = member
        self._outcome, self._event, self._weight = model.outcome, rows.z[model.outcome], rows.weight
        stratum = None if model.stratum is None else rows.z[model.stratum]
        self._sets = RiskSets(rows.z[model.time], self._event, stratum, ties=model.ties)
        self._share = self._sets.averaged(rows.weight[self._sets.events])
        self._tiles = list(rows.reweighted_tiles(np.array([member]), rows.weight[None]))

    def _cumulative(self, log_steps: Array) -> tuple[Array, Array]:
        """Λ and the weights. A row that is never at risk has 1 and 0."""
        total = self._sets.over_follow_up(np.exp(log_steps))
        return np.where(total > 0, total, 1), self._weight * (total > 0)

    def _fits(self, rows: RowModel, value: Array, total: Array) -> Iterator[tuple[Tile, RowFit]]:
        for tile in self._tiles:
            yield tile, rows(tile, value[None], np.log(total[None, tile.places]))

    def _solve(self, diagonal: Array, steps: Array, variance: Array, right: Array) -> Array:
        """Conjugate gradients for each row of `right`, preconditioned by the diagonal part."""
        found, residual = np.zeros_like(right), right.copy()
        direction = residual / diagonal
        size = first = np.vecdot(residual, direction)
        for _ in range(MOST_PRODUCTS):
            if not (going := size > PRECISION**2 * first).any():
                break
            taken = self._sets.over_risk_set(variance * self._sets.over_follow_up(steps * direction))
            product = diagonal * direction - steps * taken
            curvature = np.vecdot(direction, product)
            if (curvature[going] <= 0).any():
                return right / diagonal  # Far from a maximum, a step of EM is still uphill.
            length = np.where(going, size / curvature, 0)[:, None]
            found += length * direction
            residual -= length * product
            scaled, before = residual / diagonal, size
            size = np.vecdot(residual, scaled)
            direction = scaled + np.where(going, size / before, 0)[:, None] * direction
        return found

    def _step(self, rows: RowModel, value: Array, log_steps: Array) -> tuple[Quadratic, _Profile]:
        """The profile likelihood as it looks from here, and where the best θ then lies."""
        steps, (total, weight) = np.exp(log_steps), self._cumulative(log_steps)
        slope, curve, bends = np.empty(len(total)), np.empty(len(total)), np.empty((len(value), len(total)))
        sums = []
        for tile, fit in self._fits(rows, value, total):
            sums.append(fit.sums(weight[None, tile.places]))
            slope[tile.places], curve[tile.places] = fit.slopes[1][0][0], fit.slopes[2][0][0][0]
            bends[:, tile.places] = fit.bend(0)[0]
        log_likelihood, gradient, information = (np.sum(each, axis=0)[0] for each in zip(*sums, strict=True))
        log_likelihood += self._share @ log_steps - (weight * self._event) @ np.log(total)
        expected = steps * self._sets.over_risk_set(weight * (self._event - slope) / total)
        crossed = -steps * self._sets.over_risk_set(bends * (weight / total))
        variance = weight * np.maximum(curve + self._event - slope, 0) / total**2
        # To first order this is the gradient in θ, share − expected. With no error it gives Breslow's estimate at once.
        due = expected * np.log(self._share / expected)
        solved = self._solve(expected, steps, variance, np.vstack([due, crossed]))
        change, slopes = solved[0], solved[1:]
        local = Quadratic(
            np.array([log_likelihood + due @ change / 2]),
            (gradient - crossed @ change)[None],
            (information - crossed @ slopes.T)[None],
            pending=np.sqrt(np.average(change**2, weights=self._share)),
        )
        return local, _Profile(value, log_steps + np.clip(change, -LONGEST, LONGEST), slopes)

    def _first(self, rows: RowModel, value: Array) -> tuple[Array, Array]:
        """Breslow's θ for each row's mean risk, and the metric. Follow-up that is very short says nothing of a risk."""
        brief, risk, metric = 1e-8, np.empty(len(self._event)), []
        for tile in self._tiles:
            z = tile.z.copy()
            z[:, self._outcome] = 0
            fit = rows(replace(tile, z=z), value[None], np.log(brief))
            risk[tile.places] = -fit.slopes[1][0][0] / brief
            metric.append(fit.metric(tile.real_weight))
        return np.log(self._share / self._sets.over_risk_set(self._weight * risk)), np.sum(metric, axis=0)

    def fit(
        self, objective: Objective, scenario: int, infinite: Array, advance: Callable[[int], object]
    ) -> tuple[LikelihoodFit, Array]:
        """The maximum, with a batch of one, and each row's influence on it."""
        rows, start = objective.rows[scenario], objective.start[scenario, self._member]
        log_steps, metric = self._first(rows, start)
        near = _Profile(start, log_steps, np.zeros((len(start), len(log_steps))))

        def local(values: Array, *_: Array) -> Quadratic:
            nonlocal near
            guess = near.log_steps - np.clip((values[0] - near.value) @ near.slopes, -2 * LONGEST, 2 * LONGEST)
            for _step in range(MOST_STEPS):
                here, found = self._step(rows, values[0], guess)
                advance(1)
                if here.pending < NEAR:
                    near = found
                    return here
                if not np.isfinite(here.pending):
                    break
                guess = found.log_steps
            return replace(here, log_likelihood=np.full(1, -np.inf))

        first = local(start[None])
        absent = fixed_parameters(first, metric, objective.absent[self._member, None], infinite[None])
        weight = self._weight.sum(keepdims=True)
        value, status = climb(
            local, start[None], first, metric=metric, weight=weight, fixed=absent, restrained=objective.restrained
        )
        last = local(value) if status[0] == CONVERGED else None
        information = np.zeros_like(metric) if last is None else last.information
        found = LikelihoodFit.at(value, status, absent, information, np.zeros(1), np.zeros(1))
        found.sensitivity, found.dispersion, influence = self._influence(rows, near, found.inverse)
        return found, influence

    def _influence(self, rows: RowModel, best: _Profile, inverse: Array) -> list[Array]:
        """`LikelihoodFit`'s two sums, and each row's influence.

        That comes from the profile's score: as β moves, log Λ moves too, and so does the step at a row's own event.
        """
        total, weight = self._cumulative(best.log_steps)
        along = self._sets.over_follow_up(np.exp(best.log_steps) * best.slopes) / total
        own, events = np.zeros_like(along), self._sets.events
        own[:, events] = along[:, events] - self._sets.averaged(best.slopes)
        influence, sensitivity, dispersion = np.empty_like(along), [], []
        for tile, fit in self._fits(rows, best.value, total):
            fit.gradients[0] = fit.gradients[0] - along[None, :, tile.places]
            mass = weight[None, tile.places]
            sensitivity.append(fit.sensitivity(mass))
            dispersion.append(fit.dispersion(mass))
            influence[:, tile.places] = (
                inverse[0] @ (fit.score()[0] + own[:, tile.places]) * fit.deletion_weight(mass, inverse)
            )
        return [np.nan_to_num(each) for each in (np.sum(sensitivity, axis=0), np.sum(dispersion, axis=0), influence)]


def maximise(inputs: Inputs, objective: Objective, advance: Callable[[int], object]) -> tuple[LikelihoodFit, Component]:
    """Some member must not have failed yet."""
    assert inputs.fitter.rows is not None
    shape, k, size = inputs.problems.failed.shape, inputs.model.n_terms, objective.start.shape[-1]
    fits, influence = {}, np.zeros((shape[0], k, len(inputs.fitter.rows)))
    infinite = objective.infinite(inputs.problems, k)
    for member, rows, span in inputs.fitter.members(inputs):
        baseline = Baseline(inputs.model, rows, member)
        for scenario in np.flatnonzero(~inputs.problems.failed[:, member]).tolist():
            fits[scenario, member], own = baseline.fit(objective, scenario, infinite[member], advance)
            if span is not None:
                influence[scenario, :, span] = own[:k]
    found = LikelihoodFit(
        value=np.zeros((*shape, size)),
        status=np.full(shape, SINGULAR),
        inverse=np.zeros((*shape, size, size)),
        covariance=np.zeros((*shape, size, size)),
        sensitivity=np.zeros((*shape, *next(iter(fits.values())).sensitivity.shape[1:])),
        dispersion=np.zeros((*shape, 3)),
    )
    for place, fit in fits.items():
        for name, values in vars(fit).items():
            getattr(found, name)[place] = values[0]
    return found, Tabulated(np.zeros(0), influence.reshape(shape[0] * k, -1), inputs.fitter.rows.patterns)
