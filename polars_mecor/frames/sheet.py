"""One sample's row vector z, assembled entry by entry."""

from collections.abc import Sequence
from typing import Any

import polars as pl

from polars_mecor.core.model import Entry, Factor, Layout, Level, Measures
from polars_mecor.frames.query import Query
from polars_mecor.frames.read.reader import Columns, Stream
from polars_mecor.frames.repeats import Repeats
from polars_mecor.frames.source.table import Table
from polars_mecor.frames.survey import Survey
from polars_mecor.frames.terms import Predictors, Term
from polars_mecor.options import Options


class Sheet:
    """Columns are declared on `query` and `predictors`, then surveyed, and then placed."""

    def __init__(self, table: Table, number: int, *, shared: bool) -> None:
        self.number, self.query = number, Query(table, shared=shared)
        self.predictors = Predictors(self.query)
        self.survey = Survey(None, {}, [])
        self.columns: list[str] = []
        """The column of each entry but the first."""
        self.counts: list[str] = []
        self._entries = [Entry(centred=False)]
        self._subsets: list[tuple[int, int]] = []
        self._factors: list[Factor] = []
        self._term_levels: list[tuple[Level, ...]] = []
        self._indicators: list[list[str]] = []

    def entry(self, column: str, *, centred: bool = True, slot: int | None = None) -> int:
        self.columns.append(column)
        self._entries.append(Entry(centred, slot))
        return len(self.columns)

    def slot(self, column: str, least: int | None = None) -> int:
        """Divide the patterns by a count. With `least`, the rows with so many are a pool of their own."""
        self.counts.append(column)
        self._subsets += [(len(self.counts) - 1, least)] if least else []
        return len(self.counts) - 1

    def place_terms(self, levels: Sequence[Sequence[Any]], *, centred: bool = True) -> list[list[Term]]:
        """Make the terms the first entries, and give each predictor's."""
        by_predictor, self._indicators = self.predictors.terms(levels, self.survey.levels)
        self._factors = [
            Factor(factor.name, tuple(map(str, each)), ())
            for factor, each in zip(self.predictors.factors, levels, strict=True)
        ]
        self._term_levels = [()]
        for term in (term for terms in by_predictor for term in terms):
            self.entry(term.column, centred=centred and not term.indicator)
            self._term_levels.append(term.levels)
        return by_predictor

    def place_reference(self, label: str, column: str) -> Measures:
        slot = self.slot(self.query.derive(pl.col(column).is_not_nan().fill_null(False).cast(pl.Int8)), 1)
        return Measures(label=repr(label), slot=slot, first=self.entry(column, slot=slot), sample=self.number)

    def place_repeats(self, repeats: Repeats, term: int | None, *, gap: bool, spread: bool) -> Measures:
        """If they give a term, it is their first or (without `gap`) their mean."""
        slot = self.slot(repeats.count, 1 if term is None else 2)
        first = self.entry(repeats.first, slot=slot) if term is None else term
        later = self.entry(repeats.gap, centred=False) if gap else None
        return Measures(
            label=repeats.label,
            slot=slot,
            first=first,
            gap=later,
            spread=self.entry(repeats.spread, centred=False) if spread else None,
        )

    def finish(
        self, options: Options, group: str | None = None, cluster: str | None = None, weight: str | None = None
    ) -> tuple[Layout, Stream]:
        factors = []
        for factor, indicators in zip(self._factors, self._indicators, strict=True):
            # A factor that is only in interactions has no terms from which to tell the levels that a group holds.
            entries = [
                self.columns.index(each) + 1 if each in self.columns else self.entry(each, centred=False)
                for each in indicators
            ]
            factors.append(Factor(factor.name, factor.levels, tuple(entries)))
        layout = Layout(
            entries=tuple(self._entries),
            subsets=tuple(self._subsets),
            factors=tuple(factors),
            term_levels=tuple(self._term_levels),
        )
        columns = Columns(self.columns, self.counts, group, cluster, weight, self.query.watches, self.query.unreadable)
        return layout, Stream(self.query, columns, self.survey.rows, options)
