"""What the charts share.

A chart's data have fixed column names of ours, so the caller's names and labels appear only as data and titles, never
in an expression.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from polars_mecor.errors import MecorError
from polars_mecor.extras import require
from polars_mecor.frames.source.values import as_python
from polars_mecor.results.tables import Tables

CORRECTED, NAIVE, ALONE, FAILED = "#1f63a8", "#d1762b", "#6b6b6b", "#b3261e"
WIDTH, HEIGHT = 380, 220
MOST_CHART_ROWS = 5000
"""The most rows of data in a chart, since Altair refuses more."""
MARKUP, INERT = "<([/!])", "<\N{WORD JOINER}"
"""What could end the script that holds a chart in HTML, and the start that looks the same and can't."""


def title(text: str) -> str:
    """Make text safe as an axis title, by replacing its line breaks and backslashes.

    Vega-Lite quotes a title in the expression for screen readers, and escapes nothing but the quotes.
    """
    return re.sub(MARKUP, INERT + r"\1", " ".join(text.split())).replace("\\", "\N{REVERSE SOLIDUS OPERATOR}")


def group_labels(frame: pl.DataFrame, keys: Sequence[str]) -> pl.Series:
    """Join each row's keys into one label, as in "site = north, year = 2020"."""
    columns = [as_python(frame[key], key) if frame[key].dtype.is_float() else frame[key] for key in keys]
    rows = zip(*columns, strict=True) if keys else [()] * frame.height
    labels = [", ".join(f"{key} = {value}" for key, value in zip(keys, row, strict=True)) for row in rows]
    return pl.Series(labels, dtype=pl.String)


def chart_data(frame: pl.DataFrame, *ordered: str) -> pl.DataFrame:
    """Make a frame's text safe in HTML, and refuse too many rows.

    Each `ordered` field gets a column for `in_order`, which keeps its values in the order in which they first appear.
    """
    if frame.height > MOST_CHART_ROWS:
        raise MecorError(
            f"This chart would have {frame.height:,} marks. Choose fewer with terms=, or plot part of tidy()."
        )
    frame = frame.with_columns(pl.col(pl.String).str.replace_all(MARKUP, INERT + "${1}")).with_row_index("place")
    return frame.with_columns(pl.col("place").min().over(name).alias(f"{name}_place") for name in ordered).drop("place")


def in_order(alt: Any, field: str) -> Any:
    """Give the `sort=` for a field that `chart_data` ordered."""
    return alt.EncodingSortField(f"{field}_place", op="min")


def facet(alt: Any, field: str) -> Any:
    """Give the encoding that makes a panel for each value of a field that `chart_data` ordered."""
    header = alt.Header(labelFontSize=13, labelFontWeight="bold")
    return alt.Facet(f"{field}:N", title=None, sort=in_order(alt, field), header=header)


def no_effect(alt: Any, axis: str, ratios: bool) -> Any:
    """Make the layer that marks no effect on an axis: a ratio of 1, or a coefficient of 0."""
    line = alt.Chart().transform_aggregate(marks="count()").mark_rule(color="black", strokeDash=[2, 3])
    return line.encode(**{axis: alt.datum(int(ratios))})


def notes(alt: Any, **place: Any) -> Any:
    """Make the layer that writes the field `note` where there is no estimate. By default that is at the top left."""
    style = {"align": "left", "color": FAILED, "fontStyle": "italic"}
    place = {"x": alt.value(6), "y": alt.value(10)} | place
    return alt.Chart().transform_filter("isValid(datum.note)").mark_text(**style).encode(text="note:N", **place)


class Panels:
    """The scales, colours and layout of charts that have a panel for each of some terms."""

    def __init__(self, tables: Tables, terms: list[str]) -> None:
        self._alt = require("altair", "plot", "Fit.plot()")
        self._tables, self._terms = tables, terms
        options = tables.options
        self._scale = self._alt.Scale(
            zero=False, type="log" if options.exponentiate else "linear", padding=10, nice=not options.exponentiate
        )
        self._quantity = "Ratio" if options.exponentiate else "Coefficient"
        self._with_interval = f"{self._quantity}, with {100 * (1 - options.alpha):g}% interval"
        self._colour = self._alt.Color(
            "fit:N", title=None, scale=self._alt.Scale(domain=["corrected", "naive"], range=[CORRECTED, NAIVE])
        )

    def _labelled(self, frame: pl.DataFrame, keys: Sequence[str], **columns: pl.Expr) -> pl.DataFrame:
        """Select some columns in the chosen terms' rows, and join their keys into one label, `group`.

        An infinite value, such as an unbounded limit, becomes null.
        """
        group = group_labels(frame, keys)
        frame = frame.select("term", **columns).with_columns(group=group).filter(pl.col("term").is_in(self._terms))
        return frame.with_columns(pl.when(pl.col(pl.Float64).is_finite()).then(pl.col(pl.Float64)))

    def _no_effect(self, axis: str) -> Any:
        return no_effect(self._alt, axis, self._tables.options.exponentiate)

    def _notes(self, keys: Sequence[str]) -> pl.DataFrame:
        """Give a row for each term and group in order, with a `note` if any of its fits has no estimate."""
        tables = self._tables
        tidy = tables.tidy(tables.options.inference[0])
        failed = pl.Series(np.repeat(tables.solution.failed.T.ravel(), len(tables.shown)))
        rows = self._labelled(tidy, keys, failed=pl.lit(failed), blank=pl.col("estimate").is_null())
        note = (
            pl.when(pl.col("failed").all())
            .then(pl.lit("failed"))
            .when(pl.col("blank").all())
            .then(pl.lit("no estimate"))
            .when(pl.col("failed").any())
            .then(pl.format("{} of {} fits failed", pl.col("failed").sum(), pl.len()))
        )
        return rows.group_by("term", "group", maintain_order=True).agg(note=note)

    def _panels(
        self,
        frame: pl.DataFrame,
        layers: list[Any],
        keys: Sequence[str],
        *,
        rows: Any = None,
        height: Any = HEIGHT,
        free: str = "xy",
    ) -> Any:
        """Draw the layers in a panel for each term in each group of these `keys`, and say which have no estimate.

        If the groups are the `rows` of one panel, give that encoding. `free` names the axes whose scales may differ
        between panels.
        """
        alt, noted = self._alt, self._notes(keys)
        if noted["note"].count():
            order = noted.select("term", "group").with_row_index("order")
            frame = pl.concat([frame, noted.drop_nulls("note")], how="diagonal_relaxed")
            frame = frame.join(order, on=["term", "group"], how="left", maintain_order="left")
            frame = frame.sort("order", maintain_order=True).drop("order")
            layers = [*layers, notes(alt) if rows is None else notes(alt, y=rows)]
        if rows is None and keys:
            frame = frame.with_columns(term=pl.concat_str("term", "group", separator=", "))
        chart = alt.layer(*layers, data=chart_data(frame, "term", "group")).properties(width=WIDTH, height=height)
        return chart.facet(facet(alt, "term"), columns=2).resolve_scale(**dict.fromkeys(free, "independent"))
