"""Lay estimates out as frames, led by the keys of `by=` and the assumed values of any sensitivity grid."""

from collections.abc import Container, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from math import prod
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from polars_mecor.analysis.solution import Details, Solution
from polars_mecor.contract import Method
from polars_mecor.errors import MecorError, listed
from polars_mecor.families.family import Family
from polars_mecor.frames.naming import Naming, TrueTerms
from polars_mecor.frames.source.values import as_python
from polars_mecor.inference.intervals import Estimate
from polars_mecor.methods.debias.calibration import SubsetCalibration
from polars_mecor.methods.debias.report import Report
from polars_mecor.numerics.arrays import Array
from polars_mecor.options import Options
from polars_mecor.rows.model import Pattern

FIGURES = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")
COLUMNS = ("term", *FIGURES, "naive_estimate", "naive_std_error", "n_obs")
EXPONENTIATED = ("estimate", "conf_low", "conf_high")
"""The figures that `exponentiate=True` turns into ratios."""
GLANCE: dict[str, type[pl.DataType]] = {
    **dict.fromkeys(["method", "family", "inference"], pl.String),
    **dict.fromkeys(["n_obs", "n_dropped", "n_clusters"], pl.Int64),
    "substitute": pl.String,
    "n_validated": pl.Int64,
    **dict.fromkeys(["attenuation", "attenuation_conf_low", "attenuation_conf_high", "partial_r2"], pl.Float64),
    **dict.fromkeys(["f_statistic", "reliability", "variance_between", "variance_within"], pl.Float64),
    "residual_std_error": pl.Float64,
    **dict.fromkeys(["df_residual", "n_boot_failed"], pl.Int64),
    **dict.fromkeys(["share_unseen", "sensitivity", "specificity"], pl.Float64),
    "estimator": pl.String,
    "n_events": pl.Int64,
}
"""The columns of `glance` after any keys, for every method."""
PLAIN_LINES = str.maketrans("─═│┆┌┐└┘┬┴╞╡╪├┤┼╌", "-=||" + "+" * 12 + "-")
"""Replaces the lines that Polars draws around a frame."""


def as_glance(frame: pl.DataFrame, keys: Sequence[str]) -> pl.DataFrame:
    """Give a frame all the columns of `glance` in their order, with nulls in any that its method lacks."""
    columns = [
        frame[name].cast(dtype) if name in frame.columns else pl.Series(name, dtype=dtype).clear(frame.height)
        for name, dtype in {f"{name}_" if name in keys else name: dtype for name, dtype in GLANCE.items()}.items()
        if name in GLANCE or name in frame.columns
    ]
    return pl.DataFrame([*(frame[key] for key in keys), *columns])


def plain(frame: pl.DataFrame) -> str:
    """Print a frame with no line or unit that a Windows console lacks."""
    return str(frame).translate(PLAIN_LINES).replace("[μs", "[us")


def check_keys(keys: Sequence[str], others: Sequence[str]) -> None:
    """Refuse keys that repeat each other, or that have the name of one of the result's other columns."""
    if clash := [name for j, name in enumerate(keys) if name in others or name in keys[:j]]:
        raise MecorError(
            f"{listed(clash)} would name two columns of the result. Rename it, as in "
            f"pl.col({clash[0]!r}).alias('other')."
        )


def check_free(names: Sequence[str], columns: Container[str]) -> None:
    """Refuse to add columns to a frame that has their names already."""
    if taken := [name for name in names if name in columns]:
        raise MecorError(f"The frame already has a column {listed(taken)}. Drop or rename it first.")


def key_texts(frame: pl.DataFrame, keys: Sequence[str]) -> list[dict[str, str]]:
    """Write each row's keys as text."""
    columns = {key: as_python(frame[key], key) if frame[key].dtype.is_float() else list(frame[key]) for key in keys}
    return [{key: str(values[j]) for key, values in columns.items()} for j in range(frame.height)]


def checked_amounts(per: Any, fits: Sequence["Tables"]) -> dict[str, float]:
    """Check the amounts of `per=`, each of whose variables must be in one of some fits."""
    per = {} if per is None else per
    amounts = per.values() if isinstance(per, Mapping) else [None]
    if not all(isinstance(x, Real) and 0 < abs(float(x)) < np.inf for x in amounts):
        raise MecorError(
            f"per= needs a finite amount other than 0 for each variable, as in {{'sbp': 10}}, not {per!r}."
        )
    parts = dict.fromkeys(part for fit in fits for term in fit.shown for part in fit.parts(term))
    if unknown := [name for name in per if name not in parts]:
        raise MecorError(
            f"per= names {listed(unknown)}, which has no one slope here. Choose from {listed(parts, 30) or 'none'}."
        )
    return {name: float(amount) for name, amount in per.items()}


def _counts(name: str, values: Array) -> pl.Series:
    """Make a column of whole numbers, with null for NaN."""
    if np.isnan(values).any():
        return pl.Series(name, np.rint(values), nan_to_null=True).cast(pl.Int64)
    return pl.Series(name, np.rint(values).astype(np.int64))  # Polars' cast would run a query.


class KeyedTables:
    """Makes the frames of any method. A call has one fit for each group of `by=` and each scenario of a grid.

    Attributes:
        groups: The keys of `by=`, with a row for each group.
        grid: The assumed values of a sensitivity analysis, with a row for each scenario.
        nulled: Marks the fits whose figures are all null. Shape (scenario, group).
    """

    def __init__(self, groups: pl.DataFrame | None, grid: pl.DataFrame | None, nulled: Array, options: Options) -> None:
        self.groups, self.grid, self.nulled, self.options = groups, grid, nulled, options

    @property
    def keys(self) -> list[str]:
        """The names of the columns that lead every frame: those of `by=`, then those of a sensitivity grid."""
        return [name for keys in (self.groups, self.grid) if keys is not None for name in keys.columns]

    def free(self, name: str) -> str:
        """Name a column of `glance` or `warnings`, with an underscore at its end if a key has that name."""
        return self.free(f"{name}_") if name in self.keys else name

    def frame(
        self, labels: Mapping[str, Sequence[object] | Array], figures: Mapping[str, Array], *, scenarios: bool = True
    ) -> pl.DataFrame:
        """Make a frame with a row for each group, scenario and label, or without `scenarios` for each group and label.

        Figures broadcast to (scenario, group, label), and NaN becomes null. A figure whose name starts with `n_` is a
        count. The others are null in the fits that `nulled` marks.
        """
        nulled: Any = self.nulled if scenarios else self.nulled.all(axis=0, keepdims=True)
        n_scenarios, n_groups = nulled.shape
        size = len(next(iter(labels.values()))) if labels else 1
        group, scenario, label = np.indices((n_groups, n_scenarios, size)).reshape(3, -1)
        grid = self.grid if scenarios else None
        columns: list[pl.Series] = []
        if self.groups is not None:
            columns += self.groups[group].get_columns()
        if grid is not None:
            columns += grid[scenario].get_columns()
        # An assumed reliability or accuracy stands in for the figure of that name, which it leaves null.
        figures = {name: values for name, values in figures.items() if grid is None or name not in grid.columns}
        check_keys([column.name for column in columns], [*labels, *figures])
        named = [pl.Series(name, values) for name, values in labels.items()]
        columns += named if nulled.size == 1 else [each.gather(label) for each in named]
        whole = np.empty((len(figures), n_groups, n_scenarios, size))
        for (name, values), column in zip(figures.items(), whole, strict=True):
            column.swapaxes(0, 1)[:] = values
            if not name.startswith("n_"):
                column[nulled.T] = np.nan
        numbers = pl.Series(whole.ravel(), nan_to_null=True)  # Polars cuts one column faster than it makes several.
        for j, name in enumerate(figures):
            own = numbers.slice(j * len(label), len(label)).alias(name)
            columns.append(_counts(name, whole[j].ravel()) if name.startswith("n_") else own)
        return columns[0].to_frame().hstack(columns[1:])


class Tables(KeyedTables):
    """A fitted regression with the names of its groups, scenarios and terms, from which all its frames are made."""

    def __init__(self, solution: Solution, naming: Naming, options: Options, method: Method, family: Family) -> None:
        super().__init__(naming.groups, naming.grid, solution.failed, options)
        self.solution, self.naming, self.method, self.family = solution, naming, method, family
        self.model = solution.model
        self.why_not_debias: str | None = None
        """Why `fit`, left to choose, passed over `debias` for a call that it takes."""
        self.sums: Mapping[str, Array] = {}
        """For the outcome and a substitute, the unweighted sum and sum of squares in each group. Shape (group, 2)."""
        self.amounts: Mapping[str, float] = {}
        """The amounts of variables that the coefficients are shown for, if not 1."""

    def per(self, amounts: Mapping[str, float]) -> "Tables":
        """Give the same fit, with its coefficients shown for these amounts of their variables."""
        rescaled = copy(self)
        rescaled.amounts = amounts
        return rescaled

    def parts(self, term: int) -> list[str]:
        """Name the columns that a term is the product of."""
        return [each.name for each in self.true_terms.ingredients[term]]

    def amount(self, parts: Sequence[str]) -> float:
        """Give the amount of a product of columns for which its coefficient is shown."""
        return prod(self.amounts.get(part, 1.0) for part in parts)

    def label(self, parts: Sequence[str]) -> str:
        """Name a product of columns with any amounts, as in "sbp (per 10)" or "sbp:age (per 10 sbp)"."""
        per = [f"{self.amounts[x]:,.9g}{f' {x}' * (len(parts) > 1)}" for x in parts if x in self.amounts]
        return (":".join(parts) or "Intercept") + (f" (per {', '.join(per)})" if per else "")

    def labels(self) -> dict[str, str]:
        """Give the label of each term that is shown."""
        return {self.model.corrected_terms[term]: self.label(self.parts(term)) for term in self.shown}

    @property
    def units(self) -> Array:
        """Each term's `amount`."""
        return np.array([self.amount(self.parts(term)) for term in range(self.model.n_terms)])

    @property
    def outcome_has_error(self) -> bool:
        """Whether the outcome is a substitute."""
        return self.model.outcome in self.model.prone

    def n_events(self) -> Array:
        """Count each group's recorded events, without weights. It is NaN for a number, a probability or a rate."""
        total, squares = self.sums[self.model.outcome_name].T
        whole = total == squares if self.family.binary or self.family.survival else total == total.round()
        return np.where(whole & (not self.family.linear), total, np.nan)

    @property
    def true_terms(self) -> TrueTerms:
        """How the corrected terms are made, which only a `Fit` records."""
        assert self.naming.true_terms is not None
        return self.naming.true_terms

    @property
    def raking_report(self) -> Report | None:
        """What `debias` shows of its subset, or None if the fit has no such report."""
        return self.solution.report if isinstance(self.solution.report, Report) else None

    @property
    def subset_lines(self) -> SubsetCalibration | None:
        """The straight lines by which `debias` describes the error in its subset, or None if the fit has none."""
        lines = self.raking_report.calibration if self.raking_report else self.solution.report
        return lines if isinstance(lines, SubsetCalibration) else None

    @cached_property
    def details(self) -> Details:
        """What only a `Fit` keeps beyond its coefficients, such as the model of the error."""
        found = self.solution.details
        assert found is not None
        if lines := self.subset_lines:
            calibrated: dict[Pattern, Array] = {(): lines.calibrated}
            return replace(found, error_model=lines.coefficients, attenuation=lines.attenuation, calibrated=calibrated)
        return found

    @cached_property
    def present(self) -> Array:
        """The positions of the terms that some fitted group has or, if none was fitted, that any group has."""
        fitted = ~self.solution.failed.all(axis=0)
        absent = self.solution.absent[fitted] if fitted.any() else self.solution.absent
        return np.flatnonzero(~absent.all(axis=0))

    @cached_property
    def shown(self) -> Array:
        """The positions of the present terms that have a coefficient, which a Cox model's intercept doesn't."""
        return self.present if self.family.intercept else self.present[self.present > 0]

    def n_absorbed(self, least_rows: int = 1) -> Array:
        """Count each group's absorbed fixed effects, of the strata with at least so many rows."""
        view = self.model.layouts[0].views.get(None)
        if view is None or view.sizes is None:
            return np.zeros(len(self.solution.rows))
        return np.bincount(view.places[0], view.sizes >= least_rows, len(self.solution.rows))

    def names(self, *, corrected: bool = True) -> list[str]:
        """Name the terms that are shown, by their true values if `corrected`, and else by their substitutes."""
        names = self.model.corrected_terms if corrected else self.model.terms
        return [names[j] for j in self.shown]

    @cached_property
    def naive_blank(self) -> Array:
        """Marks, by (group, term), the naive coefficients that a group lacks, or that are infinite."""
        return np.asarray(self.solution.absent | self.solution.unbounded)

    @cached_property
    def blank(self) -> Array:
        """Marks, by (group, term), those of `naive_blank`, and those that the validated rows can't estimate."""
        return np.asarray(self.naive_blank | self.solution.withheld)

    def by_term(self, values: Array, *, corrected: bool = True) -> Array:
        """Keep the shown terms of values of shape (..., group, term), with NaN where a group has no estimate."""
        return np.where(self.blank if corrected else self.naive_blank, np.nan, values).take(self.shown, -1)

    def scaled(self, values: Array) -> Array:
        """Turn coefficients into those for any `amounts`, and into ratios if the fit was asked to exponentiate."""
        values = values * self.units if self.amounts else values
        if not self.options.exponentiate:
            return values
        with np.errstate(over="ignore"):
            return np.exp(values)

    def figures(self, estimate: Estimate) -> dict[str, Array]:
        """Give an estimate's arrays by the names of their columns."""
        arrays = estimate.value, estimate.std_error, estimate.statistic, estimate.p_value, estimate.low, estimate.high
        return dict(zip(FIGURES, arrays, strict=True))

    def coefficient_figures(self, estimate: Estimate, *, corrected: bool = True) -> dict[str, Array]:
        """Give the figures of some coefficients as they are shown: for the shown terms, and as ratios if asked."""
        figures = self.figures(estimate)
        if self.amounts:  # A negative amount turns an interval round.
            limits = np.broadcast_arrays(estimate.low, estimate.high)
            figures["conf_low"], figures["conf_high"] = np.where(self.units < 0, limits[::-1], limits)
        return {
            name: self.by_term(self.scaled(values) if name in EXPONENTIATED else values, corrected=corrected)
            for name, values in figures.items()
        }

    def tidy(self, inference: str) -> pl.DataFrame:
        """Tabulate the corrected coefficients under one kind of inference, beside the naive ones."""
        solution = self.solution
        figures = self.coefficient_figures(solution.coefficients[inference])
        figures["naive_estimate"] = self.by_term(self.scaled(solution.naive.value), corrected=False)
        figures["naive_std_error"] = self.by_term(solution.naive.std_error, corrected=False)
        return self.frame({"term": self.names()}, figures | {"n_obs": solution.rows[:, None]})

    def naive(self) -> pl.DataFrame:
        """Tabulate the naive coefficients, once for each group."""
        figures = self.coefficient_figures(self.solution.naive, corrected=False)
        # The naive fit is the same in every scenario, so take it from any that could be fitted.
        first = self.solution.failed.argmin(axis=0)[None, :, None]
        figures = {name: np.take_along_axis(values, first, axis=0) for name, values in figures.items()}
        return self.frame(
            {"term": self.names(corrected=False)}, figures | {"n_obs": self.solution.rows[:, None]}, scenarios=False
        )

    def wide(self, label: str, labels: Sequence[object] | Array, names: Sequence[str], values: Array) -> pl.DataFrame:
        """Make a frame with a column for each name, from values with trailing axes (labels, names)."""
        check_keys(names, [label, *self.keys])
        # The columns are renamed afterwards, or a term whose name starts with `n_` would be taken for a count.
        frame = self.frame({label: labels}, {f"__column_{j}": values[..., j] for j in range(len(names))})
        return frame.rename({f"__column_{j}": name for j, name in enumerate(names)})

    def vcov(self, inference: str) -> pl.DataFrame:
        """Tabulate the covariance of the corrected coefficients."""
        covariance = self.solution.coefficients[inference].covariance
        if covariance is None:
            raise MecorError(
                "Fieller's method gives an interval and no covariance. Fit with inference=['fieller', 'delta'], and "
                "ask for 'delta'."
            )
        covariance = np.where(self.blank[:, :, None] | self.blank[:, None], np.nan, covariance)
        return self.wide("term", self.names(), self.names(), covariance[..., self.shown[:, None], self.shown])

    def draws(self) -> pl.DataFrame:
        """Tabulate the bootstrap's estimates, with a row for each draw."""
        estimate = self.solution.coefficients.get("bootstrap")
        if estimate is None or estimate.draws is None:
            raise MecorError("This fit has no bootstrap draws. Fit it with 'bootstrap' in inference=.")
        draws = np.where(self.blank[:, None], np.nan, self.scaled(estimate.draws))[..., self.shown]
        return self.wide("draw", np.arange(draws.shape[2]), self.names(), draws)
