"""Cox's partial likelihood, with delayed entry, and Efron's or Breslow's treatment of ties.

    ℓ(β) = Σₑ dₑ (β′xₑ − log Sₑ),    Sₑ = Σᵢ wᵢ exp(β′xᵢ)

The first sum is over the events e, with weights dₑ. The second is over the rows i at risk at that event, with terms xᵢ
and weights wᵢ. Under Efron's rule, tied events share their weights equally in dₑ log Sₑ, and `risk_sets.py` says how
their Sₑ differ.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from polars_mecor.families.family import Family
from polars_mecor.families.likelihood import Likelihood, RowTerms, informative
from polars_mecor.families.risk_sets import RiskSets
from polars_mecor.numerics.arrays import CACHED_NUMBERS, Array, pieces
from polars_mecor.numerics.linalg import apply, combine, gram
from polars_mecor.numerics.newton import Quadratic
from polars_mecor.numerics.workspace import scratch
from polars_mecor.rows.held import HeldSample
from polars_mecor.rows.model import Model
from polars_mecor.rows.rules import zero_or_one

UNEVEN_RISK = 1e-6
"""Risks that differ by more than this factor would lose digits when the rows yet to enter are subtracted."""


class _Hazard(NamedTuple):
    """The parts of the partial likelihood at some coefficients. The last axis is the events, except in `risk`."""

    risk: Array
    """Each row's exp(linear predictor), relative to the largest in its stratum."""
    event_weight: Array
    """Each event's weight, averaged over those tied with it."""
    steps: Array
    """The steps dₑ / Sₑ in the cumulative baseline hazard, with shape (batch, events)."""
    means: Array
    """x̄ₑ, the terms' means over each risk set, weighted by w exp(β′x). The shape is (batch, terms, events)."""
    log_likelihood: Array
    over_follow_up: Callable[[Array], Array]
    """Sums a value of each event over those at which each row is at risk."""


class PartialLikelihood(Likelihood):
    """The partial likelihood of rows that run by stratum, from the latest time back.

    An event may be a probability, and counts as so much.
    """

    def __init__(
        self, time: Array, event: Array, baseline: Array | None, *, entry: Array | None = None, ties: str = "efron"
    ) -> None:
        """Find the risk sets. `baseline` is each row's stratum, and `entry` the time at which its follow-up starts."""
        self._event = event
        self.sets = RiskSets(time, event > 0, baseline, entry=entry, ties=ties)
        self._whole_strata = False

    @classmethod
    def of(cls, model: Model, rows: HeldSample) -> "PartialLikelihood":
        """Set up the likelihood of one group's rows, and record whether its clusters hold whole strata."""
        baseline, entry = (None if j is None else rows.z[j] for j in (model.stratum, model.start))
        cox = cls(rows.z[model.time], rows.z[model.outcome], baseline, entry=entry, ties=model.ties)
        if baseline is not None and (new_cluster := rows.cluster[1:] != rows.cluster[:-1]).any():
            same_stratum = baseline[1:] == baseline[:-1]
            cox._whole_strata = not (new_cluster & same_stratum).any()
        return cox

    def _hazard(self, x: Array, weight: Array, value: Array) -> _Hazard:
        """Sum over the risk sets, at the coefficients `value`."""
        sets = self.sets
        predictor = combine(value, x)
        # A constant within a stratum cancels, so take off the largest value, and exp can't overflow.
        largest = np.maximum.reduceat(predictor, sets.strata, axis=-1)
        predictor -= largest if len(sets.strata) == 1 else largest.take(sets.stratum, axis=-1)
        event_predictor = predictor.take(sets.events, axis=-1)
        risk = np.exp(predictor, out=predictor)
        weighted_risk = weight * risk
        uneven = bool((risk < UNEVEN_RISK).any())
        event_weight = weight.take(sets.events, axis=-1) * self._event[sets.events]
        shared_weight = sets.averaged(event_weight)
        total_risk = np.where(shared_weight > 0, sets.over_risk_set(weighted_risk, uneven=uneven), 1)
        means = scratch(len(weighted_risk), x.shape[1], len(sets.events))
        for terms in pieces(x.shape[1], CACHED_NUMBERS // weighted_risk.size):
            weighted = x[:, terms] * weighted_risk[:, None]
            np.divide(sets.over_risk_set(weighted, uneven=uneven), total_risk[:, None], out=means[:, terms])
        return _Hazard(
            risk=risk,
            event_weight=shared_weight,
            steps=shared_weight / total_risk,
            means=means,
            log_likelihood=event_weight * event_predictor - shared_weight * np.log(total_risk),
            over_follow_up=partial(sets.over_follow_up, uneven=uneven),
        )

    def quadratic(self, x: Array, weight: Array, value: Array) -> Quadratic:
        """Give ℓ, with its gradient and information.

            gradient = Σᵢ xᵢ (wᵢ δᵢ − Eᵢ),    information = Σᵢ Eᵢ xᵢ xᵢ′ − Σₑ dₑ x̄ₑ x̄ₑ′

        Here δᵢ is 1 for an event, and x̄ₑ is the mean of the terms over a risk set, weighted by risk. A row's expected
        number of events is Eᵢ = wᵢ exp(β′xᵢ) Σₑ dₑ / Sₑ, over the events at which it is at risk.
        """
        risk, event_weight, steps, means, log_likelihood, over_follow_up = self._hazard(x, weight, value)
        expected = weight * risk * over_follow_up(steps)  # Each row's expected number of events.
        gradient = apply(x, weight * self._event - expected)
        uncentred = gram(x, expected)
        information = uncentred - gram(means, event_weight)
        information = informative(information, np.einsum("bii->bi", uncentred))
        return Quadratic(log_likelihood.sum(axis=-1), gradient, information, expected.sum(axis=-1))

    def row_terms(self, x: Array, weight: Array, value: Array) -> RowTerms:
        """Give the martingale residuals, and each row's effect through its own event and through its risk sets.

            residual = δᵢ − Σₑ rᵢ dₑ / Sₑ,    sensitivity = Σₑ (xᵢ − x̄ₑ) rᵢ dₑ / Sₑ
            score residual = δᵢ (xᵢ − x̄ᵢ) − sensitivity

        The sums are over the events at which row i is at risk, rᵢ = exp(β′xᵢ), and x̄ᵢ is x̄ₑ at the row's own event.
        `score` adds to the score residual the second-order effect of deleting the row.
        """
        sets, events = self.sets, self.sets.events
        risk, event_weight, steps, means, _, over_follow_up = self._hazard(x, weight, value)
        hazard = over_follow_up(steps)

        def gaps(steps: Array, total: Array, factor: Array) -> Array:
            """Give each row's `factor` times its Σₑ (xᵢ − x̄ₑ) sₑ, for `steps` sₑ that add up to its `total`."""
            found = scratch(len(total), *x.shape[1:])
            for terms in pieces(x.shape[1], CACHED_NUMBERS // total.size):
                part = np.multiply(x[:, terms], total[:, None], out=found[:, terms])
                part -= over_follow_up(means[:, terms] * steps[:, None])
                part *= factor[:, None]
            return found

        def with_events(others: Array, factor: Array) -> Array:
            """Give δᵢ (xᵢ − x̄ᵢ) times its event's `factor`, plus `others`, which is overwritten."""
            for terms in pieces(x.shape[1], CACHED_NUMBERS // hazard.size):
                schoenfeld = x[:, terms].take(events, axis=-1) - sets.averaged(means[:, terms])
                others[:, terms, events] += schoenfeld * factor[..., None, :]
            return others

        # A row with share p of a risk set moves its mean by p / (1 − p) when deleted, not by p. Late sets are small, so
        # keep the term in p², whose steps are divided by the set's total risk once more.
        second_steps = steps * np.where(event_weight > 0, steps / event_weight, 0)
        second_hazard, squared_risk = over_follow_up(second_steps), weight * risk**2
        sensitivity = gaps(steps, hazard, risk)

        def on_deletion() -> Array:
            # A row's own event is deleted with it, and so has neither term. What was taken off for it is put back.
            event_risk = risk.take(events, axis=-1)
            first, second = (sets.averaged(each, while_at_risk=True) for each in (steps, second_steps))
            at_own_event = event_risk * (first + weight.take(events, axis=-1) * event_risk * second)
            in_risk_sets = gaps(second_steps, second_hazard, -squared_risk)
            in_risk_sets -= sensitivity
            return with_events(in_risk_sets, self._event[events] * (1 + at_own_event))

        return RowTerms(
            self._event - risk * hazard,
            on_deletion,
            sensitivity,
            risk * hazard,
            lambda: with_events(np.negative(sensitivity, out=scratch(*sensitivity.shape)), self._event[events]),
            self._whole_strata,
            squared_risk * second_hazard,
        )


class Cox(Family):
    """The proportional hazards model, whose baseline hazard takes the place of an intercept."""

    name = "cox"
    title = "Cox"
    ratio = "hazard"
    outcome_rule = zero_or_one(
        "Survival's event must be 1, or 0 for censoring, or a Boolean. Recode it, as in pl.col(...) == 2."
    )
    binary = True
    survival = True
    intercept = False
    takes_strata = True

    def likelihood(self, model: Model, rows: HeldSample) -> Likelihood:
        return PartialLikelihood.of(model, rows)

    def count_events(self, total: Array, size: Array) -> dict[str, Array]:
        return {"events": total}

    def large_effect_bias(self, unexplained: Array, mean: Array) -> Array:
        """Give 0.7 p u (1 + u), where u is `unexplained` and p is the share of rows with an event."""
        return 0.7 * mean * unexplained * (1 + unexplained)

    def variance_effect(self, mean: Array) -> Array:
        """Give 1 − p, where p is the share of rows with an event."""
        return 1 - mean


FAMILY = Cox()
