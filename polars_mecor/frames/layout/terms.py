"""Predictors, expanded into the terms of a design."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from math import prod
from operator import mul

import polars as pl

from polars_mecor.core.model import Factor, Level
from polars_mecor.frames.layout.query import UNKNOWN, Watch
from polars_mecor.frames.layout.vector import Vector
from polars_mecor.frames.learn.learned import LearnedSample, Levels, too_many_levels
from polars_mecor.frames.resolve.checks import check_size
from polars_mecor.frames.resolve.fields import Expanded, Label, Part


@dataclass(frozen=True)
class Choice:
    """One of a part's columns."""

    name: str
    column: str
    indicator: bool = False
    """Whether it is 0 or 1, and is kept so."""


@dataclass(frozen=True)
class Coded:
    """A part, as columns."""

    choices: Sequence[Choice]
    code: str | None = None
    """For a category, which has a choice for each level: the column with the level's number."""
    factor: int | None = None
    """Its number among the error-free categories."""


@dataclass(frozen=True, kw_only=True)
class Term:
    name: str
    column: str
    chosen: Mapping[Part, int]
    """Which choice of each part it multiplies."""
    levels: tuple[Level, ...]
    indicator: bool


def code_label(vector: Vector, label: Label, levels: Levels, *, required: bool, factor: int | None) -> Coded:
    """Derive each row's place among the levels, null where it is missing, and an indicator of each."""
    old = pl.Series([*levels.values, *levels.blanks, None], dtype=label.field_type, strict=False)
    new = pl.Series([*range(len(levels.values)), *[None] * (len(levels.blanks) + 1)], dtype=pl.Int16)
    code = vector.derive(pl.col(label.field).replace_strict(old, new, default=UNKNOWN, return_dtype=pl.Int16))
    spelled = [blank for blank in levels.blanks if blank.strip()]
    name = f"{label.name} (counting the text {' and '.join(spelled)})" if spelled else label.name
    vector.watch(Watch(name, code, required, "code"))
    choices = [
        Choice(f"{label.name}[{level}]", vector.derive((pl.col(code) == j).fill_null(False)), indicator=True)
        for j, level in enumerate(levels.values)
    ]
    return Coded(choices, code, factor)


def code_basis(vector: Vector, part: Expanded, learned: LearnedSample) -> Coded:
    number = pl.col(part.number.field)
    return Coded([Choice(name, vector.derive(curve.of(number))) for name, curve in learned.curves[part].items()])


def multiplied(vector: Vector, chosen: Sequence[Choice]) -> Choice:
    if len(chosen) == 1:
        return chosen[0]
    column = vector.derive(reduce(mul, (pl.col(each.column).cast(pl.Float64) for each in chosen)))
    return Choice(":".join(each.name for each in chosen), column, all(each.indicator for each in chosen))


def expand(vector: Vector, products: Sequence[Sequence[Part]], coded: Mapping[Part, Coded]) -> list[Term]:
    """As in R, a category drops its first level wherever the rest of its product is also a predictor."""
    present = {frozenset(parts) for parts in [*products, ()]}

    def first(part: Part, parts: Sequence[Part]) -> int:
        return int(coded[part].code is not None and frozenset(parts) - {part} in present)

    ranges = [[range(first(part, parts), len(coded[part].choices)) for part in parts] for parts in products]
    if sizes := [prod(map(len, each)) for each in ranges]:
        largest = ":".join(part.name for part in products[sizes.index(max(sizes))])
        check_size(sum(sizes), too_many_levels(largest) if max(sizes) > 1 else "Use fewer.")
    terms = []
    for parts, options in zip(products, ranges, strict=True):
        for picks in product(*options):
            chosen = dict(zip(parts, picks, strict=True))
            whole = multiplied(vector, [coded[part].choices[pick] for part, pick in chosen.items()])
            levels = tuple(
                Level(factor, pick, bool(first(part, parts)))
                for part, pick in chosen.items()
                if (factor := coded[part].factor) is not None
            )
            terms.append(
                Term(name=whole.name, column=whole.column, chosen=chosen, levels=levels, indicator=whole.indicator)
            )
    return terms


def factors(vector: Vector, coded: Mapping[Part, Coded], learned: LearnedSample) -> tuple[Factor, ...]:
    """A factor that is only in interactions has no terms from which to tell a group's levels, so it gets entries."""
    return tuple(
        Factor(
            part.name,
            tuple(map(str, learned.levels[part].values)),
            tuple(vector.find(choice.column, centred=False) for choice in each.choices[1:]),
        )
        for part, each in coded.items()
        if isinstance(part, Label) and each.factor is not None
    )
