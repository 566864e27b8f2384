"""Describe a whole model to the estimators, as positions in a row of numbers z. `design.py` explains z."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import polars as pl

from polars_mecor.contract import Method
from polars_mecor.families.family import Family
from polars_mecor.frames.layout import assumptions, terms
from polars_mecor.frames.layout.design import Design
from polars_mecor.frames.layout.query import Watch
from polars_mecor.frames.layout.studies import (
    at_true_values,
    corrected_choices,
    number_of,
    place_interactions,
    place_reference,
    place_repeats,
    place_selection,
    place_truth,
    require_chances,
    unbiased_measure,
    with_gap,
)
from polars_mecor.frames.learn.keys import CODE, Keys
from polars_mecor.frames.naming import Naming, Sampling
from polars_mecor.frames.resolve.checks import check_distinct
from polars_mecor.frames.resolve.fields import Label, Number
from polars_mecor.frames.resolve.studies import ResolvedStudy, Subsample
from polars_mecor.frames.resolved import Resolved
from polars_mecor.rows.model import Curve, ErrorProne, Layout, Model, Selection


def lay_out(
    resolved: Resolved, method: Method, family: Family, *, detailed: bool, rows: int | None
) -> tuple[Model, Naming, list[Design]]:
    """Give every column its position in z = (1, the terms, the outcome, each study's measures, the rest).

    Each step appends to z, so the order of the steps is the order of z.

    Args:
        resolved: The call's variables, with their levels and keys.
        method: The correction.
        family: The model of the outcome.
        detailed: Whether a `Fit` is wanted, which needs more than a table of coefficients does.
        rows: The height of the main data, if that is known.

    Returns:
        The model for the estimators, the names for the results, and each frame's design for its `Reader`.
    """
    designs = [Design(sample) for sample in resolved.samples]
    main = designs[0]
    for design in designs:
        terms.add_terms(design, resolved.studies if design is main else (), method, arms=resolved.differential)
    responses = _place_responses(resolved, designs, family)
    if resolved.differential:
        _place_arms(designs)
    studies, grid = _place_studies(resolved, designs, responses, method, family, detailed=detailed, rows=rows)
    paired = method.replicates != "first" or family.survival
    shared = _shared_occasions(resolved.studies, studies, main) if paired else {}

    offset = None if resolved.offset is None else main.entry(resolved.offset.field, centred=False)
    time = _place_time(resolved, main, responses)
    strata = [_place_stratum(each) for each in designs]
    start = _place_start(resolved, main)
    selections = {each: place_selection(main, each, resolved.cells, method) for each in resolved.subsamples}
    studies = [
        _complete_study(placed, study, main, selections, method)
        for placed, study in zip(studies, resolved.studies, strict=True)
    ]
    truth = place_truth(resolved.studies, studies, main, resolved.outcome.name) if method.true_values else None
    corrected = corrected_choices(resolved.studies, main)

    model = Model(
        layouts=tuple(
            _layout(each, main, stratum, resolved.clusters, simple_random=not selections)
            for each, stratum in zip(designs, strata, strict=True)
        ),
        terms=main.term_names,
        corrected_terms=("Intercept", *(":".join(choice.name for choice in choices) for choices in corrected)),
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
    _add_groups_clusters_and_weights(resolved, designs)
    if detailed:
        # Replicates enter as their first or as their mean, by the method, so their sums can't be compared.
        entries = [each.entry for each in studies if each.entry < model.n_terms and each.kind != "Replicates"]
        names = {entry: model.terms[entry] for entry in entries[:1]} | {model.outcome: model.outcome_name}
        main.columns.summed = {name: main.columns.entries.at(entry) for entry, name in names.items()}
    return model, _naming(resolved, designs, studies if detailed else [], method, grid), designs


def _measured(response: Number | ResolvedStudy) -> Number:
    """Give an outcome or a time as it was measured, which for a study is its substitute."""
    number = response.substitute if isinstance(response, ResolvedStudy) else response
    assert isinstance(number, Number)
    return number


def _place_responses(
    resolved: Resolved, designs: Sequence[Design], family: Family
) -> dict[Number | ResolvedStudy, int]:
    """Put the outcome after the terms in each frame that has it, and then the time if that is error-prone.

    Give their positions in the main data's z. Only a linear model's outcome may be centred.
    """
    main = designs[0]
    entries = {resolved.outcome: main.entry(_measured(resolved.outcome).field, centred=family.linear)}
    if isinstance(resolved.time, ResolvedStudy):
        entries[resolved.time] = main.entry(_measured(resolved.time).field, centred=False)
    for external in designs[1:]:
        if isinstance(external.sample.outcome, Number):
            external.entry(external.sample.outcome.field)
    return entries


def _place_arms(designs: Sequence[Design]) -> None:
    """Make a trial's arm the first of a row's counts in every frame, so that each arm is summed apart."""
    for design in designs:
        # An arm with only one level has no term.
        arm = design.terms[0].column if design.terms else design.derive(pl.lit(False))
        design.slot(arm, 1)


def _place_studies(
    resolved: Resolved,
    designs: Sequence[Design],
    responses: Mapping[Number | ResolvedStudy, int],
    method: Method,
    family: Family,
    *,
    detailed: bool,
    rows: int | None,
) -> tuple[list[ErrorProne], pl.DataFrame | None]:
    """Add each study's reference, replicates or assumptions to z. Give the studies, and any sensitivity grid."""
    main = designs[0]
    with_sum_of_squares = detailed or method.replicates != "first" or method.pools or not family.linear
    studies: list[ErrorProne] = []
    grids: list[pl.DataFrame | None] = []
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
        names = assumptions.error_model_names(placed, resolved) if study in responses else main.term_names
        placed, grid = assumptions.place(placed, study, main, names)
        studies.append(replace(placed, arm_slot=0) if resolved.differential else placed)
        grids.append(grid)
        resolved.cautions += assumptions.check_not_by_row(study, rows)
    return studies, assumptions.one_grid(grids, studies)


def _place_measures(
    study: ResolvedStudy,
    entry: int | None,
    designs: Sequence[Design],
    method: Method,
    *,
    centred: bool,
    with_sum_of_squares: bool,
) -> ErrorProne:
    """Add a study's reference or replicates to z, and describe the study to the estimators.

    `entry` is the substitute's position in z, if it is the outcome or the time. A covariate's is found among the terms,
    except that a validated category is added again, as its level's number.
    """
    main = designs[0]
    levels: tuple[str, ...] = ()
    if isinstance(study.reference, Label) and study.reference in main.coded:
        entry = main.entry(number_of(study.substitute, main), centred=False)
        levels = tuple(map(str, main.sample.levels[study.reference].values))
    elif entry is None:
        entry = 1 + next(j for j, term in enumerate(main.terms) if list(term.chosen) == [study.substitute])
    measures = None
    if study.repeats is not None:
        measures = place_repeats(study, main, entry, method, with_sum_of_squares=with_sum_of_squares)
    elif study.reference is not None:
        measures = place_reference(study, designs[study.sample], centred=centred)
    return ErrorProne(
        kind=type(study.study).__name__,
        name=study.name,
        substitute=study.substitute.name,
        entry=entry,
        measures=measures,
        levels=levels,
        in_outcome=study.in_outcome,
        bends=tuple(range(entry + 1, entry + study.curve.arguments["width"])) if study.curve else (),
    )


def _complete_study(
    placed: ErrorProne, study: ResolvedStudy, main: Design, selections: Mapping[Subsample, Selection], method: Method
) -> ErrorProne:
    """Add what comes late in z: a column for the test of drift, how the subset was drawn, and the interactions."""
    placed = with_gap(placed, study, main)
    subsample = study.subsample
    if subsample is None and method.true_values:
        # True values are all in one subset, so one study's word on how it was drawn holds for the others.
        subsample = next(iter(selections), None)
    if subsample and placed.measures:
        if subsample.probability:
            require_chances(main, subsample.probability, placed.measures)
        placed = replace(placed, measures=replace(placed.measures, selection=selections[subsample]))
    # A fit of the true values has its interactions among the true terms.
    interactions = not method.true_values and place_interactions(study, main)
    return replace(placed, interactions=interactions) if interactions else placed


def _shared_occasions(
    studies: Sequence[ResolvedStudy], placed: Sequence[ErrorProne], main: Design
) -> dict[tuple[int, int], tuple[int, int]]:
    """Add what each pair of replicated variables needs for the covariance of their errors.

    That is the number of occasions on which both were measured, and the sum of products about their means on those.
    The result maps the positions of the two substitutes in z to the positions of that count and that sum.
    """
    shared = {}
    for (a, first), (b, second) in combinations(zip(placed, studies, strict=True), 2):
        if first.repeats and second.repeats:
            count, products = main.summaries[first.repeats].paired_with(main.summaries[second.repeats])
            shared[a.entry, b.entry] = main.slot(count), main.entry(products, centred=False)
    return shared


def _place_time(resolved: Resolved, main: Design, responses: Mapping[Number | ResolvedStudy, int]) -> int | None:
    """Give the position in z of a survival time. One that is error-prone is already among the `responses`."""
    if isinstance(resolved.time, Number):
        return main.entry(resolved.time.field, centred=False)
    return None if resolved.time is None else responses[resolved.time]


def _place_stratum(design: Design) -> int | None:
    """Add the number of each row's stratum to z, if the frame has strata."""
    keys = design.sample.stratum_keys
    return design.entry(design.code(keys), centred=False) if keys else None


def _place_start(resolved: Resolved, main: Design) -> int | None:
    """Add the start of each row's time at risk to z, and make it an error for that not to precede its end."""
    start, time = resolved.start, resolved.time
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
        main.watch(Watch(message, main.derive(late), required=False, role="fault"))
    return main.entry(start.field, centred=False)


def _layout(design: Design, main: Design, stratum: int | None, clusters: Keys | None, *, simple_random: bool) -> Layout:
    """Finish one frame's z with any tested terms, auxiliary variables and categories, and describe it.

    `stratum` is the position in z of the stratum's number. `simple_random` says that no subset was drawn with
    `probability=` or `within=`.
    """
    tested = terms.add_tested(design, main)
    auxiliary = {design.entry(term.column, centred=not term.indicator): term.levels for term in design.auxiliary}
    factors = terms.factors(design)
    return Layout(
        entries=tuple(design.entries),
        subsets=tuple(design.subsets),
        simple_random=simple_random,
        factors=factors,
        term_levels=((), *(term.levels for term in design.terms)),
        auxiliary=auxiliary,
        stratum=stratum,
        n_strata=design.sample.stratum_keys.usable.height if design.sample.stratum_keys else 0,
        clusters_are_strata=clusters is design.sample.stratum_keys,
        tested_terms=tested,
        only_for_tests=frozenset(design.only_for_tests),
    )


def _add_groups_clusters_and_weights(resolved: Resolved, designs: Sequence[Design]) -> None:
    """Name each frame's column of groups. Only the main data have clusters and weights."""
    main, *externals = designs
    main.columns.group = main.code(resolved.groups) if resolved.groups else None
    main.columns.cluster = main.code(resolved.clusters) if resolved.clusters else None
    main.columns.weight = resolved.weight.field if resolved.weight else None
    for external in externals:
        if resolved.groups and external.sample.by:
            external.columns.group = _external_group(external, resolved.groups)
            external.rows = None  # Matching rows to groups may drop or repeat some.


def _external_group(design: Design, groups: Keys) -> str:
    """Derive the column with an external row's group, and give its name.

    A row serves every group whose keys it matches, as far as it has them, and is left out if it matches none.
    """
    keys = []
    survives_cast = pl.lit(True)  # A key that the external type can't hold exactly must match no row.
    for place, label in design.sample.by.items():
        main_key = pl.col(groups.labels[place].field)
        external_key = main_key.cast(label.field_type, strict=False)
        survives_cast &= external_key.cast(groups.labels[place].field_type, strict=False).eq_missing(main_key)
        keys.append(external_key.alias(label.field))
    codes = groups.codes.filter(survives_cast).select(*keys, CODE)
    return design.derive(design.look_up(codes, "inner"))


def _naming(
    resolved: Resolved,
    designs: Sequence[Design],
    plotted: Sequence[ErrorProne],
    method: Method,
    grid: pl.DataFrame | None,
) -> Naming:
    """Gather what the results need to label their rows and to read other frames.

    `plotted` has the studies whose calibration may be plotted: all of them for a `Fit`, and otherwise none.
    """
    main, strata = designs[0], resolved.samples[0].stratum_keys
    unbiased = {
        placed.entry: (designs[study.sample].recipe, measure)
        for study, placed in zip(resolved.studies, plotted, strict=False)
        if (measure := unbiased_measure(study, designs[study.sample], method)) is not None
    }
    return Naming(
        groups=resolved.groups.named() if resolved.groups else None,
        grid=grid,
        strata=strata.usable if strata else None,
        recipe=main.recipe,
        entries=main.columns.entries,
        counts=main.columns.counts,
        by=[label.field for label in resolved.samples[0].by.values()],
        codes=[each.code for each in main.coded.values() if each.code and each.factor is not None],
        unbiased=unbiased,
        sampling=Sampling(
            weight=main.columns.weight,
            clusters=[[label.field for label in way] for way in resolved.cluster_ways],
            survey_strata=[label.field for label in resolved.survey_strata],
            within=[label.field for each in resolved.subsamples for label in each.cells],
        ),
        true_terms=at_true_values(resolved.studies, designs) if plotted else None,
    )
