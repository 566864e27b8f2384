"""What the charts share.

Fields have fixed names of ours, so the caller's names and labels appear only as data and titles, never in an
expression.
"""

from collections.abc import Sequence
from typing import Any

import polars as pl

from polars_mecor.errors import MecorError
from polars_mecor.extras import require
from polars_mecor.results.tables import Tables

CORRECTED, NAIVE, ALONE = "#1f63a8", "#d1762b", "#6b6b6b"
WIDTH, HEIGHT = 380, 220
MOST_ROWS = 5000
"""The most rows of data in a chart, since Altair refuses more."""


def title(text: str) -> str:
    """Make text safe as an axis title, by replacing its line breaks and backslashes.

    Vega-Lite quotes a title in the expression for screen readers, and escapes nothing but the quotes.
    """
    return " ".join(text.split()).replace("\\", "\N{REVERSE SOLIDUS OPERATOR}")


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
        rows = pl.DataFrame([frame[key] for key in keys]).rows() if keys else [()] * frame.height
        group = pl.Series(
            [", ".join(f"{key} = {value}" for key, value in zip(keys, row, strict=True)) for row in rows],
            dtype=pl.String,
        )
        frame = frame.select("term", **columns).with_columns(group=group).filter(pl.col("term").is_in(self._terms))
        return frame.with_columns(pl.when(pl.col(pl.Float64).is_finite()).then(pl.col(pl.Float64)))

    def _panels(
        self, frame: pl.DataFrame, layers: list[Any], *, by_group: bool, height: Any = HEIGHT, free: str = "xy"
    ) -> Any:
        """Draw the layers in a panel for each term or, if `by_group`, for each term in each group.

        `free` names the axes whose scales may differ between panels.
        """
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
