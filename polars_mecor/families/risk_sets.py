"""Who is at risk at each event of a Cox model, and sums over them.

Rows run by stratum, from the latest time back, so a sum over a risk set is a running total: that of the rows whose time
is no earlier, less that of the rows whose entry is no earlier either. Under Efron's rule the r-th of d tied events
(from r = 0) sees that set less r / d of the tied events themselves. Under Breslow's they all see the whole set.
"""

from collections.abc import Callable

import numpy as np

from polars_mecor.numerics.arrays import Array, run_starts


class Segments:
    """The runs of equal labels in an array, such as strata, each of which gets a running total of its own.

    Subtracting from one long total would lose a segment far smaller than another.
    """

    def __init__(self, labels: Array) -> None:
        starts = run_starts(labels)
        sizes = np.diff(starts, append=len(labels))
        self._classes: list[tuple[Array, Array]] = []
        """For each class of segments, their padded places, and which of those are real. A lone segment has none."""
        if len(starts) == 1:
            return
        # Segments of like size are padded to one length, so that each such class is one call.
        size_classes = np.ceil(np.log2(np.maximum(sizes, 1)))
        for size_class in np.unique(size_classes):
            alike = size_classes == size_class
            steps = np.arange(sizes[alike].max())
            index = np.minimum(starts[alike, None] + steps, len(labels) - 1)
            self._classes.append((index, steps < sizes[alike, None]))

    def running(self, values: Array) -> Array:
        """Add to each value those before it in its segment, along the last axis."""
        if not self._classes:
            return np.cumsum(values, axis=-1)
        out = np.empty_like(values)
        for index, real in self._classes:
            out[..., index[real]] = np.cumsum(values.take(index, axis=-1), axis=-1)[..., real]
        return out


def in_two_parts(total: Callable[[Array], Array], values: Array) -> Array:
    """Apply `total`, a difference of running totals, to some values with twice the digits.

    Each value is split into a coarsely rounded part, whose totals are exact, and a small remainder.
    """
    large = 4 * abs(values).sum(axis=-1, keepdims=True)
    coarse = (values + large) - large  # Rounding drops the digits that a total so large can't keep.
    return total(coarse) + total(values - coarse)


TIED_SHARE = 2.0**-26
"""Times are tied if they differ by less than this share of the mean time, as in R."""


def ranks(times: Array) -> Array:
    """Number the distinct times in order, taking as one those that differ only by rounding."""
    order = np.argsort(times) if (times[1:] > times[:-1]).any() else slice(None, None, -1)
    ordered = times[order]
    gaps = np.diff(ordered, prepend=-np.inf)
    whole = (ordered == np.rint(ordered)).all()  # Such as timestamps, which are large and exact.
    numbers = np.empty(len(times), np.intp)
    numbers[order] = np.cumsum(gaps > (0 if whole else TIED_SHARE * abs(ordered[gaps > 0]).mean()))
    return numbers


class RiskSets:
    """The rows at risk at each event: a row is at risk after its entry, up to and including its time.

    The last axis of an array is rows or events.
    """

    def __init__(
        self, time: Array, event: Array, baseline: Array | None, *, entry: Array | None = None, ties: str = "efron"
    ) -> None:
        """Index the risk sets. `event` marks the rows that end in one, and `baseline` is each row's stratum."""
        n = len(time)
        self.strata = np.zeros(1, np.intp) if baseline is None else run_starts(baseline)
        """The row at which each stratum starts."""
        self.stratum = np.repeat(np.arange(len(self.strata)), np.diff(self.strata, append=n))
        """Each row's stratum, numbered from 0."""
        self.events = np.flatnonzero(event)
        """The rows that end in an event."""
        self._backward = Segments(self.stratum)
        """Adds up rows within strata, from the latest time back."""
        self._forward = Segments(self.stratum[self.events][::-1])
        """Adds up events within strata, from the earliest on."""

        # A *moment* is one number, which rises along the rows, that stands for the stratum and the time.
        rank = ranks(time if entry is None else np.concatenate([time, entry]))
        base = self.stratum * (int(rank.max()) + 1)
        moment = base - rank[:n]
        event_moment = moment[self.events]

        # Events are numbered from 1, from the last row up, so a row's latest event is the count of those from it on.
        events_onward = np.append(np.cumsum(event[::-1].astype(np.intp))[::-1], 0)
        events_past_stratum = events_onward[np.append(self.strata, n)[self.stratum + 1]]
        self._place_exits(moment, events_onward, events_past_stratum)
        self._by_entry: Array | None = None
        """With delayed entry, the order of the rows by stratum, from the latest entry back."""
        if entry is not None:
            # However short its follow-up, a row is at risk at its own time.
            entry_moment = np.maximum(base - rank[n:], moment + 1)
            self._place_entries(entry_moment, event_moment, events_past_stratum)
        self._place_ties(event_moment, ties)

    def _place_exits(self, moment: Array, events_onward: Array, events_past_stratum: Array) -> None:
        """Find the last row of each event's risk set, and the latest event at which each row is at risk.

        An event's number of 0 stands for none in the row's stratum.
        """
        starts = run_starts(moment)
        sizes = np.diff(starts, append=len(moment))
        self._last_at_risk = np.repeat(starts + sizes - 1, sizes)[self.events]
        latest = np.repeat(events_onward[starts], sizes)
        self._latest_event = np.where(latest > events_past_stratum, latest, 0)

    def _place_entries(self, entry_moment: Array, event_moment: Array, events_past_stratum: Array) -> None:
        """Find the rows still waiting to enter at each event, and the latest event that each row missed by waiting."""
        self._by_entry = np.argsort(entry_moment)
        ordered = entry_moment[self._by_entry]
        waiting = np.searchsorted(ordered, event_moment, side="right")
        self._last_waiting = waiting - 1
        self._any_waiting = waiting > self.strata[self.stratum[self.events]]
        missed = np.empty(len(entry_moment), np.intp)
        missed[self._by_entry] = len(event_moment) - np.searchsorted(event_moment, ordered)
        self._latest_missed = np.where(missed > events_past_stratum, missed, 0)

    def _place_ties(self, event_moment: Array, ties: str) -> None:
        """Find the runs of tied events. Under Breslow's rule no event needs to know of another, so none is tied."""
        same = (event_moment[1:] == event_moment[:-1]) & (ties == "efron")
        self.tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
        """The events that Efron's rule applies to."""
        self._ties = run_starts(event_moment[self.tied]) if len(self.tied) else self.tied
        self._counts = np.diff(self._ties, append=len(self.tied))
        self._size = np.repeat(self._counts, self._counts)
        self._fraction = (np.arange(len(self.tied)) - np.repeat(self._ties, self._counts)) / self._size
        """For the r-th of d tied events, Efron's r / d."""

    def _over_ties(self, by_tied: Array) -> Array:
        """Give each tied event the sum over its run of tied events."""
        return np.repeat(np.add.reduceat(by_tied, self._ties, axis=-1), self._counts, axis=-1)

    def averaged(self, by_event: Array, *, while_at_risk: bool = False) -> Array:
        """Replace each event's value by the mean over the events tied with it.

        `while_at_risk` weights the r-th of d by 1 − r / d, the share of each tied row that is in its risk set.
        """
        if not len(self.tied):
            return by_event
        by_tied = by_event.take(self.tied, axis=-1)
        if while_at_risk:
            by_tied = by_tied * (1 - self._fraction)
        out = by_event.copy()
        out[..., self.tied] = self._over_ties(by_tied) / self._size
        return out

    def _at_risk(self, by_row: Array) -> Array:
        """Sum over each event's risk set, before any allowance for ties."""
        total = self._backward.running(by_row).take(self._last_at_risk, axis=-1)
        if self._by_entry is not None:
            waiting = self._backward.running(by_row.take(self._by_entry, axis=-1))
            total -= waiting.take(self._last_waiting, axis=-1) * self._any_waiting
        return total

    def _followed(self, by_event: Array) -> Array:
        """Sum over the events in each row's follow-up, before any allowance for ties."""
        running = np.zeros((*by_event.shape[:-1], by_event.shape[-1] + 1))
        running[..., 1:] = self._forward.running(by_event[..., ::-1])
        total = running.take(self._latest_event, axis=-1)
        if self._by_entry is not None:
            total -= running.take(self._latest_missed, axis=-1)
        return total

    def over_risk_set(self, by_row: Array, *, uneven: bool = False) -> Array:
        """Sum, for each event, over the rows at risk: from shape (..., rows) to (..., events).

        Values that are `uneven`, over many orders of size, are summed with extra digits if there is delayed entry.
        """
        careful = uneven and self._by_entry is not None
        total = in_two_parts(self._at_risk, by_row) if careful else self._at_risk(by_row)
        if len(self.tied):
            total[..., self.tied] -= self._fraction * self._over_ties(by_row.take(self.events[self.tied], axis=-1))
        return total

    def over_follow_up(self, by_event: Array, *, uneven: bool = False) -> Array:
        """Sum, for each row, over the events at which it is at risk: from shape (..., events) to (..., rows)."""
        careful = uneven and self._by_entry is not None
        total = in_two_parts(self._followed, by_event) if careful else self._followed(by_event)
        if len(self.tied):
            total[..., self.events[self.tied]] -= self._over_ties(self._fraction * by_event.take(self.tied, axis=-1))
        return total
