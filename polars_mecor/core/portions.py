"""Fit very many groups, or many wide ones, a portion at a time.

A fit keeps some dozens of matrices for each group, and its solution only a few. Groups don't affect one another, so the
numbers are the same. Each portion makes its own passes over the rows, after the first.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from polars_mecor.cautions import Caution
from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.estimators.method import Job, Method
from polars_mecor.core.fitting import holds_rows
from polars_mecor.core.solution import Solution

MOST_CELLS = 1_000_000
"""Groups are fitted at once unless one matrix for each would be more numbers than this."""
PORTION_CELLS = 300_000


def in_portions(analyse: Callable[[Job], Solution], method: Method, job: Job) -> Solution:
    totals = job.samples[0].totals
    cells = totals.batch * len(totals.layout.entries) ** 2
    in_memory = method.true_values or holds_rows(job.family, simulated=method.simulates)
    if cells <= MOST_CELLS or totals.batch < 8 or in_memory:
        return analyse(job)

    def slim(portion: Job) -> Solution:
        """The parts of a covariance are large, and differ in number. Contrasts can do without them."""
        found = analyse(portion)
        return replace(found, coefficients={kind: replace(each, parts=()) for kind, each in found.coefficients.items()})

    # The first portion is the largest, since it is by their lengths that `_joined` knows the axes of groups.
    count = min(-(-cells // PORTION_CELLS), totals.batch // 4)
    edges = [0, *(2 + (totals.batch - 2) * part // count for part in range(1, count + 1))]
    parts = [
        slim(replace(job, samples=[each.take(*span) if each.totals.batch > 1 else each for each in job.samples]))
        for span in pairwise(edges)
    ]
    sizes = np.diff(edges).tolist()
    reasons = {
        (scenario, start + group): reason
        for start, part in zip(edges, parts, strict=False)
        for (scenario, group), reason in part.reasons.items()
    }
    own: dict[str, Any] = {"model": parts[0].model, "reasons": dict(sorted(reasons.items()))}
    own["cautions"] = _merged([part.cautions for part in parts], edges)
    names = [each.name for each in fields(Solution) if each.name not in own]
    return Solution(**own, **{name: _joined([getattr(part, name) for part in parts], sizes) for name in names})


def _merged(parts: Sequence[Sequence[Caution]], edges: Sequence[int]) -> list[Caution]:
    """Merge the portions' cautions by topic. `edges` says where each portion's groups start and stop."""
    merged: dict[str, Caution] = {}
    for (start, stop), cautions in zip(pairwise(edges), parts, strict=True):
        for caution in cautions:
            if caution.topic not in merged:
                merged[caution.topic] = replace(caution, messages=np.full((len(caution.messages), edges[-1]), None))
            merged[caution.topic].messages[:, start:stop] = caution.messages
    return list(merged.values())


def _joined(parts: Sequence[Any], sizes: Sequence[int]) -> Any:
    """Join the arrays in like structures. Of anything else, keep the first that isn't None."""
    first = next((part for part in parts if part is not None), None)
    if all(part is first for part in parts):
        return first
    if isinstance(first, np.ndarray):
        return _concatenated(parts, sizes)
    if is_dataclass(first) and not isinstance(first, type):
        names = [each.name for each in fields(first)]
        return replace(first, **{name: _joined([getattr(part, name) for part in parts], sizes) for name in names})
    if isinstance(first, Mapping):
        return {key: _joined([part[key] for part in parts], sizes) for key in first}
    if isinstance(first, list | tuple):
        return type(first)(_joined(each, sizes) for each in zip(*parts, strict=True))
    return first


def _concatenated(parts: Sequence[Array], sizes: Sequence[int]) -> Array:
    """Along the first axis whose lengths differ. In some portions one value may stand for all its groups."""
    lengths = list(zip(*(part.shape for part in parts), strict=True))
    axis = next((axis for axis, each in enumerate(lengths) if len(set(each)) > 1), None)
    if axis is None:
        assert all(np.array_equal(part, parts[0], equal_nan=True) for part in parts)
        return parts[0]
    shape = [max(each) for each in lengths]
    shapes = [[*shape[:axis], size, *shape[axis + 1 :]] for size in sizes]
    return np.concatenate(list(map(np.broadcast_to, parts, shapes)), axis=axis)
