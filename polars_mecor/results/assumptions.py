"""What a fit assumes, as a paragraph of the summary, and its tests' columns. The tests are in `checks/`."""

from collections.abc import Iterator

import numpy as np

from polars_mecor.checks.approximation import COLUMN, Comparison, Refined
from polars_mecor.checks.subsets import SUBSTITUTE
from polars_mecor.checks.testing import COLUMNS
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import join
from polars_mecor.results.tables import Tables
from polars_mecor.rows.model import ErrorProne

LABELS = {column.name: column.label for column in sorted([*COLUMNS, COLUMN])} | {
    "approximation_bias": "Bias of the textbook estimate, as a share"
}
"""The summary's words for the columns that the tests add to the diagnostics."""


REFINEMENTS_ASSUME = {
    Refined.WEIGHTED: "the effect is moderate",
    Refined.CORRECTED_SCORE: "the errors are normal",
    Refined.LIKELIHOOD: "the true values are normal, given the other terms",
}


def figures(tables: Tables) -> dict[str, Array]:
    """Give the columns that the tests add to the diagnostics, with a last axis of error-prone variables."""
    findings, diagnoses = tables.solution.findings, tables.solution.diagnoses
    columns = {
        column.name: join([findings.p_value(each.study, column)[:, None] for each in diagnoses]) for column in COLUMNS
    }
    report = tables.solution.report
    columns[COLUMN.name] = (
        np.fmin.reduce(report.p_values, axis=-1, keepdims=True)
        if isinstance(report, Comparison)
        else np.full(1, np.nan)
    )
    return {name: (columns | {"approximation_bias": findings.bias})[name] for name in LABELS}


def estimators(tables: Tables) -> list[str]:
    """Name the estimate that each group was given."""
    report = tables.solution.report
    if tables.method.name == "regcal" and isinstance(report, Comparison):
        return report.in_words()
    return [tables.method.title[0].lower() + tables.method.title[1:]] * len(tables.solution.rows)


def chosen_for_a_reading(tables: Tables) -> Array:
    """Mark, by (group, error-prone variable), where rows seem to have been repeated for their first reading.

    Their variances are then no guide to those of all rows.
    """
    findings = tables.solution.findings
    bad = {test.study.entry: findings.contradicted(test) for test in findings.tests if test.kind == SUBSTITUTE}
    return join([bad.get(each.study.entry, np.zeros(1, bool))[:, None] for each in tables.solution.diagnoses])


def statement(tables: Tables) -> Iterator[str]:
    """Give the summary's paragraph on what the estimate assumes, if it assumes anything."""
    if assumed := list(_assumed(tables)):
        tested = any(test.tested.any() for test in tables.solution.findings.tests)
        caveat = "A test that passes is no proof. Its p-value allows for several comparisons, and so may be 1."
        yield f"Assumes that {'; '.join(assumed)}.\n{caveat if tested else 'None was tested.'}"
    yield from (_accuracy_source(study) for study in tables.model.studies if study.kind == "AssumedAccuracy")


def _accuracy_source(study: ErrorProne) -> str:
    """Say from how many rows an accuracy was estimated, or that it is taken as exact."""
    if not any(study.accuracy_counts):
        return "The accuracy is taken as exact. If it was estimated, give n_yes= and n_no=."
    sensitivity, specificity = (
        "is taken as exact" if count is None else f"was estimated from {count:,} true {rows}"
        for count, rows in zip(study.accuracy_counts, ("yeses", "noes"), strict=True)
    )
    return f"The sensitivity {sensitivity}, and the specificity {specificity}. Standard errors allow for that."


def _assumed(tables: Tables) -> Iterator[str]:
    """Give a clause for each assumption that the method makes of these studies."""
    model, assumes = tables.model, tables.method.assumes
    kinds = {study.kind for study in model.studies}
    internal = [study.measures for study in model.studies if study.measures and study.is_internal]
    if "nondifferential" in assumes and model.studies[0].arm_slot is None:
        if model.error_in_outcome:
            yield "the error depends only on the true outcome"
        else:
            yield "the error says nothing more of the outcome"
    if "exchangeable" in assumes and "Replicates" in kinds:
        yield "the replicates are alike, with independent errors"
    if "representative" in assumes and internal:
        if any(measures.selection for measures in internal):
            yield "the subset's chances are as given"
        else:
            yield "the subset is a random sample"
    report = tables.solution.report
    if tables.method.name == "regcal" and isinstance(report, Comparison) and report.kind.all():
        given = report.kind[report.used | report.level_used]
        yield from (clause for kind, clause in REFINEMENTS_ASSUME.items() if kind in given)
    elif "small effect" in assumes and not tables.family.linear:
        yield "the effect is moderate" if model.curve else "the calibration is straight and the effect moderate"
    if model.curve and not model.truth:
        yield "the curve has no sharp bend"
    if "normal" in assumes and kinds != {"AssumedAccuracy"}:
        yield "the true values are normal, given the other terms"
    if "External" in kinds:
        yield "the external data have the same error"
    if any(any(study.accuracy_counts) for study in model.studies):
        yield "the accuracy was estimated in other rows, which have the same error"
    elif any(kind.startswith("Assumed") for kind in kinds):
        yield "the assumed values are right"
    if model.auxiliary and not model.truth:
        yield "the auxiliary variables say nothing more of the outcome"
