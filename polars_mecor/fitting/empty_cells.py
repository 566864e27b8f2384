"""Leave out the terms of an interaction between categories that the cells with rows can't estimate, as R does."""

from collections.abc import Sequence

import numpy as np

from polars_mecor.cautions import Problems
from polars_mecor.errors import SuspectDataWarning, listed
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import dependent_on_earlier, diagonal, whiten
from polars_mecor.rows.totals import Totals


def aliased_terms(totals: Totals, absent: Array, names: Sequence[str], problems: Problems) -> Array:
    """Mark, by (batch, terms), the products of categories that are combinations of the other terms.

    `site:sex` alone has a term for every cell, and the last becomes the reference. Any other such term comes from a
    cell with no rows, which is warned of. Terms that are `absent` already are not marked.
    """
    levels = totals.layout.term_levels
    crossed = np.array([len(each) > 1 for each in levels])
    aliased = np.zeros_like(absent)
    if not crossed.any():
        return aliased
    products = totals.pooled().products[:, : len(levels), : len(levels)]
    if (singular := whiten(products, absent)[1]).any():
        order = np.argsort(crossed, kind="stable")  # The products come last, so that they are the ones to go.
        dependent = dependent_on_earlier(products[np.ix_(singular, order, order)], absent[singular][:, order])
        aliased[np.ix_(singular, order)] = dependent & crossed[order]

    is_contrast = np.array([any(level.contrast for level in each) for each in levels])
    lost = aliased & (is_contrast | (diagonal(products) == 0))

    def words(_: int, group: int) -> str:
        return (
            f"An interaction has a cell with no rows{{groups}}, so {listed(np.compress(lost[group], names).tolist())} "
            "can't be estimated, and is left out. The other cells are fitted in full. A prediction or contrast for the "
            "empty cell takes that term as 0, with no evidence."
        )

    problems.warn(SuspectDataWarning, lost.any(axis=1), words, topic="empty cell")
    return aliased
