"""Frames about the validation subset of `debias`: the fit to it alone, its agreement, and other sizes for it."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from polars_mecor.errors import MecorError
from polars_mecor.methods.debias.report import Report
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import join
from polars_mecor.options import MOST_POINTS, at_most
from polars_mecor.results.tables import Tables

DEFAULT_SIZE_MULTIPLES = 2.0 ** np.arange(-1, 4.5, 0.5)
"""The usual sizes for `precision`, as multiples of the subset's."""
MOST_EQUIVALENT_ROWS = 1e18
"""A cap on the equivalent number of rows, which must fit in a 64-bit integer."""


def _required(tables: Tables, what: str) -> Report:
    """Give the fit's report on its subset, or refuse the call named `what` if it has none."""
    if (report := tables.raking_report) is None:
        if tables.family.absorbs:
            raise MecorError(f"{what} is not available with absorbed fixed effects. Fit without strata= to get it.")
        raise MecorError(
            f"{what} is for a fit with method='debias', and this one's is {tables.options.method!r}. Fit again with "
            "that, which needs a Validation study."
        )
    return report


def alone(tables: Tables) -> pl.DataFrame:
    """Tabulate the fit to the validated rows by themselves."""
    report = _required(tables, "subset()")
    counts = {
        "n_validated": tables.solution.diagnoses[0].validated[:, None],
        "n_equivalent": np.minimum(tables.by_term(report.equivalent), MOST_EQUIVALENT_ROWS),
    }
    return tables.frame({"term": tables.names()}, tables.coefficient_figures(report.alone) | counts)


def agreement(tables: Tables) -> pl.DataFrame:
    """Tabulate each validated category against its substitute, with a row for each pair of levels."""
    if not (agreements := _required(tables, "agreement()").agreements):
        raise MecorError("agreement() is for a validated category or a yes or no, and this fit has only numbers.")
    frames = []
    for each in agreements:
        n_levels = len(each.levels)
        labels: dict[str, Any] = {
            "substitute": [each.study.substitute] * n_levels**2,
            "true_level": np.repeat(each.levels, n_levels),
            "substitute_level": np.tile(each.levels, n_levels),
        }
        figures = {"n_rows": each.counts.reshape(-1, n_levels**2), "share": each.shares.reshape(-1, n_levels**2)}
        frames.append(tables.frame(labels, figures))
    return pl.concat(frames)


def accuracy(tables: Tables) -> dict[str, Array]:
    """Give the sensitivity and specificity, each of shape (group, study). The second level is the yes.

    Only `debias` has them. Any other method leaves them blank, or leaves one out if a key has its name.
    """
    if (report := tables.raking_report) is None:
        return {name: np.full(1, np.nan) for name in ("sensitivity", "specificity") if name not in tables.keys}
    shares = {each.study.entry: each.shares for each in report.agreements if len(each.levels) == 2}
    blank = np.full((1, 2, 2), np.nan)
    return {
        name: join([shares.get(study.entry, blank)[:, level, level, None] for study in tables.model.studies])
        for name, level in {"sensitivity": 1, "specificity": 0}.items()
    }


def _sizes(report: Report, given: Any) -> list[int]:
    """Check the sizes of subset that were given, or choose some about the present size."""
    forecasts = report.forecasts.values()
    most = int(max((each.n_rows for each in forecasts), default=np.iinfo(np.int64).max))
    if given is None:
        present = np.median([each.n_validated for each in forecasts] or [1])
        return np.unique(np.clip(np.rint(present * DEFAULT_SIZE_MULTIPLES), 1, most)).astype(int).tolist()
    several = isinstance(given, Iterable) and not isinstance(given, str)
    sizes = at_most(given, MOST_POINTS, "n_validated=") if several else [given]
    numbers = all(isinstance(each, Real) and not isinstance(each, bool) for each in sizes)
    if not (sizes and numbers and all(1 <= each < np.inf and each % 1 == 0 for each in sizes)):
        raise MecorError(f"n_validated={given!r} must be whole numbers of rows, such as [200, 400, 800].")
    if max(sizes) > most:
        raise MecorError(
            f"n_validated={max(sizes):,} is more than the {most:,} rows that were fitted. Validating them all is the "
            "most that a subset can do."
        )
    return list(map(int, sizes))


def precision(tables: Tables, n_validated: Any) -> pl.DataFrame:
    """Tabulate each term's standard error to expect at some sizes of the subset."""
    report = _required(tables, "precision()")
    sizes = _sizes(report, n_validated)
    variance = np.full((len(sizes), *report.equivalent.shape), np.nan)
    for group, forecast in report.forecasts.items():
        variance[:, group] = [forecast.variance(size) for size in sizes]
    errors = np.moveaxis(tables.by_term(np.sqrt(variance)), 0, -1)
    labels = {"term": np.repeat(tables.names(), len(sizes)), "n_validated": np.tile(sizes, len(tables.shown))}
    return tables.frame(labels, {"std_error": errors.reshape(len(errors), -1)})
