"""Report the fits of the outcome that found no maximum, or that have infinite coefficients."""

import numpy as np

from polars_mecor.errors import FailedFitWarning, listed
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.newton import MOST_STEPS, NO_MAXIMUM, PARTLY_INFINITE, SINGULAR, UNFINISHED
from polars_mecor.rows.model import Model


def flag_failures(inputs: Inputs, status: Array, runaway: Array) -> None:
    """Flag each fit that failed, given how its search ended and which of its coefficients tend to infinity.

    A fit survives an infinite coefficient if that belongs to an error-free level. Only such terms are then marked.
    """
    problems, outcome = inputs.problems, inputs.model.outcome_name
    partly_infinite, fatal = status == PARTLY_INFINITE, _spoils_the_fit(inputs, runaway)
    survives = np.asarray(np.atleast_2d(partly_infinite & ~fatal).any(axis=0))
    problems.unbounded = problems.unbounded | (runaway & survives[:, None])

    def separated(_: int, member: int) -> str:
        if reference := separated_reference(inputs.model, runaway[member], _unfitted(inputs, member)):
            return f"Separation: {reference}"
        which = listed(np.compress(runaway[member, 1:], inputs.model.terms[1:]).tolist())
        return (
            f"Separation: {which} predicts {outcome!r} perfectly in some rows, so a coefficient is infinite. "
            "Check that the outcome is not derived from it. Remove the term or, if it is a rare level, merge it."
        )

    problems.flag((status == NO_MAXIMUM) | (partly_infinite & fatal), separated)
    problems.flag(
        status == SINGULAR,
        f"The terms are constant or collinear among the rows at risk of {outcome!r}. Remove any term that is constant "
        "within strata, and check that there are more events than terms.",
    )
    problems.flag(
        status == UNFINISHED,
        f"The fit of {outcome!r} did not converge in {MOST_STEPS} steps. Look for extreme values and for near "
        "separation.",
    )


def _unfitted(inputs: Inputs, member: int) -> Array:
    """Mark the terms that one fit lacks. All the resamples of a lone fit lack the same."""
    return np.asarray(inputs.unfitted[member % len(inputs.unfitted)])


def separated_reference(model: Model, runaway: Array, absent: Array) -> str | None:
    """Blame a factor's reference level, if all the other levels are infinitely far from it, and nothing else is.

    `runaway` marks the infinite terms, and `absent` those that the fit lacks, as a Cox model does the intercept. If an
    intercept is finite, the cause lies in the other levels.
    """
    layout = model.layouts[0]
    for number, factor in enumerate(layout.factors):
        of_factor = np.array([any(each.factor == number for each in term) for term in layout.term_levels])
        levels = [j for j in factor.indicators if j < len(runaway) and not absent[j]]
        from_it = len(levels) > 1 if absent[0] else runaway[0]
        if levels and from_it and runaway[levels].all() and not (runaway & ~of_factor)[1:].any():
            which = f", {factor.levels[0]!r}," if len(levels) == len(factor.indicators) else ""
            cause = "has no events, or has them all" if absent[0] else "has no events or only events"
            return (
                f"the reference level of {factor.name!r}{which} {cause}, so every term against it is infinite. Merge "
                "it with another level, or choose another reference, with pl.Enum or with relevel in a formula."
            )
    return None


def _spoils_the_fit(inputs: Inputs, runaway: Array) -> Array:
    """Mark the batch members in which the infinite coefficients leave nothing that can be corrected."""
    # Every other term is corrected by way of an error-prone slope, unless an interaction makes that one level's only.
    needed = [study.entry for study in inputs.model.studies if not study.interactions]
    error_prone = (runaway & np.isin(np.arange(inputs.model.n_terms), needed)).any(axis=-1)
    # Without a level to explain it, the cause is probably one extreme value.
    no_level = ~(runaway & inputs.indicators).any(axis=-1)
    every_slope = (runaway | inputs.absent[0])[:, 1:].all(axis=-1)
    return np.asarray(error_prone | no_level | every_slope)


def warn_of_null_terms(inputs: Inputs) -> None:
    """Warn of the terms that have no estimate in fits whose other terms stand."""
    problems = inputs.problems
    if not problems.unbounded.any():
        return
    absorbed = problems.absorbed & ~inputs.unfitted
    infinite = problems.unbounded & ~problems.absorbed & ~inputs.unfitted

    def about_strata(_: int, group: int) -> str:
        return (
            f"The strata absorb {inputs.model.listed(absorbed[group])}{{groups}}: a term that is constant within "
            "strata has no coefficient, and the result is null there. The other terms stand."
        )

    def about_separation(_: int, group: int) -> str:
        if reference := separated_reference(inputs.model, infinite[group], _unfitted(inputs, group)):
            null = inputs.model.listed(infinite[group])
            return f"Separation{{groups}}: {reference} The result is null for {null}, and the other terms stand."
        return (
            "Separation{groups}: some rows, such as those of a rare level, have no events or only events, so "
            f"{inputs.model.listed(infinite[group])} can't be estimated, and the result is null there. The other "
            "terms stand: those rows say nothing about them. Merge the level with another or, if it is the reference "
            "level, choose another reference."
        )

    problems.warn(FailedFitWarning, absorbed.any(axis=-1), about_strata, topic="absorbed terms")
    problems.warn(FailedFitWarning, infinite.any(axis=-1), about_separation, topic="infinite terms")
