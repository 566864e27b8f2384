"""Expand the predictors into terms: indicators for a category, columns for a spline, products for an interaction."""

from collections.abc import Sequence
from functools import reduce
from itertools import product
from math import prod
from operator import mul

import polars as pl

from polars_mecor.contract import Method
from polars_mecor.errors import MecorError, listed
from polars_mecor.frames.layout.curves import code_curve, expression
from polars_mecor.frames.layout.design import UNKNOWN, Choice, Coded, Design, Term
from polars_mecor.frames.layout.query import Watch
from polars_mecor.frames.layout.repeats import Summaries
from polars_mecor.frames.learn.learn import too_many_levels
from polars_mecor.frames.resolve.checks import check_size
from polars_mecor.frames.resolve.fields import Expanded, Label, Number, Part, Repeats
from polars_mecor.frames.resolve.studies import ResolvedStudy
from polars_mecor.rows.model import Factor, Level
from polars_mecor.rows.rules import PROBABILITY


def add_terms(design: Design, studies: Sequence[ResolvedStudy], method: Method, *, arms: bool) -> None:
    """Derive the column of each term, and put the terms first in z.

    Args:
        design: The frame's design, which is empty so far.
        studies: Those whose references or replicates are in this frame.
        method: It decides whether the first replicate or their mean is the substitute.
        arms: Whether the one term is a trial's arm. In the outcome's external data, that is then left out of z.
    """
    sample, coded = design.sample, design.coded
    for part in dict.fromkeys([*sample.parts, *(study.repeats for study in studies)]):
        if isinstance(part, Repeats):
            _summarise(design, part)
    for study in studies:
        if isinstance(study.reference, Label) and study.reference in sample.levels:
            coded[study.reference] = _code_category(design, study.reference, required=False)
            coded[study.substitute] = _code_substitute_of_category(design, study.substitute, study.reference)
        elif study.reference and study.sample == 0 and study.substitute in sample.parts:
            measured, true = sample.as_read(study.substitute), sample.as_read(study.reference)
            if isinstance(measured, Number) and isinstance(true, Number) and measured.unreadable and true.unreadable:
                design.watch(Watch(true.name, true.field, required=False, role="digits"))
    for part in sample.parts:
        if part not in coded:
            coded[part] = _code_part(design, sample.as_read(part), method)
            if part in sample.curves:
                coded[part] = code_curve(design, sample.curves[part], coded[part].choices[0])

    design.terms = _expand(design, sample.predictors)
    if not arms or sample.outcome is None:
        for term in design.terms:
            # A term of one level is 0 in the other levels' rows, and must stay so.
            design.entry(term.column, centred=not (arms or term.indicator or term.levels))
    design.auxiliary = _expand(design, sample.auxiliary)


def add_tested(design: Design, main: Design) -> dict[int, int]:
    """Add to an outcome's external z the `main` effects that its frame has, and give their entries by term."""
    entries = {}
    for place, term in enumerate(main.terms, start=1):
        (part, pick), *others = term.chosen.items()
        if others or part not in design.sample.tested:
            continue
        values = pl.col(design.sample.tested[part].field)
        if isinstance(part, Label):
            values = values == pl.lit(main.sample.levels[part].values[pick])
        values = values.cast(pl.Float64)
        entries[place] = design.entry(design.derive(pl.when(values.is_finite()).then(values).otherwise(0.0)))
        design.only_for_tests.add(entries[place])
    return entries


def _summarise(design: Design, repeats: Repeats) -> None:
    """Make the summaries of some replicates available, and have any list of them checked."""
    design.summaries[repeats] = Summaries(repeats, design.derive)
    if repeats.unreadable:
        design.columns.unreadable[repeats.unreadable] = repeats.name
    if repeats.in_list:
        # A list can't be checked as it is, but its extremes show any infinity or code for a missing value.
        items = pl.col(repeats.fields[0])
        for extreme in items.list.min(), items.list.max():
            design.watch(Watch(repeats.name, design.derive(extreme), required=False))


def _code_part(design: Design, part: Part, method: Method) -> Coded:
    """Derive the columns of one variable: a category's indicators, a spline's columns, or its one value."""
    if isinstance(part, Label):
        n_factors = sum(coding.factor is not None for coding in design.coded.values())
        return _code_category(design, part, required=True, factor=n_factors)
    if isinstance(part, Expanded):
        number, functions = pl.col(part.number.field), design.sample.bases[part]
        return Coded([Choice(name, design.derive(expression(each, number))) for name, each in functions.items()])
    if isinstance(part, Repeats):
        column = design.summaries[part].mean if method.replicates == "mean" else design.summaries[part].first
        design.watch(Watch(part.name, column, required=True, role="summary"))
        return Coded([Choice(part.name, column)])
    return Coded([Choice(part.name, part.field)])


def _code_category(design: Design, label: Label, *, required: bool, factor: int | None = None) -> Coded:
    """Derive each row's level as a number, which is null where it is missing, and an indicator of each level."""
    levels, blanks = design.sample.levels[label]
    labels = pl.Series([*levels, *blanks, None], dtype=label.field_type, strict=False)
    places = pl.Series([*range(len(levels)), *[None] * (len(blanks) + 1)], dtype=pl.Int16)
    code = design.derive(pl.col(label.field).replace_strict(labels, places, default=UNKNOWN, return_dtype=pl.Int16))
    spelled = [blank for blank in blanks if blank.strip()]
    name = f"{label.name} (counting the text {' and '.join(spelled)})" if spelled else label.name
    design.watch(Watch(name, code, required, "code"))
    choices = [
        Choice(f"{label.name}[{level}]", design.derive((pl.col(code) == j).fill_null(False)), indicator=True)
        for j, level in enumerate(levels)
    ]
    return Coded(choices, code, factor)


def _code_substitute_of_category(design: Design, given: Part, reference: Label) -> Coded:
    """Derive the columns of a category's substitute: a category too, or the probability of the second of two levels."""
    substitute, levels = design.sample.as_read(given), design.sample.levels[reference].values
    if isinstance(substitute, Label):
        return _code_category(design, substitute, required=True)
    assert isinstance(substitute, Number)
    if len(levels) != 2:
        raise MecorError(
            f"{reference.name!r} is a category, with the levels {listed(levels)}, and its substitute "
            f"{substitute.name!r} is a number. Cast both to one pl.Enum, or both to numbers."
        )
    design.watch(Watch(substitute.name, substitute.field, required=True, rule=PROBABILITY))
    first_level = Choice(f"(1 - {substitute.name})", design.derive(1 - pl.col(substitute.field)))
    return Coded([first_level, Choice(substitute.name, substitute.field)], substitute.field)


def multiplied(design: Design, chosen: Sequence[Choice]) -> Choice:
    """Derive the product of some columns, named as R names an interaction."""
    if len(chosen) == 1:
        return chosen[0]
    column = design.derive(reduce(mul, (pl.col(each.column).cast(pl.Float64) for each in chosen)))
    return Choice(":".join(each.name for each in chosen), column, all(each.indicator for each in chosen))


def _expand(design: Design, products: Sequence[Sequence[Part]]) -> list[Term]:
    """Expand each predictor into its terms, one for every way to take a column from each of its variables.

    As in R, a category drops its first level wherever the rest of its interaction is also a predictor.
    """
    coded = design.coded
    present = {frozenset(parts) for parts in [*products, ()]}  # The empty product is the intercept.

    def drops_first(part: Part, parts: Sequence[Part]) -> bool:
        return coded[part].code is not None and frozenset(parts) - {part} in present

    def choices_of(part: Part, parts: Sequence[Part]) -> range:
        return range(1 if drops_first(part, parts) else 0, len(coded[part].choices))

    ranges = [[choices_of(part, parts) for part in parts] for parts in products]
    if sizes := [prod(map(len, options)) for options in ranges]:  # Refuse too many before any is built.
        largest = ":".join(part.name for part in products[sizes.index(max(sizes))])
        check_size(sum(sizes), too_many_levels(largest) if max(sizes) > 1 else "Use fewer.")
    terms = []
    for parts, options in zip(products, ranges, strict=True):
        for picks in product(*options):
            chosen = dict(zip(parts, picks, strict=True))
            whole = multiplied(design, [coded[part].choices[pick] for part, pick in chosen.items()])
            levels = tuple(
                Level(factor, pick, drops_first(part, parts))
                for part, pick in chosen.items()
                if (factor := coded[part].factor) is not None
            )
            terms.append(
                Term(name=whole.name, column=whole.column, chosen=chosen, levels=levels, indicator=whole.indicator)
            )
    return terms


def factors(design: Design) -> tuple[Factor, ...]:
    """Describe each error-free category to the estimators, with the positions of its indicators in z.

    They show which levels a group has. So a category that is only in interactions has its indicators added here.
    """
    return tuple(
        Factor(
            part.name,
            tuple(map(str, design.sample.levels[part].values)),
            tuple(design.find(choice.column, centred=False) for choice in coding.choices[1:]),
            part.fixed_effect,
        )
        for part, coding in design.coded.items()
        if isinstance(part, Label) and coding.factor is not None
    )
