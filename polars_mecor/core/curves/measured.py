"""Fill in the bends of a curve's substitute and, for a method that fits true values, those of its reference."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.bases.functions import BasisFunction, evaluate
from polars_mecor.core.curves.knots import bends, for_substitute, on_one_scale, sketches
from polars_mecor.core.model import Layout, Model
from polars_mecor.core.scan.chunks import Chunk
from polars_mecor.core.scan.derived import Derived
from polars_mecor.core.scan.sample import Source

Bends = Mapping[int, tuple[Sequence[BasisFunction], Sequence[int]]]
"""By a variable's entry: its bends, and the entries that are to hold them."""


def with_bends(model: Model, sources: Sequence[Source]) -> tuple[Model, list[Source]]:
    """Learn a curve's bases in one pass over the main data, and give sources whose rows have their values."""
    curve, study = model.curve, model.curved
    if curve is None or study is None:
        return model, list(sources)
    entries = [study.entry] if model.truth is None else [study.entry, model.truth.entries[study.entry]]
    substitute, *references = sketches(sources[0], curve.basis, partial(_seen, model.layouts[0], entries), len(entries))
    if not all(len(each.histogram.bins) for each in (substitute, *references)):
        return model, list(sources)  # A later check says why there are no values.

    basis = for_substitute(curve.basis, substitute)
    curve = replace(
        curve, measured=bends(basis, study.substitute, substitute), measured_range=(substitute.low, substitute.high)
    )
    filled = {study.entry: (curve.measured, study.bends)}
    if model.truth is not None:
        own = bends(curve.basis, study.name, references[0])
        shared = basis is curve.basis and on_one_scale(substitute, references[0])
        curve = replace(curve, true=curve.measured if shared else own)
        filled[entries[1]] = curve.true, tuple(model.truth.entries[term] for term in study.bends)
    return replace(model, curve=curve), [
        Derived(source, partial(_fill, layout, filled), keep=True)
        for source, layout in zip(sources, model.layouts, strict=True)
    ]


def _seen(layout: Layout, entries: Sequence[int], chunk: Chunk) -> list[Array]:
    """Give the values of some entries, in the rows that have them."""
    return [chunk.columns[layout.stored.index(entry)][_rows_with(layout, entry, chunk)] for entry in entries]


def _rows_with(layout: Layout, entry: int, chunk: Chunk) -> Array | slice:
    slot = layout.entries[entry].slot
    return slice(None) if slot is None else np.flatnonzero(chunk.counts[slot])


def _fill(layout: Layout, filled: Bends, chunk: Chunk) -> Chunk:
    """Replace the columns that keep the places of the bends by their values."""
    columns = dict(zip(layout.stored, chunk.columns, strict=True))
    for entry, (functions, places) in filled.items():
        rows = _rows_with(layout, entry, chunk)
        for place, values in zip(places, evaluate(functions, columns[entry][rows]), strict=True):
            if isinstance(rows, slice):
                columns[place] = values
            else:
                columns[place] = np.zeros(len(chunk))
                columns[place][rows] = values
    return replace(chunk, columns=list(columns.values()))
