"""One call, from end to end: choose the method, take the five steps of `frames`, fit, and warn."""

import sys
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import polars as pl

from polars_mecor import support
from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.analysis import analyse
from polars_mecor.core.estimators.method import Job
from polars_mecor.core.portions import in_portions
from polars_mecor.core.scan.preview import Previewed
from polars_mecor.core.scan.sample import Sample
from polars_mecor.core.views.products import with_products
from polars_mecor.errors import MecorError, MecorWarning
from polars_mecor.formula.parse import parse
from polars_mecor.frames.layout.plan import lay_out
from polars_mecor.frames.learn.learned import learn
from polars_mecor.frames.read.reader import Reader
from polars_mecor.frames.resolve.specification import resolve
from polars_mecor.frames.source.fetch import Fetched
from polars_mecor.frames.source.table import Table
from polars_mecor.options import Options
from polars_mecor.results.cautions import cautions
from polars_mecor.results.tables import COLUMNS, Tables, check_keys
from polars_mecor.studies import Specification, Study


def tidy(
    verb: str, data: Any, specification: Specification, options: Options, context: Mapping[str, Any] | None
) -> pl.DataFrame:
    return run(verb, data, specification, options, context)[0].tidy(options.inference[0])


def _parsed(table: Table, specification: Specification, options: Options, context: Mapping[str, Any]) -> Specification:
    """With any formula read."""
    if specification.predictors:
        return specification
    if not isinstance(specification.outcome, str) or "~" not in specification.outcome:
        if isinstance(specification.outcome, Study):
            return specification
        raise MecorError(
            "There are no predictors. Pass them after the outcome, or pass one formula, as in 'y ~ MeasError(w, "
            "reference=x)'."
        )
    return parse(specification, table, support.exchanges_replicates(options.method), context)


def run(
    verb: str | None, data: Any, specification: Specification, options: Options, context: Mapping[str, Any] | None
) -> tuple[Tables, Array, list[MecorWarning]]:
    """The solution, the rows that each group lost, and the warnings, which have been given. `fit` has no `verb`."""
    table = Table(data)
    specification = _parsed(table, specification, options, context or {})
    method, family = support.choose(specification, options, verb)
    detailed = verb is None
    resolved = resolve(table, specification, method, family)
    fetched = [
        Fetched(each.fields.table, each.fields.projections(), each.fields.n_columns) for each in resolved.samples
    ]
    learned = learn(resolved, fetched, options.progress)
    plan = lay_out(resolved, learned, method, family, detailed=detailed, rows=fetched[0].height)
    model, groups, grid = plan.model, plan.naming.groups, plan.naming.grid
    if not method.true_values:
        model = with_products(model, squares=not family.linear)
    check_keys([] if groups is None else groups.columns, [*COLUMNS, *([] if grid is None else grid.columns)])
    n_groups = 1 if groups is None else max(groups.height, 1)
    readers = [Reader(rows, query, options, n_groups) for rows, query in zip(fetched, plan.queries, strict=True)]
    # A preview is of rows, which workers never send back for a fit that streams.
    previewed = family.link is not None and not method.simulates and table.executor is None
    samples = [
        Sample(
            Previewed(reader, layout) if previewed and reader is readers[0] else reader,
            layout,
            n_groups=n_groups if query.columns.group else 1,
            cluster_group=learned.cluster_group if query.columns.cluster else None,
            survey=learned.survey if query.columns.cluster else None,
            resampled="bootstrap" in options.inference,
        )
        for reader, query, layout in zip(readers, plan.queries, model.layouts, strict=True)
    ]
    notes = [
        *(note for reader in readers for note in reader.warnings),
        *resolved.warnings,
        *learned.warnings,
        *plan.warnings,
    ]
    run_job = partial(
        analyse,
        model,
        method,
        grouped=groups is not None,
        gridded=grid is not None,
        by_design=bool(specification.design),
        detailed=detailed,
    )
    try:
        solution = in_portions(run_job, method, Job(options=options, family=family, samples=samples))
    except MecorError as error:
        for note in notes:
            error.add_note(str(note))  # What was dropped or looked odd is often the cause.
        raise
    tables = Tables(solution, plan.naming, options, method, family)
    notes += cautions(tables, partial(support.verbs, specification, options, family))
    for note in notes:
        warnings.warn(note, stacklevel=_caller_level())
    return tables, readers[0].dropped(n_groups), notes


def _caller_level() -> int:
    """The `stacklevel` of the first frame outside this package."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    return level
