"""A sample with its validation subset in memory, split into groups."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.estimators.method import Job
from polars_mecor.core.estimators.raking.group import Group
from polars_mecor.core.estimators.raking.scores import NaiveScores
from polars_mecor.core.estimators.raking.truth import TrueModel, true_order
from polars_mecor.core.estimators.raking.weights import Cells, Margins
from polars_mecor.core.model import ErrorProne, Model, Pattern, Selection
from polars_mecor.core.stages.inputs import Inputs
from polars_mecor.errors import MecorError


def selection_of(model: Model) -> Selection | None:
    """How the one subset that all studies share was drawn."""
    given = list(dict.fromkeys(each.measures.selection for each in model.studies if each.measures))
    if len(given) > 1:
        raise MecorError(
            f"The studies share one validation subset, and say differently how it was drawn: "
            f"{' and '.join(each.label for each in given if each)}. Give them all the same."
        )
    return given[0]


class Labels(NamedTuple):
    """A category's level in each validated row, by number."""

    levels: tuple[str, ...]
    true: Array
    measured: Array
    rounded: bool
    """Whether the substitute is a probability, which was cut at one half."""


class TwoPhase:
    """All rows, known by their moments, and the validated ones themselves."""

    def __init__(self, inputs: Inputs, naive: Inputs, job: Job, patterns: list[Pattern]) -> None:
        """`naive` holds the inputs of the naive fit, and `patterns` are those of the validated rows."""
        self.inputs, self.naive, self.job, self.sample = inputs, naive, job, job.samples[0]
        self.scores = NaiveScores(naive)
        self.patterns, self.selection = set(patterns), selection_of(inputs.model)
        self.slot = self.selection.slot if self.selection else None
        self.n_cells = len(self.selection.cells) if self.selection and self.slot is not None else 1
        found = self.scores.gather(patterns, canonical="bootstrap" in job.options.inference)
        order = true_order(inputs.model, found.rows)
        self.rows, self._moments = found.rows.take(order), found.moments
        self._scores, self._slopes = found.scores.take(order, axis=1), found.information_roots.take(order, axis=1)
        self.n_rows = inputs.totals.pooled().rows

    def cell(self, pattern: Pattern) -> int:
        return 0 if self.slot is None else pattern[self.slot]

    def labels(self, study: ErrorProne) -> Labels | None:
        """None unless it is a category, or a number whose true values are 0 and 1."""
        assert study.measures is not None
        rows, origin = self.rows, self.inputs.totals.origin
        measured, true = (rows.z[j] + origin[rows.group, j] for j in (study.entry, study.measures.first))
        if not (study.levels or ((abs(measured - 0.5) <= 0.5 + 1e-12).all() and np.isin(true.round(12), [0, 1]).all())):
            return None
        cut = np.floor(measured + 0.5).astype(np.intp)
        rounded = bool((abs(cut - measured) > 1e-12).any())
        return Labels(study.levels or ("0", "1"), true.round().astype(np.intp), cut, rounded)

    def group(self, number: int) -> Group:
        model, span = self.inputs.model, self.rows.span(number)
        rows = self.rows.take(span)
        cells, cell = np.unique(
            np.array([self.cell(each) for each in rows.patterns])[rows.pattern], return_inverse=True
        )
        sizes, scores = np.zeros(self.n_cells), np.zeros(model.n_terms)
        for pattern, moments in self._moments.items():
            sizes[self.cell(pattern)] += moments[number, 0, 0]
            scores += moments[number, 0, 1:]
        root = self.selection.root if self.selection else None
        start, within = rows.weight * (1 if root is None else rows.z[root] ** 2), Cells(cell)
        start = start * within.spread(sizes[cells] / within.sums(start))
        return Group(
            rows=rows,
            cells=cells,
            margins=Margins(within, self._scores[:, span], start),
            slopes=self._slopes[:, span],
            inverse=self.scores.inverse[number],
            totals=np.concatenate([sizes[cells], scores]),
            model=TrueModel(
                model, self.inputs.family, rows, self.inputs.totals.origin[number], self.inputs.unfitted[number]
            ),
        )

    def spreads(self, number: int, group: Group) -> Iterator[tuple[list[int], bool, Array]]:
        """For each of a group's patterns: its places among the margins, whether it is validated, and Σ w² a a′."""
        n_cells, size = len(group.cells), len(group.totals)
        for pattern, moments in self._moments.items():
            if moments[number, 0, 0] > 0:
                places = [int(group.cells.searchsorted(self.cell(pattern))), *range(n_cells, size)]
                yield places, pattern in self.patterns, moments[number, 1:]

    def columns(self, group: Group) -> Array:
        """A group's margins, among those of all cells."""
        return np.concatenate([group.cells, self.n_cells + np.arange(self.inputs.model.n_terms)])
