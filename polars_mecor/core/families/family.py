"""What a family declares."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from polars_mecor.core.algebra.problems import Problems
from polars_mecor.core.families.dense import Likelihood
from polars_mecor.core.families.links import Link
from polars_mecor.core.model import Model
from polars_mecor.core.scan.held import HeldSample


@dataclass(frozen=True, kw_only=True)
class Family:
    """A model of the outcome. It is pickled with a `Fit`, so its functions must have names."""

    name: str
    """As in `family=`."""
    title: str
    ratio: str | None = None
    """What its exponentiated coefficients are ratios of."""
    outcome: Literal["binary", "count", "event"] | None = None
    """What the outcome may hold. An event comes with a time, in `Survival`."""
    offset: bool = False
    intercept: bool = True
    link: Link | None = None
    """With one, a fit streams."""
    likelihood: Callable[[Model, HeldSample], Likelihood] | None = None
    """Of one group's rows in memory. None for least squares."""
    strata: bool = False
    """Whether it takes `strata=`."""
    stratified: "Family | None" = None
    """The family that it becomes with `strata=`."""
    matched: bool = False
    """Whether its strata, and not its rows, are the independent units."""
    check: Callable[[Model, HeldSample, Problems], None] | None = None
    """Looks over the rows of all groups before any fit."""

    @property
    def linear(self) -> bool:
        return self.likelihood is None
