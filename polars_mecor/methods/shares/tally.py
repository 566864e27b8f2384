"""Count the rows by their labels in one run of the caller's query, and audit the counts.

The `group_by` sees the labels as they are stored, and gives a frequency table. Reading the labels, checking them and
leaving out incomplete rows all happen afterwards, on the lines of that table.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import polars as pl
import polars.selectors as cs

from polars_mecor.cautions import Caution
from polars_mecor.errors import MecorError
from polars_mecor.frames.layout.query import Watch
from polars_mecor.frames.learn.keys import Keys, numbered_keys
from polars_mecor.frames.read import losses
from polars_mecor.frames.read.audit import Audit
from polars_mecor.frames.read.text import refuse_text
from polars_mecor.frames.resolve.checks import check_distinct, pooled_over
from polars_mecor.frames.resolve.fields import Fields, Label, Number
from polars_mecor.frames.resolve.studies import Subsample, resolve_subsample, substitute_of
from polars_mecor.frames.source.running import all_rows, reading, results
from polars_mecor.frames.source.table import Table
from polars_mecor.frames.source.values import INFINITE, as_python
from polars_mecor.methods.shares.classes import Observed, external_classes, named_classes, places
from polars_mecor.methods.shares.confusion import Confusion
from polars_mecor.methods.shares.counts import NO_CLASS, Counts, numbered
from polars_mecor.numerics.arrays import Array
from polars_mecor.options import Options
from polars_mecor.progress import bar
from polars_mecor.rows.rules import WEIGHT
from polars_mecor.studies import Column, External, Specification, Study, Validation

ROWS, GROUP = "rows", "group"
"""The columns that say how many rows a line stands for, and which group of `by=` they are in."""
SUMS = ("weight", "weight_squares", "design", "design_squares", "products", "chances")
"""The sums of weights, as `Counts` names and explains them."""
SizeCheck: TypeAlias = Callable[[int, int, int], None]
"""Refuses too many groups, classes and confusion matrices."""
LARGEST_WEIGHT = 1e60
"""Weights and chances must lie within this factor of 1, or their squares and products could not be held."""


@dataclass(frozen=True, kw_only=True)
class Counted:
    """The frequency table of the main data's complete rows, before the classes are known."""

    lines: pl.DataFrame
    substitute: Observed
    reference: Observed | None
    """The true values, if they are in the main data."""
    chance: str | None
    """The name of the chances of being validated, if any were given."""
    groups: Keys | None
    cell: Array
    cluster: Array | None
    dropped: Array
    """How many rows each group lost."""
    cautions: Sequence[Caution]

    @property
    def n_groups(self) -> int:
        """The number of groups, which is 1 without `by=`."""
        return len(self.dropped)

    def counts(self, classes: Sequence[Any]) -> Counts:
        """Give the table as numbers, for these classes."""
        lines, substitute, reference = self.lines, self.substitute, self.reference
        truth = (
            reference.codes(lines, places(reference.values, classes)) if reference else np.full(len(lines), NO_CLASS)
        )
        group = lines[GROUP].to_numpy()
        return Counts(
            group=group,
            cell=self.cell,
            cluster=None if self.cluster is None else numbered(group, self.cluster)[0],
            level=substitute.codes(lines, range(len(substitute.values))),
            truth=truth,
            **{name: lines[name].to_numpy().astype(float) for name in (ROWS, *SUMS)},
            n_groups=self.n_groups,
            n_classes=len(classes),
            named=np.array(named_classes(substitute, classes)),
        )


def count_main(table: Table, study: Study, specification: Specification, options: Options) -> Counted:
    """Check the columns that a call names, count the main data's rows, and leave out those that are incomplete."""
    fields = Fields(table)
    substitute, reference, drawn = fields.label(substitute_of(study)), None, Subsample()
    if isinstance(study, Validation):
        reference = fields.label(study.reference)
        drawn = resolve_subsample(fields, study.probability, study.within) or drawn
    by, cluster = fields.labels(specification.by), fields.labels(specification.cluster)
    check_distinct((label.name for label in by), "key of by=")
    weight = None if specification.weights is None else fields.number(specification.weights, rule=WEIGHT)

    required = [substitute, *drawn.cells, *cluster]
    labels = [*required, *filter(None, [reference])]
    lines = _tally(fields, [*by, *labels], weight, drawn.probability, options.progress)
    # Polars gives the lines in any order. Sorting them makes every sum the same from run to run.
    lines = _with_nulls(lines, labels).sort([label.field for label in (*by, *labels)])
    groups, group = numbered_keys(lines, by)
    n_groups = groups.codes.height if groups else 1
    read = lines.with_columns(pl.Series(GROUP, group))
    lines, audit = _audited(read, fields, required, options)
    lost = _losses(read, lines, audit, substitute, reference, drawn) if reference and audit.missing else []
    if drawn.probability and reference:
        _check_chances(lines, drawn.probability, reference)

    (cells, cell), (clusters, in_cluster) = numbered_keys(lines, drawn.cells), numbered_keys(lines, cluster)
    spellings = [caution for keys in (groups, cells, clusters) if keys for caution in keys.cautions()]
    return Counted(
        lines=lines,
        substitute=Observed.of(substitute, lines),
        reference=Observed.of(reference, lines) if reference else None,
        chance=drawn.probability.name if drawn.probability else None,
        groups=groups,
        cell=cell,
        cluster=in_cluster if clusters else None,
        dropped=np.array([audit.dropped[number] for number in range(n_groups)]),
        cautions=[*audit.cautions(table.label, n_groups), *lost, *spellings],
    )


def _losses(
    read: pl.DataFrame, kept: pl.DataFrame, audit: Audit, substitute: Label, reference: Label, drawn: Subsample
) -> list[Caution]:
    """Judge what dropping incomplete lines did to the subset, as for every verb."""
    lines = pl.concat([read, kept])
    labels = [substitute, *drawn.cells]
    known = lines.select(pl.all_horizontal(pl.col(label.field).is_not_null() for label in labels)).to_series()
    cell = (numbered_keys(lines, labels)[1] + 1) * known.to_numpy()
    is_kept, validated = np.arange(lines.height) >= read.height, lines[reference.field].is_not_null().to_numpy()
    counts = np.zeros((cell.max() + 1, 2, 2), int)
    np.add.at(counts, (cell, is_kept.astype(int), validated.astype(int)), lines[ROWS].to_numpy())
    design = "probability=" if drawn.probability else "within=" if drawn.cells else None
    return list(losses.judge(counts, audit.missing, substitute.name, repr(reference.name), design))


class CountedExternal(NamedTuple):
    """What an external frame shows of the labels' errors."""

    reference: str
    """The name of the true value."""
    classes: list[Any]
    """Of a yes or no, the yes is last."""
    confusion: Confusion
    cautions: Sequence[Caution]


def count_external(
    study: External, main: Counted, by: Sequence[Column], options: Options, check_size: SizeCheck
) -> CountedExternal:
    """Count the external frame's rows by label and class, apart for each of the keys of `by` that it has."""
    table = Table(study.data, "the external data")
    fields = Fields(table, shared=True)
    measures = [fields.label(study.reference), fields.label(study.substitute)]
    ours = main.groups.labels if main.groups else ()
    shared = {ours[place]: label for place, label in fields.matching(by, ours).items()}

    lines = _with_nulls(_tally(fields, [*measures, *shared.values()]), measures)
    lines, audit = _audited(lines.with_columns(pl.lit(0).alias(GROUP)), fields, measures, options)
    reference, substitute = (Observed.of(label, lines) for label in measures)
    classes = external_classes(reference, [substitute, main.substitute])

    truth, label = (each.codes(lines, places(each.values, classes)) for each in (reference, substitute))
    of_group, of_line = _table_numbers(lines, main, shared)
    check_size(main.n_groups, len(classes), of_group.max() + 1)
    tables, used = np.zeros((of_group.max() + 1, len(classes), len(classes))), of_line >= 0
    np.add.at(tables, (of_line[used], label[used], truth[used]), lines[ROWS].to_numpy()[used])
    # One labelled set of many classes is meant to serve every group, so only a key of the wrong type is warned of.
    expected = [each for key, each in zip(by, ours, strict=True) if len(classes) == 2 or table.can_give(key)]
    lacking = [each.name for each in expected if each not in shared]
    cautions = [*audit.cautions(table.label, 1), *pooled_over(lacking, "by")]
    return CountedExternal(reference.label.name, classes, Confusion(tables, of_group), cautions)


def _table_numbers(lines: pl.DataFrame, main: Counted, shared: dict[Label, Label]) -> tuple[Array, Array]:
    """Number the keys that both frames have. Give each group's number, and each external line's, or −1 if it has none.

    `shared` has the external label for each of the main data's that both frames have.
    """
    if main.groups is None or not shared:
        return np.zeros(main.n_groups, np.intp), np.zeros(lines.height, np.intp)
    numbers: dict[tuple[Any, ...], int] = {}
    of_group = [numbers.setdefault(key, len(numbers)) for key in _keys(main.groups.usable, shared)]
    return np.array(of_group), np.array([numbers.get(key, -1) for key in _keys(lines, shared.values())])


def _keys(frame: pl.DataFrame, labels: Iterable[Label]) -> Iterator[tuple[Any, ...]]:
    """Give each row's values of some labels."""
    return zip(*(as_python(frame[label.field], label.name) for label in labels), strict=True)


def _tally(
    fields: Fields,
    labels: Sequence[Label],
    weight: Number | None = None,
    chance: Number | None = None,
    progress: bool | None = False,
) -> pl.DataFrame:
    """Give a line for each combination of the labels in each partition, with its number of rows and their `SUMS`.

    The weight and the chance also give their extremes, as `<field>_min` and `<field>_max`, and any text in them.
    Each of the fields' `gaps` counts the rows in which an expression took text such as NA for a value.
    """
    table = fields.table
    queries = [_query(fields, partition, labels, weight, chance) for partition in range(table.n_parts)]
    parts = []
    with bar(progress, "Counting", "partitions", len(queries)) as advance:
        for partition, part in enumerate(results([partial(all_rows, query) for query in queries], table.executor)):
            with reading():
                parts.append(part.with_columns(_read(fields, label.field, partition) for label in labels))
            advance(1)
    lines = pl.concat(parts).cast({ROWS: pl.Int64})
    # Lines whose labels were only spelt differently become one.
    least, greatest = cs.ends_with("_min") | cs.string(), cs.ends_with("_max")
    keys = cs.by_name([label.field for label in labels]) | cs.boolean()
    sums = (~(keys | least | greatest)).sum()
    lines = lines.group_by(keys, maintain_order=True).agg((least - keys).min(), greatest.max(), sums)
    if weight is None:
        lines = lines.with_columns(weight=pl.col(ROWS).cast(pl.Float64), weight_squares=pl.col(ROWS).cast(pl.Float64))
    if chance is None:
        lines = lines.with_columns(
            design="weight", design_squares="weight_squares", products="weight_squares", chances=ROWS
        )
    return lines


def _read(fields: Fields, name: str, partition: int) -> pl.Expr:
    """Read a field from a column of the same name, which holds its values as one partition stores them."""
    field = fields.by_name[name]
    return field.read(pl.col(name), field.variable.dtypes[partition]).alias(name)


def _query(
    fields: Fields, partition: int, labels: Sequence[Label], weight: Number | None, chance: Number | None
) -> pl.LazyFrame:
    """Write the `group_by` for one partition."""
    query = fields.table.frame_for(partition, (each.variable.expr for each in fields.by_name.values())).select(
        *(each.variable.expr.alias(name) for name, each in fields.by_name.items()),
        *(gap.misread(gap.variable.expr, partition).alias(name) for name, (_, gap) in fields.gaps.items()),
    )
    keys = [pl.col(label.field) for label in labels]
    sums = [pl.len().alias(ROWS), *(pl.col(name).sum() for name in fields.gaps)]
    for number in filter(None, (weight, chance)):
        query = query.with_columns(_read(fields, number.field, partition).fill_nan(None))
        sums += [pl.col(number.field).min().name.suffix("_min"), pl.col(number.field).max().name.suffix("_max")]
        if number.unreadable:
            query = query.with_columns(_read(fields, number.unreadable, partition))
            sums.append(pl.col(number.unreadable).min())
    w = pl.col(weight.field) if weight else pl.lit(1.0)
    if weight:
        keys.append((w == 0).alias("weightless"))  # Rows with a weight of zero, or with none, get lines of their own.
        sums += [w.sum().alias("weight"), (w * w).sum().alias("weight_squares")]
    if chance:
        d = w / pl.col(chance.field)
        keys.append(pl.col(chance.field).is_null().alias("chanceless"))
        sums += [d.sum().alias("design"), (d * d).sum().alias("design_squares"), (w * d).sum().alias("products")]
        sums.append(pl.col(chance.field).sum().alias("chances"))
    return query.group_by(keys).agg(sums)


def _with_nulls(lines: pl.DataFrame, labels: Sequence[Label]) -> pl.DataFrame:
    """Replace by null any text in these labels that stands for a missing value."""
    for label in labels:
        column = lines[label.field]
        if column.dtype == pl.String and (blanks := list(filter(label.is_missing, column.drop_nulls().unique()))):
            lines = lines.with_columns(column.replace(blanks, None))
    return lines


def _audited(
    lines: pl.DataFrame, fields: Fields, required: Sequence[Label], options: Options
) -> tuple[pl.DataFrame, Audit]:
    """Put the lines through the audit that every verb's rows get, and keep those that can be used.

    A line's least and greatest weight or chance stand for those of all its rows.
    """
    labels = [Watch(label.name, label.field, required=True) for label in required]
    watches = [Watch(gap.message, name, False, "doubt") for name, (_, gap) in fields.gaps.items()] + [
        Watch(number.name, f"{number.field}_{end}", False, "weight" if number.rule is WEIGHT else "number", number.rule)
        for number in fields.numbers
        for end in ("min", "max")
    ]
    columns = {name: lines[name].to_numpy() for name in (ROWS, GROUP, *(watch.column for watch in watches))}
    columns |= {label.field: np.where(lines[label.field].is_null().to_numpy(), np.nan, 0) for label in required}

    audit = Audit()
    weights = [watch for watch in watches if watch.role == "weight"]
    usable = audit.drop_incomplete(columns | {"line": np.arange(lines.height)}, labels, weights, GROUP, sizes=ROWS)
    if len(usable["line"]) < lines.height:
        lines = lines[usable["line"]]
    for number in fields.numbers:
        if number.unreadable and lines[number.unreadable].count():
            refuse_text(number.name, lines[number.unreadable].drop_nulls().unique().sort().to_list(), has_numbers=True)
    audit.check_values(usable, watches)
    audit.raise_errors(fields.table.label, raise_on_missing=options.missing == "raise", matched=False)
    for number in fields.numbers:
        _check_magnitude(number.name, np.append(usable[f"{number.field}_min"], usable[f"{number.field}_max"]))
    return lines, audit


def _check_magnitude(name: str, values: Array) -> None:
    """Refuse weights or chances that are infinite, or whose squares would overflow or vanish."""
    if np.isinf(values).any():
        raise MecorError(f"{name!r} {INFINITE}")
    if (extreme := (values > LARGEST_WEIGHT) | (values < 1 / LARGEST_WEIGHT)).any():
        raise MecorError(
            f"{name!r} has the value {values[extreme].max():g}, which is too far from 1 to compute with. Rescale the "
            "column, or correct that value."
        )


def _check_chances(lines: pl.DataFrame, chance: Number, reference: Label) -> None:
    """Refuse validated rows that have no chance of being validated."""
    if lacking := lines.filter(pl.col("chanceless"), pl.col(reference.field).is_not_null())[ROWS].sum():
        raise MecorError(
            f"The chance {chance.name!r} is missing in {lacking:,} of the rows that have {reference.name!r}. Give "
            "every validated row its chance of being validated."
        )
