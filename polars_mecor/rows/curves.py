"""Learn the basis of a curve in an error-prone variable, and add its values to the rows.

A spline or polynomial in x is written as x itself and its *bends*, which are the other columns of the basis. One pass
sketches the substitute, and also the reference if the method fits true values, to place the knots. Later passes
evaluate the bends as the rows go by.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from operator import add

import numpy as np

from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.bases import Basis, BasisFunction, Sketch, curves, evaluate
from polars_mecor.rows.chunks import Chunk
from polars_mecor.rows.model import Layout, Model
from polars_mecor.rows.sample import Checked, Derived, Source

LEAST_BEYOND_KNOT = 0.005
"""Given knots serve the substitute too if at least this share of its values lie beyond each."""
QUARTILES = np.array([0.25, 0.5, 0.75])
SAME_SCALE_SHARE = 0.15
"""Two measures are on one scale if the quartiles of one are within this share of the rows from those of the other."""


def sketches(source: Source, basis: Basis, numbers: Callable[[Chunk], list[Array]], count: int) -> list[Sketch]:
    """Make one pass, to sketch `count` variables. `numbers` gives their values in a chunk."""
    with_quantiles = replace(basis, arguments={**basis.arguments, "shares": [0.5], "boundary": None})
    return source.reduce(partial(_sketch_part, with_quantiles, numbers, count), _merged)


def _sketch_part(
    basis: Basis, numbers: Callable[[Chunk], list[Array]], count: int, chunks: Iterable[Chunk]
) -> list[Sketch]:
    total = [Sketch.of(basis, np.zeros(0))] * count
    for chunk in chunks:
        total = _merged(total, [Sketch.of(basis, np.asarray(each, float)) for each in numbers(chunk)])
    return total


def _merged(first: list[Sketch], second: list[Sketch]) -> list[Sketch]:
    return list(map(add, first, second))


def bends(basis: Basis, variable: str, sketch: Sketch) -> list[BasisFunction]:
    """Learn R's basis for a variable, and leave out the one column whose place the variable itself takes."""
    counted = sketch.histogram.between(*(basis.arguments.get("boundary") or (-np.inf, np.inf)))
    shares = np.array(basis.arguments.get("shares", []))
    quantiles = counted.quantiles(shares).tolist() if len(counted.bins) else []
    functions = list(curves(basis, variable, sketch, quantiles).values())
    if basis.function == "poly":
        return functions[1:]
    # The variable is a combination of the columns. The one with the largest part in it is the best to replace.
    edges = np.unique([sketch.low, *functions[0].breaks, sketch.high])
    points = np.linspace(edges[:-1], edges[1:], basis.arguments["degree"] + 2).ravel()
    columns = np.column_stack([np.ones(len(points)), *evaluate(functions, points)])
    replaced = abs(np.linalg.lstsq(columns, points - points[0])[0][1:]).argmax()
    return [function for j, function in enumerate(functions) if j != replaced]


def for_substitute(basis: Basis, sketch: Sketch) -> Basis:
    """Keep given knots, which are on the true scale, if they lie among the substitute's values. Else use quantiles."""
    knots, boundary = basis.arguments.get("knots"), basis.arguments.get("boundary")
    below = sketch.histogram.shares_below(np.array(knots or []))
    low, high = sketch.histogram.shares_below(np.array(boundary or (-np.inf, np.inf)))
    if (np.minimum(below, 1 - below) >= LEAST_BEYOND_KNOT).all() and high - low > 0.5:
        return basis
    # Many values may be tied at an end of the range, as zeros are, and no knot can lie there.
    inner = sketch.histogram.between(np.nextafter(sketch.low, np.inf), np.nextafter(sketch.high, -np.inf))
    shares = basis.arguments["shares"] or np.linspace(0, 1, len(knots or []) + 2)[1:-1]
    knots = (inner if len(inner.bins) else sketch.histogram).quantiles(np.array(shares)).tolist()
    return replace(basis, arguments={**basis.arguments, "knots": knots, "shares": [], "boundary": None})


def on_one_scale(substitute: Sketch, reference: Sketch) -> bool:
    """Say whether the substitute's knots would serve the reference. They come from all rows, and so vary less."""
    shares = reference.histogram.shares_below(substitute.histogram.quantiles(QUARTILES))
    return bool((abs(shares - QUARTILES) < SAME_SCALE_SHARE).all())


Bends = Mapping[int, tuple[Sequence[BasisFunction], Sequence[int]]]
"""By a variable's entry: its bends, and the entries that are to hold them."""


def with_bends(model: Model, sources: Sequence[Source]) -> tuple[Model, list[Source]]:
    """Learn a curve's bases in one pass over the main data, and give sources whose rows have their values."""
    curve, study = model.curve, model.curved
    if curve is None or study is None:
        return model, list(sources)
    sources = [Checked(sources[0]), *sources[1:]]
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
    """Write the bends' values into a chunk, in place of the columns that were reserved for them."""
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
