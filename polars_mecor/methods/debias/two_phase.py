"""The data of a two-phase study: sums over all rows (phase one), and the validated rows themselves (phase two)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from polars_mecor.contract import Job
from polars_mecor.errors import MecorError
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.methods.debias import rare_levels
from polars_mecor.methods.debias.naive_scores import NaiveScores
from polars_mecor.methods.debias.raked_fit import Group
from polars_mecor.methods.debias.true_model import TrueModel, true_entries, true_order
from polars_mecor.methods.debias.weights import Cells, Margins
from polars_mecor.numerics.arrays import Array, taken
from polars_mecor.rows.held import HeldSample
from polars_mecor.rows.model import ErrorProne, Pattern
from polars_mecor.rows.subset import SubsetDesign

ORIGIN_TOLERANCE = 1e-12
"""The most by which measuring a value from its origin, and adding that back, may have changed it."""


def shared_design(inputs: Inputs) -> SubsetDesign:
    """Give the way in which the studies' shared subset was drawn. They must agree on that."""
    given = list(dict.fromkeys(each.measures.selection for each in inputs.model.studies if each.measures))
    if len(given) > 1:
        raise MecorError(
            f"The studies share one validation subset, and say differently how it was drawn: "
            f"{' and '.join(each.label for each in given if each)}. Give them all the same."
        )
    return inputs.design(inputs.model.studies[0])


class Labels(NamedTuple):
    """A category's level in each validated row, by number."""

    levels: tuple[str, ...]
    true: Array
    measured: Array
    rounded: bool
    """Whether the substitute is a probability, which was cut at one half."""


class TwoPhase:
    """The sums and cross-products of all rows' naive scores, and the validated rows in memory, for all groups."""

    def __init__(self, inputs: Inputs, naive: Inputs, job: Job, patterns: list[Pattern]) -> None:
        """Read the data once, to copy the validated rows and to sum all rows' scores.

        `naive` holds the inputs of the naive fit. `patterns` are the patterns of missing values that validated rows
        have.
        """
        self.inputs, self.naive, self.job = inputs, naive, job
        self.sample = job.samples[0]
        self.scores = NaiveScores(naive)
        self.patterns = set(patterns)
        self.design = shared_design(inputs)
        gathered = self.scores.gather(patterns, canonical="bootstrap" in job.options.inference)
        order = true_order(inputs.model, gathered.rows)
        self.rows = gathered.rows.take(order)
        """The validated rows of all groups."""
        for study in inputs.model.studies:
            inputs.design(study).rows = self.rows
        self._moments = gathered.moments
        self._scores = taken(gathered.scores, order)
        self._information_roots = taken(gathered.information_roots, order)
        self.n_rows = inputs.totals.pooled().rows
        """Each group's number of rows, validated or not."""

    def labels(self, study: ErrorProne) -> Labels | None:
        """Give a study's true and measured levels, if it is of a category or of a number that is truly 0 or 1."""
        assert study.measures is not None
        rows, origin = self.rows, self.inputs.totals.origin
        measured, true = (rows.z[j] + origin[rows.group, j] for j in (study.entry, study.measures.first))
        is_chance = (abs(measured - 0.5) <= 0.5 + ORIGIN_TOLERANCE).all()
        if not (study.levels or (study.scale.kind == "yes or no" and is_chance)):
            return None
        nearest = np.floor(measured + 0.5).astype(np.intp)
        rounded = bool((abs(nearest - measured) > ORIGIN_TOLERANCE).any())
        return Labels(study.levels or ("0", "1"), true.round().astype(np.intp), nearest, rounded)

    def group(self, number: int) -> Group:
        """Set up one group's validated rows for raking, with their starting weights and the totals to reach."""
        span = self.rows.span(number)
        rows = self.rows.take(span)
        present, cell_of_row = np.unique(self.design.cells(rows), return_inverse=True)
        cells = Cells(cell_of_row)
        score_totals = np.sum([moments[number, 0, 1:] for moments in self._moments.values()], axis=0)
        start = self.design.expansion_weights(rows, number)
        model, unestimable, most_df = self._true_model(number, rows)
        return Group(
            rows=rows,
            cells=present,
            margins=Margins(cells, self._scores[:, span], start),
            information_roots=self._information_roots[:, span],
            naive_inverse=self.scores.inverse[number],
            totals=np.concatenate([self.design.cell_totals(number)[present], score_totals]),
            model=model,
            most_df=most_df,
            unestimable=unestimable,
        )

    def _true_model(self, number: int, rows: HeldSample) -> tuple[TrueModel, Array, Array]:
        """Set up a group's model of the true values, less any terms that a rare level leaves without an estimate.

        Also mark those terms, and give the degrees of freedom to which rare levels limit the others.
        """
        inputs, n_terms = self.inputs, self.inputs.model.n_terms
        origin, absent = inputs.totals.origin[number], inputs.unfitted[number]
        entries = true_entries(inputs.model)[:n_terms]
        design = rare_levels.uncentred(rows.z[entries], origin[entries])
        left_out, unestimable = rare_levels.unestimable(inputs, number, design, absent) or np.zeros((2, n_terms), bool)
        most_df = rare_levels.most_df(rare_levels.find(inputs, rows, design, absent | left_out), n_terms)
        return TrueModel(inputs.model, inputs.family, rows, origin, absent | left_out), unestimable, most_df

    def margin_products(self, number: int, group: Group) -> Iterator[tuple[list[int], bool, Array]]:
        """Give Σ w² a a′ for each set of a group's rows that share a cell, and are all validated or all not.

        Here w is a row's sampling weight, and a holds its cell's indicator and its scores, so the shape is (1 + terms,
        1 + terms). Before each matrix come the places of a among the margins, and whether the rows are validated.
        """
        n_cells, n_margins = len(group.cells), len(group.totals)
        for pattern, moments in self._moments.items():
            if moments[number, 0, 0] > 0:
                places = [int(group.cells.searchsorted(self.design.cell(pattern))), *range(n_cells, n_margins)]
                yield places, pattern in self.patterns, moments[number, 1:]

    def columns(self, group: Group) -> Array:
        """Give the places of a group's margins among the whole sample's, which may have more cells."""
        return np.concatenate([group.cells, self.design.n_cells + np.arange(self.inputs.model.n_terms)])
