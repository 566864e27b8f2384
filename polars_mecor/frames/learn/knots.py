"""Find the knots and centres of splines and polynomials.

Knots lie at exact quantiles, as R's do. Each pass counts the values more finely near those that are sought.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from operator import add

import numpy as np
import polars as pl

from polars_mecor.errors import MecorError
from polars_mecor.frames.resolve.fields import Expanded
from polars_mecor.frames.source.fetch import Fetched
from polars_mecor.frames.source.running import Batches, batches
from polars_mecor.frames.source.values import INFINITE
from polars_mecor.numerics.bases import BasisFunction, Sketch, curves, inside
from polars_mecor.numerics.quantiles import Histogram, Search


def learn_bases(
    fetched: Fetched, sketches: Mapping[Expanded, Sketch], progress: bool | None
) -> list[dict[str, BasisFunction]]:
    """Give the functions of each spline or polynomial, by the names of its terms.

    `sketches` has each variable's range, moments and coarse histogram, from the pass that found the levels.
    """
    searches = {
        part: Search.of(sketch.histogram, np.array(part.basis.arguments["shares"]))
        for part, sketch in sketches.items()
        if len(sketch.histogram.bins)
    }
    while sought := [(part, search.histogram) for part, search in searches.items() if not search.done]:
        for (part, _), finer in zip(sought, _finer_histograms(fetched, sought, progress), strict=True):
            searches[part] = searches[part].narrowed(finer)
    for part, sketch in sketches.items():
        if sketch.low == -np.inf or sketch.high == np.inf:
            raise MecorError(f"{part.number.name!r} {INFINITE}")
    return [
        curves(part.basis, part.number.name, sketch, searches[part].quantiles if part in searches else [])
        for part, sketch in sketches.items()
    ]


def _finer_histograms(
    fetched: Fetched, sought: Sequence[tuple[Expanded, Histogram]], progress: bool | None
) -> list[Histogram]:
    """Make one pass that counts each number more finely, within the bins of its histogram in `sought`."""
    columns = [pl.col(part.number.field) for part, _ in sought]
    total = [Histogram() for _ in sought]
    for histograms in fetched.scan(columns, partial(_count, sought=sought), "Finding knots", progress):
        total = list(map(add, total, histograms))
    return total


def _count(rows: Batches, sought: Sequence[tuple[Expanded, Histogram]]) -> list[Histogram]:
    """Count one partition's numbers within the bins that are sought."""
    total = [Histogram() for _ in sought]
    for batch in batches(rows):
        counts = (Histogram.of(inside(part.basis, batch[part.number.field].to_numpy()), bins) for part, bins in sought)
        total = list(map(add, total, counts))
    return total
