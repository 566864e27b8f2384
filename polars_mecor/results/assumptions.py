"""Put the tests of the assumptions into words and columns."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import join
from polars_mecor.core.assumptions.testing import Finding
from polars_mecor.core.estimators.method import Assumption
from polars_mecor.core.model import ErrorProne
from polars_mecor.errors import AssumptionWarning, MecorWarning, NonRandomSubsetWarning
from polars_mecor.results.tables import Tables

COLUMNS = {
    "differential_p_value": ("differential",),
    "drift_p_value": ("drift",),
    "subset_p_value": ("outcome", "substitute"),
    "curve_p_value": ("curve",),
}
LABELS = {
    "differential_p_value": "Test of differential error, p",
    "drift_p_value": "Test of drift between replicates, p",
    "subset_p_value": "Test that the subset is random, p",
    "curve_p_value": "Test of a curved calibration, p",
    "approximation_bias": "Approximate bias from a large effect",
}
DEBIAS = "Use debias, which needs no model of the error."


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
        caveat = " A test that passes is no proof of that." if tables.solution.findings.tests else ""
        yield f"Assumes that {'; '.join(assumed)}.{caveat}"


def contradicted(tables: Tables) -> Iterator[tuple[Array, type[MecorWarning], Callable[[int, str], str]]]:
    """The groups concerned, the warning's class, and its words given the first such group and a list of them all."""
    findings = tables.solution.findings
    warned = {(each.study.entry, each.kind): findings.contradicted(each) for each in findings.tests}
    for each in findings.tests:
        bad = warned[each.study.entry, each.kind]
        if each.kind == "substitute":
            bad = bad & ~warned.get((each.study.entry, "outcome"), np.False_)  # One warning of a subset is enough.
        yield (
            bad,
            NonRandomSubsetWarning if each.kind in COLUMNS["subset_p_value"] else AssumptionWarning,
            partial(_words, tables, each),
        )

    def large(group: int, groups: str) -> str:
        share = _percent(np.nanmax(findings.bias[:, group]))
        return (
            f"The effect is too large for regression calibration in a {tables.family.title} model{groups}, which is "
            f"an approximation: it shrinks the coefficients, here by {share}, and the interval doesn't allow "
            "for that. Use mle, or debias if a subset has true values."
        )

    def unpaired(a: ErrorProne, b: ErrorProne, _: int, groups: str) -> str:
        return (
            f"No row has both {a.name!r} and {b.name!r} on two occasions{groups}, so their errors' covariance can't "
            "be estimated, and was taken as 0. The two are correlated, and if their errors are too, both coefficients "
            "are biased. With Replicates of both, regcal(method='standard') needs no such covariance."
        )

    yield findings.too_large, AssumptionWarning, large
    yield from ((bad, AssumptionWarning, partial(unpaired, a, b)) for a, b, bad in findings.unpaired)


def _percent(share: float) -> str:
    return f"about {share:.0%}" if share < 0.5 else "half or more"


def _words(tables: Tables, finding: Finding, group: int, groups: str) -> str:
    study, outcome = finding.study, tables.model.error_in_outcome
    name, p = repr(study.substitute), finding.p_value[group % len(finding.p_value)]
    evidence = f"(p = {p:.1g})" if p >= 1e-10 else "(p < 1e-10)"
    size = f"That moves the estimate by {_percent(finding.shift[group % len(finding.shift)])}."
    if finding.kind == "differential":
        cause = {
            "Replicates": "its first and later readings relate differently to the outcome",
            "Calibration": "it depends on the predictors"
            if outcome
            else "it predicts the outcome beyond what the replicates explain",
        }.get(
            study.kind,
            "given the true outcome, it depends on the predictors, as a model's prediction does"
            if outcome
            else "given the true value, it still predicts the outcome",
        )
        remedy = (
            DEBIAS
            if study.kind == "Validation"
            else "Check how it was measured. With true values for a subset, debias is right under any error."
        )
        return f"The error in {name} is differential{groups}: {cause} {evidence}. {size} {remedy}"
    if finding.kind == "drift":
        return (
            f"The replicates of {name} drift{groups}: the later ones have another mean than the first {evidence}, and "
            f"this method takes the difference for error. {size} Use regcal(method='standard'), whose slopes allow "
            "for a shift, or subtract each occasion's mean."
        )
    if finding.kind == "curve":
        cause = "is skewed" if study.kind in ("Replicates", "AssumedVariance") else "has a curved calibration"
        remedy = DEBIAS if study.kind == "Validation" else "Transform it towards symmetry, as with a logarithm."
        return (
            f"{name} {cause}{groups} {evidence}, and in a {tables.family.title} model this method needs the true "
            f"value's mean to be a straight line in it. {size} {remedy}"
        )
    which = "outcome" if finding.kind == "outcome" else "first reading" if study.kind == "Replicates" else "substitute"
    remedy = "Say how the subset was drawn, with probability= or within= on the study."
    if study.kind == "Replicates":
        remedy = (
            "Repeat a random sample, or use mle in a linear model, which conditions on the outcome."
            if finding.kind == "outcome"
            else "Use regcal(method='standard'), which is right when rows were repeated for their first reading."
        )
    return (
        f"The validation subset of {name} is not a random sample{groups}: given the predictors, its {which} differs "
        f"in mean or spread from that of the other rows {evidence}, which can bias the correction. {remedy}"
    )
