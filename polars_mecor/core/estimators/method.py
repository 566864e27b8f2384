"""What a method declares, and what it is told beyond its inputs."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

from polars_mecor.core.families.family import Family
from polars_mecor.core.inference.bootstrap import bootstrap
from polars_mecor.core.inference.kinds import Bootstrap
from polars_mecor.core.scan.sample import Sample
from polars_mecor.core.stages.correction import Correction
from polars_mecor.core.stages.inputs import Inputs
from polars_mecor.options import Inference, Options

Feature: TypeAlias = Literal[
    "several", "both sides", "differential", "selection", "interaction", "auxiliary", "absorbed", "curve"
]
"""What a model may have that not every method can take. `support.py` has the words for each."""
Assumption: TypeAlias = Literal[
    "nondifferential", "exchangeable", "equal counts", "representative", "small effect", "normal"
]
"""What a method may rest on that data can contradict. `core/assumptions/` has the tests."""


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
    """A call, as the core sees it."""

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
    verbs: Callable[[], Collection[str]]
    """Gives the verbs that could fit the same model, so that a message advises no other."""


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
    bootstrap: Bootstrap = bootstrap
    """Draws its bootstrap estimates."""
