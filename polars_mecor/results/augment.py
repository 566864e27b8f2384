"""Apply a fit's calibration to rows, lazily.

A calibrated value is Σⱼ λⱼ zⱼ. Here z is the row as numbers (1, the terms, then any others, such as replicates), and λ
holds the calibration's coefficients, called its *loadings*. They depend on the row's group and on its *pattern*, which
is its counts of references and replicates. So each row looks its λ up in a small table, by a join.
"""

from collections.abc import Iterator, Mapping, Sequence
from math import ceil
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_mecor.cautions import warn
from polars_mecor.errors import MecorError, SuspectDataWarning, listed
from polars_mecor.frames.source.arrow import unread
from polars_mecor.frames.source.labels import spells_missing
from polars_mecor.frames.source.running import reading
from polars_mecor.frames.source.table import Table, col
from polars_mecor.numerics.arrays import Array
from polars_mecor.results.shrinkage import Shrinkage
from polars_mecor.results.tables import Tables, check_free
from polars_mecor.rows.model import ErrorProne, Pattern

MEASURE_LABELS = {"Replicates": "Mean of later replicates", "Calibration": "Mean of replicates"}
"""By the kind of study, what a calibration is checked against. Any other kind has a reference, with its own name."""


class _Calibrated(NamedTuple):
    """A table's rows, joined to their calibrations."""

    frame: pl.LazyFrame
    guesses: list[pl.Expr]
    """The calibrated value of each study."""
    unknown: dict[str, pl.Expr]
    """Marks the rows that have a level, group or stratum which the fit did not, by the words for it."""


def augment(tables: Tables, table: Table) -> pl.LazyFrame:
    """Add to a table's columns the calibrated value of each error-prone variable.

    If its rows are in memory, warn of those that are left null by something that the fit did not see.
    """
    schema = table.frames[0].collect_schema()
    names = [f"{study.name}_calibrated" for study in tables.model.studies]
    check_free(names, schema)
    if lost := unread(schema):
        warn(SuspectDataWarning(f"Polars can't hold the Arrow type of {listed(lost)}, which is null in the result."))
    frame, guesses, unknown = _calibrated(tables, table, None)
    added = [guess.alias(name) for guess, name in zip(guesses, names, strict=True)]
    own_columns = pl.selectors.by_index(range(len(schema)))
    if table.eager is None or not unknown:
        return frame.select(own_columns, *added)
    marks = pl.struct(marked.alias(words) for words, marked in unknown.items()).alias("__mecor_unknown")
    with reading():
        result = frame.select(own_columns, *added, marks).collect()
    left_null = result.filter(pl.any_horizontal(col(name).is_null() for name in names))
    causes = left_null["__mecor_unknown"].struct.unnest()
    if counted := "; ".join(f"{column.name} in {column.sum():,}" for column in causes if column.any()):
        words = (
            f"Some rows have no calibrated value, since they have what the fit did not: {counted}. Spell the labels as "
            "in the data that were fitted, or fit again with such rows."
        )
        warn(SuspectDataWarning(words))
    return result.drop("__mecor_unknown").lazy()


def _calibrated(tables: Tables, table: Table, forced: Mapping[int, int] | None) -> _Calibrated:
    """Join each row to its calibration's coefficients, and write each study's calibrated value.

    `forced` maps the positions of some counts to values that every row is taken to have. With it, every row is also
    taken to have the typical error variance.
    """
    naming, typical_error = tables.naming, tables.details.typical_error
    shrinkage = Shrinkage(tables)
    counts = shrinkage.once if forced is None else forced
    lookup = _CalibrationTable(tables, counts)
    loadings = lookup.loadings(counts)
    used = _used_entries(tables, loadings)
    shifts = _shifts(tables, table, used)
    entry_values = {j: pl.col(naming.entries.at(j)) for j in used if j <= len(naming.entries)} | dict(shifts.values)

    def variable(on_entries: Array) -> pl.Expr:
        """Give each row's Σ λⱼ zⱼ, from λ with shape (rows of the lookup table, length of z)."""
        loading = {j: lookup.add(on_entries[:, j]) for j in used if on_entries[:, j].any()}
        # An entry that a row's calibration doesn't use may be null there, and must not make the sum null.
        parts = [pl.when(each == 0).then(0.0).otherwise(each * entry_values[j]) for j, each in loading.items()]
        return sum(parts, lookup.add(on_entries[:, 0]))

    def slope(place: int, study: ErrorProne) -> pl.Expr:
        """Give the slope of a study's calibration on its own substitute."""
        if shrinkage.once:
            on_substitute = shrinkage.guesses(
                lookup.loadings, lookup.add, lambda each: lookup.add(each[:, study.entry]), with_replicates=False
            )
            return on_substitute[place]
        own = loadings[:, place]
        by_modifiers = [lookup.add(own[:, j]) * entry_values[modifier] for j, modifier in study.interactions.items()]
        return sum(by_modifiers, lookup.add(own[:, study.entry]))

    if forced is None and shrinkage.once:
        guesses = shrinkage.guesses(lookup.loadings, lookup.add, variable)
    else:
        guesses = [variable(each) for each in loadings.swapaxes(0, 1)]
    known = _known_levels(tables, lookup)
    for place, study in enumerate(tables.model.studies):
        guess = guesses[place]
        if forced is None and study.entry in typical_error:
            typical = lookup.add(typical_error[study.entry][lookup.group])
            guess = _by_own_error(tables, study, guess, slope(place, study), typical)
        guesses[place] = pl.when(pl.all_horizontal(True, *known)).then(guess.fill_nan(None))

    in_a_group = lookup.add(np.zeros(len(lookup.group))).is_not_null()
    wanted = [*guesses, *shrinkage.steps.values(), *lookup.keys, *map(pl.col, shifts.on)]
    frame = lookup.join_to(naming.recipe.add_to(table, wanted))
    if shifts.on:
        frame = frame.join(shifts.table, on=shifts.on, how="left", nulls_equal=True, maintain_order="left")
    for name, step in shrinkage.steps.items():
        frame = frame.with_columns(step.alias(name))
    return _Calibrated(frame, guesses, _unknown(tables, frame.collect_schema(), known, in_a_group, shifts))


def _unknown(
    tables: Tables, schema: pl.Schema, known: Sequence[pl.Expr], in_a_group: pl.Expr, shifts: "Shifts"
) -> dict[str, pl.Expr]:
    """Mark the rows with a new level of each factor, a new group or a new stratum. A missing label is not a new one."""
    naming = tables.naming

    def present(field: str) -> pl.Expr:
        label = pl.col(field)
        return ~spells_missing(label, pl.String()) if schema[field] == pl.String else label.is_not_null()

    unknown = {}
    for factor, code, is_known in zip(tables.model.layouts[0].factors, naming.codes, known, strict=False):
        (field,) = naming.recipe.derived[code].meta.root_names()
        unknown[f"a new level of {factor.name!r}"] = ~is_known & present(field)
    if naming.groups is not None:
        unknown[f"a new group of {listed(naming.groups.columns)}"] = ~in_a_group
    if shifts.on:
        labelled = pl.all_horizontal(present(field) for field in shifts.on if field not in naming.by)
        unknown["a new stratum"] = next(iter(shifts.values.values())).is_null() & labelled & in_a_group
    return unknown


class _CalibrationTable:
    """A small frame with a row for each pattern and group, in which the caller's rows look up their calibration.

    With one pattern and one group it has no keys. Nothing is then joined, and its values become literals.
    """

    def __init__(self, tables: Tables, forced: Mapping[int, int]) -> None:
        """Make a row for each group and pattern. `forced` keeps only the patterns with those counts, by position."""
        naming = tables.naming
        self._slots = tables.details.slots
        self._by_pattern = _calibrations_by_pattern(tables)
        self._patterns = [each for each in self._by_pattern if each == self._with(each, forced)]
        counts = np.array(self._patterns, np.int64).reshape(len(self._patterns), len(self._slots))
        pattern, group = np.indices((len(counts), len(tables.solution.rows))).reshape(2, -1)
        self.group = group
        """The group of each row."""
        count_columns = [
            pl.Series(naming.counts[slot], counts[pattern, j])
            for j, slot in enumerate(self._slots)
            if slot not in forced
        ]
        self.keys = [*(pl.col(column.name).cast(pl.Int64) for column in count_columns), *map(pl.col, naming.by)]
        """The expressions that give the caller's rows their keys."""
        self._key_columns = [*count_columns, *(column.gather(group) for column in naming.group_keys())]
        self._columns: list[pl.Series] = []

    def _with(self, pattern: Pattern, counts: Mapping[int, int]) -> Pattern:
        """Replace some of a pattern's counts, which are given by position."""
        return tuple(counts.get(slot, own) for slot, own in zip(self._slots, pattern, strict=True))

    def loadings(self, counts: Mapping[int, int]) -> Array:
        """Give each row's λ if it had these `counts`, with shape (rows, studies, length of z)."""
        blank = np.full_like(next(iter(self._by_pattern.values())), np.nan)
        return np.concatenate([self._by_pattern.get(self._with(each, counts), blank) for each in self._patterns])

    def add(self, by_row: Array) -> pl.Expr:
        """Add a column of numbers, and give the expression that reads it after the join."""
        name = f"__mecor_loading_{len(self._columns)}"
        column = pl.Series(name, by_row)
        self._columns.append(column)
        return pl.col(name) if self.keys else pl.lit(column[0])

    def add_lists(self, by_group: pl.Series) -> pl.Expr | list[int]:
        """Add a column with a list for each group, and give what `is_in` needs to read it after the join."""
        self._columns.append(by_group.gather(self.group))
        return pl.col(by_group.name) if self.keys else list(by_group[0])

    def join_to(self, frame: pl.LazyFrame) -> pl.LazyFrame:
        """Give each of a frame's rows the columns that were added. They are null if its pattern or group is new."""
        if not self.keys:
            return frame
        right = pl.LazyFrame([*self._key_columns, *self._columns])
        on = [column.name for column in self._key_columns]
        return frame.with_columns(self.keys).join(right, on=on, how="left", nulls_equal=True, maintain_order="left")


def _calibrations_by_pattern(tables: Tables) -> dict[Pattern, Array]:
    """Give each pattern's λ, with shape (groups, studies, length of z). It is NaN in a group that failed."""
    calibrated = tables.details.calibrated
    if tables.naming.grid is not None:
        raise MecorError(
            "A sensitivity analysis has no one set of calibrated values. Fit the assumption that you want."
        )
    if tables.family.absorbs:
        raise MecorError(
            "With fixed effects the calibration is of differences within strata, so it gives no calibrated values. Fit "
            "without strata= to get them."
        )
    if tables.solution.slope_alone:
        raise MecorError("A slope alone gives no calibrated values. Give AssumedModel all its coefficients by name.")
    if not calibrated:
        raise MecorError("This fit has no calibration, so it gives no calibrated values. Use tidy() for its estimates.")
    failed = tables.solution.failed[0][:, None, None]
    return {pattern: np.where(failed, np.nan, loadings) for pattern, loadings in calibrated.items()}


def _used_entries(tables: Tables, loadings: Array) -> list[int]:
    """List the positions in z, other than the constant's, that some calibration needs."""
    used = set((np.flatnonzero(np.nan_to_num(loadings[..., 1:]).any(axis=(0, 1))) + 1).tolist())
    for study in tables.model.studies:
        if study.entry in tables.details.typical_error:
            # Allowing for a row's own error takes the calibration's slope, even where that is 0.
            used |= {study.entry, *study.interactions, *study.interactions.values()}
    return sorted(used)


def _known_levels(tables: Tables, lookup: _CalibrationTable) -> list[pl.Expr]:
    """Give, for each factor, whether a row's level is one that its group had. Other levels have no calibration."""
    if tables.model.error_in_outcome and not tables.details.slots:
        return []  # An outcome's calibration depends on no predictor but the arm.
    known = []
    for code, present in zip(tables.naming.codes, tables.solution.levels, strict=True):
        levels = pl.Series(f"{code}_present", [np.flatnonzero(in_group) for in_group in present], pl.List(pl.Int16))
        known.append(pl.col(code).is_in(lookup.add_lists(levels)))
    return known


class Shifts(NamedTuple):
    """The strata's means, for a calibration that was fitted within strata.

    Such a calibration has terms λ (zⱼ − mⱼ), where mⱼ is how far the mean of zⱼ in the row's stratum lies from that
    in an average one. Its coefficient on zⱼ already includes that λ, so only λ (−mⱼ) is left to add.

    Attributes:
        values: Each −mⱼ, by the position of its λ.
        table: Those values, with a row for each stratum.
        on: The columns on which to join it.
    """

    values: Mapping[int, pl.Expr]
    table: pl.LazyFrame
    on: list[str]


def _shifts(tables: Tables, table: Table, used: Sequence[int]) -> Shifts:
    """Look up the strata's means that the calibration needs. If the frame lacks the strata, warn, and use 0."""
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
    keys = [column.gather(group) for column in tables.naming.group_keys()]
    keys += [column for column in strata[stratum] if column.name not in tables.naming.by]
    right = pl.LazyFrame([*keys, *columns.values()])
    return Shifts({j: pl.col(column.name) for j, column in columns.items()}, right, [key.name for key in keys])


def _by_own_error(tables: Tables, study: ErrorProne, guess: pl.Expr, slope: pl.Expr, typical: pl.Expr) -> pl.Expr:
    """Turn a guess that is right for the typical error into one for each row's own error, or number of replicates.

        new guess = w − (w − g) ρ / (λ + ρ (1 − λ))

    Here w is the substitute, g the `guess`, λ its `slope` on w, and ρ the row's error variance over the `typical` one.
    If w is only the first of k replicates, and the others have the mean w̄, then

        new guess = g + (w̄ − g) λ (k − 1) / (1 + λ (k − 1)).
    """
    entries, measures = tables.naming.entries, study.measures
    measured = pl.col(entries.at(study.entry))
    if measures is None:
        assert study.row_sd is not None
        ratio = pl.when(typical > 0).then(pl.col(entries.at(study.row_sd)) ** 2 / typical).otherwise(0.0)
    else:
        count = pl.col(tables.naming.counts[measures.slot])
        ratio = 1 / count / typical
        if measures.gap is not None and not measures.averaged:
            # The guess from the first reading has an error variance of λ readings', and the later ones 1 / (k − 1).
            odds = slope.clip(0, 1) * (count - 1)
            return guess + (measured + pl.col(entries.at(measures.gap)) - guess) * odds / (1 + odds)
    return measured - (measured - guess) * ratio / (slope + ratio * (1 - slope))


def calibration_points(tables: Tables, table: Table, most: int) -> Iterator[tuple[list[str], pl.DataFrame]]:
    """Give, for each study with measures, two labels and up to `most` pairs of `fitted` and `measured` values."""
    model, unbiased = tables.model, tables.naming.unbiased
    if not unbiased:
        raise MecorError(
            "This fit has no calibration on measured values to show. Use plot() for the chart that suits it."
        )
    # Calibrate every row as one outside the subset, or its own measures would be compared with themselves.
    forced = {study.measures.slot: study.least - 1 for study in model.studies if study.measures and study.is_internal}
    forced |= {slot: 1 for slot, _ in model.shared_occasions.values()}
    for place, study in enumerate(model.studies):
        if study.entry not in unbiased:
            continue
        recipe, measure = unbiased[study.entry]
        # Both come from one run of the query, since a second may give the rows in another order.
        own_columns = pl.selectors.by_index(range(len(table.names)))
        measured = recipe.add_to(table, [measure]).select(own_columns, measure.alias("__mecor_measure"))
        frame, guesses, _ = _calibrated(tables, Table(measured), forced)
        labels = [f"Calibrated {study.substitute}", MEASURE_LABELS.get(study.kind, study.name)]
        sides = [guesses[place], pl.col("__mecor_measure")]
        if model.error_in_outcome:
            # An outcome's error model predicts the substitute from the truth, and a calibration the reverse.
            labels.reverse()
            sides.reverse()
        pairs = frame.select(fitted=sides[0], measured=sides[1]).fill_nan(None).drop_nulls()
        with reading():
            n_pairs = pairs.select(pl.len()).collect().item()
            if not n_pairs:
                raise MecorError(
                    f"No row of this frame has both {study.substitute!r} and a measure to check it against."
                )
            yield labels, pairs.gather_every(ceil(n_pairs / most)).collect()
