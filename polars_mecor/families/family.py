"""What every family of outcome models declares and does, and the part that those of a yes or no share.

Most families are a `Glm`, which does much of this for them.
"""

from abc import ABC, abstractmethod

import numpy as np

from polars_mecor.cautions import Problems
from polars_mecor.families.likelihood import Likelihood
from polars_mecor.numerics.arrays import Array
from polars_mecor.rows.held import HeldSample
from polars_mecor.rows.model import Model
from polars_mecor.rows.rules import Rule, zero_or_one
from polars_mecor.rows.totals import Totals


class Family(ABC):
    """A model of the outcome."""

    name: str
    """The value of `family=` that chooses it."""
    title: str
    """Its name in messages, as in "a logistic model"."""
    ratio: str | None = None
    """What its exponentiated coefficients are ratios of. None refuses `exponentiate=True`."""

    outcome_rule: Rule | None = None
    """The values that its outcome may have. None allows any number."""
    binary = False
    """Whether its outcome is a yes or no. A substitute for it may then be a probability."""
    survival = False
    """Whether its outcome is a `Survival`: an event, with a time."""
    estimates_dispersion = False
    """Whether the outcome's variance has a factor to be estimated, by Pearson's statistic. Otherwise that is 1."""

    linear = False
    """Whether it is fitted by least squares, for which cross-products are enough."""
    intercept = True
    """Whether it has an intercept."""
    takes_offset = False
    takes_strata = False
    stratified: "Family | None" = None
    """The family that takes its place when there are `strata=`."""
    absorbs = False
    """Whether its strata are fixed effects, which centring within them removes."""
    matched = False
    """Whether its strata, and not its rows, are the independent units."""

    @abstractmethod
    def likelihood(self, model: Model, rows: HeldSample) -> Likelihood:
        """Give the likelihood of one group's rows in memory."""

    def count_events(self, total: Array, size: Array) -> dict[str, Array]:
        """Count, by name, whatever limits the number of terms in place of the rows.

        `total` is the sum of the outcome over `size` rows. Both may be weighted.
        """
        return {}

    def check_outcome(self, model: Model, totals: Totals, problems: Problems) -> None:
        """Flag the batch members whose outcome can't be fitted, because they have no events or only events."""
        total = totals.pooled()
        counts = self.count_events(total.sum(model.outcome), total.weight)
        for kind, count in counts.items():
            value = 0 if kind == "events" else 1
            problems.flag(
                count <= 1e-12 * total.weight,
                f"There are no {kind}: {model.outcome_name!r} is {value} in every complete row. Check its coding.",
            )

    def check_rows(self, model: Model, rows: HeldSample, problems: Problems) -> None:  # noqa: B027
        """Look over the rows of all groups before any fit, if they are in memory. Most families need not."""

    def dispersion(self, pearson: Array, df: Array) -> Array:
        """Give each fit's dispersion: Pearson's statistic over its degrees of freedom if estimated, or else 1."""
        return pearson / df if self.estimates_dispersion else np.ones_like(pearson)

    # Outside the linear model, regression calibration is approximate. These two say by how much, from expanding the
    # model's equations in the coefficient β. The defaults are those of a log link. `mean` is the outcome's mean.

    def large_effect_bias(self, unexplained: Array, mean: Array) -> Array:
        """Give the share by which a large effect shrinks the coefficients, or NaN if it doesn't.

        `unexplained` is β² times the variance of the true value about its calibrated one.
        """
        return np.full_like(unexplained, np.nan)

    def variance_effect(self, mean: Array) -> Array:
        """Give about how far a variance v in the linear predictor moves it, over the v / 2 of a log link."""
        return np.ones_like(mean)


class YesOrNo(Family):
    """A family whose outcome is 0 or 1, and whose coefficients are log odds ratios."""

    name = "binomial"
    ratio = "odds"
    outcome_rule = zero_or_one(
        "family='binomial' needs an outcome of 0 or 1, or a Boolean. Recode it, as in pl.col(...) == 2."
    )
    binary = True

    def count_events(self, total: Array, size: Array) -> dict[str, Array]:
        return {"events": total, "non-events": size - total}

    def large_effect_bias(self, unexplained: Array, mean: Array) -> Array:
        """Give β² σ² p (1 − p), where β² σ² is `unexplained` and p is the outcome's `mean`."""
        return unexplained * mean * (1 - mean)

    def variance_effect(self, mean: Array) -> Array:
        """Give 1 − 2p, where p is the outcome's `mean`."""
        return 1 - 2 * mean
