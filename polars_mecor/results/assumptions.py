"""Put the tests of the assumptions into words and columns."""

from collections.abc import Callable, Collection, Iterator
from functools import cache, partial

import numpy as np

from polars_mecor.cautions import GROUPS, Caution
from polars_mecor.checks.testing import Finding
from polars_mecor.errors import AssumptionWarning, NonRandomSubsetWarning, roughly
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import join
from polars_mecor.results.contradictions import (
    ADD_ENTRY,
    LESS_BIASED,
    NO_ACCURACY,
    NO_DEBIAS,
    USE_ACCURACY,
    USE_DEBIAS,
    WORDS,
)
from polars_mecor.results.tables import Tables
from polars_mecor.rows.model import ErrorProne

COLUMNS = {
    "differential_p_value": ("differential",),
    "drift_p_value": ("drift", "trend", "scatter"),
    "subset_p_value": ("outcome", "substitute", "chances", "third", "true value", "counts"),
    "curve_p_value": ("curve",),
    "omitted_p_value": ("entry", "modifier", "auxiliary", "variances"),
    "external_p_value": ("spread", "prevalence"),
}
"""The kinds of test that each column of the diagnostics sums up."""
EXPLAINED_BY = {
    "substitute": ("outcome", "true value"),
    **dict.fromkeys(["outcome", "drift", "trend", "scatter", "third", "differential"], ("true value",)),
}
"""For a kind of test, the others whose failure would explain its own. Only their warning is then given."""
LABELS = {
    "differential_p_value": "Test of differential error, p",
    "drift_p_value": "Test of drift between replicates, p",
    "subset_p_value": "Test that the subset is random, p",
    "curve_p_value": "Test of the calibration's shape, p",
    "omitted_p_value": "Test that the calibration lacks nothing, p",
    "external_p_value": "Test that the external data are alike, p",
    "approximation_bias": "Bias from a large effect, as a share",
}
"""The summary's words for those columns."""


def figures(tables: Tables) -> dict[str, Array]:
    """Give the columns that the tests add to the diagnostics, with a last axis of error-prone variables."""
    findings, diagnoses = tables.solution.findings, tables.solution.diagnoses

    def p_value(study: ErrorProne, kinds: tuple[str, ...]) -> Array:
        """Combine a study's tests of some kinds, as the smallest p-value times their number (Bonferroni)."""
        tests = [test for test in findings.tests if test.study.entry == study.entry and test.kind in kinds]
        # The column of NaN gives the result a shape even if there is no such test.
        p = join([np.full((1, 1), np.nan), *(test.p_value[:, None] for test in tests)])
        n_tested = np.isfinite(p).sum(axis=1)
        least = np.nan_to_num(p, nan=1).min(axis=1)
        return np.where(n_tested > 0, np.minimum(least * n_tested, 1), np.nan)[:, None]

    columns = {name: join([p_value(each.study, kinds) for each in diagnoses]) for name, kinds in COLUMNS.items()}
    return columns | {"approximation_bias": -findings.bias[..., None]}


def chosen_for_a_reading(tables: Tables) -> Array:
    """Mark, by (group, error-prone variable), where rows seem to have been repeated for their first reading.

    Their variances are then no guide to those of all rows.
    """
    findings = tables.solution.findings
    bad = {test.study.entry: findings.contradicted(test) for test in findings.tests if test.kind == "substitute"}
    return join([bad.get(each.study.entry, np.zeros(1, bool))[:, None] for each in tables.solution.diagnoses])


def statement(tables: Tables) -> Iterator[str]:
    """Give the summary's paragraph on what the estimate assumes, if it assumes anything."""
    if assumed := list(_assumed(tables)):
        tested = any(test.tested.any() for test in tables.solution.findings.tests)
        caveat = "A test that passes is no proof. Each p-value below allows for several comparisons, and so may be 1."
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
    internal = [study.measures for study in model.studies if study.measures and not study.measures.sample]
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
    if "small effect" in assumes and not tables.family.linear:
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


def contradicted(tables: Tables, verbs: Callable[[], Collection[str]]) -> Iterator[Caution]:
    """Give a caution for each test that the data fail. `verbs` gives those that could fit the same model."""
    verbs = cache(verbs)
    findings = tables.solution.findings
    warned: dict[tuple[int, str], Array] = {}
    for test in sorted(findings.tests, key=lambda test: test.kind != "true value"):
        study, kind = test.study, test.kind
        if kind == "substitute" and study.kind == "Replicates" and "exchangeable" not in tables.method.assumes:
            continue  # Regression on the first reading is right however rows were chosen for it.
        bad = findings.contradicted(test)
        for other in (kind, *EXPLAINED_BY.get(kind, ())):
            bad = bad & ~warned.get((study.entry, other), np.False_)
        warned[study.entry, kind] = bad | warned.get((study.entry, kind), np.False_)
        if bad.any():
            category = NonRandomSubsetWarning if kind in COLUMNS["subset_p_value"] else AssumptionWarning
            yield Caution.of(category, partial(_words, tables, verbs, test), bad, topic=kind)


def _entry_remedy(tables: Tables, study: ErrorProne) -> str:
    """Say how to allow for delayed entry, where a covariate was not calibrated within risk sets."""
    if study.kind in ("External", "AssumedModel") or tables.model.interactions:
        return ADD_ENTRY
    if tables.method.name != "standard":
        return "Use regcal(method='standard'), which calibrates within risk sets."
    return f"Too few measured rows share a risk set to calibrate within them. {ADD_ENTRY}"


def _words(tables: Tables, verbs: Callable[[], Collection[str]], finding: Finding, _: int, group: int) -> str:
    """Word the warning of one group's failed test, from the most specific entry in `WORDS` that suits its study."""
    study, p = finding.study, finding.p_value[group % len(finding.p_value)]
    in_outcome = study.kind + (" outcome" if tables.model.error_in_outcome else "")
    words = next(WORDS[finding.kind, key] for key in (in_outcome, study.kind, "") if (finding.kind, key) in WORDS)
    words = words.replace("{accuracy}", USE_ACCURACY if "mle" in verbs() else NO_ACCURACY)
    standard = tables.method.name == "standard"
    return words.format(
        *(() if finding.quoted is None else finding.quoted[group % len(finding.quoted)]),
        entry=_entry_remedy(tables, study),
        true_value=LESS_BIASED if standard else "It biases regcal(method='standard') more.",
        name=repr(study.substitute),
        groups=GROUPS,
        p=f"(p = {p:.1g})" if p >= 1e-10 else "(p < 1e-10)",
        size=f"That moves the estimate by {roughly(finding.shift[group % len(finding.shift)])}.",
        family=tables.family.title,
        debias=USE_DEBIAS if "debias" in verbs() else NO_DEBIAS,
    )
