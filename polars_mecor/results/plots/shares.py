"""The chart of naive and corrected shares."""

from collections.abc import Sequence
from typing import Any

import polars as pl

from polars_mecor.errors import MecorError, listed
from polars_mecor.extras import require
from polars_mecor.results.plots.panels import (
    CORRECTED,
    HEIGHT,
    NAIVE,
    WIDTH,
    chart_data,
    facet,
    group_labels,
    in_order,
    notes,
    title,
)
from polars_mecor.results.shares import ShareTables
from polars_mecor.studies import as_list

DRAWN = ("estimate", "conf_low", "conf_high")


def plot_shares(tables: ShareTables, terms: str | Sequence[str] | None) -> Any:
    """Draw the shares along a time axis if a key of `by=` is a date, and else as points on their intervals."""
    alt = require("altair", "plot", "Fit.plot()")
    names = tables.solution.terms
    if unknown := [term for term in as_list(terms) if term not in names]:
        raise MecorError(f"The fit has no term {listed(unknown)}. Its terms are {listed(names)}.")
    tidy = tables.tidy().filter(pl.col("term").is_in(as_list(terms) or list(names)))
    if not tidy["estimate"].count():
        raise MecorError("Nothing could be estimated, so there is nothing to plot. The fit's summary() says why.")
    time = next((key for key in tables.keys if isinstance(tidy.schema[key], pl.Date | pl.Datetime)), None)
    frame = _marks(tidy, tables.keys, time)
    colour = alt.Color("fit:N", title=None, scale=alt.Scale(domain=["corrected", "naive"], range=[CORRECTED, NAIVE]))
    base = alt.Chart().encode(color=colour, tooltip=["term:N", "fit:N", *(f"{name}:Q" for name in DRAWN)])
    share = {
        "title": f"Share, with {100 * (1 - tables.options.alpha):g}% interval",
        "axis": alt.Axis(format="~%", tickCount=5),
    }
    if time is not None:
        layers, height = _over_time(alt, base, time, share), HEIGHT
    else:
        layers, height = _side_by_side(alt, base, "group" if tables.keys else "term", share), alt.Step(14)
    chart = alt.layer(*layers, data=chart_data(frame, "term", "group", "panel")).properties(width=WIDTH, height=height)
    if not tables.keys:
        return chart
    return chart.facet(facet(alt, "panel"), columns=2).resolve_scale(**{"x" if time is None else "y": "independent"})


def _marks(tidy: pl.DataFrame, keys: Sequence[str], time: str | None) -> pl.DataFrame:
    """Give a row for each corrected and each naive share, under fixed names. The key `time` becomes the axis."""
    groups = group_labels(tidy, [key for key in keys if key != time])
    panels = [f"{term}, {group}" if time and group else term for term, group in zip(tidy["term"], groups, strict=True)]
    frame = tidy.select("term", *DRAWN, "naive_estimate").with_columns(group=groups, panel=pl.Series(panels))
    if time is not None:
        # The clock's reading is drawn as if in UTC, so that the reader's own time zone can't move it to another day.
        clock = tidy[time].cast(pl.Datetime) if tidy[time].dtype == pl.Date else tidy[time].dt.replace_time_zone(None)
        frame = frame.with_columns(time=clock.dt.epoch("ms"))
    naive = frame.drop(DRAWN).rename({"naive_estimate": "estimate"}).with_columns(fit=pl.lit("naive"))
    note = pl.when(pl.col("estimate").is_null()).then(pl.lit("failed"))
    return pl.concat(
        [frame.drop("naive_estimate").with_columns(fit=pl.lit("corrected"), note=note), naive], how="diagonal"
    )


def _over_time(alt: Any, base: Any, time: str, share: dict[str, Any]) -> list[Any]:
    """Make a line for each fit, and a band for the corrected shares' intervals."""
    x = alt.X("time:T", title=title(time), scale=alt.Scale(type="utc"))
    base = base.encode(x=x)
    band = base.transform_filter(alt.datum.fit == "corrected").mark_area(opacity=0.2)
    return [
        base.mark_line(point=True).encode(y=alt.Y("estimate:Q", **share)),
        band.encode(y=alt.Y("conf_low:Q", **share), y2="conf_high:Q"),
        notes(alt, x=x, y=alt.value(HEIGHT - 6), angle=alt.value(270)),
    ]


def _side_by_side(alt: Any, base: Any, rows: str, share: dict[str, Any]) -> list[Any]:
    """Make a point for each fit and a rule for each interval, in a row for each value of the field `rows`."""
    place = {"y": alt.Y(f"{rows}:N", title=None, sort=in_order(alt, rows)), "yOffset": alt.YOffset("fit:N", sort=None)}
    base = base.encode(**place)
    return [
        base.mark_point(filled=True, size=70, opacity=1).encode(x=alt.X("estimate:Q", **share)),
        base.mark_rule(strokeWidth=2).encode(x=alt.X("conf_low:Q", **share), x2="conf_high:Q"),
        notes(alt, **place),
    ]
