"""Stream the rows to be averaged over, as blocks of NumPy columns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polars_mecor.cautions import warn
from polars_mecor.errors import DroppedRowsWarning, MecorError, listed
from polars_mecor.frames.source import values
from polars_mecor.frames.source.labels import spells_missing
from polars_mecor.frames.source.running import batches, reading
from polars_mecor.frames.source.table import Table, Variable, col
from polars_mecor.numerics.arrays import CACHED_ROWS, Array
from polars_mecor.results.effects.question import Question
from polars_mecor.results.tables import Tables

GROUP, CELL, VALIDATED = "__mecor_group", "__mecor_cell", "__mecor_validated"
WEIGHT, STEP, ROW = "__mecor_weight", "__mecor_step", "__mecor_place"
RELATIVE_STEP = 1e-4
"""A slope is a central difference. Its step is this share of the variable's spread, or of a value that is smaller."""


@dataclass(frozen=True)
class Block:
    """Some usable rows that share a group of the fit, and a *domain*, which is a group of `effects(by=)`."""

    group: int
    domain: tuple[Any, ...]
    cell: int
    """Identifies their cell of `within=`."""
    validated: bool
    """Whether they have the true values that are to be averaged over."""
    rows: pl.DataFrame

    def column(self, name: str, setting: int | None = None) -> Array:
        """Give one of the query's columns, as it is or under a setting."""
        changed = f"{name} at {setting}"
        return self.rows[changed if changed in self.rows else name].to_numpy()

    @property
    def units(self) -> pl.DataFrame | None:
        """The rows' survey stratum, and their cluster by each key, if there are clusters."""
        names = [name for name in ("stratum", "first key", "second key") if name in self.rows]
        return self.rows[names] if names else None


class RowStream:
    """One pass over a table. Rows that can't be used are counted, and warned of at its end."""

    def __init__(self, tables: Tables, question: Question, table: Table, by: Sequence[Variable]) -> None:
        self._tables, self._question, self._table = tables, question, table
        self._by = {f"__mecor_by_{j}": each.expr for j, each in enumerate(by)}
        model, naming, sampling = tables.model, tables.naming, tables.naming.sampling
        numbers = [each.column for j in question.terms for each in tables.true_terms.ingredients[j] if each.column]
        entries = [model.offset] if model.offset else []
        references: list[int] = []
        if question.unset:  # Keep just the rows that the fit kept.
            entries += [*model.layouts[0].predictors[1:], model.outcome]
            entries += [j for study in model.studies for j in (study.entry, study.row_sd) if j]
            for measures in (study.measures for study in model.studies if model.truth and study.measures):
                chance = measures.selection.sqrt_weight if measures.selection else None
                references += [j for j in (measures.first, chance) if j]
        numbers += [naming.entries.at(j) for j in entries]
        used = naming.recipe.sources(numbers)
        numbers += [code for code in naming.codes if naming.recipe.sources([code]) <= used]
        self._changed = [name for name in question.changed if name in numbers]
        as_read = bool(question.unset or question.slope)
        self._numbers = [name for name in dict.fromkeys(numbers) if as_read or name not in self._changed]
        self._references = list(dict.fromkeys(naming.entries.at(j) for j in references))
        self._within = sampling.within if question.unset else []
        self._keys = [*sampling.survey_strata, *(name for key in sampling.clusters for name in key), *self._within]
        self._read = [*self._numbers, *self._references, *self._keys, *naming.by, *filter(None, [sampling.weight])]

    def __iter__(self) -> Iterator[Block]:
        recipe, table = self._tables.naming.recipe, self._table
        needed = recipe.sources(self._read)
        needed |= recipe.sources(self._changed) - {name for each in self._question.settings for name in each}
        if lacking := [name for name in sorted(needed) if not table.has(name)]:
            raise MecorError(
                f"The data have no column {listed(lacking)}, which these effects need. Give the frame that was fitted."
            )
        columns = [col(name) for name in sorted(needed)]
        n_rows = n_unusable = 0
        for part in range(table.n_parts):
            frame = table.frame_for(part, [*columns, *self._by.values()]).with_columns(**self._by)
            for batch in batches(frame.select(*(columns or [pl.first().is_null().alias(STEP)]), *self._by)):
                with reading():
                    rows = self._prepared(batch.with_row_index(ROW, n_rows))
                usable = rows if rows["usable"].all() else rows.filter("usable")
                n_rows, n_unusable = n_rows + rows.height, n_unusable + rows.height - usable.height
                yield from self._split(usable.filter(pl.col(WEIGHT) > 0) if usable[WEIGHT].min() == 0 else usable)
        if n_unusable:
            words = (
                f"{n_unusable:,} of {n_rows:,} rows can't be averaged over, since they lack a value of "
                f"{listed(sorted(needed - recipe.sources(self._references)))}, or have a level or group that was not "
                "fitted. Fill them in, or filter them out."
            )
            if self._tables.options.missing == "raise" or n_unusable == n_rows:
                raise MecorError(words)
            warn(DroppedRowsWarning(words))

    def _prepared(self, batch: pl.DataFrame) -> pl.DataFrame:
        """Make a batch's columns, as they are and under each setting, and mark its usable rows."""
        naming, sampling = self._tables.naming, self._tables.naming.sampling
        frame = naming.with_group_numbers(naming.recipe.add_to(Table(batch), map(pl.col, self._read)), GROUP)
        weight, schema = pl.col(sampling.weight) if sampling.weight else pl.lit(1.0), frame.collect_schema()
        usable = [pl.col(GROUP).is_not_null(), weight.is_finite(), weight >= 0, *map(self._known, self._numbers)]
        for name in self._keys:
            usable += [~spells_missing(pl.col(name), pl.String())] if schema[name] == pl.String else []
            usable.append(pl.col(name).is_not_null())

        def identity(names: Sequence[str]) -> pl.Expr:
            return pl.struct(*dict.fromkeys(names)).hash() if names else pl.lit(0, pl.UInt64)

        keys = sampling.clusters or ([[ROW]] if sampling.survey_strata else [])
        added = {name: identity(key) for name, key in zip(("first key", "second key"), keys, strict=False)}
        added |= {"stratum": identity(sampling.survey_strata)} if keys else {}
        validated = pl.all_horizontal(bool(self._references), *(pl.col(each).is_finite() for each in self._references))
        added |= {WEIGHT: weight, CELL: identity(self._within), VALIDATED: validated.fill_null(False)}
        added["usable"] = pl.all_horizontal(usable).fill_null(False)
        numbers = pl.col(*self._numbers, *self._references, ROW).cast(pl.Float64)
        rows = frame.select(numbers, GROUP, *self._by, **added).collect()
        return rows.hstack(list(self._under_settings(batch.with_columns(rows[GROUP])))) if self._changed else rows

    def _known(self, name: str) -> pl.Expr:
        """Mark the rows in which a column is a finite number or, for a category, a level that their group had."""
        if name not in self._tables.naming.codes:
            return pl.col(name).cast(pl.Float64).is_finite()
        present = self._tables.solution.levels[self._tables.naming.codes.index(name)]
        place = pl.col(GROUP).cast(pl.Int64) * present.shape[1] + pl.col(name)
        return (pl.col(name) >= 0) & place.is_in(np.flatnonzero(present).tolist())

    def _under_settings(self, batch: pl.DataFrame) -> Iterator[pl.Series]:
        """Give the columns that each setting changes. They are NaN if it has a level that a row's group lacked."""
        prone = [study.name for study in self._tables.model.studies]
        settings: list[Mapping[str, pl.Expr]] = [
            {name: pl.lit(value) for name, value in each.items() if name not in prone}
            for each in self._question.settings
        ]
        if name := self._question.slope:
            number = values.strict_number(Table(batch).resolve(name))
            spread = batch.select(number.filter(number.is_finite()).std()).item() or 1.0
            step = batch.select(RELATIVE_STEP * number.abs().clip(spread / 1000, spread)).to_series()
            settings = [{name: number + side * pl.lit(step)} for side in (-0.5, 0.5)]
            yield step.alias(STEP)
        known = pl.all_horizontal(map(self._known, self._changed))
        for j, setting in enumerate(settings):
            frame = self._tables.naming.recipe.add_to(Table(batch.with_columns(**setting)), [known])
            changed = pl.when(known).then(pl.col(self._changed).cast(pl.Float64)).name.suffix(f" at {j}")
            yield from frame.select(changed).collect()

    def _split(self, rows: pl.DataFrame) -> Iterator[Block]:
        """Cut usable rows into blocks that are small enough to stay in the cache."""
        keys = [GROUP, CELL, VALIDATED, *self._by]
        varying = [name for name in keys if not rows[name].eq_missing(rows[name].head(1)).all()] if len(rows) else []
        for part in rows.partition_by(varying) if varying else [rows]:
            for piece in part.iter_slices(CACHED_ROWS):
                group, cell, validated, *domain = piece[keys].row(0)
                yield Block(group, tuple(each if each == each else None for each in domain), cell, validated, piece)
