"""What `shares` refuses in a call, which groups it can't estimate, and which it warns of."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from polars_mecor.cautions import GROUPS, Caution
from polars_mecor.checks.filled import message, too_few_others
from polars_mecor.errors import (
    AssumptionWarning,
    FailedFitWarning,
    FewClustersWarning,
    FragileEstimateWarning,
    MecorError,
    NonRandomSubsetWarning,
    SuspectDataWarning,
    WeakCalibrationWarning,
    filled,
    listed,
)
from polars_mecor.inference.clusters.covariance import FEWEST_CLUSTERS, TRUSTED_CLUSTERS
from polars_mecor.methods.shares.chances import contradicted
from polars_mecor.methods.shares.confusion import Inverted
from polars_mecor.methods.shares.counts import Counts
from polars_mecor.methods.shares.estimate import ROUNDING, KnownAccuracy, PostStrata
from polars_mecor.methods.shares.intervals import Recorded, jeffreys
from polars_mecor.methods.shares.variance import effective_validated_units
from polars_mecor.numerics.arrays import Array
from polars_mecor.options import Options
from polars_mecor.rows.rules import ACCURACY
from polars_mecor.studies import AssumedAccuracy, External, Specification, Validation

NOT_TAKEN = ("family", "inference", "exponentiate", "n_boot", "seed", "internal", "extrapolant", "lambdas", "n_sim")
"""The options of `fit` that mean nothing for shares, and so must be left at their defaults."""
TOO_FEW_CLUSTERS = (
    f"There are fewer than {FEWEST_CLUSTERS} clusters{GROUPS}, so there is no standard error. Check cluster=."
)
UNEXPLAINED_ALPHA = 0.01
"""The chance, shared between the groups and classes, of a false warning that no shares could have given the labels."""


class Verdict(NamedTuple):
    """Which groups have no estimate, and what to warn of."""

    failed: Array
    """Shape (group,)."""
    cautions: list[Caution]


def checked_study(specification: Specification) -> Validation | External | AssumedAccuracy:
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
        _check_assumed(study)
    return study


def _check_assumed(study: AssumedAccuracy) -> None:
    """Refuse a sensitivity or specificity that is not one number above 0 and at most 1."""
    for keyword, given in {"sensitivity": study.sensitivity, "specificity": study.specificity}.items():
        if not isinstance(given, Real) or isinstance(given, bool):
            raise MecorError(
                f"shares takes one number as {keyword}=, and not a list or a column. Call it once for each value, or "
                "for each set of rows that share one."
            )
        if not 0 < float(given) <= 1:
            raise MecorError(f"{keyword}={given} is not allowed. {ACCURACY.remedy}")


def check_options(specification: Specification, options: Options, context: Mapping[str, Any] | None) -> None:
    """Refuse whatever `fit` was given that shares can't honour."""
    if specification.predictors:
        raise MecorError("shares takes no predictors. For shares in groups use by=, and for a regression use debias.")
    if specification.survey_strata is not None:
        raise MecorError(
            "shares takes no survey_strata=. Leave it out, and give any clusters as cluster=pl.struct(stratum, "
            "cluster). The intervals are then a little too wide."
        )
    given = {"offset": specification.offset, "strata": specification.strata, "context": context}
    refused = [name for name, value in given.items() if value is not None]
    refused += [name for name in NOT_TAKEN if getattr(options, name) != getattr(Options, name)]
    if refused:
        raise MecorError(
            f"shares takes no {refused[0]}=, since it fits no regression and has one kind of interval. Leave it out."
        )


def assumption(study: Validation | External | AssumedAccuracy, n_classes: int) -> str:
    """Say what the estimate rests on, for the summary."""
    if isinstance(study, Validation):
        if study.probability is not None:
            return "Assumes that rows were validated with the given chances."
        cells = "" if study.within is None else " and the same cell of within="
        return f"Assumes that rows were validated at random among those with the same substitute{cells}."
    if isinstance(study, External) and n_classes > 2:
        return (
            "Assumes that the errors are the same here as in the external data: each class gets each label as often. "
            "The external rows may have been chosen by their class, but not by their label."
        )
    if isinstance(study, External):
        return "Assumes that the sensitivity and specificity are the same here as in the external data."
    exact = [name for name, n in {"sensitivity": study.n_yes, "specificity": study.n_no}.items() if n is None]
    taken = f" The intervals take the {' and '.join(exact)} as exact." if exact else ""
    return f"Assumes that the given sensitivity and specificity hold in these rows.{taken}"


def check_subset(
    strata: PostStrata, *, substitute: str, reference: str, chance: str | None, levels: Sequence[object]
) -> Verdict:
    """Check that each group has enough validated rows, which agree with any column of `chance`.

    The names and the substitute's `levels` are for messages.
    """
    counts, unseen = strata.counts, strata.unseen
    n_validated = counts.by_group(counts.rows * counts.validated)
    clusters = counts.n_clusters(counts.validated)
    failures = {
        f"No row has a value of {reference!r}{GROUPS}, so the shares can't be corrected. Validate some of those rows, "
        "use wider groups, or give checked rows from elsewhere as External, with no key of by=.": n_validated == 0,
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
            (clusters >= TRUSTED_CLUSTERS)
            & (effective_validated_units(strata) < np.minimum(TRUSTED_CLUSTERS, clusters / 3)),
        ),
        Caution.of(
            NonRandomSubsetWarning,
            f"The rows that have {reference!r} were not drawn with the chances {chance!r}{GROUPS}: weighted by them, "
            f"they are unlike all the rows in their chances or in {substitute!r}, which can bias the shares. Check the "
            "column, and that the chosen rows were all validated. If the frame holds only the validated rows, add the "
            "others, or leave out probability= and give 1 / chance as weights=.",
            chance is not None and contradicted(strata),
        ),
    ]
    return _verdict(counts, failures, cautions)


def filled_class(counts: Counts, naive: Array, classes: Sequence[object], substitute: str, reference: str) -> Caution:
    """Warn if the unchecked rows seem to have been given one class. The `naive` shares have shape (group, class)."""
    true = counts.by_group_and(counts.truth, counts.part)
    top = np.arange(counts.n_groups), true.argmax(axis=1)
    suspect = counts.validated.all() & too_few_others(1 - true[top], 1 - naive[top], counts.by_group(counts.rows))

    def words(_: int, group: int) -> str:
        return message(repr(reference), classes[top[1][group]], true[group].max(), substitute)

    return Caution.of(SuspectDataWarning, words, suspect, topic="filled class")


def check_accuracy(
    counts: Counts, recorded: Recorded, accuracy: KnownAccuracy, alpha: float, *, substitute: str
) -> Verdict:
    """Check that each group's accuracy is known, beats a guess, and can explain how often the substitute is yes."""
    clusters = counts.n_clusters(counts.rows > 0)
    failures = {
        f"The external data lack a true yes or a true no{GROUPS}, so the accuracy of {substitute!r} is unknown. They "
        "need both, and any keys of by= written as in the main data.": np.isnan(accuracy.youden),
        f"The sensitivity and specificity of {substitute!r} add up to 1 or less{GROUPS}, so it is no better than a "
        "guess. Check that yes and no are not swapped.": accuracy.youden <= ROUNDING,
        TOO_FEW_CLUSTERS: clusters < FEWEST_CLUSTERS,
    }
    cautions = [
        Caution.of(
            AssumptionWarning,
            f"No share of true yeses explains how often {substitute!r} is yes{GROUPS}: that should lie between 1 - "
            "specificity and the sensitivity. The accuracy probably differs in these rows, so don't trust the "
            "estimate or its interval. Validate some of the rows themselves.",
            _unexplained(recorded, accuracy, alpha),
        ),
        Caution.of(
            WeakCalibrationWarning,
            f"The accuracy of {substitute!r} can't be told from guessing{GROUPS}, so the estimate says little. Read "
            "the interval, and label more true yeses and noes.",
            _may_be_guessing(accuracy, alpha),
        ),
        _few_clusters(clusters, "clusters have rows"),
    ]
    return _verdict(counts, failures, cautions)


def check_confusion(
    counts: Counts, sizes: Array, found: Inverted, *, substitute: str, classes: Sequence[object]
) -> Verdict:
    """Check that each group's labelled rows have every class, tell the classes apart, and can explain its labels.

    `sizes` counts those rows, with shape (group, class).
    """
    clusters, blurred = counts.n_clusters(counts.rows > 0), (found.blur >= 1).any(axis=1)
    lacking = [classes[k] for k in np.flatnonzero((sizes == 0).any(axis=0)).tolist()]
    failures = {
        f"The external data lack a class{GROUPS}, so it is unknown how {substitute!r} labels it. They need rows of "
        f"{listed(lacking, 4)}, and any keys of by= written as in the main data.": (sizes == 0).any(axis=1),
        TOO_FEW_CLUSTERS: clusters < FEWEST_CLUSTERS,
    }

    def blurred_words(_: int, group: int) -> str:
        width = (found.shares.conf_high - found.shares.conf_low)[group].round(2)
        first, second = (classes[k] for k in np.sort(np.lexsort([found.blur[group], width])[-2:]))
        return (
            f"The external data don't show that {substitute!r} can tell {first!r} and {second!r} apart{GROUPS}, so "
            "their estimates say little. Read the intervals, and merge those classes or label more of their rows."
        )

    def unexplained_words(_: int, group: int) -> str:
        return (
            f"No shares of the classes could have given these labels{GROUPS}: {substitute!r} is "
            f"{classes[found.below_zero[group].argmax()]!r} less often than its errors alone would make it. The errors "
            "probably differ in these rows, so don't trust the estimates. Validate some of the rows themselves."
        )

    unexplained = (found.below_zero > -ndtri(UNEXPLAINED_ALPHA / sizes.size)).any(axis=1)
    cautions = [
        Caution.of(AssumptionWarning, unexplained_words, unexplained, topic="unexplained labels"),
        Caution.of(WeakCalibrationWarning, blurred_words, blurred, topic="classes alike"),
        _few_clusters(clusters, "clusters have rows"),
    ]
    return _verdict(counts, failures, cautions)


def _unexplained(recorded: Recorded, accuracy: KnownAccuracy, alpha: float) -> Array:
    """Mark the groups in which MOVER's interval for q − b lies below 0, or that for q − a lies above 0.

    q is the share that is flagged, a is the sensitivity, and b is 1 − specificity. Each has the shape (group,).
    """
    q, a, b = recorded.share[:, 1], accuracy.sensitivity, 1 - accuracy.specificity
    q_below, q_above = jeffreys(q, recorded.size[:, 1], alpha)
    a_above, b_below = jeffreys(a, accuracy.n_yes, alpha)[1], jeffreys(b, accuracy.n_no, alpha)[0]
    return (b - q > np.hypot(q_above, b_below)) | (q - a > np.hypot(q_below, a_above))


def _may_be_guessing(accuracy: KnownAccuracy, alpha: float) -> Array:
    """Mark the groups in which MOVER's interval for sensitivity + specificity − 1 reaches 0."""
    below_yes = jeffreys(accuracy.sensitivity, accuracy.n_yes, alpha)[0]
    below_no = jeffreys(accuracy.specificity, accuracy.n_no, alpha)[0]
    return np.asarray(accuracy.youden <= np.hypot(below_yes, below_no))


def _few_clusters(clusters: Array, what: str) -> Caution:
    """Warn of the groups with few clusters. `what` follows their number in the message."""

    def words(_: int, group: int) -> str:
        return f"Only {clusters[group]:.0f} {what}{GROUPS}. With fewer than {TRUSTED_CLUSTERS}, intervals are rough."

    return Caution.of(FewClustersWarning, words, clusters < TRUSTED_CLUSTERS, topic="few clusters")


def _verdict(counts: Counts, failures: Mapping[str, Array], cautions: Sequence[Caution]) -> Verdict:
    """Fail each group for the first reason that marks it, and keep the cautions about the other groups.

    Raises:
        MecorError: If there is only one group, and it failed.
    """
    rows = counts.by_group(counts.rows)
    failed, reports = np.zeros(counts.n_groups, bool), []
    for reason, marked in {f"No row is complete{GROUPS}.": rows == 0, **failures}.items():
        if counts.n_groups == 1 and marked.all():
            raise MecorError(filled(reason, GROUPS, ""))
        reports.append(Caution.of(FailedFitWarning, f"{reason} Those shares are null.", marked & ~failed))
        failed = failed | marked
    return Verdict(failed, [*reports, *(caution.unless(failed[None]) for caution in cautions)])
