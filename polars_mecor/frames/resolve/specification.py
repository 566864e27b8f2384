"""Check every variable of a call against the main data and any external data, and decide how to read it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, product
from math import prod
from typing import Any, NamedTuple

import polars as pl

from polars_mecor.cautions import Caution
from polars_mecor.contract import Method
from polars_mecor.families.family import Family
from polars_mecor.frames.clusters import as_key, cluster_keys
from polars_mecor.frames.resolve import checks
from polars_mecor.frames.resolve.fields import Expanded, Fields, Label, Number, Part
from polars_mecor.frames.resolve.studies import (
    ResolvedStudy,
    Subsample,
    resolve_study,
    resolve_subsample,
    resolve_substitute,
)
from polars_mecor.frames.resolved import Products, Resolved, ResolvedSample
from polars_mecor.frames.source import values
from polars_mecor.frames.source.labels import is_text
from polars_mecor.frames.source.table import Table
from polars_mecor.numerics.bases import Basis
from polars_mecor.rows.rules import ARM, TIME, WEIGHT, Rule
from polars_mecor.studies import (
    AssumedModel,
    Categories,
    Column,
    External,
    GivenPart,
    Interaction,
    Predictor,
    Specification,
    Study,
    Survival,
    alike,
    as_list,
)


class _ExternalData(NamedTuple):
    """One external frame's fields, and the studies that are calibrated on it."""

    fields: Fields
    studies: list[External]


def resolve(table: Table, specification: Specification, method: Method, family: Family) -> Resolved:
    """Check every column that a call names, from the frames' names and types, and describe the variables."""
    predictors = _without_group_keys(table, _expanded(table, specification.predictors), specification)
    auxiliary = _auxiliary(table, specification.studies)
    _check_model(table, specification, predictors, auxiliary, method)
    differential = getattr(specification.outcome, "differential", None) is not None

    fields = Fields(table)
    externals = _externals(specification.studies)
    resolver = _StudyResolver(fields, externals, method, family)
    covariates = [resolver.covariate(study, specification) for study in specification.covariate_studies]
    time, outcome, start = resolver.responses(specification.outcome)
    checks.check_substitutes(table, specification)
    offset = None if specification.offset is None else fields.number(specification.offset)
    substitutes = [(study.study, study.substitute) for study in covariates]
    products = _products(fields, [*predictors, *auxiliary], substitutes, ARM if differential else None)

    by = fields.labels(specification.by)
    stratum_key = as_key(table, specification.strata)
    strata = fields.labels(stratum_key)
    checks.check_distinct((label.name for label in by), "key of by=")
    survey_strata = fields.labels(specification.survey_strata)
    ways = [strata if alike(key, stratum_key) else fields.labels(key) for key in cluster_keys(table, specification)]
    cluster = tuple(dict.fromkeys(chain(*ways))) or _implied_cluster(fields, strata, survey_strata, family)
    weights = specification.weights
    weight = None if weights is None else fields.number(weights, required=False, rule=WEIGHT)

    main = ResolvedSample(
        fields=fields,
        predictors=products[: len(predictors)],
        auxiliary=products[len(predictors) :],
        curves=_curves(substitutes, specification.curve),
        by=dict(enumerate(by)),
        strata=strata,
    )
    # An outcome's external data hold no predictor, but for the arm.
    external_predictors = predictors if covariates or differential else []
    external_samples = [
        _external_sample(external.fields, main, specification, method, external_predictors, auxiliary)
        for external in externals
    ]
    return Resolved(
        samples=(main, *external_samples),
        studies=(*(each for each in (time, outcome) if isinstance(each, ResolvedStudy)), *covariates),
        outcome=outcome,
        time=time,
        start=start,
        ties=specification.outcome.ties if isinstance(specification.outcome, Survival) else "efron",
        differential=differential,
        absorbed=family.absorbs,
        offset=offset,
        weight=weight,
        cluster=cluster,
        cluster_ways=tuple(ways),
        survey_strata=survey_strata,
        cautions=[caution for sample in external_samples for caution in _pooling_cautions(main, sample)],
    )


def _check_model(
    table: Table,
    specification: Specification,
    predictors: Sequence[Predictor],
    auxiliary: Sequence[Column],
    method: Method,
) -> None:
    """Refuse a model that is too large, or whose variables contradict one another."""
    checks.check_size(sum(map(checks.fewest_terms, [*predictors, *auxiliary, *as_list(specification.curve)])))
    checks.check_interactions(predictors, method)
    checks.check_error_free(table, specification, predictors, auxiliary)
    checks.check_outcome(table, specification, method)
    if (differential := getattr(specification.outcome, "differential", None)) is not None:
        checks.check_differential(table, differential, predictors)
    if isinstance(specification.outcome, Survival):
        checks.check_times(table, specification.outcome)


class _StudyResolver:
    """Resolves the variables that may be error-prone, with how each one's subset was drawn and any external data."""

    def __init__(self, fields: Fields, externals: Sequence[_ExternalData], method: Method, family: Family) -> None:
        self._fields = fields
        self._externals = externals
        self._method = method
        self._family = family
        self._subsamples: list[tuple[Any, Subsample | None]] = []
        """Each pair of `probability=` and `within=` that has been met, and what it was resolved to."""

    def study(self, given: Study, **options: Any) -> ResolvedStudy:
        """Resolve a study in the main data, and in any external frame. The `options` are those of `resolve_study`."""
        study = resolve_study(self._fields, given, self._method, **options)
        study = replace(study, subsample=self._subsample(given))
        for number, external in enumerate(self._externals, start=1):
            if isinstance(given, External) and any(given is each for each in external.studies):
                # Where studies share a frame, a row that lacks one reference can still calibrate another.
                reference = external.fields.number(given.reference, required=len(external.studies) == 1)
                study = replace(study, sample=number, reference=reference)
        return study

    def covariate(self, given: Study, model: Specification) -> ResolvedStudy:
        """Resolve a study among the predictors. The `model`'s curve may be of this study or of another."""
        curve = model.curve if model.curve and model.curve.column is given else None
        study = self.study(given, may_be_category=curve is None)
        in_outcome = checks.shares_a_replicate(self._fields.table, model.outcome, given)
        return replace(study, curve=curve, in_outcome=in_outcome)

    def responses(self, outcome: Any) -> tuple[Number | ResolvedStudy | None, Number | ResolvedStudy, Number | None]:
        """Resolve the time, the outcome or event, and the time of entry. Only a model of survival has times."""
        if not isinstance(outcome, Survival):
            return None, self._response(outcome, self._family.outcome_rule), None
        # With delayed entry, a time need only come after its entry, which is checked when the rows are read.
        time = self._response(outcome.time, TIME if outcome.entry is None else None, time=True)
        event = self._response(outcome.event, self._family.outcome_rule)
        start = None if outcome.entry is None else self._fields.number(outcome.entry, time=True)
        return time, event, start

    def _response(self, given: Any, rule: Rule | None, *, time: bool = False) -> Number | ResolvedStudy:
        """Resolve an outcome or a time, which is either a study or a plain number."""
        if isinstance(given, Study):
            return self.study(given, rule=rule, binary=self._family.binary and not time, time=time)
        return self._fields.number(given, rule=rule, time=time)

    def _subsample(self, study: Study) -> Subsample | None:
        """Resolve how a study's subset was drawn. Studies that say the same share one `Subsample`."""
        drawn = getattr(study, "probability", None), getattr(study, "within", None)
        if not any(alike(drawn, known) for known, _ in self._subsamples):
            self._subsamples.append((drawn, resolve_subsample(self._fields, *drawn)))
        return next(subsample for known, subsample in self._subsamples if alike(drawn, known))


def _implied_cluster(
    fields: Fields, strata: tuple[Label, ...], survey_strata: tuple[Label, ...], family: Family
) -> tuple[Label, ...]:
    """Choose the clusters when the caller gave none: the matched sets, or else each row of a stratified survey."""
    if family.matched and strata:
        return strata
    return (fields.row_number(),) if survey_strata else ()


def _expanded(table: Table, predictors: Sequence[Predictor]) -> list[Predictor]:
    """Replace each selector among the predictors by its columns, in an interaction too."""
    expanded: list[Predictor] = []
    for predictor in predictors:
        if isinstance(predictor, Interaction):
            factors = [table.expand(part) for part in predictor.parts]
            checks.check_size(prod(map(len, factors)))
            expanded += map(Interaction, product(*factors))
        else:
            expanded += table.expand([predictor])
    return expanded


def _without_group_keys(table: Table, predictors: list[Predictor], specification: Specification) -> list[Predictor]:
    """Take the keys of by= out of the predictors, so that one model serves all the rows and each subgroup.

    A key is constant in each group, so `sex` is part of the intercept there, and `age:sex` is `age`. An assumed model
    keeps its terms, since it has a coefficient for each.
    """
    keys = table.expand(specification.by)
    if not keys or any(isinstance(study, AssumedModel) for study in specification.studies):
        return predictors

    def is_key(part: Any) -> bool:
        return any(alike(part.column if isinstance(part, Categories) else part, key) for key in keys)

    kept = [each for each in predictors if not any(map(is_key, checks.parts_of(each)))]
    for predictor in predictors:
        rest = tuple(part for part in checks.parts_of(predictor) if not is_key(part))
        if rest and not any(_same_parts(rest, checks.parts_of(each)) for each in kept):
            kept.append(rest[0] if len(rest) == 1 else Interaction(rest))
    return kept


def _same_parts(a: Sequence[Any], b: Sequence[Any]) -> bool:
    return len(a) == len(b) and all(any(alike(part, other) for other in b) for part in a)


def _auxiliary(table: Table, studies: Sequence[Study]) -> list[Column]:
    """Gather the distinct auxiliary variables of all the studies.

    Every calibration gets them all: one that lacked another's would leave an error that the other predicts.
    """
    auxiliary: list[Column] = []
    for column in (each for study in studies for each in table.expand(getattr(study, "auxiliary", None))):
        if not any(alike(column, known) for known in auxiliary):
            auxiliary.append(column)
    return auxiliary


def _externals(studies: Sequence[Study]) -> list[_ExternalData]:
    """Gather the distinct external frames.

    Studies with the same external rows are read together, since their calibrations are then correlated.
    """
    externals: list[_ExternalData] = []
    for study in (each for each in studies if isinstance(each, External)):
        table = Table(study.data, "the external data")
        same = next((external for external in externals if external.fields.table.same_as(table)), None)
        if same is None:
            externals.append(_ExternalData(Fields(table, shared=True), [study]))
        else:
            same.studies.append(study)
    return externals


def _products(
    fields: Fields, predictors: Sequence[Predictor], substitutes: Sequence[tuple[Study, Part]], rule: Rule | None
) -> Products:
    """Resolve each predictor as the variables that it multiplies. Each is read once, however often it appears.

    `substitutes` pairs each study with its substitute, and `rule` limits the values of any error-free number.
    """
    known: list[tuple[Any, Part]] = list(substitutes)

    def part(given: GivenPart) -> Part:
        resolved = next((part for each, part in known if each is given), None)
        resolved = resolved or next((part for each, part in known if alike(each, given)), None)
        if resolved is None:
            assert not isinstance(given, Study)
            resolved = _part(fields, given, rule)
            known.append((given, resolved))
        return resolved

    return tuple(tuple(map(part, checks.parts_of(each))) for each in predictors)


def _curves(substitutes: Sequence[tuple[Study, Part]], curve: Basis | None) -> dict[Part, Basis]:
    """Map the substitute of a curve's study to that curve."""
    return {part: curve for study, part in substitutes if curve and curve.column is study}


def _part(fields: Fields, given: Column | Categories | Basis, rule: Rule | None) -> Part:
    """Resolve one error-free variable: a spline or the like, a category (as marked, or as text), or a number."""
    if isinstance(given, Basis):
        return Expanded(given, fields.number(given.column))
    if isinstance(given, Categories):
        return fields.label(given)
    dtype = values.common_type(fields.table.resolve(given))
    if is_text(dtype):
        return fields.label(given, ambiguous=rule is None and not isinstance(dtype, pl.Enum | pl.Categorical))
    return fields.number(given, rule=rule)


def _external_sample(
    fields: Fields,
    main: ResolvedSample,
    specification: Specification,
    method: Method,
    predictors: Sequence[Predictor],
    auxiliary: Sequence[Column],
) -> ResolvedSample:
    """Resolve, in an external frame, the variables of the calibration and whichever keys of by= and strata= it has."""
    substitutes = [(study, resolve_substitute(fields, study, method)) for study in specification.studies]
    arm: Rule | None = ARM if specification.outcome_studies else None
    products = _products(fields, [*predictors, *auxiliary], substitutes, arm)
    if products:
        checks.check_alike([*main.predictors, *main.auxiliary], products)
    by = fields.matching(main.fields.table.expand(specification.by), list(main.by.values()))
    strata = fields.matching(as_key(main.fields.table, specification.strata), main.strata)
    tested = {} if predictors else _predictors_in(fields, main)
    return ResolvedSample(
        fields=fields,
        predictors=products[: len(predictors)],
        auxiliary=products[len(predictors) :],
        curves=_curves(substitutes, specification.curve),
        tested=tested,
        by=by,
        strata=tuple(strata.values()),
        outcome=substitutes[0][1] if specification.outcome_studies else None,
    )


def _predictors_in(fields: Fields, main: ResolvedSample) -> dict[Part, Label]:
    """Add to an external frame's fields whichever of the main data's plain predictors it has, in a like type."""
    found: dict[Part, Label] = {}
    for part in main.parts:
        if isinstance(part, Number | Label):
            field = main.fields.by_name[part.field]
            like = Label(name=part.name, field=part.field, dtype=values.common_type(field.variable))
            for label in fields.matching([field.column], [like]).values():
                found[part] = label
    return found


def _pooling_cautions(main: ResolvedSample, external: ResolvedSample) -> Iterator[Caution]:
    """Warn of each key of by= or strata= that an external frame lacks, since one calibration then serves all values."""
    present = {label.name for label in (*external.by.values(), *external.strata)}
    for option, labels in {"by": main.by.values(), "strata": main.strata}.items():
        yield from checks.pooled_over([label.name for label in labels if label.name not in present], option)
