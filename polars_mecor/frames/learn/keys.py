"""Number the distinct keys of groups, clusters, strata, and the cells of `within=`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_mecor.cautions import Caution
from polars_mecor.errors import MecorError, listed
from polars_mecor.frames.learn.levels import check_not_rounded, look_alikes
from polars_mecor.frames.resolve.fields import Label
from polars_mecor.frames.source.labels import is_text
from polars_mecor.numerics.arrays import Array
from polars_mecor.rows.model import SurveyDesign

CODE = "code"
"""The name of the column that numbers the keys."""
MISSING = -2
"""The code of keys that lack a required label. Their rows are incomplete."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Keys:
    """The distinct combinations of some columns' values, sorted and numbered from 0."""

    labels: Sequence[Label]
    required: Sequence[Label]
    """The labels that a row must have to get a number. For any other, a missing value is a key like the rest."""
    codes: pl.DataFrame
    """The labels' fields, and `CODE`."""

    @classmethod
    def of(cls, labels: Sequence[Label], distinct: pl.DataFrame, required: Sequence[Label] = ()) -> "Keys":
        """Sort the `distinct` rows of some labels' fields, and number those that have every `required` label."""
        for label in labels:
            check_not_rounded(label, distinct[label.field])
        distinct = distinct.sort([pl.col(label.field).cast(label.dtype) for label in labels], nulls_last=True)
        usable = np.ones(distinct.height, bool)
        for label in required:
            usable &= distinct[label.field].is_not_null().to_numpy()
        codes = pl.Series(CODE, np.where(usable, np.cumsum(usable) - 1, MISSING))
        return cls(labels=labels, required=required, codes=distinct.hstack([codes]))

    @classmethod
    def among(cls, labels: Sequence[Label], rows: pl.DataFrame) -> "Keys":
        """Number the keys of some labels in any rows that have their fields."""
        return cls.of(labels, rows.select(label.field for label in labels).unique())

    @property
    def usable(self) -> pl.DataFrame:
        """The fields, with one row for each number."""
        return (self.codes.filter(pl.col(CODE) >= 0) if self.required else self.codes).drop(CODE)

    def named(self) -> pl.DataFrame:
        """Give the usable keys under the caller's names and types."""
        return self.usable.select(pl.col(label.field).cast(label.dtype).alias(label.name) for label in self.labels)

    def lookup(self, keys: pl.DataFrame) -> Array:
        """Find the number of each row of a frame that has these fields."""
        on = [label.field for label in self.labels]
        joined = keys[on].join(self.codes, on=on, how="left", nulls_equal=True, maintain_order="left")
        return joined[CODE].to_numpy().astype(np.intp)

    def describe(self) -> list[str]:
        """Describe each usable key for a message, as in "site='north', year=2020"."""
        names = [label.name for label in self.labels]
        return [", ".join(f"{a}={b!r}" for a, b in zip(names, row, strict=True)) for row in self.usable.iter_rows()]

    def cautions(self) -> Iterator[Caution]:
        """Warn of text keys that differ only in case, spaces or Unicode form."""
        for label in self.required or self.labels:
            if is_text(label.dtype):
                yield from _look_alike_keys(label.name, self.codes[label.field])


def numbered_keys(rows: pl.DataFrame, labels: Sequence[Label]) -> tuple[Keys | None, Array]:
    """Number the distinct keys of some labels, and give each row's number. With no labels every number is 0."""
    if not labels:
        return None, np.zeros(rows.height, np.intp)
    keys = Keys.among(labels, rows)
    return keys, keys.lookup(rows)


def survey_design(clusters: Keys, survey_strata: Sequence[Label]) -> SurveyDesign:
    """Nest the clusters in their survey strata, and refuse a survey stratum with only one.

    `clusters` has the keys of groups, survey strata and clusters together. The design itself ignores the groups.
    """
    usable = clusters.usable
    design, strata = Keys.among(clusters.required, usable), Keys.among(survey_strata, usable)
    sizes = np.bincount(strata.lookup(design.usable), minlength=strata.codes.height)
    if (sizes == 1).any():
        lonely = np.compress(sizes == 1, strata.describe()).tolist()
        raise MecorError(
            f"A survey stratum has only one cluster, so its variance can't be estimated: {listed(lonely)}. Merge it "
            "with a similar stratum. If a filter removed its other clusters, keep every row, and use by= for the "
            "subpopulation."
        )
    return SurveyDesign(stratum=strata.lookup(usable), sizes=sizes, cluster=design.lookup(usable))


def _look_alike_keys(name: str, column: pl.Series) -> Iterator[Caution]:
    """Warn of keys that look alike. There may be millions, so Polars picks out the candidates first."""
    distinct = column.drop_nulls().unique().sort()
    folded = distinct.str.normalize("NFKC").str.strip_chars().str.to_lowercase()
    return look_alikes(name, distinct.filter(folded.is_duplicated()).to_list())
