"""The charts that show how a correction behaves: along a curve, and over assumptions, subsets' sizes and draws."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from polars_mecor.errors import MecorError
from polars_mecor.frames.source.table import Table
from polars_mecor.results import error_models, subset
from polars_mecor.results.augment import calibration_points
from polars_mecor.results.curve import covariate, curve, support
from polars_mecor.results.figures import with_interval
from polars_mecor.results.plots.panels import (
    CORRECTED,
    FIGURES,
    MOST_CHART_ROWS,
    NAIVE,
    Style,
    chart_data,
    group_labels,
)
from polars_mecor.results.tables import Tables

HISTOGRAM_BARS = 30
"""The number of bars in a histogram of bootstrap draws."""
MOST_MARKED_VALUES = 25
"""A sensitivity curve through more assumed values than this has no mark at each."""


class Charts:
    """The charts of one fit, with a panel for each term and group. Each kind is drawn by the method of its name."""

    def __init__(self, style: Style, tables: Tables) -> None:
        self._style, self._alt, self._tables = style, style.alt, tables

    @cached_property
    def _tidy(self) -> pl.DataFrame:
        return self._tables.tidy(self._tables.options.inference[0])

    def curve(self, values: Any, reference: Any) -> Any:
        """Draw the corrected curve in its band, the naive one, and the line of no effect. Each group has a panel."""
        style, tables = self._style, self._tables
        points = curve(tables, values, reference)
        low, high = (np.repeat(each, points.height // len(each)) for each in support(tables, covariate(tables)))
        beyond = (points["value"].to_numpy() < low) | (points["value"].to_numpy() > high)
        # Groups may lie apart, and one's extrapolation to another's values would swamp the axis.
        apart = len(tables.solution.rows) > 1 and values is None and beyond.any()
        points = points.filter(~beyond) if apart else points
        name, reference = points["term"][0], points["reference"][0]
        frame = style.first_groups(
            points.select("value", *FIGURES, "naive_estimate", group=group_labels(points, tables.keys))
        )
        failed = pl.col("estimate").is_null().all().over("group")
        frame = frame.with_columns(note=pl.when(failed).then(pl.lit("failed")))

        scale_name = "usual level" if covariate(tables).kind == "Replicates" else "true value"
        x = style.axis("x", "value:Q", f"{name} ({scale_name})", {"zero": False, "nice": False})
        y_title = with_interval(tables, f"{style.measure} against {reference:.4g}")
        fits = ["corrected", "naive"] if frame["naive_estimate"].count() else ["corrected"]
        base = style.alt.Chart().encode(x=x)
        lines = (
            base.transform_calculate(corrected="datum.estimate", naive="datum.naive_estimate")
            .transform_fold(fits, ["fit", "effect"])
            .mark_line(strokeWidth=2)
            .encode(
                y=style.effect("y", "effect:Q", y_title, None if apart else frame), **style.fits(fits, "strokeDash")
            )
        )
        band = base.mark_area(opacity=0.18, color=CORRECTED).encode(y="conf_low:Q", y2="conf_high:Q")
        layers, data = [band, style.no_effect("y"), lines, style.notes()], chart_data(frame, "group")
        return style.panels(style.layered(layers, data), "group", "y" if apart else "")

    def sensitivity(self) -> Any:
        """Draw the estimate and its interval against the assumed value, beside the naive estimate."""
        tables, tidy = self._tables, self._tidy
        if tables.naming.grid is None:
            raise MecorError(
                "A sensitivity curve needs a grid of assumptions, such as AssumedVariance('w', [0.1, 0.2, 0.3])."
            )
        # Of two assumptions, the one with more values runs along the axis, and the other's values get a panel each.
        grid = max(tables.naming.grid, key=pl.Series.n_unique)
        others = [key for key in tables.keys if key != grid.name]
        if grid.dtype.is_float() or grid.dtype.is_integer():
            assumed = pl.nth(tables.keys.index(grid.name))
        else:
            assumed = pl.lit(pl.Series([str(each) for each in tidy[grid.name]]))  # JSON holds no Decimal or Date.
        frame = self._labelled(tidy, others, *FIGURES, "naive_estimate", assumed=assumed)
        shared = len(self._style.terms) == 1 and (tables.naming.grid.width > 1 or not others)
        layers = self._sensitivity_layers(grid, frame if shared else None)
        return self._panels(frame, layers, others, free="" if shared else "y")

    def _sensitivity_layers(self, grid: pl.Series, shared: pl.DataFrame | None) -> list[Any]:
        """Make a line in a band if the assumed values are continuous, and else points on rules. Add the naive line."""
        style, fits = self._style, ["corrected", "naive"]
        title = "Scenario" if grid.name == "scenario" else f"Assumed {grid.name}"
        if grid.dtype.is_float():
            base = self._alt.Chart().encode(x=style.axis("x", "assumed:Q", title, {"zero": False, "nice": False}))
            interval = base.mark_area(opacity=0.18, color=CORRECTED)
            estimate = base.mark_line(point=grid.n_unique() <= MOST_MARKED_VALUES).encode(
                **style.fits(fits, "strokeDash")
            )
        else:
            x = style.axis("x", "assumed:O", title, labelAngle=0 if len(grid) < 5 else -45)
            base = self._alt.Chart().encode(x=x.sort(None))
            interval = base.mark_rule(color=CORRECTED, strokeWidth=1.5)
            estimate = base.mark_circle(size=70, opacity=1, color=CORRECTED)
        y = style.effect("y", "estimate:Q", with_interval(self._tables, style.measure), shared)
        naive = base.mark_line().encode(y="naive_estimate:Q", **style.fits(fits, "strokeDash"))
        return [
            interval.encode(y="conf_low:Q", y2="conf_high:Q"),
            estimate.transform_calculate(fit="'corrected'").encode(y=y),
            naive.transform_calculate(fit="'naive'"),
            style.no_effect("y"),
        ]

    def precision(self, n_validated: Any) -> Any:
        """Draw the standard error to expect against the number of validated rows, and mark this fit's."""
        alt, style, tables = self._alt, self._style, self._tables
        now = subset.alone(tables).with_columns(self._tidy["std_error"])
        units = dict(zip(tables.names(), abs(tables.units[tables.shown]), strict=True))
        columns = {"rows": pl.col("n_validated"), "error": pl.col("std_error") * pl.col("term").replace_strict(units)}
        fits = {"expected": subset.precision(tables, n_validated), "this fit": now}
        parts = [self._labelled(each, tables.keys, **columns, fit=pl.lit(name)) for name, each in fits.items()]
        of_log = f" of the log {tables.family.ratio} ratio" if tables.family.ratio else ""
        base = alt.Chart().encode(
            x=style.axis("x", "rows:Q", "Rows validated", {"type": "log", "nice": False, "padding": 10}),
            y=style.axis("y", "error:Q", f"Standard error{of_log}"),
            tooltip=["rows:Q", "error:Q"],
        )
        size = alt.when(alt.datum.fit == "expected").then(alt.value(25)).otherwise(alt.value(110))
        layers = [
            base.transform_filter(alt.datum.fit == "expected").mark_line(color=CORRECTED),
            base.mark_point(filled=True, opacity=1).encode(size=size, **style.fits(list(fits), "shape")),
        ]
        return self._panels(pl.concat(parts), layers, tables.keys, free="y")

    def simex(self) -> Any:
        """Draw the estimates at each amount of extra error, and the curve that extrapolates them to none at all."""
        alt, style, tables = self._alt, self._style, self._tables
        lambdas = np.array(error_models.simex_curve(tables).extrapolant.lambdas)
        columns = {"extra": pl.col("lambda"), "value": pl.coalesce("estimate", "fitted")}
        fits = ["corrected", "naive", "more error"]
        kinds = pl.col("lambda").sign().replace_strict([-1, 0, 1], fits)
        points = self._labelled(error_models.extrapolation(tables), tables.keys, **columns, fit=kinds)
        between = error_models.extrapolation(tables, np.linspace(-1, lambdas[-1], 31))
        curve = self._labelled(between, tables.keys, **columns, fit=pl.lit("curve"))
        x = style.axis("x", "extra:Q", "Extra error λ, in error variances", {"padding": 10, "nice": False})
        base = alt.Chart().encode(x=x, y=style.effect("y", "value:Q", style.measure))
        layers = [
            base.transform_filter(alt.datum.fit == "curve").mark_line(color="gray", strokeWidth=1.5),
            base.transform_filter(alt.datum.fit != "curve")
            .mark_point(filled=True, size=80, opacity=1)
            .encode(**style.fits(fits, "shape")),
            style.no_effect("y"),
        ]
        return self._panels(pl.concat([points, curve]), layers, tables.keys, free="y")

    def bootstrap(self) -> Any:
        """Draw a histogram of each term's bootstrap draws, with rules at its estimate and limits."""
        alt, style, tables = self._alt, self._style, self._tables
        draws = tables.draws()
        tidy = tables.tidy("bootstrap").with_columns(pl.int_range(pl.len()).alias("__row"))
        fits = self._labelled(tidy, tables.keys, *FIGURES, row=pl.col("__row"))
        n_boot = tables.options.n_boot
        bars = []
        for fit in fits.drop_nulls("estimate").iter_rows(named=True):
            first_draw = fit["row"] // len(tables.shown) * n_boot
            values = draws[fit["term"]].slice(first_draw, n_boot).drop_nulls().to_numpy()
            values = values[np.isfinite(values) & ((values > 0) | (not style.ratios))]
            # Ratios have a logarithmic axis, on which the bars must be equally wide.
            counts, edges = np.histogram(np.log(values) if style.ratios else values, HISTOGRAM_BARS)
            edges = np.exp(edges) if style.ratios else edges
            bars += [
                fit | {"left": left, "right": right, "draws": int(count)}
                for left, right, count in zip(edges, edges[1:], counts, strict=False)
            ]
        x = style.effect("x", "left:Q", with_interval(tables, style.measure))
        rule = alt.Chart().transform_aggregate(groupby=list(FIGURES)).mark_rule
        layers = [
            alt.Chart()
            .mark_rect(color=CORRECTED, opacity=0.55, stroke="white", strokeWidth=0.5)
            .encode(x=x, x2="right:Q", y=style.axis("y", "draws:Q", "Bootstrap draws"), y2=alt.datum(0)),
            rule(strokeWidth=2).encode(x="estimate:Q"),
            *(rule(strokeDash=[5, 4]).encode(x=f"{limit}:Q") for limit in ("conf_low", "conf_high")),
        ]
        # A line of no effect that is far from the draws would squeeze their bars together, so it is left out.
        low, high = pl.col("left").min().over("row"), pl.col("right").max().over("row")
        none = pl.lit(int(tables.options.exponentiate))
        near = pl.when(none.is_between(2 * low - high, 2 * high - low)).then(none)
        # It is placed by a field, since a constant would stretch the axis even where no line is drawn.
        line = style.no_effect("x").encode(x="no_effect:Q")
        line.transform = [alt.AggregateTransform(aggregate=[], groupby=["no_effect"])]
        return self._panels(pl.DataFrame(bars).with_columns(no_effect=near), [*layers, line], tables.keys)

    def calibration(self, table: Table) -> Any:
        """Draw, for each study, its reference or replicates against their calibrated values, and the residuals."""
        whole = table if len(table.frames) == 1 else Table(pl.concat(table.frames, how="diagonal_relaxed"))
        by_study = calibration_points(self._tables, whole, MOST_CHART_ROWS)
        return self._alt.vconcat(*(self._calibration_pair(labels, points) for labels, points in by_study))

    def _calibration_pair(self, labels: list[str], points: pl.DataFrame) -> Any:
        """Draw one study's points about the line of equality, beside their residuals with a smooth curve."""
        alt, style, (fitted, measured) = self._alt, self._style, labels
        points = points.with_columns(residual=pl.col("measured") - pl.col("fitted"))
        base = alt.Chart().encode(x=style.axis("x", "fitted:Q", fitted, {"zero": False}))
        dots = base.mark_circle(size=18, opacity=0.5, color=CORRECTED)
        line = base.mark_line(color="black", strokeWidth=1)
        smooth = base.transform_loess("fitted", "residual", bandwidth=0.6).mark_line(color=NAIVE).encode(y="residual:Q")
        measures = dots.encode(y=style.axis("y", "measured:Q", measured, {"zero": False}))
        residuals = dots.encode(y=style.axis("y", "residual:Q", "Residual", own=True))
        left, right = [measures, line.encode(y="fitted:Q")], [residuals, line.encode(y=alt.datum(0)), smooth]
        return style.layered(left, points) | style.layered(right, points)

    def _labelled(self, frame: pl.DataFrame, keys: Sequence[str], *kept: str, **columns: pl.Expr) -> pl.DataFrame:
        """Select some columns in the chosen terms' rows of the first groups, with the keys as one label, `group`."""
        frame = frame.select("term", *kept, **columns).with_columns(group=group_labels(frame, keys))
        return self._style.first_groups(frame.filter(pl.col("term").is_in(self._style.terms)))

    def _notes(self, keys: Sequence[str]) -> pl.DataFrame:
        """Give a row for each term and group in order, with a `note` if any of its fits has no estimate."""
        tables = self._tables
        failed = pl.Series(np.repeat(tables.solution.failed.T.ravel(), len(tables.shown)))
        rows = self._labelled(self._tidy, keys, failed=pl.lit(failed), blank=pl.col("estimate").is_null())
        note = (
            pl.when(pl.col("failed").all())
            .then(pl.lit("failed"))
            .when(pl.col("blank").all())
            .then(pl.lit("no estimate"))
            .when(pl.col("failed").any())
            .then(pl.format("{} of {} fits failed", pl.col("failed").sum(), pl.len()))
        )
        return rows.group_by("term", "group", maintain_order=True).agg(note=note)

    def _panels(self, frame: pl.DataFrame, layers: list[Any], keys: Sequence[str], *, free: str = "xy") -> Any:
        """Draw the layers in a panel for each term in each group of these `keys`, and say which have no estimate."""
        style, noted = self._style, self._notes(keys)
        if noted["note"].count():
            order = noted.select("term", "group").with_row_index("order")
            frame = pl.concat([frame, noted.drop_nulls("note")], how="diagonal_relaxed")
            frame = frame.join(order, on=["term", "group"], how="left", maintain_order="left")
            frame = frame.sort("order", maintain_order=True).drop("order")
            layers = [*layers, style.notes()]
        term = pl.col("term").replace(self._tables.labels())
        frame = frame.with_columns(term=pl.concat_str(term, "group", separator=", ") if keys else term)
        return style.panels(style.layered(layers, chart_data(frame, "term")), "term", free)
