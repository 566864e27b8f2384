"""Lay out a whole model: every column gets its entry, in each sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import polars as pl

from polars_mecor.cautions import Caution
from polars_mecor.core.estimators.method import Method
from polars_mecor.core.families.family import Family
from polars_mecor.core.model import ErrorProne, Layout, Model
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
from polars_mecor.frames.resolve.studies import ResolvedStudy


@dataclass(frozen=True, kw_only=True)
class Plan:
    model: Model
    queries: tuple[Query, ...]
    naming: Naming
    cautions: tuple[Caution, ...]


def lay_out(
    resolved: Resolved, learned: Learned, method: Method, family: Family, *, detailed: bool, rows: int | None
) -> Plan:
    """z holds 1, the terms and the outcome, then each study's measures, then the rest. `rows` is None if unknown."""
    designs = [
        design(sample, learned.samples[j], () if j else resolved.studies, method, arms=resolved.differential)
        for j, sample in enumerate(resolved.samples)
    ]
    main, vector = designs[0], designs[0].vector
    names = ("Intercept", *(term.name for term in main.terms))
    outcome = _measured(resolved.outcome)
    entries: dict[object, int] = {resolved.outcome: vector.entry(outcome.field, centred=family.linear)}
    if isinstance(resolved.time, ResolvedStudy):
        entries[resolved.time] = vector.entry(_measured(resolved.time).field, centred=False)
    for sample, each in zip(resolved.samples[1:], designs[1:], strict=True):
        if isinstance(sample.outcome, Number):
            each.vector.entry(sample.outcome.field)
    if resolved.differential:
        # The arm comes first among the counts, so that it has the same slot in external data.
        for each in designs:
            each.vector.slot(each.terms[0].column if each.terms else each.vector.derive(pl.lit(False)), 1)

    spread = detailed or method.replicates != "first" or method.pools or not family.linear
    studies: list[ErrorProne] = []
    grids: list[pl.DataFrame | None] = []
    cautions: list[Caution] = []
    for study in resolved.studies:
        placed = _place(study, entries.get(study), designs, method, centred=family.linear, spread=spread)
        wanted = names if study not in entries else assumptions.error_model_names(placed, resolved)
        placed, grid = assumptions.place(placed, study, main, wanted)
        studies.append(replace(placed, arm_slot=0) if resolved.differential else placed)
        grids.append(grid)
        cautions += assumptions.check_not_by_row(study, rows)
    grid = assumptions.one_grid(grids, studies)
    shared = _shared_occasions(resolved.studies, studies, main) if method.replicates != "first" else {}
    offset = None if resolved.offset is None else vector.entry(resolved.offset.field, centred=False)
    time = (
        vector.entry(resolved.time.field, centred=False)
        if isinstance(resolved.time, Number)
        else entries.get(resolved.time)
    )
    strata = [
        each.vector.entry(each.vector.code(keys), centred=False) if (keys := each.learned.strata) else None
        for each in designs
    ]
    start = _place_start(resolved, main)
    selections = {each: prone.place_selection(vector, each, learned.cells, method) for each in resolved.subsamples}
    for j, study in enumerate(resolved.studies):
        placed = prone.with_gap(studies[j], study, main)
        # True values are all in one subset, so one study's word on how it was drawn holds for the others.
        subsample = study.subsample or (next(iter(selections), None) if method.true_values else None)
        if subsample and placed.measures:
            if subsample.probability:
                prone.require_chances(vector, subsample.probability, placed.measures)
            placed = replace(placed, measures=replace(placed.measures, selection=selections[subsample]))
        studies[j] = (
            placed if method.true_values else replace(placed, interactions=prone.place_interactions(study, main))
        )
    truth = prone.place_truth(resolved.studies, studies, main, resolved.outcome.name) if method.true_values else None
    corrected = [":".join(each.name for each in chosen) for chosen in prone.corrected_choices(resolved.studies, main)]

    model = Model(
        layouts=tuple(
            _layout(each, stratum, fixed_pools=not selections) for each, stratum in zip(designs, strata, strict=True)
        ),
        terms=names,
        corrected_terms=("Intercept", *corrected),
        outcome_name=outcome.name,
        studies=tuple(studies),
        error_in_outcome=any(study in entries for study in resolved.studies),
        auxiliary=tuple(term.name for term in main.auxiliary),
        truth=truth,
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


def _measured(response: Number | ResolvedStudy) -> Number:
    number = response.substitute if isinstance(response, ResolvedStudy) else response
    assert isinstance(number, Number)
    return number


def _place(
    study: ResolvedStudy, entry: int | None, designs: Sequence[Design], method: Method, *, centred: bool, spread: bool
) -> ErrorProne:
    """A study's measures. `entry` is given for one in the outcome, which is `centred` only in a linear model."""
    main, levels = designs[0], []
    centred = centred or entry is None
    if isinstance(study.reference, Label) and study.reference in main.coded:
        entry = main.vector.entry(prone.number_of(study.substitute, main), centred=False)
        levels = list(map(str, main.learned.levels[study.reference].values))
    entry = main.place_of(study.substitute) if entry is None else entry
    measures = None
    if study.repeats is not None:
        measures = prone.place_repeats(study, main, entry, method, spread=spread)
    elif study.reference is not None:
        measures = prone.place_reference(study, designs[study.sample], centred=centred)
    return ErrorProne(
        kind=type(study.study).__name__,
        name=study.name,
        substitute=study.substitute.name,
        entry=entry,
        measures=measures,
        levels=tuple(levels),
    )


def _shared_occasions(
    studies: Sequence[ResolvedStudy], placed: Sequence[ErrorProne], main: Design
) -> dict[tuple[int, int], tuple[int, int]]:
    shared = {}
    for (a, first), (b, second) in combinations(zip(placed, studies, strict=True), 2):
        if first.repeats and second.repeats:
            count, products = main.summaries[first.repeats].paired_with(main.summaries[second.repeats])
            shared[a.entry, b.entry] = main.vector.slot(count), main.vector.entry(products, centred=False)
    return shared


def _place_start(resolved: Resolved, main: Design) -> int | None:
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
        vector.watch(Watch(message, vector.derive(late), False, "fault"))
    return vector.entry(start.field, centred=False)


def _layout(design: Design, stratum: int | None, *, fixed_pools: bool) -> Layout:
    vector = design.vector
    auxiliary = {vector.entry(term.column, centred=not term.indicator): term.levels for term in design.auxiliary}
    factors = terms.factors(vector, design.coded, design.learned)
    return Layout(
        entries=tuple(vector.entries),
        subsets=tuple(vector.subsets),
        fixed_pools=fixed_pools,
        factors=factors,
        term_levels=((), *(term.levels for term in design.terms)),
        auxiliary=auxiliary,
        stratum=stratum,
        unread=frozenset(vector.unread),
    )


def _queries(resolved: Resolved, learned: Learned, designs: Sequence[Design]) -> tuple[Query, ...]:
    vector = designs[0].vector
    queries = [
        vector.query(
            rows=learned.samples[0].rows,
            group=vector.code(learned.groups) if learned.groups else None,
            cluster=vector.code(learned.clusters) if learned.clusters else None,
            weight=resolved.weight.field if resolved.weight else None,
        )
    ]
    for sample, each in zip(resolved.samples[1:], designs[1:], strict=True):
        group = _external_group(each.vector, sample, learned.groups) if learned.groups and sample.by else None
        queries.append(
            each.vector.query(rows=None if group else each.learned.rows, group=group, cluster=None, weight=None)
        )
    return tuple(queries)


def _external_group(vector: Vector, sample: ResolvedSample, groups: Keys) -> str:
    """An external row serves every group whose keys it matches, as far as it has them."""
    keys, same = [], pl.lit(True)
    for place, label in sample.by.items():
        ours = pl.col(groups.labels[place].field)
        theirs = ours.cast(label.field_type, strict=False)
        same &= theirs.cast(groups.labels[place].field_type, strict=False).eq_missing(ours)
        keys.append(theirs.alias(label.field))
    return vector.derive(vector.look_up(groups.codes.filter(same).select(*keys, CODE), others_too=False))


def _naming(
    resolved: Resolved,
    learned: Learned,
    designs: Sequence[Design],
    plotted: Sequence[ErrorProne],
    method: Method,
    grid: pl.DataFrame | None,
) -> Naming:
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
    )
