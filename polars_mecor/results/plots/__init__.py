"""Altair charts of a fit."""

from collections.abc import Sequence
from typing import Any

from polars_mecor.errors import MecorError, listed
from polars_mecor.frames.source.table import Table
from polars_mecor.options import choose
from polars_mecor.results import subset
from polars_mecor.results.error_models import require_calibration
from polars_mecor.results.figures import naive_and_corrected
from polars_mecor.results.plots.charts import Charts
from polars_mecor.results.plots.estimates import MOST_ROWS, estimates
from polars_mecor.results.plots.panels import Style
from polars_mecor.results.plots.subgroups import subgroup_chart
from polars_mecor.results.shares import ShareTables
from polars_mecor.results.tables import Tables, checked_amounts
from polars_mecor.studies import as_list

KINDS = ("estimates", "curve", "sensitivity", "simex", "bootstrap", "calibration", "precision")


def plot(
    tables: Tables | ShareTables,
    kind: str | None,
    titles: dict[str, str | None],
    *,
    data: Any,
    terms: str | Sequence[str] | None,
    n_validated: Any,
    values: Any,
    reference: Any,
    per: Any,
    by: str | None,
) -> Any:
    """Draw one kind of chart, by default the one that suits the fit and the other arguments."""
    if wrong := [title for title in titles.values() if not isinstance(title, str | None)]:
        raise MecorError(f"A title must be text, and not {wrong[0]!r}.")
    if isinstance(tables, ShareTables):
        others = (data, n_validated, values, reference, per, by)
        if kind not in (None, "estimates") or any(each is not None for each in others):
            raise MecorError("A fit of shares has one chart, 'estimates', which takes only terms= and the titles.")
        if not tables.tidy()["estimate"].count():
            raise MecorError("Nothing could be estimated, so there is nothing to plot. The fit's summary() says why.")
        style = Style(tables, _given(terms, tables.solution.terms) or tables.solution.terms, titles)
        return style.titled(estimates(style, naive_and_corrected(tables), tables.keys, {}))
    if kind is None and by is None:
        kind = _default_kind(tables, data, n_validated) if values is None and reference is None else "curve"
    kind = "estimates" if kind is None else kind
    choose("kind", kind, KINDS)
    if tables.solution.failed.all():
        raise MecorError("Nothing could be fitted, so there is nothing to plot. The fit's summary() says why.")
    if per is not None and kind in ("curve", "calibration"):
        raise MecorError(f"per= rescales slopes, and the chart {kind!r} shows none. Leave it out, or plot 'estimates'.")
    if by is not None and kind != "estimates":
        raise MecorError(f"by= is for the chart 'estimates', and not {kind!r}. Leave one of them out.")
    tables = tables.per(checked_amounts(per, [tables]))
    if by is not None:
        return subgroup_chart(tables, by, as_list(terms), titles)
    chosen = _given(terms, tables.names()) or _default_terms(tables, all_slopes=kind == "estimates")
    style = Style(tables, [] if kind == "curve" else chosen, titles)
    if kind == "estimates":
        chart = _coefficients(style, tables)
    elif kind == "curve":
        chart = Charts(style, tables).curve(values, reference)
    elif kind == "precision":
        chart = Charts(style, tables).precision(n_validated)
    elif kind == "calibration":
        require_calibration(tables)
        if data is None:
            raise MecorError(
                "A fit keeps no rows. Pass the frame with the reference or replicates, as in plot('calibration', "
                "data=df)."
            )
        chart = Charts(style, tables).calibration(Table(data))
    else:
        chart = getattr(Charts(style, tables), kind)()
    return style.titled(chart)


def _coefficients(style: Style, tables: Tables) -> Any:
    """Draw the naive and the corrected coefficients, and for `debias` those of the subset alone."""
    fits = naive_and_corrected(tables)
    if tables.raking_report:
        fits["subset alone"] = subset.alone(tables)
    return estimates(style, fits, tables.keys, tables.labels())


def _default_kind(tables: Tables, data: Any, n_validated: Any) -> str:
    """Choose the chart that the arguments are meant for, or else the one that shows most about this fit."""
    if data is not None:
        return "calibration"
    if n_validated is not None:
        return "precision"
    if tables.model.curve:
        return "curve"
    if tables.naming.grid is not None:
        return "sensitivity"
    return "simex" if tables.method.verb == "simex" else "estimates"


def _given(terms: str | Sequence[str] | None, names: Sequence[str]) -> list[str]:
    """Check the terms that were given."""
    if unknown := [term for term in as_list(terms) if term not in names]:
        raise MecorError(f"The fit has no term {listed(unknown)}. Its terms are {listed(names)}.")
    return list(dict.fromkeys(as_list(terms)))


def _default_terms(tables: Tables, *, all_slopes: bool) -> list[str]:
    """Choose the error-prone terms, or `all_slopes` if they and the groups are few enough for one page."""
    names, model = tables.names(), tables.model
    slopes = [name for name in names if name != "Intercept"] or names
    if all_slopes and len(slopes) <= MOST_ROWS and len(slopes) * tables.nulled.size <= 2 * MOST_ROWS:
        return slopes
    with_error = model.truth.entries if model.truth else [term for each in model.studies for term in each.terms]
    return [model.corrected_terms[j] for j in tables.shown if j in with_error] or slopes[:1]
