"""Each kind of chart."""

from typing import Any

import numpy as np
import polars as pl

from polars_mecor.errors import MecorError
from polars_mecor.frames.source.table import Table
from polars_mecor.results import error_models, subset
from polars_mecor.results.augment import calibration_points
from polars_mecor.results.plots.panels import (
    ALONE,
    CORRECTED,
    HEIGHT,
    MOST_CHART_ROWS,
    NAIVE,
    WIDTH,
    Panels,
    in_order,
    title,
)

HISTOGRAM_BARS = 30
"""The number of bars in a histogram of bootstrap draws."""
MOST_MARKED_VALUES = 25
"""A sensitivity curve through more assumed values than this has no mark at each."""


class Charts(Panels):
    """The charts of one fit. Each kind is drawn by the method of its name."""

    def estimates(self) -> Any:
        """Draw the corrected and naive estimates with their intervals, and for `debias` those of the subset alone."""
        alt, tables = self._alt, self._tables
        figures = {name: pl.col(name) for name in ("estimate", "conf_low", "conf_high")}
        corrected = self._labelled(
            tables.tidy(tables.options.inference[0]), tables.keys, **figures, fit=pl.lit("corrected")
        )
        renamed = tables.naive().with_columns(pl.col("term").replace(tables.names(corrected=False), tables.names()))
        by = tables.keys[: len(tables.naming.by)]
        fits = [self._labelled(renamed, by, **figures, fit=pl.lit("naive")), corrected]
        colour = self._colour
        if subset.raking_report(tables):
            fits.append(self._labelled(subset.alone(tables), by, **figures, fit=pl.lit("subset alone")))
            colour = colour.scale(domain=["corrected", "naive", "subset alone"], range=[CORRECTED, NAIVE, ALONE])
        frame = pl.concat(fits)
        if tables.keys:
            place = {
                "y": alt.Y("group:N", title=None, sort=in_order(alt, "group")),
                "yOffset": alt.YOffset("fit:N", sort=None),
            }
        else:
            place = {"y": alt.Y("fit:N", title=None, sort=None)}
            colour = colour.legend(None)
        base = alt.Chart().encode(
            color=colour, tooltip=["term:N", "fit:N", *(f"{name}:Q" for name in figures)], **place
        )
        x = alt.X("estimate:Q", title=self._with_interval, scale=self._scale)
        layers = [
            base.mark_point(filled=True, size=70, opacity=1).encode(x=x),
            base.mark_rule(strokeWidth=2).encode(x="conf_low:Q", x2="conf_high:Q"),
            self._no_effect("x"),
        ]
        rows, height = place["y"] if tables.keys else None, alt.Step(14 if tables.keys else 30)
        return self._panels(frame, layers, tables.keys, rows=rows, height=height, free="x")

    def sensitivity(self) -> Any:
        """Draw the estimate and its interval against the assumed value, beside the naive estimate."""
        tables = self._tables
        if tables.naming.grid is None:
            raise MecorError(
                "A sensitivity curve needs a grid of assumptions, such as AssumedVariance('w', [0.1, 0.2, 0.3])."
            )
        # Of two assumptions, the one with more values runs along the axis, and the other's values get a panel each.
        grid = max(tables.naming.grid, key=pl.Series.n_unique)
        others = [key for key in tables.keys if key != grid.name]
        figures = {name: pl.col(name) for name in ("estimate", "conf_low", "conf_high", "naive_estimate")}
        tidy = tables.tidy(tables.options.inference[0])
        if grid.dtype.is_float() or grid.dtype.is_integer():
            assumed = pl.nth(tables.keys.index(grid.name))
        else:
            assumed = pl.lit(_text(tidy[grid.name]))
        frame = self._labelled(tidy, others, assumed=assumed, **figures)
        layers = self._sensitivity_layers(grid)
        comparable = tables.naming.grid.width > 1 and len(self._terms) == 1
        return self._panels(frame, layers, others, free="" if comparable else "y")

    def _sensitivity_layers(self, grid: pl.Series) -> list[Any]:
        """Make a line in a band if the assumed values are continuous, and else points on rules. Add the naive line."""
        alt = self._alt
        x_title = title("Scenario" if grid.name == "scenario" else f"Assumed {grid.name}")
        if grid.dtype.is_float():
            base = alt.Chart().encode(x=alt.X("assumed:Q", title=x_title, scale=alt.Scale(zero=False, nice=False)))
            estimate = base.mark_line(point=grid.n_unique() <= MOST_MARKED_VALUES)
            interval = base.mark_area(opacity=0.2, color=CORRECTED)
        else:
            base = alt.Chart().encode(x=alt.X("assumed:O", title=x_title, sort=None))
            estimate = base.mark_point(filled=True, size=70, opacity=1)
            interval = base.mark_rule(color=CORRECTED)
        naive = base.mark_line(strokeDash=[5, 4])
        y = alt.Y("estimate:Q", title=self._with_interval, scale=self._scale)
        return [
            estimate.transform_calculate(fit="'corrected'").encode(y=y, color=self._colour),
            interval.encode(y="conf_low:Q", y2="conf_high:Q"),
            naive.transform_calculate(fit="'naive'").encode(y="naive_estimate:Q", color=self._colour),
            self._no_effect("y"),
        ]

    def precision(self, n_validated: Any) -> Any:
        """Draw the standard error to expect against the number of validated rows, and mark this fit's."""
        alt, tables = self._alt, self._tables
        expected, now = subset.precision(tables, n_validated), subset.alone(tables)
        now = now.with_columns(tables.tidy(tables.options.inference[0])["std_error"])
        parts = [
            self._labelled(each, tables.keys, rows=pl.col("n_validated"), error=pl.col("std_error"), fit=pl.lit(name))
            for name, each in {"expected": expected, "this fit": now}.items()
        ]
        base = alt.Chart().encode(
            x=alt.X("rows:Q", title="Rows validated", scale=alt.Scale(type="log", nice=False, padding=10)),
            y=alt.Y("error:Q", title="Standard error"),
            color=self._colour.scale(domain=["expected", "this fit"], range=[CORRECTED, NAIVE]),
            tooltip=["rows:Q", "error:Q"],
        )
        layers = [
            base.transform_filter(alt.datum.fit == "expected").mark_line(point=True),
            base.transform_filter(alt.datum.fit == "this fit").mark_point(filled=True, size=110, opacity=1),
        ]
        return self._panels(pl.concat(parts), layers, tables.keys, free="y")

    def simex(self) -> Any:
        """Draw the estimates at each amount of extra error, and the curve that extrapolates them to none at all."""
        alt, tables = self._alt, self._tables
        lambdas = np.array(error_models.simex_curve(tables).extrapolant.lambdas)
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
            self._no_effect("y"),
        ]
        return self._panels(pl.concat([points, curve]), layers, tables.keys, free="y")

    def bootstrap(self) -> Any:
        """Draw a histogram of each term's bootstrap draws, with rules at its estimate and limits."""
        alt, tables = self._alt, self._tables
        draws = tables.draws()
        figures = {name: pl.col(name) for name in ("estimate", "conf_low", "conf_high")}
        fits = self._labelled(
            tables.tidy("bootstrap").with_columns(pl.int_range(pl.len()).alias("__row")),
            tables.keys,
            **figures,
            row=pl.col("__row"),
        )
        n_boot = tables.options.n_boot
        bars = []
        for fit in fits.drop_nulls("estimate").iter_rows(named=True):
            first_draw = fit["row"] // len(tables.shown) * n_boot
            values = draws[fit["term"]].slice(first_draw, n_boot).drop_nulls().to_numpy()
            counts, edges = np.histogram(values[np.isfinite(values)], HISTOGRAM_BARS)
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
        # A line of no effect that is far from the draws would squeeze their bars together, so it is left out.
        low, high = pl.col("left").min().over("row"), pl.col("right").max().over("row")
        none = pl.lit(int(tables.options.exponentiate))
        near = pl.when(none.is_between(2 * low - high, 2 * high - low)).then(none)
        # It is placed by a field, since a constant would stretch the axis even where no line is drawn.
        line = self._no_effect("x").encode(x="no_effect:Q")
        line.transform = [alt.AggregateTransform(aggregate=[], groupby=["no_effect"])]
        return self._panels(pl.DataFrame(bars).with_columns(no_effect=near), [*layers, line], tables.keys)

    def calibration(self, table: Table) -> Any:
        """Draw, for each study, its reference or replicates against their calibrated values, and the residuals."""
        whole = table if len(table.frames) == 1 else Table(pl.concat(table.frames, how="diagonal_relaxed"))
        by_study = calibration_points(self._tables, whole, MOST_CHART_ROWS)
        return self._alt.vconcat(*(self._calibration_pair(labels, points) for labels, points in by_study))

    def _calibration_pair(self, labels: list[str], points: pl.DataFrame) -> Any:
        """Draw one study's points about the line of equality, beside their residuals with a smooth curve."""
        alt = self._alt
        fitted, measured = map(title, labels)
        base = (
            alt.Chart(points.with_columns(residual=pl.col("measured") - pl.col("fitted")))
            .encode(x=alt.X("fitted:Q", title=fitted, scale=alt.Scale(zero=False)))
            .properties(width=WIDTH * 3 // 4, height=HEIGHT)
        )
        dots = base.mark_circle(size=18, opacity=0.5, color=CORRECTED)
        line = base.mark_line(color="black", strokeWidth=1)
        smooth = base.transform_loess("fitted", "residual", bandwidth=0.6).mark_line(color=NAIVE).encode(y="residual:Q")
        measures = dots.encode(y=alt.Y("measured:Q", title=measured, scale=alt.Scale(zero=False)))
        residuals = dots.encode(y=alt.Y("residual:Q", title="Residual"))
        return (measures + line.encode(y="fitted:Q")) | (residuals + line.encode(y=alt.datum(0)) + smooth)


def _text(labels: pl.Series) -> pl.Series:
    """Turn labels of any type, such as Decimal or Date, into text, which JSON can hold."""
    return pl.Series([str(each) for each in labels], dtype=pl.String)
