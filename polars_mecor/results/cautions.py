"""Warnings about a solution. Each kind is given once, and names the groups that it concerns."""

from collections.abc import Callable, Collection, Iterator

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.errors import (
    FailedFitWarning,
    FewClustersWarning,
    FragileEstimateWarning,
    MecorWarning,
    SuspectDataWarning,
    WeakCalibrationWarning,
    listed,
)
from polars_mecor.results import assumptions
from polars_mecor.results.tables import Tables

WEAK_F = 10
FEW_CLUSTERS = 20
MATERIAL_BIAS = 0.1
"""As a share of the estimate."""
MOST_NAMED = 10


def cautions(tables: Tables, verbs: Callable[[], Collection[str]]) -> Iterator[MecorWarning]:
    """`verbs` gives those that could fit the same model."""
    solution = tables.solution
    fitted = ~solution.failed.all(axis=0)

    def among(bad: Array) -> tuple[int, str] | None:
        """The first fitted group concerned, and words that name them all."""
        groups = np.flatnonzero(bad & fitted).tolist()
        names = _some([_name(tables, None, group) for group in groups[:MOST_NAMED]], len(groups))
        return (groups[0], f" for {names}" if tables.naming.groups is not None else "") if groups else None

    def own(values: Array, group: int) -> float:
        return values[group % len(values)]

    yield from _failures(tables)
    if hit := among(np.asarray(solution.absorbed.any(axis=-1))):
        yield FailedFitWarning(
            f"The strata absorb {_terms(tables, solution.absorbed[fitted])}{hit[1]}: a term that is constant within "
            "strata has no coefficient, and the result is null there. The other terms stand."
        )
    infinite = solution.unbounded & ~solution.absorbed
    if hit := among(np.asarray(infinite.any(axis=-1))):
        yield FailedFitWarning(
            f"Separation{hit[1]}: some rows, such as those of a rare level, have no events or only events, so "
            f"{_terms(tables, infinite[fitted])} can't be estimated, and the result is null there. The other "
            "terms stand: those rows say nothing about them. Merge the level with another or, if it is the reference "
            "level, choose another reference."
        )
    yield from _poor_extrapolation(tables)
    for each in solution.diagnoses:
        if hit := among(each.f_statistic < WEAK_F):
            yield WeakCalibrationWarning(
                f"The calibration of {each.label!r} is weak{hit[1]}: F = {own(each.f_statistic, hit[0]):.1f}, below "
                f"{WEAK_F}. The correction divides by an uncertain slope, so a symmetric interval can mislead. Report "
                "the Fieller interval (inference='fieller', for the standard method in a linear model) or the "
                "bootstrap, or measure more rows."
            )
    for bad, category, words in assumptions.contradicted(tables, verbs):
        if hit := among(bad):
            yield category(words(*hit))
    if solution.clusters is not None and (hit := among(solution.clusters.min(axis=0) < FEW_CLUSTERS)):
        total, fewest = solution.clusters[0, hit[0]], solution.clusters[:, hit[0]].min()
        held = "" if fewest == total else f" that hold a validation subset or a trial arm, of {total}"
        yield FewClustersWarning(
            f"There are only {fewest} clusters{held}{hit[1]}. With fewer than {FEW_CLUSTERS}, standard errors are "
            "imprecise and bootstrap intervals too narrow. Prefer inference='sandwich', which allows for their "
            "number."
        )
    if hit := among(solution.rests_on_one_cluster):
        yield FewClustersWarning(
            f"The model can't be fitted without one of the clusters{hit[1]}, as happens when a level of a predictor "
            "lies in a single cluster. The standard errors of such levels' terms, and of the intercept, are far too "
            "small: don't report them, or merge the levels. Other terms' standard errors still hold."
        )
    if solution.boundary is not None and (hit := among(solution.boundary)):
        yield FragileEstimateWarning(
            f"The between-person variance of {solution.model.studies[0].name!r}, given the outcome and the other "
            f"terms, is estimated at zero{hit[1]}. The estimate is on the boundary, so neither it nor its interval is "
            "reliable. Check that the replicates measure the same thing, or collect more."
        )
    for bad, message, category in solution.notes:
        if hit := among(bad):
            yield category(message.replace("{groups}", hit[1]))
    for factor, present in zip(solution.model.layouts[0].factors, solution.levels, strict=True):
        references = present.argmax(axis=1)
        usual = references[fitted].min(initial=len(factor.levels))
        if hit := among(references != usual):
            yield SuspectDataWarning(
                f"{factor.name!r} is never {factor.levels[usual]!r}{hit[1]}, so there its terms are against the first "
                "level present, and don't compare with those of other groups. Put a level that every group has "
                "first, with pl.Enum."
            )


def _name(tables: Tables, scenario: int | None, group: int) -> str:
    groups, grid = tables.naming.groups, tables.naming.grid
    keys = {} if groups is None else groups.row(group, named=True)
    keys |= {} if grid is None or scenario is None else grid.row(scenario, named=True)
    return ", ".join(
        f"{name}={value!r}" if isinstance(value, str) else f"{name}={value}" for name, value in keys.items()
    )


def _terms(tables: Tables, marked: Array) -> str:
    """Those that are marked anywhere along the leading axes."""
    return listed(np.compress(marked.reshape(-1, marked.shape[-1]).sum(axis=0)[tables.shown], tables.names()).tolist())


def _some(names: list[str], total: int) -> str:
    return "; ".join(names) + (f"; and {total - len(names):,} more" if total > len(names) else "")


def _poor_extrapolation(tables: Tables) -> Iterator[MecorWarning]:
    """For one covariate the rational curve is exact or nearly so, which shows the bias that a polynomial leaves."""
    solution = tables.solution
    if solution.curve is None or len(solution.model.studies) > 1:
        return
    extrapolant, found = solution.curve.extrapolant, next(iter(solution.coefficients.values()))
    value, error = found.value[..., extrapolant.term], found.std_error[..., extrapolant.term]
    with np.errstate(all="ignore"):
        rational = np.broadcast_to(solution.curve.rational_estimate(), value.shape)
    poor = np.argwhere(~solution.failed & (abs(rational - value) > np.maximum(error, MATERIAL_BIAS * abs(value))))
    if len(poor):
        names, first = _some([_name(tables, *each) for each in poor[:MOST_NAMED].tolist()], len(poor)), tuple(poor[0])
        yield FragileEstimateWarning(
            f"The {extrapolant.kind} extrapolant leaves much of the bias in {solution.model.studies[0].name!r}"
            f"{names and ' for ' + names}: its coefficient is {value[first]:.4g}, with a standard error of "
            f"{error[first]:.2g}, and the rational curve gives {rational[first]:.4g}. The interval doesn't allow for "
            "that. Use extrapolant='rational', or regcal."
        )


def _failures(tables: Tables) -> Iterator[MecorWarning]:
    solution = tables.solution
    if solution.failed.any():
        by_reason: dict[str, list[str]] = {}
        for (scenario, group), reason in solution.reasons.items():
            by_reason.setdefault(reason, []).append(_name(tables, scenario, group))
        lines = [
            f"{_some(names[:MOST_NAMED], len(names))}: {reason}"
            for reason, names in list(by_reason.items())[:MOST_NAMED]
        ]
        more = ["The result's null rows show the others."] * (len(by_reason) > MOST_NAMED)
        yield FailedFitWarning(
            "\n".join(
                [
                    f"{solution.failed.sum():,} of {solution.failed.size:,} fits failed, and their rows are null.",
                    *lines,
                    *more,
                ]
            )
        )
    drawn = solution.coefficients.get("bootstrap")
    if drawn is not None and drawn.draws is not None:
        lost = np.isnan(drawn.draws[~solution.failed]).any(axis=-1)
        if (endless := np.isinf(drawn.draws[~solution.failed])).any():
            yield FailedFitWarning(
                f"In {endless.any(axis=-1).sum():,} of {lost.size:,} bootstrap draws a rare level has no events or "
                f"only events, so {_terms(tables, endless)} is infinite. The interval allows for that, and may be "
                "unbounded; the standard error leaves those draws out, and is too small. Other terms use every draw."
            )
        cause = f" In one of the resamples: {drawn.failure}" if drawn.failure else ""
        if (empty := (~lost).sum(axis=-1) < 2).any():
            where = f" for {empty.sum():,} of {empty.size:,} fits" if empty.size > 1 else ""
            yield FailedFitWarning(
                f"{lost.sum():,} of {lost.size:,} bootstrap draws failed, which leaves no interval{where}. A resample "
                "holds only about 63% of the rows or clusters, so the likely cause is rare levels of a predictor, or a "
                "validation subset that is small for the number of terms. Merge rare levels, use fewer terms, or use "
                f"inference='sandwich'.{cause}"
            )
        elif lost.any():
            yield FailedFitWarning(
                f"{lost.sum():,} of {lost.size:,} bootstrap draws failed, as happens when a resample lacks a rare "
                "level or makes the error model impossible. The intervals use the other draws, and may be too "
                f"narrow. Compare inference='sandwich'.{cause}"
            )
