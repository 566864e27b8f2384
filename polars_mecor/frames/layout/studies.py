"""Add a study's references, replicates and chances of being validated to the row of numbers z."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import polars as pl

from polars_mecor.contract import Method
from polars_mecor.errors import listed
from polars_mecor.frames.layout.curves import name_curve
from polars_mecor.frames.layout.design import Choice, Coded, Design
from polars_mecor.frames.layout.query import Watch
from polars_mecor.frames.layout.terms import multiplied
from polars_mecor.frames.learn.keys import Keys
from polars_mecor.frames.naming import Ingredient, TrueTerms
from polars_mecor.frames.resolve.fields import Expanded, Label, Number, Part, Repeats
from polars_mecor.frames.resolve.studies import ResolvedStudy, Subsample
from polars_mecor.rows.model import ErrorProne, Measures, Selection, Truth


def number_of(part: Part, design: Design) -> str:
    """Name the column of a substitute or a reference. For a category it holds the level's number."""
    read = design.sample.as_read(part)
    column = read.field if isinstance(read, Number) else design.coded[part].code
    assert column is not None
    return column


def place_reference(study: ResolvedStudy, design: Design, *, centred: bool) -> Measures:
    """Add a study's reference to z, with a count that is 1 in the rows that have it and 0 in the others."""
    assert study.reference is not None
    column = number_of(study.reference, design)
    seen = pl.col(column).cast(pl.Float64).is_not_nan().fill_null(False)
    slot = design.slot(design.derive(seen.cast(pl.Int8)), 1)
    first = design.entry(column, centred=centred and study.reference not in design.coded, slot=slot)
    design.watch(Watch(repr(study.name), column, required=False, role="truth"))
    return Measures(label=repr(study.name), slot=slot, first=first, sample=study.sample)


def place_repeats(
    study: ResolvedStudy, design: Design, entry: int, method: Method, *, with_sum_of_squares: bool
) -> Measures:
    """Add the number of a study's replicates to the counts, and to z the summaries of them that the method needs.

    `entry` is the substitute's position in z. If the substitute is the first replicate or their mean, that is not added
    again, and a row needs two replicates to be in the subset.
    """
    assert study.repeats is not None
    summaries = design.summaries[study.repeats]
    give_substitute = isinstance(study.substitute, Repeats)
    averaged = method.replicates == "mean"
    design.watch(Watch(study.repeats.name, summaries.first, required=False, role="measure"))
    design.watch(Watch(listed(study.repeats.names), summaries.first, required=False, role="truth"))
    slot = design.slot(summaries.count, 2 if give_substitute else 1)
    first = entry if give_substitute else design.entry(summaries.first, slot=slot)
    gap = None if averaged else design.entry(summaries.gap, centred=False)
    squares = design.entry(summaries.sum_of_squares, centred=False) if with_sum_of_squares else None
    return Measures(
        label=listed(study.repeats.names), slot=slot, first=first, gap=gap, averaged=averaged, sum_of_squares=squares
    )


def place_selection(design: Design, subsample: Subsample, cells: Mapping[Subsample, Keys], method: Method) -> Selection:
    """Record how a subset was drawn: by each row's cell of `within=`, or by its known chance π.

    For a chance, z gets 1 / √π, whose square is the row's weight. A method that fits true values also gets √π.
    """
    if subsample.probability is None:
        keys = cells[subsample]
        label = f"within={listed(each.name for each in keys.labels)}"
        return Selection(label=label, slot=design.slot(design.code(keys)), cells=tuple(keys.describe()))

    def entry(values: pl.Expr) -> int:
        return design.entry(design.derive(values.fill_nan(0).fill_null(0)), centred=False)

    label = f"probability={subsample.probability.name!r}"
    sqrt_chance = pl.col(subsample.probability.field).sqrt()
    return Selection(
        label=label, sqrt_weight=entry(1 / sqrt_chance), sqrt_chance=entry(sqrt_chance) if method.true_values else None
    )


def require_chances(design: Design, probability: Number, measures: Measures) -> None:
    """Make it an error for a row of the subset to lack its chance of being drawn. Other rows need none."""
    lacking = (pl.col(design.columns.counts[measures.slot]) > 0) & pl.col(probability.field).is_nan().fill_null(True)
    message = f"probability= is missing: {probability.name!r} has no value in {{rows}} of the subset. Fill it in."
    design.watch(Watch(message, design.derive(lacking), required=False, role="fault"))


def place_interactions(study: ResolvedStudy, design: Design) -> dict[int, int]:
    """For each interaction of the substitute, such as w:a:b, put its error-free factor a:b in z.

    The result maps the position of the interaction to the position of that factor.
    """
    entries = {}
    for place, term in enumerate(design.terms, start=1):
        if study.substitute in term.chosen and len(term.chosen) > 1:
            others = [
                design.coded[part].choices[pick] for part, pick in term.chosen.items() if part != study.substitute
            ]
            factor = multiplied(design, others)
            entries[place] = design.find(factor.column, centred=not factor.indicator)
    return entries


def corrected_choices(studies: Sequence[ResolvedStudy], design: Design) -> list[list[Choice]]:
    """List the columns that each term multiplies, with any reference in place of its substitute."""
    coded = dict(design.coded)
    for study in studies:
        if study.reference in design.coded:
            assert isinstance(study.reference, Label)
            coded[study.substitute] = design.coded[study.reference]
        elif study.reference is not None:
            true = Choice(study.name, number_of(study.reference, design))
            coded[study.substitute] = name_curve(study.curve, true) if study.curve else Coded([true])
    return [[coded[part].choices[pick] for part, pick in term.chosen.items()] for term in design.terms]


def at_true_values(studies: Sequence[ResolvedStudy], designs: Sequence[Design]) -> TrueTerms:
    """Record how to make the corrected terms from true values. `predict` fills in a curve's nonlinear columns."""
    main = designs[0]
    covariates = [study for study in studies if study.substitute in main.coded]
    coded, codes, given, replicates = dict(main.coded), [], {}, {}
    for number, study in enumerate(covariates):
        readings = study.repeats.names if study.repeats else [each.name for each in study.by_row.values()]
        if others := [name for name in readings if name != study.name]:
            replicates[study.name] = others
        if isinstance(study.reference, Label) and study.reference in main.coded:
            coded[study.substitute] = main.coded[study.reference]
            codes.append(number_of(study.reference, main))
            continue
        part, field = study.reference or study.substitute, f"__mecor_true_{number}"
        coded[study.substitute] = Coded([Choice(study.name, field)] * len(main.coded[study.substitute].choices))
        if isinstance(part, Repeats):
            column = study.name if part.in_list else main.recipe.fields[part.fields[0]][0]
        else:
            column = designs[study.sample].recipe.fields[part.field][0]
        given[field] = study.name, column
    return TrueTerms(
        terms=[[coded[part].choices[pick].column for part, pick in term.chosen.items()] for term in main.terms],
        true_values=given,
        replicates=replicates,
        codes=codes,
        ingredients=_ingredients(studies, main),
        levels={label.name: levels.values for label, levels in main.sample.levels.items()},
    )


def _ingredients(studies: Sequence[ResolvedStudy], design: Design) -> list[list[Ingredient]]:
    """Say, for each term from the intercept, which column of which variables it multiplies."""
    prone: dict[Part, str] = {study.substitute: study.name for study in studies}
    by_term: list[list[Ingredient]] = [[]]
    for term, choices in zip(design.terms, corrected_choices(studies, design), strict=True):
        by_term.append([])
        for (part, pick), choice in zip(term.chosen.items(), choices, strict=True):
            name = prone.get(part, part.number.name if isinstance(part, Expanded) else part.name)
            by_term[-1].append(Ingredient(name, choice.name, pick, None if part in prone else choice.column))
    return by_term


def place_truth(
    studies: Sequence[ResolvedStudy], placed: Sequence[ErrorProne], design: Design, outcome_name: str
) -> Truth:
    """Add to z the true value of each term that holds a substitute, with the reference in the substitute's place."""
    measures = {each.substitute: prone.measures for each, prone in zip(studies, placed, strict=True) if prone.measures}
    entries = {prone.entry: prone.measures.first for prone in placed if prone.measures and not prone.levels}
    corrected = corrected_choices(studies, design)
    for place, (term, choices) in enumerate(zip(design.terms, corrected, strict=True), start=1):
        slots = [measures[part].slot for part in term.chosen if part in measures]
        if slots and place not in entries:
            true = multiplied(design, choices)
            # Where one reference is missing and another is not, the product is 0. The method reports such rows.
            column = design.derive(pl.col(true.column).cast(pl.Float64).fill_nan(0).fill_null(0))
            entries[place] = design.entry(column, centred=not true.indicator, slot=slots[0])
    factors = tuple(tuple(each.name for each in choices) for choices in [[], *corrected])
    return Truth(entries=entries, factors=factors, outcome_name=outcome_name)


def with_gap(prone: ErrorProne, study: ResolvedStudy, design: Design) -> ErrorProne:
    """Add to z the mean of the later replicates less the first, if it isn't there yet.

    A method that averages the replicates needs it only to test for drift.
    """
    if study.repeats is None or prone.measures is None or prone.measures.gap is not None:
        return prone
    gap = design.entry(design.summaries[study.repeats].gap, centred=False)
    design.only_for_tests.add(gap)
    return replace(prone, measures=replace(prone.measures, gap=gap))


def unbiased_measure(study: ResolvedStudy, design: Design, method: Method) -> pl.Expr | None:
    """Give a measure of the true value whose error is unrelated to the substitute's, if there is one.

    It is the reference, or the mean of the replicates that the substitute doesn't use.
    """
    if study.reference is not None:
        return pl.col(number_of(study.reference, design))
    if study.repeats is None or method.replicates == "mean":
        return None
    summaries = design.summaries[study.repeats]
    if not isinstance(study.substitute, Repeats):
        return pl.col(summaries.mean)
    return pl.when(pl.col(summaries.count) > 1).then(pl.col(summaries.first) + pl.col(summaries.gap))
