"""Altair charts of a fit."""

from collections.abc import Sequence
from typing import Any

from polars_mecor.errors import MecorError, listed
from polars_mecor.frames.source.table import Table
from polars_mecor.options import choose
from polars_mecor.results.error_models import require_calibration
from polars_mecor.results.plots.charts import Charts
from polars_mecor.results.tables import Tables
from polars_mecor.studies import as_list

KINDS = ("estimates", "sensitivity", "simex", "bootstrap", "calibration", "precision")


def plot(tables: Tables, kind: str | None, *, data: Any, terms: str | Sequence[str] | None, n_validated: Any) -> Any:
    if kind is None:
        usual = {
            "calibration": data is not None,
            "precision": n_validated is not None,
            "sensitivity": tables.naming.grid is not None,
            "simex": tables.solution.curve is not None,
        }
        kind = next((name for name, suits in usual.items() if suits), "estimates")
    choose("kind", kind, KINDS)
    if tables.solution.failed.all():
        raise MecorError("Nothing could be fitted, so there is nothing to plot. The fit's summary() says why.")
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


def _terms(tables: Tables, kind: str, given: str | Sequence[str] | None) -> list[str]:
    names, model = tables.names(), tables.model
    if unknown := [term for term in as_list(given) if term not in names]:
        raise MecorError(f"The fit has no term {listed(unknown)}. Its terms are {listed(names)}.")
    slopes = [name for name in names if name != "Intercept"] or names
    places = (
        model.truth.entries if model.truth else [j for each in model.studies for j in (each.entry, *each.interactions)]
    )
    prone = [model.corrected_terms[j] for j in tables.shown if j in places]
    return as_list(given) or (slopes if kind == "estimates" else prone or slopes[:1])
