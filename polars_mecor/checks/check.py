"""What every test of an assumption is given (a `Subject`), and what it gives back (a `Check`).

The tests are least-squares regressions, worked out from the data's cross-products without reading the rows again. So a
variable is passed as its *loadings*: the vector c for which its value in a row is c′z, where z holds all that row's
numbers. Rows that have the same measurements present share a *pattern*, and loadings may differ between patterns.

All the groups of `by=` are tested at once, so arrays lead with an axis of groups. Some have before it an axis of
*scenarios*, which are the points of a sensitivity grid.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from polars_mecor.contract import Correction, Job, Method, Strength
from polars_mecor.errors import AssumptionWarning, MecorWarning
from polars_mecor.families.family import Family
from polars_mecor.fitting.components import Loadings, Regression, mapped
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Quantity, evaluate
from polars_mecor.numerics.arrays import Array, marks
from polars_mecor.numerics.linalg import apply, diagonal, dot, invert, join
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
    """A few statistics that are 0 if an assumption holds. Each gets a t test, t = value / √variance.

    `value` and `variance` have shape (groups, statistics), and `df` (groups,). A variance of NaN means no test.
    """

    kind: Kind
    study: ErrorProne
    value: Array
    quantity: Quantity
    """The same statistics as a function of the fits that they rest on, from which their robust variance is found."""
    variance: Array
    """The statistics' variances under a model. A robust variance replaces it where that is larger."""
    df: Array
    shift: Callable[[], Array]
    """Gives about how far the departure would move the estimate, as a share of it. Few fits need to call it."""
    rough: bool = False
    """Whether the model's variance is good only to a small factor, so that a robust one always replaces it."""
    pooled: tuple[Quantity, Array] | None = None
    """For a comparison of two sets of rows: the statistics in all rows, and the factor that turns their variance into
    that of the difference."""
    quoted: Array | None = None
    """Any numbers that its warning quotes, with a row for each group."""
    chosen_from: int = 1
    """If these statistics were picked as the most extreme of several such sets, how many there were."""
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
    """Shape (scenarios, groups, terms), with NaN where the fit failed."""

    @property
    def family(self) -> Family:
        return self.inputs.family

    @property
    def yes_or_no_outcome(self) -> bool:
        """Whether the outcome is a yes or no, and not a survival time."""
        return self.family.binary and not self.family.survival

    @cached_property
    def quiet(self) -> Inputs:
        """The inputs for side calculations, whose problems stop nothing."""
        return self.inputs.without_problems()

    @cached_property
    def outcome(self) -> Array:
        """The outcome, as loadings of shape (len(z),) or (groups, len(z)).

        For survival it is d − t Σ d / Σ t, where d marks an event and t is the time at risk: the martingale residual
        under a constant hazard.
        """
        model = self.inputs.model
        outcome = model.identity[model.outcome]
        if model.time is None:
            return outcome
        sums = self.inputs.totals.pooled().sum()
        at_risk = model.identity[model.time] - (0 if model.start is None else model.identity[model.start])
        rate = np.where(matmul(sums, at_risk) > 0, matmul(sums, outcome) / matmul(sums, at_risk), 0)
        return outcome - rate[:, None] * at_risk

    def large_strata(self, study: ErrorProne) -> Array:
        """Mark the groups with no strata, or so many validated rows in each that its means are as good as known."""
        totals = self.inputs.totals
        if study.subset is None or study.subset not in totals.layout.views:
            return np.ones(totals.batch, bool)
        inside = totals.pooled(totals.patterns(*study.subset))
        return inside.rows >= LARGE_STRATUM * inside.sum(totals.layout.views[study.subset].share)

    def borrows_means(self, study: ErrorProne) -> Array:
        """Mark the groups in which a study's measures were centred on what all rows predict of their strata's means.

        That leaves in the true value some of its stratum's mean, which the outcome has lost.
        """
        view = self.inputs.totals.layout.views.get(study.subset)
        return view.borrowed if view else np.zeros(1, bool)

    def centred(self, variables: Array, study: ErrorProne) -> Array:
        """Subtract from variables their strata's means, if those are known well enough to compare a subset with others.

        The means are those of all rows if the method found them, and else those of the study's subset.
        """
        layout = self.inputs.totals.layout
        if not layout.views:
            return variables
        in_subset = None not in layout.views and self.large_strata(study).all()
        return layout.centred(variables, study.subset if in_subset else None)

    def on_terms(self, response: Loadings, study: ErrorProne, without: list[int] | None = None) -> Regression:
        """Regress a variable, in all rows, on the terms as measured, less any that are listed in `without`."""
        inputs, absent = self.inputs, self.inputs.absent[0].copy()
        absent[:, without or []] = True
        centred = partial(self.centred, study=study)
        return Regression(inputs.totals, mapped(response, centred), centred(inputs.terms), absent=absent)

    def first_reading(self, study: ErrorProne) -> Loadings:
        """Give a study's substitute or, if that is a mean of replicates, the first of them."""
        identity, measures = self.inputs.model.identity, study.measures
        return partial(measures.earliest, identity) if measures and measures.averaged else identity[study.entry]

    @cached_property
    def naive(self) -> Regression:
        """The least-squares regression of the outcome on the terms as measured."""
        model = self.inputs.model
        already_fitted = model.time is None and model.stratum is None and not self.method.true_values
        return self.inputs.least_squares if already_fitted else self.on_terms(self.outcome, model.studies[0])

    def _strength(self, study: ErrorProne) -> Strength | None:
        return next((each for each in self.correction.error.strengths if each.study is study), None)

    def attenuation(self, study: ErrorProne) -> Array:
        """Give λ, the slope of the true value on the substitute, with shape (scenarios, groups), or else NaN."""
        strength = self._strength(study)
        factor = evaluate(strength.attenuation)[..., 0] if strength else np.nan
        return np.broadcast_to(factor, self.coefficients.shape[:2])

    def reliability(self, study: ErrorProne) -> Array:
        """Give a substitute's reliability, with shape (scenarios, groups).

        If a calibration was fitted, that is its partial R², which doesn't depend on the units. Otherwise it is the
        attenuation λ.
        """
        strength = self._strength(study)
        r_squared = strength.partial_r2 if strength and study.kind != "Replicates" else np.nan
        return np.where(np.isnan(r_squared), self.attenuation(study), r_squared)


def after(variables: Array, last: Loadings) -> Loadings:
    """Append one variable, which may differ between patterns, to others of shape (..., variables, entries)."""
    return mapped(last, lambda variable: join([variables, variable[..., None, :]], axis=-2))


def sound(fit: Regression, values: Array) -> Array:
    """Replace values, of shape (groups, ...), by NaN in the groups where a regression failed or fitted exactly."""
    usable = fit.usable & (fit.sse > NO_RESIDUAL * fit.response_squares)
    return np.where(usable.reshape(-1, *[1] * (values.ndim - 1)), values, np.nan)


def variances(fit: Regression) -> Array:
    """Give the variances of a regression's coefficients, with shape (groups, terms), or NaN if it isn't `sound`."""
    return sound(fit, diagonal(fit.covariance))


def of_coefficients(
    kind: Kind, study: ErrorProne, fit: Regression, places: Sequence[int], shift: Callable[[], Array]
) -> Check:
    """Make the test that a regression's coefficients are 0. `places` are their positions among its terms."""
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
    """Refit a regression of y on X without some of its terms.

        b = (X′X)⁻¹ X′y,    SSE = y′y − b′X′y

    Give b with shape (groups, terms), (X′X)⁻¹ with shape (groups, terms, terms) and SSE with shape (groups,). The
    dropped terms keep their places, and hold 0.
    """
    absent = (diagonal(fit.inverse) == 0) | marks(fit.value.shape[1], terms)
    inverse = invert(fit.products[:, :-1, :-1], absent)[0]
    crossed = fit.products[:, :-1, -1]
    value = apply(inverse, crossed)
    return value, inverse, fit.response_squares - dot(value, crossed)


def effect_size(value: Array, inverse: Array, sse: Array) -> Array:
    """Give the size of each coefficient b, against which a shift in it is judged.

        size = max(|b|, c √(SSE (X′X)⁻¹ⱼⱼ))

    Here c is `SMALLEST_EFFECT`, and the root is the residual's standard deviation over that of term j given the others.
    The arguments are what `dropping` gives, and the result has shape (groups, terms).
    """
    return np.maximum(abs(value), SMALLEST_EFFECT * np.sqrt(sse[:, None] * diagonal(inverse)))


def untested(kind: Kind, study: ErrorProne, n_groups: int, n_quoted: int = 0) -> Check:
    """Stand in for a test that no group needs, so that a call's list of tests doesn't depend on its data."""
    blank = np.full((n_groups, 1), np.nan)
    return Check(
        kind=kind,
        study=study,
        value=blank,
        quantity=lambda at: blank,
        variance=blank,
        df=blank[:, 0],
        shift=lambda: blank,
        quoted=blank.repeat(n_quoted, axis=1) if n_quoted else None,
    )
