"""Predictors, expanded into the terms of a design."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from math import prod
from operator import mul

import polars as pl

from polars_mecor.frames.layout.piecewise import expression
from polars_mecor.frames.layout.query import UNKNOWN, Watch
from polars_mecor.frames.layout.vector import Vector
from polars_mecor.frames.learn.learned import LearnedSample, Levels, too_many_levels
from polars_mecor.frames.resolve.checks import check_size
from polars_mecor.frames.resolve.fields import Expanded, Label, Part
from polars_mecor.rows.model import Factor, Level


@dataclass(frozen=True)
class Choice:
    """One of the columns that a part gives: its number, a level's indicator, or a function of its basis."""

    name: str
    column: str
    indicator: bool = False
    """Whether it is 0 or 1, and is kept so."""


@dataclass(frozen=True)
class Coded:
    """The columns that one part gives, of which each of its terms takes one."""

    choices: Sequence[Choice]
    code: str | None = None
    """The column with the level's number, if the part is a category. It then has a choice for each level."""
    factor: int | None = None
    """The part's number among the error-free categories, if it is one."""


@dataclass(frozen=True, kw_only=True)
class Term:
    """One coefficient's column: the product of one choice from each part of a predictor."""

    name: str
    column: str
    chosen: Mapping[Part, int]
    """Which choice of each part it multiplies."""
    levels: tuple[Level, ...]
    """The levels of error-free categories that it depends on."""
    indicator: bool


def code_label(vector: Vector, label: Label, levels: Levels, *, required: bool, factor: int | None) -> Coded:
    """Derive each row's place among the levels, null where it is missing, and an indicator of each."""
    labels = pl.Series([*levels.values, *levels.blanks, None], dtype=label.field_type, strict=False)
    places = pl.Series([*range(len(levels.values)), *[None] * (len(levels.blanks) + 1)], dtype=pl.Int16)
    code = vector.derive(pl.col(label.field).replace_strict(labels, places, default=UNKNOWN, return_dtype=pl.Int16))
    spelled = [blank for blank in levels.blanks if blank.strip()]
    name = f"{label.name} (counting the text {' and '.join(spelled)})" if spelled else label.name
    vector.watch(Watch(name, code, required, "code"))
    choices = [
        Choice(f"{label.name}[{level}]", vector.derive((pl.col(code) == j).fill_null(False)), indicator=True)
        for j, level in enumerate(levels.values)
    ]
    return Coded(choices, code, factor)


def code_basis(vector: Vector, part: Expanded, learned: LearnedSample) -> Coded:
    """Derive a column for each function of a part's basis."""
    number = pl.col(part.number.field)
    return Coded([Choice(name, vector.derive(expression(each, number))) for name, each in learned.curves[part].items()])


def multiplied(vector: Vector, chosen: Sequence[Choice]) -> Choice:
    """Derive the product of some columns, named as R names an interaction."""
    if len(chosen) == 1:
        return chosen[0]
    column = vector.derive(reduce(mul, (pl.col(each.column).cast(pl.Float64) for each in chosen)))
    return Choice(":".join(each.name for each in chosen), column, all(each.indicator for each in chosen))


def expand(vector: Vector, products: Sequence[Sequence[Part]], coded: Mapping[Part, Coded]) -> list[Term]:
    """Expand each product of parts into its terms, one for every way to take a choice from each part.

    As in R, a category drops its first level wherever the rest of its product is also a predictor.
    """
    present = {frozenset(parts) for parts in [*products, ()]}  # The empty product is the intercept.

    def drops_first(part: Part, parts: Sequence[Part]) -> bool:
        return coded[part].code is not None and frozenset(parts) - {part} in present

    def choices_of(part: Part, parts: Sequence[Part]) -> range:
        return range(1 if drops_first(part, parts) else 0, len(coded[part].choices))

    ranges = [[choices_of(part, parts) for part in parts] for parts in products]
    _check_n_terms(products, [prod(map(len, options)) for options in ranges])
    terms = []
    for parts, options in zip(products, ranges, strict=True):
        for picks in product(*options):
            chosen = dict(zip(parts, picks, strict=True))
            whole = multiplied(vector, [coded[part].choices[pick] for part, pick in chosen.items()])
            levels = tuple(
                Level(factor, pick, drops_first(part, parts))
                for part, pick in chosen.items()
                if (factor := coded[part].factor) is not None
            )
            terms.append(
                Term(name=whole.name, column=whole.column, chosen=chosen, levels=levels, indicator=whole.indicator)
            )
    return terms


def _check_n_terms(products: Sequence[Sequence[Part]], sizes: list[int]) -> None:
    """Refuse too many terms before any is built, and blame the product that has most. `sizes` has each one's number."""
    if sizes:
        largest = ":".join(part.name for part in products[sizes.index(max(sizes))])
        check_size(sum(sizes), too_many_levels(largest) if max(sizes) > 1 else "Use fewer.")


def factors(vector: Vector, coded: Mapping[Part, Coded], learned: LearnedSample) -> tuple[Factor, ...]:
    """Describe each error-free category to the core, with the entries of its indicators.

    One that is only in interactions has no terms from which to tell a group's levels, so it gets new entries.
    """
    return tuple(
        Factor(
            part.name,
            tuple(map(str, learned.levels[part].values)),
            tuple(vector.find(choice.column, centred=False) for choice in coding.choices[1:]),
        )
        for part, coding in coded.items()
        if isinstance(part, Label) and coding.factor is not None
    )
