"""One call, from end to end: choose the method, take the five steps of `frames`, fit, and warn."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import polars as pl

from polars_mecor import support
from polars_mecor.analysis.analyse import analyse
from polars_mecor.analysis.portions import in_portions
from polars_mecor.cautions import Caution, warn
from polars_mecor.contract import Job, Method
from polars_mecor.errors import MecorError
from polars_mecor.families.family import Family
from polars_mecor.fitting import holds_rows
from polars_mecor.formula.parse import parse
from polars_mecor.frames.layout.curves import with_measured_bends
from polars_mecor.frames.layout.plan import Plan, lay_out
from polars_mecor.frames.learn.learned import Learned, learn
from polars_mecor.frames.read.reader import Reader
from polars_mecor.frames.resolve.specification import resolve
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
from polars_mecor.rows.sample import Sample, Source
from polars_mecor.studies import Specification, Study


class Result(NamedTuple):
    """All that a call found."""

    tables: Tables
    dropped: Array
    """How many rows each group lost."""
    cautions: Sequence[Caution]
    """What the caller has been warned of."""


class _Prepared(NamedTuple):
    """What `frames` makes of the caller's data before the core reads a row."""

    plan: Plan
    learned: Learned
    readers: list[Reader]
    """One for the main data, then one for each external frame."""
    cautions: list[Caution]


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
    plan, learned, readers, cautions = _prepare(table, specification, options, method, family, detailed=verb is None)

    model, sources = with_bends(with_products(plan.model, squares=not family.linear), readers)
    # A preview is made of rows, which the workers of an executor never send back for a fit that streams.
    previewed = not (family.linear or holds_rows(family, simulated=method.simulates) or table.executor)
    samples = _first_pass(model, plan, learned, sources, options, previewed=previewed)
    model = _with_scales(model, readers)
    cautions = [*(caution for reader in readers for caution in reader.cautions), *cautions]

    job = Job(
        options=options,
        family=family,
        samples=samples,
        grouped=plan.naming.groups is not None,
        gridded=plan.naming.grid is not None,
        by_design=bool(specification.design),
        detailed=verb is None,
        verbs=partial(support.verbs, specification, options, family),
    )
    try:
        solution = in_portions(partial(analyse, model, method), model, method, job).thinned()
    except MecorError as error:
        for caution in cautions:
            error.add_note(str(as_warning(caution, plan.naming)))  # What was dropped or looked odd is often the cause.
        raise

    tables = Tables(solution, with_measured_bends(plan.naming, model), options, method, family)
    cautions = [each for each in (*cautions, *about_solution(tables, job.verbs)) if each.concerned.any()]
    for caution in cautions:
        warn(as_warning(caution, plan.naming))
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


def _prepare(
    table: Table, specification: Specification, options: Options, method: Method, family: Family, *, detailed: bool
) -> _Prepared:
    """Resolve the columns, learn their levels and keys, lay the model out, and make a reader for each sample."""
    resolved = resolve(table, specification, method, family)
    fields = [sample.fields for sample in resolved.samples]
    whole = holds_rows(family, simulated=method.simulates) or (method.costly and "bootstrap" in options.inference)
    fetched = [
        Fetched(each.table, each.projections(), each.n_columns, whole=whole and each is fields[0]) for each in fields
    ]
    learned = learn(resolved, fetched, options.progress)
    plan = lay_out(resolved, learned, method, family, detailed=detailed, rows=fetched[0].height)

    groups, grid = plan.naming.groups, plan.naming.grid
    check_keys([] if groups is None else groups.columns, [*COLUMNS, *([] if grid is None else grid.columns)])
    options.check_size(plan.naming.n_groups, plan.model.n_scenarios, plan.model.n_terms)
    readers = [
        Reader(rows, query, options, plan.naming.n_groups) for rows, query in zip(fetched, plan.queries, strict=True)
    ]
    return _Prepared(plan, learned, readers, [*resolved.cautions, *learned.cautions, *plan.cautions])


def _with_scales(model: Model, readers: Sequence[Reader]) -> Model:
    """Tell each study what kind of true values the first pass found."""

    def scale(study: ErrorProne) -> Scale:
        if study.levels:
            return Scale("category")
        return readers[study.sample].scale(study.measures.label) if study.measures else Scale()

    return replace(model, studies=tuple(replace(study, scale=scale(study)) for study in model.studies))


def _first_pass(
    model: Model, plan: Plan, learned: Learned, sources: list[Source], options: Options, *, previewed: bool
) -> list[Sample]:
    """Read each sample once, for its totals. If the main one is `previewed`, keep some of its rows for a pilot fit."""
    if previewed:
        sources = [Previewed(sources[0], model.layouts[0]), *sources[1:]]
    return [
        Sample(
            source,
            layout,
            n_groups=plan.naming.n_groups if query.columns.group else 1,
            cluster_group=learned.cluster_group if query.columns.cluster else None,
            survey=learned.survey if query.columns.cluster else None,
            resampled="bootstrap" in options.inference,
        )
        for source, query, layout in zip(sources, plan.queries, model.layouts, strict=True)
    ]
