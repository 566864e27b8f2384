"""What a test of an assumption is given, and what it gives back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal, TypeAlias

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import apply, diagonal, dot, invert
from polars_mecor.core.estimators.method import Job, Method
from polars_mecor.core.families.family import Family
from polars_mecor.core.model import ErrorProne
from polars_mecor.core.stages.components import Loadings, Regression, mapped
from polars_mecor.core.stages.correction import Correction
from polars_mecor.core.stages.inputs import Inputs
from polars_mecor.core.stages.quantities import Quantity, evaluate

Kind: TypeAlias = Literal[
    "differential",
    "drift",
    "trend",
    "scatter",
    "third",
    "outcome",
    "substitute",
    "chances",
    "entry",
    "modifier",
    "curve",
]
MATERIAL = 0.05
"""The share of a coefficient by which a departure must move it."""
SMALLEST_EFFECT = 0.05
"""In standard deviations of the outcome for each of the predictor. Shares of a smaller effect are taken of this."""
LARGE_STRATUM = 20


@dataclass(frozen=True, kw_only=True)
class Check:
    """Some figures that are 0 if an assumption holds. Arrays have shape (batch, figures), and NaN where untested."""

    kind: Kind
    study: ErrorProne
    value: Array
    quantity: Quantity
    """The same figures, for their robust variance."""
    variance: Array
    """Under a model. A robust variance replaces it where that is larger."""
    df: Array
    shift: Callable[[], Array]
    """About how far the departure would move the estimate, as a share of it. Few fits need to know."""
    rough: bool = False
    """Whether the model's variance is good only to a small factor, so that a robust one always replaces it."""
    symmetric: bool = False
    """Whether a row's influence is as likely up as down, if the assumption holds. Heavy tails then can't inflate a
    robust statistic, and cost no degrees of freedom."""
    pooled: tuple[Quantity, Array] | None = None
    """For a comparison of two sets of rows: the figures in all rows, and what scales their variance to its."""
    sample: int = 0


@dataclass(frozen=True, kw_only=True)
class Subject:
    """A fit whose assumptions are to be tested."""

    inputs: Inputs
    method: Method
    job: Job
    correction: Correction
    coefficients: Array
    """Shape (scenario, batch, terms), with NaN where the fit failed."""

    @property
    def family(self) -> Family:
        return self.inputs.family

    @cached_property
    def outcome(self) -> Array:
        """As a variable. For survival it is the event less what a constant hazard would predict."""
        model, total = self.inputs.model, self.inputs.totals.pooled().products[:, 0]
        outcome = model.identity[model.outcome]
        if model.time is None:
            return outcome
        at_risk = model.identity[model.time] - (0 if model.start is None else model.identity[model.start])
        rate = np.where(total @ at_risk > 0, total @ outcome / (total @ at_risk), 0)
        return outcome - rate[:, None] * at_risk

    def large_strata(self, study: ErrorProne) -> Array:
        """Marks the groups with no strata, or whose strata's means in a study's subset are as good as known."""
        totals = self.inputs.totals
        if study.subset is None or study.subset not in totals.layout.views:
            return np.ones(totals.batch, bool)
        inside = totals.pooled(totals.patterns(*study.subset))
        return inside.rows >= LARGE_STRATUM * inside.products[:, 0, totals.layout.views[study.subset].share]

    def centred(self, variables: Array, study: ErrorProne) -> Array:
        """Variables less their strata's means, if those are known well enough to compare a subset with other rows."""
        layout = self.inputs.totals.layout
        return layout.centred(
            variables, study.subset if None not in layout.views and self.large_strata(study).all() else None
        )

    def on_terms(self, response: Loadings, study: ErrorProne, without: list[int] | None = None) -> Regression:
        """A variable's regression on the terms as measured, or all but some, in all rows."""
        inputs, absent = self.inputs, self.inputs.absent[0].copy()
        absent[:, without or []] = True
        centred = partial(self.centred, study=study)
        return Regression(inputs.totals, mapped(response, centred), centred(inputs.terms), absent=absent)

    @cached_property
    def naive(self) -> Regression:
        """The outcome on the terms as measured, by least squares."""
        model = self.inputs.model
        plain = model.time is None and model.stratum is None and not self.method.true_values
        return self.inputs.least_squares if plain else self.on_terms(self.outcome, model.studies[0])

    def attenuation(self, study: ErrorProne) -> Array:
        """Shape (scenario, batch)."""
        found = [evaluate(each.attenuation)[..., 0] for each in self.correction.strengths if each.study is study]
        return np.broadcast_to(found[0] if found else np.nan, self.coefficients.shape[:2])


def sound(fit: Regression, values: Array) -> Array:
    """The values, with NaN for the batch members in which a regression failed or left no residual."""
    usable = fit.usable & (fit.sse > 1e-12 * fit.products[:, -1, -1])
    return np.where(usable.reshape(-1, *[1] * (values.ndim - 1)), values, np.nan)


def variances(fit: Regression) -> Array:
    """Of its coefficients."""
    return sound(fit, diagonal(fit.covariance))


def of_coefficients(
    kind: Kind, study: ErrorProne, fit: Regression, places: Sequence[int], shift: Callable[[], Array]
) -> Check:
    """The test that some of a regression's coefficients are 0."""
    return Check(
        kind=kind,
        study=study,
        value=fit.value[:, places],
        quantity=lambda at: at[fit][..., places],
        variance=variances(fit)[:, places],
        df=fit.df,
        shift=shift,
        sample=fit.sample or 0,
    )


def dropping(fit: Regression, terms: list[int]) -> tuple[Array, Array, Array]:
    """A regression's coefficients, its inverse and its residual sum of squares, without some terms."""
    absent = (diagonal(fit.inverse) == 0) | np.isin(np.arange(fit.value.shape[1]), terms)
    inverse, crossed = invert(fit.products[:, :-1, :-1], absent)[0], fit.products[:, :-1, -1]
    value = apply(inverse, crossed)
    return value, inverse, fit.products[:, -1, -1] - dot(value, crossed)


def effect_size(value: Array, inverse: Array, sse: Array) -> Array:
    """The size of each coefficient, or the smallest that counts. The arguments are as `dropping` gives them."""
    return np.maximum(abs(value), SMALLEST_EFFECT * np.sqrt(sse[:, None] * diagonal(inverse)))
