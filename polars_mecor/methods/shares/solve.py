"""Estimate shares from a table of counts, and say which groups can't be estimated or can't be trusted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from polars_mecor.cautions import GROUPS, Caution
from polars_mecor.errors import (
    AssumptionWarning,
    FailedFitWarning,
    FewClustersWarning,
    FragileEstimateWarning,
    MecorError,
    WeakCalibrationWarning,
    listed,
)
from polars_mecor.methods.shares.accuracy import JudgeAccuracy, shares_from_accuracy
from polars_mecor.methods.shares.counts import Counts, Shares
from polars_mecor.methods.shares.limits import ROUNDING
from polars_mecor.methods.shares.naive import naive_shares
from polars_mecor.methods.shares.strata import PostStrata
from polars_mecor.methods.shares.validated import validated_shares
from polars_mecor.numerics.arrays import Array

FEWEST_CLUSTERS = 3
FEW_CLUSTERS = 20


@dataclass(frozen=True)
class ShareSolution:
    """All that was found, with no rows."""

    corrected: Shares
    naive: Shares
    figures: Mapping[str, Array]
    """Each group's counts and diagnostics, by the name of their column in `glance`."""
    cautions: Sequence[Caution]


def solve_validated(
    counts: Counts, alpha: float, *, substitute: str, reference: str, levels: Sequence[object]
) -> ShareSolution:
    """Estimate shares from a validation subset. The names and the substitute's `levels` are for messages."""
    strata = PostStrata(counts)
    n_validated = counts.by_group(counts.rows * counts.validated)
    unseen = strata.by_group(strata.part * ~strata.seen)
    clusters = counts.n_clusters(counts.validated)
    failures = {
        f"No row has a value of {reference!r}{GROUPS}, so the shares can't be corrected. Validate some of those rows, "
        "or use wider groups.": n_validated == 0,
        f"Fewer than {FEWEST_CLUSTERS} clusters have a value of {reference!r}{GROUPS}, so there is no standard error. "
        "Validate rows in more clusters, or check cluster=.": clusters < FEWEST_CLUSTERS,
    }

    def unseen_words(_: int, group: int) -> str:
        lacking = [levels[j] for j in np.unique(strata.level[(strata.group == group) & ~strata.seen])]
        where = " in some cells of within=" if counts.cell.any() else ""
        return (
            f"No row was validated where {substitute!r} is {listed(lacking)}{where}{GROUPS}. That is "
            f"{100 * unseen[group]:.3g}% of the data. The estimates guess at those rows, and the intervals allow them "
            "to be of any class. Validate some of them, or merge levels."
        )

    cautions = [
        Caution.of(FragileEstimateWarning, unseen_words, (unseen > 0) & (n_validated > 0), topic="unseen levels"),
        _few_clusters(clusters, "clusters have a validated row"),
        Caution.of(
            FewClustersWarning,
            f"A few clusters hold most of the validated rows' weight{GROUPS}, so intervals may be too narrow. Validate "
            "rows in more of the large clusters, or cluster on a smaller unit.",
            (clusters >= FEW_CLUSTERS) & (strata.n_units < np.minimum(FEW_CLUSTERS, clusters / 3)),
        ),
    ]
    figures = {"n_validated": n_validated, "share_unseen": unseen}
    return _solution(counts, alpha, validated_shares(strata, alpha), figures, failures, cautions)


def solve_from_accuracy(counts: Counts, accuracy: JudgeAccuracy, alpha: float, *, substitute: str) -> ShareSolution:
    """Estimate the share of yeses from an accuracy, which is NaN in a group that has no estimate of it."""
    shares, impossible = shares_from_accuracy(counts, accuracy, alpha)
    clusters = counts.n_clusters(counts.rows > 0)
    failures = {
        f"The external data lack a true yes or a true no{GROUPS}, so the accuracy of {substitute!r} is unknown. They "
        "need both, and any keys of by= written as in the main data.": np.isnan(accuracy.informedness),
        f"The sensitivity and specificity of {substitute!r} add up to 1 or less{GROUPS}, so it is no better than a "
        "guess. Check that yes and no are not swapped.": accuracy.informedness <= ROUNDING,
        f"There are fewer than {FEWEST_CLUSTERS} clusters{GROUPS}, so there is no standard error. Check "
        "cluster=.": clusters < FEWEST_CLUSTERS,
    }
    cautions = [
        Caution.of(
            AssumptionWarning,
            f"No share of true yeses explains how often {substitute!r} is yes{GROUPS}: that should lie between 1 - "
            "specificity and the sensitivity. The accuracy probably differs in these rows, so don't trust the "
            "estimate or its interval. Validate some of the rows themselves.",
            impossible,
        ),
        Caution.of(
            WeakCalibrationWarning,
            f"The accuracy of {substitute!r} can't be told from guessing{GROUPS}, so the estimate says little. Read "
            "the interval, and label more true yeses and noes.",
            accuracy.may_be_guessing(alpha),
        ),
        _few_clusters(clusters, "clusters have rows"),
    ]
    labelled = accuracy.n_yes + accuracy.n_no
    figures = {
        "n_validated": np.where(labelled > 0, labelled, np.nan),
        "sensitivity": accuracy.sensitivity,
        "specificity": accuracy.specificity,
    }
    return _solution(counts, alpha, shares, figures, failures, cautions)


def _few_clusters(clusters: Array, what: str) -> Caution:
    """Warn of the groups with few clusters. `what` follows their number in the message."""

    def words(_: int, group: int) -> str:
        return f"Only {clusters[group]:.0f} {what}{GROUPS}. With fewer than {FEW_CLUSTERS}, intervals are rough."

    return Caution.of(FewClustersWarning, words, clusters < FEW_CLUSTERS, topic="few clusters")


def _solution(
    counts: Counts,
    alpha: float,
    shares: Shares,
    figures: Mapping[str, Array],
    failures: Mapping[str, Array],
    cautions: Sequence[Caution],
) -> ShareSolution:
    """Blank the groups that failed, each for the first reason that marks it, and gather the rest.

    Raises:
        MecorError: If there is only one group, and it failed.
    """
    rows = counts.by_group(counts.rows)
    failed, reports = np.zeros(counts.n_groups, bool), []
    for reason, marked in {f"No row is complete{GROUPS}.": rows == 0, **failures}.items():
        if counts.n_groups == 1 and marked.all():
            raise MecorError(reason.replace(GROUPS, ""))
        reports.append(Caution.of(FailedFitWarning, f"{reason} Those shares are null.", marked & ~failed))
        failed = failed | marked
    reports += [caution.unless(failed[None]) for caution in cautions]
    figures = {"n_obs": rows, "n_clusters": counts.n_clusters(counts.rows > 0), **figures}
    return ShareSolution(shares.blank(failed), naive_shares(counts, alpha), figures, reports)
