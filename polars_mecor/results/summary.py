"""A report to read, in a terminal or a notebook."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from math import isfinite
from typing import Any

import polars as pl

from polars_mecor.cautions import Caution
from polars_mecor.results import assumptions, error_models, subset
from polars_mecor.results.cautions import as_warning
from polars_mecor.results.curve import straightness
from polars_mecor.results.shares import ShareTables
from polars_mecor.results.tables import KeyedTables, Tables

MOST_SHOWN_FITS = 12
"""Of more groups and scenarios than this, only the first are shown."""
COUNTS = {
    "n_obs": "Rows used: {:,}",
    "n_dropped": "dropped: {:,}",
    "n_events": "events: {:,}",
    "n_clusters": "clusters: {:,}",
    "n_boot_failed": "failed bootstrap draws: {:,}",
}
"""How a fit's heading words the columns of `glance`."""
ACCURACY = {
    "n_validated": "validated: {:,}",
    "sensitivity": "sensitivity: {:.3f}",
    "specificity": "specificity: {:.3f}",
}
"""What the heading of shares adds, since they have no table of diagnostics."""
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
class TextTable:
    """A titled table of strings, which can be set as plain text or as HTML."""

    title: str
    rows: list[list[str]]
    """The first is the header."""
    n_labels: int = 1
    """How many leading columns hold labels, which are aligned left. The others are aligned right."""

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
    """Write a count with commas, and any other number to six decimals, or with an exponent if it is tiny or huge."""
    if value is None:
        return ""
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:.6f}" if value == 0 or not isfinite(value) or 1e-3 <= abs(value) < 1e9 else f"{value:.5e}"


def _p_value(value: float | None) -> str:
    if value is None:
        return ""
    if value < 1e-16:
        return "<1e-16"
    return f"{value:.2g}" if value < 1e-3 else f"{value:.3f}"


def _inference_header(tables: KeyedTables) -> list[str]:
    """Give the headings of the columns that `_inference_cells` writes."""
    level = f"{100 * (1 - tables.options.alpha):g}%"
    return ["std. error", f"{level} low", f"{level} high", "statistic", "p"]


def _inference_cells(row: dict[str, Any]) -> list[str]:
    """Write a coefficient's standard error, limits, statistic and p-value."""
    statistic = "" if row["statistic"] is None else f"{row['statistic']:.2f}"
    figures = [_number(row[name]) for name in ("std_error", "conf_low", "conf_high")]
    return [*figures, statistic, _p_value(row["p_value"])]


def summary(tables: Tables | ShareTables, glance: pl.DataFrame, cautions: Sequence[Caution]) -> Summary:
    """Write a fit's report, as text that also carries its HTML: a preamble, a section for each fit, and warnings."""
    fits = glance.head(MOST_SHOWN_FITS).rows(named=True)
    parts = list(_shares(tables, fits) if isinstance(tables, ShareTables) else _regression(tables, fits))
    if glance.height > MOST_SHOWN_FITS:
        parts.append(f"And {glance.height - MOST_SHOWN_FITS:,} more fits: see tidy() and glance().")
    parts += [f"Warning: {as_warning(caution, tables)}" for caution in cautions]
    text = Summary("\n\n".join(part if isinstance(part, str) else part.text() for part in parts))
    paragraphs = (
        f'<p style="white-space:pre-line">{escape(part)}</p>' if isinstance(part, str) else part.html()
        for part in parts
    )
    text._html = f"<div>{''.join(paragraphs)}</div>"
    return text


def _shares(tables: ShareTables, fits: Sequence[Mapping[str, Any]]) -> Iterator[str | TextTable]:
    """Give the paragraphs and tables about shares. `fits` has the rows of `glance` that are to be shown."""
    solution = tables.solution
    yield f"Shares of classes\nMeasured with error: {solution.substitute}"
    yield solution.assumption
    tidy = tables.tidy().select("term", "estimate", "std_error", "conf_low", "conf_high", "naive_estimate")
    header = ["term", "estimate", *_inference_header(tables)[:3], "naive"]
    for group, (fit, rows) in enumerate(zip(fits, tidy.iter_slices(len(solution.terms)), strict=False)):
        yield _heading(tables, fit, _counts(tables, group) | ACCURACY)
        yield TextTable("Corrected", [header, *([term, *map(_number, figures)] for term, *figures in rows.rows())])


def _regression(tables: Tables, fits: Sequence[Mapping[str, Any]]) -> Iterator[str | TextTable]:
    """Give the paragraphs and tables about a regression. `fits` has the rows of `glance` that are to be shown."""
    yield from _preamble(tables)
    tidy = {kind: tables.tidy(kind) for kind in tables.solution.coefficients}
    naive, diagnostics = tables.naive(), error_models.diagnostics(tables)
    n_terms, n_diagnoses = len(tables.shown), len(tables.solution.diagnoses)
    estimators = assumptions.estimators(tables)
    recorded = {"n_events": "events, as recorded: {:,}"} if tables.outcome_has_error else {}
    for number, fit in enumerate(fits):
        group = number // tables.model.n_scenarios
        yield _heading(tables, fit, _counts(tables, group) | recorded)
        if tables.method.name == "regcal":
            yield f"Estimated by {estimators[group]}."
        yield _corrected(tables, tidy, range(number * n_terms, (number + 1) * n_terms))
        if tables.model.curved:
            yield _straightness(tables.model.curved.name, straightness(tables).T.ravel()[number])
        if tables.raking_report:
            alone = subset.alone(tables)
            yield _coefficients("Validated rows alone", tables, alone, group, n_equivalent="equivalent rows")
            yield "Equivalent rows: how many validated rows would by themselves be as precise as the corrected fit."
        yield _coefficients("Uncorrected", tables, naive, group)
        if fit["residual_std_error"] is not None:
            sd = _number(fit["residual_std_error"])
            yield f"Residual standard error (uncorrected): {sd} on {fit['df_residual']} degrees of freedom"
        repeated = all(study.kind == "Replicates" for study in tables.model.studies)
        yield _measurement_error(diagnostics.slice(number * n_diagnoses, n_diagnoses), repeated=repeated)
        yield from _agreements(tables, number)


def _counts(tables: Tables | ShareTables, group: int) -> dict[str, str]:
    """Give `COUNTS`, with both of a group's counts if its clusters are two-way."""
    if (other := tables.solution.other_clusters) is None:
        return COUNTS
    return COUNTS | {"n_clusters": f"two-way clusters: {{:,}} and {other[group]:,.0f}"}


def _preamble(tables: Tables) -> Iterator[str]:
    """Say what was fitted, what it assumes, and whether the estimates are ratios."""
    model = tables.model
    studies = ", ".join(f"{study.substitute} ({study.kind})" for study in model.studies)
    outcome = model.true_outcome_name
    yield f"{tables.method.title}: {tables.family.title} model of {outcome}\nMeasured with error: {studies}"
    if tables.why_not_debias:
        yield f"debias was not chosen, since {tables.why_not_debias}."
    yield from assumptions.statement(tables)
    if tables.family.absorbs:
        n_strata, n_informative = tables.n_absorbed().sum(), tables.n_absorbed(least_rows=2).sum()
        yield (
            f"Fixed effects absorbed: {n_strata:,.0f}. Strata of one row, which count among the rows used but say "
            f"nothing of the slopes: {n_strata - n_informative:,.0f}."
        )
    elif tables.naming.strata is not None:
        yield f"Strata, within which rows are compared: {tables.naming.strata.height:,}"
    if tables.options.exponentiate:
        yield f"Estimates and limits are {tables.family.ratio} ratios. Standard errors are of their logarithms."


def _heading(tables: KeyedTables, fit: Mapping[str, Any], words: Mapping[str, str]) -> str:
    """Write one fit's keys and counts, from its row of `glance`."""
    known = [name for name in words if fit[name] is not None and name not in tables.keys]
    counts = "; ".join(words[name].format(fit[name]) for name in known)
    if not tables.keys:
        return counts
    keys = ", ".join(f"{key} = {fit[key]}" for key in tables.keys)
    return f"[{keys}]\n{counts}"


def _corrected(tables: Tables, tidy: Mapping[str, pl.DataFrame], places: range) -> TextTable:
    """Set out the coefficients in some rows of `tidy`, with a line for each kind of inference that has an interval."""
    lines = [["term", "inference", "estimate", *_inference_header(tables)]]
    for place in places:
        by_kind = [(kind, frame.row(place, named=True)) for kind, frame in tidy.items()]
        with_interval = [(kind, row) for kind, row in by_kind if row["conf_low"] is not None]
        (kind, row), *others = with_interval or by_kind[:1]
        lines.append([row["term"], kind, _number(row["estimate"]), *_inference_cells(row)])
        lines += [["", kind, "", *_inference_cells(row)] for kind, row in others]
    return TextTable("Corrected", lines, n_labels=2)


def _straightness(name: str, p_value: float) -> str:
    """Report the test that a curve is straight, and say where to see the curve."""
    written = _p_value(p_value) if isfinite(p_value) else "unknown"
    return (
        f"Test of straightness for {name}: p {written.replace('<', '< ') if '<' in written else f'= {written}'}\n"
        "A curve's coefficients mean little one by one. See curve() and plot()."
    )


def _coefficients(title: str, tables: Tables, frame: pl.DataFrame, group: int, **extra: str) -> TextTable:
    """Set out one group's rows of a frame of coefficients. `extra` has the headings of any further columns."""
    lines = [["term", "estimate", *_inference_header(tables), *extra.values()]]
    for row in frame.slice(group * len(tables.shown), len(tables.shown)).iter_rows(named=True):
        lines.append([row["term"], _number(row["estimate"]), *_inference_cells(row), *(_number(row[x]) for x in extra)])
    return TextTable(title, lines)


def _measurement_error(diagnostics: pl.DataFrame, *, repeated: bool) -> TextTable:
    """Set out one fit's diagnostics, with a column for each substitute. A figure that none of them has is left out.

    If every study is of `repeated` readings, no row is called validated.
    """
    lines = [["", *diagnostics["substitute"]]]
    for name, label in (DIAGNOSTICS | assumptions.LABELS).items():
        if name in diagnostics.columns and diagnostics[name].null_count() < diagnostics.height:
            label = "Rows with a repeat" if name == "n_validated" and repeated else label
            write = _p_value if name.endswith("_p_value") else _number
            lines.append([label, *map(write, diagnostics[name])])
    return TextTable("Measurement error", lines)


def _agreements(tables: Tables, group: int) -> Iterator[TextTable]:
    """Set out, for one group of `debias`, the counts of each validated category against its substitute."""
    report = tables.raking_report
    if report is None or tables.solution.failed[0, group]:
        return
    for agreement in report.agreements:
        study, levels = agreement.study, agreement.levels
        lines = [
            [level, *(_number(int(count)) for count in counts)]
            for level, counts in zip(levels, agreement.counts[group], strict=True)
        ]
        cut = ", cut at one half" if agreement.rounded else ""
        title = f"Validated rows by {study.name} (down) and {study.substitute} (across{cut})"
        yield TextTable(title, [["", *levels], *lines])
