"""A model as the core sees it: positions in a row of numbers.

Each row of data is a vector z whose first entry is 1. Its next entries are the model's terms as measured. A *variable*
is a linear combination of z, held as a vector of loadings. Rows that share a *pattern* (a tuple of small counts, such
as the number of replicates) have the same entries observed and are treated alike by every estimator.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np

from polars_mecor.core.algebra.arrays import Array

Pattern: TypeAlias = tuple[int, ...]


@dataclass(frozen=True)
class Entry:
    """One entry of z."""

    centred: bool = True
    slot: int | None = None
    """If set, the entry is observed only in patterns whose count in this slot is positive."""

    def observed(self, pattern: Pattern) -> bool:
        return self.slot is None or pattern[self.slot] > 0


@dataclass(frozen=True)
class Factor:
    """A categorical predictor. `indicators` are the entries of z for every level but the first."""

    name: str
    levels: tuple[str, ...]
    indicators: tuple[int, ...]


@dataclass(frozen=True)
class Level:
    """A term's dependence on one level of a factor. A contrast has no term for the reference level."""

    factor: int
    level: int
    contrast: bool


@dataclass(frozen=True)
class Layout:
    """What the rows of one sample hold."""

    entries: tuple[Entry, ...]
    subsets: tuple[tuple[int, int], ...]
    """Pairs (slot, least count) that divide the rows into pools, which were sampled apart."""
    factors: tuple[Factor, ...] = ()
    term_levels: tuple[tuple[Level, ...], ...] = ()

    @cached_property
    def identity(self) -> Array:
        """Row j is the variable that picks entry j."""
        return np.eye(len(self.entries))

    def pools(self, patterns: Iterable[Pattern]) -> list[list[Pattern]]:
        pools: dict[tuple[bool, ...], list[Pattern]] = {}
        for pattern in sorted(patterns):
            pools.setdefault(tuple(pattern[slot] >= least for slot, least in self.subsets), []).append(pattern)
        return list(pools.values())


@dataclass(frozen=True)
class Measures:
    """Unbiased measures of a true value: one reference, or replicates."""

    label: str
    slot: int
    """Where a pattern counts them."""
    first: int
    gap: int | None = None
    """The entry holding the mean of the later replicates less the first. Without it, `first` is the mean of all."""
    spread: int | None = None
    """The entry holding the replicates' sum of squares about their mean."""
    sample: int = 0
    """0 for the main data, else the number of an external sample."""

    def later(self, identity: Array) -> Array:
        return identity[self.first] + identity[self.gap]

    def mean(self, identity: Array, pattern: Pattern) -> Array:
        count = pattern[self.slot]
        if self.gap is None or count < 2:
            return identity[self.first]
        return identity[self.first] + identity[self.gap] * (count - 1) / count


@dataclass(frozen=True)
class ErrorProne:
    """A variable measured with error, and what is known of that error. Assumptions have a row for each scenario."""

    kind: str
    """The name of its study's class."""
    name: str
    substitute: str
    entry: int
    """The substitute's place in z, which for a covariate is also its place among the terms."""
    measures: Measures | None = None
    coef: Array | None = None
    vcov: Array | None = None
    variance: Array | None = None
    reliability: Array | None = None
    row_sd: int | None = None
    """The entry holding each row's own error standard deviation."""
    arm_slot: int | None = None
    """For differential error, where a pattern holds the arm."""

    @property
    def least(self) -> int:
        """How many measures put a row in the subset. A first replicate is the substitute, so it doesn't count."""
        return 2 if self.kind == "Replicates" else 1


@dataclass(frozen=True)
class Model:
    """The regression to correct. Term j is entry j of z, and the outcome follows the last term."""

    layouts: tuple[Layout, ...]
    """The main sample's, then each external sample's."""
    terms: tuple[str, ...]
    """Names as measured, from `Intercept`."""
    outcome_name: str
    studies: tuple[ErrorProne, ...]
    n_scenarios: int = 1
    offset: int | None = None
    time: int | None = None
    baseline: int | None = None
    """The entry numbering a Cox model's strata."""
    correlations: Mapping[tuple[int, int], float] = field(default_factory=dict)
    """Assumed correlations between the errors of two studies."""
    shared_occasions: Mapping[tuple[int, int], tuple[int, int]] = field(default_factory=dict)
    """For two replicated studies: the slot counting their shared occasions, and the entry with the cross-product."""

    @property
    def outcome(self) -> int:
        return len(self.terms)

    @property
    def identity(self) -> Array:
        return self.layouts[0].identity

    @property
    def error_in_outcome(self) -> bool:
        return self.studies[0].entry == self.outcome

    @property
    def prone(self) -> list[int]:
        """The positions of the error-prone variables."""
        return [study.entry for study in self.studies]

    @cached_property
    def corrected_terms(self) -> tuple[str, ...]:
        names = {study.entry: study.name for study in self.studies}
        return tuple(names.get(j, name) for j, name in enumerate(self.terms))
