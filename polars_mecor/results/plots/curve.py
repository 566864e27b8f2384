"""The chart of an effect along a covariate's true values."""

from typing import Any

import numpy as np
import polars as pl

from polars_mecor.errors import MecorError
from polars_mecor.extras import require
from polars_mecor.results.curve import covariate, curve, support
from polars_mecor.results.plots.panels import (
    CORRECTED,
    MOST_CHART_ROWS,
    NAIVE,
    chart_data,
    facet,
    group_labels,
    no_effect,
    notes,
    title,
)
from polars_mecor.results.tables import Tables

WIDTH, HEIGHT = 420, 300
FITS = ["Corrected", "Uncorrected"]


def curve_chart(tables: Tables, values: Any, reference: Any) -> Any:
    """Draw the corrected curve in its band, the uncorrected one, and the line of no effect. Each group has a panel."""
    alt, ratios = require("altair", "plot", "Fit.plot()"), tables.options.exponentiate
    points = curve(tables, values, reference)
    if points.height > MOST_CHART_ROWS:
        raise MecorError(
            f"This chart would have {points.height:,} points. Give fewer values=, or plot part of curve()."
        )
    low, high = (np.repeat(each, points.height // len(each)) for each in support(tables, covariate(tables)))
    beyond = (points["value"].to_numpy() < low) | (points["value"].to_numpy() > high)
    # Groups may lie apart, and one's extrapolation to another's values would swamp the axis.
    apart = len(tables.solution.rows) > 1 and values is None and beyond.any()
    points = points.filter(~beyond) if apart else points
    name, reference = points["term"][0], points["reference"][0]
    figures = pl.col("value", "estimate", "conf_low", "conf_high", "naive_estimate")
    frame = points.select(pl.when(figures.is_finite()).then(figures), group=group_labels(points, tables.keys))
    frame = frame.with_columns(note=pl.when(pl.col("estimate").is_null().all().over("group")).then(pl.lit("failed")))

    scale_name = "usual level" if covariate(tables).kind == "Replicates" else "true value"
    level = f"{100 * (1 - tables.options.alpha):g}% interval"
    x = alt.X("value:Q", title=title(f"{name} ({scale_name})"), scale=alt.Scale(zero=False, nice=False))
    y_title = [title(f"{_effect(tables)} against {reference:.4g}"), f"with {level}"]
    scale = alt.Scale(type="log", nice=False, padding=8) if ratios else alt.Scale()
    y = alt.Y(
        "effect:Q", title=y_title, scale=scale, axis=_ratio_axis(alt, frame) if ratios and not apart else alt.Axis()
    )
    legend = alt.Legend(title=None, orient="top", symbolType="stroke", symbolSize=400, symbolStrokeWidth=2)
    fits = FITS if frame["naive_estimate"].count() else FITS[:1]
    base = alt.Chart().encode(x=x)
    lines = (
        base.transform_calculate(Corrected="datum.estimate", Uncorrected="datum.naive_estimate")
        .transform_fold(fits, ["fit", "effect"])
        .mark_line(strokeWidth=2)
        .encode(
            y=y,
            color=alt.Color("fit:N", legend=legend, scale=alt.Scale(domain=fits, range=[CORRECTED, NAIVE])),
            strokeDash=alt.StrokeDash("fit:N", legend=legend, scale=alt.Scale(domain=fits, range=[[1, 0], [6, 4]])),
        )
    )
    band = base.mark_area(opacity=0.18, color=CORRECTED).encode(y=alt.Y("conf_low:Q", title=y_title), y2="conf_high:Q")
    layers = [band, no_effect(alt, "y", ratios), lines, notes(alt)]
    chart = alt.layer(*layers, data=chart_data(frame, "group")).properties(width=WIDTH, height=HEIGHT)
    if tables.keys:
        chart = chart.facet(facet(alt, "group"), columns=2).resolve_scale(y="independent" if apart else "shared")
    return chart.configure_axis(grid=False, labelFontSize=11, titleFontSize=12).configure_view(stroke=None)


def _effect(tables: Tables) -> str:
    """Name what the curve shows, as in "Hazard ratio"."""
    model, ratio = tables.model, tables.family.ratio
    if ratio is None:
        return f"Difference in {model.truth.outcome_name if model.truth else model.outcome_name}"
    return f"{ratio.capitalize()} ratio" if tables.options.exponentiate else f"Log {ratio} ratio"


def _ratio_axis(alt: Any, frame: pl.DataFrame) -> Any:
    """Mark a logarithmic axis at round ratios. Vega's own marks are few on an axis that spans less than a decade."""
    low, high = frame.select(pl.min("conf_low").fill_null(1), pl.max("conf_high").fill_null(1)).row(0)
    if high > 30 * low:
        return alt.Axis(format="~g")
    ticks = [0.05, 0.1, 0.2, 0.3, 0.5, 0.75, 1, 1.5, 2, 3, 5, 10, 20]
    return alt.Axis(format="~g", values=ticks) if high > 4 * low else alt.Axis(format="~g", tickCount=8)
