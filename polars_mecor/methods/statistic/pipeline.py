"""One call of `statistic`: estimate each group, and say what is doubtful."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_mecor.cautions import GROUPS, Caution
from polars_mecor.checks.chances import beyond_chance
from polars_mecor.checks.subsets import MATERIAL_WEIGHTED_MEAN
from polars_mecor.errors import (
    FailedFitWarning,
    FewClustersWarning,
    FragileEstimateWarning,
    MecorError,
    MecorWarning,
    NonRandomSubsetWarning,
    listed,
)
from polars_mecor.inference.clusters.covariance import FEWEST_CLUSTERS, TRUSTED_CLUSTERS
from polars_mecor.methods.statistic.columns import StatisticRows
from polars_mecor.methods.statistic.estimate import ROUNDING, concentration, debiased, unmoved, unseen_variance
from polars_mecor.methods.statistic.function import Redrawn, StatisticFunction, evaluated
from polars_mecor.methods.statistic.resamples import Resampler
from polars_mecor.numerics.arrays import Array
from polars_mecor.options import Options
from polars_mecor.progress import bar

ROWS_TRUSTED = 50
"""Fewer validated rows than this give rough intervals, and a warning."""
ROUGH = f"are validated{GROUPS}, so intervals may be too narrow. Validate more of them."


class StatisticSolution(NamedTuple):
    """All that a call found."""

    terms: list[str]
    figures: Array
    """Those of `debiased` and then the naive estimate, with shape (7, group, term)."""
    n_obs: Array
    cautions: list[Caution]


def run(function: StatisticFunction, rows: StatisticRows, options: Options) -> StatisticSolution:
    """Estimate every group. One that fails is null, unless they all do."""
    group, n_groups = rows.design["group"].to_numpy(), rows.groups.codes.height if rows.groups else 1
    n_obs, errors = np.bincount(group, minlength=n_groups), []
    found: list[dict[str, Array]] = [{} for _ in range(n_groups)]
    said: dict[tuple[type[MecorWarning], str], Array] = defaultdict(lambda: np.full((1, n_groups), None, object))
    with bar(options.progress, "Bootstrap", "draws", options.n_boot * n_groups) as advance:
        for number, places in enumerate(np.split(np.argsort(group, kind="stable"), np.cumsum(n_obs)[:-1])):
            try:
                own = _Group(rows, places, seed=options.entropy + number)
                found[number], notes = own.estimate(function, options, n_groups, advance)
            except MecorError as error:
                errors.append(error)
                cause = re.sub(r"\d", "", str(error))  # Failures that differ only in a count share a warning.
                notes = [(FailedFitWarning, cause, f"There is no estimate{GROUPS}. {error}")]
            for category, topic, words in notes:
                said[category, topic][0, number] = words
    if len(errors) == n_groups:
        raise errors[0]
    terms = list(dict.fromkeys(name for each in found for name in each))
    figures = np.array([[each.get(name, np.full(7, np.nan)) for name in terms] for each in found])
    cautions = [Caution(category, messages, topic) for (category, topic), messages in said.items()]
    return StatisticSolution(terms, figures.transpose(2, 0, 1), n_obs, cautions)


_Note = tuple[type[MecorWarning], str, str]
"""A warning's class, topic and words."""


class _Group:
    """One group's rows. `true` and `measured` are those of its subset, and `subset` has their places in `everyone`."""

    def __init__(self, rows: StatisticRows, places: Array, seed: int) -> None:
        everyone, true, design = rows.measured[places], rows.true[places], rows.design[places]
        subset = np.flatnonzero(design["validated"].to_numpy())
        kind, n = ("clusters", design["cluster"][subset].n_unique()) if "cluster" in design else ("rows", len(subset))
        if n < FEWEST_CLUSTERS:
            raise MecorError(f"Only {n} {kind} have a value of {listed(rows.prone)}. Validate more of them.")
        # Sorting makes the resamples the same in whatever order the rows come.
        keys = pl.DataFrame({str(j): each for j, each in enumerate([*true, *everyone, *design])})[subset]
        self.subset = subset[keys.select(pl.arg_sort_by(keys.columns)).to_series().to_numpy()]
        self.everyone, self.design, self.prone = everyone, design, rows.prone
        self.true, self.measured = true[self.subset], everyone[self.subset]
        self.resampler = Resampler(design, self.subset, seed)

    def estimate(
        self, function: StatisticFunction, options: Options, n_groups: int, advance: Callable[[int], object]
    ) -> tuple[dict[str, Array], list[_Note]]:
        """Give each statistic's figures by its name, and what to warn of."""
        true, measured, resampler, n_boot = self.true, self.measured, self.resampler, options.n_boot
        points = [
            evaluated(function, true, resampler.weight, "the validated rows"),
            evaluated(function, measured, resampler.weight, "the validated rows' substitutes"),
            evaluated(function, self.everyone, self.design["weight"].to_numpy(), "all rows' substitutes"),
        ]
        names = list(points[0] | points[1] | points[2])
        point = np.array([[each.get(name, np.nan) for name in names] for each in points])
        call = Redrawn(function, names)
        if np.isnan(point[0]).all():
            raise MecorError("The function gave no finite number on the validated rows. It must return one or more.")

        scores = _rank_scores(self.everyone, self.design["weight"].to_numpy())[:, self.subset]
        draws: Array = np.empty((3, n_boot, len(names)))
        means = np.empty((n_boot, len(scores)))
        for j, second, first in zip(range(n_boot), resampler.phase_two(), resampler.phase_one(), strict=False):
            draws[:, j] = call(true, second), call(measured, second), call(true, first)
            means[j] = np.einsum("kn,n", scores, second) / second.sum()
            advance(1)
        usable = np.asarray(np.isfinite(point).all(axis=0))
        draws[1][:, ~usable] = 0  # With no value from the substitutes, the subset stands alone.
        succeeded, cause = np.asarray(np.isfinite(draws).all(axis=0)), call.first_failure
        still = unmoved(call, point[0], np.vstack([draws[0], draws[2]]), true, resampler)
        unseen = unseen_variance(call, point[0], true, measured.select(self.prone), self.everyone, resampler)
        kappa = concentration(draws[0] - point[0], resampler)

        figures = np.full((len(names), 7), np.nan)
        figures[:, 0], figures[:, 6] = point[0], point[2]
        for k in np.flatnonzero(~still & np.isfinite(point[0]) & (succeeded.sum(axis=0) >= max(n_boot / 2, 3))):
            own = draws[:, succeeded[:, k], k]
            figures[k, :6] = debiased(point[:, k], own, unseen[k], kappa[k], resampler, options.alpha)
        failed = ~succeeded & np.isfinite(point[0])
        notes = [*_about_function(names, usable, still, failed, cause), *self._about_subset(scores, means, n_groups)]
        return dict(zip(names, figures, strict=True)), notes

    def _about_subset(self, scores: Array, means: Array, n_groups: int) -> Iterator[_Note]:
        """Warn of a small subset, and of one whose weighted mean of some score is not the 0 of all rows.

        That mean's variance is the larger of its resamples' (`means`), and what the weights imply.
        """
        resampler, share = self.resampler, self.resampler.weight / self.resampler.weight.sum()
        if "cluster" in self.design and resampler.n_units < TRUSTED_CLUSTERS:
            yield FewClustersWarning, "", f"Under {TRUSTED_CLUSTERS} clusters {ROUGH}"
        elif len(share) < ROWS_TRUSTED:
            yield FragileEstimateWarning, "", f"Under {ROWS_TRUSTED} rows {ROUGH}"
        gap = abs((scores * share).sum(axis=1))
        variance = np.maximum(means.var(axis=0), (share**2).sum() * (1 - resampler.chance.min())) + ROUNDING
        significant = beyond_chance(gap, variance, min(resampler.df, len(means)), len(gap) * n_groups)
        if (unlike := significant & (gap > MATERIAL_WEIGHTED_MEAN)).any():
            columns = np.compress(unlike.reshape(2, -1).any(axis=0), self.everyone.columns).tolist()
            yield (
                NonRandomSubsetWarning,
                "",
                f"The validation subset, weighted by any chances, is unlike all the rows{GROUPS} in {listed(columns)} "
                "as measured, which can bias the estimate. Say all that decided which rows were validated, with "
                "probability= or within= on the study. If whole clusters were drawn, give cluster=.",
            )


def _rank_scores(rows: pl.DataFrame, weight: Array) -> Array:
    """Give each column's ranks, and their squares about the mean, standardised. The shape is (2 × columns, rows)."""

    def standardised(scores: Array) -> Array:
        centred = scores - np.average(scores, 1, weight)[:, None]
        sd = np.sqrt(np.average(centred**2, 1, weight))[:, None]
        return centred / np.where(sd > 1e-6, sd, np.inf)

    ranks = standardised(np.array([column.rank().to_numpy() for column in rows]) / rows.height)
    return np.vstack([ranks, standardised(ranks**2)])


def _about_function(names: list[str], usable: Array, still: Array, failed: Array, cause: str) -> Iterator[_Note]:
    """Warn of what the function didn't give. `failed` has shape (draws, names), and the rest (names,)."""

    def named(marked: Array | np.bool_) -> str:
        return listed(np.array(names)[marked].tolist())

    if not usable.all():
        yield (
            FailedFitWarning,
            "no value",
            f"The function gave no finite {named(~usable)}{GROUPS} on the true values or on the substitutes. Without "
            "the first the estimate is null, and without the second it is that of the subset alone.",
        )
    if n_failed := failed.any(axis=1).sum():
        yield (
            FailedFitWarning,
            "draws",
            f"The function gave no finite {named(failed.any(axis=0))} in {n_failed:,} of {len(failed):,} resamples "
            f"({100 * n_failed / len(failed):.3g}%){GROUPS}. The intervals use the others, and may be too narrow. If "
            f"over half failed they are null, and the estimate is that of the subset alone. {cause}".strip(),
        )
    if (still := still & ~failed.all(axis=0)).any():
        yield (
            FragileEstimateWarning,
            "unmoved",
            f"No weights change {named(still)}{GROUPS}, so there is no interval. Either the function ignores its "
            "weights, and the estimate may be wrong too, or the validated rows are all alike, and more are needed.",
        )
