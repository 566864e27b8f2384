"""What is known of a call's variables.

`resolve` describes them from the names and types of the columns. `learn` then fills in what only the rows can tell:
the levels of categories, the distinct keys of groups and clusters, and the knots of splines.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from polars_mecor.cautions import Caution
from polars_mecor.frames.learn.keys import Keys
from polars_mecor.frames.resolve.fields import Expanded, Fields, Label, Number, Part
from polars_mecor.frames.resolve.studies import ResolvedStudy, Subsample
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.bases import Basis, BasisFunction
from polars_mecor.rows.model import SurveyDesign

Products = tuple[tuple[Part, ...], ...]
"""Predictors, each as the variables that it multiplies. A main effect has one, and an interaction several."""


class Levels(NamedTuple):
    """A category's levels, with the reference level first, and any texts in it that mean missing, such as "NA"."""

    values: Sequence[Any]
    blanks: Sequence[Any]


@dataclass(kw_only=True)
class ResolvedSample:
    """The variables of the main data, or of one external frame."""

    fields: Fields
    predictors: Products
    """The predictors. An error-prone one is here as its substitute."""
    auxiliary: Products
    by: Mapping[int, Label]
    """The columns of by= that this frame has, by their position in by=."""
    strata: tuple[Label, ...]
    curves: Mapping[Part, Basis]
    """The spline or polynomial of an error-prone predictor, by its substitute."""
    outcome: Part | None = None
    """The outcome's substitute, if these are the external data of an error-prone outcome."""
    tested: Mapping[Part, Label] = field(default_factory=dict)
    """Those of the main data's predictors that an outcome's external data have too, for a test of its error."""

    # Filled in by `learn`.
    rows: int | None = None
    """How many rows it has, or None if they were not counted."""
    levels: dict[Label, Levels] = field(default_factory=dict)
    """The levels of each category. Text that turned out to hold numbers has none."""
    bases: Mapping[Expanded, Mapping[str, BasisFunction]] = field(default_factory=dict)
    """The functions of each error-free spline, polynomial or scaled variable, by the names of their terms."""
    stratum_keys: Keys | None = None

    @cached_property
    def parts(self) -> list[Part]:
        """The distinct variables among the predictors and the auxiliary variables, in order."""
        return list(dict.fromkeys(part for parts in (*self.predictors, *self.auxiliary) for part in parts))

    def as_read(self, part: Part) -> Part:
        """Give a variable as it is to be read: text that turned out to hold numbers is read as a number."""
        if isinstance(part, Label) and part not in self.levels:
            assert part.otherwise is not None
            return part.otherwise
        return part


@dataclass(kw_only=True)
class Resolved:
    """All the variables of one call, each checked against the data."""

    samples: tuple[ResolvedSample, ...]
    """The main data, then each external frame."""
    studies: tuple[ResolvedStudy, ...]
    """Every study: first any of the time and of the outcome, then those of the covariates."""
    outcome: Number | ResolvedStudy
    """The outcome, which in a model of survival is the event."""
    time: Number | ResolvedStudy | None
    start: Number | None
    """The time at which a row comes under observation, if entry is delayed."""
    ties: str
    differential: bool
    """Whether the outcome's error depends on a trial's arm, which is then the only predictor."""
    absorbed: bool
    """Whether the strata are fixed effects."""
    offset: Number | None
    weight: Number | None
    cluster: tuple[Label, ...]
    cluster_ways: tuple[tuple[Label, ...], ...]
    """Those labels, by the key of cluster= that they make. Two-way clusters have two keys."""
    survey_strata: tuple[Label, ...]
    cautions: list[Caution]
    """What each step has found to warn of."""

    # Filled in by `learn`.
    groups: Keys | None = None
    clusters: Keys | None = None
    cluster_group: Array | None = None
    """Shape (clusters,): each one's group of by=. A cluster that spans groups counts as a cluster in each."""
    survey: SurveyDesign | None = None
    cells: Mapping[Subsample, Keys] = field(default_factory=dict)
    """For each subset that was drawn with `within=`, the cells in which it was drawn."""

    @property
    def subsamples(self) -> list[Subsample]:
        """The distinct ways in which subsets were drawn, other than as a simple random sample."""
        return list(dict.fromkeys(study.subsample for study in self.studies if study.subsample))
