"""Warn of two faults that a Cox model's times of entry give away.

People may have several rows and no `cluster=`. Or the cases of a case-cohort study may be calibrated on a time of entry
that their event set.
"""

import numpy as np

from polars_mecor.checks.check import Subject
from polars_mecor.errors import AssumptionWarning
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import diagonal
from polars_mecor.rows.held import HeldSample
from polars_mecor.rows.model import Model

MOST_SEARCHED_ROWS = 20_000
"""About how many rows are searched for one that continues another."""
WARNED_SHARE = 0.1
"""The share of the rows, or of the events, that must show a pattern for there to be a warning."""
INSTANT_SHARE = 0.01
"""Follow-up of less than this share of the median among the rows without an event is no more than an instant."""
ENTRY_R_SQUARED = 0.9
"""An auxiliary variable stands for the time of entry if their squared correlation is above this."""


def warn_of_follow_up(subject: Subject) -> None:
    """Warn of people with several rows and no cluster, and of a calibration on a time of entry that the event set."""
    inputs, rows = subject.inputs, subject.inputs.fitter.rows
    if inputs.model.start is None or rows is None or not len(rows):
        return
    if subject.job.samples[0].cluster_group is None and not inputs.model.error_in_outcome:
        inputs.problems.warn(
            AssumptionWarning,
            _split(inputs.model, rows),
            "Many rows start where another with the same substitute stops{groups}, so a person seems to have several "
            "rows. They share one measurement, and the standard errors are too small unless cluster= names the person.",
        )
    if inputs.model.auxiliary:
        inputs.problems.warn(
            AssumptionWarning,
            _calibrated_on_entry(subject) & _enter_at_their_event(inputs.model, rows),
            "auxiliary= holds the time of entry, and many rows enter just before their event{groups}, as the cases of "
            "a case-cohort study do. Their entry then gives their outcome away, which can multiply the coefficient. "
            "Leave it out of auxiliary=: regcal with no method= calibrates within risk sets without it.",
        )


def _split(model: Model, rows: HeldSample) -> Array:
    """Mark the groups in which many rows start where another, with the same substitute, stops.

    Rounded times and values match by chance too. They do so as often with the next value of the substitute, up or
    down, so only the matches beyond those count.
    """
    substitute = rows.z[model.studies[-1].entry]
    # The rows with the lowest substitutes are searched, since that choice keeps each person's rows together.
    cutoff = np.quantile(substitute[:: len(rows) // MOST_SEARCHED_ROWS + 1], min(MOST_SEARCHED_ROWS / len(rows), 1))
    searched = np.flatnonzero(substitute <= cutoff)
    group = rows.group[searched]
    # Complex numbers sort by their real part and then their imaginary one, so they serve as keys of two columns.
    value = np.unique(group + 1j * substitute[searched], return_inverse=True)[1]
    starts, stops = rows.z[model.start, searched], np.unique(value + 1j * rows.z[model.time, searched])

    def matches(offset: int) -> Array:
        keys = value + offset + 1j * starts
        return np.bincount(group, stops.take(stops.searchsorted(keys), mode="clip") == keys, rows.n_groups)

    same, by_chance = matches(0), np.maximum(matches(-1), matches(1))
    least = np.maximum(WARNED_SHARE * np.bincount(group, minlength=rows.n_groups), 3 * np.sqrt(by_chance))
    return same - by_chance > least


def _calibrated_on_entry(subject: Subject) -> Array:
    """Mark the groups in which some auxiliary variable is the time of entry, or nearly."""
    inputs = subject.inputs
    assert inputs.model.start is not None
    covariance = inputs.totals.pooled().covariance([inputs.model.start, *inputs.totals.layout.auxiliary])
    variances = diagonal(covariance)
    return np.asarray((covariance[:, 0, 1:] ** 2 > ENTRY_R_SQUARED * variances[:, :1] * variances[:, 1:]).any(axis=1))


def _enter_at_their_event(model: Model, rows: HeldSample) -> Array:
    """Mark the groups in which many of the rows with an event are followed for only an instant."""
    follow_up, event = rows.z[model.time] - rows.z[model.start], rows.z[model.outcome] > 0
    if event.all():
        return np.zeros(rows.n_groups, bool)
    instant = event & (follow_up < INSTANT_SHARE * np.median(follow_up[~event]))
    n_instant, n_events = (np.bincount(rows.group, each, rows.n_groups) for each in (instant, event))
    return n_instant > WARNED_SHARE * n_events
