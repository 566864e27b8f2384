"""Find the accuracy of a yes or no: by counting an external frame, or from what was assumed."""

from collections.abc import Iterable, Iterator, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_mecor.cautions import Caution
from polars_mecor.errors import MecorError
from polars_mecor.frames.resolve.checks import pooled_over
from polars_mecor.frames.resolve.fields import FieldList, Label
from polars_mecor.frames.source import values
from polars_mecor.frames.source.table import Table
from polars_mecor.methods.shares.accuracy import JudgeAccuracy
from polars_mecor.methods.shares.classes import Observed, no_and_yes, places
from polars_mecor.methods.shares.complete import GROUP, complete, with_nulls
from polars_mecor.methods.shares.counted import Counted
from polars_mecor.methods.shares.counts import add_up, ratio
from polars_mecor.methods.shares.tally import ROWS, tally
from polars_mecor.numerics.arrays import Array
from polars_mecor.options import Options
from polars_mecor.rows.rules import ACCURACY
from polars_mecor.studies import AssumedAccuracy, Column, External


class Judged(NamedTuple):
    """What is known of a yes or no from outside the main data."""

    name: str
    """The name of the true value, or of the substitute if the true value has none."""
    classes: list[Any]
    """The no and the yes."""
    accuracy: JudgeAccuracy
    cautions: Sequence[Caution] = ()


def check_assumed(study: AssumedAccuracy) -> None:
    """Refuse a sensitivity or specificity that is not one number above 0 and at most 1."""
    for keyword, given in {"sensitivity": study.sensitivity, "specificity": study.specificity}.items():
        if not isinstance(given, Real) or isinstance(given, bool):
            raise MecorError(
                f"shares takes one number as {keyword}=, and not a list or a column. Call it once for each value, or "
                "for each set of rows that share one."
            )
        if not 0 < float(given) <= 1:
            raise MecorError(f"{keyword}={given} is not allowed. {ACCURACY.remedy}")


def assumed_accuracy(study: AssumedAccuracy, main: Counted) -> Judged:
    """Give every group the accuracy that was assumed."""
    figures = study.sensitivity, study.specificity, study.n_yes or 0, study.n_no or 0
    accuracy = JudgeAccuracy(*(np.full(main.n_groups, each, float) for each in figures))
    return Judged(main.substitute.label.name, no_and_yes([main.substitute], any_two=False), accuracy)


def external_accuracy(study: External, main: Counted, by: Sequence[Column], options: Options) -> Judged:
    """Count the external frame's right and wrong answers, apart for each of the keys of `by` that it has."""
    table = Table(study.data, "the external data")
    fields = FieldList(table, shared=True)
    measures = [fields.label(study.reference), fields.label(study.substitute)]
    ours = main.groups.labels if main.groups else ()
    shared = {ours[place]: label for place, label in fields.matching(by, ours).items()}

    lines = with_nulls(tally(fields.frozen(), [*measures, *shared.values()]), measures)
    lines, audit = complete(lines.with_columns(pl.lit(0).alias(GROUP)), fields.frozen(), measures)
    audit.raise_errors(table.label, raise_on_missing=options.missing == "raise", matched=False)
    reference, substitute = (Observed.of(label, lines) for label in measures)
    classes = no_and_yes([reference, substitute, main.substitute], any_two=True)

    truth, flag = (each.codes(lines, places(each.values, classes)) for each in (reference, substitute))
    outcomes = lines[ROWS].to_numpy()[:, None] * ((2 * truth + flag)[:, None] == np.arange(4))
    true_no, false_yes, false_no, true_yes = _by_group(outcomes, lines, main, shared).T
    n_yes, n_no = true_yes + false_no, true_no + false_yes
    accuracy = JudgeAccuracy(ratio(true_yes, n_yes, np.nan), ratio(true_no, n_no, np.nan), n_yes, n_no)
    lacking = [label.name for label in ours if label not in shared]
    return Judged(
        reference.label.name, classes, accuracy, [*audit.cautions(table.label, 1), *pooled_over(lacking, "by")]
    )


def _by_group(outcomes: Array, lines: pl.DataFrame, main: Counted, shared: dict[Label, Label]) -> Array:
    """Add up, for each group of the main data, the external lines that have its keys.

    `shared` has the external label for each of the main data's that both frames have.
    """
    if main.groups is None or not shared:
        return np.tile(outcomes.sum(axis=0, dtype=float), (main.n_groups, 1))
    matching: dict[tuple[Any, ...], list[int]] = {}
    for line, key in enumerate(_keys(lines, shared.values())):
        matching.setdefault(key, []).append(line)
    keys = _keys(main.groups.usable, shared)
    pairs = [(group, line) for group, key in enumerate(keys) for line in matching.get(key, [])]
    groups, matched = np.array(pairs, np.intp).reshape(-1, 2).T
    return add_up(outcomes[matched], groups, main.n_groups)


def _keys(frame: pl.DataFrame, labels: Iterable[Label]) -> Iterator[tuple[Any, ...]]:
    """Give each row's values of some labels."""
    return zip(*(values.as_python(frame[label.field], label.name) for label in labels), strict=True)
