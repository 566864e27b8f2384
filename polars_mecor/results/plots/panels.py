"""What the charts share: axes, legends and panels, in a style for print.

A chart's data have fixed column names of ours, so the caller's names and labels appear only as data and titles, never
in an expression. Nothing is set in a chart's `config`, so charts can be joined with | and &, and a theme still applies.
"""

import re
from collections.abc import Sequence
from typing import Any

import polars as pl

from polars_mecor.errors import MecorError
from polars_mecor.extras import require
from polars_mecor.results.figures import measure
from polars_mecor.results.shares import ShareTables
from polars_mecor.results.tables import Tables, key_texts

CORRECTED, NAIVE, ALONE, FAILED = "#1f63a8", "#d1762b", "#6b6b6b", "#b3261e"
MARKS = [(CORRECTED, "square", [1, 0]), (NAIVE, "circle", [6, 4]), (ALONE, "triangle-up", [1, 0])]
"""The colour, shape and dashes of a chart's first, second and third fit. The last two tell them apart in grey."""
WIDTH, HEIGHT, FONT = 320, 220, 12
AXIS: dict[str, Any] = {"labelFontSize": FONT, "titleFontSize": FONT, "labelLimit": 400, "titlePadding": 8}
AXIS |= {"grid": False, "domainColor": "black", "tickColor": "black", "labelFlush": False}
NUMBERS: dict[str, Any] = {"format": ",.9~g", "tickCount": 5, "labelOverlap": "greedy", "labelSeparation": 6}
"""What an axis of numbers adds to any `AXIS`."""
MOST_CHART_ROWS = 5000
"""The most rows of data in a chart, since Altair refuses more."""
MOST_PANELLED_GROUPS = 12
"""Of more groups than this, only the first have panels."""
MARKUP, INERT = "<([/!])", "<\N{WORD JOINER}"
"""What could end the script that holds a chart in HTML, and the start that looks the same and can't."""
FIGURES = ("estimate", "conf_low", "conf_high")


def inert(text: str) -> str:
    """Make text safe as a title, and put it on one line."""
    return re.sub(MARKUP, INERT + r"\1", " ".join(text.split()))


def group_labels(frame: pl.DataFrame, keys: Sequence[str]) -> pl.Series:
    """Join each row's keys into one label, as in "site = north, year = 2020"."""
    labels = [", ".join(f"{key} = {value}" for key, value in row.items()) for row in key_texts(frame, keys)]
    return pl.Series(labels, dtype=pl.String)


def chart_data(frame: pl.DataFrame, *ordered: str) -> pl.DataFrame:
    """Make a frame's text safe in HTML and its infinities null, and refuse too many rows.

    Each `ordered` field gets a column for `in_order`, which keeps its values in the order in which they first appear.
    """
    if frame.height > MOST_CHART_ROWS:
        raise MecorError(
            f"This chart would have {frame.height:,} marks. Choose fewer terms= or values=, or plot part of tidy()."
        )
    numbers, text = pl.col(pl.Float64), pl.col(pl.String).str.replace_all(MARKUP, INERT + "${1}")
    frame = frame.with_columns(text, pl.when(numbers.is_finite()).then(numbers)).with_row_index("place")
    return frame.with_columns(pl.col("place").min().over(name).alias(f"{name}_place") for name in ordered).drop("place")


class Style:
    """Makes the parts of one chart, with the caller's titles in place of ours."""

    def __init__(self, tables: Tables | ShareTables, terms: Sequence[str], titles: dict[str, str | None]) -> None:
        """`titles` has the chart's as "title", and those of the axes as "x" and "y"."""
        self.alt = require("altair", "plot", "Fit.plot()")
        self.tables, self.terms, self.titles = tables, terms, titles
        self.ratios, self.shares = tables.options.exponentiate, isinstance(tables, ShareTables)
        self.measure = measure(tables, terms)
        self.subtitles: list[str] = []
        self._has_backslash = False

    def axis(
        self, side: str, field: str, title: str | None, scale: Any = None, *, own: bool = False, **axis: Any
    ) -> Any:
        """Encode a field on the "x" or "y" axis, under any title of the caller's, unless it keeps its `own`."""
        title = title if own or self.titles.get(side) is None else self.titles[side]
        self._has_backslash |= "\\" in (title or "")
        plain = AXIS | NUMBERS if field.endswith(":Q") else AXIS
        encoding = getattr(self.alt, side.upper())(field, title=inert(title) if title else None, axis=plain | axis)
        return encoding if scale is None else encoding.scale(**scale)

    def effect(self, side: str, field: str, title: str, frame: pl.DataFrame | None = None) -> Any:
        """Encode estimates. Ratios get a logarithmic axis, marked at round values if one `frame` spans every panel."""
        if self.shares:
            return self.axis(side, field, title, format="~%")
        if not self.ratios:
            return self.axis(side, field, title, {"zero": False, "padding": 10, "nice": False})
        ticks: dict[str, Any] = {}
        if frame is not None:
            values = pl.concat([*frame[FIGURES].cast(pl.Float64), pl.Series([1.0])]).to_numpy()
            values = values[(values > 0) & (values < float("inf"))]
            # Vega's own marks are few on an axis that spans little more than a doubling, and crowded on a longer one.
            if 2.5 < (span := float(values.max()) / float(values.min())) < 1000:
                steps = (1, 2, 5) if span > 20 else (1, 2, 3, 5) if span > 6 else (1, 1.5, 2, 3, 5, 7)
                ticks = {"values": [step * 10.0**power for power in range(-3, 4) for step in steps], "tickCount": 42}
        return self.axis(side, field, title, {"type": "log", "padding": 10, "nice": False}, **ticks)

    def fits(self, names: Sequence[str], *channels: str) -> dict[str, Any]:
        """Encode the field `fit` by colour, and by any of the channels "shape" and "strokeDash"."""
        key = {"orient": "top", "labelFontSize": FONT, "labelExpr": "upper(datum.label[0]) + slice(datum.label, 1)"}
        if "strokeDash" in channels:
            key |= {"symbolType": "stroke", "symbolSize": 500, "symbolStrokeWidth": 2, "symbolOpacity": 1}
        ranges = dict(zip(("color", "shape", "strokeDash"), zip(*MARKS, strict=True), strict=True))
        return {
            channel: {"field": "fit", "type": "nominal", "title": None, "legend": key}
            | {"scale": {"domain": list(names), "range": list(ranges[channel][: len(names)])}}
            for channel in ("color", *channels)
        }

    def in_order(self, field: str) -> Any:
        """Give the `sort=` for a field that `chart_data` ordered."""
        return self.alt.EncodingSortField(f"{field}_place", op="min")

    def no_effect(self, side: str) -> Any:
        """Make the layer that marks no effect on an axis: a ratio of 1, or a coefficient of 0."""
        line = self.alt.Chart().transform_aggregate(marks="count()").mark_rule(color="black", strokeDash=[2, 3])
        return line.encode(**{side: self.alt.datum(int(self.ratios))})

    def notes(self, **place: Any) -> Any:
        """Make the layer that writes the field `note` where there is no estimate, by default at the top left."""
        text = self.alt.Chart().transform_filter("isValid(datum.note)")
        text = text.mark_text(align="left", color=FAILED, fontStyle="italic", fontSize=FONT)
        return text.encode(text="note:N", **{"x": self.alt.value(6), "y": self.alt.value(10)} | place)

    def first_groups(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Keep the rows of as many values of `group` as may have panels, and say so if there are more."""
        groups = frame["group"].unique(maintain_order=True)
        if len(groups) > MOST_PANELLED_GROUPS:
            self.subtitles.append(f"The first {MOST_PANELLED_GROUPS} of {len(groups):,} groups")
        return frame.filter(pl.col("group").is_in(groups[:MOST_PANELLED_GROUPS].implode()))

    def layered(self, layers: Sequence[Any], data: pl.DataFrame, height: Any = HEIGHT) -> Any:
        """Draw layers over one another, with no box around them."""
        if self.ratios:  # One that has underflowed to 0 would leave a logarithmic axis empty.
            ratios = pl.selectors.by_name(*FIGURES, "naive_estimate", require_all=False).as_expr()
            data = data.with_columns(pl.when(ratios > 0).then(ratios))
        chart = self.alt.layer(*layers, data=data, width=WIDTH, height=height, view={"stroke": None})
        # Vega-Lite quotes axis titles in each mark's description for screen readers, and fails to escape a backslash.
        return chart.encode(description=self.alt.value("mark")) if self._has_backslash else chart

    def panels(self, chart: Any, field: str, free: str, columns: int = 2) -> Any:
        """Make a panel for each value of a field that `chart_data` ordered. `free` names the axes that may differ."""
        if (chart.data[field] == "").all():
            return chart
        header = {"labelFontSize": FONT + 1, "labelFontWeight": "bold", "labelAnchor": "start", "labelPadding": 6}
        facet = self.alt.Facet(f"{field}:N", title=None, sort=self.in_order(field), header=header)
        panels = chart.facet(facet, columns=columns, spacing=24).resolve_scale(**dict.fromkeys(free, "independent"))
        return panels.resolve_axis(x="independent")  # A shared axis would also be drawn below an empty place.

    def titled(self, chart: Any) -> Any:
        """Head a finished chart with any title and subtitles."""
        title, subtitles = inert(self.titles.get("title") or ""), list(map(inert, dict.fromkeys(self.subtitles)))
        heading = {"text": subtitles, "fontSize": FONT, "fontWeight": "normal"}  # A subtitle alone is not drawn.
        if title:
            heading = {"text": title, "fontSize": FONT + 2, "subtitle": subtitles or "", "subtitleFontSize": FONT}
        return chart.properties(title=heading | {"anchor": "start", "offset": 10}) if heading["text"] else chart
