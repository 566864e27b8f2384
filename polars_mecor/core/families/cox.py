"""Cox's partial likelihood, with Efron's treatment of ties.

Rows run by baseline stratum, from the latest time back, so a risk set is a running total. The r-th of d tied events
(from r = 0) sees the risk set less r / d of the tied events' own risk, and counts with their mean weight.
"""

import numpy as np

from polars_mecor.core.algebra.arrays import Array, run_starts
from polars_mecor.core.algebra.linalg import apply, combine
from polars_mecor.core.algebra.segments import Segments
from polars_mecor.core.families.dense import RowTerms
from polars_mecor.core.families.family import Family
from polars_mecor.core.families.newton import Local
from polars_mecor.core.model import Model
from polars_mecor.core.scan.held import HeldSample


class Cox:
    def __init__(self, time: Array, event: Array, baseline: Array | None) -> None:
        n = len(time)
        new_stratum = np.zeros(n, bool)
        self._strata = np.zeros(1, np.intp) if baseline is None else run_starts(baseline)
        new_stratum[self._strata] = True
        self._stratum = np.cumsum(new_stratum) - 1
        new_time = new_stratum | np.concatenate([[True], time[1:] != time[:-1]])
        times, tie = np.append(np.flatnonzero(new_time), n), np.cumsum(new_time) - 1
        self._event, self._events = event, np.flatnonzero(event)
        self._backward, self._forward = Segments(self._stratum), Segments(self._stratum[self._events][::-1])
        # Each event's last row at risk, and each row's latest event, counted from the earliest. 0 stands for none.
        self._last_at_risk = times[tie[self._events] + 1] - 1
        earlier = np.append(np.cumsum(event[::-1].astype(np.intp))[::-1], 0)
        latest, none = earlier[times[tie]], earlier[np.append(self._strata, n)[self._stratum + 1]]
        self._latest_event = np.where(latest > none, latest, 0)
        self._ties = run_starts(tie[self._events]) if len(self._events) else self._events
        self._tied = np.diff(self._ties, append=len(self._events))
        self._size = np.repeat(self._tied, self._tied)
        self._fraction = (np.arange(len(self._events)) - np.repeat(self._ties, self._tied)) / self._size
        self._any_ties = len(self._ties) < len(self._events)

    def _over_ties(self, by_event: Array) -> Array:
        if not self._any_ties:
            return by_event
        return np.repeat(np.add.reduceat(by_event, self._ties, axis=-1), self._tied, axis=-1)

    def _over_risk_set(self, by_row: Array) -> Array:
        total = self._backward.running(by_row).take(self._last_at_risk, axis=-1)
        if self._any_ties:
            total -= self._fraction * self._over_ties(by_row.take(self._events, axis=-1))
        return total

    def _over_follow_up(self, by_event: Array) -> Array:
        running = np.zeros((*by_event.shape[:-1], by_event.shape[-1] + 1))
        running[..., 1:] = self._forward.running(by_event[..., ::-1])
        total = running.take(self._latest_event, axis=-1)
        if self._any_ties:
            total[..., self._events] -= self._over_ties(self._fraction * by_event)
        return total

    def _hazard(self, x: Array, weight: Array, value: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Each row's risk; and each event's weight, step in the hazard, mean of the terms and log-likelihood."""
        predictor = combine(value, x)
        predictor -= np.maximum.reduceat(predictor, self._strata, axis=-1).take(self._stratum, axis=-1)
        risk = np.exp(predictor)
        own = weight.take(self._events, axis=-1)
        share = self._over_ties(own) / self._size
        total = np.where(share > 0, self._over_risk_set(weight * risk), 1)
        means = self._over_risk_set(x * (weight * risk)[:, None]) / total[:, None]
        return risk, share, share / total, means, own * predictor.take(self._events, axis=-1) - share * np.log(total)

    def start(self, weight: Array) -> Array:
        return np.zeros(len(weight))

    def local(self, x: Array, weight: Array, value: Array) -> Local:
        risk, share, steps, means, height = self._hazard(x, weight, value)
        expected = weight * risk * self._over_follow_up(steps)
        raw = (x * expected[:, None]) @ x.mT
        information = raw - (means * share[:, None]) @ means.mT
        # A term that is constant in every risk set leaves only rounding error, which must not pass for information.
        real = np.einsum("bii->bi", information) > 1e-11 * np.einsum("bii->bi", raw)
        information *= real[:, :, None] & real[:, None]
        return Local(height.sum(axis=-1), apply(x, weight * self._event - expected), information, expected.sum(axis=-1))

    def row_terms(self, x: Array, weight: Array, value: Array) -> RowTerms:
        risk, share, steps, means, _ = self._hazard(x, weight, value)
        expected = risk * self._over_follow_up(steps)
        sensitivity = x * expected[:, None] - risk[:, None] * self._over_follow_up(means * steps[:, None])
        # A row with share p of a risk set moves its mean by p / (1 − p) when deleted, not by p. Late sets are small, so
        # keep the term in p². Its own event goes with it, and so has neither term.
        shares = steps * np.where(share > 0, steps / share, 0)
        squared = x * self._over_follow_up(shares)[:, None] - self._over_follow_up(means * shares[:, None])
        score = -sensitivity - (weight * risk**2)[:, None] * squared
        risk, weight = risk.take(self._events, axis=-1), weight.take(self._events, axis=-1)
        first, second = (self._over_ties((1 - self._fraction) * each) / self._size for each in (steps, shares))
        own = risk * (first + weight * risk * second)
        score[..., self._events] += (1 + own[:, None]) * (
            x.take(self._events, axis=-1) - self._over_ties(means) / self._size
        )
        return RowTerms(self._event - expected, score, sensitivity, expected)


def _likelihood(model: Model, rows: HeldSample) -> Cox:
    return Cox(rows.z[model.time], rows.z[model.outcome], None if model.stratum is None else rows.z[model.stratum])


FAMILY = Family(
    name="cox", title="Cox", ratio="hazard", outcome="event", intercept=False, likelihood=_likelihood, strata=True
)
