"""Refuse a model whose variables contradict one another, or warn of it."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from math import prod

from polars_mecor.cautions import Caution
from polars_mecor.contract import Method
from polars_mecor.errors import AssumptionWarning, MecorError, listed
from polars_mecor.frames.resolve.fields import Label, Part
from polars_mecor.frames.source import values
from polars_mecor.frames.source.labels import is_text
from polars_mecor.frames.source.rowwise import of_named_columns
from polars_mecor.frames.source.table import Table, Variable, col
from polars_mecor.numerics.bases import Basis
from polars_mecor.studies import (
    Calibration,
    Categories,
    Column,
    External,
    GivenPart,
    Interaction,
    Predictor,
    Replicates,
    Specification,
    Study,
    Survival,
    Validation,
)

MOST_TERMS = 500
"""The most terms that a model may have, with the intercept."""


def parts_of(predictor: Predictor) -> Sequence[GivenPart]:
    """Give the variables that an interaction multiplies, or any other predictor alone."""
    return predictor.parts if isinstance(predictor, Interaction) else (predictor,)


def fewest_terms(predictor: Predictor) -> int:
    """Count the terms that a predictor gives at least, taking one for each category since its levels are unknown."""
    return prod(part.arguments["width"] for part in parts_of(predictor) if isinstance(part, Basis))


def _variable(table: Table, part: Column | Categories | Basis) -> Variable:
    """Resolve the column that an error-free variable is made from."""
    return table.resolve(part.column if isinstance(part, Categories | Basis) else part)


def _measures(table: Table, study: Study) -> list[Variable]:
    """Resolve every measure of a study's variable that is in the main data."""
    names = ["substitute", "columns", "replicates"]
    if not isinstance(study, External):
        names.append("reference")
    return [_variable(table, each) for name in names for each in table.expand(getattr(study, name, None))]


def check_error_free(
    table: Table, specification: Specification, predictors: Sequence[Predictor], auxiliary: Sequence[Column]
) -> None:
    """Refuse a variable that has two roles that can't both hold.

    A plain predictor is fitted as free of error, so it can't come from an error-prone one. No predictor or measure can
    be the outcome, and no auxiliary variable can come from it.
    """
    plain = [_variable(table, part) for each in predictors for part in parts_of(each) if not isinstance(part, Study)]
    measures = [measure for study in specification.studies for measure in _measures(table, study)]
    for variable in plain:
        for measure in measures:
            if measure.roots and measure.roots <= variable.roots:
                raise MecorError(
                    f"The predictor {variable.name!r} is made from the error-prone {measure.name!r}. As a copy it "
                    "would be collinear; as an interaction or a second function, such as a curve, it would carry the "
                    "same error, and be fitted as if it had none. For an interaction, multiply the study itself, as "
                    "in study * 'other'. For a curve, put the study inside one, as in 'y ~ ns(Validation(w, x), df=3)'."
                )
    responses = [table.resolve(each) for each in specification.responses if not isinstance(each, Study)]
    if not isinstance(specification.outcome, Survival):
        for response in responses:
            if any(each.name == response.name and each.expr.meta.eq(response.expr) for each in [*plain, *measures]):
                raise MecorError(
                    f"{response.name!r} is both the outcome and among the predictors. Remove it from the predictors."
                )
    for variable in (_variable(table, each) for each in auxiliary):
        if any(response.roots and response.roots <= variable.roots for response in responses):
            raise MecorError(
                f"auxiliary= holds {variable.name!r}, which comes from the outcome. The outcome would then be fitted "
                "on itself. Leave it out."
            )


def check_substitutes(table: Table, specification: Specification) -> None:
    """Refuse a substitute that each row computes from the very column that it is checked against."""
    for study in specification.studies:
        substitute, *others = _measures(table, study)
        used = [other.name for other in others if other.expr.meta.is_column() and other.roots & substitute.roots]
        if used and of_named_columns(substitute.expr) and not isinstance(study, Replicates):
            recorded = sorted(substitute.roots.difference(*(other.roots for other in others)))
            example = ""
            if len(recorded) == 1 and isinstance(study, Validation):
                example = f", as in Validation({recorded[0]!r}, {used[0]!r})"
            raise MecorError(
                f"The substitute {substitute.name!r} is computed from {listed(used)}, against which it is checked. It "
                "is then better in the subset than in the other rows, and too little would be corrected. Give the "
                f"substitute as it was first recorded, in every row{example}."
            )


def check_outcome(table: Table, specification: Specification, method: Method) -> None:
    """Refuse an outcome that is computed from a reading which the method fits as a covariate.

    A method that fits the true values allows any error, and one that fits the first replicate allows the later ones.
    """
    if method.true_values or isinstance(specification.outcome, Study | Survival):
        return
    outcome = table.resolve(specification.outcome)
    for study in specification.covariate_studies:
        all_fitted = method.pools or (isinstance(study, Replicates) and method.replicates != "first")
        for reading in _measures(table, study)[: None if all_fitted else 1]:
            if reading.roots and reading.roots < outcome.roots:
                remedy = _instead_of_change(outcome, reading, specification.formula)
                if isinstance(study, Validation):
                    remedy += " Or use debias, which allows for any error."
                raise MecorError(
                    f"The outcome {outcome.name!r} is computed from the error-prone {reading.name!r}, so they share "
                    f"its error, and the correction would be wrong. {remedy}"
                )


def shares_a_replicate(table: Table, outcome: object, study: Study) -> bool:
    """Say whether an outcome is computed from one of a covariate's replicates."""
    if not isinstance(outcome, Column) or not isinstance(study, Replicates | Calibration):
        return False
    return any(each.roots and each.roots < table.resolve(outcome).roots for each in _measures(table, study))


def _instead_of_change(outcome: Variable, baseline: Variable, formula: str | None) -> str:
    """Give the model that answers what a change from baseline asks, written out if the outcome is plainly one."""
    then = (
        "Then subtract 1 from the baseline's coefficient and from its limits. The other coefficients are those for the "
        "change."
    )
    left, _, right = (formula or "").partition("~")
    change = re.fullmatch(rf"I\(\s*(.+?)\s*-\s*`?{re.escape(baseline.name)}`?\s*\)", left.strip())
    if change and baseline.roots.isdisjoint(re.findall(r"[\w.]+", change[1])):
        model = (change[1] if re.fullmatch(r"[\w.]+|`[^`]*`", change[1]) else f"I({change[1]})") + f" ~{right}"
        return f"Fit {model!r}. {then}"
    for later in outcome.roots - baseline.roots:
        if (col(later) - baseline.expr).meta.eq(outcome.expr.meta.undo_aliases()):
            return f"Fit the outcome {later!r}, with the same predictors. {then}"
    return (
        "For a change from baseline (a later value minus this one), make the later value itself the outcome, on the "
        f"same scale and with the same predictors. {then}"
    )


def check_interactions(predictors: Sequence[Predictor], method: Method) -> None:
    """Refuse an interaction of two error-prone variables, unless the method fits their true values."""
    for predictor in predictors:
        if sum(isinstance(part, Study) for part in parts_of(predictor)) > 1 and not method.true_values:
            raise MecorError(
                "An interaction has two error-prone variables. The mean of their product is not the product of "
                "their calibrated values. Leave it out or, if both are Validation studies, use debias."
            )


def check_times(table: Table, outcome: Survival) -> None:
    """Refuse survival times of which only some are Durations, since their units may differ."""
    time = outcome.time
    times = [time.substitute, time.reference] if isinstance(time, Validation) else [time]
    variables = [table.resolve(each) for each in (*times, outcome.entry) if each is not None]
    if len({values.is_duration(each) for each in variables}) > 1:
        raise MecorError(
            f"Only some of the times {listed(each.name for each in variables)} are Durations, so their units may "
            "differ. Convert them to one unit, as with .dt.total_days()."
        )


def check_differential(table: Table, differential: Column, predictors: Sequence[Predictor]) -> None:
    """Refuse differential error unless the arm on which it depends is the only predictor."""
    arm = table.resolve(differential)
    only = predictors[0] if len(predictors) == 1 else None
    if not isinstance(only, Column | Categories) or not _variable(table, only).expr.meta.eq(arm.expr):
        raise MecorError(
            f"With differential error by {arm.name!r}, that exposure must be the only predictor: the method corrects "
            "each arm's mean. Remove the other predictors, use by= for a categorical one, or give debias a Validation "
            "without differential=."
        )


def check_alike(main: Sequence[Sequence[Part]], external: Sequence[Sequence[Part]]) -> None:
    """Refuse a variable that is text in only one of the main and the external data, as its levels can't match."""

    def holds_text(part: Part) -> bool:
        return isinstance(part, Label) and is_text(part.dtype)

    for ours, theirs in zip(chain(*main), chain(*external), strict=True):
        if holds_text(ours) != holds_text(theirs):
            raise MecorError(
                f"{ours.name!r} is text in one of the main and external data, and numeric in the other. "
                "Cast both alike."
            )


def pooled_over(lacking: Sequence[str], option: str) -> Iterator[Caution]:
    """Warn of any keys of an `option`, such as by=, that an external frame lacks."""
    if lacking:
        yield Caution.of(
            AssumptionWarning,
            f"The external data lack {listed(lacking)} of {option}=, or hold it as another type, so they were pooled "
            "over it. That biases the estimate if the true value or its error differs between those groups. Add the "
            "column to the external frame.",
        )


def check_size(n_terms: int, cause: str = "Use fewer.") -> None:
    """Refuse a model with too many terms. `n_terms` leaves out the intercept, and `cause` ends the message."""
    if n_terms >= MOST_TERMS:
        raise MecorError(f"A model may have {MOST_TERMS} terms at most. {cause}")


def check_distinct(names: Iterable[str], what: str) -> None:
    """Refuse a name that is repeated. `what` says what the names are of."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise MecorError(
            f"{listed(repeated)} would name more than one {what}. If it is listed twice, the copies are collinear: "
            "remove one. Otherwise rename one, as in pl.col(...).alias('other')."
        )
