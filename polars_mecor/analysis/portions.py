"""Fit very many groups, or many wide ones, a portion at a time.

A fit keeps some dozens of matrices for each group, and its solution only a few. Groups don't affect one another, so the
numbers are the same. Each portion makes its own passes over the rows, after the first.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from itertools import pairwise
from math import ceil
from typing import Any

import numpy as np

from polars_mecor.analysis.solution import Solution
from polars_mecor.cautions import Caution
from polars_mecor.contract import Job, Method
from polars_mecor.families.family import Family
from polars_mecor.fitting import holds_rows
from polars_mecor.inference.reach import Reach
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.quantiles import Histogram
from polars_mecor.rows.model import Model

MOST_CELLS = 1_000_000
"""Groups are fitted at once unless one matrix for each would be more numbers than this."""
PORTION_CELLS = 300_000
"""About how many numbers one matrix for each group of a portion comes to."""
FEWEST_GROUPS = 4
"""The fewest groups that portions have on average."""


def in_portions(analyse: Callable[[Job], Solution], model: Model, method: Method, job: Job) -> Solution:
    """Analyse a job: a portion of its groups at a time if they are many and its rows need not be held, else at once."""
    totals = job.samples[0].totals
    cells = totals.batch * len(totals.layout.entries) ** 2
    if cells <= MOST_CELLS or at_once(model, method, job.family, totals.batch):
        return analyse(job)
    n_portions = min(ceil(cells / PORTION_CELLS), totals.batch // FEWEST_GROUPS)
    # The first portion is the largest, since it is by their lengths that `_joined` knows the axes of groups.
    edges = [0, *(2 + (totals.batch - 2) * part // n_portions for part in range(1, n_portions + 1))]
    parts = [_without_covariance_parts(analyse(_portion(job, start, stop))) for start, stop in pairwise(edges)]
    return _joined_solutions(parts, edges)


def at_once(model: Model, method: Method, family: Family, n_groups: int) -> bool:
    """Say whether the groups must be fitted together: they are few, or share their held rows, strata or knots."""
    shared = method.true_values or family.absorbs or holds_rows(family, simulated=method.simulates)
    return n_groups < 2 * FEWEST_GROUPS or shared or model.curve is not None


def _portion(job: Job, start: int, stop: int) -> Job:
    """Give the job for a run of groups. An external sample that serves every group stays whole."""
    samples = [sample.take(start, stop) if sample.totals.batch > 1 else sample for sample in job.samples]
    return replace(job, samples=samples)


def _without_covariance_parts(solution: Solution) -> Solution:
    """Drop the parts of each covariance, which are large and differ in number. Contrasts can do without them."""
    coefficients = {kind: replace(estimate, parts=()) for kind, estimate in solution.coefficients.items()}
    return replace(solution, coefficients=coefficients)


def _joined_solutions(parts: Sequence[Solution], edges: Sequence[int]) -> Solution:
    """Join the portions' solutions. `edges` says where each portion's groups start and stop."""
    reasons = {
        (scenario, start + group): reason
        for start, part in zip(edges, parts, strict=False)
        for (scenario, group), reason in part.reasons.items()
    }
    values: dict[str, Any] = {
        "model": parts[0].model,
        "reasons": dict(sorted(reasons.items())),
        "cautions": _merged([part.cautions for part in parts], edges),
    }
    sizes = np.diff(edges).tolist()
    for field in fields(Solution):
        if field.name not in values:
            values[field.name] = _joined([getattr(part, field.name) for part in parts], sizes)
    return Solution(**values)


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
    if isinstance(first, Histogram):
        return sum(filter(None, parts), Histogram(most=first.most))
    if isinstance(first, Reach):
        return Reach.joined(parts)
    if isinstance(first, np.ndarray):
        return _concatenated(parts, sizes)
    if is_dataclass(first) and not isinstance(first, type):
        names = [field.name for field in fields(first)]
        return replace(first, **{name: _joined([getattr(part, name) for part in parts], sizes) for name in names})
    if isinstance(first, Mapping):
        return {
            key: _joined([part[key] for part in parts], sizes) for key in first if all(key in part for part in parts)
        }
    if isinstance(first, list | tuple):
        return type(first)(_joined(items, sizes) for items in zip(*parts, strict=True))
    return first


def _concatenated(parts: Sequence[Array], sizes: Sequence[int]) -> Array:
    """Join arrays along their axis of groups, which is the first whose lengths differ.

    In some portions one value may stand for all of the `sizes` groups. Arrays with no such axis must be equal.
    """
    lengths = list(zip(*(part.shape for part in parts), strict=True))
    axis = next((axis for axis, by_part in enumerate(lengths) if len(set(by_part)) > 1), None)
    if axis is None:
        assert all(np.array_equal(part, parts[0], equal_nan=True) for part in parts)
        return parts[0]
    shape = [max(by_part) for by_part in lengths]
    shapes = [[*shape[:axis], size, *shape[axis + 1 :]] for size in sizes]
    return np.concatenate(list(map(np.broadcast_to, parts, shapes)), axis=axis)
