"""Who is at risk at each event, and the sums over them.

Rows run by stratum, from the latest time back, so a risk set is a running total: the rows whose time is no earlier,
less those whose entry is no earlier either. Under Efron's rule the r-th of d tied events (from r = 0) sees that set
less r / d of the tied events themselves. Under Breslow's they all see the whole set.
"""

import numpy as np

from polars_mecor.core.algebra.arrays import Array, run_starts
from polars_mecor.core.algebra.segments import Segments, in_two_parts

ROUNDING = 2.0**-26
"""Times are tied if they differ by less than this share of the mean time, as in R."""


def ranks(times: Array) -> Array:
    """Number the distinct times in order, taking as one those that differ only by rounding."""
    order = np.argsort(times) if (times[1:] > times[:-1]).any() else slice(None, None, -1)
    ordered = times[order]
    gaps = np.diff(ordered, prepend=-np.inf)
    whole = (ordered == np.rint(ordered)).all()  # Such as timestamps, which are large and exact.
    numbers = np.empty(len(times), np.intp)
    numbers[order] = np.cumsum(gaps > (0 if whole else ROUNDING * abs(ordered[gaps > 0]).mean()))
    return numbers


class RiskSets:
    """A row is at risk after its entry, up to and including its time. The last axis of an array is rows or events."""

    def __init__(
        self, time: Array, event: Array, baseline: Array | None, *, entry: Array | None = None, ties: str = "efron"
    ) -> None:
        n = len(time)
        self.strata = np.zeros(1, np.intp) if baseline is None else run_starts(baseline)
        """Where each stratum starts."""
        self.stratum = np.repeat(np.arange(len(self.strata)), np.diff(self.strata, append=n))
        self.events = np.flatnonzero(event)
        rank = ranks(time if entry is None else np.concatenate([time, entry]))
        # One number, which rises along the rows, stands for the stratum and the time.
        base = self.stratum * (int(rank.max()) + 1)
        moment = base - rank[:n]
        starts = run_starts(moment)
        sizes = np.diff(starts, append=n)
        self._backward, self._forward = Segments(self.stratum), Segments(self.stratum[self.events][::-1])
        self._last_at_risk = np.repeat(starts + sizes - 1, sizes)[self.events]
        onward = np.append(np.cumsum(event[::-1].astype(np.intp))[::-1], 0)
        none = onward[np.append(self.strata, n)[self.stratum + 1]]
        # Each row's latest event, counted from the earliest. 0 stands for none in its stratum.
        latest = np.repeat(onward[starts], sizes)
        self._latest_event = np.where(latest > none, latest, 0)
        self._by_entry: Array | None = None
        if entry is not None:
            # However short its follow-up, a row is at risk at its own time.
            self._place_entries(np.maximum(base - rank[n:], moment + 1), moment[self.events], none)
        self._place_ties(moment[self.events], ties)

    def _place_entries(self, entered: Array, happened: Array, none: Array) -> None:
        self._by_entry = np.argsort(entered)
        ordered = entered[self._by_entry]
        waiting = np.searchsorted(ordered, happened, side="right")
        self._last_waiting, self._any_waiting = waiting - 1, waiting > self.strata[self.stratum[self.events]]
        missed = np.empty(len(entered), np.intp)
        missed[self._by_entry] = len(happened) - np.searchsorted(happened, ordered)
        self._latest_missed = np.where(missed > none, missed, 0)

    def _place_ties(self, happened: Array, ties: str) -> None:
        """Under Breslow's rule no event needs to know of another."""
        same = (happened[1:] == happened[:-1]) & (ties == "efron")
        self.tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
        """The events that Efron's rule applies to."""
        self._ties = run_starts(happened[self.tied]) if len(self.tied) else self.tied
        self._counts = np.diff(self._ties, append=len(self.tied))
        self._size = np.repeat(self._counts, self._counts)
        self._fraction = (np.arange(len(self.tied)) - np.repeat(self._ties, self._counts)) / self._size

    def _over_ties(self, by_tied: Array) -> Array:
        return np.repeat(np.add.reduceat(by_tied, self._ties, axis=-1), self._counts, axis=-1)

    def averaged(self, by_event: Array, *, while_at_risk: bool = False) -> Array:
        """The mean over the events tied with each. `while_at_risk` weights them by the share of it that they see."""
        if not len(self.tied):
            return by_event
        out, own = by_event.copy(), by_event.take(self.tied, axis=-1)
        out[..., self.tied] = self._over_ties(own * (1 - self._fraction) if while_at_risk else own) / self._size
        return out

    def _at_risk(self, by_row: Array) -> Array:
        total = self._backward.running(by_row).take(self._last_at_risk, axis=-1)
        if self._by_entry is not None:
            waiting = self._backward.running(by_row.take(self._by_entry, axis=-1))
            total -= waiting.take(self._last_waiting, axis=-1) * self._any_waiting
        return total

    def _followed(self, by_event: Array) -> Array:
        running = np.zeros((*by_event.shape[:-1], by_event.shape[-1] + 1))
        running[..., 1:] = self._forward.running(by_event[..., ::-1])
        total = running.take(self._latest_event, axis=-1)
        if self._by_entry is not None:
            total -= running.take(self._latest_missed, axis=-1)
        return total

    def over_risk_set(self, by_row: Array, *, uneven: bool = False) -> Array:
        """For each event, the sum over the rows at risk. Say if the values are `uneven`, over many orders of size."""
        careful = uneven and self._by_entry is not None
        total = in_two_parts(self._at_risk, by_row) if careful else self._at_risk(by_row)
        if len(self.tied):
            total[..., self.tied] -= self._fraction * self._over_ties(by_row.take(self.events[self.tied], axis=-1))
        return total

    def over_follow_up(self, by_event: Array, *, uneven: bool = False) -> Array:
        """For each row, the sum over the events at which it is at risk: the transpose of `over_risk_set`."""
        careful = uneven and self._by_entry is not None
        total = in_two_parts(self._followed, by_event) if careful else self._followed(by_event)
        if len(self.tied):
            total[..., self.events[self.tied]] -= self._over_ties(self._fraction * by_event.take(self.tied, axis=-1))
        return total
