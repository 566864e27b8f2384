"""Find in the rows all that is needed to build the terms: levels, keys and knots."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import polars as pl

from polars_mecor.errors import MecorError, listed
from polars_mecor.frames.learn import levels as level_rules
from polars_mecor.frames.learn.keys import Keys, survey_design
from polars_mecor.frames.learn.knots import learn_bases
from polars_mecor.frames.learn.values import FoundValues, Wanted, find
from polars_mecor.frames.resolve.checks import check_size
from polars_mecor.frames.resolve.fields import Expanded, Label, Part, Repeats
from polars_mecor.frames.resolve.studies import ResolvedStudy, Subsample
from polars_mecor.frames.resolved import Levels, Resolved, ResolvedSample
from polars_mecor.frames.source import values
from polars_mecor.frames.source.fetch import Fetched
from polars_mecor.frames.source.labels import is_text
from polars_mecor.rows.rules import WEIGHT

MOST_WITHIN_CELLS = 2000
"""The most cells that `within=` may have. Each keeps its own cross-products."""


def learn(resolved: Resolved, fetched: Sequence[Fetched], progress: bool | None) -> None:
    """Fill in the levels, keys and knots of `resolved`. No row is read if the model has none.

    `fetched` has the rows of the main data, and then those of each external frame.
    """
    main, *externals = resolved.samples
    by = tuple(main.by.values())
    design = (*resolved.survey_strata, *resolved.cluster)
    clustered = (*by, *design) if design else ()  # A cluster that spans groups is a cluster in each.
    stratified = (*by, *main.strata) if resolved.absorbed else main.strata
    key_sets = [by, clustered, stratified, *(subsample.cells for subsample in resolved.subsamples)]
    references = [study.reference for study in resolved.studies if isinstance(study.reference, Label)]
    wanted = Wanted(factors=_factors(main), references=references, keys=key_sets, sketched=_expanded(main))
    found = [_find(main, fetched[0], wanted, progress)]
    for sample, rows in zip(externals, fetched[1:], strict=True):
        found.append(_find(sample, rows, Wanted(factors=_factors(sample), keys=[sample.strata]), progress))

    _set_levels(resolved, found)
    groups = resolved.groups = _keys(found[0], by, required=())
    clusters = resolved.clusters = _keys(found[0], clustered, required=design)
    main.stratum_keys = clusters if stratified == clustered else _keys(found[0], stratified, required=main.strata)
    for sample, in_sample in zip(externals, found[1:], strict=True):
        sample.stratum_keys = _keys(in_sample, sample.strata, required=sample.strata)
    resolved.cells = _cells(resolved.subsamples, found[0])
    for keys in filter(None, dict.fromkeys([groups, clusters, main.stratum_keys, *resolved.cells.values()])):
        resolved.cautions += keys.cautions()

    # The knots of the main data serve the external data too.
    bases = learn_bases(fetched[0], dict(zip(_expanded(main), found[0].sketches, strict=True)), progress)
    for sample, in_sample in zip(resolved.samples, found, strict=True):
        sample.rows = in_sample.rows if in_sample.read else None
        sample.bases = dict(zip(_expanded(sample), bases, strict=False))
    if clusters:
        resolved.cluster_group = groups.lookup(clusters.usable) if groups else np.zeros(clusters.usable.height, np.intp)
        resolved.survey = survey_design(clusters, resolved.survey_strata) if resolved.survey_strata else None


def _factors(sample: ResolvedSample) -> list[Label]:
    """Pick the categories among a frame's predictors."""
    return [part for part in sample.parts if isinstance(part, Label)]


def _expanded(sample: ResolvedSample) -> list[Expanded]:
    """Pick the splines, polynomials and scaled variables among a frame's error-free predictors."""
    return [part for part in sample.parts if isinstance(part, Expanded)]


def _find(sample: ResolvedSample, fetched: Fetched, wanted: Wanted, progress: bool | None) -> FoundValues:
    """Search one frame. A level counts only in a row that will be fitted."""
    complete = _complete(sample, wanted) if wanted.labels else None
    key_sets = list(dict.fromkeys(filter(None, wanted.keys)))
    return find(fetched, replace(wanted, keys=key_sets, tidying=sample.fields.tidying), complete, progress)


def _complete(sample: ResolvedSample, wanted: Wanted) -> pl.Expr:
    """Mark the rows that have all their required numbers."""
    undecided = [label.otherwise for label in wanted.factors]
    numbers = [number for number in sample.fields.numbers if number not in undecided]
    conditions = [pl.col(number.field).is_not_nan() for number in numbers if number.required]
    conditions += [pl.col(number.field).ne_missing(0) for number in numbers if number.rule is WEIGHT]
    conditions += [part.first.is_not_null() for part in sample.parts if isinstance(part, Repeats)]
    return pl.all_horizontal(conditions or [True]).fill_null(False)


def _keys(found: FoundValues, labels: Sequence[Label], *, required: Sequence[Label]) -> Keys | None:
    """Number the distinct combinations that were found of some columns. Give None if there are no such columns."""
    names = [label.field for label in labels]
    return next((Keys.of(labels, distinct, required) for distinct in found.keys if distinct.columns == names), None)


def _cells(subsamples: Sequence[Subsample], found: FoundValues) -> dict[Subsample, Keys]:
    """Number the cells of each subset that was drawn with `within=`, and refuse too many."""
    cells = {each: keys for each in subsamples if (keys := _keys(found, each.cells, required=each.cells))}
    for keys in cells.values():
        if keys.codes.height > MOST_WITHIN_CELLS:
            raise MecorError(
                f"within= has {keys.codes.height:,} cells of {listed(label.name for label in keys.labels)}, and may "
                f"have {MOST_WITHIN_CELLS:,}. Use the categories in which the subset was drawn, or give probability=."
            )
    return cells


def _set_levels(resolved: Resolved, found: Sequence[FoundValues]) -> None:
    """Settle the levels of every category in each frame, and note what looks wrong with them.

    Columns that must match share one list of levels: those of the first column, then any that only others have.
    """
    validated = {study.substitute: study for study in resolved.studies if isinstance(study.reference, Label)}
    error_free = [label for label in _factors(resolved.samples[0]) if label not in validated]
    for labels in _matching_labels(resolved, error_free, validated.values(), found[0]):
        _, lead = labels[0]
        by_label = [level_rules.ordered(label, found[sample].levels[label.field]) for sample, label in labels]
        merged = level_rules.with_reference(lead, list(dict.fromkeys(chain(*by_label))))
        check_size(len(merged) - 1, too_many_levels(lead.name, merged))
        if len(by_label[0] if lead in error_free else merged) == 1:
            raise MecorError(
                f"{lead.name!r} is constant: it is {(by_label[0] or merged)[0]!r} in every complete row, so it has no "
                "slope. Remove it."
            )
        alike = list(level_rules.look_alikes(lead.name, merged))
        if resolved.differential and len(merged) > 2:
            raise MecorError(
                f"differential= needs an exposure with two levels, and {lead.name!r} has {listed(merged)}. "
                + (alike[0].messages.item() if alike else "Keep two of them.")
            )
        resolved.cautions += alike
        resolved.cautions += level_rules.labelled_numbers(lead.name, merged)
        for sample, label in labels:
            seen = found[sample].levels[label.field]
            blanks = sorted(level for level in seen if level is not None and label.is_missing(level))
            resolved.samples[sample].levels[label] = Levels(merged, blanks)


def _matching_labels(
    resolved: Resolved, error_free: Sequence[Label], validated: Iterable[ResolvedStudy], found: FoundValues
) -> list[list[tuple[int, Label]]]:
    """List the sets of columns that share their levels, each column with the number of its frame.

    An error-free category comes before its copies in the external data, and a reference before its substitute.
    """
    matching = [[(0, label)] for label in error_free]
    for number, sample in enumerate(resolved.samples[1:], start=1):
        for labels, label in zip(matching, _factors(sample), strict=False):
            labels.append((number, label))
    for study in validated:
        if categories := _categories(study, found):
            matching.append([(0, label) for label in categories])
    return matching


def too_many_levels(name: str, levels: Sequence[Any] = ()) -> str:
    """Word the likely cause of a category's having too many levels, and its remedy."""
    if 2 * sum(isinstance(level, str) and values.looks_numeric(level) for level in levels) > len(levels):
        return (
            f"{name!r} is a category with too many levels, most of them numbers. If it is a number, replace any "
            "labelled values, and cast it to pl.String and then pl.Float64. If it is an identifier, leave it out."
        )
    return f"{name!r} has too many levels. Is it an identifier? Leave it out, or pass it as cluster= or by=."


def _categories(study: ResolvedStudy, found: FoundValues) -> list[Label]:
    """Pick those of a study's reference and substitute that are categories, now that their values are known."""

    def is_category(part: Part | None) -> bool:
        return isinstance(part, Label) and not (
            part.otherwise and level_rules.holds_numbers(part, found.levels[part.field])
        )

    reference, substitute = study.reference, study.substitute
    assert isinstance(reference, Label)
    if not is_category(substitute):
        return [reference] if is_category(reference) else []
    assert isinstance(substitute, Label)
    if is_text(reference.dtype) != is_text(substitute.dtype):
        raise MecorError(
            f"Only one of {substitute.name!r} and {reference.name!r} is text, so their levels can't match. Cast both "
            "alike."
        )
    return [reference, substitute]
