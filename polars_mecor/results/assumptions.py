"""Report the tests of the assumptions."""

from collections.abc import Iterator

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.results.tables import Tables

LABELS: dict[str, str] = {}


def figures(tables: Tables) -> dict[str, Array]:
    """The columns that the tests add to the diagnostics, with a last axis of error-prone variables."""
    return {}


def statement(tables: Tables) -> Iterator[str]:
    """What the estimate assumes, for the summary."""
    yield from ()
