"""One call, from end to end: choose the method, turn the caller's columns into numbers, fit, and warn."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import polars as pl

from polars_mecor import support
from polars_mecor.analysis.analyse import analyse
from polars_mecor.analysis.portions import in_portions
from polars_mecor.cautions import Caution, warn
from polars_mecor.contract import Job
from polars_mecor.errors import MecorError
from polars_mecor.fitting import holds_rows
from polars_mecor.formula.parse import parse
from polars_mecor.frames.layout.curves import with_measured_bends
from polars_mecor.frames.layout.model import lay_out
from polars_mecor.frames.learn.learn import learn
from polars_mecor.frames.naming import Naming
from polars_mecor.frames.read.reader import Reader
from polars_mecor.frames.resolve.specification import resolve
from polars_mecor.frames.resolved import Resolved
from polars_mecor.frames.source.fetch import Fetched
from polars_mecor.frames.source.table import Table
from polars_mecor.numerics.arrays import Array
from polars_mecor.options import Options
from polars_mecor.results.cautions import about_solution, as_warning
from polars_mecor.results.tables import COLUMNS, Tables, check_keys
from polars_mecor.rows.curves import with_bends
from polars_mecor.rows.kinds import Scale
from polars_mecor.rows.model import ErrorProne, Model
from polars_mecor.rows.preview import Previewed
from polars_mecor.rows.products import with_products
from polars_mecor.rows.sample import Sample
from polars_mecor.studies import Specification, Study


class Result(NamedTuple):
    """All that a call found."""

    tables: Tables
    dropped: Array
    """How many rows each group lost."""
    cautions: Sequence[Caution]
    """What the caller has been warned of."""


def tidy(
    verb: str, data: Any, specification: Specification, options: Options, context: Mapping[str, Any] | None
) -> pl.DataFrame:
    """Run a verb, and give its table of coefficients."""
    return run(verb, data, specification, options, context).tables.tidy(options.inference[0])


def run(
    verb: str | None, data: Any, specification: Specification, options: Options, context: Mapping[str, Any] | None
) -> Result:
    """Fit one call's model, and give its warnings. `verb` is None for `fit`, which keeps more details."""
    table = Table(data)
    specification = _with_formula_read(table, specification, options, context or {})
    specification = support.with_default_clusters(specification, options)
    method, family = support.choose(specification, options, verb)
    holds = holds_rows(family, simulated=method.simulates)

    resolved = resolve(table, specification, method, family)
    fetched = _fetch(resolved, whole=holds or (method.costly and "bootstrap" in options.inference))
    learn(resolved, fetched, options.progress)
    model, naming, designs = lay_out(resolved, method, family, detailed=verb is None, rows=fetched[0].height)
    _check_results(model, naming, options)
    readers = [Reader(rows, design, options, naming.n_groups) for rows, design in zip(fetched, designs, strict=True)]

    model, sources = with_bends(with_products(model, squares=not family.linear), readers)
    if not (family.linear or holds or table.executor):
        # Keep some rows, whose fit gives starting values. An executor's workers send back no rows.
        sources = [Previewed(sources[0], model.layouts[0]), *sources[1:]]
    samples = [  # Making a sample reads its rows once, for their cross-products.
        Sample(
            source,
            layout,
            n_groups=naming.n_groups if design.columns.group else 1,
            cluster_group=resolved.cluster_group if design.columns.cluster else None,
            survey=resolved.survey if design.columns.cluster else None,
            resampled="bootstrap" in options.inference,
        )
        for source, design, layout in zip(sources, designs, model.layouts, strict=True)
    ]
    model = _with_scales(model, readers)
    cautions = [*(caution for reader in readers for caution in reader.cautions), *resolved.cautions]

    job = Job(
        options=options,
        family=family,
        samples=samples,
        grouped=naming.groups is not None,
        gridded=naming.grid is not None,
        by_design=bool(specification.design),
        detailed=verb is None,
        verbs=partial(support.verbs, specification, options, family),
    )
    try:
        solution = in_portions(partial(analyse, model, method), model, method, job).thinned()
    except MecorError as error:
        for caution in cautions:
            error.add_note(str(as_warning(caution, naming)))  # What was dropped or looked odd is often the cause.
        raise

    tables = Tables(solution, with_measured_bends(naming, model), options, method, family)
    cautions = [each for each in (*cautions, *about_solution(tables, job.verbs)) if each.concerned.any()]
    for caution in cautions:
        warn(as_warning(caution, naming))
    return Result(tables, readers[0].dropped(), cautions)


def _with_formula_read(
    table: Table, specification: Specification, options: Options, context: Mapping[str, Any]
) -> Specification:
    """If the outcome is a formula, replace it by the outcome and the predictors that it describes."""
    if specification.predictors or isinstance(specification.outcome, Study):
        return specification
    if not isinstance(specification.outcome, str) or "~" not in specification.outcome:
        raise MecorError(
            "There are no predictors. Pass them after the outcome, or pass one formula, as in 'y ~ MeasError(w, "
            "reference=x)'."
        )
    return parse(specification, table, support.exchanges_replicates(options.method), context)


def _fetch(resolved: Resolved, *, whole: bool) -> list[Fetched]:
    """Start to read each frame's columns. `whole` says that the fit needs all of the main data in memory."""
    fields = [sample.fields for sample in resolved.samples]
    return [
        Fetched(each.table, each.projections(), each.n_columns, whole=whole and each is fields[0]) for each in fields
    ]


def _check_results(model: Model, naming: Naming, options: Options) -> None:
    """Refuse a column of by= that has the name of a column of the results, and results that would be too large."""
    groups, grid = naming.groups, naming.grid
    check_keys([] if groups is None else groups.columns, [*COLUMNS, *([] if grid is None else grid.columns)])
    options.check_size(naming.n_groups, model.n_scenarios, model.n_terms)


def _with_scales(model: Model, readers: Sequence[Reader]) -> Model:
    """Record whether each study's true values are numbers, ratings, a yes or no, or a category."""

    def scale(study: ErrorProne) -> Scale:
        if study.levels:
            return Scale("category")
        return readers[study.sample].scale(study.measures.label) if study.measures else Scale()

    return replace(model, studies=tuple(replace(study, scale=scale(study)) for study in model.studies))
