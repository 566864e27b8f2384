"""Lay a solution's arrays out as frames, led by the keys of groups and scenarios."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.estimators.method import Method
from polars_mecor.core.families.family import Family
from polars_mecor.core.inference.intervals import Estimate
from polars_mecor.core.solution import Solution
from polars_mecor.errors import MecorError, listed
from polars_mecor.frames.naming import Naming
from polars_mecor.options import Options

FIGURES = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")
COLUMNS = ("term", *FIGURES, "naive_estimate", "naive_std_error", "n_obs")


def check_keys(keys: Sequence[str], others: Sequence[str]) -> None:
    if clash := [name for j, name in enumerate(keys) if name in others or name in keys[:j]]:
        raise MecorError(
            f"{listed(clash)} would name two columns of the result. Rename it, as in "
            f"pl.col({clash[0]!r}).alias('other')."
        )


def _counts(name: str, values: Array) -> pl.Series:
    if np.isnan(values).any():
        return pl.Series(name, np.rint(values), nan_to_null=True).cast(pl.Int64)
    return pl.Series(name, np.rint(values).astype(np.int64))  # Polars' cast would run a query.


class Tables:
    def __init__(self, solution: Solution, naming: Naming, options: Options, method: Method, family: Family) -> None:
        self.solution, self.naming, self.options = solution, naming, options
        self.method, self.family = method, family
        self.model = solution.model

    @property
    def keys(self) -> list[str]:
        groups, grid = self.naming.groups, self.naming.grid
        return ([] if groups is None else groups.columns) + ([] if grid is None else grid.columns)

    @cached_property
    def present(self) -> Array:
        """The terms that some fitted group has."""
        fitted = ~self.solution.failed.all(axis=0)
        return np.flatnonzero(~(self.solution.absent[fitted] if fitted.any() else self.solution.absent).all(axis=0))

    @property
    def shown(self) -> Array:
        """Those with a coefficient: a Cox model has no intercept."""
        return self.present if self.family.intercept else self.present[self.present > 0]

    def names(self, *, corrected: bool = True) -> list[str]:
        names = self.model.corrected_terms if corrected else self.model.terms
        return [names[j] for j in self.shown]

    def frame(
        self, labels: Mapping[str, Sequence[object] | Array], figures: Mapping[str, Array], *, scenarios: bool = True
    ) -> pl.DataFrame:
        """One row for each group, scenario and label. Figures broadcast to (scenario, group, label). NaN is null."""
        failed: Any = self.solution.failed if scenarios else self.solution.failed.all(axis=0, keepdims=True)
        n_scenarios, n_groups = failed.shape
        size = len(next(iter(labels.values()))) if labels else 1
        group, scenario, label = np.indices((n_groups, n_scenarios, size)).reshape(3, -1)
        groups, grid = self.naming.groups, self.naming.grid if scenarios else None
        columns = ([] if groups is None else groups[group].get_columns()) + (
            [] if grid is None else grid[scenario].get_columns()
        )
        # An assumed reliability or accuracy stands in for the figure of that name, which it leaves null.
        figures = {name: values for name, values in figures.items() if grid is None or name not in grid.columns}
        check_keys([column.name for column in columns], [*labels, *figures])
        named = [pl.Series(name, values) for name, values in labels.items()]
        columns += named if failed.size == 1 else [each.gather(label) for each in named]
        for name, values in figures.items():
            whole = np.empty((n_groups, n_scenarios, size))
            whole.transpose(1, 0, 2)[:] = values
            if name.startswith("n_"):
                columns.append(_counts(name, whole.ravel()))
            else:
                whole[failed.T] = np.nan
                columns.append(pl.Series(name, whole.ravel(), nan_to_null=True))
        return pl.DataFrame(columns)

    @cached_property
    def naive_blank(self) -> Array:
        """Shape (group, terms): those that a group lacks, or whose coefficients are infinite."""
        return np.asarray(self.solution.absent | self.solution.unbounded)

    @cached_property
    def blank(self) -> Array:
        """Those, and the ones that only the correction can't give."""
        return np.asarray(self.naive_blank | self.solution.withheld)

    def by_term(self, values: Array, *, corrected: bool = True) -> Array:
        """Keep the terms that are shown, blank where a group has no estimate."""
        return np.where(self.blank if corrected else self.naive_blank, np.nan, values)[..., self.shown]

    def scaled(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(values) if self.options.exponentiate else values

    def figures(self, estimate: Estimate) -> dict[str, Array]:
        return dict(
            zip(
                FIGURES,
                (estimate.value, estimate.std_error, estimate.statistic, estimate.p_value, estimate.low, estimate.high),
                strict=True,
            )
        )

    def _coefficients(self, estimate: Estimate, *, corrected: bool = True) -> dict[str, Array]:
        ratios = ("estimate", "conf_low", "conf_high")
        return {
            name: self.by_term(self.scaled(each) if name in ratios else each, corrected=corrected)
            for name, each in self.figures(estimate).items()
        }

    def tidy(self, inference: str) -> pl.DataFrame:
        solution, figures = self.solution, self._coefficients(self.solution.coefficients[inference])
        figures["naive_estimate"] = self.by_term(self.scaled(solution.naive.value), corrected=False)
        figures["naive_std_error"] = self.by_term(solution.naive.std_error, corrected=False)
        return self.frame({"term": self.names()}, figures | {"n_obs": solution.rows[:, None]})

    def naive(self) -> pl.DataFrame:
        figures = self._coefficients(self.solution.naive, corrected=False)
        # The naive fit is the same in every scenario, so take it from any that could be fitted.
        first = self.solution.failed.argmin(axis=0)[None, :, None]
        figures = {name: np.take_along_axis(values, first, axis=0) for name, values in figures.items()}
        return self.frame(
            {"term": self.names(corrected=False)}, figures | {"n_obs": self.solution.rows[:, None]}, scenarios=False
        )

    def wide(self, label: str, labels: Sequence[object] | Array, names: Sequence[str], values: Array) -> pl.DataFrame:
        """A column for each name, from values with trailing axes (labels, names)."""
        check_keys(names, [label, *self.keys])
        frame = self.frame({label: labels}, {f"__column_{j}": values[..., j] for j in range(len(names))})
        return frame.rename({f"__column_{j}": name for j, name in enumerate(names)})

    def vcov(self, inference: str) -> pl.DataFrame:
        covariance = self.solution.coefficients[inference].covariance
        if covariance is None:
            raise MecorError(
                "Fieller's method gives an interval and no covariance. Fit with inference=['fieller', 'delta'], and "
                "ask for 'delta'."
            )
        covariance = np.where(self.blank[:, :, None] | self.blank[:, None], np.nan, covariance)
        return self.wide("term", self.names(), self.names(), covariance[..., self.shown[:, None], self.shown])

    def draws(self) -> pl.DataFrame:
        estimate = self.solution.coefficients.get("bootstrap")
        if estimate is None or estimate.draws is None:
            raise MecorError("This fit has no bootstrap draws. Fit it with 'bootstrap' in inference=.")
        draws = np.where(self.blank[:, None], np.nan, self.scaled(estimate.draws))[..., self.shown]
        return self.wide("draw", np.arange(draws.shape[2]), self.names(), draws)
