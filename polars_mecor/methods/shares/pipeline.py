"""One call of `shares`, from end to end: check it, count the rows, estimate, and check the estimates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_mecor.cautions import Caution
from polars_mecor.frames.resolve.checks import check_substitutes
from polars_mecor.frames.source.table import Table
from polars_mecor.methods.shares import checks
from polars_mecor.methods.shares.classes import check_few, classes_of, no_and_yes, spelling_cautions
from polars_mecor.methods.shares.confusion import Confusion, inverted
from polars_mecor.methods.shares.counts import Counts
from polars_mecor.methods.shares.estimate import KnownAccuracy, PostStrata
from polars_mecor.methods.shares.intervals import (
    Shares,
    naive_shares,
    recorded_shares,
    shares_from_accuracy,
    validated_shares,
)
from polars_mecor.methods.shares.tally import Counted, SizeCheck, count_external, count_main
from polars_mecor.numerics.arrays import Array
from polars_mecor.options import Options
from polars_mecor.studies import AssumedAccuracy, External, Specification, Validation


@dataclass(frozen=True, kw_only=True)
class ShareSolution:
    """All that a call found. It holds no rows."""

    corrected: Shares
    naive: Shares
    figures: Mapping[str, Array]
    """Counts and diagnostics of shape (group,), by the name of their column in `glance`."""
    dropped: Array
    """How many rows each group lost."""
    groups: pl.DataFrame | None
    """The keys of `by=`, with a row for each group."""
    terms: Sequence[str]
    """The name of each class, as in `human[sport]`."""
    substitute: str
    assumption: str
    """What the estimate rests on, in a sentence or two."""
    cautions: Sequence[Caution]
    other_clusters: Array | None = None
    """With two-way clusters, each group's larger count."""


class _Estimated(NamedTuple):
    """What one kind of study gives."""

    corrected: Shares
    naive: Shares
    figures: Mapping[str, Array]
    verdict: checks.Verdict


def run(
    data: Any, specification: Specification, options: Options, context: Mapping[str, Any] | None, check_size: SizeCheck
) -> ShareSolution:
    """Estimate the shares that a call asks for."""
    study = checks.checked_study(specification)
    checks.check_options(specification, options, context)
    table = Table(data)
    main = count_main(table, study, specification, options)
    substitute = main.substitute.label.name
    check_substitutes(table, specification)
    cautions = list(main.cautions)

    if isinstance(study, Validation):
        assert main.reference is not None
        check_few(main.reference, main.substitute)
        name, classes = main.reference.label.name, classes_of(main.reference, main.substitute)
        check_size(main.n_groups, len(classes), 0)
        cautions += spelling_cautions(main.reference, main.substitute)
        counts = main.counts(classes)
        found = _from_subset(counts, main, name, options.alpha)
        cautions.append(checks.filled_class(counts, found.naive.estimate, classes, substitute, name))
    elif isinstance(study, External):
        table.require_row_by_row(table.resolve(study.substitute), "the external data", "Add it to both as a column.")
        by = table.expand(specification.by)
        name, classes, confusion, of_external = count_external(study, main, by, options, check_size)
        cautions += of_external
        counts = main.counts(classes)
        found = _from_labelled_set(counts, confusion, classes, substitute, options.alpha)
    else:
        name, classes = substitute, no_and_yes(main.substitute)
        counts = main.counts(classes)
        found = _from_accuracy(counts, _assumed_accuracy(study, main.n_groups), substitute, options.alpha)

    sizes = {"n_obs": counts.by_group(counts.rows), "n_clusters": counts.n_clusters(counts.rows > 0)}
    return ShareSolution(
        corrected=found.corrected.blank(found.verdict.failed),
        naive=found.naive,
        figures={**sizes, **found.figures},
        dropped=main.dropped,
        groups=main.groups.named() if main.groups else None,
        terms=[f"{name}[{each}]" for each in classes],
        substitute=substitute,
        assumption=checks.assumption(study, len(classes)),
        cautions=[each for each in (*cautions, *found.verdict.cautions) if each.concerned.any()],
    )


def _from_subset(counts: Counts, main: Counted, reference: str, alpha: float) -> _Estimated:
    """Estimate the shares from a validation subset."""
    strata, substitute = PostStrata(counts), main.substitute
    return _Estimated(
        verdict=checks.check_subset(
            strata, substitute=substitute.label.name, reference=reference, chance=main.chance, levels=substitute.values
        ),
        corrected=validated_shares(strata, alpha),
        naive=naive_shares(counts, recorded_shares(counts, alpha), alpha),
        figures={"n_validated": counts.by_group(counts.rows * counts.validated), "share_unseen": strata.unseen},
    )


def _from_labelled_set(
    counts: Counts, confusion: Confusion, classes: Sequence[Any], substitute: str, alpha: float
) -> _Estimated:
    """Estimate the shares from the errors in an external frame."""
    if len(classes) == 2:
        return _from_accuracy(counts, KnownAccuracy.of(confusion.tables[confusion.of_group]), substitute, alpha)
    recorded, sizes = recorded_shares(counts, alpha), confusion.sizes
    found = inverted(counts, recorded, confusion, alpha)
    return _Estimated(
        verdict=checks.check_confusion(counts, sizes, found, substitute=substitute, classes=classes),
        corrected=found.shares,
        naive=naive_shares(counts, recorded, alpha),
        figures={"n_validated": sizes.sum(axis=1)},
    )


def _from_accuracy(counts: Counts, accuracy: KnownAccuracy, substitute: str, alpha: float) -> _Estimated:
    """Estimate the shares of noes and yeses from an accuracy, which is NaN in a group that has no estimate of it."""
    recorded, labelled = recorded_shares(counts, alpha), accuracy.n_yes + accuracy.n_no
    return _Estimated(
        verdict=checks.check_accuracy(counts, recorded, accuracy, alpha, substitute=substitute),
        corrected=shares_from_accuracy(recorded, accuracy, alpha),
        naive=naive_shares(counts, recorded, alpha),
        figures={
            "n_validated": np.where(labelled > 0, labelled, np.nan),
            "sensitivity": accuracy.sensitivity,
            "specificity": accuracy.specificity,
        },
    )


def _assumed_accuracy(study: AssumedAccuracy, n_groups: int) -> KnownAccuracy:
    """Give every group the accuracy that was assumed."""
    figures = study.sensitivity, study.specificity, study.n_yes or 0, study.n_no or 0
    return KnownAccuracy(*(np.full(n_groups, each, float) for each in figures))
