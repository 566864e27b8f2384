"""The columns that say how rows were sampled and grouped: by, cluster, strata and weights."""

import numpy as np
import polars as pl

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.errors import MecorWarning
from polars_mecor.frames.checks import check_distinct
from polars_mecor.frames.labels import Keys, Label
from polars_mecor.frames.query import Query
from polars_mecor.studies import Specification


class Sampling:
    """After `number`, its attributes name the columns of codes."""

    def __init__(self, query: Query, specification: Specification) -> None:
        given = specification.by, specification.cluster, specification.strata
        self.by, self._cluster, self._strata = (
            [Label(query, each) for each in query.table.expand(columns)] for columns in given
        )
        weights = specification.weights
        self.weight = None if weights is None else query.number(weights, required=False, rule="weight")
        self.group: str | None = None
        self.cluster: str | None = None
        self.baseline: str | None = None
        self.groups: pl.DataFrame | None = None
        """Each group's keys, under the caller's names."""
        self.cluster_group: Array | None = None
        self.warnings: list[MecorWarning] = []

    @property
    def key_sets(self) -> list[list[Label]]:
        """A cluster that spans groups is a cluster in each."""
        return [labels for labels in (self.by, self._cluster and self.by + self._cluster, self._strata) if labels]

    def number(self, found: list[pl.DataFrame]) -> None:
        """Number the distinct values that the survey found for `key_sets`."""
        frames = iter(found)

        def keys(labels: list[Label], required: list[Label]) -> Keys:
            numbered = Keys(labels, next(frames), required)
            self.warnings += numbered.warnings
            return numbered

        if self.by:
            groups = keys(self.by, [])
            check_distinct((label.name for label in self.by), "key of by=")
            self.group, self.groups = groups.code, groups.table.rename({label.field: label.name for label in self.by})
        if self._cluster:
            clusters = keys(self.by + self._cluster, self._cluster)
            self.cluster, self.cluster_group = clusters.code, np.zeros(clusters.table.height, np.intp)
            if self.by:
                numbered = groups.table.with_row_index("group")
                joined = clusters.table.join(
                    numbered, on=groups.table.columns, how="left", nulls_equal=True, maintain_order="left"
                )
                self.cluster_group = joined["group"].to_numpy().astype(np.intp)
        if self._strata:
            self.baseline = keys(self._strata, self._strata).code
