"""Each kind of chart."""

from typing import Any

import numpy as np
import polars as pl

from polars_mecor.errors import MecorError
from polars_mecor.frames.source.table import Table
from polars_mecor.results import error_models, subset
from polars_mecor.results.augment import calibration_points
from polars_mecor.results.plots.panels import ALONE, CORRECTED, HEIGHT, MOST_ROWS, NAIVE, WIDTH, Panels, title

BINS = 30


class Charts(Panels):
    def estimates(self) -> Any:
        alt, tables = self._alt, self._tables
        figures = {name: pl.col(name) for name in ("estimate", "conf_low", "conf_high")}
        corrected = self._labelled(
            tables.tidy(tables.options.inference[0]), tables.keys, **figures, fit=pl.lit("corrected")
        )
        renamed = tables.naive().with_columns(pl.col("term").replace(tables.names(corrected=False), tables.names()))
        by = tables.keys[: len(tables.naming.by)]
        fits, colour = [self._labelled(renamed, by, **figures, fit=pl.lit("naive")), corrected], self._colour
        if subset.found(tables):
            fits.append(self._labelled(subset.alone(tables), by, **figures, fit=pl.lit("subset alone")))
            colour = colour.scale(domain=["corrected", "naive", "subset alone"], range=[CORRECTED, NAIVE, ALONE])
        frame = pl.concat(fits)
        if tables.keys:
            place = {"y": alt.Y("group:N", title=None, sort=None), "yOffset": alt.YOffset("fit:N", sort=None)}
        else:
            place, colour = {"y": alt.Y("fit:N", title=None, sort=None)}, colour.legend(None)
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
        # Of two assumptions, the one with more values runs along the axis, and the other's values get a panel each.
        grid = max(tables.naming.grid, key=pl.Series.n_unique)
        others = [key for key in tables.keys if key != grid.name]
        figures = {name: pl.col(name) for name in ("estimate", "conf_low", "conf_high", "naive_estimate")}
        tidy, assumed = tables.tidy(tables.options.inference[0]), pl.nth(tables.keys.index(grid.name))
        assumed = assumed if grid.dtype.is_float() or grid.dtype.is_integer() else pl.lit(_text(tidy[grid.name]))
        frame = self._labelled(tidy, others, assumed=assumed, **figures)
        named = f"Assumed {grid.name}" if grid.name != "scenario" else "Scenario"
        x = (
            alt.X("assumed:Q", title=title(named), scale=alt.Scale(zero=False, nice=False))
            if grid.dtype.is_float()
            else alt.X("assumed:O", title=title(named), sort=None)
        )
        base, y = alt.Chart().encode(x=x), alt.Y("estimate:Q", title=self._with_interval, scale=self._scale)
        band = (
            base.mark_area(opacity=0.2, color=CORRECTED) if grid.dtype.is_float() else base.mark_rule(color=CORRECTED)
        )
        line = (
            base.mark_line(point=grid.n_unique() <= 25)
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
        comparable = tables.naming.grid.width > 1 and len(self._terms) == 1
        return self._panels(frame, layers, by_group=True, free="" if comparable else "y")

    def precision(self, n_validated: Any) -> Any:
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
        return self._panels(pl.concat(parts), layers, by_group=True, free="y")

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
        whole = table if len(table.frames) == 1 else Table(pl.concat(table.frames, how="diagonal_relaxed"))
        for labels, points in calibration_points(self._tables, whole, MOST_ROWS):
            fitted, measured = map(title, labels)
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


def _text(labels: pl.Series) -> pl.Series:
    """Labels of any type, such as Decimal or Date, as JSON can hold them."""
    return pl.Series([str(each) for each in labels], dtype=pl.String)
