"""One call, from end to end: check, plan, read, fit, and warn."""

import sys
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import polars as pl

from polars_mecor import support
from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.analysis import analyse
from polars_mecor.core.estimators.method import Job
from polars_mecor.core.scan.sample import Sample
from polars_mecor.errors import MecorError, MecorWarning
from polars_mecor.formula.parse import parse
from polars_mecor.frames.plan import Plan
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
    parsed = parse(specification.outcome, table, support.exchanges_replicates(options.method), context)
    for name, given in {"offset": specification.offset, "strata": specification.strata}.items():
        if name in parsed and given is not None:
            raise MecorError(f"{name} is given both in the formula and as {name}=. Give it once.")
    parsed["predictors"] = tuple(parsed["predictors"])
    return replace(specification, **parsed)


def run(
    verb: str | None, data: Any, specification: Specification, options: Options, context: Mapping[str, Any] | None
) -> tuple[Tables, Array, list[MecorWarning]]:
    """The solution, the rows that each group lost, and the warnings, which have been given. `fit` has no `verb`."""
    table = Table(data)
    specification = _parsed(table, specification, options, context or {})
    method, family = support.choose(specification, options, verb)
    detailed = verb is None
    plan = Plan(table, specification, options, detailed=detailed)
    model, sampling, grid = plan.model, plan.sampling, plan.naming.grid
    check_keys([label.name for label in sampling.by], [*COLUMNS, *([] if grid is None else [grid.name])])
    n_groups = 1 if sampling.groups is None else max(sampling.groups.height, 1)
    read = partial(Sample, resampled="bootstrap" in options.inference)
    samples = [read(plan.streams[0], model.layouts[0], n_groups=n_groups, cluster_group=sampling.cluster_group)]
    samples += map(read, plan.streams[1:], model.layouts[1:])
    notes = [*(note for stream in plan.streams for note in stream.warnings), *plan.warnings]
    try:
        solution = analyse(
            model,
            method,
            Job(options=options, family=family, samples=samples),
            grouped=sampling.groups is not None,
            gridded=grid is not None,
            by_design=bool(specification.design),
            detailed=detailed,
        )
    except MecorError as error:
        for note in notes:
            error.add_note(str(note))  # What was dropped or looked odd is often the cause.
        raise
    tables = Tables(solution, plan.naming, options, method, family)
    notes += cautions(tables)
    for note in notes:
        warnings.warn(note, stacklevel=_caller_level())
    return tables, plan.streams[0].dropped(n_groups), notes


def _caller_level() -> int:
    """The `stacklevel` of the first frame outside this package."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    return level
