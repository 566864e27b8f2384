"""Apply a fit's calibration to rows, lazily."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_mecor.cautions import warn
from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.model import ErrorProne
from polars_mecor.errors import MecorError, SuspectDataWarning, listed
from polars_mecor.frames.source import values
from polars_mecor.frames.source.running import reading
from polars_mecor.frames.source.table import Table
from polars_mecor.results.error_models import details
from polars_mecor.results.tables import Tables


def augment(tables: Tables, table: Table) -> pl.LazyFrame:
    own = table.frames[0].collect_schema().names()
    names = [f"{study.name}_calibrated" for study in tables.model.studies]
    if taken := [name for name in names if name in own]:
        raise MecorError(f"The frame already has a column {listed(taken)}. Drop or rename it first.")
    frame, guesses = _calibrated(tables, table, None)
    return frame.select(
        pl.selectors.by_index(range(len(own))), *(guess.alias(name) for guess, name in zip(guesses, names, strict=True))
    )


def _calibrated(tables: Tables, table: Table, fixed: Mapping[int, int] | None) -> tuple[pl.LazyFrame, list[pl.Expr]]:
    """Join each row to the loadings of its group and pattern. Give that frame, and expressions that apply them.

    `fixed` overrides the counts in some slots, and gives every row the typical error.
    """
    naming, found = tables.naming, details(tables)
    own_error, fixed = fixed is None, fixed or {}
    if naming.grid is not None:
        raise MecorError(
            "A sensitivity analysis has no one set of calibrated values. Fit the assumption that you want."
        )
    if not found.calibrated:
        raise MecorError("This fit has no calibration, so it gives no calibrated values. Use tidy() for its estimates.")
    counts, n_groups = np.array(list(found.calibrated), dtype=np.int64), len(tables.solution.rows)
    loadings = np.array([np.broadcast_to(each, (n_groups, *each.shape[1:])) for each in found.calibrated.values()])
    loadings[:, tables.solution.failed[0]] = np.nan
    for j, slot in enumerate(found.slots):
        if slot in fixed:
            counts, loadings = counts[counts[:, j] == fixed[slot]], loadings[counts[:, j] == fixed[slot]]
    pattern, group = np.indices((len(counts), n_groups)).reshape(2, -1)
    loadings = loadings[pattern, group]
    used = (np.flatnonzero(np.nan_to_num(loadings[..., 1:]).any(axis=(0, 1))) + 1).tolist()
    for study in (study for study in tables.model.studies if study.entry in found.typical_error):
        used = sorted({*used, study.entry, *study.interactions, *study.interactions.values()})

    lookup = [
        pl.Series(naming.counts[slot], counts[pattern, j]) for j, slot in enumerate(found.slots) if slot not in fixed
    ]
    keys = [pl.col(column.name).cast(pl.Int64) for column in lookup]
    lookup += _group_keys(tables, group)
    keys += map(pl.col, naming.by)
    shifts = _shifts(tables, table, used)
    values_of = {j: pl.col(naming.entries[j - 1]) for j in used if j <= len(naming.entries)} | dict(shifts.values)
    cells = {
        (a, j): pl.Series(f"__mecor_loading_{a}_{j}", loadings[:, a, j])
        for a in range(loadings.shape[1])
        for j in [0, *used]
    }
    typical = {
        entry: pl.Series(f"__mecor_typical_{entry}", variance[group]) for entry, variance in found.typical_error.items()
    }

    def looked_up(column: pl.Series) -> pl.Expr:
        return pl.col(column.name) if keys else pl.lit(column[0])

    loading = {place: looked_up(cell) for place, cell in cells.items()}
    # A level that a group never had has no calibration. An outcome's depends on no predictor but the arm.
    known, lists = [], []
    for code, present in zip(naming.codes, tables.solution.levels, strict=True):
        held = pl.Series(f"{code}_held", [np.flatnonzero(each) for each in present], pl.List(pl.Int16))
        if found.slots or not tables.model.error_in_outcome:
            known.append(pl.col(code).is_in(pl.col(held.name) if keys else held[0].to_list()))
            lists.append(held.gather(group))
    guesses: list[pl.Expr] = []
    for a, study in enumerate(tables.model.studies):
        parts = [pl.when(loading[a, j] == 0).then(0.0).otherwise(loading[a, j] * values_of[j]) for j in used]
        guess = sum(parts, loading[a, 0])
        if own_error and study.entry in typical:
            slopes = [loading[a, term] * values_of[modifier] for term, modifier in study.interactions.items()]
            slope = sum(slopes, loading[a, study.entry])
            guess = _by_own_error(tables, study, guess, slope, looked_up(typical[study.entry]))
        guesses.append(pl.when(pl.all_horizontal(True, *known)).then(guess.fill_nan(None)))
    frame = naming.recipe.add_to(table, [*guesses, *keys, *map(pl.col, shifts.on)])
    if keys:
        right = pl.LazyFrame([*lookup, *cells.values(), *typical.values(), *lists])
        frame = frame.with_columns(keys).join(
            right, on=[each.name for each in lookup], how="left", nulls_equal=True, maintain_order="left"
        )
    if shifts.on:
        frame = frame.join(shifts.table, on=shifts.on, how="left", nulls_equal=True, maintain_order="left")
    return frame, guesses


def _group_keys(tables: Tables, group: Array) -> list[pl.Series]:
    """Some groups' keys, as their fields hold them."""
    naming = tables.naming
    columns = zip(naming.by, [] if naming.groups is None else naming.groups[group], strict=True)
    return [
        (column.cast(pl.String) if values.is_text(column.dtype) else column).alias(name) for name, column in columns
    ]


class Shifts(NamedTuple):
    """For each entry that is centred within strata, minus its shift, from a table to be joined on some fields."""

    values: Mapping[int, pl.Expr]
    table: pl.LazyFrame
    on: list[str]


def _shifts(tables: Tables, table: Table, used: Sequence[int]) -> Shifts:
    views, strata = tables.model.layouts[0].views.values(), tables.naming.strata
    columns = {
        j: pl.Series(f"__mecor_shift_{j}", -shift)
        for view in views
        for j, shift in zip(view.centred.values(), view.shifts, strict=True)
        if j in used
    }
    if not columns or strata is None:
        return Shifts({}, pl.LazyFrame(), [])
    try:
        tables.naming.recipe.add_to(table, map(pl.col, strata.columns))
    except MecorError as error:
        message = f"The calibrated values are those of an average stratum, since this frame lacks the strata. {error}"
        warn(SuspectDataWarning(message))
        return Shifts(dict.fromkeys(columns, pl.lit(0.0)), pl.LazyFrame(), [])
    group, stratum = next(iter(views)).places
    keys = [*_group_keys(tables, group), *(column for column in strata[stratum] if column.name not in tables.naming.by)]
    right = pl.LazyFrame([*keys, *columns.values()])
    return Shifts({j: pl.col(column.name) for j, column in columns.items()}, right, [key.name for key in keys])


def _by_own_error(tables: Tables, study: ErrorProne, guess: pl.Expr, slope: pl.Expr, typical: pl.Expr) -> pl.Expr:
    """A calibration of slope λ moves a value by 1 − λ of its way to the mean. With ρ times the error that it is for, a
    value should move by ρ (1 − λ) / (λ + ρ (1 − λ))."""
    entries, measures = tables.naming.entries, study.measures
    measured = pl.col(entries[study.entry - 1])
    if measures is None:
        assert study.row_sd is not None
        ratio = pl.when(typical > 0).then(pl.col(entries[study.row_sd - 1]) ** 2 / typical).otherwise(0.0)
    else:
        count = pl.col(tables.naming.counts[measures.slot])
        ratio = 1 / count / typical
        if measures.gap is not None and not measures.averaged:
            # The guess from the first reading has an error variance of λ readings', and the later ones 1 / (k − 1).
            odds = slope.clip(0, 1) * (count - 1)
            return guess + (measured + pl.col(entries[measures.gap - 1]) - guess) * odds / (1 + odds)
    return measured - (measured - guess) * ratio / (slope + ratio * (1 - slope))


def calibration_points(tables: Tables, table: Table, most: int) -> Iterator[tuple[list[str], pl.DataFrame]]:
    """For each study with measures: labels for what was `fitted` and `measured`, and up to `most` such pairs."""
    model, unbiased = tables.model, tables.naming.unbiased
    if not unbiased:
        raise MecorError(
            "This fit has no calibration on measured values to show. Use plot() for the chart that suits it."
        )
    # Calibrate every row as one outside the subset, or its own measures would be compared with themselves.
    fixed = {each.measures.slot: each.least - 1 for each in model.studies if each.measures and not each.measures.sample}
    fixed |= {slot: 1 for slot, _ in model.shared_occasions.values()}
    for a, study in enumerate(model.studies):
        if study.entry not in unbiased:
            continue
        recipe, measure = unbiased[study.entry]
        frame, guesses = _calibrated(tables, table, fixed)
        labels = [
            f"Calibrated {study.substitute}",
            {"Replicates": "Mean of later replicates", "Calibration": "Mean of replicates"}.get(study.kind, study.name),
        ]
        sides = [
            frame.select(guesses[a].alias("guess")),
            recipe.add_to(table, [measure]).select(measure.alias("measure")),
        ]
        # An outcome's error model predicts the substitute from the truth, and a calibration the reverse.
        order = slice(None, None, -1 if model.error_in_outcome else 1)
        pairs = (
            pl.concat(sides[order], how="horizontal")
            .fill_nan(None)
            .drop_nulls()
            .select(fitted=pl.nth(0), measured=pl.nth(1))
        )
        with reading():
            step = -(-pairs.select(pl.len()).collect().item() // most)
            if not step:
                raise MecorError(
                    f"No row of this frame has both {study.substitute!r} and a measure to check it against."
                )
            yield labels[order], pairs.gather_every(step).collect()
