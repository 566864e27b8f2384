"""Extend a calibration on one replicate to any number of them, as steps of a query.

Let p be the true values' mean given all else in a row, V their covariance, and N that of the errors in the row's means
of replicates, W̄. The best guess g = p + V (V + N)⁻¹ (W̄ − p) solves

    g + N V⁻¹ (g − p) = W̄,    Nₐₐ = Σₐₐ / kₐ,    Nₐᵦ = Σₐᵦ kₐᵦ / (kₐ kᵦ),

where Σ is the covariance of the errors on one occasion, kₐ counts study a's replicates, and kₐᵦ the occasions that it
shares with study b (Carroll, Ruppert, Stefanski and Crainiceanu 2006, 4.4.2). The vectors have a number for each
replicated study, and the matrices are square.

The *pull* N V⁻¹ (g − p) is a sum with a part for each cell of Σ. So the fit's calibrations for one replicate of each
study, with and without each shared occasion, give it for any counts. `augment.py` explains their coefficients λ.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import polars as pl

from polars_mecor.numerics.arrays import Array
from polars_mecor.results.tables import Tables


class Shrinkage:
    """The studies of a fit whose calibrated values depend on their numbers of replicates. There may be none."""

    def __init__(self, tables: Tables) -> None:
        model, slots = tables.model, tables.details.slots
        self._naming, self._kinds = tables.naming, [study.kind for study in model.studies]
        self._measures = {
            place: study.measures
            for place, study in enumerate(model.studies)
            if study.kind in ("Replicates", "Calibration") and study.measures and study.measures.slot in slots
            if not model.error_in_outcome
        }
        """By each such study's place among all the studies, its replicates."""
        order = {model.studies[place].entry: a for a, place in enumerate(self._measures)}
        pairs = model.shared_occasions if order else {}
        self._pairs = {slot: (order[first], order[second]) for (first, second), (slot, _) in pairs.items()}
        """The two studies of each pair, by the position of the count of their shared occasions."""
        self._first = [measures.first for measures in self._measures.values()]
        self.once = dict.fromkeys([*(measures.slot for measures in self._measures.values()), *self._pairs], 1)
        """The counts, by position, of a row with one replicate of each study, all on one occasion."""
        self.steps: dict[str, pl.Expr] = {}
        """The columns that the guesses need, each of which may use those before it."""

    def guesses(
        self,
        loadings: Callable[[Mapping[int, int]], Array],
        constant: Callable[[Array], pl.Expr],
        variable: Callable[[Array], pl.Expr],
        *,
        with_replicates: bool = True,
    ) -> list[pl.Expr]:
        """Give every study's best guess in each row.

        Args:
            loadings: Gives λ for some counts by position, with shape (calibrations, studies, length of z).
            constant: Turns a number for each calibration into each row's own.
            variable: Turns a λ for each calibration into each row's Σ λⱼ zⱼ.
            with_replicates: If false, take the replicates as 0, which leaves the part that is due to `variable`.
        """
        once, places = loadings(self.once), list(self._measures)
        matrix, right = self._equations(loadings, constant, variable)
        if with_replicates:
            right = [each + self._total(place) for each, place in zip(right, places, strict=True)]
        solution = self._solved(matrix, right)
        # Any other study's guess moves with these by the regression of its true value on theirs.
        slopes = once[..., self._first] @ np.linalg.inv(once[:, places][..., self._first])
        rest = self._without_replicates(once - slopes @ once[:, places])
        return [
            solution[places.index(place)]
            if place in places
            else sum((constant(slopes[:, place, a]) * g for a, g in enumerate(solution)), variable(rest[:, place]))
            for place in range(once.shape[1])
        ]

    def _equations(
        self,
        loadings: Callable[[Mapping[int, int]], Array],
        constant: Callable[[Array], pl.Expr],
        variable: Callable[[Array], pl.Expr],
    ) -> tuple[list[list[pl.Expr]], list[pl.Expr]]:
        """Give both sides of the equations for g, less W̄. Each is multiplied by its kₐ, so that it holds for 0 too."""
        counts = [self._count(measures.slot) for measures in self._measures.values()]
        whole = self._pull(loadings(self.once))
        of_pairs = {slot: whole - self._pull(loadings(self.once | {slot: 0})) for slot in self._pairs}
        own = whole - sum(of_pairs.values())
        matrix, right = [], []
        for a in range(len(counts)):
            parts = [(pl.lit(1.0), own[:, a])]
            for slot, pair in self._pairs.items():
                if a in pair:
                    parts.append((self._count(slot) / counts[sum(pair) - a].clip(1), of_pairs[slot][:, a]))
            row = [sum((share * constant(pull[:, j]) for share, pull in parts), pl.lit(0.0)) for j in self._first]
            row[a] += counts[a]
            matrix.append(row)
            pulls = (share * variable(self._without_replicates(pull)) for share, pull in parts)
            right.append(pl.sum_horizontal(pulls, ignore_nulls=False))
        return matrix, right

    def _pull(self, loadings: Array) -> Array:
        """Give N V⁻¹ p as coefficients on z, with shape (calibrations, replicated studies, length of z).

        Since p doesn't use the replicates, their places hold N V⁻¹ itself. With Λ the coefficients of g on them, it is
        Λ⁻¹ − I.
        """
        own = loadings[:, list(self._measures)]
        inverse = np.linalg.inv(own[..., self._first])
        pull = inverse @ own
        pull[..., self._first] = inverse - np.eye(len(self._first))
        return pull

    def _without_replicates(self, loadings: Array) -> Array:
        """Set the coefficients of the replicates to 0."""
        return np.where(np.isin(np.arange(loadings.shape[-1]), self._first), 0.0, loadings)

    def _count(self, slot: int) -> pl.Expr:
        """Give one of each row's counts, such as its number of a study's replicates."""
        return pl.col(self._naming.counts[slot]).cast(pl.Float64)

    def _total(self, place: int) -> pl.Expr:
        """Give the sum of one study's replicates, k W̄. A row that has none needs a substitute of another kind."""
        measures, entries = self._measures[place], self._naming.entries
        count = self._count(measures.slot)
        total = count * pl.col(entries.at(measures.first))
        if measures.gap is not None and not measures.averaged:
            total += (count - 1) * pl.col(entries.at(measures.gap))
        return total if self._kinds[place] == "Replicates" else pl.when(count > 0).then(total).otherwise(0.0)

    def _solved(self, matrix: Sequence[Sequence[pl.Expr]], right: Sequence[pl.Expr]) -> list[pl.Expr]:
        """Solve each row's equations by Gauss-Jordan elimination."""
        rows = [[*map(self._step, row), self._step(last)] for row, last in zip(matrix, right, strict=True)]
        for a in range(len(rows)):
            pivot = [self._step(cell / rows[a][0]) for cell in rows[a][1:]]
            rows = [
                pivot if b == a else [self._step(cell - row[0] * p) for cell, p in zip(row[1:], pivot, strict=True)]
                for b, row in enumerate(rows)
            ]
        return [row[0] for row in rows]

    def _step(self, expr: pl.Expr) -> pl.Expr:
        """Make an expression a column of its own, so that those which use it stay small."""
        name = f"__mecor_step_{len(self.steps)}"
        self.steps[name] = expr
        return pl.col(name)
