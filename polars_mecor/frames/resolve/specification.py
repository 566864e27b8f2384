"""Resolve a whole specification against the main data and any external data."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from math import prod
from typing import Any

import polars as pl

from polars_mecor.cautions import Caution
from polars_mecor.core.estimators.method import Method
from polars_mecor.core.families.family import Family
from polars_mecor.errors import AssumptionWarning, listed
from polars_mecor.frames.resolve import checks
from polars_mecor.frames.resolve.fields import Expanded, FieldList, Fields, Label, Number, Part
from polars_mecor.frames.resolve.studies import (
    ResolvedStudy,
    Subsample,
    resolve_study,
    resolve_subsample,
    resolve_substitute,
)
from polars_mecor.frames.source import values
from polars_mecor.frames.source.table import Table
from polars_mecor.rules import ARM, TIME, WEIGHT, Rule
from polars_mecor.studies import (
    Basis,
    Categories,
    Column,
    Columns,
    External,
    Interaction,
    Predictor,
    Specification,
    Study,
    Survival,
    alike,
)

Products = tuple[tuple[Part, ...], ...]


@dataclass(frozen=True, kw_only=True)
class ResolvedSample:
    """The fields of the main data, or of one external frame."""

    fields: Fields
    predictors: Products
    """Each is a product of parts. A study's part is its substitute."""
    auxiliary: Products = ()
    by: Mapping[int, Label] = field(default_factory=dict)
    """The keys of by= that it has, by their place."""
    strata: tuple[Label, ...] = ()
    outcome: Part | None = None
    """In an outcome's external data, the substitute."""

    @property
    def parts(self) -> list[Part]:
        return list(dict.fromkeys(part for parts in (*self.predictors, *self.auxiliary) for part in parts))


@dataclass(frozen=True, kw_only=True)
class Resolved:
    samples: tuple[ResolvedSample, ...]
    studies: tuple[ResolvedStudy, ...]
    """Those in the outcome come first."""
    outcome: Number | ResolvedStudy
    time: Number | ResolvedStudy | None
    start: Number | None
    ties: str
    differential: bool
    offset: Number | None
    weight: Number | None
    cluster: tuple[Label, ...]
    survey_strata: tuple[Label, ...]
    cautions: tuple[Caution, ...]

    @property
    def subsamples(self) -> list[Subsample]:
        return list(dict.fromkeys(study.subsample for study in self.studies if study.subsample))


def resolve(table: Table, specification: Specification, method: Method, family: Family) -> Resolved:
    predictors: list[Predictor] = _expanded(table, specification.predictors)
    auxiliary = _auxiliary(table, specification.studies)
    differential = getattr(specification.outcome, "differential", None)
    checks.check_size(sum(map(checks.fewest_terms, [*predictors, *auxiliary])))
    checks.check_interactions(predictors, true_values=method.true_values)
    checks.check_error_free(table, specification, predictors, auxiliary)
    if differential is not None:
        checks.check_differential(table, differential, predictors)
    survival = specification.outcome if isinstance(specification.outcome, Survival) else None
    if survival:
        checks.check_times(table, survival)

    fields = FieldList(table, shared=False)
    externals = _externals(specification.studies)
    subsamples: list[tuple[Any, Subsample | None]] = []

    def study(given: Study, **how: Any) -> ResolvedStudy:
        found = resolve_study(fields, given, method, **how)
        drawn = getattr(given, "probability", None), getattr(given, "within", None)
        if not any(alike(drawn, known) for known, _ in subsamples):
            subsamples.append((drawn, resolve_subsample(fields, *drawn)))
        found = replace(found, subsample=next(each for known, each in subsamples if alike(drawn, known)))
        for number, (other, sharing) in enumerate(externals, start=1):
            if isinstance(given, External) and any(given is each for each in sharing):
                reference = other.number(given.reference, required=len(sharing) == 1)
                found = replace(found, sample=number, reference=reference)
        return found

    def response(given: Any, rule: Rule | None, *, time: bool = False) -> Number | ResolvedStudy:
        if isinstance(given, Study):
            return study(given, rule=rule, binary=family.binary and not time, predictor=False, time=time)
        return fields.number(given, rule=rule, time=time)

    covariates = [study(each, predictor=True) for each in specification.covariate_studies]
    entry = survival.entry if survival else None
    time = response(survival.time, TIME if entry is None else None, time=True) if survival else None
    outcome = response(survival.event if survival else specification.outcome, family.outcome_rule)
    start = None if entry is None else fields.number(entry, time=True)
    offset = None if specification.offset is None else fields.number(specification.offset)
    arm: Rule | None = None if differential is None else ARM
    products = _products(fields, [*predictors, *auxiliary], [(each.study, each.substitute) for each in covariates], arm)
    by, strata = fields.labels(specification.by), fields.labels(specification.strata)
    checks.check_distinct((label.name for label in by), "key of by=")
    survey_strata, cluster = fields.labels(specification.survey_strata), fields.labels(specification.cluster)
    cluster = cluster or (strata if family.matched else ()) or ((fields.row_number(),) if survey_strata else ())
    weight = (
        None if specification.weights is None else fields.number(specification.weights, required=False, rule=WEIGHT)
    )
    main = ResolvedSample(
        fields=fields.frozen(),
        predictors=products[: len(predictors)],
        auxiliary=products[len(predictors) :],
        by=dict(enumerate(by)),
        strata=strata,
    )
    # An outcome's external data hold no predictor, but for the arm.
    held = predictors if covariates or differential is not None else []
    samples = [_external(other, main, specification, method, held, auxiliary) for other, _ in externals]
    return Resolved(
        samples=(main, *samples),
        studies=(*(each for each in (time, outcome) if isinstance(each, ResolvedStudy)), *covariates),
        outcome=outcome,
        time=time,
        start=start,
        ties=survival.ties if survival else "efron",
        differential=differential is not None,
        offset=offset,
        weight=weight,
        cluster=cluster,
        survey_strata=survey_strata,
        cautions=tuple(caution for sample in samples for caution in _pooled(main, sample)),
    )


def _expanded(table: Table, predictors: Sequence[Predictor]) -> list[Predictor]:
    """With each selector replaced by its columns, in an interaction too."""
    expanded: list[Predictor] = []
    for predictor in predictors:
        if isinstance(predictor, Interaction):
            factors = [table.expand(part) for part in predictor.parts]
            checks.check_size(prod(map(len, factors)))
            expanded += map(Interaction, product(*factors))
        else:
            expanded += table.expand([predictor])
    return expanded


def _auxiliary(table: Table, studies: Sequence[Study]) -> list[Column]:
    """Every calibration gets them all: one that lacked another's would leave an error that the other predicts."""
    found: list[Column] = []
    for column in (each for study in studies for each in table.expand(getattr(study, "auxiliary", None))):
        if not any(alike(column, known) for known in found):
            found.append(column)
    return found


def _externals(studies: Sequence[Study]) -> list[tuple[FieldList, list[External]]]:
    """Studies with the same external rows share a sample, since their calibrations are then correlated."""
    found: list[tuple[FieldList, list[External]]] = []
    for study in (each for each in studies if isinstance(each, External)):
        table = Table(study.data, "the external data")
        sharing = next((sharing for fields, sharing in found if fields.table.same_as(table)), None)
        if sharing is None:
            found.append((FieldList(table, shared=True), [study]))
        else:
            sharing.append(study)
    return found


def _products(
    fields: FieldList, predictors: Sequence[Predictor], substitutes: Sequence[tuple[Study, Part]], rule: Rule | None
) -> Products:
    """A part is read once, however often it appears."""
    known: list[tuple[Any, Part]] = list(substitutes)

    def part(given: Column | Categories | Basis | Study) -> Part:
        found = next((part for each, part in known if each is given), None)
        found = found or next((part for each, part in known if alike(each, given)), None)
        if found is None:
            assert not isinstance(given, Study)
            found = _part(fields, given, rule)
            known.append((given, found))
        return found

    return tuple(tuple(map(part, checks.parts_of(each))) for each in predictors)


def _part(fields: FieldList, given: Column | Categories | Basis, rule: Rule | None) -> Part:
    if isinstance(given, Basis):
        return Expanded(given, fields.number(given.column))
    if isinstance(given, Categories):
        return fields.label(given)
    dtype = values.common_type(fields.table.resolve(given))
    if values.is_text(dtype):
        return fields.label(given, ambiguous=rule is None and not isinstance(dtype, pl.Enum | pl.Categorical))
    return fields.number(given, rule=rule)


def _external(
    fields: FieldList,
    main: ResolvedSample,
    specification: Specification,
    method: Method,
    predictors: Sequence[Predictor],
    auxiliary: Sequence[Column],
) -> ResolvedSample:
    def keys(columns: Columns | None, ours: Sequence[Label]) -> dict[int, Label]:
        """Those that it has, with a type that can hold the same values."""
        table, found = fields.table, {}
        for place, column in enumerate(main.fields.table.expand(columns)):
            if table.can_give(column) and values.comparable(
                values.common_type(table.resolve(column)), ours[place].dtype
            ):
                found[place] = fields.label(column)
        return found

    substitutes = [(each, resolve_substitute(fields, each, method)) for each in specification.studies]
    arm: Rule | None = ARM if specification.outcome_studies else None
    products = _products(fields, [*predictors, *auxiliary], substitutes, arm)
    if products:
        checks.check_alike([*main.predictors, *main.auxiliary], products)
    by, strata = keys(specification.by, list(main.by.values())), keys(specification.strata, main.strata)
    return ResolvedSample(
        fields=fields.frozen(),
        predictors=products[: len(predictors)],
        auxiliary=products[len(predictors) :],
        by=by,
        strata=tuple(strata.values()),
        outcome=substitutes[0][1] if specification.outcome_studies else None,
    )


def _pooled(main: ResolvedSample, external: ResolvedSample) -> Iterator[Caution]:
    held = {label.name for label in (*external.by.values(), *external.strata)}
    for option, labels in {"by": main.by.values(), "strata": main.strata}.items():
        if lacking := [label.name for label in labels if label.name not in held]:
            yield Caution.of(
                AssumptionWarning,
                f"The external data lack {listed(lacking)} of {option}=, or hold it as another type, so they were "
                "pooled over it. That biases the estimate if the true value or its error differs between those "
                "groups. Add the column to the external frame.",
            )
