"""Maximise a Cox model's likelihood over the coefficients and the baseline hazard (Hu, Tsiatis and Davidian 1998).

The hazard has a step λ at each event. The matrix A, of shape (rows, events), says at which a row is at risk, so its
cumulative hazard is Λ = A λ. Its likelihood is a Poisson row's with the offset log Λ, times λ / Λ if it is an event.
With no error, maximising over λ gives the partial likelihood: Efron's or Breslow's, as A has it.

Newton's method runs on the coefficients β and θ = log λ together. With w a row's weight, and ρ and κ the mean and
variance of its risk given its data, the information in θ is

    diag(λ A′wρ) − λ A′ diag(wκ) A λ.

A product with A is a running total, so conjugate gradients solve that system quickly, however many events there are.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_mecor.families.risk_sets import RiskSets
from polars_mecor.fitting.held import Tabulated
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Component
from polars_mecor.methods.mle.newton import climb, fixed_parameters
from polars_mecor.methods.mle.objective import LikelihoodFit, Objective
from polars_mecor.methods.mle.row_likelihood import Gradient, RowFit, RowModel
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import dot
from polars_mecor.numerics.newton import CONVERGED, SINGULAR, Quadratic
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.held import HeldSample
from polars_mecor.rows.model import Model
from polars_mecor.rows.tiles import Tile

SHORT_HAZARD_STEP = 0.05
"""The root mean square of a step in θ so short that a quadratic describes it."""
LONGEST_HAZARD_STEP = 3.0
"""The most that one step may change any θ."""
MOST_HAZARD_STEPS = 30
"""The most steps in θ at one value of the coefficients."""
MOST_CG_ITERATIONS = 200
"""The most iterations of conjugate gradients."""
CG_TOLERANCE = 1e-8
"""Conjugate gradients stop when the residual has shrunk to this share of its first size."""
NEGLIGIBLE_HAZARD = 1e-8
"""A cumulative hazard so small that surviving it says nothing of a row's risk."""


@dataclass
class _Profile:
    """The best θ near the coefficients β₀ = `value`, which is `log_steps` − (β − β₀) `slopes`.

    The three have shapes (parameters,), (events,) and (parameters, events).
    """

    value: Array
    log_steps: Array
    slopes: Array


class _PoissonPart(NamedTuple):
    """The rows' likelihood as Poisson rows: its sums, and then each row's derivatives in its offset log Λ."""

    log_likelihood: Array
    gradient: Array
    information: Array
    slope: Array
    curvature: Array
    score_derivative: Array


class Baseline:
    """One group's or resample's likelihood, with its baseline hazard profiled out. All its weights are positive."""

    def __init__(self, model: Model, rows: HeldSample, member: int) -> None:
        self._member = member
        self._outcome, self._event, self._weight = model.outcome, rows.z[model.outcome], rows.weight
        stratum = None if model.stratum is None else rows.z[model.stratum]
        self._sets = RiskSets(rows.z[model.time], self._event, stratum, ties=model.ties)
        self._event_weight = self._sets.averaged(rows.weight[self._sets.events])
        """Each event's weight, averaged over the events tied with it."""
        self._tiles = list(rows.reweighted_tiles(np.array([member]), rows.weight[None]))

    def _cumulative(self, log_steps: Array) -> tuple[Array, Array]:
        """Give each row's cumulative hazard Λ and its weight. A row that is never at risk has 1 and 0."""
        cumulative = self._sets.over_follow_up(np.exp(log_steps))
        return np.where(cumulative > 0, cumulative, 1), self._weight * (cumulative > 0)

    def _fits(self, rows: RowModel, value: Array, cumulative: Array) -> Iterator[tuple[Tile, RowFit]]:
        """Give each block of rows with its likelihood, as that of Poisson rows with the offset log Λ."""
        for tile in self._tiles:
            yield tile, rows(tile, value[None], np.log(cumulative[None, tile.places]))

    def _solve(self, diagonal: Array, steps: Array, variance: Array, right: Array) -> Array:
        """Solve the information in θ against each row of `right`, of shape (systems, events), by conjugate gradients.

        That matrix is diag(`diagonal`) − λ A′ diag(`variance`) A λ, and its first part is the preconditioner. λ is
        `steps`.
        """
        solution, residual = np.zeros_like(right), right.copy()
        direction = residual / diagonal
        norm = first_norm = dot(residual, direction)
        for _ in range(MOST_CG_ITERATIONS):
            if not (unfinished := norm > CG_TOLERANCE**2 * first_norm).any():
                break
            from_variance = self._sets.over_risk_set(variance * self._sets.over_follow_up(steps * direction))
            product = diagonal * direction - steps * from_variance
            curvature = dot(direction, product)
            if (curvature[unfinished] <= 0).any():
                return right / diagonal  # Far from a maximum, a step of EM is still uphill.
            length = np.where(unfinished, norm / curvature, 0)[:, None]
            solution += length * direction
            residual -= length * product
            scaled, previous_norm = residual / diagonal, norm
            norm = dot(residual, scaled)
            direction = scaled + np.where(unfinished, norm / previous_norm, 0)[:, None] * direction
        return solution

    def _step(self, rows: RowModel, value: Array, log_steps: Array) -> tuple[Quadratic, _Profile]:
        """Take one Newton step in θ. Give the profile likelihood as it looks from here, and where the best θ lies.

        With U for a gradient and I for a block of the information, the step is dθ = I_θθ⁻¹ U_θ, and the profile has

            the gradient U_β − I_βθ dθ,    the information I_ββ − I_βθ I_θθ⁻¹ I_θβ.

        `value` is β, with shape (parameters,), and `log_steps` is θ, with shape (events,).
        """
        steps = np.exp(log_steps)
        cumulative, weight = self._cumulative(log_steps)
        poisson = self._as_poisson(rows, value, cumulative, weight)
        # An event's likelihood has the further factor λ / Λ.
        log_factors = matmul(self._event_weight, log_steps) - matmul(weight * self._event, np.log(cumulative))

        # The information in θ has the parts `expected` and `variance`. That between β and θ is `crossed`.
        expected = steps * self._sets.over_risk_set(weight * (self._event - poisson.slope) / cumulative)
        variance = weight * np.maximum(poisson.curvature + self._event - poisson.slope, 0) / cumulative**2
        crossed = -steps * self._sets.over_risk_set(poisson.score_derivative * (weight / cumulative))
        # To first order this is the gradient in θ, the events' weights less `expected`. With no error it gives
        # Breslow's estimate at once.
        gradient_in_theta = expected * np.log(self._event_weight / expected)
        solved = self._solve(expected, steps, variance, np.vstack([gradient_in_theta, crossed]))
        change, slopes = solved[0], solved[1:]

        profile = Quadratic(
            np.array([poisson.log_likelihood + log_factors + matmul(gradient_in_theta, change) / 2]),
            (poisson.gradient - matmul(crossed, change))[None],
            (poisson.information - matmul(crossed, slopes.T))[None],
            pending=np.sqrt(np.average(change**2, weights=self._event_weight)),
        )
        return profile, _Profile(value, log_steps + np.clip(change, -LONGEST_HAZARD_STEP, LONGEST_HAZARD_STEP), slopes)

    def _as_poisson(self, rows: RowModel, value: Array, cumulative: Array, weight: Array) -> _PoissonPart:
        """Work out the likelihood of all the rows as Poisson rows, at the given coefficients and Λ."""
        n_rows = len(cumulative)
        slope, curvature, score_derivative = np.empty(n_rows), np.empty(n_rows), np.empty((len(value), n_rows))
        sums = []
        for tile, fit in self._fits(rows, value, cumulative):
            sums.append(fit.sums(weight[None, tile.places]))
            slope[tile.places] = fit.derivatives.first[0][0]
            curvature[tile.places] = fit.derivatives.second[0][0][0]
            score_derivative[:, tile.places] = fit.combined(fit.derivatives.second[0])[0]
        log_likelihood, gradient, information = (np.sum(by_tile, axis=0)[0] for by_tile in zip(*sums, strict=True))
        return _PoissonPart(log_likelihood, gradient, information, slope, curvature, score_derivative)

    def _profile(
        self, rows: RowModel, value: Array, nearby: _Profile, advance: Callable[[int], object]
    ) -> tuple[Quadratic, _Profile]:
        """Step in θ, from its best at `nearby` coefficients, until it is about the best at `value`. Give the last step.

        If it never is, the log-likelihood is given as −∞, and `nearby` is given back.
        """
        log_steps = nearby.log_steps - np.clip(
            matmul(value - nearby.value, nearby.slopes), -2 * LONGEST_HAZARD_STEP, 2 * LONGEST_HAZARD_STEP
        )
        for _ in range(MOST_HAZARD_STEPS):
            quadratic, best = self._step(rows, value, log_steps)
            advance(1)
            if quadratic.pending < SHORT_HAZARD_STEP:
                return quadratic, best
            if not np.isfinite(quadratic.pending):
                break
            log_steps = best.log_steps
        return replace(quadratic, log_likelihood=np.full(1, -np.inf)), nearby

    def _start(self, rows: RowModel, value: Array) -> tuple[Array, Array]:
        """Give Breslow's θ = log(an event's weight / Σ w ρ over its risk set), and the metric by which steps are
        measured.

        A row's mean risk ρ is found from its score after a `NEGLIGIBLE_HAZARD` with no event.
        """
        risk, metrics = np.empty(len(self._event)), []
        for tile in self._tiles:
            z = tile.z.copy()
            z[:, self._outcome] = 0
            fit = rows(replace(tile, z=z), value[None], np.log(NEGLIGIBLE_HAZARD))
            risk[tile.places] = -fit.derivatives.first[0][0] / NEGLIGIBLE_HAZARD
            metrics.append(fit.metric(tile.real_weight))
        return np.log(self._event_weight / self._sets.over_risk_set(self._weight * risk)), np.sum(metrics, axis=0)

    def fit(
        self, objective: Objective, scenario: int, infinite: Array, advance: Callable[[int], object]
    ) -> tuple[LikelihoodFit, Array]:
        """Find one scenario's maximum, and each row's influence on it, with shape (parameters, rows)."""
        rows, start = objective.rows[scenario], objective.start[scenario, self._member]
        log_steps, metric = self._start(rows, start)
        latest = _Profile(start, log_steps, np.zeros((len(start), len(log_steps))))

        def profile(values: Array, *_: Array) -> Quadratic:
            nonlocal latest
            quadratic, latest = self._profile(rows, values[0], latest, advance)
            return quadratic

        first = profile(start[None])
        fixed = fixed_parameters(first, metric, objective.absent[self._member, None], infinite[None])
        weight = self._weight.sum(keepdims=True)
        value, status = climb(
            profile,
            start[None],
            first,
            metric=metric,
            weight=weight,
            fixed=fixed,
            n_finite_last=objective.n_finite_last,
        )
        information = profile(value).information if status[0] == CONVERGED else np.zeros_like(metric)
        # The last two sums come from the pass that finds the influences, which needs the inverse of the information.
        maximum = LikelihoodFit.at(value, status, fixed, information, np.zeros(1), np.zeros(1))
        maximum.sensitivity, maximum.dispersion, influence = self._influence(rows, latest, maximum.inverse)
        return maximum, influence

    def _influence(self, rows: RowModel, best: _Profile, inverse: Array) -> list[Array]:
        """Give the `sensitivity` and `dispersion` of a `LikelihoodFit`, and each row's influence, I⁻¹ w s / (1 − h).

        I⁻¹ is `inverse`, and h is the row's leverage. s is its score in the profile likelihood: as β moves, log Λ moves
        too, and so does the step at the row's own event. The influences have shape (parameters, rows).
        """
        cumulative, weight = self._cumulative(best.log_steps)
        offset_slopes = self._sets.over_follow_up(np.exp(best.log_steps) * best.slopes) / cumulative
        events = self._sets.events
        event_score = np.zeros_like(offset_slopes)  # The score of an event's factor λ / Λ.
        event_score[:, events] = offset_slopes[:, events] - self._sets.averaged(best.slopes)
        influence, sensitivity, dispersion = np.empty_like(offset_slopes), [], []
        for tile, fit in self._fits(rows, best.value, cumulative):
            of_predictor = -offset_slopes[None, :, tile.places]
            of_predictor[:, fit.gradients[0].places] += fit.gradients[0].values
            fit.gradients[0] = Gradient(slice(None), of_predictor)
            tile_weight = weight[None, tile.places]
            sensitivity.append(fit.sensitivity(tile_weight))
            dispersion.append(fit.dispersion(tile_weight))
            step, deletion_weight = fit.deletion(tile_weight, inverse)
            influence[:, tile.places] = (step[0] + matmul(inverse[0], event_score[:, tile.places])) * deletion_weight
        return [np.nan_to_num(each) for each in (np.sum(sensitivity, axis=0), np.sum(dispersion, axis=0), influence)]


def maximise(inputs: Inputs, objective: Objective, advance: Callable[[int], object]) -> tuple[LikelihoodFit, Component]:
    """Find the maximum of every fit that has not failed, of which there must be one, and each row's influence on it.

    `advance` is called after each step, to move a progress bar.
    """
    assert inputs.fitter.rows is not None
    n_scenarios, n_terms = inputs.model.n_scenarios, inputs.model.n_terms
    fits: dict[tuple[int, int], LikelihoodFit] = {}
    influence = np.zeros((n_scenarios, n_terms, len(inputs.fitter.rows)))
    infinite = objective.infinite(inputs.problems, n_terms)
    for member, rows, span in inputs.fitter.members(inputs):
        baseline = Baseline(inputs.model, rows, member)
        for scenario in np.flatnonzero(~inputs.problems.failed[:, member]).tolist():
            fits[scenario, member], by_row = baseline.fit(objective, scenario, infinite[member], advance)
            if span is not None:
                influence[scenario, :, span] = by_row[:n_terms]
    component = Tabulated(np.zeros(0), influence.reshape(n_scenarios * n_terms, -1), inputs.fitter.rows.patterns)
    return _gathered(fits, inputs.problems.failed.shape), component


def _gathered(fits: dict[tuple[int, int], LikelihoodFit], shape: tuple[int, ...]) -> LikelihoodFit:
    """Put single fits in their places by (scenario, member). Any other place has zeros, and the status `SINGULAR`."""
    example = next(iter(fits.values()))
    arrays = {name: np.zeros((*shape, *values.shape[1:])) for name, values in vars(example).items()}
    arrays["status"] = np.full(shape, SINGULAR)
    for place, fit in fits.items():
        for name, values in vars(fit).items():
            arrays[name][place] = values[0]
    return LikelihoodFit(**arrays)
