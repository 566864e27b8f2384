"""Refuse a model whose variables contradict one another."""

from collections.abc import Iterable, Sequence
from itertools import chain

from polars_mecor.errors import MecorError, listed
from polars_mecor.frames.labels import Label
from polars_mecor.frames.prone import Prone
from polars_mecor.frames.source import values
from polars_mecor.frames.source.table import Table, Variable
from polars_mecor.frames.terms import Part, Predictors
from polars_mecor.studies import Categories, Column, Interaction, Predictor, Study, Survival


def _variables(table: Table, predictor: Column | Categories | Interaction) -> list[Variable]:
    parts = predictor.parts if isinstance(predictor, Interaction) else (predictor,)
    return [table.resolve(part.column if isinstance(part, Categories) else part) for part in parts]


def check_error_free(table: Table, outcome: object, predictors: Sequence[Predictor], prone: Sequence[Prone]) -> None:
    """A plain predictor is fitted as free of error, so it can't come from an error-prone one, or be the outcome."""
    plain = [variable for each in predictors if not isinstance(each, Study) for variable in _variables(table, each)]
    for variable in plain:
        for measure in (measure for study in prone for measure in study.variables):
            if measure.roots and measure.roots <= variable.roots:
                raise MecorError(
                    f"The predictor {variable.name!r} is made from the error-prone {measure.name!r}. As a copy it "
                    "would be collinear; as an interaction or a second function it would carry the same error, and "
                    "be fitted as if it had none. Leave it out. To let the effect differ between groups, use by=."
                )
    if not isinstance(outcome, Study | Survival):
        response = _variables(table, outcome)[0]  # type: ignore[arg-type]
        if any(
            each.expr.meta.eq(response.expr)
            for each in [*plain, *(each for study in prone for each in study.variables)]
        ):
            raise MecorError(
                f"{response.name!r} is both the outcome and among the predictors. Remove it from the predictors."
            )


def check_differential(table: Table, differential: Column, predictors: Sequence[Predictor]) -> None:
    arm = table.resolve(differential)
    only = predictors[0] if len(predictors) == 1 else None
    if not isinstance(only, Column | Categories) or not _variables(table, only)[0].expr.meta.eq(arm.expr):
        raise MecorError(
            f"With differential error by {arm.name!r}, that exposure must be the only predictor: the method corrects "
            "each arm's mean. Remove the other predictors, or use by= for a categorical one."
        )


def check_alike(main: Predictors, external: Predictors) -> None:
    def holds_text(part: Part) -> bool:
        return isinstance(part, Label) and values.is_text(part.dtype)

    for ours, theirs in zip(chain(*main.products), chain(*external.products), strict=True):
        if holds_text(ours) != holds_text(theirs):
            raise MecorError(
                f"{ours.name!r} is text in one of the main and external data, and numeric in the other. "
                "Cast both alike."
            )


def check_distinct(names: Iterable[str], what: str) -> None:
    seen = list(names)
    if repeated := {name: None for name in seen if seen.count(name) > 1}:
        raise MecorError(
            f"{listed(repeated)} would name more than one {what}. If it is listed twice, the copies are collinear: "
            "remove one. Otherwise rename one, as in pl.col(...).alias('other')."
        )
