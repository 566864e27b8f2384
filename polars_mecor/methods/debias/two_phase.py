"""The data of a two-phase study: sums over all rows (phase one), and the validated rows themselves (phase two)."""

from collections.abc import Iterator

import numpy as np

from polars_mecor.contract import Job
from polars_mecor.errors import MecorError
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.methods.debias import rare_levels
from polars_mecor.methods.debias.naive_scores import NaiveScores
from polars_mecor.methods.debias.raked_fit import Subsets
from polars_mecor.methods.debias.true_model import TrueModel, true_entries, true_order
from polars_mecor.methods.debias.weights import Cells, Margins
from polars_mecor.numerics.arrays import Array, taken
from polars_mecor.rows.held import SideBySide
from polars_mecor.rows.model import Pattern
from polars_mecor.rows.subset import SubsetDesign


def shared_design(inputs: Inputs) -> SubsetDesign:
    """Give the way in which the studies' shared subset was drawn. They must agree on that."""
    given = list(dict.fromkeys(each.measures.selection for each in inputs.model.studies if each.measures))
    if len(given) > 1:
        raise MecorError(
            f"The studies share one validation subset, and say differently how it was drawn: "
            f"{' and '.join(each.label for each in given if each)}. Give them all the same."
        )
    return inputs.design(inputs.model.studies[0])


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
        self.start = self.design.expansion_weights(self.rows)
        """Their weights before raking."""
        for study in inputs.model.studies:
            inputs.design(study).rows = self.rows
        total = np.sum(list(gathered.moments.values()), axis=0)
        self._score_totals, self.products = total[:, 0, 1:], total[:, 1:]
        """Σ w² a a′ in each group, where w is a row's sampling weight, and a holds 1 and its scores."""
        self.of_others = np.zeros((len(total), self.design.n_cells, *self.products.shape[1:]))
        """The same for each cell's rows that are not validated, with shape (groups, cells, 1 + terms, 1 + terms)."""
        for pattern, moments in gathered.moments.items():
            if pattern not in self.patterns:
                self.of_others[:, self.design.cell(pattern)] += moments[:, 1:]
        self._scores = taken(gathered.scores, order)
        self._information_roots = taken(gathered.information_roots, order)
        self.n_rows = inputs.totals.pooled().rows
        """Each group's number of rows, validated or not."""

    def subsets(self, groups: Array) -> Iterator[Subsets]:
        """Set up some groups' validated rows for raking, with their starting weights and the totals to reach."""
        for rows in self.rows.side_by_side(groups):
            cells, start = Cells(self.design.cells(rows)), self.start[rows.places] * rows.real
            model, unestimable, most_df = self._true_model(rows)
            yield Subsets(
                rows=rows,
                margins=Margins(cells, taken(self._scores, rows.places).swapaxes(0, 1), start),
                information_roots=taken(self._information_roots, rows.places).swapaxes(0, 1),
                naive_inverse=self.scores.inverse[rows.groups],
                totals=np.hstack([cells.sums(start), self._score_totals[rows.groups]]),
                model=model,
                most_df=most_df,
                unestimable=unestimable,
                unraked=np.zeros_like(unestimable),
            )

    def _true_model(self, rows: SideBySide) -> tuple[TrueModel, Array, Array]:
        """Set up the model of the true values, less any terms that a rare level leaves without an estimate.

        Also mark those terms, and give the degrees of freedom to which rare levels limit the others.
        """
        inputs = self.inputs
        entries, absent = true_entries(inputs.model)[: inputs.model.n_terms], inputs.unfitted[rows.groups]
        design = rare_levels.uncentred(rows.z[entries].swapaxes(0, 1), inputs.totals.origin[rows.groups][:, entries])
        unestimable = np.zeros_like(absent)
        for member in np.flatnonzero(rare_levels.whitened(design, rows.real, absent)[1]):
            own = design[member][:, rows.real[member]]
            if marks := rare_levels.unestimable(inputs, rows.groups[member], own, absent[member]):
                absent[member] |= marks[0]
                unestimable[member] = marks[1]
        return TrueModel(inputs, rows, absent), unestimable, rare_levels.find(inputs, rows, design, absent).most_df

    def columns(self, alone: Subsets) -> Array:
        """Give the places of a lone group's margins among the whole sample's, which may have more cells."""
        scores = self.design.n_cells + np.arange(self.inputs.model.n_terms)
        return np.concatenate([alone.margins.cells.labels[0], scores])
