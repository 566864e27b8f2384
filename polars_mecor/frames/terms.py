"""Predictors, expanded into the terms of a design."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from math import prod
from operator import mul
from typing import Any, TypeAlias

import polars as pl

from polars_mecor.core.model import Level
from polars_mecor.errors import MecorError
from polars_mecor.frames.labels import Label
from polars_mecor.frames.query import Query
from polars_mecor.frames.read.audit import Rule
from polars_mecor.frames.source import values
from polars_mecor.frames.survey import MOST_TERMS
from polars_mecor.studies import Categories, Column, Interaction


@dataclass(frozen=True)
class Numeric:
    name: str
    column: str


Part: TypeAlias = Numeric | Label


@dataclass(frozen=True)
class Term:
    name: str
    column: str
    levels: tuple[Level, ...] = ()
    indicator: bool = False
    """Whether it is 0 or 1, and is kept so."""


class Predictors:
    """The predictors of one table. Each is a product of parts, and a part is read once however often it appears."""

    def __init__(self, query: Query) -> None:
        self._query = query
        self._parts: list[tuple[pl.Expr, bool, Part]] = []
        self.products: list[tuple[Part, ...]] = []

    @property
    def factors(self) -> list[Label]:
        return [part for _, _, part in self._parts if isinstance(part, Label)]

    def add(self, predictor: Column | Categories | Interaction | Numeric, rule: Rule | None = None) -> None:
        if isinstance(predictor, Numeric):
            self.products.append((predictor,))
        else:
            parts = predictor.parts if isinstance(predictor, Interaction) else (predictor,)
            self.products.append(tuple(self._part(part, rule) for part in parts))

    def _part(self, given: Column | Categories, rule: Rule | None) -> Part:
        forced = isinstance(given, Categories)
        column = given.column if isinstance(given, Categories) else given
        variable = self._query.table.resolve(column)
        for expr, was_forced, known in self._parts:
            if known.name == variable.name and was_forced == forced and expr.meta.eq(variable.expr):
                return known
        part: Part
        if forced or values.is_text(values.common_type(variable)):
            part = Label(self._query, column, ambiguous=not forced and rule != "arm")
        else:
            part = Numeric(variable.name, self._query.number(column, rule=rule))
        self._parts.append((variable.expr, forced, part))
        return part

    def terms(
        self, levels: Sequence[Sequence[Any]], found: Mapping[str, set[Any]]
    ) -> tuple[list[list[Term]], list[list[str]]]:
        """Each predictor's terms, and each factor's indicators of its levels but the first.

        As in R, a factor drops its first level wherever the rest of its product is also a predictor.
        """
        derive, factors = self._query.derive, self.factors
        codes = [pl.col(factor.code(each, found[factor.field])) for factor, each in zip(factors, levels, strict=True)]
        present = {frozenset(parts) for parts in [*self.products, ()]}

        def choices(part: Part, parts: tuple[Part, ...]) -> list[Numeric | Level]:
            if isinstance(part, Numeric):
                return [part]
            number, contrast = factors.index(part), frozenset(parts) - {part} in present
            return [Level(number, level, contrast) for level in range(contrast, len(levels[number]))]

        options = [[choices(part, parts) for part in parts] for parts in self.products]
        sizes = [prod(map(len, each)) for each in options]
        if sum(sizes) >= MOST_TERMS:
            largest = ":".join(part.name for part in self.products[sizes.index(max(sizes))])
            cause = (
                f"{largest!r} has too many levels. Is it an identifier? Leave it out, or pass it as cluster= or by=."
            )
            raise MecorError(
                f"A model may have {MOST_TERMS} terms at most. {cause if max(sizes) > 1 else 'Use fewer.'}"
            )
        indicators: dict[tuple[int, int], str] = {}

        def indicator(factor: int, level: int) -> str:
            if (factor, level) not in indicators:
                indicators[factor, level] = derive((codes[factor] == level).fill_null(False))
            return indicators[factor, level]

        def term(chosen: tuple[Numeric | Level, ...]) -> Term:
            names = [
                each.name
                if isinstance(each, Numeric)
                else f"{factors[each.factor].name}[{levels[each.factor][each.level]}]"
                for each in chosen
            ]
            columns = [
                each.column if isinstance(each, Numeric) else indicator(each.factor, each.level) for each in chosen
            ]
            column = (
                columns[0]
                if len(columns) == 1
                else derive(reduce(mul, (pl.col(each).cast(pl.Float64) for each in columns)))
            )
            own = tuple(each for each in chosen if isinstance(each, Level))
            return Term(":".join(names), column, own, indicator=len(own) == len(chosen))

        terms = [[term(chosen) for chosen in product(*each)] for each in options]
        return terms, [
            [indicator(number, level) for level in range(1, len(each))] for number, each in enumerate(levels)
        ]
