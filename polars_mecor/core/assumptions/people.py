"""Find rows of start and stop times that belong to one person, and were not given as a cluster."""

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.assumptions.check import Subject
from polars_mecor.core.model import Model
from polars_mecor.core.scan.held import HeldSample
from polars_mecor.errors import AssumptionWarning

MOST_ROWS = 20_000
"""About how many rows are examined."""
MANY = 0.1
"""The share of rows that must continue another row for there to be a warning."""


def warn_of_split_people(subject: Subject) -> None:
    """Warn if a person seems to have several rows, and there are no clusters to say so."""
    inputs = subject.inputs
    if inputs.fitter.rows is not None and subject.job.samples[0].cluster_group is None:
        inputs.problems.warn(
            AssumptionWarning,
            _split(inputs.model, inputs.fitter.rows),
            "Many rows start where another with the same substitute stops{groups}, so a person seems to have several "
            "rows. They share one measurement, and the standard errors are too small unless cluster= names the person.",
        )


def _split(model: Model, rows: HeldSample) -> Array:
    """Mark the groups in which many rows start where another, with the same substitute, stops."""
    if model.start is None or model.time is None or not len(rows) or model.error_in_outcome:
        return np.zeros(rows.n_groups, bool)
    substitute = rows.z[model.studies[-1].entry]
    # The rows with the lowest substitutes are examined, since that choice keeps each person's rows together.
    cutoff = np.quantile(substitute[:: len(rows) // MOST_ROWS + 1], min(MOST_ROWS / len(rows), 1))
    examined = np.flatnonzero(substitute <= cutoff)
    start, stop = rows.z[model.start, examined], rows.z[model.time, examined]
    value, group = substitute[examined], rows.group[examined]
    order = np.lexsort([start, value, group])
    later, earlier = order[1:], order[:-1]
    joined = (start[later] == stop[earlier]) & (value[later] == value[earlier]) & (group[later] == group[earlier])
    return np.bincount(group[later], joined, rows.n_groups) > MANY * np.bincount(group, minlength=rows.n_groups)
