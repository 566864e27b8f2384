"""Lay a statistic of the caller's own out in the columns that every verb gives."""

import numpy as np
import polars as pl

from polars_mecor.analysis.size import within_memory
from polars_mecor.cautions import warn
from polars_mecor.frames.source.table import Table
from polars_mecor.methods.statistic.columns import read
from polars_mecor.methods.statistic.function import StatisticFunction
from polars_mecor.methods.statistic.pipeline import run
from polars_mecor.options import Options
from polars_mecor.results.cautions import as_warning
from polars_mecor.results.tables import COLUMNS, KeyedTables, check_keys
from polars_mecor.studies import Specification


@within_memory()
def tabulated(
    table: Table, function: StatisticFunction, specification: Specification, options: Options
) -> pl.DataFrame:
    """Estimate the statistic, give the warnings, and make a frame with a row for each group and name."""
    rows = read(table, specification, raise_on_missing=options.missing == "raise")
    groups = rows.groups.named() if rows.groups else None
    tables = KeyedTables(groups, None, np.zeros((1, 1 if groups is None else groups.height), bool), options)
    check_keys(tables.keys, COLUMNS)
    solution = run(function, rows, options)
    for caution in (*rows.cautions, *solution.cautions):
        warn(caution.category(str(as_warning(caution, tables)).partition(" Fit.warnings()")[0]))  # There is no Fit.
    figures = [*solution.figures, np.full(1, np.nan), solution.n_obs[:, None]]
    return tables.frame({"term": solution.terms}, dict(zip(COLUMNS[1:], figures, strict=True)))
