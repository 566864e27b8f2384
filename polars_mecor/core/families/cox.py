"""Cox's partial likelihood, with delayed entry, and Efron's or Breslow's treatment of ties.

Each event adds its weight × (its linear predictor − the log of the weighted risk in its risk set). Under Efron's rule,
tied events share their weights equally in the second part.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import apply, combine
from polars_mecor.core.families.family import Family
from polars_mecor.core.families.likelihood import Likelihood, RowTerms, informative
from polars_mecor.core.families.risk_sets import RiskSets
from polars_mecor.core.model import Model
from polars_mecor.core.optimise.optimum import Quadratic
from polars_mecor.core.scan.held import HeldSample
from polars_mecor.rules import zero_or_one

UNEVEN = 1e-6
"""Risks that differ by more than this factor would lose digits when the rows yet to enter are subtracted."""


class _Hazard(NamedTuple):
    risk: Array
    """By row. The others are by event."""
    share: Array
    steps: Array
    means: Array
    log_likelihood: Array
    over_follow_up: Callable[[Array], Array]


class PartialLikelihood(Likelihood):
    """Rows must run by stratum, from the latest time back. An event may be a probability, and counts as so much."""

    def __init__(
        self, time: Array, event: Array, baseline: Array | None, *, entry: Array | None = None, ties: str = "efron"
    ) -> None:
        self._event, self.sets = event, RiskSets(time, event > 0, baseline, entry=entry, ties=ties)
        self._whole_strata = False

    @classmethod
    def of(cls, model: Model, rows: HeldSample) -> "PartialLikelihood":
        baseline, entry = (None if j is None else rows.z[j] for j in (model.stratum, model.start))
        cox = cls(rows.z[model.time], rows.z[model.outcome], baseline, entry=entry, ties=model.ties)
        if baseline is not None and (changes := rows.cluster[1:] != rows.cluster[:-1]).any():
            cox._whole_strata = not (changes & (baseline[1:] == baseline[:-1])).any()
        return cox

    def _hazard(self, x: Array, weight: Array, value: Array) -> _Hazard:
        """Each row's risk; and each event's weight, step in the hazard, mean of the terms and log-likelihood."""
        sets, predictor = self.sets, combine(value, x)
        predictor -= np.maximum.reduceat(predictor, sets.strata, axis=-1).take(sets.stratum, axis=-1)
        risk = np.exp(predictor)
        uneven = bool((risk < UNEVEN).any())
        own, weighted = weight.take(sets.events, axis=-1) * self._event[sets.events], weight * risk
        share = sets.averaged(own)
        total = np.where(share > 0, sets.over_risk_set(weighted, uneven=uneven), 1)
        return _Hazard(
            risk=risk,
            share=share,
            steps=share / total,
            means=sets.over_risk_set(x * weighted[:, None], uneven=uneven) / total[:, None],
            log_likelihood=own * predictor.take(sets.events, axis=-1) - share * np.log(total),
            over_follow_up=partial(sets.over_follow_up, uneven=uneven),
        )

    def quadratic(self, x: Array, weight: Array, value: Array) -> Quadratic:
        risk, share, steps, means, log_likelihood, over_follow_up = self._hazard(x, weight, value)
        expected = weight * risk * over_follow_up(steps)
        raw = (x * expected[:, None]) @ x.mT
        information = informative(raw - (means * share[:, None]) @ means.mT, np.einsum("bii->bi", raw))
        return Quadratic(
            log_likelihood.sum(axis=-1), apply(x, weight * self._event - expected), information, expected.sum(axis=-1)
        )

    def row_terms(self, x: Array, weight: Array, value: Array) -> RowTerms:
        sets = self.sets
        risk, share, steps, means, _, over_follow_up = self._hazard(x, weight, value)
        expected = risk * over_follow_up(steps)
        sensitivity = x * expected[:, None] - risk[:, None] * over_follow_up(means * steps[:, None])
        # A row with share p of a risk set moves its mean by p / (1 − p) when deleted, not by p. Late sets are small, so
        # keep the term in p². Its own event goes with it, and so has neither term.
        shares = steps * np.where(share > 0, steps / share, 0)
        squared = x * over_follow_up(shares)[:, None] - over_follow_up(means * shares[:, None])
        score = -sensitivity - (weight * risk**2)[:, None] * squared
        risk, weight = risk.take(sets.events, axis=-1), weight.take(sets.events, axis=-1)
        first, second = (sets.averaged(each, while_at_risk=True) for each in (steps, shares))
        own = risk * (first + weight * risk * second)
        surprise = (x.take(sets.events, axis=-1) - sets.averaged(means)) * self._event[sets.events]
        score[..., sets.events] += (1 + own[:, None]) * surprise

        def score_residual() -> Array:
            plain = -sensitivity
            plain[..., sets.events] += surprise
            return plain

        return RowTerms(self._event - expected, score, sensitivity, expected, score_residual, self._whole_strata)


class Cox(Family):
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
        return 0.7 * mean * unexplained * (1 + unexplained)

    def curve_sensitivity(self, r_squared: Array, mean: Array) -> Array:
        return (1 + r_squared) / 2 - mean


FAMILY = Cox()
