"""Lay out a whole model: every column gets its entry, in each sample."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import polars as pl

from polars_mecor.cautions import Caution
from polars_mecor.contract import Method
from polars_mecor.families.family import Family
from polars_mecor.frames.layout import assumptions, prone, terms
from polars_mecor.frames.layout.design import Design, design
from polars_mecor.frames.layout.query import Query, Watch
from polars_mecor.frames.layout.vector import Vector
from polars_mecor.frames.learn.keys import CODE, Keys
from polars_mecor.frames.learn.learned import Learned
from polars_mecor.frames.naming import Naming
from polars_mecor.frames.resolve.checks import check_distinct
from polars_mecor.frames.resolve.fields import Label, Number
from polars_mecor.frames.resolve.specification import Resolved, ResolvedSample
from polars_mecor.frames.resolve.studies import ResolvedStudy, Subsample
from polars_mecor.rows.model import Curve, ErrorProne, Layout, Model, Selection


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A model that is laid out: a `Model` for the core, each sample's query for Polars, and names for the results."""

    model: Model
    queries: tuple[Query, ...]
    naming: Naming
    cautions: tuple[Caution, ...]


def lay_out(
    resolved: Resolved, learned: Learned, method: Method, family: Family, *, detailed: bool, rows: int | None
) -> Plan:
    """Give every column its entry in z, which holds 1, the terms and the outcome, each study's measures, and the rest.

    Each step appends to the samples' vectors, so the order of the steps is the order of z. `detailed` says that a
    `Fit` is wanted, and `rows` is the height of the main data if that is known.
    """
    designs = [
        design(sample, learned.samples[j], () if j else resolved.studies, method, arms=resolved.differential)
        for j, sample in enumerate(resolved.samples)
    ]
    main = designs[0]
    responses = _place_responses(resolved, designs, family)
    if resolved.differential:
        _place_arms(designs)
    studies, grid, cautions = _place_studies(resolved, designs, responses, method, family, detailed=detailed, rows=rows)
    shared = _shared_occasions(resolved.studies, studies, main) if method.replicates != "first" else {}

    offset = None if resolved.offset is None else main.vector.entry(resolved.offset.field, centred=False)
    time = _place_time(resolved, main, responses)
    strata = [_place_stratum(each) for each in designs]
    start = _place_start(resolved, main)
    selections = {each: prone.place_selection(main.vector, each, learned.cells, method) for each in resolved.subsamples}
    studies = [
        _complete_study(placed, study, main, selections, method)
        for placed, study in zip(studies, resolved.studies, strict=True)
    ]
    truth = prone.place_truth(resolved.studies, studies, main, resolved.outcome.name) if method.true_values else None

    model = Model(
        layouts=tuple(
            _layout(each, stratum, simple_random=not selections) for each, stratum in zip(designs, strata, strict=True)
        ),
        terms=_term_names(main),
        corrected_terms=_corrected_term_names(resolved.studies, main),
        outcome_name=_measured(resolved.outcome).name,
        studies=tuple(studies),
        error_in_outcome=any(study in responses for study in resolved.studies),
        auxiliary=tuple(term.name for term in main.auxiliary),
        truth=truth,
        curve=next((Curve(basis=study.curve) for study in resolved.studies if study.curve), None),
        n_scenarios=1 if grid is None else grid.height,
        offset=offset,
        time=time,
        start=start,
        ties=resolved.ties,
        correlations=assumptions.correlations([study.study for study in resolved.studies], studies),
        shared_occasions=shared,
    )
    check_distinct([*model.terms, *model.auxiliary], "term")
    check_distinct(model.corrected_terms, "term")
    naming = _naming(resolved, learned, designs, studies if detailed else [], method, grid)
    return Plan(model=model, queries=_queries(resolved, learned, designs), naming=naming, cautions=tuple(cautions))


def _term_names(main: Design) -> tuple[str, ...]:
    """Name the terms as they were measured, from the intercept."""
    return ("Intercept", *(term.name for term in main.terms))


def _corrected_term_names(studies: Sequence[ResolvedStudy], main: Design) -> tuple[str, ...]:
    """Name the terms with any reference in place of its substitute, from the intercept."""
    corrected = prone.corrected_choices(studies, main)
    return ("Intercept", *(":".join(choice.name for choice in choices) for choices in corrected))


def _measured(response: Number | ResolvedStudy) -> Number:
    """Give an outcome or a time as it was measured, which for a study is its substitute."""
    number = response.substitute if isinstance(response, ResolvedStudy) else response
    assert isinstance(number, Number)
    return number


def _place_responses(
    resolved: Resolved, designs: Sequence[Design], family: Family
) -> dict[Number | ResolvedStudy, int]:
    """Put the outcome after the terms in each sample that has it, and then the time if that is error-prone.

    Give their entries in the main data. Only a linear model can measure its outcome from another origin.
    """
    vector = designs[0].vector
    entries = {resolved.outcome: vector.entry(_measured(resolved.outcome).field, centred=family.linear)}
    if isinstance(resolved.time, ResolvedStudy):
        entries[resolved.time] = vector.entry(_measured(resolved.time).field, centred=False)
    for sample, external in zip(resolved.samples[1:], designs[1:], strict=True):
        if isinstance(sample.outcome, Number):
            external.vector.entry(sample.outcome.field)
    return entries


def _place_arms(designs: Sequence[Design]) -> None:
    """Make a trial's arm the first count of every sample's pattern, so that it has slot 0 in external data too."""
    for sample in designs:
        # An arm with only one level has no term.
        arm = sample.terms[0].column if sample.terms else sample.vector.derive(pl.lit(False))
        sample.vector.slot(arm, 1)


def _place_studies(
    resolved: Resolved,
    designs: Sequence[Design],
    responses: Mapping[Number | ResolvedStudy, int],
    method: Method,
    family: Family,
    *,
    detailed: bool,
    rows: int | None,
) -> tuple[list[ErrorProne], pl.DataFrame | None, list[Caution]]:
    """Lay out each study's measures and assumptions. Give the studies, any grid of scenarios, and any cautions."""
    main = designs[0]
    with_sum_of_squares = detailed or method.replicates != "first" or method.pools or not family.linear
    studies: list[ErrorProne] = []
    grids: list[pl.DataFrame | None] = []
    cautions: list[Caution] = []
    for study in resolved.studies:
        centred = family.linear or study not in responses
        placed = _place_measures(
            study,
            responses.get(study),
            designs,
            method,
            centred=centred,
            with_sum_of_squares=with_sum_of_squares or bool(study.curve),
        )
        names = assumptions.error_model_names(placed, resolved) if study in responses else _term_names(main)
        placed, grid = assumptions.place(placed, study, main, names)
        studies.append(replace(placed, arm_slot=0) if resolved.differential else placed)
        grids.append(grid)
        cautions += assumptions.check_not_by_row(study, rows)
    return studies, assumptions.one_grid(grids, studies), cautions


def _place_measures(
    study: ResolvedStudy,
    entry: int | None,
    designs: Sequence[Design],
    method: Method,
    *,
    centred: bool,
    with_sum_of_squares: bool,
) -> ErrorProne:
    """Lay out a study's reference or replicates, and describe the study to the core.

    `entry` is the substitute's if it is the outcome or the time. A covariate's is found among the terms, except that a
    validated category gets a new one with its level's number.
    """
    main = designs[0]
    levels: tuple[str, ...] = ()
    if isinstance(study.reference, Label) and study.reference in main.coded:
        entry = main.vector.entry(prone.number_of(study.substitute, main), centred=False)
        levels = tuple(map(str, main.learned.levels[study.reference].values))
    elif entry is None:
        entry = main.place_of(study.substitute)
    measures = None
    if study.repeats is not None:
        measures = prone.place_repeats(study, main, entry, method, with_sum_of_squares=with_sum_of_squares)
    elif study.reference is not None:
        measures = prone.place_reference(study, designs[study.sample], centred=centred)
    return ErrorProne(
        kind=type(study.study).__name__,
        name=study.name,
        substitute=study.substitute.name,
        entry=entry,
        measures=measures,
        levels=levels,
        bends=tuple(range(entry + 1, entry + study.curve.arguments["width"])) if study.curve else (),
    )


def _complete_study(
    placed: ErrorProne, study: ResolvedStudy, main: Design, selections: Mapping[Subsample, Selection], method: Method
) -> ErrorProne:
    """Add what comes late in z: a gap that only a test needs, how the subset was drawn, and the interactions."""
    placed = prone.with_gap(placed, study, main)
    subsample = study.subsample
    if subsample is None and method.true_values:
        # True values are all in one subset, so one study's word on how it was drawn holds for the others.
        subsample = next(iter(selections), None)
    if subsample and placed.measures:
        if subsample.probability:
            prone.require_chances(main.vector, subsample.probability, placed.measures)
        placed = replace(placed, measures=replace(placed.measures, selection=selections[subsample]))
    if method.true_values:
        return placed  # Its interactions are among the true terms.
    return replace(placed, interactions=prone.place_interactions(study, main))


def _shared_occasions(
    studies: Sequence[ResolvedStudy], placed: Sequence[ErrorProne], main: Design
) -> dict[tuple[int, int], tuple[int, int]]:
    """Lay out what each pair of replicated studies needs for the covariance of their errors.

    By the entries of the two substitutes, give the slot that counts the occasions on which both were measured, and the
    entry with their sum of products.
    """
    shared = {}
    for (a, first), (b, second) in combinations(zip(placed, studies, strict=True), 2):
        if first.repeats and second.repeats:
            count, products = main.summaries[first.repeats].paired_with(main.summaries[second.repeats])
            shared[a.entry, b.entry] = main.vector.slot(count), main.vector.entry(products, centred=False)
    return shared


def _place_time(resolved: Resolved, main: Design, responses: Mapping[Number | ResolvedStudy, int]) -> int | None:
    """Give the entry of a survival time. One that is error-prone has it already, among the `responses`."""
    if isinstance(resolved.time, Number):
        return main.vector.entry(resolved.time.field, centred=False)
    return None if resolved.time is None else responses[resolved.time]


def _place_stratum(design: Design) -> int | None:
    """Give an entry to the number of each row's stratum, if the sample has strata."""
    strata = design.learned.strata
    return design.vector.entry(design.vector.code(strata), centred=False) if strata else None


def _place_start(resolved: Resolved, main: Design) -> int | None:
    """Give an entry to the start of each row's time at risk, and make it an error for that not to precede its end."""
    start, time, vector = resolved.start, resolved.time, main.vector
    if start is None or time is None:
        return None
    for end in (time.substitute, time.reference) if isinstance(time, ResolvedStudy) else (time,):
        assert isinstance(end, Number)
        last = pl.col(end.field).fill_nan(None)
        late = (pl.col(start.field) >= last - last.abs() * 1e-14).fill_null(False)  # Or equal but for rounding.
        message = (
            f"The entry {start.name!r} is at or after the time {end.name!r} in {{rows}}, which are never at risk. "
            "Check that both are on one scale, such as age, or filter such rows out."
        )
        vector.watch(Watch(message, vector.derive(late), required=False, role="fault"))
    return vector.entry(start.field, centred=False)


def _layout(design: Design, stratum: int | None, *, simple_random: bool) -> Layout:
    """Add the last entries, for auxiliary variables and factors, and describe a sample's z to the core.

    `simple_random` says that no subset was drawn with `probability=` or `within=`.
    """
    vector = design.vector
    auxiliary = {vector.entry(term.column, centred=not term.indicator): term.levels for term in design.auxiliary}
    factors = terms.factors(vector, design.coded, design.learned)
    return Layout(
        entries=tuple(vector.entries),
        subsets=tuple(vector.subsets),
        simple_random=simple_random,
        factors=factors,
        term_levels=((), *(term.levels for term in design.terms)),
        auxiliary=auxiliary,
        stratum=stratum,
        n_strata=design.learned.strata.usable.height if design.learned.strata else 0,
        only_for_tests=frozenset(vector.only_for_tests),
    )


def _queries(resolved: Resolved, learned: Learned, designs: Sequence[Design]) -> tuple[Query, ...]:
    """Finish each sample's query, with its groups. Only the main data have clusters and weights."""
    vector = designs[0].vector
    queries = [
        vector.query(
            rows=learned.samples[0].rows,
            group=vector.code(learned.groups) if learned.groups else None,
            cluster=vector.code(learned.clusters) if learned.clusters else None,
            weight=resolved.weight.field if resolved.weight else None,
        )
    ]
    for sample, external in zip(resolved.samples[1:], designs[1:], strict=True):
        group = _external_group(external.vector, sample, learned.groups) if learned.groups and sample.by else None
        rows = None if group else external.learned.rows  # Matching rows to groups may drop or repeat some.
        queries.append(external.vector.query(rows=rows, group=group, cluster=None, weight=None))
    return tuple(queries)


def _external_group(vector: Vector, sample: ResolvedSample, groups: Keys) -> str:
    """Derive the column with an external row's group, and give its name.

    A row serves every group whose keys it matches, as far as it has them, and is left out if it matches none.
    """
    keys = []
    survives_cast = pl.lit(True)  # A key that the external type can't hold exactly must match no row.
    for place, label in sample.by.items():
        main_key = pl.col(groups.labels[place].field)
        external_key = main_key.cast(label.field_type, strict=False)
        survives_cast &= external_key.cast(groups.labels[place].field_type, strict=False).eq_missing(main_key)
        keys.append(external_key.alias(label.field))
    codes = groups.codes.filter(survives_cast).select(*keys, CODE)
    return vector.derive(vector.look_up(codes, keep_unmatched=False))


def _naming(
    resolved: Resolved,
    learned: Learned,
    designs: Sequence[Design],
    plotted: Sequence[ErrorProne],
    method: Method,
    grid: pl.DataFrame | None,
) -> Naming:
    """Gather what the results need to label their rows and to read other frames.

    `plotted` has the studies whose calibration may be plotted: all of them for a `Fit`, and otherwise none.
    """
    main, strata = designs[0], learned.samples[0].strata
    unbiased = {
        placed.entry: (designs[study.sample].vector.recipe(), measure)
        for study, placed in zip(resolved.studies, plotted, strict=False)
        if (measure := prone.unbiased(study, designs[study.sample], method)) is not None
    }
    return Naming(
        groups=learned.groups.named() if learned.groups else None,
        grid=grid,
        strata=strata.usable if strata else None,
        recipe=main.vector.recipe(),
        entries=main.vector.columns,
        counts=main.vector.counts,
        by=[label.field for label in resolved.samples[0].by.values()],
        codes=[each.code for each in main.coded.values() if each.code and each.factor is not None],
        unbiased=unbiased,
        true_terms=prone.at_true_values(resolved.studies, designs) if plotted else None,
    )
