"""A report to read, in a terminal or a notebook."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape
from math import isfinite
from typing import Any

import polars as pl

from polars_mecor.cautions import Caution
from polars_mecor.results import assumptions, error_models, subset
from polars_mecor.results.cautions import as_warning
from polars_mecor.results.tables import Tables

MOST_FITS = 12
DIAGNOSTICS = {
    "n_validated": "Rows validated",
    "sensitivity": "Sensitivity",
    "specificity": "Specificity",
    "attenuation": "Attenuation factor",
    "attenuation_conf_low": "  lower limit",
    "attenuation_conf_high": "  upper limit",
    "partial_r2": "Partial R²",
    "f_statistic": "F",
    "reliability": "Reliability",
    "variance_between": "Variance between people",
    "variance_within": "Variance within people",
}


@dataclass
class Grid:
    title: str
    rows: list[list[str]]
    """The first is the header."""
    n_labels: int = 1

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        lines = [
            "  ".join(
                cell.ljust(width) if j < self.n_labels else cell.rjust(width)
                for j, (cell, width) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in self.rows
        ]
        return "\n".join([self.title, *lines])

    def html(self) -> str:
        def line(row: list[str], tag: str) -> str:
            sides = ["left" if j < self.n_labels else "right" for j in range(len(row))]
            return "".join(
                f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>'
                for cell, side in zip(row, sides, strict=True)
            )

        body = "".join(f"<tr>{line(row, 'td')}</tr>" for row in self.rows[1:])
        head = f"<thead><tr>{line(self.rows[0], 'th')}</tr></thead>"
        return f"<p><strong>{escape(self.title)}</strong></p><table>{head}<tbody>{body}</tbody></table>"


class Summary(str):
    """Text that shows itself without quotes, and as tables in a notebook."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def _number(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:.6f}" if value == 0 or not isfinite(value) or 1e-3 <= abs(value) < 1e9 else f"{value:.5e}"


def _p_value(value: float | None) -> str:
    return "" if value is None else "<1e-16" if value < 1e-16 else f"{value:.2g}" if value < 1e-3 else f"{value:.3f}"


def _cells(row: dict[str, Any]) -> list[str]:
    statistic = "" if row["statistic"] is None else f"{row['statistic']:.2f}"
    return [
        *(_number(row[name]) for name in ("std_error", "conf_low", "conf_high")),
        statistic,
        _p_value(row["p_value"]),
    ]


def summary(tables: Tables, glance: pl.DataFrame, cautions: Sequence[Caution]) -> Summary:
    parts = list(_parts(tables, glance, cautions))
    text = Summary("\n\n".join(part if isinstance(part, str) else part.text() for part in parts))
    paragraphs = (
        f'<p style="white-space:pre-line">{escape(part)}</p>' if isinstance(part, str) else part.html()
        for part in parts
    )
    text._html = f"<div>{''.join(paragraphs)}</div>"
    return text


def _parts(tables: Tables, glance: pl.DataFrame, cautions: Sequence[Caution]) -> Iterator[str | Grid]:
    model, options = tables.model, tables.options
    studies = ", ".join(f"{study.substitute} ({study.kind})" for study in model.studies)
    outcome = model.truth.outcome_name if model.truth else model.outcome_name
    yield f"{tables.method.title}: {tables.family.title} model of {outcome}\nMeasured with error: {studies}"
    yield from assumptions.statement(tables)
    if options.exponentiate:
        yield f"Estimates and limits are {tables.family.ratio} ratios. Standard errors are of their logarithms."

    level = f"{100 * (1 - options.alpha):g}%"
    header = ["std. error", f"{level} low", f"{level} high", "statistic", "p"]
    tidy = {kind: tables.tidy(kind) for kind in tables.solution.coefficients}
    naive, diagnostics = tables.naive(), error_models.diagnostics(tables)
    size, n_studies = len(tables.shown), len(tables.solution.diagnoses)
    for number, fit in enumerate(glance.head(MOST_FITS).iter_rows(named=True)):
        counts = {
            "Rows used": "n_obs",
            "dropped": "n_dropped",
            "clusters": "n_clusters",
            "failed bootstrap draws": "n_boot_failed",
        }
        keys = [f"[{', '.join(f'{key} = {fit[key]}' for key in tables.keys)}]"] if tables.keys else []
        yield "\n".join(
            [*keys, "; ".join(f"{label}: {fit[name]:,}" for label, name in counts.items() if fit[name] is not None)]
        )

        rows = [["term", "inference", "estimate", *header]]
        for j in range(number * size, (number + 1) * size):
            figures = [(kind, frame.row(j, named=True)) for kind, frame in tidy.items()]
            for place, (kind, row) in enumerate(
                [each for each in figures if each[1]["conf_low"] is not None] or figures[:1]
            ):
                rows.append(
                    ["" if place else row["term"], kind, "" if place else _number(row["estimate"]), *_cells(row)]
                )
        yield Grid("Corrected", rows, n_labels=2)

        if subset.found(tables):
            yield from _subset(tables, number, header)

        uncorrected = naive.slice(number // model.n_scenarios * size, size).iter_rows(named=True)
        yield Grid(
            "Uncorrected",
            [
                ["term", "estimate", *header],
                *([row["term"], _number(row["estimate"]), *_cells(row)] for row in uncorrected),
            ],
        )
        if fit["residual_std_error"] is not None:
            spread = _number(fit["residual_std_error"])
            yield f"Residual standard error (uncorrected): {spread} on {fit['df_residual']} degrees of freedom"

        own = diagnostics.slice(number * n_studies, n_studies)
        lines = [
            [label, *map(_p_value if name.endswith("_p_value") else _number, own[name])]
            for name, label in (DIAGNOSTICS | assumptions.LABELS).items()
            if name in own.columns and own[name].null_count() < n_studies
        ]
        yield Grid("Measurement error", [["", *own["substitute"]], *lines])
        yield from _agreements(tables, number)
    if glance.height > MOST_FITS:
        yield f"And {glance.height - MOST_FITS:,} more fits: see tidy() and glance()."
    yield from (f"Warning: {as_warning(caution, tables.naming)}" for caution in cautions)


def _subset(tables: Tables, group: int, header: list[str]) -> Iterator[str | Grid]:
    rows = subset.alone(tables).slice(group * len(tables.shown), len(tables.shown)).iter_rows(named=True)
    lines = [[row["term"], _number(row["estimate"]), *_cells(row), _number(row["n_equivalent"])] for row in rows]
    yield Grid("Validated rows alone", [["term", "estimate", *header, "equivalent rows"], *lines])
    yield "Equivalent rows: how many validated rows would by themselves be as precise as the corrected fit."


def _agreements(tables: Tables, group: int) -> Iterator[Grid]:
    report = subset.found(tables)
    for each in report.agreements if report and not tables.solution.failed[0, group] else ():
        lines = [
            [level, *map(_number, map(int, row))] for level, row in zip(each.levels, each.counts[group], strict=True)
        ]
        cut = ", cut at one half" if each.rounded else ""
        title = f"Validated rows by {each.study.name} (down) and {each.study.substitute} (across{cut})"
        yield Grid(title, [["", *each.levels], *lines])
