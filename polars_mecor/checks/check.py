"""What a test of an assumption is given, and what it gives back."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from polars_mecor.contract import Correction, Job, Method
from polars_mecor.errors import AssumptionWarning, MecorWarning
from polars_mecor.families.family import Family
from polars_mecor.fitting.components import Loadings, Regression, mapped
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Quantity, evaluate
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, diagonal, dot, invert
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.model import ErrorProne, Model

MATERIAL = 0.05
"""The share of a coefficient by which a departure must move it to be worth a warning."""
MATERIAL_RATIO = 1.25
"""The ratio of variances that counts where its effect on the estimate can't be worked out."""
SMALLEST_EFFECT = 0.05
"""A shift is a share of the coefficient, or of this if that is smaller. It is in standard deviations of the outcome
for each standard deviation of the predictor."""
LARGE_STRATUM = 20
"""With this many of a subset's rows in a stratum, on average, the strata's means are as good as known."""
NO_RESIDUAL = 1e-12
"""A residual sum of squares below this share of the response's sum of squares is only rounding."""


class PValueColumn(NamedTuple):
    """A column of `diagnostics()`, which sums up one or more tests."""

    place: int
    """Columns are shown in the order of this number."""
    name: str
    label: str
    """Its words in the summary."""


@dataclass(frozen=True, kw_only=True)
class Contradiction:
    """What a warning can say of one group's failed test."""

    study: ErrorProne
    name: str
    """The substitute's name, in quotes."""
    p: str
    """The p-value, as in "(p = 0.002)"."""
    shift: str
    """How far the estimate moves, as in "about 12%"."""
    quoted: Sequence[float]
    """The group's row of `Check.quoted`."""
    model: Model
    method: Method
    family: Family
    verbs: Callable[[], Collection[str]]
    """Gives the verbs that could fit the same model, so that a warning advises no other."""

    @property
    def use_debias(self) -> str:
        """The advice to use `debias` or, if that can't fit this model, what it would need."""
        if "debias" in self.verbs():
            return "Use debias, which needs no model of the error."
        return (
            "debias needs no model of the error. It takes only Validation studies, with no auxiliary=, and in place of "
            "matched sets the variables on which they were matched."
        )


@dataclass(frozen=True)
class Kind:
    """A kind of test: where its p-value is shown, and what is said if it fails. It is pickled with a `Fit`."""

    name: str
    column: PValueColumn
    words: Callable[[Contradiction], str]
    """Writes the warning."""
    category: type[MecorWarning] = AssumptionWarning
    explains: tuple["Kind", ...] = ()
    """The kinds of test that this fault would fail too. They then give no warning of their own."""


@dataclass(frozen=True, kw_only=True)
class Check:
    """Some figures that are 0 if an assumption holds. Arrays have shape (batch, figures), and NaN where untested."""

    kind: Kind
    study: ErrorProne
    value: Array
    quantity: Quantity
    """The same figures as a function of the fitted components, from which their robust variance is found."""
    variance: Array
    """The figures' variances under a model. A robust variance replaces it where that is larger."""
    df: Array
    shift: Callable[[], Array]
    """Gives about how far the departure would move the estimate, as a share of it. Few fits need to call it."""
    rough: bool = False
    """Whether the model's variance is good only to a small factor, so that a robust one always replaces it."""
    symmetric: bool = False
    """Whether a row's influence is as likely up as down, if the assumption holds. Heavy tails then can't inflate a
    robust statistic, and cost no degrees of freedom."""
    pooled: tuple[Quantity, Array] | None = None
    """For a comparison of two sets of rows: the figures in all rows, and the factor that turns their variance into that
    of the difference."""
    quoted: Array | None = None
    """Any numbers that its warning quotes, with a row for each batch member."""
    warns: bool = True
    """Whether a failure gives a warning. If not, it only shows in the diagnostics."""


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
        """The outcome as loadings on z. For survival it is the event less what a constant hazard would predict."""
        model, sums = self.inputs.model, self.inputs.totals.pooled().products[:, 0]
        outcome = model.identity[model.outcome]
        if model.time is None:
            return outcome
        at_risk = model.identity[model.time] - (0 if model.start is None else model.identity[model.start])
        rate = np.where(matmul(sums, at_risk) > 0, matmul(sums, outcome) / matmul(sums, at_risk), 0)
        return outcome - rate[:, None] * at_risk

    def large_strata(self, study: ErrorProne) -> Array:
        """Mark the groups with no strata, or whose strata's means in a study's subset are as good as known."""
        totals = self.inputs.totals
        if study.subset is None or study.subset not in totals.layout.views:
            return np.ones(totals.batch, bool)
        inside = totals.pooled(totals.patterns(*study.subset))
        return inside.rows >= LARGE_STRATUM * inside.products[:, 0, totals.layout.views[study.subset].share]

    def centred(self, variables: Array, study: ErrorProne) -> Array:
        """Subtract from variables their strata's means, if those are known well enough to compare a subset with others.

        The means are those of all rows if the layout has them, and else those of the study's subset.
        """
        layout = self.inputs.totals.layout
        in_subset = None not in layout.views and self.large_strata(study).all()
        return layout.centred(variables, study.subset if in_subset else None)

    def on_terms(self, response: Loadings, study: ErrorProne, without: list[int] | None = None) -> Regression:
        """Regress a variable, in all rows, on the terms as measured, less any that are listed in `without`."""
        inputs, absent = self.inputs, self.inputs.absent[0].copy()
        absent[:, without or []] = True
        centred = partial(self.centred, study=study)
        return Regression(inputs.totals, mapped(response, centred), centred(inputs.terms), absent=absent)

    @cached_property
    def naive(self) -> Regression:
        """The least-squares regression of the outcome on the terms as measured."""
        model = self.inputs.model
        plain = model.time is None and model.stratum is None and not self.method.true_values
        return self.inputs.least_squares if plain else self.on_terms(self.outcome, model.studies[0])

    def attenuation(self, study: ErrorProne) -> Array:
        """Give a study's attenuation factor, with shape (scenario, batch). It is NaN if the method has none."""
        factors = [
            evaluate(each.attenuation)[..., 0] for each in self.correction.error.strengths if each.study is study
        ]
        return np.broadcast_to(factors[0] if factors else np.nan, self.coefficients.shape[:2])

    def reliability(self, study: ErrorProne) -> Array:
        """Give a substitute's reliability: the R² of its calibration if one was fitted, and else its attenuation.

        On another scale than the truth's, a slope is no reliability, but the R² still is.
        """
        strengths = [
            each for each in self.correction.error.strengths if each.study is study and study.kind != "Replicates"
        ]
        r_squared = 1 / (1 + strengths[0].df / strengths[0].f_statistic) if strengths else np.nan
        return np.where(np.isnan(r_squared), self.attenuation(study), r_squared)


def sound(fit: Regression, values: Array) -> Array:
    """Replace values by NaN in the batch members in which a regression failed or left no residual."""
    usable = fit.usable & (fit.sse > NO_RESIDUAL * fit.products[:, -1, -1])
    return np.where(usable.reshape(-1, *[1] * (values.ndim - 1)), values, np.nan)


def variances(fit: Regression) -> Array:
    """Give the variances of a regression's coefficients, or NaN where it is not sound."""
    return sound(fit, diagonal(fit.covariance))


def of_coefficients(
    kind: Kind, study: ErrorProne, fit: Regression, places: Sequence[int], shift: Callable[[], Array]
) -> Check:
    """Make the test that a regression's coefficients at some places are 0."""
    return Check(
        kind=kind,
        study=study,
        value=fit.value[:, places],
        quantity=lambda at: at[fit][..., places],
        variance=variances(fit)[:, places],
        df=fit.df,
        shift=shift,
    )


def dropping(fit: Regression, terms: list[int]) -> tuple[Array, Array, Array]:
    """Refit a regression without some terms. Give its coefficients, (X′X)⁻¹ and residual sum of squares."""
    absent = (diagonal(fit.inverse) == 0) | np.isin(np.arange(fit.value.shape[1]), terms)
    inverse = invert(fit.products[:, :-1, :-1], absent)[0]
    crossed = fit.products[:, :-1, -1]
    value = apply(inverse, crossed)
    return value, inverse, fit.products[:, -1, -1] - dot(value, crossed)


def effect_size(value: Array, inverse: Array, sse: Array) -> Array:
    """Give each coefficient's size, but at least `SMALLEST_EFFECT`. The arguments are what `dropping` gives."""
    return np.maximum(abs(value), SMALLEST_EFFECT * np.sqrt(sse[:, None] * diagonal(inverse)))
