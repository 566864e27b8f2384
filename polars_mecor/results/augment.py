"""Add calibrated values to a frame, lazily."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from polars_mecor.errors import MecorError, listed
from polars_mecor.frames import values
from polars_mecor.frames.table import Table
from polars_mecor.results.error_models import details
from polars_mecor.results.tables import Tables


def calibrated_names(tables: Tables) -> list[str]:
    return [f"{study.name}_calibrated" for study in tables.model.studies]


def augment(
    tables: Tables, table: Table, extra: Sequence[pl.Expr] = (), *, ignore_references: bool = False
) -> pl.LazyFrame:
    """Join each row to the loadings of its group and stratum, and apply them. `extra` are further columns of ours."""
    naming, found, names = tables.naming, details(tables), calibrated_names(tables)
    if naming.grid is not None:
        raise MecorError(
            "A sensitivity analysis has no one set of calibrated values. Fit the assumption that you want."
        )
    own = table.frames[0].collect_schema().names()
    if taken := [name for name in names if name in own]:
        raise MecorError(f"The frame already has a column {listed(taken)}. Drop or rename it first.")
    counts, n_groups = list(found.calibrated), len(tables.solution.rows)
    loadings = np.array([np.broadcast_to(each, (n_groups, *each.shape[1:])) for each in found.calibrated.values()])
    loadings[:, tables.solution.failed[0]] = np.nan
    used = np.flatnonzero(np.nan_to_num(loadings[..., 1:]).any(axis=(0, 1, 2))) + 1
    stratum, group = np.indices((len(counts), n_groups)).reshape(2, -1)

    keys = {
        f"__mecor_count_{j}": pl.col(naming.counts[slot]).cast(pl.Int64) * (not ignore_references)
        for j, slot in enumerate(found.slots)
    }
    lookup = pl.DataFrame({name: np.array(counts, dtype=np.int64)[stratum, j] for j, name in enumerate(keys)})
    if naming.groups is not None:
        for name, column in zip(naming.by, naming.groups[group], strict=True):
            keys[name] = pl.col(name)
            lookup = lookup.hstack([(column.cast(pl.String) if values.is_text(column.dtype) else column).alias(name)])
    flat = loadings.reshape(len(stratum), len(names), -1)
    cells = {
        (a, j): pl.Series(f"__mecor_loading_{a}_{j}", flat[:, a, j]) for a in range(len(names)) for j in [0, *used]
    }

    def loading(a: int, j: int) -> pl.Expr:
        return pl.col(cells[a, j].name) if keys else pl.lit(cells[a, j][0])

    # A level that the fit never saw, in this group or at all, has no calibration.
    known = [pl.col(code) >= 0 for code in naming.codes] if not tables.model.error_in_outcome or found.slots else []
    guesses = []
    for a, name in enumerate(names):
        total = loading(a, 0)
        for j in used:
            total += pl.when(loading(a, j) != 0).then(loading(a, j) * pl.col(naming.entries[j - 1])).otherwise(0.0)
        guesses.append(pl.when(pl.all_horizontal(True, *known)).then(total.fill_nan(None)).alias(name))
    frame = naming.recipe.add_to(table, [*guesses, *keys.values(), *extra])
    if keys:
        lookup = lookup.hstack(list(cells.values()))
        frame = frame.with_columns(**keys).join(
            lookup.lazy(), on=list(keys), how="left", nulls_equal=True, maintain_order="left"
        )
        found_row = pl.col(cells[0, 0].name).is_not_null()
        guesses = [pl.when(found_row).then(guess).alias(name) for guess, name in zip(guesses, names, strict=True)]
    return frame.select(pl.selectors.by_index(range(len(own))), *guesses, *extra)
