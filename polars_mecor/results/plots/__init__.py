"""Altair charts of a fit."""

from collections.abc import Sequence
from typing import Any

from polars_mecor.errors import MecorError, listed
from polars_mecor.frames.source.table import Table
from polars_mecor.options import choose
from polars_mecor.results.error_models import require_calibration
from polars_mecor.results.plots.charts import Charts
from polars_mecor.results.plots.curve import curve_chart
from polars_mecor.results.plots.shares import plot_shares
from polars_mecor.results.shares import ShareTables
from polars_mecor.results.tables import Tables
from polars_mecor.studies import as_list

KINDS = ("estimates", "curve", "sensitivity", "simex", "bootstrap", "calibration", "precision")


def plot(
    tables: Tables | ShareTables,
    kind: str | None,
    *,
    data: Any,
    terms: str | Sequence[str] | None,
    n_validated: Any,
    values: Any,
    reference: Any,
) -> Any:
    """Draw one kind of chart, by default the one that suits the fit and the other arguments."""
    if isinstance(tables, ShareTables):
        if kind not in (None, "estimates") or any(each is not None for each in (data, n_validated, values, reference)):
            raise MecorError("A fit of shares has one chart, 'estimates', which takes only terms=.")
        return plot_shares(tables, terms)
    if kind is None:
        kind = _default_kind(tables, data, n_validated) if values is None and reference is None else "curve"
    choose("kind", kind, KINDS)
    if tables.solution.failed.all():
        raise MecorError("Nothing could be fitted, so there is nothing to plot. The fit's summary() says why.")
    if kind == "curve":
        return curve_chart(tables, values, reference)
    charts = Charts(tables, _terms(tables, kind, terms))
    if kind == "precision":
        return charts.precision(n_validated)
    if kind != "calibration":
        return getattr(charts, kind)()
    require_calibration(tables)
    if data is None:
        raise MecorError(
            "A fit keeps no rows. Pass the frame with the reference or replicates, as in plot('calibration', data=df)."
        )
    return charts.calibration(Table(data))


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


def _terms(tables: Tables, kind: str, given: str | Sequence[str] | None) -> list[str]:
    """Check the terms that were given. By default choose all slopes for `estimates`, and else the error-prone ones."""
    names, model = tables.names(), tables.model
    if unknown := [term for term in as_list(given) if term not in names]:
        raise MecorError(f"The fit has no term {listed(unknown)}. Its terms are {listed(names)}.")
    if chosen := as_list(given):
        return chosen
    slopes = [name for name in names if name != "Intercept"] or names
    if kind == "estimates":
        return slopes
    with_error = model.truth.entries if model.truth else [term for each in model.studies for term in each.terms]
    return [model.corrected_terms[j] for j in tables.shown if j in with_error] or slopes[:1]
