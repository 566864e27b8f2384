"""What logistic regression shares with its conditional form."""

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.families.family import Family
from polars_mecor.rules import zero_or_one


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
        return unexplained * mean * (1 - mean)

    def curve_sensitivity(self, r_squared: Array, mean: Array) -> Array:
        return (1 + r_squared) / 2 * (1 - 2 * mean)
