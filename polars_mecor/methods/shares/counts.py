"""The table of counts that every estimate of shares starts from, and sums over it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from polars_mecor.numerics.arrays import Array, pieces

NO_CLASS = -1
"""Stands for the true class of rows that were not validated, and for the class of a level that names none."""
BLOCK_NUMBERS = 2**16
"""About how many numbers an array of shape (line, class) may hold. Classes are taken a few at a time to keep to it."""


@dataclass(frozen=True, kw_only=True)
class Counts:
    """The data as a frequency table. Each line of it stands for the rows that agree in the first five fields.

    A row has a sampling weight w, a chance π of being validated, and a design weight d = w / π. If no chances were
    given, π is 1, since only its ratios matter. A row that was not validated may lack π, and then adds nothing to the
    sums that use it. Arrays have the shape (line,), unless another is given.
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
    n_classes: int
    named: Array
    """The class that each level of the substitute names, or `NO_CLASS`. Shape (level,)."""

    @cached_property
    def validated(self) -> Array:
        """Marks the lines whose true class is known."""
        return np.asarray(self.truth != NO_CLASS)

    @cached_property
    def scale(self) -> Array:
        """1 / W, where W is the total weight of the line's group."""
        total = self.by_group(self.weight)
        return ratio(np.ones_like(total), total)[self.group]

    @cached_property
    def part(self) -> Array:
        """Σ w / W, which is the line's part of its group."""
        return self.weight * self.scale

    @cached_property
    def part_squares(self) -> Array:
        """Σ (w / W)²."""
        return self.weight_squares * self.scale**2

    @cached_property
    def effective_units(self) -> Array:
        """Kish's effective number of units, 1 / Σ (u / W)², where u is a cluster's or row's weight. Shape (group,)."""
        return ratio(np.ones(self.n_groups), self.unit_squares(self.part, self.part_squares))

    def by_group(self, values: Array) -> Array:
        """Add up values of shape (line, ...) in each group, to give the shape (group, ...)."""
        return add_up(values, self.group, self.n_groups)

    def mean(self, values: Array) -> Array:
        """Give Σ w v / W, for values v of shape (line, class). Shape (group, class)."""
        return self.by_group(self.part[:, None] * values)

    def by_group_and(self, classes: Array, values: Array) -> Array:
        """Add up the lines' values by group and by their `classes`, leaving out `NO_CLASS`. Shape (group, class)."""
        places = self.group.astype(np.int64) * self.n_classes + np.maximum(classes, 0)
        sums = np.bincount(places, values * (classes != NO_CLASS), self.n_groups * self.n_classes)
        return sums.reshape(self.n_groups, self.n_classes)

    def in_blocks(self, work: Callable[[Array], Sequence[Array]]) -> list[Array]:
        """Give `work` the numbers of a few classes at a time, and join its results, each of shape (group, class)."""
        classes = np.arange(self.n_classes)
        blocks = [work(classes[block]) for block in pieces(self.n_classes, BLOCK_NUMBERS // len(self.group))]
        return [np.hstack(each) for each in zip(*blocks, strict=True)]

    def cluster_squares(self, values: Array) -> Array:
        """Add up values of shape (line, ...) in each cluster, and then the squares of those totals in each group."""
        assert self.cluster is not None
        group = self._group_of_cluster
        return add_up(add_up(values, self.cluster, len(group)) ** 2, group, self.n_groups)

    @cached_property
    def _group_of_cluster(self) -> Array:
        assert self.cluster is not None
        group = np.zeros(self.cluster.max() + 1, np.intp)
        group[self.cluster] = self.group
        return group

    def unit_squares(self, values: Array, squares: Array) -> Array:
        """Add up in each group the squared totals of its independent units, which are its clusters or else its rows.

        `values` and `squares` have each line's sum of some quantity and of its square, with the shape (line, ...).
        """
        return self.by_group(squares) if self.cluster is None else self.cluster_squares(values)

    def n_clusters(self, marked: Array) -> Array:
        """Count each group's clusters that have any marked line. Without clusters the counts are NaN."""
        if self.cluster is None:
            return np.full(self.n_groups, np.nan)
        group = self._group_of_cluster
        return add_up(np.bincount(self.cluster, marked, len(group)) > 0, group, self.n_groups)


def add_up(values: Array, places: Array, size: int) -> Array:
    """Add up values along their first axis into `size` totals. `places` says which total each one goes to."""
    n = len(places)
    if size == 1:
        return values.sum(axis=0, dtype=float, keepdims=True)
    if values.size == n > 0:
        return np.bincount(places, values.ravel(), size).reshape(size, *values.shape[1:])
    adder = sparse.csc_array((np.ones(n), places, np.arange(n + 1)), shape=(size, n))
    return np.asarray(adder @ values)


def ratio(top: Array, bottom: Array, otherwise: Array | float = 0.0) -> Array:
    """Divide by what is positive, and give `otherwise` where the divisor is not."""
    positive = bottom > 0
    if positive.all():
        return top / bottom
    return np.where(positive, top / np.where(positive, bottom, 1), otherwise)


def numbered(first: Array, second: Array) -> tuple[Array, Array]:
    """Number the distinct pairs of two codes. Give each pair's number, and for each number one place that has it."""
    pairs = first.astype(np.int64) * (int(second.max(initial=0)) + 1) + second
    if pairs.max(initial=0) < 8 * len(pairs):  # A table of all the pairs is then quicker than a sort.
        numbers = (np.cumsum(np.bincount(pairs) > 0) - 1)[pairs]
    else:
        numbers = np.unique(pairs, return_inverse=True)[1]
    places = np.empty(numbers.max(initial=-1) + 1, np.intp)
    places[numbers] = np.arange(len(pairs))
    return numbers, places
