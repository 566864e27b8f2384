"""One call of `shares`, from end to end: check it, count the rows, estimate, and warn."""

from collections.abc import Mapping
from typing import Any

from polars_mecor.cautions import warn
from polars_mecor.errors import MecorError
from polars_mecor.frames.resolve.checks import derived_cautions
from polars_mecor.frames.source.table import Table
from polars_mecor.methods.shares.classes import check_few, classes_of, spelling_cautions
from polars_mecor.methods.shares.counted import count
from polars_mecor.methods.shares.external import assumed_accuracy, check_assumed, external_accuracy
from polars_mecor.methods.shares.solve import solve_from_accuracy, solve_validated
from polars_mecor.options import Options
from polars_mecor.results.shares.tables import ShareTables
from polars_mecor.studies import AssumedAccuracy, External, Specification, Validation

NOT_TAKEN = (
    "family",
    "inference",
    "exponentiate",
    "n_boot",
    "seed",
    "internal",
    "extrapolant",
    "lambdas",
    "n_sim",
)
"""The options of `fit` that mean nothing for shares, and so must be left as they are."""
USUAL = Options(
    method="shares", inference=("sandwich",), alpha=0.05, n_boot=999, seed=None, missing="drop", progress=None
)


def run(
    data: Any, specification: Specification, options: Options, context: Mapping[str, Any] | None = None
) -> ShareTables:
    """Estimate the shares that a call asks for, and give its warnings."""
    study = _study(specification)
    _check_options(specification, options, context)
    table = Table(data)
    main = count(table, study, specification, options)
    substitute = main.substitute.label.name
    cautions = [*main.cautions, *derived_cautions(table, specification, true_values=True)]
    if isinstance(study, Validation):
        assert main.reference is not None
        check_few(main.reference, main.substitute)
        name, classes = main.reference.label.name, classes_of(main.reference, main.substitute)
        cautions += spelling_cautions(main.reference, main.substitute)
        solution = solve_validated(
            main.counts(classes), options.alpha, substitute=substitute, reference=name, levels=main.substitute.values
        )
    else:
        if isinstance(study, External):
            table.require_row_by_row(
                table.resolve(study.substitute), "the external data", "Add it to both as a column."
            )
            judged = external_accuracy(study, main, table.expand(specification.by), options)
        else:
            judged = assumed_accuracy(study, main)
        name, classes = judged.name, judged.classes
        cautions += judged.cautions
        solution = solve_from_accuracy(main.counts(classes), judged.accuracy, options.alpha, substitute=substitute)

    tables = ShareTables(
        solution=solution,
        groups=main.groups.named() if main.groups else None,
        terms=[f"{name}[{each}]" for each in classes],
        substitute=substitute,
        assumption=_assumption(study),
        alpha=options.alpha,
        dropped=main.dropped,
        cautions=[each for each in (*cautions, *solution.cautions) if each.concerned.any()],
    )
    for warning in tables.python_warnings():
        warn(warning)
    return tables


def _study(specification: Specification) -> Validation | External | AssumedAccuracy:
    """Give the call's study, or refuse one that can't give shares."""
    study = specification.outcome
    if not isinstance(study, Validation | External | AssumedAccuracy):
        given = repr(study) if isinstance(study, str) else type(study).__name__
        raise MecorError(
            f"shares needs a Validation, an External or an AssumedAccuracy, and got {given}. Name the labels and the "
            "checked ones, as in Validation('llm', reference='human')."
        )
    for keyword in ("differential", "auxiliary"):
        if getattr(study, keyword, None) is not None:
            raise MecorError(
                f"shares takes no {keyword}=. To let the errors differ with a column, put it in by=, or in within= of "
                "a Validation."
            )
    if isinstance(study, AssumedAccuracy):
        check_assumed(study)
    return study


def _check_options(specification: Specification, options: Options, context: Mapping[str, Any] | None) -> None:
    """Refuse whatever `fit` was given that shares can't honour."""
    if specification.predictors:
        raise MecorError("shares takes no predictors. For shares in groups use by=, and for a regression use debias.")
    if specification.survey_strata is not None:
        raise MecorError(
            "shares takes no survey_strata=. Leave it out, and put the strata in cluster= with the clusters, if "
            "there are any. The intervals are then a little too wide."
        )
    given = {"offset": specification.offset, "strata": specification.strata, "context": context}
    refused = [name for name, value in given.items() if value is not None]
    refused += [name for name in NOT_TAKEN if getattr(options, name) != getattr(USUAL, name)]
    if refused:
        raise MecorError(
            f"shares takes no {refused[0]}=, since it fits no regression and has one kind of interval. Leave it out."
        )


def _assumption(study: Validation | External | AssumedAccuracy) -> str:
    """Say what the estimate rests on, for the summary."""
    if isinstance(study, Validation):
        if study.probability is not None:
            return "Assumes that rows were validated with the given chances."
        cells = "" if study.within is None else " and the same cell of within="
        return f"Assumes that rows were validated at random among those with the same substitute{cells}."
    if isinstance(study, External):
        return "Assumes that the sensitivity and specificity are the same here as in the external data."
    exact = [name for name, n in {"sensitivity": study.n_yes, "specificity": study.n_no}.items() if n is None]
    taken = f" The intervals take the {' and '.join(exact)} as exact." if exact else ""
    return f"Assumes that the given sensitivity and specificity hold in these rows.{taken}"
