"""Estimate a call's memory from its counts, before any array is built, and refuse a call that would take too much.

Only the arrays whose sizes are products of counts are estimated, since those are what a slip can make enormous. The
rows themselves are not. Each factor is about the number of copies that are alive at the peak.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from polars_mecor.analysis.portions import at_once
from polars_mecor.contract import Method
from polars_mecor.errors import MecorError
from polars_mecor.families.family import Family
from polars_mecor.inference.units import FEWEST_BLOCKS, MOST_UNBLOCKED_ROWS
from polars_mecor.options import Options
from polars_mecor.rows.model import Model

MOST_BYTES = 4e9
"""The most memory that a call's largest arrays may be estimated to take."""

REMEDIES = {
    "clusters": "Is an identifier of rows in cluster=?",
    "groups": "Is an identifier in by=? If not, fit a part of the groups at a time.",
    "points of the grid": "Use a coarser grid, or fit a part of it at a time.",
    "draws": "Lower n_boot=.",
    "simulations": "Lower n_sim=, or use fewer lambdas=.",
    "cells of within=": "Give probability= in place of within=.",
    "classes": "Merge rare classes.",
    "terms": "Use fewer terms or levels. For a slope in each of many levels, use by= in place of an interaction.",
}
"""What to do about each count."""


class DataSize(NamedTuple):
    """What the data add to a model's size."""

    groups: int
    clusters: int
    rows: int | None
    """None if they have not been counted."""


class _Arrays(NamedTuple):
    """Arrays of one kind: how many numbers they hold, and the keys of `REMEDIES` for the counts that this rests on."""

    numbers: float
    counts: tuple[str, ...]


def check_memory(model: Model, method: Method, family: Family, options: Options, counts: DataSize) -> None:
    """Refuse a call whose arrays would take more than `MOST_BYTES`, and say which counts to reduce."""
    sizes = {
        "groups": counts.groups,
        "points of the grid": model.n_scenarios,
        "draws": options.n_boot,
        "simulations": options.n_sim * len(options.lambdas),
        "clusters": counts.clusters,
        "cells of within=": _n_cells(model),
        "terms": model.n_terms,
    }
    _refuse_if_large(list(_arrays(model, method, family, options, counts)), sizes)


def check_shares(n_groups: int, n_classes: int, n_tables: int) -> None:
    """Do the same for `shares`. `n_tables` counts the confusion matrices of an external frame."""
    numbers = (40 * n_groups + 4 * n_tables * n_classes) * n_classes
    _refuse_if_large([_Arrays(numbers, ("groups", "classes"))], {"groups": n_groups, "classes": n_classes})


def _refuse_if_large(arrays: list[_Arrays], sizes: dict[str, int]) -> None:
    """Refuse arrays that take more than `MOST_BYTES`. `sizes` has the counts that they rest on."""
    n_bytes = 8 * sum(each.numbers for each in arrays)
    if n_bytes <= MOST_BYTES:
        return
    causes = [name for name in max(arrays).counts if sizes[name] > 1]
    raise MecorError(
        f"With {', '.join(f'{sizes[name]:,} {name}' for name in causes)}, this call would take about "
        f"{n_bytes / 1e9:,.1f} GB of memory, and may take {MOST_BYTES / 1e9:.0f} GB at most. "
        + " ".join(REMEDIES[name] for name in causes)
    )


def _arrays(model: Model, method: Method, family: Family, options: Options, counts: DataSize) -> Iterator[_Arrays]:
    """List the kinds of large array that a call makes."""
    groups, points, terms = counts.groups, model.n_scenarios, model.n_terms
    # A group has a matrix of cross-products for each cell, with and without each study's measures.
    n_patterns = _n_cells(model) * (1 + len(model.layouts[0].subsets))
    products = n_patterns * len(model.layouts[0].entries) ** 2
    copies = 20 if at_once(model, method, family, groups) and _n_cells(model) == 1 else 5
    yield _Arrays(copies * groups * products, ("groups", "cells of within=", "terms"))
    if points > 1:
        # A likelihood's estimates at all the points are differentiated together.
        width = 10 * points * terms if options.method == "mle" else 20 * terms
        yield _Arrays(groups * points * terms * width, ("groups", "points of the grid", "terms"))
        yield _Arrays(4 * counts.clusters * points * terms, ("clusters", "points of the grid", "terms"))
    if method.simulates and not family.linear:
        yield _Arrays(4 * points * terms * options.n_sim * len(options.lambdas), ("simulations", "terms"))
    if "bootstrap" in options.inference:
        draws = options.n_boot
        yield _Arrays(4 * groups * points * terms * draws, ("groups", "points of the grid", "draws", "terms"))
        if (counts.rows or 0) > groups * MOST_UNBLOCKED_ROWS and not method.true_values:
            yield _Arrays(2 * FEWEST_BLOCKS * products, ("cells of within=", "terms"))


def _n_cells(model: Model) -> int:
    """Count the cells of within=, in the study that has the most."""
    selections = (study.measures.selection for study in model.studies if study.measures)
    return max((len(each.cells) for each in selections if each and each.cells), default=1)


@contextmanager
def within_memory() -> Iterator[None]:
    """Turn a lack of memory into a `MecorError`, since a process may have less than the limit."""
    try:
        yield
    except MemoryError as error:
        raise MecorError(
            f"This call needs more memory than the process has. {error}. Use fewer terms, groups, points of a grid or "
            "draws. If the rows are many, pass them as a scan of a file."
        ) from None
