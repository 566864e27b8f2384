"""The refusals and warnings of `debias`: what a validation subset must hold to be raked, and whether it does."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from polars_mecor.checks.chances import departs
from polars_mecor.errors import (
    FailedFitWarning,
    FragileEstimateWarning,
    MecorError,
    NonRandomSubsetWarning,
    listed,
    or_fewer_terms,
)
from polars_mecor.families.likelihood import MOST_LEVERAGE
from polars_mecor.fitting.failures import separated_reference
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.inference.reach import Reach
from polars_mecor.methods.debias.floor import LEAST_ROWS_PER_CELL, heavy_cells, nearly_constant_outcome
from polars_mecor.methods.debias.raked_fit import Subsets
from polars_mecor.methods.debias.two_phase import TwoPhase
from polars_mecor.methods.debias.variance import by_row
from polars_mecor.numerics import newton
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, dependent, diagonal, dot, whiten
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.levels import lacking_levels
from polars_mecor.rows.model import ErrorProne, Model, Pattern

LEAST_ROWS_PER_TERM = 5
"""With fewer validated rows for each term than this, or events for each slope, there is a warning."""
THIN_CELL_RATIO = 1.5
"""A thin cell is named if a floor of its own would be this many times as wide as a coefficient's."""
SPARSE_BIAS = 0.1
"""There is a warning if sparse risk sets bias the slopes by this share, or by half a standard error."""
MOST_SPARSE_BIAS = 0.2
"""The fit is refused if the bias is over this share, or over a standard error."""
SPARSE_Z = 3
"""That bias counts only if it is this many of its own standard errors from 0."""

WHERE = "in the validation subset"
SMALL = (
    f"The validation subset has fewer than {LEAST_ROWS_PER_TERM} rows for each term, or {LEAST_ROWS_PER_TERM} events "
    "for each slope{groups}. The estimate may be biased and its interval unreliable. Validate more rows"
)
LONE = (
    "A single validated row all but fixes a coefficient{groups}, as when it is alone in a level or is an outlier. That "
    "term's standard error may be far too small. Check the row, merge any such level, or validate more rows."
)
THIN = "Few validated rows are at risk at a typical event"
CONSTANT = (
    "The true outcome has one value in nearly all the validated rows, or in those of one level{groups}. They can't "
    "show how far the other rows differ, so the interval is only a rough allowance for that. Validate more rows, above "
    "all those whose outcome looks unusual, and say so with within=."
)

SEPARATED = (
    f"Separation {WHERE}{{groups}}: some validated rows, such as those of a rare level, have no events or only events, "
    "so {terms} can't be estimated, and the result is null there. The other terms stand. Validate more of those rows, "
    "or merge the level with another or, if it is the reference level, choose another reference."
)
UNESTIMABLE = (
    f"A rare level has too few rows {WHERE}, or none{{groups}}, so {{terms}} can't be estimated, and the result is "
    "null there. The other terms stand. Correct a misspelt level, merge a rare one, or validate more of its rows."
)


def validated_patterns(inputs: Inputs) -> list[Pattern]:
    """List the patterns of missing values that have every true value. Fail a group whose rows have only some."""
    totals, studies = inputs.totals, inputs.model.studies
    by_study = [set(inputs.subset(study, 1)) for study in studies]
    complete = sorted(set.intersection(*by_study))
    n_partial = totals.pooled(sorted(set.union(*by_study) - set(complete))).rows
    sizes = [totals.pooled(sorted(patterns)).rows for patterns in by_study]

    def reason(_: int, member: int) -> str:
        counts = (f"{study.name!r} in {size[member]:,.0f}" for study, size in zip(studies, sizes, strict=True))
        other = "" if inputs.model.error_in_outcome else "; or use regcal, which calibrates each covariate on its own"
        have = "row has" if n_partial[member] == 1 else "rows have"
        return (
            f"The variables are validated in different rows: {', '.join(counts)}, and {n_partial[member]:,.0f} {have} "
            "only some of them. debias needs all the true values in the same rows. Set the references to null where "
            f"any is missing, if those gaps arose at random{other}."
        )

    inputs.problems.flag(n_partial > 0, reason)
    if not complete:
        raise MecorError(reason(0, int(n_partial.argmax())))
    return complete


def _events(phases: TwoPhase, batch: Subsets) -> dict[str, Array]:
    """Count each subset's events of each kind, which limit the number of terms in a model that isn't linear."""
    counts = phases.inputs.family.count_events(dot(batch.model.outcome, batch.rows.real), batch.rows.sizes)
    return {kind: np.ceil(count).astype(int) for kind, count in counts.items()}


def _n_slopes(batch: Subsets) -> Array:
    """Count the slopes that each group estimates, as 1 if it has only an intercept."""
    return np.maximum((~batch.model.absent[:, 1:]).sum(axis=1), 1)


def _least_rows(batch: Subsets) -> Array:
    """Count the validated rows that each group needs: for each term's score and coefficient, and each cell's total."""
    return 2 * (~batch.model.absent).sum(axis=1) + batch.margins.cells.counts


def _missing_levels(model: Model, batch: Subsets) -> Iterator[tuple[ErrorProne, Array]]:
    """Mark, by (group, level), each validated category's levels that are the true one in no validated row."""
    for study in model.studies:
        if study.levels and study.measures:
            missing = np.ones((len(batch.groups), len(study.levels)), bool)
            missing[np.arange(len(missing))[:, None], batch.rows.z[study.measures.first].astype(np.intp)] = False
            yield study, missing & ~batch.unestimable.any(axis=1, keepdims=True)


def too_few(phases: TwoPhase, batch: Subsets) -> Array:
    """Mark the groups whose subset has too few rows, events or true levels to be worth fitting."""
    return np.logical_or.reduce(
        [
            batch.rows.sizes < _least_rows(batch),
            *(count <= _n_slopes(batch) for count in _events(phases, batch).values()),
            *(missing.any(axis=1) for _, missing in _missing_levels(phases.inputs.model, batch)),
        ]
    )


def why_no_estimate(phases: TwoPhase, group: Subsets) -> str | None:
    """Say why a lone group has no estimate, or give None if it has one."""
    model, number = phases.inputs.model, int(group.groups[0])
    if reason := _too_small(phases, group) or _missing_true_level(model, group):
        return reason
    # A fit survives infinite coefficients only if one of them is that of a level, or of a yes or no.
    if group.fitted and (not group.fit.fixed.any() or (group.fit.runaway[0] & phases.inputs.indicators[number]).any()):
        return None
    if lacking := lacking_levels(phases.inputs.totals, sorted(phases.patterns), number):
        return _level_never_validated(*lacking)
    # A fault in the true model is also the likely cause of any failure to rake.
    alone = group.alone
    if not alone.fitted:
        return _why_not_fitted(model, alone)
    if not group.raked:
        return _why_not_raked(phases)
    return _why_not_fitted(model, group)


def _too_small(phases: TwoPhase, group: Subsets) -> str | None:
    """Say so if a group's subset has too few rows or events for any estimate."""
    n_rows, n_terms, least = group.rows.sizes[0], int((~group.model.absent).sum()), _least_rows(group)[0]
    if n_rows < least:
        return (
            f"Too few rows {WHERE}: {n_rows:,}, and debias needs at least {least:,} for this model (and many "
            f"more to be precise). Validate more rows{or_fewer_terms(n_terms)}."
        )
    outcome, n_slopes = phases.inputs.model.true_outcome_name, _n_slopes(group)[0]
    for kind, (count,) in _events(phases, group).items():
        if count <= n_slopes:
            remedy = "Validate more rows, choosing likely cases and saying so with probability= or within="
            if n_terms == 1:
                remedy += (
                    ". For a share or a mean leave family= out, with any option that needs it, and the interval allows "
                    "for so few"
                )
            return (
                f"Too few {kind} {WHERE}: {outcome!r} has {count:,}, and this model needs at least {n_slopes + 1}. "
                f"{remedy}{or_fewer_terms(n_terms)}."
            )
    return None


def _missing_true_level(model: Model, group: Subsets) -> str | None:
    """Say so if a validated category has a level that is the true one in none of a group's validated rows."""
    for study, (missing,) in _missing_levels(model, group):
        if missing.any():
            return _level_never_validated(study.name, np.compress(missing, study.levels).tolist()) + (
                f" If it is a level that only {study.substitute!r} can have, such as a classifier's 'unsure', "
                "recode it there as the likeliest true level. A wrong guess costs only precision."
            )
    return None


def _level_never_validated(name: str, levels: list[str]) -> str:
    return (
        f"{name!r} is never {listed(levels)} {WHERE}, so the model can't be fitted there. Correct a misspelt level, "
        "merge a rare one, or validate some of its rows."
    )


def _why_not_raked(phases: TwoPhase) -> str:
    """Explain why no weights give the subset the totals of all rows, when that can't be put down to chance."""
    said = (
        f"Check {phases.design.selection.label}"
        if phases.design.selection
        else "Say how it was drawn, with probability= or within="
    )
    return (
        "Raking did not converge: no weights give the validated rows the totals of all rows, since the subset is "
        f"unlike the others in its outcome or its substitutes. {said}. If some kind of row had no chance of being "
        "validated, as when only flagged rows are reviewed, validate a sample of those too."
    )


def _why_not_fitted(model: Model, group: Subsets) -> str:
    """Explain why the model of the true values can't be fitted to the subset."""
    status = group.fit.status[0]
    outcome, names = model.true_outcome_name, model.corrected_terms
    if status in (newton.NO_MAXIMUM, newton.PARTLY_INFINITE):
        if reference := separated_reference(model, group.fit.runaway[0], group.model.absent[0]):
            return f"Separation {WHERE}: {reference}"
        return (
            f"Separation {WHERE}: {listed(np.compress(group.fit.runaway[0, 1:], names[1:]).tolist())} predicts "
            f"{outcome!r} perfectly in some rows, so a coefficient is infinite. Validate more rows, remove the term "
            "or, if it is a rare level, merge it."
        )
    if status == newton.UNFINISHED:
        return f"The fit of {outcome!r} {WHERE} did not converge. Look for extreme values and near separation."
    products = matmul(group.model.x[0], group.model.x[0].T)
    absent = group.model.absent[0] & (np.arange(len(names)) > 0)
    if whiten(products, absent)[1]:
        terms = [names[j] for j in dependent(products, absent) if j]
        return (
            f"{listed(terms)} {'are' if terms[1:] else 'is'} constant or collinear {WHERE}. Validate more rows, remove "
            "a term or, if it is a rare level, merge it."
        )
    return (
        f"The terms are constant or collinear among the rows at risk of {outcome!r} {WHERE}. Remove any term that "
        "is constant within strata, use coarser strata, or validate more rows."
    )


def withhold(inputs: Inputs, batches: Sequence[Subsets], naive_unbounded: Array) -> None:
    """Mark, by (group, term), the coefficients that only the subset can't give, and warn of them.

    A coefficient that is infinite in the naive fit too is no fault of the subset. It is marked, and left to the usual
    warning of unbounded terms.
    """
    runaway, unestimable = np.zeros((2, inputs.totals.batch, inputs.model.n_terms), bool)
    for batch in batches:
        runaway[batch.groups], unestimable[batch.groups] = batch.fit.runaway, batch.unestimable
    inputs.problems.unbounded = runaway & naive_unbounded

    def warn(marked: Array, words: str) -> None:
        inputs.problems.warn(
            FailedFitWarning,
            marked.any(axis=1),
            lambda _, group: words.replace("{terms}", inputs.model.listed(marked[group])),
            topic=words,
        )

    warn(runaway & ~naive_unbounded, SEPARATED)
    warn(unestimable & ~runaway, UNESTIMABLE)
    inputs.problems.withheld = runaway | unestimable


def warn_of_unraked(inputs: Inputs, batches: Sequence[Subsets]) -> None:
    """Say where raking went on without some scores."""
    unraked = np.zeros((inputs.totals.batch, inputs.model.n_terms), bool)
    for batch in batches:
        unraked[batch.groups] = batch.unraked
    inputs.problems.warn(
        FragileEstimateWarning,
        unraked.any(axis=1),
        lambda _, group: (
            f"Raking went on without the scores of {listed(np.compress(unraked[group], inputs.model.terms).tolist())}"
            "{groups}, since too few validated rows bear on them for any weights to give the totals of all rows. That "
            "costs precision. Validate more rows, above all in any rare level or class."
        ),
        topic="unraked",
    )


def warn_of_small_subsets(phases: TwoPhase, batches: Sequence[Subsets]) -> None:
    """Warn where the subset is small for its terms, or one of its rows all but fixes a coefficient."""
    model = phases.inputs.model
    few, lone, constant = np.zeros((3, phases.inputs.totals.batch), bool)
    for batch in batches:
        groups, sizes = batch.groups, batch.rows.sizes
        few[groups] = sizes < LEAST_ROWS_PER_TERM * (~batch.model.absent).sum(axis=1)
        for count in _events(phases, batch).values():
            few[groups] |= count < LEAST_ROWS_PER_TERM * _n_slopes(batch)
        lone[groups] = batch.influence.leverage.max(axis=1) > MOST_LEVERAGE
        constant[groups] = (sizes < phases.n_rows[groups]) & nearly_constant_outcome(phases, batch).any(axis=1)
    small = f"{SMALL}{or_fewer_terms(model.n_terms)}."
    for concerned, words in [(few, small), (lone, LONE), (constant, CONSTANT)]:
        phases.inputs.problems.warn(FragileEstimateWarning, concerned, words)


def warn_of_thin_cells(phases: TwoPhase, batches: Sequence[Subsets], least: Reach) -> None:
    """Name the thin cells in which an unseen error would move a coefficient far more than the floor allows for.

    The floor takes errors there to be about as common as elsewhere, and their few rows can't show that.
    """
    identity, named = np.eye(phases.inputs.model.n_terms), defaultdict[int, dict[str, int]](dict)
    selection, by_first_group = phases.design.selection, {batch.groups[0]: batch for batch in batches}
    for moves in least.moves:
        batch = by_first_group[moves.groups[0]]
        cells, usual = heavy_cells(phases, batch), None
        mostly_unvalidated = apply(cells, batch.margins.start - 2 * batch.rows.weight) > 0
        thin = (cells.sum(axis=-1) < LEAST_ROWS_PER_CELL) & mostly_unvalidated
        for cell in np.flatnonzero(thin.any(axis=0)):
            usual = moves.sides(identity)[0].max(axis=0) if usual is None else usual
            rows = cells[:, cell]
            own = replace(moves, parts=np.dstack([batch.rows.real, rows])).sides(identity)[0].max(axis=0)
            for member in np.flatnonzero(thin[:, cell] & (own > THIN_CELL_RATIO * usual).any(axis=(0, 2))):
                labels = batch.margins.cells.of_row[member, rows[member]]
                where = selection.cells[labels[0]] if selection and selection.cells else "the weight is large"
                named[int(batch.groups[member])][where] = len(labels)

    def words(_: int, group: int) -> str:
        cells = "; ".join(f"{count} where {label}" for label, count in named[group].items())
        return (
            f"The estimate leans on few validated rows{{groups}}: {cells}. They stand for many others, and the "
            "interval holds only if errors are not far more common there than elsewhere. Validate more such rows."
        )

    concerned = np.isin(np.arange(phases.inputs.totals.batch), list(named))
    phases.inputs.problems.warn(FragileEstimateWarning, concerned, words, topic="thin cell")


def check_risk_sets(phases: TwoPhase, batches: Sequence[Subsets]) -> None:
    """Refuse a Cox fit that sparse risk sets bias much, and warn of a lesser bias."""
    model, problems = phases.inputs.model, phases.inputs.problems
    if model.time is None or phases.design.selection is None:
        return
    bias, in_errors = np.zeros((2, phases.inputs.totals.batch))
    for batch in batches:
        share, error = abs(batch.model.sparse_bias(batch.margins.start, batch.fit))
        share = np.where((share > SPARSE_Z * error) & (batch.rows.sizes < phases.n_rows[batch.groups]), share, 0)
        if share.any():
            z = abs(batch.value) / np.sqrt(diagonal(by_row(phases, batch)[0]))
            largest = z.max(axis=1, where=~(batch.model.absent | batch.fit.runaway), initial=0)
            bias[batch.groups], in_errors[batch.groups] = share, share / (1 + share) * largest
    cause = (
        ", and the chance of being validated depends on the outcome. A weighted Cox fit to such sparse risk sets is "
        "biased, here by roughly {:.0%}. Validate more rows that have no event, or use any strata more coarsely"
        + ("." if model.error_in_outcome else ", or use regcal, whose risk sets hold all the rows.")
    )
    problems.flag((bias > MOST_SPARSE_BIAS) | (in_errors > 1), lambda _, group: THIN + cause.format(bias[group]))
    problems.warn(
        FragileEstimateWarning,
        (bias > SPARSE_BIAS) | (in_errors > 0.5),
        lambda _, group: THIN + "{groups}" + cause.format(bias[group]),
        topic=THIN,
    )


def check_chances(phases: TwoPhase, batches: Sequence[Subsets]) -> None:
    """Warn if the data contradict `probability=`.

    If the chances π are right up to a common factor, the subset weighted by 1 / π has the mean chance π̄ of all rows.
    So

        Σ w (1 − π̄ / π) = 0  on average, over the validated rows, with sampling weights w.

    That sum gets a t test, on the clusters' totals if there are clusters.
    """
    selection, total = phases.design.selection, phases.inputs.totals.pooled()
    if selection is None or selection.sqrt_weight is None or selection.sqrt_chance is None:
        return
    rows, cluster_group, n_groups = phases.rows, phases.sample.cluster_group, len(total.weight)
    entries = [selection.sqrt_weight, selection.sqrt_chance]
    (mean_inverse, share_given), (_, mean) = total.products[:, entries][..., entries].T / total.weight
    group, weight = rows.group, rows.weight
    gaps = weight * (mean[group] * phases.design.inverse_chances(rows, group) - 1)
    if cluster_group is not None:
        group = cluster_group
        weight, gaps = (np.bincount(rows.cluster, each, len(group)) for each in (weight, gaps))

    by_group = partial(np.bincount, group, minlength=n_groups)
    n_units, expected, gap = by_group(weight > 0), by_group(weight), by_group(gaps)
    # Rows with a tiny chance may all be missing from the subset, so also take the variance that the chances imply.
    variance = np.maximum(by_group(gaps**2) - gap**2 / n_units, by_group(weight**2) * (mean * mean_inverse - 1))
    n_fitted = max(sum(len(batch.groups) for batch in batches), 1)
    bad = (share_given >= 1 - 1e-9) & departs(expected + gap, expected, variance, n_units, n_fitted)
    phases.inputs.problems.warn(
        NonRandomSubsetWarning,
        bad,
        f"The validation subset was not drawn with {selection.label}{{groups}}: rows with high and low chances are far "
        "from validated in proportion to them, which can bias the estimate. Check the column, and that the chosen rows "
        "were all validated. If the subset was drawn in cells, give within=.",
    )
