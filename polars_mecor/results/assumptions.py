"""Put the tests of the assumptions into words and columns."""

from collections.abc import Callable, Collection, Iterator
from functools import cache, partial

import numpy as np

from polars_mecor.cautions import GROUPS, Caution
from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import join
from polars_mecor.core.assumptions.testing import Finding
from polars_mecor.core.estimators.method import Assumption
from polars_mecor.core.model import ErrorProne
from polars_mecor.errors import AssumptionWarning, NonRandomSubsetWarning, roughly
from polars_mecor.results.contradictions import NO_DEBIAS, USE_DEBIAS, WORDS
from polars_mecor.results.tables import Tables

COLUMNS = {
    "differential_p_value": ("differential",),
    "drift_p_value": ("drift", "trend", "scatter"),
    "subset_p_value": ("outcome", "substitute", "chances", "third"),
    "curve_p_value": ("curve",),
    "omitted_p_value": ("entry", "modifier"),
}
LABELS = {
    "differential_p_value": "Test of differential error, p",
    "drift_p_value": "Test of drift between replicates, p",
    "subset_p_value": "Test that the subset is random, p",
    "curve_p_value": "Test of a curved calibration, p",
    "omitted_p_value": "Test that the calibration lacks nothing, p",
    "approximation_bias": "Approximate bias from a large effect",
}


def figures(tables: Tables) -> dict[str, Array]:
    """The columns that the tests add to the diagnostics, with a last axis of error-prone variables."""
    findings, diagnoses = tables.solution.findings, tables.solution.diagnoses

    def p_value(study: ErrorProne, kinds: tuple[str, ...]) -> Array:
        own = [
            each.p_value[:, None] for each in findings.tests if each.study.entry == study.entry and each.kind in kinds
        ]
        found = join([np.full((1, 1), np.nan), *own])
        tested = np.isfinite(found).sum(axis=1)
        return np.where(tested > 0, np.minimum(np.nan_to_num(found, nan=1).min(axis=1) * tested, 1), np.nan)[:, None]

    columns = {name: join([p_value(each.study, kinds) for each in diagnoses]) for name, kinds in COLUMNS.items()}
    return columns | {"approximation_bias": -findings.bias[..., None]}


def chosen_for_a_reading(tables: Tables) -> Array:
    """Shape (groups, error-prone variables): where the repeated rows are no guide to the variances of all rows."""
    findings = tables.solution.findings
    bad = {each.study.entry: findings.contradicted(each) for each in findings.tests if each.kind == "substitute"}
    return join([bad.get(each.study.entry, np.zeros(1, bool))[:, None] for each in tables.solution.diagnoses])


def statement(tables: Tables) -> Iterator[str]:
    """What the estimate assumes, for the summary."""
    model, studies = tables.model, tables.model.studies
    inside = [study.measures for study in studies if study.measures and not study.measures.sample]
    kinds = {study.kind for study in studies}
    differential = "depends only on the true outcome" if model.error_in_outcome else "says nothing more of the outcome"
    words: dict[Assumption, str | None] = {
        "nondifferential": None if studies[0].arm_slot is not None else f"the error {differential}",
        "exchangeable": "the replicates are alike, with independent errors" if "Replicates" in kinds else None,
        "representative": None
        if not inside
        else "the subset's chances are as given"
        if any(each.selection for each in inside)
        else "the subset is a random sample",
        "small effect": None if tables.family.linear else "the calibration is straight and the effect moderate",
        "normal": None if kinds == {"AssumedAccuracy"} else "the true values are normal, given the other terms",
    }
    assumed = [text for name, text in words.items() if text and name in tables.method.assumes]
    assumed += ["the external data have the same error"] * ("External" in kinds)
    assumed += ["the assumed values are right"] * any(kind.startswith("Assumed") for kind in kinds)
    assumed += ["the auxiliary variables say nothing more of the outcome"] * bool(model.auxiliary and not model.truth)
    if assumed:
        tested = any(each.tested.any() for each in tables.solution.findings.tests)
        caveat = (
            " A test that passes is no proof, and one not shown was not possible." if tested else " None was tested."
        )
        yield f"Assumes that {'; '.join(assumed)}.{caveat}"


def contradicted(tables: Tables, verbs: Callable[[], Collection[str]]) -> Iterator[Caution]:
    """Give a caution for each test that the data fail. `verbs` gives those that could fit the same model."""
    verbs = cache(verbs)
    findings = tables.solution.findings
    warned: dict[tuple[int, str], Array] = {}
    for each in findings.tests:
        before = warned.get((each.study.entry, each.kind), np.False_)
        bad = findings.contradicted(each) & ~before
        warned[each.study.entry, each.kind] = bad | before
        if (
            each.kind == "substitute"
            and each.study.kind == "Replicates"
            and "exchangeable" not in tables.method.assumes
        ):
            continue  # Regression on the first reading is right however rows were chosen for it.
        if each.kind == "substitute":
            bad = bad & ~warned.get((each.study.entry, "outcome"), np.False_)  # One warning of a subset is enough.
        if bad.any():
            category = NonRandomSubsetWarning if each.kind in COLUMNS["subset_p_value"] else AssumptionWarning
            yield Caution.of(category, partial(_words, tables, verbs, each), bad, topic=each.kind)


def _words(tables: Tables, verbs: Callable[[], Collection[str]], finding: Finding, _: int, group: int) -> str:
    study, p = finding.study, finding.p_value[group % len(finding.p_value)]
    in_outcome = study.kind + (" outcome" if tables.model.error_in_outcome else "")
    words = next(WORDS[finding.kind, key] for key in (in_outcome, study.kind, "") if (finding.kind, key) in WORDS)
    return words.format(
        name=repr(study.substitute),
        groups=GROUPS,
        p=f"(p = {p:.1g})" if p >= 1e-10 else "(p < 1e-10)",
        size=f"That moves the estimate by {roughly(finding.shift[group % len(finding.shift)])}.",
        family=tables.family.title,
        debias=USE_DEBIAS if "debias" in verbs() else NO_DEBIAS,
    )
