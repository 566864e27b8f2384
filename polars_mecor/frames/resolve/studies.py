"""Decide how to read a study's columns: its substitute, its reference or replicates, and its assumptions."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import polars as pl

from polars_mecor.contract import Method
from polars_mecor.errors import MecorError
from polars_mecor.frames.resolve.fields import Fields, Label, Number, Repeats
from polars_mecor.frames.source import values
from polars_mecor.frames.source.labels import is_text
from polars_mecor.numerics.bases import Basis
from polars_mecor.rows.rules import ACCURACY, CHANCE, PROBABILITY, RECORDED, VARIANCE, Rule
from polars_mecor.studies import (
    AssumedAccuracy,
    Calibration,
    Categories,
    Column,
    Columns,
    Replicates,
    Study,
    Validation,
)


@dataclass(frozen=True, kw_only=True)
class Subsample:
    """How a subset was drawn: with a known `probability` for each row, or else at random within `cells`."""

    probability: Number | None = None
    cells: tuple[Label, ...] = ()


@dataclass(frozen=True, kw_only=True, eq=False)
class ResolvedStudy:
    """A study, with whichever of a reference, replicates and assumed values it has."""

    study: Study
    substitute: Number | Label | Repeats
    reference: Number | Label | None = None
    repeats: Repeats | None = None
    """Its replicates. In a `Replicates` study they are the substitute too."""
    by_row: Mapping[str, Number] = field(default_factory=dict)
    """By keyword, the assumptions that each row has its own value of."""
    subsample: Subsample | None = None
    """How its subset was drawn, or None for a simple random sample."""
    curve: Basis | None = None
    """Its spline or polynomial, if its effect is a curve."""
    in_outcome: bool = False
    """Whether the outcome is computed from one of its replicates."""
    sample: int = 0
    """Which frame holds its reference: 0 for the main data, and from 1 for the external frames."""

    @property
    def name(self) -> str:
        """The name of the corrected variable, which is the reference's if there is one."""
        return (self.reference or self.substitute).name


def resolve_study(
    fields: Fields,
    study: Study,
    method: Method,
    *,
    rule: Rule | None = None,
    binary: bool = False,
    may_be_category: bool = False,
    time: bool = False,
) -> ResolvedStudy:
    """Resolve a study's columns in the main data.

    `rule` is for the true value. If that is `binary`, the substitute may be a probability. Only a predictor with no
    curve `may_be_category`.
    """
    if isinstance(study, Validation) and method.true_values and may_be_category:
        return _validated_predictor(fields, study)
    # Raking needs only the naive fit's scores, which a prediction of a count has even where it is negative.
    of_substitute = None if method.true_values and not time else rule
    substitute = resolve_substitute(fields, study, method, PROBABILITY if binary else of_substitute, time=time)
    resolved = ResolvedStudy(study=study, substitute=substitute)
    if isinstance(substitute, Repeats):
        return replace(resolved, repeats=substitute)
    if isinstance(study, Validation):
        reference = fields.number(_continuous(study.reference), required=False, rule=rule, time=time)
        return replace(resolved, reference=reference)
    if isinstance(study, Calibration):
        exprs = [fields.table.resolve(each).expr for each in [study.substitute, *fields.table.expand(study.replicates)]]
        if any(map(exprs[0].meta.eq, exprs[1:])):
            raise MecorError(
                f"{substitute.name!r} is both the substitute and a replicate. For repeats of one instrument, use "
                "Replicates."
            )
        return replace(resolved, repeats=fields.repeats(study.replicates, strict_first=False, least=1))
    return replace(resolved, by_row=_assumed_by_row(fields, study))


def _assumed_by_row(fields: Fields, study: Study) -> dict[str, Number]:
    """Resolve, by keyword, those of a study's assumptions that were given as columns and not as numbers."""
    rules = {"variance": VARIANCE, "sensitivity": ACCURACY, "specificity": ACCURACY}
    return {
        keyword: fields.number(given, rule=rule)
        for keyword, rule in rules.items()
        if isinstance(given := getattr(study, keyword, None), Column)
    }


def resolve_substitute(
    fields: Fields, study: Study, method: Method, rule: Rule | None = None, *, time: bool = False
) -> Number | Repeats:
    """Resolve the error-prone value that the naive fit uses, in the main data or in an external frame."""
    if isinstance(study, Replicates):
        return fields.repeats(study.columns, strict_first=method.replicates == "first", least=2)
    rule = RECORDED if isinstance(study, AssumedAccuracy) else rule
    return fields.number(_continuous(substitute_of(study)), rule=rule, time=time)


def substitute_of(study: Study) -> Column:
    """Give the substitute of any study but `Replicates`, which has none apart from its columns."""
    return vars(study)["substitute"]


def _continuous(column: Column | Categories) -> Column:
    """Give a measure's column back, or refuse it if it was marked as a category."""
    if isinstance(column, Categories):
        raise MecorError(
            f"{column.column!s} is a category, and in a regression only a predictor in debias can be a validated one. "
            "For the share of each category, use shares."
        )
    return column


def _validated_predictor(fields: Fields, study: Validation) -> ResolvedStudy:
    """Resolve a validated predictor for a method that fits true values, where it may be a number or a category.

    Plain text may be either, since a CSV column that starts empty is read as text. It is read both ways, and
    its values decide between them later.
    """
    given: list[Column | Categories] = [study.substitute, study.reference]
    forced = next((each for each in reversed(given) if isinstance(each, Categories)), None)
    substitute, reference = (each.column if isinstance(each, Categories) else each for each in given)
    if forced:
        measured, true = (fields.label(Categories(each, forced.reference)) for each in (substitute, reference))
        return ResolvedStudy(study=study, substitute=measured, reference=true)

    def number_or_label(column: Column, *, required: bool, may_be_label: bool) -> Number | Label:
        dtype = values.common_type(fields.table.resolve(column))
        if not (may_be_label and is_text(dtype)):
            return fields.number(column, required=required)
        number = fields.number(column, required=required) if isinstance(dtype, pl.String) else None
        return fields.label(column, otherwise=number)

    truth = number_or_label(reference, required=False, may_be_label=True)
    return ResolvedStudy(
        study=study,
        substitute=number_or_label(substitute, required=True, may_be_label=isinstance(truth, Label)),
        reference=truth,
    )


def resolve_subsample(fields: Fields, probability: Column | None, within: Columns | None) -> Subsample | None:
    """Resolve how a subset was drawn, from a study's `probability=` and `within=`. Give None if it has neither."""
    if probability is None:
        return None if within is None else Subsample(cells=fields.labels(within))
    if isinstance(probability, int | float):
        raise MecorError(
            f"probability={probability} is one number, so the subset is a simple random sample. Leave it out, or "
            "give a column with each row's chance."
        )
    return Subsample(probability=fields.number(probability, required=False, rule=CHANCE))
