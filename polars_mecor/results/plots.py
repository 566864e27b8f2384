"""Altair charts of a fit.

Fields have fixed names of ours, so the caller's names and labels appear only as data and titles, never in an
expression.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from polars_mecor.errors import MecorError, listed
from polars_mecor.extras import require
from polars_mecor.frames.source.table import Table
from polars_mecor.options import choose
from polars_mecor.results import error_models
from polars_mecor.results.augment import calibration_points
from polars_mecor.results.tables import Tables
from polars_mecor.studies import as_list

KINDS = ("estimates", "sensitivity", "simex", "bootstrap", "calibration")
CORRECTED, NAIVE = "#1f63a8", "#d1762b"
WIDTH, HEIGHT = 380, 220
MOST_ROWS = 5000
"""Altair refuses more."""
BINS = 30


def plot(tables: Tables, kind: str | None, data: Any, terms: str | Sequence[str] | None) -> Any:
    if kind is None:
        usual = {
            "calibration": data is not None,
            "sensitivity": tables.naming.grid is not None,
            "simex": tables.solution.curve is not None,
        }
        kind = next((name for name, suits in usual.items() if suits), "estimates")
    choose("kind", kind, KINDS)
    if tables.solution.failed.all():
        raise MecorError("Nothing could be fitted, so there is nothing to plot. The fit's summary() says why.")
    charts = Charts(tables, _terms(tables, kind, terms))
    if kind != "calibration":
        return getattr(charts, kind)()
    if data is None:
        raise MecorError(
            "A fit keeps no rows. Pass the frame with the reference or replicates, as in plot('calibration', data=df)."
        )
    return charts.calibration(Table(data))


def _terms(tables: Tables, kind: str, given: str | Sequence[str] | None) -> list[str]:
    names, model = tables.names(), tables.model
    if unknown := [term for term in as_list(given) if term not in names]:
        raise MecorError(f"The fit has no term {listed(unknown)}. Its terms are {listed(names)}.")
    slopes = [name for name in names if name != "Intercept"] or names
    usual = (
        slopes
        if kind == "estimates"
        else slopes[:1]
        if model.error_in_outcome
        else [study.name for study in model.studies]
    )
    return as_list(given) or usual


class Charts:
    def __init__(self, tables: Tables, terms: list[str]) -> None:
        self._alt = require("altair", "plot", "Fit.plot()")
        self._tables, self._terms = tables, terms
        options = tables.options
        self._scale = self._alt.Scale(zero=False, type="log" if options.exponentiate else "linear", padding=10)
        self._quantity = "Ratio" if options.exponentiate else "Coefficient"
        self._with_interval = f"{self._quantity}, with {100 * (1 - options.alpha):g}% interval"
        self._colour = self._alt.Color(
            "fit:N", title=None, scale=self._alt.Scale(domain=["corrected", "naive"], range=[CORRECTED, NAIVE])
        )

    def _labelled(self, frame: pl.DataFrame, keys: Sequence[str], **columns: pl.Expr) -> pl.DataFrame:
        """The chosen terms' rows, with their keys as one `group`. An unbounded limit is left out."""
        rows = frame.select(pl.selectors.by_index(range(len(keys)))).rows() if keys else [()] * frame.height
        group = pl.Series(
            [", ".join(f"{key} = {value}" for key, value in zip(keys, row, strict=True)) for row in rows],
            dtype=pl.String,
        )
        frame = frame.select("term", **columns).with_columns(group=group).filter(pl.col("term").is_in(self._terms))
        return frame.with_columns(pl.when(pl.col(pl.Float64).is_finite()).then(pl.col(pl.Float64)))

    def _panels(
        self, frame: pl.DataFrame, layers: list[Any], *, by_group: bool, height: Any = HEIGHT, free: str = "xy"
    ) -> Any:
        if frame.height > MOST_ROWS:
            raise MecorError(
                f"This chart would have {frame.height:,} marks. Choose fewer with terms=, or plot part of tidy()."
            )
        alt = self._alt
        if by_group:
            frame = frame.with_columns(
                term=pl.when(pl.col("group") == "")
                .then("term")
                .otherwise(pl.concat_str("term", "group", separator=", "))
            )
        panel = alt.Facet("term:N", title=None, sort=None, header=alt.Header(labelFontSize=13, labelFontWeight="bold"))
        chart = alt.layer(*layers, data=frame).properties(width=WIDTH, height=height)
        return chart.facet(panel, columns=2).resolve_scale(**dict.fromkeys(free, "independent"))

    def estimates(self) -> Any:
        alt, tables = self._alt, self._tables
        figures = {name: pl.col(name) for name in ("estimate", "conf_low", "conf_high")}
        corrected = self._labelled(
            tables.tidy(tables.options.inference[0]), tables.keys, **figures, fit=pl.lit("corrected")
        )
        renamed = tables.naive().with_columns(pl.col("term").replace(tables.names(corrected=False), tables.names()))
        by = tables.keys[: len(tables.naming.by)]
        frame = pl.concat([self._labelled(renamed, by, **figures, fit=pl.lit("naive")), corrected])
        if tables.keys:
            place = {"y": alt.Y("group:N", title=None, sort=None), "yOffset": alt.YOffset("fit:N", sort=None)}
            colour = self._colour
        else:
            place, colour = {"y": alt.Y("fit:N", title=None, sort=None)}, self._colour.legend(None)
        base = alt.Chart().encode(
            color=colour, tooltip=["term:N", "fit:N", *(f"{name}:Q" for name in figures)], **place
        )
        x = alt.X("estimate:Q", title=self._with_interval, scale=self._scale)
        layers = [
            base.mark_point(filled=True, size=70, opacity=1).encode(x=x),
            base.mark_rule(strokeWidth=2).encode(x="conf_low:Q", x2="conf_high:Q"),
        ]
        return self._panels(frame, layers, by_group=False, height=alt.Step(14 if tables.keys else 30), free="x")

    def sensitivity(self) -> Any:
        alt, tables = self._alt, self._tables
        if tables.naming.grid is None:
            raise MecorError(
                "A sensitivity curve needs a grid of assumptions, such as AssumedVariance('w', [0.1, 0.2, 0.3])."
            )
        grid = tables.naming.grid.to_series(-1)
        figures = {name: pl.col(name) for name in ("estimate", "conf_low", "conf_high", "naive_estimate")}
        frame = self._labelled(
            tables.tidy(tables.options.inference[0]), tables.keys[:-1], assumed=pl.col(grid.name), **figures
        )
        title = f"Assumed {grid.name}" if grid.name != "scenario" else "Scenario"
        x = (
            alt.X("assumed:Q", title=title, scale=alt.Scale(zero=False, nice=False))
            if grid.dtype.is_float()
            else alt.X("assumed:O", title=title, sort=None)
        )
        base, y = alt.Chart().encode(x=x), alt.Y("estimate:Q", title=self._with_interval, scale=self._scale)
        band = (
            base.mark_area(opacity=0.2, color=CORRECTED) if grid.dtype.is_float() else base.mark_rule(color=CORRECTED)
        )
        line = (
            base.mark_line(point=len(grid) <= 25)
            if grid.dtype.is_float()
            else base.mark_point(filled=True, size=70, opacity=1)
        )
        layers = [
            line.transform_calculate(fit="'corrected'").encode(y=y, color=self._colour),
            band.encode(y="conf_low:Q", y2="conf_high:Q"),
            base.mark_line(strokeDash=[5, 4])
            .transform_calculate(fit="'naive'")
            .encode(y="naive_estimate:Q", color=self._colour),
        ]
        return self._panels(frame, layers, by_group=True, free="y")

    def simex(self) -> Any:
        alt, tables = self._alt, self._tables
        lambdas = np.array(error_models.extrapolant(tables)[0].lambdas)
        columns = {"extra": pl.col("lambda"), "value": pl.coalesce("estimate", "fitted")}
        kinds = (
            pl.when(pl.col("lambda") < 0)
            .then(pl.lit("corrected"))
            .when(pl.col("lambda") == 0)
            .then(pl.lit("naive"))
            .otherwise(pl.lit("more error"))
        )
        points = self._labelled(error_models.extrapolation(tables), tables.keys, **columns, fit=kinds)
        curve = self._labelled(
            error_models.extrapolation(tables, np.linspace(-1, lambdas[-1], 31)),
            tables.keys,
            **columns,
            fit=pl.lit("curve"),
        )
        x = alt.X("extra:Q", title="Extra error λ, in error variances", scale=alt.Scale(padding=10, nice=False))
        base = alt.Chart().encode(x=x, y=alt.Y("value:Q", title=self._quantity, scale=self._scale))
        colour = self._colour.scale(domain=["corrected", "naive", "more error"], range=[CORRECTED, NAIVE, "gray"])
        layers = [
            base.transform_filter(alt.datum.fit == "curve").mark_line(color="gray", strokeWidth=1.5),
            base.transform_filter(alt.datum.fit != "curve")
            .mark_point(filled=True, size=80, opacity=1)
            .encode(color=colour),
        ]
        return self._panels(pl.concat([points, curve]), layers, by_group=True, free="y")

    def bootstrap(self) -> Any:
        alt, tables = self._alt, self._tables
        draws = tables.draws()
        figures = {name: pl.col(name) for name in ("estimate", "conf_low", "conf_high")}
        fits = self._labelled(
            tables.tidy("bootstrap").with_columns(pl.int_range(pl.len()).alias("__row")),
            tables.keys,
            **figures,
            row=pl.col("__row"),
        )
        n_boot, bars = tables.options.n_boot, []
        for fit in fits.drop_nulls("estimate").iter_rows(named=True):
            values = draws[fit["term"]].slice(fit["row"] // len(tables.shown) * n_boot, n_boot).drop_nulls().to_numpy()
            counts, edges = np.histogram(values[np.isfinite(values)], BINS)
            bars += [
                fit | {"left": left, "right": right, "draws": int(count)}
                for left, right, count in zip(edges, edges[1:], counts, strict=False)
            ]
        x = alt.X("left:Q", title=self._with_interval, scale=self._scale)
        rule = alt.Chart().transform_aggregate(groupby=list(figures)).mark_rule
        layers = [
            alt.Chart()
            .mark_rect(color=CORRECTED, opacity=0.55, stroke="white", strokeWidth=0.5)
            .encode(x=x, x2="right:Q", y=alt.Y("draws:Q", title="Bootstrap draws"), y2=alt.datum(0)),
            rule(strokeWidth=2).encode(x="estimate:Q"),
            *(rule(strokeDash=[5, 4]).encode(x=f"{limit}:Q") for limit in ("conf_low", "conf_high")),
        ]
        return self._panels(pl.DataFrame(bars), layers, by_group=True)

    def calibration(self, table: Table) -> Any:
        alt, rows = self._alt, []
        for (fitted, measured), points in calibration_points(self._tables, table, MOST_ROWS):
            x = alt.X("fitted:Q", title=fitted, scale=alt.Scale(zero=False))
            base = (
                alt.Chart(points.with_columns(residual=pl.col("measured") - pl.col("fitted")))
                .encode(x=x)
                .properties(width=WIDTH * 3 // 4, height=HEIGHT)
            )
            dots = base.mark_circle(size=18, opacity=0.5, color=CORRECTED)
            fit = dots.encode(y=alt.Y("measured:Q", title=measured, scale=alt.Scale(zero=False))) + base.mark_line(
                color="black", strokeWidth=1
            ).encode(y="fitted:Q")
            smooth = (
                base.transform_loess("fitted", "residual", bandwidth=0.6).mark_line(color=NAIVE).encode(y="residual:Q")
            )
            residuals = (
                dots.encode(y=alt.Y("residual:Q", title="Residual"))
                + base.mark_line(color="black", strokeWidth=1).encode(y=alt.datum(0))
                + smooth
            )
            rows.append(fit | residuals)
        return alt.vconcat(*rows)
