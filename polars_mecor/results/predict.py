"""The outcome's mean at given true values, with its interval, lazily."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import mul

import numpy as np
import polars as pl

from polars_mecor.cautions import warn
from polars_mecor.errors import MecorError, SuspectDataWarning, listed
from polars_mecor.families.glm import Glm
from polars_mecor.frames.source import values
from polars_mecor.frames.source.running import reading
from polars_mecor.frames.source.table import Table
from polars_mecor.inference.combinations import combined, of_group
from polars_mecor.inference.intervals import Estimate
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.bases import evaluate
from polars_mecor.results.cautions import warn_of_shift
from polars_mecor.results.curve import warn_beyond
from polars_mecor.results.tables import Tables, check_free

ADDED = ("estimate", "std_error", "conf_low", "conf_high")
GROUP, RESULT, COMPLETE, CURVED = "__mecor_group", "__mecor_prediction", "__mecor_complete", "__mecor_curved"
VALUES_PER_BLOCK = 1_000_000
"""About how many numbers are worked on at once: rows times terms, or times bootstrap draws."""


def predict(tables: Tables, table: Table) -> pl.LazyFrame:
    """Add to a table's columns the outcome's mean, its standard error and its limits."""
    predictor, naming = _Predictor(tables, *model_of_mean(tables)), tables.naming
    if naming.grid is not None:
        raise MecorError("A sensitivity analysis has no one prediction. Fit the assumption that you want.")
    columns = table.frames[0].collect_schema().names()
    check_free(ADDED, columns)
    terms = [reduce(mul, (pl.col(column).cast(pl.Float64) for column in each)) for each in tables.true_terms.terms]
    offset = pl.lit(0.0) if tables.model.offset is None else pl.col(naming.entries.at(tables.model.offset))
    codes = [pl.col(code) for code in (*naming.codes, *tables.true_terms.codes)]
    _require_offset(tables, table)
    frame = _with_true_values(tables, table, [*terms, offset, *codes, *map(pl.col, naming.by)])
    _warn_of_readings(tables, table)
    warn_of_shift(tables)
    frame = naming.with_group_numbers(frame, GROUP)
    parts = [pl.col(GROUP), offset, *terms, *codes]
    rows = pl.struct(each.cast(pl.Float64).alias(str(j)) for j, each in enumerate(parts))
    result = rows.map_batches(predictor, pl.Struct(dict.fromkeys(ADDED, pl.Float64)), is_elementwise=True)
    curved = terms[tables.model.curved.entry - 1] if tables.model.curved else pl.lit(None, pl.Float64)
    complete = pl.all_horizontal(each.cast(pl.Float64).is_not_nan().fill_null(False) for each in parts[1:])
    own_columns = pl.selectors.by_index(range(len(columns)))
    frame = frame.select(own_columns, result.alias(RESULT), complete.alias(COMPLETE), curved.alias(CURVED))
    frame = frame.unnest(RESULT)
    return (frame if table.eager is None else _checked(tables, frame)).drop(COMPLETE, CURVED)


def _checked(tables: Tables, frame: pl.LazyFrame) -> pl.LazyFrame:
    """Run the query on rows that are in memory, and warn of those beyond a curve's range or with no prediction."""
    with reading():
        rows = frame.collect()
    if tables.model.curved and len(on_curve := rows[CURVED].filter(rows[CURVED].is_finite())):
        warn_beyond(tables, tables.model.curved, on_curve.to_numpy(), together=True)
    if n_rows := (rows[COMPLETE] & rows["estimate"].is_null()).sum():
        warn(
            SuspectDataWarning(
                f"There is no prediction for {n_rows:,} of the rows, which have a value that is not finite, or a level "
                "or group that the fit did not estimate. Spell the labels as in the data that were fitted."
            )
        )
    return rows.lazy()


def _with_true_values(tables: Tables, table: Table, wanted: list[pl.Expr]) -> pl.LazyFrame:
    """Add what the `wanted` expressions need. A true value is read by its name, or else made as it was in the fit."""
    fields = dict(tables.naming.recipe.fields)
    for field, (name, given) in tables.true_terms.true_values.items():
        column = name if table.has(name) else given
        meta = given.meta.undo_aliases().meta if isinstance(given, pl.Expr) else None
        if meta is not None and name in meta.root_names() and not meta.is_column():
            raise MecorError(
                f"The term {name!r} is an expression of the column {name!r}, so that column could hold either. Fit "
                "again, with an alias for the expression."
            )
        if not table.can_give(column):
            raise MecorError(
                f"A prediction is at true values, and the frame has no column {name!r} to hold them. Add it. For rows "
                "that have only a substitute, the uncorrected model is the one that predicts their outcome."
            )
        fields[field] = column, values.number
    return replace(tables.naming.recipe, fields=fields).add_to(table, wanted)


def _require_offset(tables: Tables, table: Table) -> None:
    """Refuse a frame that lacks a column of the model's offset."""
    if tables.model.offset is None:
        return
    names = tables.naming.recipe.sources([tables.naming.entries.at(tables.model.offset)])
    if lacking := [name for name in sorted(names) if not table.has(name)]:
        raise MecorError(
            f"The frame has no column {listed(lacking)}, which the model's offset needs. Add it. For a rate, use the "
            "value that makes the offset 0, such as a time at risk of 1."
        )


def _warn_of_readings(tables: Tables, table: Table) -> None:
    """Warn if a frame seems to hold readings where true values belong, since it has what came with the readings."""
    model = tables.model
    for name in (each.name for each in model.studies if each.name == each.substitute and each.entry < model.n_terms):
        beside = (*tables.true_terms.replicates.get(name, ()), model.outcome_name)
        # One value in every row was set by the caller, as for a standardised mean.
        rows = table.eager
        was_set = rows is not None and name in rows.columns and rows.height > 1 and rows[name].n_unique() == 1
        if (found := list(filter(table.has, beside))) and not was_set:
            warn(
                SuspectDataWarning(
                    f"{name!r} was taken for the true value, but the frame has {listed(found)} too, so it seems "
                    "to be a reading with error. Give a frame of true values. To predict from a reading, use the "
                    "uncorrected model."
                )
            )


def model_of_mean(tables: Tables) -> tuple[Glm, Estimate]:
    """Give a fit's family, and its first coefficients that have a covariance. Refuse a fit that predicts no mean."""
    if not (isinstance(tables.family, Glm) and tables.family.intercept):
        raise MecorError(
            f"A {tables.family.title} model has no intercept, so it predicts no mean. To compare values of a "
            "covariate, use curve() or contrast()."
        )
    if tables.solution.slope_alone:
        raise MecorError(
            "A slope alone can't correct the intercept. Use contrast(), or give AssumedModel all its coefficients."
        )
    usable = [each for each in tables.solution.coefficients.values() if each.covariance is not None]
    if not usable:
        raise MecorError("Fieller's interval is for one coefficient. To predict, add 'sandwich' to inference=.")
    return tables.family, usable[0]


@dataclass(frozen=True)
class _Predictor:
    """Predicts batches of rows, whose numbers are the group, the offset, the terms and then the categories' codes."""

    tables: Tables
    family: Glm
    coefficients: Estimate

    def __call__(self, rows: pl.Series) -> pl.Series:
        numbers = rows.struct.unnest().to_numpy()
        result = np.full((len(ADDED), len(numbers)), np.nan)
        complete = np.flatnonzero(np.isfinite(numbers).all(axis=1))
        complete = complete[np.argsort(numbers[complete, 0], kind="stable")]
        draws = self.coefficients.draws
        step = max(VALUES_PER_BLOCK // max(numbers.shape[1], 0 if draws is None else draws.shape[2]), 1)
        for in_group in np.split(complete, np.flatnonzero(np.diff(numbers[complete, 0])) + 1):
            for start in range(0, len(in_group), step):
                places = in_group[start : start + step]
                result[:, places] = self._in_group(int(numbers[places[0], 0]), numbers[places, 1:])
        return pl.DataFrame(dict(zip(ADDED, result, strict=True)), nan_to_null=True).to_struct()

    def _in_group(self, group: int, numbers: Array) -> Array:
        """Predict complete rows of one group.

            mean = h(η),    η = x′β + offset,    standard error = |h′(η)| √(x′Vx)

        Here h is the inverse link, x a row's terms, β the corrected coefficients and V their covariance. The
        limits are h of those of η. `numbers` has shape (rows, terms + categories), and holds the offset, the terms
        after the intercept, and each category's level. The result has shape (4, rows), in the order of `ADDED`.
        """
        tables, model = self.tables, self.tables.model
        offset, x, codes = numbers[:, 0], numbers[:, : model.n_terms].copy(), numbers[:, model.n_terms :]
        x[:, 0] = 1
        if model.curve and model.curved and model.curve.true:
            x[:, model.curved.bends] = np.column_stack(evaluate(model.curve.true, x[:, model.curved.entry]))
        # A term that the group lacks is that of its reference level, or of a level that has no prediction.
        x[:, tables.solution.absent[group]] = 0
        known = (codes >= 0).all(axis=1) & ~x[:, tables.blank[group]].any(axis=1) & ~tables.solution.failed[0, group]
        for code, present in zip(codes.T, tables.solution.levels, strict=False):
            known &= present[group, code.astype(np.intp).clip(0)]
        linear = combined(of_group(self.coefficients, group), x, tables.options.alpha)
        with np.errstate(all="ignore"):
            (mean, slope), (low, _), (high, _) = (
                self.family.inverse_link(each.ravel() + offset) for each in (linear.value, linear.low, linear.high)
            )
            figures = [mean, abs(slope) * linear.std_error.ravel(), np.minimum(low, high), np.maximum(low, high)]
        return np.where(known, figures, np.nan)
