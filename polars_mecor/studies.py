"""Studies: plain values that say how the error in a variable is known."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import polars as pl

from polars_mecor.errors import MecorError

Column: TypeAlias = str | pl.Expr
"""A column's name, or a Polars expression."""


@dataclass(frozen=True)
class Validation:
    """The true value is known in a subset of the rows.

    Attributes:
        substitute: The error-prone measure, in every row.
        reference: The true value, missing outside the subset.
        differential: For an outcome, the two-level exposure on which its error depends.
    """

    substitute: Column
    reference: Column
    _: KW_ONLY
    differential: Column | None = None


@dataclass(frozen=True)
class Replicates:
    """One instrument with random error was used more than once, in all rows or in some.

    Attributes:
        columns: Two or more columns, or one List or Array column. Rows may have unequal numbers of repeats.
    """

    columns: Column | Sequence[Column]


@dataclass(frozen=True)
class Calibration:
    """A biased instrument in every row, and repeats of an unbiased one in a subset.

    Attributes:
        substitute: The instrument with systematic error.
        replicates: The instrument with random error: columns, or one List or Array column.
        differential: For an outcome, the two-level exposure on which its error depends.
    """

    substitute: Column
    replicates: Column | Sequence[Column]
    _: KW_ONLY
    differential: Column | None = None


@dataclass(frozen=True)
class External:
    """Both measures were taken in other people, held in another frame.

    Attributes:
        substitute: The error-prone measure, in both frames.
        reference: The true value, in `data`.
        data: The external frame, eager or lazy. For a covariate it also holds every other predictor.
        differential: For an outcome, the two-level exposure on which its error depends, in both frames.
    """

    substitute: Column
    reference: Column
    data: Any
    _: KW_ONLY
    differential: Column | None = None


@dataclass(frozen=True)
class AssumedModel:
    """A published or guessed calibration model (for a covariate) or error model (for an outcome).

    Attributes:
        substitute: The error-prone measure.
        coef: Coefficients by name: `"Intercept"`, the substitute's name for the slope and, for a covariate, each other
            term. With `differential="arm"`, also `"arm"` and `"<substitute>:arm"`. A frame with one row for each
            assumption makes a sensitivity analysis.
        vcov: Their covariance: a frame with a column for each name, a mapping of mappings, or a matrix in the order
            of `coef`. Without it the coefficients count as known.
        differential: For an outcome, the two-level exposure on which its error depends.
    """

    substitute: Column
    coef: Mapping[str, float] | pl.DataFrame
    _: KW_ONLY
    vcov: Any = None
    differential: Column | None = None


@dataclass(frozen=True)
class AssumedVariance:
    """A guessed or known variance of random error.

    Attributes:
        substitute: The error-prone measure.
        variance: A number, a list of numbers for a sensitivity analysis, or a column with each row's variance.
        reliability: In place of `variance`: the share of the substitute's variance that is not error, or a list.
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
class Survival:
    """The outcome of a Cox model.

    Attributes:
        time: The length of follow-up.
        event: 1 or true if it ended in the event; 0 or false if it was censored.
    """

    time: Column
    event: Column


@dataclass(frozen=True)
class Categories:
    """A predictor to be read as categorical whatever its type, as a formula's `C(a)` gives it."""

    column: Column


@dataclass(frozen=True)
class Interaction:
    """The product of error-free predictors, as a formula's `a:b` gives it."""

    parts: tuple[Column | Categories, ...]


class InOrder(tuple[float, ...]):
    """A formula's literal `list(coef=c(...))`. As in R: the intercept, the slope, then the other terms."""


Study: TypeAlias = Validation | Replicates | Calibration | External | AssumedModel | AssumedVariance
Outcome: TypeAlias = Column | Study | Survival
Predictor: TypeAlias = Column | Study | Categories | Interaction


@dataclass(frozen=True)
class Specification:
    """A model, and the columns that describe how its rows were sampled."""

    outcome: Outcome
    predictors: tuple[Predictor, ...]
    by: Column | Sequence[Column] | None = None
    weights: Column | None = None
    cluster: Column | Sequence[Column] | None = None
    offset: Column | None = None
    strata: Column | Sequence[Column] | None = None

    @property
    def studies(self) -> list[Study]:
        return [each for each in (self.outcome, *self.predictors) if isinstance(each, Study)]


def as_list(items: Any) -> list[Any]:
    """None, one item or a sequence of items, as a list."""
    return [] if items is None else list(items) if isinstance(items, list | tuple) else [items]
