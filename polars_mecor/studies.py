"""Studies: plain values that say how the error in a variable is known."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, is_dataclass
from functools import cached_property
from itertools import combinations
from numbers import Real
from typing import Any, Literal, TypeAlias

import polars as pl

from polars_mecor.errors import MecorError
from polars_mecor.numerics.bases import Basis
from polars_mecor.options import choose

Column: TypeAlias = str | pl.Expr
"""A column's name, or a Polars expression."""
Columns: TypeAlias = Column | Sequence[Column]
MOST_CROSSED_PREDICTORS = 8
"""Crossing k predictors gives 2ᵏ − 1 terms, so more than this are refused."""


def _empty_as_none(owner: object, *names: str) -> None:
    """Set to None those of some optional attributes that are an empty list."""
    for name in names:
        if isinstance(value := getattr(owner, name, None), list | tuple) and not value:
            object.__setattr__(owner, name, None)


class Study:
    """The base of the studies. Among the predictors, `study * "sex"` gives both and their interaction."""

    def __post_init__(self) -> None:
        _empty_as_none(self, "within", "auxiliary", "differential", "probability")
        if isinstance(self, Validation | Calibration) and self.probability is not None and self.within is not None:
            raise MecorError(
                f"The subset of {self.substitute!s} has both probability= and within=. Give the chances if they are "
                "known, or else the cells."
            )

    def __mul__(self, other: Column) -> "Crossed":
        return Crossed((self, other))

    def __rmul__(self, other: Column) -> "Crossed":
        return Crossed((other, self))


@dataclass(frozen=True)
class Validation(Study):
    """The true value is known in a subset of the rows.

    Attributes:
        substitute: The error-prone measure, in every row.
        reference: The true value, missing outside the subset.
        differential: For an outcome in `moments`, the two-level exposure, such as a trial's arm, on which its error
            depends. `debias` needs no such option.
        probability: Each row's chance of being in the subset, if it was not drawn at random.
        within: In place of `probability`: the columns in whose cells the subset was drawn at random.
        auxiliary: Variables that help to predict a covariate's true value, and don't belong in the outcome model.
    """

    substitute: Column
    reference: Column
    _: KW_ONLY
    differential: Column | None = None
    probability: Column | None = None
    within: Columns | None = None
    auxiliary: Columns | None = None


@dataclass(frozen=True)
class Replicates(Study):
    """One instrument with random error was used more than once, in all rows or in some.

    Attributes:
        columns: Two or more columns, or one List or Array column. Rows may have unequal numbers of repeats.
        auxiliary: As for `Validation`.
    """

    columns: Columns
    _: KW_ONLY
    auxiliary: Columns | None = None


@dataclass(frozen=True)
class Calibration(Study):
    """A biased instrument in every row, and repeats of an unbiased one in a subset.

    Attributes:
        substitute: The instrument with systematic error.
        replicates: The instrument with random error: columns, or one List or Array column.
        differential: For an outcome, the two-level exposure on which its error depends.
        probability: As for `Validation`.
        within: As for `Validation`.
        auxiliary: As for `Validation`.
    """

    substitute: Column
    replicates: Columns
    _: KW_ONLY
    differential: Column | None = None
    probability: Column | None = None
    within: Columns | None = None
    auxiliary: Columns | None = None


@dataclass(frozen=True)
class External(Study):
    """Both measures were taken in other people, held in another frame.

    Attributes:
        substitute: The error-prone measure, in both frames.
        reference: The true value, in `data`.
        data: The external frame, eager or lazy. For a covariate it also holds every other predictor, and any strata.
            With `by=` it should hold the keys.
        differential: For an outcome, the two-level exposure on which its error depends, in both frames.
        auxiliary: As for `Validation`, in both frames.
    """

    substitute: Column
    reference: Column
    data: Any
    _: KW_ONLY
    differential: Column | None = None
    auxiliary: Columns | None = None


@dataclass(frozen=True)
class AssumedModel(Study):
    """A published or guessed calibration model (for a covariate) or error model (for an outcome).

    Attributes:
        substitute: The error-prone measure.
        coef: Coefficients by name: `"Intercept"`, the substitute's name for the slope and, for a covariate, each other
            term. With `differential="arm"`, also `"arm[active]"` and `"<substitute>:arm[active]"`, for either level; a
            bare `"arm"` means the second. A frame with one row for each assumption makes a sensitivity analysis.
            One number is the slope alone, such as a regression dilution ratio, adjusted for the same covariates. The
            terms that it can't correct are null.
        vcov: Their covariance: a frame with a column for each name, a mapping of mappings, or a matrix in the order
            of `coef`. For a slope alone, its squared standard error. Without it the coefficients count as known.
        differential: For an outcome, the two-level exposure on which its error depends.
    """

    substitute: Column
    coef: float | Mapping[str, float] | pl.DataFrame
    _: KW_ONLY
    vcov: Any = None
    differential: Column | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.coef, Real) and not (float(self.coef) > 0 and isinstance(self.vcov, Real | None)):
            raise MecorError(
                f"The slope of {self.substitute!s} must be above 0, with one number for any vcov=, as in "
                "AssumedModel('w', 0.56, vcov=0.03**2)."
            )


@dataclass(frozen=True)
class AssumedVariance(Study):
    """A guessed or known variance of random error.

    Attributes:
        substitute: The error-prone measure.
        variance: A number, a list of numbers for a sensitivity analysis, or the name of a column with each row's.
        reliability: In place of `variance`: the share of the substitute's variance that is not error, or a list. With
            `by=` it is a share of each group's own variance.
        correlation: How this error correlates with that of other `AssumedVariance` predictors, by the name of their
            substitute. State each pair once. Errors are otherwise independent.
    """

    substitute: Column
    variance: float | Sequence[float] | Column | None = None
    _: KW_ONLY
    reliability: float | Sequence[float] | None = None
    correlation: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        if (self.variance is None) == (self.reliability is None):
            raise MecorError(f"AssumedVariance of {self.substitute!s} needs exactly one of variance= and reliability=.")


@dataclass(frozen=True)
class AssumedAccuracy(Study):
    """A yes or no that is sometimes wrong, with known or guessed chances of being right.

    Each chance is a number, a list of numbers for a sensitivity analysis (two lists give every pair), or a column or
    expression with each row's own, as when cases recall better than controls.

    Attributes:
        substitute: The yes or no as recorded: 0 and 1, or Boolean.
        sensitivity: The chance that a true yes is recorded as yes.
        specificity: The chance that a true no is recorded as no.
        n_yes: The number of true yeses, in other data, from which the sensitivity was estimated. Standard errors then
            allow for that estimate. Without it the sensitivity is taken as exact.
        n_no: Likewise, the number of true noes from which the specificity was estimated.
    """

    substitute: Column
    _: KW_ONLY
    sensitivity: float | Sequence[float] | Column
    specificity: float | Sequence[float] | Column
    n_yes: int | None = None
    n_no: int | None = None

    def __post_init__(self) -> None:
        by_row = isinstance(self.sensitivity, Column) or isinstance(self.specificity, Column)
        for keyword, count in (("n_yes", self.n_yes), ("n_no", self.n_no)):
            if count is None:
                continue
            if isinstance(count, bool) or not (isinstance(count, Real) and float(count).is_integer() and count >= 1):
                raise MecorError(
                    f"{keyword}= of {self.substitute!s} counts the rows from which the accuracy was estimated, so it "
                    f"must be a whole number above 0, and is {count!r}."
                )
            if by_row:
                raise MecorError(
                    f"{keyword}= of {self.substitute!s} needs one accuracy for all rows, and this one is each row's "
                    "own. Give numbers, or leave the count out and try other values."
                )


@dataclass(frozen=True)
class Survival:
    """The outcome of a Cox model. For `debias`, the time and the event may each be a `Validation`.

    Attributes:
        time: When follow-up ended.
        event: 1 or true if it ended in the event; 0 or false if it was censored.
        entry: When it began, on the same scale: for delayed entry, or for rows of start and stop times.
        ties: `"efron"` or `"breslow"`.
    """

    time: Column | Validation
    event: Column | Validation
    _: KW_ONLY
    entry: Column | None = None
    ties: Literal["efron", "breslow"] = "efron"

    def __post_init__(self) -> None:
        choose("ties", self.ties, ("efron", "breslow"))


@dataclass(frozen=True)
class Categories:
    """A predictor to be read as categorical whatever its type, as a formula's `C(a)` gives it."""

    column: Column
    reference: object = None
    """The level to put first."""
    fixed_effect: bool = False
    """Whether it came after a formula's bar."""


GivenPart: TypeAlias = Column | Categories | Basis | Study


@dataclass(frozen=True)
class Interaction:
    """The product of predictors, as a formula's `a:b` gives it."""

    parts: tuple[GivenPart, ...]


@dataclass(frozen=True)
class Crossed:
    """Predictors and all their interactions, as `study * "a"` gives them."""

    parts: tuple[GivenPart, ...]

    def __mul__(self, other: Column) -> "Crossed":
        return Crossed((*self.parts, other))

    def __rmul__(self, other: Column) -> "Crossed":
        return Crossed((other, *self.parts))


class InOrder(tuple[float, ...]):
    """A formula's literal `list(coef=c(...))`. As in R: the intercept, the slope, then the other terms."""


class NthLevel(int):
    """A reference level given by counting the levels from 1, as a formula's `relevel(a, ref=2)` does in R."""


class Key(tuple[Column, ...]):
    """Columns that identify one cluster together, as a formula's `a^b` gives them."""


Outcome: TypeAlias = Column | Study | Survival
Predictor: TypeAlias = GivenPart | Interaction


@dataclass(frozen=True, kw_only=True)
class Specification:
    """A model, and the columns that describe how its rows were sampled."""

    outcome: Outcome
    predictors: tuple[Predictor, ...]
    by: Columns | None = None
    weights: Column | None = None
    cluster: Columns | None = None
    survey_strata: Columns | None = None
    offset: Column | None = None
    strata: Columns | None = None
    curve: Basis | None = None
    """The spline or polynomial of one of the studies among the predictors, if a formula gave one."""
    formula: str | None = None
    """The formula that the model was read from, if any."""

    def __post_init__(self) -> None:
        _empty_as_none(self, "by", "weights", "cluster", "survey_strata", "offset", "strata")

    @property
    def responses(self) -> tuple[Column | Study, ...]:
        """The outcome, or in a model of survival the time and the event."""
        return (self.outcome.time, self.outcome.event) if isinstance(self.outcome, Survival) else (self.outcome,)

    @cached_property
    def outcome_studies(self) -> list[Study]:
        return [each for each in self.responses if isinstance(each, Study)]

    @cached_property
    def covariate_studies(self) -> list[Study]:
        return [each for each in self.predictors if isinstance(each, Study)]

    @property
    def studies(self) -> list[Study]:
        return [*self.outcome_studies, *self.covariate_studies]

    @property
    def slope_alone(self) -> bool:
        """Whether an assumed model gives only its slope, such as a regression dilution ratio."""
        return any(isinstance(study, AssumedModel) and isinstance(study.coef, Real) for study in self.studies)

    @property
    def design(self) -> list[str]:
        """The names of the options given that make rows unequal or dependent."""
        given = {"weights": self.weights, "cluster": self.cluster, "survey_strata": self.survey_strata}
        return [name for name, value in given.items() if value is not None]


def predictors_of(given: Any) -> tuple[Predictor, ...]:
    """A verb's predictors, with each `a * b` written out. As in R, what it shares with another is listed once."""
    items = as_list(given)
    found: list[Predictor] = []
    for item in items:
        if not isinstance(item, Crossed):
            found.append(item)
            continue
        if len(item.parts) > MOST_CROSSED_PREDICTORS:
            raise MecorError(
                f"Crossing {len(item.parts)} predictors gives {2 ** len(item.parts) - 1:,} terms, which is too many. "
                f"Cross {MOST_CROSSED_PREDICTORS} at most."
            )
        for size in range(1, len(item.parts) + 1):
            for parts in combinations(item.parts, size):
                term = parts[0] if size == 1 else Interaction(parts)
                if not any(alike(term, other) for other in [*found, *items]):
                    found.append(term)
    return tuple(found)


def alike(a: Any, b: Any) -> bool:
    """Whether two parts of a specification say the same. `==` can't tell, as on an expression it makes another."""
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, pl.Expr):
        return a.meta.eq(b)
    if is_dataclass(a):
        return all(alike(getattr(a, each.name), getattr(b, each.name)) for each in fields(a))
    if isinstance(a, Mapping):
        return alike(list(a.items()), list(b.items()))
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(alike, a, b))
    return isinstance(a, str | int | float) and a == b


def as_list(items: Any) -> list[Any]:
    """None, one item or a sequence of items, as a list."""
    return [] if items is None else list(items) if isinstance(items, list | tuple) else [items]
