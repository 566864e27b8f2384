"""The table of counts that every estimate of shares starts from, and the estimates that come of it."""

from dataclasses import dataclass, fields

import numpy as np
from scipy import sparse

from polars_mecor.numerics.arrays import Array

NO_CLASS = -1
"""Stands for the true class of rows that were not validated, and for the class of a level that names none."""


@dataclass(frozen=True, kw_only=True)
class Counts:
    """The data as a table with a *line* for each set of rows that are alike. Each array has a value for each line.

    A row has a sampling weight w, a chance π of being validated, and a design weight d = w / π. If no chances were
    given, π is 1, since only its ratios matter. A row that was not validated may lack π, and then adds nothing to the
    sums that use it.
    """

    group: Array
    """The number of the group of `by=`."""
    cell: Array
    """The number of the cell of `within=`."""
    cluster: Array | None
    """The number of the cluster, which is never shared between groups. It is None if rows are independent."""
    level: Array
    """The number of the substitute's level."""
    truth: Array
    """The number of the true class, or `NO_CLASS`."""
    rows: Array
    """How many rows the line stands for."""
    weight: Array
    """Σ w."""
    weight_squares: Array
    """Σ w²."""
    design: Array
    """Σ d."""
    design_squares: Array
    """Σ d²."""
    products: Array
    """Σ w d."""
    chances: Array
    """Σ π."""
    n_groups: int
    names_class: Array
    """Marks, by (level, class), the class that each level of the substitute names, if it names any."""

    @property
    def validated(self) -> Array:
        """Marks the lines whose true class is known."""
        return np.asarray(self.truth != NO_CLASS)

    def by_group(self, values: Array) -> Array:
        """Add up, in each group, values that have the lines as their first axis."""
        return add_up(values, self.group, self.n_groups)

    def n_clusters(self, marked: Array) -> Array:
        """Count each group's clusters that have any marked line. Without clusters the counts are NaN."""
        if self.cluster is None:
            return np.full(self.n_groups, np.nan)
        first = np.unique(self.cluster[marked], return_index=True)[1]
        return np.bincount(self.group[marked][first], minlength=self.n_groups).astype(float)


@dataclass(frozen=True)
class Shares:
    """Estimated shares with their standard errors and limits, each by (group, class)."""

    estimate: Array
    std_error: Array
    conf_low: Array
    conf_high: Array

    def blank(self, groups: Array) -> "Shares":
        """Put NaN in place of all the figures of the marked groups."""
        return Shares(*(np.where(groups[:, None], np.nan, getattr(self, each.name)) for each in fields(self)))


def add_up(values: Array, places: Array, size: int) -> Array:
    """Add up values along their first axis into `size` totals. `places` says which total each one goes to."""
    n = len(places)
    adder = sparse.csc_array((np.ones(n), places, np.arange(n + 1)), shape=(size, n))
    return np.asarray(adder @ values)


def ratio(top: Array, bottom: Array, otherwise: Array | float = 0.0) -> Array:
    """Divide by what is positive, and give `otherwise` where the divisor is not."""
    positive = bottom > 0
    return np.where(positive, top / np.where(positive, bottom, 1), otherwise)


def numbered(first: Array, second: Array) -> tuple[Array, Array]:
    """Number the distinct pairs of two codes. Give each pair's number, and for each number one place that has it."""
    pairs = first.astype(np.int64) * (int(second.max(initial=0)) + 1) + second
    _, places, numbers = np.unique(pairs, return_index=True, return_inverse=True)
    return numbers, places
