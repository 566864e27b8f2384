"""Lay estimated shares out in the columns that every verb gives."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from polars_mecor.methods.shares.intervals import Shares
from polars_mecor.methods.shares.pipeline import ShareSolution
from polars_mecor.numerics.arrays import Array
from polars_mecor.options import Options
from polars_mecor.results.tables import COLUMNS, FIGURES, KeyedTables, as_glance, check_keys

NULL = np.full(1, np.nan)


class ShareTables(KeyedTables):
    """Estimated shares with the names of their groups and classes, from which all their frames are made."""

    def __init__(self, solution: ShareSolution, options: Options) -> None:
        # A group that failed keeps its naive shares and its diagnostics, so none is nulled as a whole.
        super().__init__(solution.groups, None, np.zeros((1, len(solution.dropped)), bool), options)
        self.solution = solution
        check_keys(self.keys, COLUMNS)

    def tidy(self, inference: str = "sandwich") -> pl.DataFrame:
        """Tabulate the corrected shares beside the naive ones. They have only one kind of inference."""
        naive = self.solution.naive
        more = {"naive_estimate": naive.estimate, "naive_std_error": naive.std_error}
        return self._by_class(self.solution.corrected, more)

    def naive(self) -> pl.DataFrame:
        """Tabulate the shares that the substitute shows."""
        return self._by_class(self.solution.naive, {})

    def _by_class(self, shares: Shares, more: Mapping[str, Array]) -> pl.DataFrame:
        """Make a frame with a row for each group and class. No share is tested, so a test's figures are null."""
        figures = dict.fromkeys(FIGURES, NULL) | shares._asdict() | dict(more)
        return self.frame({"term": self.solution.terms}, figures | {"n_obs": self.solution.figures["n_obs"][:, None]})

    def glance(self) -> pl.DataFrame:
        """Tabulate each group's counts and diagnostics. Those that its study lacks are null."""
        solution = self.solution
        figures = dict.fromkeys(["share_unseen", "sensitivity", "specificity"], NULL)
        figures |= {name: each[:, None] for name, each in {**solution.figures, "n_dropped": solution.dropped}.items()}
        return as_glance(
            self.frame({self.free("method"): ["shares"], "substitute": [solution.substitute]}, figures), self.keys
        )
