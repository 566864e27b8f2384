"""Learn all that a model needs to know before its columns can be laid out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from polars_mecor.cautions import Caution
from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.model import SurveyDesign
from polars_mecor.errors import MecorError, listed
from polars_mecor.frames.learn import levels as level_rules
from polars_mecor.frames.learn.bases import BasisFunction
from polars_mecor.frames.learn.keys import Keys, survey_design
from polars_mecor.frames.learn.knots import learn_bases
from polars_mecor.frames.learn.values import FoundValues, Wanted, find
from polars_mecor.frames.resolve.checks import check_size
from polars_mecor.frames.resolve.fields import Expanded, Label, Number, Part, Repeats
from polars_mecor.frames.resolve.specification import Resolved, ResolvedSample
from polars_mecor.frames.resolve.studies import ResolvedStudy, Subsample
from polars_mecor.frames.source import values
from polars_mecor.frames.source.fetch import Fetched
from polars_mecor.rules import WEIGHT

MOST_CELLS = 2000


@dataclass(frozen=True, kw_only=True)
class Levels:
    values: Sequence[Any]
    blanks: Sequence[Any]
    """The values found that stand for a missing one."""


@dataclass(frozen=True, kw_only=True)
class LearnedSample:
    rows: int | None
    """None if they were not counted."""
    levels: Mapping[Label, Levels]
    """A label that isn't here turned out to hold numbers."""
    curves: Mapping[Expanded, Mapping[str, BasisFunction]]
    """In every sample, those of the main data."""
    strata: Keys | None


@dataclass(frozen=True, kw_only=True)
class Learned:
    samples: tuple[LearnedSample, ...]
    groups: Keys | None
    clusters: Keys | None
    cluster_group: Array | None
    survey: SurveyDesign | None
    cells: Mapping[Subsample, Keys]
    cautions: tuple[Caution, ...]


def learn(resolved: Resolved, fetched: Sequence[Fetched], progress: bool | None) -> Learned:
    """It reads rows only if there are levels, keys or knots to find."""
    main = resolved.samples[0]
    by, design = tuple(main.by.values()), (*resolved.survey_strata, *resolved.cluster)
    # A cluster that spans groups is a cluster in each.
    clustered = (*by, *design) if design else ()
    key_sets = [by, clustered, main.strata, *(each.cells for each in resolved.subsamples)]
    references = [study.reference for study in resolved.studies if isinstance(study.reference, Label)]
    wanted = Wanted(factors=_factors(main), references=references, keys=key_sets, sketched=_expanded(main))
    found = [_find(main, fetched[0], wanted, progress)]
    for sample, rows in zip(resolved.samples[1:], fetched[1:], strict=True):
        found.append(_find(sample, rows, Wanted(factors=_factors(sample), keys=[sample.strata]), progress))

    def keys(labels: Sequence[Label], required: Sequence[Label], sample: int = 0) -> Keys | None:
        names = [label.field for label in labels]
        return next((Keys.of(labels, each, required) for each in found[sample].keys if each.columns == names), None)

    levels, cautions = _levels(resolved, found)
    groups, clusters = keys(by, ()), keys(clustered, design)
    strata = [keys(sample.strata, sample.strata, number) for number, sample in enumerate(resolved.samples)]
    cells = {each: numbered for each in resolved.subsamples if (numbered := keys(each.cells, each.cells))}
    for each in cells.values():
        if each.codes.height > MOST_CELLS:
            raise MecorError(
                f"within= has {each.codes.height:,} cells of {listed(label.name for label in each.labels)}, and may "
                f"have {MOST_CELLS:,}. Use the categories in which the subset was drawn, or give probability=."
            )
    cluster_group = None
    if clusters:
        cluster_group = groups.lookup(clusters.usable) if groups else np.zeros(clusters.usable.height, np.intp)
    for numbered in filter(None, [groups, clusters, strata[0], *cells.values()]):
        cautions += numbered.cautions()
    curves = learn_bases(fetched[0], dict(zip(wanted.sketched, found[0].sketches, strict=True)), progress)
    samples = [
        LearnedSample(
            rows=found[number].rows,
            levels=levels[number],
            curves=dict(zip(_expanded(sample), curves, strict=False)),
            strata=strata[number],
        )
        for number, sample in enumerate(resolved.samples)
    ]
    return Learned(
        samples=tuple(samples),
        groups=groups,
        clusters=clusters,
        cluster_group=cluster_group,
        survey=survey_design(clusters, resolved.survey_strata) if clusters and resolved.survey_strata else None,
        cells=cells,
        cautions=tuple(cautions),
    )


def _factors(sample: ResolvedSample) -> list[Label]:
    return [part for part in sample.parts if isinstance(part, Label)]


def _expanded(sample: ResolvedSample) -> list[Expanded]:
    return [part for part in sample.parts if isinstance(part, Expanded)]


def _find(sample: ResolvedSample, fetched: Fetched, wanted: Wanted, progress: bool | None) -> FoundValues:
    factors, references = wanted.factors, wanted.references
    undecided = [label.otherwise for label in factors]
    numbers = [each for each in sample.fields.numbers if each not in undecided] if factors or references else []
    needed = [pl.col(each.field).is_not_nan() for each in numbers if each.required]
    needed += [pl.col(each.field).ne_missing(0) for each in numbers if each.rule is WEIGHT]
    needed += [part.first.is_not_null() for part in sample.parts if isinstance(part, Repeats)]
    wanted = replace(wanted, keys=[labels for labels in wanted.keys if labels])
    return find(fetched, wanted, pl.all_horizontal(needed or [True]).fill_null(False), progress)


def _levels(resolved: Resolved, found: Sequence[FoundValues]) -> tuple[list[dict[Label, Levels]], list[Caution]]:
    """A factor has its levels in the main data, then those only in external data."""
    levels: list[dict[Label, Levels]] = [{} for _ in resolved.samples]
    cautions: list[Caution] = []
    validated = {study.substitute: study for study in resolved.studies if isinstance(study.reference, Label)}
    error_free = [label for label in _factors(resolved.samples[0]) if label not in validated]
    together: list[list[tuple[int, Label]]] = [[(0, label)] for label in error_free]
    for number, sample in enumerate(resolved.samples[1:], start=1):
        for labels, label in zip(together, _factors(sample), strict=False):
            labels.append((number, label))
    for study in validated.values():
        if categories := _categories(study, found[0]):
            together.append([(0, label) for label in categories])

    for labels in together:
        lead = labels[0][1]
        each = [level_rules.ordered(label, found[number].levels[label.field]) for number, label in labels]
        merged = level_rules.with_reference(lead, list(dict.fromkeys(level for some in each for level in some)))
        check_size(len(merged) - 1, too_many_levels(lead.name, merged))
        if len(each[0] if lead in error_free else merged) == 1:
            raise MecorError(
                f"{lead.name!r} is constant: it is {(each[0] or merged)[0]!r} in every complete row, so it has no "
                "slope. Remove it."
            )
        if resolved.differential and len(merged) > 2:
            raise MecorError(
                f"differential= needs an exposure with two levels, and {lead.name!r} has {listed(merged)}. Keep two "
                "of them."
            )
        cautions += level_rules.look_alikes(lead.name, merged)
        cautions += level_rules.labelled_numbers(lead.name, merged)
        for number, label in labels:
            blanks = sorted(
                level for level in found[number].levels[label.field] if level is not None and label.is_missing(level)
            )
            levels[number][label] = Levels(values=merged, blanks=blanks)
    return levels, cautions


def too_many_levels(name: str, levels: Sequence[Any] = ()) -> str:
    if 2 * sum(isinstance(level, str) and values.looks_numeric(level) for level in levels) > len(levels):
        return (
            f"{name!r} is a category with too many levels, most of them numbers. If it is a number, replace any "
            "labelled values, and cast it to pl.String and then pl.Float64. If it is an identifier, leave it out."
        )
    return f"{name!r} has too many levels. Is it an identifier? Leave it out, or pass it as cluster= or by=."


def _categories(study: ResolvedStudy, found: FoundValues) -> list[Label]:
    """Those of a study's reference and substitute that are categories."""

    def is_category(part: Part | None) -> bool:
        return isinstance(part, Label) and not (
            part.otherwise and level_rules.holds_numbers(part, found.levels[part.field])
        )

    reference, substitute = study.reference, study.substitute
    assert isinstance(reference, Label)
    if not is_category(substitute):
        return [reference] if is_category(reference) else []
    assert isinstance(substitute, Label)
    if values.is_text(reference.dtype) != values.is_text(substitute.dtype):
        raise MecorError(
            f"Only one of {substitute.name!r} and {reference.name!r} is text, so their levels can't match. Cast both "
            "alike."
        )
    return [reference, substitute]


def as_read(part: Part, learned: LearnedSample) -> Part:
    """A label that turned out to hold numbers is that number."""
    if isinstance(part, Label) and part not in learned.levels:
        assert isinstance(part.otherwise, Number)
        return part.otherwise
    return part
