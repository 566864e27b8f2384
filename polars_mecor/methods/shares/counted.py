"""Turn the caller's data into the core's `Counts`, with the names that the results need."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polars_mecor.cautions import Caution
from polars_mecor.frames.learn.keys import Keys
from polars_mecor.frames.resolve.checks import check_distinct
from polars_mecor.frames.resolve.fields import FieldList, Label
from polars_mecor.frames.resolve.studies import Subsample, resolve_subsample, substitute_of
from polars_mecor.frames.source.table import Table
from polars_mecor.methods.shares.classes import Observed, places
from polars_mecor.methods.shares.complete import GROUP, check_chances, check_weights, complete, with_nulls
from polars_mecor.methods.shares.counts import NO_CLASS, Counts, numbered
from polars_mecor.methods.shares.tally import ROWS, SUMS, tally
from polars_mecor.numerics.arrays import Array
from polars_mecor.options import Options
from polars_mecor.rows.rules import WEIGHT
from polars_mecor.studies import Specification, Study, Validation


@dataclass(frozen=True, kw_only=True)
class Counted:
    """The tally of the main data's complete rows, before the classes are known."""

    lines: pl.DataFrame
    substitute: Observed
    reference: Observed | None
    """The true values, if they are in the main data."""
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
        """Give the tally as numbers, for these classes."""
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
            names_class=np.array(places(substitute.values, classes))[:, None] == np.arange(len(classes)),
        )


def count(table: Table, study: Study, specification: Specification, options: Options) -> Counted:
    """Check the columns that a call names, count the main data's rows, and leave out those that are incomplete."""
    fields = FieldList(table, shared=False)
    substitute, reference, drawn = fields.label(substitute_of(study)), None, Subsample()
    if isinstance(study, Validation):
        reference = fields.label(study.reference)
        drawn = resolve_subsample(fields, study.probability, study.within) or drawn
    by, cluster = fields.labels(specification.by), fields.labels(specification.cluster)
    check_distinct((label.name for label in by), "key of by=")
    weight = None if specification.weights is None else fields.number(specification.weights, rule=WEIGHT)

    required = [substitute, *drawn.cells, *cluster]
    labels = [*required, *filter(None, [reference])]
    lines = tally(fields.frozen(), [*by, *labels], weight=weight, chance=drawn.probability, progress=options.progress)
    # Polars gives the lines in any order. Sorting them makes every sum the same from run to run.
    lines = with_nulls(lines, labels).sort([label.field for label in (*by, *labels)])
    groups, group = _number(lines, by)
    n_groups = groups.codes.height if groups else 1
    lines, audit = complete(lines.with_columns(pl.Series(GROUP, group)), fields.frozen(), required)
    audit.raise_errors(table.label, raise_on_missing=options.missing == "raise", matched=False)
    if weight:
        check_weights(lines, weight)
    if drawn.probability and reference:
        check_chances(lines, drawn.probability, reference)

    (cells, cell), (clusters, in_cluster) = _number(lines, drawn.cells), _number(lines, cluster)
    spellings = [caution for keys in (groups, cells, clusters) if keys for caution in keys.cautions()]
    return Counted(
        lines=lines,
        substitute=Observed.of(substitute, lines),
        reference=Observed.of(reference, lines) if reference else None,
        groups=groups,
        cell=cell,
        cluster=in_cluster if clusters else None,
        dropped=np.array([audit.dropped[number] for number in range(n_groups)]),
        cautions=[*audit.cautions(table.label, n_groups), *spellings],
    )


def _number(lines: pl.DataFrame, labels: Sequence[Label]) -> tuple[Keys | None, Array]:
    """Number the distinct keys of some labels, and give each line's number. With no labels every number is 0."""
    if not labels:
        return None, np.zeros(lines.height, np.intp)
    columns = lines.select(label.field for label in labels)
    keys = Keys.of(labels, columns.unique())
    return keys, keys.lookup(columns)
