"""Lay estimated shares out as frames, led by the keys of their groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_mecor.cautions import GROUPS, Caution
from polars_mecor.errors import MecorWarning
from polars_mecor.frames.naming import Naming
from polars_mecor.frames.recipe import Recipe
from polars_mecor.methods.shares.counts import Shares
from polars_mecor.methods.shares.solve import ShareSolution
from polars_mecor.numerics.arrays import Array
from polars_mecor.results.cautions import as_warning
from polars_mecor.results.tables import COLUMNS, FIGURES, as_glance, check_keys

GLANCED = ("n_validated", "share_unseen", "sensitivity", "specificity")
"""The diagnostics in `glance`. Those that a study lacks are null."""


@dataclass(frozen=True, kw_only=True)
class ShareTables:
    """Estimated shares with the names of their groups and classes, from which every frame of results is made."""

    solution: ShareSolution
    groups: pl.DataFrame | None
    """The keys of `by=`, with a row for each group."""
    terms: Sequence[str]
    """The name of each class, as in `human[sport]`."""
    substitute: str
    assumption: str
    """What the estimate rests on, in a sentence or two."""
    alpha: float
    dropped: Array
    """How many rows each group lost."""
    cautions: Sequence[Caution]

    def __post_init__(self) -> None:
        check_keys(self.keys, COLUMNS)

    @property
    def keys(self) -> list[str]:
        """The names of the columns that lead every frame."""
        return [] if self.groups is None else self.groups.columns

    def _keyed(self, group: Array, columns: Sequence[pl.Series]) -> pl.DataFrame:
        """Make a frame of some columns, led by the keys of each row's group."""
        check_keys(self.keys, [column.name for column in columns])
        return pl.DataFrame([*([] if self.groups is None else self.groups[group].get_columns()), *columns])

    def _by_class(self, shares: Shares, more: Mapping[str, Array]) -> pl.DataFrame:
        """Make a frame with a row for each group and class. No share is tested, so a test's figures are null."""
        group, place = np.indices(shares.estimate.shape).reshape(2, -1)
        figures = {name: getattr(shares, name, np.full(len(group), np.nan)) for name in FIGURES}
        figures |= {**more, "n_obs": self.solution.figures["n_obs"][group]}
        columns = [_column(name, values) for name, values in figures.items()]
        return self._keyed(group, [pl.Series("term", self.terms).gather(place), *columns])

    def tidy(self) -> pl.DataFrame:
        """Tabulate the corrected shares beside the naive ones."""
        naive = self.solution.naive
        more = {"naive_estimate": naive.estimate, "naive_std_error": naive.std_error}
        return self._by_class(self.solution.corrected, more)

    def naive(self) -> pl.DataFrame:
        """Tabulate the shares that the substitute shows."""
        return self._by_class(self.solution.naive, {})

    def glance(self) -> pl.DataFrame:
        """Tabulate each group's counts and diagnostics."""
        figures, n_groups = self.solution.figures, len(self.dropped)
        columns = [
            pl.Series("method", ["shares"] * n_groups),
            _column("n_obs", figures["n_obs"]),
            _column("n_dropped", self.dropped),
            _column("n_clusters", figures["n_clusters"]),
            pl.Series("substitute", [self.substitute] * n_groups),
            *(_column(name, figures.get(name, np.full(n_groups, np.nan))) for name in GLANCED),
        ]
        return as_glance(self._keyed(np.arange(n_groups), columns), self.keys)

    def warnings(self) -> pl.DataFrame:
        """Make a frame with a row for each caution and each group that it concerns, in the order of the groups."""
        rows = [
            (group, caution.category.__name__, message.replace(GROUPS, ""))
            for caution in self.cautions
            for group, message in enumerate(np.broadcast_to(caution.messages[0], len(self.dropped)))
            if message
        ]
        schema = {"group": pl.Int64, "category": pl.String, "message": pl.String}
        frame = pl.DataFrame(rows, schema, orient="row").sort("group", maintain_order=True)
        return self._keyed(frame["group"].to_numpy(), [frame["category"], frame["message"]])

    def python_warnings(self) -> list[MecorWarning]:
        """Make one warning of each caution, which names the groups that it concerns."""
        naming = Naming(
            groups=self.groups,
            grid=None,
            strata=None,
            recipe=Recipe({}, {}),
            entries=(),
            counts=(),
            by=(),
            codes=(),
            unbiased={},
        )
        return [as_warning(caution, naming) for caution in self.cautions]


def _column(name: str, values: Array) -> pl.Series:
    """Make a column with null for NaN. One whose name starts with `n_` is a count."""
    column = pl.Series(name, values.astype(float).ravel(), nan_to_null=True)
    return column.cast(pl.Int64) if name.startswith("n_") else column
