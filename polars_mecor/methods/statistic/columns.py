"""Read the columns of a call into memory, as the caller's function will see them."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from polars_mecor.cautions import Caution
from polars_mecor.errors import MecorError, SuspectDataWarning, listed
from polars_mecor.frames.clusters import ONE_KEY, cluster_keys
from polars_mecor.frames.layout.query import Watch
from polars_mecor.frames.learn.keys import Keys, numbered_keys
from polars_mecor.frames.read.audit import Audit
from polars_mecor.frames.read.text import refuse_text
from polars_mecor.frames.resolve.checks import check_distinct, check_substitutes
from polars_mecor.frames.resolve.fields import Fields, Label
from polars_mecor.frames.resolve.queries import projections
from polars_mecor.frames.resolve.studies import Subsample, resolve_subsample
from polars_mecor.frames.source import values
from polars_mecor.frames.source.labels import is_text
from polars_mecor.frames.source.running import all_rows, results
from polars_mecor.frames.source.table import Table
from polars_mecor.numerics.arrays import Array
from polars_mecor.rows.rules import WEIGHT
from polars_mecor.studies import Specification, Study, Validation


@dataclass(frozen=True)
class StatisticRows:
    """The complete rows of the data."""

    measured: pl.DataFrame
    """The function's columns, with each substitute under its reference's name."""
    true: pl.DataFrame
    """The same with the references, which are null outside the subset."""
    prone: list[str]
    """The references' names."""
    design: pl.DataFrame
    """Each row's `group`, `validated`, `weight` and `cell`, and any `chance` and `cluster`."""
    groups: Keys | None
    cautions: list[Caution]


def read(table: Table, specification: Specification, *, raise_on_missing: bool) -> StatisticRows:
    """Check the columns that a call names, which are its `predictors`, and run the caller's query once."""
    fields, columns = Fields(table), table.expand(specification.predictors)
    drawn = _subsample(fields, specification)
    pairs = [
        fields.labels([each.substitute, each.reference]) if isinstance(each, Validation) else fields.labels(each) * 2
        for each in columns
    ]
    check_substitutes(table, specification)
    check_distinct((true.name for _, true in pairs), "column of the function's frame")
    if len(keys := cluster_keys(table, specification)) > 1:
        raise MecorError(f"statistic can resample only one kind of cluster. Give the larger kind alone. {ONE_KEY}")
    by, cluster = fields.labels(specification.by), fields.labels(list(keys[0]) if keys else None)
    weight = None if specification.weights is None else fields.number(specification.weights, rule=WEIGHT)

    queries = [partial(all_rows, each.lazy()) for each in projections(fields)]
    rows = pl.concat(results(queries, table.executor)).with_columns(fields.tidying.values())
    groups, group = numbered_keys(rows, by)
    rows = rows.with_columns(group=group)
    rows, audit = _complete(rows, fields, pairs, [*drawn.cells, *cluster])
    audit.raise_errors(table.label, raise_on_missing=raise_on_missing, matched=False)
    cautions = list(audit.cautions(table.label, groups.codes.height if groups else 1))

    references = [true for measured, true in pairs if true is not measured]
    prone = [each.name for each in references]
    n_known = rows.select(pl.sum_horizontal(pl.col(each.field).is_not_null() for each in references)).to_series()
    if partly := n_known.is_between(1, len(references) - 1).sum():
        words = (
            f"{partly:,} rows have only some of {listed(prone)}, and count as not "
            "validated. That is right only if those with all were drawn at random, or as within= or probability= says."
        )
        cautions.append(Caution.of(SuspectDataWarning, words))
    (cells, cell), (clusters, in_cluster) = numbered_keys(rows, drawn.cells), numbered_keys(rows, cluster)
    cautions += [caution for keys in (groups, cells, clusters) if keys for caution in keys.cautions()]
    design = rows.select(
        "group",
        validated=n_known == len(references),
        weight=weight.field if weight else 1.0,
        cell=cell,
        **({"chance": drawn.probability.field} if drawn.probability else {}),
        **({"cluster": in_cluster} if cluster else {}),
    )
    measured, true = zip(*(_in_one_type(rows, *pair) for pair in pairs), strict=True)
    return StatisticRows(pl.DataFrame(measured), pl.DataFrame(true), prone, design, groups, cautions)


def _subsample(fields: Fields, specification: Specification) -> Subsample:
    """Check the studies, and find how their one subset was drawn."""
    studies = [each for each in specification.predictors if isinstance(each, Validation)]
    if not studies or sum(isinstance(each, Study) for each in specification.predictors) > len(studies):
        raise MecorError(
            "statistic needs a Validation among its columns, as in [Validation('w', 'x'), 'z'], and takes no other "
            "kind of study."
        )
    if any(each.differential is not None or each.auxiliary is not None for each in studies):
        raise MecorError("statistic has no model of the error, so it takes no differential= or auxiliary=.")
    said = [each for each in studies if each.probability is not None or each.within is not None]
    if len({(str(each.probability), *map(str, fields.table.expand(each.within))) for each in said}) > 1:
        raise MecorError("The studies share one subset, and say differently how it was drawn. Give them all the same.")
    first = (said or studies)[0]
    return resolve_subsample(fields, first.probability, first.within) or Subsample()


def _complete(
    rows: pl.DataFrame, fields: Fields, pairs: list[tuple[Label, ...]], keys: list[Label]
) -> tuple[pl.DataFrame, Audit]:
    """Put the rows through the audit that every verb's get, and keep those that can be used."""
    watches = [Watch(gap.message, name, False, "doubt") for name, (_, gap) in fields.gaps.items()]
    for each in fields.numbers:
        if each.unreadable and rows[each.unreadable].count():
            refuse_text(each.name, rows[each.unreadable].drop_nulls().unique().sort().to_list(), has_numbers=True)
        watches.append(Watch(each.name, each.field, False, "weight" if each.rule is WEIGHT else "number", each.rule))
    columns: dict[str, Array] = {watch.column: rows[watch.column].to_numpy() for watch in watches}
    required = [*(measured for measured, _ in pairs), *keys]
    for label in dict.fromkeys([*required, *(true for _, true in pairs)]):
        column, is_number = rows[label.field], label.dtype.is_numeric() and label not in keys
        watches.append(Watch(label.name, label.field, label in required, "number" if is_number else "summary"))
        columns[label.field] = (column if is_number else column.is_null().replace(True, None)).cast(float).to_numpy()
    audit, columns = Audit(), columns | {"group": rows["group"].to_numpy(), "row": np.arange(rows.height)}
    return rows[audit.usable_rows(columns, watches, "group", first_pass=True)["row"]] if rows.height else rows, audit


def _in_one_type(rows: pl.DataFrame, *labels: Label) -> list[pl.Series]:
    """Give a substitute and its reference one name, and the reference's type if that loses nothing.

    Text beside numbers is read as numbers, since a CSV column that starts empty is read as text.
    """
    columns = [rows[each.field].cast(float if each.dtype.is_decimal() else each.dtype) for each in labels]
    if not all(is_text(each.dtype) for each in labels):
        for j, label in enumerate(labels):
            if is_text(label.dtype):
                field = pl.col(label.field)
                if len(words := rows.select(values.unreadable(field, label.dtype)).to_series().drop_nulls()):
                    raise MecorError(
                        f"Only one of {listed(each.name for each in labels)} is text, such as {words[0]!r}. The "
                        "function gets each in the other's place, so code them alike."
                    )
                columns[j] = rows.select(values.number(field, label.dtype)).to_series()
    measured, true = (column.alias(labels[1].name) for column in columns)
    if measured.dtype == true.dtype:
        return [measured, true]
    if true.dtype.is_temporal() != measured.dtype.is_temporal():
        raise MecorError(f"{listed(each.name for each in labels)} are {measured.dtype} and {true.dtype}. Cast one.")
    recast = measured.cast(true.dtype, strict=False)
    if recast.cast(measured.dtype).equals(measured):
        return [recast, true]
    common = pl.String if is_text(true.dtype) else measured.dtype if true.dtype.is_temporal() else pl.Float64
    return [measured.cast(common), true.cast(common)]
