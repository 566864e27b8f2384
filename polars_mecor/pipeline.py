"""One call, from end to end: check, plan, read, fit, and warn."""

import sys
import warnings
from functools import partial

from polars_mecor import support
from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.analysis import analyse
from polars_mecor.core.scan.sample import Sample
from polars_mecor.errors import MecorError, MecorWarning
from polars_mecor.frames.plan import Plan
from polars_mecor.frames.source.table import Table
from polars_mecor.options import Options
from polars_mecor.results.cautions import cautions
from polars_mecor.results.tables import COLUMNS, Tables, check_keys
from polars_mecor.studies import Specification


def run(
    verb: str, table: Table, specification: Specification, options: Options
) -> tuple[Tables, Array, list[MecorWarning]]:
    """The solution, the rows that each group lost, and the warnings, which have been given."""
    support.check(specification, options, verb)
    detailed = verb == "fit"
    plan = Plan(table, specification, options, detailed=detailed)
    model, sampling, grid = plan.model, plan.sampling, plan.naming.grid
    check_keys([label.name for label in sampling.by], [*COLUMNS, *([] if grid is None else [grid.name])])
    n_groups = 1 if sampling.groups is None else max(sampling.groups.height, 1)
    read = partial(Sample, resampled="bootstrap" in options.inference)
    samples = [read(plan.streams[0], model.layouts[0], n_groups, sampling.cluster_group)]
    samples += map(read, plan.streams[1:], model.layouts[1:])
    notes = [*(note for stream in plan.streams for note in stream.warnings), *plan.warnings]
    try:
        solution = analyse(
            model,
            samples,
            options,
            grouped=sampling.groups is not None,
            gridded=grid is not None,
            weighted=sampling.weight is not None,
            detailed=detailed,
        )
    except MecorError as error:
        for note in notes:
            error.add_note(str(note))  # What was dropped or looked odd is often the cause.
        raise
    tables = Tables(solution, plan.naming, options)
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
