"""A model, described by positions in a row of numbers.

Each row of data is a vector z, whose numbers are its *entries*: 1, then the model's terms as measured, then the
outcome, then all else that the fit needs. A *variable* is a linear combination a′z, and is held as its vector of
loadings a.

A row's *pattern* is a tuple of small counts, such as its number of replicates, and each place in the tuple is a *slot*.
Rows of one pattern have the same entries observed, and every estimator treats them alike.

A *sample* is one table of such rows: the main data, which have the number 0, or an external study's.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from polars_mecor.errors import listed
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.bases import Basis, BasisFunction
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.kinds import NUMBER, Scale

Pattern: TypeAlias = tuple[int, ...]
"""A row's small counts, such as its number of replicates. Each place in it is a *slot*."""
Subset: TypeAlias = tuple[int, int]
"""A slot and a count: the rows whose pattern has at least that count there."""


@dataclass(frozen=True)
class Entry:
    """One entry of z."""

    centred: bool = True
    """Whether it is measured from an origin inside the data, and not from 0."""
    slot: int | None = None
    """If set, the entry is observed only in patterns whose count in this slot is positive, and is 0 in the others."""
    product: tuple[int, int] | None = None
    """If set, the entry is not read, but is the product of these two, each measured from its origin.

    The first of them is read. The second is any earlier entry.
    """

    def observed(self, pattern: Pattern) -> bool:
        """Say whether the rows of a pattern have a value for this entry."""
        return self.slot is None or pattern[self.slot] > 0


@dataclass(frozen=True)
class Factor:
    """An error-free categorical variable. `indicators` are the entries of z for every level but the first."""

    name: str
    levels: tuple[str, ...]
    indicators: tuple[int, ...]
    fixed_effect: bool = False
    """Whether it is a fixed effect beside the absorbed one, so that any redundant levels may be dropped."""


@dataclass(frozen=True)
class Level:
    """A term's dependence on one level of a factor. A contrast has no term for the reference level."""

    factor: int
    level: int
    contrast: bool


@dataclass(frozen=True, kw_only=True)
class View:
    """The entries of z that hold copies of other entries, centred within strata.

    Least squares on the copies has the slopes of a regression with an intercept for each stratum.
    `calibration/centring.py` says what is subtracted.
    """

    centred: Mapping[int, int]
    """Maps an entry to its copy less the stratum's mean. Every row has the copy, even if it lacks the entry."""
    share: int
    """The entry that, times a row's weight, is its leverage on its stratum's mean."""
    places: Array
    """Shape (2, strata): each stratum's group and number."""
    shifts: Array
    """What was subtracted from each entry in each stratum, with shape (centred entries, strata)."""
    borrowed: Array
    """Marks the groups in which the means of all rows stood in for a subset's."""
    counts_leverage: bool = False
    """Whether the sandwich must allow for that leverage, as it need not if clusters hold whole strata."""
    unvarying: Array | None = None
    """With absorbed fixed effects, marks by (group, entry) the terms and outcome that never vary within a stratum."""
    sizes: Array | None = None
    """With absorbed fixed effects, each stratum's number of rows."""
    redundant: Array | None = None
    """Marks, by (group, term), the levels of further fixed effects that the others already account for."""
    shared_readings: Array | None = None
    """Marks, by (group, term), the substitutes that repeat one reading in several of a stratum's rows."""
    by_variance: int | None = None
    """An entry with each group's way to calibrate, if any takes only the error's variance. See `reinterviews.py`."""


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The meaning of each entry of z in one sample's rows."""

    entries: tuple[Entry, ...]
    subsets: tuple[Subset, ...]
    """The subsets of rows with a reference or further replicates."""
    simple_random: bool = True
    """False if the subset was not a simple random sample, so that its size is part of the data."""
    factors: tuple[Factor, ...] = ()
    term_levels: tuple[tuple[Level, ...], ...] = ()
    """For each term, the levels of factors whose indicators it multiplies."""
    auxiliary: Mapping[int, tuple[Level, ...]] = field(default_factory=dict)
    """The entries that a calibration has beyond the terms, with their levels."""
    stratum: int | None = None
    """The entry numbering the outcome model's strata."""
    n_strata: int = 0
    """How many there are. Absorbed ones are numbered through all groups."""
    views: Mapping[Subset | None, View] = field(default_factory=dict)
    """The copies centred within strata, by the subset on which a calibration is fitted. None means all rows."""
    clusters_are_strata: bool = False
    leverage: int | None = None
    """The entry holding a row's leverage on the error-free terms and any fixed effects, if those are many."""
    tested_terms: Mapping[int, int] = field(default_factory=dict)
    """In an outcome's external data: for each term that they happen to have, its entry. It is 0 where missing."""
    only_for_tests: frozenset[int] = frozenset()
    """Entries that only tests of the assumptions use. They don't affect how a seed deals the rows."""

    @cached_property
    def identity(self) -> Array:
        """Give the identity matrix, whose row j is the variable that picks entry j."""
        return np.eye(len(self.entries))

    @cached_property
    def stored(self) -> list[int]:
        """List the entries that a chunk has a column for, in the order of its columns."""
        return [j for j, entry in enumerate(self.entries) if j and entry.product is None]

    @cached_property
    def products(self) -> dict[tuple[int, int], int]:
        """Map each pair of entries that z multiplies to the entry holding their product."""
        return {entry.product: j for j, entry in enumerate(self.entries) if entry.product is not None}

    @property
    def predictors(self) -> list[int]:
        """List the entries on which a covariate is calibrated: the terms, then the auxiliary variables."""
        return [*range(len(self.term_levels)), *self.auxiliary]

    @cached_property
    def known_products(self) -> dict[int, dict[int, bool]]:
        """Map each level's indicator to the terms of its factor, whose products with it need no entries.

        The product is the term itself (True) if that is of the same level, and is 0 (False) if it is of another.
        """
        return {
            indicator: {
                term: each.level == level
                for term, levels in enumerate(self.term_levels)
                for each in levels
                if each.factor == place
            }
            for place, factor in enumerate(self.factors)
            for level, indicator in enumerate(factor.indicators, start=1)
        }

    def times(self, variables: Array, factor: int) -> Array:
        """Multiply variables of shape (..., entries) by the entry `factor`, and give the products as variables.

        Every product of two entries that this needs must already be an entry of z, or among the `known_products`.
        """
        known = self.known_products.get(factor, {})
        products = {0: factor} | {b: j for (a, b), j in self.products.items() if a == factor}
        products |= {term: term for term, same in known.items() if same}
        assert not np.nan_to_num(np.delete(variables, [*products, *known], axis=-1)).any()
        return matmul(variables[..., list(products)], self.identity[list(products.values())])

    def square(self, entry: int, subset: Subset | None) -> Array:
        """Give the variable that is an entry's square, after any centring within strata."""
        entry = self.views[subset].centred[entry] if subset in self.views else entry
        return self.identity[self.products[entry, entry]]

    def centred(self, variables: Array, subset: Subset | None = None) -> Array:
        """Subtract from variables their strata's means, in a subset or in all rows. Without strata, do nothing."""
        if subset not in self.views:
            return variables
        centred = self.views[subset].centred
        return matmul(variables, self.identity[[centred.get(j, j) for j in range(len(self.entries))]])

    def with_intercepts(self, fitted: Array, response: Array, subset: Subset | None) -> Array:
        """Add each stratum's own intercept, which is its mean residual, to a regression's fitted values."""
        residual = response - fitted
        return fitted + residual - self.centred(residual, subset)

    def pools(self, patterns: Iterable[Pattern]) -> list[list[Pattern]]:
        """Group together the patterns whose rows belong to just the same subsets.

        With one validation study, that gives two lists: the validated rows' patterns, and the others'.
        """
        pools: dict[tuple[bool, ...], list[Pattern]] = {}
        for pattern in sorted(patterns):
            pools.setdefault(tuple(pattern[slot] >= least for slot, least in self.subsets), []).append(pattern)
        return list(pools.values())

    def resampled_pools(self, patterns: Iterable[Pattern]) -> list[list[Pattern]]:
        """Group the patterns that a bootstrap resamples together: by `pools`, or all if a subset's size is random."""
        return self.pools(patterns) if self.simple_random else [sorted(patterns)]


@dataclass(frozen=True, kw_only=True)
class SurveyDesign:
    """A survey's clusters, and the survey strata in which they are nested."""

    stratum: Array
    """For each of a sample's clusters, its survey stratum. Within a group they are sorted."""
    sizes: Array
    """Each survey stratum's number of clusters in the whole design, whatever group or complete rows they have."""
    cluster: Array
    """For each of a sample's clusters, its number in the whole design. One that spans groups has one number here."""


@dataclass(frozen=True, kw_only=True)
class Selection:
    """How a subset was drawn: with known chances, or at random within the cells that `within=` defines."""

    label: str
    sqrt_weight: int | None = None
    """The entry holding 1 / √chance, in the subset's rows."""
    sqrt_chance: int | None = None
    """For a method that fits the true values, the entry holding √chance. Both are 0 in a row with no chance given."""
    slot: int | None = None
    """Where a pattern holds the number of the row's cell."""
    cells: tuple[str, ...] = ()
    """Each cell's description, for messages."""


@dataclass(frozen=True, kw_only=True)
class Measures:
    """Unbiased measures of a true value: one reference, or replicates."""

    label: str
    slot: int
    """The slot in which a pattern counts a row's measures."""
    first: int
    """The entry holding the reference, or the first replicate."""
    gap: int | None = None
    """The entry holding the mean of the later replicates less the first, or 0 where there is only one."""
    averaged: bool = False
    """Whether the entry `first` holds the mean of all the replicates instead."""
    sum_of_squares: int | None = None
    """The entry holding the replicates' sum of squares about their mean."""
    exact: int | None = None
    """For a term of a curve, whose `first` is a smoothed stand-in: the entry with its true value, if that is known."""
    sample: int = 0
    """0 for the main data, else the number of an external sample."""
    selection: Selection | None = None

    def earliest(self, identity: Array, pattern: Pattern) -> Array:
        """Give the first replicate as a variable. If `first` holds the mean of all k, it is first − gap (k − 1) / k."""
        if self.gap is None or not self.averaged:
            return identity[self.first]
        return identity[self.first] - identity[self.gap] * (1 - 1 / max(pattern[self.slot], 1))

    def later(self, identity: Array) -> Array:
        """Give the mean of the replicates after the first, as a variable: the entry `first` plus the `gap`."""
        return identity[self.first] + identity[self.gap]

    def mean(self, identity: Array, pattern: Pattern) -> Array:
        """Give the mean of all k of a row's measures, as a variable: first + gap (k − 1) / k."""
        count = pattern[self.slot]
        if self.gap is None or self.averaged or count < 2:
            return identity[self.first]
        return identity[self.first] + identity[self.gap] * (count - 1) / count


@dataclass(frozen=True, kw_only=True)
class ErrorProne:
    """A variable measured with error, and what is known of that error. Assumptions have a row for each scenario."""

    kind: str
    """The name of its study's class."""
    name: str
    substitute: str
    entry: int
    """The substitute's place in z, which for a covariate is also its place among the terms.

    For a validated category, this entry and the reference's hold a level's number, and `Truth` has the terms.
    """
    measures: Measures | None = None
    levels: tuple[str, ...] = ()
    """A validated category's levels. If there are two, its substitute may be the probability of the second."""
    scale: Scale = NUMBER
    """The kind of its true values, once the first pass has seen them."""
    interactions: Mapping[int, int] = field(default_factory=dict)
    """For each term that is its product with something free of error, the entry holding that other factor."""
    bends: tuple[int, ...] = ()
    """If its effect is a curve, the terms after its own that are nonlinear functions of it."""
    coef: Array | None = None
    """An assumed model's coefficients, whose covariance is `vcov` if that was given."""
    vcov: Array | None = None
    variance: Array | None = None
    """The assumed variance of the error, unless `reliability` or `row_sd` states it instead."""
    reliability: Array | None = None
    row_sd: int | None = None
    """The entry holding each row's own error standard deviation."""
    sensitivity: Array | int | None = None
    """An array with a value for each scenario, or the entry holding each row's own."""
    specificity: Array | int | None = None
    accuracy_counts: tuple[int | None, int | None] = (None, None)
    """The numbers of true yeses and of true noes from which those two were estimated. None means that one is exact."""
    in_outcome: bool = False
    """Whether the outcome is computed from one of its replicates, and so shares that one's error."""
    arm_slot: int | None = None
    """For differential error, where a pattern holds the arm."""

    @property
    def terms(self) -> list[int]:
        """List a numeric covariate's terms: its own, its bends and its interactions."""
        return [self.entry, *self.bends, *self.interactions]

    @property
    def least(self) -> int:
        """Give the fewest measures that put a row in the subset. The first replicate is only the substitute."""
        return 2 if self.kind == "Replicates" else 1

    @property
    def discrete(self) -> bool:
        """Say whether the true value is a category or on a short scale, so that an error has a known size."""
        return self.scale.kind != "number"

    @property
    def random(self) -> bool:
        """Say whether the error is purely random, so that the substitute is right on average."""
        return self.kind in ("Replicates", "AssumedVariance")

    @property
    def sample(self) -> int:
        """Give the number of the sample in which it is calibrated: 0, the main data, if it has no measures."""
        return self.measures.sample if self.measures else 0

    @property
    def is_external(self) -> bool:
        """Say whether its measures are in an external sample."""
        return self.measures is not None and self.measures.sample > 0

    @property
    def is_internal(self) -> bool:
        """Say whether its measures are in the main data. An assumed error is neither internal nor external."""
        return self.measures is not None and self.measures.sample == 0

    @property
    def subset(self) -> Subset | None:
        """Give the subset on which the variable is calibrated, or None if it has no measures."""
        return None if self.measures is None else (self.measures.slot, self.least)


@dataclass(frozen=True, kw_only=True)
class Truth:
    """The model's true values, in the rows that every study validates."""

    entries: Mapping[int, int]
    """For each term, outcome or time that is measured with error, the entry holding its true value."""
    factors: tuple[tuple[str, ...], ...]
    """For each term, the names of what it multiplies."""
    outcome_name: str


@dataclass(frozen=True, kw_only=True)
class Curve:
    """A spline or polynomial in an error-prone covariate. All but its `basis` is learned from the rows."""

    basis: Basis
    measured: Sequence[BasisFunction] = ()
    """The bends of the substitute, which the naive fit and a calibration use."""
    measured_range: tuple[float, float] = (-np.inf, np.inf)
    true: Sequence[BasisFunction] = ()
    """The bends of the true value, to which the corrected coefficients belong."""
    covariance: Array | None = None
    """For a calibration: each group's covariance of the calibrated value and its bends."""


@dataclass(frozen=True, kw_only=True)
class Model:
    """The regression to correct. Term j is entry j of z, and the outcome follows the last term."""

    layouts: tuple[Layout, ...]
    """The layout of the main sample, and then that of each external sample."""
    terms: tuple[str, ...]
    """The terms' names as measured, starting with `Intercept`."""
    corrected_terms: tuple[str, ...]
    """The terms' names once corrected."""
    outcome_name: str
    studies: tuple[ErrorProne, ...]
    error_in_outcome: bool = False
    auxiliary: tuple[str, ...] = ()
    """The names of each layout's `auxiliary` entries."""
    truth: Truth | None = None
    """Where the true values are, if the method fits those themselves."""
    curve: Curve | None = None
    n_scenarios: int = 1
    offset: int | None = None
    """The entry holding the offset."""
    time: int | None = None
    """The entry holding the time of the event or of censoring."""
    start: int | None = None
    """The entry holding the time at which a row comes under observation."""
    ties: str = "efron"
    correlations: Mapping[tuple[int, int], float] = field(default_factory=dict)
    """Assumed correlations between the errors of two studies."""
    shared_occasions: Mapping[tuple[int, int], tuple[int, int]] = field(default_factory=dict)
    """For two replicated studies: the slot counting their shared occasions, and the entry with the cross-product."""

    @property
    def n_terms(self) -> int:
        """Count the terms, with the intercept."""
        return len(self.terms)

    @property
    def outcome(self) -> int:
        """Give the outcome's entry in z."""
        return len(self.terms)

    @property
    def true_outcome_name(self) -> str:
        """Name the outcome by its true value, if that is what is fitted."""
        return self.truth.outcome_name if self.truth else self.outcome_name

    @property
    def identity(self) -> Array:
        """Give the main sample's identity matrix, whose row j is the variable that picks entry j."""
        return self.layouts[0].identity

    @property
    def stratum(self) -> int | None:
        """Give the entry that numbers the main sample's strata, if it has any."""
        return self.layouts[0].stratum

    @property
    def prone(self) -> list[int]:
        """List the entries of the error-prone variables."""
        return [study.entry for study in self.studies]

    @property
    def curved(self) -> ErrorProne | None:
        """Give the covariate whose effect is a curve, if there is one."""
        return next((study for study in self.studies if study.bends), None)

    @property
    def numeric_covariates(self) -> list[ErrorProne]:
        """List the error-prone covariates that are numbers, and not categories."""
        return [each for each in self.studies if each.entry < self.n_terms and each.kind != "AssumedAccuracy"]

    @cached_property
    def error_free(self) -> list[int]:
        """List the intercept, and the terms that hold no error."""
        with_error = {*self.prone, *self.interactions, *(self.truth.entries if self.truth else ())}
        with_error.update(self.curved.bends if self.curved else ())
        return [term for term in range(self.n_terms) if term not in with_error]

    def of_scenario(self, scenario: int) -> "Model":
        """Give the model with one scenario's assumptions alone."""
        if self.n_scenarios == 1:
            return self

        def own(values: Array | None) -> Array | None:
            return None if values is None else values[[scenario % len(values)]]

        studies = (
            replace(each, coef=own(each.coef), variance=own(each.variance), reliability=own(each.reliability))
            for each in self.studies
        )
        return replace(self, studies=tuple(studies), n_scenarios=1)

    def listed(self, marked: Array) -> str:
        """Quote the corrected names of some terms, for a message."""
        return listed(np.compress(marked, self.corrected_terms).tolist())

    @property
    def interactions(self) -> list[int]:
        """List the terms that are an error-prone variable's product with something free of error."""
        return [term for study in self.studies for term in study.interactions]
