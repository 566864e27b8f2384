"""The chart of an effect along a covariate's true values."""

from typing import Any

import numpy as np
import polars as pl

from polars_mecor.results.curve import covariate, curve, support
from polars_mecor.results.figures import with_interval
from polars_mecor.results.plots.panels import CORRECTED, FIGURES, Style, chart_data, group_labels
from polars_mecor.results.tables import Tables


def curve_chart(style: Style, tables: Tables, values: Any, reference: Any) -> Any:
    """Draw the corrected curve in its band, the naive one, and the line of no effect. Each group has a panel."""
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
    frame = frame.with_columns(note=pl.when(pl.col("estimate").is_null().all().over("group")).then(pl.lit("failed")))

    scale_name = "usual level" if covariate(tables).kind == "Replicates" else "true value"
    x = style.axis("x", "value:Q", f"{name} ({scale_name})", {"zero": False, "nice": False})
    y_title = with_interval(tables, f"{style.measure} against {reference:.4g}")
    fits = ["corrected", "naive"] if frame["naive_estimate"].count() else ["corrected"]
    base = style.alt.Chart().encode(x=x)
    lines = (
        base.transform_calculate(corrected="datum.estimate", naive="datum.naive_estimate")
        .transform_fold(fits, ["fit", "effect"])
        .mark_line(strokeWidth=2)
        .encode(y=style.effect("y", "effect:Q", y_title, None if apart else frame), **style.fits(fits, "strokeDash"))
    )
    band = base.mark_area(opacity=0.18, color=CORRECTED).encode(y="conf_low:Q", y2="conf_high:Q")
    layers, data = [band, style.no_effect("y"), lines, style.notes()], chart_data(frame, "group")
    return style.panels(style.layered(layers, data), "group", "y" if apart else "")
