"""Average over the true values of the validated rows, with the raked weights g of `debias`.

    μ = Σ gᵢ mᵢ / Σ gᵢ,    uᵢ = (mᵢ − μ) / Σ gᵢ + D′ I⁻¹ xᵢ (yᵢ − ŷᵢ)

The sums are over validated rows, with the true terms x, outcome y and fitted mean ŷ. I is the information of the raked
fit, and `means.py` has the other symbols. A row moves μ as it moves a coefficient in `methods/debias/raked_fit.py`,
with this u. The two parts of u largely cancel, so their variances can't be found apart.

A `Fit` keeps no rows, so the weights are raked again.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_mecor.errors import MecorError, listed
from polars_mecor.families.likelihood import MOST_LEVERAGE
from polars_mecor.inference.floor import least_error
from polars_mecor.inference.intervals import Estimate, from_changes
from polars_mecor.methods.debias.weights import Cells, Margins
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import gram, whiten
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.results.effects.means import Averaged, Domain, Means, ProneValues
from polars_mecor.results.effects.question import Question
from polars_mecor.results.effects.rows import CELL, WEIGHT, Block
from polars_mecor.results.effects.sums import RowSums
from polars_mecor.results.subgroups import discrete_values
from polars_mecor.results.tables import Tables

FEWEST_VALIDATED = 5
"""A domain with fewer validated rows, or clusters that hold them, has no estimate."""
MOST_SCORE = 0.01
"""In the rows that were fitted, no total of the naive scores is this many standard deviations from 0."""


class ScoreTotals:
    """The totals of the naive fit's scores, which show whether these are the rows that were fitted."""

    def __init__(self, naive: Means) -> None:
        self._naive, self._origins = naive, dict[int, Array]()
        self.sums: dict[int, dict[tuple[int, bool], RowSums]] = defaultdict(lambda: defaultdict(RowSums))
        """The sums of w (1, scores): by group, and then by cell and by whether the rows are validated."""

    def of(self, block: Block) -> Array:
        """Give 1 and then t (y − μ), for each row's terms t and outcome y as measured. Shape (1 + terms, rows)."""
        naive, model = self._naive, self._naive.model
        ones = np.ones(block.rows.height)
        vectors = np.vstack([ones, ones, *(naive.entry(block, j) for j in range(1, model.n_terms))])
        predictor = matmul(naive.coefficients[block.group], vectors[1:]) + naive.entry(block, model.offset)
        vectors[2:] -= self._origins.setdefault(block.group, vectors[2:].mean(axis=1, keepdims=True))
        vectors[1:] *= naive.entry(block, model.outcome) - naive.family.inverse_link(predictor)[0]
        return vectors

    def add(self, block: Block) -> None:
        units = block.units if self._naive.model.truth else None
        self.sums[block.group][block.cell, block.validated].add(self.of(block) * block.column(WEIGHT), units)

    def require_fitted_rows(self) -> None:
        tables = self._naive.tables
        converged = np.logical_not(np.broadcast_to(tables.solution.unbounded, tables.blank.shape).any(axis=1))
        for group, by_cell in self.sums.items():
            n_rows, total, products = (
                sum(getattr(each, name) for each in by_cell.values()) for name in ("n_rows", "total", "products")
            )
            off = (total**2 > MOST_SCORE**2 * np.diag(products))[1:].any() and converged[group]
            if (off or n_rows != tables.solution.rows[group]) and not tables.solution.failed[:, group].all():
                raise MecorError(
                    f"These effects average over the true values of {listed(self._naive.question.unset)}, which are "
                    "known only for the rows that were fitted, and these data differ. Give those rows unchanged, with "
                    "by= for a part of them. Or set every error-prone predictor in at=."
                )


class _Raked(NamedTuple):
    """One group's validated rows. The last axis of each array is theirs."""

    block: Block
    margins: Margins
    weight: Array
    leverage: Array
    unit: Array
    """I⁻¹ x (y − ŷ), with shape (terms, rows)."""


class RakedMeans(Means):
    """The means of `debias`."""

    def __init__(self, tables: Tables, question: Question, estimate: Estimate, scores: ScoreTotals) -> None:
        super().__init__(tables, question, estimate)
        self._scores, self._validated = scores, defaultdict[int, list[Block]](list)
        self._measures = {study.name: study.measures for study in self.model.studies if study.measures}
        self._raked = lru_cache(1)(self._rake)

    def values(self, block: Block) -> ProneValues:
        return {name: self.entry(block, self._measures[name].first) for name in self.studies}

    def add(self, block: Block, *others: Array) -> None:
        if block.validated:
            self._validated[block.group].append(block)

    def _rake(self, group: int) -> _Raked:
        model, blocks = self.model, self._validated[group]
        assert model.truth is not None
        block = replace(blocks[0], rows=pl.concat([each.rows for each in blocks], rechunk=True))
        cells, start = Cells(block.column(CELL)[None]), block.column(WEIGHT)[None]
        if (selection := next(iter(self._measures.values())).selection) and selection.sqrt_weight:
            start = start * self.entry(block, selection.sqrt_weight) ** 2
        by_cell = self._scores.sums[group]
        sizes = [sum(by_cell[key].total[0] for key in by_cell if key[0] == cell) for cell in cells.labels[0].tolist()]
        totals = np.hstack([sizes, np.sum([each.total[1:] for each in by_cell.values()], axis=0)])[None]
        margins = Margins(cells, self._scores.of(block)[None, 1:], start * cells.to_rows(sizes / cells.sums(start)))
        weight = margins.rake(margins.start, totals)[0]
        if np.isnan(weight).any():  # Leaving the scores out costs only precision.
            margins, weight = replace(margins, scores=np.zeros_like(margins.scores)), margins.start[0]

        terms = np.array(np.broadcast_arrays(*self.terms(block, self.question.terms, None, self.values(block))))
        fitted, _, curvature = self.fitted(block, None, self.values(block), weight)
        centring = np.eye(model.n_terms)
        centring[1:, 0] = -terms[1:].mean(axis=1)
        information = gram(matmul(centring, terms)[None], curvature[None])[0]
        root = whiten(information, self.tables.blank[group])[0] @ centring
        whitened = matmul(root, terms)
        residual = self.entry(block, model.truth.entries.get(model.outcome, model.outcome)) - fitted
        leverage = (whitened**2).sum(axis=0) * curvature
        return _Raked(block, margins, weight, leverage, matmul(root.T, whitened * residual))

    def averaged(self, domain: Domain) -> Averaged:
        """Give the means. Each row's moves are those of the means, and then those of D′β alone."""
        block, margins, raked, leverage, unit = self._raked(domain[0])
        blocks = self._validated[domain[0]]
        inside = np.repeat([each.domain == domain[1] for each in blocks], [each.rows.height for each in blocks])
        n_units = inside.sum()
        if domain[1] and (units := block.units) is not None:
            n_units = min(units["stratum", key].filter(inside).n_unique() for key in units.columns if key != "stratum")
        share = raked * inside / (matmul(raked, inside * 1.0) if n_units >= FEWEST_VALIDATED else np.nan)
        by_row, gradient = self.under_settings(block, share)
        means = matmul(by_row, share)
        self._unseen = [(each - by_row) * share for each in self._at_other_levels(block, share)]
        of_fit = matmul(gradient, unit)
        deviations = (by_row - means[:, None]) * share / raked / np.sqrt(1 - share.clip(1 / n_units, MOST_LEVERAGE))
        of_fit /= np.sqrt(1 - leverage.clip(max=MOST_LEVERAGE))
        u = np.nan_to_num(np.vstack([deviations + of_fit, of_fit]))

        on_margins, residual, of_raking = (each[0] for each in margins.regress(u[None], raked[None]))
        # A row that is alone in its cell has no residual, and its u stands in.
        residual = np.where(of_raking > MOST_LEVERAGE, u, residual / np.sqrt(1 - of_raking.clip(max=MOST_LEVERAGE)))
        moves = block.column(WEIGHT) * u + (raked - block.column(WEIGHT)) * residual
        self._moves = moves[: len(means)]
        influences = [(RowSums().add(moves, block.units), np.eye(len(u)))]
        for place, cell in enumerate(margins.cells.labels[0].tolist()):
            if others := self._scores.sums[domain[0]].get((cell, False)):
                influences.append((others, on_margins[:, [place, *range(len(margins.cells), on_margins.shape[1])]]))
        return Averaged(means, gradient, influences)

    def _at_other_levels(self, block: Block, share: Array) -> Iterator[Array]:
        """Give the rows' means if all had one level of a category, or a yes or no, that is averaged over."""
        for name in self.question.unset:
            column = self.tables.naming.entries[self._measures[name].first - 1]
            for level in range(len(discrete_values(self.tables, name) or ())):
                rows = block.rows.with_columns(pl.lit(float(level)).alias(column))
                yield self.under_settings(replace(block, rows=rows), share)[0]

    def with_rows(
        self, domain: Domain, averaged: Averaged, jacobian: Array, of_coefficients: Array, survey: pl.DataFrame | None
    ) -> Sequence[Array]:
        """Sum the moves. Add whatever more the fit found for D′β, by its jackknife, bootstrap or floor.

        A few validated rows may lack a level altogether, so the interval has the floor of `inference/floor.py` too.
        """
        found, df = self.of_rows(domain, averaged, np.kron(np.eye(2), jacobian), survey)
        (total, of_fit), df = np.split(found, 2), np.broadcast_to(df, found.shape)[: len(jacobian)]
        of_subset, subset_df = from_changes(matmul(jacobian, self._moves).T)
        total = total + (of_coefficients[0] ** 2 - of_fit).clip(0)
        df = np.fmin(df, subset_df * np.maximum(total / np.diag(of_subset), 1) ** 2)
        df = np.fmin(df, of_coefficients[3] * np.maximum(total / of_coefficients[0] ** 2, 1) ** 2)
        if self._unseen:
            squares = matmul(jacobian, np.nan_to_num(np.hstack(self._unseen))) ** 2
            least = least_error(np.sqrt((squares**2).sum(axis=1) / squares.sum(axis=1))) ** 2
            raised = self.quantile(np.inf) ** 2 * least > self.quantile(df) ** 2 * total
            total, df = np.where(raised, least, total), np.where(raised, np.inf, df)
        reach = self.quantile(df) * np.sqrt(total)
        return np.sqrt(total), reach, reach, df
