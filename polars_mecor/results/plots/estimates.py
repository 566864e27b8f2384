"""Estimates with their intervals, of coefficients, subgroups or shares: as a forest, or along a time axis."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from polars_mecor.results.figures import with_interval, written
from polars_mecor.results.plots.panels import (
    CORRECTED,
    FIGURES,
    FONT,
    HEIGHT,
    NUMBERS,
    WIDTH,
    Style,
    chart_data,
    group_labels,
)

MOST_ROWS = 24
"""A forest of more groups than this is put in order of their estimates, with one line for each."""
MOST_NAMED_ROWS = 52
"""A forest of more groups than this grows no taller, and doesn't name them."""
MOST_RANGE = 20
"""Terms share an axis unless it would be this many times as long as some term's corrected interval."""
ORDER = ["corrected", "naive", "subset alone"]
DATES = {"1y": "%Y", "1mo": "%b %Y", "1d": "%-d %b %Y"}
"""How an axis writes times that all start a year, a month or a day."""
PERIOD = r"(?i)(?<![a-z])(year|quarter|month|week|day)s?(?![a-z])"
"""A number is taken for a time if its column's name has one of these words."""


def estimates(style: Style, fits: Mapping[str, pl.DataFrame], keys: Sequence[str], labels: Mapping[str, str]) -> Any:
    """Draw some fits, whose frames have the same `keys` and terms in the same rows. `labels` renames the terms."""
    corrected = fits["corrected"]
    time = next((each for key in keys if (each := _as_time(corrected[key])) is not None), None)
    groups = group_labels(corrected, [key for key in keys if time is None or key != time.name])
    marks = pl.concat(
        frame.select("term", *FIGURES).with_columns(group=groups, fit=pl.lit(name), time=pl.lit(time))
        for name, frame in fits.items()
    )
    lacking = pl.col("estimate").is_null() & (pl.col("fit") == "corrected")
    note = pl.when(lacking.all().over("fit", "group", "time")).then(pl.lit("failed"))
    marks = marks.with_columns(note=note.when(lacking).then(pl.lit("no estimate")))
    low = pl.col("conf_low").log() if style.ratios else pl.col("conf_low")
    marks = marks.with_columns(unbounded=(pl.col("conf_high") - low).is_infinite())
    marks = marks.filter(pl.col("term").is_in(style.terms))
    marks = marks.sort(pl.col("term").cast(pl.Enum(style.terms)), maintain_order=True)
    marks = marks.with_columns(pl.col("term").replace(labels))
    if time is not None or groups.n_unique() > MOST_ROWS:
        marks = marks.filter(pl.col("fit") != "subset alone")
    if time is not None:
        return _trend(style, marks, time.name)
    return _ranked(style, marks.drop("time")) if groups.n_unique() > MOST_ROWS else _forest(style, marks.drop("time"))


def _as_time(key: pl.Series) -> pl.Series | None:
    """Read a key as times, if it has several dates, texts such as "2025-03", or numbers of months or the like."""
    if key.null_count() or key.n_unique() < 2:
        return None
    if key.dtype.is_numeric():
        return key.cast(pl.Float64) if re.search(PERIOD, key.name) and key.n_unique() > 2 else None
    if isinstance(key.dtype, pl.String | pl.Categorical | pl.Enum):
        key = key.cast(pl.String).str.replace(r"^(\d{4}-\d\d)$", "${1}-01").str.to_date("%Y-%m-%d", strict=False)
    if not isinstance(key.dtype, pl.Date | pl.Datetime) or key.null_count():
        return None
    # The clock's reading is drawn as if in UTC, so that the reader's own time zone can't move it to another day.
    return key.cast(pl.Datetime) if key.dtype == pl.Date else key.dt.replace_time_zone(None)


def _intervals(style: Style, marks: pl.DataFrame, place: dict[str, Any], size: int, *, shared: bool) -> list[Any]:
    """Make the layers of points on their intervals, each at its `place` down the chart."""
    fits = [name for name in ORDER if name in marks["fit"]]
    x = style.effect("x", "estimate:Q", with_interval(style.tables, style.measure), marks if shared else None)
    base = style.alt.Chart().encode(**place, tooltip=["term:N", "group:N", "fit:N", *(f"{j}:Q" for j in FIGURES)])
    rule = base.mark_rule(strokeWidth=1.5 if size > 20 else 0.6).encode(**style.fits(fits))
    rules = [rule.encode(x="conf_low:Q", x2="conf_high:Q")]
    # An interval with an infinite limit runs to the chart's edge, since a bare point would look exact.
    for limit, edge in ("conf_low", 0), ("conf_high", WIDTH):
        unbounded = rule.transform_filter("datum.unbounded").encode(x="estimate:Q")
        rules += [
            unbounded.transform_filter(f"isValid(datum.{limit})").encode(x2=f"{limit}:Q"),
            unbounded.transform_filter(f"!isValid(datum.{limit})").encode(x2=style.alt.value(edge)),
        ] * marks["unbounded"].any()
    points = base.mark_point(filled=True, size=size, opacity=1).encode(x=x, **style.fits(fits, "shape"))
    return [*rules, points, *([] if style.shares else [style.no_effect("x")])]


def _forest(style: Style, marks: pl.DataFrame) -> Any:
    """Draw a row for each group in a panel for each term, or else a row for each term. Write the figures beside."""
    alt = style.alt
    if (marks["group"] == "").all():
        low, high = (pl.col(name).log() if style.ratios else pl.col(name) for name in FIGURES[1:])
        length = high.max().clip(lower_bound=0) - low.min().clip(upper_bound=0)
        squeezed = marks.select(length > MOST_RANGE * (high - low).filter(pl.col("fit") == "corrected").min()).item()
        if style.shares or not squeezed or not 1 < len(style.terms) <= MOST_ROWS // 2:
            marks = marks.with_columns(group="term", term=pl.lit(""))
    scale = 100 if style.shares else 1
    texts = [written(*row, ratio=style.ratios) for row in marks.select(pl.col(FIGURES) * scale).iter_rows()]
    texts = [text.replace(" (", "% (") for text in texts] if style.shares else texts
    marks = marks.with_columns(text=pl.when(pl.col("estimate").is_null()).then("note").otherwise(pl.Series(texts)))
    n_panels, n_rows, n_fits = (marks[name].n_unique() for name in ("term", "group", "fit"))
    rows = style.axis(
        "y",
        "group:N",
        None,
        {"paddingInner": 1 / (n_fits + 1), "paddingOuter": 0.15},
        ticks=False,
        domain=False,
        labelPadding=8,
    )
    place = {"y": rows.sort(style.in_order("group")), "yOffset": alt.YOffset("fit:N", sort=style.in_order("fit"))}
    shade = alt.when(alt.datum.fit == "corrected").then(alt.value("black")).otherwise(alt.value("#555"))
    figures = alt.Chart().transform_filter("isValid(datum.text)").mark_text(align="left", fontSize=FONT)
    figures = figures.encode(text="text:N", x=alt.value(WIDTH + 12), color=shade, **place)
    layers = [figures, *_intervals(style, marks, place, 55, shared=n_panels == 1)]
    chart = style.layered(layers, chart_data(marks, "term", "group", "fit"), height=n_rows * 15 * (n_fits + 1))
    return style.panels(chart, "term", "x", columns=1 if n_panels * (n_rows + 2) <= MOST_ROWS else 2)


def _ranked(style: Style, marks: pl.DataFrame) -> Any:
    """Draw many groups in order of their corrected estimates, in a panel of bounded height for each term."""
    corrected = pl.col("fit") == "corrected"
    n_groups, n_lacking = marks["group"].n_unique(), marks.drop_nulls("note")["group"].n_unique()
    if n_lacking:
        style.subtitles.append(f"No estimate in {n_lacking:,} of {n_groups:,} groups")
    marks = marks.with_columns(
        pl.when(corrected).then(pl.col("conf_low", "conf_high", "unbounded")),
        rank=pl.col("estimate").filter(corrected).first().over("term", "group").fill_null(float("inf")),
    )
    marks = marks.with_columns(pl.struct("rank", "group").rank("dense").over("term").alias("rank"))
    named = n_groups <= MOST_NAMED_ROWS
    title = None if named else f"{n_groups:,} groups, in order of the corrected estimate"
    rows = style.axis("y", "group:N", title, labels=named, ticks=False, domain=False, labelFontSize=FONT - 1)
    place = {"y": rows.sort(style.alt.EncodingSortField("rank", op="min"))}
    layers = _intervals(style, marks, place, 30 if named else 8, shared=len(style.terms) == 1)
    chart = style.layered(layers, chart_data(marks, "term"), height=FONT * n_groups if named else 2 * HEIGHT)
    return style.panels(chart, "term", "xy")


def _trend(style: Style, marks: pl.DataFrame, time: str) -> Any:
    """Draw a line for each fit, and a band for the corrected intervals, in a panel for each term and group."""
    alt, marks = style.alt, style.first_groups(marks)
    if marks["time"].dtype.is_numeric():
        ticks: dict[str, Any] = {"format": ".9~g", "tickMinStep": int((marks["time"] % 1 == 0).all())}
        x = style.axis("x", "time:Q", time, {"zero": False, "nice": False, "padding": 8}, **ticks)
    else:
        times = marks["time"].unique().sort()
        whole = (form for period, form in DATES.items() if (times == times.dt.truncate(period)).all())
        marked = times.gather_every(-(-len(times) // 4)).dt.epoch("ms").to_list()
        ticks = NUMBERS | {"format": next(whole, "%Y-%m-%d %H:%M"), "values": marked}
        x = style.axis("x", "time:T", time, {"type": "utc", "padding": 8}, **ticks)
        marks = marks.with_columns(pl.col("time").dt.epoch("ms"))
    if (marks["group"] != "").any():
        marks = marks.with_columns(term=pl.concat_str("term", "group", separator=", "))
    alone, fits = marks["term"].n_unique() == 1, ORDER[:2]
    y = style.effect("y", "estimate:Q", with_interval(style.tables, style.measure), marks if alone else None)
    base = alt.Chart().encode(x=x, tooltip=["term:N", "fit:N", *(f"{name}:Q" for name in FIGURES)])
    corrected = base.transform_filter(alt.datum.fit == "corrected")
    layers = [
        corrected.mark_area(color=CORRECTED, opacity=0.18).encode(y="conf_low:Q", y2="conf_high:Q"),
        base.mark_line().encode(y=y, **style.fits(fits, "strokeDash")),
        corrected.mark_circle(color=CORRECTED, opacity=1, size=30 if marks["time"].n_unique() <= 60 else 4).encode(y=y),
        style.notes(x=x, y=alt.value(HEIGHT - 6), angle=alt.value(270)),
        *([] if style.shares else [style.no_effect("y")]),
    ]
    return style.panels(style.layered(layers, chart_data(marks, "term")), "term", "y")
