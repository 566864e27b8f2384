"""The contract between a method and the rest of the package.

A `Method` declares what it takes. Its `estimate` is given `Inputs` and a `Job`, and gives back a `Correction`. If the
coefficients are a function of fitted components, as `fitting/quantities.py` explains, every kind of interval follows.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np

from polars_mecor.families.family import Family
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Quantity
from polars_mecor.inference.variance import Variance
from polars_mecor.numerics.arrays import Array
from polars_mecor.options import Inference, Options
from polars_mecor.rows.model import ErrorProne, Model, Pattern
from polars_mecor.rows.sample import Sample

WEAK_F = 10
"""A calibration whose F statistic is below this is weak, by the rule of thumb for instruments."""


@dataclass
class Strength:
    """How well a substitute tracks the truth. The F statistic is NaN where that was assumed."""

    study: ErrorProne
    label: str
    attenuation: Quantity
    f_statistic: Array
    df: Array
    """The calibration's residual degrees of freedom."""

    @property
    def partial_r2(self) -> Array:
        """Give F / (F + df), the share of the variance that the other terms leave which the substitute explains."""
        return 1 / (1 + self.df / self.f_statistic)


@dataclass(kw_only=True)
class ErrorModel:
    """What a method found of the error itself."""

    strengths: Sequence[Strength]
    coefficients: Quantity | None = None
    """Each covariate's calibration in turn, or the outcome's line."""
    calibrated: Callable[[Pattern], Array] | None = None
    """Gives the best guesses at the true values in a pattern, as variables of shape (..., studies, entries)."""
    slots: tuple[int, ...] = ()
    """The slots of a pattern on which `calibrated` depends."""

    @classmethod
    def unknown(cls, inputs: Inputs) -> "ErrorModel":
        """Give the error model of a method that fits none, and so has no figures for it."""
        blank, studies = np.full(inputs.totals.batch, np.nan), inputs.model.studies
        return cls(
            strengths=[Strength(each, each.substitute, lambda at: blank[:, None], blank, blank) for each in studies]
        )


@dataclass(kw_only=True)
class Correction:
    """A method's answer, in the user's units."""

    coefficients: Quantity
    naive: Quantity
    """The uncorrected coefficients."""
    error: ErrorModel
    variance: Variance = field(default_factory=Variance)
    """Finds the uncertainty. The default follows the rows through the components of `coefficients`."""
    report: Callable[[], object] | None = None
    """Gives whatever else the method has to show, such as SIMEX's curve. That holds no rows, and can be pickled."""


Feature: TypeAlias = Literal[
    "several", "both sides", "differential", "selection", "interaction", "auxiliary", "absorbed", "curve"
]
"""What a model may have that not every method can take. `support.py` has the words for each."""
Assumption: TypeAlias = Literal[
    "nondifferential", "exchangeable", "equal counts", "representative", "small effect", "normal"
]
"""What a method may rest on that data can contradict. `checks/` has the tests."""


@dataclass(frozen=True, kw_only=True)
class Request:
    """A call, as far as it decides which methods can serve."""

    family: Family
    outcomes: tuple[str, ...]
    """The kinds of study in the outcome."""
    covariates: tuple[str, ...]
    """The kinds of study among the predictors."""
    features: frozenset[Feature]
    delayed_entry: bool
    options: Options


@dataclass(frozen=True, kw_only=True)
class Job:
    """A call, once its columns have become samples of numbers."""

    options: Options
    family: Family
    samples: Sequence[Sample]
    """The rows behind the fit itself. The inputs of a resample have other totals."""
    grouped: bool
    """Whether it has `by=`, so that a group that fails stops nothing."""
    gridded: bool
    """Whether it has a grid of assumptions, so that a point that fails stops nothing."""
    by_design: bool
    """Whether the caller gave weights or clusters, which the naive fit must allow for too."""
    detailed: bool
    """Whether a `Fit` is wanted, and not only the coefficients."""
    remote: bool
    """Whether an executor's workers read the rows."""
    verbs: Callable[[], Collection[str]]
    """Gives the verbs that could fit the same model, so that a message advises no other."""
    uncentred: tuple[Model, Sequence[Sample]] | None = None
    """The model and the samples as they were before they were centred within any strata."""


def any_family(family: Family) -> bool:
    """Accept every family, as a method's `families`."""
    return True


def linear(family: Family) -> bool:
    """Accept only the linear model, as a method's `families`."""
    return family.linear


def nonlinear(family: Family) -> bool:
    """Accept every family but the linear model, as a method's `families`."""
    return not family.linear


def no_objection(request: Request) -> str | None:
    """Refuse no call, as a method's `objection`."""
    return None


@dataclass(frozen=True, kw_only=True)
class Method:
    """An estimator, and what it supports. Several may share a name: the first that suits a call serves it.

    It is pickled with a `Fit`, so its functions must have names.
    """

    name: str
    """The value of `method=` that chooses it."""
    verb: str
    title: str
    estimate: Callable[[Inputs, Job], Correction]
    covariates: tuple[str, ...] = ()
    """The kinds of study that it takes among the predictors."""
    outcomes: tuple[str, ...] = ()
    """The kinds of study that it takes as the outcome."""
    families: Callable[[Family], bool] = any_family
    """Says whether it takes a family."""
    features: frozenset[Feature] = frozenset()
    inference: tuple[Inference, ...] = ("sandwich", "delta", "bootstrap")
    objection: Callable[[Request], str | None] = no_objection
    """Any further reason to refuse a call: words that follow "The method ... "."""
    assumes: frozenset[Assumption] = frozenset()
    replicates: Literal["first", "any", "mean"] = "first"
    """The naive fit's measure of `Replicates`: the one in first place, the first present, or their mean."""
    true_values: bool = False
    """Whether it fits the references themselves, which may then be categories, and are laid out in `Model.truth`."""
    pools: bool = False
    """Whether it takes `internal=`."""
    simulates: bool = False
    """Whether it adds random numbers to rows, which it then holds."""
    costly: bool = False
    """Whether every fit goes over the rows many times. It then sums clusters' scores where another method would delete
    each cluster in turn, and its bootstrap holds the rows in memory."""
