"""One call, from end to end: choose the method, turn the caller's columns into numbers, fit, and warn.

`run` takes the steps in this order: `with_formula_read`, `checked`, `learned`, `first_pass`, `fit_model` and `warned`.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import polars as pl

from polars_mecor import support
from polars_mecor.analysis import two_way
from polars_mecor.analysis.analyse import analyse
from polars_mecor.analysis.portions import in_portions
from polars_mecor.analysis.size import DataSize, check_memory, check_shares, within_memory
from polars_mecor.cautions import Caution, warn
from polars_mecor.contract import Job, Method
from polars_mecor.errors import MecorError, MecorWarning
from polars_mecor.families.family import Family
from polars_mecor.fitting import holds_rows
from polars_mecor.formula.parse import parse
from polars_mecor.frames import counts
from polars_mecor.frames.clusters import ONE_KEY, check_two_way, clusterings, keys_for_shares
from polars_mecor.frames.layout.curves import with_measured_bends
from polars_mecor.frames.layout.fixed_effects import with_largest_absorbed
from polars_mecor.frames.layout.model import lay_out
from polars_mecor.frames.learn.learn import learn
from polars_mecor.frames.naming import Naming
from polars_mecor.frames.read.reader import MOST_THREADS, Reader
from polars_mecor.frames.resolve.queries import fetch
from polars_mecor.frames.resolve.specification import resolve
from polars_mecor.frames.resolved import Resolved
from polars_mecor.frames.source.fetch import Fetched
from polars_mecor.frames.source.table import Table
from polars_mecor.methods.shares.pipeline import run as run_shares
from polars_mecor.numerics.arrays import Array
from polars_mecor.options import Options
from polars_mecor.results.cautions import about_solution, add_likely_causes, as_warning
from polars_mecor.results.shares import ShareTables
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


class Call(NamedTuple):
    """A call that has been matched to a method and checked against the data's columns."""

    specification: Specification
    options: Options
    method: Method
    family: Family
    resolved: Resolved
    detailed: bool
    """Whether a `Fit` is wanted, and not only the coefficients."""

    @property
    def holds_rows(self) -> bool:
        return holds_rows(self.family, simulated=self.method.simulates)


class FirstPass(NamedTuple):
    """A call's model and rows, after the first pass."""

    model: Model
    naming: Naming
    readers: list[Reader]
    samples: list[Sample]
    cautions: list[Caution]
    others: Sequence["FirstPass"] = ()
    """For two-way clusters, the same with the other key's clusters, and then with those of both keys."""


@within_memory()
def run(
    verb: str | None, data: Any, specification: Specification, options: Options, context: Mapping[str, Any] | None
) -> Result:
    """Fit one call's model, and give its warnings. `verb` is None for `fit`, which keeps more details."""
    table = Table(data)
    specification = with_formula_read(table, specification, options, context)
    return run_call(checked(verb, table, specification, options))


@within_memory()
def shares(data: Any, specification: Specification, options: Options, context: Mapping[str, Any] | None) -> ShareTables:
    """Estimate the shares of classes, and give the warnings."""
    table = Table(data)
    check_two_way(table, specification, options)
    solutions = [
        run_shares(data, replace(specification, cluster=key), options, context, check_shares)
        for key in keys_for_shares(table, specification)
    ]
    solution = two_way.share_solution(*solutions) if len(solutions) > 1 else solutions[0]
    counted = counts.in_shares(table, specification.weights, solution.figures["n_obs"].max(), len(solution.terms))
    tables = ShareTables(replace(solution, cautions=[*solution.cautions, *counted, *_unused(options)]), options)
    for caution in tables.solution.cautions:
        warn(as_warning(caution, tables))
    return tables


def run_call(call: Call) -> Result:
    """Take a checked call through the remaining steps."""
    return warned(fit_model(call, first_pass(call, learned(call))))


def with_formula_read(
    table: Table, specification: Specification, options: Options, context: Mapping[str, Any] | None
) -> Specification:
    """If the outcome is a formula, replace it by the outcome and the predictors that it describes."""
    if isinstance(specification.outcome, list | tuple) or len(table.expand(specification.outcome)) > 1:
        raise MecorError(
            "A model has one outcome, which is not given in a list. For several, make a call for each. Or stack them "
            "with unpivot(), and fit the outcome 'value' with by='variable'."
        )
    if specification.predictors or isinstance(specification.outcome, Study):
        return specification
    if not isinstance(specification.outcome, str) or "~" not in specification.outcome:
        raise MecorError(
            "There are no predictors. Pass them after the outcome, or pass one formula, as in 'y ~ MeasError(w, "
            "reference=x)'."
        )
    parsed = parse(specification, table, support.exchanges_replicates(options.method), context or {})
    return with_largest_absorbed(table, parsed, options)


def checked(verb: str | None, table: Table, specification: Specification, options: Options) -> Call:
    """Match a call to its method, and check its columns' names and types. No row is read."""
    specification = support.with_default_clusters(specification, options)
    method, family = support.choose(specification, options, verb)
    check_two_way(table, specification, options)
    return Call(specification, options, method, family, resolve(table, specification, method, family), verb is None)


def learned(call: Call) -> list[Fetched]:
    """Start to read each frame's columns, and find the levels, keys and knots in them."""
    whole = call.holds_rows or (call.method.costly and "bootstrap" in call.options.inference)
    main, *externals = call.resolved.samples
    fetched = [fetch(main.fields, whole=whole), *(fetch(each.fields) for each in externals)]
    learn(call.resolved, fetched, call.options.progress)
    return fetched


def first_pass(call: Call, fetched: Sequence[Fetched]) -> FirstPass:
    """Read the rows once for each way in which they are clustered."""
    first, *others = (_read(call, each, fetched) for each in clusterings(call.resolved))
    return first._replace(others=others)


def _read(call: Call, resolved: Resolved, fetched: Sequence[Fetched]) -> FirstPass:
    """Lay the model out as numbers, and read the rows once, for their cross-products."""
    options, family = call.options, call.family
    model, naming, designs = lay_out(resolved, call.method, family, detailed=call.detailed, rows=fetched[0].height)
    if naming.groups is not None:
        check_keys(naming.groups.columns, [*COLUMNS, *([] if naming.grid is None else naming.grid.columns)])
    model = with_products(model, squares=not family.linear)
    n_clusters = 0 if resolved.cluster_group is None else len(resolved.cluster_group)
    check_memory(model, call.method, family, options, DataSize(naming.n_groups, n_clusters, fetched[0].height))
    readers = [
        Reader(rows, design, options, naming.n_groups, model.studies if design is designs[0] else ())
        for rows, design in zip(fetched, designs, strict=True)
    ]

    model, sources = with_bends(model, readers)
    if not (family.linear or call.holds_rows or resolved.samples[0].fields.table.executor):
        # Keep some rows, whose fit gives starting values. An executor's workers send back no rows.
        sources = [Previewed(sources[0], model.layouts[0]), *sources[1:]]
    samples = [
        Sample(
            source,
            layout,
            n_groups=naming.n_groups if design.columns.group else 1,
            cluster_group=resolved.cluster_group if design.columns.cluster else None,
            survey=resolved.survey if design.columns.cluster else None,
            resampled="bootstrap" in options.inference,
            threads=min(pl.thread_pool_size(), MOST_THREADS),
        )
        for source, design, layout in zip(sources, designs, model.layouts, strict=True)
    ]
    return FirstPass(_with_scales(model, readers), naming, readers, samples, resolved.cautions)


def fit_model(call: Call, read: FirstPass) -> Result:
    """Fit the model, and gather what there is to warn of."""
    model, naming, method = read.model, read.naming, call.method
    cautions = [*(caution for reader in read.readers for caution in reader.cautions), *read.cautions]
    cautions += _about_arguments(call, read)
    job = Job(
        options=call.options,
        family=call.family,
        samples=read.samples,
        grouped=naming.groups is not None,
        gridded=naming.grid is not None,
        by_design=bool(call.specification.design),
        detailed=call.detailed,
        remote=read.readers[0].remote,
        verbs=cache(partial(support.verbs, call.specification, call.options, call.family)),
    )
    try:
        solutions = [
            in_portions(partial(analyse, each.model, method), each.model, method, replace(job, samples=each.samples))
            for each in (read, *read.others)
        ]
    except MecorError as error:
        if read.others and "cluster" in str(error):
            error.args = (f"{error} {ONE_KEY}",)
        add_likely_causes(error, cautions, naming)
        raise

    solution = two_way.solution(solutions, call.options.alpha) if read.others else solutions[0]
    if call.specification.slope_alone:
        solution = solution.from_slope_alone()
    tables = Tables(solution.thinned(), with_measured_bends(naming, model), call.options, method, call.family)
    tables.sums = read.readers[0].sums()
    cautions = [each for each in (*cautions, *about_solution(tables, job.verbs)) if each.concerned.any()]
    return Result(tables, read.readers[0].dropped(), cautions)


def _unused(options: Options) -> list[Caution]:
    return [Caution.of(MecorWarning, words) for words in options.unused()]


def _about_arguments(call: Call, read: FirstPass) -> Iterator[Caution]:
    """Warn of any option that has no effect, and of counts that were given as weights."""
    yield from _unused(call.options)
    if (weights := call.specification.weights) is not None:
        table = call.resolved.samples[0].fields.table
        entries = [*range(1, read.model.n_terms), read.model.outcome]
        yield from counts.in_regression(table, weights, read.samples[0].totals, entries)


def warned(result: Result) -> Result:
    """Give a result's warnings, and pass it on."""
    for caution in result.cautions:
        warn(as_warning(caution, result.tables))
    return result


def _with_scales(model: Model, readers: Sequence[Reader]) -> Model:
    """Record whether each study's true values are numbers, ratings, a yes or no, or a category."""

    def scale(study: ErrorProne) -> Scale:
        if study.levels:
            return Scale("category")
        return readers[study.sample].audit.scale(study.measures.label) if study.measures else Scale()

    return replace(model, studies=tuple(replace(study, scale=scale(study)) for study in model.studies))
